"""The inequalities that a proof establishes, each tracked on the cells where it is still open.

A claim says that some function of q stays below a level. `prune` closes the cells on which that
is certain, and raises the level where a probe shows that it must be higher. docs/proof.md has
the argument.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._arrays import EPS, Array, Indices, Mask, chunks, lengths
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._certificate.cells import Cells
from kr_cvx._norm import KRNorm

# A level rises this share beyond a violation that is found: the gap needs no more digits.
OVERSHOOT = 1e-3
# On accurate cells a level clears a probe by this many allowances, so that subdivision ends.
CLEARANCE = 3.0
WITNESSES = 64  # The most probes that one round reports.


@dataclass
class Claim:
    """`open` holds the undecided cells, or pairs of them, as rows of indices."""

    norm: KRNorm
    open: Indices
    margin: float
    level: float
    witnesses: list[Atoms] = field(default_factory=list)

    def prune(self, cells: Cells, accurate: bool) -> None:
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


def _doubt(accurate: bool) -> float:
    """The multiple of its allowance that is added to a probe."""
    return CLEARANCE if accurate else -1.0


@dataclass
class Peaks(Claim):
    """sign·q ≤ level·α."""

    sign: int = 1

    def prune(self, cells: Cells, accurate: bool) -> None:
        bound = cells.highest(self.open[:, 0], self.sign) / self.norm.alpha
        at = self.open[bound > self.level, 0]
        probed = self.sign * cells.probed[at] + _doubt(accurate) * cells.allowance[at]
        self._lift(
            probed / self.norm.alpha,
            lambda: Atoms.diracs(cells.anchor[at] + cells.probe[at], self.sign),
        )
        self.open = self.open[bound > self.level]


class Slopes(Claim):
    """|∇q| ≤ level, which is Ψ ≤ level when β = 0 and p = 1."""

    def prune(self, cells: Cells, accurate: bool) -> None:
        at = self.open[:, 0]
        probed = cells.probed_slope[at]
        rounding = cells.slope_error[at] + 256 * EPS * np.abs(probed)
        self._lift(probed + _doubt(accurate) * rounding, None)
        self.open = self.open[cells.steepest[at] > self.level]


@dataclass(frozen=True)
class _Separation:
    """The vectors x − y between two sets, which fill the boxes shift ± spread."""

    norm: KRNorm
    shift: Array  # (n, d)
    distance: Array  # (n,): its length.
    spread: Array  # (d,)
    slop: Array  # (n,): a bound on the rounding of any distance.

    @staticmethod
    def of(norm: KRNorm, coarse: Array, fine: Array, spread: Array) -> "_Separation":
        shift = coarse + fine
        distance = lengths(shift)
        slop = 16 * EPS * (distance + (np.abs(fine).max(initial=0) * len(spread) + lengths(spread)))
        return _Separation(norm, shift, distance, spread, slop)

    def __getitem__(self, which: Indices) -> "_Separation":
        shift, distance, slop = self.shift[which], self.distance[which], self.slop[which]
        return _Separation(self.norm, shift, distance, self.spread, slop)

    def cheapest(self) -> Array:
        nearest = lengths(np.maximum(np.abs(self.shift) - self.spread, 0)) - self.slop
        return self.norm.cost(np.maximum(nearest, 0)) * (1 - 8 * EPS)

    def farthest(self) -> Array:
        return lengths(np.abs(self.shift) + self.spread) + self.slop

    def least_slope(self) -> Array | float:
        """A lower bound on the cost's derivative in the distance."""
        p = self.norm.p
        return (1 - 8 * EPS) * (1 if p == 1 else p * self.farthest() ** (p - 1))

    def chord(self) -> tuple[Array, Array]:
        """(c₀, g) with cost ≥ c₀ + g·(x − y − shift): a chord of t^p along the line of centres."""
        distance = self.distance
        unit = self.shift / np.where(distance > 0, distance, 1)[:, None]
        if self.norm.p == 1:
            return (self.norm.beta + distance) * (1 - 8 * EPS) - self.slop, unit
        width = np.abs(unit) @ self.spread + self.slop
        near, far = np.maximum(distance - width, 0), distance + width
        low, high = self.norm.cost(near), self.norm.cost(far)
        slope = np.maximum(high - low, 0) / (far - near)
        middle = np.minimum(low + slope * (distance - near), high - slope * width)
        return middle * (1 - 8 * EPS) - slope * self.slop, slope[:, None] * unit

    def along(self, gradient: Array) -> tuple[Array, Array]:
        """The same with g as near `gradient` as the cost allows, for sets that nearly meet."""
        farthest, size = self.farthest(), lengths(gradient)
        most = farthest ** (self.norm.p - 1) * (1 - 8 * EPS)
        g = gradient * (most / np.maximum(size, most))[:, None]
        rise = np.einsum("ni,ni->n", g, self.shift) - np.minimum(size, most) * self.slop
        return self.norm.beta * (1 - 8 * EPS) + rise, g


