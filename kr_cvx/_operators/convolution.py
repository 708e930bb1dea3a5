"""A kernel sampled at scattered sensors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._operators import series
from kr_cvx._operators.base import CACHED_ENTRIES, Bounded, LinearMap, Operator, Scanner
from kr_cvx._operators.kernels import (
    GAUSSIAN_RADIUS,
    ROOT_TWO_PI,
    Gaussian,
    Kernel,
    PseudoVoigt,
    check_kernel,
)
from kr_cvx._operators.responses import MatrixResponses, Responses, as_rows
from kr_cvx._operators.series import Patches, product_bounds, sum_error
from kr_cvx._util.arrays import Array, Indices, Value, as_array, as_points, chunks, set_fields

# Sparse rows beat dense ones when a point reaches this small a share of this many sensors.
SPARSE_SHARE, SPARSE_SENSORS = 0.12, 1000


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
        return self._derivatives(points, slice(None), order)

    def __repr__(self) -> str:
        return f"Convolution({self.kernel!r}, {self.size} sensors in {self.dimension}D)"

    def _derivatives(self, points: Array, seen: Indices | slice, order: int) -> tuple[Array, ...]:
        offsets = self.sensors[seen] - points[:, None]
        if self.stretch is None:
            jets = self.kernel.derivatives(offsets, order)
            return tuple(-jet if k == 1 else jet for k, jet in enumerate(jets[: order + 1]))
        shrink = 1 / self.stretch[seen]
        jets = self.kernel.derivatives(offsets * shrink[..., None], order)
        return tuple(
            jet * ((-shrink) ** k * shrink**self.dimension)[(..., *[None] * k)]
            for k, jet in enumerate(jets[: order + 1])
        )

    @cached_property
    def _map(self) -> LinearMap:
        if type(self.kernel) is Gaussian and self.size >= SPARSE_SENSORS:
            windows = _WindowMap(self)
            if windows.footprint < SPARSE_SHARE * self.size:
                return windows
        return _SensorMap(self) if type(self.kernel) in (Gaussian, PseudoVoigt) else LinearMap(self)


class _SensorMap(Bounded):
    """A built-in kernel, at every sensor."""

    def __init__(self, operator: Convolution) -> None:
        super().__init__(operator)
        assert isinstance(operator.kernel, Gaussian | PseudoVoigt)
        self.kernel, self.sensors, self.stretch = (
            operator.kernel,
            operator.sensors,
            operator.stretch,
        )

    def scanner(self, axes: list[Array]) -> Scanner:
        separable = type(self.kernel) is Gaussian and self.dimension > 1 and self.stretch is None
        if not separable or self.size * sum(map(len, axes)) > CACHED_ENTRIES:
            return super().scanner(axes)
        factors = [
            Gaussian(sigma).derivatives((axis[:, None] - sensors)[..., None], 0)[0]
            for axis, sensors, sigma in zip(axes, self.sensors.T, self.resolution, strict=True)
        ]
        for factor in factors:
            factor[factor < 1e-30 * factor.max()] = 0  # Products of such tails would be subnormal.

        def scan(u: Array, rest: list[Array] = factors) -> Array:
            if len(rest) == 2:
                return (rest[0] * u) @ rest[1].T
            return np.stack([scan(u * row, rest[1:]) for row in rest[0]])

        return scan

    def heights(self) -> Array:
        top = self.kernel.derivatives(np.zeros((1, self.dimension)), 0)[0]
        return top / (np.ones(self.size) if self.stretch is None else self.stretch**self.dimension)

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        shrink = np.ones(self.size) if self.stretch is None else 1 / self.stretch
        u, slack = u * shrink**self.dimension, slack * shrink**self.dimension
        rho, parts = float(np.max(half / self.resolution)), []
        for part in chunks(len(centres), self.footprint, 2**15):
            seen, left_out = self._seen(centres[part], rho, precision / self.size)
            factor = 1.0 if self.stretch is None else shrink[seen][..., None]
            offsets = (centres[part, None] - self.sensors[seen]) * factor
            factors = self.kernel._series(offsets, half * factor, precision)
            error = sum_error(u[seen], slack[seen], *product_bounds(factors))
            error += left_out and left_out * np.sum(np.abs(u) + slack)
            parts.append(Patches(_contract(u[seen], [f.coefficients for f in factors]), error))
        return Patches.concatenate(parts)

    def _seen(self, centres: Array, rho: float, precision: float) -> tuple[Indices | slice, float]:
        """The sensors that count on each cell, and the size of the series of any other."""
        return slice(None), 0.0


class _WindowMap(_SensorMap):
    """A Gaussian, at the few sensors near each point."""

    def __init__(self, operator: Convolution) -> None:
        super().__init__(operator)
        self._derivatives = operator._derivatives
        self._widths = np.ones(self.dimension) * self.kernel.resolution
        self._widest = self._widths * (1 if self.stretch is None else self.stretch.max())
        self._tree = KDTree((self.sensors - self.sensors[0]) / self._widest)
        self._order = np.argsort(self.sensors[:, 0], kind="stable")
        self._sorted = self.sensors[self._order, 0]
        sample = self._tree.data[:: self.size // 100]
        most = self._tree.query_ball_point(sample, GAUSSIAN_RADIUS, return_length=True).max()
        self.footprint = self.entries = int(most)

    def respond(self, points: Array, order: int) -> Responses:
        if not len(points):
            return super().respond(points, order)
        seen, blocks = self._windows(points, GAUSSIAN_RADIUS), []
        for rows in map(as_rows, self._derivatives(points, seen, order)):
            columns = np.tile(seen.ravel(), len(rows) // len(seen))
            starts = np.arange(len(rows) + 1) * seen.shape[1]
            blocks.append(sparse.csr_array((rows.ravel(), columns, starts), (len(rows), self.size)))
        return MatrixResponses(tuple(blocks), self.dimension)

    def _seen(self, centres: Array, rho: float, precision: float) -> tuple[Indices | slice, float]:
        radius, d = series.gaussian_radius(rho, precision), self.dimension
        left_out = series.gaussian_size_beyond(radius, rho, d) / np.prod(ROOT_TWO_PI * self._widths)
        # A sensor outside a ball of radius r·√d is at least r away along some axis.
        return self._windows(centres, radius * d**0.5), float(left_out)

    def _windows(self, points: Array, radius: float) -> Indices:
        """For each point, equally many sensors that include all within `radius` widths."""
        if self.dimension == 1:
            reach = (radius + 0.1) * self._widest[0]
            first = np.searchsorted(self._sorted, points[:, 0] - reach)
            stop = np.searchsorted(self._sorted, points[:, 0] + reach, "right")
            count = max(1, (stop - first).max())
            return self._order[np.minimum(first, self.size - count)[:, None] + np.arange(count)]
        where = (points - self.sensors[0]) / self._widest
        count = max(1, self._tree.query_ball_point(where, radius + 0.1, return_length=True).max())
        return self._tree.query(where, int(count))[1].reshape(len(points), -1)


def _contract(u: Array, factors: list[Array]) -> Array:
    """Σₛ u[n, s]·Πₐ factors[a][jₐ, n, s], as an array indexed by (n, j₁, ..., j_d)."""
    terms, count, width = factors[0].shape
    left = np.broadcast_to(u, (count, width))[:, None]
    for factor in factors[:-1]:
        left = (left[:, :, None] * factor.transpose(1, 0, 2)[:, None]).reshape(count, -1, width)
    return (left @ factors[-1].transpose(1, 2, 0)).reshape(count, *[terms] * len(factors))
