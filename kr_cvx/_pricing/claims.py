"""The inequalities that a proof establishes, each tracked on the cells where it is still open.

A claim says that some function of q stays below a level. `prune` closes the cells on which that
is certain, and raises the level where a probe shows that it must be higher. docs/method/proof.md
has the argument.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._geometry.cost import Cost, CostBounds
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.cells import Cells, highest_of, rows_of
from kr_cvx._pricing.maxima import Maxima
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths, widest
from kr_cvx._util.threads import in_threads

# A level rises this share beyond a violation that is found: the gap needs no more digits.
OVERSHOOT = 1e-3
# On exact cells a level clears a probe by this many lasting allowances, so that subdivision ends.
CLEARANCE = 1.2
MANY_PAIRS = 2**11  # From these, children are first tried under their parents' bound on the cost.
AT_ONCE = 2**15  # Pairs that are bounded together. With fewer, threads gain nothing.
WITNESSES = 64  # The most probes that one round reports.


@dataclass
class Claim:
    """`open` holds the undecided cells, or pairs of them, as rows of indices."""

    cost: Cost
    open: Indices
    margin: float
    level: float
    maxima: Maxima | None = None
    lines: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp), kw_only=True)
    witnesses: list[Atoms] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Each open item's line, and the maximum nearest to it once that is known.
        self.lines = self.lines if len(self.lines) else np.full(len(self.open), FREE)
        self._maximum: Indices | None = None

    def prune(self, cells: Cells, exact: bool) -> None:
        raise NotImplementedError

    def concede(self, share: float) -> None:
        """Claim less: raise the level by this much, or by this share of α."""
        self.level += share

    def leave_maxima(self, cells: Cells, unit: Array) -> None:
        """Close the items that lie within the boxes of a maximum."""
        if not self.maxima or not len(self.maxima.atoms) or not len(self.open):
            return
        if self._maximum is None:
            self._maximum = self.maxima.nearest(cells.centres[self.open], self.lines, unit)
        self._keep(np.flatnonzero(~self.maxima.cover(self._maximum, cells, self.open, self.lines)))

    def halves(self, cells: Cells) -> tuple[Claim, Claim]:
        """Claims on two sides of a plane. Each has its own level, and they share the witnesses."""
        places, halves = cells.centres[self.open[:, 0]].T, (copy(self), copy(self))
        order = places[widest(places)].argsort(kind="stable")
        for half, which in zip(halves, np.array_split(order, 2), strict=True):
            half._keep(which)
        return halves

    def renumber(self, numbers: Indices) -> None:
        self.open = numbers[self.open]

    def subdivide(self, parents: Cells, children: Cells, afford: Callable[[int], None]) -> None:
        """Replace each open item by the combinations of its cells' children.

        `afford` is told how many items there will be, and raises if they are too many.
        """
        width, each = self.open.shape[1], len(children) // len(parents)
        combinations = np.indices([each] * width).reshape(width, -1).T
        afford(len(self.open) * len(combinations))
        items = np.tile(np.arange(len(self.open)), len(combinations))
        self._keep(items)
        self.open += len(parents) * combinations.repeat(len(items) // len(combinations), axis=0)

    def _keep(self, which: Indices) -> None:
        self.open, self.lines = self.open.take(which, axis=0), self.lines[which]
        self._maximum = None if self._maximum is None else self._maximum[which]

    def _lift(self, ratios: Array, probes: Callable[[], Atoms] | None) -> None:
        """Raise the level above the ratios of some probes, and keep those that needed it."""
        if ratios.max(initial=-np.inf) + self.margin / 2 > self.level:
            if probes is not None:
                worst = np.argsort(-ratios)[:WITNESSES]
                self.witnesses.append(probes()[worst[ratios[worst] > 1]])
            top = float(ratios.max())
            self.level = top + max(self.margin, OVERSHOOT * (top - 1))


def _clearance(exact: bool) -> float:
    """The multiple of its allowance that is added to a probe."""
    return CLEARANCE if exact else -1.0


@dataclass
class Summits(Claim):
    """sign·q ≤ level·α."""

    sign: int = 1

    def prune(self, cells: Cells, exact: bool) -> None:
        bound = cells.highest(self.open[:, 0], self.sign) / self.cost.alpha
        at = self.open[bound > self.level, 0]
        probed = self.sign * cells.probed[at] + _clearance(exact) * cells.lasting[at]
        self._lift(
            (probed - cells.doubt[at]) / self.cost.alpha,
            lambda: Atoms.diracs(cells.anchor[at] + cells.probe[at], self.sign),
        )
        self._keep(np.flatnonzero(bound > self.level))


class Slopes(Claim):
    """|∇q| ≤ level, which is Ψ ≤ level when β = 0 and p = 1."""

    def prune(self, cells: Cells, exact: bool) -> None:
        at = self.open[:, 0]
        probed = cells.probed_slope[at]
        rounding = cells.slope_error[at] + 256 * EPS * np.abs(probed)
        self._lift(probed + _clearance(exact) * rounding - cells.slope_of(cells.doubt[at]), None)
        self._keep(np.flatnonzero(cells.steepest[at] > self.level))


@dataclass
class Pairs(Claim):
    """q(x) − q(y) ≤ level·c(x, y) within the reach.

    On `interior` cells with half-widths above `smooth_above`, nothing but q holds an end in place.
    """

    smooth_above: Array | float = np.inf

    def prune(self, cells: Cells, exact: bool) -> None:
        self._keep(self._undecided(cells))
        a, b = self.open.T
        coarse, fine = _differences(cells.anchor, a, b), _differences(cells.probe, a, b)
        distance, before = lengths(coarse + fine), self.level
        error = 16 * EPS * (lengths(coarse) + lengths(fine))
        apart = np.flatnonzero(distance > 64 * error)
        a, b, distance = a[apart], b[apart], distance[apart]
        rounding = cells.lasting[a] + cells.lasting[b]
        rounding += self.level * self.cost(distance) * (error[apart] / distance + 16 * EPS)
        rise = cells.probed[a] - cells.probed[b] + _clearance(exact) * rounding
        rise -= cells.doubt[a] + cells.doubt[b]
        probes = cells.anchor + cells.probe
        self._lift(rise / self.cost(distance), lambda: Atoms.dipoles(probes[a], probes[b]))
        if self.level > before:
            self._keep(self._undecided(cells))

    def subdivide(self, parents: Cells, children: Cells, afford: Callable[[int], None]) -> None:
        """Under one affine bound on the cost, a pair's bound is a sum of one for each child."""
        (count, d), each = parents.anchor.shape, len(children) // len(parents)
        if len(self.open) * each**2 < MANY_PAIRS:
            return super().subdivide(parents, children, afford)
        # Each child lies one of these steps from its parent, give or take the drift.
        shifts = (children.anchor.T.reshape(d, each, count) - parents.anchor.T[:, None]) + (
            children.offset.T.reshape(d, each, count) - parents.offset.T[:, None]
        )
        steps = shifts[..., 0].copy()
        drift = d * np.abs(shifts - steps[..., None]).max()
        steepest = children.steepest.reshape(each, count)
        families = [children.quadratic(sign).reshape(-1, each, count) for sign in (1, -1)]
        leans, found = parents.lean, []

        def exceeding(part: slice) -> tuple[Indices, ...]:
            ends = self.open[part].T.copy()
            between = self._between(parents, *ends)
            cost, g = between.chord(rows_of(leans, ends[0]) + rows_of(leans, ends[1]))
            tilt, least = self.level * g.T, self.level * between.least_slope()
            rise, across, bounds = steps.T @ tilt, (tilt * children.half[:, None])[:, None], []
            for sign, family, own in zip((1, -1), families, ends, strict=True):
                bound = highest_of(family.take(own, axis=2), across) - sign * rise
                bounds.append(np.where(steepest.take(own, axis=1) < least, -np.inf, bound))
            room = self.level * (cost - 4 * lengths(g) * (between.rounding + drift)) - bounds[1]
            # Most pairs close with their best children alone.
            items = np.flatnonzero(bounds[0].max(axis=0) > room.min(axis=0))
            places = np.flatnonzero(
                bounds[0].take(items, axis=1)[:, None] > room.take(items, axis=1)
            )
            found.append(len(places))
            afford(sum(found))
            combination, item = np.divmod(places, max(len(items), 1))
            return items[item] + part.start, *np.divmod(combination, each)

        parts = in_threads(exceeding, chunks(len(self.open), each, 2 * AT_ONCE))
        items, *choices = map(np.concatenate, zip(*parts, strict=True))
        self._keep(items)
        self.open += count * np.column_stack(choices)
        return None

    def _between(self, cells: Cells, a: Indices, b: Indices) -> CostBounds:
        coarse, fine = _differences(cells.anchor, a, b), _differences(cells.offset, a, b)
        return CostBounds.of(self.cost, coarse, fine, 2 * cells.half)

    def _undecided(self, cells: Cells) -> Indices:
        # These are computed here, or else each thread would compute them.
        _ = cells.steepest, cells.lean, self._is_smooth(cells) and cells.trapezoid

        def exceeding(part: slice) -> Indices:
            return part.start + self._exceeding(cells, *self.open[part].T)

        return np.concatenate(in_threads(exceeding, chunks(len(self.open), 1, AT_ONCE)))

    def _exceeding(self, cells: Cells, a: Indices, b: Indices) -> Indices:
        between = self._between(cells, a, b)

        def exceeds(a: Indices, b: Indices, cost: Array, g: Array | None = None) -> Mask:
            tilt = None if g is None else self.level * g
            return cells.highest(a, 1, tilt) + cells.highest(b, -1, tilt) > self.level * cost

        lean = rows_of(cells.lean, a) + rows_of(cells.lean, b)
        left = np.flatnonzero(exceeds(a, b, *between.chord(lean)))
        a, b, between = a[left], b[left], between[left]
        cheapest = between.least()
        steep = np.minimum(cells.steepest[a], cells.steepest[b])
        undecided = (self.cost.pays(cheapest)) & (steep >= self.level * between.least_slope())
        undecided &= exceeds(a, b, cheapest)
        slopes = cells.linear.T.take(a, axis=1) + cells.linear.T.take(b, axis=1)
        gradient = slopes.T / (2 * self.level * cells.half)
        undecided &= exceeds(a, b, *between.along(gradient))
        if self._is_smooth(cells):
            undecided &= self._may_be_best(cells, a, b, between)
        return left[undecided]

    def _is_smooth(self, cells: Cells) -> bool:
        return len(cells.half) > 1 and bool((cells.half > self.smooth_above).all())

    def _may_be_best(self, cells: Cells, a: Indices, b: Indices, between: CostBounds) -> Mask:
        """At the best pair the gradient vanishes, so we may take half of δ·gradient off."""
        cost, g = between.trapezoid()
        heads, tails = cells.trapezoid.take(a, axis=1), cells.trapezoid.take(b, axis=1)
        tilt = g.T * (self.level / 2 * cells.half)[:, None]
        slopes = np.abs(heads[2:] - tilt) + np.abs(tails[2:] - tilt)
        return heads[0] - tails[0] + (heads[1] + tails[1]) + slopes.sum(axis=0) > self.level * cost


