"""The norm on fixed points as a linear program."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._arrays import Array, Indices
from kr_cvx._measure import distinct_points
from kr_cvx._norm import KRNorm
from kr_cvx._norm.arcs import arcs_within_reach

Program = tuple[cp.Expression, list[cp.Constraint]]


def norm_program(
    points: Array, weights: cp.Expression, norm: KRNorm, chain: bool = True
) -> Program:
    """A linear cost and constraints whose minimum is the norm of `weights` on `points`.

    Takes points of shape (n, d) and an affine expression of shape (n,). The first constraint is
    the mass balance, with one row for each distinct point. In an objective, its dual value is
    the potential q, on the chain as well: |q| ≤ α, and ⟨q, weights⟩ is the norm.

    In 1D with p = 1 the program is a chain of size O(n), unless `chain` is false. Otherwise
    it has an arc for each ordered pair of points within the reach.
    """
    first, group = distinct_points(points)
    if len(first) < len(points):
        merge = sparse.csr_array((np.ones(len(points)), (group, np.arange(len(points)))))
        points, weights = points[first], merge @ weights

    on_chain = chain and points.shape[1] == 1 and norm.p == 1
    source, target, price = (
        _links(points[:, 0], norm) if on_chain else arcs_within_reach(points, points, norm)
    )
    created, destroyed = (cp.Variable(len(points), nonneg=True) for _ in range(2))
    cost = norm.alpha * cp.sum(created + destroyed)
    if not len(price):
        return cost, [weights == created - destroyed]

    flow = cp.Variable(len(price), nonneg=True)
    inflow = _incidence(source, target, len(points)) @ flow
    cost += price @ flow
    constraints = [weights == created - destroyed + inflow]
    if on_chain and norm.beta > 0:
        # A move may pass many links, but it ends once: that is where it pays β.
        arrived = cp.Variable(len(points), nonneg=True)
        cost += norm.beta * cp.sum(arrived)
        constraints.append(inflow <= arrived)
    return cost, constraints


def _links(positions: Array, norm: KRNorm) -> tuple[Indices, Indices, Array]:
    """Arcs both ways between neighbours on the line, priced by length alone."""
    order = np.argsort(positions)
    gaps = np.diff(positions[order])
    pays = gaps < norm.reach
    left, right = order[:-1][pays], order[1:][pays]
    return np.append(left, right), np.append(right, left), np.tile(gaps[pays], 2)


def _incidence(source: Indices, target: Indices, nodes: int) -> sparse.csc_array:
    """The matrix that turns flows on arcs into the net inflow of each node."""
    ends = np.column_stack([source, target]).ravel()
    signs = np.tile([-1.0, 1.0], len(source))
    starts = np.arange(0, len(ends) + 1, 2)
    return sparse.csc_array((signs, ends, starts), shape=(nodes, len(source))).sorted_indices()
