"""The price of moving mass, β + distance^p, with its derivatives and its bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths

# The squares of lengths outside this range underflow or overflow.
SHORTEST_SQUARABLE, LONGEST_SQUARABLE = 1e-150, 1e150
BELOW = 1 - 8 * EPS  # Turns a computed cost into a lower bound on the true one.
THIRD = 0.097  # Above a twelfth of 2/√3, which bounds r^p's third derivative over p(2 − p)·r^(p−3).


def distances(first: Array, second: Array) -> Array:
    """Euclidean distances along the last axis, free of underflow and overflow.

    With a small p, even a move of 1e-200 has a cost that matters.
    """
    with np.errstate(over="ignore"):
        steps = first - second
        result = lengths(steps)
        unsafe = (result < SHORTEST_SQUARABLE) | np.isinf(result)
        if unsafe.any():
            result[unsafe] = np.hypot.reduce(np.abs(steps[unsafe]), axis=-1)
    return result


@dataclass(frozen=True)
class Cost:
    """A unit of mass costs α to create or destroy, and β + distance^p to move."""

    alpha: float
    beta: float
    p: float

    @classmethod
    def of(cls, norm: Any) -> Cost:
        """The cost of a `KRNorm`."""
        return cls(norm.alpha, norm.beta, norm.p)

    def __call__(self, distance: Array) -> Array:
        """The price of a move over each distance."""
        return self.beta + (distance if self.is_linear else distance**self.p)

    def between(self, sources: Array, targets: Array) -> Array:
        """The price of the move from each source to its target."""
        return self(distances(sources, targets))

    def pays(self, price: Any) -> Any:
        """Whether moves at these prices are cheaper than destroying and creating."""
        return price < 2 * self.alpha

    @property
    def is_linear(self) -> bool:
        """Whether p = 1, so that on a line a move costs what its steps do, apart from β."""
        return self.p == 1

    @property
    def is_distance(self) -> bool:
        """Whether β = 0 and p = 1. A move then splits at no charge, so none is extremal."""
        return self.is_linear and self.beta == 0

    @cached_property
    def reach(self) -> float:
        """The distance from which no move pays."""
        return self.longest(2 * self.alpha)

    def longest(self, price: float) -> float:
        """The length of the longest move that costs at most `price`."""
        with np.errstate(over="ignore"):
            return float(np.float64(max(price - self.beta, 0)) ** (1 / self.p))

    def slope(self, distance: Any) -> Any:
        """The derivative in the distance, which never rises. Its square stays finite."""
        return self.p * np.maximum(distance, SHORTEST_SQUARABLE) ** (self.p - 1)

    def derivatives(self, shift: Array) -> tuple[Array, Array]:
        """The gradient (n, d) and the Hessian (n, d, d) in a move's vector; zero where that is."""
        length = lengths(shift)
        is_long = length > SHORTEST_SQUARABLE  # A move across a step at zero may be shorter.
        slope, length = is_long * self.slope(length), np.where(is_long, length, 1)
        unit = shift / length[:, None]
        bend = np.eye(shift.shape[1]) + (self.p - 2) * unit[:, :, None] * unit[:, None]
        return slope[:, None] * unit, (slope / length)[:, None, None] * bend

    def minorant(self, shift: Array, spread: Array) -> tuple[Array, Array, Mask]:
        """g and H with c(shift + δ) ≥ c(shift) + g·δ + δᵀHδ/2 if |δ| ≤ spread, and where so.

        For shifts (n, d) and spreads (k, n), the shapes are (d, n), (d, d, k, n) and (k, n).
        """
        length = lengths(shift)
        valid = (length > SHORTEST_SQUARABLE) & (self.is_linear | (spread < length / 2))
        length = np.where(valid.any(axis=0), length, 1)
        unit, slope, spread = shift.T / length, self.slope(length), spread * valid
        shortest = np.maximum(length - spread, length / 2)
        sag = (1 - self.p) * self.slope(shortest) / shortest
        along = (unit[:, None] * unit)[:, :, None]
        across = (np.eye(len(unit))[..., None, None] - along) / (length + spread)
        return slope * unit, (slope - sag * spread) * across - sag * along, valid