def _differences(points: Array, a: Indices, b: Indices) -> Array:
    return rows_of(points, a) - rows_of(points, b)


@dataclass
class Moves(Claim):
    """q(x) − c(x, rⱼ) ≤ gains[j] within the reach. Open item i belongs to `lines[i]`."""

    sources: Array = field(kw_only=True)
    gains: Array = field(kw_only=True)

    def concede(self, share: float) -> None:
        self.gains[np.unique(self.lines)] += share * self.cost.alpha

    def prune(self, cells: Cells, exact: bool) -> None:
        at, lines = self.open[:, 0], self.lines
        coarse = cells.anchor[at] - self.sources[lines]
        between = CostBounds.of(self.cost, coarse, cells.offset[at], cells.half)
        cheapest = between.least()
        bound = cells.highest(at, 1) - cheapest
        for cost, g in (
            between.chord(cells.lean[at]),
            between.along(cells.linear[at] / cells.half),
        ):
            bound = np.minimum(bound, cells.highest(at, 1, g) - cost)
        possible = (self.cost.pays(cheapest)) & (cells.steepest[at] >= between.least_slope())

        distance = lengths(coarse + cells.probe[at])
        cost = self.cost(distance)
        rounding = cells.lasting[at] + cost * (
            between.rounding / (distance + between.rounding) + 16 * EPS
        )
        probed = cells.probed[at] - cells.doubt[at] - cost + _clearance(exact) * rounding
        excess = probed + self.margin / 2 - self.gains[lines]
        # A cell too flat to hold the best move may yet show one that pays, as behind a step.
        is_shown = self.cost.pays(cheapest) & (excess > 0)
        above = np.flatnonzero(is_shown & (distance > 64 * between.rounding))
        if len(above):
            clear = np.maximum(self.margin, OVERSHOOT * excess[above])
            np.maximum.at(self.gains, lines[above], probed[above] + clear)
            worst = above[np.argsort(-excess[above])[:WITNESSES]]
            targets = (cells.anchor + cells.probe)[at[worst]]
            self.witnesses.append(Atoms.dipoles(targets, self.sources[lines[worst]], lines[worst]))
        self._keep(np.flatnonzero(possible & (bound > self.gains[lines])))
