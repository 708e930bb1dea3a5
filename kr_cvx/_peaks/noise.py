"""What the residuals of a fit say about the noise.

Variances are in units of σ², so 1 means that σ and the model are right.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from kr_cvx._peaks.model import NEIGHBOURHOOD, Peaks, PeakWindows
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.parameters import NORMAL_QUARTILE

COUNTS = "counts"  # The sigma that stands for a variance that grows with the signal.
CLEAR = 3.0  # In standard errors: what noise alone seldom gives at one place.
OUTLIER = 6.0  # And what it gives nowhere.
DOUBTFUL = 0.02  # The chance that noise alone gives a peak a larger variance than the others.
UNLIKELY = 1e-3  # And that it makes a peak count as poorly fitted.


@dataclass(frozen=True)
class Noise:
    """The noise away from outliers and from poorly fitted peaks."""

    regular: Mask  # The samples there.
    level: float  # Their reduced χ².
    repeats: float  # How many of them hold one independent value.

    @classmethod
    def of(cls, fit: Fit) -> "Noise":
        model, residual = fit.model, fit.residual
        regular = np.isfinite(model.sigma)
        share = fit.freedom / regular.sum()
        guess = max(robust_deviation(residual[regular]) ** 2 / share, 1)
        windows, squares, degrees = _surroundings(fit, fit.peaks)
        regular &= residual**2 < OUTLIER**2 * guess
        regular[windows.sample[windows.each(chdtrc(degrees, squares / guess) < UNLIKELY)]] = False
        kept = residual[regular]
        level = float(kept @ kept / (share * len(kept))) if len(kept) else guess
        repeats = _repeats(correlation(kept), NEIGHBOURHOOD * model.blur[-1])
        return cls(regular, level, float(repeats) ** len(model.axes))

    @property
    def variance(self) -> float:
        """The factor on the variance of a peak's parameters, which is at least 1."""
        return max(self.level * self.repeats, 1)

    def near(self, fit: Fit, peaks: Peaks) -> tuple[Array, Mask]:
        """The variance around each of any peaks, and whether the fit is poor there.

        It is `variance`, unless the residuals there are clearly larger. So it takes in shot noise
        and departures from the kernel's shape, which grow with the signal.
        """
        windows, squares, degrees = _surroundings(fit, peaks)
        chance = chdtrc(degrees / self.repeats, squares / self.variance)
        products = windows.totals(fit.residual[windows.sample] * fit.residual[windows.sample - 1])
        rho = _correlation(products, squares, degrees)
        local = squares / degrees * _repeats(rho, degrees ** (1 / len(fit.model.axes)) / 2)
        return np.maximum(local * (chance < DOUBTFUL), self.variance), chance < UNLIKELY

    def against(self, fit: Fit, peaks: Peaks) -> Array:
        """The variance from which each of any peaks must stand out, with the doubt about shapes."""
        return self.near(fit, peaks)[0] + fit.model.shape_variance(fit.peaks, peaks.position)


def robust_deviation(values: Array) -> float:
    """The standard deviation about zero, from the median size."""
    return float(np.median(np.abs(values))) / NORMAL_QUARTILE


def correlation(residual: Array) -> float:
    """That of consecutive whitened residuals, or 0 if white noise could give as much."""
    return float(_correlation(residual[1:] @ residual[:-1], residual @ residual, len(residual)))


def _correlation(products: Array, squares: Array, count: Array | int) -> Array:
    """Residuals well below σ, however smooth, show little: the rest of σ counts as white."""
    rho = products / np.maximum(squares, count + 1)
    return np.where(rho * np.sqrt(count) > CLEAR, rho, 0)


def _repeats(rho: Array | float, most: Array) -> Array:
    """How many samples hold one independent value: (1 + ρ)/(1 − ρ) if neighbours correlate by ρ.

    A wrong shape, like smoothed noise, does not average out as white noise does. Correlation that
    reaches beyond a peak adds nothing to its error, which sets the `most`.
    """
    return (1 + rho) / np.maximum(1 - rho, (1 + rho) / np.maximum(most, 1))


def _surroundings(fit: Fit, peaks: Peaks) -> tuple[PeakWindows, Array, Array]:
    """The samples near each peak, their χ², and its degrees of freedom."""
    windows = fit.model.windows(peaks)
    counts = windows.totals(np.isfinite(fit.model.sigma[windows.sample]))
    degrees = np.maximum(counts - len(fit.model.axes) - 2, 1)
    return windows, windows.totals(fit.residual[windows.sample] ** 2), degrees
