"""A model with ordinary variables in the place of its measures' terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.internals import Negation, Sum, known_nonnegative
from kr_cvx._cvxpy.scaling import SharedUnit
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import lattice, spread_points
from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling.variable import Distance, Mass, Measured, MeasureVariable, Term
from kr_cvx._operators.base import Bounded, LinearMap, Operator, linear_map
from kr_cvx._operators.compose import MassMap, stacked
from kr_cvx._pricing.pricing import Nonnegative, Pricing, Signed
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, chunks

PROBES = 8  # Points to a resolution, at which an operator without bounds shows its size.
MOST_PROBES, MOST_RESPONSES = 2**12, 2**24
FAR_OUTSIDE = 1e-2  # A measurement that reaches less of its bound has its peak outside the domain.


@dataclass
class Slots:
    """The variables that stand for one measure: z = K m with the mass last, and one t a norm.

    A non-negative measure without a norm gets its total variation, which no term uses.
    """

    measure: MeasureVariable
    operators: list[Operator] = field(default_factory=list)
    norms: list[tuple[KRNorm, Measure]] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)

    @cached_property
    def operator(self) -> LinearMap:
        """K."""
        sides = self.measure.domain.upper - self.measure.domain.lower
        return stacked([*map(linear_map, self.operators), MassMap(sides)])

    @cached_property
    def pricings(self) -> list[Pricing]:
        """The atoms of each norm."""
        kind, domain = Nonnegative if self.measure.nonneg else Signed, self.measure.domain
        return [kind(self.operator, Cost.of(n), domain, r) for n, r in self.norms_or_variation]

    @property
    def norms_or_variation(self) -> list[tuple[KRNorm, Measure]]:
        nothing = Measure.empty(self.measure.domain.dimension)
        return self.norms or [(KRNorm.total_variation(1), nothing)]

    @cached_property
    def z(self) -> cp.Variable:
        return cp.Variable(self.operator.size)

    @cached_property
    def t(self) -> cp.Variable:
        return cp.Variable(len(self.pricings))

    @cached_property
    def heights(self) -> Array:
        """The largest response of each measurement on the domain, roughly, and never zero."""
        operator, domain = self.operator, self.measure.domain
        cells = (domain.upper - domain.lower) / operator.resolution
        if isinstance(operator, Bounded):
            heights, counts = operator.heights(), np.ceil(cells).astype(int) + 1
            if counts.prod(dtype=float) * operator.footprint <= MOST_RESPONSES:
                nodes = lattice(list(map(np.linspace, domain.lower, domain.upper, counts)))
                seen = _largest_responses(operator, domain.project(nodes))
                heights = np.where(seen < FAR_OUTSIDE * heights, seen, heights)
        else:
            count = int(min(float(np.prod(PROBES * cells + 1)), MOST_PROBES))
            heights = _largest_responses(operator, spread_points(domain, count))
        return np.concatenate([_floored(heights[rows]) for rows in self.rows])

    @cached_property
    def rows(self) -> list[slice]:
        """The part of z that belongs to each operator, and to the mass."""
        stops = np.cumsum([*(operator.size for operator in self.operators), 1]).tolist()
        return list(map(slice, [0, *stops], stops))

    def unit(self, mass: float = 0.0) -> SharedUnit:
        """z and t as multiples of one unit, which is about this mass or else the reference's."""
        alphas = [pricing.cost.alpha for pricing in self.pricings]
        hint = max(np.abs(pricing.reference.weights).max(initial=0) for pricing in self.pricings)
        return SharedUnit([self.z, self.t], np.append(self.heights, alphas), float(mass or hint))

    def note(self, term: Term) -> None:
        """Make room for a term. All terms come before any other use."""
        self.terms.append(term)
        if isinstance(term, Measured) and not any(term.definition is k for k in self.operators):
            self.operators.append(term.definition)
        elif isinstance(term, Distance) and term.definition not in self.norms:
            self.norms.append(term.definition)

    def stand_in(self, term: Term) -> cp.Expression:
        """The expression in z and t that takes a term's place."""
        if isinstance(term, Measured):
            return self.z[self.rows[[k is term.definition for k in self.operators].index(True)]]
        value = self.z[-1] if isinstance(term, Mass) else self.t[self.norms.index(term.definition)]
        return known_nonnegative(value) if term.is_nonneg() else value


