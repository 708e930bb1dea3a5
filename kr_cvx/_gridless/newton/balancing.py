"""The master for a `Tradeoff`: that of a problem, whose γ follows the atoms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._duality import demand_of
from kr_cvx._gridless.log import Assessment
from kr_cvx._gridless.newton.iterate import Iterate, Task
from kr_cvx._gridless.newton.masses import fit_masses, unfitted
from kr_cvx._gridless.newton.master import NewtonMaster
from kr_cvx._gridless.newton.sliding import slide
from kr_cvx._losses.losses import with_gamma
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status
from kr_cvx._tradeoffs import Balance, Curve, Tangent, Tradeoff, bound_of


@dataclass
class BalancingMaster:
    """Wraps a problem's master, and changes its γ after each step.

    STALLED from it means that no finite, positive γ was found to suit the tradeoff.
    """

    inner: NewtonMaster
    tradeoff: Tradeoff
    tol: float
    first_violation: float = 10.0  # That of the reference at the first γ.
    widest: float = 4.0  # The most by which γ changes in a step. It narrows if γ swings.
    noticeable: float = 0.1  # After a larger relative change, other atoms are needed first.
    least_secant: float = 1e-6  # A smaller one says nothing of the curve.
    probe: float = 1e-3  # The relative change of γ that shows the first curve.
    most_changes: int = 8  # In one step.
    span: float = 1e9  # γ ends this near its first value, or the tradeoff has no such solution.
    bound: Bound | None = field(default=None, init=False)  # Once the gap is closed.
    _first_gamma: float = field(default=math.nan, init=False)
    _b: float = field(default=math.nan, init=False)  # That of the last `Curve`.
    _last_change: float = field(default=0.0, init=False)  # Of log γ, in the last step.
    _demand: Demand | None = field(default=None, init=False)

    @property
    def point(self) -> Balance:
        return _balance(self.inner.task, self.inner.iterate)

    def start(self) -> Status | None:
        """Begin at the γ that suits the first atoms, or at one for which few atoms are needed."""
        inner = self.inner
        task = inner.task
        gamma = self.point.gamma
        u = task.background.fit(task.loss, task.fixed)[1]
        height = float(np.abs(task.pricing.lattice.sample(u)).max()) / task.cost.alpha
        if not height > 0:
            return Status.STALLED
        self._first_gamma = first = gamma * self.first_violation / height
        # At their own γ, atoms gain as much as they cost.
        fitted, u = task.background.fit(task.loss, inner.iterate.fitted)
        gain = float(u @ (fitted - task.fixed))
        suited = gamma * self.point.norm / gain if gain > 0 else 0.0
        gamma = suited if first / self.span < suited < first * self.span else first
        inner.task = replace(task, loss=with_gamma(task.loss, gamma))
        inner.iterate = unfitted(inner.task, inner.iterate)
        inner.start()
        return None

    def duals(self) -> Sequence[DualFunction]:
        return self.inner.duals()

    def assess(self, prices: Sequence[Prices]) -> Assessment:
        own = self.inner.assess(prices)
        self.inner.log.add(own, prices[0].violation)
        point = self.point
        gap = self.tradeoff.price(point) * own.gap + self._imbalance(point) if point.misfit else 0.0
        return own._replace(objective=self.tradeoff.objective(point), gap=gap)

    def demands(self, prices: Sequence[Prices]) -> Sequence[Demand] | None:
        if not self._is_balanced(self.point) or not self.inner.is_converged():
            return None
        task = self.inner.task
        iterate = self.inner.iterate
        self._demand = demand_of(task, prices[0], iterate.fitted, self.point.norm, task.tol)
        return [self._demand]

    def verdict(self, prices: Sequence[Prices]) -> Status | None:
        assert self._demand is not None
        (own,) = prices
        objective = self.tradeoff.objective(self.point)
        found = bound_of(self.tradeoff, self.inner.task, own, self._demand)
        if abs(objective - found.value) <= self.tol * objective:
            self.bound = found
            return Status.OPTIMAL if own.smooth else Status.NOT_SMOOTH
        return Status.STALLED if own.violation <= self.inner.task.tol else None

    def improve(self, prices: Sequence[Prices]) -> Status | None:
        inner = self.inner
        if prices[0].violation > inner.near_tie * inner.task.tol:
            inner.improve(prices)
        self._balance()
        is_in_span = 1 / self.span < self.point.gamma / self._first_gamma < self.span
        return (
            inner.stopping.status(inner.log) if is_in_span and self.point.misfit else Status.STALLED
        )

    def _balance(self) -> None:
        """Move γ along the curve of the atoms in use, until it suits or has changed much."""
        start = point = self.point
        for _ in range(self.most_changes):
            if not point.misfit or self._is_balanced(point):
                break
            wanted = self._wanted_gamma(point)
            gamma = float(np.clip(wanted, start.gamma / self.widest, start.gamma * self.widest))
            if gamma == point.gamma:
                break
            self._refit(gamma)
            before, point = point, self.point
            if abs(gamma / before.gamma - 1) > self.least_secant:
                self._b = _b_between(before, point)
            if abs(math.log(gamma / start.gamma)) > self.noticeable:
                break
        change = math.log(point.gamma / start.gamma)
        if change * self._last_change < -(self.noticeable**2):
            self.widest = math.exp(max(abs(change) / 2, self.noticeable))
        self._last_change = change

    def _wanted_gamma(self, point: Balance) -> float:
        if not self._b > 0:
            task = self._task_at(point.gamma * (1 + self.probe))
            probed = fit_masses(task, self.inner.iterate)
            self._b = _b_between(point, _balance(task, probed))
        spare = self._allowed(point) / (2 * self.tradeoff.multiplier(point) or 1)
        softness = self.tradeoff.softness(Curve.through(point, max(self._b, 1e-300)), spare)
        return 1 / softness if softness else math.inf

    def _refit(self, gamma: float) -> None:
        inner = self.inner
        task = self._task_at(gamma)
        iterate = slide(task, fit_masses(task, inner.iterate))
        if iterate.residual == np.inf:
            iterate = fit_masses(task, iterate)
        inner.task, inner.iterate = task, iterate
        inner.log.start_afresh()

    def _task_at(self, gamma: float) -> Task:
        """The task at another γ. Its violation must be as small beside the objective as `tol`."""
        point = self.point
        share = self.tradeoff.objective(point) / (self.tradeoff.price(point) * point.norm or 1)
        task = self.inner.task
        tol = self.tol * (min(share, 1) if point.norm else 1) / 4
        return replace(task, loss=with_gamma(task.loss, gamma), tol=tol)

    def _allowed(self, point: Balance) -> float:
        """What a wrong γ may add to the gap."""
        return self.tol * self.tradeoff.objective(point) / 2

    def _imbalance(self, point: Balance) -> float:
        """What a wrong γ adds to the gap, or takes from it by missing the constraint."""
        tangent = Tangent(point.slope, point.norm + point.slope * point.misfit)
        return abs(self.tradeoff.objective(point) - self.tradeoff.bound(tangent))

    def _is_balanced(self, point: Balance) -> bool:
        return self.tradeoff.excess(point) <= 0 and self._imbalance(point) <= self._allowed(point)


def _balance(task: Task, iterate: Iterate) -> Balance:
    gamma = task.loss.gamma  # type: ignore[attr-defined]
    misfit = math.sqrt(2 * task.loss(iterate.fitted) / gamma)
    return Balance(misfit, float(iterate.mass @ iterate.atoms.costs(task.cost)), gamma)


def _b_between(first: Balance, second: Balance) -> float:
    """That of the `Curve` through two points; zero if they lie on none."""
    return max((first.norm - second.norm) / (1 / second.gamma - 1 / first.gamma), 0.0)
