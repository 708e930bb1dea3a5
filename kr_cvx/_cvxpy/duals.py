"""The lower bound that a dual point gives, if it holds entry by entry.

A cost that is tiny beside the others may still gain much, if its variable can run far. A solver
does not see it, but it shows as a column whose own terms do not balance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.certificates import Mending, System
from kr_cvx._util.arrays import EPS, Array, Mask, Matrix


@dataclass(frozen=True)
class Dual:
    """That of: minimise ½xᵀPx + cᵀx + offset over a system, for an objective of about `size`.

    It asks for y in the dual cones with Px + c + Aᵀy = 0, which is one equation for each column.
    """

    system: System
    P: Matrix
    c: Array
    offset: float
    size: float
    tolerance: float = 1e-9  # A column balances if it misses by this share of its own terms.

    trusted: ClassVar = 1e-8  # A column that misses by more, beside the objective, gives no bound.
    in_cones: ClassVar = 1e-6  # By so much of its entries may a mended y miss its cones.
    distant: ClassVar = 100.0
    passes: ClassVar = 12

    def bound(self, x: Array, y: Array, balanced: Mask) -> float:
        """The value at a y in the cones, if a change by dust makes these columns balance."""
        own = self.value(x, y)
        if own == -np.inf or self._balances(x, y, balanced):
            return own
        best = -np.inf
        for version in self._mended(x, y, balanced):
            best = max(best, self.value(*version))
            if best >= own - self.tolerance * self.size:
                break
        return min(own, best)

    def value(self, x: Array, y: Array) -> float:
        """The dual value, less what the columns' misses are worth at the size of x or its unit."""
        misses, terms = self._columns(x, y)
        if not (misses < self.trusted * np.maximum(terms, self.size)).all():
            return -np.inf
        # A coordinate that has run far may be on its way to an infimum at infinity.
        extent = np.maximum(np.abs(x), 1) * np.clip(np.abs(x), 1, self.distant)
        b = self.system.b
        rounding = EPS * (terms @ np.abs(x) + np.abs(b) @ np.abs(y))
        return float(self.offset - x @ (self.P @ x) / 2 - b @ y - misses @ extent - rounding)

    @cached_property
    def _sizes(self) -> tuple[Matrix, Matrix]:
        return abs(self.P), abs(self.system.A).T

    def _columns(self, x: Array, y: Array) -> tuple[Array, Array]:
        """By how much each misses its equation, and the sum of its terms."""
        misses = np.abs(self.P @ x + self.c + y @ self.system.A)
        return misses, self._sizes[0] @ np.abs(x) + np.abs(self.c) + self._sizes[1] @ np.abs(y)

    def _balances(self, x: Array, y: Array, columns: Mask) -> bool:
        misses, terms = self._columns(x, y)
        return bool((misses <= self.tolerance * terms)[columns].all())

    def _mended(self, x: Array, y: Array, columns: Mask) -> Iterator[tuple[Array, Array]]:
        """Versions of x and y that balance these columns, and stay in the cones."""
        own = np.flatnonzero(columns)
        rows = sparse.hstack([self.system.A.T, self.P / self.size], format="csr")[own]
        system = self.system.dual_cones().extended(rows, -self.c[own] / self.size)
        free = np.full(len(y) + len(x), np.nan)
        inside = slice(len(system.cones))
        mending = Mending(self.tolerance, reach=1e-6, local_passes=3, passes=self.passes)
        for version in mending.versions(system, np.append(y / self.size, x), free):
            terms = system.terms(np.abs(version))
            s = system.b - system.A @ version
            if not system.broken(version, self.tolerance * terms).any() and (
                system.cones.hold(s[inside], self.in_cones * terms[inside])
            ):
                yield version[len(y) :], self.size * version[: len(y)]