def _largest_responses(operator: LinearMap, points: Array) -> Array:
    heights = np.zeros(operator.size)
    for part in chunks(len(points), operator.footprint):
        largest: Any = abs(operator.respond(points[part], 0).matrix()).max(axis=0)
        heights = np.maximum(heights, largest.toarray() if sparse.issparse(largest) else largest)
    return heights


def _floored(heights: Array) -> Array:
    """A measurement that sees next to nothing counts in the unit of its operator's others."""
    return np.where(heights > 1e-12 * heights.max(), heights, heights.max() or 1)


def nodes_of(tree: Any) -> Iterator[Any]:
    """Every node of an objective, a constraint or an expression, each once."""
    seen, pending = set(), [tree]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += reversed(node if isinstance(node, list) else node.args)


class Outline:
    """A model's objective, to be minimised, and its constraints, in terms of `slots`."""

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint]) -> None:
        self.original = cp.Problem(objective, list(constraints))
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        self._nodes = list(nodes_of([objective, *constraints]))
        found: dict[MeasureVariable, Slots] = {}
        terms = [node for node in self._nodes if isinstance(node, Term)]
        for term in terms:
            found.setdefault(term.measure, Slots(term.measure)).note(term)
        self.slots = list(found.values())
        stand_ins = {id(term): found[term.measure].stand_in(term) for term in terms}
        cost = objective.args[0].tree_copy(stand_ins)
        self.cost = cost if self.sign > 0 else -cost
        self.constraints = [constraint.tree_copy(stand_ins) for constraint in constraints]
        anchors = {id(each.measure._anchor) for each in self.slots}
        self.variables = [v for v in self.original.variables() if id(v) not in anchors]

    @property
    def least(self) -> float:
        """A lower bound on the minimised objective, from its sign alone."""
        return 0.0 if self.cost.is_nonneg() else -np.inf

    def problem(self, links: Sequence[cp.Constraint] = ()) -> cp.Problem:
        """The CVXPY problem. Without `links` to a measure, z is free and t only non-negative."""
        signs = [each.t + 0 * each.z[-1] >= 0 for each in self.slots]
        return cp.Problem(cp.Minimize(self.cost), [*self.constraints, *signs, *links])

    def evaluate(self, measures: Sequence[Measure | None]) -> float:
        """Give the measures these values, and return the objective that is minimised."""
        for each, measure in zip(self.slots, measures, strict=True):
            each.measure.value = measure
        with np.errstate(all="ignore"):
            value = self.original.objective.value
        return np.nan if value is None else self.sign * float(np.asarray(value))

    def hand_over_duals(self) -> None:
        """Copy the dual values to the user's constraints."""
        for own, copy in zip(self.original.constraints, self.constraints, strict=True):
            for dual, found in zip(own.dual_variables, copy.dual_variables, strict=True):
                dual.save_value(found.value)

    def clear(self) -> None:
        """Take all values away, as CVXPY does when there is no solution."""
        duals = [dual for each in self.original.constraints for dual in each.dual_variables]
        for variable in self.variables + duals:
            variable.save_value(None)
        self.evaluate([None] * len(self.slots))

    def fit_of(self, operator: Operator, measure: MeasureVariable) -> tuple[Array | None, Array]:
        """The data and their fit, where the model plainly compares a sum that holds operator @ m.

        Otherwise there are no data, and the fit is that term alone.
        """
        term = Measured(measure._anchor, measure, operator)
        for parts in map(_summands, self._nodes):
            own = [k for k, p in parts if _same(p, term)]
            if own and all(p.shape in ((), term.shape) and p.value is not None for _, p in parts):
                known = [k * p.value for k, p in parts if p.is_constant()]
                fitted: Any = own[0] * sum(k * p.value for k, p in parts if not p.is_constant())
                if known:
                    return -own[0] * np.broadcast_to(sum(known), term.shape), fitted
        return None, np.asarray(term.value)


def _summands(node: Any, sign: int = 1) -> list[tuple[int, Any]]:
    """The terms of a sum, or of the difference of an equation's sides, each with its sign."""
    if isinstance(node, cp.constraints.Equality):
        return _summands(node.expr)
    if isinstance(node, Sum | Negation):
        inner = -sign if isinstance(node, Negation) else sign
        return [each for part in node.args for each in _summands(part, inner)]
    return [(sign, node)]


def _same(node: Any, term: Measured) -> bool:
    alike = isinstance(node, Measured) and node.measure is term.measure
    return alike and node.definition is term.definition
