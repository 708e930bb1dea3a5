"""The transport and the fit on the nodes, as one CVXPY program.

A Lorentzian ties every node to every sensor, and the solver's factorisation then fills in. But
from afar a block of nodes acts through a few moments only, and a block of sensors feels only a few.
So long tails on a line become a product of sparse factors, exact to rounding.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.flows import Program
from kr_cvx._cvxpy.losses import quadratic_model, twin_of
from kr_cvx._grid.nodes import Nodes
from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._util.limits import check_time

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

    check_time()
    gather, spread = _moments(far, node_edges, allowed), _moments(far.T, sensor_edges, allowed).T
    check_time()
    couple = gather.T @ far @ spread.T
    check_time()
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


@dataclass(frozen=True)
class Units:
    """The mass and the objective that the solver sees as 1."""

    mass: float
    objective: float


class GridProgram:
    """A problem on nodes in the given units, and the way back to the user's."""

    def __init__(
        self,
        nodes: Nodes,
        units: Units,
        background: Array,
        at: Array | None = None,
    ) -> None:
        """`background` is a first guess of B c, from which the program counts.

        With `at`, the loss gives way to its quadratic model at that fit.
        """
        loss, unit, basis = nodes.terms.loss, units.objective, nodes.terms.background.basis
        twin = twin_of(loss, unit) if at is None else quadratic_model(loss, unit, at)
        self._units, self._scale, self._guess = units, twin.scale, background
        self._change = cp.Variable(len(nodes.points), name="change")

        rows = nodes.responses.copy()
        rows.data *= (units.mass * twin.scale)[rows.indices]
        model, moments = _blur(rows, nodes.points, self._change)
        sizes = np.linalg.norm(twin.scale[:, None] * basis, axis=0)
        self._basis = basis / sizes
        self._coefficients = cp.Variable(len(sizes)) if len(sizes) else None
        if self._coefficients is not None:
            model += (twin.scale[:, None] * self._basis) @ self._coefficients
        misfit = cp.Variable(nodes.terms.operator.size)
        offset = twin.scale * (nodes.terms.blurred_reference + background - twin.centre)
        self._fit = model + offset == misfit

        cost, constraints = nodes.transport(
            nodes.terms.pricing, nodes.points, self._change, units.mass, nodes.on_chain
        )
        objective = twin.cost(misfit) + units.mass / units.objective * cost
        self.cvxpy = cp.Problem(cp.Minimize(objective), [*constraints, *moments, self._fit])

    @property
    def change(self) -> Array:
        """The weights of measure − reference on the nodes."""
        return self._units.mass * np.asarray(self._change.value)

    @property
    def background(self) -> Array:
        """B c."""
        if self._coefficients is None:
            return self._guess
        return self._guess + self._basis @ np.asarray(self._coefficients.value)

    @property
    def u(self) -> Array:
        """The solver's own estimate of −∇F at the optimum."""
        return -self._units.objective * self._scale * np.ravel(self._fit.dual_value)


def _blur(rows: sparse.csr_array, points: Array, change: cp.Variable) -> Program:
    """The data that `change` gives, with the constraints that define any moments it needs."""
    field = far_field(rows, points[:, 0]) if points.shape[1] == 1 else None
    if field is None:
        return rows.T @ change, []
    sent, felt = (cp.Variable(count) for count in field.couple.shape)
    moments = [sent == field.gather.T @ change, felt == field.couple.T @ sent]
    return field.near.T @ change + field.spread.T @ felt, moments
