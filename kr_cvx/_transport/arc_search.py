"""Find the arcs that would save most, among all pairs of points, without listing the pairs.

Nested boxes around the points bound q(y) − |x − y|^p over all the points y in a box.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kr_cvx._geometry.cost import LONGEST_SQUARABLE, SHORTEST_SQUARABLE, Cost
from kr_cvx._transport.plan import Exact, to_float
from kr_cvx._transport.simplex import NetworkSimplex, Nodes, saving
from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._util.loops import Loop, subroutine

# Points in each of the smallest boxes.
LEAF = 8
# A bound is a sum of a few floats, and is raised by this share of their sizes.
ROUNDING = 32 * EPS


class Boxes(NamedTuple):
    """A binary heap of boxes around runs of points: box k holds boxes 2k and 2k + 1.

    Vectors are stored flat, one box after another.
    """

    lower: Array
    upper: Array
    highest: Array  # No q in the box is higher.
    slope: Array  # Nor is any q above the plane with this slope
    plane: Array  # and this height at the box's centre.


def boxes_around(points: Array, heights: Array, slopes: Array) -> Boxes:
    """Bound the heights q. Any slopes give valid bounds; the gradient of q gives tight ones."""
    size = LEAF << ((len(points) - 1) // LEAF).bit_length()
    padded = np.minimum(np.arange(size), len(points) - 1)
    points, slopes = points.T.take(padded, axis=1), slopes.T.take(padded, axis=1)
    heights = np.append(heights, np.full(size - len(heights), -np.inf))
    counts = [1] + [2**level for level in range((size // LEAF).bit_length())]
    with np.errstate(over="ignore", invalid="ignore"):
        levels = [_level(points, heights, slopes, count) for count in counts]
    return Boxes(*map(np.concatenate, zip(*levels, strict=True)))


def _level(points: Array, heights: Array, slopes: Array, count: int) -> Boxes:
    points, heights = points.reshape(len(points), count, -1), heights.reshape(count, -1)
    lower, upper = points.min(axis=2), points.max(axis=2)
    slope = slopes.reshape(points.shape).mean(axis=2)
    rises = slope[..., None] * (points - (lower + upper)[..., None] / 2)
    plane = (heights - (rises - ROUNDING * np.abs(rises)).sum(axis=0)).max(axis=1)
    return Boxes(lower.T.ravel(), upper.T.ravel(), heights.max(axis=1), slope.T.ravel(), plane)


@subroutine
def bound(boxes: Boxes, box: int, x: Array, p: float, enough: float) -> float:
    """An upper bound on q(y) − |x − y|^p in a box, with no more work once it is below `enough`."""
    lower, upper, highest, slope, plane = boxes
    first = box * len(x)
    near = distance(x, lower, upper, first)
    least = near if p == 1 else near**p
    flat = highest[box] - least
    if flat <= enough or near == 0:
        return flat

    # Where mass moves far, q rises as fast as the cost, and only a bound that knows it is tight.
    # The cost lies above its chord in the distance, and the distance above its tangent plane.
    middle = radius = 0.0
    for axis in range(len(x)):
        low, high = lower[first + axis], upper[first + axis]
        offset = (low + high) / 2 - x[axis]
        middle += offset * offset
        radius += (high - low) * (high - low) / 4
    middle = math.sqrt(middle)
    far = middle + math.sqrt(radius)
    if not SHORTEST_SQUARABLE < near < far < LONGEST_SQUARABLE:
        return flat
    chord = 1.0 if p == 1 else (far**p - least) / (far - near)
    tilted = plane[box] - least - chord * (middle - near - ROUNDING * far)
    for axis in range(len(x)):
        low, high = lower[first + axis], upper[first + axis]
        centre = (low + high) / 2
        mismatch = abs(slope[first + axis] - chord * (centre - x[axis]) / middle)
        tilted += mismatch * max(high - centre, centre - low) * (1 + ROUNDING)
    return tilted if tilted < flat else flat


@subroutine
def distance(x: Array, lower: Array, upper: Array, first: int) -> float:
    """From a point to the box whose corners start at index `first`."""
    squared = largest = 0.0
    for axis in range(len(x)):
        gap = max(lower[first + axis] - x[axis], x[axis] - upper[first + axis], 0.0)
        squared += gap * gap
        largest = max(largest, gap)
    if largest == 0 or SHORTEST_SQUARABLE < largest < LONGEST_SQUARABLE:
        return math.sqrt(squared)
    length = 0.0
    for axis in range(len(x)):
        gap = max(lower[first + axis] - x[axis], x[axis] - upper[first + axis], 0.0)
        length = math.hypot(length, gap)
    return length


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
    points: Array, simplex: NetworkSimplex, norm: Cost, backwards: bool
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
    slopes = _cost_gradients(points, sought, simplex.tree.parent[sought], norm)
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


def _cost_gradients(points: Array, nodes: Indices, parents: Nodes, norm: Cost) -> Array:
    """The potential's slope at each node: that of its arc's cost, or none beside the root."""
    here, there = points[nodes], points[np.where(parents < len(points), parents, nodes)]
    with np.errstate(all="ignore"):
        gradients = norm.derivatives(here - there)[0]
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
