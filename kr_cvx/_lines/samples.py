"""A spectrum, with the shapes of its peaks and of its background."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._lines.peaks import Peaks
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Kernel
from kr_cvx._util.arrays import Array, Indices, chunks

INDEPENDENT = 1e-10  # Backgrounds that the others mimic better than this add only rounding.


def fwhm_of(kernel: Kernel) -> float:
    """Exact for the built-in kernels. For others it is that of a Gaussian of equal resolution."""
    return FWHM_PER_SIGMA * float(np.max(kernel.resolution))


def scores(rows: Array, residual: Array) -> tuple[Array, Array]:
    """How much of each row a residual holds, in standard errors, and one over that error."""
    sizes = np.linalg.norm(rows, axis=1)
    return np.divide(rows @ residual, sizes, out=np.zeros(len(rows)), where=sizes > 0), sizes


@dataclass(frozen=True)
class Samples:
    """Data y ± σ at ascending x, where the kernel is `stretch` times as wide as it was given."""

    x: Array
    y: Array
    sigma: Array
    stretch: Array
    columns: Array  # They span the background.
    kernel: Kernel
    correlation: float = 0.0  # Of the errors of neighbouring samples.

    def fwhm_at(self, position: Array) -> Array:
        """The kernel's width at these positions."""
        return fwhm_of(self.kernel) * np.interp(position, self.x, self.stretch)

    @property
    def typical_fwhm(self) -> float:
        return fwhm_of(self.kernel) * float(np.median(self.stretch))

    def fwhm(self, peaks: Peaks) -> Array:
        """The peaks' own widths."""
        return peaks.width * self.fwhm_at(peaks.position)

    def between(self, lower: Array, upper: Array) -> tuple[Indices, Indices]:
        """Where the samples in each interval start and stop."""
        return np.searchsorted(self.x, lower), np.searchsorted(self.x, upper, "right")

    def window(self, lower: float, upper: float) -> Samples:
        """The samples in an interval and the next to each side, on a constant background."""
        first, stop = np.searchsorted(self.x, [lower, upper])
        rows = slice(max(first - 1, 0), stop + 1)
        x, y, sigma, stretch = (each[rows] for each in (self.x, self.y, self.sigma, self.stretch))
        level = np.ones((len(x), min(self.columns.shape[1], 1)))
        return Samples(x, y, sigma, stretch, level, self.kernel, self.correlation)

    def lattice(self, per_width: float) -> Array:
        """Those x that are about this many to a width, or all of them where they are fewer."""
        widths = np.append(0, np.cumsum(np.diff(self.x) / self.fwhm_at(self.x[1:])))
        # The odd phase keeps evenly spaced samples off the steps, where rounding would decide.
        steps = np.floor(per_width * widths + 1 / np.pi)
        return self.x[np.unique(steps, return_index=True)[1]]

    def matched_filter(self, places: Array, width: float) -> tuple[Array, Array]:
        """For a lone peak at each of ascending places, its `scores` against y."""
        parts = []
        for part in chunks(len(places), 1, 32):
            probes = Peaks.at(places[part], np.ones(len(places[part])), width)
            foot = 3 * self.fwhm(probes).max()
            near = self.window(probes.position[0] - foot, probes.position[-1] + foot)
            rows = near.standardise(near.profiles(probes)[0])
            parts.append(scores(rows, near.standardise(near.y)))
        score, precision = np.concatenate(parts, axis=1)
        return score, precision

    def profiles(self, peaks: Peaks, order: int = 0) -> list[Array]:
        """Peaks of unit area as rows; for order 1, their derivatives in position and log width."""
        stretch = (self.fwhm(peaks) / fwhm_of(self.kernel))[:, None]
        offsets = (self.x - peaks.position[:, None]) / stretch
        jets = self.kernel.derivatives(offsets[..., None], order)
        value = jets[0] / stretch
        if order == 0:
            return [value]
        slope = jets[1][..., 0] / stretch
        by_width = -value - offsets * slope
        return [
            value,
            self._widening(peaks.position)[:, None] * by_width - slope / stretch,
            by_width,
        ]

    def _widening(self, position: Array) -> Array:
        """The slope of the logarithm of the kernel's width."""
        step = 1e-3 * self.fwhm_at(position)
        return np.log(self.fwhm_at(position + step) / self.fwhm_at(position - step)) / (2 * step)

    def curve(self, peaks: Peaks) -> Array:
        """The sum of the peaks."""
        parts = [peaks[part] for part in chunks(len(peaks), len(self.x), 2**15)]
        return np.sum([part.mass @ self.profiles(part)[0] for part in parts], axis=0)

    def standardise(self, rows: Array) -> Array:
        """Curves, transformed so that their noise is independent and of variance 1."""
        scaled = rows / self.sigma
        if self.correlation:
            scaled[..., 1:] -= self.correlation * scaled[..., :-1]
            scaled[..., 1:] /= np.sqrt(1 - self.correlation**2)
        return scaled

    def whiten(self, rows: Array) -> Array:
        """Standardised curves, less what the background can take up."""
        scaled = self.standardise(rows)
        scaled -= (scaled @ self.basis.T) @ self.basis
        return scaled

    def background(self, curve: Array) -> Array:
        """The background that fits a curve best."""
        return self.basis @ self.standardise(curve) @ self._backgrounds

    @cached_property
    def basis(self) -> Array:
        """Orthonormal rows that span the standardised backgrounds."""
        return self.standardise(self._backgrounds)

    @cached_property
    def _backgrounds(self) -> Array:
        rows = self.standardise(self.columns.T)
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        left, values, _ = np.linalg.svd(rows / sizes, full_matrices=False)
        independent = values > INDEPENDENT
        return (left[:, independent] / values[independent]).T @ (self.columns.T / sizes)
