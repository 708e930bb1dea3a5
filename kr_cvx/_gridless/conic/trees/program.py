"""What ties a tree's z and t to a network in a finite program.

Each member's mass counts in the unit of its `Frame`. In those, each edge is a plain difference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import walls_of
from kr_cvx._geometry.measure import Measure, without_zeros
from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.trees.balances import Balances
from kr_cvx._gridless.conic.trees.sites import Flow, Sites
from kr_cvx._outline.scaled import Scaled
from kr_cvx._trees.tree import MeasureTree, Network, TreeDual
from kr_cvx._unknown.ties import Family
from kr_cvx._util.arrays import Array, Indices, Mask, lengths, sums


@dataclass(frozen=True)
class NetworkSliding:
    """The sites that may move, a positive Hessian for their steps, and their longest steps."""

    sites: Sites
    hessian: sparse.csr_array
    radius: Array

    @property
    def count(self) -> int:
        return self.sites.count


@dataclass(frozen=True)
class NetworkReading:
    """What an answer says about a tree."""

    flow: Flow
    kept: Flow  # The same, less the dust that an interior point leaves everywhere.
    loss: Array  # For each node, about what a unit more there would cost.
    dual: TreeDual
    slack: float

    @property
    def used(self) -> Mask:
        return self.kept.weights > 0

    @property
    def used_arcs(self) -> Mask:
        return self.kept.flows > 0

    @cached_property
    def in_use(self) -> Flow:
        return self.kept.only(self.used, self.used_arcs)


class TreeLink:
    """A tree's part in the finite programs. `t` has the column of each edge."""

    def __init__(self, scaled: Scaled, family: Family, links: list[Link]) -> None:
        self.links = links
        self.t = scaled.outline.tied[list(family.ties)]
        self.lengths = np.min([link.frame.lengths for link in links], axis=0)
        ties = [scaled.outline.ties[number] for number in family.ties]
        known: list[Measure] = []
        ends = []
        for tie in ties:
            vertices = [family.members.index(member) for member in tie.members]
            if len(vertices) == 1:
                vertices.append(len(links) + len(known))
                known.append(tie.reference / links[vertices[0]].unit)
            ends.append(vertices)
        costs = [Cost.of(tie.norm) for tie in ties]
        self.tree = MeasureTree([link.exact for link in links], known, np.array(ends), costs)
        self.held = np.concatenate([np.empty(0), *(each.weights for each in known)])

    def attach(
        self, program: Extension, network: Network, price: float, sliding: NetworkSliding | None
    ) -> AttachedNetwork:
        """Add a network that begins with the tree's leaves; see `Part.attach`."""
        tree = self.tree
        balances = Balances(tree, network)
        first = len(self.held)
        weights = np.append(np.full(first, -1), program.variables(len(network) - first))
        node = balances.node
        rows = program.equations(np.pad(self.held, (0, len(network) - first))[node])
        program.add(rows[node >= first], weights[node[node >= first]], 1.0)
        unmatched, unmatched_signs = program.nonnegative(len(node))
        program.add(rows, unmatched, -1.0)
        flows, flow_signs = program.nonnegative(len(network.arcs))
        program.add(rows[balances.of_arcs], flows[:, None], -1.0)

        budgets = program.inequalities(np.zeros(len(tree.ends)))
        program.add(budgets, self.t, 1.0)
        program.add(budgets[balances.edge], unmatched, -1.0)
        program.add(budgets[network.edge], flows, -tree.costs_of(network))

        moments = np.empty((0, len(self.lengths)), dtype=np.intp)
        if sliding:
            moments = self._let_slide(program, sliding, weights, budgets)
        z_rows = []
        slack = [np.arange(0)]
        if price:  # Too few nodes may also keep t from its least value.
            slack.append(program.nonnegative(2 * len(budgets), price)[0])
            program.add(budgets[:, None], slack[-1].reshape(-1, 2), [1.0, -1.0])
        for link, own in zip(self.links, balances.nodes_of, strict=False):
            z_rows.append(self._measured(program, link, network, own, weights, sliding, moments))
            if price:
                slack.append(program.nonnegative(2 * len(link.z), price)[0])
                program.add(z_rows[-1][:, None], slack[-1].reshape(-1, 2), [1.0, -1.0])
        # A member's own t is in no term.
        idle = program.equations(np.ones(len(self.links)))
        program.add(idle, [link.t for link in self.links], -1.0)
        return AttachedNetwork(
            link=self,
            network=network,
            weights=weights,
            balances=balances,
            rows=rows,
            unmatched=np.array([unmatched, unmatched_signs]),
            flows=np.array([flows, flow_signs]),
            budgets=budgets,
            z_rows=z_rows,
            slack=np.concatenate(slack),
            sliding=sliding,
            moments=moments,
        )

    def _measured(
        self,
        program: Extension,
        link: Link,
        network: Network,
        nodes: Indices,
        weights: Indices,
        sliding: NetworkSliding | None,
        moments: Indices,
    ) -> Indices:
        """The rows that say what a member's nodes and their steps add to its z."""
        rows = program.equations(np.zeros(len(link.z)))
        program.add(rows, link.z, -1.0)
        if not len(nodes):
            return rows
        order = int(bool(sliding and sliding.count))
        columns = weights[nodes]
        factors = np.ones(len(nodes))
        if sliding and order:
            site = sliding.sites.of_node[nodes]
            shares = np.where(
                site < 0, 0, sliding.sites.flow.weights[nodes] / sliding.sites.mass[site]
            )
            columns = np.append(columns, moments[site].T)
            factors = np.append(factors, np.outer(self.lengths, shares))
        responses = link.exact.operator.respond(network.points[nodes], order).matrix(order)
        entries = sparse.coo_array(responses)
        values = entries.data * factors[entries.row] / link.heights[entries.col]
        kept = np.abs(values) > link.negligible
        program.add(rows[entries.col[kept]], columns[entries.row[kept]], values[kept])
        return rows

    def _let_slide(
        self, program: Extension, sliding: NetworkSliding, weights: Indices, budgets: Indices
    ) -> Indices:
        """The columns (sites, d) of each site's mean weight times its step."""
        sites = sliding.sites
        d = len(self.lengths)
        moments = program.variables(sites.count * d).reshape(-1, d)
        over_mass = sparse.diags_array(np.repeat(1 / sites.mass, d))
        program.add_curvature(moments.ravel(), over_mass @ sliding.hessian @ over_mass)
        nodes = np.flatnonzero(sites.of_used >= 0)
        site = sites.of_node[nodes]
        means = program.variables(sites.count)
        rows = program.equations(np.zeros(sites.count))
        program.add(rows, means, -1.0)
        program.add(rows[site], weights[nodes], 1 / sites.sizes[site])

        bounds = program.inequalities(np.zeros(2 * moments.size)).reshape(-1, d, 2)
        program.add(bounds, means[:, None, None], sliding.radius[:, None, None])
        program.add(bounds, moments[..., None], [1.0, -1.0])
        self._keep_inside(program, sliding, means, moments)

        moves = sites.moves
        reach = np.append(sliding.radius, 0)[moves.sites].sum(axis=1)
        short = moves.length < reach * (np.abs(moves.direction) @ self.lengths)
        unflipped = np.zeros(len(short), dtype=np.intp)
        unflipped[short] = program.inequalities(moves.length[short] / lengths(self.lengths))
        alpha = self.tree.parameters[moves.edge, 0]
        for own, sign in zip(moves.sites.T, (1, -1), strict=True):
            steps = sign * self.lengths / np.append(sites.mass, np.inf)[own, None]
            rates = moves.direction * steps
            free = own >= 0
            slopes = (moves.flow * moves.slope / alpha)[:, None] * rates
            program.add(budgets[moves.edge[free], None], moments[own[free]], -slopes[free])
            held = free & short
            program.add(
                unflipped[held, None], moments[own[held]], rates[held] / lengths(self.lengths)
            )
        return moments

    def _keep_inside(
        self, program: Extension, sliding: NetworkSliding, means: Indices, moments: Indices
    ) -> None:
        """Limit the steps towards each wall within their reach to its depth."""
        for domain, own in sliding.sites.by_domain():
            depths, normals, _ = walls_of(domain, sliding.sites.points[own])
            rates = normals * self.lengths
            reach = np.abs(rates).sum(axis=2)
            site, wall = np.nonzero(depths < reach * sliding.radius[own, None])
            rows = program.inequalities(np.zeros(len(site)))
            program.add(rows, means[own[site]], np.maximum(depths / reach, 0)[site, wall])
            program.add(rows[:, None], moments[own[site]], -(rates / reach[..., None])[site, wall])

    def measures_of(self, flow: Flow) -> list[Measure]:
        """Those of the members, in the user's units."""
        nodes = flow.network.nodes_of(len(self.tree))
        return [
            without_zeros(Measure(flow.network.points[own], link.unit * flow.weights[own]))
            for link, own in zip(self.links, nodes, strict=False)
        ]

    def dual_of(self, u: list[Array], prices: Array, profits: Array, active: Network) -> TreeDual:
        """That of these prices, with the profits of all leaves' points in one array."""
        tree = self.tree
        prices = np.maximum(prices, 0)
        parts = np.split(profits, np.cumsum([len(each) for each in tree.known], dtype=np.intp))
        edges = [tree.edges_at[vertex][0][0] for vertex in range(len(self.links), len(tree))]
        # A known point can always be left unmatched.
        raised = [np.maximum(own, -prices[edge]) for own, edge in zip(parts, edges, strict=False)]
        return TreeDual(tree, u, prices, raised, active)


