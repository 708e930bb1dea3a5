"""Samples of the Fourier transform."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import lattice
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import Bounded, Operator
from kr_cvx._operators.harmonics import Harmonics, halves
from kr_cvx._operators.responses import Responses
from kr_cvx._operators.series import Patches, Series, product_bounds, sum_error, terms_for
from kr_cvx._util.arrays import (
    EPS,
    Array,
    Indices,
    Matrix,
    Value,
    as_count,
    as_points,
    as_positive,
    chunks,
    set_fields,
)
from kr_cvx._util.limits import check_memory

MANY_HARMONICS = 200  # From this many, an FFT beats a dense matrix.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Fourier(Value, Operator):
    """The coefficients ∫ exp(−2πi f·x) dm(x): all real parts, then all imaginary parts.

    Parameters
    ----------
    frequencies : array_like, shape (k,) or (k, d)
        In cycles a unit length. There are 2k measurements. They may all be zero along an axis, as
        on one line of k-space; the data then say nothing about that coordinate.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> Fourier.low_pass(1)(kr.Measure([0.25], [1])).round(9) + 0
    array([ 1.,  0.,  0., -1.])
    """

    frequencies: Array

    def __init__(self, frequencies: ArrayLike) -> None:
        values = as_points("frequencies", frequencies)
        if not len(values):
            raise ValueError("frequencies is empty; give at least one")
        set_fields(self, frequencies=values)

    @classmethod
    def low_pass(cls, cutoff: int, period: float = 1.0, dimension: int = 1) -> "Fourier":
        """The harmonics of `period` up to `cutoff` along each axis, one of each pair ±f."""
        highest = as_count("cutoff", cutoff)
        axis = np.arange(-highest, highest + 1) / as_positive("period", period)
        both_signs = lattice([axis] * as_count("dimension", dimension))
        return cls(both_signs[len(both_signs) // 2 :])

    @property
    def size(self) -> int:
        """Twice the number of frequencies."""
        return 2 * len(self.frequencies)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.frequencies.shape[1]

    @property
    def resolution(self) -> Array:
        """One radian of the highest frequency along each axis; infinite where all are zero."""
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (2 * np.pi * np.abs(self.frequencies).max(axis=0))

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        rate = -2j * np.pi * self.frequencies
        jets = [_waves(points, self.frequencies)]
        if order > 0:
            jets.append(jets[0][..., None] * rate)
        if order > 1:
            jets.append(jets[1][..., None] * rate[:, None])
        return tuple(np.concatenate([jet.real, jet.imag], axis=1) for jet in jets)

    def __repr__(self) -> str:
        return f"Fourier({len(self.frequencies)} frequencies in {self.dimension}D)"

    @cached_property
    def _map(self) -> Bounded:
        many = self.dimension == 1 and len(self.frequencies) >= MANY_HARMONICS
        many = many and bool(self.frequencies.any())
        harmonics = Harmonics.of(self.frequencies[:, 0]) if many else None
        return _HarmonicMap(self, harmonics) if harmonics else _WaveMap(self)


class _WaveMap(Bounded):
    sidelobes = 0.25  # Those of a sharp cutoff.

    def __init__(self, operator: Fourier) -> None:
        super().__init__(operator)
        self.frequencies = operator.frequencies

    def heights(self) -> Array:
        return np.ones(self.size)

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        omega = 2 * np.pi * self.frequencies
        rho = omega * half
        terms = terms_for(_exponential_tail, float(np.abs(rho).max()), precision)
        factors = [_exponential_series(column, terms) for column in rho.T]
        powers = np.ones((len(omega), 1), dtype=complex)
        for factor in factors:
            powers = (powers[:, :, None] * factor.coefficients.T[:, None]).reshape(len(omega), -1)
        real, imaginary = np.split(u, 2)
        size, error = product_bounds(factors)
        error = error + 16 * (self.dimension + 1) * EPS * size  # The rounding of the phase.
        bound = sum_error(u, slack, np.tile(size, 2), np.tile(error, 2))
        parts = []
        for part in chunks(len(centres), len(omega)):
            waves = (real - 1j * imaginary) * _waves(centres[part], self.frequencies)
            coefficients = (waves @ powers).real.reshape(-1, *[terms] * self.dimension)
            parts.append(Patches(coefficients, np.full(len(waves), bound)))
        return Patches.concatenate(parts)


class _HarmonicMap(_WaveMap):
    """Harmonics of one period in 1D, by FFT wherever their phases allow it."""

    def __init__(self, operator: Fourier, harmonics: Harmonics) -> None:
        super().__init__(operator)
        self.harmonics, self.dense = harmonics, _WaveMap(operator)
        self.footprint = self.entries = harmonics.width

    def respond(self, points: Array, order: int) -> Responses:
        if not self.harmonics.serves(points):
            return self.dense.respond(points, order)
        places = self.harmonics.places(points[:, 0])
        return _HarmonicResponses(self, points, *self.harmonics.windows(places, order))

    def forward_size(self, measure: Measure) -> Array:
        return np.full(self.size, np.abs(measure.weights).sum())

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        if not self.harmonics.serves(centres):
            return self.dense.patches(u, slack, centres, half, precision)
        return self.harmonics.patches(u, slack, centres[:, 0], half[0], precision)


@dataclass(frozen=True)
class _HarmonicResponses:
    operator: _HarmonicMap
    points: Array
    first: Indices
    factors: Array

    def apply(self, weights: Array) -> Array:
        return self.operator.harmonics.data(self.points[:, 0], self.first, self.factors, weights)

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        factors = self.factors[: order + 1]
        jets = self.operator.harmonics.values(self.points[:, 0], self.first, factors, u)
        return tuple(jet.reshape(-1, *[1] * k) for k, jet in enumerate(jets))

    def gram(self, weights: Array, order: int) -> Matrix:
        """cos a·cos b and sin a·sin b are sums of cos(a − b) and cos(a + b)."""
        count, harmonics = len(self.points), self.operator.harmonics
        check_memory(48 * ((1 + order) * count) ** 2, "the Newton system", "solve it in parts")
        gram, places = np.zeros((1 + order, count) * 2), harmonics.places(self.points[:, 0])
        real, imaginary = np.split(weights, 2)
        for sign in (-1, 1):
            amplitudes = (real - sign * imaginary) / 2
            for rows in chunks(count, count, 2**14) if amplitudes.any() else ():
                later = slice(rows.start, count)
                between = places[:, rows, None] + sign * places[:, None, later]
                jets = harmonics.cosines(amplitudes, between, 2 * order)
                for a, b in itertools.product(range(1 + order), repeat=2):
                    block = gram[a, rows, b, later] + sign**b * jets[a + b]
                    gram[a, rows, b, later] = block
                    gram[b, rows.stop :, a, rows] = block[:, len(block) :].T
        return gram.reshape((1 + order) * count, (1 + order) * count)

    def matrix(self, order: int = 0) -> Matrix:
        return self.operator.dense.respond(self.points, order).matrix(order)


def _waves(points: Array, frequencies: Array) -> Array:
    """exp(−2πi f·x), shape (n, k), as accurate far from the origin as near it."""
    turns = np.zeros((len(points), len(frequencies)))
    for x, f in zip(points.T, frequencies.T, strict=True):
        for first, second in itertools.product(halves(x), halves(f)):
            product = first[:, None] * second  # Exact, and so is its fractional part.
            turns += product - np.rint(product)
            turns -= np.rint(turns)
    return np.exp(-2j * np.pi * turns)


def _exponential_tail(terms: int, rho: float) -> float:
    """A bound on Σ (1 + j)²·ρ^j/j! over j ≥ terms."""
    ratio = rho * (terms + 2) ** 2 / (terms + 1) ** 3
    first = (terms + 1) ** 2 * rho**terms / math.factorial(terms)
    return first / (1 - ratio) if ratio < 1 else math.inf


def _exponential_series(rho: Array, terms: int) -> Series:
    """The series of exp(−iρt)."""
    steps = np.vstack([np.ones(len(rho)), -1j * rho / np.arange(1, terms)[:, None]])
    size = np.exp(np.abs(rho)) * (1 + 3 * np.abs(rho) + rho**2)
    tail = _exponential_tail(terms, float(np.abs(rho).max()))
    # Term j takes 8·j roundings, and the mean of j in that norm is at most |ρ| + 2.
    return Series(np.cumprod(steps, axis=0), size, tail + 8 * (np.abs(rho) + 3) * EPS * size)
