"""All that lies under the peaks of a spectrum: the background, dips, and the peaks' own skirts.

Each is a few columns of the model, so every fit and every error allows for it, and the convex step
stays convex. Skirts and dips are drawn anew as the peaks become better known.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import map_coordinates

from kr_cvx._losses.background import spline_background
from kr_cvx._peaks.model import WIDEST, Peaks, squared_norms
from kr_cvx._peaks.noise import CLEAR, Noise
from kr_cvx._peaks.refit import Fit, dense
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._util.arrays import Array, Mask

PIECES = (2, 4, 8, 16)  # Of a spline that may join the background.
LEAST_PIECE = 10.0  # In widths. A shorter piece would take up part of the peaks.


class Skirt(Enum):
    """A lopsided curve that goes with every peak, in proportion to its area."""

    STEP = "a step in the background"  # Shirley's, from electrons that lost energy.
    DISPERSION = "a lopsided shape, as from a phase error"  # The peak's Hilbert transform.


def skirts_of(model: SpectrumModel, peaks: Peaks) -> dict[Skirt, Array]:
    """Each kind of skirt, summed over the peaks. They are drawn on a fine and even axis."""
    peaks = peaks[~model.at_limits(peaks)[1]]
    first, last = model.bounds[:, 0]
    finest = model.resolution[0] * peaks.width.min(initial=1) / 2
    count = int(min((last - first) / finest, 8 * len(model.x))) + 2
    x, step = np.linspace(first, last, count, retstep=True)
    stretch = model.stretch_at(x[:, None])
    sigma = np.full(count, model.sigma.min())
    curve = replace(model, axes=(x,), sigma=sigma, stretch=stretch).curve(peaks)
    size = next_fast_len(4 * count, real=True)
    fine = {
        Skirt.STEP: step * (curve.cumsum() - curve / 2),
        Skirt.DISPERSION: irfft(-1j * rfft(curve, size), size)[:count],
    }
    places = (model.x[None] - first) / step
    return {kind: map_coordinates(values, places, mode="nearest") for kind, values in fine.items()}


@dataclass(frozen=True)
class Ground:
    """The parts of the ground. Curves have a value for each sample."""

    given: Array  # The user's columns, shape (m, k).
    supple: bool  # Whether they are a polynomial. Then a spline may join them,
    spacing: float = np.inf  # with knots this far apart.
    skirts: dict[Skirt, Array] = field(default_factory=dict)
    dips: Peaks = field(default_factory=lambda: Peaks.none(1))  # Their masses are negative.

    def under(self, model: SpectrumModel) -> SpectrumModel:
        """The model with this ground. A dip's columns let it deepen, move and widen a little."""
        columns = [self.given, *self.skirts.values()]
        if np.isfinite(self.spacing):
            columns.append(spline_background(model.x, self.spacing))
        if len(self.dips):
            bare = replace(model, sigma=np.ones(len(model.x)), correlation=0.0)
            columns.append(dense(bare.jacobian(self.dips, 0.0)).T)
        joined = np.column_stack(columns)
        return replace(model, columns=joined[:, joined.any(axis=0)])

    def restricted(self, kept: Mask) -> Ground:
        """The ground at some of the samples."""
        skirts = {kind: curve[kept] for kind, curve in self.skirts.items()}
        return replace(self, given=self.given[kept], skirts=skirts)

    def with_spline(self, model: SpectrumModel, y: Array, peaks: Peaks) -> Ground:
        """With the spline that the residual clearly needs beside the polynomial, or with none."""
        if not self.supple:
            return self
        chosen = replace(self, spacing=np.inf)
        best = Fit.of(chosen.under(model), y, peaks)
        left = best.residual
        for spacing in (np.ptp(model.x) / pieces for pieces in PIECES):
            if spacing >= LEAST_PIECE * np.median(model.usual_fwhm(model.x)):
                ground = replace(self, spacing=spacing)
                supple = ground.under(model)
                bent = Fit(supple, peaks, supple.flatten(left))
                terms = max(supple.basis.shape[1] - best.model.basis.shape[1], 1)
                # A peak that is still missing would count as often as it has samples.
                variance = max(Noise.of(bent).variance, bent.chi2 / bent.freedom * model.blur[0])
                if best.chi2 - bent.chi2 > CLEAR**2 * terms * variance:
                    best, chosen = bent, ground
        return self if np.isclose(chosen.spacing, self.spacing, rtol=1 / 4, atol=0) else chosen


def true_dips(fit: Fit, z: float) -> Mask:
    """The peaks that point down, by z standard errors more than all others point up there.

    A broad one is left to the background, and one within a peak would only mend its shape.
    """
    model, peaks = fit.model, fit.peaks
    narrow = peaks.width < WIDEST * model.usual_width(peaks.position)
    images = model.images(peaks)
    errors = np.sqrt(squared_norms(images) * Noise.of(fit).near(fit, peaks)[0])
    return (peaks.mass < 0) & narrow & (images @ images.sum(axis=0) > z * errors)
