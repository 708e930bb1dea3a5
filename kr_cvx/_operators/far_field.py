"""The tails of Lorentzians, by a multipole method. docs/method/proof.md bounds its error.

The axis is cut into panels of half-width a. A Lorentzian of half-width h at the sensor s is
Im 1/(π(x − s − ih)). With ζ = (s + ih − c)/a and t = (x − c′)/a for the centres c and c′ of the
panels of s and x, and D = (c′ − c)/a, that is Σ Im ζᵏ·(−t)ˡ·C(k + l, l)/(πa·Dᵏ⁺ˡ⁺¹). As D is
twice the difference of the panels' numbers, the sum over all panels is a convolution.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from kr_cvx._operators.series import Patches
from kr_cvx._operators.tiles import Tiles, pairs_of_runs
from kr_cvx._util.arrays import EPS, Array, Indices, chunks, fft_length, remembering, runs, sums

TERMS = 24
NEIGHBOURS = 2  # So many panels on each side of a point's own are near.
PANEL = 4.0  # The least half-width of a panel, in half-widths of the widest Lorentzian.
MARGIN = 6  # Empty panels beyond each end of the sensors.

_K = np.arange(TERMS)
_BINOMIALS = np.array([[math.comb(i + j, j) for j in range(TERMS)] for i in range(TERMS)], float)


@dataclass(frozen=True)
class Panels:
    """Intervals of one half-width, which has so few bits that their centres are exact."""

    half: float
    first: float  # The number of the first panel, counted from the origin.
    count: int

    @staticmethod
    def covering(sensors: Array, widest: float) -> "Panels | None":
        """The panels for Lorentzians up to this half-width, if their centres can be exact."""
        mantissa, exponent = math.frexp(PANEL * widest)
        half = math.ldexp(math.ceil(64 * mantissa), exponent - 6)
        low, high = np.floor([sensors.min() / (2 * half), sensors.max() / (2 * half)])
        exact = max(-low, high) < 2**32
        return Panels(half, low - MARGIN, int(high - low) + 2 * MARGIN + 1) if exact else None

    def locate(self, x: Array) -> tuple[Indices, Array]:
        """Each point's panel, or `count` if it has none, and its place t in [−1, 1] there."""
        number = np.floor(x / (2 * self.half))
        inside = (number >= self.first) & (number < self.first + self.count)
        place = (x - (2 * number + 1) * self.half) / self.half
        return np.where(inside, number - self.first, self.count).astype(np.intp), place * inside


