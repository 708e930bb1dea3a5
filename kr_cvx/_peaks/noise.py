"""What the residuals of a fit say about the noise."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from kr_cvx._arrays import Array, Mask
from kr_cvx._peaks.model import T, Peaks
from kr_cvx._peaks.refit import Fit
from kr_cvx._workflows.parameters import NORMAL_QUARTILE

CLEAR = 3.0  # In standard errors: what noise alone hardly gives.
UNLIKELY = 1e-3  # The chance that noise alone makes a peak count as poorly fitted.
OUTLIER = 6.0  # In standard errors. A spike like this says nothing about the noise elsewhere.
MEMORY = 3.5  # In resolutions. Correlation beyond it adds nothing to the error of a peak.
RAD = T("RAD", 4.7)


@dataclass(frozen=True)
class Misfit:
    """Factors on variances: 1 means that σ and the model are right."""

    regular: Mask  # The samples that are neither outliers nor near a poorly fitted peak.
    level: float  # Their reduced χ².
    overall: float  # The same, but at least 1, and raised if the residuals are correlated.
    local: Array  # For each peak: `overall`, or more where the residuals are clearly larger.
    poor: Mask


def misfit(fit: Fit) -> Misfit:
    """Compare the residuals with the noise, everywhere and around each peak."""
    model, residual = fit.model, fit.residual
    windows = model.windows(fit.peaks, RAD)
    around = residual[windows.sample]
    squares, counts = windows.totals(around**2), np.diff(windows.starts)
    degrees = np.maximum(counts - len(model.axes) - 2, 1)
    share = fit.freedom / len(residual)
    guess = max(robust_deviation(residual) ** 2 / share, 1)
    regular = residual**2 < OUTLIER**2 * guess
    regular[windows.sample[windows.each(chdtrc(degrees, squares / guess) < UNLIKELY)]] = False
    level = float(np.mean(residual[regular] ** 2)) / share if regular.any() else guess
    rho = correlation(residual[regular])
    repeats = float(_repeats(rho, MEMORY * model.blur[-1])) ** len(model.axes)
    overall = max(level * repeats, 1)
    chance = chdtrc(degrees / repeats, squares / overall)
    shared = windows.totals(around * residual[windows.sample - 1])
    rho = _significant(shared / np.maximum(squares, counts + 1), counts)
    local = squares / degrees * _repeats(rho, MEMORY * counts / (2 * RAD))
    return Misfit(regular, level, overall, np.maximum(local * (chance < T("DOUBT", 0.02)), overall), chance < UNLIKELY)


def variance_near(fit: Fit, peaks: Peaks, overall: float) -> Array:
    """The variance against which a change near each of any peaks is judged."""
    if T("HARSH", 0) == 2:
        windows = fit.model.windows(peaks, T("VRAD", 4))
        counts = np.diff(windows.starts).clip(1)
        mean = windows.totals(fit.model.smooth(fit.residual, T("SH", 0.5)).ravel()[windows.sample] ** 2) / counts
        degrees = counts / np.prod(np.maximum(fit.model.blur * T("SH", 0.5) * np.sqrt(2 * np.pi), 1))
        return np.maximum(mean * (chdtrc(degrees, degrees * mean / overall) < T("DOUBT", 0.02)), overall)
    if T("HARSH", 0):
        windows = fit.model.windows(peaks, RAD)
        around = fit.residual[windows.sample]
        squares, counts = windows.totals(around**2), np.diff(windows.starts)
        degrees = np.maximum(counts - len(fit.model.axes) - 2, 1)
        rho = _significant(windows.totals(around * fit.residual[windows.sample - 1]) / np.maximum(squares, counts + 1), counts)
        local = squares / degrees * _repeats(rho, MEMORY * fit.model.blur[-1] * peaks.width / np.median(fit.model.usual_width(peaks.position)) if len(peaks) else 1)
        return np.maximum(local * (chdtrc(degrees, squares / overall) < T("DOUBT", 0.02)), overall)
    windows = fit.model.windows(peaks, T("VRAD", 4))
    squares, counts = windows.totals(fit.residual[windows.sample] ** 2), np.diff(windows.starts)
    excess = squares - overall * (counts + T("VS", 1) * np.sqrt(2 * counts))
    return overall + np.maximum(excess, 0) / np.clip(counts, 1, T("SHAPES", 15) )


def robust_deviation(values: Array) -> float:
    """The standard deviation about zero, from the median size."""
    return float(np.median(np.abs(values))) / NORMAL_QUARTILE


def correlation(residual: Array) -> float:
    """That of consecutive residuals, or 0 if white noise could give as much.

    Residuals well below σ, however smooth, show little: the rest of σ counts as white.
    """
    total = max(residual @ residual, len(residual), 1)
    return float(_significant(residual[1:] @ residual[:-1] / total, len(residual)))


def _significant(rho: Array, count: Array | int) -> Array:
    return np.where(rho * np.sqrt(count) > CLEAR, rho, 0)


def _repeats(rho: Array | float, most: Array) -> Array:
    """How many samples hold one independent value: (1 + ρ)/(1 − ρ) if neighbours correlate by ρ.

    A wrong shape, like smoothed noise, does not average out as white noise does.
    """
    return np.maximum((1 + rho) / np.maximum(1 - rho, (1 + rho) / np.maximum(most, 1)), 1)
