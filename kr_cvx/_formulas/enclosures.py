"""Taylor models: polynomials that enclose a formula on cells. See docs/method/formulas.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from kr_cvx._formulas.functions import Elementary
from kr_cvx._formulas.intervals import Gather, Interval
from kr_cvx._formulas.jets import RECIPROCAL, Jet, Terms, horner
from kr_cvx._util.arrays import EPS, Array, cached_property

# Bounds are sums and products of numbers that are not negative. This covers their own rounding.
SAFE = 1 + 2.0**-30
LEAST_STEP = 1e-300


@dataclass(frozen=True)
class TaylorModel:
    """A function that is jet(t) + R(t) at centre + half·t, for t in [−1, 1]^d within some box.

    `error` bounds |R|, and `slope` the derivative of R along any v with |v|∞ ≤ 1. Either may be
    infinite or NaN, which is no bound. The function also lies in `range`.
    """

    jet: Jet
    error: Any
    slope: Any
    range: Interval

    @staticmethod
    def coordinates(centres: Array, half: Array, box: Interval, degree: int) -> list[TaylorModel]:
        """Each coordinate on the cells' parts within their boxes. With degree 0 they are points."""
        jets = Jet.coordinates(centres, degree, half)
        ranges = map(Interval, box.low.T, box.high.T)
        return [TaylorModel(jet, 0.0, 0.0, own) for jet, own in zip(jets, ranges, strict=True)]

    def constant(self, value: Array) -> TaylorModel:
        return TaylorModel(self.jet.constant(value), 0.0, 0.0, Interval(value, value))

    @cached_property
    def _by_degree(self) -> dict[int, Array]:
        return _sizes_by_degree(self.jet.terms)

    @cached_property
    def variation(self) -> Any:
        """A bound on the polynomial less its constant term."""
        return _total([size for degree, size in self._by_degree.items() if degree])

    @cached_property
    def size(self) -> Array:
        """A bound on the polynomial."""
        return self._by_degree[0] + self.variation

    @cached_property
    def steepness(self) -> Any:
        """A bound on the polynomial's derivative, in the sense of `slope`."""
        return _total([degree * size for degree, size in self._by_degree.items() if degree])

    @property
    def _is_known(self) -> bool:
        """Whether it is a constant with no error."""
        return self.range.low is self.range.high and not np.ndim(self.error) and not self.jet.change

    def tight_range(self) -> Interval:
        """The range, as far as the polynomial confirms it."""
        reach = (self.variation + self.error) * SAFE
        own = Interval.outward(self.jet.value - reach, self.jet.value + reach)
        return Interval(np.maximum(own.low, self.range.low), np.minimum(own.high, self.range.high))

    def or_constant(self) -> TaylorModel:
        """The same, with the middle of the range wherever that errs less than the polynomial."""
        radius = self.range.high / 2 - self.range.low / 2
        is_kept = (self.error <= radius) & (self.error < np.inf)
        if is_kept.all():
            return self
        middle = np.where(np.isfinite(radius), self.range.high / 2 + self.range.low / 2, 0)
        terms = {key: np.where(is_kept, term, 0) for key, term in self.jet.change.items()}
        terms[()] = np.where(is_kept, self.jet.value, middle)
        error = np.where(is_kept, self.error, radius * SAFE + EPS * np.abs(middle))
        slope = np.where(is_kept, self.slope, (self.slope + self.steepness) * SAFE)
        return TaylorModel(Jet(terms, self.jet.degree), error, slope, self.range)

    def __neg__(self) -> TaylorModel:
        return TaylorModel(-self.jet, self.error, self.slope, -self.range)

    def __add__(self, other: TaylorModel) -> TaylorModel:
        jet = self.jet + other.jet
        shared = [key for key in self.jet.change if key in other.jet.terms]
        rounded = _total([np.abs(jet.terms[key]) for key in shared])
        error = self.error + other.error + EPS * (np.abs(jet.value) + rounded)
        slope = self.slope + other.slope + EPS * jet.degree * rounded
        return TaylorModel(jet, error * SAFE, slope * SAFE, self.range + other.range)

    def __mul__(self, other: TaylorModel) -> TaylorModel:
        jet = self.jet * other.jet
        bounds = self.range * other.range
        if self._is_known or other._is_known:
            known, rest = (self, other) if self._is_known else (other, self)
            return rest._scaled(jet, np.abs(known.jet.value), bounds)
        a, b = self, other
        steepness = a.steepness * b.size + a.size * b.steepness
        rounding = min(len(a.jet.terms), len(b.jet.terms)) * EPS * steepness
        dropped = _dropped(a._by_degree, b._by_degree, jet.degree)
        error = a.size * (b.error + EPS * b.size) + a.error * (b.size + b.error)
        slope = (a.steepness + a.slope) * b.error + (b.steepness + b.slope) * a.error
        slope = slope + a.size * b.slope + b.size * a.slope + 2 * jet.degree * dropped
        error = (error + dropped + rounding) * SAFE
        return TaylorModel(jet, error, (slope + rounding) * SAFE, bounds).or_constant()

    def __truediv__(self, other: TaylorModel) -> TaylorModel:
        bounds = self.range / other.range
        if other._is_known:
            return self._scaled(self.jet / other.jet, 1 / np.abs(other.jet.value), bounds)
        quotient = self * other.composed(RECIPROCAL)
        low = np.maximum(bounds.low, quotient.range.low)
        return replace(quotient, range=Interval(low, np.minimum(bounds.high, quotient.range.high)))

    def _scaled(self, jet: Jet, factor: Array, bounds: Interval) -> TaylorModel:
        """Its multiple by a known number of this size, whose polynomial and range are given."""
        factor = factor * SAFE
        error = (self.error + EPS * self.size) * factor + 0 * jet.value  # An overflow is no bound.
        return TaylorModel(jet, error, (self.slope + EPS * self.steepness) * factor, bounds)

    def composed(self, function: Elementary) -> TaylorModel:
        """Taylor's polynomial of the function in u = (argument − its constant term)/step."""
        degree = self.jet.degree
        centre = self.jet.value
        argument = self.tight_range()
        step = np.maximum((self.variation + self.error) * SAFE, LEAST_STEP)
        change = {key: term / step for key, term in self.jet.change.items()}

        count = int(min(max(degree, 1), function.most_terms))
        value = function(centre)
        terms = function.terms(centre, value, step, count)
        stages = list(horner([value, *terms], change, degree))
        change_sizes = _sizes_by_degree(change)
        highest = max(change_sizes, default=0)
        dropped = _total(
            [
                _dropped(_sizes_by_degree(stage, kept - highest + 1), change_sizes, kept)
                for kept, stage in enumerate(stages[:-1], degree - count + 1)
            ]
        )

        between = Interval(np.minimum(argument.low, centre), np.maximum(argument.high, centre))
        tail = function.largest_term(function.defined(between), step, count + 1) + 0 * value
        sizes = function.term_sizes(centre, step, terms)
        rise = _total([k * size for k, size in enumerate(sizes, 1)])  # It bounds the slope in u.
        accuracy = function.accuracy(centre)
        rounding = 2 * accuracy + (len(change) + 4) * EPS
        u_error = self.error / step
        u_slope = self.slope / step
        u_steepness = self.steepness / step

        error = tail + dropped + accuracy * np.abs(value) + rise * (u_error + rounding)
        slope = (count + 1) * (tail + rise * rounding) * (u_steepness + u_slope)
        slope = slope + rise * (u_slope + count * u_error * u_steepness + degree * rounding)
        slope = slope + (degree + 1) * highest * dropped
        jet = Jet(stages[-1], degree)
        return TaylorModel(jet, error * SAFE, slope * SAFE, function.range(argument)).or_constant()

    def mixed(
        self, mix: Callable[[Array, Array], Array], matrix: Array, doubt: Array
    ) -> TaylorModel:
        """The products with every matrix within `doubt` of this one. That covers their rounding."""
        most = (np.abs(matrix) + doubt) * (SAFE + len(matrix) * EPS)
        error = mix(self.error, most) + mix(self.size, doubt)
        slope = mix(self.slope, most) + mix(self.steepness, doubt)
        jet = self.jet.mixed(mix, matrix, doubt)
        bounds = self.range.mixed(mix, matrix, doubt)
        return TaylorModel(jet, error * SAFE + 0 * jet.value, slope * SAFE, bounds)

    @staticmethod
    def gathered(parts: Sequence[TaylorModel], gather: Gather) -> TaylorModel:
        return TaylorModel(
            Jet.gathered([part.jet for part in parts], gather),
            gather([part.error for part in parts]),
            gather([part.slope for part in parts]),
            Interval.gathered([part.range for part in parts], gather),
        )

    def is_positive(self, or_zero: bool) -> TaylorModel:
        return self._truth(self.tight_range().is_positive(or_zero))

    def stepped(self, count: Callable[[Array], Array]) -> TaylorModel:
        return self._truth(self.range.stepped(count))

    def _truth(self, truth: Interval) -> TaylorModel:
        jet = self.jet.constant((truth.low + truth.high) / 2)
        return TaylorModel(jet, truth.pick(0.0, 0.0, 0.5), truth.pick(0.0, 0.0, np.inf), truth)

    def choose(self, chosen: TaylorModel, otherwise: TaylorModel) -> TaylorModel:
        """One of two, by this truth value."""
        bounds = self.range.choose(chosen.range, otherwise.range)
        return self._either(chosen, otherwise, bounds, jump=np.inf)

    def larger(self, first: TaylorModel, second: TaylorModel) -> TaylorModel:
        """The larger of two, where this truth value says if that is the first."""
        return self._either(first, second, self.range.larger(first.range, second.range), jump=0.0)

    def absolute(self, argument: TaylorModel) -> TaylorModel:
        """The absolute value, where this truth value says if the argument is positive."""
        bounds = self.range.absolute(argument.tight_range())
        return self._either(argument, -argument, bounds, jump=0.0)

    def _either(
        self, first: TaylorModel, second: TaylorModel, bounds: Interval, jump: float
    ) -> TaylorModel:
        """Where it is undecided: the mean of the two, give or take half of their difference."""
        truth = self.range
        twice = first + second
        difference = first + -second
        terms = {
            key: truth.pick(first.jet.terms.get(key, 0.0), second.jet.terms.get(key, 0.0), term / 2)
            for key, term in twice.jet.terms.items()
        }
        error = (twice.error + difference.size + difference.error) * (SAFE / 2)
        slope = (twice.slope + difference.steepness + difference.slope) * (SAFE / 2) + jump
        error = truth.pick(first.error, second.error, error)
        slope = truth.pick(first.slope, second.slope, slope)
        return TaylorModel(Jet(terms, self.jet.degree), error, slope, bounds).or_constant()


def _total(arrays: list[Any]) -> Any:
    return reduce(np.add, arrays) if arrays else 0.0


def _sizes_by_degree(terms: Terms, least: int = 0) -> dict[int, Array]:
    """The sums of the coefficients' sizes, for each degree from the `least`."""
    sizes: dict[int, Array] = {}
    for key, term in terms.items():
        if (degree := len(key)) >= least:
            sizes[degree] = sizes[degree] + np.abs(term) if degree in sizes else np.abs(term)
    return sizes


def _dropped(first: dict[int, Array], second: dict[int, Array], degree: int) -> Any:
    """A bound on the terms of a product beyond a degree, from its factors' sizes by degree."""
    products = []
    for own, size in first.items():
        if partners := [each for other, each in second.items() if own + other > degree]:
            products.append(size * _total(partners))
    return _total(products)
