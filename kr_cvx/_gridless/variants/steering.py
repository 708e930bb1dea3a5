"""A problem's master inside another, which changes the problem's loss between its steps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import ClassVar

import numpy as np

from kr_cvx._duality import demand_of
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.log import Assessment, Log
from kr_cvx._gridless.loop import Stopping
from kr_cvx._gridless.newton.iterate import Task
from kr_cvx._gridless.newton.masses import fit_masses
from kr_cvx._gridless.newton.master import NewtonMaster
from kr_cvx._gridless.newton.sliding import MOST_STEPS, slide
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, status_after
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status


@dataclass
class SteeringMaster(ABC):
    """Lets the `inner` master take a step, and then steers its loss towards the variant.

    STALLED from it means that no loss was found to suit.
    """

    inner: NewtonMaster
    tol: float
    bound: Bound | None = field(default=None, init=False)  # Once the gap is closed.
    _demand: Demand | None = field(default=None, init=False)
    patience: ClassVar = 25  # Steps. The loss may need many, in which the gap need not fall.
    first_violation: ClassVar = 10.0  # That of the reference, if the loss's size is free.
    span: ClassVar = 1e9  # The duals end this near their first size, or there is no such solution.

    @property
    @abstractmethod
    def objective(self) -> float:
        """The variant's, be its constraints met or not."""

    @property
    @abstractmethod
    def shadow_prices(self) -> ShadowPrices:
        """The variant's duals."""

    @abstractmethod
    def start(self) -> Status | None:
        """As in `Master`."""

    @abstractmethod
    def _gap(self, prices: Prices, own: float) -> float:
        """About the variant's, if the inner master has its `own`."""

    @abstractmethod
    def _is_ready(self, prices: Prices) -> bool:
        """Whether the constraints hold, and a proof would close the gap."""

    @abstractmethod
    def _bound(self, prices: Prices, demand: Demand) -> Bound:
        """That from prices on which a proof of the demand was tried."""

    @abstractmethod
    def _steer(self, prices: Prices) -> Status | None:
        """Change the loss, after the step that these prices led to."""

    def run(self, method: AGCG, log: Log) -> Ending:
        """Where the loop ends with this master."""
        stopping = Stopping(method.max_iterations, self.patience, math.inf, 0.5, attrgetter("gap"))
        status = status_after(self, stopping, method, log)
        return Ending.of(status, self.inner, self.shadow_prices, self.bound)

    def duals(self) -> Sequence[DualFunction]:
        return self.inner.duals()

    def assess(self, prices: Sequence[Prices]) -> Assessment:
        own = self.inner.assess(prices)
        self.inner.log.add(own, prices[0].violation)
        return own._replace(objective=self.objective, gap=self._gap(prices[0], own.gap))

    def demands(self, prices: Sequence[Prices]) -> Sequence[Demand] | None:
        if not self._is_ready(prices[0]):
            return None
        task = self.inner.task
        self._demand = demand_of(task, prices[0], self.inner.iterate.fitted, self.norm, task.tol)
        return [self._demand]

    def verdict(self, prices: Sequence[Prices]) -> Status | None:
        assert self._demand is not None
        (own,) = prices
        found = self._bound(own, self._demand)
        if abs(self.objective - found.value) <= self.tol * self.objective:
            self.bound = found
            return Status.OPTIMAL if own.smooth else Status.NOT_SMOOTH
        return Status.STALLED if self._is_stuck(own) else None

    def improve(self, prices: Sequence[Prices]) -> Status | None:
        inner = self.inner
        if prices[0].violation > inner.near_tie * inner.task.tol:
            inner.improve(prices)
        return self._steer(prices[0]) or inner.stopping.status(inner.log)

    @property
    def norm(self) -> float:
        """The cost of the atoms."""
        iterate = self.inner.iterate
        return float(iterate.mass @ iterate.atoms.costs(self.inner.task.cost))

    def _is_stuck(self, prices: Prices) -> bool:
        """Whether no further step can close a gap that the proof has left."""
        return prices.violation <= self.inner.task.tol

    def _gentle_factor(self, task: Task) -> float:
        """That by which the loss gives the reference the `first_violation`; NaN if none does."""
        u = task.background.fit(task.loss, task.fixed)[1]
        height = float(np.abs(task.pricing.lattice.sample(u)).max()) / task.cost.alpha
        return self.first_violation / height if height > 0 else math.nan

    def _refit(self, task: Task, steps: int = MOST_STEPS) -> None:
        """Give the inner master another task, and fit its atoms to that."""
        inner = self.inner
        iterate = slide(task, fit_masses(task, inner.iterate), steps)
        if iterate.residual == np.inf:
            iterate = fit_masses(task, iterate)
        inner.task = task
        inner.iterate = iterate
        inner.log.start_afresh()
