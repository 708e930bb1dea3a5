"""The responses on a line of nodes as a product of sparse factors.

A Lorentzian ties every node to every sensor, and the solver's factorisation then fills in. But
from afar a block of nodes acts through a few moments only, and a block of sensors feels only a few.
So long tails on a line become a product of sparse factors, exact to rounding.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._util.limits import check_time


@dataclass(frozen=True)
class Blur:
    """The data of weights w, as data @ x with x = (w, moments), where `defining` @ x = 0."""

    data: sparse.sparray
    defining: sparse.sparray


@dataclass(frozen=True)
class Factorising:
    """Gives the sparser of two forms of the responses at nodes."""

    worthwhile_entries: int = 100_000  # A smaller matrix is solved as quickly as it is factorised.
    sketch: int = (
        32  # Random combinations that reveal a block's moments; a Lorentzian has about 14.
    )
    rounding: float = 32 * EPS  # The error allowed in an entry, relative to the largest entry.

    def __call__(self, rows: sparse.csr_array, points: Array) -> Blur:
        """The blur with these responses, one row for each point."""
        is_dense = rows.nnz >= max(self.worthwhile_entries, math.prod(rows.shape) / 2)
        factored = self._factored(rows, points[:, 0]) if is_dense and points.shape[1] == 1 else None
        return factored or Blur(rows.T, sparse.csr_array((0, len(points))))

    def _factored(self, rows: sparse.csr_array, positions: Array) -> Blur | None:
        """rows = near + gather·couple·spread, if that leaves at most half of the entries."""
        nodes = np.argsort(positions)
        far = rows[nodes].toarray()
        loudest = np.abs(far).argmax(axis=0)
        sensors = np.argsort(loudest, kind="stable")
        far, allowed = far[:, sensors], self.rounding * np.abs(rows.data).max()

        # This many blocks balance the work on the near entries with that on the moments.
        node_edges = np.linspace(0, len(nodes), round(math.sqrt(min(far.shape))) + 1).astype(int)
        sensor_edges = np.searchsorted(loudest[sensors], node_edges)
        padded, near = np.pad(sensor_edges, 1, mode="edge"), np.zeros(far.shape, dtype=bool)
        for block, (first, last) in enumerate(pairwise(node_edges)):
            near[first:last, padded[block] : padded[block + 3]] = True
        kept = sparse.csr_array((far[near], np.nonzero(near)), shape=far.shape)
        far[near] = 0

        check_time()
        gather, spread = (
            self._moments(far, node_edges, allowed),
            self._moments(far.T, sensor_edges, allowed).T,
        )
        check_time()
        couple = gather.T @ far @ spread.T
        check_time()
        far -= gather @ (couple @ spread)
        entries = kept.nnz + gather.nnz + np.count_nonzero(couple) + spread.nnz
        if not couple.size or entries > rows.nnz / 2 or np.abs(far).max() > allowed:
            return None
        nodes = np.argsort(nodes)
        sensors = np.argsort(sensors)
        sent, felt = couple.shape
        data = [
            kept[nodes][:, sensors].T,
            sparse.csr_array((len(sensors), sent)),
            spread[:, sensors].T,
        ]
        defining = [
            [gather[nodes].T, -sparse.eye_array(sent), None],
            [None, sparse.csr_array(couple.T), -sparse.eye_array(felt)],
        ]
        return Blur(sparse.hstack(data, format="csr"), sparse.block_array(defining, format="csr"))

    def _moments(self, matrix: Array, edges: Indices, allowed: float) -> sparse.csr_array:
        """For each block of rows, orthonormal columns that span it, in a block-diagonal matrix."""
        sketch = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], self.sketch))
        bases = []
        for first, last in pairwise(edges):
            vectors, sizes, _ = np.linalg.svd(sketch[first:last], full_matrices=False)
            bases.append(sparse.coo_array(vectors[:, sizes > allowed]))
        return sparse.block_diag(bases, format="csr")
