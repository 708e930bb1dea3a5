"""The dual function sampled on a lattice."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._arrays import Array, Indices, Mask
from kr_cvx._limits import check_size
from kr_cvx._operators.base import resolutions, scanner
from kr_cvx._problem import Problem


class Lattice:
    """Nodes over the domain's bounding box, `density` to a resolution, walls included."""

    def __init__(self, problem: Problem, density: float) -> None:
        lower, upper = problem.domain.lower, problem.domain.upper
        counts = np.maximum(np.ceil(density * (upper - lower) / resolutions(problem.operator)), 2)
        check_size(
            "scan_nodes",
            float(np.prod(counts + 1)),
            "the domain, against the operator's resolution,",
            "check that both have the same units, or solve it in pieces",
        )
        self.spacing: Array = (upper - lower) / counts
        self.axes = [
            np.linspace(low, high, int(count) + 1)
            for low, high, count in zip(lower, upper, counts, strict=True)
        ]
        self.shape = tuple(map(len, self.axes))
        self.sample = scanner(problem.operator, self.axes)

    def margin(self, width: Indices | int) -> "Margin":
        return Margin(np.array(self.shape), np.ones(len(self.shape), dtype=np.intp) * width)

    def points(self, nodes: Indices) -> Array:
        """The positions of nodes given by flat index."""
        index = np.unravel_index(nodes, self.shape)
        return np.stack([axis[i] for axis, i in zip(self.axes, index, strict=True)], axis=-1)


@dataclass(frozen=True)
class Margin:
    """The lattice with a margin, so that a neighbour is a fixed offset in a flat array."""

    shape: Indices
    width: Indices

    @cached_property
    def _padded(self) -> tuple[int, ...]:
        return tuple(self.shape + 2 * self.width)

    def pad(self, values: Array | float, fill: float) -> Array:
        padded = np.full(self._padded, fill)
        padded[tuple(slice(w, w + n) for w, n in zip(self.width, self.shape, strict=True))] = values
        return padded.ravel()

    def offsets(self, steps: Indices) -> Indices:
        """The flat offsets of steps of shape (k, d)."""
        return steps @ np.cumprod((1, *self._padded[:0:-1]))[::-1]

    def enter(self, nodes: Indices) -> Indices:
        """Flat indices in the padded array, from flat indices in the lattice."""
        return self.offsets(np.stack(np.unravel_index(nodes, tuple(self.shape)), -1) + self.width)

    def leave(self, places: Indices) -> Indices:
        index = np.stack(np.unravel_index(places, self._padded), -1) - self.width
        return np.ravel_multi_index(tuple(index.T), tuple(self.shape))


@dataclass(frozen=True)
class Scan:
    """The values of q on a lattice."""

    lattice: Lattice
    values: Array

    @cached_property
    def flat(self) -> Array:
        return self.values.ravel()

    @cached_property
    def _margin(self) -> Margin:
        return self.lattice.margin(1)

    @cached_property
    def steps(self) -> Indices:
        """The steps to a node's neighbours, shape (3^d − 1, d)."""
        around = itertools.product((-1, 0, 1), repeat=self.values.ndim)
        return np.array([step for step in around if any(step)])

    @cached_property
    def _padded(self) -> Array:
        return self._margin.pad(self.values, np.nan)

    def around(self, nodes: Indices, steps: Indices) -> Array:
        """The values one of `steps` from each node, shape (n, k); NaN outside the lattice."""
        return self._padded[self._margin.enter(nodes)[:, None] + self._margin.offsets(steps)]

    def summits(self, nodes: Indices, heights: Array) -> Mask:
        """Which nodes are at least as high as their neighbours among `nodes`."""
        places, field = self._margin.enter(nodes), self._margin.pad(-np.inf, -np.inf)
        field[places] = heights
        highest = np.arange(len(nodes))
        for offset in self._margin.offsets(self.steps):
            # A tie goes to the earlier node, so that a plateau has few summits.
            compare = np.greater if offset < 0 else np.greater_equal
            highest = highest[compare(heights[highest], field[places[highest] + offset])]
        return np.bincount(highest, minlength=len(nodes)) > 0

    def shortfall(self, nodes: Indices) -> Array:
        """A generous guess at how far a summit between the nodes can rise above them."""
        unit = np.eye(self.values.ndim, dtype=np.intp)
        rises = self.around(nodes, np.vstack([unit, -unit])) - self.flat[nodes, None]
        forward, backward = rises[:, : len(unit)], rises[:, len(unit) :]
        bend = np.abs(forward + backward)
        one_sided = np.fmax(np.abs(forward), np.abs(backward))
        return np.where(np.isnan(bend), 2 * one_sided, bend).sum(axis=1) / 4

    def steep(self, slope: float) -> Indices:
        """The nodes next to which |∇q| may reach `slope`."""
        total = np.zeros(self.values.shape)
        for axis, spacing in enumerate(self.lattice.spacing):
            values, sums = self.values.swapaxes(0, axis), total.swapaxes(0, axis)
            rise = values[1:] - values[:-1]
            rise *= 1 / spacing
            rise *= rise
            sums[1:-1] += np.maximum(rise[1:], rise[:-1])
            # At a wall the slope can be twice that of the one difference there.
            sums[0] += 4 * rise[0]
            sums[-1] += 4 * rise[-1]
        return np.flatnonzero(total >= slope**2)
