"""The quadratic program in the masses, by an active-set method or, if they are many, by its dual.

Both minimise gᵀd + dᵀHd/2 over changes d that keep masses ≥ 0 and each line's total. The masses
come first; the variables after them are unconstrained. H may be singular.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._pricing.atoms import FREE
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, Matrix, cached_property, sums
from kr_cvx._util.limits import check_time
from kr_cvx._util.linalg import RIDGE, Subsystems, combine, factorise, short_rows

MISJUDGED = 0.3  # A rough Hessian serves while it errs by less than this share.
# A proximal step cuts the largest slope by this factor, in at most so many Newton steps.
PROXIMAL_GAIN, PROXIMAL_STEPS, NEWTON_STEPS = 20.0, 30, 50


def balancing(line: Indices, mass: Array) -> Indices:
    """For each atom, the heaviest atom of its line, which gives what it takes; FREE if none."""
    lines = line.max(initial=FREE) + 1
    if not lines:
        return line
    most, heaviest = np.full(lines + 1, -np.inf), np.empty(lines + 1, dtype=np.intp)
    np.maximum.at(most, line, mass)
    tops = (mass == most[line]).nonzero()[0]
    heaviest[line[tops]], heaviest[FREE] = tops, FREE
    return heaviest[line]


def reduced(gradient: Array, partner: Indices) -> Array:
    """The slope along each variable when its partner makes up for it."""
    return gradient - (partner != FREE) * gradient[partner]


def breach(slopes: Array, used: Mask) -> Array:
    """How far each reduced slope is from optimal: zero if its mass is used, and else not less."""
    return np.where(used, np.abs(slopes), -slopes)


@dataclass(frozen=True)
class Variables:
    """Variables whose responses are Σₖ factors[i, k]·(row rows[i, k] of a Gram matrix)."""

    gram: Matrix
    rows: Indices
    factors: Array

    @cached_property
    def matrix(self) -> Matrix:
        """The map from the Gram matrix's rows to the variables."""
        return short_rows(self.rows, self.factors, self.gram.shape[0])

    @cached_property
    def sizes(self) -> Array:
        """The scale on which each diagonal entry of the Hessian is rounded."""
        sizes = np.vecdot(self.factors**2, self.gram.diagonal()[self.rows])
        return np.maximum(sizes, 1e-30 * sizes.max(initial=0) + 1e-280)  # Some go unseen.

    def bend(self, step: Array) -> Array:
        """The Hessian times a step."""
        change = sums(self.rows.ravel(), (self.factors * step[:, None]).ravel(), self.gram.shape[0])
        return np.vecdot(self.factors, (self.gram @ change)[self.rows])

    def balanced(self, own: Indices, partner: Indices) -> tuple[Matrix, Array]:
        """The Hessian in some variables, each balanced by its partner, and its `sizes`."""
        rows, factors, sizes = self.rows[own], self.factors[own], self.sizes[own]
        if (paired := partner[own] != FREE).any():
            other = partner[own]
            rows = np.concatenate([rows, self.rows[other]], axis=1)
            factors = np.concatenate([factors, -self.factors[other] * paired[:, None]], axis=1)
            sizes = sizes + paired * self.sizes[other]
        return combine(self.gram, short_rows(rows, factors, self.gram.shape[0])), sizes


def whole_step(step: Array, own: Indices, partner: Indices) -> Array:
    """The step in all variables, from that in some which their partners balance."""
    whole = -sums(partner[own] + 1, step, len(partner) + 1)[1:]
    whole[own] = step
    return whole


class _Balanced:
    """The program in the variables that are no partners, each made up for by its own."""

    def __init__(self, variables: Variables, partner: Indices) -> None:
        self.partner, self.own = partner, (partner != np.arange(len(partner))).nonzero()[0]
        self.hessian, sizes = variables.balanced(self.own, partner)
        self.systems = Subsystems.of(self.hessian, sizes)
        self._paired = (partner[self.own] != FREE).nonzero()[0]
        self._giver = partner[self.own[self._paired]]

    def unknowns(self, free: Mask) -> Mask | None:
        """Which of `own` can change; None if a line needs another partner.

        A partner that is held at zero still serves a line with one free atom, which cannot change.
        """
        chosen = free[self.own]
        if len(self._paired):
            stranded = (chosen[self._paired] > free[self._giver]).nonzero()[0]
            if len(stranded) > 1 and np.bincount(self._giver[stranded]).max() > 1:
                return None
            chosen[self._paired[stranded]] = False
        return chosen

    def step(self, chosen: Mask, slopes: Array) -> Array:
        """Newton's step in all variables."""
        downhill = -slopes[self.own]
        if not len(self._paired):
            step = np.zeros(len(slopes))
            step[self.own] = self.systems.solver(chosen)(downhill)
            return step
        downhill[self._paired] += slopes[self._giver]
        own = self.systems.solver(chosen)(downhill)
        step = sums(self._giver, -own[self._paired], len(slopes))
        step[self.own] = own
        return step


