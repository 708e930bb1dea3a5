"""Find the arcs that would save most, among all pairs of points, without listing the pairs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kr_cvx._arrays import Array, Indices
from kr_cvx._loops import Loop, subroutine
from kr_cvx._norm.arcs import distances
from kr_cvx._norm.boxes import LEAF, ROUNDING, Boxes, bound, boxes_around, distance
from kr_cvx._norm.exact import Exact, to_float
from kr_cvx._norm.simplex import NetworkSimplex, Nodes, saving

if TYPE_CHECKING:
    from kr_cvx._norm.norm import KRNorm

# Arcs that one point may bring in each round.
_ARCS_PER_POINT = 8
# Compiled code cannot be interrupted, so it returns after serving this many points.
_POINTS_PER_CALL = 4096


class Side(NamedTuple):
    """The sources or the targets: their flattened coordinates and their potentials."""

    points: Array
    potential: Exact


class Tariff(NamedTuple):
    """The norm's parameters and the potentials' resolution, in a form that compiles."""

    alpha: float
    beta: float
    p: float
    step: float


def best_arcs(
    points: Array, simplex: NetworkSimplex, norm: KRNorm, backwards: bool
) -> tuple[Indices, Indices]:
    """The sources and targets of the best few arcs that can enter, at each source.

    With `backwards`, at each target instead. The search is quick if points that are near in the
    array are near in space.
    """
    seekers, sought = np.flatnonzero(simplex.is_source), np.flatnonzero(~simplex.is_source)
    potential = simplex.tree.potential
    if backwards:
        seekers, sought, potential = sought, seekers, -potential
    others = Side(points[sought].ravel(), potential[sought])
    slopes = _cost_gradients(points, sought, simplex.tree.parent[sought], norm.p)
    boxes = boxes_around(points[sought], to_float(others.potential), slopes)
    tariff = Tariff(norm.alpha, norm.beta, norm.p, simplex.costs.step)

    found = np.full((len(seekers), _ARCS_PER_POINT), -1)
    x, savings, steps = np.empty(points.shape[1]), np.empty(_ARCS_PER_POINT), 2e4 * len(points)
    for start in range(0, len(seekers), _POINTS_PER_CALL):
        batch = slice(start, start + _POINTS_PER_CALL)
        side = Side(points[seekers[batch]].ravel(), potential[seekers[batch]])
        _search(side, others, boxes, tariff, x, savings, found[batch].reshape(-1), steps=steps)
    row, column = np.nonzero(found >= 0)
    ends = seekers[row], sought[found[row, column]]
    return ends[::-1] if backwards else ends


def _cost_gradients(points: Array, nodes: Indices, parents: Nodes, p: float) -> Array:
    """The potential's slope at each node: that of its arc's cost, or none beside the root."""
    here, there = points[nodes], points[np.where(parents < len(points), parents, nodes)]
    with np.errstate(all="ignore"):
        gradients = p * (here - there) * distances(here, there)[:, None] ** (p - 2)
    return np.nan_to_num(gradients, posinf=0, neginf=0)


@Loop
def _search(
    seekers: Side,
    others: Side,
    boxes: Boxes,
    tariff: Tariff,
    x: Array,
    savings: Array,
    found: Indices,
) -> None:
    """For each seeker x, open the boxes that could beat its best arcs, the more promising first."""
    leaves, (alpha, beta, p, step) = len(boxes.highest) // 2, tariff
    stack = [(math.inf, 1)] * 64
    for seeker in range(len(seekers.potential)):
        for axis in range(len(x)):
            x[axis] = seekers.points[seeker * len(x) + axis]
        for rank in range(len(savings)):
            savings[rank] = 0.0
        own = seekers.potential[seeker]
        floor = to_float(own) + beta - ROUNDING * alpha
        stack[0], depth = (math.inf, 1), 1
        while depth:
            depth -= 1
            promise, box = stack[depth]
            enough = floor + savings[-1]
            if promise <= enough:
                continue
            if box < leaves:
                left = bound(boxes, 2 * box, x, p, enough), 2 * box
                right = bound(boxes, 2 * box + 1, x, p, enough), 2 * box + 1
                stack[depth], stack[depth + 1] = (left, right) if left < right else (right, left)
                depth += 2
                continue
            first = (box - leaves) * LEAF
            for other in range(first, min(first + LEAF, len(others.potential))):
                length = distance(x, others.points, others.points, other * len(x))
                cost = beta + (length if p == 1 else length**p)
                gain = saving(others.potential[other] - own, cost, step)
                if gain > savings[-1]:
                    _insert(savings, found, seeker * len(savings), gain, other)


@subroutine
def _insert(savings: Array, found: Indices, first: int, gain: float, other: int) -> None:
    """Put an arc in its place in a falling list, and drop the last."""
    rank = len(savings) - 1
    while rank and gain > savings[rank - 1]:
        savings[rank], found[first + rank] = savings[rank - 1], found[first + rank - 1]
        rank -= 1
    savings[rank], found[first + rank] = gain, other
