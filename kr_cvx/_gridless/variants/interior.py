"""A problem with `Hinges` as its loss, by an interior-point method over the measurements.

Each of its Newton steps is a least-squares problem, so the measure needs no barrier. See
docs/method/solving-models.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from kr_cvx._duality import ProblemEvidence, bound_from, lower_bound
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, newton_master
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.newton.iterate import Task
from kr_cvx._gridless.newton.masses import unfitted
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, Variant
from kr_cvx._gridless.variants.steering import SteeringMaster
from kr_cvx._losses.limited import Hinges, Parabolas
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import Array

SIDES = np.array([[1.0], [-1.0]])  # The ways out of an interval: above it, and below.


@dataclass(frozen=True)
class Hinged(Variant):
    """Minimise the norm plus hinges. The problem's own loss only says how the rows are weighted."""

    hinges: Hinges

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        inner = newton_master(method, problem, start, method.tol / 4, Log())
        return InteriorMaster(inner, method.tol, self.hinges).run(method, log)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        prices, demand, *_ = evidence.proven()
        return bound_from(self.hinges, terms_of(evidence.problem).pricing, prices, demand)

    def completed(self, problem: Problem, ending: Ending, measure: Measure) -> Ending | None:
        """As in `Variant`. The best background would take a linear program."""
        return replace(ending, measure=measure) if problem.background is None else None


@dataclass(frozen=True)
class Interior:
    """A point near the central path. The arrays have a row for each of the `SIDES`.

    A fit that lies g beyond a side has g = excess − slack, with slack·dual and
    excess·(cap − dual) both near zero. Under an infinite cap the excess is zero.
    """

    hinges: Hinges
    duals: Array
    slack: Array
    excess: Array
    least_softness: Array  # A proximal term, without which the last losses would be too stiff.
    target: float = 0.0  # What the next step is to make of those products.
    margin: float = 0.0  # By so much it aims inside each limit.

    @cached_property
    def _spare(self) -> Array:
        return self.hinges.caps - self.duals

    @cached_property
    def _products(self) -> Array:
        capped = self.excess > 0
        return np.append(self.slack * self.duals, self.excess[capped] * self._spare[capped])

    @property
    def gap(self) -> float:
        return float(self._products.sum())

    def aiming_at(self, gap: float) -> Interior:
        """The same point, with a step towards this gap."""
        return replace(self, target=gap / len(self._products))

    @cached_property
    def _softness(self) -> Array:
        """By how much g grows with the dual, to first order."""
        return self.slack / self.duals + self.excess / self._spare + self.least_softness

    def _change_of_duals(self, fitted: Array) -> Array:
        resting = self.target / self._spare - self.target / self.duals
        return (self.hinges.beyond(fitted) + self.margin - resting) / self._softness

    def loss(self, fitted: Array) -> Parabolas:
        """That whose slopes are the duals after a full Newton step. It is zero at this fit."""
        slopes = (SIDES * (self.duals + self._change_of_duals(fitted))).sum(axis=0)
        return Parabolas(fitted, slopes, (1 / self._softness).sum(axis=0))

    def stepped(self, fitted: Array, boundary: float, ahead: float) -> tuple[Interior, float]:
        """The point towards the minimiser of `loss`, and the shortest length of a step.

        Each measurement goes at most the share `boundary` of the way to its nearest boundary, and
        `ahead` times as far as the most hindered one.
        """
        duals = self._change_of_duals(fitted)
        slack = (self.target - self.slack * duals) / self.duals - self.slack
        excess = (self.target + self.excess * duals) / self._spare - self.excess
        falls = [duals / self.duals, -duals / self._spare, slack / self.slack]
        falls.append(excess / np.where(self.excess > 0, self.excess, 1))
        room = boundary / np.maximum(-np.min(falls, axis=(0, 1)), boundary)
        length = np.minimum(room, ahead * room.min())
        moved = replace(
            self,
            duals=self.duals + length * duals,
            slack=self.slack + length * slack,
            excess=self.excess + length * excess,
        )
        return moved, float(room.min())


