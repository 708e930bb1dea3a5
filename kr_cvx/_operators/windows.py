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
    def of(shape: tuple[int, ...], first: list[Indices], factors: list[Array]) -> "Windows":
        """The windows that start at `first`, with factors of shape (n, rows, width)."""
        count, corners, widths = len(first[0]), [], []
        key, sides = np.zeros(count, dtype=np.intp), _sides(shape, factors)
        for size, start, factor, side in zip(shape, first, factors, sides, strict=True):
            starts = size - factor.shape[2] + 1
            corners.append(np.minimum(start // side * side, starts - side))
            widths.append(side + factor.shape[2] - 1)
            key = key * size + corners[-1]
        order = np.argsort(key, kind="stable")
        key, place, wide = key[order], np.empty_like(order), []
        place[order] = np.arange(count)
        for start, corner, factor, width in zip(first, corners, factors, widths, strict=True):
            wide.append(np.zeros((*factor.shape[:2], width)))
            shifts = (*factor.shape[:2], width - factor.shape[2] + 1, factor.shape[2])
            shifted = np.ndarray(shifts, float, wide[-1], 0, (*wide[-1].strides, factor.itemsize))
            shifted[place, :, start - corner] = factor
        leaders = [0, *(np.flatnonzero(key[1:] != key[:-1]) + 1).tolist()] if count else []
        edges = [
            [slice(low, low + width) for low in corner[order[leaders]].tolist()]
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
            count, done = len(left) // rows, rows
            for factor in rest[:-1]:
                partial = factor[part, None] @ partial.reshape(count, done, factor.shape[2], -1)
                done *= rows
            if rest:
                partial = partial.reshape(count, done, -1) @ rest[-1][part].transpose(0, 2, 1)
            result[self.order[part]] = partial.reshape(count, *result.shape[1:])
        return result

    def spread(self, weights: Array) -> Array:
        """The sum of the weighted outer products of the factors' first rows, as a flat image."""
        lead, *rest = (factor[:, 0] for factor in self.factors)
        across, image = math.prod(factor.shape[1] for factor in rest), np.zeros(self.shape)
        weights = weights[self.order, None]
        for part, blocks in self._batches(across):
            left, right = lead[part], weights[part]
            for factor in rest:
                right = (right[:, :, None] * factor[part, None]).reshape(len(left), -1)
            for own, box in blocks:
                view = image[box]
                view += (left[own].T @ right[own]).reshape(view.shape)
        return image.ravel()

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


def _sides(shape: tuple[int, ...], factors: list[Array]) -> list[int]:
    """The sides of the blocks, in pixels, that make a product cheapest."""
    (count, rows, _), choices = factors[0].shape, []
    for share in SIDES:
        sides, blocks, box = [], 1, 1
        for size, factor in zip(shape, factors, strict=True):
            starts = size - factor.shape[2] + 1
            along = math.ceil(starts / max(share * factor.shape[2], 1))
            sides.append(-(-starts // along))
            blocks, box = blocks * along, box * (sides[-1] + factor.shape[2] - 1)
        cost = min(blocks, count) * (BLOCK_COST + PIXEL_COST * box) + count * rows * box
        choices.append((cost, sides))
    return min(choices)[1]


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
