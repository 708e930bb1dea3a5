"""A search from scattered nodes, for formulas on which no lattice fits or that have steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kr_cvx._geometry.domain import beside_planes, coarse_points, lattice, spread_points
from kr_cvx._pricing.atoms import Atoms, best_of_each
from kr_cvx._pricing.dual import DualFunction, Space
from kr_cvx._pricing.scan import Lattice, Sampled
from kr_cvx._pricing.seeds import PARTNERS
from kr_cvx._util.arrays import Array, Indices, chunks, lengths, quick_tree


def nodes_for(space: Space, density: float) -> Lattice | Scatter:
    """A lattice with so many nodes to a resolution, unless scattered nodes serve better."""
    operator = space.operator
    if operator.needs_lattice or not operator.has_formula:
        return Lattice.over(space, density)
    fits = np.prod(Lattice.counts(space, density) + 1) <= Scatter.most_nodes(space)
    if fits and space.domain.dimension <= 3 and not operator.kinks:
        return Lattice.over(space, density)
    return Scatter(space, density)


class Scatter:
    """The corners, points all over the domain, the operator's landmarks, and both sides of kinks.

    `neighbours` (k, n) holds the nearest nodes of each that no step parts from it.
    """

    entries: ClassVar = 2**24  # Of the responses at all nodes, unless those nodes are fewer than:
    few_nodes: ClassVar = 2**11
    many_nodes: ClassVar = 2**16
    in_many_dimensions: ClassVar = 2**10  # So many points are spread where no lattice fits at all.

    def __init__(self, space: Space, density: float) -> None:
        domain = space.domain
        operator = space.operator
        d = domain.dimension
        counts = Lattice.counts(space, density)
        most = self.most_nodes(space)
        if d <= 3:
            while np.prod(counts + 1) > most:
                counts[counts.argmax()] = np.ceil(counts.max() / 2)
            even = lattice(
                list(map(np.linspace, domain.lower, domain.upper, counts.astype(int) + 1))
            )
        else:
            counts = np.full(d, 2.0)
            corners = coarse_points(domain, self.few_nodes + self.in_many_dimensions)
            even = np.vstack([corners, spread_points(domain, self.in_many_dimensions)])
        self.spacing: Array = (domain.upper - domain.lower) / counts
        self.stride = max(float(np.max(self.spacing / operator.resolution)), 1.0)

        on_kinks = beside_planes(
            operator.kinks,
            spread_points(domain, len(even)),
            max(len(even) // 4, self.few_nodes // 4),
        )
        nodes = np.vstack([even, operator.landmarks()[:most], on_kinks])
        self.points = np.unique(domain.project(nodes), axis=0)
        self.sample = operator.sampler(self.points)

        places = space.apart(self.points) / self.spacing
        count = min(2 * d + 1, len(places))
        distances, nearest = quick_tree(places).query(places, count)
        is_parted = distances > lengths(counts)
        self.neighbours = np.where(is_parted, np.arange(len(places))[:, None], nearest).T

    @classmethod
    def most_nodes(cls, space: Space) -> int:
        return int(np.clip(cls.entries / space.operator.footprint, cls.few_nodes, cls.many_nodes))

    def scan(self, u: Array) -> Scattered:
        return Scattered(self.sample(u), self)


@dataclass(frozen=True)
class Scattered(Sampled):
    """The values of q at scattered nodes, and the atoms from which they suggest to climb."""

    scatter: Scatter
    most_seeds: ClassVar = 512  # Of one kind.

    def _summits(self, values: Array) -> tuple[Indices, ...]:
        """Where values (..., n) are at least those of their neighbours."""
        return np.nonzero(values >= values[..., self.scatter.neighbours].max(axis=-2))

    def _highest(self, nodes: Indices, values: Array) -> Indices:
        return nodes[np.argsort(-values[nodes], kind="stable")[: self.most_seeds]]

    def diracs(self, sign: int) -> Atoms:
        """At the highest local maxima of sign·q."""
        values = sign * self.values
        (nodes,) = self._summits(values)
        return Atoms.diracs(self.scatter.points[self._highest(nodes, values)], sign)

    def moves(self, dual: DualFunction, lines: Indices) -> Atoms:
        """For each line, those to the highest local maxima of q less the cost."""
        points = self.scatter.points
        found = []
        for part in chunks(len(lines), self.scatter.neighbours.size, 2**20):
            sources = dual.space.reference.points[lines[part]]
            distances = lengths(points - sources[:, None])
            gains = self.values - dual.space.cost(distances)
            line, node = self._summits(gains)
            scores = np.where(distances[line, node] > 0, gains[line, node], -np.inf)
            best = best_of_each(line, scores, 2 * PARTNERS)
            best = best[np.isfinite(scores[best])]
            found.append(
                Atoms.dipoles(points[node[best]], sources[line[best]], lines[part][line[best]])
            )
        return Atoms.join(*found)

    def dipoles(self, dual: DualFunction) -> Atoms:
        """The best from high nodes to low ones, and from nodes to their nearest."""
        scatter = self.scatter
        every = np.arange(len(self.values))
        high = self._highest(self._summits(self.values)[0], self.values)
        low = self._highest(self._summits(-self.values)[0], -self.values)
        # The nearest may lie across a step.
        nearest = quick_tree(scatter.points).query(scatter.points, len(scatter.neighbours))[1]
        heads = np.append(high.repeat(len(low)), every.repeat(nearest.shape[1]))
        tails = np.append(np.tile(low, len(high)), nearest)
        cost = dual.space.cost
        price = cost.between(scatter.points[heads], scatter.points[tails])
        rises = self.values[heads] - self.values[tails]
        useful = np.flatnonzero((rises > 0) & cost.pays(price))
        ratios = rises[useful] / price[useful]
        best = best_of_each(heads[useful], ratios, 1)
        chosen = useful[self._highest(best, ratios)]
        return Atoms.dipoles(scatter.points[heads[chosen]], scatter.points[tails[chosen]])
