"""Which spot of one frame is which of the next."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from kr_cvx._arrays import Array, Indices
from kr_cvx._limits import check_size
from kr_cvx._tracking.spots import Spots
from kr_cvx._workflows.parameters import NORMAL_QUARTILE

NEW = -1
LEAST_STEP = 0.15  # Of max_shift: spots that stood still so far may yet move.
LEAST_CHANGE = 0.05  # In log mass, likewise.
DEAREST_CHANGE = 6.0  # So that a spot alone keeps its track, however it flickers.
COST_STEPS = 1e6  # Whole costs keep the matching exact, and free of the unit of mass.


def link(before: Spots, after: Spots, max_shift: float) -> Indices:
    """For each spot of `after`, the spot of `before` that it continues, or `NEW`.

    The links are one to one, and no longer than `max_shift`. A first assignment, by squared
    distance, shows how far spots move and how much their masses change. The second is the most
    likely one if steps are normal and changes of log mass follow Student's t with 3 degrees.
    """
    earlier, later = KDTree(before.position), KDTree(after.position)
    check_size("arcs", later.count_neighbors(earlier, max_shift), "the linking", "lower max_shift")
    pairs = later.sparse_distance_matrix(earlier, max_shift, output_type="ndarray")
    i, j = pairs["i"], pairs["j"]
    distance, change = pairs["v"], np.log(after.mass[i] / before.mass[j])
    source = _assign(i, j, (distance / max_shift) ** 2, len(after), len(before))
    used = source[i] == j
    if not used.any():
        return source
    step = max(
        np.sqrt(np.mean(distance[used] ** 2) / after.position.shape[1]), LEAST_STEP * max_shift
    )
    flicker = max(np.median(np.abs(change[used])) / NORMAL_QUARTILE, LEAST_CHANGE)
    surprise = np.minimum(2 * np.log1p((change / flicker) ** 2 / 3), DEAREST_CHANGE)
    cost = (distance / step) ** 2 / 2 + surprise
    dearest = (max_shift / step) ** 2 / 2 + DEAREST_CHANGE
    return _assign(i, j, cost / dearest, len(after), len(before))


def _assign(i: Indices, j: Indices, cost: Array, rows: int, columns: int) -> Indices:
    """The cheapest column for each row, where a row without one costs 1."""
    if not len(cost):
        return np.full(rows, NEW)
    own = np.arange(rows)
    steps = 1 + np.floor(np.append(COST_STEPS * cost, np.full(rows, COST_STEPS + 1)))
    graph = sparse.csr_array((steps, (np.append(i, own), np.append(j, columns + own))))
    partner = min_weight_full_bipartite_matching(graph)[1]
    return np.where(partner < columns, partner, NEW)