@dataclass(frozen=True)
class CostBounds:
    """Lower bounds on the cost of the moves whose vectors fill the boxes shift ± spread."""

    cost: Cost
    shift: Array  # (n, d)
    distance: Array  # (n,): its length.
    spread: Array  # (d,)
    rounding: Array  # (n,): a bound on the error of any distance.

    @staticmethod
    def of(cost: Cost, coarse: Array, fine: Array, spread: Array) -> CostBounds:
        """The bounds for the shifts coarse + fine, whose coarse part is exact."""
        shift = coarse + fine
        distance = lengths(shift)
        extent = np.abs(fine).max(initial=0) * len(spread) + lengths(spread)
        return CostBounds(cost, shift, distance, spread, 16 * EPS * (distance + extent))

    def __getitem__(self, which: Indices) -> CostBounds:
        shift, distance = self.shift.T.take(which, axis=1).T, self.distance[which]
        return CostBounds(self.cost, shift, distance, self.spread, self.rounding[which])

    def least(self) -> Array:
        """The least cost."""
        return self.cost(self._nearest()) * BELOW

    def least_slope(self) -> Array | float:
        """The least derivative of the cost in the distance."""
        return BELOW * (1 if self.cost.is_linear else self.cost.slope(self._farthest()))

    def chord(self, lean: Array | None = None) -> tuple[Array, Array]:
        """(c₀, g) with cost ≥ c₀ + g·(x − y − shift): a chord of t^p along one direction.

        That is the line of centres, turned towards shift + `lean` as far as the box allows.
        """
        way = self.shift
        if lean is not None:
            length = np.maximum(self.distance, lengths(self.spread))
            turn = _unit(way + lean) * length[:, None] - way
            way = way + np.minimum(np.maximum(turn, -self.spread), self.spread)
        unit = _unit(way)
        middle = np.einsum("ni,ni->n", unit, self.shift)
        if self.cost.is_linear:
            return self.cost.beta * BELOW + (middle - self.rounding), unit
        width = np.abs(unit) @ self.spread + self.rounding
        near, far = np.maximum(middle - width, 0), np.maximum(middle, 0) + width
        low, high = self.cost(near) * BELOW, self.cost(far) * BELOW
        slope = np.maximum(high - low, 0) / (far - near)
        level = np.minimum(low + slope * (middle - near), high - slope * (far - middle))
        return level - slope * self.rounding, slope[:, None] * unit

    def along(self, gradient: Array) -> tuple[Array, Array]:
        """The same with g as near `gradient` as the cost allows, for sets that nearly meet."""
        size, most = lengths(gradient), self._farthest() ** (self.cost.p - 1) * BELOW
        g = gradient * (most / np.maximum(size, most))[:, None]
        rise = np.einsum("ni,ni->n", g, self.shift) - np.minimum(size, most) * self.rounding
        return self.cost.beta * BELOW + rise, g

    def trapezoid(self) -> tuple[Array, Array]:
        """(c₀, g) with cost − δ·∇cost/2 ≥ c₀ + g·δ/2 for δ = x − y − shift, where that is positive.

        The trapezoid rule errs by a twelfth of the third derivative. For near sets c₀ is −∞.
        """
        p, span = self.cost.p, lengths(self.spread) + self.rounding
        distance, nearest = np.maximum(self.distance, span), np.maximum(self._nearest(), EPS * span)
        share, slope = span / nearest, self.cost.slope(distance)
        error = THIRD * p * (2 - p) * nearest**p * share * share * share
        level = self.cost(distance) * BELOW - error - 2 * slope * self.rounding
        return np.where(distance > span, level, -np.inf), self.shift * (slope / distance)[:, None]

    def _nearest(self) -> Array:
        nearest = lengths(np.maximum(np.abs(self.shift) - self.spread, 0)) - self.rounding
        return np.maximum(nearest, 0)

    def _farthest(self) -> Array:
        return lengths(np.abs(self.shift) + self.spread) + self.rounding


def _unit(vectors: Array) -> Array:
    """The vectors at length 1, or shorter if they are all but zero."""
    return vectors / np.maximum(lengths(vectors), SHORTEST_SQUARABLE)[:, None]
