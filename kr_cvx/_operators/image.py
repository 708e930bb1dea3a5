"""A Gaussian sampled on pixels or voxels, by one factor an axis and one window a point."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
from scipy import sparse

from kr_cvx._geometry.domain import Box, lattice
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import Bounded, Operator, Scanner
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import GAUSSIAN_RADIUS, ROOT_TWO_PI, Gaussian, check_kernel
from kr_cvx._operators.measured import MeasuredPixelMap, SplineKernel
from kr_cvx._operators.pixel_series import pixel_patches
from kr_cvx._operators.responses import Responses, gram_of_pairs
from kr_cvx._operators.series import Patches
from kr_cvx._operators.windows import Windows, on_lattice, window_offsets
from kr_cvx._util.arrays import (
    Array,
    Indices,
    Matrix,
    Value,
    as_count,
    chunks,
    quick_tree,
    set_fields,
)
from kr_cvx._util.limits import check_size

# In σ. Two responses this far apart have an inner product below rounding: exp(−r²/4) < 2e-16.
OVERLAP_RADIUS = 12.1
# Among many points, Newton's method first tries a Gram matrix that is exact to 1e-8.
MANY_POINTS, ROUGH_RADIUS = 100, 8.6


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


@dataclass(frozen=True)
class _Axis:
    """A normal density along one axis of pixels, on windows that reach `reach` pixels each way."""

    sigma: float
    size: int
    reach: float

    @property
    def width(self) -> int:
        return min(int(2 * self.reach) + 1, self.size)

    def offsets(self, x: Array) -> tuple[Indices, Array]:
        """Each window's first pixel, and x less each of its pixels, in σ."""
        first, offsets = window_offsets(x, self.reach, self.size)
        return first, offsets / self.sigma

    def factors(self, x: Array, order: int) -> tuple[Indices, Array]:
        """Each window's first pixel, and the factor's derivatives, shape (n, order + 1, width)."""
        first, z = self.offsets(x)
        factors, square = np.empty((order + 1, *z.shape)), z * z
        np.exp(np.minimum(square, 400) * -0.5, out=factors[0])
        factors[0] *= 1 / (ROOT_TWO_PI * self.sigma)
        if order > 0:
            np.multiply(factors[0], z * (-1 / self.sigma), out=factors[1])
        if order > 1:
            np.multiply(factors[0], (square - 1) * self.sigma**-2, out=factors[2])
        return first, factors.transpose(1, 0, 2)

    def totals(self, x: Array, order: int) -> Array:
        """The sums of the factor's derivatives over all pixels, shape (n, order + 1).

        Away from the ends, Poisson's summation formula gives them in a few terms.
        """
        rates = 2 * np.pi * np.arange(1, GAUSSIAN_RADIUS / (2 * np.pi * self.sigma))
        margin = GAUSSIAN_RADIUS * self.sigma if len(rates) < 4 else np.inf
        waves = np.exp((x - np.rint(x))[:, None] * (1j * rates[:3]))
        ripples = 2 * np.exp(-((rates[:3] * self.sigma) ** 2) / 2)
        slopes = (1j * rates[:3, None]) ** np.arange(order + 1)
        totals = (waves @ (ripples[:, None] * slopes)).real
        totals[:, 0] += 1
        outer = np.flatnonzero((x < margin) | (x > self.size - 1 - margin))
        totals[outer] = self.factors(x[outer], order)[1] @ np.ones(self.width)
        return totals


def _windows(axes: list[_Axis], points: Array, order: int) -> Windows:
    each = [axis.factors(x, order) for axis, x in zip(axes, points.T, strict=True)]
    return Windows.of(tuple(axis.size for axis in axes), *map(list, zip(*each, strict=True)))


def _jets(mixed: Array, order: int) -> tuple[Array, ...]:
    """Values, gradients and Hessians, from all mixed derivatives up to `order` along each axis."""
    flat = mixed.reshape(len(mixed), (order + 1) ** (mixed.ndim - 1))
    return tuple(flat[:, index] for index in _places(mixed.ndim - 1, order))


@cache
def _places(d: int, order: int) -> list[Indices]:
    strides = (order + 1) ** np.arange(d)[::-1]
    return [np.array(0), strides, strides[:, None] + strides][: order + 1]


class _PixelMap(Bounded):
    def __init__(self, operator: ImageConvolution) -> None:
        super().__init__(operator)
        self.shape = operator.shape
        self.axes = [
            _Axis(sigma, size, GAUSSIAN_RADIUS * sigma)
            for sigma, size in zip(self.resolution.tolist(), self.shape, strict=True)
        ]
        widths = [axis.width for axis in self.axes]
        self.footprint, self.entries = math.prod(widths), sum(widths)

    def respond(self, points: Array, order: int) -> Responses:
        return _ImageResponses(self.axes, points, _windows(self.axes, points, order))

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, _ImageResponses)
        many = len(responses.points) >= MANY_POINTS
        return replace(responses, overlap=ROUGH_RADIUS) if many else responses

    def scanner(self, axes: list[Array]) -> Scanner:
        bands = [_windows([axis], x[:, None], 0) for axis, x in zip(self.axes, axes, strict=True)]
        return lambda u: on_lattice(u, bands).reshape([len(x) for x in axes])

    def heights(self) -> Array:
        return np.full(self.size, 1 / np.prod(ROOT_TWO_PI * self.resolution))

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        image = u.reshape(self.shape)
        return pixel_patches(image, self.resolution, slack.max(), centres, half, precision)


