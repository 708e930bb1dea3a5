"""A Gaussian sampled on pixels or voxels, by one factor an axis and one window a point."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._geometry.domain import Box, lattice
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators import series
from kr_cvx._operators.base import Bounded, Operator, Scanner
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import GAUSSIAN_RADIUS, ROOT_TWO_PI, Gaussian, check_kernel
from kr_cvx._operators.measured import MeasuredPixelMap, SplineKernel
from kr_cvx._operators.responses import Responses
from kr_cvx._operators.series import Patches, scaled
from kr_cvx._util.arrays import EPS, Array, Indices, Matrix, Value, as_count, chunks, set_fields
from kr_cvx._util.limits import check_size

# In σ. Two responses this far apart have an inner product below rounding: exp(−r²/4) < 2e-16.
OVERLAP_RADIUS = 12.1


@dataclass(frozen=True, init=False)
class ImageConvolution(Value, Operator):
    """Blur by a Gaussian or a measured spot, read at pixels or voxels centred at whole numbers.

    Coordinates are in the order of the array's axes: (row, column) in an image.

    Parameters
    ----------
    kernel : Gaussian or SplineKernel
        A Gaussian has one width, or one for each axis.
    shape : sequence of int

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = ImageConvolution(kr.Gaussian((1.5, 2)), (32, 48))
    >>> image = blur(kr.Measure([[12.2, 20.7]], [5]))
    >>> image.shape, round(float(image.sum()), 9), blur.domain
    ((32, 48), 5.0, Box([-0.5, -0.5], [31.5, 47.5]))
    """

    kernel: Gaussian | SplineKernel
    shape: tuple[int, ...]

    def __init__(self, kernel: Gaussian | SplineKernel, shape: tuple[int, ...]) -> None:
        if np.ndim(shape) > 1 or not np.size(shape):
            raise ValueError("shape must list the pixels along each axis, as image.shape does")
        counts = tuple(as_count("shape", count) for count in np.atleast_1d(shape))
        if type(kernel) not in (Gaussian, SplineKernel):
            raise ValueError(
                f"kernel must be a Gaussian, not {type(kernel).__name__}; for another shape use "
                "a SplineKernel, or Convolution with the pixels' centres as sensors"
            )
        check_kernel(kernel, len(counts))
        check_size("array_bytes", 8 * math.prod(counts), "shape", "split the image into tiles")
        set_fields(self, kernel=kernel, shape=counts)

    @property
    def size(self) -> int:
        """The number of pixels."""
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def resolution(self) -> float | Array:
        """The kernel's σ."""
        return self.kernel.resolution

    @property
    def domain(self) -> Box:
        """The box that the pixels cover."""
        return Box(np.full(self.dimension, -0.5), np.array(self.shape) - 0.5)

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, dense and flattened; see `Operator`."""
        pixels = lattice([np.arange(float(count)) for count in self.shape])
        return Convolution(self.kernel, pixels).derivatives(points, order)

    def __call__(self, measure: Measure) -> Array:
        """The image of a measure, of shape `shape`."""
        return super().__call__(measure).reshape(self.shape)

    @cached_property
    def _map(self) -> Bounded:
        if isinstance(self.kernel, SplineKernel):
            return MeasuredPixelMap(self, self.kernel, self.shape)
        return _PixelMap(self)


class _PixelMap(Bounded):
    def __init__(self, operator: ImageConvolution) -> None:
        super().__init__(operator)
        self.shape = operator.shape
        window = np.minimum(2 * GAUSSIAN_RADIUS * self.resolution // 1 + 1, self.shape)
        self.footprint, self.entries = int(window.prod()), int(window.sum())

    def _windows(self, x: Array, axis: int, radius: float) -> tuple[Indices, Array]:
        """Each window's first pixel along one axis, and x less each of its pixels, in σ."""
        sigma, count = self.resolution[axis], self.shape[axis]
        width = min(int(2 * radius * sigma) + 1, count)
        first = np.clip(np.ceil(x - radius * sigma), 0, count - width).astype(np.intp)
        return first, (x[:, None] - (first[:, None] + np.arange(width))) / sigma

    def _factors(self, x: Array, axis: int, order: int) -> tuple[Indices, Array]:
        """Each window's first pixel, and the factor's derivatives, shape (n, order + 1, width)."""
        first, z = self._windows(x, axis, GAUSSIAN_RADIUS)
        sigma = self.resolution[axis]
        factors = np.empty((len(x), order + 1, z.shape[1]))
        factors[:, 0] = np.exp(np.minimum(z * z, 400) * -0.5) / (ROOT_TWO_PI * sigma)
        if order > 0:
            factors[:, 1] = factors[:, 0] * z / -sigma
        if order > 1:
            factors[:, 2] = factors[:, 0] * (z * z - 1) / sigma**2
        return first, factors

    def respond(self, points: Array, order: int) -> Responses:
        first, factors = zip(
            *(self._factors(x, axis, order) for axis, x in enumerate(points.T)), strict=True
        )
        return ImageResponses(self.shape, points / self.resolution, list(first), list(factors))

    def scanner(self, axes: list[Array]) -> Scanner:
        bands = []
        for axis, x in enumerate(axes):
            first, factor = self._factors(x, axis, 0)
            bands.append(
                ImageResponses((self.shape[axis],), x[:, None], [first], [factor]).matrix()
            )

        def scan(u: Array) -> Array:
            for band in bands:  # Each pass turns the leading axis into the trailing one.
                u = (band @ u.reshape(band.shape[1], -1)).T
            return np.ascontiguousarray(u).reshape([len(x) for x in axes])

        return scan

    def heights(self) -> Array:
        return np.full(self.size, 1 / np.prod(ROOT_TWO_PI * self.resolution))

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        sigma = self.resolution
        rho = half / sigma
        terms = series.terms_for(series.gaussian_tail, float(rho.max()), precision)
        radius = series.gaussian_radius(float(rho.max()), precision / self.size)
        first, coefficients, bounds = [], [], []
        for axis, x in enumerate(centres.T):
            values, index = np.unique(x, return_inverse=True)
            start, z = self._windows(values, axis, radius + 0.01)
            factor = series.gaussian_series(z, rho[axis], terms)
            scaled(factor, 1 / (ROOT_TWO_PI * sigma[axis]))
            first.append(start[index])
            coefficients.append(factor.coefficients.transpose(1, 0, 2)[index])
            bounds.append((factor.size.sum(axis=1)[index], factor.error.sum(axis=1)[index]))
        size, error = bounds[0]
        for other_size, other_error in bounds[1:]:
            size, error = size * other_size, error * (other_size + other_error) + size * other_error
        # Bounding |u| by its maximum costs a small factor, and saves a second pass over windows.
        largest, doubt = np.abs(u).max(), slack.max()
        rounding = (sum(factor.shape[2] for factor in coefficients) + 8) * EPS
        beyond = series.gaussian_size_beyond(radius, float(rho.max()), self.dimension)
        beyond *= self.size * (largest + doubt) / np.prod(ROOT_TWO_PI * sigma)
        error = largest * (error + rounding * (size + error)) + doubt * size + beyond
        return Patches(_contract(u.reshape(self.shape), first, coefficients), error)


