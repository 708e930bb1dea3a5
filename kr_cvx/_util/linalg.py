"""Symmetric systems that are dense when small and sparse when large."""

from collections.abc import Callable

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.csgraph import connected_components

from kr_cvx._util.arrays import EPS, Array, Indices, Matrix
from kr_cvx._util.errors import SolverError

# A dense matrix is the faster one below this many rows, or above this share of non-zero entries.
DENSE_ROWS, DENSE_SHARE = 200, 0.25
RIDGE = 32 * EPS  # Relative to the diagonal: just above the rounding of a Gram matrix.


def is_dense(rows: int, entries: int) -> bool:
    """Whether a square matrix with so many entries that are not zero is faster as an ndarray."""
    return rows < DENSE_ROWS or entries > DENSE_SHARE * rows**2


def best_format(matrix: Matrix) -> Matrix:
    """The same square matrix, as an ndarray if that is faster."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if is_dense(matrix.shape[0], matrix.nnz) else matrix


def combine(matrix: Matrix, plus: Indices, minus: Indices) -> Matrix:
    """Z·matrix·Zᵀ, where row i of Z is e[plus[i]] − e[minus[i]], and e[−1] is zero."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        if (minus < 0).all() and (plus >= 0).all():
            return matrix.take(plus, axis=0).take(plus, axis=1)
        padded = np.zeros((size + 1, size + 1))
        padded[:size, :size] = matrix
        rows = padded.take(plus, axis=0) - padded.take(minus, axis=0)
        return rows.take(plus, axis=1) - rows.take(minus, axis=1)
    columns = np.column_stack([plus, minus])
    used = columns >= 0
    signs = np.broadcast_to([1.0, -1.0], columns.shape)[used]
    starts = np.append(0, np.cumsum(used.sum(axis=1)))
    z = sparse.csr_array((signs, columns[used], starts), shape=(len(plus), size))
    return best_format(z @ matrix @ z.T)


def bordered(matrix: Matrix, rows: Array) -> Matrix:
    """The symmetric matrix with these further rows, and their transposes as columns."""
    border, corner = np.hsplit(rows, [matrix.shape[0]])
    blocks = [[matrix, border.T], [border, corner]]
    if isinstance(matrix, np.ndarray):
        return np.block(blocks)
    return sparse.block_array([[sparse.csr_array(b) for b in row] for row in blocks], format="csr")


def add_entries(matrix: Matrix, rows: Indices, columns: Indices, values: Array) -> Matrix:
    """A copy of the matrix with values added at distinct places."""
    if isinstance(matrix, np.ndarray):
        total = matrix.copy()
        total[rows, columns] += values
        return total
    return matrix + sparse.csr_array((values, (rows, columns)), shape=matrix.shape)


def factorise(matrix: Matrix, sizes: Array) -> Callable[[Array], Array]:
    """A solver for a positive semi-definite matrix plus a ridge, relative to `sizes`.

    Along a direction that is singular to rounding the solution is very long, as a pivot needs.
    """
    scale = 1 / np.sqrt(sizes)
    for ridge in RIDGE * 100.0 ** np.arange(8):
        solve = _cholesky(matrix, scale, ridge)
        if solve is not None:
            return lambda right: scale * solve(scale * right)
    raise SolverError("a Newton system is not finite; check the operator and the loss")


def _cholesky(matrix: Matrix, scale: Array, ridge: float) -> Callable[[Array], Array] | None:
    if isinstance(matrix, np.ndarray):
        scaled = matrix * scale[:, None] * scale
        scaled.flat[:: len(scale) + 1] += ridge
        factor, failed = dpotrf(scaled.T, overwrite_a=True, clean=False)
        return None if failed else lambda right: dpotrs(factor, right)[0]
    upper = sparse.triu(matrix, format="coo")
    upper.data = upper.data * scale[upper.row] * scale[upper.col]
    try:
        solver = qdldl.Solver(sparse.csc_matrix(upper + ridge * sparse.eye(len(scale))), upper=True)
    except (RuntimeError, ValueError):  # A pivot was zero.
        return None
    return solver.solve if (solver.factors()[1] > 0).all() else None


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of a graph given by its edges."""
    if count > 300:
        graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
        return connected_components(graph, directed=False)[1].astype(np.intp)
    # SciPy's overhead is several times this loop on a small graph.
    labels = np.arange(count)
    while (labels[first] != labels[second]).any():
        lowest = np.minimum(labels[first], labels[second])
        np.minimum.at(labels, first, lowest)
        np.minimum.at(labels, second, lowest)
        labels = labels[labels]
    return labels
