"""Bounds on a problem's optimum: pricing, plus the loss's conjugate. See docs/method/proof.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._losses.losses import Conjugated, dual_terms, least_value
from kr_cvx._pricing.oracle import AtomOracle, Demand
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._pricing.search import Prices, Suprema
from kr_cvx._problem import Problem, Terms, clipped, feasible, terms_of
from kr_cvx._result.certificate import Bound, Certificate
from kr_cvx._result.core import Core
from kr_cvx._result.history import history_of
from kr_cvx._result.solution import Solution, account_of
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import EPS, Array
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread

# Sums of products of a few rounded numbers err by less than this, relative to their terms.
ROUNDING = 32 * EPS
GROUP = 16  # So many terms are added in floating point, and their sums exactly.


@dataclass(frozen=True)
class ProblemEvidence:
    """A feasible measure of a problem. Its bound comes from `u`, by default −∇F at its fit.

    `proof` and `tol` are those of `certify`.
    """

    problem: Problem
    measure: Measure
    u: Array | None = None
    proof: bool | None = None
    tol: float = 1e-10

    def certificate(self) -> Certificate:
        return certificate_of(terms_of(self.problem), *self.proven())

    def proven(self) -> tuple[Prices, Demand, Array, float]:
        """The prices after a proof, what that was to show, the fit, and the objective."""
        problem = self.problem
        terms = terms_of(problem)
        pricing = replace(terms.pricing)  # A copy, so that the problem does not keep its lattice.
        with memory_guard("the problem", "certify it in parts"), one_blas_thread():
            change = problem.norm.decompose(self.measure - problem.reference)
            fitted, u = terms.background.fit(problem.loss, terms.operator.forward(self.measure))
            active = pricing.in_use(*pricing.atoms_of(change.diracs, change.dipoles))
            prices = pricing.search(u if self.u is None else self.u, active)
            objective = problem.loss(fitted) + change.value
            demand = demand_of(terms, prices, fitted, objective, self.tol)
            (prices,) = AtomOracle(self.proof).prove([prices], [demand])
            return prices, demand, fitted, objective


def given_solution(
    problem: Problem, measure: object, name: str, seconds: float = 0, tol: float = 1e-8
) -> Solution:
    """A measure from elsewhere as a solution, with the best background for it."""
    measure = feasible(problem, "measure", clipped(problem, measure))
    terms = terms_of(problem)
    parts = problem.norm.decompose(measure - problem.reference)
    blurred = terms.operator.forward(measure)
    fitted, u = terms.background.fit(problem.loss, blurred)
    objective = problem.loss(fitted) + parts.value
    atoms = len(parts.diracs) + len(parts.dipoles)
    core = Core(
        status=Status.GIVEN,
        method=name,
        tol=tol,
        iterations=0,
        objective=objective,
        history=history_of([(objective, math.nan, math.nan, atoms, seconds)]),
        accounts=(account_of(problem, measure, parts.diracs, parts.dipoles, u),),
        proof=ProblemEvidence(problem, measure),
    )
    return Solution(core, problem, fitted, terms.background.coefficients(fitted - blurred))


def demand_of(terms: Terms, prices: Prices, fitted: Array, objective: float, tol: float) -> Demand:
    """What a proof must show if it is to add about `tol` to a candidate's relative gap."""
    background = terms.background
    pricing = terms.pricing
    # What u has along the background costs the bound that much times the background's size.
    u = background.newton_step(prices.dual.u, terms.loss.curvature(fitted))[1]
    margin = max(tol / 8, 1e-3 * prices.violation)
    price = min(pricing.cost.alpha, abs(objective) / (np.abs(pricing.reference.weights).sum() or 1))
    doubt = ""
    is_unweighted = background.weights == 0
    if is_unweighted.any() and u[is_unweighted & background.columns.any(axis=1)].any():
        doubt = "the loss has a slope where it had no curvature"
    return Demand((margin, margin * price), (u, background.slack(u)), doubt)


def certificate_of(
    terms: Terms, prices: Prices, demand: Demand, fitted: Array, objective: float
) -> Certificate:
    """A candidate's certificate, from prices on which a proof of the demand was tried."""
    assert demand.within is not None
    u, slack = demand.within
    prices = prices.as_reached()
    if prices.proven:
        bound = lower_bound(terms.loss, terms.pricing, u, slack, prices.proven)
    else:
        bound = estimate(terms, prices)
    note = prices.doubt
    rounding = _objective_rounding(terms, fitted, u)
    if bound - objective > rounding + 1e-12 * abs(objective):
        bound = -np.inf
        note = "the bound exceeds the objective; check the loss's conjugate"
    else:  # The true objective may lie above the computed one, so rounding widens the gap.
        bound = min(max(bound - rounding, least_value(terms.loss)), objective)
    return Certificate(objective, bound, prices.violation, not note, note, rounding)


def estimate(terms: Terms, prices: Prices) -> float:
    """The lower bound that holds if the search missed nothing."""
    return lower_bound(terms.loss, terms.pricing, prices.dual.u, 0.0, terms.pricing.suprema(prices))


def bound_from(loss: Conjugated, pricing: Pricing, prices: Prices, demand: Demand) -> Bound:
    """That for any loss, from prices on which a proof of the demand was tried."""
    assert demand.within is not None
    least = lower_bound(loss, pricing, *demand.within, pricing.suprema(prices))
    return Bound(least, prices.doubt, prices.violation)


def lower_bound(
    loss: Conjugated, pricing: Pricing, u: Array, slack: Array | float, suprema: Suprema
) -> float:
    """The dual objective at u, shrunk until it is feasible, less an allowance for rounding.

    The bound holds if some vector within `slack` of u is orthogonal to the background.
    """
    conjugate, scale = dual_terms(loss, u, slack, suprema.scale)
    paid = np.abs(pricing.reference.weights) * pricing.line_prices(suprema.gains / scale)
    size = np.abs(conjugate).sum()
    sizes = size + np.abs(paid).sum() + np.abs(u) @ np.abs(np.ravel(loss.data)) / scale
    if np.any(slack):
        whole = len(conjugate) // GROUP * GROUP
        groups = conjugate[:whole].reshape(GROUP, -1).sum(axis=0).tolist()
        total = math.fsum(groups + conjugate[whole:].tolist()) + GROUP / 2 * EPS * size
        bound = math.fsum(paid.tolist()) - total
    else:
        bound = paid.sum() - conjugate.sum()
    return max(least_value(loss), float(bound - ROUNDING * sizes))


def _objective_rounding(terms: Terms, fitted: Array, u: Array) -> float:
    """How much the objective can change when the fit is rounded."""
    loss = terms.loss
    error = 4 * EPS * (np.abs(fitted) + np.abs(np.ravel(loss.data)) + terms.reference_size)
    slopes = np.maximum(np.abs(u), np.abs(loss.gradient(fitted)))
    return float(slopes @ error + loss.curvature(fitted) @ error**2)
