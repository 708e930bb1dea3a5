"""A kernel from a table, and its convolutions, whose work follows its support."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.base import Bounded, Operator, Scanner
from kr_cvx._operators.responses import Responses
from kr_cvx._operators.series import Patches
from kr_cvx._operators.splines import Basis, KernelEnclosure, Spline, as_table, derivatives_from
from kr_cvx._operators.tiles import TileFinder, TileResponses, Tiles
from kr_cvx._util.arrays import (
    EPS,
    Array,
    Indices,
    Mask,
    Value,
    chunks,
    frozen,
    lengths,
    set_fields,
)

# Relative to the peak: a table's edge above the first gets a notice, and above the second an error.
NOTED_EDGE, HIGHEST_EDGE = 5e-3, 0.1
# Sparse rows beat dense ones when a point reaches this small a share of this many sensors.
LOCAL_SHARE, LOCAL_SENSORS = 0.4, 300
SCANNED = 1e-9  # Relative to the largest: the least of a spot's separable parts that a scan adds.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class SplineKernel(Value):
    """A measured line shape or spot: the spline through a table, scaled to integral 1.

    It passes through all inner nodes, falls smoothly to zero at the outermost ones, and is zero
    beyond. It follows any noise in the table, so smooth that first.

    Parameters
    ----------
    axes : sequence of d arrays
        The nodes along each axis, rising, as offsets from the source: sensor less source.
    values : array_like, shape (n₁, ..., n_d)
        In any unit, without background. An edge above 0.5% of the peak gives a warning, and one
        above 10% an error.
    degree : int
        From 2 to 7.

    Notes
    -----
    The shape may be asymmetric, and may dip a little below zero. It works in `Convolution`,
    `ImageConvolution`, `fit` and `track`, and a point costs only the sensors that the table
    reaches. The nodes obey the rules of `SplineOperator`, and their range must include 0.

    Examples
    --------
    >>> x = np.linspace(-4, 20, 97)
    >>> tailing = SplineKernel([x], 50 * np.exp(-x - np.exp(-x)))
    >>> tailing.derivatives(np.array([[0.0], [30.0]]), 0)[0].round(4), round(tailing.fwhm, 3)
    (array([0.3679, 0.    ]), 2.446)
    """

    axes: tuple[Array, ...]
    values: Array
    degree: int

    def __init__(self, axes: Sequence[ArrayLike], values: ArrayLike, degree: int = 3) -> None:
        lines, table, order = as_table(axes, values, degree)
        if order < 2:
            raise ValueError(
                "degree must be at least 2, or every sensor would add kinks of its own; for "
                "straight pieces use a SplineOperator"
            )
        if table.ndim != len(lines):
            raise ValueError(f"values has shape {table.shape}; give one number for each node")
        for number, line in enumerate(lines):
            if not line[0] <= 0 <= line[-1]:
                raise ValueError(
                    f"axes[{number}] runs from {line[0]:g} to {line[-1]:g}, but holds offsets from "
                    "the source; subtract the position of the peak that you measured"
                )
        set_fields(self, axes=lines, values=table, degree=order)
        if table.max() <= 0 or table.max() < -table.min():
            raise ValueError("values must make a positive peak; for a dip, change their sign")
        edge = max(np.abs(table.take([0, -1], axis)).max() for axis in range(table.ndim))
        fault = f"the kernel's table is {edge / table.max():.1%} of its peak at its edge"
        remedy = "subtract the background, or extend the table"
        if edge > HIGHEST_EDGE * table.max():
            raise ValueError(f"{fault}, where a kernel must have died away; {remedy}")
        if not self._unscaled[1] > 0:
            raise ValueError("values must have a positive integral; correct their background")
        if edge > NOTED_EDGE * table.max():
            warnings.warn(f"{fault}, and is cut to zero there; {remedy}", stacklevel=2)

    @cached_property
    def fwhm(self) -> float | Array:
        """The full width at half maximum, along each axis through the highest node."""
        peak = np.unravel_index(self.values.argmax(), self.values.shape)
        through, widths = [line[[k]] for line, k in zip(self.axes, peak, strict=True)], []
        for axis, line in enumerate(self.axes):
            x = np.interp(np.arange(16 * len(line) - 15) / 16, np.arange(len(line)), line)
            y = self._spline.on_lattice([*through[:axis], x, *through[axis + 1 :]]).ravel()
            top, half = y.argmax(), y.max() / 2
            low = np.flatnonzero(y < half)
            left, right = low[low < top][-1], low[low > top][0]
            ends = ([left, left + 1], [right, right - 1])
            widths.append(np.ptp([np.interp(half, y[pair], x[pair]) for pair in ends]))
        return float(widths[0]) if len(widths) == 1 else frozen(np.array(widths))

    @property
    def resolution(self) -> float | Array:
        """The σ of a Gaussian that is as wide."""
        return self.fwhm / math.sqrt(8 * math.log(2))

    def derivatives(self, offsets: Array, order: int) -> tuple[Array, ...]:
        """The kernel and its derivatives; see `Kernel`."""
        d = len(self.axes)
        points = offsets.reshape(-1, d)
        inside = np.flatnonzero(self._reaches(points, 0.0))
        taylor = np.zeros((*[order + 1] * d, len(points)))
        for part in chunks(len(inside), (self.degree + 1) ** d, 2**17):
            taylor[..., inside[part]] = self._spline.quick_taylor(points[inside[part]], order)
        return derivatives_from(taylor.reshape(*taylor.shape[:d], *offsets.shape[:-1]), d, order)

    def _reaches(self, offsets: Array, margin: Array | float) -> Mask:
        """Which offsets lie within a margin of the table."""
        within = (offsets + margin > self._ends[0]) & (offsets - margin < self._ends[1])
        return np.logical_and.reduce(np.moveaxis(within, -1, 0).copy())

    @cached_property
    def _ends(self) -> Array:
        return np.array([line[[0, -1]] for line in self.axes]).T

    @cached_property
    def _unscaled(self) -> tuple[Spline, float]:
        """The spline through the table, and its integral."""
        bases = [Basis.vanishing(line, self.degree) for line in self.axes]
        inner = self.values[(slice(1, -1),) * len(bases)]
        spline = Spline.interpolating(bases, [line[1:-1] for line in self.axes], inner)
        total = spline.coefficients
        for basis in bases[::-1]:
            total = total @ basis.integrals
        return spline, float(total)

    @cached_property
    def _spline(self) -> Spline:
        spline, integral = self._unscaled
        return Spline(spline.bases, spline.coefficients / integral)

    @cached_property
    def _enclosure(self) -> KernelEnclosure:
        """Its doubt stands for the rounding of an offset."""
        moved = 8 * EPS * np.abs(self._ends).max(axis=0) @ self._spline.slopes()
        return KernelEnclosure(self._spline, np.full(self._spline.coefficients.shape, moved))

    def __repr__(self) -> str:
        nodes = " x ".join(str(len(line)) for line in self.axes)
        return f"SplineKernel({nodes} nodes, degree={self.degree})"


class MeasuredMap(Bounded):
    """A `SplineKernel`, at the tiles of sensors that its table reaches from each point."""

    piecewise = True
    tabulated = True

    def __init__(
        self, operator: Operator, kernel: SplineKernel, sensors: Array, stretch: Array | None
    ) -> None:
        super().__init__(operator)
        self._kernel, d = kernel, self.dimension
        self._shrink = np.ones(self.size) if stretch is None else 1 / stretch
        low, high = kernel._ends / self._shrink.min()
        # In these coordinates a point reaches the sensors within 1 of it along each axis.
        self._origin, self._centre, self._unit = sensors[0], (low + high) / 2, (high - low) / 2
        scaled = (sensors - self._origin) / self._unit
        sample = scaled[:: max(1, self.size // 32)]
        within = [np.sum(np.abs(scaled - x).max(axis=1) < 1) for x in sample]
        width = int(np.clip(np.median(within) / 4**d, 8, 256))
        self._tiles = Tiles.packed(8 * scaled, min(width, self.size))
        self._places, self._find = sensors[self._tiles.index], TileFinder(scaled[self._tiles.index])
        self._local = self.size >= LOCAL_SENSORS and max(within) < LOCAL_SHARE * self.size
        self._reached = int(max(within)) + width
        if self._local:
            self.footprint = self.entries = self._reached

    def _near(self, points: Array, half: Array) -> tuple[Indices, Indices]:
        radius = 1.001 + float(np.max(half / self._unit))
        return self._find((points - self._origin + self._centre) / self._unit, radius, np.inf)

    def _offsets(self, points: Array, tile: Indices) -> tuple[Array, Array]:
        """From each point to the sensors of its tile, in the kernel's unit, and 1/stretch."""
        shrink = self._shrink[self._tiles.index[tile]]
        return (self._places[tile] - points[:, None]) * shrink[..., None], shrink

    def respond(self, points: Array, order: int) -> Responses:
        if not self._local:
            return super().respond(points, order)
        self.check_memory(len(points), order)
        d, (owner, tile) = self.dimension, self._near(points, np.zeros(self.dimension))
        values = np.empty((sum(d**k for k in range(order + 1)), len(owner), self._tiles.width))
        for part in chunks(len(owner), self._tiles.width, 2**14):
            offsets, shrink = self._offsets(points[owner[part]], tile[part])
            values[:, part] = np.concatenate(
                [
                    np.moveaxis(jet.reshape(*shrink.shape, d**k), 2, 0)
                    * ((-1) ** k * shrink ** (k + d))
                    for k, jet in enumerate(self._kernel.derivatives(offsets, order))
                ]
            )
        return TileResponses(self._tiles, len(points), d, owner, tile, values)

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        d, scale, parts = self.dimension, self._shrink**self.dimension, []
        u, slack = self._tiles.gather(u * scale), self._tiles.gather(slack * scale)
        for part in chunks(len(centres), self._reached * (self._kernel.degree + 1) ** d, 2**19):
            cells = centres[part]
            owner, tile = self._near(cells, half)
            offsets, shrink = self._offsets(cells[owner], tile)
            halves = shrink[..., None] * half
            seen = self._kernel._reaches(offsets, 1.001 * halves + 8 * EPS * np.abs(offsets))
            seen &= (u[tile] != 0) | (slack[tile] != 0)
            each = self._kernel._enclosure.patches(offsets[seen], -halves[seen])
            owner = owner[np.nonzero(seen)[0]]
            parts.append(each.weighted(u[tile][seen], slack[tile][seen]).summed(owner, len(cells)))
        return Patches.concatenate(parts)

    def heights(self) -> Array:
        return self._kernel._spline.heights() * self._shrink**self.dimension

    def slopes(self) -> Array:
        return lengths(self._kernel._spline.slopes()) * self._shrink ** (self.dimension + 1)


