"""A problem with limits on the mass, whose multiplier follows the atoms."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._duality import ProblemEvidence, bound_from
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, newton_master
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.newton.iterate import Task
from kr_cvx._gridless.newton.masses import fit_masses
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, Variant
from kr_cvx._gridless.variants.steering import SteeringMaster
from kr_cvx._losses.limited import WithMass
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import Array


class Levelled(Variant):
    """A problem whose loss is `WithMass`, within that loss's limits."""

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        inner = newton_master(method, problem, start, method.tol / 4, Log())
        return LevellingMaster(inner, method.tol).run(method, log)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        prices, demand, *_ = evidence.proven()
        terms = terms_of(evidence.problem)
        return bound_from(terms.loss, terms.pricing, prices, demand)

    def u_of(self, duals: ShadowPrices) -> Array:
        return duals.u


@dataclass
class LevellingMaster(SteeringMaster):
    """Finds the multiplier by secants. The mass falls as it rises."""

    # New mass that suddenly pays would come everywhere at once. So a step takes at most the share
    # `cheapening` off its cost, or the share `least_stride` of α or of the multiplier.
    cheapening: float = 0.7
    least_stride: float = 0.08
    highest_rise: float = 3.0  # In those units, where no mass gets cheaper by it.
    widest: float = (
        math.inf
    )  # In α: the most by which it changes in a step. It narrows if it swings.
    noticeable: float = 0.05  # Of α. After a larger change, other atoms are needed first.
    probe: float = 1e-4  # Of α: the change that shows the first slope.
    slides: int = 4
    most_changes: int = 8  # In one step.
    met: float = 1e-9  # By this share of all mass, of either sign, may a limit be missed.
    _give: float = field(default=math.nan, init=False)  # The fall of the mass for a unit more.
    _last_change: float = field(default=0.0, init=False)

    @property
    def objective(self) -> float:
        return self.inner.iterate.objective(self.inner.task) - self._loss.charge(self._mass)

    @property
    def shadow_prices(self) -> ShadowPrices:
        return ShadowPrices(self.inner.iterate.u, 1.0)

    def start(self) -> None:
        self.inner.start()

    @property
    def _loss(self) -> WithMass:
        loss = self.inner.task.loss
        assert isinstance(loss, WithMass)
        return loss

    @property
    def _mass(self) -> float:
        return float(self.inner.iterate.fitted[-1])

    def _gap(self, prices: Prices, own: float) -> float:
        alpha = self.inner.task.cost.alpha
        return own + max(abs(self._loss.multiplier), alpha) * abs(self._loss.surplus(self._mass))

    def _is_ready(self, prices: Prices) -> bool:
        return self._is_level() and self.inner.is_converged()

    def _bound(self, prices: Prices, demand: Demand) -> Bound:
        return bound_from(self._loss, self.inner.task.pricing, prices, demand)

    def _is_level(self) -> bool:
        surplus = abs(self._loss.surplus(self._mass))
        size = self.inner.task.reference_size[-1] + self.inner.iterate.mass.sum()
        worth = abs(self._loss.multiplier) * surplus
        return surplus <= self.met * size and worth <= self.tol * self.objective / 4

    def _steer(self, prices: Prices) -> Status | None:
        alpha = self.inner.task.cost.alpha
        first = self._loss.multiplier
        low, high = self._allowed(first)
        for _ in range(self.most_changes):
            if self._is_level():
                break
            before = self._loss.multiplier
            mass = self._mass
            wanted = float(np.clip(self._wanted(), low, high))
            if wanted == before:
                break
            self._refit(self._task_at(wanted), self.slides)
            self._give = (mass - self._mass) / (wanted - before)
            if abs(wanted - first) > self.noticeable * alpha:
                break
        change = (self._loss.multiplier - first) / alpha
        if change * self._last_change < -(self.noticeable**2):
            self.widest = max(abs(change) / 2, self.noticeable)
        self._last_change = change
        return None if abs(self._loss.multiplier) < self.span * alpha else Status.STALLED

    def _allowed(self, multiplier: float) -> tuple[float, float]:
        """The range for this step."""
        pricing = self.inner.task.pricing
        alpha = pricing.cost.alpha
        fall = max(
            self.cheapening * (alpha + multiplier), self.least_stride * max(alpha, -multiplier)
        )
        rise = max(
            self.cheapening * (alpha - multiplier), self.least_stride * max(alpha, multiplier)
        )
        if pricing.least_weight == 0:
            rise = self.highest_rise * max(alpha, multiplier)
        widest = self.widest * alpha
        return multiplier - min(fall, widest), multiplier + min(rise, widest)

    def _wanted(self) -> float:
        """The multiplier at which the atoms in use would meet the limits."""
        loss = self._loss
        if not self._give > 0:
            step = math.copysign(self.probe * self.inner.task.cost.alpha, loss.surplus(self._mass))
            probed = fit_masses(self._task_at(loss.multiplier + step), self.inner.iterate)
            self._give = (self._mass - probed.fitted[-1]) / step
        return loss.best_multiplier(self._mass, max(self._give, 1e-300))

    def _task_at(self, multiplier: float) -> Task:
        task = self.inner.task
        return replace(task, loss=self._loss.at(multiplier))
