"""The peak models of a spectrum: peaks of very different widths, and an X-ray tube's doublets."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import maximum_filter, maximum_filter1d
from scipy.sparse.linalg import spsolve_triangular

from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.model import NEIGHBOURHOOD, PeakModel, Peaks, fwhm_of
from kr_cvx._peaks.noise import CLEAR, robust_deviation
from kr_cvx._util.arrays import Array, Mask, Matrix, as_array, lengths

SCALE_STEP = 3.0  # The ratio of one width that is searched to the next.
# The wavelengths of Kα₁ and Kα₂ in ångström. The second has half the area of the first.
TUBES = {
    "cr": (2.28973, 2.29365),
    "fe": (1.93604, 1.93997),
    "co": (1.78900, 1.79284),
    "cu": (1.540593, 1.544427),
    "mo": (0.709317, 0.713607),
    "ag": (0.559422, 0.563813),
}


@dataclass(frozen=True)
class SpectrumModel(PeakModel):
    """A model in 1D. Most peaks have the kernel's width, but any one may have quite another."""

    @property
    def x(self) -> Array:
        return self.axes[0]

    def usual_fwhm(self, position: Array) -> Array:
        """The width of most peaks, in the units of x, at positions (n,)."""
        return fwhm_of(self.kernel) * self.usual_width(position[:, None])

    def relative_width(self, peaks: Peaks) -> Array:
        """Each peak's width over the usual one at its place."""
        return peaks.width / self.usual_width(peaks.position)

    def at_limits(self, peaks: Peaks) -> tuple[Mask, Mask]:
        """Which peaks are as narrow as they may be, and which as wide."""
        width = peaks.width / self.stretch_at(peaks.position)
        return np.isclose(width, self.narrowest), np.isclose(width, self.widest)

    def peaks(self, position: Array, mass: Array, width: Array | None = None) -> Peaks:
        """New peaks. The prior on widths has heavy tails: none is more than CLEAR spreads off."""
        peaks = super().peaks(position, mass, width)
        spread = np.abs(np.log(self.relative_width(peaks))) / CLEAR
        return replace(peaks, spread=np.maximum(peaks.spread, spread))

    def maxima(self, whitened: Array, least: float) -> tuple[Peaks, Array]:
        """The maxima of the matched filter of the usual width, and those over place and width."""
        shares, size, filters = self._filters
        score = irfft(rfft(whitened, size) * filters, size)[:, : len(whitened)]
        high = score == maximum_filter(score, 3)
        high[shares == 1] = (score == maximum_filter1d(score, 3))[shares == 1]
        return self._probes(shares, score, high & (score > least))

    def prominent(self, whitened: Array, least: float) -> tuple[Peaks, Array]:
        """Like `maxima`, by how far peaks rise above their feet, against the scatter of that.

        The filter is a Gaussian's second derivative, which a wrong background hardly moves.
        """
        shares, size, filters = self._filters
        hats = filters * np.arange(filters.shape[1]) ** 2
        hats /= lengths(irfft(hats, size))[:, None]
        padding = np.linspace(whitened[-1], whitened[0], size - len(whitened))
        score = irfft(rfft(np.append(whitened, padding)) * hats, size)[:, : len(whitened)]
        high = score > least * max(robust_deviation(score[shares == 1]), 1)
        return self._probes(shares, score, high & (score == maximum_filter(score, 3)))

    def _probes(self, shares: Array, score: Array, chosen: Mask) -> tuple[Peaks, Array]:
        scale, sample = np.nonzero(chosen)
        position = self.x[sample, None]
        width = shares[scale] * self.usual_width(position)
        return self.peaks(position, np.ones(len(width)), width), score[chosen]

    @cached_property
    def _filters(self) -> tuple[Array, int, Array]:
        """The widths over the usual one, a padded length, and each Gaussian filter's transform."""
        ends = np.log(np.array([self.narrowest, self.widest]) / self.typical) / np.log(SCALE_STEP)
        shares = SCALE_STEP ** np.arange(min(np.ceil(ends[0]), 0), max(np.floor(ends[1]), 0) + 1)
        blurs = shares[:, None] * self.blur
        size = next_fast_len(len(self.x) + int(2 * NEIGHBOURHOOD * blurs.max()) + 1, real=True)
        weights = np.exp(-0.5 * (np.minimum(np.arange(size), size - np.arange(size)) / blurs) ** 2)
        return shares, size, rfft(weights / lengths(weights)[:, None]).real

    def single_lines(self, y: Array) -> Array:
        """The data as they would be if each line were one peak, as the convex step needs."""
        return y

    def restricted(self, kept: Mask) -> Self:
        """The model of some of the samples."""
        stretch = None if self.stretch is None else self.stretch[kept]
        columns = self.columns[kept][:, self.columns[kept].any(axis=0)]
        return replace(
            self, axes=(self.x[kept],), sigma=self.sigma[kept], columns=columns, stretch=stretch
        )


