"""The pairs of nodes between which a dipole may pay."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kr_cvx._geometry.cost import Cost
from kr_cvx._pricing.scan import Rough, Scan
from kr_cvx._util.arrays import Array, Indices, Mask, chunks, lengths

NEARLY = 0.85  # A lattice misjudges slopes and directions by less than this factor.
TWINS = 1e-6  # Two nodes may stand for one point. Their move costs this share of a step.
# A node is tried against this many partners, or more while all pairs stay within the total.
STENCIL_NODES, STENCIL_PAIRS = 256, 2e7
# Beyond these pairs, only nodes are tried whose ray comes within this factor of their neighbours'.
FEW_PAIRS, NEAR_RIDGE = 1e5, 1.05
RAYS_LEAVE = 0.15  # About the share of the nodes that are.
INWARDS = 0.25  # Relative to the cheapest move: a rise that a step's bending may feign.
OUTSIDE = 1e20  # So high a partner is never the best, since `Scan.rough` lies within ±1.


def near_pairs(scan: Scan, cost: Cost, reach: float, level: float) -> tuple[Indices, Indices, bool]:
    """Heads and tails at which Ψ, maximised over one end, is a local maximum in the other.

    Only those are kept that may reach `level`. The flag says whether partners were tried out to the
    whole reach.
    """
    lattice, d = scan.lattice, scan.values.ndim
    # Both ends of a best dipole lie where q is as steep as the cost.
    steep = scan.steep(NEARLY * level * float(cost.slope(reach)))
    count, by_rays = np.count_nonzero(steep), d > 1 and not len(lattice.rim)
    tried = max(count * (RAYS_LEAVE if by_rays else 1), 1)
    affordable = max(max(STENCIL_NODES, STENCIL_PAIRS / tried) ** (1 / d) // 2, 1)
    wanted = np.minimum(np.ceil(reach / lattice.spacing), np.array(lattice.shape) - 1)
    stencil = Stencil(scan, cost, np.minimum(wanted, affordable).astype(np.intp), reach)
    by_rays = by_rays and bool(count * np.count_nonzero(stencil.weights) > FEW_PAIRS)
    places = stencil.promising(steep, level) if by_rays else stencil.places(steep)
    best, ratio = stencil.best_partners(places)
    top = stencil.local_maxima(places, ratio)
    sign, ends = stencil.nodes(places[top] + np.outer((0, 1), stencil.offsets[best[top]]))

    points, values = lattice.points(ends), scan.flat[ends]
    drop, paid = sign * (values[0] - values[1]), cost(lengths(points[:, 0] - points[:, 1]))
    shortfall = scan.shortfall(ends.ravel()).reshape(2, -1)
    good = (drop + shortfall[0] + shortfall[1] >= NEARLY * level * paid).nonzero()[0]
    heads, tails = np.where(sign > 0, ends, ends[::-1])[:, good]
    if by_rays:
        heads, tails = _settled(scan, cost, heads, tails)
    return heads, tails, bool(wanted.max() <= affordable)


def _settled(scan: Scan, cost: Cost, heads: Indices, tails: Indices) -> tuple[Indices, Indices]:
    """The distinct pairs that these become as their ends step in turn to better neighbours.

    Rays misjudge a ratio by a few per cent, so the best pair may lie beside all that were tried.
    """
    lattice = scan.lattice
    heads = heads.copy()
    tails = tails.copy()
    moving = np.arange(len(heads))
    while len(moving):
        stepped = np.zeros(len(moving), dtype=bool)
        for ends, partners, sign in ((heads, tails, 1), (tails, heads, -1)):
            nodes = np.vstack([ends[moving], lattice.beside(ends[moving])])
            drops = sign * (scan.flat[nodes] - scan.flat[partners[moving]])
            costs = cost(lattice.distances(nodes, lattice.points(partners[moving])))
            ratios = np.divide(drops, costs, out=np.zeros_like(drops), where=drops > 0)
            best = ratios.argmax(axis=0)  # In a tie the end stays.
            ends[moving] = nodes[best, np.arange(len(moving))]
            stepped |= best > 0
        moving = moving[stepped]
    return np.divmod(np.unique(heads * len(scan.flat) + tails), len(scan.flat))


class Stencil:
    """The moves from a node to all others within `width` nodes along each axis.

    `field` holds q and then −q, flat and with margins, so that a step is a fixed offset between two
    *places* in it. A place is always the higher end of its dipoles. Ratios are in units in which
    q's range and the cheapest move are both 1.
    """

    def __init__(self, scan: Scan, cost: Cost, width: Indices, reach: float) -> None:
        self.lattice = lattice = scan.lattice
        self.cost, self.width, self.sides = cost, width, (2 * width + 1).tolist()
        self.shape = (2, *(lattice.shape + 2 * width).tolist())
        self.inner = tuple(slice(w, -w) for w in width.tolist())
        self.strides = np.array([math.prod(self.shape[k + 2 :]) for k in range(len(width))])
        field = np.full(self.shape, OUTSIDE, dtype=np.float32)
        field[0][self.inner] = lattice.filled(scan.rough, OUTSIDE)
        np.negative(lattice.filled(scan.rough, -OUTSIDE), out=field[1][self.inner])
        self.field = field.ravel()

        self.steps = np.indices(self.sides).reshape(len(width), -1).T - width
        self.offsets, distance = self.steps @ self.strides, lengths(self.steps * lattice.spacing)
        self.cheapest = float(cost(lattice.spacing.min()))
        self.unit = scan.range / self.cheapest
        near = (distance > 0) & (distance <= reach + lattice.diagonal)
        self.weights = np.zeros(len(near), dtype=np.float32)  # Of each step: 1/cost, or 0.
        self.weights[near] = self.cheapest / cost(distance[near])

    def places(self, nodes: Mask) -> Indices:
        """The places of some nodes, in q and then in −q."""
        padded = np.zeros(self.shape[1:], dtype=bool)
        padded[self.inner] = nodes
        places = padded.ravel().nonzero()[0]
        return np.concatenate([places, places + padded.size])

    def nodes(self, places: Indices) -> tuple[Indices, Indices]:
        """For pairs of places (2, n), the sign of q in which they lie, and their nodes."""
        lower, *index = np.unravel_index(places - self.offsets[-1], self.shape)
        return 1 - 2 * lower[0], np.asarray(np.ravel_multi_index(index, self.lattice.shape))

    def best_partners(self, places: Indices) -> tuple[Indices, Rough]:
        """For each place the step with the highest ratio of drop to cost, and that ratio."""
        best, ratio = np.empty(len(places), dtype=np.intp), np.empty(len(places), dtype=np.float32)
        weights_at = self._rim_weights() if len(self.lattice.rim) else lambda _: self.weights
        for part in chunks(len(places), len(self.weights), 2**16):
            ratios = self._windows(self.field, places[part])
            np.subtract(self.field[places[part], None], ratios, out=ratios)
            ratios *= weights_at(places[part])
            best[part] = ratios.argmax(axis=1)
            ratio[part] = ratios[np.arange(len(ratios)), best[part]]
        return best, ratio

    def local_maxima(self, places: Indices, heights: Rough, allowance: float = 1.0) -> Indices:
        """Which places are above zero and as high as their neighbours among them, or nearly so."""
        field = np.zeros(len(self.field), dtype=np.float32)
        field[places] = heights
        highest, heights = np.arange(len(places)), heights * np.float32(allowance)
        offsets, d = (
            self.lattice.steps[: len(self.lattice.steps) // 2] @ self.strides,
            len(self.width),
        )
        for ahead in (offsets[:d, None], offsets[d:, None])[:d]:  # The axes rule out most.
            kept = np.empty(len(places), dtype=bool)
            for part in chunks(len(places), len(ahead), 2**15):
                # A tie goes to the earlier node, so that a plateau has few maxima.
                kept[part] = heights[part] > field.take(places[part] - ahead).max(axis=0)
                kept[part] &= heights[part] >= field.take(places[part] + ahead).max(axis=0)
            at = kept.nonzero()[0]
            highest, places, heights = highest[at], places[at], heights[at]
        return highest

    def promising(self, steep: Mask, level: float) -> Indices:
        """The places that may be the higher end of a best dipole, judged by partners downhill.

        A best dipole follows the gradient at each end that no wall holds.
        """
        on_wall = self.lattice.walls > 0
        places, field = self.places(steep & ~on_wall).reshape(2, -1), self.field
        # A ray leads to each outermost step, and a node takes the one nearest to its way down.
        length, outermost = int(self.width.max()), (np.abs(self.steps) == self.width).any(axis=1)
        shares, number = np.arange(1, length + 1)[:, None, None] / length, outermost.cumsum() - 1
        rays = np.rint(shares * self.steps[outermost]).astype(np.intp)
        distance = np.maximum(lengths(rays * self.lattice.spacing), self.lattice.spacing.min())
        offsets, weights = rays @ self.strides, np.float32(self.cheapest / self.cost(distance))
        ratio = np.empty(places.shape, dtype=np.float32)
        for part in chunks(places.shape[1], length, 2**15):
            ray = number.take(self._way_down(places[0, part]))
            along, weight = offsets.take(ray, axis=1), weights.take(ray, axis=1)
            for side, go in enumerate((np.add, np.subtract)):
                here = places[side, part]
                drops = field.take(here) - field.take(go(here, along))
                drops *= weight
                drops.max(axis=0, out=ratio[side, part])
        high = (ratio.ravel() * np.float64(self.unit) >= NEARLY**2 * level).nonzero()[0]
        places = places.take(high)
        ridges = places[self.local_maxima(places, ratio.take(high), NEAR_RIDGE)]
        return np.concatenate([ridges, self._held(self.places(steep & on_wall), level)])

    def _held(self, places: Indices, level: float) -> Indices:
        """The places on walls that may hold a higher end. There q does not rise inwards."""
        behind, ahead = (self.field.take(places + side * self.strides[:, None]) for side in (-1, 1))
        rise = np.minimum(behind, ahead) - self.field[places]
        held = (np.maximum(behind, ahead) > 1) & (rise * np.float64(self.unit) <= INWARDS * level)
        return places[held.any(axis=0)]

    def _way_down(self, places: Indices) -> Indices:
        """The outermost step that is nearest to the direction in which the field falls."""
        beside, width = self.strides[:, None], np.float32(self.width[:, None])
        way = self.field.take(places - beside) - self.field.take(places + beside)
        way *= np.float32((self.lattice.spacing.min() / self.lattice.spacing[:, None]) ** 2)
        way /= (np.abs(way) / width).max(axis=0) + np.float32(1 / OUTSIDE)
        return np.ravel_multi_index(tuple(np.rint(way + width).astype(np.intp)), self.sides)

    def _windows(self, field: NDArray[np.floating], places: Indices) -> Array:
        """A field's values at all steps from each place. Whole rows copy faster than entries."""
        corner, size = self.offsets[-1], field.itemsize
        shape, row = (len(field) - 2 * corner, *self.sides[:-1]), f"V{size * self.sides[-1]}"
        rows: Array = np.ndarray(shape, row, field, 0, (size, *(size * self.strides[:-1])))
        return rows[places - corner].view(field.dtype).reshape(len(places), len(self.offsets))

    def _rim_weights(self) -> Callable[[Indices], Rough]:
        """The function from places to weights, where those of the rim stand for other points."""
        rim = np.zeros(self.lattice.shape, dtype=bool)
        rim.flat[self.lattice.rim] = True
        on_rim = np.zeros(len(self.field), dtype=bool)
        on_rim[self.places(rim)] = True
        positions = np.zeros((len(self.width), *self.shape[1:]))
        positions[:, *self.inner] = self.lattice.coordinates.reshape(-1, *self.lattice.shape)
        flat = positions.reshape(len(positions), -1)

        def weights_at(places: Indices) -> Rough:
            weights, at = np.tile(self.weights, (len(places), 1)), on_rim[places].nonzero()[0]
            here = places[at] % flat.shape[1]
            squares = sum((self._windows(x, here) - x[here, None]) ** 2 for x in flat)
            costs = np.maximum(self.cost(np.sqrt(squares)) / self.cheapest, TWINS)
            weights[at] = (self.weights > 0) / costs
            return weights

        return weights_at
