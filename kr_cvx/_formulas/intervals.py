"""Interval arithmetic on arrays, rounded outward. It expects NumPy's warnings to be off."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from kr_cvx._util.arrays import EPS, Array, Mask

LARGEST = float(np.finfo(float).max)
# Makes one array of those of a node's arguments, where None stands for zeros.
Gather = Callable[[Sequence[Any]], Array]


class Ranged(Protocol):
    """A function of one number that knows its values on an interval."""

    def range(self, argument: Interval) -> Interval:
        """All its values, where it is defined."""


@dataclass(frozen=True)
class Interval:
    """Bounds that are never NaN. The first axis counts cases, and any axis may broadcast."""

    low: Array
    high: Array

    @staticmethod
    def outward(low: Array, high: Array, accuracy: Array | float = 2 * EPS) -> Interval:
        """From ends that were computed to this relative accuracy. A NaN stands for no bound."""
        low = np.minimum(low * (1 - accuracy), low * (1 + accuracy))
        high = np.maximum(high * (1 - accuracy), high * (1 + accuracy))
        low[np.isnan(low)] = -np.inf
        high[np.isnan(high)] = np.inf
        # An end that has overflowed says no more than that it is beyond the largest number.
        return Interval(np.minimum(low, LARGEST / 2), np.maximum(high, -LARGEST / 2))

    def constant(self, value: Array) -> Interval:
        return Interval(value, value)

    @property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def nearest_to_zero(self) -> Array:
        return np.minimum(np.maximum(self.low, 0), self.high)

    def within(self, low: Array | float, high: Array | float) -> Interval:
        """Both ends, moved into other bounds."""
        return Interval(np.clip(self.low, low, high), np.clip(self.high, low, high))

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __add__(self, other: Interval) -> Interval:
        return Interval.outward(self.low + other.low, self.high + other.high)

    def __mul__(self, other: Interval) -> Interval:
        if other is self:
            return Interval.outward(self.nearest_to_zero**2, self.magnitude**2)
        return _between([a * b for a in self._ends for b in other._ends])

    def __truediv__(self, other: Interval) -> Interval:
        # A divisor that ends at zero has that zero's sign from its other values.
        divisors = [other.low] if other.low is other.high else [other.low + 0.0, -(0 - other.high)]
        quotients = _between([a / b for a in self._ends for b in divisors])
        has_pole = (other.low < 0) & (other.high > 0) | (other.low == 0) & (other.high == 0)
        return quotients.unbounded_where(has_pole)

    @property
    def _ends(self) -> list[Array]:
        return [self.low] if self.low is self.high else [self.low, self.high]

    def unbounded_where(self, mask: Mask) -> Interval:
        if not mask.any():
            return self
        return Interval(np.where(mask, -np.inf, self.low), np.where(mask, np.inf, self.high))

    def composed(self, function: Ranged) -> Interval:
        return function.range(self)

    def mixed(self, mix: Callable[[Array, Array], Array], matrix: Array, doubt: Array) -> Interval:
        """The products with every matrix within `doubt` of this one. That covers their rounding."""
        magnitude = self.magnitude
        is_finite = np.isfinite(magnitude)
        low, high, magnitude = (np.where(is_finite, a, 0) for a in (self.low, self.high, magnitude))
        above = np.maximum(matrix, 0)
        below = np.minimum(matrix, 0)
        error = mix(magnitude, doubt)
        bounds = Interval.outward(
            mix(low, above) + mix(high, below) - error, mix(high, above) + mix(low, below) + error
        )
        if is_finite.all():
            return bounds
        return bounds.unbounded_where(mix(1.0 - is_finite, np.abs(matrix) + doubt) > 0)

    @staticmethod
    def gathered(parts: Sequence[Interval], gather: Gather) -> Interval:
        return Interval(gather([part.low for part in parts]), gather([part.high for part in parts]))

    def is_positive(self, or_zero: bool) -> Interval:
        """A truth value: [0, 0], [1, 1], or [0, 1] if it is undecided."""
        compare = np.greater_equal if or_zero else np.greater
        return Interval(compare(self.low, 0) * 1.0, compare(self.high, 0) * 1.0)

    def stepped(self, count: Callable[[Array], Array]) -> Interval:
        """The parity of a count that never falls, as a truth value."""
        first = count(self.low)
        is_decided = first == count(self.high)
        return Interval(np.where(is_decided, first % 2, 0.0), np.where(is_decided, first % 2, 1.0))

    def choose(self, chosen: Interval, otherwise: Interval) -> Interval:
        """One of two, by this truth value."""
        hull = np.minimum(chosen.low, otherwise.low), np.maximum(chosen.high, otherwise.high)
        return Interval(
            self.pick(chosen.low, otherwise.low, hull[0]),
            self.pick(chosen.high, otherwise.high, hull[1]),
        )

    def larger(self, first: Interval, second: Interval) -> Interval:
        """The larger of two, where this truth value says if that is the first."""
        return Interval(
            self.pick(first.low, second.low, np.maximum(first.low, second.low)),
            self.pick(first.high, second.high, np.maximum(first.high, second.high)),
        )

    def absolute(self, argument: Interval) -> Interval:
        """The absolute value, where this truth value says if the argument is positive."""
        larger = self.larger(argument, -argument)
        return Interval(np.maximum(larger.low, 0), np.maximum(larger.high, 0))

    def pick(self, if_true: Any, if_false: Any, if_undecided: Any) -> Array:
        """One of three arrays, by this truth value."""
        return np.where(self.low > 0, if_true, np.where(self.high > 0, if_undecided, if_false))


def _between(values: list[Array]) -> Interval:
    """From the least to the largest. A NaN is 0·∞ or 0/0 at a corner, and others bound it."""
    low = reduce(np.fmin, values)
    high = reduce(np.fmax, values)
    is_lost = np.isnan(reduce(np.add, map(np.abs, values)))
    if is_lost.any():  # Along an edge from that corner the result may be zero throughout.
        low = np.where(is_lost, np.minimum(low, 0), low)
        high = np.where(is_lost, np.maximum(high, 0), high)
    return Interval.outward(low, high)
