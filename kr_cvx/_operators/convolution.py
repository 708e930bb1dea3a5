"""A kernel sampled at scattered sensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Measure
from kr_cvx._operators import series
from kr_cvx._operators.base import (
    CACHED_ENTRIES,
    FAST_ENTRIES,
    Bounded,
    LinearMap,
    Operator,
    Scanner,
)
from kr_cvx._operators.far_field import NEIGHBOURS, FarField, Panels, powers_of
from kr_cvx._operators.kernels import (
    GAUSSIAN_RADIUS,
    Gaussian,
    Kernel,
    PseudoVoigt,
    check_kernel,
)
from kr_cvx._operators.measured import MeasuredMap, SplineKernel
from kr_cvx._operators.responses import Responses, as_jets, jet_rows
from kr_cvx._operators.series import Patches, product_bounds, sum_error
from kr_cvx._operators.tiles import TileFinder, TileResponses, Tiles
from kr_cvx._util.arrays import (
    Array,
    Indices,
    Matrix,
    Value,
    as_array,
    as_points,
    chunks,
    set_fields,
)

# Tiles beat dense rows when a point reaches this small a share of this many sensors.
SPARSE_SHARE, SPARSE_SENSORS = 0.3, 1000
SCANNED_TOGETHER = 512  # Sensors whose share of a scan is one product of matrices.
TAIL = 1e-4  # Relative to its peak: what a rough Gram matrix leaves out of a Gaussian.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Convolution(Value, Operator):
    """Blur by a kernel, read at sensors: (Km)ᵢ = ∫ k(sensorᵢ − x) dm(x).

    Parameters
    ----------
    kernel : Kernel
    sensors : array_like, shape (m,) or (m, d)
    stretch : array_like, shape (m,), optional
        For a width that varies: sensor i sees the kernel stretchᵢ times as wide, with the same
        integral. It should change little across one peak.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> Convolution(kr.Gaussian(1), [0, 1])(kr.Measure([0], [1])).round(4)
    array([0.3989, 0.242 ])
    """

    kernel: Kernel
    sensors: Array
    stretch: Array | None

    def __init__(
        self, kernel: Kernel, sensors: ArrayLike, stretch: ArrayLike | None = None
    ) -> None:
        where = as_points("sensors", sensors)
        if not len(where):
            raise ValueError("sensors is empty; give at least one position")
        check_kernel(kernel, where.shape[1])
        factors = None if stretch is None else as_array("stretch", stretch)
        if factors is not None and (factors.shape != (len(where),) or (factors <= 0).any()):
            raise ValueError(f"stretch must hold {len(where)} positive numbers, one a sensor")
        set_fields(self, kernel=kernel, sensors=where, stretch=factors)

    @property
    def size(self) -> int:
        """The number of sensors."""
        return len(self.sensors)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.sensors.shape[1]

    @property
    def resolution(self) -> float | Array:
        """The kernel's resolution where it is narrowest."""
        return self.kernel.resolution * (1 if self.stretch is None else self.stretch.min())

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        return _jets(self.kernel, self.sensors - points[:, None], self.stretch, order)

    def __repr__(self) -> str:
        return f"Convolution({self.kernel!r}, {self.size} sensors in {self.dimension}D)"

    @cached_property
    def _map(self) -> LinearMap:
        if type(self.kernel) is SplineKernel:
            return MeasuredMap(self, self.kernel, self.sensors, self.stretch)
        if type(self.kernel) not in (Gaussian, PseudoVoigt):
            return LinearMap(self)
        local = _local_map(self) if self.size >= SPARSE_SENSORS else None
        return local if local and local.footprint < SPARSE_SHARE * self.size else _SensorMap(self)


