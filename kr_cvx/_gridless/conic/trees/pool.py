"""The networks that a finite program may use: the next one, one that slides, and a tidy one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._gridless.conic.trees.program import NetworkReading, NetworkSliding, TreeLink
from kr_cvx._gridless.conic.trees.sites import Flow, Sites, convexified
from kr_cvx._gridless.joining import centres
from kr_cvx._trees.tree import Network, TreeDual
from kr_cvx._util.arrays import Array, Indices, Mask, chunks
from kr_cvx._util.linalg import components


@dataclass(frozen=True)
class NetworkPool:
    """Chooses nodes and arcs for one tree. Distances are in the lengths of its link."""

    link: TreeLink
    near: float = 0.75  # Two sites within this distance may straddle one maximum.
    attracted: float = 0.5  # They do if Newton's step leaves only this share of their distance.
    apart: float = 0.05  # An unused node nearer to one in use would cost a solver its accuracy.
    equal: float = 1e-5  # Points this close are one.
    partners: int = 5  # Each node has arcs to so many of the nearest, on each of its edges.
    # Unused nodes keep the duals in check. All stay while the network is `roomy`, or steps are
    # `wary`, unless they lie within `same` of one in use. Otherwise only so many stay.
    roomy: int = 300
    wary: float = 0.1
    same: float = 1e-3
    spare: int = 3  # For each measure,
    least_spare: int = 40  # and beyond those.
    crowd: int = 100  # Of more nodes in use, only those that have slid go on to the next round.

    def completed(self, parts: list[Network]) -> Network:
        """The leaves, these networks, and arcs between their near nodes."""
        network = Network.join(self.link.tree.leaves, *parts)
        network = replace(network, points=self._snapped(network, self.equal)).distinct()[0]
        return self._with_near_arcs(network).distinct()[0]

    def renewed(self, new: list[Network], reading: NetworkReading, is_replaced: bool) -> Network:
        """As in `Part`. Among many nodes, those that have slid stand in for their old selves."""
        if is_replaced and reading.used.sum() > self.crowd:
            return self.completed(new[::-1])
        old = reading.flow.network.only(self.survivors(reading, len(reading.used) <= self.roomy))[0]
        return self.completed([*new[::-1], old])

    def survivors(self, reading: NetworkReading, has_room: bool) -> Mask:
        """The nodes in use and the unused ones, or of those the nearest to paying."""
        kept = reading.used.copy()
        network = reading.flow.network
        keys = np.column_stack([network.points / self.link.lengths, network.vertex])
        unused = np.flatnonzero(
            KDTree(keys[kept]).query(keys)[0] > (self.same if has_room else self.apart)
        )
        count = None if has_room else self.spare * len(self.link.links) + self.least_spare
        kept[unused[np.argsort(reading.loss[unused])[:count]]] = True
        return kept

    def sliding(
        self, reading: NetworkReading, dual: TreeDual, radius: float, widest: float
    ) -> tuple[Network, NetworkSliding]:
        """As in `Part`."""
        tree = self.link.tree
        # Without the unused paths, duals that the others leave open could be any.
        has_room = len(reading.used) <= self.roomy or radius < self.wary
        flow = reading.kept.only(self.survivors(reading, has_room))
        flow = self._without_twins(flow, reading.dual, min(self.near, 2 * radius))
        network = self._with_near_arcs(flow.network)
        flows = np.pad(flow.flows, (0, len(network.arcs) - len(flow.flows)))
        flow = Flow(network, flow.weights, flows).at(network.points)

        # Mass cannot stay between nodes that may part.
        ends = Sites(tree, flow).of_node[flow.network.arcs]
        stays = np.equal(*flow.network.points[flow.network.arcs.T]).all(axis=1)
        flow = flow.only(np.ones(len(flow.weights), dtype=bool), ~stays | np.equal(*ends.T))
        sites = Sites(tree, flow)
        hessian = self._hessian(sites, dual)
        radii = np.minimum(radius * np.sqrt(sites.mass.max(initial=0) / sites.mass), widest)
        return flow.network, NetworkSliding(sites, hessian, radii)

    def cleaned(self, reading: NetworkReading, faint: float, within: float) -> Network:
        """The nodes in use but the faint, with close sites joined."""
        flow = reading.in_use
        is_known = flow.network.vertex >= len(self.link.links)
        flow = flow.only(is_known | (flow.weights >= faint * flow.weights.max(initial=0)))
        sites = Sites(self.link.tree, flow)
        flow = self._joined(sites, self._alike(sites, within))
        return self.completed([flow.network])

    def _hessian(self, sites: Sites, dual: TreeDual) -> sparse.csr_array:
        d = len(self.link.lengths)
        hessian = sites.derivatives(dual, self.link.lengths)[1]
        return convexified(hessian, np.repeat(sites.mass * sites.sizes, d))

    def _without_twins(self, flow: Flow, own: TreeDual, near: float) -> Flow:
        """With one site for each maximum of the profit that sites surround."""
        unit = self.link.lengths
        flow = flow.at(self._snapped(flow.network, self.equal))
        sites = Sites(self.link.tree, flow)
        pairs = self._alike(sites, near)
        if not len(pairs):
            return flow
        gradient, hessian = sites.derivatives(own, unit)
        sizes = np.repeat(sites.mass * sites.sizes, len(unit))
        damping = sparse.diags_array(
            np.abs(gradient).ravel() / self.near + 1e-12 * own.unit * sizes
        )
        steps = spsolve((convexified(hessian, sizes) + damping).tocsc(), gradient.ravel())
        box = self.link.tree.box
        ahead = box.project(sites.points + steps.reshape(gradient.shape) * unit) / unit
        before = np.abs(np.subtract(*sites.points[pairs.T]) / unit).max(axis=1)
        after = np.abs(np.subtract(*ahead[pairs.T])).max(axis=1)
        return self._joined(sites, pairs[after <= self.attracted * before])

    def _alike(self, sites: Sites, within: float) -> Indices:
        """The pairs of close sites that lie in the same measures."""
        vertex = sites.flow.network.vertex.astype(float)
        kinds = np.column_stack([sites.sizes, sites.mean(vertex), sites.mean(vertex**2)])
        kind = distinct_points(kinds)[1] if sites.count else np.arange(0)
        keys = np.column_stack([sites.points / self.link.lengths, 10 * kind])
        return KDTree(keys).query_pairs(within, p=np.inf, output_type="ndarray")

    def _joined(self, sites: Sites, pairs: Indices) -> Flow:
        if not len(pairs):
            return sites.flow
        points, group = centres(sites.points, sites.mass, pairs)
        return sites.flow.at(sites.moved_to(points[group]))

    def _snapped(self, network: Network, within: float) -> Array:
        """The nodes' points, each moved to the first that is so close, if its domain allows."""
        if not len(network):
            return network.points
        first, same = distinct_points(network.points)
        points = network.points[first]
        pairs = KDTree(points / self.link.lengths).query_pairs(within, output_type="ndarray")
        labels = components(len(points), *pairs.T)
        _, leader, group = np.unique(labels, return_index=True, return_inverse=True)
        snapped = points[leader[group]][same]
        is_allowed = network.vertex < len(self.link.links)
        for vertex in np.unique(
            network.vertex[is_allowed & (snapped != network.points).any(axis=1)]
        ):
            own = network.vertex == vertex
            is_allowed[own] = self.link.tree.spaces[vertex].domain.contains(snapped[own])
        return np.where(is_allowed[:, None], snapped, network.points)

    def _with_near_arcs(self, network: Network) -> Network:
        tree = self.link.tree
        nodes = network.nodes_of(len(tree))
        arcs = [network.arcs]
        edges = [network.edge]
        for edge, vertices in enumerate(tree.ends):
            first, second = (nodes[vertex] for vertex in vertices)
            reach = tree.costs[edge].reach
            forth = self._nearest(network.points, first, second, reach)
            arcs += [forth, self._nearest(network.points, second, first, reach)[:, ::-1]]
            edges.append(np.full(len(arcs[-1]) + len(forth), edge))
        return replace(network, arcs=np.vstack(arcs), edge=np.concatenate(edges))

    def _nearest(self, points: Array, nodes: Indices, others: Indices, reach: float) -> Indices:
        """Pairs of each of the nodes and its nearest others, as far as a move pays."""
        found = [np.empty((0, 2), dtype=np.intp)]
        for part in chunks(len(nodes), len(others)) if len(nodes) and len(others) else ():
            distance = cdist(points[nodes[part]], points[others])
            nearest = np.argsort(distance, axis=1)[:, : self.partners]
            near = np.take_along_axis(distance, nearest, axis=1)
            i, j = ((near < reach) | (near == 0)).nonzero()
            found.append(np.column_stack([nodes[part][i], others[nearest[i, j]]]))
        return np.vstack(found)