@dataclass
class ActiveSetMethod:
    """The program, solved by Newton steps on the masses that are in use or about to be."""

    variables: Variables
    line: Indices  # Of every variable.
    clusters: Callable[[], Indices]  # Masses in different clusters interact weakly.
    _system: _Balanced | None = field(default=None, init=False)

    def solve(self, gradient: Array, mass: Array, tolerance: Array) -> tuple[Array, Array]:
        """The change in all variables, and the new masses, which are exactly zero if unused."""
        count, line, slopes, together = len(mass), self.line, gradient, False
        values, change = np.zeros(len(line)), np.zeros(len(line))
        values[:count], largest = mass, np.abs(gradient).max()
        for _ in range(4 * count + 20):
            free, partner = values > 0, balancing(line, values)
            free[count:], net = True, reduced(slopes, partner)
            entering = (net < -tolerance) > free
            if slopes is not gradient and not entering.any():
                break
            step, moved, new_slopes = self._descend(net, values, free | entering, count, together)
            if np.abs(new_slopes).max() * EPS > largest:
                break  # Rounding has left the Hessian indefinite, and the steps run away.
            if step @ (net + reduced(new_slopes, partner)) < 0:
                change, values, slopes = change + step, moved, new_slopes
            elif not together:
                together = True  # One step length for all cannot go uphill.
            else:
                break
        return change, values[:count]

    def misjudges(self, step: Array, actual: float) -> bool:
        """Whether the Hessian is far from the `actual` curvature along a step, or indefinite."""
        if self._system is None:
            return False
        own, systems = step[self._system.own], self._system.systems
        expected, ridge = own @ (self._system.hessian @ own), RIDGE * self.variables.sizes @ step**2
        return systems.indefinite or abs(actual - expected) > MISJUDGED * expected + 100 * ridge

    def _descend(
        self, slopes: Array, values: Array, free: Mask, count: int, together: bool
    ) -> tuple[Array, Array, Array]:
        """Go towards the minimum over the free variables, and fix each mass that reaches zero.

        Unless they go `together`, every cluster takes its own step length, so one factorisation
        fixes a mass in each. Returns the step, and the values and slopes after it.
        """
        slopes, total, system = slopes.copy(), np.zeros(len(values)), self._system
        while True:
            check_time()
            while system is None or (chosen := system.unknowns(free)) is None:
                partner = balancing(self.line, np.where(free, values, -1))
                system = self._system = _Balanced(self.variables, partner)
            step = system.step(chosen, slopes)
            moved = values + step
            blocking = (moved[:count] < 0).nonzero()[0]
            if len(blocking):
                room = values[blocking] / -step[blocking]
                length = np.full(len(step), room.min())
                if len(blocking) > 1 and not together:
                    length = self._lengths(blocking, room)
                stopped = blocking[room <= length[blocking]]
                step *= length
                moved = values + step
                np.maximum(moved[:count], 0, out=moved[:count])
                moved[stopped], free[stopped] = 0, False
            values = moved
            total += step
            slopes[system.own] += system.hessian @ step[system.own]
            if not len(blocking):
                return total, values, slopes

    def _lengths(self, blocking: Indices, room: Array) -> Array:
        """For each variable, the least room in its cluster. The background goes all the way."""
        length = np.ones(len(self.line) + 1)
        np.minimum.at(length, self._labels[blocking], room)
        return length[self._labels]

    @cached_property
    def _labels(self) -> Indices:
        clusters = self.clusters()
        return np.append(clusters, np.full(len(self.line) - len(clusters), len(clusters)))


