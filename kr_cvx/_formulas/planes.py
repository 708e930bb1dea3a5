"""Where a formula has kinks and steps across an axis. See docs/method/formulas.md."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kr_cvx._formulas.formula import Formula, rewritten
from kr_cvx._formulas.intervals import Interval
from kr_cvx._formulas.jets import Jet
from kr_cvx._formulas.nodes import (
    Beyond,
    Coordinate,
    Node,
    Positive,
    gathered,
    positions,
)
from kr_cvx._geometry.domain import Box
from kr_cvx._util.arrays import Array, Indices, Mask, runs
from kr_cvx._util.limits import check_time


@dataclass(frozen=True)
class Planes:
    """The sorted planes across each axis. A point on one belongs to the piece above it."""

    kinks: tuple[Array, ...]  # The steps are among them.
    steps: tuple[Array, ...]


@dataclass(frozen=True)
class Stretches:
    """Intervals of one coordinate, each for one entry of a comparison."""

    entry: Indices
    low: Array
    high: Array

    def __getitem__(self, which: Mask | Indices) -> Stretches:
        return Stretches(self.entry[which], self.low[which], self.high[which])

    @property
    def steps(self) -> NDArray[np.uint64]:
        """How many steps from one double to the next each is long."""
        return (_ranks(self.high) - _ranks(self.low)).view(np.uint64)

    def split(self, ways: int) -> Stretches:
        """Into parts that hold equally many doubles. Empty parts are left out."""
        lengths = (self.steps // np.uint64(ways)).astype(np.int64)
        ranks: Any = _ranks(self.low)[:, None] + np.maximum(lengths, 1)[:, None] * np.arange(
            ways + 1
        )
        ends = np.minimum(_doubles(ranks), self.high[:, None])
        ends[:, -1] = self.high
        parts = Stretches(self.entry.repeat(ways), ends[:, :-1].ravel(), ends[:, 1:].ravel())
        return parts[parts.low < parts.high]

    @staticmethod
    def in_order(parts: list[Stretches]) -> Stretches:
        names = "entry", "low", "high"
        every = Stretches(*(np.concatenate([getattr(each, n) for each in parts]) for n in names))
        return every[np.lexsort((every.low, every.entry))]

    def joined(self) -> Stretches:
        """With those that touch made one. They are in order."""
        is_first = np.ones(len(self.entry), dtype=bool)
        is_first[1:] = (self.entry[1:] != self.entry[:-1]) | (self.low[1:] > self.high[:-1])
        return Stretches(self.entry[is_first], self.low[is_first], self.high[np.roll(is_first, -1)])


@dataclass
class PlaneFinder:
    """Replaces each comparison that depends on one coordinate by the planes at which it changes."""

    box: Box
    blur: float = 4.0  # Bounds within this many times those at a point show only rounding.
    widest: float = 1e-12  # Relative to the coordinates. A change that is more blurred is no plane.
    most_stretches: int = 4096  # For one entry, or for all if each has but a few.
    few_stretches: int = 32
    _found: list[tuple[Indices, Array, bool]] = field(default_factory=list)

    def __call__(self, output: Node) -> tuple[Node, Planes]:
        output = rewritten(output, lambda n: self._replaced(n) if isinstance(n, Positive) else n)
        steps = [each for each in self._found if each[2]]
        return output, Planes(self._by_axis(self._found), self._by_axis(steps))

    def _by_axis(self, found: list[tuple[Indices, Array, bool]]) -> tuple[Array, ...]:
        if not any(len(places) for _, places, _ in found):
            return ()
        axes = np.concatenate([each[0] for each in found])
        places = np.concatenate([each[1] for each in found])
        return tuple(np.unique(places[axes == axis]) for axis in range(self.box.dimension))

    def _replaced(self, node: Positive) -> Node:
        d = self.box.dimension
        depends = Formula.of(node).axes(d)
        axis = depends.argmax(axis=0)
        is_plane = depends.sum(axis=0) <= 1
        changes = self._changes(node, axis, is_plane)
        if not is_plane.any():
            return node
        places = _first_changed(node, changes)
        self._found.append((axis[changes.entry], places, not node.is_kink))

        counts = np.bincount(changes.entry, minlength=node.size)
        planes = np.full((node.size, counts.max() + 1), np.inf)
        planes[changes.entry, runs(counts)[1] + 1] = places
        planes[_Entries(node, np.arange(node.size)).at(self.box.lower[axis]), 0] = -np.inf
        coordinate = gathered([Coordinate((), (), k) for k in range(d)], axis.reshape(node.shape))
        if (axis == axis[0]).all():  # One number broadcasts.
            coordinate = gathered([coordinate], np.zeros((1,) * len(node.shape)))
        beyond = Beyond(node.shape, (coordinate,), planes.reshape(*node.shape, -1))
        return gathered([beyond, node], positions(node) + node.size * ~is_plane.reshape(node.shape))

    def _changes(self, node: Positive, axis: Indices, is_plane: Mask) -> Stretches:
        """Tiny stretches that hold all changes. Entries that have none such leave `is_plane`."""
        lower, upper = self.box.lower, self.box.upper
        extent = np.maximum(np.abs(lower), np.abs(upper))[axis]
        left = self._undecided(node, axis, is_plane).joined()
        if not len(left.entry):
            return left
        entries = _Entries(node, left.entry)
        changes = entries.at(left.low) != entries.at(left.high)
        is_clear = left.high - left.low <= self.widest * extent[left.entry]
        if not node.is_kink:  # A step that comes straight back may hold at a single point.
            at_wall = (left.low == lower[axis[left.entry]]) | (left.high == upper[axis[left.entry]])
            is_clear &= changes | at_wall
        is_plane[left.entry[~is_clear]] = False
        return left[changes & is_plane[left.entry]]

    def _undecided(self, node: Positive, axis: Indices, is_plane: Mask) -> Stretches:
        """Where the two sides agree to rounding, or change order from one double to the next."""
        lower, upper = self.box.lower[axis], self.box.upper[axis]
        left = Stretches(np.arange(node.size), lower, upper)[is_plane]
        most = max(self.few_stretches, self.most_stretches // node.size)
        found = [left[np.arange(0)]]
        while len(left.entry):
            check_time()
            entries = _Entries(node, left.entry)
            # They overlap, so that no pole can lie between two that are decided.
            low = np.maximum(np.nextafter(left.low, -np.inf), lower[left.entry])
            high = np.minimum(np.nextafter(left.high, np.inf), upper[left.entry])
            whole = entries.difference(low, high)
            point = entries.difference(left.low, left.low)
            truth = whole.is_positive(node.or_zero)
            is_open = truth.low != truth.high
            with np.errstate(all="ignore"):
                width = whole.high - whole.low
                is_rounding = (width <= self.blur * (point.high - point.low)) & (width < np.inf)
            is_final = is_rounding | (left.steps <= 1)
            found.append(left[is_open & is_final])
            left = left[is_open & ~is_final]
            is_plane[np.bincount(left.entry, minlength=node.size) > most] = False
            left = left[is_plane[left.entry]]
            left = left.split(16 if len(left.entry) < self.few_stretches else 2)
        every = Stretches.in_order(found)
        return every[is_plane[every.entry]]


class _Entries:
    """Some entries of a comparison, each at a coordinate of its own."""

    def __init__(self, node: Positive, flat: Indices) -> None:
        self._or_zero = node.or_zero
        self._made: dict[tuple[Node, bytes, bytes], Node] = {}
        self._count = len(flat)
        self._formula = Formula.of(self._of(node.args[0], flat, np.arange(len(flat))))

    def _of(self, node: Node, flat: Indices, cases: Indices) -> Node:
        if isinstance(node, Coordinate):
            return gathered([Coordinate((self._count,), (), 0)], cases)
        key = node, flat.tobytes(), cases.tobytes()
        if key not in self._made:
            self._made[key] = node.entries(flat, cases, self._of)
        return self._made[key]

    def difference(self, low: Array, high: Array) -> Interval:
        """Bounds on the one side less the other."""
        found = self._formula.run([Interval(low[None], high[None])])
        return Interval(*(self._formula.flat(end, 1)[0] for end in (found.low, found.high)))

    def at(self, places: Array) -> Mask:
        """The truth as NumPy has it. Where a side has no value, its bounds still have a say."""
        plain = self._formula.run([Jet({(): places[None]}, 0)]).is_positive(self._or_zero)
        truth = self.difference(places, places).is_positive(self._or_zero)
        return truth.pick(True, False, self._formula.flat(plain.value, 1)[0] > 0).astype(bool)


def _first_changed(node: Positive, changes: Stretches) -> Array:
    """In each stretch, the double at which the comparison differs from the one before it."""
    if not len(changes.entry):
        return np.empty(0)
    entries = _Entries(node, changes.entry)
    first = entries.at(changes.low)
    low = _ranks(changes.low)
    high = _ranks(changes.high)
    while (high - 1 > low).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_same = entries.at(_doubles(middle)) == first
        low = np.where(is_same, middle, low)
        high = np.where(is_same, high, middle)
    return _doubles(high)


def _ranks(values: Array) -> Indices:
    """Whole numbers that count the doubles from zero."""
    return np.abs(values).view(np.int64) * np.where(values < 0, -1, 1)


def _doubles(ranks: Indices) -> Array:
    """The inverse of `_ranks`."""
    return np.copysign(np.abs(ranks).view(float), ranks)
