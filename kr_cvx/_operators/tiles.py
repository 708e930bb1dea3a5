"""Responses that reach few sensors, held in tiles of neighbouring sensors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._operators.responses import gram_of_pairs
from kr_cvx._util.arrays import Array, Indices, Mask, Matrix, chunks, runs, sums

PADDING = 1.3  # Tiles are multiplied together if their numbers of points differ by at most this.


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

    def apply(self, weights: Array) -> Array:
        pairs = len(self.tile)
        spread = (weights[self.owner], self.tile, np.arange(pairs + 1))
        by_tile = sparse.csc_array(spread, shape=(len(self.tiles.index), pairs))
        return self.tiles.scatter(by_tile @ self.values[0])

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        d, count = self.dimension, self.count
        stops = np.cumsum([d**k for k in range(order + 1)]).tolist()
        products = np.vecdot(self.values[: stops[-1]], self.tiles.gather(u).take(self.tile, axis=0))
        rows = np.array([sums(self.owner, row, count) for row in products])
        return tuple(
            rows[stop - d**k : stop].T.reshape(count, *[d] * k) for k, stop in enumerate(stops)
        )

    def gram(self, weights: Array, order: int) -> Matrix:
        rows, width, count = 1 + order * self.dimension, self.tiles.width, self.count
        root, by_tile = self.tiles.gather(np.sqrt(weights)), np.argsort(self.tile, kind="stable")
        members = np.bincount(self.tile, minlength=len(root))
        first = np.cumsum(members) - members
        keys, products = [np.arange(count) * (count + 1)], [np.zeros((count, rows, rows))]
        for alike in _alike(members):
            most = members[alike[-1]]
            for part in chunks(len(alike), most * rows * max(width, most * rows), 2**17):
                chosen = alike[part]
                used = np.arange(most) < members[chosen, None]
                pairs = by_tile[np.where(used, first[chosen, None] + np.arange(most), 0)]
                block = self.values[:rows].transpose(1, 0, 2)[pairs] * root[chosen, None, None]
                block = block.reshape(len(chosen), most * rows, width)
                inner = (block @ block.transpose(0, 2, 1)).reshape(-1, most, rows, most, rows)
                both, owner = used[:, :, None] & used[:, None], self.owner[pairs]
                keys.append((owner[:, :, None] * count + owner[:, None])[both])
                products.append(inner.transpose(0, 1, 3, 2, 4)[both])
        distinct, same = np.unique(np.concatenate(keys), return_inverse=True)
        total = sparse.csc_array((np.ones(len(same)), same, np.arange(len(same) + 1)))
        blocks = total @ np.concatenate(products).reshape(len(same), rows**2)
        return gram_of_pairs(*np.divmod(distinct, count), blocks.reshape(-1, rows, rows), count)

    def matrix(self, order: int = 0) -> Matrix:
        rows, real = 1 + order * self.dimension, self.tiles.real[self.tile]
        entries = np.bincount(self.owner, real.sum(axis=1), self.count).astype(np.intp)
        starts = np.append(0, np.cumsum(np.tile(entries, rows)))
        columns = np.tile(self.tiles.index[self.tile][real], rows)
        shape = rows * self.count, int(self.tiles.real.sum())
        return sparse.csr_array((self.values[:rows, real].ravel(), columns, starts), shape=shape)


def _alike(members: Indices) -> list[Indices]:
    """The tiles that have members, in groups of about equally many, each in rising order."""
    order = np.argsort(members)[np.count_nonzero(members == 0) :]
    sizes, groups = members[order], []
    while len(order):
        # A small group gains less by its own call than it loses by padding.
        stop = max(np.searchsorted(sizes, PADDING * sizes[0], "right"), 2**11 // sizes[-1] ** 2)
        groups.append(order[:stop])
        order, sizes = order[stop:], sizes[stop:]
    return groups


def pairs_of_runs(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """The pairs of each point and its tiles, which are numbered from its start to its stop."""
    owner, step = runs(stops - starts)
    return owner, starts[owner] + step
