"""Polynomials that enclose a function on small cells, and the Taylor series behind them.

Each series expands t ↦ f(z + ρt), with bounds on all that is left out. docs/method/proof.md
derives them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import EPS, Array, Indices

ROUGH_SLOPE = 4.0


@dataclass(frozen=True)
class Patches:
    """A function f on n cells: f(centre + half·t) = Σ coefficients[j]·t^j + R(t) on [−1, 1]^d.

    `coefficients` has shape (n, terms, ..., terms). `error`, of shape (n,), bounds |R|, and also
    the derivative of R along any v with |v|∞ ≤ 1.

    A spline adds two remainders that shrink with the cell. `rough` bounds one of any form, and
    `kinked` one that is linear along each axis between the operator's kinks. ROUGH_SLOPE times
    either bounds its first derivatives.

    `value_share` of the error is enough to bound |R| itself.
    """

    coefficients: Array
    error: Array
    rough: Array | float = 0.0
    kinked: Array | float = 0.0
    value_share: Array | float = 1.0

    def __add__(self, other: Patches) -> Patches:
        """The patches of the sum of two functions on the same cells."""
        short, long = sorted((self.coefficients, other.coefficients), key=lambda c: c.shape[1])
        total = long.copy()
        total[tuple(map(slice, short.shape))] += short
        error = self.error + other.error + EPS * _norms(total)
        return Patches(total, error, self.rough + other.rough, self.kinked + other.kinked)

    def weighted(self, u: Array, slack: Array) -> Patches:
        """Each patch times its number, or times any number within the slack of that."""
        most, along = np.abs(u) + slack, u.reshape(-1, *[1] * (self.coefficients.ndim - 1))
        error = most * self.error + (slack + 8 * EPS * np.abs(u)) * _norms(self.coefficients)
        return Patches(self.coefficients * along, error, most * self.rough, most * self.kinked)

    def summed(self, cell: Indices, count: int) -> Patches:
        """The sums of the patches that lie on each of `count` cells."""
        shape, items = self.coefficients.shape[1:], len(cell)
        adding = sparse.csc_array((np.ones(items), cell, np.arange(items + 1)), (count, items))
        total = adding @ self.coefficients.reshape(items, math.prod(shape))
        rounding = EPS * np.bincount(cell)[cell] * (_norms(self.coefficients) + self.error)
        remainders = (adding @ r if np.ndim(r) else 0.0 for r in (self.rough, self.kinked))
        return Patches(total.reshape(count, *shape), adding @ (self.error + rounding), *remainders)

    @staticmethod
    def concatenate(parts: list[Patches]) -> Patches:
        """Join the patches of different cells."""
        terms, d = max(part.coefficients.shape[1] for part in parts), parts[0].coefficients.ndim - 1
        error, start = np.concatenate([part.error for part in parts]), 0
        coefficients = np.zeros((len(error), *[terms] * d))
        for part in parts:
            coefficients[start:][tuple(map(slice, part.coefficients.shape))] = part.coefficients
            start += len(part.error)
        if not any(np.ndim(part.rough) or np.ndim(part.kinked) for part in parts):
            return Patches(coefficients, error)
        remainders = [
            np.broadcast_arrays(part.error, part.rough, part.kinked)[1:] for part in parts
        ]
        return Patches(coefficients, error, *np.hstack(remainders))


def _norms(coefficients: Array) -> Array:
    """Each polynomial's size in the norm of `Series`."""
    size = np.abs(coefficients)
    for _ in range(coefficients.ndim - 1):
        size = size @ np.arange(1.0, coefficients.shape[1] + 1)
    return size


@dataclass(frozen=True)
class Series:
    """Truncated Taylor series of many functions of one variable t in [−1, 1].

    In the norm Σ (1 + j)·|aⱼ|, `size` bounds each whole series, and `error` what separates it
    from `coefficients` (shape (terms, ...)): the tail and the rounding. That norm bounds a
    function and its derivative, and multiplies across axes.
    """

    coefficients: Array
    size: Array
    error: Array


def product_bounds(factors: list[Series]) -> tuple[Array, Array]:
    """Size and error of the product of one series per axis."""
    size, error = factors[0].size, factors[0].error
    for factor in factors[1:]:
        error = error * (factor.size + factor.error) + size * factor.error
        size = size * factor.size
    return size, error


def sum_error(u: Array, slack: Array, size: Array, error: Array) -> Array:
    """The error of Σ uᵢ·seriesᵢ over the last axis, if each uᵢ is only known to within `slack`."""
    rounding = (size.shape[-1] + 8) * EPS
    return np.sum(np.abs(u) * (error + rounding * (size + error)) + slack * size, axis=-1)


