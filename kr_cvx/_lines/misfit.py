"""By how much the residuals say that standard errors are too small."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from kr_cvx._lines.peaks import Peaks
from kr_cvx._lines.samples import Samples
from kr_cvx._util.arrays import Array, Mask

SURROUNDINGS = 2.0  # In a peak's widths, to each side.
UNLIKELY = 1e-3  # The chance that noise alone makes a peak count as poorly fitted.
DOUBTFUL = 0.02  # And that it gives a peak larger errors than the others.
OUTLIER = 6.0  # In standard errors. A spike like this says nothing about the noise elsewhere.
MEDIAN_SQUARE = 0.454936423119572  # Of N(0, 1).
MEMORY = 1.5  # In widths. Correlation beyond it adds nothing to the error of a peak.


@dataclass(frozen=True)
class Misfit:
    """Factors on variances: 1 means that σ and the model are right."""

    calm: Mask  # The samples that are neither outliers nor near a poorly fitted peak.
    level: float  # Their reduced χ².
    overall: float  # The same, but at least 1, and raised if the residuals are correlated.
    local: Array  # For each peak: `overall`, or more where the residuals are larger.
    poor: Mask


def judge(samples: Samples, peaks: Peaks, residual: Array, freedom: Array) -> Misfit:
    """Weigh residuals in units of σ. `freedom` is the variance that noise would leave in each."""
    reach = SURROUNDINGS * samples.fwhm(peaks)
    windows = list(map(slice, *samples.between(peaks.position - reach, peaks.position + reach)))
    squares = np.array([residual[window] @ residual[window] for window in windows])
    degrees = np.array([max(freedom[window].sum(), 1) for window in windows])

    guess = max(float(np.median(residual**2)) / MEDIAN_SQUARE / max(freedom.mean(), 0.1), 1)
    calm = np.abs(residual) < OUTLIER * np.sqrt(guess)
    for k in np.flatnonzero(chdtrc(degrees, squares / guess) < UNLIKELY):
        calm[windows[k]] = False
    enough = freedom[calm].sum() >= 1
    level = float(residual[calm] @ residual[calm] / freedom[calm].sum()) if enough else guess
    per_width = len(residual) * samples.typical_fwhm / np.ptp(samples.x)
    repeats = _repeats(residual[calm], MEMORY * per_width)
    overall = max(level * repeats, 1)

    chance = chdtrc(degrees / repeats, squares / overall)
    local = np.full(len(peaks), overall)
    for k in np.flatnonzero(chance < DOUBTFUL):
        around = residual[windows[k]]
        most = MEMORY * len(around) / (2 * SURROUNDINGS)
        local[k] = max(squares[k] / degrees[k] * _repeats(around, most), overall)
    return Misfit(calm, level, overall, local, chance < UNLIKELY)


def _repeats(residual: Array, most: float) -> float:
    """How many samples hold one independent value: (1 + ρ)/(1 − ρ) if neighbours correlate by ρ.

    A wrong shape, like smoothed noise, does not average out as white noise does.
    """
    rho = correlation(residual)
    return min((1 + rho) / (1 - rho), max(most, 1))


def correlation(residual: Array) -> float:
    """That of neighbouring residuals, or 0 if white noise could give as much.

    Residuals well below σ, however smooth, show little: the rest of σ counts as white.
    """
    total, shared = max(float(residual @ residual), len(residual)), residual[1:] @ residual[:-1]
    return float(shared / total) if shared * np.sqrt(len(residual)) > 3 * total else 0.0