class FarField:
    """Lorentzians of one area at the sensors, as seen from beyond the neighbouring panels.

    A point in no panel has no far field: every tile is near it.
    """

    def __init__(self, panels: Panels, sensors: Array, widths: Array, area: float) -> None:
        self.panels, self._widths, self._scale = panels, widths, area / (np.pi * panels.half)
        panel, place = panels.locate(sensors)
        members = np.bincount(panel, minlength=panels.count)
        self._most = int(members.max())
        width = min(self._most, math.ceil(1.25 * np.median(members[members > 0])))
        each, stops = -(-members // width), np.cumsum(members)
        self._panel_of_tile, step = runs(each)
        starts = (stops - members)[self._panel_of_tile] + width * step
        stops = np.minimum(starts + width, stops[self._panel_of_tile])
        self.tiles = Tiles.of_runs(np.argsort(panel, kind="stable"), starts, stops, width)
        bounds, own = np.append(0, np.cumsum(each)), np.arange(panels.count)
        self._starts = np.append(bounds[np.maximum(own - NEIGHBOURS, 0)], 0)
        self._stops = np.append(bounds[np.minimum(own + NEIGHBOURS + 1, panels.count)], bounds[-1])
        self._places = (self._panel_of_tile[:, None] * TERMS + _K).ravel()
        self.footprint = int((self._stops - self._starts)[:-1].max()) * width

        zeta = (place + 1j * widths / panels.half)[self.tiles.index]
        self._moments, power = np.zeros((len(zeta), TERMS, width)), zeta
        for k in range(1, TERMS):
            self._moments[:, k], power = power.imag, power * zeta
        self._length = fft_length(2 * panels.count)
        offsets = np.rint(fft.fftfreq(self._length) * self._length)
        inverse = (np.abs(offsets) > NEIGHBOURS) / (2 * np.where(offsets == 0, 1, offsets))
        spectra = fft.rfft(np.cumprod(np.tile(inverse[:, None], 2 * TERMS), axis=1), axis=0)
        factors = self._scale * _BINOMIALS * (-1.0) ** _K[:, None]
        # Indexed (frequency, l, k), and laid out so for BLAS.
        self._transfer = np.multiply(spectra[:, _K[:, None] + _K], factors, order="C")
        slope = np.diag(_K[1:] / panels.half, -1)
        self._derivatives = np.array([np.eye(TERMS), slope, slope @ slope])
        self.polynomials = remembering(self._polynomials)

    def near(self, panel: Indices) -> tuple[Indices, Indices]:
        """The pairs of a point and a tile that the far field leaves out."""
        return pairs_of_runs(self._starts[panel], self._stops[panel])

    def shares(self, panel: Indices, place: Array, tile: Indices) -> tuple[Array, Array]:
        """Weights on near pairs that make their sum smooth in the point, and their slopes.

        As a point crosses its panel, the last near panel fades in and the first fades out.
        """
        apart = self._panel_of_tile[tile] - panel
        side = np.sign(apart) * (np.abs(apart) == NEIGHBOURS) * (panel < self.panels.count)
        shares = np.where(side, 0.5 + side * place * (3 - place**2) / 4, 1)
        return shares, side * (1 - place**2) * (0.75 / self.panels.half)

    def values(self, u: Array, panel: Indices, powers: Array, order: int) -> Array:
        """The far field of K*u at some points, and its derivatives; shape (order + 1, n)."""
        own = self.polynomials(u).take(panel, axis=0)
        return np.vecdot(own @ self._derivatives[: order + 1] if order else own[None], powers)

    def _polynomials(self, u: Array) -> Array:
        """The coefficients of the far field of K*u in t: a row a panel, and a last row of zeros."""
        by_tile = self._moments @ self.tiles.gather(u)[:, :, None]
        moments = sums(self._places, by_tile.ravel(), self._length * TERMS).reshape(-1, TERMS)
        spectrum = (self._transfer @ fft.rfft(moments, axis=0)[:, :, None])[..., 0]
        polynomials = fft.irfft(spectrum, self._length, axis=0)[: self.panels.count + 1]
        polynomials[-1] = 0
        return polynomials

    def data(self, panel: Indices, powers: Array) -> Array:
        """The far field at the sensors of masses, from their panels and weighted powers of t."""
        places = (panel[:, None] * TERMS + _K).ravel()
        moments = np.bincount(places, powers.ravel(), self._length * TERMS).reshape(-1, TERMS)
        moments[self.panels.count] = 0
        spectrum = (fft.rfft(moments, axis=0).conj()[:, None] @ self._transfer)[:, 0].conj()
        by_tile = fft.irfft(spectrum, self._length, axis=0).take(self._panel_of_tile, axis=0)
        return self.tiles.scatter(by_tile[:, None] @ self._moments)

    def patches(self, u: Array, slack: Array, centres: Array, half: float) -> Patches:
        """The far field on cells, each of which sees the tiles that its centre does."""
        panel, place = self.panels.locate(centres)
        rho, padded = half / self.panels.half, np.zeros((self.panels.count + 1, 2 * TERMS - 1))
        padded[:, :TERMS] = self.polynomials(u)
        hankel, powers = sliding_window_view(padded, TERMS, axis=1), powers_of(place)
        coefficients = np.empty((len(centres), TERMS))
        for part in chunks(len(centres), TERMS**2, 2**16):
            shifts = hankel[panel[part]] * _BINOMIALS
            coefficients[part] = (shifts @ powers[part, :, None])[..., 0]
        size, missed = _bounds(rho)
        rounding = (self._most + 16 * TERMS + 24 * math.log2(self._length)) * EPS
        weights = self._widths * (self._scale / self.panels.half)
        error = (np.abs(u) @ weights) * (missed + rounding * size) + (slack @ weights) * size
        return Patches(coefficients * rho**_K, np.full(len(centres), error))


def powers_of(place: Array) -> Array:
    """The powers of t, shape (n, TERMS), by doubling the number of those that are known."""
    powers, known = np.ones((TERMS, len(place))), 1
    while known < TERMS:
        new = powers[known : 2 * known]
        np.multiply(powers[: len(new)], place, out=new)
        place, known = place * place, 2 * known
    return powers.T.copy()


def _bounds(rho: float) -> tuple[float, float]:
    """Bounds on one sensor's double series, summed over all panels, and on what is left out.

    Both are in units of h/a, which bounds |Im ζᵏ|/(k·|ζ|ᵏ⁻¹), on the disc |t| ≤ 1 + 2ρ. A bound
    there holds for the value and the slope on a cell of half-width ρ.
    """
    nearest, radius = 2 * (NEIGHBOURS + 1), 1 + 2 * rho + 1e-5
    modulus, majorant = math.hypot(1 + 1e-5, 1 / PANEL), 1 + 1e-5 + 1 / PANEL
    gap = nearest - majorant - radius
    missed = 0.0
    for own, other in ((modulus, radius), (radius, modulus)):
        ratio = own / (nearest - other)
        missed += (TERMS + 1) * ratio ** (TERMS - 1) / ((1 - ratio) * (nearest - other)) ** 2
    return 2 / gap**2 + 1 / gap, missed