@dataclass(frozen=True)
class Doublet:
    """A second wavelength `ratio` times the first, which has the `share` of a line's area."""

    ratio: float
    share: float

    @classmethod
    def of(cls, doublet: Any) -> Doublet:
        """From an element, or from two wavelengths and the second's area over the first's."""
        if isinstance(doublet, str):
            if doublet.lower() not in TUBES:
                raise ValueError(
                    f"doublet must be one of {', '.join(TUBES)}, or two wavelengths and a ratio of "
                    f"areas, not {doublet!r}"
                )
            doublet = (*TUBES[doublet.lower()], 1 / 2)
        values = as_array("doublet", doublet)
        if values.shape != (3,) or not (0 < values[0] < values[1] and 0 < values[2] < 1):
            raise ValueError(
                "doublet must be an element, or three numbers: the shorter wavelength, the longer "
                "one, and the second's area over the first's, which is below 1"
            )
        return cls(values[1] / values[0], values[2] / (1 + values[2]))

    def second(self, first: Array) -> tuple[Array, Array]:
        """By Bragg's law, the second peak's angle 2θ in degrees, and its derivative."""
        angle = _scattered(first, self.ratio)
        return angle, self.ratio * np.cos(np.radians(first / 2)) / np.cos(np.radians(angle / 2))


def _scattered(angle: Array, ratio: float) -> Array:
    """The angle 2θ at which the same planes reflect a wavelength `ratio` times as long."""
    return 2 * np.degrees(np.arcsin(np.clip(ratio * np.sin(np.radians(angle / 2)), -1, 1)))


@dataclass(frozen=True)
class LineShape:
    """What a row of the table looks like in the data."""

    kernel: Kernel
    doublet: Doublet | None = None
    sign: int = 1

    def parts(self, position: float) -> list[tuple[float, float]]:
        """The place of each peak of a line, and its share of the area."""
        if self.doublet is None:
            return [(position, 1.0)]
        second = float(self.doublet.second(np.array(position))[0])
        return [(position, 1 - self.doublet.share), (second, self.doublet.share)]

    def __call__(self, x: Array, position: float, mass: float, fwhm: float) -> Array:
        width, (places, shares) = fwhm / fwhm_of(self.kernel), np.transpose(self.parts(position))
        curves = self.kernel.derivatives((x[:, None] - places)[..., None] / width, 0)[0]
        return self.sign * mass / width * (curves @ shares)


@dataclass(frozen=True, kw_only=True)
class DoubletModel(SpectrumModel):
    """Each peak is drawn twice at one width. Its position is the first's, and its mass both's."""

    doublet: Doublet

    def curve(self, peaks: Peaks) -> Array:
        return self._single.curve(Peaks.joined(self._parts(peaks)))

    def images(self, peaks: Peaks) -> Matrix:
        first, second = map(self._single.images, self._parts(peaks))
        return first + second

    def jacobian(self, peaks: Peaks, precision: float) -> Matrix:
        first, second = (self._single.jacobian(part, precision) for part in self._parts(peaks))
        chain = np.ones((3, len(peaks)))
        chain[1] = self.doublet.second(peaks.position[:, 0])[1]
        return first + sparse.diags_array(chain.ravel()) @ second if len(peaks) else first

    def strains(self, peaks: Peaks, precision: float) -> Matrix:
        first, second = (self._single.strains(part, precision) for part in self._parts(peaks))
        return first + second

    def single_lines(self, y: Array) -> Array:
        """Rachinger's correction: from left to right, take away what the first peaks imply."""
        count, share = len(y), self.doublet.share
        source = _scattered(self.x, 1 / self.doublet.ratio)
        place = np.minimum(np.interp(source, self.x, np.arange(count)), np.arange(count))
        left, weight = place.astype(int), place % 1
        columns = np.append(left, np.minimum(left + 1, np.arange(count)))
        entries = (np.append(1 - weight, weight), (np.tile(np.arange(count), 2), columns))
        copy = sparse.csr_array(entries, shape=(count, count))
        return spsolve_triangular(
            sparse.csr_matrix((1 - share) * sparse.eye(count) + share * copy), y
        )

    def _parts(self, peaks: Peaks) -> list[Peaks]:
        second = replace(peaks, position=self.doublet.second(peaks.position)[0])
        return [peaks.scaled(1 - self.doublet.share), second.scaled(self.doublet.share)]

    @cached_property
    def _single(self) -> PeakModel:
        return PeakModel(**{field.name: getattr(self, field.name) for field in fields(PeakModel)})
