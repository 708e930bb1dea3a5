"""Least squares on a fixed number of peaks, and the standard errors that come with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kr_cvx._lines.misfit import Misfit, judge
from kr_cvx._lines.peaks import NARROWEST, WIDEST, Peaks
from kr_cvx._lines.samples import Samples, scores
from kr_cvx._util.arrays import Array, Mask, chunks
from kr_cvx._util.limits import check_size

STRONG = 10.0  # In standard errors. A weaker peak keeps the typical width.
MEASURABLE = 0.15  # So does a peak whose width would be more uncertain than this share.
RIDGE = 1e-12  # Relative to the diagonal. It gives coincident peaks huge errors, not infinite ones.


class Effort(NamedTuple):
    """When a descent ends: at this gain in χ² for each peak, or after this many steps."""

    gain: float
    steps: int


EXACT, ROUGH = Effort(1e-8, 300), Effort(2e-2, 20)


@dataclass(frozen=True)
class Refit:
    """Peaks set against samples, over the best background for them.

    The parameters are the masses, then the positions, then the logarithms of the free widths.
    """

    samples: Samples
    peaks: Peaks
    converged: bool = True

    @cached_property
    def residual(self) -> Array:
        """Data less fit, in units of σ."""
        return self.samples.whiten(self.samples.y - self.samples.curve(self.peaks))

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def freedom(self) -> int:
        """The degrees of freedom, and at least one."""
        return max(len(self.residual) - self.samples.basis.shape[0] - len(self.jacobian), 1)

    @cached_property
    def fitted(self) -> Array:
        curve = self.samples.curve(self.peaks)
        return curve + self.samples.background(self.samples.y - curve)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of the fit over σ, a row for each parameter."""
        count, size = len(self.peaks), len(self.samples.x)
        check_size("array_bytes", 24.0 * count * size, "the refit", "fit a narrower range")
        rows = np.empty((3, count, size))
        for part in chunks(count, size, 2**15):
            rows[:, part] = self.samples.profiles(self.peaks[part], 1)
        rows[1:] *= self.peaks.mass[:, None]
        used = np.append(np.ones(2 * count, bool), self.peaks.free)
        return self.samples.whiten(rows.reshape(3 * count, size)[used])

    @cached_property
    def gram(self) -> Array:
        return self.jacobian @ self.jacobian.T

    @cached_property
    def covariance(self) -> Array:
        return _inverse(self.gram)

    @cached_property
    def errors(self) -> Array:
        """Rows of standard errors of mass, position and log width, if σ and the model are right."""
        count, found = len(self.peaks), np.sqrt(np.diag(self.covariance))
        errors = np.full((3, count), np.nan)
        errors[:2], errors[2, self.peaks.free] = (
            found[: 2 * count].reshape(2, -1),
            found[2 * count :],
        )
        return errors

    @cached_property
    def significance(self) -> Array:
        """Each mass in standard errors, with positions and widths held."""
        count = len(self.peaks)
        return self.peaks.mass / np.sqrt(np.diag(_inverse(self.gram[:count, :count])))

    @cached_property
    def misfit(self) -> Misfit:
        leverage = np.einsum("im,im->m", self.jacobian, self.covariance @ self.jacobian)
        leverage += np.sum(self.samples.basis**2, axis=0)
        return judge(self.samples, self.peaks, self.residual, np.maximum(1 - leverage, 0))

    @cached_property
    def leftover(self) -> Samples:
        """The samples, less the fit."""
        return replace(self.samples, y=self.samples.y - self.fitted)

    def further_peaks(self, places: Array, width: float) -> tuple[Array, Array]:
        """For one more peak at each place: its mass in standard errors, and one over that error."""
        probes = Peaks.at(places, np.ones(len(places)), width)
        return self.further_curves(self.samples.profiles(probes)[0])

    def further_curves(self, curves: Array) -> tuple[Array, Array]:
        """The same for any curves. Only what no small change of the parameters mimics counts."""
        rows = self.samples.whiten(curves)
        rows -= (rows @ self.jacobian.T) @ self.covariance @ self.jacobian
        return scores(rows, self.residual)

    @property
    def typical_width(self) -> float:
        """The kernel's own width, 1, unless three quarters of the strong peaks say otherwise."""
        widths = self.peaks.width[self.peaks.free]
        return float(np.clip(1, *np.quantile(widths, [0.25, 0.75]))) if len(widths) > 2 else 1.0