class MeasuredPixelMap(MeasuredMap):
    """The same on pixels, where a scan can go one axis at a time."""

    def __init__(self, operator: Operator, kernel: SplineKernel, shape: tuple[int, ...]) -> None:
        super().__init__(operator, kernel, lattice([np.arange(float(n)) for n in shape]), None)
        self._shape = shape

    def scanner(self, axes: list[Array]) -> Scanner:
        spline = self._kernel._spline
        bands = [
            _band(basis, x, count, *ends)
            for basis, x, count, ends in zip(
                spline.bases, axes, self._shape, self._kernel._ends.T, strict=True
            )
        ]
        least = SCANNED * np.linalg.norm(spline.coefficients)
        scan, shape = _separated(spline.coefficients, bands, least), [len(x) for x in axes]
        return lambda u: scan(u).reshape(shape)


def _band(
    basis: Basis, x: Array, count: int, low: float, high: float
) -> Callable[[Array], sparse.csr_array]:
    """The function from a 1D spline's coefficients to its values from each x to each pixel."""
    width = min(int(high - low) + 1, count)
    pixels = np.clip(np.ceil(x + low), 0, count - width).astype(np.intp)[:, None] + np.arange(width)
    functions = basis.matrix((pixels - x[:, None]).ravel())
    places = pixels.ravel(), width * np.arange(len(x) + 1)
    return lambda c: sparse.csr_array((functions @ c, *places), shape=(len(x), count))


def _separated(
    coefficients: Array, bands: list[Callable[[Array], sparse.csr_array]], least: float
) -> Scanner:
    """A scan as a sum of products of one band an axis, by the coefficients' singular vectors.

    It turns the leading axes of an array into trailing ones.
    """
    if len(bands) == 1:
        band = bands[0](coefficients)
        return lambda u: np.ascontiguousarray((band @ u.reshape(band.shape[1], -1)).T)
    left, sizes, right = np.linalg.svd(coefficients.reshape(len(coefficients), -1), False)
    terms = [
        (
            _separated(left[:, k], bands[:1], least),
            _separated(sizes[k] * right[k].reshape(coefficients.shape[1:]), bands[1:], least),
        )
        for k in range(1 + int(np.sum(sizes[1:] > least)))
    ]
    return lambda u: sum(rest(first(u)) for first, rest in terms)  # type: ignore[return-value]
