"""Bound what any path gains, by sweeps over the corners of ever smaller cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._geometry.boundary import meets
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._pricing.proof import FINEST, GENEROUS, OVER_BUDGET, POINT, WIDEST, NoProof
from kr_cvx._trees.corners import NO_BOUND, Polynomials, RoundedMoves, corner_steps
from kr_cvx._trees.search import prices_at
from kr_cvx._trees.sweep import NodeMoves, Sweep, highest_rate
from kr_cvx._trees.tree import Network, PathPrices, TreeDual
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths
from kr_cvx._util.limits import check_time, current_limits

TOO_FINE = "the proof's cells are as small as they can be, and some stay open, as at a cusp"


@dataclass(frozen=True)
class Level:
    """The cells of each unknown measure that are still open, and the open nodes that are exact.

    Those are the known measures' own points, and in the unknown measures the same places.
    """

    counts: Indices  # Of all cells, along each axis.
    cells: list[Indices]  # (n, d)
    exact: list[Array]
    exact_gains: list[Array]

    @property
    def size(self) -> int:
        """The number of cells."""
        return sum(map(len, self.cells))


@dataclass
class PathProver:
    """Raises its `fee` until no path can gain more than that for each point in an unknown measure.

    `prices` gains the paths that it meets. The fee lies above what they gain by the `margin`.
    """

    prices: PathPrices
    margin: float
    leeway: float = 0.05  # The margin is at least this share of what a path is known to gain.
    witnesses: int = 3  # The true gain is asked of the paths through so many nodes of a measure.
    offered: int = 12  # The paths through so many go back to the master.
    pairs_to_a_cell: float = 20.0  # Of the limit proof_cells, so many pairs count as one,
    cell_work: float = 10.0  # and an expansion as so many.
    step: float = 1e-6  # Of the largest price: a larger error at a point is a step in the gain.
    fee: float = field(init=False)
    _budget: float = field(init=False)

    @property
    def dual(self) -> TreeDual:
        return self.prices.dual

    def run(self) -> PathPrices:
        """The prices with a proven bound, or else with a doubt and any looser bound."""
        self._budget = current_limits()["proof_cells"]
        self.fee = self._fee_above(self.prices.found)
        level = self._first_level()
        while True:
            moves, gains, corners = self._rounded(level)
            sweep = Sweep(self.dual, moves, gains, self.fee)
            if self._is_open(sweep) and self._meets_violator(sweep, self._best_nodes(sweep)):
                sweep = Sweep(self.dual, moves, gains, self.fee)
            if not self._is_open(sweep):
                return replace(self.prices, proven=self.fee + self._rounding(gains))
            finer = self._finer(level, sweep, corners)
            if doubt := self._why_not(level, finer, moves.pairs):
                reached = self.fee + self._left(sweep, gains) + self._rounding(gains)
                # The best rounded paths may run just outside a step, and others just inside it.
                self._meets_violator(sweep, [profits > 0 for profits in sweep.profits])
                return replace(self.prices, doubt=doubt, reached=reached)
            level = finer

    def _fee_above(self, gain: float) -> float:
        return gain + max(self.margin, self.leeway * gain)

    def _is_open(self, sweep: Sweep) -> bool:
        highest = np.max([rate.max(initial=0) for rate in sweep.rates()])
        if np.isnan(highest):
            raise NoProof(NO_BOUND)
        return bool(highest > 0)

    def _rounding(self, gains: list[Array]) -> float:
        """A bound on the error of a sweep, for each point of a path that pays.

        No part of such a path gains or pays more than all gains together. The units of the
        measures at the ends of an edge are rounded too.
        """
        total = sum(each.max(initial=0) for each in gains) + len(gains) * self.fee
        return 16 * EPS * (total + self.dual.unit) * max(map(len, self.dual.tree.edges_at))

    def _why_not(self, level: Level, finer: Level, pairs: int) -> str:
        """Pay for a level, and say what keeps the proof from the finer one, if anything."""
        self._budget -= pairs / self.pairs_to_a_cell + self.cell_work * level.size
        growth = max(finer.size / max(level.size, 1), 1)
        needed = growth**2 * pairs / self.pairs_to_a_cell + self.cell_work * finer.size
        if np.max(self._sides(finer) / self.dual.tree.resolution) <= FINEST:
            return TOO_FINE
        return OVER_BUDGET if needed > self._budget else ""

    def _left(self, sweep: Sweep, gains: list[Array]) -> float:
        """By how much the fee must rise to close the nodes of a sweep."""
        assert isinstance(sweep.moves, RoundedMoves)
        count = len(self.dual.tree.spaces)
        kept = [profits > 0 for profits in sweep.profits]
        moves = replace(
            sweep.moves,
            points=[own[k] for own, k in zip(sweep.moves.points, kept, strict=True)],
            is_exact=[own[k] for own, k in zip(sweep.moves.is_exact, kept, strict=True)],
        )
        charged = [own[kept[k]] - self.fee * (k < count) for k, own in enumerate(gains)]
        return highest_rate(self.dual, moves, charged, steps=4)

    def _sides(self, level: Level) -> Array:
        box = self.dual.tree.box
        return (box.upper - box.lower) / level.counts

    @property
    def _slop(self) -> Array:
        """How far rounding may put a corner or a centre from its place, along each axis."""
        box = self.dual.tree.box
        return 4 * EPS * (np.maximum(np.abs(box.lower), np.abs(box.upper)) + box.upper - box.lower)

    def _first_level(self) -> Level:
        tree = self.dual.tree
        box = tree.box
        counts = np.maximum(np.ceil((box.upper - box.lower) / tree.resolution), 2)
        if self.cell_work * counts.prod() * len(tree.spaces) > self._budget:
            raise NoProof(OVER_BUDGET)
        for space in tree.spaces:
            fills = (space.domain.lower == box.lower) & (space.domain.upper == box.upper)
            if space.operator.tabulated and not fills.all():
                raise NoProof("a table's measure is tied to one on a wider domain")
        every = _numbered(counts.astype(np.intp))
        exact = [tree.known_points[_contains(k, tree.known_points, self.dual)] for k in self._own]
        around = self._around(exact)
        self._allow_for(around)
        highest = [each.at_corners(0.0).max(axis=1) if each else np.empty(0) for each in around]
        level = Level(
            counts.astype(np.intp),
            [every] * len(tree.spaces),
            exact + [each.points for each in tree.known],
            highest + [-profits for profits in self.dual.profits],
        )
        return self._within_domains(level)

    @property
    def _own(self) -> range:
        """The vertices of the unknown measures."""
        return range(len(self.dual.tree.spaces))

    def _centres(self, level: Level, cells: Indices) -> Array:
        return self.dual.tree.box.lower + (cells + 0.5) * self._sides(level)

    def _within_domains(self, level: Level) -> Level:
        half = self._sides(level) / 2 * GENEROUS + self._slop
        cells = [
            own[meets(space.boundary, self._centres(level, own), half)] if len(own) else own
            for space, own in zip(self.dual.tree.spaces, level.cells, strict=True)
        ]
        return replace(level, cells=cells)

    def _around(self, points: list[Array]) -> list[Polynomials | None]:
        """Enclosures of the gains at the points of each unknown measure, if it has any."""
        return [
            Polynomials.of(space, u, x, POINT * space.operator.resolution, 0.0) if len(x) else None
            for space, u, x in zip(self.dual.tree.spaces, self.dual.u, points, strict=True)
        ]

    def _allow_for(self, enclosures: list[Polynomials | None]) -> None:
        """Keep the margin well above errors of rounding, which no smaller cell would remove."""
        for each in filter(None, enclosures):
            rounding = each.error[each.error <= self.step * self.dual.unit]
            self.margin = max(self.margin, 4 * float(rounding.max(initial=0)))

    def _rounded(self, level: Level) -> tuple[RoundedMoves, list[Array], list[Indices]]:
        """The nodes of a level, their gains, and for each cell the nodes at its corners."""
        tree = self.dual.tree
        sides = self._sides(level)
        half = sides / 2 + self._slop
        if (half > WIDEST * tree.resolution).any():
            raise NoProof("so far from the origin, coordinates are too coarse for the kernel")
        error = max(self.margin / 20, self.dual.unit * np.max(half / tree.resolution) ** 2 / 1e3)
        points = list(level.exact)
        gains = list(level.exact_gains)
        is_exact = [np.ones(len(each), dtype=bool) for each in points]
        corners = []
        for k, cells in enumerate(level.cells):
            check_time()
            steps = (cells[:, None] + corner_steps(len(sides))).reshape(-1, len(sides))
            first, corner = distinct_points(steps.astype(float))
            highest = np.full(len(first), -np.inf)
            if len(cells):
                centres = self._centres(level, cells)
                around = Polynomials.of(tree.spaces[k], self.dual.u[k], centres, half, error)
                np.maximum.at(
                    highest, corner, around.at_corners(np.max(2 * self._slop / half)).ravel()
                )
            corners.append(len(points[k]) + corner.reshape(len(cells), 2 ** len(sides)))
            points[k] = np.vstack([points[k], tree.box.lower + steps[first] * sides])
            gains[k] = np.append(gains[k], highest)
            is_exact[k] = np.append(is_exact[k], np.zeros(len(first), dtype=bool))
        diagonal = float(lengths(sides)) * GENEROUS
        rounding = 4 * math.sqrt(len(sides)) * float(lengths(self._slop))
        return RoundedMoves(points, is_exact, diagonal + rounding, rounding), gains, corners

    def _best_nodes(self, sweep: Sweep) -> list[Mask]:
        """Those on the best rounded paths."""
        return sweep.paths([np.argsort(-rate)[: self.witnesses] for rate in sweep.rates()])[1]

    def _meets_violator(self, sweep: Sweep, marked: list[Mask]) -> bool:
        """Raise the fee if paths through some nodes truly gain nearly as much as that."""
        dual = self.dual
        points = [
            space.domain.project(own[chosen])
            for space, own, chosen in zip(
                dual.tree.spaces, sweep.moves.points, marked, strict=False
            )
        ]
        moves = NodeMoves(points + [each.points for each in dual.tree.known])
        gains = dual.gains(points)
        true = Sweep(dual, moves, gains)
        best = [np.argsort(-rate)[: self.offered] for rate in true.rates()]
        met = prices_at(true, gains, best)
        self._allow_for(self._around([x[own] for x, own in zip(points, best, strict=True)]))
        if self._fee_above(met.found) - self.fee <= (self.fee - met.found) / 2:
            return False
        self.fee = self._fee_above(met.found)
        if met.found > self.prices.found:
            self.prices = replace(met, paths=Network.join(met.paths, self.prices.paths))
        return True

    def _finer(self, level: Level, sweep: Sweep, corners: list[Indices]) -> Level:
        """The parts of the cells that have an open corner, and the exact nodes that are open."""
        d = len(level.counts)
        ways = 4 if d == 1 else 2
        parts = _numbered(np.full(d, ways))
        cells = [
            (ways * own[(profits[nodes] > 0).any(axis=1), None] + parts).reshape(-1, d)
            for own, profits, nodes in zip(level.cells, sweep.profits, corners, strict=False)
        ]
        kept = [
            profits[: len(x)] > 0 for profits, x in zip(sweep.profits, level.exact, strict=True)
        ]
        exact = [own[k] for own, k in zip(level.exact, kept, strict=True)]
        gains = [own[k] for own, k in zip(level.exact_gains, kept, strict=True)]
        return self._within_domains(Level(ways * level.counts, cells, exact, gains))


def _numbered(counts: Indices) -> Indices:
    """All cells of a lattice, shape (n, d)."""
    return np.indices(counts.tolist()).reshape(len(counts), -1).T


def _contains(vertex: int, points: Array, dual: TreeDual) -> Mask:
    domain = dual.tree.spaces[vertex].domain
    return domain.contains(points) if len(points) else np.zeros(0, dtype=bool)
