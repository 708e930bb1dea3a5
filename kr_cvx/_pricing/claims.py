"""The inequalities that a proof establishes, each tracked on the cells where it is still open.

A claim says that some function of q stays below a level. `prune` closes the cells on which that
is certain, and raises the level where a probe shows that it must be higher. docs/method/proof.md
has the argument.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._geometry.cost import Cost, CostBounds
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths

# A level rises this share beyond a violation that is found: the gap needs no more digits.
OVERSHOOT = 1e-3
# On exact cells a level clears a probe by this many allowances, so that subdivision ends.
CLEARANCE = 3.0
WITNESSES = 64  # The most probes that one round reports.


@dataclass
class Claim:
    """`open` holds the undecided cells, or pairs of them, as rows of indices."""

    cost: Cost
    open: Indices
    margin: float
    level: float
    witnesses: list[Atoms] = field(default_factory=list)

    def prune(self, cells: Cells, exact: bool) -> None:
        raise NotImplementedError

    def renumber(self, numbers: Indices) -> None:
        self.open = numbers[self.open]

    def subdivide(self, children: int) -> None:
        """Replace each open item by all combinations of its cells' children."""
        width = self.open.shape[1]
        combinations = np.indices([children] * width).reshape(width, -1).T
        self.open = (self.open[:, None] * children + combinations).reshape(-1, width)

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
class Peaks(Claim):
    """sign·q ≤ level·α."""

    sign: int = 1

    def prune(self, cells: Cells, exact: bool) -> None:
        bound = cells.highest(self.open[:, 0], self.sign) / self.cost.alpha
        at = self.open[bound > self.level, 0]
        probed = self.sign * cells.probed[at] + _clearance(exact) * cells.allowance[at]
        self._lift(
            (probed - cells.doubt[at]) / self.cost.alpha,
            lambda: Atoms.diracs(cells.anchor[at] + cells.probe[at], self.sign),
        )
        self.open = self.open[bound > self.level]


class Slopes(Claim):
    """|∇q| ≤ level, which is Ψ ≤ level when β = 0 and p = 1."""

    def prune(self, cells: Cells, exact: bool) -> None:
        at = self.open[:, 0]
        probed = cells.probed_slope[at]
        rounding = cells.slope_error[at] + 256 * EPS * np.abs(probed)
        self._lift(probed + _clearance(exact) * rounding - cells.slope_of(cells.doubt[at]), None)
        self.open = self.open[cells.steepest[at] > self.level]


class Pairs(Claim):
    """q(x) − q(y) ≤ level·c(x, y) within the reach."""

    def prune(self, cells: Cells, exact: bool) -> None:
        kept = [
            self._undecided(cells, self.open[part]) for part in chunks(len(self.open), 1, 2**15)
        ]
        self.open = np.concatenate(kept)
        a, b = self.open.T
        coarse, fine = cells.anchor[a] - cells.anchor[b], cells.probe[a] - cells.probe[b]
        distance, before = lengths(coarse + fine), self.level
        error = 16 * EPS * (lengths(coarse) + lengths(fine))
        apart = np.flatnonzero(distance > 64 * error)
        a, b, distance = a[apart], b[apart], distance[apart]
        rounding = cells.allowance[a] + cells.allowance[b]
        rounding += self.level * self.cost(distance) * (error[apart] / distance + 16 * EPS)
        rise = cells.probed[a] - cells.probed[b] + _clearance(exact) * rounding
        rise -= cells.doubt[a] + cells.doubt[b]
        probes = cells.anchor + cells.probe
        self._lift(rise / self.cost(distance), lambda: Atoms.dipoles(probes[a], probes[b]))
        if self.level > before:
            self.open = self._undecided(cells, self.open)

    def _undecided(self, cells: Cells, pairs: Indices) -> Indices:
        a, b = pairs.T
        between = CostBounds.of(
            self.cost,
            cells.anchor.take(a, axis=0) - cells.anchor.take(b, axis=0),
            cells.offset.take(a, axis=0) - cells.offset.take(b, axis=0),
            2 * cells.half,
        )

        def exceeds(a: Indices, b: Indices, cost: Array, g: Array | None = None) -> Mask:
            tilt = None if g is None else self.level * g
            return cells.highest(a, 1, tilt) + cells.highest(b, -1, tilt) > self.level * cost

        left = np.flatnonzero(exceeds(a, b, *between.chord()))
        a, b, between = a[left], b[left], between[left]
        cheapest = between.least()
        steep = np.minimum(cells.steepest[a], cells.steepest[b])
        undecided = (self.cost.pays(cheapest)) & (steep >= self.level * between.least_slope())
        undecided &= exceeds(a, b, cheapest)
        gradient = (cells.linear[a] + cells.linear[b]) / (2 * self.level * cells.half)
        undecided &= exceeds(a, b, *between.along(gradient))
        return pairs[left[undecided]]


@dataclass
class Moves(Claim):
    """q(x) − c(x, rⱼ) ≤ gains[j] within the reach. Open item i belongs to `lines[i]`."""

    sources: Array = field(kw_only=True)
    gains: Array = field(kw_only=True)
    lines: Indices = field(kw_only=True)

    def subdivide(self, children: int) -> None:
        super().subdivide(children)
        self.lines = np.repeat(self.lines, children)

    def prune(self, cells: Cells, exact: bool) -> None:
        at, lines = self.open[:, 0], self.lines
        coarse = cells.anchor[at] - self.sources[lines]
        between = CostBounds.of(self.cost, coarse, cells.offset[at], cells.half)
        cheapest = between.least()
        bound = cells.highest(at, 1) - cheapest
        for cost, g in (between.chord(), between.along(cells.linear[at] / cells.half)):
            bound = np.minimum(bound, cells.highest(at, 1, g) - cost)
        possible = (self.cost.pays(cheapest)) & (cells.steepest[at] >= between.least_slope())

        distance = lengths(coarse + cells.probe[at])
        cost = self.cost(distance)
        rounding = cells.allowance[at] + cost * (
            between.rounding / (distance + between.rounding) + 16 * EPS
        )
        probed = cells.probed[at] - cells.doubt[at] - cost + _clearance(exact) * rounding
        excess = probed + self.margin / 2 - self.gains[lines]
        above = np.flatnonzero(possible & (excess > 0) & (distance > 64 * between.rounding))
        if len(above):
            clear = np.maximum(self.margin, OVERSHOOT * excess[above])
            np.maximum.at(self.gains, lines[above], probed[above] + clear)
            worst = above[np.argsort(-excess[above])[:WITNESSES]]
            targets = (cells.anchor + cells.probe)[at[worst]]
            self.witnesses.append(Atoms.dipoles(targets, self.sources[lines[worst]], lines[worst]))
        undecided = possible & (bound > self.gains[lines])
        self.open, self.lines = self.open[undecided], lines[undecided]
