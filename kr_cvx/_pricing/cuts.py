"""Cells that a wall of the domain or a kink of q passes through. See docs/method/proof.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._geometry.boundary import (
    PARALLEL,
    Boundary,
    first_of,
    half_spaces,
    pressures,
    wall_chunks,
)
from kr_cvx._geometry.domain import lattice
from kr_cvx._pricing.cells import Cells
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths

MOST_KINKS = 2  # A cell with up to this many kinks across each axis is bounded by its nodes.


def _numbering(count: int, chosen: Indices) -> Indices:
    """For each of `count` items its place among the chosen, or −1."""
    numbers = np.full(count, -1)
    numbers[chosen] = np.arange(len(chosen))
    return numbers


def _pressures(normals: Array, forces: Array) -> Array:
    """`pressures`, for cells of which most have only their first wall."""
    weights = np.maximum(np.einsum("nki,ni->nk", normals, forces), 0)
    if normals.shape[1] > 1 and len(corners := np.flatnonzero(normals[:, 1:].any(axis=(1, 2)))):
        weights[corners] = pressures(normals[corners], forces[corners])
    return weights


@dataclass(frozen=True)
class CutCells(Cells):
    """The parts of cells that lie in the domain. Each keeps up to d half-spaces normals·t ≤ room.

    For any λ ≥ 0, a function there is at most its value plus Σ λ·(room − normals·t). With the λ at
    which the walls hold the gradient, this no longer rises beyond them.
    """

    whole: Cells
    outside: Mask  # (n,)
    cut: Indices  # (n,): a row of the two arrays below, or −1.
    normals: Array  # (c, k, d), of length 1, or 0 if absent.
    room: Array  # (c, k)
    places: Array  # (n, d): the probes, as values of t.
    has_probe: Mask  # (n,)
    clear: Mask  # (n,): whether every wall is at least a half-width away.

    @staticmethod
    def within(cells: Cells, boundary: Boundary) -> CutCells:
        """The cells, with the walls that pass nearest to their centres."""
        count, d = cells.anchor.shape
        outside, places, kept = np.empty(count, dtype=bool), np.zeros((count, d)), []
        has_probe, clear = np.empty((2, count), dtype=bool)
        for part in wall_chunks(boundary, cells.anchor):
            room, normals = half_spaces(
                boundary, cells.anchor[part], cells.offset[part], cells.half
            )
            reach = (1 + 16 * EPS) * np.abs(normals).sum(axis=2)
            outside[part], has_probe[part] = (room < -reach).any(axis=1), (room >= 0).all(axis=1)
            cuts, clear[part] = room < reach, (room > 2 * reach).all(axis=1)
            at = np.flatnonzero(cuts.any(axis=1) & ~outside[part])
            walls = at[:, None], first_of(np.where(cuts, room, np.inf)[at], d)
            kept.append((at + part.start, normals[walls] * cuts[walls][..., None], room[walls]))
        at, normals, room = map(np.concatenate, zip(*kept, strict=True))
        # A probe goes onto the nearest wall, if that is within its cell and the other walls.
        onto = room[:, :1] * normals[:, 0]
        if isinstance(cells, KinkedCells):
            places[:] = cells.places
            start, places[at] = places[at], 0
            way = normals[:, 0] * ~cells.creased[at]
            left = room[:, 0] - np.vecdot(normals[:, 0], start)
            meeting = start + way * (left / (lengths(way) ** 2 + EPS**2))[:, None]
            onto = np.where(np.abs(meeting).max(axis=1, keepdims=True) <= 1, meeting, onto)
        offset = cells.offset[at] + onto * cells.half
        valid = np.abs(onto).max(axis=1) <= 1
        for part in wall_chunks(boundary, offset):
            left, sides = half_spaces(boundary, cells.anchor[at[part]], offset[part], cells.half)
            slack = boundary.rounding(sides / cells.half) / 2
            valid[part] &= (left >= -slack).all(axis=1)
        places[at[valid]], has_probe[at[valid]] = onto[valid], True
        return CutCells(
            **cells.fields(),
            whole=cells,
            outside=outside,
            cut=_numbering(count, at),
            normals=normals,
            room=room,
            places=places,
            has_probe=has_probe,
            clear=clear,
        )

    @cached_property
    def interior(self) -> Mask:
        return self.clear & self.whole.interior

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        bound = self.whole.highest(which, sign, tilt)
        bound[self.outside[which]] = -np.inf
        cut = np.flatnonzero(self.cut[which] >= 0)
        tilt = np.zeros((len(which), len(self.half))) if tilt is None else tilt
        if len(cut):
            bound[cut] = np.minimum(bound[cut], self._held(which[cut], sign, tilt[cut]))
        # Walls at a blunt corner cut cells far from it, where only the nearest ones hold a point.
        for count in range(1, self.normals.shape[1]):
            more = cut[self.normals[self.cut[which[cut]], count].any(axis=1)]
            if len(more):
                by_nearest = self._held(which[more], sign, tilt[more], count=count)
                bound[more] = np.minimum(bound[more], by_nearest)
        if isinstance(self.whole, KinkedCells):  # A kink may hold its share of the gradient.
            cut = cut[self.whole.creased[which[cut]].any(axis=1)]
            along = ~self.whole.creased[which[cut]]
            bound[cut] = np.minimum(bound[cut], self._held(which[cut], sign, tilt[cut], along))
        return bound

    def _held(
        self,
        at: Indices,
        sign: int,
        tilt: Array,
        along: Mask | None = None,
        count: int | None = None,
    ) -> Array:
        """`highest` for cut cells, with the λ that hold the gradient along some axes, or all.

        With a `count`, only so many of the nearest walls hold it.
        """
        normals, room = self.normals[self.cut[at], :count], self.room[self.cut[at], :count]
        forces = sign * (self.linear[at] - tilt * self.half)
        if along is None:
            weights = _pressures(normals, forces)
        else:
            sides = normals * along[:, None]
            size = np.maximum(lengths(sides), PARALLEL)
            weights = _pressures(sides / size[..., None], forces * along) / size
        held = np.einsum("nk,nki->ni", weights, normals)
        paid = np.vecdot(weights, room + 32 * EPS * (np.abs(room) + len(self.half)))
        return self.whole.highest(at, sign, tilt + sign * held / self.half) + paid

    @cached_property
    def steepest(self) -> Array:
        return np.where(self.outside, 0, self.whole.steepest)

    @cached_property
    def doubt(self) -> Array:
        return np.where(self.has_probe, self.whole.doubt, np.inf)

    @cached_property
    def _probe(self) -> Array:
        return self.places

    @cached_property
    def probed(self) -> Array:
        if isinstance(self.whole, KinkedCells):
            return self.whole.evaluate(self.anchor + self.probe)[0]
        return super().probed


@dataclass(frozen=True)
class KinkedCells(Cells):
    """Cells on which a part of q is linear along each axis, between a few kinks.

    The kinks and the cell's sides make a lattice of nodes. Between them q rises above the values
    at the nodes only by the bending of its other parts, so that a flat ridge closes at once.
    """

    row: Indices  # (n,): a row of the arrays below, or −1.
    nodes: Array  # (d, j, c), from the cell's centre.
    values: Array  # (j, c)
    excess: Array  # (c,): their error, and the rise between them.
    creased: Mask  # (n, d): the axes across which it has a kink.
    places: Array  # (n, d): the probes, on such kinks, as values of t.
    evaluate: Callable[[Array], tuple[Array, Array]]

    @staticmethod
    def across(
        cells: Cells, kinks: Sequence[Array], evaluate: Callable[[Array], tuple[Array, Array]]
    ) -> KinkedCells:
        """The cells with q at their nodes. `evaluate` gives q at points, and its error."""
        centres, d = cells.centres, len(cells.half)
        wide = cells.half + 2 * EPS * (np.abs(centres) + cells.half)
        low, high = centres - wide, centres + wide
        first = np.transpose([np.searchsorted(k, x) for k, x in zip(kinks, low.T, strict=True)])
        stop = np.transpose([np.searchsorted(k, x) for k, x in zip(kinks, high.T, strict=True)])
        counts = (stop - first).max(axis=1)
        at = np.flatnonzero(counts <= MOST_KINKS)
        inner = np.arange(counts[at].max(initial=0))
        steps = lattice([np.arange(len(inner) + 2)] * d).astype(np.intp)
        points, creased = np.empty((len(at), len(steps), d)), stop > first
        places = cells.walls[:, 1].astype(float) - cells.walls[:, 0]
        for axis, planes in enumerate(kinks):
            inside = np.append(planes, np.inf).take(first[at, axis, None] + inner, mode="clip")
            ends = low[at, axis, None], high[at, axis, None]
            line = np.hstack([ends[0], np.minimum(inside, ends[1]), ends[1]])
            points[..., axis] = line[:, steps[:, axis]]
            own = creased[:, axis]
            middle = planes[(first + stop)[own, axis] // 2] - centres[own, axis]
            places[own, axis] = np.clip(middle / cells.half[axis], -1, 1)
        values, errors = (
            part.reshape(points.shape[:2]) for part in evaluate(points.reshape(-1, d))
        )
        # The outer nodes lie a rounding beyond the cell, so they count twice the bending there.
        bending = cells.bending[at] + 2 * (cells.error[at] + cells.rough[at])
        close = (wide[at] <= 1.01 * cells.half).all(axis=1)
        excess = np.where(close, errors.max(axis=1) + 2 * bending, np.inf)
        excess += 4 * EPS * np.abs(values).max(axis=1)
        nodes = points - cells.anchor[at, None] - cells.offset[at, None]
        return KinkedCells(
            **cells.fields(),
            row=_numbering(len(cells), at),
            nodes=nodes.T.copy(),
            values=values.T.copy(),
            excess=excess,
            creased=creased,
            places=places,
            evaluate=evaluate,
        )

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        bound, known = super().highest(which, sign, tilt), np.flatnonzero(self.row[which] >= 0)
        rows = self.row[which[known]]
        values, excess = self.values.take(rows, axis=1), self.excess[rows]
        if tilt is not None:
            for nodes, slope in zip(self.nodes, tilt[known].T, strict=True):
                values -= nodes.take(rows, axis=1) * slope
            span = np.abs(self.offset[which[known]]) + self.half
            excess += 16 * EPS * np.vecdot(np.abs(tilt[known]), span)
        bound[known] = np.minimum(bound[known], (sign * values).max(axis=0) + excess)
        return bound

    @cached_property
    def _probe(self) -> Array:
        return self.places

    @cached_property
    def interior(self) -> Mask:
        return super().interior & ~self.creased.any(axis=1)

    @cached_property
    def probed(self) -> Array:
        return self.evaluate(self.anchor + self.probe)[0]

    @cached_property
    def doubt(self) -> Array:
        """No remainder is in doubt, since q is evaluated at the probe's rounded position."""
        return self.steepest * lengths(self.anchor) * (EPS / 2) + self.passing
