"""An operator from a table of responses."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Box, Domain, check_domain, lattice
from kr_cvx._operators.base import Bounded, Operator, Scanner
from kr_cvx._operators.series import Patches
from kr_cvx._operators.splines import Basis, Enclosure, Spline, as_table
from kr_cvx._util.arrays import (
    EPS,
    Array,
    Value,
    as_array,
    as_count,
    as_positive,
    chunks,
    frozen,
    lengths,
    set_fields,
)
from kr_cvx._util.limits import check_size

FAINT = 1e-2  # A measurement that varies less than this share of the most sets no resolution.
OVERHANG = 1e-2  # In resolutions: how far beyond the table finite differences may reach.
CHECKED = (0.5, 0.2360679775)  # The shares of each interval at which a sampled function is checked.
SHORTEST = 1e-7  # Relative to the table. A function that needs shorter intervals is not smooth.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SplineOperator(Value, Operator):
    """The operator whose responses are the spline through a table.

    The operator *is* that spline. A proof is about it, and says nothing of what the responses
    that the table samples do between its nodes.

    Parameters
    ----------
    axes : sequence of d arrays
        The lattice's nodes along each axis, rising, and evenly spaced or not. The table must cover
        the domain's bounding box.
    values : array_like, shape (n₁, ..., n_d, m)
        The response to a unit mass at each node. With m = 1 the last axis may be left out.
    degree : int
        From 1 to 7. Degree 1 has kinks at the nodes, and never overshoots.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> x = np.linspace(0, 4, 5)
    >>> moments = SplineOperator([x], np.column_stack([x, x**2]))
    >>> moments(kr.Measure([2.5], [2])).round(9)
    array([ 5. , 12.5])
    """

    axes: tuple[Array, ...]
    values: Array
    degree: int

    def __init__(self, axes: Sequence[ArrayLike], values: ArrayLike, degree: int = 3) -> None:
        lines, table, order = as_table(axes, values, degree)
        if table.ndim > len(lines) + 1 or not table.size:
            raise ValueError(
                f"values has shape {table.shape}; give each node one flat, non-empty response"
            )
        set_fields(self, axes=lines, values=table.reshape(*map(len, lines), -1), degree=order)

    @classmethod
    def from_function(
        cls,
        function: Callable[[Array], ArrayLike],
        domain: Domain,
        tol: float = 1e-8,
        degree: int = 5,
        nodes: int = 33,
    ) -> SplineOperator:
        """Sample a function until the spline agrees with it between the nodes.

        The agreement is checked at two places in each interval; it is not proven. A feature that
        lies between all the first samples is missed, so choose enough `nodes`.

        Parameters
        ----------
        function : callable
            Maps points of shape (n, d) to responses of shape (n, m).
        domain : Box, Ball or Polytope
            The function is called throughout its bounding box.
        tol : float
            The largest difference, relative to the largest response.
        degree : int
        nodes : int
            The nodes along each axis to begin with. Intervals are halved where they need it.

        Examples
        --------
        >>> import kr_cvx as kr
        >>> wave = SplineOperator.from_function(np.sin, kr.Box(0, 10), tol=1e-9)
        >>> bool(abs(wave(kr.Measure([2.345], [1]))[0] - np.sin(2.345)) < 1e-9)
        True
        """
        if not callable(function):
            raise ValueError("function must be a function of points of shape (n, d)")
        check_domain(domain)
        count = as_count("nodes", nodes, as_count("degree", degree) + 1)
        axes = list(np.linspace(domain.lower, domain.upper, count).T)
        allowed = as_positive("tol", tol) / (2 * len(axes))  # The axes' errors add up.
        while True:
            operator = cls(axes, _sample(function, axes), degree)
            bound = allowed * np.abs(operator.values).max()
            finer = [_refined(operator, function, axis, bound) for axis in range(len(axes))]
            if list(map(len, finer)) == list(map(len, axes)):
                return operator
            axes, remedy = finer, "raise tol or the degree"
            needed = 8 * operator.size * math.prod(map(len, axes))
            check_size("array_bytes", 8 * needed, "sampling the function", remedy)

    @property
    def size(self) -> int:
        """The number of measurements."""
        return self.values.shape[-1]

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def domain(self) -> Box:
        """The box that the table covers."""
        return Box([line[0] for line in self.axes], [line[-1] for line in self.axes])

    @cached_property
    def resolution(self) -> Array:
        """The root of a response's range over its largest second derivative: σ for a Gaussian."""
        nodes, found = tuple(range(self.dimension)), []
        ranges = np.ptp(self.values, axis=nodes)
        ranges = np.maximum(ranges, FAINT * ranges.max()) + 1e3 * EPS * np.abs(self.values).max()
        for axis, line in enumerate(self.axes):
            slopes = np.diff(np.moveaxis(self.values, axis, -1)) / np.diff(line)
            bends = np.abs(np.diff(slopes)) * (2 / (line[2:] - line[:-2]))
            sharpest = np.max(bends / (ranges[:, None] + 1e-300), initial=0)
            side = np.ptp(line)
            found.append(max(max(sharpest, 4 / side**2) ** -0.5, side / (2 * len(line))))
        return frozen(np.array(found))

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        self._check_covers(points)
        return self._spline.jets(points, order)

    def _check_covers(self, points: Array) -> None:
        low, high = self._limits
        if (outside := (points < low) | (points > high)).any():
            raise ValueError(
                f"the point {points[outside.any(axis=1)][0].tolist()} lies outside the operator's "
                f"table, {self.domain}; extend the table"
            )

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        margin = OVERHANG * self.resolution
        return self.domain.lower - margin, self.domain.upper + margin

    @cached_property
    def _spline(self) -> Spline:
        bases = [Basis.through(line, self.degree) for line in self.axes]
        return Spline.interpolating(bases, self.axes, self.values)

    @cached_property
    def _map(self) -> Bounded:
        return _TableMap(self)

    def __repr__(self) -> str:
        nodes = " x ".join(str(len(line)) for line in self.axes)
        return f"SplineOperator({nodes} nodes, {self.size} measurements, degree={self.degree})"


