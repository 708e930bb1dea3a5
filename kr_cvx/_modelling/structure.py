"""How a model's norms connect its measures, and the unknowns that solvers get in their place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling.substitution import Substitution
from kr_cvx._outline.outline import Multipliers
from kr_cvx._unknown.ties import Family, Tie, families_of
from kr_cvx._unknown.unknown import Unknown
from kr_cvx._util.arrays import Array, Mask

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Structure:
    """A model's measures and all its ties. What solvers see of them is called *inner*.

    The two differ only where a substitution has taken a family's place.
    """

    unknowns: list[Unknown]
    ties: list[Tie]

    @cached_property
    def families(self) -> list[Family]:
        return families_of([each.domain.dimension for each in self.unknowns], self.ties)

    @cached_property
    def substitutions(self) -> list[Substitution]:
        tied = [family for family in self.families if family.ties]
        return list(filter(None, (Substitution.of(f, self.unknowns, self.ties) for f in tied)))

    @cached_property
    def replaced(self) -> dict[int, int]:
        """For each tie whose argument is an unknown, the number of that."""
        families = [each.family for each in self.substitutions]
        return {k: member for f in families for k, member in zip(f.ties, f.members, strict=True)}

    @cached_property
    def kept(self) -> list[int]:
        """The numbers of the other ties."""
        return [k for k in range(len(self.ties)) if k not in self.replaced]

    @cached_property
    def inner_unknowns(self) -> list[Unknown]:
        return self._with(self.unknowns, [each.arguments for each in self.substitutions])

    @property
    def inner_families(self) -> list[Family]:
        """Their ties are numbered among those that are `kept`."""
        number = {k: place for place, k in enumerate(self.kept)}
        return [
            replace(family, ties=tuple(number[k] for k in family.ties if k in number))
            for family in self.families
        ]

    def inner_measures(self, measures: Sequence[Measure]) -> list[Measure]:
        return self._with(measures, [each.arguments_of(measures) for each in self.substitutions])

    def inner_starts(self, starts: Sequence[Measure | None]) -> list[Measure | None]:
        """The same for a start, in which measures may be missing."""
        pairs = zip(starts, self.unknowns, strict=True)
        filled = [start or Measure.empty(unknown.domain.dimension) for start, unknown in pairs]
        inner = self.inner_measures(filled)
        return [None if start is None else own for start, own in zip(starts, inner, strict=True)]

    def outer_measures(self, measures: Sequence[Measure]) -> list[Measure]:
        return self._mapped(measures, Substitution.measures_of)

    def outer_z(self, z: Sequence[Any]) -> list[Any]:
        return self._mapped(z, Substitution.z_of)

    def inner_entries(self, entries: Sequence[Mask]) -> list[Mask]:
        return self._mapped(entries, Substitution.entries_of)

    def outer_duals(self, duals: Multipliers) -> Multipliers:
        """Those of the measures, and of all ties."""
        tau = list(duals.tau)
        ties = dict(zip(self.kept, duals.ties, strict=True))
        for k, member in self.replaced.items():
            ties[k] = np.pad([tau[member]], (0, len(self.ties[k].reference)))
            tau[member] = 0.0
        u = self._mapped(duals.u, Substitution.duals_of_measures)
        return replace(duals, u=u, tau=tau, ties=[ties[k] for k in range(len(self.ties))])

    def inner_duals(self, duals: Multipliers) -> Multipliers:
        """The inverse of `outer_duals`."""
        tau = list(duals.tau)
        for k, member in self.replaced.items():
            tau[member] = float(duals.ties[k][0])
        u = self._mapped(duals.u, Substitution.duals_of_arguments)
        return replace(duals, u=u, tau=tau, ties=[duals.ties[k] for k in self.kept])

    def obstacle(self, family: Family) -> tuple[int, str] | None:
        """A tie that keeps a family from being solved without a grid, and why."""
        if not family.ties or family.ties[0] in self.replaced:
            return None
        if not all(self.unknowns[member].nonneg for member in family.members):
            return family.ties[-1], (
                "without a grid, signed measures need one domain, no tie to a non-negative one, "
                "and norms whose arguments determine them, one for each; here there are "
                f"{len(family.ties)} different norms for {len(family.members)} measure(s)"
            )
        tree = {member: member for member in family.members}
        for number in family.ties:
            tie = self.ties[number]
            if fault := _fault_of(tie):
                return number, fault
            first, last = tree[tie.members[0]], tree[tie.members[-1]]
            if len(tie.members) > 1 and first == last:
                return number, "it closes a ring of norms, and without a grid they must form trees"
            tree = {member: first if label == last else label for member, label in tree.items()}
        return None

    def _mapped(self, items: Sequence[Item], function: Any) -> list[Item]:
        """The items, with those of each substitution's family passed through its function."""
        parts = [
            function(each, [items[member] for member in each.family.members])
            for each in self.substitutions
        ]
        return self._with(items, parts)

    def _with(self, items: Sequence[Item], parts: list[list[Item]]) -> list[Item]:
        found = list(items)
        for substitution, part in zip(self.substitutions, parts, strict=True):
            for member, item in zip(substitution.family.members, part, strict=True):
                found[member] = item
        return found


def _fault_of(tie: Tie) -> str:
    """Why a tie of non-negative measures is no edge of a tree; empty if it is one."""
    weights: Array = tie.reference.weights
    if len(tie.members) == 1:
        return "the reference has negative weights, but the measure is non-negative" * bool(
            (weights < 0).any()
        )
    if len(tie.members) > 2 or tie.factors[1] > 0 or weights.any():
        return "without a grid, a norm takes one non-negative measure less one other or known one"
    return ""
