"""The dual function sampled on a lattice."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.base import Bounded, Scanner
from kr_cvx._pricing.cuts import meets
from kr_cvx._pricing.dual import Space
from kr_cvx._util.arrays import Array, Indices, Mask
from kr_cvx._util.limits import check_memory, check_size, check_time

NODE_BYTES = 64  # What a node of the search takes, with all that is derived from it.


class Lattice:
    """Nodes over the domain's bounding box, `density` to a resolution, walls included."""

    def __init__(self, space: Space, density: float) -> None:
        lower, upper = space.domain.lower, space.domain.upper
        counts = np.maximum(np.ceil(density * (upper - lower) / space.operator.resolution), 2)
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
        self.sample = self._scanner(space)
        around = itertools.product((-1, 0, 1), repeat=len(self.shape))
        self.steps = np.array([step for step in around if any(step)])  # To a node's neighbours.
        unit = np.eye(len(self.shape), dtype=np.intp)
        self.axis_steps = np.vstack([unit, -unit])
        self.border = self.padding(1)

    @staticmethod
    def over(space: Space, density: float) -> "Lattice":
        """The kind of lattice that suits the domain."""
        return (Lattice if space.boundary.fills_box else FoldedLattice)(space, density)

    def _scanner(self, space: Space) -> Scanner:
        self.rim = self.unused = np.empty(0, dtype=np.intp)
        return space.operator.scanner(self.axes)

    def used(self, wanted: Mask) -> Indices:
        """The nodes that stand for a point of the domain, among those wanted."""
        wanted.flat[self.unused] = False
        return np.flatnonzero(wanted)

    def padding(self, width: Indices | int) -> "Padding":
        return Padding(np.array(self.shape), np.ones(len(self.shape), dtype=np.intp) * width)

    @cached_property
    def coordinates(self) -> Array:
        """The positions of all nodes, shape (d, *shape)."""
        return self.points(np.arange(math.prod(self.shape))).T.reshape(-1, *self.shape)

    def neighbours(self, nodes: Indices, steps: Indices) -> Array:
        """The positions of the nodes one of `steps` from each, shape (n, k, d)."""
        return self.points(nodes)[:, None] + steps * self.spacing

    def points(self, nodes: Indices) -> Array:
        """The positions of nodes given by flat index."""
        index = np.unravel_index(nodes, self.shape)
        return np.array([axis[i] for axis, i in zip(self.axes, index, strict=True)]).T


class FoldedLattice(Lattice):
    """The lattice of a domain that does not fill its box.

    The nodes of the `rim`, just outside, stand for their nearest points on the boundary. Those
    beyond it are `unused`.
    """

    def _scanner(self, space: Space) -> Scanner:
        self._project, nodes = space.domain.project, lattice(self.axes)
        near, inside = meets(space.boundary, nodes, self.spacing), space.domain.contains(nodes)
        self.rim, self.unused = np.flatnonzero(near & ~inside), np.flatnonzero(~near)
        # The user's own function may have no values outside the domain.
        whole = space.operator.scanner(self.axes) if isinstance(space.operator, Bounded) else None
        single = self.rim if whole and len(self.rim) else np.flatnonzero(near)
        sample = space.operator.sampler(self._project(nodes[single]))

        def scan(u: Array) -> Array:
            values = whole(u) if whole else np.empty(self.shape)
            values.flat[single] = sample(u)
            values.flat[self.unused] = values.flat[single[0]]  # This leaves q's range as it is.
            return values

        return scan

    def neighbours(self, nodes: Indices, steps: Indices) -> Array:
        return self._project(super().points(nodes)[:, None] + steps * self.spacing)

    def points(self, nodes: Indices) -> Array:
        return self._project(super().points(nodes))


@dataclass(frozen=True)
class Padding:
    """The lattice with a padding, so that a neighbour is a fixed offset in a flat array."""

    shape: Indices
    width: Indices

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        return tuple((self.shape + 2 * self.width).tolist())

    def pad(self, values: Array, fill: float) -> Array:
        padded = np.full(self._padded, fill)
        padded[tuple(slice(w, w + n) for w, n in zip(self.width, self.shape, strict=True))] = values
        return padded.ravel()

    @cached_property
    def _strides(self) -> Indices:
        return np.array([math.prod(self._padded[axis + 1 :]) for axis in range(len(self.shape))])

    def offsets(self, steps: Indices) -> Indices:
        """The flat offsets of steps of shape (k, d)."""
        return steps @ self._strides

    def enter(self, nodes: Indices) -> Indices:
        """Flat indices in the padded array, from flat indices in the lattice."""
        places, before = nodes + int(self._strides @ self.width), nodes
        for axis in range(len(self.shape) - 1, 0, -1):  # Each line before a node has two margins.
            before = before // int(self.shape[axis])
            places += before * int(2 * self.width[axis] * self._strides[axis])
        return places

    def leave(self, places: Indices) -> Indices:
        index = np.unravel_index(places, self._padded) - self.width[:, None]
        return np.ravel_multi_index(tuple(index), tuple(self.shape))


