"""Symmetric systems that are dense when small, sparse when large, and factored when of low rank."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from kr_cvx._util.arrays import EPS, Array, Indices, Mask, Matrix, cached_property
from kr_cvx._util.errors import SolverError

Solver = Callable[[Array], Array]

# A dense matrix is the faster one below this many rows, or above this share of non-zero entries.
DENSE_ROWS, DENSE_SHARE = 256, 0.25
FEW_COLUMNS = 100  # Up to these, even a matrix with two entries a row is faster dense.
RIDGE = 32 * EPS  # Relative to the diagonal: just above the rounding of a Gram matrix.
RIDGES = [RIDGE * 100.0**k for k in range(8)]
WOODBURY_RIDGE = 1e-9  # Woodbury's formula loses the digits of its smallest pivot.


@dataclass(frozen=True)
class Factored:
    """The matrix rows·rowsᵀ, plus a sparse one that is easy to invert."""

    rows: Array
    plus: sparse.csr_array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows)

    def diagonal(self) -> Array:
        return np.vecdot(self.rows, self.rows) + (0 if self.plus is None else self.plus.diagonal())

    def __matmul__(self, vector: Array) -> Array:
        return self.rows @ (vector @ self.rows) + (0 if self.plus is None else self.plus @ vector)


def is_dense(rows: int, entries: int) -> bool:
    """Whether a square matrix with so many entries that are not zero is faster as an ndarray."""
    return rows < DENSE_ROWS or entries > DENSE_SHARE * rows**2


def best_format(matrix: Matrix) -> Matrix:
    """The same square matrix, as an ndarray if that is faster."""
    dense = sparse.issparse(matrix) and is_dense(matrix.shape[0], matrix.nnz)
    return matrix.toarray() if dense else matrix


def short_rows(columns: Indices, entries: Array, size: int) -> Matrix:
    """The matrix whose row i has entries[i] at columns[i]. Zeros may stand at any column."""
    count, used = len(columns), entries != 0
    if size <= FEW_COLUMNS:
        places = (columns + size * np.arange(count)[:, None])[used]
        return np.bincount(places, entries[used], count * size).reshape(count, size)
    starts = np.zeros(count + 1, dtype=np.intp)
    starts[1:] = used.cumsum()[used.shape[1] - 1 :: used.shape[1]]
    return sparse.csr_array((entries[used], columns[used], starts), shape=(count, size))


def combine(matrix: Matrix, rows: Matrix) -> Matrix:
    """rows·matrix·rowsᵀ."""
    if isinstance(matrix, Factored):
        return Factored(rows @ matrix.rows)
    return best_format(rows @ (rows @ matrix).T)


def bordered(matrix: Matrix, rows: Array) -> Matrix:
    """The symmetric matrix with these further rows, and their transposes as columns."""
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        whole = np.empty((rows.shape[1], rows.shape[1]))
        whole[:size, :size], whole[size:], whole[:size, size:] = matrix, rows, rows[:, :size].T
        return whole
    upper = sparse.hstack([matrix.tocsr(), sparse.csr_array(rows[:, :size].T)], format="csr")
    return sparse.vstack([upper, sparse.csr_array(rows)], format="csr")


def add_entries(matrix: Matrix, rows: Indices, columns: Indices, values: Array) -> Matrix:
    """A copy of the matrix with values added at distinct places."""
    if isinstance(matrix, np.ndarray):
        total = matrix.copy()
        total[rows, columns] += values
        return total
    more = sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
    return Factored(matrix.rows, more) if isinstance(matrix, Factored) else matrix + more


def factorise(matrix: Matrix, sizes: Array) -> Solver:
    """A solver for a positive semi-definite matrix plus a ridge, relative to `sizes`.

    Along a direction that is singular to rounding the solution is very long, as a pivot needs.
    """
    return Subsystems.of(matrix, sizes).solver(np.ones(len(sizes), dtype=bool))


class Subsystems:
    """`factorise` for any choice of a matrix's variables, with all that the choices share."""

    def __init__(self, matrix: Matrix, sizes: Array) -> None:
        self._matrix, self._scale = matrix, 1 / np.sqrt(sizes)
        self._last: tuple[bytes, Solver] | None = None
        self.indefinite = False  # Whether any choice needed more than the least ridge.

    @staticmethod
    def of(matrix: Matrix, sizes: Array) -> Subsystems:
        if isinstance(matrix, Factored):
            return _FactoredSubsystems(matrix, sizes)
        return (Subsystems if isinstance(matrix, np.ndarray) else _SparseSubsystems)(matrix, sizes)

    def solver(self, chosen: Mask) -> Solver:
        """The solver that holds the other variables at zero. It serves until the next is made."""
        if not chosen.any():
            return np.zeros_like
        if self._last is None or self._last[0] != chosen.tobytes():
            for ridge in RIDGES:
                if solve := self._solver(chosen, ridge):
                    break
                self.indefinite = True
            else:
                raise SolverError("a Newton system is not finite; check the operator and the loss")
            self._last = chosen.tobytes(), solve
        return self._last[1]

    def _solver(self, chosen: Mask, ridge: float) -> Solver | None:
        """None if the matrix is not positive definite with this ridge."""
        own, matrix = chosen.nonzero()[0], self._matrix
        scale = self._scale[own]
        scaled = (matrix if len(own) == len(chosen) else matrix[own][:, own]) * scale
        scaled *= scale[:, None]
        scaled.flat[:: len(own) + 1] += ridge
        factor, failed = dpotrf(scaled.T, lower=True, overwrite_a=True, clean=False)

        def solve(right: Array) -> Array:
            solution = np.zeros(len(right))
            solution[own] = scale * dpotrs(factor, scale * right[own], lower=True)[0]
            return solution

        return None if failed else solve


