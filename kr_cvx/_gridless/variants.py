"""Models that the master of a problem solves, with a γ or a price that suits them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import ClassVar, Protocol

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, newton_master
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.loop import Master, Stopping, descend
from kr_cvx._gridless.newton.balancing import BalancingMaster
from kr_cvx._gridless.newton.master import NewtonMaster, oracle_for
from kr_cvx._losses.losses import with_gamma
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.certificate import Bound, Certificate
from kr_cvx._result.status import Status, status_of
from kr_cvx._tradeoffs import Balance, Tradeoff, bound_of
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Ending:
    """Where a solve has ended. Without a `bound`, one can be made from u."""

    status: Status
    measure: Measure
    background: Array  # Its coefficients.
    u: Array  # For a norm that has the price 1.
    price: float  # What a unit of the problem's norm costs the variant's objective.
    multiplier: float  # The dual of its constraint.
    bound: Bound | None


class Variant(Protocol):
    """An objective and a constraint over a problem's parts."""

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        """Where it ends. STALLED may mean that the model is not of this kind after all."""

    def bound(self, evidence: ProblemEvidence) -> Bound:
        """That from any u."""

    def multiplier(self, problem: Problem, measure: Measure, u: Array) -> float:
        """The dual of the constraint that goes with a measure and a u."""


@dataclass(frozen=True)
class Balanced:
    """A tradeoff between a least-squares problem's misfit and its norm."""

    tradeoff: Tradeoff
    patience: ClassVar = 25  # Steps. γ may need many to come near, in which the gap need not fall.

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        if settled := self._at_reference(problem):
            return settled
        inner = newton_master(method, problem, start, method.tol / 4, Log())
        master = BalancingMaster(inner, self.tradeoff, method.tol)
        stopping = Stopping(method.max_iterations, self.patience, math.inf, 0.5, attrgetter("gap"))
        status = _descend(master, stopping, method, log)
        point = master.point
        if not point.slope > 0:
            return _ending(Status.STALLED, inner, 1.0, 0.0, None)
        duals = self.tradeoff.price(point), self.tradeoff.multiplier(point)
        return _ending(status, inner, *duals, master.bound)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        problem = evidence.problem
        assert evidence.u is not None
        # Any γ gives a tangent. This one gives it with the least rounding.
        gamma = _balance_at(problem, evidence.measure, evidence.u).gamma
        if 0 < gamma < math.inf:
            problem = replace(problem, loss=with_gamma(problem.loss, gamma))
        prices, demand, *_ = replace(evidence, problem=problem).proven()
        return bound_of(self.tradeoff, terms_of(problem), prices, demand)

    def multiplier(self, problem: Problem, measure: Measure, u: Array) -> float:
        point = _balance_at(problem, measure, u)
        return self.tradeoff.multiplier(point) if point.slope > 0 else 0.0

    def _at_reference(self, problem: Problem) -> Ending | None:
        """The reference, if it is feasible and costs nothing."""
        terms = terms_of(problem)
        fitted, u = terms.background.fit(problem.loss, terms.blurred_reference)
        point = Balance(math.sqrt(2 * problem.loss(fitted)), 0.0, 0.0)
        if self.tradeoff.objective(point) or self.tradeoff.excess(point) > 0:
            return None
        background = terms.background.coefficients(fitted - terms.blurred_reference)
        return Ending(
            Status.OPTIMAL, problem.reference, background, 0 * u, 1.0, 0.0, Bound(0.0, "")
        )


@dataclass(frozen=True)
class FixedTotal:
    """Maximise a likelihood at a given mass, whose price is the problem's total variation."""

    mass: float
    tighter: ClassVar = 1e-2  # The objective may be small beside the price of the mass.

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        master = newton_master(method, problem, start, self.tighter * method.tol, log)
        status = _descend(master, master.stopping, method, log)
        bound = None if master.certificate is None else _bound_in(master.certificate)
        found = _ending(status, master, 0.0, problem.norm.alpha, bound)
        total = found.measure.weights.sum()
        return replace(found, measure=self.mass / (total or self.mass) * found.measure)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        tighter = replace(evidence, tol=self.tighter * evidence.tol)
        return _bound_in(tighter.certificate())

    def multiplier(self, problem: Problem, measure: Measure, u: Array) -> float:
        return problem.norm.alpha


def _bound_in(certificate: Certificate) -> Bound:
    return Bound(certificate.lower_bound, certificate.note, certificate.violation)


def _descend(master: Master, stopping: Stopping, method: AGCG, log: Log) -> Status:
    oracle = oracle_for(method.insert_all, method.proof)
    return status_of(partial(descend, master, oracle, stopping, log), method.time_limit, log.began)


def _ending(
    status: Status, master: NewtonMaster, price: float, multiplier: float, bound: Bound | None
) -> Ending:
    task = master.task
    iterate = master.iterate
    measure = task.pricing.measure_of(iterate.atoms, iterate.mass)
    background = task.background.coefficients(task.background.basis @ iterate.background)
    return Ending(status, measure, background, iterate.u, price, multiplier, bound)


def _balance_at(problem: Problem, measure: Measure, u: Array) -> Balance:
    """The misfit, and the γ at which u has the length of its slope. The problem's own γ is 1."""
    terms = terms_of(problem)
    fitted = terms.background.fit(problem.loss, terms.operator.forward(measure))[0]
    misfit = math.sqrt(2 * problem.loss(fitted))
    slope = math.sqrt(np.sum(u**2 / problem.loss.curvature(fitted)))
    return Balance(misfit, math.nan, slope / misfit if misfit else math.nan)