def settle(samples: Samples, peaks: Peaks, typical: float, effort: Effort = ROUGH) -> Refit:
    """Fit positions, masses and the widths that the data can measure; the others are `typical`."""
    free = _measurable(samples, peaks, typical)
    return descend(
        samples, replace(peaks, width=np.where(free, peaks.width, typical), free=free), effort
    )


def _measurable(samples: Samples, peaks: Peaks, typical: float) -> Mask:
    strong = (
        peaks.mass * np.linalg.norm(samples.profiles(peaks)[0] / samples.sigma, axis=1) > STRONG
    )
    error = Refit(samples, replace(peaks, free=strong)).errors[2]
    return (error < MEASURABLE) | (np.abs(np.log(peaks.width / typical)) > 2 * error)


def descend(samples: Samples, peaks: Peaks, effort: Effort = ROUGH) -> Refit:
    """Levenberg-Marquardt steps within bounds, to the nearest minimum of χ²."""
    fit, damping = Refit(samples, peaks), 1e-3
    lower, upper = _bounds(samples, peaks)
    for _ in range(effort.steps):
        values, slope, sizes = _pack(fit.peaks), fit.jacobian @ fit.residual, _sizes(fit.gram)
        loose = ~((values <= lower) & (slope < 0) | (values >= upper) & (slope > 0))
        gram = (fit.gram / sizes / sizes[:, None])[np.ix_(loose, loose)]
        pull = (slope / sizes)[loose]
        while True:
            step = np.linalg.solve(gram + damping * np.eye(len(gram)), pull)
            promised = step @ pull + damping * step @ step
            if promised <= effort.gain * len(peaks) * max(1, fit.chi2 / len(samples.x)):
                return fit
            moved = values.copy()
            moved[loose] += step / sizes[loose]
            trial = Refit(samples, _unpack(np.clip(moved, lower, upper), peaks))
            if trial.chi2 < fit.chi2:
                break
            damping *= 8
        kept = (fit.chi2 - trial.chi2) / promised
        fit, damping = trial, max(damping * (0.1 if kept > 0.5 else 2), RIDGE)
    return replace(fit, converged=False)


def _bounds(samples: Samples, peaks: Peaks) -> tuple[Array, Array]:
    """A peak stays within two widths of its start, and within one of the data."""
    fwhm, nothing = samples.fwhm(peaks), np.zeros(len(peaks))
    first, last = samples.x[[0, -1]] + np.array([-1, 1]) * samples.fwhm_at(samples.x[[0, -1]])
    left = np.minimum(np.maximum(peaks.position - 2 * fwhm, first), peaks.position)
    right = np.maximum(np.minimum(peaks.position + 2 * fwhm, last), peaks.position)
    lower = Peaks(left, nothing, nothing + NARROWEST, peaks.free)
    return _pack(lower), _pack(Peaks(right, nothing + np.inf, nothing + WIDEST, peaks.free))


def _pack(peaks: Peaks) -> Array:
    return np.concatenate([peaks.mass, peaks.position, np.log(peaks.width[peaks.free])])


def _unpack(values: Array, like: Peaks) -> Peaks:
    count, width = len(like), like.width.copy()
    width[like.free] = np.exp(values[2 * count :])
    return Peaks(values[count : 2 * count], values[:count], width, like.free)


def _sizes(gram: Array) -> Array:
    """The lengths of the Jacobian's rows. A row of zeros may take any."""
    squares = np.diag(gram)
    return np.sqrt(
        np.where(squares > np.sqrt(np.finfo(float).tiny), squares, np.finfo(float).tiny ** 0.5)
    )


def _inverse(gram: Array) -> Array:
    scale = np.outer(_sizes(gram), _sizes(gram))
    return np.linalg.inv(gram / scale + RIDGE * np.eye(len(gram))) / scale
