"""Where each of a model's terms stands among the variables z and t of its outline."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._cvxpy.evaluation import Evaluation, Sized
from kr_cvx._modelling.terms import Distance, Mass, Measured, Term
from kr_cvx._modelling.variable import MeasureVariable
from kr_cvx._unknown.ties import Tie
from kr_cvx._unknown.unknown import Measurement, Unknown
from kr_cvx._util.arrays import Mask


@dataclass(frozen=True, eq=False)
class Slots:
    """One measure variable, its linear terms, and its norms unless those are ties."""

    measure: MeasureVariable
    terms: list[Term]
    norms: list[Distance]  # All are multiples of one.
    unknown: Unknown

    @staticmethod
    def of(measure: MeasureVariable, terms: list[Term], norms: list[Distance]) -> Slots:
        operators = {id(t.definition): t.definition for t in terms if isinstance(t, Measured)}
        own = norms[0].definition if norms else None
        unknown = Unknown(measure.domain, measure.nonneg, tuple(operators.values()), own)
        return Slots(measure, terms, norms, unknown)

    def renewed(self) -> Slots:
        """The same, with nothing remembered of the user's operators."""
        return replace(self, unknown=replace(self.unknown))

    def place(self, term: Term) -> slice | int:
        """That of a linear term in z."""
        if isinstance(term, Mass):
            return -1
        return self.unknown.rows[list(map(id, self.unknown.operators)).index(id(term.definition))]

    def values_at(self, measured: Measurement) -> dict[int, Sized]:
        """The value of each term, by its `id()`."""
        noise = Evaluation.rounding * (measured.sizes + measured.lengths @ measured.slopes)
        values = {}
        for term in self.terms:
            at = self.place(term)
            values[id(term)] = Sized(measured.z[at], measured.sizes[at], noise[at])
        if self.norms:
            distance = self.unknown.distance(measured.measure)
            values |= norm_values(self.norms, distance, measured.sizes[-1])
        return values

    def entries_in(self, nodes: set[int]) -> Mask:
        """The entries of z whose terms are among the nodes with these ids."""
        found = np.zeros(self.unknown.rows[-1].stop, dtype=bool)
        for term in self.terms:
            found[self.place(term)] |= id(term) in nodes
        return found


def norm_values(terms: Sequence[Distance], distance: float, mass: float) -> dict[int, Sized]:
    """Those of multiples of one norm, by their `id()`, if its unknown part holds so much mass."""
    norm, reference = terms[0].definition
    noise = Evaluation.rounding * norm.alpha * (mass + np.abs(reference.weights).sum())
    values = {}
    for term in terms:
        value = np.float64(abs(term.factor) * distance)
        values[id(term)] = Sized(value, value, abs(term.factor) * noise)
    return values


def slots_and_ties(
    measures: Sequence[MeasureVariable], terms: Sequence[Term]
) -> tuple[list[Slots], list[Tie], list[list[Distance]]]:
    """Those of a model's terms, and the terms that are multiples of each tie."""
    number = {measure: k for k, measure in enumerate(measures)}
    linear: list[list[Term]] = [[] for _ in measures]
    equal: dict[object, list[list[Distance]]] = {}
    for term in terms:
        if not isinstance(term, Distance):
            linear[number[term.measure]].append(term)
            continue
        ratios = [(m, f"{ratio:.14e}") for m, ratio in term.ratios.items()]  # 1/(1/49) is not 49.
        groups = equal.setdefault((term.definition[0], *ratios), [])
        alike = [group for group in groups if group[0].definition[1] == term.definition[1]]
        if alike:
            alike[0].append(term)
        else:
            groups.append([term])
    distinct = [group for groups in equal.values() for group in groups]
    counts = np.bincount(
        [number[m] for g in distinct for m in g[0].measures], minlength=len(number)
    )

    own: list[list[Distance]] = [[] for _ in measures]
    tied = []
    for group in distinct:
        m, *others = group[0].measures
        is_allowed = not (m.nonneg and (group[0].definition[1].weights < 0).any())
        if not others and counts[number[m]] == 1 and is_allowed:
            own[number[m]] = group
        else:
            tied.append(group)
    ties = [
        Tie(norm, tuple(number[m] for m in term.measures), tuple(term.ratios.values()), reference)
        for term in (group[0] for group in tied)
        for norm, reference in [term.definition]
    ]
    return list(map(Slots.of, measures, linear, own)), ties, tied
