"""Polynomials that enclose an image blurred by a Gaussian. See docs/method/proof.md."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kr_cvx._operators import series
from kr_cvx._operators.kernels import ROOT_TWO_PI
from kr_cvx._operators.series import Patches
from kr_cvx._operators.windows import window_offsets
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks

# The pixels beyond a window, and the terms beyond those computed, get this share of the precision.
UNSEEN = 1e-3
IN_CACHE = 2**18  # Entries of the windows that are copied at once.

Products = Callable[[Array, list[Indices], list[Array], Sequence[Indices]], Array]


def pixel_patches(
    u: Array, sigma: Array, doubt: float, centres: Array, half: Array, precision: float
) -> Patches:
    """`Bounded.patches` for every image within `doubt` of u at each pixel."""
    rho, aim = float(np.max(half / sigma)), max(UNSEEN * precision, EPS / 16)
    radius = series.gaussian_radius(rho, aim)
    computed = series.terms_for(series.gaussian_tail, rho, aim)
    distinct = [np.unique(x) for x in centres.T]
    index = [own.searchsorted(x) for own, x in zip(distinct, centres.T, strict=True)]
    first, crop, factors = [], [], []
    for width, size, x, h in zip(sigma.tolist(), u.shape, distinct, half, strict=True):
        start, z = window_offsets(x, (radius + 0.01) * width, size)
        crop.append(slice(start[0], start[-1] + z.shape[1]))
        first.append(start - start[0])
        expansion = series.gaussian_series(z / width, h / width, computed)
        factors.append(series.scaled(expansion, 1 / (ROOT_TWO_PI * width)))
    terms = _enough(factors, precision)
    coefficients, bounds = map(list, zip(*(_economised(f, terms) for f in factors), strict=True))

    image = u[tuple(crop)]
    products = _cheapest(image.shape, coefficients, len(centres))
    sizes = products(np.abs(image), first, bounds, index).T.reshape(-1, len(centres))
    rounding = (sum(rows.shape[2] for rows in bounds) + 8) * EPS
    missed, largest = sizes[1:].sum(axis=0), max(u.max(), -u.min()) + doubt
    # Along an axis, the sizes beyond the radius fall at least like exp(−z).
    beyond = 2 * series.gaussian_size(radius, rho) * (1 + sigma) / (ROOT_TWO_PI * sigma)
    totals = np.array([rows.sum(axis=(1, 2)).max() for rows in bounds]) + beyond
    other = rounding * (sizes[0] + missed)
    other += totals.prod() * (doubt + largest * np.sum(beyond / totals))
    error = (missed + other) * (1 + rounding)
    # A Chebyshev polynomial that was left out has a norm of 1 + terms² or more, and values up to 1.
    inexact = np.array([factor.error.sum(axis=1).max() for factor in factors])
    other += totals.prod() * largest * np.sum(inexact / totals)
    share = np.minimum(1 / (1 + terms**2) + other / np.maximum(error, 1e-300), 1)
    return Patches(products(image, first, coefficients, index), error, value_share=share)


def _enough(factors: list[series.Series], precision: float) -> int:
    """The fewest Chebyshev polynomials that give the precision on a typical window."""
    windows = np.hstack([factor.coefficients[:, len(factor.size) // 2] for factor in factors])
    sizes = np.abs(_chebyshev(len(windows))[0] @ windows).sum(axis=1)
    tails = np.cumsum((sizes * np.arange(1, len(sizes) + 1))[::-1])
    return max(3, int(np.count_nonzero(tails > precision * sizes[0])))


def _economised(factor: series.Series, terms: int) -> tuple[Array, Array]:
    """The series cut after `terms` Chebyshev polynomials, in powers of t: shape (n, terms, width).

    Also the sizes of that and of all that it misses, shape (n, 2, width). The norm is the largest
    value plus the largest slope, which multiplies across axes. The rounding joins `factor.error`.
    """
    computed, *shape = factor.coefficients.shape
    a, (forth, back) = factor.coefficients.reshape(computed, -1), _chebyshev(computed)
    cut, powers = back[:terms, :terms] @ forth[:terms, terms:], np.arange(computed)
    kept = a[:terms] + cut @ a[terms:]
    size = (1 + powers[:terms]) @ np.abs(kept)
    growth = (1 + powers[:terms]) @ np.abs(back[:terms, :terms]) @ forth[:terms, terms:]
    rounding = size + 2 * computed * (growth + 1 + powers[terms:]) @ np.abs(a[terms:])
    factor.error[...] += EPS * rounding.reshape(shape)
    missed = (1 + powers[terms:] ** 2) @ np.abs(forth[terms:] @ a) + factor.error.ravel()
    sizes = np.stack([size, missed]).reshape(2, *shape)
    return kept.reshape(terms, *shape).swapaxes(0, 1), sizes.swapaxes(0, 1)


@cache
def _chebyshev(terms: int) -> tuple[Array, Array]:
    """The matrices from powers of t to Chebyshev polynomials, and back. They are exact."""
    forth, back = np.eye(terms), np.eye(terms)
    for j in range(2, terms):
        degrees = range(j % 2, j + 1, 2)
        forth[degrees, j] = [math.comb(j, (j - k) // 2) / 2 ** (j - (k > 0)) for k in degrees]
        back[:, j] = 2 * np.roll(back[:, j - 1], 1) - back[:, j - 2]
    return forth, back


def _cheapest(shape: tuple[int, ...], factors: list[Array], count: int) -> Products:
    """The way to the products at `count` nodes that touches the fewest pixels."""
    if len(shape) > 1 and math.prod(map(len, factors)) <= 4 * count:
        return on_lattice
    slabs = len(factors[0]) * math.prod(shape[1:])
    return on_nodes if slabs < count * math.prod(f.shape[2] for f in factors[1:]) else one_by_one


def one_by_one(
    image: Array, first: list[Indices], factors: list[Array], index: Sequence[Indices]
) -> Array:
    """The image's products with each choice of one row an axis, shape (n, rows, ..., rows).

    Along axis a, node i has the rows factors[a][k] on the window that starts at first[a][k], where
    k = index[a][i].
    """
    widths, count, rows = [f.shape[2] for f in factors], len(index[0]), factors[0].shape[1]
    windows, result = sliding_window_view(image, widths), np.empty((count, rows**image.ndim))
    for part in chunks(count, math.prod(widths), IN_CACHE):
        partial = windows[tuple(start[k[part]] for start, k in zip(first, index, strict=True))]
        for factor, k in zip(factors, index, strict=True):
            partial = partial.reshape(len(partial), factor.shape[2], -1).mT @ factor[k[part]].mT
        result[part] = partial.reshape(len(partial), -1)
    return result.reshape(count, *[rows] * image.ndim)


def on_lattice(
    image: Array, first: list[Indices], factors: list[Array], index: Sequence[Indices]
) -> Array:
    """`one_by_one`, through the products at all nodes. In memory the nodes' axis comes last."""
    partial, rows, nodes = image.T[None], factors[0].shape[1], 1
    for size, start, factor in zip(image.shape[::-1], first[::-1], factors[::-1], strict=True):
        planes = np.ascontiguousarray(partial).reshape(len(partial), size, -1)
        partial = np.empty((len(planes), rows, len(start), planes.shape[2]))
        for node, (low, own) in enumerate(zip(start.tolist(), factor.copy(), strict=True)):
            np.matmul(own, planes[:, low : low + own.shape[1]], out=partial[:, :, node])
        partial = partial.reshape(len(planes) * rows, len(start), -1, nodes).swapaxes(1, 2)
        nodes *= len(start)
    partial = partial.reshape(len(partial), nodes)
    places = np.ravel_multi_index(index, [len(start) for start in first])
    if not np.array_equal(places, np.arange(nodes)):
        partial = partial.take(places, axis=1)
    return partial.reshape(*[rows] * image.ndim, -1).T


