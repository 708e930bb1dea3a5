"""The noise of a spectrum: a first value, a better one from a fit, and the spikes among it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri

from kr_cvx._peaks.model import FOOT
from kr_cvx._peaks.noise import CLEAR, OUTLIER, robust_deviation
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._util.arrays import EPS, Array, Mask, chunks
from kr_cvx._workflows.parameters import NORMAL_QUARTILE, estimate_noise

LEAST_NOISE = 1e-6  # No estimate of σ is below this share of the data's span.
QUIET = 0.2  # The share of the steps between samples that peaks are taken to leave alone.
OVERRATED = 0.85  # A noise below this share of the usual estimate replaces it.
ROUGHLY = 0.7  # What is known only roughly, such as the kernel's width, may be this share of it.
SHARPEST = 2.0  # In steps: the least FWHM at which a peak that is unlike the kernel is no spike.
FOLLOWS = 0.01  # The share by which rounding may keep a σ from rising with y.
LONGEST_SPIKE, FLANK = 3, 4  # In samples. A spike is judged against the flank on each side.


@dataclass(frozen=True)
class Stated:
    """A σ that was given."""

    def revised(self, sigma: Array, fitted: Array, left: Array, level: float) -> Array:
        """σ after a fit that leaves the residual `left`, whose reduced χ² is `level`."""
        return sigma

    def anew(self, y: Array, sigma: Array) -> tuple["Stated", Array]:
        """The noise and σ for a part `y` of the samples, which had this σ."""
        return self, sigma


@dataclass(frozen=True)
class Counted(Stated):
    """The root of the fitted count. Weights from the counts themselves favour the low ones."""

    def revised(self, sigma: Array, fitted: Array, left: Array, level: float) -> Array:
        return counting_noise(np.abs(fitted))


@dataclass(frozen=True)
class Following(Stated):
    """A given σ that is a rising function of y, as √N is. It is read at the fitted value instead.

    Otherwise the samples that fell low would have the most weight, and pull the fit down.
    """

    values: Array  # Ascending.
    variances: Array
    sign: int

    @classmethod
    def of(cls, y: Array, sigma: Array, sign: int) -> Stated:
        """For a given σ. One that does not follow y is taken as it stands."""
        order = np.lexsort((sigma, y))
        highest = np.maximum.accumulate(sigma[order])
        follows = (sigma[order] > (1 - FOLLOWS) * highest).all() and np.ptp(sigma) > 0
        return cls(y[order], highest**2, sign) if follows else Stated()

    def revised(self, sigma: Array, fitted: Array, left: Array, level: float) -> Array:
        return np.sqrt(np.interp(self.sign * fitted, self.values, self.variances))


@dataclass(frozen=True)
class Estimated(Stated):
    """σ from the data: one value, unless the noise clearly rises with the signal.

    Fourth differences give `most`. Peaks that are barely sampled pass for noise in them, so a σ
    that is clearly smaller, from the residuals of a fit, takes its place.
    """

    least: float
    most: float
    sign: int  # That of the data in the fit, which turns dips into peaks.

    @classmethod
    def of(cls, y: Array, sign: int) -> "Estimated":
        # Sparse counts are mostly equal, but are known no better than to their rounding.
        rounding = np.diff(np.unique(y)).min(initial=np.ptp(y)) / 2
        least = float(max(LEAST_NOISE * np.ptp(y), EPS**0.5 * np.abs(y).max(), rounding)) or 1.0
        return cls(least, max(estimate_noise(y), least), sign)

    def anew(self, y: Array, sigma: Array) -> tuple[Stated, Array]:
        noise = Estimated.of(y, self.sign)
        return noise, noise.first(y)

    def first(self, y: Array) -> Array:
        """σ before any fit, from the smallest steps between samples."""
        quiet = np.quantile(np.abs(np.diff(y)), QUIET) / (2**0.5 * ndtri((1 + QUIET) / 2))
        return np.full(
            len(y), self._chosen(quiet) if 0 < quiet < ROUGHLY * self.most else self.most
        )

    def revised(self, sigma: Array, fitted: Array, left: Array, level: float) -> Array:
        flat = np.full(len(sigma), self._chosen(np.median(sigma) * level**0.5))
        # Second differences hold the noise, and little of what a wrong model leaves.
        rough, signal = np.diff(left, 2) / 6**0.5, self.sign * fitted
        signal = signal - signal.min()
        growth = variance_growth(rough / flat[0], signal[1:-1], repeats=2)
        if not growth:
            return flat
        shape = np.sqrt(1 + growth * signal)
        return np.maximum(robust_deviation(rough / shape[1:-1]) * shape, self.least)

    def _chosen(self, noise: float) -> float:
        return max(noise, self.least) if noise < OVERRATED * self.most else self.most


def variance_growth(residual: Array, term: Array, repeats: float) -> float:
    """The likeliest g in a variance proportional to 1 + g·term, or 0 unless the data are clear.

    Residuals are in units of σ, and `repeats` of them hold one independent value. They are taken to
    follow Student's law with four degrees, so that a few bad samples cannot decide.
    """
    if not term.any():
        return 0.0

    growths = np.append(0, 2.5 ** np.arange(16) / term.max())
    costs = np.empty(len(growths))
    for part in chunks(len(growths), len(term)):
        factor = 1 + growths[part, None] * term
        typical = np.median(np.abs(residual) / np.sqrt(factor), axis=1) / NORMAL_QUARTILE
        variance = factor * np.maximum(typical, 1 / 2)[:, None] ** 2
        costs[part] = np.sum(np.log(variance) + 5 * np.log1p(residual**2 / variance / 4), axis=1)
    return float(growths[costs.argmin()]) if costs[0] - costs.min() > repeats * CLEAR**2 else 0.0


def with_shape_error(sigma: Array, curve: Array, left: Array, blur: float) -> Array:
    """σ, raised near the peaks by a share of their height, if residuals show that they need it.

    No strong peak is the kernel to within the noise. At full weight its misfit would bend the
    background, call for peaks to mend it, and pass for noise around the weak lines.
    """
    span = 2 * int(FOOT * blur) + 1
    height = maximum_filter1d(curve, span) / sigma
    # The worst place is left out. If the misfit is only there, it may be a missing peak.
    others = np.abs(np.arange(len(left)) - np.abs(left / sigma).argmax()) > 2 * span
    growth = variance_growth((left / sigma)[others], height[others] ** 2, blur)
    return sigma * np.sqrt(1 + growth * height**2)


def counting_noise(rate: Array) -> Array:
    """The σ of counts. The floor keeps a stray count on an empty background from being a peak."""
    return np.sqrt(np.maximum(rate, 1))


def spikes(model: SpectrumModel, values: Array, sigma: Array) -> Mask:
    """The short runs of samples that stand out, up or down, more sharply than any peak could.

    A peak raises its flanks too. A run is a spike if it stands twice as far above them as the
    narrowest peak would, for the largest step that they show.
    """
    found = np.zeros(len(values), bool)
    step = np.maximum(*sliding_window_view(np.pad(np.diff(model.x), 1), 2).T)
    narrow = ROUGHLY * model.usual_fwhm(model.x)
    fwhm = narrow / np.maximum(step, narrow / SHARPEST)
    for length in range(1, min(LONGEST_SPIKE, len(values) - 2 * FLANK) + 1):
        starts = np.arange(len(values) - length + 1)
        # At an end of the data, the one flank stands for both.
        left, right = (
            starts[:, None] - 1 - np.arange(FLANK),
            starts[:, None] + length + np.arange(FLANK),
        )
        left, right = (
            np.where(left[:, :1] < 0, right, left),
            np.where(right[:, :1] >= len(values), left, right),
        )
        flanks = values[np.array([left, right]).clip(0, len(values) - 1)]
        run, beside = sliding_window_view(values, length), flanks[..., 0]
        excess = np.maximum(
            run.min(axis=1) - beside.max(axis=0), beside.min(axis=0) - run.max(axis=1)
        )
        distance = (length - 1) / 2 + np.arange(3)[:, None]
        top, first, second = 2.0 ** -((2 * distance / fwhm[starts]) ** 2)
        steep = excess * (first - second) > 2 * (top - first) * np.abs(np.diff(flanks)).max(
            axis=(0, 2)
        )
        hits = starts[steep & (excess > OUTLIER * sigma[left[:, 0]])]
        found[hits[:, None] + np.arange(length)] = True
    return found
