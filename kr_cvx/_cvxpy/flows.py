"""The norm on fixed points as a linear program."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._transport.arcs import arcs_within_reach
from kr_cvx._util.arrays import Array, Indices

Program = tuple[cp.Expression, list[cp.Constraint]]


def norm_program(points: Array, weights: cp.Expression, norm: Cost, chain: bool = True) -> Program:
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

    on_chain = chain and points.shape[1] == 1 and norm.is_linear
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


def nonnegative_program(
    points: Array, change: cp.Expression, held: Array, norm: Cost, chain: bool = True
) -> Program:
    """The same for a change that takes at most `held` from the first points, and none from others.

    The points must be distinct. Off the chain, only those first points need arcs.
    """
    if chain and points.shape[1] == 1 and norm.is_linear:
        cost, constraints = norm_program(points, change, norm)
        held = np.pad(held, (0, len(points) - len(held)))
    else:
        source, target, price = arcs_within_reach(points[: len(held)], points, norm)
        node = sparse.eye_array(len(points), format="csc")
        options = sparse.hstack([node, -node[:, : len(held)], node[:, target] - node[:, source]])
        amounts = cp.Variable(options.shape[1], nonneg=True)
        cost = np.append(np.full(len(points) + len(held), norm.alpha), price) @ amounts
        constraints = [change == options @ amounts]
    if len(held):  # Solvers judge every row's error against the largest right-hand side.
        constraints.append(cp.multiply(1 / np.maximum(held, 1), change[: len(held)] + held) >= 0)
    return cost, constraints


def _links(positions: Array, norm: Cost) -> tuple[Indices, Indices, Array]:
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
