"""A solver's points, rays and Farkas certificates, held to each row's own terms.

A solver is exact only beside its largest numbers, and an interior point has dust in every entry
that should be zero. So a vector is first mended, and it counts only if it then passes row by row.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from kr_cvx._cvxpy.cones import Cones
from kr_cvx._util.arrays import Array, Mask, Matrix


@dataclass(frozen=True)
class System:
    """The first rows of b − Ax lie in the `cones`, and the others are zero or at least zero."""

    A: Matrix
    b: Array
    cones: Cones
    is_equation: Mask
    is_inequality: Mask

    @staticmethod
    def of(a: Matrix, b: Array, cones: Cones) -> System:
        """That of the cones alone."""
        return System(sparse.csr_array(a), b, cones, cones.is_equation, cones.is_inequality)

    def extended(
        self, a: Matrix, b: Array | float = 0.0, is_equation: Mask | bool = True
    ) -> System:
        """With further linear rows, which may have further columns."""
        widened = sparse.csr_array(self.A, copy=True)
        widened.resize((self.A.shape[0], a.shape[1]))
        kinds = np.broadcast_to(is_equation, a.shape[0])
        return System(
            sparse.vstack([widened, a], format="csr"),
            np.append(self.b, np.broadcast_to(b, a.shape[0])),
            self.cones,
            np.append(self.is_equation, kinds),
            np.append(self.is_inequality, ~kinds),
        )

    def dual_cones(self) -> System:
        """The system that says of a y, with an entry for each row, that it is in the dual cones."""
        rest = sparse.eye_array(len(self.b) - len(self.cones))
        signs = sparse.diags_array(1.0 * ~self.is_equation)
        rows = -signs @ sparse.block_diag([self.cones.from_dual, rest])
        nothing = np.zeros(len(self.b))
        return System(rows, nothing, self.cones, self.is_equation, self.is_inequality)

    def terms(self, sizes: Array) -> Array:
        """The sum of each row's terms, if x has these sizes."""
        return abs(self.A) @ sizes + np.abs(self.b)

    def broken(self, x: Array, slack: Array) -> Mask:
        """The linear rows that miss by more than their slack."""
        s = self.b - self.A @ x
        return (self.is_equation & (np.abs(s) > slack)) | (self.is_inequality & (s < -slack))

    def holds(self, x: Array, slack: Array) -> bool:
        """Whether every row holds up to its slack."""
        own = slice(len(self.cones))
        s = self.b - self.A @ x
        return not self.broken(x, slack).any() and self.cones.hold(s[own], slack[own])


@dataclass(frozen=True)
class Mending:
    """Makes the rows of a system hold to a `tolerance` of their own terms."""

    tolerance: float
    reach: float  # About the most by which a solver's entry is off.
    # Below these sizes, tried in turn, an entry is taken for dust.
    dust: tuple[float, ...] = (1e-11, 1e-8, 1e-5, 0.0)
    local_passes: int = 0  # These come first, and keep only the rows that have been broken.
    passes: int = 6
    iterations: int = 300  # Of one least-squares step.
    lost: float = 1e-3  # An entry that a step leaves less than this share of is zero.

    def versions(self, system: System, x: Array, fixed: Array) -> Iterator[Array]:
        """Mended versions of x, which may or may not hold.

        `fixed` is NaN where x may change. Elsewhere it has the size of the terms that x sums up.
        """
        for dust in self.dust:
            yield self._projected(
                system, np.where(np.isnan(fixed) & (np.abs(x) < dust), 0, x), fixed
            )

    def holds(self, system: System, x: Array, fixed: Array) -> bool:
        """Whether x passes row by row."""
        return system.holds(x, self.tolerance * system.terms(np.fmax(np.abs(x), fixed)))

    def _projected(self, system: System, x: Array, fixed: Array) -> Array:
        """x after least changes, each relative to its entry, that mend the linear rows."""
        held = np.zeros(len(system.b), dtype=bool)
        for count in range(self.local_passes + self.passes):
            terms = system.terms(np.fmax(np.abs(x), fixed))
            broken = system.broken(x, self.tolerance * terms)
            if not broken.any():
                break
            held = held | broken | (system.is_equation & (count >= self.local_passes))
            rows = np.flatnonzero(held & (terms > 0))
            room = np.where(x != 0, np.abs(x), _room_at_zero(system, terms, held))
            room = np.minimum(room, self.reach) * np.isnan(fixed)
            matrix = system.A[rows].multiply(room).tocsr()
            units = np.maximum(abs(matrix).sum(axis=1), self.tolerance * terms[rows] + 1e-300)
            matrix = sparse.diags_array(1 / units) @ matrix
            misses = (system.b - system.A @ x)[rows] / units
            step = lsqr(matrix, misses, atol=1e-14, btol=1e-14, iter_lim=self.iterations)[0]
            moved = x + room * step
            x = np.where(np.abs(moved) < self.lost * np.abs(x), 0, moved)
        return x


def _room_at_zero(system: System, terms: Array, held: Mask) -> Array:
    """How large each entry may grow before it passes the terms of one of its rows.

    An inequality with no terms, such as the entry's own sign, sets no limit until it is `held`.
    """
    entries = system.A.tocoo()
    real = (entries.data != 0) & ~(system.is_inequality & ~held & (terms == 0))[entries.row]
    room = np.full(system.A.shape[1], np.inf)
    with np.errstate(over="ignore"):
        np.minimum.at(
            room, entries.col[real], terms[entries.row[real]] / np.abs(entries.data[real])
        )
    return np.where(np.isfinite(room), room, 0)


@dataclass(frozen=True)
class Directions:
    """The check of a ray or a Farkas certificate: it must gain a `margin` of its own terms."""

    mending: Mending = Mending(tolerance=1e-11, reach=1e-6)
    margin: float = 1e-9

    def descends(self, system: System, cost: Array, x: Array, fixed: Array) -> bool:
        """Whether cost·x < 0 for a version of x that a system without constants admits."""
        for version in self.mending.versions(system, x, fixed):
            terms = np.abs(cost) @ np.fmax(np.abs(version), fixed)
            if cost @ version < -self.margin * terms and self.mending.holds(system, version, fixed):
                return True
        return False

    def refutes(self, system: System, y: Array) -> bool:
        """Whether y shows that no point meets the system."""
        if not (np.isfinite(y).all() and y.any()):
            return False
        free = np.full(len(y), np.nan)
        alternative = system.dual_cones().extended(system.A.T)
        return self.descends(alternative, system.b, y / np.abs(y).max(), free)
