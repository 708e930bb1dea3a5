"""Whether the data can tell the active atoms apart."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from kr_cvx._diagnose.active_set import same_points
from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._problem import Terms
from kr_cvx._util.arrays import Array, Indices, Mask, Matrix
from kr_cvx._util.limits import check_size
from kr_cvx._util.linalg import factorise

WHOLE_SPECTRUM = 1500  # Beyond this many columns, only the smallest singular value is computed.


@dataclass(frozen=True)
class Independence:
    """The columns by which the active atoms and the background can change the fit."""

    singular_values: Array  # Descending, with each column scaled as in `independence`.
    cycles: int  # Ways to trade mass between atoms that leave the measure as it is.
    of_measures: float  # The smallest singular value once those trades are set aside.
    stiffness: Array  # ‖K·atom‖² under the loss's curvature, for each atom of no line.


def independence(terms: Terms, atoms: Atoms, curvature: Array, bends: Mask) -> Independence:
    """Judge the columns under the loss's curvature, on the measurements in which it `bends`.

    A column Kδ_a − Kδ_b is divided by √(‖Kδ_a‖² + ‖Kδ_b‖²). Scaled to unit length, it would look
    sound even where the data cannot tell a from b.
    """
    points, edges = _graph(terms, atoms)
    rows, sizes = _rows(terms, points, edges, np.sqrt(curvature))
    squares = (rows * rows).sum(axis=1)
    rows = rows * (1 / np.where(sizes > 0, sizes, 1))[:, None] * bends
    rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
    values = smallest = _singular_values(rows)
    kept = np.append(
        _forest(edges, len(points)), np.ones(terms.background.basis.shape[1], dtype=bool)
    )
    if not kept.all():
        smallest = _singular_values(rows[np.flatnonzero(kept)])
    stiffness = squares[: np.count_nonzero(atoms.line == FREE)]
    return Independence(values, int(np.sum(~kept)), float(smallest.min(initial=1)), stiffness)


def _graph(terms: Terms, atoms: Atoms) -> tuple[Array, Indices]:
    """Distinct points, and each column δ_a − δ_b as their numbers (a, b), with −1 for none.

    Atoms of no line come first. A line's mass is fixed, so its columns are the differences between
    the places to which it may go: its own, a target, or nowhere.
    """
    free = atoms.line == FREE
    used = atoms.present & free[:, None]
    used[:, HEAD] |= atoms.present[:, HEAD] | atoms.stays
    kinds = (2 * atoms.stays[:, None] + np.array([HEAD, TAIL]))[used]
    points, ends = atoms.ends[used], np.full(used.shape, -1)
    labels = same_points(points / terms.operator.resolution, kinds)
    _, first, ends[used] = np.unique(labels, return_index=True, return_inverse=True)
    order = np.flatnonzero(~free)[np.argsort(atoms.line[~free], kind="stable")]
    line, place = atoms.line[order], ends[order, HEAD]
    choices = np.column_stack([place[1:], place[:-1]])[line[1:] == line[:-1]]
    return points[first], np.vstack([ends[free], choices])


def _rows(terms: Terms, points: Array, edges: Indices, weights: Array) -> tuple[Matrix, Array]:
    """The weighted columns, then the background's, as rows that may be sparse, and their scales."""
    background = terms.background.basis.T * weights
    sizes = np.linalg.norm(background, axis=1)
    if not len(edges):
        return background, sizes
    needed = 16 * len(edges) * terms.operator.footprint
    check_size("array_bytes", needed, "the matrix of active atoms", "diagnose a part of the data")
    edge, side = np.nonzero(edges >= 0)
    shape = (len(edges), len(points))
    incidence = sparse.csr_array((1.0 - 2 * side, (edge, edges[edge, side])), shape=shape)
    responses = terms.operator.respond(points, 0).matrix() * weights
    rows = incidence @ responses
    sizes = np.append(np.sqrt(abs(incidence) @ (responses * responses).sum(axis=1)), sizes)
    if sparse.issparse(rows):
        return sparse.vstack([rows, sparse.csr_array(background)], format="csr"), sizes
    return np.vstack([rows, background]), sizes


def _forest(edges: Indices, count: int) -> Mask:
    """Edges that span what all do, with no cycle. Node −1, for no point, is one more."""
    leader, kept = list(range(count + 1)), np.zeros(len(edges), dtype=bool)

    def root(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for k, (a, b) in enumerate((edges + 1).tolist()):
        kept[k] = root(a) != root(b)
        leader[root(a)] = root(b)
    return kept


def _singular_values(rows: Matrix) -> Array:
    """One for each row, of length at most √2, good to the root of rounding."""
    gram, count = rows @ rows.T, rows.shape[0]
    if count <= WHOLE_SPECTRUM:
        squares = np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)
        return np.sqrt(np.maximum(squares[::-1], 0))
    inverse = LinearOperator((count, count), factorise(gram, np.ones(count)), dtype=float)
    weakest = eigsh(inverse, k=1, v0=np.cos(np.arange(count) ** 2.0), tol=1e-4)[1][:, 0]
    return np.array([np.linalg.norm(weakest @ rows)])
