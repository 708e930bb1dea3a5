"""The points of a flow that move as one, since mass stays on them from measure to measure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from kr_cvx._geometry.domain import Domain
from kr_cvx._trees.tree import MeasureTree, Network, TreeDual
from kr_cvx._util.arrays import Array, Indices, Mask, lengths, sums
from kr_cvx._util.linalg import components

FIXED = -1  # The site of a node that cannot move.


@dataclass(frozen=True)
class Flow:
    """A network with the weight of each node, and the mass on each arc."""

    network: Network
    weights: Array
    flows: Array

    def only(self, nodes: Mask, arcs: Mask | bool = True) -> Flow:
        network, left = self.network.only(nodes, arcs)
        return Flow(network, self.weights[nodes], self.flows[left])

    def at(self, points: Array) -> Flow:
        """With the nodes at other points. Those that meet become one."""
        network, node, arc = replace(self.network, points=points).distinct()
        weights = sums(node, self.weights, len(network))
        return Flow(network, weights, sums(arc, self.flows, len(network.arcs)))


@dataclass(frozen=True)
class UsedMoves:
    """The arcs in use that have a length."""

    sites: Indices  # (n, 2)
    edge: Indices
    flow: Array
    length: Array
    direction: Array  # From the second end to the first.
    slope: Array  # Of the cost.


@dataclass(frozen=True)
class Sites:
    """Those of a flow. One that holds a known point is fixed.

    A node without weight goes along with a site whose mass could stay on it.
    """

    tree: MeasureTree
    flow: Flow

    @cached_property
    def of_node(self) -> Indices:
        network = self.flow.network
        stays = np.equal(*network.points[network.arcs.T]).all(axis=1)
        labels = components(len(network), *network.arcs[stays & (self.flow.flows > 0)].T)
        is_known = network.vertex >= len(self.tree.spaces)
        is_idle = (self.flow.weights == 0) & ~is_known
        is_free = ~np.isin(labels, labels[is_known | is_idle])
        found = np.full(len(network), FIXED)
        found[is_free] = np.unique(labels[is_free], return_inverse=True)[1]
        first, second = np.vstack([network.arcs[stays], network.arcs[stays, ::-1]]).T
        while (joins := is_idle[second] & (found[second] == FIXED) & (found[first] != FIXED)).any():
            found[second[joins]] = found[first[joins]]
        return found

    @cached_property
    def of_used(self) -> Indices:
        """`of_node`, but FIXED for those without weight."""
        return np.where(self.flow.weights > 0, self.of_node, FIXED)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def sizes(self) -> Indices:
        """The number of nodes of each that have weight."""
        return np.bincount(self.of_used + 1, minlength=1)[1:]

    def mean(self, values: Array) -> Array:
        """That of values at the nodes, for each site."""
        return sums(self.of_used + 1, values, self.count + 1)[1:] / self.sizes

    @cached_property
    def mass(self) -> Array:
        return self.mean(self.flow.weights)

    @cached_property
    def points(self) -> Array:
        found = np.empty((self.count + 1, self.flow.network.points.shape[1]))
        found[self.of_node] = self.flow.network.points
        return found[:-1]

    def by_domain(self) -> Iterator[tuple[Domain, Indices]]:
        """Each domain, with the sites that must stay in it."""
        domains = {id(space.domain): space.domain for space in self.tree.spaces}
        for domain in domains.values():
            vertices = [k for k, space in enumerate(self.tree.spaces) if space.domain is domain]
            own = np.unique(self.of_node[np.isin(self.flow.network.vertex, vertices)])
            if len(own := own[own != FIXED]):
                yield domain, own

    def moved_to(self, points: Array) -> Array:
        """The points of all nodes, with the sites as near to these as their domains allow."""
        points = points.copy()
        for domain, own in self.by_domain():
            points[own] = domain.project(points[own])
        for domain, own in self.by_domain():
            outside = own[~domain.contains(points[own])]
            points[outside] = self.points[outside]
        found = self.flow.network.points.copy()
        free = self.of_node != FIXED
        found[free] = points[self.of_node[free]]
        return found

    @cached_property
    def moves(self) -> UsedMoves:
        network = self.flow.network
        shift = np.subtract(*network.points[network.arcs.T])
        length = lengths(shift)
        kept = (self.flow.flows > 0) & (length > 0)
        length = length[kept]
        edge = network.edge[kept]
        p = self.tree.parameters[edge, 2]
        return UsedMoves(
            sites=self.of_node[network.arcs[kept]],
            edge=edge,
            flow=self.flow.flows[kept],
            length=length,
            direction=shift[kept] / length[:, None],
            slope=p * length ** (p - 1),
        )

    def derivatives(self, dual: TreeDual, unit: Array) -> tuple[Array, sparse.csr_array]:
        """The gradient (sites, d) of the flow's profit, and minus its Hessian, in these units."""
        network = self.flow.network
        d = len(unit)
        gradient = np.zeros((self.count + 1, d))
        bends = np.zeros((self.count + 1, d, d))
        for space, u, nodes in zip(
            self.tree.spaces, dual.u, network.nodes_of(len(self.tree)), strict=False
        ):
            if len(nodes := nodes[self.of_used[nodes] != FIXED]):
                _, slopes, curvatures = space.operator.adjoint(u, network.points[nodes], 2)
                weights = self.flow.weights[nodes]
                np.add.at(gradient, self.of_node[nodes], weights[:, None] * slopes)
                np.add.at(bends, self.of_node[nodes], -weights[:, None, None] * curvatures)

        moves = self.moves
        alpha, _, p = self.tree.parameters[moves.edge].T
        force = moves.flow * moves.slope * dual.prices[moves.edge] / alpha
        along = moves.direction[:, :, None] * moves.direction[:, None]
        stiffness = (np.eye(d) + (p - 2)[:, None, None] * along) * (force / moves.length)[
            :, None, None
        ]
        first, second = moves.sites.T
        for own, sign in (first, -1), (second, 1):
            np.add.at(gradient, own, sign * force[:, None] * moves.direction)
            np.add.at(bends, own, stiffness)
        both = (moves.sites != FIXED).all(axis=1)
        every = np.arange(self.count)
        rows = np.concatenate([every, first[both], second[both]])
        columns = np.concatenate([every, second[both], first[both]])
        blocks = np.concatenate([bends[:-1], -stiffness[both], -stiffness[both]]) * np.outer(
            unit, unit
        )
        i, j = np.broadcast_arrays(
            d * rows[:, None, None] + np.arange(d)[:, None],
            d * columns[:, None, None] + np.arange(d),
        )
        hessian = sparse.csr_array((blocks.ravel(), (i.ravel(), j.ravel())), (d * self.count,) * 2)
        hessian.eliminate_zeros()
        return gradient[:-1] * unit, hessian


def convexified(hessian: sparse.csr_array, sizes: Array) -> sparse.csr_array:
    """The matrix plus a diagonal that turns each negative curvature into at least its opposite.

    Curvatures count relative to the `sizes` of the variables. Since |v|·‖v‖₁ on a diagonal exceeds
    v·vᵀ, a direction v that few variables share is mended in those alone.
    """
    added = -2 * np.minimum(hessian.diagonal(), 0)
    entries = hessian.tocoo()
    labels = components(len(sizes), entries.row, entries.col)
    for label in np.flatnonzero(np.bincount(labels, minlength=1) > 1):
        own = np.flatnonzero(labels == label)
        root = np.sqrt(sizes[own])
        block = hessian[own][:, own].toarray() / np.outer(root, root)
        values, vectors = linalg.eigh(block, subset_by_value=(-np.inf, 0))
        spread = np.abs(vectors)
        added[own] = -2 * sizes[own] * (spread @ (values * spread.sum(axis=0)))
    return sparse.csr_array(hessian + sparse.diags_array(added))
