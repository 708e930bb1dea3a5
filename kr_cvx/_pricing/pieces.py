"""Cells that a formula's kinks or steps pass through. See docs/method/formulas.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._formulas.intervals import Interval
from kr_cvx._geometry.domain import Domain
from kr_cvx._pricing.cells import Cells
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, runs

MOST_PIECES = 27  # A cell with more is bounded as a whole, until it is smaller.
INSIDE = 4 * EPS  # Relative to the coordinates: how far a probe keeps from a plane.


@dataclass(frozen=True)
class Pieces:
    """The boxes into which planes cut some cells, each with a cell of the same size that holds it.

    That cell begins at the plane, so that a bound on it errs like h² at a maximum on the plane.
    """

    owner: Indices  # In rising order.
    boxes: Interval
    centres: Array
    probes: Array  # On any plane or wall that bounds the box.

    @staticmethod
    def of(
        cells: Cells, boxes: Interval, chosen: Mask, planes: Sequence[Array], domain: Domain
    ) -> Pieces:
        """Those of the chosen cells, whose boxes are given."""
        first = np.transpose(
            [p.searchsorted(x, "right") for p, x in zip(planes, boxes.low.T, strict=True)]
        )
        last = np.transpose(
            [p.searchsorted(x, "right") for p, x in zip(planes, boxes.high.T, strict=True)]
        )
        counts = (last - first + 1).prod(axis=1, dtype=float)
        is_cut = chosen & (counts > 1) & (counts <= MOST_PIECES)
        owner, number = runs(np.where(is_cut, counts, 0).astype(np.intp))

        low, high = boxes.low[owner], boxes.high[owner]
        centres = cells.centres[owner]
        probes = (cells.anchor + cells.probe)[owner]
        for axis, own in enumerate(planes):
            number, step = np.divmod(number, (last - first + 1)[owner, axis])
            piece = first[owner, axis] + step
            after = np.flatnonzero(piece > first[owner, axis])
            before = np.flatnonzero(piece < last[owner, axis])
            low[after, axis] = own[piece[after] - 1]
            high[before, axis] = np.nextafter(own[piece[before]], -np.inf)
            probes[before, axis] = high[before, axis]
            probes[after, axis] = low[after, axis]
            centres[before, axis] = high[before, axis] - cells.half[axis]
            centres[after, axis] = low[after, axis] + cells.half[axis]
        is_moved = centres != cells.centres[owner]
        inner = np.clip(centres, domain.lower + cells.half, domain.upper - cells.half)
        centres = np.where(is_moved, inner, centres)
        margin = np.minimum(INSIDE * (np.abs(probes) + cells.half), (high - low) / 2) * is_moved
        return Pieces(
            owner, Interval(low, high), centres, np.clip(probes, low + margin, high - margin)
        )


@dataclass(frozen=True)
class PiecedCells(Cells):
    """Cells of which some are also bounded piece by piece."""

    whole: Cells
    pieces: Cells
    owner: Indices  # Of each piece, in rising order.
    probing: Indices  # The cells that have a probe on one of their pieces,
    points: Array  # those probes,
    values: Array  # and q there.

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        bound = self.whole.highest(which, sign, tilt)
        first = self.owner.searchsorted(which)
        counts = self.owner.searchsorted(which, "right") - first
        item, number = runs(counts)
        if not len(item):
            return bound
        piece = first[item] + number
        own = self.pieces.highest(piece, sign, None if tilt is None else tilt[item])
        if tilt is not None:
            cell = which[item]
            shift = self.pieces.anchor[piece] - self.anchor[cell] - self.offset[cell]
            span = np.abs(self.offset[cell]) + 2 * self.half
            own += 16 * EPS * np.vecdot(np.abs(tilt[item]), span) - sign * np.vecdot(
                tilt[item], shift
            )
        cut = counts > 0
        bound[cut] = np.minimum(bound[cut], np.maximum.reduceat(own, np.flatnonzero(number == 0)))
        return bound

    def _mended(self, array: Array, own: Array | float) -> Array:
        """An array of the whole cells, with other entries where a piece is probed."""
        array = array.copy()
        array[self.probing] = own
        return array

    @cached_property
    def steepest(self) -> Array:
        return self.whole.steepest

    @cached_property
    def interior(self) -> Mask:
        return self.whole.interior & ~np.isin(np.arange(len(self)), self.owner)

    @cached_property
    def probe(self) -> Array:
        return self._mended(self.whole.probe, self.points - self.anchor[self.probing])

    @cached_property
    def probed(self) -> Array:
        return self._mended(self.whole.probed, self.values)

    @cached_property
    def doubt(self) -> Array:
        return self._mended(self.whole.doubt, 0.0)
