"""The noise of a spectrum: a first value, and a better one after a first fit."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._lines.misfit import correlation
from kr_cvx._lines.refit import Refit, descend
from kr_cvx._lines.samples import Samples
from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._workflows.parameters import as_sigma, estimate_noise

COUNTS = "counts"
QUIETEST = 1e-6  # No estimate of σ is below this share of the data's span.
OVERRATED = 0.7  # Residuals below this share of an estimated σ replace it.
LIKE_COUNTS = 0.15  # The share by which the noise of counts may seem to differ from their root.
MOST_CORRELATION = 0.95  # Nearer to 1, the background's level would be lost.


def first_noise(sigma: ArrayLike | None, y: Array, rows: Indices) -> Array:
    """σ at the chosen rows, from the `sigma` that `fit` takes."""
    if sigma is None:
        return np.full(len(rows), max(estimate_noise(y[rows]), _least_noise(y[rows])))
    if not isinstance(sigma, str):
        return as_sigma(sigma, len(y))[rows]
    if sigma != COUNTS:
        raise ValueError(f"sigma must be numbers, None or {COUNTS!r}, not {sigma!r}")
    if (y[rows] < 0).any():
        raise ValueError(
            f"sigma is {COUNTS!r}, but y has negative values; state sigma, or leave it out"
        )
    return _counting_noise(y[rows])


def noise_notices(sigma: ArrayLike | None, y: Array) -> list[str]:
    """A notice if one σ was estimated for what seem to be counts."""
    if sigma is not None or (y < 0).any() or (y % 1).any():
        return []
    if abs(estimate_noise(2 * np.sqrt(y + 3 / 8)) - 1) > LIKE_COUNTS:  # Anscombe's transform.
        return []
    return [
        f"The data scatter like counts, so one sigma understates the errors of tall peaks; "
        f'use sigma="{COUNTS}" (--sigma {COUNTS}).'
    ]


def revise_noise(fit: Refit, sigma: ArrayLike | None) -> Samples:
    """The samples with the σ and the correlation that a first fit shows."""
    samples, level = fit.samples, np.sqrt(fit.misfit.level)
    revised = samples.sigma
    if isinstance(sigma, str):  # Weights from the counts themselves favour the low ones.
        revised = _counting_noise(fit.fitted)
    elif sigma is None and level < OVERRATED:  # Crowded, narrow peaks passed for noise.
        revised = np.maximum(level * samples.sigma, _least_noise(samples.y))
    samples = replace(samples, sigma=revised)
    return replace(samples, correlation=_correlation(samples, fit))


def _correlation(samples: Samples, fit: Refit) -> float:
    """Cochrane and Orcutt's iteration: refit with the residuals' correlation, and measure again.

    Allowing for it keeps a background that is slightly wrong from pulling at the peaks.
    """
    calm = fit.misfit.calm
    for _ in range(3):
        rho = min(correlation((fit.leftover.y / samples.sigma)[calm]), MOST_CORRELATION)
        if not rho:
            break
        fit = descend(replace(samples, correlation=rho), fit.peaks)
    return rho


def _least_noise(y: Array) -> float:
    """The σ that stands in for none, well above the rounding of the data."""
    return float(max(QUIETEST * np.ptp(y), EPS**0.5 * np.abs(y).max())) or 1.0


def _counting_noise(rate: Array) -> Array:
    """The floor keeps a stray count on an empty background from being a peak."""
    return np.sqrt(np.maximum(rate, 1))
