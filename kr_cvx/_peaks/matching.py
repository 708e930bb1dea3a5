"""Which of some points is which of some others."""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.limits import check_size

DENSE_ENTRIES = 2**16  # With no more zeros than this, a dense matrix is the faster one.
NONE = -1
COST_STEPS = 1e6  # Whole costs keep the sparse matching exact.


def within(points: Array, others: Array, reach: float) -> tuple[Indices, Indices]:
    """The pairs (i, j) with points[i] and others[j] no farther apart than `reach`."""
    first, second = KDTree(points), KDTree(others)
    check_size("arcs", first.count_neighbors(second, reach), "the matching", "lower max_shift")
    pairs = first.sparse_distance_matrix(second, reach, output_type="ndarray")
    return pairs["i"], pairs["j"]


def match(count: int, i: Indices, j: Indices, gain: Array) -> Indices:
    """For each of `count` points its partner or NONE, one to one, with the largest total gain.

    Pairing point i[k] with partner j[k] gains gain[k], and staying alone gains nothing.
    """
    i, j, gain = i[gain > 0], j[gain > 0], gain[gain > 0]
    if not len(gain):
        return np.full(count, NONE)
    others, own = j.max() + 1, np.arange(count)
    if count * others < DENSE_ENTRIES:
        table = np.zeros((count, others + count))
        table[i, j] = gain
        partner = linear_sum_assignment(table, maximize=True)[1]
        return np.where(table[own, partner] > 0, partner, NONE)
    saving = np.append(np.ceil(COST_STEPS * (gain / gain.max())), np.zeros(count))
    edges = (np.append(i, own), np.append(j, others + own))
    # A cost of 0 would be no edge.
    partner = min_weight_full_bipartite_matching(
        sparse.csr_array((COST_STEPS + 1 - saving, edges))
    )[1]
    return np.where(partner < others, partner, NONE)