@dataclass
class InteriorMaster(SteeringMaster):
    """Takes one step along the central path for each step of the inner master."""

    hinges: Hinges
    boundary: float = 0.99
    ahead: float = 2.0
    least_share: float = 0.03  # A step aims at this share of the gap, or more after a short one.
    most_share: float = 0.5
    lag: float = 30.0  # The path waits while better atoms may gain so many times its own gap.
    last_gap: float = 0.1  # Of the tolerance. A smaller one would only make the loss stiffer.
    slides: int = 3
    stiffest: float = 1e3  # The most by which a measurement's curvature grows at first.
    # That limit rises by `stiffening` if what it costs passes the share `drag` of the path's gap.
    stiffening: float = 4.0
    drag: float = 0.3
    patience: ClassVar = 80  # The gap stays wide until the very last dual is within its cap.
    _point: Interior = field(init=False)
    _highest_dual: float = field(init=False)

    @property
    def objective(self) -> float:
        return self.norm + self.hinges(self.inner.iterate.fitted)

    @property
    def shadow_prices(self) -> ShadowPrices:
        return ShadowPrices.without_mass(self.inner.iterate.u * (self.objective > 0), 1.0)

    def start(self) -> Status | None:
        inner = self.inner
        point = self._first_point()
        if not (np.isfinite(point.duals).all() and point.slack.all()):
            return Status.STALLED
        self._highest_dual = self.span * point.duals.max()
        inner.task = self._task_for(point, self.most_share)
        inner.iterate = unfitted(inner.task, inner.iterate)
        inner.start()
        return None

    def _first_point(self) -> Interior:
        """One whose loss is about the problem's, times a gentle factor."""
        hinges = self.hinges
        task = self.inner.task
        if hinges.is_constraint:
            half = np.tile((hinges.upper - hinges.lower) / 2, (2, 1))
            duals = self._gentle_factor(task) * task.curvature(task.fixed) * half / 2
            return Interior(hinges, duals, half, np.zeros(half.shape), half / duals / self.stiffest)
        beyond = hinges.beyond(task.background.fit(task.loss, task.fixed)[0])
        typical = math.sqrt(np.mean((hinges.caps * beyond) ** 2)) / hinges.caps
        slack = np.maximum(-beyond, 0) + typical
        duals = np.tile(hinges.caps / 2, (2, 1))
        return Interior(hinges, duals, slack, slack + beyond, typical / duals / self.stiffest)

    def _task_for(self, point: Interior, share: float) -> Task:
        least = self.last_gap * self.tol * self.objective
        self._point = point.aiming_at(max(share * point.gap, least))
        if self.hinges.is_constraint:  # The inner master's last digits must not cross a limit.
            self._point = replace(self._point, margin=2 * least / point.duals.sum())
        return replace(self.inner.task, loss=self._point.loss(self.inner.iterate.fitted))

    def _gap(self, prices: Prices, own: float) -> float:
        """As in `SteeringMaster`. Far from the limits, only the path's own gap shows progress."""
        is_met = self.hinges.allows(self.inner.iterate.fitted)
        return max(self._likely_gap(prices), 0.0 if is_met else self._point.gap)

    def _likely_gap(self, prices: Prices) -> float:
        pricing = self.inner.task.pricing
        least = lower_bound(self.hinges, pricing, prices.dual.u, 0.0, pricing.suprema(prices))
        return abs(self.objective - least)

    def _is_ready(self, prices: Prices) -> bool:
        is_met = self.hinges.allows(self.inner.iterate.fitted)
        return is_met and self._likely_gap(prices) <= self.tol * self.objective / 2

    def _bound(self, prices: Prices, demand: Demand) -> Bound:
        return bound_from(self.hinges, self.inner.task.pricing, prices, demand)

    def _is_stuck(self, prices: Prices) -> bool:
        return False

    def _steer(self, prices: Prices) -> Status | None:
        if prices.violation * self.norm > self.lag * self._point.gap:
            return None
        point, length = self._point.stepped(self.inner.iterate.fitted, self.boundary, self.ahead)
        if not point.duals.max() < self._highest_dual:
            return Status.STALLED
        misses = point.least_softness * np.abs(point.duals - self._point.duals)
        if np.sum(point.duals * misses) > self.drag * point.gap:
            point = replace(point, least_softness=point.least_softness / self.stiffening)
        share = float(np.clip((1 - length) ** 2, self.least_share, self.most_share))
        self._refit(self._task_for(point, share), self.slides)
        return None
