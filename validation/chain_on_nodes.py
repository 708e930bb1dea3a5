"""The optimum of a chain on a lattice of the unit square, by generating paths between its nodes.

It uses none of the package's solvers, and reaches lattices that are too large for one program.
"""

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import kr_cvx as kr


def optimum_on_nodes(count, operators, data, weight, price, norm, tol=1e-3):
    """Two bounds on the least Σ weight·‖Kₜmₜ − yₜ‖² + price·mass + norm(mₜ − mₜ₋₁), for m ≥ 0."""
    nodes = np.indices((count, count)).reshape(2, -1).T / (count - 1)
    images = np.array([[each(kr.Measure([x], [1])) for x in nodes] for each in operators])
    moves = norm.beta + cdist(nodes, nodes) ** norm.p
    np.fill_diagonal(moves, 0)
    y = np.array(data)
    residual = y
    upper = weight * np.sum(y**2)
    paths = []
    while True:
        gains = np.einsum("tnk,tk->tn", images, 2 * weight * residual) - price
        new, most = best_paths(gains, moves, norm.alpha)
        # Each unit of a path costs at least the price, which limits the paths' total mass.
        dual = weight * np.sum(2 * residual * y - residual**2)
        lower = dual - max(most, 0) * upper / price
        if lower >= upper * (1 - tol):
            return lower, upper
        paths = list(dict.fromkeys(paths + new))
        terms = [terms_of(path, images, moves, price, norm.alpha) for path in paths]
        columns, costs = map(np.array, zip(*terms, strict=True))
        masses = cp.Variable(len(paths), nonneg=True)
        misfit = cp.sum_squares(columns.T @ masses - y.ravel())
        upper = cp.Problem(cp.Minimize(weight * misfit + costs @ masses)).solve(cp.CLARABEL)
        residual = y - (masses.value @ columns).reshape(y.shape)
        paths = [path for path, mass in zip(paths, masses.value, strict=True) if mass > 1e-7]


def best_paths(gains, moves, alpha):
    """The best paths through some nodes, as pairs (frame, node), and the most that any gains."""
    earlier, before = sweep(gains, moves, alpha)
    later, after = (each[::-1] for each in sweep(gains[::-1], moves, alpha))
    profits = earlier + gains + later
    paths = []
    for t, own in enumerate(profits):
        for node in np.argsort(-own)[:40:8]:
            parts = followed(before, t, node, -1), followed(after, t, node, 1)
            paths.append(tuple(sorted({*parts[0], *parts[1]})))
    return paths, profits.max()


def sweep(gains, moves, alpha):
    """What the earlier frames bring each node, and from which node; −1 if its mass appears."""
    brought = np.zeros_like(gains)
    origins = np.full(gains.shape, -1)
    for t in range(1, len(gains)):
        offers = (brought[t - 1] + gains[t - 1]) - moves
        best = offers.max(axis=1)
        brought[t] = np.maximum(best, -alpha)
        origins[t] = np.where(best > -alpha, offers.argmax(axis=1), -1)
    return brought, origins


def followed(links, t, node, step):
    while node >= 0:
        yield t, int(node)
        node = links[t, node]
        t += step


def terms_of(path, images, moves, price, alpha):
    """The measurements of a unit of mass on a path, and its cost."""
    frames, nodes = np.array(path).T
    column = np.zeros((len(images), images.shape[2]))
    column[frames] = images[frames, nodes]
    ends = int(frames[0] > 0) + int(frames[-1] < len(images) - 1)
    return column.ravel(), price * len(path) + moves[nodes[:-1], nodes[1:]].sum() + alpha * ends
