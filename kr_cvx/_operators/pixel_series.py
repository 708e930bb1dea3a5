"""Polynomials that enclose an image blurred by a Gaussian. See docs/method/proof.md."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kr_cvx._operators import series
from kr_cvx._operators.kernels import ROOT_TWO_PI
from kr_cvx._operators.series import Patches
from kr_cvx._operators.windows import Windows, on_lattice, window_offsets
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks


def pixel_patches(
    u: Array, sigma: Array, doubt: float, centres: Array, half: Array, precision: float
) -> Patches:
    """`Bounded.patches` for every image within `doubt` of u at each pixel."""
    rho = float(np.max(half / sigma))
    radius = series.gaussian_radius(rho, precision / u.size)
    distinct, index = zip(*(np.unique(x, return_inverse=True) for x in centres.T), strict=True)
    first, crop, factors = [], [], []
    for width, size, x, h in zip(sigma.tolist(), u.shape, distinct, half, strict=True):
        start, z = window_offsets(x, (radius + 0.01) * width, size)
        crop.append(slice(start[0], start[-1] + z.shape[1]))
        first.append(start - start[0])
        terms = series.terms_for(series.gaussian_tail, rho, precision)
        expansion = series.gaussian_series(z / width, h / width, terms)
        factors.append(series.scaled(expansion, 1 / (ROOT_TWO_PI * width)))
    coefficients, bounds = _truncated(factors, precision)

    def products(image: Array, rows: list[Array]) -> Array:
        if math.prod(map(len, distinct)) > 4 * len(centres):
            slabs = len(distinct[0]) * math.prod(image.shape[1:])
            if slabs < 4 * len(centres) * math.prod(row.shape[2] for row in rows[1:]):
                return on_nodes(image, first, rows, index)
            starts, own = ([a[k] for a, k in zip(x, index, strict=True)] for x in (first, rows))
            return Windows.of(image.shape, starts, own).contract(image, rows[0].shape[1])
        each = zip(image.shape, first, rows, strict=True)
        whole = on_lattice(image, [Windows.of((n,), [start], [r]) for n, start, r in each])
        return whole.transpose(*range(0, whole.ndim, 2), *range(1, whole.ndim, 2))[index]

    image = u[tuple(crop)]
    sizes = products(np.abs(image), bounds).reshape(len(centres), -1)
    rounding = (sum(factor.shape[2] for factor in bounds) + 8) * EPS
    error = sizes[:, 1:].sum(axis=1) + rounding * sizes.sum(axis=1)
    largest = max(u.max(), -u.min())
    error += doubt * math.prod(rows.sum(axis=(1, 2)).max() for rows in bounds)
    beyond = series.gaussian_size_beyond(radius, rho, u.ndim)
    error += beyond * u.size * (largest + doubt) / np.prod(ROOT_TWO_PI * sigma)
    return Patches(products(image, coefficients), error * (1 + rounding))


def _truncated(factors: list[series.Series], precision: float) -> tuple[list[Array], list[Array]]:
    """The fewest terms that give the precision on a typical window, shape (n, terms, width).

    Also the sizes of those terms and of all that they miss, shape (n, 2, width). The norm is
    Σ (1 + j)·|aⱼ|, which bounds a function and its slope and multiplies across axes.
    """
    weights = np.arange(1.0, len(factors[0].coefficients) + 1)[:, None, None]
    sizes = [np.abs(factor.coefficients) * weights for factor in factors]
    by_degree = np.max([size.sum(axis=2).max(axis=1) for size in sizes], axis=0)
    terms = max(3, int(np.sum(np.cumsum(by_degree[::-1]) > precision * by_degree[0])))
    bounds = [
        np.stack([size[:terms].sum(axis=0), size[terms:].sum(axis=0) + factor.error], axis=1)
        for size, factor in zip(sizes, factors, strict=True)
    ]
    return [factor.coefficients[:terms].transpose(1, 0, 2) for factor in factors], bounds


def on_nodes(
    image: Array, first: list[Indices], factors: list[Array], index: Sequence[Indices]
) -> Array:
    """`on_lattice` at some nodes only, shape (n, rows, ..., rows).

    Along axis a, node i has the window that starts at first[a][index[a][i]]. Nodes that agree along
    the first axes share the products along those.
    """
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
    windows = sliding_window_view(partial.reshape(len(partial), size, -1), factor.shape[2], axis=1)
    starts = np.append(np.flatnonzero(leads[0]), len(group))
    for part in chunks(len(starts) - 1, math.prod(windows.shape[2:]), 2**17):
        at = starts[:-1][part]
        own, run = index[0, at], slice(at[0], starts[part.start + len(at)])
        products = windows.mT[group[at], first[own]].mT @ factor[own].mT
        shared = leads[0, run].cumsum() - 1
        yield from _finished(products, shared, axes[1:], index[1:, run], leads[1:, run])
