"""Responses that reach few sensors, held in tiles of neighbouring sensors."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._operators.responses import as_jets, gram_of_pairs, jet_rows
from kr_cvx._util.arrays import Array, Indices, Mask, Matrix, runs, sums
from kr_cvx._util.limits import check_time

BLOCK_WIDTH = 192  # About so many sensors share one product in a Gram matrix.


@dataclass(frozen=True)
class Tiles:
    """Every sensor once, in rows of equal length. Places that are not `real` repeat a sensor."""

    index: Indices  # (tiles, width)
    real: Mask

    @staticmethod
    def of_runs(order: Indices, starts: Indices, stops: Indices, width: int) -> Tiles:
        """A tile for each run order[start:stop]."""
        places = starts[:, None] + np.arange(width)
        return Tiles(order[np.minimum(places, stops[:, None] - 1)], places < stops[:, None])

    @staticmethod
    def packed(sensors: Array, width: int) -> Tiles:
        """Roughly cubic tiles: slabs along the first axis, cut along the second, and so on."""
        count, d = sensors.shape
        extent, order = np.ptp(sensors, axis=0) + 1, np.arange(count)
        tiles = -(-count // width)  # In each slab.
        for axis in range(d):
            order = order[np.lexsort((sensors[order, axis], np.arange(count) // (tiles * width)))]
            cuts = extent[axis] * (tiles / extent[axis:].prod()) ** (1 / (d - axis))
            tiles = (
                _divisor_near(tiles, tiles / cuts) if axis else int(np.ceil(tiles / max(cuts, 1)))
            )
        starts = np.arange(0, count, width)
        return Tiles.of_runs(order, starts, np.minimum(starts + width, count), width)

    @property
    def width(self) -> int:
        return self.index.shape[1]

    @cached_property
    def _place(self) -> Indices:
        """Where each sensor stands among the tiles' places."""
        places = np.flatnonzero(self.real)
        return places[np.argsort(self.index.ravel()[places])]

    def gather(self, values: Array) -> Array:
        """Values at the sensors as an array like `index`, zero where that is not real."""
        return values[self.index] * self.real

    def scatter(self, tiled: Array) -> Array:
        """The inverse of `gather`."""
        return tiled.ravel()[self._place]


def _divisor_near(number: int, wanted: float) -> int:
    divisors = np.flatnonzero(number % np.arange(1, number + 1) == 0) + 1
    return int(divisors[np.abs(np.log(divisors / wanted)).argmin()])


class TileFinder:
    """Finds the tiles near a point, by the boxes around their sensors' places (tiles, width, d)."""

    def __init__(self, places: Array) -> None:
        self._low, self._high = places.min(axis=1), places.max(axis=1)
        self._tree = KDTree((self._low + self._high) / 2)
        self._spread = float(np.max(self._high - self._low)) / 2

    def __call__(self, points: Array, radius: float, norm: float = 2) -> tuple[Indices, Indices]:
        """The pairs of a point and a tile within `radius` of it, in the order of the points."""
        near = KDTree(points).sparse_distance_matrix(
            self._tree, radius + self._spread, p=np.inf, output_type="ndarray"
        )
        owner, tile = np.divmod(np.sort(near["i"] * len(self._low) + near["j"]), len(self._low))
        gaps = np.maximum(self._low[tile] - points[owner], points[owner] - self._high[tile])
        kept = np.linalg.norm(np.maximum(gaps, 0), norm, axis=1) <= radius
        return owner[kept], tile[kept]


