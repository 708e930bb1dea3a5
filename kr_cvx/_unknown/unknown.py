"""A model's measure as solvers and results see it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._operators.base import LinearMap, Operator, linear_map
from kr_cvx._operators.compose import MassMap, stacked
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.pricing import LEFTOVER, Nonnegative, Pricing, Signed
from kr_cvx._transport import KRNorm
from kr_cvx._unknown.heights import Heights
from kr_cvx._util.arrays import Array, Value, chunks


@dataclass(frozen=True, eq=False)
class Unknown(Value):
    """One measure of a model, with the operators that take it, and its norm unless that is a tie.

    Its z holds the data of all operators, and then the mass. Its t is that norm.
    """

    domain: Domain
    nonneg: bool
    operators: tuple[Operator, ...]
    term: tuple[KRNorm, Measure] | None  # The norm and its reference.

    @cached_property
    def maps(self) -> list[LinearMap]:
        """Those of the operators, and of the mass."""
        return [*map(linear_map, self.operators), MassMap(self.domain.upper - self.domain.lower)]

    @cached_property
    def operator(self) -> LinearMap:
        """K."""
        return stacked(self.maps)

    @cached_property
    def rows(self) -> list[slice]:
        """The part of z that belongs to each operator, and to the mass."""
        stops = np.cumsum([each.size for each in self.maps]).tolist()
        return list(map(slice, [0, *stops], stops))

    @property
    def norm(self) -> KRNorm:
        """A measure without one gets its total variation, which no term uses."""
        return self.term[0] if self.term else KRNorm.total_variation(1)

    @property
    def reference(self) -> Measure:
        return self.term[1] if self.term else Measure.empty(self.domain.dimension)

    @cached_property
    def pricing(self) -> Pricing:
        kind = Nonnegative if self.nonneg else Signed
        return kind(self.operator, Cost.of(self.norm), self.domain, self.reference)

    @cached_property
    def heights(self) -> Heights:
        return Heights.of(self.maps, self.domain)

    @property
    def largest_reference_weight(self) -> float:
        return float(np.abs(self.reference.weights).max(initial=0))

    @property
    def largest_operator(self) -> Operator | None:
        return max(self.operators, key=lambda each: each.size, default=None)

    def atoms_of(self, measure: Measure) -> tuple[Atoms, Array]:
        """The cheapest atoms and masses for as much of a measure as is allowed."""
        pricing = self.pricing
        allowed = self.domain.contains(measure.points) & (measure.weights > pricing.least_weight)
        change = Measure(measure.points[allowed], measure.weights[allowed]) - pricing.reference
        parts = self.norm.decompose(change)
        return pricing.atoms_of(parts.diracs, parts.dipoles)

    def changes(self, measure: Measure) -> tuple[Measure, Measure, Dipoles]:
        """The reference, and the cheapest Diracs and dipoles from it, less what rounding left."""
        parts = self.norm.decompose(measure - self.reference)
        atoms, mass = Atoms.from_change(parts.diracs, parts.dipoles, self.domain.dimension)
        kept = np.flatnonzero(mass > LEFTOVER * np.abs(measure.weights).max(initial=0))
        kept = kept[atoms[kept].in_order()]
        return self.reference, *atoms[kept].change(mass[kept])

    def distance(self, measure: Measure) -> float:
        """What t stands for."""
        return self.norm.distance(measure, self.reference)

    def whole_forward(self, measure: Measure) -> tuple[Array, Array]:
        """z and the size of its terms, with the far tails that a sparse operator leaves out."""
        z = np.zeros(self.operator.size)
        sizes = np.zeros(self.operator.size)
        for part in chunks(len(measure), self.operator.size) if len(measure) else ():
            points = measure.points[part]
            blocks = [each.derivatives(points, 0)[0] for each in self.operators]
            responses = np.hstack([*blocks, np.ones((len(points), 1))])
            z += measure.weights[part] @ responses
            sizes += np.abs(measure.weights[part]) @ np.abs(responses)
        return z, sizes


@dataclass(frozen=True)
class Measurement:
    """A measure's z, the size of each entry's terms, and how fast they change with position."""

    measure: Measure
    z: Array
    sizes: Array
    slopes: Array  # Shape (d, m): Σ |weight|·|∂Kδₓ/∂xₐ|.
    lengths: Array

    @staticmethod
    def of(operator: LinearMap, measure: Measure, lengths: Array) -> Measurement:
        d = operator.dimension
        z = np.zeros(operator.size)
        sizes = np.zeros((1 + d, operator.size))
        for part in chunks(len(measure), operator.footprint * (1 + d)) if len(measure) else ():
            weights = measure.weights[part]
            responses = operator.respond(measure.points[part], 1)
            z += responses.apply(weights)
            sizes += np.kron(np.eye(1 + d), np.abs(weights)) @ abs(responses.matrix(1))
        return Measurement(measure, z, sizes[0], sizes[1:], lengths)
