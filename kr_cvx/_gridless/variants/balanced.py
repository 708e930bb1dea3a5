"""A `Tradeoff`, solved as a problem whose γ follows the atoms."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, newton_master
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.newton.iterate import Iterate, Task
from kr_cvx._gridless.newton.masses import fit_masses, unfitted
from kr_cvx._gridless.newton.programs import balancing, reduced
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, Variant
from kr_cvx._gridless.variants.steering import SteeringMaster
from kr_cvx._losses.losses import with_gamma
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status
from kr_cvx._tradeoffs import Balance, Curve, Tangent, Tradeoff, bound_of
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Balanced(Variant):
    """A tradeoff between a least-squares problem's misfit and its norm."""

    tradeoff: Tradeoff

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        if settled := self._at_reference(problem):
            return settled
        inner = newton_master(method, problem, start, method.tol / 4, Log())
        master = BalancingMaster(inner, method.tol, self.tradeoff)
        ending = master.run(method, log)
        return ending if master.point.slope > 0 else replace(ending, status=Status.STALLED)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        problem = evidence.problem
        assert evidence.u is not None
        # Any γ gives a tangent. This one gives it with the least rounding.
        gamma = _gamma_of(problem, evidence.measure, evidence.u)
        if 0 < gamma < math.inf:
            problem = replace(problem, loss=with_gamma(problem.loss, gamma))
        prices, demand, *_ = replace(evidence, problem=problem).proven()
        return bound_of(self.tradeoff, terms_of(problem), prices, demand)

    def _at_reference(self, problem: Problem) -> Ending | None:
        """The reference, if it is feasible and costs nothing."""
        terms = terms_of(problem)
        fitted, u = terms.background.fit(problem.loss, terms.blurred_reference)
        point = Balance(math.sqrt(2 * problem.loss(fitted)), 0.0, 0.0)
        if self.tradeoff.objective(point) or self.tradeoff.excess(point) > 0:
            return None
        background = terms.background.coefficients(fitted - terms.blurred_reference)
        duals = ShadowPrices.without_mass(0 * u, self.tradeoff.idle_price)
        return Ending(Status.OPTIMAL, problem.reference, background, duals, Bound(0.0, ""))


@dataclass
class BalancingMaster(SteeringMaster):
    """Changes γ after each step."""

    tradeoff: Tradeoff
    widest: float = 4.0  # The most by which γ changes in a step. It narrows if γ swings.
    noticeable: float = 0.1  # After a larger relative change, other atoms are needed first.
    least_secant: float = 1e-6  # A smaller one says nothing of the curve.
    probe: float = 1e-3  # The relative change of γ that shows the first curve.
    most_changes: int = 8  # In one step.
    _first_gamma: float = field(default=math.nan, init=False)
    _b: float = field(default=math.nan, init=False)  # That of the last `Curve`.
    _last_change: float = field(default=0.0, init=False)  # Of log γ, in the last step.

    @property
    def point(self) -> Balance:
        return _balance(self.inner.task, self.inner.iterate)

    @property
    def objective(self) -> float:
        return self.tradeoff.objective(self.point)

    @property
    def shadow_prices(self) -> ShadowPrices:
        point = self.point
        price = self.tradeoff.price(point) if point.slope > 0 else 1.0
        return ShadowPrices.without_mass(self.inner.iterate.u, price)

    def start(self) -> Status | None:
        """Begin at the γ that suits the first atoms, or at one for which few atoms are needed."""
        inner = self.inner
        task = inner.task
        gamma = self.point.gamma
        self._first_gamma = first = gamma * self._gentle_factor(task)
        if math.isnan(first):
            return Status.STALLED
        suited = gamma * _suiting_factor(task, inner.iterate)
        is_warm = first / self.span < suited < first * self.span
        inner.task = replace(task, loss=with_gamma(task.loss, suited if is_warm else first))
        inner.iterate = unfitted(inner.task, inner.iterate)
        inner.start()
        if is_warm:  # Those atoms are likely to serve at the new γ too.
            self._balance()
        return None

    def _gap(self, prices: Prices, own: float) -> float:
        point = self.point
        return self.tradeoff.price(point) * own + self._imbalance(point) if point.misfit else 0.0

    def _is_ready(self, prices: Prices) -> bool:
        return self._is_balanced(self.point) and self.inner.is_converged()

    def _bound(self, prices: Prices, demand: Demand) -> Bound:
        return bound_of(self.tradeoff, self.inner.task, prices, demand)

    def _steer(self, prices: Prices) -> Status | None:
        self._balance()
        is_in_span = 1 / self.span < self.point.gamma / self._first_gamma < self.span
        return None if is_in_span and self.point.misfit else Status.STALLED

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
            self._refit(self._task_at(gamma))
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


def _suiting_factor(task: Task, iterate: Iterate) -> float:
    """That for the loss at which the atoms in use gain about what they cost; zero if none does."""
    atoms = iterate.active
    u = task.background.fit(task.loss, iterate.fitted)[1]
    partner = balancing(atoms.line, iterate.mass[iterate.mass > 0])
    gains = reduced(atoms.pair(DualFunction(task.pricing, u, atoms).at_active), partner)
    costs = reduced(atoms.costs(task.cost), partner)
    product = float(gains @ costs)
    return float(costs @ costs) / product if product > 0 else 0.0


def _b_between(first: Balance, second: Balance) -> float:
    """That of the `Curve` through two points; zero if they lie on none."""
    return max((first.norm - second.norm) / (1 / second.gamma - 1 / first.gamma), 0.0)


def _gamma_of(problem: Problem, measure: Measure, u: Array) -> float:
    """That at which u has the length of the misfit's slope. The problem's own γ is 1."""
    terms = terms_of(problem)
    fitted = terms.background.fit(problem.loss, terms.operator.forward(measure))[0]
    misfit = math.sqrt(2 * problem.loss(fitted))
    slope = math.sqrt(np.sum(u**2 / problem.loss.curvature(fitted)))
    return slope / misfit if misfit else math.nan
