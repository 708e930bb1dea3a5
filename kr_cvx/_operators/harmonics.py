"""Sums of many harmonics of one period, by an FFT and a Gaussian window at each point.

On N nodes a period, with y a point's place among them and g the normal density of width s,
Σⱼ g(y − j)·exp(−2πi·nj/N) = exp(−2π²s²n²/N²)·exp(−2πi·ny/N), apart from aliases that are below
rounding. docs/method/proof.md bounds the error.
"""

import itertools
import math

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kr_cvx._operators import series
from kr_cvx._operators.kernels import ROOT_TWO_PI, Gaussian
from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import EPS, Array, Indices, chunks, fft_length, remembering

OVERSAMPLING = 8  # Nodes to a period of the highest harmonic.
WINDOW, REACH = Gaussian(1.7), 15  # In nodes: g, and how far it is taken from the nearest node.
SPARSEST = 16  # The highest harmonic may be this many times the number of frequencies.
DRIFT = 1e-9  # The most radians by which a frequency's rounding may shift its phase.


def halves(numbers: Array) -> tuple[Array, Array]:
    """Two parts of 26 bits each that add up to the numbers (Veltkamp's splitting)."""
    spread = numbers * (2**27 + 1)
    high = spread - (spread - numbers)
    return high, numbers - high


def _product(first: Array, second: float) -> tuple[Array, Array]:
    """The rounded product, and exactly what rounding took from it (Dekker's method)."""
    rounded = first * second
    rest = -rounded
    for a, b in itertools.product(halves(first), halves(np.array(second))):
        rest = rest + a * b
    return rounded, rest


