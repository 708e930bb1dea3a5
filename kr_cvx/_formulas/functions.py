"""The elementary functions: values, Taylor coefficients, and bounds on both over an interval.

With cₖ = f⁽ᵏ⁾(a)/k!, the *terms* of f at a are cₖ·stepᵏ. See docs/method/formulas.md.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval

from kr_cvx._formulas.intervals import Interval
from kr_cvx._util.arrays import EPS, Array, Mask

ACCURACY = 8 * EPS  # What a library's function is trusted to keep, relative to its value.
UNDERFLOW = 1e-300
Plain = Callable[[Array], Array]


class Elementary(ABC):
    """A function of one number, smooth inside its domain."""

    domain: ClassVar = (-np.inf, np.inf)
    most_terms: float = np.inf  # All later ones are zero.

    @abstractmethod
    def __call__(self, a: Array) -> Array:
        """Its values."""

    @abstractmethod
    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        """The terms 1 to `count` at points where it has this value."""

    @abstractmethod
    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        """A bound on term k ≥ 1 over an interval. It is infinite or NaN if there is none."""

    def term_sizes(self, a: Array, step: Array, terms: list[Array]) -> list[Array]:
        """Bounds on the terms. Term k is computed to within 2k·`accuracy` of its bound."""
        return [np.abs(term) for term in terms]

    def accuracy(self, a: Array) -> Array | float:
        """The relative error of its value and of its slope. It never falls as |a| grows."""
        return ACCURACY

    def defined(self, argument: Interval) -> Interval:
        """The part of an interval on which it has values."""
        return argument if self.domain == Elementary.domain else argument.within(*self.domain)

    def range(self, argument: Interval) -> Interval:
        """All its values, where it is defined."""
        argument = self.defined(argument)
        values = [self(a) for a in (argument.low, argument.high)] + self._turns(argument)
        bounds = Interval.outward(
            reduce(np.minimum, values), reduce(np.maximum, values), self._worst(argument)
        )
        return Interval(bounds.low, bounds.high + UNDERFLOW)

    def _worst(self, argument: Interval) -> Array | float:
        return ACCURACY

    def _turns(self, argument: Interval) -> list[Array]:
        """Its values where it is not monotone in the interval, and elsewhere any that it takes."""
        return []

    def at(self, pick: Plain) -> Elementary:
        """The function of some entries, which `pick` takes from an array of parameters."""
        return self


def _may_hold(argument: Interval, phase: float, period: float) -> Mask:
    """Whether an interval may hold the phase plus a multiple of the period."""
    margin = 8 * EPS * (argument.magnitude / period + 1)
    first = np.ceil((argument.low - phase) / period - margin)
    return ~(first > (argument.high - phase) / period + margin)


def _scaled(derivatives: list[Array], step: Array | float) -> list[Array]:
    """The terms, from the derivatives 1, 2, ..."""
    factor: Any = 1.0
    terms = []
    for k, derivative in enumerate(derivatives, 1):
        factor = factor * step / k
        terms.append(derivative * factor)
    return terms


@dataclass(frozen=True)
class Exp(Elementary):
    def __call__(self, a: Array) -> Array:
        return np.exp(a)

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        terms = [value]
        for k in range(1, count + 1):
            terms.append(terms[-1] * (step * (1 / k)))
        return terms[1:]

    def term_sizes(self, a: Array, step: Array, terms: list[Array]) -> list[Array]:
        return terms

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        return (np.exp(argument.high) + UNDERFLOW) * step**k / math.factorial(k)


@dataclass(frozen=True)
class Expm1(Exp):
    def __call__(self, a: Array) -> Array:
        return np.expm1(a)

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        return super().terms(a, np.exp(a), step, count)


@dataclass(frozen=True)
class Wave(Elementary):
    """The sine, advanced by some quarters of a turn."""

    quarters: int

    def __call__(self, a: Array) -> Array:
        value = np.cos(a) if self.quarters % 2 else np.sin(a)
        return -value if self.quarters % 4 > 1 else value

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        slope = Wave(self.quarters + 1)(a)
        cycle = [slope, -value, -slope, value]
        return _scaled([cycle[k % 4] for k in range(count)], step)

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        return step**k / math.factorial(k)

    def range(self, argument: Interval) -> Interval:
        return super().range(argument).within(-1, 1)

    def _turns(self, argument: Interval) -> list[Array]:
        crest = (1 - self.quarters) * np.pi / 2
        own = self(argument.low)
        return [
            np.where(_may_hold(argument, crest, 2 * np.pi), 1, own),
            np.where(_may_hold(argument, crest + np.pi, 2 * np.pi), -1, own),
        ]


@dataclass(frozen=True)
class Hyperbolic(Elementary):
    """The derivative of sinh of some order."""

    order: int

    def __call__(self, a: Array) -> Array:
        return np.cosh(a) if self.order % 2 else np.sinh(a)

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        cycle = [Hyperbolic(self.order + 1)(a), value]
        return _scaled([cycle[k % 2] for k in range(count)], step)

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        return np.cosh(argument.magnitude) * step**k / math.factorial(k)

    def _turns(self, argument: Interval) -> list[Array]:
        return [self(argument.nearest_to_zero)]


@dataclass(frozen=True)
class Logarithm(Elementary):
    domain: ClassVar = (0.0, np.inf)

    def __call__(self, a: Array) -> Array:
        return np.log(a)

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        ratio = step / (a - self.domain[0])
        return [ratio**k * ((-1) ** (k + 1) / k) for k in range(1, count + 1)]

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        return (step / np.abs(argument.low - self.domain[0])) ** k / k


@dataclass(frozen=True)
class Log1p(Logarithm):
    domain: ClassVar = (-1.0, np.inf)

    def __call__(self, a: Array) -> Array:
        return np.log1p(a)


@dataclass(frozen=True, eq=False)
class Power(Elementary):
    """A power whose exponents are known. They broadcast with the base."""

    exponent: Array

    @property
    def _is_whole(self) -> Mask:
        return self.exponent == np.rint(self.exponent)

    @property
    def most_terms(self) -> float:  # type: ignore[override]
        is_polynomial = (self._is_whole & (self.exponent >= 0)).all()
        return float(self.exponent.max(initial=1)) if is_polynomial else np.inf

    def __call__(self, a: Array) -> Array:
        return a ** (self.exponent.item() if self.exponent.size == 1 else self.exponent)

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        return [self._term(a, value, step, k) for k in range(1, count + 1)]

    def _term(self, a: Array, value: Array, step: Array | float, k: int) -> Array:
        p = self.exponent
        binomial = np.prod([(p - j) / (j + 1) for j in range(k)], axis=0)
        term = binomial * value * (step / a) ** k
        # At and beside zero that is 0·∞, or the value has underflowed.
        if (is_lost := ~(np.isfinite(term) & (np.abs(value) > UNDERFLOW))).any():
            term = np.where(is_lost, binomial * a ** (p - k) * step**k, term)
        return term if binomial.all() else np.where(binomial == 0, 0, term)

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        worst = np.where(self.exponent >= k, argument.magnitude, np.abs(argument.nearest_to_zero))
        return np.abs(self._term(worst, self(worst), step, k))

    def defined(self, argument: Interval) -> Interval:
        if self._is_whole.all():
            return argument
        return argument.within(np.where(self._is_whole, -np.inf, 0), np.inf)

    def range(self, argument: Interval) -> Interval:
        is_odd_pole = (self.exponent < 0) & (self.exponent % 2 == 1)
        has_zero = (argument.low < 0) & (argument.high >= 0)
        return super().range(argument).unbounded_where(is_odd_pole & has_zero)

    def _turns(self, argument: Interval) -> list[Array]:
        return [self(argument.nearest_to_zero + 0.0)]

    def at(self, pick: Plain) -> Elementary:
        return Power(pick(self.exponent))


class Recurrent(Elementary):
    """A monotone function with cₖ = slope·Pₖ(inner)·ratioᵏ⁻¹ for polynomials Pₖ.

    On an interval, the sizes of those three are largest at an end, or nearest to zero.
    """

    @abstractmethod
    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        """The slope, the inner function and the ratio."""

    @abstractmethod
    def _next(self, last: Polynomial, k: int) -> Polynomial:
        """(k + 1)·Pₖ₊₁ from Pₖ. It is linear in that."""

    def terms(self, a: Array, value: Array, step: Array | float, count: int) -> list[Array]:
        factors = self._factors(a)
        return [_term(_polynomial(self, k), *factors, step, k) for k in range(1, count + 1)]

    def term_sizes(self, a: Array, step: Array, terms: list[Array]) -> list[Array]:
        slope, inner, ratio = map(np.abs, self._factors(a))
        orders = range(1, len(terms) + 1)
        return [_term(np.abs(_polynomial(self, k)), slope, inner, ratio, step, k) for k in orders]

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        each = map(self._factors, (argument.low, argument.high, argument.nearest_to_zero))
        slope, inner, ratio = (reduce(np.maximum, map(np.abs, f)) for f in zip(*each, strict=True))
        return _term(np.abs(_polynomial(self, k)), slope + UNDERFLOW, inner, ratio, step, k)


def _term(
    polynomial: Array, slope: Array, inner: Array, ratio: Any, step: Array | float, k: int
) -> Array:
    return slope * step * polyval(inner, polynomial) * (ratio * step) ** (k - 1)


@cache
def _polynomial(function: Recurrent, k: int) -> Array:
    """The coefficients of Pₖ. Those of k!·Pₖ are whole numbers, and are exact."""
    whole = Polynomial([1.0])
    for j in range(1, k):
        whole = function._next(whole, j)
    return whole.coef.astype(float) / math.factorial(k)


IDENTITY = Polynomial([0.0, 1.0])


@dataclass(frozen=True)
class Tan(Recurrent):
    def __call__(self, a: Array) -> Array:
        return np.tan(a)

    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        value = np.tan(a)
        return 1 + value**2, value, 1.0

    def _next(self, last: Polynomial, k: int) -> Polynomial:
        return (last * (1 + IDENTITY**2)).deriv()

    def accuracy(self, a: Array) -> Array | float:
        return 3 * ACCURACY

    def largest_term(self, argument: Interval, step: Array, k: int) -> Array:
        has_pole = _may_hold(argument, np.pi / 2, np.pi)
        return np.where(has_pole, np.inf, super().largest_term(argument, step, k))

    def range(self, argument: Interval) -> Interval:
        return super().range(argument).unbounded_where(_may_hold(argument, np.pi / 2, np.pi))


@dataclass(frozen=True)
class Tanh(Recurrent):
    def __call__(self, a: Array) -> Array:
        return np.tanh(a)

    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        return np.cosh(a) ** -2.0, np.tanh(a), 1.0

    def _next(self, last: Polynomial, k: int) -> Polynomial:
        return (last * (1 - IDENTITY**2)).deriv()

    def accuracy(self, a: Array) -> Array | float:
        return 3 * ACCURACY


@dataclass(frozen=True)
class Expit(Tanh):
    def __call__(self, a: Array) -> Array:
        return 1 / (1 + np.exp(-a))

    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        slope, inner, _ = super()._factors(a / 2)
        return slope / 4, inner, 0.5


@dataclass(frozen=True)
class NormalIntegral(Recurrent):
    """One of `scipy.special` whose slope is height·exp(−rate·a²/2), with a rate of 1 or 2."""

    name: str
    height: float
    rate: float
    far: ClassVar = 40.0  # Beyond it, the slope and any tail have underflowed.

    def __call__(self, a: Array) -> Array:
        from scipy import special  # Whoever typed this function has loaded it.

        return getattr(special, self.name)(a)

    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        return self.height * np.exp(a * a * (-self.rate / 2)), a, 1.0

    def _next(self, last: Polynomial, k: int) -> Polynomial:
        return last.deriv() - self.rate * IDENTITY * last

    def accuracy(self, a: Array) -> Array | float:
        return ACCURACY * (4 + np.minimum(np.abs(a), self.far) ** 2)

    def _worst(self, argument: Interval) -> Array | float:
        return self.accuracy(argument.magnitude)


@dataclass(frozen=True)
class Inverse(Recurrent):
    """An inverse function of NumPy's whose slope is sign·(constant + square·a²)^power."""

    name: str
    sign: float
    constant: float
    square: float
    power: float
    domain: tuple[float, float] = Elementary.domain  # type: ignore[misc]

    def __call__(self, a: Array) -> Array:
        return getattr(np, self.name)(a)

    def _factors(self, a: Array) -> tuple[Array, Array, Array | float]:
        # Where the base may vanish it is a product, so that it keeps its digits.
        base = 1 + a * a if self.constant == self.square else np.abs((1 - a) * (1 + a))
        return self.sign * base**self.power, a, 1 / base

    def _next(self, last: Polynomial, k: int) -> Polynomial:
        base = self.constant + self.square * IDENTITY**2
        return last.deriv() * base + (self.power - k + 1) * base.deriv() * last