@dataclass(frozen=True)
class _ImageResponses:
    axes: list[_Axis]
    points: Array
    windows: Windows
    overlap: float = OVERLAP_RADIUS

    def apply(self, weights: Array) -> Array:
        return self.windows.spread(weights)

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        return _jets(self.windows.contract(u, order + 1), order)

    def gram(self, weights: Array, order: int) -> Matrix:
        """Two Gaussians multiply to one of their distance, times a narrower one between them."""
        count, d = self.points.shape
        sigma, (i, j) = np.array([axis.sigma for axis in self.axes]), self._overlapping
        x, y = self.points.take(i, axis=0), self.points.take(j, axis=0)
        mean, *slopes = self._between(weights, x, y, 2 * order)
        rate = (y - x) / (2 * sigma**2)  # The logarithmic derivative of the first Gaussian in x.
        blocks = np.empty((1 + order * d, 1 + order * d, len(i)))
        blocks[0, 0] = mean
        if order:
            own, half = rate.T * mean, slopes[0].T / 2
            blocks[1:, 0], blocks[0, 1:] = half + own, half - own
            blocks[1:, 1:] = rate.T[:, None] * blocks[0, 1:] - half[:, None] * rate.T
            blocks[1:, 1:] += slopes[1].T / 4 + np.diag(0.5 / sigma**2)[..., None] * mean
        blocks *= np.exp((rate * rate) @ -(sigma**2)) / np.prod(2 * np.sqrt(np.pi) * sigma)
        first, second = np.append(i, j[count:]), np.append(j, i[count:])
        ranks = np.argsort(first.astype(np.min_scalar_type(count)), kind="stable")
        both = np.concatenate([blocks, blocks[..., count:].transpose(1, 0, 2)], axis=2)
        return gram_of_pairs(first[ranks], second[ranks], both.take(ranks, axis=2), count)

    def _between(self, weights: Array, x: Array, y: Array, order: int) -> tuple[Array, ...]:
        """The weights blurred by σ/√2, halfway from x to y, with derivatives."""
        narrow = [replace(axis, sigma=axis.sigma / math.sqrt(2)) for axis in self.axes]
        middle = (x + y) / 2
        if weights.min() == weights.max():
            short = [replace(axis, reach=GAUSSIAN_RADIUS * axis.sigma) for axis in narrow]
            totals = [axis.totals(c, order) for axis, c in zip(short, middle.T, strict=True)]
            return _jets(_outer(np.full(len(x), weights[0]), totals), order)
        parts = [
            _windows(narrow, middle[part], max(order, 1)).contract(weights, max(order, 1) + 1)
            for part in chunks(len(x), 12 * sum(axis.width for axis in narrow), 2**20)
        ]
        mean, *slopes = _jets(np.concatenate(parts), max(order, 1))
        # The rounding of the middle would spoil the differences of close points.
        return mean + np.vecdot(slopes[0], (x - middle) + (y - middle)) / 2, *slopes

    def matrix(self, order: int = 0) -> Matrix:
        count, d = self.points.shape
        shape, widths = [axis.size for axis in self.axes], [axis.width for axis in self.axes]
        each = [axis.factors(x, order) for axis, x in zip(self.axes, self.points.T, strict=True)]
        corners = np.ravel_multi_index([first for first, _ in each], shape)
        pixels = corners[:, None] + np.ravel_multi_index(tuple(np.indices(widths)), shape).ravel()
        rows = [
            _outer(np.ones(count), [f[:, int(k == along)] for k, (_, f) in enumerate(each)])
            for along in range(-1, order * d)
        ]
        starts = np.arange(len(rows) * count + 1) * math.prod(widths)
        entries = np.ravel(rows), np.tile(pixels.ravel(), len(rows)), starts
        return sparse.csr_array(entries, shape=(len(rows) * count, math.prod(shape)))

    @cached_property
    def _overlapping(self) -> tuple[Indices, Indices]:
        """Each point with itself, then the pairs i < j of points whose responses overlap."""
        tree = quick_tree(self.points / [axis.sigma for axis in self.axes])
        pairs = tree.query_pairs(self.overlap, output_type="ndarray")
        own = np.arange(len(self.points))
        return np.append(own, pairs[:, 0]), np.append(own, pairs[:, 1])


def _outer(weights: Array, factors: list[Array]) -> Array:
    """Each item's weight times the outer product of its factors, which have shape (n, width)."""
    return reduce(
        lambda outer, f: outer[..., None] * f.reshape(len(f), *[1] * (outer.ndim - 1), f.shape[1]),
        factors,
        weights,
    )
