"""On each edge, a node's weight is what its arcs carry and what is left unmatched."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._trees.tree import MeasureTree, Network
from kr_cvx._util.arrays import Array, Indices, Mask, sums


@dataclass(frozen=True)
class Balances:
    """Those of a network: for each edge, the nodes at its first end, then those at its second."""

    tree: MeasureTree
    network: Network

    @cached_property
    def nodes_of(self) -> list[Indices]:
        """The nodes of each vertex."""
        return self.network.nodes_of(len(self.tree))

    @cached_property
    def _starts(self) -> Indices:
        """Where those of each end of each edge begin, and where the last stop."""
        return np.cumsum([0, *(len(self.nodes_of[vertex]) for vertex in self.tree.ends.ravel())])

    @cached_property
    def node(self) -> Indices:
        return np.concatenate([self.nodes_of[vertex] for vertex in self.tree.ends.ravel()])

    @cached_property
    def edge(self) -> Indices:
        return np.repeat(np.arange(self.tree.ends.size) // 2, np.diff(self._starts))

    @cached_property
    def of_arcs(self) -> Indices:
        """The two in which each arc stands."""
        rank = np.empty(len(self.network), dtype=np.intp)
        for nodes in self.nodes_of:
            rank[nodes] = np.arange(len(nodes))
        return self._starts[2 * self.network.edge[:, None] + np.arange(2)] + rank[self.network.arcs]

    def kept(self, flows: Array, unmatched: Array, used: Mask, clear: Mask) -> tuple[Array, Array]:
        """The weights and flows of the paths whose arcs are all `used`, and whose ends are `clear`.

        Each node passes its mass on in proportion. To drop single arcs would leave nodes that are
        pulled from one side only.
        """
        tree = self.tree
        totals = unmatched + sums(self.of_arcs.ravel(), np.repeat(flows, 2), len(unmatched))
        beyond = np.ones(len(totals))  # The share of a balance's paths that are kept past its edge.
        behind = np.ones(len(totals))  # The same on the other edges of its node.
        arcs = np.flatnonzero(used)
        arcs = arcs[np.argsort(self.network.edge[arcs], kind="stable")]
        arcs_of = np.split(arcs, np.searchsorted(self.network.edge[arcs], range(1, len(tree.ends))))
        steps = [(branch.edge, branch.child, branch.parent) for branch in reversed(tree.branches)]
        steps += [(branch.edge, branch.parent, branch.child) for branch in tree.branches]
        for edge, there, here in steps:
            others = [beyond[self._at(e, there)] for e, _ in tree.edges_at[there] if e != edge]
            behind[self._at(edge, there)] = np.prod(others, axis=0)
            own = self._at(edge, here)
            near, far = self.of_arcs[arcs_of[edge]].T[:: 1 if tree.ends[edge, 0] == here else -1]
            carried = sums(near - own.start, flows[arcs_of[edge]] * behind[far], len(totals[own]))
            beyond[own] = (unmatched[own] * clear[own] + carried) / (totals[own] + 1e-300)
        weights = np.zeros(len(self.network))
        weights[self.node] = totals * beyond * behind
        return weights, flows * used * behind[self.of_arcs].prod(axis=1)

    def _at(self, edge: int, vertex: int) -> slice:
        place = 2 * edge + int(self.tree.ends[edge, 1] == vertex)
        return slice(self._starts[place], self._starts[place + 1])
