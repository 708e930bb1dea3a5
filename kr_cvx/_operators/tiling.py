"""The sum of many windows as an image, by one product of matrices for each tile of the image."""

import math
from functools import reduce
from itertools import groupby

import numpy as np

from kr_cvx._operators.windows import widened
from kr_cvx._util.arrays import Array, Indices, runs
from kr_cvx._util.limits import check_time

# A tile's sides in windows, for 1, 2 and more axes: along the last axis, and along the others.
# Larger tiles multiply more zeros, and smaller ones take more calls.
SIDES = {1: (10.0, 0.0), 2: (2.5, 1.25), 3: (1.25, 0.625)}
NARROWEST = 24  # Narrower windows get the tiles of these.


class Tiling:
    """Outer products of one factor (n, width) an axis, on windows that start at `first`.

    The tiles that differ only along the first axis make a column. A window has an entry in each
    column that it meets. Sorted along the first axis, the entries that meet a tile are a run.
    """

    def __init__(self, shape: tuple[int, ...], first: list[Indices], factors: list[Array]) -> None:
        self._shape, self._sides = shape, _sides(shape, [factor.shape[1] for factor in factors])
        self._counts = [-(-size // side) for size, side in zip(shape, self._sides, strict=True)]
        every = window = np.arange(len(first[0]))
        column, pieces = np.zeros_like(every), []
        used: list[Indices] = []  # For each of the other axes, each entry's piece of its factor.
        others = zip(first, factors, self._sides, self._counts, strict=True)
        for start, factor, side, count in list(others)[1:]:
            (tile, shift), width = np.divmod(start, side), factor.shape[1]
            most = min(count, -(-(width - 1) // side) + 1)
            pieces.append(widened(factor, every, shift, most * side).reshape(-1, side))
            entry, step = runs((shift[window] + width - 1) // side + 1)
            window = window[entry]
            column = column[entry] * count + tile[window] + step
            used = [*(piece[entry] for piece in used), window * most + step]
        key, columns = column * shape[0] + first[0][window], math.prod(self._counts[1:])
        order = key.astype(np.min_scalar_type(columns * shape[0])).argsort(kind="stable")
        self._window, key = window[order], key[order]
        self._pieces = [p.take(own[order], axis=0) for p, own in zip(pieces, used, strict=True)]

        # Along the first axis pixel x stands at x mod period, where all windows that meet it agree.
        side, width = self._sides[0], factors[0].shape[1]
        period = side * (-(-(width - 1) // side) + 1)
        cycles = (np.arange(period)[:, None] + np.arange(width)) % period
        lead = np.zeros(len(every) * period)
        lead[cycles.take(first[0] % period, axis=0) + period * every[:, None]] = factors[0]
        self._lead = lead.reshape(-1, period).take(self._window, axis=0).T

        tops, origins = np.arange(0, shape[0], side), shape[0] * np.arange(columns)[:, None]
        starts = key.searchsorted(origins + np.maximum(tops - width + 1, 0))
        stops = key.searchsorted(origins + np.minimum(tops + side, shape[0]))
        column, row = met = (starts < stops).nonzero()
        tiles = np.array([column, tops[row], starts[met], stops[met]]).T.tolist()
        self._columns = [list(own) for _, own in groupby(tiles, lambda tile: tile[0])]

    def image(self, weights: Array) -> Array:
        """The sum of the weighted windows, as a flat image."""
        (height, *sides), (rows, *counts) = self._sides, self._counts
        image = np.zeros((rows * height, math.prod(counts), math.prod(sides)))
        lead = self._lead * weights[self._window]
        for tiles in self._columns:
            check_time()
            low, high = tiles[0][2], tiles[-1][3]
            pieces = [piece[low:high] for piece in self._pieces]
            right = reduce(outer_rows, pieces) if pieces else np.ones((high - low, 1))
            for column, top, start, stop in tiles:
                left = lead[top % len(lead) : top % len(lead) + height, start:stop]
                np.matmul(left, right[start - low : stop - low], image[top : top + height, column])
        d = len(self._shape)
        paired = [k for axis in range(1, d) for k in (axis, axis + d - 1)]
        image = image.reshape(-1, *counts, *sides).transpose(0, *paired)
        image = image.reshape(-1, *map(math.prod, zip(counts, sides, strict=True)))
        return image[tuple(map(slice, self._shape))].ravel()


def outer_rows(first: Array, second: Array) -> Array:
    """The outer products of the rows of two matrices, flattened."""
    shape = len(first), first.shape[1] * second.shape[1]
    return np.einsum("ni,nj->nij", first, second).reshape(shape)


def _sides(shape: tuple[int, ...], widths: list[int]) -> list[int]:
    """The tiles' sides in pixels, which cut each axis as evenly as they can."""
    last, other = SIDES[min(len(shape), 3)]
    shares = [other] * (len(shape) - 1) + [last]
    return [
        math.ceil(size / math.ceil(size / (share * max(width, NARROWEST))))
        for size, share, width in zip(shape, shares, widths, strict=True)
    ]
