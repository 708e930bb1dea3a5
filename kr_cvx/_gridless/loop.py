"""The accelerated generalised conditional gradient method: Algorithm 1 of the paper.

A master holds a few atoms, and gives the duals at their best masses. An oracle prices those duals:
which atom pays most for what it costs, and how much at most? The loop passes duals and prices
between them, and never looks inside either.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from kr_cvx._gridless.log import Assessment, Log, Row
from kr_cvx._pricing.oracle import Demand
from kr_cvx._result.status import Status

Duals = TypeVar("Duals")
Priced = TypeVar("Priced")
Duals_co = TypeVar("Duals_co", covariant=True)
Duals_contra = TypeVar("Duals_contra", contravariant=True)
Priced_contra = TypeVar("Priced_contra", contravariant=True)


class Master(Protocol[Duals_co, Priced_contra]):
    """Keeps the iterate, where no interruption can lose it. A status from it ends the loop."""

    def start(self) -> Status | None:
        """Fit the masses of the first atoms."""

    def duals(self) -> Duals_co:
        """The duals at the iterate."""

    def assess(self, prices: Priced_contra) -> Assessment:
        """How good the iterate is, if the search that gave these prices missed nothing."""

    def demands(self, prices: Priced_contra) -> Sequence[Demand] | None:
        """What a proof must show for the iterate to be optimal; None while it plainly is not."""

    def verdict(self, prices: Priced_contra) -> Status | None:
        """The status, if the prices after that proof settle it."""

    def improve(self, prices: Priced_contra) -> Status | None:
        """Insert atoms that pay, fit the masses again, and slide the atoms."""


class Oracle(Protocol[Duals_contra, Priced]):
    """Finds the atoms that pay."""

    def search(self, duals: Duals_contra) -> Priced:
        """The best atoms that a quick search finds."""

    def prove(self, prices: Priced, demands: Sequence[Demand]) -> Priced:
        """The prices with a bound on what any atom gains, and with the atoms that were missed."""

    def violation(self, prices: Priced) -> float:
        """The most that an atom was found to gain, relative to its cost."""


@dataclass(frozen=True)
class Stopping:
    """When to give up: after too many steps, or after `patience` steps without progress.

    Progress is a fall of the objective by the share `least_gain`, or of the `distance` from
    optimality to the share `closer`.
    """

    max_iterations: int
    patience: int
    least_gain: float
    closer: float
    distance: Callable[[Row], float]

    def status(self, log: Log) -> Status | None:
        """Why the loop must end, if it must."""
        if len(log.rows) > self.max_iterations:
            return Status.ITERATION_LIMIT
        rows = log.comparable
        if len(rows) <= self.patience:
            return None
        objectives = np.array([row.objective for row in rows])
        distances = np.maximum([self.distance(row) for row in rows], 0)
        early = slice(-self.patience)
        late = slice(-self.patience, None)
        gain = objectives[early].min() - objectives[late].min()
        has_gained = gain > self.least_gain * abs(objectives[-1])
        is_closer = distances[late].min() < self.closer * distances[early].min()
        return None if has_gained or is_closer else Status.STALLED


def descend(
    master: Master[Duals, Priced], oracle: Oracle[Duals, Priced], stopping: Stopping, log: Log
) -> Status:
    """Improve the master's iterate until it is optimal or must stop, and return the status."""
    status = master.start()
    while status is None:
        prices = oracle.search(master.duals())
        log.add(master.assess(prices), oracle.violation(prices))
        demands = master.demands(prices)
        if demands is not None:
            prices = oracle.prove(prices, demands)
            log.amend(oracle.violation(prices))
            status = master.verdict(prices)
        status = status or stopping.status(log) or master.improve(prices)
    return status
