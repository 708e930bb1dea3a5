"""A tree of measures as a part of a model, and the inequality that its prices give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._cvxpy.conic import Extension
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.cuts import Cut
from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.part import Cleaning, Part
from kr_cvx._gridless.conic.trees.pool import NetworkPool
from kr_cvx._gridless.conic.trees.program import (
    AttachedNetwork,
    NetworkReading,
    NetworkSliding,
    TreeLink,
)
from kr_cvx._gridless.conic.trees.sites import Flow
from kr_cvx._outline.outline import Multipliers
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.oracle import Demand
from kr_cvx._trees.tree import Network, PathPrices, TreeDual
from kr_cvx._unknown.ties import Family
from kr_cvx._util.arrays import EPS, Array, Indices


class TiedMeasures(Part[Network, NetworkReading]):
    """Its atoms are paths, which share the nodes and arcs of a network."""

    def __init__(self, scaled: Scaled, family: Family, links: list[Link]) -> None:
        self.scaled = scaled
        self.family = family
        self.links = links
        self.numbers = family.members
        self.link = TreeLink(scaled, family, links)
        self._pool = NetworkPool(self.link)

    def atoms_of(self, measures: Sequence[Measure | None]) -> Network:
        vertices = [np.arange(0)]
        points = [self.link.tree.known_points[:0]]
        for vertex, (number, link) in enumerate(zip(self.numbers, self.links, strict=True)):
            if start := measures[number]:
                points.append(
                    start.points[link.exact.domain.contains(start.points) & (start.weights > 0)]
                )
                vertices.append(np.full(len(points[-1]), vertex))
        return Network.of(np.concatenate(vertices), np.vstack(points))

    def first(self, start: Network | None) -> Network:
        """As in `Part`. Each known measure is offered to its neighbour."""
        tree = self.link.tree
        parts = [] if start is None else [start]
        for leaf, known in enumerate(tree.known, len(self.links)):
            parts.append(Network.of(np.full(len(known), tree.edges_at[leaf][0][1]), known.points))
        return self._pool.completed(parts)

    def attach(
        self, program: Extension, atoms: Network, price: float, sliding: NetworkSliding | None
    ) -> AttachedNetwork:
        return self.link.attach(program, atoms, price, sliding)

    def sliding(
        self, reading: NetworkReading, known: NetworkReading, radius: float, widest: float
    ) -> tuple[Network, NetworkSliding]:
        return self._pool.sliding(reading, known.dual, radius, widest)

    def searchable(self, reading: NetworkReading) -> TreeDual:
        return reading.dual

    def cut(self, reading: NetworkReading, prices: PathPrices) -> PathCut:
        return PathCut(reading, prices, self)

    def add_plain_cuts(self, program: Extension) -> None:
        """The masses at the ends of an edge differ by at most its t."""
        tree = self.link.tree
        held = np.array([0.0] * len(self.links) + [each.weights.sum() for each in tree.known])
        masses = np.array([link.z[-1] for link in self.links])
        first, second = tree.ends.T
        is_unknown = second < len(self.links)
        for sign in 1.0, -1.0:
            rows = program.inequalities(-sign * held[second])
            program.add(rows, self.link.t, 1.0)
            program.add(rows, masses[first], sign)
            program.add(rows[is_unknown], masses[second[is_unknown]], -sign)

    def violators(self, prices: PathPrices, every: bool) -> Network:
        return prices.paths if every else prices.best

    def in_use(self, reading: NetworkReading) -> Network:
        return reading.in_use.network

    def count(self, reading: NetworkReading) -> int:
        return int(reading.used[len(self.link.held) :].sum())

    def renewed(self, new: list[Network], reading: NetworkReading, is_replaced: bool) -> Network:
        return self._pool.renewed(new, reading, is_replaced)

    def cleaned(self, reading: NetworkReading, cleaning: Cleaning) -> Network:
        return self._pool.cleaned(reading, cleaning.faint, cleaning.within)

    def outline_of(self, atoms: Network) -> object:
        return len(atoms)

    def is_lean(self, reading: NetworkReading) -> bool:
        return bool(reading.used.all())

    def measures(self, reading: NetworkReading, keep_dust: bool) -> list[Measure]:
        return self.link.measures_of(reading.flow if keep_dust else reading.in_use)

    def duals(self, reading: NetworkReading) -> list[Array]:
        return [u * link.heights for u, link in zip(reading.dual.u, self.links, strict=True)]

    def reading_of(
        self, measures: Sequence[Measure], duals: Multipliers, unit: float
    ) -> NetworkReading:
        pairs = zip(self.numbers, self.links, strict=True)
        u = [duals.u[number] * link.unit / unit for number, link in pairs]
        ties = [duals.ties[number] / self.scaled.tie_units(number) for number in self.family.ties]
        network = self.atoms_of(measures)
        weights = [measures[k].weights[measures[k].weights > 0] for k in self.numbers]
        scaled = np.concatenate(
            [w / link.unit for w, link in zip(weights, self.links, strict=True)]
        )
        prices = np.array([each[0] for each in ties])
        dual = self.link.dual_of(u, prices, np.concatenate([each[1:] for each in ties]), network)
        flow = Flow(network, scaled, np.empty(0))
        return NetworkReading(flow, flow, np.zeros(len(network)), dual, 0.0)


@dataclass(frozen=True)
class PathCut(Cut):
    """⟨weights, z⟩ ≤ ⟨prices, t⟩ + overcharge·(the members' masses) + constant."""

    reading: NetworkReading
    prices: PathPrices
    part: TiedMeasures
    is_smooth = True
    is_faint = True  # Its overcharge is.

    @property
    def links(self) -> list[Link]:
        return self.part.links

    @property
    def t(self) -> Indices:
        return self.part.link.t

    @cached_property
    def weights(self) -> Array:
        return np.concatenate(self.part.duals(self.reading))

    @property
    def prices_of_t(self) -> Array:
        return self.reading.dual.prices

    @property
    def constant(self) -> float:
        return float(np.concatenate([[], *self.reading.dual.profits]) @ self.part.link.held)

    @property
    def overcharge(self) -> float:
        return self.prices.most

    @property
    def dearest(self) -> float:
        return max(super().dearest, float(self.prices_of_t.max()))

    @property
    def likely_t(self) -> float:
        is_own = self.reading.flow.network.vertex < len(self.links)
        return float(self.reading.flow.weights[is_own].sum()) + min(self.prices.violation, 1)

    @property
    def excess(self) -> float:
        return self.overcharge * self.likely_t

    def demand(self, size: float) -> Demand:
        margin = Link.share * 10 * self.links[0].tol * size / max(self.likely_t, 1)
        return Demand((max(margin, 64 * EPS * self.reading.dual.unit), 0.0))

    def add_to(self, program: Extension, least_slope: float, size: float) -> None:
        largest = max(self.dearest, self.overcharge)
        unit = min(largest, size)
        row = program.inequalities(np.array([self.constant / unit]))
        program.add(row, self.z, -self.weights / unit)
        program.add(row, self.t, self.prices_of_t / unit)
        slope = max(self.overcharge, least_slope * largest)
        program.add(row, [link.t for link in self.links], slope / unit)

    def duals(self) -> tuple[dict[int, tuple[Array, float]], dict[int, Array]]:
        dual = self.reading.dual
        members = zip(self.part.numbers, self.part.duals(self.reading), strict=True)
        first = len(self.links)
        ties = {
            number: np.append(price, dual.profits[end - first] if end >= first else [])
            for number, price, end in zip(
                self.part.family.ties, dual.prices, dual.tree.ends[:, 1], strict=True
            )
        }
        return {number: (u, 0.0) for number, u in members}, ties
