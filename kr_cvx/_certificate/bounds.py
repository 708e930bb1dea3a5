"""From bounds on the dual function to a lower bound on the optimum. See docs/proof.md."""

import math
from dataclasses import dataclass

import numpy as np

from kr_cvx._arrays import EPS, Array
from kr_cvx._problem import Problem

# Sums of products of a few rounded numbers err by less than this, relative to their terms.
ROUNDING = 32 * EPS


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


@dataclass(frozen=True)
class Suprema:
    """Upper bounds, found or proven, on what the dual function q offers.

    `scale` is at least 1. In the signed model it bounds |q|/α and Ψ, and `gains` bounds sign·q(r)
    at each reference point r, with the sign of its weight. In the non-negative model `scale` bounds
    q/α, and `gains` both q(r) and q(x) − c(x, r) within the reach.
    """

    scale: float
    gains: Array


def lower_bound(problem: Problem, u: Array, slack: Array | float, suprema: Suprema) -> float:
    """The dual objective at u, shrunk until it is feasible, less an allowance for rounding.

    The bound holds if some vector within `slack` of u is orthogonal to the background.
    """
    loss, floor, scale = problem.loss, least_loss(problem), suprema.scale
    for step in range(60):
        # A convex function is largest at an end of an interval.
        terms = loss.conjugate(-(u + slack) / scale)
        if np.any(slack):
            terms = np.maximum(terms, loss.conjugate(-(u - slack) / scale))
        if np.isfinite(terms).all():
            break
        scale *= 1 + EPS * 2**step
    else:
        return floor
    prices = -suprema.gains / scale
    if problem.nonnegative:
        prices = np.minimum(prices, problem.norm.alpha)
    paid = np.abs(problem.reference.weights) * prices
    sizes = np.abs(terms).sum() + np.abs(paid).sum() + np.abs(u * loss.data.ravel()).sum() / scale
    total = math.fsum(paid) - math.fsum(terms) if np.any(slack) else paid.sum() - terms.sum()
    return max(floor, float(total - ROUNDING * sizes))


def background_slack(problem: Problem, u: Array) -> Array:
    """Entrywise bounds on a change to u that makes it exactly orthogonal to the background."""
    slack = 2 * EPS * np.abs(u)  # Covers the rounding of u/scale.
    if len(problem._independent):
        columns = problem._columns[:, problem._independent]
        products = columns * u[:, None]
        misses = np.abs([math.fsum(column.tolist()) for column in products.T])
        misses += EPS * np.abs(products).sum(axis=0)
        # The change is C·Q·(BᵀC·Q)⁻¹·Bᵀu, for the basis Q and curvature C. It is doubled to cover
        # the rounding of the inverse.
        directions = problem._basis * problem._curvature[:, None]
        slack += 2 * np.abs(directions @ np.linalg.inv(columns.T @ directions)) @ misses
    return slack


def least_loss(problem: Problem) -> float:
    """The infimum of the loss, below which no objective lies."""
    return 0.0 - float(problem.loss.conjugate(np.zeros(problem.operator.size)).sum())


def objective_rounding(problem: Problem, fitted: Array, u: Array) -> float:
    """How much the objective can change when the fit is rounded."""
    error = 4 * EPS * (np.abs(fitted) + np.abs(problem.loss.data.ravel()) + problem._reference_size)
    slopes = np.maximum(np.abs(u), np.abs(problem.loss.gradient(fitted)))
    return float(slopes @ error + problem.loss.curvature(fitted) @ error**2)
