"""Bounds on the optimum: pricing, plus the loss's conjugate. See docs/method/proof.md."""

import math
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._losses.losses import dual_terms, least_value
from kr_cvx._pricing.search import Prices, Suprema
from kr_cvx._problem import Problem, Terms, as_problem, clipped, feasible, terms_of
from kr_cvx._util.arrays import EPS, Array, as_positive
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import kept_threads, one_blas_thread

# Sums of products of a few rounded numbers err by less than this, relative to their terms.
ROUNDING = 32 * EPS
GROUP = 16  # So many terms are added in floating point, and their sums exactly.


@dataclass(frozen=True)
class Certificate:
    """How far a candidate is from the optimum of the continuous problem.

    Attributes
    ----------
    objective : float
        The candidate's objective.
    lower_bound : float
        No measure has a smaller objective, if `rigorous`; otherwise this is an estimate.
    violation : float
        The largest breach of the optimality condition that was found. In the signed model it is
        max(|q|/α, Ψ) − 1. Judge a candidate by its gap: an exact fit has violation −1.
    rigorous : bool
        Whether the bound comes from a proof.
    note : str
        Why there is no proof, if there is none.
    rounding : float
        How much rounding the fit can change the objective. The gap includes it.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> problem = kr.examples.experiment_1()
    >>> certificate = kr.certify(problem, problem.reference)
    >>> certificate.rigorous, certificate.proves(1e-8)
    (True, False)
    """

    objective: float
    lower_bound: float
    violation: float
    rigorous: bool
    note: str = ""
    rounding: float = 0.0

    @property
    def gap(self) -> float:
        """The objective less the lower bound."""
        return self.objective - self.lower_bound

    @property
    def relative_gap(self) -> float:
        """The gap as a share of the objective; zero if both are zero."""
        if math.isinf(self.gap):
            return math.inf
        size = max(abs(self.objective), abs(self.lower_bound))
        return self.gap / size if size else 0.0

    def proves(self, tol: float) -> bool:
        """Whether the bound is rigorous and the relative gap is within `tol`."""
        return self.rigorous and self.relative_gap <= tol


def certify(
    problem: Problem, measure: Measure, *, proof: bool | None = None, tol: float = 1e-10
) -> Certificate:
    """Bound how far a candidate, from any tool, is from the continuous optimum.

    Parameters
    ----------
    problem : Problem
    measure : Measure
        The candidate m itself, the reference included. Its background is fitted here. Negative
        weights of a solver's rounding are clipped in the non-negative model, with a warning.
    proof : bool, optional
        Whether to prove the bound, or only to estimate it by a search. By default it is proven
        up to 3D.
    tol : float
        About how much the proof may add to the relative gap.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> import kr_cvx as kr
    >>> problem = kr.examples.experiment_1()
    >>> certificate = certify(problem, kr.solve(problem).measure)
    >>> certificate.rigorous, round(certificate.lower_bound, 6)
    (True, 25.24819)
    """
    measure = feasible(as_problem(problem), "measure", clipped(problem, measure))
    terms = terms_of(problem)
    pricing = replace(terms.pricing)  # A copy, so that the problem does not keep its lattice.
    with memory_guard("the problem", "certify it in parts"), one_blas_thread():
        change = problem.norm.decompose(measure - problem.reference)
        fitted, u = terms.background.fit(problem.loss, terms.operator.forward(measure))
        prices = pricing.search(u, pricing.in_use(*pricing.atoms_of(change.diracs, change.dipoles)))
        objective = problem.loss(fitted) + change.value
        return certificate_of(terms, prices, fitted, objective, proof, as_positive("tol", tol))[0]


def certificate_of(
    terms: Terms, prices: Prices, fitted: Array, objective: float, proof: bool | None, tol: float
) -> tuple[Certificate, Prices]:
    """A candidate's certificate, and its prices with any violators that the proof adds."""
    loss, background, pricing = terms.loss, terms.background, terms.pricing
    # What u has along the background costs the bound that much times the background's size.
    u = background.newton_step(prices.dual.u, loss.curvature(fitted))[1]
    slack, margin = background.slack(u), max(tol / 8, 1e-3 * prices.violation)
    price = min(pricing.cost.alpha, abs(objective) / (np.abs(pricing.reference.weights).sum() or 1))
    if background.columns.size and u[background.weights == 0].any():
        prices = replace(prices, doubt="the loss has a slope where it had no curvature")
    else:
        with kept_threads():
            prices = pricing.prove(prices, (margin, margin * price), proof, (u, slack))
    bound = (
        _lower_bound(terms, u, slack, prices.proven) if prices.proven else estimate(terms, prices)
    )
    note, rounding = prices.doubt, _objective_rounding(terms, fitted, u)
    if bound - objective > rounding + 1e-12 * abs(objective):
        bound, note = -np.inf, "the bound exceeds the objective; check the loss's conjugate"
    else:  # The true objective may lie above the computed one, so rounding widens the gap.
        bound = min(max(bound - rounding, least_value(loss)), objective)
    return Certificate(objective, bound, prices.violation, not note, note, rounding), prices


def estimate(terms: Terms, prices: Prices) -> float:
    """The lower bound that holds if the search missed nothing."""
    return _lower_bound(terms, prices.dual.u, 0.0, terms.pricing.suprema(prices))


def _lower_bound(terms: Terms, u: Array, slack: Array | float, suprema: Suprema) -> float:
    """The dual objective at u, shrunk until it is feasible, less an allowance for rounding.

    The bound holds if some vector within `slack` of u is orthogonal to the background.
    """
    conjugate, scale = dual_terms(terms.loss, u, slack, suprema.scale)
    paid = np.abs(terms.pricing.reference.weights) * terms.pricing.line_prices(
        suprema.gains / scale
    )
    size = np.abs(conjugate).sum()
    sizes = size + np.abs(paid).sum() + np.abs(u) @ np.abs(np.ravel(terms.loss.data)) / scale
    if np.any(slack):
        whole = len(conjugate) // GROUP * GROUP
        groups = conjugate[:whole].reshape(GROUP, -1).sum(axis=0).tolist()
        total = math.fsum(groups + conjugate[whole:].tolist()) + GROUP / 2 * EPS * size
        bound = math.fsum(paid.tolist()) - total
    else:
        bound = paid.sum() - conjugate.sum()
    return max(least_value(terms.loss), float(bound - ROUNDING * sizes))


def _objective_rounding(terms: Terms, fitted: Array, u: Array) -> float:
    """How much the objective can change when the fit is rounded."""
    loss = terms.loss
    error = 4 * EPS * (np.abs(fitted) + np.abs(np.ravel(loss.data)) + terms.reference_size)
    slopes = np.maximum(np.abs(u), np.abs(loss.gradient(fitted)))
    return float(slopes @ error + loss.curvature(fitted) @ error**2)
