"""An active-set method for the quadratic programs in the masses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kr_cvx._arrays import EPS, Array, Indices, Mask
from kr_cvx._certificate.atoms import FREE
from kr_cvx._gridless.linalg import combine, factorise
from kr_cvx._limits import check_time
from kr_cvx._operators.responses import Matrix


def balancing(line: Indices, mass: Array) -> Indices:
    """For each atom, the heaviest atom of its line, which gives what it takes; FREE if none."""
    heaviest = np.full(line.max(initial=FREE) + 2, FREE)
    if len(heaviest) > 1:
        order = np.argsort(mass, kind="stable")
        last = np.zeros_like(heaviest)
        np.maximum.at(last, line[order], np.arange(len(order)))
        heaviest[:-1] = order[last[:-1]]
    return heaviest[line]


def reduced(gradient: Array, partner: Indices) -> Array:
    """The slope along each variable when its partner makes up for it."""
    return gradient - (partner != FREE) * gradient[partner]


def newton_solver(
    hessian: Matrix, sizes: Array, variables: Indices, partner: Indices
) -> Callable[[Array], Array]:
    """The map from a gradient to the best step in `variables`, each balanced by its partner."""
    if not len(variables):
        return np.zeros_like
    minus = partner[variables]
    solve = factorise(
        combine(hessian, variables, minus), sizes[variables] + np.append(sizes, 0)[minus]
    )

    def step(gradient: Array) -> Array:
        own = solve(-reduced(gradient, partner)[variables])
        whole = np.zeros(len(gradient) + 1)
        whole[variables] = own
        np.subtract.at(whole, minus, own)
        return whole[:-1]

    return step


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise gᵀd + dᵀHd/2 over changes d that keep masses ≥ 0 and each line's total.

    The masses come first; the variables after them are unconstrained. H may be singular.
    """

    hessian: Matrix
    sizes: Array  # The scale of each diagonal entry's rounding.
    line: Indices
    clusters: Indices  # Masses in different clusters interact weakly.
    tolerance: Array  # The slopes that count as zero.

    def solve(self, gradient: Array, mass: Array) -> tuple[Array, Array]:
        """The change in all variables, and the new masses, which are exactly zero if unused."""
        count, extra = len(mass), len(gradient) - len(mass)
        line = np.append(self.line, np.full(extra, FREE))
        values = np.append(mass, np.zeros(extra))
        bounded = np.arange(len(gradient)) < count
        change, slopes = np.zeros(len(gradient)), gradient
        clusters = np.append(self.clusters, np.full(extra, count))
        for _ in range(4 * count + 20):
            free, partner = (values > 0) | ~bounded, balancing(line, values)
            entering = ~free & (reduced(slopes, partner) < -self.tolerance)
            if change.any() and not entering.any():
                break
            step, moved = self._descend(slopes, values, free | entering, line, clusters)
            new_slopes = slopes + self.hessian @ step
            if np.abs(new_slopes).max() * EPS > np.abs(gradient).max():
                break  # Rounding has left the Hessian indefinite, and the steps run away.
            if step @ reduced(slopes + new_slopes, partner) < 0:
                change, values, slopes = change + step, moved, new_slopes
            elif clusters.any():
                clusters = np.zeros_like(clusters)  # One step length for all cannot go uphill.
            else:
                break
        return change, values[:count]

    def _descend(
        self, slopes: Array, values: Array, free: Mask, line: Indices, clusters: Indices
    ) -> tuple[Array, Array]:
        """Go towards the minimum over the free variables, and fix each mass that reaches zero.

        Every cluster takes its own step length, so one factorisation fixes a mass in each.
        """
        count, total = len(self.line), np.zeros(len(values))
        while True:
            check_time()
            partner = balancing(line, values)
            variables = np.flatnonzero(free & (partner != np.arange(len(values))))
            step = newton_solver(self.hessian, self.sizes, variables, partner)(slopes)
            blocking = np.flatnonzero(values[:count] + step[:count] < 0)
            if not len(blocking):
                return total + step, values + step
            room = values[blocking] / -step[blocking]
            length = np.ones(count + 1)
            np.minimum.at(length, clusters[blocking], room)
            stopped = blocking[room <= length[clusters[blocking]]]
            step *= length[clusters]
            values = values + step
            values[:count] = np.maximum(values[:count], 0)
            values[stopped], free[stopped] = 0, False
            total += step
            slopes = slopes + self.hessian @ step
