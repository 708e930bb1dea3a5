"""A model with ordinary variables z = K m and t in the place of each measure's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from kr_cvx._cvxpy.compiled import Compiled, Values
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import LinearMap, Operator, linear_map
from kr_cvx._operators.compose import MassMap, stacked
from kr_cvx._outline.heights import Heights
from kr_cvx._pricing.pricing import Nonnegative, Pricing, Signed
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices, Mask, chunks


@dataclass(frozen=True, eq=False)
class Unknown:
    """One measure of a model, with the operators and the norms that take it.

    Its z holds the data of all operators, and then the mass. Its t holds each norm.
    """

    domain: Domain
    nonneg: bool
    operators: tuple[Operator, ...]
    norms: tuple[tuple[KRNorm, Measure], ...]  # Each with its reference.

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
    def norms_or_variation(self) -> tuple[tuple[KRNorm, Measure], ...]:
        """A measure without a norm gets its total variation, which no term uses."""
        return self.norms or ((KRNorm.total_variation(1), Measure.empty(self.domain.dimension)),)

    @cached_property
    def pricings(self) -> list[Pricing]:
        """The atoms of each norm."""
        kind = Nonnegative if self.nonneg else Signed
        return [
            kind(self.operator, Cost.of(norm), self.domain, reference)
            for norm, reference in self.norms_or_variation
        ]

    @cached_property
    def heights(self) -> Heights:
        return Heights.of(self.maps, self.domain)

    @property
    def largest_reference_weight(self) -> float:
        return float(max(np.abs(each.reference.weights).max(initial=0) for each in self.pricings))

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
    """A measure's z, the size of each entry's terms, and what moving its points by a length does."""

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


@dataclass(frozen=True)
class Score:
    """What a model's own expressions say of a point."""

    objective: float | None  # That which is minimised. None if they give it no finite value.
    size: float  # What it would be if no terms in it cancelled.
    is_met: bool | None  # Whether each constraint holds in its own terms. None if they cannot tell.


class Judge(Protocol):
    """A model in the user's own expressions."""

    def score(self, measurements: Sequence[Measurement], variables: Values) -> Score:
        """The verdict on these measures and these values of the ordinary variables."""


@dataclass(frozen=True, eq=False)
class Outline:
    """A compiled model, in which nothing ties z and t to measures yet.

    `z` and `t` have the columns of each unknown.
    """

    compiled: Compiled
    unknowns: list[Unknown]
    z: list[Indices]
    t: list[Indices]
    judge: Judge
    constrained: list[Mask]  # The entries of each z that a constraint holds.
    least: float  # A lower bound on the minimised objective, from its sign alone.
