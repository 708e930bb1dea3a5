"""Long tails on a line as a product of sparse factors, exact to rounding.

A Lorentzian ties every node to every sensor, and the solver's factorisation then fills in. But
from afar a block of nodes acts through a few moments only, and a block of sensors feels only a few.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from kr_cvx._arrays import EPS, Array, Indices

WORTHWHILE_ENTRIES = 100_000  # A smaller matrix is solved as quickly as it is factorised.
SKETCH = 32  # Random combinations that reveal a block's moments; a Lorentzian has about 14.
ROUNDING = 32 * EPS  # The error allowed in an entry, relative to the largest entry.


@dataclass(frozen=True)
class FarField:
    """A matrix as near + gather·couple·spread."""

    near: sparse.csr_array
    gather: sparse.csr_array
    couple: sparse.csr_array
    spread: sparse.csr_array


def far_field(rows: sparse.csr_array, positions: Array) -> FarField | None:
    """Factorise the responses at nodes on a line, if that leaves at most half of the entries."""
    if rows.nnz < max(WORTHWHILE_ENTRIES, math.prod(rows.shape) / 2):
        return None
    nodes = np.argsort(positions)
    far = rows[nodes].toarray()
    loudest = np.abs(far).argmax(axis=0)
    sensors = np.argsort(loudest, kind="stable")
    far, allowed = far[:, sensors], ROUNDING * np.abs(rows.data).max()

    # This many blocks balance the work on the near entries with that on the moments.
    node_edges = np.linspace(0, len(nodes), round(math.sqrt(min(far.shape))) + 1).astype(int)
    sensor_edges = np.searchsorted(loudest[sensors], node_edges)
    padded, near = np.pad(sensor_edges, 1, mode="edge"), np.zeros(far.shape, dtype=bool)
    for block, (first, last) in enumerate(pairwise(node_edges)):
        near[first:last, padded[block] : padded[block + 3]] = True
    kept = sparse.csr_array((far[near], np.nonzero(near)), shape=far.shape)
    far[near] = 0

    gather, spread = _moments(far, node_edges, allowed), _moments(far.T, sensor_edges, allowed).T
    couple = gather.T @ far @ spread.T
    far -= gather @ (couple @ spread)
    entries = kept.nnz + gather.nnz + np.count_nonzero(couple) + spread.nnz
    if not couple.size or entries > rows.nnz / 2 or np.abs(far).max() > allowed:
        return None
    nodes, sensors = np.argsort(nodes), np.argsort(sensors)
    return FarField(
        kept[nodes][:, sensors], gather[nodes], sparse.csr_array(couple), spread[:, sensors]
    )


def _moments(matrix: Array, edges: Indices, allowed: float) -> sparse.csr_array:
    """For each block of rows, orthonormal columns that span it, as one block-diagonal matrix."""
    sketch = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], SKETCH))
    bases = []
    for first, last in pairwise(edges):
        vectors, sizes, _ = np.linalg.svd(sketch[first:last], full_matrices=False)
        bases.append(sparse.coo_array(vectors[:, sizes > allowed]))
    return sparse.block_diag(bases, format="csr")