class Pairs(Claim):
    """q(x) − q(y) ≤ level·c(x, y) within the reach."""

    def prune(self, cells: Cells, accurate: bool) -> None:
        kept = [
            self._undecided(cells, self.open[part]) for part in chunks(len(self.open), 1, 2**15)
        ]
        self.open = np.concatenate(kept)
        a, b = self.open.T
        coarse, fine = cells.anchor[a] - cells.anchor[b], cells.probe[a] - cells.probe[b]
        distance, before = lengths(coarse + fine), self.level
        slop = 16 * EPS * (lengths(coarse) + lengths(fine))
        apart = np.flatnonzero(distance > 64 * slop)
        a, b, distance = a[apart], b[apart], distance[apart]
        rounding = cells.allowance[a] + cells.allowance[b]
        rounding += self.level * self.norm.cost(distance) * (slop[apart] / distance + 16 * EPS)
        rise = cells.probed[a] - cells.probed[b] + _doubt(accurate) * rounding
        probes = cells.anchor + cells.probe
        self._lift(rise / self.norm.cost(distance), lambda: Atoms.dipoles(probes[a], probes[b]))
        if self.level > before:
            self.open = self._undecided(cells, self.open)

    def _undecided(self, cells: Cells, pairs: Indices) -> Indices:
        a, b = pairs.T
        between = _Separation.of(
            self.norm,
            cells.anchor.take(a, axis=0) - cells.anchor.take(b, axis=0),
            cells.offset.take(a, axis=0) - cells.offset.take(b, axis=0),
            2 * cells.half,
        )

        def exceeds(a: Indices, b: Indices, cost: Array, g: Array | None = None) -> Mask:
            tilt = None if g is None else self.level * g
            return cells.highest(a, 1, tilt) + cells.highest(b, -1, tilt) > self.level * cost

        left = np.flatnonzero(exceeds(a, b, *between.chord()))
        a, b, between = a[left], b[left], between[left]
        cheapest = between.cheapest()
        steep = np.minimum(cells.steepest[a], cells.steepest[b])
        undecided = (cheapest < 2 * self.norm.alpha) & (steep >= self.level * between.least_slope())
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

    def prune(self, cells: Cells, accurate: bool) -> None:
        at, lines = self.open[:, 0], self.lines
        coarse = cells.anchor[at] - self.sources[lines]
        between = _Separation.of(self.norm, coarse, cells.offset[at], cells.half)
        cheapest = between.cheapest()
        bound = cells.highest(at, 1) - cheapest
        for cost, g in (between.chord(), between.along(cells.linear[at] / cells.half)):
            bound = np.minimum(bound, cells.highest(at, 1, g) - cost)
        possible = (cheapest < 2 * self.norm.alpha) & (cells.steepest[at] >= between.least_slope())

        distance = lengths(coarse + cells.probe[at])
        cost = self.norm.cost(distance)
        rounding = cells.allowance[at] + cost * (
            between.slop / (distance + between.slop) + 16 * EPS
        )
        probed = cells.probed[at] - cost + _doubt(accurate) * rounding
        excess = probed + self.margin / 2 - self.gains[lines]
        above = np.flatnonzero(possible & (excess > 0) & (distance > 64 * between.slop))
        if len(above):
            clear = np.maximum(self.margin, OVERSHOOT * excess[above])
            np.maximum.at(self.gains, lines[above], probed[above] + clear)
            worst = above[np.argsort(-excess[above])[:WITNESSES]]
            targets = (cells.anchor + cells.probe)[at[worst]]
            self.witnesses.append(Atoms.dipoles(targets, self.sources[lines[worst]], lines[worst]))
        undecided = possible & (bound > self.gains[lines])
        self.open, self.lines = self.open[undecided], lines[undecided]
