"""The table of a function: refine it until its spline meets each response, then check it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Domain
from kr_cvx._operators.splines import SMALLEST, Spline, as_table
from kr_cvx._util.arrays import EPS, Array, Mask, as_array, chunks
from kr_cvx._util.limits import check_memory, check_size

FIRST_NODES = 33  # Along each axis, up to 3D. Beyond, the lattice stays as large as in 3D.
STEERING = (0.5, 0.2360679775)  # The shares of each interval whose errors steer the refinement.
CHECKS = 2  # The lattices of new points that a table must pass.
FEW_CHECKED = 2**11  # Each has a point in every cell, and several up to about so many in all.
SHORTEST = 1e-7  # Relative to the table. A function that needs shorter intervals is not smooth.
POINTS_AT_ONCE = 2**12  # In one call of the function, unless they have more than ENTRIES_AT_ONCE.
ENTRIES_AT_ONCE = 2**22
COPIES = 8  # The arrays as large as the table that sampling may hold at once.
NOISE_PLACES = 64
SIXTH_DIFFERENCE = np.array([1.0, -6, 15, -20, 15, -6, 1])


def first_count(dimension: int) -> int:
    """The nodes along each axis of the first table."""
    if dimension <= 3:
        return FIRST_NODES
    return int(FIRST_NODES ** (3 / dimension))


class Sampler:
    """Makes the table of a function on a domain's bounding box.

    No response is ever compared with another, so each may have a unit of its own.
    """

    def __init__(
        self, function: Callable[[Array], ArrayLike], domain: Domain, tol: float, degree: int
    ) -> None:
        self._function = function
        self._lower = domain.lower
        self._upper = domain.upper
        self._tol = tol
        self._degree = degree
        self._random = np.random.default_rng(0)
        self._size = self._call(np.array([self._lower, self._upper])).shape[1]

    def table(self, count: int) -> tuple[list[Array], Array]:
        """The axes and values of a table that passes the check, from `count` nodes an axis."""
        counts = [count] * len(self._lower)
        self._check_room(counts, 1, "start from fewer nodes, or sample fewer responses")
        axes = list(np.linspace(self._lower, self._upper, count).T)
        while True:
            values = as_table(axes, self._on_lattice(axes), self._degree)[1]
            spline = Spline.through(axes, values, self._degree)
            sizes = np.abs(values).reshape(-1, self._size).max(axis=0)
            allowed = self._tol / 2 * np.maximum(sizes, SMALLEST)  # Half, for the points between.
            coarse = self._coarse_along_lines(spline, axes, allowed)
            if not any(intervals.any() for intervals in coarse):
                coarse = self._coarse_at_new_points(spline, axes, allowed)
            if not any(intervals.any() for intervals in coarse):
                return axes, values
            self._check_noise(sizes)
            axes = [_halved(line, coarse[axis], axis) for axis, line in enumerate(axes)]
            self._check_room(list(map(len, axes)), COPIES, "raise tol or the degree")

    def _coarse_along_lines(self, spline: Spline, axes: list[Array], allowed: Array) -> list[Mask]:
        """For each axis, the intervals in which the spline errs too much on the lattice's lines."""
        found = []
        for axis, line in enumerate(axes):
            coarse = np.zeros(len(line) - 1, dtype=bool)
            for share in STEERING:
                between = list(axes)
                between[axis] = line[:-1] + share * np.diff(line)
                wrong = self._wrong(spline, between, allowed / len(axes))  # The axes' errors add.
                coarse |= _any_across(wrong, axis, len(coarse))
            found.append(coarse)
        return found

    def _coarse_at_new_points(
        self, spline: Spline, axes: list[Array], allowed: Array
    ) -> list[Mask]:
        """The same at random points off those lines, which are drawn anew for each table."""
        found = [np.zeros(len(line) - 1, dtype=bool) for line in axes]
        cells = math.prod(map(len, found))
        each = max(1, int((FEW_CHECKED / cells) ** (1 / len(axes))))
        for _ in range(CHECKS):
            between = []
            for line in axes:
                shares = (np.arange(each) + self._random.random((len(line) - 1, each))) / each
                between.append((line[:-1, None] + shares * np.diff(line)[:, None]).ravel())
            wrong = self._wrong(spline, between, allowed)
            for axis, coarse in enumerate(found):
                coarse |= _any_across(wrong, axis, len(coarse))
        return found

    def _wrong(self, spline: Spline, axes: list[Array], allowed: Array) -> Mask:
        """The nodes of a lattice at which the spline misses some response by too much."""
        errors = spline.on_lattice(axes)
        errors -= self._on_lattice(axes)
        return np.asarray((np.abs(errors, out=errors) > allowed).any(axis=-1))

    def _check_noise(self, sizes: Array) -> None:
        """Refuse a response that scatters by more than `tol` nearly everywhere.

        Refinement would go on until it ran out of room. Over the shortest intervals, a high
        difference leaves nothing of a smooth function, and keeps the size of any noise.
        """
        side = self._upper - self._lower
        # Whole multiples of a position's rounding are evenly spaced, with no rounding of their own.
        unit = np.spacing(np.maximum(np.abs(self._lower), np.abs(self._upper)))
        shape = NOISE_PLACES, 1, len(side)
        starts = np.ceil((self._lower + side * self._random.uniform(0, 0.99, shape)) / unit)
        steps = np.ceil(SHORTEST * side * self._random.uniform(0.5, 1, shape) / unit)
        points = unit * (starts + steps * np.arange(len(SIXTH_DIFFERENCE))[:, None])
        values = self._at(np.minimum(points, self._upper).reshape(-1, len(side)))
        sizes = np.maximum(np.maximum(sizes, np.abs(values).max(axis=0)), SMALLEST)
        runs = (values / sizes).reshape(NOISE_PLACES, len(SIXTH_DIFFERENCE), -1)
        differences = SIXTH_DIFFERENCE @ runs / np.linalg.norm(SIXTH_DIFFERENCE)
        noise = np.median(np.abs(differences), axis=0)
        worst = int(noise.argmax())
        if noise[worst] > self._tol / (4 * len(side)):
            raise ValueError(
                f"response {worst} of function is too noisy to reach tol: it scatters by "
                f"{noise[worst]:.1g} of its largest value, {sizes[worst]:.2g}; raise tol, or "
                "return exact zeros if it is only the rounding of a zero"
            )

    def _check_room(self, counts: Sequence[int], copies: int, remedy: str) -> None:
        """Refuse a table if so many copies pass the limit, or if sampling it would not fit."""
        needed = 8 * self._size * math.prod(map(float, counts))
        what = (
            f"the function's table of {' x '.join(map(str, counts))} nodes x {self._size} responses"
        )
        check_size("array_bytes", copies * needed, what, remedy)
        check_memory(COPIES * needed, what, remedy)

    def _on_lattice(self, axes: list[Array]) -> Array:
        """The responses on a lattice, shape (n₁, ..., n_d, m)."""
        shape = tuple(map(len, axes))
        values = np.empty((math.prod(shape), self._size))
        for part in chunks(len(values), 1, POINTS_AT_ONCE):
            index = np.unravel_index(np.arange(*part.indices(len(values))), shape)
            points = [line[own] for line, own in zip(axes, index, strict=True)]
            values[part] = self._at(np.column_stack(points))
        return values.reshape(*shape, self._size)

    def _at(self, points: Array) -> Array:
        """The responses at points (n, d), shape (n, m)."""
        values = np.empty((len(points), self._size))
        for part in chunks(len(points), self._size, ENTRIES_AT_ONCE):
            result = self._call(points[part])
            if result.shape[1] != self._size:
                raise ValueError(
                    "function must return shape (n, m) with the same m for any n points, but gave "
                    f"m = {self._size} and then {result.shape[1]}"
                )
            values[part] = result
        return values

    def _call(self, points: Array) -> Array:
        result = as_array("the result of function", self._function(points.copy()))
        if result.ndim not in (1, 2) or len(result) != len(points) or not result.size:
            raise ValueError(
                f"function must return shape (n, m) for n points, not {result.shape} for "
                f"{len(points)}"
            )
        return result.reshape(len(points), -1)


def _any_across(wrong: Mask, axis: int, intervals: int) -> Mask:
    """The intervals along an axis that hold a wrong point, of equally many points each."""
    return np.asarray(np.moveaxis(wrong, axis, 0).reshape(intervals, -1).any(axis=1))


def _halved(line: Array, coarse: Mask, axis: int) -> Array:
    """The nodes along one axis, with the coarse intervals halved."""
    widths = np.diff(line)
    # Interpolation rings where the spacing jumps, so neighbours differ by a factor of 2 at most.
    while True:
        after = np.pad(widths / (1 + coarse), 1, constant_values=np.inf)
        jumps = ~coarse & (widths > 2.5 * np.minimum(after[:-2], after[2:]))
        if not jumps.any():
            break
        coarse = coarse | jumps
    shortest = np.maximum(SHORTEST * np.ptp(line), 8 * EPS * np.abs(line[1:]))
    if (short := coarse & (widths < shortest)).any():
        raise ValueError(
            f"function is too rough near {line[:-1][short][0]:.6g} on axis {axis} to reach tol; "
            "raise tol, or give SplineOperator your own table"
        )
    return np.union1d(line, line[:-1][coarse] + widths[coarse] / 2)
