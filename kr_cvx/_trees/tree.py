"""A tree of measures, points in them, and the dual functions that price a path.

A path is a connected part of the tree with one point in each of its measures. It pays for a move
on each of its edges, and α on each edge that leaves it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._geometry.cost import Cost, distances
from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._pricing.dual import Space
from kr_cvx._util.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Branch:
    """An edge, as seen from the first vertex."""

    edge: int
    parent: int
    child: int


@dataclass(frozen=True, eq=False)
class MeasureTree:
    """Its vertices are the unknown measures, whose `spaces` come first, and then the known ones."""

    spaces: list[Space]
    known: list[Measure]
    ends: Indices  # The two vertices of each edge, shape (edges, 2).
    costs: list[Cost]

    def __len__(self) -> int:
        return len(self.spaces) + len(self.known)

    @cached_property
    def edges_at(self) -> list[list[tuple[int, int]]]:
        """For each vertex, its edges, each with the vertex at its other end."""
        found: list[list[tuple[int, int]]] = [[] for _ in range(len(self))]
        for edge, (first, second) in enumerate(self.ends.tolist()):
            found[first].append((edge, second))
            found[second].append((edge, first))
        return found

    @cached_property
    def branches(self) -> list[Branch]:
        """Every edge, each after the one that leads to its parent."""
        found = [Branch(edge, 0, child) for edge, child in self.edges_at[0]]
        for branch in found:
            onward = self.edges_at[branch.child]
            found += [Branch(e, branch.child, child) for e, child in onward if e != branch.edge]
        return found

    @cached_property
    def box(self) -> Box:
        """The least that holds every domain."""
        domains = [space.domain for space in self.spaces]
        return Box(np.min([d.lower for d in domains], 0), np.max([d.upper for d in domains], 0))

    @cached_property
    def resolution(self) -> Array:
        """The finest of all."""
        return np.min([space.operator.resolution for space in self.spaces], axis=0)

    @cached_property
    def known_points(self) -> Array:
        points = np.vstack([np.empty((0, self.box.dimension)), *(m.points for m in self.known)])
        return points[distinct_points(points)[0]]

    @cached_property
    def leaves(self) -> Network:
        """The points of the known measures."""
        points = np.vstack([self.known_points[:0], *(each.points for each in self.known)])
        counts = np.array([len(each) for each in self.known], dtype=np.intp)
        return Network.of(np.repeat(np.arange(len(self.spaces), len(self)), counts), points)

    def costs_of(self, network: Network) -> Array:
        """The cost of each arc, over the α of its edge."""
        length = distances(*network.points[network.arcs.T])
        alpha, beta, p = self.parameters[network.edge].T
        return np.where(length > 0, beta + length**p, 0) / alpha

    @cached_property
    def parameters(self) -> Array:
        """α, β and p, shape (edges, 3)."""
        return np.array([(cost.alpha, cost.beta, cost.p) for cost in self.costs])


@dataclass(frozen=True)
class Network:
    """Nodes, each a point in the measure of a vertex, and arcs along which mass may pass."""

    vertex: Indices  # (n,)
    points: Array  # (n, d)
    arcs: Indices  # (a, 2): the nodes at the two ends of an edge, in the edge's order.
    edge: Indices  # (a,)

    @staticmethod
    def of(vertex: Indices, points: Array) -> Network:
        """One without arcs."""
        return Network(vertex, points, np.empty((0, 2), dtype=np.intp), np.arange(0))

    @staticmethod
    def join(*parts: Network) -> Network:
        starts = np.cumsum([0, *map(len, parts)])
        return Network(
            np.concatenate([part.vertex for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.arcs + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.edge for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.vertex)

    def nodes_of(self, vertices: int) -> list[Indices]:
        """The nodes of each of so many vertices."""
        order = np.argsort(self.vertex, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.vertex, minlength=vertices))[:-1])

    def only(self, nodes: Mask, arcs: Mask | bool = True) -> tuple[Network, Mask]:
        """Some nodes, and those of some arcs that join them; and which arcs are left."""
        left = np.all(nodes[self.arcs], axis=1) & np.broadcast_to(arcs, len(self.arcs))
        renumbered = (np.cumsum(nodes) - 1)[self.arcs[left]]
        return Network(self.vertex[nodes], self.points[nodes], renumbered, self.edge[left]), left

    def distinct(self) -> tuple[Network, Indices, Indices]:
        """With each node and arc once, and the new number of each old node and arc."""
        nodes, node_of = distinct_points(np.column_stack([self.points, self.vertex]))
        arcs = node_of[self.arcs]
        _, first, arc_of = np.unique(arcs @ [len(nodes), 1], return_index=True, return_inverse=True)
        network = Network(self.vertex[nodes], self.points[nodes], arcs[first], self.edge[first])
        return network, node_of, arc_of


@dataclass(frozen=True)
class TreeDual:
    """What a unit of mass gains in each measure, and what a unit of each norm costs."""

    tree: MeasureTree
    u: list[Array]  # Of each unknown measure.
    prices: Array  # Of each edge: what a unit of mass pays for leaving it, τ·α.
    profits: list[Array]  # For each point of each known measure: what a path there must make.
    active: Network  # The nodes in use.

    def gains(self, points: list[Array]) -> list[Array]:
        """At these points of the unknown measures, and then at all of the known ones."""
        each = zip(self.tree.spaces, self.u, points, strict=False)
        own = [s.operator.adjoint(u, x, 0)[0] if len(x) else np.empty(0) for s, u, x in each]
        return own + [-profits for profits in self.profits]

    @cached_property
    def unit(self) -> float:
        """A size for the gains of a path at one point."""
        return float(self.prices.max()) or 1.0


@dataclass(frozen=True)
class PathPrices:
    """Paths that pay, and how much any can gain for each of its points in an unknown measure."""

    dual: TreeDual
    paths: Network
    best: Network  # The one that gains most.
    found: float  # The most that was found, and at least zero.
    proven: float | None = None
    doubt: str = ""  # Why a proof that was asked for is missing.
    reached: float | None = None  # If that proof was cut short, the looser bound that it has.

    @property
    def violation(self) -> float:
        return self.found / self.dual.unit

    @property
    def most(self) -> float:
        """The proven bound, or else what was found."""
        return self.found if self.proven is None else self.proven

    def as_reached(self) -> PathPrices:
        """With the looser bound as the proven one, if a proof was cut short."""
        if self.reached is None:
            return self
        return PathPrices(self.dual, self.paths, self.best, self.found, self.reached)