# By the names of their ufuncs.
FUNCTIONS: dict[str, Elementary] = {
    "exp": Exp(),
    "expm1": Expm1(),
    "log": Logarithm(),
    "log1p": Log1p(),
    "sin": Wave(0),
    "cos": Wave(1),
    "tan": Tan(),
    "sinh": Hyperbolic(0),
    "cosh": Hyperbolic(1),
    "tanh": Tanh(),
    "expit": Expit(),
    "erf": NormalIntegral("erf", 2 / math.sqrt(math.pi), 2),
    "erfc": NormalIntegral("erfc", -2 / math.sqrt(math.pi), 2),
    "ndtr": NormalIntegral("ndtr", 1 / math.sqrt(2 * math.pi), 1),
    "arctan": Inverse("arctan", 1, 1, 1, -1),
    "arcsinh": Inverse("arcsinh", 1, 1, 1, -0.5),
    "arcsin": Inverse("arcsin", 1, 1, -1, -0.5, (-1, 1)),
    "arccos": Inverse("arccos", -1, 1, -1, -0.5, (-1, 1)),
    "arctanh": Inverse("arctanh", 1, 1, -1, -1, (-1, 1)),
    "arccosh": Inverse("arccosh", 1, -1, 1, -0.5, (1, np.inf)),
}