CRAMER = 1.0865  # |Heⱼ(z)|·exp(−z²/4) ≤ CRAMER·√j! for every j and z.
FAR = 26.0  # exp(−z²/2) is below 1e-146 here, so products of two stay normal numbers.
MOST_TERMS = 60


@lru_cache(maxsize=256)
def terms_for(tail: Callable[[int, float], float], rho: float, precision: float) -> int:
    """The fewest terms, and at least three, whose tail is within `precision`."""
    return next((n for n in range(3, MOST_TERMS) if tail(n, rho) <= precision), MOST_TERMS)


def gaussian_tail(terms: int, rho: float) -> float:
    """A bound on Σ (1 + j)·ρ^j/√j! over j ≥ terms, times Cramér's constant."""
    ratio = rho * (terms + 2) / (terms + 1) ** 1.5
    first = (terms + 1) * rho**terms / math.sqrt(math.factorial(terms))
    return CRAMER * first / (1 - ratio) if ratio < 1 else math.inf


def gaussian_size(z: Array | float, rho: Array | float) -> Array:
    """The weighted norm of the majorant exp(−z²/2 + |z|ρt + ρ²t²/2).

    For ρ ≤ 1 it falls as |z| grows beyond 3.
    """
    slope = np.abs(z) * rho + rho**2
    return np.exp(slope - (z**2 + rho**2) / 2) * (1 + slope)


def gaussian_size_beyond(radius: float, rho: float, dimension: int) -> float:
    """A bound on a product of one `gaussian_size` an axis, if some |z| is at least `radius`."""
    anywhere = math.exp(rho**2) * (1 + 3 * rho + rho**2)
    return float(gaussian_size(radius, rho)) * anywhere ** (dimension - 1)


@lru_cache(maxsize=256)
def gaussian_radius(rho: float, precision: float) -> float:
    """A distance in σ beyond which `gaussian_size` is within `precision`, or else FAR."""
    candidates = np.arange(3.0, FAR, 0.25)
    return float(np.min(candidates, where=gaussian_size(candidates, rho) <= precision, initial=FAR))


def gaussian_series(z: Array, rho: Array | float, terms: int) -> Series:
    """The series of exp(−z²/2), by Hermite's recurrence."""
    far = np.abs(z) > FAR
    z = np.clip(z, -FAR, FAR)
    square = z * z
    envelope = np.exp(square * -0.25)
    a = np.empty((terms, *z.shape))
    a[0] = envelope * envelope
    linear = z * -rho
    a[1] = linear * a[0]
    for j in range(1, terms - 1):
        np.multiply(linear, a[j], out=a[j + 1])
        a[j + 1] -= rho**2 * a[j - 1]
        a[j + 1] *= 1 / (j + 1)
    size = gaussian_size(z, rho)
    # Term j takes 8·j roundings, and the mean of j in the majorant's norm is at most 3·slope.
    rounding = (24 * (1 + rho**2 + np.abs(linear)) + 4 * square) * EPS
    tail = gaussian_tail(terms, float(np.max(rho, initial=0))) * envelope
    return Series(a, size, tail + size * (rounding + 2 * far))


def lorentzian_tail(terms: int, rho: float) -> float:
    """A bound on Σ (1 + j)·ρ^j over j ≥ terms."""
    ratio = rho * (terms + 2) / (terms + 1)
    return (terms + 1) * rho**terms / (1 - ratio) if ratio < 1 else math.inf


def lorentzian_series(z: Array, rho: Array | float, terms: int) -> Series:
    """The series of 1/(1 + z²), for ρ ≤ 0.6."""
    a = np.empty((terms, *z.shape))
    a[0] = 1 / (1 + z * z)
    linear, quadratic = z * a[0] * (-2 * rho), a[0] * rho**2
    a[1] = linear * a[0]
    for j in range(1, terms - 1):
        np.multiply(linear, a[j], out=a[j + 1])
        a[j + 1] -= quadratic * a[j - 1]
    # The majorant is a[0]/(1 − |linear|·t − quadratic·t²).
    size = a[0] * (1 + quadratic) / (1 - np.abs(linear) - quadratic) ** 2
    widest = float(np.max(rho, initial=0))
    tail = lorentzian_tail(terms, widest) * a[0]
    # Term j takes 12·j roundings. The mean of j in the majorant's norm is largest at these values.
    slope = widest + 2 * widest**2
    mean = 2 * (widest**2 + slope + slope**2 / (1 - widest - widest**2))
    return Series(a, size, tail + size * ((12 * min(mean, terms) + 24) * EPS))


def scaled(factor: Series, by: float) -> Series:
    """Multiply a series by a positive number, in place."""
    for part in (factor.coefficients, factor.size, factor.error):
        part *= by
    return factor
