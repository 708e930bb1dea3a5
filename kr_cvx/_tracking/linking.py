"""Which spot of one frame is which of the next."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from kr_cvx._tracking.spots import Spots
from kr_cvx._util.arrays import Indices
from kr_cvx._util.limits import check_size

NEW = -1
COST_STEPS = 1e6  # Whole costs keep the matching exact. They start at 1, since 0 is no edge.


def link(before: Spots, after: Spots, max_shift: float) -> Indices:
    """For each spot of `after`, the spot of `before` that it continues, or `NEW`.

    The links are one to one and have the least sum of squared lengths, where a new spot counts as
    one of length `max_shift`. The solve's own transport would not do: it divides a spot's mass,
    and its cost, which is not convex, prefers one long move to two short ones.
    """
    earlier, later = KDTree(before.position), KDTree(after.position)
    check_size("arcs", later.count_neighbors(earlier, max_shift), "the linking", "lower max_shift")
    pairs = later.sparse_distance_matrix(earlier, max_shift, output_type="ndarray")
    if not len(pairs):
        return np.full(len(after), NEW)
    own = np.arange(len(after))
    rows, columns = np.append(pairs["i"], own), np.append(pairs["j"], len(before) + own)
    cost = np.floor(COST_STEPS * (pairs["v"] / max_shift) ** 2) + 1
    graph = sparse.csr_array((np.append(cost, np.full(len(own), COST_STEPS + 2)), (rows, columns)))
    source = min_weight_full_bipartite_matching(graph)[1]
    return np.where(source < len(before), source, NEW)