@dataclass(frozen=True)
class TileResponses:
    """The responses at `count` points, on pairs of a point and a tile in the order of the points.

    `values` has shape (rows, pairs, width). Its rows are the response, then d first derivatives,
    then d² second ones.
    """

    tiles: Tiles
    count: int
    dimension: int
    owner: Indices
    tile: Indices
    values: Array

    def only(self, pairs: Indices) -> TileResponses:
        """The responses and their first derivatives on some of the pairs."""
        values = self.values[: 1 + self.dimension].take(pairs, axis=1)
        return replace(self, owner=self.owner[pairs], tile=self.tile[pairs], values=values)

    @cached_property
    def _by_tile(self) -> sparse.csc_array:
        """The matrix that adds up the pairs of each tile."""
        pairs = len(self.tile)
        entries = np.ones(pairs), self.tile, np.arange(pairs + 1)
        return sparse.csc_array(entries, shape=(len(self.tiles.index), pairs))

    def apply(self, weights: Array) -> Array:
        weighted = copy(self._by_tile)  # SciPy's constructor would cost more than the product.
        weighted.data = weights[self.owner].astype(float, copy=False)
        return self.tiles.scatter(weighted @ self.values[0])

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        return as_jets(self.products(u, order), self.dimension, order)

    def products(self, u: Array, order: int) -> Array:
        """The inner products of u with each row up to this order, shape (rows, count)."""
        seen = self.tiles.gather(u).take(self.tile, axis=0)
        by_pair = np.vecdot(self.values[: jet_rows(self.dimension, order)], seen)
        return np.array([sums(self.owner, row, self.count) for row in by_pair])

    def gram(self, weights: Array, order: int) -> Matrix:
        """The sum over blocks of consecutive tiles, each with the points that reach it."""
        rows, width, count = 1 + order * self.dimension, self.tiles.width, self.count
        together = max(1, BLOCK_WIDTH // width)
        block, place = np.divmod(self.tile, together)
        members, member = _distinct(block * count + self.owner)
        values = np.zeros((rows, len(members), together, width))
        root = self.tiles.gather(np.sqrt(weights)).take(self.tile, axis=0)
        values[:, member, place] = self.values[:rows] * root
        block, owner = np.divmod(members, count)
        bounds = [0, *((block[1:] != block[:-1]).nonzero()[0] + 1).tolist(), len(block)]
        keys, products = [np.arange(count) * (count + 1)], [np.zeros((rows**2, count))]
        for start, stop in pairwise(bounds):
            check_time()
            own, size = owner[start:stop], stop - start
            matrix = values[:, start:stop].reshape(rows * size, together * width)
            inner = (matrix @ matrix.T).reshape(rows, size, rows, size)
            keys.append((count * own[:, None] + own).ravel())
            products.append(inner.transpose(0, 2, 1, 3).reshape(rows**2, size**2))
        pairs, pair = _distinct(np.concatenate(keys))
        blocks = np.array([sums(pair, row) for row in np.concatenate(products, axis=1)])
        return gram_of_pairs(*np.divmod(pairs, count), blocks.reshape(rows, rows, -1), count)

    def matrix(self, order: int = 0) -> Matrix:
        rows, real = 1 + order * self.dimension, self.tiles.real[self.tile]
        entries = np.bincount(self.owner, real.sum(axis=1), self.count).astype(np.intp)
        starts = np.append(0, np.cumsum(np.tile(entries, rows)))
        columns = np.tile(self.tiles.index[self.tile][real], rows)
        shape = rows * self.count, int(self.tiles.real.sum())
        return sparse.csr_array((self.values[:rows, real].ravel(), columns, starts), shape=shape)


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The distinct keys in rising order, and each key's place among them."""
    size = keys.max(initial=0) + 1
    if size > 16 * len(keys):  # Then sorting is faster than a table.
        return np.unique(keys, return_inverse=True)
    present, place = np.zeros(size, dtype=bool), np.empty(size, dtype=np.intp)
    present[keys] = True
    distinct = present.nonzero()[0]
    place[distinct] = np.arange(len(distinct))
    return distinct, place[keys]


def pairs_of_runs(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """The pairs of each point and its tiles, which are numbered from its start to its stop."""
    owner, step = runs(stops - starts)
    return owner, starts[owner] + step