@dataclass
class Proximal:
    """The program with H = RRᵀ, for many more masses than R has columns.

    An active-set method would need a step for each mass that changes. A proximal step with the term
    Σ d²/(2·softness) moves all at once: for given y = Rᵀd the best d is a projection, and Newton's
    method finds y.
    """

    variables: Variables
    line: Indices
    units: Array  # Of the slopes.

    @cached_property
    def _rows(self) -> Array:
        return self.variables.matrix @ self.variables.gram.rows

    def solve(self, gradient: Array, mass: Array, tolerance: Array) -> tuple[Array, Array]:
        """As `ActiveSetMethod.solve`."""
        line, count, sizes = self.line, len(mass), self.variables.sizes
        values, bounded = np.zeros(len(line)), np.arange(len(line)) < count
        values[:count], change, slopes = mass, np.zeros(len(line)), gradient
        totals, target = sums(line + 1, values), np.min(tolerance[:count] / self.units)
        # What each variable may have to change by: its line's mass, or what its slope asks for.
        asked = totals.sum() + np.abs(gradient[:count]).max() / sizes[:count].max()
        give = np.where(line == FREE, asked, totals[line + 1])[:count] / self.units
        give = np.append(give, np.max(give * sizes[:count]) / sizes[count:])
        for stage in range(PROXIMAL_STEPS):
            partner = balancing(line, values)
            net = reduced(slopes, partner)
            worst = breach(net[:count], values[:count] > 0) / self.units
            residual = max(float(worst.max()), target)
            if residual <= target and (stage or len(line) == count):
                break
            near = ~bounded
            near[:count] = worst > -PROXIMAL_GAIN * residual
            choice = np.bincount(line + 1, near)[line + 1] > 1
            own = np.flatnonzero(near & (choice | (line == FREE)))
            rows = self._rows[own] - (partner[own] != FREE)[:, None] * self._rows[partner[own]]
            softness = give[own] * (PROXIMAL_GAIN / residual)
            step = _Projection(line[own], values[own], bounded[own], softness).best(rows, net[own])
            values[own] += step
            change[own] += step
            slopes = slopes + self._rows @ (step @ rows)
        # Undo the drift of the totals.
        share = np.append(1, totals[1:] / np.maximum(sums(line + 1, values)[1:], 1e-300))
        return change, (values * share[line + 1])[:count]

    def misjudges(self, step: Array, actual: float) -> bool:
        return False


class _Projection:
    """The change d that minimises slopes·d + Σ d²/(2·softness), which is one number a line."""

    def __init__(self, line: Indices, values: Array, bounded: Mask, softness: Array) -> None:
        self.values, self.softness, self.least = values, softness, np.where(bounded, 0, -np.inf)
        lines, self.group = np.unique(np.append(FREE, line), return_inverse=True)
        self.group, self.count = self.group[1:], len(lines)
        self.totals = sums(self.group, values, self.count)

    def __call__(self, slopes: Array) -> tuple[Array, Mask]:
        """The change, and the variables that it leaves off their bounds (Michelot's method)."""
        wanted, group = self.values - self.softness * slopes, self.group
        level = np.full(self.count, -np.inf)
        np.maximum.at(level, group, wanted)
        level -= self.totals * (1 + 1e-9) + 4 * EPS * np.abs(level)
        free = np.ones(len(group), dtype=bool)
        for round_ in range(len(group) + 2):
            level[0] = 0
            was, free = free, free & (wanted - level[group] >= self.least)
            if round_ and np.array_equal(was, free):
                break
            members = np.maximum(sums(group, free, self.count), 1)
            level = (sums(group, wanted * free, self.count) - self.totals) / members
        return free * (wanted - level[group]) - self.values, free

    def best(self, rows: Array, slopes: Array) -> Array:
        """The change that is best with the term |rowsᵀd|²/2 added, by ascent on the dual."""
        y, (change, free) = np.zeros(rows.shape[1]), self(slopes)
        for _ in range(NEWTON_STEPS):
            check_time()
            mismatch = change @ rows - y
            group, moving = self.group[free], rows[free]
            members = np.bincount(group, minlength=self.count)[group] * (group > 0)
            shares = np.divide(1, members, out=np.zeros(len(group)), where=members > 0)
            means = short_rows(group[:, None], shares[:, None], self.count).T @ moving
            moving = ((moving - means[group]) * np.sqrt(self.softness[free, None]))[members != 1]
            hessian = np.eye(len(y)) + moving.T @ moving
            direction = factorise(hessian, hessian.diagonal())(mismatch)
            rates, rise, was = rows @ direction, float(direction @ mismatch), free
            # The dual's slope along the direction falls from `rise`, piecewise linearly.
            low, high, length = (0.0, rise), (1.0, 0.0), 1.0
            for _ in range(NEWTON_STEPS):
                change, free = self(slopes + length * rates)
                left = float(change @ rates - direction @ (y + length * direction))
                if abs(left) <= 0.2 * rise or (length == 1 and left > 0) or rise <= 0:
                    break
                low, high = ((length, left), high) if left > 0 else (low, (length, left))
                share = np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
                length = low[0] + share * (high[0] - low[0])
            y, slopes = y + length * direction, slopes + length * rates
            if np.array_equal(was, free):
                break
        return change
