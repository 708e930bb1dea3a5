"""Nested boxes around points, which bound q(y) − |x − y|^p over all the points y in a box."""

import math
from typing import NamedTuple

import numpy as np

from kr_cvx._arrays import EPS, Array
from kr_cvx._loops import subroutine
from kr_cvx._norm.arcs import LONGEST_SQUARABLE, SHORTEST_SQUARABLE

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