class _SparseSubsystems(Subsystems):
    """One ordering and one pattern serve every choice."""

    _factors: qdldl.Solver | None = None

    @cached_property
    def _upper(self) -> tuple[sparse.csc_array, Array, Indices, Indices]:
        """The upper triangle, each column's diagonal last; and its entries, rows and columns."""
        matrix, count = self._matrix, len(self._scale)
        major = np.repeat(np.arange(count), np.diff(matrix.indptr))
        above = np.flatnonzero(matrix.indices < major)
        columns = major[above]
        ends = np.searchsorted(columns, np.arange(count), "right") + np.arange(count)
        rows, entries = np.empty(len(above) + count, dtype=np.intp), np.empty(len(above) + count)
        places = np.arange(len(above)) + columns
        rows[places], entries[places] = matrix.indices[above], matrix.data[above]
        rows[ends], entries[ends] = np.arange(count), matrix.diagonal()
        upper = sparse.csc_array((entries, rows, np.append(0, ends + 1)), shape=matrix.shape)
        return upper, entries, rows, np.repeat(np.arange(count), np.diff(upper.indptr))

    def _solver(self, chosen: Mask, ridge: float) -> Solver | None:
        (upper, entries, rows, columns), scale = self._upper, self._scale * chosen
        upper.data = entries * scale[rows] * scale[columns]
        upper.data[upper.indptr[1:] - 1] += np.where(chosen, ridge, 1)
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(upper, upper=True)
            else:
                self._factors.update(upper, upper=True)
        except (RuntimeError, ValueError):  # A pivot was zero.
            return None
        solve, pivots = self._factors.solve, self._factors.factors()[1]
        return (lambda right: scale * solve(scale * right)) if (pivots > 0).all() else None


class _FactoredSubsystems(Subsystems):
    """By Woodbury's formula, in time that is linear in the number of variables."""

    def _solver(self, chosen: Mask, ridge: float) -> Solver | None:
        from scipy.sparse.linalg import splu  # Loading it takes as long as a small solve.

        scale, plus = self._scale * chosen, self._matrix.plus
        easy = sparse.diags_array(np.where(chosen, max(ridge, WOODBURY_RIDGE), 1))
        if plus is not None:
            easy = easy + sparse.diags_array(scale) @ plus @ sparse.diags_array(scale)
        rows = self._matrix.rows * scale[:, None]
        try:
            invert = splu(easy.tocsc(), permc_spec="NATURAL").solve
        except RuntimeError:  # A pivot was zero.
            return None
        solved = invert(rows)
        factor, failed = dpotrf(np.eye(rows.shape[1]) + rows.T @ solved)

        def solve(right: Array) -> Array:
            first = invert(scale * right)
            return scale * (first - solved @ dpotrs(factor, first @ rows)[0])

        return None if failed else solve


def components(count: int, first: Indices, second: Indices) -> Indices:
    """Label the connected components of a graph given by its edges."""
    if len(first) > 300 and count > 100:
        from scipy.sparse.csgraph import connected_components  # It loads scipy.sparse.linalg.

        graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
        return connected_components(graph, directed=False)[1].astype(np.intp)
    # SciPy's overhead is several times this loop on a small graph.
    labels = np.arange(count)
    while ((left := labels[first]) != (right := labels[second])).any():
        np.minimum.at(labels, np.maximum(left, right), np.minimum(left, right))
        while ((jumped := labels[labels]) != labels).any():
            labels = jumped
    return labels