def on_nodes(
    image: Array, first: list[Indices], factors: list[Array], index: Sequence[Indices]
) -> Array:
    """`one_by_one`, where nodes that agree along the first axes share the products along those."""
    order, rows = np.lexsort(index[::-1]), factors[0].shape[1]
    ranked = np.array(index)[:, order]
    leads = np.logical_or.accumulate(np.diff(ranked, prepend=-1) != 0)
    axes = list(zip(image.shape, first, factors, strict=True))
    result, done = np.empty((len(order), rows**image.ndim)), 0
    start = np.ascontiguousarray(image)[None], np.zeros(len(order), dtype=np.intp)
    for part in _finished(*start, axes, ranked, leads):
        result[order[done : done + len(part)]], done = part, done + len(part)
    return result.reshape(-1, *[rows] * image.ndim)


def _finished(
    partial: Array,
    group: Indices,
    axes: list[tuple[int, Indices, Array]],
    index: Indices,
    leads: Mask,
) -> Iterator[Array]:
    """The products of sorted nodes, in parts, from those along the earlier axes: partial[group].

    `leads` marks, for each axis that is left, the nodes that differ up to it from the one before.
    """
    if not axes:
        yield partial.reshape(len(partial), -1)[group]
        return
    size, first, factor = axes[0]
    planes = partial.reshape(len(partial), size, -1)
    shape = len(planes), size - factor.shape[2] + 1, factor.shape[2], planes.shape[2]
    windows = np.ndarray(shape, float, planes, 0, (*planes.strides[:2], *planes.strides[1:]))
    starts = np.append(np.flatnonzero(leads[0]), len(group))
    for part in chunks(len(starts) - 1, math.prod(shape[2:]), IN_CACHE):
        at = starts[:-1][part]
        own, run = index[0, at], slice(at[0], starts[part.start + len(at)])
        products = windows[group[at], first[own]].mT @ factor[own].mT
        shared = leads[0, run].cumsum() - 1
        yield from _finished(products, shared, axes[1:], index[1:, run], leads[1:, run])
