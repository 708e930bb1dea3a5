"""How the peaks of a fit, taken together, depart from their kernel."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from kr_cvx._peaks.model import NEIGHBOURHOOD, PeakModel
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import EPS, Array, Mask


@dataclass(frozen=True)
class Departures:
    """The amounts of some curves that a fit lacks, their standard errors, and what they leave."""

    amounts: Array
    errors: Array
    left: Array


@dataclass(frozen=True)
class ShapeRegression:
    """A fit's residual against some changes of all its peaks, beyond what a refit would take up.

    Each place counts by the misfit that is left around it, so a peak that hides another cannot
    decide the shape of all.
    """

    model: PeakModel
    terms: Array
    residual: Array
    rounds: int = 4  # Of reweighting.
    least_mended: float = 0.75  # An optional term must remove this share of the misfit near it.

    @classmethod
    def of(cls, fit: Fit, curves: Array) -> "ShapeRegression":
        """For changes of the fitted curve, as rows."""
        rows = fit.unexplained(np.vstack([fit.model.whiten(curves), fit.residual]))
        return cls(fit.model, rows[:-1], rows[-1])

    def clear_departures(self, optional: Mask, z: float) -> Departures:
        """With those optional terms that have z standard errors and mend most, the best first."""
        chosen = ~optional
        best = self._departures(chosen)
        while True:
            trials = []
            for k in np.flatnonzero(~chosen).tolist():
                found = self._departures(chosen | (np.arange(len(chosen)) == k))
                score = abs(found.amounts[k]) / found.errors[k]
                if score > z and self._mended(found, k) > self.least_mended:
                    trials.append((score, k, found))
            if not trials:
                return best
            _, k, best = max(trials)
            chosen[k] = True

    def _departures(self, chosen: Mask) -> Departures:
        """With the chosen terms. The others have the amount 0."""
        terms, variance = self.terms[chosen], np.ones(len(self.residual))
        for _ in range(self.rounds):
            weighted = terms / variance
            estimators = np.linalg.pinv(weighted @ terms.T) @ weighted
            left = self.residual - estimators @ self.residual @ terms
            # Misfit well beyond the noise is smooth, so all the samples of a peak repeat it.
            variance = 1 + np.maximum(self._around(left) - 2, 0) * self.model.blur[0]
        # The errors are those of the noise, or those that the residual itself shows.
        seen = [np.sum(self.model.smooth(each * left) ** 2) for each in estimators]
        variances = np.maximum(seen, np.sum(estimators**2, axis=1))
        amounts, errors = np.zeros(len(chosen)), np.full(len(chosen), np.inf)
        amounts[chosen] = estimators @ self.residual
        errors[chosen] = np.where(variances > 0, np.sqrt(variances), np.inf)
        return Departures(amounts, errors, left)

    def _mended(self, found: Departures, term: int) -> float:
        """The share of the misfit that a term removes: its median over where the term acts."""
        removed = self._around(found.amounts[term] * self.terms[term])
        shares = removed / (removed + np.maximum(self._around(found.left) - 1, EPS))
        return float(np.quantile(shares, 1 / 2, weights=removed, method="inverted_cdf"))

    def _around(self, curve: Array) -> Array:
        """The mean square within the neighbourhood of each sample."""
        side = 2 * int(NEIGHBOURHOOD * self.model.blur[0]) + 1
        return np.maximum(uniform_filter1d(curve**2, side), 0)
