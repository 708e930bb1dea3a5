"""Least squares for the spots' masses, positions and widths, by sparse, damped Gauss-Newton."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kr_cvx._tracking.model import WIDTH_SPREAD, Model, Profiles, squared_norms, width_penalty
from kr_cvx._tracking.spots import Spots
from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._util.linalg import best_format, bordered, components, factorise

CLUSTER_RADIUS = 3.0  # In σ. Spots this close take or refuse a step together.
LONGEST_STEP = 0.7  # Relative to the mass, and to the width.
LEAST_DAMPING = 1e-5
SHAPE_ERROR = 0.03  # Of the light on a pixel: how far from Gaussian one spot may be.
MAX_STEPS = 30


@dataclass(frozen=True)
class Fit:
    """Spots, and what they and the best background leave of a frame."""

    model: Model
    spots: Spots
    residual: Array

    def exchanged(self, removed: Indices, added: Spots) -> "Fit":
        """The fit without some spots, and with others after those that remain."""
        draw = self.model.draw
        change = draw(added).image() - draw(self.spots[removed]).image()
        kept = self.spots[np.delete(np.arange(len(self.spots)), removed)]
        return Fit(self.model, kept + added, self.model.flatten(self.residual - change))

    def variance_under(self, spots: Spots) -> Array:
        """The mean squared residual at each of any spots, and at least that of the noise.

        It takes in shot noise and departures from the Gaussian shape, which grow with the light.
        """
        profiles = self.model.draw(spots)
        window = np.exp(-np.sum(profiles.offsets**2, axis=0) / 4)
        squares = profiles.sums(window * self._doubt[profiles.pixel])
        return np.maximum(squares / np.maximum(profiles.sums(window), EPS), 1)

    @cached_property
    def _doubt(self) -> Array:
        if self.model.fixed_width:
            return self.residual**2
        return self.residual**2 + (SHAPE_ERROR * self.model.draw(self.spots).image()) ** 2


def refit(fit: Fit, precision: float, free: Indices | None = None) -> Fit:
    """Lower χ² over all or the `free` spots, until their steps are within `precision` errors.

    Each cluster has its own damping and rests once it has settled, so that one hard cluster
    neither holds up the others nor makes them pay for its steps.
    """
    model, spots, residual = fit.model, fit.spots, fit.residual
    free = np.arange(len(spots)) if free is None else free
    damping = np.full(len(free), LEAST_DAMPING)
    for _ in range(MAX_STEPS):
        if not len(free):
            break
        old = spots[free]
        profiles = model.draw(old)
        new = _moved(model, old, _step(model, old, profiles, residual, damping))
        cluster = components(len(old), *old.close_pairs(model.blur, CLUSTER_RADIUS))
        members = sparse.csr_array((np.ones(len(old)), (cluster, np.arange(len(old)))))
        change = members @ (model.draw(new).matrix - profiles.matrix)
        size = squared_norms(change)
        # What χ² would rise by if one cluster alone went back.
        gain = size + 2 * (change @ model.flatten(residual - change.sum(axis=0)))
        gain += members @ (width_penalty(old) - width_penalty(new))
        taken = gain > 0
        residual = model.flatten(residual - taken.astype(float) @ change)
        spots = spots.replaced(free[taken[cluster]], new[taken[cluster]])
        factor = np.select([~taken, gain < size / 2], [30, 3], 1 / 4)
        damping = np.maximum(damping * factor[cluster], LEAST_DAMPING)
        restless = (size > precision**2)[cluster]
        free, damping = free[restless], damping[restless]
    return Fit(model, spots, residual)


def _step(model: Model, spots: Spots, profiles: Profiles, residual: Array, damping: Array) -> Array:
    """Relative changes of mass, position and width, shape (d + 2, n)."""
    count, d = spots.position.shape
    values, offsets = profiles.values, profiles.offsets
    widening = np.sum(offsets**2, axis=0) - d
    jacobian = profiles.rows(np.vstack([values, values * offsets, values * widening]))
    slope = (jacobian @ residual).reshape(d + 2, count)
    slope[-1] -= np.log(spots.width) / WIDTH_SPREAD**2
    lower, upper = model.bounds
    bounded = np.column_stack([spots.position, spots.width])
    blocked = np.where(slope[1:].T < 0, bounded <= lower, bounded >= upper).T
    movable = np.flatnonzero(~np.vstack([np.zeros(count, bool), blocked]))

    # A unit on the diagonal keeps a spot that has all but faded from wandering off.
    extra = np.tile(damping * profiles.sums(values**2) + 1, (d + 2, 1))
    extra[-1] += 1 / WIDTH_SPREAD**2
    jacobian = jacobian[movable]
    normal = best_format(jacobian @ jacobian.T + sparse.diags_array(extra.ravel()[movable]))
    terms = model.background.shape[1]
    if terms:
        normal = bordered(normal, np.hstack([(jacobian @ model.background).T, np.eye(terms)]))
    right = np.append(slope.ravel()[movable], np.zeros(terms))
    step = np.zeros_like(slope)
    step.flat[movable] = factorise(normal, normal.diagonal())(right)[: len(movable)]
    return np.clip(step, -LONGEST_STEP, LONGEST_STEP)


def _moved(model: Model, spots: Spots, step: Array) -> Spots:
    position = spots.position + step[1:-1].T * spots.width[:, None] * model.blur
    return model.confine(
        Spots(position, spots.mass * (1 + step[0]), spots.width * np.exp(step[-1]))
    )
