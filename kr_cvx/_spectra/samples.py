"""What a fit shows about the samples: their noise and spikes, the kernel and the background.

Whatever is wrong among these would otherwise be mended by false peaks, or would pass for noise and
hide the weak lines.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._losses.background import spline_background
from kr_cvx._operators.kernels import Gaussian, Kernel, PseudoVoigt
from kr_cvx._peaks.model import NARROWEST, WIDEST, WIDTH_SPREAD, Peaks, fwhm_of
from kr_cvx._peaks.noise import CLEAR, OUTLIER, Noise, correlation
from kr_cvx._peaks.refit import ROUGH, Fit, refit
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._spectra.noise import ROUGHLY, SHARPEST, Stated, spikes, with_shape_error
from kr_cvx._util.arrays import Array, Mask

PIECES = (2, 4, 8, 16)  # Of a spline that may join the background.
LEAST_PIECE = 10.0  # In widths. A shorter piece would take up part of the peaks.
BENT = 4.0  # In standard errors: what it takes to depart from the given Lorentzian share.
MOST_CORRELATION = 0.75  # With more, the fit would follow little but the errors in the shapes.
SAME_SHARE = 0.03  # Lorentzian shares this close give the same peaks.


@dataclass(frozen=True)
class Samples:
    """The data and their model, whose σ also allows for errors in the peaks' shape."""

    model: SpectrumModel
    y: Array
    sigma: Array  # The noise alone.
    noise: Stated
    given: Kernel
    terms: int | None  # Of the background, if it is a polynomial. Then a spline may join it,
    spacing: float = np.inf  # with knots this far apart.
    spikes: tuple[float, ...] = ()  # The places of the samples that were set aside.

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

    def without(self, spiked: Mask) -> Samples:
        """The other samples."""
        places = (*np.union1d(self.spikes, self.model.x[spiked]).tolist(),)
        model = self.model.restricted(~spiked)
        return replace(
            self, model=model, y=self.y[~spiked], sigma=self.sigma[~spiked], spikes=places
        )

    def resembles(self, other: Samples) -> bool:
        """Whether both would give about the same peaks."""
        bent = abs(lorentzian_share(self.model.kernel) - lorentzian_share(other.model.kernel))
        if (len(self.y), self.spacing) != (len(other.y), other.spacing) or bent > SAME_SHARE:
            return False
        return bool(np.median(self.model.sigma / other.model.sigma) > ROUGHLY)

    def revised(self, fit: Fit) -> tuple[Samples, Fit]:
        """The samples in the light of a fit, and that fit on them."""
        data, fit = self._without_sharpest(fit)
        data, fit = data._with_spline(fit)
        data, fit = data.with_better_kernel(fit)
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

    def with_better_kernel(self, fit: Fit) -> tuple[Samples, Fit]:
        """After a Gauss-Newton step in the Lorentzian share, if the data clearly want one."""
        eta, fwhm = lorentzian_share(self.model.kernel), fwhm_of(self.given)
        if not len(fit.peaks) or np.isnan(eta):
            return self, fit
        # The weights that allow for a wrong shape would leave only the far tails to judge it by.
        same = np.array_equal(self.sigma, self.model.sigma) and not self.model.correlation
        plain = fit if same else refit(self.against_noise(fit.peaks))
        ends = [
            replace(plain.model, kernel=PseudoVoigt(fwhm, k)).curve(plain.peaks) for k in (0, 1)
        ]
        (score,), (precision,) = plain.further(plain.model.whiten(np.diff(ends, axis=0)))
        better = float(np.clip(eta + score / precision, 0, 1))
        error = Noise.of(plain).variance ** 0.5 / precision
        bent = abs(better - lorentzian_share(self.given)) > BENT * error
        kernel = PseudoVoigt(fwhm, better) if bent else self.given
        if kernel is self.model.kernel or (bent and abs(better - eta) < error):
            return self, fit
        data = replace(self, model=replace(self.model, kernel=kernel))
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
        """With the spline that the residual clearly needs beside the polynomial, or with none."""
        if self.terms is None:
            return self, fit
        x, peaks = self.model.x, fit.peaks[~self.model.at_limits(fit.peaks)[1]]
        polynomial, chosen = self.model.columns[:, : self.terms], np.inf
        best = Fit.of(replace(self.model, columns=polynomial), self.y, peaks)
        left = best.residual
        for spacing in (np.ptp(x) / pieces for pieces in PIECES):
            if spacing >= LEAST_PIECE * np.median(self.model.usual_fwhm(x)):
                columns = np.hstack([polynomial, spline_background(x, spacing)])
                model = replace(self.model, columns=columns)
                bent = Fit(model, peaks, model.flatten(left))
                terms = max(model.basis.shape[1] - best.model.basis.shape[1], 1)
                # A peak that is still missing would count as often as it has samples.
                variance = max(Noise.of(bent).variance, bent.chi2 / bent.freedom * model.blur[0])
                if best.chi2 - bent.chi2 > CLEAR**2 * terms * variance:
                    best, chosen = bent, spacing
        if np.isclose(chosen, self.spacing, rtol=1 / 4, atol=0):
            return self, fit
        model = replace(self.model, columns=best.model.columns)
        return replace(self, model=model, spacing=chosen), refit(best)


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