def _jets(kernel: Kernel, offsets: Array, stretch: Array | None, order: int) -> tuple[Array, ...]:
    """The responses of sensors at these offsets from a point, and the derivatives in that point."""
    if stretch is None:
        jets = kernel.derivatives(offsets, order)
        return tuple(-jet if k == 1 else jet for k, jet in enumerate(jets[: order + 1]))
    shrink = 1 / stretch
    jets = kernel.derivatives(offsets * shrink[..., None], order)
    return tuple(
        jet * ((-shrink) ** k * shrink ** offsets.shape[-1])[(..., *[None] * k)]
        for k, jet in enumerate(jets[: order + 1])
    )


def _local_map(operator: Convolution) -> "_TileMap | None":
    kernel, stretch = operator.kernel, operator.stretch
    if not isinstance(kernel, PseudoVoigt) or not kernel.eta:
        return _WindowMap(operator)
    widths = kernel.fwhm / 2 * (np.ones(operator.size) if stretch is None else stretch)
    panels = Panels.covering(operator.sensors[:, 0], widths.max())
    if panels is None or panels.count > operator.size / 3:
        return None
    return _TailMap(operator, FarField(panels, operator.sensors[:, 0], widths, kernel.eta))


class _SensorMap(Bounded):
    """A built-in kernel, at every sensor."""

    def __init__(self, operator: Convolution) -> None:
        super().__init__(operator)
        assert isinstance(operator.kernel, Gaussian | PseudoVoigt)
        self.kernel, self.sensors = operator.kernel, operator.sensors
        self.stretch = operator.stretch
        self._shrink = np.ones(self.size) if self.stretch is None else 1 / self.stretch

    def scanner(self, axes: list[Array]) -> Scanner:
        if type(self.kernel) is not Gaussian or self.dimension == 1:
            return super().scanner(axes)
        sigma = np.ones(self.dimension) * self.kernel.resolution
        groups = Tiles.packed((self.sensors - self.sensors[0]) / sigma, SCANNED_TOGETHER)
        members = [index[real] for index, real in zip(groups.index, groups.real, strict=True)]

        def factors(own: Indices) -> tuple[tuple[slice, ...], list[Array]]:
            """The nodes that a group of sensors reaches, and its factor along each axis."""
            shrink, window, found = self._shrink[own], [], []
            for axis, x, width in zip(axes, self.sensors[own].T, sigma, strict=True):
                reach = GAUSSIAN_RADIUS * width / shrink.min()
                window.append(slice(*np.searchsorted(axis, [x.min() - reach, x.max() + reach])))
                offsets = (axis[window[-1], None] - x) * shrink
                factor = Gaussian(width).derivatives(offsets[..., None], 0)[0] * shrink
                factor[factor < 1e-30 / width] = 0  # Products of such tails would be subnormal.
                found.append(factor)
            return tuple(window), found

        cached: list[tuple[tuple[slice, ...], list[Array]]] = []
        entries = 0
        while len(cached) < len(members) and entries < CACHED_ENTRIES:
            cached.append(factors(members[len(cached)]))
            entries += sum(factor.size for factor in cached[-1][1])

        def scan(u: Array) -> Array:
            values = np.zeros([len(axis) for axis in axes])
            for k in (part.start for part in chunks(len(members), 1, 1)):
                window, rows = cached[k] if k < len(cached) else factors(members[k])
                _add_products(values[window], u[members[k]], rows)
            return values

        return scan

    def heights(self) -> Array:
        top = self.kernel.derivatives(np.zeros((1, self.dimension)), 0)[0]
        return top * self._shrink**self.dimension

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        scale = self._shrink**self.dimension
        u, slack = u * scale, slack * scale
        parts = []
        for part in chunks(len(centres), self.size, 2**15):
            offsets = centres[part, None] - self.sensors
            parts.append(self._expand(u, slack, offsets, self.stretch, half, precision))
        return Patches.concatenate(parts)

    def _expand(
        self,
        u: Array,
        slack: Array,
        offsets: Array,
        stretch: Array | None,
        half: Array,
        precision: float,
    ) -> Patches:
        """The patches of sums over the second axis of `offsets`, which are cell less sensor."""
        factor = 1.0 if stretch is None else 1 / stretch[..., None]
        factors = self.kernel._series(offsets * factor, half * factor, precision)
        error = sum_error(u, slack, *product_bounds(factors))
        return Patches(_contract(u, [each.coefficients for each in factors]), error)


