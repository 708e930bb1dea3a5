"""A bound along a cell's principal axes, which closes a slanted ridge of maxima at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._pricing.cells import Cells
from kr_cvx._util.arrays import EPS, Array, Indices

# Times d²: what the eigenvectors may miss of being exact, relative to the terms' sizes.
EIGEN_ROUNDING = 32 * EPS


@dataclass(frozen=True)
class TurnedCells(Cells):
    """Cells whose quadratic terms are also bounded in the basis in which they are squares.

    With t = V·y, each |yₖ| is at most the sum of the sizes of V's column k.
    """

    @cached_property
    def _turned(self) -> tuple[Array, Array, Array]:
        """The eigenvalues (n, d), the eigenvectors (n, d, d), and all else that q may add (n,)."""
        second = self.monomials.forms[0]
        matrices = second @ self.coefficients[: second.shape[-1]]
        values, vectors = np.linalg.eigh(matrices.T)
        degrees = self.monomials.degrees
        weights = (
            np.where(degrees > 2, 1.0, 0.0) + (degrees > 0) * EIGEN_ROUNDING * len(self.half) ** 2
        )
        return values, vectors, self._sums(weights) + self.allowance + self.remainder

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        values, vectors, rest = (array[which] for array in self._turned)
        slopes = self.linear[which]
        if tilt is not None:
            slopes = slopes - tilt * self.half
            rest = rest + EIGEN_ROUNDING * len(self.half) ** 2 * (np.abs(tilt) @ self.half)
        rise = np.abs(np.einsum("nik,ni->nk", vectors, slopes))
        bend = sign * values
        reach = np.abs(vectors).sum(axis=1)
        best = np.divide(rise, -2 * bend, out=reach, where=rise < -2 * bend * reach)
        own = sign * self.value[which] + np.vecdot(best, rise + bend * best) + rest
        return np.minimum(super().highest(which, sign, tilt), own)
