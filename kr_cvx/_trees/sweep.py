"""The best path through each of some nodes, by one sweep of a tree each way."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from kr_cvx._geometry.cost import Cost
from kr_cvx._trees.tree import MeasureTree, Network, TreeDual
from kr_cvx._util.arrays import Array, Indices, Mask, chunks, lengths, quick_tree
from kr_cvx._util.limits import check_time

ABSENT = -1  # The partner of a node at which a path ends.


@dataclass
class NodeMoves:
    """The costs of moves between the nodes of neighbouring vertices."""

    points: list[Array]
    pairs: int = field(default=0, init=False)  # How many have been priced.

    def between(self, cost: Cost, to: int, targets: Indices, of: int, sources: Indices) -> Array:
        """Those to some nodes of one vertex from some of another, in a new matrix."""
        distance = cdist(self.points[to][targets], self.points[of][sources])
        stays = distance == 0
        costs = np.add(distance if cost.is_linear else distance**cost.p, cost.beta, out=distance)
        costs[stays] = 0
        return costs

    def least(self, cost: Cost, distance: Array) -> Array:
        """A lower bound on those over at least this distance."""
        return np.where(distance > 0, cost(distance), 0)


class Message(NamedTuple):
    """For each node of a vertex, the best part of a path beyond one of its edges."""

    profit: Array
    partner: Indices
    points: Array  # Its points in unknown measures.


class Sweep:
    """`profits` and `counts` have those of the best path through each node of each vertex.

    Each point in an unknown measure is charged a `fee`.
    """

    few_pairs: ClassVar = 20_000  # So many cost less to price than to choose from.
    block: ClassVar = 64  # Beyond those, so many targets choose their sources together.
    choosing: ClassVar = 8  # That costs as much as so many pairs for each source.

    def __init__(
        self, dual: TreeDual, moves: NodeMoves, gains: list[Array], fee: float = 0.0
    ) -> None:
        self.dual = dual
        self.moves = moves
        tree = dual.tree
        is_unknown = np.arange(len(tree)) < len(tree.spaces)
        self.profits = [own - fee * pays for own, pays in zip(gains, is_unknown, strict=True)]
        self.counts = [np.full(len(own), 1.0 * n) for own, n in zip(gains, is_unknown, strict=True)]
        self._up: dict[int, Message] = {}
        self._down: dict[int, Message] = {}
        for branch in reversed(tree.branches):
            child = self.profits[branch.child], self.counts[branch.child]
            self._up[branch.edge] = self._pass(branch.edge, branch.child, branch.parent, *child)
        for branch in tree.branches:
            up = self._up[branch.edge]
            rest = self.profits[branch.parent] - up.profit, self.counts[branch.parent] - up.points
            self._down[branch.edge] = self._pass(branch.edge, branch.parent, branch.child, *rest)

    @property
    def tree(self) -> MeasureTree:
        return self.dual.tree

    def rates(self) -> list[Array]:
        """For the nodes of the unknown measures, the profit for each point of their best paths."""
        return [self.profits[k] / self.counts[k] for k in range(len(self.tree.spaces))]

    def best_path(self) -> tuple[Network, list[Mask]]:
        """`paths` for the node of the highest rate."""
        rates = self.rates()
        vertex = int(np.argmax([rate.max(initial=-np.inf) for rate in rates]))
        return self.paths([np.arange(0)] * vertex + [np.argsort(-rates[vertex])[:1]])

    def paths(self, seeds: list[Indices]) -> tuple[Network, list[Mask]]:
        """The best paths through some nodes of each unknown measure, and all nodes on them."""
        tree = self.tree
        marked = [np.zeros(len(each), dtype=bool) for each in self.profits]
        for own, chosen in zip(marked, seeds, strict=False):
            own[chosen] = True
        steps = [(b.edge, b.child, b.parent, self._down[b.edge]) for b in reversed(tree.branches)]
        steps += [(b.edge, b.parent, b.child, self._up[b.edge]) for b in tree.branches]
        starts = np.cumsum([0, *map(len, marked)])
        arcs = []
        edges = []
        for edge, here, there, message in steps:
            nodes = np.flatnonzero(marked[here] & (message.partner != ABSENT))
            marked[there][message.partner[nodes]] = True
            ends = [starts[here] + nodes, starts[there] + message.partner[nodes]]
            arcs.append(np.transpose(ends if tree.ends[edge, 0] == here else ends[::-1]))
            edges.append(np.full(len(nodes), edge))
        vertex = np.repeat(np.arange(len(tree)), np.diff(starts))
        every = Network(vertex, np.vstack(self.moves.points), np.vstack(arcs), np.hstack(edges))
        return every.only(np.concatenate(marked))[0], marked

    def _pass(self, edge: int, of: int, to: int, profits: Array, counts: Array) -> Message:
        """Add to a vertex's nodes what they can gain from these parts of paths at a neighbour."""
        check_time()
        cost = self.tree.costs[edge]
        leaving = self.dual.prices[edge]
        tau = leaving / cost.alpha
        count = len(self.profits[to])
        best = np.full(count, -leaving)
        partner = np.full(count, ABSENT)
        for targets, sources in self._blocks(cost, tau, of, to, profits, -leaving):
            options = self.moves.between(cost, to, targets, of, sources)
            self.moves.pairs += options.size
            options *= -tau
            options += profits[sources]
            chosen = options.argmax(axis=1)
            values = options[np.arange(len(targets)), chosen]
            better = values > best[targets]
            best[targets[better]] = values[better]
            partner[targets[better]] = sources[chosen[better]]
        message = Message(best, partner, np.append(counts, 0)[partner])
        self.profits[to] = self.profits[to] + message.profit
        self.counts[to] = self.counts[to] + message.points
        return message

    def _blocks(
        self, cost: Cost, tau: float, of: int, to: int, profits: Array, floor: float
    ) -> list[tuple[Indices, Indices]]:
        """Groups of targets, each with all sources that may be the best for one of them."""
        sources = np.flatnonzero(profits > floor)
        points = self.moves.points[to]
        if not len(sources) or not len(points):
            return []
        if len(sources) * len(points) <= self.few_pairs:
            return [(np.arange(len(points)), sources)]
        order = quick_tree(points).indices
        places = self.moves.points[of][sources]
        own = profits[sources]
        found = []
        for part in chunks(len(order), 1, self.block):
            low = points[order[part]].min(axis=0) - places
            high = points[order[part]].max(axis=0) - places
            nearest = lengths(np.maximum(np.maximum(low, -high), 0))
            sure = max(np.max(own - tau * cost(lengths(np.maximum(high, -low)))), floor)
            kept = sources[own - tau * self.moves.least(cost, nearest) >= sure]
            self.moves.pairs += self.choosing * len(sources)
            if len(kept):
                found.append((order[part], kept))
        return found


def highest_rate(dual: TreeDual, moves: NodeMoves, gains: list[Array], steps: int = 6) -> float:
    """The least fee at which no path on these nodes pays, by Dinkelbach's method; at least zero.

    If its steps run out, it errs upwards.
    """
    fee = 0.0
    for _ in range(steps):
        sweep = Sweep(dual, moves, gains, fee)
        rates = sweep.rates()
        most = max(each.max(initial=0) for each in sweep.profits[: len(rates)])
        if most <= fee / 100:
            break
        rise = max(each.max(initial=0) for each in rates)
        fee += rise
        most -= rise
    return float(fee + most)