def _sample(function: Callable[[Array], ArrayLike], axes: Sequence[Array]) -> Array:
    points, parts = lattice(axes), []
    for part in chunks(len(points), 1, 2**12):
        result = as_array("the result of function", function(points[part].copy()))
        if result.ndim not in (1, 2) or len(result) != len(points[part]):
            raise ValueError(
                f"function must return shape (n, m) for n points, not {result.shape} for "
                f"{len(points[part])}"
            )
        parts.append(result.reshape(len(result), -1))
    return np.concatenate(parts).reshape(*map(len, axes), -1)


def _refined(
    operator: SplineOperator, function: Callable[[Array], ArrayLike], axis: int, bound: float
) -> Array:
    """The nodes along one axis, with each interval halved in which the spline errs too much."""
    line, axes = operator.axes[axis], list(operator.axes)
    widths, coarse = np.diff(line), np.zeros(len(line) - 1, dtype=bool)
    for share in CHECKED:
        axes[axis] = line[:-1] + share * widths
        errors = np.abs(operator._spline.on_lattice(axes) - _sample(function, axes))
        coarse |= np.moveaxis(errors, axis, 0).reshape(len(widths), -1).max(axis=1) > bound
    # Interpolation rings where the spacing jumps, so neighbours differ by a factor of 2 at most.
    while True:
        after = np.pad(widths / (1 + coarse), 1, constant_values=np.inf)
        if not (jumps := ~coarse & (widths > 2.5 * np.minimum(after[:-2], after[2:]))).any():
            break
        coarse |= jumps
    if (short := coarse & (widths < SHORTEST * np.ptp(line))).any():
        raise ValueError(
            f"function is too rough near {line[:-1][short][0]:.6g} on axis {axis} to reach tol; "
            "raise tol, or give SplineOperator your own table"
        )
    return np.union1d(line, line[:-1][coarse] + widths[coarse] / 2)


class _TableMap(Bounded):
    """K*u is one spline, whose coefficients are those of the responses times u."""

    piecewise = True

    def __init__(self, operator: SplineOperator) -> None:
        super().__init__(operator)
        self._spline, self.extent = operator._spline, operator.domain
        if operator.degree == 1:
            self.kinks = tuple(line[1:-1] for line in operator.axes)
        self._last: tuple[Array, Enclosure] | None = None

    def _dual(self, u: Array) -> Spline:
        return Spline(self._spline.bases, self._spline.coefficients @ u)

    def scanner(self, axes: list[Array]) -> Scanner:
        return lambda u: np.ascontiguousarray(self._dual(u).on_lattice(axes))

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        key, last = np.append(u, slack), self._last
        if last is None or not np.array_equal(last[0], key):
            doubt = np.abs(self._spline.coefficients) @ (slack + (self.size + 8) * EPS * np.abs(u))
            last = self._last = key, Enclosure(self._dual(u), doubt)
        each = (self._spline.degree + 1) ** self.dimension
        parts = [last[1].patches(centres[part], half) for part in chunks(len(centres), each)]
        return Patches.concatenate(parts)

    def heights(self) -> Array:
        return self._spline.heights()

    def slopes(self) -> Array:
        return lengths(self._spline.slopes().T)
