"""Norms that tie a model's measures to each other, and the families that they form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Value
from kr_cvx._util.linalg import components


@dataclass(frozen=True, eq=False)
class Tie(Value):
    """The norm of Σ factor·measure − reference, over the measures with the numbers `members`."""

    norm: KRNorm
    members: tuple[int, ...]
    factors: tuple[float, ...]  # The first is 1.
    reference: Measure

    def combination(self, measures: Sequence[Measure]) -> Measure:
        """Σ factor·measure, from all of the model's measures."""
        total = Measure.empty(self.reference.dimension)
        for member, factor in zip(self.members, self.factors, strict=True):
            total += factor * measures[member]
        return total

    def __call__(self, measures: Sequence[Measure]) -> float:
        return float(self.norm(self.combination(measures) - self.reference))


@dataclass(frozen=True, eq=False)
class Family(Value):
    """Measures that norms connect, and the numbers of those ties. A lone measure has none.

    Masses in proportion to the `scales` count alike in the ties. `known` has the points of all
    references, which a grid must hold.
    """

    members: tuple[int, ...]
    ties: tuple[int, ...]
    scales: Array
    known: Array

    def largest_weight(self, ties: Sequence[Tie]) -> float:
        """That of any reference, for a member whose scale is 1."""
        own = [ties[number] for number in self.ties]
        weights = [np.abs(tie.reference.weights).max(initial=0) / self.scale(tie) for tie in own]
        return float(max(weights, default=0))

    def scale(self, tie: Tie) -> float:
        """That of a tie's argument."""
        return float(self.scales[self.members.index(tie.members[0])])


def families_of(dimensions: Sequence[int], ties: Sequence[Tie]) -> list[Family]:
    """Those of measures of these dimensions, in the order of their first members."""
    pairs = [(tie.members[0], member) for tie in ties for member in tie.members]
    labels = components(len(dimensions), *np.array(pairs, dtype=np.intp).reshape(-1, 2).T)
    found = []
    for label in dict.fromkeys(labels):
        members = tuple(np.flatnonzero(labels == label).tolist())
        own = tuple(k for k, tie in enumerate(ties) if labels[tie.members[0]] == label)
        nowhere = np.empty((0, dimensions[members[0]]))
        known = np.vstack([nowhere, *(ties[k].reference.points for k in own)])
        found.append(Family(members, own, _scales(members, [ties[k] for k in own]), known))
    return found


def _scales(members: tuple[int, ...], ties: list[Tie]) -> Array:
    """Those at which the terms of each tie are of one size, unless a ring forbids that."""
    scales = {members[0]: 1.0}
    while len(scales) < len(members):
        for tie in ties:
            terms = dict(zip(tie.members, np.abs(tie.factors), strict=True))
            sizes = [scales[member] * terms[member] for member in terms if member in scales]
            for member in terms if sizes else ():
                scales.setdefault(member, sizes[0] / terms[member])
    return np.array([scales[member] for member in members])
