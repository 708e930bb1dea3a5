"""What a variant of a problem is, and where its solve ends."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.loop import Master, Stopping, descend
from kr_cvx._gridless.newton.master import NewtonMaster, oracle_for
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status, status_of
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class ShadowPrices:
    """The duals of z, which holds K m and then the mass, and the price of the norm."""

    u: Array
    price: float

    @staticmethod
    def without_mass(u: Array, price: float) -> ShadowPrices:
        """Those from a problem's u, if its norm has this price and the mass is free."""
        return ShadowPrices(np.append(price * u, 0), price)

    def times(self, factor: float) -> ShadowPrices:
        """Those for a multiple of the objective."""
        return ShadowPrices(factor * self.u, factor * self.price)


@dataclass(frozen=True)
class Ending:
    """Where a solve has ended. Without a `bound`, one can be made from the duals."""

    status: Status
    measure: Measure
    background: Array  # Its coefficients.
    duals: ShadowPrices
    bound: Bound | None

    @staticmethod
    def of(
        status: Status, master: NewtonMaster, duals: ShadowPrices, bound: Bound | None
    ) -> Ending:
        """That at a master's iterate."""
        return Ending(status, master.measure, master.background, duals, bound)


class Variant(ABC):
    """An objective and constraints over a problem's parts."""

    @abstractmethod
    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        """Where it ends. STALLED may mean that the model is not of this kind after all."""

    @abstractmethod
    def bound(self, evidence: ProblemEvidence) -> Bound:
        """That from any u."""

    def u_of(self, duals: ShadowPrices) -> Array:
        """The u of the problem."""
        return duals.u[:-1] / (duals.price or 1)

    def completed(self, problem: Problem, ending: Ending, measure: Measure) -> Ending | None:
        """The ending with another measure and the best background for it, if that is known."""
        terms = terms_of(problem)
        blurred = terms.operator.forward(measure)
        fitted = terms.background.fit(terms.loss, blurred)[0]
        background = terms.background.coefficients(fitted - blurred)
        return replace(ending, measure=measure, background=background)


def status_after(master: Master, stopping: Stopping, method: AGCG, log: Log) -> Status:
    """Run the loop with this master, within the method's time."""
    oracle = oracle_for(method.insert_all, method.proof)
    return status_of(partial(descend, master, oracle, stopping, log), method.time_limit, log.began)