@dataclass(frozen=True)
class Scan:
    """The values of q on a lattice."""

    lattice: Lattice
    values: Array

    @cached_property
    def flat(self) -> Array:
        return self.values.ravel()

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
    def _padded(self) -> Array:
        return self.padded(self.lattice.border, 1, np.nan)

    def padded(self, padding: Padding, sign: int, fill: float) -> Array:
        """sign·q as a padded, flat array, with `fill` wherever there is no point of the domain."""
        values = sign * self.values if sign < 0 or len(self.lattice.unused) else self.values
        values.flat[self.lattice.unused] = fill
        return padding.pad(values, fill)

    def around(self, nodes: Indices, steps: Indices) -> Array:
        """The values one of `steps` from each node, shape (n, k); NaN outside the lattice."""
        border = self.lattice.border
        return self._padded[border.enter(nodes)[:, None] + border.offsets(steps)]

    def peaks(self, sign: int, least: float) -> Indices:
        """The local maxima of sign·q that reach `least`. A tie goes to the earlier node."""
        border, field = self.lattice.border, self._padded
        below, at_most = (np.less, np.less_equal) if sign > 0 else (np.greater, np.greater_equal)
        found = at_most(sign * least, field)
        if not found.any():
            return np.empty(0, dtype=np.intp)
        # Whole shifted arrays rule out most nodes faster than indices would. NaN rules out none.
        for stride in border.offsets(self.lattice.axis_steps[: self.values.ndim]).tolist():
            check_time()
            found[stride:] &= ~at_most(field[stride:], field[:-stride])
            found[:-stride] &= ~below(field[:-stride], field[stride:])
        places = found.nonzero()[0]
        slanted = border.offsets(self.lattice.steps[np.abs(self.lattice.steps).sum(axis=1) > 1])
        for offset in slanted.tolist():
            beaten = at_most if offset < 0 else below
            places = places[~beaten(field[places], field[places + offset])]
        return border.leave(places)

    def local_maxima(self, nodes: Indices, heights: Array, allowance: float = 1.0) -> Mask:
        """Which nodes are at least as high as their neighbours among `nodes`, or nearly so."""
        border = self.lattice.border
        places, field = border.enter(nodes), np.full(len(self._padded), -np.inf)
        field[places] = heights
        highest, heights = np.arange(len(nodes)), heights * allowance
        for offset in border.offsets(self.lattice.steps).tolist():
            check_time()
            # A tie goes to the earlier node, so that a plateau has few maxima.
            compare = np.greater if offset < 0 else np.greater_equal
            kept = compare(heights, field.take(places + offset)).nonzero()[0]
            highest, places, heights = highest[kept], places[kept], heights[kept]
        found = np.zeros(len(nodes), dtype=bool)
        found[highest] = True
        return found

    def shortfall(self, nodes: Indices) -> Array:
        """A generous guess at how far a maximum between the nodes can rise above them."""
        rises = self.around(nodes, self.lattice.axis_steps) - self.flat[nodes, None]
        forward, backward = rises[:, : self.values.ndim], rises[:, self.values.ndim :]
        bend = np.abs(forward + backward)
        one_sided = np.fmax(np.fmax(np.abs(forward), np.abs(backward)), 0)
        return np.where(np.isnan(bend), 2 * one_sided, bend).sum(axis=1) / 4

    def steep(self, slope: float) -> Indices:
        """The nodes next to which |∇q| may reach `slope`."""
        total, stride = np.zeros(self.values.shape), len(self.flat)
        for axis, spacing in enumerate(self.lattice.spacing):
            stride //= self.values.shape[axis]  # Flat differences are the fastest along any axis.
            rises = np.empty(self.values.shape)
            rise = np.subtract(self.flat[stride:], self.flat[:-stride], out=rises.ravel()[:-stride])
            rise *= 1 / spacing
            rise *= rise
            steepest, along = np.empty(self.values.shape), rises.swapaxes(0, axis)
            np.maximum(rise[stride:], rise[:-stride], out=steepest.ravel()[stride:-stride])
            # At a wall the slope can be twice that of the one difference there.
            steepest.swapaxes(0, axis)[[0, -1]] = 4 * along[[0, -2]]
            total += steepest
        total.flat[self.lattice.rim] = np.inf  # Its points are closer than its nodes.
        return self.lattice.used(total >= slope**2)