class _TileMap(_SensorMap):
    """A built-in kernel, at the tiles of sensors near each point."""

    def __init__(self, operator: Convolution, tiles: Tiles) -> None:
        super().__init__(operator)
        self.tiles, self._places = tiles, self.sensors[tiles.index]

    def _offsets(self, points: Array, tile: Indices) -> tuple[Array, Array | None]:
        """From each point to the sensors of its tile, and their stretch."""
        stretch = None if self.stretch is None else self.stretch[self.tiles.index[tile]]
        return self._places.take(tile, axis=0) - points[:, None], stretch

    def _on_tiles(self, points: Array, owner: Indices, tile: Indices, order: int) -> TileResponses:
        d, width = self.dimension, self.tiles.width
        self.check_memory(len(owner) * width // self.entries, order)
        values = np.empty((jet_rows(d, order), len(owner), width))
        for part in chunks(len(owner), width * d**order, FAST_ENTRIES / 2):
            jets = _jets(self.kernel, *self._offsets(points[owner[part]], tile[part]), order)
            for k, jet in enumerate(jets):
                rows = jet.transpose(*range(2, 2 + k), 0, 1).reshape(d**k, len(jet), width)
                values[jet_rows(d, k) - d**k : jet_rows(d, k), part] = rows
        return TileResponses(self.tiles, len(points), d, owner, tile, values)

    def forward_size(self, measure: Measure) -> Array:
        return np.abs(self.forward(Measure(measure.points, np.abs(measure.weights))))

    def _near_patches(
        self,
        u: Array,
        slack: Array,
        centres: Array,
        half: Array,
        precision: float,
        near: Callable[[Array], tuple[Indices, Indices]],
        radius: float,
    ) -> Patches:
        """The patches of the tiles `near` each cell, and the Gaussians beyond `radius` widths."""
        d, scale = self.dimension, self._shrink**self.dimension
        beyond = series.gaussian_size_beyond(radius, float(np.max(half / self.resolution)), d)
        beyond *= float((np.abs(u) + slack) @ self.heights())
        u, slack, parts = self.tiles.gather(u * scale), self.tiles.gather(slack * scale), []
        for block in chunks(len(centres), self.footprint, 2**19):
            cells, (owner, tile), each = centres[block], near(centres[block]), []
            for part in chunks(len(owner), self.tiles.width, 2**14):
                offsets, stretch = self._offsets(cells[owner[part]], tile[part])
                seen = u[tile[part]], slack[tile[part]]
                each.append(self._expand(*seen, -offsets, stretch, half, precision))
            parts.append(Patches.concatenate(each).summed(owner, len(cells)))
        total = Patches.concatenate(parts)
        return Patches(total.coefficients, total.error + beyond)


class _WindowMap(_TileMap):
    """A Gaussian, which is below rounding beyond a few widths."""

    def __init__(self, operator: Convolution) -> None:
        d, stretch = operator.dimension, 1 if operator.stretch is None else operator.stretch.max()
        self._origin, self._unit = operator.sensors[0], operator.kernel.resolution * stretch
        scaled = (operator.sensors - self._origin) / self._unit
        sample = scaled[:: len(scaled) // 32]
        within = [np.sum(((scaled - x) ** 2).sum(axis=1) < GAUSSIAN_RADIUS**2) for x in sample]
        tiles = Tiles.packed(scaled, int(np.clip(np.median(within) / 4**d, 16, 256)))
        super().__init__(operator, tiles)
        self._find = TileFinder(scaled[tiles.index])
        self.footprint = self.entries = int(max(within)) + tiles.width

    def _near(self, points: Array, radius: float, norm: float) -> tuple[Indices, Indices]:
        return self._find((points - self._origin) / self._unit, radius + 0.1, norm)

    def respond(self, points: Array, order: int) -> Responses:
        return self._on_tiles(points, *self._near(points, GAUSSIAN_RADIUS, 2), order)

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, TileResponses)
        if self.dimension == 1:  # There the tails add few pairs.
            return responses
        heights, highest = responses.values[0].max(axis=1), np.zeros(responses.count)
        np.maximum.at(highest, responses.owner, heights)
        return responses.only(np.flatnonzero(heights >= TAIL * highest[responses.owner]))

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        radius = series.gaussian_radius(np.max(half / self.resolution), precision / self.size)
        return self._near_patches(
            u, slack, centres, half, precision, lambda x: self._near(x, radius, np.inf), radius
        )


class _TailMap(_TileMap):
    """A pseudo-Voigt: the near tiles as they are, and the Lorentzian's tails as a far field."""

    def __init__(self, operator: Convolution, far: FarField) -> None:
        super().__init__(operator, far.tiles)
        self.far, self.dense = far, LinearMap(operator)
        self.footprint = self.entries = far.footprint
        self._near_radius = 2 * NEIGHBOURS * far.panels.half

    def respond(self, points: Array, order: int) -> Responses:
        panel, place = self.far.panels.locate(points[:, 0])
        near = self._on_tiles(points, *self.far.near(panel), order)
        return _TailResponses(self, points, near, panel, powers_of(place))

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, _TailResponses)
        near = responses.near
        panel, place = responses.panel[near.owner], responses.powers[near.owner, 1]
        share, slope = self.far.shares(panel, place, near.tile)
        values = near.values[:2] * share[:, None]
        if len(values) > 1:
            values[1] += near.values[0] * slope[:, None]
        return replace(near, values=values)

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        def near(cells: Array) -> tuple[Indices, Indices]:
            return self.far.near(self.far.panels.locate(cells[:, 0])[0])

        radius = 0.99 * self._near_radius * self._shrink.min() / self.kernel.resolution
        far = self.far.patches(u, slack, centres[:, 0], half[0])
        return far + self._near_patches(u, slack, centres, half, precision, near, float(radius))


