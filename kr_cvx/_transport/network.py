"""The cheapest plan in any dimension and for any p, by the network simplex method."""

from __future__ import annotations

import numpy as np

from kr_cvx._geometry.cost import Cost
from kr_cvx._transport.arc_search import best_arcs
from kr_cvx._transport.arcs import Arcs, arcs_within_reach, check_arcs, estimate_arcs, tree_of
from kr_cvx._transport.plan import Plan, require
from kr_cvx._transport.simplex import NetworkSimplex
from kr_cvx._util.arrays import Array, Indices, Mask

# All arcs are listed if there are no more than this many, or this many for each point.
_FEW_ARCS = 200_000
_FEW_ARCS_PER_POINT = 24
# Listing is still the quicker up to this many for each point, so it goes on while memory is small.
_QUICK_ARCS_PER_POINT, _SMALL_LIST = 64, 5_000_000
# Otherwise about this many for each point are kept at a time.
_POOL_PER_POINT = 16
# Arcs that are only searched take no memory, but they take time: so many count as one.
_SEARCHED_PER_ARC = 200
# Points of one sign that become one point of the coarser problem.
_GROUP = 4


def solve_network(points: Array, weights: Array, norm: Cost) -> Plan:
    """The cheapest plan. Its potential is checked on every pair of a source and a target."""
    if len(points) ** 2 <= 4 * _FEW_ARCS:
        return _on_listed_arcs(points, weights, norm)
    arcs = estimate_arcs(points[weights < 0], points[weights >= 0], norm)
    quick = min(_QUICK_ARCS_PER_POINT * len(points), _SMALL_LIST)
    few = arcs <= max(_FEW_ARCS, _FEW_ARCS_PER_POINT * len(points), quick)
    if not few:
        check_arcs(max(_POOL_PER_POINT * len(points), arcs / _SEARCHED_PER_ARC))
    order = tree_of(points).indices  # Neighbours in space become neighbours in memory.
    solve = _on_listed_arcs if few else _on_generated_arcs
    return solve(points[order], weights[order], norm).renumbered(order)


def _on_listed_arcs(points: Array, weights: Array, norm: Cost) -> Plan:
    simplex = NetworkSimplex(weights, norm.alpha)
    sources, targets = np.flatnonzero(simplex.is_source), np.flatnonzero(~simplex.is_source)
    source, target, cost = arcs_within_reach(points[sources], points[targets], norm)
    arcs = sources[source], targets[target], cost
    if len(cost):
        simplex.improve(*arcs)
        require((simplex.savings(*arcs) <= 0).all(), "a cheaper move was left out")
    return simplex.plan()


def _on_generated_arcs(points: Array, weights: Array, norm: Cost) -> Plan:
    """Start from a coarser problem's arcs, and add those that the potential asks for."""
    simplex = NetworkSimplex(weights, norm.alpha)
    pool = _priced(*_arcs_of_coarser_plan(points, weights, simplex.is_source, norm), points, norm)
    backwards = False
    while True:
        simplex.improve(*pool)
        wanted = _priced(*best_arcs(points, simplex, norm, backwards), points, norm)
        if not (simplex.savings(*wanted) > 0).any():
            return simplex.plan()
        pool = _renewed(pool, wanted, simplex, _POOL_PER_POINT * len(points))
        # All sources may ask for the same few targets, so the sides take turns.
        backwards = not backwards


def _priced(source: Indices, target: Indices, points: Array, norm: Cost) -> Arcs:
    return source, target, norm.between(points[source], points[target])


def _renewed(pool: Arcs, wanted: Arcs, simplex: NetworkSimplex, capacity: int) -> Arcs:
    """Add the wanted arcs. A full pool first drops the half that is furthest from entering."""
    kept = np.arange(len(pool[0]))
    if len(kept) + len(wanted[0]) > capacity:
        kept = np.flatnonzero((savings := simplex.savings(*pool)) > np.median(savings))
    source, target, cost = (
        np.append(old[kept], new) for old, new in zip(pool, wanted, strict=True)
    )
    return source, target, cost


def _arcs_of_coarser_plan(
    points: Array, weights: Array, is_source: Mask, norm: Cost
) -> tuple[Indices, Indices]:
    """Merge runs of points of one sign, solve, and join the members of the runs that trade."""
    runs = [np.flatnonzero(side) for side in (is_source, ~is_source)]
    members = np.concatenate([np.append(run, [-1] * (-len(run) % _GROUP)) for run in runs])
    members = members.astype(np.intp).reshape(-1, _GROUP)
    real = members >= 0
    centres = (points[members] * real[..., None]).sum(axis=1) / real.sum(axis=1, keepdims=True)
    plan = solve_network(centres, (weights[members] * real).sum(axis=1), norm)
    source = np.repeat(members[plan.source], _GROUP, axis=1).ravel()
    target = np.tile(members[plan.target], _GROUP).ravel()
    joined = (source >= 0) & (target >= 0) & is_source[source] & ~is_source[target]
    return source[joined], target[joined]