@dataclass(frozen=True)
class ImageResponses:
    """Responses as outer products of one factor an axis, on windows that start at `first`."""

    shape: tuple[int, ...]
    scaled_points: Array
    first: list[Indices]
    factors: list[Array]

    def apply(self, weights: Array) -> Array:
        image = np.zeros(math.prod(self.shape))
        used = np.flatnonzero(weights)
        for part in chunks(len(used), len(self._window_pixels)):
            pixels, values = self._entries(used[part], weights[used[part]])
            np.add.at(image, pixels.ravel(), values.ravel())
        return image

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        factors = [factor[:, : order + 1] for factor in self.factors]
        mixed = _contract(u.reshape(self.shape), self.first, factors)
        unit = np.eye(len(self.shape), dtype=int)
        orders = [0 * unit[0], unit, unit[:, :, None] + unit[:, None, :]]
        return tuple(mixed[:, *index] for index in orders[: order + 1])

    def gram(self, weights: Array, order: int) -> Matrix:
        count, d = self.scaled_points.shape
        i, j = self._overlapping
        # Row r of a point differentiates along axis r − 1.
        orders = np.eye(d + 1, dtype=int)[1:, : 1 + order * d]
        products = np.empty((len(i), len(orders[0]), len(orders[0])))
        uniform = weights.min() == weights.max()
        for part in chunks(len(i), 4 * sum(factor.shape[2] for factor in self.factors)):
            sides = [self._aligned(axis, i[part], j[part], order) for axis in range(d)]
            if uniform:
                products[part] = weights[0]
                for (left, right), row in zip(sides, orders, strict=True):
                    products[part] *= (left @ right.transpose(0, 2, 1))[:, row[:, None], row]
            else:
                factors = [
                    (left[:, :, None] * right[:, None]).reshape(len(left), -1, left.shape[2])
                    for left, right in sides
                ]
                first = [start[i[part]] for start in self.first]
                mixed = _contract(weights.reshape(self.shape), first, factors)
                products[part] = mixed[:, *(orders[:, :, None] * (order + 1) + orders[:, None])]
        products[i == j] /= 2
        blocks = np.arange(len(orders[0])) * count
        rows, columns = np.broadcast_arrays(
            i[:, None, None] + blocks[:, None], j[:, None, None] + blocks
        )
        shape = (len(blocks) * count,) * 2
        half = sparse.csr_array((products.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
        return half + half.T

    def matrix(self, order: int = 0) -> Matrix:
        count = len(self.scaled_points)
        if order:
            slopes = [
                replace(self, factors=[f[:, int(k == axis) :] for k, f in enumerate(self.factors)])
                for axis in range(len(self.shape))
            ]
            return sparse.vstack([each.matrix() for each in (self, *slopes)], format="csr")
        pixels, values = self._entries(np.arange(count), np.ones(count))
        starts = np.arange(count + 1) * len(self._window_pixels)
        shape = (count, math.prod(self.shape))
        return sparse.csr_array((values.ravel(), pixels.ravel(), starts), shape=shape)

    @cached_property
    def _window_pixels(self) -> Indices:
        widths = [factor.shape[2] for factor in self.factors]
        return np.ravel_multi_index(tuple(np.indices(widths)), self.shape).ravel()

    @cached_property
    def _overlapping(self) -> tuple[Indices, Indices]:
        """The pairs i ≤ j of points whose responses overlap."""
        pairs = KDTree(self.scaled_points).query_pairs(OVERLAP_RADIUS, output_type="ndarray")
        own = np.arange(len(self.scaled_points))
        return np.append(own, pairs[:, 0]), np.append(own, pairs[:, 1])

    def _entries(self, which: Indices, weights: Array) -> tuple[Indices, Array]:
        """The flat pixel numbers and the weighted values of some points' windows."""
        corners = np.ravel_multi_index([start[which] for start in self.first], self.shape)
        values = reduce(
            lambda outer, factor: (outer[:, :, None] * factor[which, :1]).reshape(
                len(which), outer.shape[1] * factor.shape[2]
            ),
            self.factors,
            weights[:, None],
        )
        return corners[:, None] + self._window_pixels, values

    @cached_property
    def _shifted(self) -> list[Array]:
        """Views of the factors moved by any number of pixels, indexed (point, order, shift)."""
        widths = [factor.shape[2] for factor in self.factors]
        return [
            sliding_window_view(np.pad(factor, ((0, 0), (0, 0), (width, width))), width, axis=2)
            for factor, width in zip(self.factors, widths, strict=True)
        ]

    def _aligned(self, axis: int, i: Indices, j: Indices, order: int) -> tuple[Array, Array]:
        """The factors of points i and of points j, both on the windows of i."""
        width = self.factors[axis].shape[2]
        shift = np.clip(self.first[axis][i] - self.first[axis][j], -width, width) + width
        return self.factors[axis][i, : order + 1], self._shifted[axis][j, : order + 1, shift]


def _contract(image: Array, first: list[Indices], factors: list[Array]) -> Array:
    """Each window of the image, contracted with factors[a] of shape (n, r, width) along axis a."""
    widths = [factor.shape[2] for factor in factors]
    windows = sliding_window_view(image, widths)
    result = np.empty((len(first[0]), *[factor.shape[1] for factor in factors]))
    for part in chunks(len(result), math.prod(widths), 2**16) if len(result) else ():
        block = windows[tuple(start[part] for start in first)]
        for factor in factors:  # Each pass turns the leading axis into the trailing one.
            leading = block.reshape(len(block), factor.shape[2], -1)
            block = leading.transpose(0, 2, 1) @ factor[part].transpose(0, 2, 1)
        result[part] = block.reshape(result[part].shape)
    return result