class Harmonics:
    """cos 2πfx and −sin 2πfx, where each f is a whole multiple of one, to rounding."""

    width = 2 * REACH + 1

    def __init__(self, frequencies: Array, numbers: Indices, base: float) -> None:
        self._numbers, self._signs = np.abs(numbers), np.where(numbers < 0, -1.0, 1.0)
        self._nodes = fft_length(OVERSAMPLING * int(self._numbers.max()))
        self._rate = base * self._nodes  # Nodes to a unit of length.
        self._turns = self._numbers / self._nodes
        self._gains = np.exp(2 * (np.pi * WINDOW.resolution * self._turns) ** 2)
        own = _product(frequencies, float(self._nodes))
        multiple = _product(numbers.astype(float), self._rate)
        # In radians a unit of length: what each frequency has beyond its multiple.
        self._drifts = 2 * np.pi * ((own[0] - multiple[0]) + (own[1] - multiple[1])) / self._nodes
        self._drift = float(np.abs(self._drifts).max())
        ordered = np.sort(self._numbers)
        self._band = ordered[[0, -1]] if (np.diff(ordered) == 1).all() else None
        self._grids = remembering(self._grids_of)

    @staticmethod
    def of(frequencies: Array) -> "Harmonics | None":
        """The harmonics that the frequencies are, if they are any."""
        distinct = np.unique(np.append(np.abs(frequencies), 0))
        highest = np.rint(distinct[-1] / np.diff(distinct).min())
        if highest > SPARSEST * len(frequencies):
            return None
        base = distinct[-1] / highest
        numbers = np.rint(frequencies / base)
        if np.abs(frequencies - numbers * base).max() > 8 * EPS * distinct[-1]:
            return None
        return Harmonics(frequencies, numbers.astype(np.intp), float(base))

    def serves(self, points: Array) -> bool:
        """Whether the points are near enough to the origin."""
        farthest = np.abs(points).max(initial=0)
        return bool(farthest * self._drift <= DRIFT and farthest * self._rate < 2**45)

    def places(self, x: Array) -> Array:
        """Each point with its place among the nodes as a whole part and a fraction; shape (3, n).

        Sums and differences of these keep their digits.
        """
        place, rest = _product(x, self._rate)
        return np.array([x, whole := np.rint(place), place - whole + rest])

    def _offsets(self, places: Array) -> tuple[Indices, Array]:
        """Each window's first node, and the place less each of its nodes."""
        carry = np.rint(places[2])
        first = ((places[1] + carry).astype(np.intp) - REACH) % self._nodes
        return first, (places[2] - carry)[:, None] - np.arange(-REACH, REACH + 1)

    def windows(self, places: Array, order: int) -> tuple[Indices, Array]:
        """Each window's first node, and g with its derivatives in x: (order + 1, n, width)."""
        first, offsets = self._offsets(places)
        jets = enumerate(WINDOW.derivatives(offsets[..., None], order))
        return first, np.array([jet.reshape(offsets.shape) * self._rate**k for k, jet in jets])

    def data(self, x: Array, first: Indices, factors: Array, weights: Array) -> Array:
        """Σ weights·exp(−2πi·f·x): all real parts, then all imaginary parts."""
        places = ((first[:, None] + np.arange(self.width)) % self._nodes).ravel()

        def transform(weights: Array) -> NDArray[np.complex128]:
            grid = np.bincount(places, (factors[0] * weights[:, None]).ravel(), self._nodes)
            spectrum = fft.rfft(grid)[self._numbers] * self._gains
            spectrum.imag *= self._signs
            return spectrum

        total = transform(weights)
        if self._drift:
            total -= 1j * self._drifts * transform(weights * x)
        return np.concatenate([total.real, total.imag])

    def values(self, x: Array, first: Indices, factors: Array, u: Array) -> Array:
        """K*u at the points, with as many derivatives as the factors have."""
        plain, *drift = (np.vecdot(factors, grid[first]) for grid in self._grids(u))
        return plain + x * drift[0] if drift else plain

    def _grids_of(self, u: Array) -> list[Array]:
        """The windows of the weights on the nodes that stand for u, and for its drift."""
        real, imaginary = np.split(u, 2)
        amplitudes, grids = (real + 1j * imaginary) * self._gains, []
        for each in [amplitudes, 1j * self._drifts * amplitudes][: 1 + bool(self._drift)]:
            spectrum = np.zeros(self._nodes // 2 + 1, dtype=complex)
            np.add.at(spectrum, self._numbers, each.real + 1j * self._signs * each.imag)
            spectrum[1:] /= 2
            grid = fft.irfft(spectrum, self._nodes, norm="forward")
            grids.append(sliding_window_view(np.append(grid, grid[: self.width]), self.width))
        return grids

    def cosines(self, amplitudes: Array, places: Array, order: int) -> Array:
        """Σ amplitudes·cos 2πfx with derivatives up to `order`, at places of shape (3, ...)."""
        jets, near = np.empty((order + 1, *places.shape[1:])), np.ones(places.shape[1:], dtype=bool)
        if self._band is not None and amplitudes.min() == amplitudes.max():
            near = self._dirichlet(places, jets)
            jets *= amplitudes[0]
        u, places = np.append(amplitudes, np.zeros(len(amplitudes))), places[:, near]
        jets[:, near] = self.values(places[0], *self.windows(places, order), u)
        return jets

    def _dirichlet(self, places: Array, jets: Array) -> Array:
        """Fill in the closed form for a whole band. Returns where that loses digits."""
        assert self._band is not None
        speed, periods = np.pi * self._rate / self._nodes, np.rint(places[1] / self._nodes)
        angle = (places[1] - periods * self._nodes + places[2]) * (np.pi / self._nodes)
        low, high = 2 * self._band + [-1, 1]
        near = np.abs(angle) * high < 4
        angle[near] = 1
        sine, top = np.sin(angle), np.sin(high * angle)
        bottom = -sine if low == -1 else np.sin(low * angle)
        inverse = 1 / sine
        jets[0] = (top - bottom) * (inverse / 2)
        if len(jets) > 1:
            cosine = np.cos(angle)
            rise = high * np.cos(high * angle)
            rise -= low * (cosine if low == -1 else np.cos(low * angle))
            slope = (rise / 2 - cosine * jets[0]) * inverse
            bend = ((low**2 * bottom - high**2 * top) / 2 - 2 * cosine * slope) * inverse + jets[0]
            jets[1], jets[2] = speed * slope, speed**2 * bend
        return near

    def patches(
        self, u: Array, slack: Array, centres: Array, half: float, precision: float
    ) -> Patches:
        """K*u on cells, as the sum of the windows' Gaussians."""
        sigma, grid = float(WINDOW.resolution), self._grids(u)[0]
        rho, height, parts = half * self._rate / sigma, 1 / (ROOT_TWO_PI * sigma), []
        terms = series.terms_for(series.gaussian_tail, float(rho), precision)
        amplitudes = np.hypot(*np.split(u, 2))
        total = float(amplitudes @ self._gains)
        repeats = np.bincount(self._numbers).max()
        rounding = (8 * math.log2(self._nodes) + 8 + repeats) * EPS * total
        for part in chunks(len(centres), self.width, 2**14):
            first, offsets = self._offsets(self.places(centres[part]))
            window = series.scaled(series.gaussian_series(offsets / sigma, rho, terms), height)
            error = series.sum_error(grid[first], rounding, window.size, window.error)
            parts.append(Patches(np.vecdot(window.coefficients, grid[first]).T, error))
        patches = Patches.concatenate(parts)

        # The sizes of the nodes beyond the window, and of the aliases, fall by half or more each.
        edge = float(series.gaussian_size((REACH + 0.49) / sigma, rho))
        alias = math.exp(-2 * (np.pi * sigma * (1 - 1 / OVERSAMPLING)) ** 2)
        phase = 2 * np.pi * half * self._rate
        missed = 4 * total * (height * edge + alias * _wave_size(phase * (1 + 1 / OVERSAMPLING)))
        size = _wave_size(phase / OVERSAMPLING + DRIFT)
        drift = float(amplitudes @ np.abs(self._drifts)) * (np.abs(centres) + 2 * half)
        return Patches(patches.coefficients, patches.error + missed + size * (slack.sum() + drift))


def _wave_size(phase: float) -> float:
    """Σ (1 + j)·|aⱼ| for the series of exp(i·phase·t)."""
    return math.exp(phase) * (1 + phase)
