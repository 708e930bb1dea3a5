"""Signed measures that their norms' arguments determine. Those then are the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy.sparse import csgraph, csr_array

from kr_cvx._geometry.domain import holds
from kr_cvx._geometry.measure import Measure
from kr_cvx._unknown.ties import Family, Tie
from kr_cvx._unknown.unknown import Unknown
from kr_cvx._util.arrays import EPS, Array, Mask


@dataclass(frozen=True, eq=False)
class Substitution:
    """The arguments d = matrix·m − references of as many ties as there are measures m.

    All lists are in the order of the family's members, whose places the arguments take.
    """

    family: Family
    measures: list[Unknown]
    ties: list[Tie]
    matrix: Array
    worst_condition: ClassVar = 1e8

    @staticmethod
    def of(family: Family, unknowns: Sequence[Unknown], ties: Sequence[Tie]) -> Substitution | None:
        """That of a family, if it has one."""
        measures = [unknowns[member] for member in family.members]
        domain = measures[0].domain
        if len(family.ties) != len(measures) or any(each.nonneg for each in measures):
            return None
        if not all(holds(domain, m.domain) and holds(m.domain, domain) for m in measures):
            return None
        own = [ties[number] for number in family.ties]
        matrix = np.zeros((len(own), len(own)))
        for row, tie in zip(matrix, own, strict=True):
            row[[family.members.index(member) for member in tie.members]] = tie.factors
        balanced = matrix * family.scales / np.array([family.scale(tie) for tie in own])[:, None]
        sizes = np.linalg.svd(balanced, compute_uv=False)
        if sizes[0] > Substitution.worst_condition * sizes[-1]:
            return None
        if len(family.known) and not domain.contains(family.known).all():
            return None
        return Substitution(family, measures, own, matrix)

    @cached_property
    def inverse(self) -> Array:
        """That of the matrix, with exact zeros."""
        inverse = np.linalg.inv(self.matrix)
        rounding = len(inverse) * EPS * (np.abs(inverse) @ np.abs(self.matrix) @ np.abs(inverse))
        return np.where(_pattern_of_inverse(self.matrix) & (np.abs(inverse) > rounding), inverse, 0)

    @cached_property
    def arguments(self) -> list[Unknown]:
        """Each has the operators of all measures that it is part of."""
        domain = self.measures[0].domain
        found = []
        for tie, rows in zip(self.ties, self._rows, strict=True):
            operators = tuple(each for k in rows for each in self.measures[k].operators)
            term = tie.norm, Measure.empty(domain.dimension)
            found.append(Unknown(domain, False, operators, term))
        return found

    @cached_property
    def _rows(self) -> list[dict[int, slice]]:
        """For each argument, where its z has the data of each measure that it is part of."""
        found = []
        for column in self.inverse.T:
            own = np.flatnonzero(column).tolist()
            stops = np.cumsum([self.measures[k].operator.size - 1 for k in own]).tolist()
            found.append(dict(zip(own, map(slice, [0, *stops], stops), strict=True)))
        return found

    def measures_of(self, arguments: Sequence[Measure]) -> list[Measure]:
        """m, from d."""
        terms = [d + tie.reference for d, tie in zip(arguments, self.ties, strict=True)]
        nothing = Measure.empty(self.measures[0].domain.dimension)
        return [sum((row[e] * terms[e] for e in row.nonzero()[0]), nothing) for row in self.inverse]

    def arguments_of(self, measures: Sequence[Measure]) -> list[Measure]:
        """d, from all of the model's measures."""
        return [tie.combination(measures) - tie.reference for tie in self.ties]

    def z_of(self, z: Sequence[Any]) -> list[cp.Expression]:
        """That of each measure, from the arguments'."""
        at_rest = self.measures_of([each.reference for each in self.arguments])
        found = []
        for k, (unknown, row) in enumerate(zip(self.measures, self.inverse, strict=True)):
            total: Any = unknown.operator.forward(at_rest[k])
            for e in row.nonzero()[0]:
                total = total + row[e] * z[e][np.r_[self._rows[e][k], z[e].size - 1]]
            found.append(total)
        return found

    def entries_of(self, entries: Sequence[Mask]) -> list[Mask]:
        """Those of each argument's z that go into these entries of the measures'."""
        return [
            np.concatenate([*(entries[k][:-1] for k in rows), [any(entries[k][-1] for k in rows)]])
            for rows in self._rows
        ]

    def duals_of_arguments(self, u: Sequence[Array]) -> list[Array]:
        """The duals of the arguments' z, from the measures'."""
        of_mass = np.array([each[-1] for each in u]) @ self.inverse
        return [
            np.concatenate([*(self.inverse[k, e] * u[k][:-1] for k in rows), [of_mass[e]]])
            for e, rows in enumerate(self._rows)
        ]

    def duals_of_measures(self, u: Sequence[Array]) -> list[Array]:
        """The inverse of `duals_of_arguments`."""
        of_mass = np.array([each[-1] for each in u]) @ self.matrix
        found = []
        for k, row in enumerate(self.inverse):
            e = int(np.abs(row).argmax())
            found.append(np.append(u[e][self._rows[e][k]] / row[e], of_mass[k]))
        return found


def _pattern_of_inverse(matrix: Array) -> Mask:
    """The entries that can differ from zero. Pivoting leaves rounding errors in the others.

    Each unknown is given an equation, and depends on those of the unknowns that this leads to.
    """
    equations = csgraph.maximum_bipartite_matching(csr_array(matrix), perm_type="row")
    steps = csgraph.shortest_path(csr_array(matrix[equations] != 0), unweighted=True)
    return np.isfinite(steps)[:, np.argsort(equations)]
