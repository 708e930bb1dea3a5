"""Products of an image with outer products of short factors, as a few products of matrices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kr_cvx._util.arrays import Array, Indices, chunks

# Windows that start in one block share a product. These are its possible sides, in windows.
SIDES = (2.5, 1.2, 0.6, 0.3)
# In multiplications: the cost of a block's calls, and of touching a pixel of its box.
BLOCK_COST, PIXEL_COST = 1e5, 8

Block = tuple[slice, tuple[slice, ...]]  # Its windows, and the box that holds them.


@dataclass(frozen=True)
class Windows:
    """Outer products of one factor an axis, each on a window of an image.

    They are held in the `order` of their blocks, with the factors widened by zeros to the box that
    holds all windows of a block. Factor a has shape (n, rows, box's width along a).
    """

    shape: tuple[int, ...]
    order: Indices
    blocks: list[Block]
    factors: list[Array]

    @staticmethod
    def of(
        shape: tuple[int, ...], first: list[Indices], factors: list[Array], repeats: int = 1
    ) -> "Windows":
        """The windows that start at `first`, with factors of shape (n, rows, width).

        Each product is expected to take so many `repeats` of the image at once.
        """
        count, corners, widths = len(first[0]), [], []
        for size, start, factor, side in zip(
            shape, first, factors, _sides(shape, factors, repeats), strict=True
        ):
            widths.append(side + factor.shape[2] - 1)
            corners.append(np.minimum(start // side * side, size - widths[-1]))
        key = np.ravel_multi_index(corners, shape)
        order = key.argsort(kind="stable")
        key, place = key[order], np.empty_like(order)
        place[order] = np.arange(count)
        wide = [
            widened(factor, place, start - corner, width)
            for start, corner, factor, width in zip(first, corners, factors, widths, strict=True)
        ]
        leaders = [0, *((key[1:] != key[:-1]).nonzero()[0] + 1).tolist()] if count else []
        leading = order[leaders]
        edges = [
            [slice(low, low + width) for low in corner[leading].tolist()]
            for corner, width in zip(corners, widths, strict=True)
        ]
        members, boxes = map(slice, leaders, [*leaders[1:], count]), zip(*edges, strict=True)
        return Windows(shape, order, list(zip(members, boxes, strict=True)), wide)

    def contract(self, image: Array, rows: int) -> Array:
        """The image's products with each choice of one of the first `rows` rows of each factor."""
        lead, *rest = (factor[:, :rows] for factor in self.factors)
        across, image = math.prod(factor.shape[2] for factor in rest), image.reshape(self.shape)
        result = np.empty((len(lead), *[rows] * len(self.shape)))
        for part, blocks in self._batches(rows * across):
            left = lead[part].reshape(-1, lead.shape[2])
            partial = np.empty((len(left), across))
            for own, box in blocks:
                own = slice(rows * own.start, rows * own.stop)
                np.matmul(left[own], image[box].reshape(-1, across), out=partial[own])
            partial = partial.reshape(-1, rows, across)
            result[self.order[part]] = _finished(partial, [factor[part] for factor in rest])
        return result

    def _batches(self, entries: int) -> Iterator[tuple[slice, list[Block]]]:
        """Runs of windows whose `entries` stay in the cache, with their shares of the blocks."""
        k = 0
        for part in chunks(len(self.order), entries, 2**17) if self.blocks else ():
            low, high, shares = part.start, part.stop, []
            while k < len(self.blocks):
                own, box = self.blocks[k]
                shares.append((slice(max(own.start, low) - low, min(own.stop, high) - low), box))
                k += own.stop <= high
                if own.stop >= high:
                    break
            yield part, shares


def widened(factor: Array, place: Indices, shift: Indices, width: int) -> Array:
    """Zeros of this width along the last axis, with factor[i] at place[i] from shift[i] on."""
    wide, own = np.zeros((*factor.shape[:-1], width)), factor.shape[-1]
    shifts = (*factor.shape[:-1], width - own + 1, own)
    shifted = np.ndarray(shifts, float, wide, 0, (*wide.strides, wide.itemsize))
    shifted[place, ..., shift, :] = factor
    return wide


def _sides(shape: tuple[int, ...], factors: list[Array], repeats: int) -> list[int]:
    """The sides of the blocks, in pixels, that make a product cheapest."""
    (count, rows, _), choices = factors[0].shape, []
    for share in SIDES:
        sides, blocks, box = [], 1, repeats
        for size, factor in zip(shape, factors, strict=True):
            starts = size - factor.shape[2] + 1
            along = math.ceil(starts / max(share * factor.shape[2], 1))
            sides.append(-(-starts // along))
            blocks, box = blocks * along, box * (sides[-1] + factor.shape[2] - 1)
        cost = min(blocks, count) * (BLOCK_COST + PIXEL_COST * box) + count * rows * box
        choices.append((cost, sides))
    return min(choices)[1]


def contract_each(image: Array, first: list[Indices], factors: list[Array]) -> Array:
    """`Windows.contract` with all rows, from a copy of each window."""
    image, widths = np.ascontiguousarray(image, float), [factor.shape[2] for factor in factors]
    starts = [size - width + 1 for size, width in zip(image.shape, widths, strict=True)]
    # NumPy copies a row of a window twice as fast if it is a single item.
    row, strides = np.dtype((np.void, 8 * widths[-1])), image.strides + image.strides[:-1]
    windows = np.ndarray(starts + widths[:-1], row, image, 0, strides)
    (lead, *rest), across = factors, math.prod(widths[1:])
    partial = np.empty((*lead.shape[:2], across))
    for part in chunks(len(lead), widths[0] * across, 2**16):
        copies = windows[tuple([start[part] for start in first])].view(float)
        np.matmul(lead[part], copies.reshape(-1, widths[0], across), out=partial[part])
    return _finished(partial, rest)


def _finished(partial: Array, factors: list[Array]) -> Array:
    """The products along the other axes, from those along the first: shape (n, rows, pixels)."""
    count, rows, across = partial.shape
    for k, factor in enumerate(factors, 1):
        across //= factor.shape[2]
        partial = partial.reshape(count, rows**k, factor.shape[2], across)
        if across > 1:
            partial = factor[:, None] @ partial
        elif rows > 1:
            partial = partial[..., 0] @ factor.mT
        else:
            partial = np.vecdot(partial[..., 0], factor)
    return partial.reshape(count, *[rows] * (len(factors) + 1))


def on_lattice(image: Array, axes: list[Windows]) -> Array:
    """The image's products with each choice of one window and one row an axis.

    Each of `axes` holds 1D windows in rising order. The shape is (n₁, rows, ..., n_d, rows).
    """
    shape: list[int] = []
    for windows in axes:
        factor, (size,) = windows.factors[0], windows.shape
        image = image.reshape(math.prod(shape), size, -1)
        result = np.empty((len(image), math.prod(factor.shape[:2]), image.shape[2]))
        for own, (box,) in windows.blocks:
            rows = factor[own].reshape(-1, factor.shape[2])
            out = result[:, own.start * factor.shape[1] : own.stop * factor.shape[1]]
            if image.shape[2] == 1:
                np.matmul(image[:, box, 0], rows.T, out=out[..., 0])
            else:
                np.matmul(rows, image[:, box], out=out)
        image, shape = result, [*shape, *factor.shape[:2]]
    return image.reshape(shape)


def window_offsets(x: Array, reach: float, size: int) -> tuple[Indices, Array]:
    """The first pixel of a window that reaches so far around each x, and x less its pixels."""
    width = min(int(2 * reach) + 1, size)
    first = np.minimum(np.maximum(np.ceil(x - reach), 0), size - width)
    return first.astype(np.intp), (x - first)[:, None] - np.arange(width)
