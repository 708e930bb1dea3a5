"""The dual function sampled on a lattice."""

import itertools
import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from kr_cvx._geometry.boundary import meets
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.base import Bounded, Scanner
from kr_cvx._pricing.dual import Space
from kr_cvx._util.arrays import Array, Indices, Mask, cached_property, chunks, lengths
from kr_cvx._util.limits import check_memory, check_size, check_time

Rough = NDArray[np.float32]
Field = TypeVar("Field", Array, Rough)

NODE_BYTES = 64  # What a node of the search takes, with all that is derived from it.
SAMPLE = 97  # Every so many nodes show most changes of q. A prime falls in step with few rows.


class Lattice:
    """Nodes over the domain's bounding box, `density` to a resolution, walls included."""

    stride = 1.0  # In resolutions: the longest step that a climb from its nodes needs.

    def __init__(self, space: Space, density: float) -> None:
        lower, upper = space.domain.lower, space.domain.upper
        counts = self.counts(space, density)
        check_size(
            "scan_nodes",
            float(np.prod(counts + 1)),
            "the domain, against the operator's resolution,",
            "check that both have the same units, or solve it in pieces",
        )
        check_memory(NODE_BYTES * np.prod(counts + 1), "the search", "solve it in pieces")
        self.spacing: Array = (upper - lower) / counts
        self.axes = [
            np.linspace(low, high, int(count) + 1)
            for low, high, count in zip(lower, upper, counts, strict=True)
        ]
        self.shape = tuple(map(len, self.axes))
        self.diagonal = float(lengths(self.spacing))
        self.sample = self._scanner(space)
        # The steps to a node's neighbours: forward, the axes first, and then the same backward.
        d = len(self.shape)
        ahead = [step for step in itertools.product((1, 0, -1), repeat=d) if step > (0,) * d]
        steps = np.array(sorted(ahead, key=lambda step: sum(map(abs, step))))
        self.steps = np.concatenate([steps, -steps])
        self.strides = np.array([math.prod(self.shape[axis + 1 :]) for axis in range(d)])
        # Each wall has one bit. A node holds those that it is on, and a step those that stop it.
        bits = 4 ** np.arange(d)
        self.walls = np.zeros(self.shape, dtype=np.min_scalar_type(4**d - 1))
        for axis, bit in enumerate(bits.tolist()):
            self.walls.swapaxes(0, axis)[:1] |= bit
            self.walls.swapaxes(0, axis)[-1:] |= 2 * bit
        stops = (((self.steps < 0) + 2 * (self.steps > 0)) @ bits).astype(self.walls.dtype)
        offsets, axial = self.steps @ self.strides, np.abs(self.steps).sum(axis=1) == 1
        self._ways = {
            False: (offsets[:, None], stops[:, None]),
            True: (offsets[axial, None], stops[axial, None]),
        }

    @staticmethod
    def counts(space: Space, density: float) -> Array:
        """The number of its intervals along each axis."""
        sides = space.domain.upper - space.domain.lower
        return np.maximum(np.ceil(density * sides / space.operator.resolution), 2)

    def scan(self, u: Array) -> "Scan":
        return Scan(self.sample(u), self)

    @staticmethod
    def over(space: Space, density: float) -> "Lattice":
        """The kind of lattice that suits the domain."""
        return (Lattice if space.boundary.fills_box else FoldedLattice)(space, density)

    def _scanner(self, space: Space) -> Scanner:
        self.rim = self.unused = np.empty(0, dtype=np.intp)
        return space.operator.scanner(self.axes)

    def filled(self, values: Field, fill: float) -> Field:
        """The values, with `fill` at the nodes that stand for no point of the domain."""
        if len(self.unused):
            values = values.copy()
            values.flat[self.unused] = fill
        return values

    def beside(self, nodes: Indices, axial: bool = False) -> Indices:
        """The neighbours (k, n) of nodes, all or along the axes, in the order of `steps`.

        A node stands in for each neighbour that it lacks.
        """
        offsets, stops = self._ways[axial]
        return nodes + offsets * ((self.walls.take(nodes) & stops) == 0)

    @cached_property
    def coordinates(self) -> Array:
        """The positions of all nodes, shape (d, nodes)."""
        return np.ascontiguousarray(lattice(self.axes).T)

    def points(self, nodes: Indices) -> Array:
        """The positions (n, d) of nodes given by flat index, or (n, k, d) of nodes (k, n)."""
        index = np.unravel_index(nodes, self.shape)
        return np.array([axis[i] for axis, i in zip(self.axes, index, strict=True)]).T

    def distances(self, nodes: Indices, points: Array) -> Array:
        """From nodes (k, n) to points (n, d)."""
        return lengths(np.subtract(self.points(nodes), points[:, None], order="F")).T

    def window(self, radius: float) -> list[int]:
        """The shape of a box of nodes that holds all within `radius` of any one point."""
        return np.minimum(2 * radius // self.spacing + 1, self.shape).astype(np.intp).tolist()

    def around(self, points: Array, radius: float) -> tuple[Indices, Array]:
        """Those boxes around n points: their nodes and the distances, of shape (*window, n)."""
        nodes, squares = np.zeros(1, dtype=np.intp), np.zeros(1)
        for axis, count in enumerate(self.window(radius)):
            x, along = points[:, axis], self.axes[axis]
            index = np.minimum(along.searchsorted(x - radius), len(along) - count)
            index = index + np.arange(count)[:, None]
            nodes = nodes[..., None, :] + index * self.strides[axis]
            squares = squares[..., None, :] + (along[index] - x) ** 2
        return nodes, np.sqrt(squares, out=squares)


class FoldedLattice(Lattice):
    """The lattice of a domain that does not fill its box.

    The nodes of the `rim`, just outside, stand for their nearest points on the boundary. Those
    beyond it are `unused`.
    """

    def _scanner(self, space: Space) -> Scanner:
        nodes = lattice(self.axes)
        near, inside = meets(space.boundary, nodes, self.spacing), space.domain.contains(nodes)
        self.rim, self.unused = np.flatnonzero(near & ~inside), np.flatnonzero(~near)
        # The user's own function may have no values outside the domain.
        whole = space.operator.scanner(self.axes) if isinstance(space.operator, Bounded) else None
        single = self.rim if whole and len(self.rim) else np.flatnonzero(near)
        self._near, self._on_rim = near, near & ~inside
        self.coordinates[:, self.rim] = space.domain.project(nodes[self.rim]).T
        sample = space.operator.sampler(self.points(single))

        def scan(u: Array) -> Array:
            values = whole(u) if whole else np.empty(self.shape)
            values.flat[single] = sample(u)
            values.flat[self.unused] = values.flat[single[0]]  # This leaves q's range as it is.
            return values

        return scan

    def beside(self, nodes: Indices, axial: bool = False) -> Indices:
        beside = super().beside(nodes, axial)
        return np.where(self._near[beside], beside, nodes)

    def points(self, nodes: Indices) -> Array:
        return self.coordinates.take(nodes, axis=1).T

    def around(self, points: Array, radius: float) -> tuple[Indices, Array]:
        nodes, distances = super().around(points, radius)
        at = self._on_rim[nodes.ravel()].nonzero()[0]
        distances.put(at, lengths(self.points(nodes.take(at)) - points[at % len(points)]))
        return nodes, distances


def keep_summits(found: Mask, field: Array, axes: int, sign: int = 1) -> None:
    """Keep of `found` the maxima of sign·field along each of its first axes.

    Of two equal values the earlier counts as higher. `found` must be contiguous.
    """
    flat, kept, stride = field.ravel(), found.ravel(), field.size
    for axis in range(axes):  # Flat comparisons are the fastest along any axis.
        check_time()
        stride //= field.shape[axis]
        rises = np.empty(len(flat) + stride, dtype=bool)
        into, out_of = rises[:-stride], rises[stride:]
        np.greater(flat[stride:], flat[:-stride], out=into[stride:])
        at_walls = rises.reshape(-1, stride)[:: field.shape[axis]]
        at_walls[...] = True
        kept &= into if sign > 0 else out_of
        at_walls[...] = False
        np.greater(kept, out_of if sign > 0 else into, out=kept)


@dataclass(frozen=True)
class Sampled:
    """The values of q at the nodes of a search."""

    values: Array

    @cached_property
    def flat(self) -> Array:
        return self.values.ravel()

    def is_within(self, tolerance: float, other: "Sampled") -> bool:
        """Whether the two differ by at most this at every node."""
        tries = (slice(None, None, every) for every in (SAMPLE, 1))
        return all(np.abs(self.flat[at] - other.flat[at]).max() <= tolerance for at in tries)

    def at(self, points: Array) -> Array:
        """q at some of the points that are nodes, and NaN at the others."""
        return np.full(len(points), np.nan)


@dataclass(frozen=True)
class Scan(Sampled):
    """Those on a lattice."""

    lattice: Lattice

    @cached_property
    def highest(self) -> float:
        return float(self.flat.max())

    @cached_property
    def lowest(self) -> float:
        return float(self.flat.min())

    @property
    def range(self) -> float:
        return self.highest - self.lowest

    @cached_property
    def rough(self) -> Rough:
        """q over its range, less a constant, in single precision. That is enough to pick seeds."""
        offset = min(max(self.lowest, 0), self.highest)
        values = self.values - offset if offset else self.values
        rough = np.empty(values.shape, dtype=np.float32)
        return np.divide(values, self.range or 1, out=rough, casting="same_kind")

    def at(self, points: Array) -> Array:
        """q at those of the points that are nodes, and NaN at the others."""
        lattice, corner = self.lattice, np.array([axis[:1] for axis in self.lattice.axes])
        index = np.rint((np.ascontiguousarray(points.T) - corner) / lattice.spacing[:, None])
        nodes = np.asarray(
            np.ravel_multi_index(tuple(index.astype(np.intp)), lattice.shape, "clip")
        )
        return np.where((lattice.points(nodes).T == points.T).all(axis=0), self.flat[nodes], np.nan)

    def peaks(self, sign: int, least: float) -> Indices:
        """The local maxima of sign·q that reach `least`. Ties are as in `keep_summits`."""
        if least > (self.highest if sign > 0 else -self.lowest):
            return np.empty(0, dtype=np.intp)
        field = self.lattice.filled(self.values, -sign * np.inf)
        found = np.ascontiguousarray(field >= least if sign > 0 else field <= -least)
        keep_summits(found, field, field.ndim, sign)
        nodes = found.ravel().nonzero()[0]
        if field.ndim == 1:
            return nodes
        kept = np.empty(len(nodes), dtype=bool)
        for part in chunks(len(nodes), len(self.lattice.steps)):
            beside = self.lattice.beside(nodes[part])
            rises = sign * (self.flat[beside] - self.flat[nodes[part]])
            beaten = (rises > 0) | ((rises == 0) & (sign * beside < sign * nodes[part]))
            kept[part] = ~beaten.any(axis=0)
        return nodes[kept]

    def shortfall(self, nodes: Indices) -> Array:
        """A generous guess at how far a maximum between the nodes can rise above them."""
        beside, d = self.lattice.beside(nodes, axial=True), self.values.ndim
        rises, lacking = self.flat[beside] - self.flat[nodes], beside == nodes
        bends = np.abs(rises[:d] + rises[d:]) * np.where(lacking[:d] | lacking[d:], 0.5, 0.25)
        return bends.sum(axis=0)

    def steep(self, slope: float) -> Mask:
        """The nodes next to which |∇q| may reach `slope`."""
        lattice, flat, shortest = self.lattice, self.rough.ravel(), self.lattice.spacing.min()
        total, rises, steepest = (np.empty_like(self.rough) for _ in range(3))
        for axis, stride in enumerate(lattice.strides.tolist()):
            # Flat differences are the fastest along any axis.
            rise = np.subtract(flat[stride:], flat[:-stride], out=rises.ravel()[:-stride])
            if lattice.spacing[axis] > shortest:
                rise *= float(shortest / lattice.spacing[axis])
            rise *= rise
            target = steepest if axis else total
            np.maximum(rise[stride:], rise[:-stride], out=target.ravel()[stride:-stride])
            # At a wall the slope can be twice that of the one difference there.
            into, along = target.swapaxes(0, axis), rises.swapaxes(0, axis)
            into[0], into[-1] = 4 * along[0], 4 * along[-2]
            if axis:
                total += steepest
        steep = total >= min(float(slope * shortest) / self.range, 4 * total.ndim) ** 2
        steep.flat[lattice.rim] = True  # Its points are closer than its nodes.
        steep.flat[lattice.unused] = False
        return steep
