"""The cones of a conic program: which points they hold, and which changes of units keep them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import Array, Indices, Mask, Matrix


def shrunk(values: Any, by: Any) -> Any:
    """Real or complex values, each moved towards zero by at most so much."""
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


def in_exponential(x: Array, y: Array, z: Array, slack: tuple[Array, Array, Array]) -> bool:
    """Whether y·exp(x/y) ≤ z holds throughout, if each number may be off by its slack."""
    x = x - slack[0]
    z = z + slack[2]
    if (y < -slack[1]).any() or (z < 0).any():
        return False
    # y·log(z/y) is largest at y = z/e.
    y = np.clip(z / np.e, np.maximum(y - slack[1], 0), y + slack[1])
    with np.errstate(all="ignore"):
        allowed = np.where(y > 0, y * np.log(z / y), 0)
    return bool((x <= allowed).all())


def in_power(bases: Array, exponents: Array, z: Array) -> bool:
    """Whether the product of bases^exponents along the first axis is at least |z| throughout."""
    return bool((bases >= 0).all() and (np.prod(bases**exponents, axis=0) >= np.abs(z)).all())


def is_semidefinite(matrix: Array, slack: Array) -> bool:
    """Whether a Hermitian matrix is positive semidefinite, if each entry may be off by its slack.

    An entry off the diagonal counts beside the two on it, so a congruence changes nothing.
    """
    diagonal = np.diag(matrix).real + np.diag(slack)
    if (diagonal < 0).any():
        return False
    empty = diagonal == 0
    if (np.abs(matrix[empty]) > slack[empty]).any():
        return False
    kept = np.ix_(~empty, ~empty)
    scale = np.outer(diagonal, diagonal)[kept] ** -0.5
    allowed = np.diag(slack[kept] * scale).max(initial=0) * len(scale)
    return bool(np.linalg.eigvalsh(matrix[kept] * scale).min(initial=0) >= -allowed)


@dataclass(frozen=True)
class Cones:
    """A product of cones, in CVXPY's order for Clarabel.

    CVXPY writes |x|² ≤ y·z as the second-order cone ((y + z)/2, (y − z)/2, x), in which y and z may
    have very different sizes. Such a cone is `rotated`, and here has the rows (y, z, x).
    """

    dims: Any  # CVXPY's counts.
    rotated: Mask  # For each second-order cone.

    @staticmethod
    def of(dims: Any, table: Matrix) -> Cones:
        """The cones of CVXPY's rows [A, b]. Rotated ones show by terms that cancel."""
        plain = Cones(dims, np.zeros(len(dims.soc), dtype=bool))
        heads = plain.heads[np.greater(dims.soc, 2)]
        y = abs(table[heads] + table[heads + 1])
        z = abs(table[heads] - table[heads + 1])
        apart = (y.multiply(z).sum(axis=1) == 0) & (y.sum(axis=1) > 0) & (z.sum(axis=1) > 0)
        return Cones(dims, np.isin(plain.heads, heads[apart]))

    @cached_property
    def _starts(self) -> Indices:
        """The first rows of the inequalities and of each later kind, and the number of rows."""
        dims = self.dims
        triangles = sum(n * (n + 1) // 2 for n in dims.psd)
        powers = sum(len(each) + 1 for each in self._exponents)
        return np.cumsum([dims.zero, dims.nonneg, sum(dims.soc), triangles, 3 * dims.exp, powers])

    def __len__(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def is_equation(self) -> Mask:
        return np.arange(len(self)) < self._starts[0]

    @cached_property
    def is_inequality(self) -> Mask:
        return (np.arange(len(self)) < self._starts[1]) & ~self.is_equation

    @cached_property
    def heads(self) -> Indices:
        """The first row of each second-order cone."""
        sizes = np.array(self.dims.soc, dtype=np.intp)
        return self._starts[1] + np.cumsum(sizes) - sizes

    @cached_property
    def _triangles(self) -> list[Indices]:
        """For each semidefinite cone, the row of each entry of its matrix."""
        found = []
        first = self._starts[2]
        for side in self.dims.psd:
            i, j = np.indices((side, side))
            longer = np.maximum(i, j)
            found.append(first + longer * (longer + 1) // 2 + np.minimum(i, j))
            first += side * (side + 1) // 2
        return found

    @cached_property
    def exponentials(self) -> Indices:
        """The row of x in each cone y·exp(x/y) ≤ z."""
        return np.arange(self._starts[3], self._starts[4], 3)

    @cached_property
    def _exponents(self) -> list[Array]:
        pairs = [np.array([share, 1 - share]) for share in self.dims.p3d]
        return pairs + [np.array(each) for each in self.dims.pnd]

    @cached_property
    def _powers(self) -> list[tuple[Indices, Array]]:
        """For the power cones of each size: rows (size, n) and exponents (size − 1, n)."""
        sizes = np.array([len(each) + 1 for each in self._exponents], dtype=np.intp)
        firsts = self._starts[4] + np.cumsum(sizes) - sizes
        found = []
        for size in np.unique(sizes):
            own = np.flatnonzero(sizes == size)
            exponents = np.transpose([self._exponents[k] for k in own])
            found.append((firsts[own] + np.arange(size)[:, None], exponents))
        return found

    @cached_property
    def turn(self) -> Matrix:
        """The symmetric map from CVXPY's rows to these."""
        heads = self.heads[self.rotated]
        diagonal = np.ones(len(self))
        diagonal[heads + 1] = -1
        across = sparse.csr_array((np.ones(len(heads)), (heads, heads + 1)), (len(self),) * 2)
        return sparse.diags_array(diagonal) + across + across.T

    @cached_property
    def turn_back(self) -> Matrix:
        """The inverse of `turn`."""
        return sparse.diags_array(1 / (self.turn @ self.turn).diagonal()) @ self.turn

    @cached_property
    def from_dual(self) -> Matrix:
        """A map that takes the dual cones onto the cones, the equations aside."""
        diagonal = (self.turn @ self.turn).diagonal()
        for rows, exponents in self._powers:
            diagonal[rows[:-1]] = 1 / exponents
        x = self.exponentials  # (u, v, w) goes to (u − v, −u, w).
        diagonal[x + 1] = 0
        across = sparse.csr_array((-np.ones(len(x)), (x, x + 1)), (len(self),) * 2)
        return sparse.diags_array(diagonal) + across + across.T

    def hold(self, s: Array, slack: Array) -> bool:
        """Whether s lies in the cones, if each entry may be off by its slack."""
        raised = s + slack
        lowered = np.abs(shrunk(s, slack))
        if lowered[self.is_equation].any() or (raised[self.is_inequality] < 0).any():
            return False
        first = raised[self.heads]
        second = raised[self.heads + self.rotated]
        tails = lowered[: self._starts[2]].copy()
        tails[self.heads] = tails[self.heads + self.rotated] = 0
        squares = np.add.reduceat(tails**2, self.heads) if len(self.heads) else 0
        if (np.minimum(first, second) < 0).any() or (squares > first * second).any():
            return False
        for rows in self._triangles:
            factors = np.where(np.eye(len(rows), dtype=bool), 1, 0.5**0.5)
            if not is_semidefinite(s[rows] * factors, slack[rows] * factors):
                return False
        for rows, exponents in self._powers:
            if not in_power(raised[rows[:-1]], exponents, lowered[rows[-1]]):
                return False
        x = self.exponentials
        return in_exponential(s[x], s[x + 1], s[x + 2], (slack[x], slack[x + 1], slack[x + 2]))

    @cached_property
    def bundles(self) -> Indices:
        """A rising number for each row. Rows that must have one unit share it."""
        begins = np.ones(len(self), dtype=bool)
        begins[self._starts[1] : self._starts[2]] = False
        begins[self.heads] = True
        begins[self.heads[self.rotated] + 1] = begins[self.heads[self.rotated] + 2] = True
        begins[self.exponentials + 1] = False
        return np.cumsum(begins) - 1

    @cached_property
    def roles(self) -> Indices:
        """A small number that tells apart the bundles of one cone."""
        heads = self.heads[self.rotated]
        roles = np.zeros(len(self), dtype=np.intp)
        roles[heads] = 1
        roles[heads + 1] = 2
        roles[self.exponentials + 2] = 1
        for rows, _ in self._powers:
            roles[rows[-1]] = 1
        return roles

    @cached_property
    def means(self) -> Matrix:
        """Weights with which the log unit of some rows must be the mean of that of others."""
        heads = self.heads[self.rotated]
        entries: list[tuple[Any, Any, Any]] = [(heads + 2, [heads, heads + 1], 0.5)]
        for rows in self._triangles:
            i, j = np.tril_indices(len(rows), -1)
            entries.append((rows[i, j], [rows[i, i], rows[j, j]], 0.5))
        entries += [(rows[-1], rows[:-1], exponents) for rows, exponents in self._powers]
        flat = [[each.ravel() for each in np.broadcast_arrays(*entry)] for entry in entries]
        row, column, weight = map(np.concatenate, zip(*flat, strict=True))
        return sparse.csr_array((weight, (row, column)), (len(self),) * 2)

    def units_for(self, sizes: Array) -> Array:
        """Units near these sizes of the rows, in which each cone is itself again.

        An exponential cone also needs x shifted, which `in_units` does.
        """
        firsts = np.flatnonzero(np.diff(self.bundles, prepend=-1))
        sizes = np.maximum.reduceat(sizes, firsts)[self.bundles]
        logs = np.log(np.where(sizes > 0, sizes, 1))
        heads = self.heads[self.rotated]
        with np.errstate(divide="ignore"):
            excess = np.log(sizes[heads + 2]) - (logs[heads] + logs[heads + 1]) / 2
        logs[heads] += np.maximum(excess, 0)
        logs[heads + 1] += np.maximum(excess, 0)
        logs = np.where(np.diff(self.means.indptr) > 0, self.means @ logs, logs)
        return np.exp(logs[firsts][self.bundles])

    def in_units(self, units: Array) -> Matrix:
        """The map that states the rows in these units. Scaling z by k adds y·log k to x."""
        x = self.exponentials
        shift = np.log(units[x] / units[x + 2]) / units[x]
        shifts = sparse.csr_array((shift, (x, x + 1)), (len(self),) * 2)
        return sparse.diags_array(1 / units) + shifts
