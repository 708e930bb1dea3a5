"""The cheapest way to make a measure from Diracs and dipoles."""

from __future__ import annotations

import dataclasses

import numpy as np

from kr_cvx._geometry.cost import Cost, distances
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._transport.chain import solve_chain
from kr_cvx._transport.network import solve_network
from kr_cvx._transport.plan import Plan, check_plan
from kr_cvx._util.arrays import Array, Value, frozen

# A plan is solved again with a lower α if no path of its moves costs this share of α.
_DROWNED = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Decomposition(Value):
    """A measure written at least cost as Diracs and dipoles, with the proof.

    The measure is ``diracs + dipoles.as_measure()``. Sums are exact, so weights that balance only
    to rounding, such as 0.1, 0.2 and −0.3, leave a Dirac or a dipole of that rounding's size.

    Attributes
    ----------
    value : float
        The norm: α·Σ|Dirac weight| + Σ mass·(β + length^p).
    diracs : Measure
        The mass that is created (+) or destroyed (−).
    dipoles : Dipoles
        The moves, from points of negative weight to points of positive weight.
    potential : ndarray, shape (n,)
        A value q for each of the measure's points, with |q| ≤ α and q(x) − q(y) ≤ β + |x − y|^p.
        No decomposition can cost less than Σ q·weight, which equals `value`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> parts = kr.KRNorm(alpha=1, beta=0.25).decompose(kr.Measure([0, 0.5], [-2, 3]))
    >>> parts.value, parts.potential
    (2.5, array([0.25, 1.  ]))
    >>> parts.diracs
    Measure(points=[0.5], weights=[1.])
    >>> parts.dipoles
    Dipoles(source=[0.], target=[0.5], mass=[2.])
    """

    value: float
    diracs: Measure
    dipoles: Dipoles
    potential: Array


def decompose(measure: Measure, norm: Cost) -> Decomposition:
    """Solve the transport program on the measure's points."""
    points = measure.points
    plan, prices = cheapest_plan(measure, norm)
    value = plan.cost(prices, norm.alpha)
    # A move of exactly the reach ties with destroying and creating, and is reported as that.
    pays = norm.pays(prices)
    created = plan.created + plan._replace(mass=plan.mass * ~pays).inflow()
    return Decomposition(
        value,
        Measure(points[created != 0], created[created != 0]),
        Dipoles(points[plan.source[pays]], points[plan.target[pays]], plan.mass[pays]),
        frozen(plan.potential),
    )


def cheapest_plan(measure: Measure, norm: Cost) -> tuple[Plan, Array]:
    """A plan that has passed its check against the dual, and the price of each of its moves."""
    points, weights = measure.points, measure.weights
    if not norm.pays(norm.beta) or not (weights < 0).any() or not (weights > 0).any():
        none = np.empty(0, np.intp)
        level = -norm.alpha if (weights < 0).any() else norm.alpha
        potential = np.where(weights > 0, norm.alpha, level)
        return Plan(none, none, np.empty(0), weights, potential), np.empty(0)

    # Once mass is only created or only destroyed, a larger α changes no plan. It would only drown
    # the costs' digits. That is certain at the diameter's cost, and likely far below it if the
    # diameter is due to an outlier.
    diameter = distances(points.max(axis=0, keepdims=True), points.min(axis=0, keepdims=True))
    alpha = min(norm.alpha, norm(diameter)[0])
    plan, prices = _checked_plan(measure, norm, alpha)
    while 0 < (enough := len(points) * prices.max(initial=0)) < _DROWNED * alpha:
        finer = _checked_plan(measure, norm, enough) if _one_sided(plan) else None
        if finer is None or not _one_sided(finer[0]):
            break
        alpha, (plan, prices) = enough, finer
    lift = (norm.alpha - alpha) * np.sign(plan.created.sum())
    return plan._replace(potential=np.clip(plan.potential + lift, -norm.alpha, norm.alpha)), prices


def _checked_plan(measure: Measure, norm: Cost, alpha: float) -> tuple[Plan, Array]:
    """Run the engine that suits the measure, with this α in place of the norm's."""
    points, weights = measure.points, measure.weights
    if alpha != norm.alpha:
        norm = dataclasses.replace(norm, alpha=alpha)
    if measure.dimension == 1 and norm.is_linear:
        order = np.argsort(points[:, 0])
        plan = solve_chain(points[order, 0], weights[order], norm).renumbered(order)
    else:
        plan = solve_network(points, weights, norm)
    plan, prices = plan.unrounded(weights), plan.prices(points, norm)
    check_plan(plan, weights, prices, alpha)
    return plan, prices


def _one_sided(plan: Plan) -> bool:
    return not plan.created.min() < 0 < plan.created.max()
