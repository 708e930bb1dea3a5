"""A kernel sampled at scattered sensors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._arrays import Array, Indices, as_array, as_points, chunks, set_fields
from kr_cvx._operators import series
from kr_cvx._operators.base import (
    CACHED_ENTRIES,
    Expander,
    Operator,
    Scanner,
    Structured,
    resolutions,
)
from kr_cvx._operators.kernels import (
    GAUSSIAN_RADIUS,
    ROOT_TWO_PI,
    Gaussian,
    Kernel,
    PseudoVoigt,
    check_kernel,
)
from kr_cvx._operators.patches import Patches, product_bounds, sum_error
from kr_cvx._operators.responses import MatrixResponses, Responses, as_rows

# Sparse rows beat dense ones when a point reaches this small a share of this many sensors.
SPARSE_SHARE, SPARSE_SENSORS = 0.12, 1000


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Convolution(Structured, Operator):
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
    def _widest(self) -> Array:
        widths = np.ones(self.dimension) * self.kernel.resolution
        return widths * (1 if self.stretch is None else self.stretch.max())

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree((self.sensors - self.sensors[0]) / self._widest)

    @cached_property
    def _typical_window(self) -> int:
        if type(self.kernel) is not Gaussian or self.size < SPARSE_SENSORS:
            return self.size
        sample = self._tree.data[:: self.size // 100]
        most = self._tree.query_ball_point(sample, GAUSSIAN_RADIUS, return_length=True).max()
        return int(most) if most < SPARSE_SHARE * self.size else self.size

    def _footprint(self) -> int:
        return self._typical_window

    def _windows(self, points: Array, radius: float) -> Indices | slice:
        """For each point, equally many sensors that include all within `radius` widths."""
        if self._typical_window == self.size or not len(points):
            return slice(None)
        if self.dimension == 1:
            order, position = self._sorted
            reach = (radius + 0.1) * self._widest[0]
            first = np.searchsorted(position, points[:, 0] - reach)
            count = max(1, (np.searchsorted(position, points[:, 0] + reach, "right") - first).max())
            return order[np.minimum(first, self.size - count)[:, None] + np.arange(count)]
        where = (points - self.sensors[0]) / self._widest
        count = max(1, self._tree.query_ball_point(where, radius + 0.1, return_length=True).max())
        return self._tree.query(where, int(count))[1].reshape(len(points), -1)

    @cached_property
    def _sorted(self) -> tuple[Indices, Array]:
        order = np.argsort(self.sensors[:, 0], kind="stable")
        return order, self.sensors[order, 0]

    def _respond(self, points: Array, order: int) -> Responses:
        seen = self._windows(points, GAUSSIAN_RADIUS)
        if isinstance(seen, slice):
            return super()._respond(points, order)
        blocks = [as_rows(jet) for jet in self._derivatives(points, seen, order)]
        return MatrixResponses(tuple(self._scatter(rows, seen) for rows in blocks), self.dimension)

    def _scatter(self, rows: Array, seen: Indices) -> sparse.csr_array:
        columns = np.tile(seen.ravel(), len(rows) // len(seen))
        starts = np.arange(len(rows) + 1) * seen.shape[1]
        return sparse.csr_array((rows.ravel(), columns, starts), shape=(len(rows), self.size))

    def _scanner(self, axes: list[Array]) -> Scanner:
        separable = type(self.kernel) is Gaussian and self.dimension > 1 and self.stretch is None
        if not separable or self.size * sum(map(len, axes)) > CACHED_ENTRIES:
            return super()._scanner(axes)
        factors = [
            Gaussian(sigma).derivatives((axis[:, None] - sensors)[..., None], 0)[0]
            for axis, sensors, sigma in zip(axes, self.sensors.T, resolutions(self), strict=True)
        ]
        for factor in factors:
            factor[factor < 1e-30 * factor.max()] = 0  # Products of such tails would be subnormal.

        def scan(u: Array, rest: list[Array] = factors) -> Array:
            if len(rest) == 2:
                return (rest[0] * u) @ rest[1].T
            return np.stack([scan(u * row, rest[1:]) for row in rest[0]])

        return scan

    def _expander(self) -> Expander | None:
        return self._expand if type(self.kernel) in (Gaussian, PseudoVoigt) else None

    def _expand(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        assert isinstance(self.kernel, Gaussian | PseudoVoigt)
        shrink = np.ones(self.size) if self.stretch is None else 1 / self.stretch
        u, slack = u * shrink**self.dimension, slack * shrink**self.dimension
        rho = float(np.max(half / resolutions(self)))
        radius = series.gaussian_radius(rho, precision / self.size)
        parts = []
        for part in chunks(len(centres), self._typical_window, 2**15):
            # A sensor outside a ball of radius r·√d is at least r away along some axis.
            seen = self._windows(centres[part], radius * self.dimension**0.5)
            factor = 1.0 if self.stretch is None else shrink[seen][..., None]
            offsets = (centres[part, None] - self.sensors[seen]) * factor
            factors = self.kernel._series(offsets, half * factor, precision)
            error = sum_error(u[seen], slack[seen], *product_bounds(factors))
            if not isinstance(seen, slice):
                error += np.sum(np.abs(u) + slack) * self._beyond(radius, rho)
            parts.append(Patches(_contract(u[seen], [f.coefficients for f in factors]), error))
        return Patches.concatenate(parts)

    def _beyond(self, radius: float, rho: float) -> float:
        """The size of a Gaussian's series at any sensor outside its window."""
        height = 1 / np.prod(ROOT_TWO_PI * np.ones(self.dimension) * self.kernel.resolution)
        return float(height * series.gaussian_size_beyond(radius, rho, self.dimension))


def _contract(u: Array, factors: list[Array]) -> Array:
    """Σₛ u[n, s]·Πₐ factors[a][jₐ, n, s], as an array indexed by (n, j₁, ..., j_d)."""
    terms, count, width = factors[0].shape
    left = np.broadcast_to(u, (count, width))[:, None]
    for factor in factors[:-1]:
        left = (left[:, :, None] * factor.transpose(1, 0, 2)[:, None]).reshape(count, -1, width)
    return (left @ factors[-1].transpose(1, 2, 0)).reshape(count, *[terms] * len(factors))
