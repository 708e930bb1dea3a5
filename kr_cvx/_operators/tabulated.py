"""An operator from a table of responses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Box, Domain, check_domain
from kr_cvx._operators.base import Bounded, Operator, Scanner
from kr_cvx._operators.sampling import Sampler, first_count
from kr_cvx._operators.series import Patches
from kr_cvx._operators.splines import Enclosure, Spline, as_degree, as_table
from kr_cvx._util.arrays import (
    EPS,
    Array,
    Value,
    as_count,
    as_positive,
    chunks,
    frozen,
    lengths,
    set_fields,
)
from kr_cvx._util.limits import memory_guard

OVERHANG = 1e-2  # In resolutions: how far beyond the table finite differences may reach.
ROUNDED = 16 * EPS  # Relative to a response's largest value: a change that is only rounding.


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

    Notes
    -----
    **Degree.** 2 and 3 suit measured or computed tables. 4 to 7 suit smooth functions that are
    known to many digits, and ring beside a sharp feature. With 1, atoms sit on the kinks, and mass
    between nodes can often be shared out to them, so minimisers are seldom unique; in 2D the proof
    is several times slower.

    **Nodes** must be finite, sorted and distinct, and at least degree + 1 on each axis. They must
    lie within ±1e30 and at least 1e-30 apart, or else choose another unit of length. Nodes so
    close, beside the others, that rounding takes the spline off the table are an error: average
    them.

    **Resolution.** The search takes its spacing from the second differences of the sharpest
    response, each measured against its own range, so no response's unit matters. A noisy response
    makes the spacing short and the solve slow, however small it is, and so does the far tail of a
    peak. Set such a response to zero if it means nothing.

    **Rounding.** A value is rounded like the spline's coefficients near it, weighted by their
    B-splines. So a table of x² on [0, 1e6] keeps about eleven digits at x = 40. Inside a long
    interval, as on [−1e6, 1e6], the coefficients are as large as the values a few nodes away, so
    put more nodes where the answer lies.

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
        _ = self._spline  # Nodes that have no spline are refused here, and not at the first use.

    @classmethod
    def from_function(
        cls,
        function: Callable[[Array], ArrayLike],
        domain: Domain,
        tol: float = 1e-8,
        degree: int = 5,
        nodes: int | None = None,
    ) -> SplineOperator:
        """Sample a function until the spline agrees with it between the nodes.

        The table is then checked at new points in every cell, and refined if it fails there. That
        is no proof. A feature that lies between all samples is missed, so choose enough `nodes`.

        Parameters
        ----------
        function : callable
            Maps points of shape (n, d) to responses of shape (n, m).
        domain : Box, Ball or Polytope
            The function is called throughout its bounding box.
        tol : float
            The largest difference in each response, relative to its own largest value.
        degree : int
        nodes : int, optional
            The nodes along each axis to begin with: by default 33 up to 3D, 13 in 4D, and fewer
            beyond. Intervals are halved where they need it.

        Notes
        -----
        Two places in each interval, on the lattice's lines, steer the halving. The check takes two
        or more random points in every cell, off those lines. The same call always gives the same
        table.

        - A response that is zero everywhere gives exact zeros. One below 1e-292 everywhere
          underflows, so its tolerance is relative to 1e-292.
        - One that scatters by more than `tol`, as single precision does, gives an error that names
          it: raise `tol`. So does the rounding of a zero, such as sin²x + cos²x − 1: return exact
          zeros.
        - One that needs intervals below 1e-7 of the box, as a jump does, gives an error that names
          the place.
        - A table past the limit ``array_bytes`` (an eighth of it, once refined) or the free memory
          raises `TooLargeError`, before it is sampled.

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
        degree = as_degree(degree)
        if nodes is None:
            nodes = max(first_count(domain.dimension), degree + 1)
        count = as_count("nodes", nodes, degree + 1)
        sampler = Sampler(function, domain, as_positive("tol", tol), degree)
        with memory_guard("sampling the function", "give fewer nodes or responses, or raise tol"):
            axes, values = sampler.table(count)
            return cls(axes, values, degree)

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
        """The least root of a response's range over its second derivative: σ for a Gaussian."""
        nodes = tuple(range(self.dimension))
        sizes = np.abs(self.values).max(axis=nodes)
        shapes = self.values / np.where(sizes > 0, sizes, 1)
        ranges = np.ptp(shapes, axis=nodes) + ROUNDED
        found = []
        for axis, line in enumerate(self.axes):
            spacing = np.diff(line)
            slopes = np.diff(np.moveaxis(shapes, axis, -1)) / spacing
            turns = np.abs(np.diff(slopes)) - 2 * ROUNDED * (1 / spacing[1:] + 1 / spacing[:-1])
            bends = turns * (2 / (line[2:] - line[:-2]))
            sharpest = np.max(bends / ranges[:, None], initial=0)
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
        return Spline.through(self.axes, self.values, self.degree)

    @cached_property
    def _map(self) -> Bounded:
        return _TableMap(self)

    def __repr__(self) -> str:
        nodes = " x ".join(str(len(line)) for line in self.axes)
        return f"SplineOperator({nodes} nodes, {self.size} measurements, degree={self.degree})"


class _TableMap(Bounded):
    """K*u is one spline, whose coefficients are those of the responses times u."""

    piecewise = True
    tabulated = True

    def __init__(self, operator: SplineOperator) -> None:
        super().__init__(operator)
        self._table = operator
        self._spline, self.extent = operator._spline, operator.domain
        if operator.degree == 1:
            self.kinks = tuple(line[1:-1] for line in operator.axes)
        self._last: tuple[Array, Enclosure] | None = None

    def landmarks(self) -> Array:
        values = np.abs(self._table.values)
        peaks = np.unique(values.reshape(-1, self.size).argmax(axis=0))
        nodes = np.unravel_index(peaks, values.shape[:-1])
        return np.column_stack([line[at] for line, at in zip(self._table.axes, nodes, strict=True)])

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