@dataclass(frozen=True)
class _TailResponses:
    operator: _TailMap
    points: Array
    near: TileResponses
    panel: Indices
    powers: Array

    def apply(self, weights: Array) -> Array:
        far = self.operator.far.data(self.panel, self.powers * weights[:, None])
        return far + self.near.apply(weights)

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        rows = self.near.products(u, order)
        rows += self.operator.far.values(u, self.panel, self.powers, order)
        return as_jets(rows, 1, order)

    def gram(self, weights: Array, order: int) -> Matrix:
        return self.operator.dense.respond(self.points, order).gram(weights, order)

    def matrix(self, order: int = 0) -> Matrix:
        return self.operator.dense.respond(self.points, order).matrix(order)


def _add_products(values: Array, u: Array, factors: list[Array]) -> None:
    """Add Σₛ u[s]·Πₐ factors[a][jₐ, s] to values[j₁, ..., j_d]."""
    if len(factors) == 2:
        values += (factors[0] * u) @ factors[1].T
    else:
        for layer, row in zip(values, factors[0], strict=True):
            _add_products(layer, u * row, factors[1:])


def _contract(u: Array, factors: list[Array]) -> Array:
    """Σₛ u[n, s]·Πₐ factors[a][jₐ, n, s], as an array indexed by (n, j₁, ..., j_d)."""
    terms, count, width = factors[0].shape
    left = np.broadcast_to(u, (count, width))[:, None]
    for k, factor in enumerate(factors[:-1], 1):
        left = left[:, :, None] * factor.transpose(1, 0, 2)[:, None]
        left = left.reshape(count, terms**k, width)
    return (left @ factors[-1].transpose(1, 2, 0)).reshape(count, *[terms] * len(factors))
