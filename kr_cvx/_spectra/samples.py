"""What a fit shows about the samples: their noise and spikes, the kernel and the background.

Whatever is wrong among these would otherwise be mended by false peaks, or would pass for noise and
hide the weak lines.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import compress

import numpy as np

from kr_cvx._operators.kernels import Gaussian, Kernel, PseudoVoigt
from kr_cvx._peaks.model import NARROWEST, WIDEST, WIDTH_SPREAD, Peaks, fwhm_of
from kr_cvx._peaks.noise import OUTLIER, Noise, correlation
from kr_cvx._peaks.refit import ROUGH, Fit, refit
from kr_cvx._spectra.departures import ShapeRegression
from kr_cvx._spectra.ground import Ground, skirts_of, true_dips
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._spectra.noise import ROUGHLY, SHARPEST, Stated, spikes, with_shape_error
from kr_cvx._util.arrays import Array, Mask

BENT = 4.0  # In standard errors: what it takes to depart from the given shape.
MOST_CORRELATION = 0.75  # With more, the fit would follow little but the errors in the shapes.
SAME_SHARE = 0.03  # Lorentzian shares this close give the same peaks.


class Flaw(Enum):
    """Why a sample was set aside, as a notice about its place."""

    SATURATED = "The data are saturated at {}; those samples were set aside."
    DEAD = "The zeros at {} are no measurements, and were set aside."
    SPIKE = "No peak explains the data at {}; so sharp a spike was set aside."


@dataclass(frozen=True)
class Samples:
    """The data and their model, whose σ also allows for errors in the peaks' shape."""

    model: SpectrumModel
    y: Array
    sigma: Array  # The noise alone.
    noise: Stated
    given: Kernel
    ground: Ground
    aside: dict[Flaw, Array] = field(default_factory=dict)  # The places of the flawed samples.
    tail_share: tuple[float, float] = (np.nan, np.inf)  # The best Lorentzian one, and its error.
    stride: int = 1  # Of so many samples in a row, one was kept.

    def fit(self, peaks: Peaks) -> Fit:
        """The peaks as they are, set against the data."""
        return Fit.of(self.model, self.y, peaks)

    def against_noise(self, peaks: Peaks) -> Fit:
        """The same, in units of the noise alone."""
        return Fit.of(replace(self.model, sigma=self.sigma, correlation=0.0), self.y, peaks)

    def left(self, peaks: Peaks) -> Array:
        """The data less the peaks and the best background."""
        rest = self.y - self.model.curve(peaks)
        return rest - self.model.background(rest)

    def restricted(self, kept: Mask) -> Samples:
        """Some of the samples."""
        return replace(
            self,
            model=self.model.restricted(kept),
            y=self.y[kept],
            sigma=self.sigma[kept],
            ground=self.ground.restricted(kept),
        )

    def without(self, flawed: Mask, flaw: Flaw = Flaw.SPIKE) -> Samples:
        """The other samples."""
        if not flawed.any():
            return self
        places = np.union1d(self.aside.get(flaw, []), self.model.x[flawed])
        return replace(self.restricted(~flawed), aside=self.aside | {flaw: places})

    def on(self, ground: Ground) -> Samples:
        """The same samples, with another ground."""
        return replace(self, model=ground.under(self.model), ground=ground)

    def resembles(self, other: Samples) -> bool:
        """Whether both would give about the same peaks."""
        bent = abs(lorentzian_share(self.model.kernel) - lorentzian_share(other.model.kernel))
        if self.model.columns.shape != other.model.columns.shape or bent > SAME_SHARE:
            return False
        return bool(np.median(self.model.sigma / other.model.sigma) > ROUGHLY)

    def revised(self, fit: Fit, z: float) -> tuple[Samples, Fit]:
        """The samples in the light of a fit, and that fit on them."""
        data, fit = self._without_sharpest(fit)
        data, fit = data._with_spline(fit)
        data, fit = data.with_dips(fit, Peaks.none(1), z)
        data, fit = data.with_better_shape(fit)
        model, peaks, left = data.model, fit.peaks, data.left(fit.peaks)
        level = Noise.of(data.against_noise(peaks)).level
        sigma = data.noise.revised(data.sigma, data.y - left, left, level)
        lines = model.curve(peaks[model.relative_width(peaks) < WIDEST])
        raised = with_shape_error(sigma, lines, left, model.blur[0])
        # Allowing for correlation keeps a background that is slightly wrong from hiding weak lines.
        rho = min(correlation((left / raised)[Noise.of(fit).regular]), MOST_CORRELATION)
        model = replace(model, sigma=raised, typical=typical_width(fit), correlation=rho)
        data = replace(data, model=model, sigma=sigma)
        data = data.without(spikes(model, left, raised * max(level, 1) ** 0.5))
        return data, data.fit(peaks)

    def with_dips(self, fit: Fit, more: Peaks, z: float) -> tuple[Samples, Fit]:
        """After a refit of the known dips and of `more`, with those that hold up."""
        if not len(dips := self.ground.dips + more):
            return self, fit
        bare = self.on(replace(self.ground, dips=dips[:0]))
        both = refit(bare.fit(fit.peaks + dips))
        data = self.on(replace(self.ground, dips=both.peaks[true_dips(both, z)]))
        return data, refit(data.fit(both.peaks[: len(fit.peaks)]))

    def with_better_shape(self, fit: Fit) -> tuple[Samples, Fit]:
        """With the skirts and the Lorentzian share that the peaks clearly have in common."""
        if not len(fit.peaks):
            return self, fit
        skirts, eta = skirts_of(self.model, fit.peaks), lorentzian_share(self.model.kernel)
        # The weights that allow for a wrong shape would leave only the far tails to judge it by.
        plain = self.on(replace(self.ground, skirts={})).against_noise(fit.peaks)
        curves = np.vstack([*skirts.values(), self._skew(fit.peaks), self.tails(fit.peaks)])
        optional = np.arange(len(curves)) < len(skirts)
        found = ShapeRegression.of(plain, curves).clear_departures(optional, BENT)
        skirts = dict(compress(skirts.items(), found.amounts))

        best, error = float(np.clip(eta + found.amounts[-1], 0, 1)), float(found.errors[-1])
        bent = abs(best - lorentzian_share(self.given)) > BENT * error
        kernel = PseudoVoigt(fwhm_of(self.given), best) if bent else self.given
        data = replace(self, tail_share=(best, error))
        settled = kernel is self.model.kernel or (bent and abs(best - eta) < error)
        if settled and not skirts and not self.ground.skirts:
            return data, fit
        data = replace(data, model=replace(self.model, kernel=kernel))
        data = data.on(replace(self.ground, skirts=skirts))
        return data._redrawn(refit(data.fit(fit.peaks)))

    def _skew(self, peaks: Peaks) -> Array:
        """The change of the peaks if each leans to one side, and its far tails stay as they are."""
        step = self.model.resolution * peaks.width[:, None]
        left, right = (replace(peaks, position=peaks.position + k * step) for k in (-1, 1))
        return self.model.curve(right + left.scaled(-1))

    def tails(self, peaks: Peaks) -> Array:
        """As a row, the change of the peaks from a Gaussian to a Lorentzian shape."""
        kernels = (PseudoVoigt(fwhm_of(self.given), eta) for eta in (0, 1))
        return np.diff([replace(self.model, kernel=each).curve(peaks) for each in kernels], axis=0)

    @property
    def tail_doubt(self) -> float:
        """How far the Lorentzian share in use may be off. A given one holds if the data agree."""
        best, error = self.tail_share
        offset = abs(best - lorentzian_share(self.model.kernel))
        if self.model.kernel is not self.given:
            return float(np.hypot(offset, error))
        return offset if offset > 2 * error else 0.0

    def _redrawn(self, fit: Fit) -> tuple[Samples, Fit]:
        """With the skirts of the peaks as they now stand."""
        if not self.ground.skirts:
            return self, fit
        skirts = skirts_of(self.model, fit.peaks)
        data = self.on(replace(self.ground, skirts={k: skirts[k] for k in self.ground.skirts}))
        return data, refit(data.fit(fit.peaks))

    def _without_sharpest(self, fit: Fit) -> tuple[Samples, Fit]:
        """Without the top of each of a few peaks that want to be too narrow for the samples."""
        model, peaks = self.model, fit.peaks
        at = model.x.searchsorted(peaks.position[:, 0]).clip(1, len(model.x) - 1)
        sharp = model.at_limits(peaks)[0]
        sharp &= fwhm_of(model.kernel) * peaks.width < SHARPEST * np.diff(model.x)[at - 1]
        if not 0 < sharp.sum() < len(peaks) / 4:
            return self, fit
        top = at[sharp] - (self.y[at[sharp] - 1] > self.y[at[sharp]])
        data = self.without(np.isin(np.arange(len(self.y)), top))
        rest = data.model.peaks(peaks.position[sharp], peaks.mass[sharp] / 2)
        trial = refit(data.fit(peaks[~sharp] + rest))
        ground = np.interp(
            model.x, data.model.x, data.model.background(data.y - data.model.curve(trial.peaks))
        )
        excess = (self.y - model.curve(trial.peaks) - ground)[top] / model.sigma[top]
        # A peak that only mended another's shape leaves no outlier behind.
        spiked = top[excess > OUTLIER * Noise.of(trial).near(trial, rest)[0] ** 0.5]
        if not len(spiked):
            return self, fit
        data = self.without(np.isin(np.arange(len(self.y)), spiked))
        return data, refit(data.fit(trial.peaks))

    def _with_spline(self, fit: Fit) -> tuple[Samples, Fit]:
        """With the spline that the background needs. Peaks as wide as they may be yield to it."""
        peaks = fit.peaks[~self.model.at_limits(fit.peaks)[1]]
        ground = self.ground.with_spline(self.model, self.y, peaks)
        if ground is self.ground:
            return self, fit
        data = self.on(ground)
        return data, refit(data.fit(peaks))


def typical_width(fit: Fit) -> float:
    """The kernel's own width, 1, unless three quarters of the precise widths say otherwise."""
    measured = fit.peaks[Noise.of(fit).variance ** 0.5 * fit.errors(ROUGH)[-1] < WIDTH_SPREAD / 2]
    widths = measured.width / fit.model.stretch_at(measured.position)
    widths = widths[(widths > NARROWEST / 2) & (widths < WIDEST)]
    return float(np.clip(1, *np.quantile(widths, [0.25, 0.75]))) if len(widths) > 2 else 1.0


def lorentzian_share(kernel: Kernel) -> float:
    """That of a built-in kernel, or NaN."""
    if isinstance(kernel, PseudoVoigt):
        return kernel.eta
    return 0 if isinstance(kernel, Gaussian) else np.nan
