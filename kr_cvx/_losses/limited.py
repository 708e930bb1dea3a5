"""Losses that stand for constraints, or have corners. Their conjugates give a model's bound."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from kr_cvx._losses.losses import LeastSquares, Quadratic
from kr_cvx._util.arrays import Array, set_fields


@dataclass(frozen=True, eq=False)
class Hinges:
    """Σ capᵢ·(the distance of vᵢ from [lowerᵢ, upperᵢ]). Infinite caps make that a constraint."""

    lower: Array
    upper: Array
    caps: Array  # All are finite, or none is.

    @property
    def is_constraint(self) -> bool:
        return bool(np.isinf(self.caps[0]))

    @property
    def data(self) -> Array:
        """The middle of each interval."""
        return (self.lower + self.upper) / 2

    def beyond(self, fitted: Array) -> Array:
        """How far each value lies above its interval, and how far below; shape (2, m)."""
        return np.array([fitted - self.upper, self.lower - fitted])

    def allows(self, fitted: Array) -> bool:
        """Whether the sum is finite."""
        return not self.is_constraint or bool(self.beyond(fitted).max() <= 0)

    def __call__(self, fitted: Array) -> float:
        """The sum. A constraint adds nothing, be it met or not."""
        if self.is_constraint:
            return 0.0
        return float(self.caps @ self.beyond(fitted).max(axis=0, initial=0))

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        terms = slopes * np.where(slopes > 0, self.upper, self.lower)
        return np.where(np.abs(slopes) <= self.caps, terms, np.inf)


class Parabolas(LeastSquares, Quadratic):
    """Σ slopeᵢ·dᵢ + curvatureᵢ·dᵢ²/2, for the differences d from some centres.

    As plain least squares, a nearly straight term would add a constant that swamps all others.
    """

    slopes: Array

    def __init__(self, centres: Array, slopes: Array, curvature: Array) -> None:
        super().__init__(centres, 1.0, curvature)
        set_fields(self, slopes=slopes)

    def __call__(self, fitted: Array) -> float:
        return super().__call__(fitted) + float(self.slopes @ (fitted - self.data))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        return super().gradient(fitted) + self.slopes

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        return super().conjugate(slopes - self.slopes) + self.slopes * self.data


class WithMass(LeastSquares, Quadratic):
    """Least squares, with the mass as a further measurement that must lie within limits.

    As a function it charges a `multiplier` for the mass. Its conjugate is that of the limits, so a
    bound for it holds for the measures that meet them.
    """

    lowest: float
    highest: float
    multiplier: float

    def __init__(self, loss: LeastSquares, lowest: float, highest: float) -> None:
        level = highest if np.isfinite(highest) else lowest
        super().__init__(np.append(loss.data, level), loss.gamma, np.append(loss.weights, 0))
        set_fields(self, lowest=lowest, highest=highest, multiplier=0.0)

    def at(self, multiplier: float) -> WithMass:
        """A copy with another multiplier."""
        other = copy.copy(self)
        set_fields(other, multiplier=multiplier)
        return other

    def surplus(self, mass: float) -> float:
        """The mass less the limit that the multiplier stands for; without one, less the nearest."""
        if self.multiplier:
            return mass - self._limit(self.multiplier)
        return mass - min(max(mass, self.lowest), self.highest)

    def charge(self, mass: float) -> float:
        """What the multiplier adds to the loss."""
        return self.multiplier * self.surplus(mass)

    def best_multiplier(self, mass: float, give: float) -> float:
        """That for the limits, if the mass falls by `give` for each unit more of it."""
        above = self.multiplier + (mass - self.highest) / give
        below = self.multiplier + (mass - self.lowest) / give
        return max(above, 0) + min(below, 0)

    def __call__(self, fitted: Array) -> float:
        return super().__call__(fitted) + self.charge(float(fitted[-1]))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        slopes = super().gradient(fitted)
        slopes[-1] = self.multiplier
        return slopes

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        terms = super().conjugate(np.append(slopes[:-1], 0))
        terms[-1] = slopes[-1] * self._limit(slopes[-1]) if slopes[-1] else 0.0
        return terms

    def _limit(self, slope: float) -> float:
        return self.highest if slope > 0 else self.lowest
