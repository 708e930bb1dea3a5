"""The pairs of points between which moving mass can pay."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kr_cvx._geometry.cost import LONGEST_SQUARABLE, SHORTEST_SQUARABLE, Cost, distances
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.limits import check_size, current_limits

if TYPE_CHECKING:
    from scipy.spatial import KDTree


Arcs = tuple[Indices, Indices, Array]  # Sources, targets and costs.

# Up to this many pairs, measuring them all is quicker than building trees.
_FEW_PAIRS = 2**16
# The points on each side from which the number of arcs is estimated.
_SAMPLE = 1000
# An estimate may refuse a problem if it rests on a hundred arcs between the samples.
_TRUSTED_SHARE = 100 / _SAMPLE**2
# Trees round differently, so they search a little further and the cost decides.
_SEARCH_MARGIN = 1 + 1e-12


def arcs_within_reach(sources: Array, targets: Array, norm: Cost) -> Arcs:
    """Every move between distinct points that costs less than 2α.

    Takes points of shapes (n, d) and (m, d). Returns each arc's index into the sources, its
    index into the targets, and its cost. The "arcs" limit is checked first.
    """
    if not norm.pays(norm.beta) or not len(sources) or not len(targets):
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    if len(sources) * len(targets) <= min(_FEW_PAIRS, current_limits()["arcs"]):
        source, target = np.divmod(np.arange(len(sources) * len(targets)), len(targets))
    else:
        source, target = _near_pairs(sources, targets, norm)
    length = distances(sources.take(source, axis=0), targets.take(target, axis=0))
    cost = norm(length)
    pays = (norm.pays(cost)) & (length > 0)
    return source[pays], target[pays], cost[pays]


def check_arcs(count: float) -> None:
    """Refuse a transport problem with too many arcs."""
    check_size(
        "arcs", count, "the transport problem", "use fewer points or a shorter reach (lower alpha)"
    )


def estimate_arcs(sources: Array, targets: Array, norm: Cost) -> float:
    """About how many arcs there are, from samples of the points."""
    if not len(sources) or not len(targets):
        return 0.0
    # A fixed seed: a regular stride could fall in step with a grid, or with the other side.
    random = np.random.default_rng(0)
    first, second = (
        random.choice(side, _SAMPLE, replace=False) if len(side) > _SAMPLE else side
        for side in (sources, targets)
    )
    found = tree_of(first).count_neighbors(tree_of(second), norm.reach * _SEARCH_MARGIN)
    return found * (len(sources) / len(first)) * (len(targets) / len(second))


def tree_of(points: Array) -> KDTree:
    """A k-d tree that is quick to build, in which no two points are further apart than given."""
    from scipy.spatial import KDTree

    return KDTree(np.clip(points, -LONGEST_SQUARABLE, LONGEST_SQUARABLE), 8, balanced_tree=False)


def _near_pairs(sources: Array, targets: Array, norm: Cost) -> tuple[Indices, Indices]:
    could_pass_limit = len(sources) * len(targets) > current_limits()["arcs"]
    if could_pass_limit:
        # This refuses a hopeless case at once, where the full count would take minutes.
        estimate = estimate_arcs(sources, targets, norm)
        if estimate > _TRUSTED_SHARE * len(sources) * len(targets):
            check_arcs(estimate)
    source_tree, target_tree = tree_of(sources), tree_of(targets)
    radius = max(norm.reach * _SEARCH_MARGIN, SHORTEST_SQUARABLE)
    if could_pass_limit:
        check_arcs(source_tree.count_neighbors(target_tree, radius))
    pairs = source_tree.sparse_distance_matrix(target_tree, radius, output_type="ndarray")
    return pairs["i"], pairs["j"]