@dataclass(frozen=True)
class AttachedNetwork:
    """Where a network's variables and rows stand in one program."""

    link: TreeLink
    network: Network
    weights: Indices  # Of each node but the leaves.
    balances: Balances
    rows: Indices  # Of the balances.
    unmatched: Indices  # (2, balances): the columns, and the rows of their signs.
    flows: Indices  # (2, arcs): the same.
    budgets: Indices
    z_rows: list[Indices]
    slack: Indices
    sliding: NetworkSliding | None
    moments: Indices
    dust: ClassVar = 1e-9  # Less mass is not in use, however little it costs.

    def read(self, answer: Answer, size: float) -> NetworkReading:
        link, x, y = self.link, answer.x, answer.y
        first = len(link.held)
        weights = np.append(link.held, np.maximum(x[self.weights[first:]], 0))
        flows = np.maximum(x[self.flows[0]], 0)
        arc_loss = y[self.flows[1]] / size
        least = y[self.unmatched[1]] / size
        dust = self.dust * weights.max(initial=0)
        used_arcs = flows > np.maximum(arc_loss, dust)
        unmatched = x[self.unmatched[0]]
        is_clear = unmatched > np.maximum(least, dust)
        kept_weights, kept_flows = self.balances.kept(flows, unmatched, used_arcs, is_clear)
        kept_weights[:first] = link.held
        used = kept_weights > 0
        np.minimum.at(least, self.balances.of_arcs, arc_loss[:, None])

        flow = Flow(self._moved(x, weights), weights, flows)
        profits = np.zeros(len(weights))
        profits[self.balances.node] = y[self.rows]
        u = [y[rows] / each.heights for rows, each in zip(self.z_rows, link.links, strict=True)]
        dual = link.dual_of(u, y[self.budgets], profits[:first], flow.network.only(used)[0])
        slack = float(np.abs(np.diff(x[self.slack].reshape(-1, 2))).sum())
        return NetworkReading(
            flow,
            Flow(flow.network, kept_weights, kept_flows),
            sums(self.balances.node, least, len(used)),
            dual,
            slack,
        )

    def along(self, answer: Answer) -> list[Measure]:
        weights = np.where(self.weights < 0, 0, np.maximum(answer.x[self.weights], 0))
        return self.link.measures_of(Flow(self.network, weights, answer.x[self.flows[0]]))

    def _moved(self, x: Array, weights: Array) -> Network:
        if not (self.sliding and self.sliding.count):
            return self.network
        sites = self.sliding.sites
        radius = self.sliding.radius[:, None]
        steps = np.clip(
            x[self.moments] / np.maximum(sites.mean(weights), 1e-300)[:, None], -radius, radius
        )
        return replace(
            self.network, points=sites.moved_to(sites.points + steps * self.link.lengths)
        )
