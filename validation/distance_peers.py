"""The KR distance with β = 0 and p = 1 by each tool, from raw arrays to a number.

Each function takes points x and y of shape (n, d), whole-number masses a and b, and α. On a line
the points and α are whole numbers too, so that the integer solvers are exact.
"""

import numpy as np
import ot
import pylmcf
import wnet
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from wnet.distances import DistanceMetric
from wnet.wnet_cpp import NetworkSimplex, SlopeDP

import kr_cvx as kr

# The integer solvers get costs of this many bits, which leaves their total room in 64.
COST_BITS = 36


def ours(x, a, y, b, alpha):
    return kr.KRNorm(alpha).distance(kr.Measure(x, a), kr.Measure(y, b))


def _wnet(x, a, y, b, alpha, **options):
    before, after = wnet.Distribution(x.T, a), wnet.Distribution(y.T, b)
    network = wnet.WassersteinNetwork(before, [after], DistanceMetric.L2, **options)
    # This price is paid on max(Σa, Σb) less the matched mass, so the excess pays α too much.
    network.add_simple_trash(2 * alpha)
    network.build()
    network.solve()
    return network.total_cost() - alpha * abs(a.sum() - b.sum())


def wnet_line(x, a, y, b, alpha):
    # Sorting first, and splitting the line at long gaps, make wnet about four times faster.
    i, j = np.argsort(x[:, 0]), np.argsort(y[:, 0])
    return _wnet(x[i], a[i], y[j], b[j], alpha, solver=SlopeDP(), split_distance=2 * alpha)


def wnet_pairs(x, a, y, b, alpha):
    cap = {"max_distance": 2 * alpha, "round_max_distance": False}
    return _wnet(x, a, y, b, alpha, solver=NetworkSimplex(), cost_precision_bits=COST_BITS, **cap)


def _lemon(supply, tail, head, cost, price):
    """The least cost on these arcs, with one more node that takes and gives mass at `price`."""
    root = len(supply)
    nodes, gives = np.arange(root), supply > 0
    tail = np.append(tail, np.where(gives, nodes, root))
    head = np.append(head, np.where(gives, root, nodes))
    cost = np.append(cost, np.full(root, price)).round().astype(np.int64)
    supply = np.append(supply, -supply.sum()).astype(np.int64)
    order = np.argsort(tail * (root + 1) + head)
    capacity = np.full(len(cost), np.abs(supply).sum())
    flow = pylmcf.pylmcf_cpp.lmcf(supply, tail[order], head[order], capacity, cost[order])
    return float(flow @ cost[order])


def pylmcf_line(x, a, y, b, alpha):
    positions = np.append(x, y)
    order = np.argsort(positions)
    gaps = np.diff(positions[order])
    left = np.flatnonzero(gaps < 2 * alpha)
    links = np.append(left, left + 1), np.append(left + 1, left), np.tile(gaps[left], 2)
    return _lemon(np.append(a, -b)[order], *links, alpha)


def _near_pairs(x, y, reach):
    pairs = KDTree(x).sparse_distance_matrix(KDTree(y), reach, output_type="ndarray")
    return pairs["i"], pairs["j"], pairs["v"]


def pylmcf_pairs(x, a, y, b, alpha):
    i, j, length = _near_pairs(x, y, 2 * alpha)
    scale = 2**COST_BITS / (2 * alpha)
    return _lemon(np.append(a, -b), i, len(x) + j, length * scale, alpha * scale) / scale


def _emd(a, b, costs):
    """POT on masses of sum 1, with a last row and column for the mass that appears or vanishes."""
    total = a.sum() + b.sum()
    masses = np.append(a, b.sum()) / total, np.append(b, a.sum()) / total
    return total * ot.emd2(*masses, costs, numItermax=2**31 - 1)


def pot_sparse(x, a, y, b, alpha):
    n, m = len(x), len(y)
    i, j, length = _near_pairs(x, y, 2 * alpha)
    rows = np.concatenate([i, np.arange(n), np.full(m + 1, n)])
    columns = np.concatenate([j, np.full(n, m), np.arange(m + 1)])
    costs = np.concatenate([length / alpha, np.ones(n + m), [0]])
    return alpha * _emd(a, b, sparse.coo_matrix((costs, (rows, columns))))


def pot_dense(x, a, y, b, alpha):
    costs = np.ones((len(x) + 1, len(y) + 1))
    costs[:-1, :-1], costs[-1, -1] = cdist(x / alpha, y / alpha), 0
    return alpha * _emd(a, b, costs)
