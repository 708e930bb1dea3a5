"""Least squares on a fixed number of peaks, and the standard errors that come with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._peaks.model import HELD, NEGLIGIBLE, PeakModel, Peaks, squared_norms
from kr_cvx._util.arrays import EPS, Array, Indices, Matrix, chunks, sums
from kr_cvx._util.linalg import add_entries, best_format, components, factorise

ROUGH = 0.3  # In standard errors: the precision that is enough to compare two fits.
LONGEST_STEP = 0.7  # Relative to the mass, and to the width.
LEAST_DAMPING = 1e-5
MOST_STEPS = 30


@dataclass(frozen=True)
class Fit:
    """Peaks, and the whitened residual that they and the best background leave of the data."""

    model: PeakModel
    peaks: Peaks
    residual: Array

    @classmethod
    def of(cls, model: PeakModel, data: Array, peaks: Peaks) -> Fit:
        """The peaks as they are, set against flat data."""
        return cls(
            model, peaks, model.flatten(model.whiten(data) - model.images(peaks).sum(axis=0))
        )

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def freedom(self) -> int:
        """The degrees of freedom, and at least one."""
        fitted = self.peaks.position.size + len(self.peaks) + np.count_nonzero(self.peaks.spread)
        return max(int(np.isfinite(self.model.sigma).sum() - self.model.basis.shape[1] - fitted), 1)

    def exchanged(self, removed: Indices, added: Peaks) -> Fit:
        """The fit without some peaks, and with others after those that remain."""
        change = self.model.images(added + self.peaks[removed].scaled(-1)).sum(axis=0)
        kept = self.peaks[np.delete(np.arange(len(self.peaks)), removed)]
        return Fit(self.model, kept + added, self.model.flatten(self.residual - change))

    def errors(self, precision: float = 0.0) -> Array:
        """Standard errors of log mass, position and log width, shape (d + 2, n), if σ is right.

        Each block of nearby peaks is inverted together with all that overlaps it and with the
        background, so the cost is linear. A width that is held has the error NaN.
        """
        peaks, normal = self.peaks, self._linearised(precision)
        rows = np.arange(len(normal.coupling)).reshape(len(self.model.axes) + 2, -1)
        variance = np.empty(rows.size)
        order = KDTree(peaks.position / self.model.resolution).indices
        for part in chunks(len(peaks), 1, 32) if len(peaks) else ():
            own = rows[:, order[part]].ravel()
            near = np.unique(normal.gram[own].nonzero()[1])
            block = dense(normal.gram[near][:, near])
            scale = np.sqrt(block.diagonal())
            block = (
                (block - normal.coupling[near] @ normal.coupling[near].T) / scale / scale[:, None]
            )
            inverse = np.linalg.inv(block + 1e-12 * np.eye(len(near)))
            variance[own] = (inverse.diagonal() / scale**2)[near.searchsorted(own)]
        errors = np.sqrt(np.abs(variance[rows]))
        errors[1:-1] *= np.outer(self.model.resolution, peaks.width)
        errors[-1, peaks.spread == 0] = np.nan
        return errors

    def further(self, curves: Matrix) -> tuple[Array, Array]:
        """How much of each whitened row the residual holds, and one over the error of that amount.

        The first is in standard errors. Only what no small change of the fit can mimic counts.
        """
        normal, shared = self._linearised(0.0), curves @ self.model.basis
        overlaps = dense(curves @ normal.jacobian.T) - shared @ normal.coupling.T
        mimicked = [each @ normal.solve(each) for each in overlaps] if len(self.peaks) else 0
        squares = squared_norms(curves) - squared_norms(shared) - mimicked
        precision = np.sqrt(np.maximum(squares, EPS**2))
        return curves @ self.residual / precision, precision

    def responses(self, curves: Array) -> Array:
        """The step of the peaks that mimics each whitened row best; shape (rows, (d + 2)·n)."""
        normal, flat = (
            self._linearised(0.0),
            curves - curves @ self.model.basis @ self.model.basis.T,
        )
        return np.array([normal.solve(normal.jacobian @ curve) for curve in flat])

    def unexplained(self, curves: Array) -> Array:
        """What no small change of the peaks and the background mimics of each whitened row."""
        rest = curves - self.responses(curves) @ self._linearised(0.0).jacobian
        return rest - rest @ self.model.basis @ self.model.basis.T

    def _linearised(self, precision: float) -> _NormalEquations:
        if precision not in self._cache:
            ridge = np.full((len(self.model.axes) + 2, len(self.peaks)), EPS)
            ridge[-1] += self.model.width_prior(self.peaks).weight
            jacobian = self.model.jacobian(self.peaks, precision)
            self._cache[precision] = _NormalEquations(self.model, jacobian, ridge.ravel())
        return self._cache[precision]

    @cached_property
    def _cache(self) -> dict[float, _NormalEquations]:
        return {}


class _NormalEquations:
    """Those of the peaks' parameters, with a ridge, and with the background eliminated.

    The matrix is gram − coupling·couplingᵀ. Only the first term is sparse, so they are kept apart.
    """

    def __init__(
        self, model: PeakModel, jacobian: Matrix, ridge: Array, damping: Array | float = 0.0
    ) -> None:
        self.jacobian, self.coupling = jacobian, jacobian @ model.basis
        gram, rows = best_format(jacobian @ jacobian.T), np.arange(len(ridge))
        sizes = np.tile(
            damping * gram.diagonal()[: len(ridge) // (len(model.axes) + 2)], len(model.axes) + 2
        )
        self.gram = add_entries(gram, rows, rows, ridge + sizes)

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        """By Woodbury's identity."""
        solve, coupling = factorise(self.gram, self.gram.diagonal()), self.coupling
        solved = np.reshape([solve(column) for column in coupling.T], coupling.T.shape)
        mixed = np.linalg.solve((1 + 1e-12) * np.eye(len(solved)) - solved @ coupling, solved)
        return lambda right: solve(right) + solved @ right @ mixed


def dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def refit(fit: Fit, precision: float = ROUGH, chosen: Indices | None = None) -> Fit:
    """Levenberg-Marquardt steps for all or the chosen peaks, until within `precision` errors.

    All clusters of neighbours step at once. Each has its own damping and stops on its own, so a
    hard cluster neither holds up the others nor makes them pay for its steps.
    """
    model, peaks, residual = fit.model, fit.peaks, fit.residual
    active = np.arange(len(peaks)) if chosen is None else chosen
    cluster = components(len(active), *model.pairs(peaks[active])[:2])
    damping = np.full(len(active), LEAST_DAMPING)
    tolerance = precision**2 * max(fit.chi2 / len(residual), 1)
    # The loop leaves in the residual what the background would take up, and only keeps its level.
    level, count = np.zeros(model.basis.shape[1]), len(active)
    for _ in range(MOST_STEPS):
        if not len(active):
            break
        old = peaks[active]
        new = _stepped(model, old, residual, level, damping, precision)
        change, owner = model.images(new + old.scaled(-1)), np.tile(cluster, 2)
        total, lift = np.ones(len(owner)) @ change, change @ model.basis
        # ‖r‖² − ‖r′‖² = ⟨change, 2r − change⟩, which is a sum over the clusters.
        size = sums(owner, change @ total - lift @ lift.sum(axis=0), count)
        gain = 2 * sums(owner, change @ residual - lift @ level, count) - size
        gain += sums(cluster, model.width_prior(old)[0] - model.width_prior(new)[0], count)
        taken = gain > -NEGLIGIBLE  # A sample that enters a window changes χ² by about this.
        residual = residual - (total if taken.all() else taken[owner].astype(float) @ change)
        level = level - taken[owner] @ lift
        order = np.arange(len(peaks))
        order[active[taken[cluster]]] = len(peaks) + np.flatnonzero(taken[cluster])
        peaks = (peaks + new)[order]
        factor = np.where(taken, np.where(gain < size / 2, 3, 1 / 4), 30)
        damping = np.maximum(damping * factor[cluster], LEAST_DAMPING)
        moving = (np.abs(size) > tolerance)[cluster]
        active, cluster, damping = active[moving], cluster[moving], damping[moving]
    return Fit(model, peaks, residual - model.basis @ level)


def converge(fit: Fit, precision: float) -> tuple[Fit, bool]:
    """Refit until that gains nothing, and say whether it came to that.

    One pass is not enough, since a cluster may stop before those that it shares a background with.
    """
    for _ in range(10):
        before, fit = fit, refit(fit, precision)
        change = np.sum((before.residual - fit.residual) ** 2) / max(fit.chi2 / fit.freedom, 1)
        if change <= len(fit.peaks) * (10 * precision) ** 2:
            return fit, True
    return fit, False


def _stepped(
    model: PeakModel, peaks: Peaks, residual: Array, level: Array, damping: Array, precision: float
) -> Peaks:
    """The peaks after one damped Gauss-Newton step. Parameters that press on a bound are held."""
    jacobian = model.jacobian(peaks, precision)
    slope = (jacobian @ residual - jacobian @ model.basis @ level).reshape(-1, len(peaks))
    prior = model.width_prior(peaks)
    slope[-1] -= prior.pull
    # The unit keeps a peak that has all but faded from wandering off.
    ridge = np.where(model.pressed(peaks, slope), HELD, 1)
    ridge[-1] += prior.weight
    step = _NormalEquations(model, jacobian, ridge.ravel(), damping).solve(slope.ravel())
    return moved(model, peaks, step.reshape(slope.shape))


def moved(model: PeakModel, peaks: Peaks, step: Array) -> Peaks:
    """The peaks after a step of shape (d + 2, n) in the parameters of `PeakModel.jacobian`."""
    step = step.clip(-LONGEST_STEP, LONGEST_STEP)
    position = peaks.position + step[1:-1].T * np.outer(peaks.width, model.resolution)
    mass, width = peaks.mass * (1 + step[0]), peaks.width * np.exp(step[-1])
    return model.confine(Peaks(position, mass, width, peaks.spread))
