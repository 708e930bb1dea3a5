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
from kr_cvx._operators.responses import Responses, as_jets, gram_of_pairs, jet_rows
from kr_cvx._operators.series import Patches
from kr_cvx._operators.tiling import Tiling, outer_rows
from kr_cvx._operators.windows import Windows, contract_each, on_lattice, window_offsets
from kr_cvx._util.arrays import (
    Array,
    Indices,
    Matrix,
    Value,
    as_count,
    chunks,
    frozen,
    quick_tree,
    set_fields,
)
from kr_cvx._util.limits import check_size

# In σ. Two responses this far apart have an inner product below rounding: exp(−r²/4) < 2e-16.
OVERLAP_RADIUS = 12.1
# Among many points, Newton's method first tries a Gram matrix that is exact to 1e-6.
MANY_POINTS, ROUGH_RADIUS = 100, 7.5
LEAST_EXPONENT = -200.0  # Of a factor, so that a product of three stays a normal number.
MOST_HARMONICS = 3  # A Gaussian that needs more is so narrow that a plain sum is faster.
SMALL_WINDOW = 1500  # Up to so many pixels, copying each window beats sharing products among them.


@dataclass(frozen=True, init=False)
class ImageConvolution(Value, Operator):
    """Blur by a Gaussian or a measured spot, read at pixels or voxels centred at whole numbers.

    Coordinates are in the order of the array's axes: (row, column) in an image.

    Parameters
    ----------
    kernel : Gaussian or SplineKernel
        A Gaussian has one width, or one for each axis.
    shape : sequence of int

    Notes
    -----
    No matrix of pixels by atoms is formed. A Gaussian spot is one short factor for each axis, cut
    off at 8.6σ, where it is below the rounding of its peak; the proof counts what is cut. Newton
    systems are sparse, and the proof works tile by tile, so the cost grows with the number of
    spots.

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

    def factors(self, x: Array, order: int) -> tuple[Indices, Array]:
        """Each window's first pixel, and the factor's derivatives, shape (n, order + 1, width)."""
        first, offsets = window_offsets(x, self.reach, self.size)
        factors, rate = np.empty((order + 1, *offsets.shape)), self.sigma**-2
        exponent = offsets * offsets
        exponent *= -rate / 2
        np.exp(np.maximum(exponent, LEAST_EXPONENT, out=exponent), out=factors[0])
        factors[0] *= 1 / (ROOT_TWO_PI * self.sigma)
        if order > 0:
            offsets *= -rate
            np.multiply(factors[0], offsets, out=factors[1])
        if order > 1:
            offsets *= offsets
            offsets -= rate
            np.multiply(factors[0], offsets, out=factors[2])
        return first, factors.transpose(1, 0, 2)

    def totals(self, x: Array, order: int, radius: float) -> Array:
        """The sums of the factor's derivatives over all pixels, shape (order + 1, n).

        Away from the ends, Poisson's summation formula gives them to exp(−radius²/2) in few terms.
        """
        harmonics = math.floor(radius / (2 * math.pi * self.sigma))
        if harmonics > MOST_HARMONICS:
            return self._summed(x, order)
        totals = np.zeros((order + 1, len(x)))
        totals[0] = 1
        for rate in (2 * math.pi * k for k in range(1, harmonics + 1)):
            ripple = 2 * math.exp(-((rate * self.sigma) ** 2) / 2)
            slopes = np.array([ripple * (1j * rate) ** k for k in range(order + 1)])
            totals += (slopes[:, None] * np.exp((x - np.rint(x)) * (1j * rate))).real
        middle = (self.size - 1) / 2
        outer = (np.abs(x - middle) > middle + 1 - radius * self.sigma).nonzero()[0]
        if len(outer):
            totals[:, outer] = self._summed(x[outer], order)
        return totals

    def _summed(self, x: Array, order: int) -> Array:
        return self.factors(x, order)[1].transpose(1, 0, 2) @ np.ones(self.width)


@cache
def _orders(d: int, order: int) -> Indices:
    """The order of derivative along each axis, for each of the `jet_rows`; shape (d, rows)."""
    unit = np.eye(d, dtype=np.intp)
    mixed = np.vstack([0 * unit[0], unit, (unit[:, None] + unit).reshape(-1, d)])
    return frozen(mixed[: jet_rows(d, order)].T.copy())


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
        return _ImageResponses.at(self.axes, points, order)

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, _ImageResponses)
        many = len(responses.points) >= MANY_POINTS
        return replace(responses, overlap=ROUGH_RADIUS) if many else responses

    def scanner(self, axes: list[Array]) -> Scanner:
        bands, repeats = [], self.size
        for axis, x in zip(self.axes, axes, strict=True):
            (first, factor), repeats = axis.factors(x, 0), repeats // axis.size
            bands.append(Windows.of((axis.size,), [first], [factor], repeats))
            repeats *= len(x)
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
    first: list[Indices]
    factors: list[Array]
    overlap: float = OVERLAP_RADIUS

    @staticmethod
    def at(axes: list[_Axis], points: Array, order: int) -> "_ImageResponses":
        each = [axis.factors(x, order) for axis, x in zip(axes, points.T, strict=True)]
        return _ImageResponses(axes, points, [first for first, _ in each], [f for _, f in each])

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def _windows(self) -> Windows:
        return Windows.of(self._shape, self.first, self.factors)

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling(self._shape, self.first, [factor[:, 0] for factor in self.factors])

    def apply(self, weights: Array) -> Array:
        return self._tiling.image(weights)

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        return as_jets(self._products(u, order), len(self.axes), order)

    def _products(self, u: Array, order: int) -> Array:
        """The inner products of u with the responses and derivatives, shape (`jet_rows`, n)."""
        if math.prod([axis.width for axis in self.axes]) <= SMALL_WINDOW:
            factors = [factor[:, : order + 1] for factor in self.factors]
            mixed = contract_each(u.reshape(self._shape), self.first, factors)
        else:
            mixed = self._windows.contract(u, order + 1)
        return mixed.T[tuple(_orders(len(self.axes), order)[::-1])]

    def gram(self, weights: Array, order: int) -> Matrix:
        """Two Gaussians multiply to one of their distance, times a narrower one between them."""
        count, d = self.points.shape
        sigma, (i, j) = np.array([axis.sigma for axis in self.axes]), self._overlapping
        x, y = self.points.T.take(i, axis=1), self.points.T.take(j, axis=1)
        between = self._between(weights, x, y, 2 * order)
        rate = (y - x) * (0.5 / sigma**2)[:, None]  # The first Gaussian's logarithmic slope in x.
        between *= np.exp(-(sigma**2) @ (rate * rate)) / math.prod(2 * math.sqrt(math.pi) * sigma)
        # The blocks of the pairs, and after them those of the same pairs turned round.
        both = np.empty((1 + order * d, 1 + order * d, 2 * len(i) - count))
        blocks = both[..., : len(i)]
        blocks[0, 0] = mean = between[0]
        if order:
            own, half = rate * mean, between[1 : 1 + d] / 2
            blocks[1:, 0], blocks[0, 1:] = half + own, half - own
            second = between[1 + d :] / 4
            second[:: d + 1] += (0.5 / sigma**2)[:, None] * mean
            blocks[1:, 1:] = rate[:, None] * blocks[0, 1:] - half[:, None] * rate
            blocks[1:, 1:] += second.reshape(d, d, -1)
        both[..., len(i) :] = blocks[..., count:].transpose(1, 0, 2)
        rows, columns = np.concatenate([i, j[count:]]), np.concatenate([j, i[count:]])
        ranks = rows.astype(np.min_scalar_type(count)).argsort(kind="stable")
        return gram_of_pairs(rows[ranks], columns[ranks], both.take(ranks, axis=2), count)

    def _between(self, weights: Array, x: Array, y: Array, order: int) -> Array:
        """The weights blurred by σ/√2 halfway from x to y (d, n), shape (`jet_rows`, n)."""
        d, middle, shrink = len(x), (x + y) / 2, math.sqrt(0.5)
        if weights.min() == weights.max():
            product = weights[0]
            for axis, c, orders in zip(self.axes, middle, _orders(d, order), strict=True):
                narrow = _Axis(shrink * axis.sigma, axis.size, shrink * axis.reach)
                product = product * narrow.totals(c, order, shrink * self.overlap).take(orders, 0)
            return product
        # An exact matrix needs the responses' whole reach, as weights may be far larger there.
        share, order = self.overlap / OVERLAP_RADIUS, max(order, 1)
        axes = [_Axis(shrink * axis.sigma, axis.size, share * axis.reach) for axis in self.axes]
        parts = [
            self.at(axes, middle[:, part].T, order)._products(weights, order)
            for part in chunks(middle.shape[1], 12 * sum(axis.width for axis in axes), 2**20)
        ]
        rows = np.concatenate(parts, axis=1)
        # The rounding of the middle would spoil the differences of close points.
        rows[0] += (rows[1 : 1 + d] * ((x - middle) + (y - middle))).sum(axis=0) / 2
        return rows

    def matrix(self, order: int = 0) -> Matrix:
        count, d = self.points.shape
        shape, widths = self._shape, [axis.width for axis in self.axes]
        corners = np.ravel_multi_index(self.first, shape)
        pixels = corners[:, None] + np.ravel_multi_index(tuple(np.indices(widths)), shape).ravel()
        factors = self.at(self.axes, self.points, order).factors
        rows = [
            reduce(outer_rows, [f[:, k] for k, f in zip(orders, factors, strict=True)])
            for orders in _orders(d, order).T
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
        return np.concatenate([own, pairs[:, 0]]), np.concatenate([own, pairs[:, 1]])
