"""The search for paths that pay: a sweep over a lattice, then over ever finer patterns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._geometry.domain import lattice
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._operators.base import Scanner
from kr_cvx._trees.sweep import NodeMoves, Sweep, highest_rate
from kr_cvx._trees.tree import MeasureTree, PathPrices, TreeDual
from kr_cvx._util.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class PathSearch:
    """That for one tree. Lengths are in its resolution."""

    tree: MeasureTree
    density: float | None  # The lattice's nodes to a resolution; by default the next, by dimension.
    densities: tuple[float, ...] = (2.0, 1.5, 1.0)
    least_nodes: int = 5  # Along an axis.
    most_nodes: float = 2e4
    new_peaks: int = 3  # So many peaks are followed in each measure, and one for each point in use.
    apart: float = 1.5  # In steps of the lattice: nodes this close lie on one peak.
    inserted: int = 12  # The paths through so many nodes of each measure are offered,
    distinct: float = 0.04  # which lie so many steps of the lattice apart.
    accuracy: float = 0.02  # Of the largest gain. Patterns shrink until they would miss no more.
    finest: float = 2e-5

    def __call__(self, dual: TreeDual) -> PathPrices:
        tree = self.tree
        count = len(tree.spaces)
        active = [dual.active.points[own] for own in dual.active.nodes_of(len(tree))]
        extra = [
            self._inside(k, [tree.known_points, *self._around(k, active)]) for k in range(count)
        ]
        gains = dual.gains(extra)
        points = []
        for k, (nodes, sample) in enumerate(self._lattices):
            points.append(np.vstack([extra[k], nodes]))
            gains[k] = np.append(gains[k], sample(dual.u[k]))
        sweep = Sweep(dual, self._moves(points), gains)
        seeds = [
            self._peaks(sweep, k, self.new_peaks + len(active[k]), np.arange(len(x)), self.apart)
            for k, x in enumerate(points)
        ]

        seeds = [np.flatnonzero(own) for own in sweep.paths(seeds)[1]]

        step = self._spacing
        while self._is_coarse(step, sweep):
            best = self._on_best_path(sweep)
            centres = [
                np.vstack([own[np.union1d(chosen, more)], used])
                for own, chosen, more, used in zip(
                    sweep.moves.points, seeds, best, active, strict=True
                )
            ]
            step = step / self._shrink
            sweep, gains, seeds = self._zoomed(dual, centres, step)
        best = [self._peaks(sweep, k, self.inserted, seeds[k], self.distinct) for k in range(count)]
        return prices_at(sweep, gains, best)

    def _on_best_path(self, sweep: Sweep) -> list[Indices]:
        return [np.flatnonzero(own) for own in sweep.best_path()[1]]

    @cached_property
    def _counts(self) -> Indices:
        box = self.tree.box
        density = self.density or self.densities[min(box.dimension, len(self.densities)) - 1]
        counts = np.ceil(density * (box.upper - box.lower) / self.tree.resolution) + 1
        counts = np.maximum(counts, self.least_nodes)
        while counts.prod() > self.most_nodes and counts.max() > 2:
            counts[counts.argmax()] = math.floor(0.9 * counts.max())
        return counts.astype(np.intp)

    @property
    def _spacing(self) -> Array:
        return (self.tree.box.upper - self.tree.box.lower) / (self._counts - 1)

    @cached_property
    def _lattices(self) -> list[tuple[Array, Scanner]]:
        """The nodes of each unknown measure, and the way to sample its dual function there."""
        box = self.tree.box
        nodes = lattice(list(map(np.linspace, box.lower, box.upper, self._counts)))
        own = [self._inside(k, [nodes]) for k in range(len(self.tree.spaces))]
        return [(x, s.operator.sampler(x)) for x, s in zip(own, self.tree.spaces, strict=True)]

    @property
    def _shrink(self) -> int:
        return 4 if self.tree.box.dimension == 1 else 2

    @cached_property
    def _pattern(self) -> Array:
        """The steps around a centre, which reach to near the last pattern's next node."""
        d = self.tree.box.dimension
        if d > 3:
            return np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        return lattice([np.arange(1.0 - self._shrink, self._shrink)] * d)

    def _is_coarse(self, step: Array, sweep: Sweep) -> bool:
        """Whether nodes so far apart may miss much of the largest gain."""
        width = float(np.max(step / self.tree.resolution))
        gain = max(each.max(initial=0) for each in sweep.rates()) / sweep.dual.unit
        return width > self.finest and bool(width**2 > self.accuracy * min(gain, 1))

    def _moves(self, points: list[Array]) -> NodeMoves:
        return NodeMoves(points + [each.points for each in self.tree.known])

    def _around(self, vertex: int, points: list[Array]) -> list[Array]:
        """The points of a vertex and of its neighbours, at which a path may stay."""
        return [points[vertex], *(points[other] for _, other in self.tree.edges_at[vertex])]

    def _inside(self, vertex: int, parts: list[Array]) -> Array:
        points = self.tree.spaces[vertex].domain.project(np.vstack(parts))
        return points[distinct_points(points)[0]]

    def _peaks(self, sweep: Sweep, vertex: int, most: int, nodes: Indices, apart: float) -> Indices:
        """Those of some nodes that have the best paths, none beside a better one."""
        profits = sweep.profits[vertex][nodes]
        points = sweep.moves.points[vertex][nodes] / self._spacing
        found: list[int] = []
        while len(found) < most and profits.max() > -np.inf:
            found.append(int(profits.argmax()))
            profits[np.abs(points - points[found[-1]]).max(axis=1) <= apart] = -np.inf
        return nodes[found]

    def _zoomed(
        self, dual: TreeDual, centres: list[Array], step: Array
    ) -> tuple[Sweep, list[Array], list[Indices]]:
        """The sweep over patterns around centres, its gains, and the best node in each pattern."""
        origin = self.tree.box.lower
        points = []
        patterns = []
        for k, space in enumerate(self.tree.spaces):
            middles = np.vstack(self._around(k, centres))
            # On one lattice, the paths from several centres to one maximum become the same.
            around = origin + (np.rint((middles - origin) / step)[:, None] + self._pattern) * step
            nodes = space.domain.project(
                np.hstack([middles[:, None], around]).reshape(-1, len(step))
            )
            first, numbers = distinct_points(nodes)
            points.append(nodes[first])
            patterns.append(numbers.reshape(-1, 1 + len(self._pattern))[: len(centres[k])])
        gains = dual.gains(points)
        sweep = Sweep(dual, self._moves(points), gains)
        seeds = [
            own[np.arange(len(own)), profits[own].argmax(axis=1)]
            for own, profits in zip(patterns, sweep.profits, strict=False)
        ]
        return (
            sweep,
            gains,
            seeds + [np.flatnonzero(own > 0) for own in sweep.profits[len(seeds) :]],
        )


def prices_at(sweep: Sweep, gains: list[Array], seeds: list[Indices]) -> PathPrices:
    """Those from the paths through some nodes that pay, in a sweep of these true gains."""
    dual = sweep.dual
    rates = sweep.rates()
    paths, marked = sweep.paths(
        [own[rate[own] > 0] for own, rate in zip(seeds, rates, strict=True)]
    )
    moves, gains = restricted(sweep.moves.points, gains, marked)
    return PathPrices(dual, paths, sweep.best_path()[0], highest_rate(dual, moves, gains))


def restricted(
    points: list[Array], gains: list[Array], marked: list[Mask]
) -> tuple[NodeMoves, list[Array]]:
    """The moves between some nodes of each vertex, and their gains."""
    moves = NodeMoves([own[chosen] for own, chosen in zip(points, marked, strict=True)])
    return moves, [own[chosen] for own, chosen in zip(gains, marked, strict=True)]
