"""From a model's expressions to its outline, and from a solver's values back to them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.compiled import Compiled, Values
from kr_cvx._cvxpy.evaluation import Evaluation, Sized, Undefined
from kr_cvx._cvxpy.internals import Negation, Sum, known_nonnegative
from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling.conditioning import conditioned
from kr_cvx._modelling.variable import Distance, Mass, Measured, MeasureVariable, Term, nodes_of
from kr_cvx._operators.base import Operator
from kr_cvx._outline.outline import Measurement, Outline, Score, Unknown
from kr_cvx._util.arrays import Array, Mask


class Slots:
    """The terms of one measure variable, and the variables z and t that stand for them."""

    def __init__(self, measure: MeasureVariable, terms: list[Term]) -> None:
        self.measure = measure
        self.terms = terms
        operators = {id(each.definition): each.definition for each in terms if isinstance(each, Measured)}
        norms: list[Any] = []
        for term in terms:
            if isinstance(term, Distance) and term.definition not in norms:
                norms.append(term.definition)
        self.unknown = Unknown(measure.domain, measure.nonneg, tuple(operators.values()), tuple(norms))
        self._rows = dict(zip(operators, self.unknown.rows, strict=False))
        self.z = cp.Variable(self.unknown.rows[-1].stop)
        self.t = cp.Variable(len(self.unknown.norms_or_variation))

    def stand_in(self, term: Term) -> cp.Expression:
        """The expression in z and t that takes a term's place."""
        if isinstance(term, Distance):
            return known_nonnegative(self.t[self.unknown.norms.index(term.definition)])
        value = self.z[self._place(term)]
        return known_nonnegative(value) if term.is_nonneg() else value

    def values_at(self, measured: Measurement) -> dict[int, Sized]:
        """The value of each term, by its `id()`."""
        noise = Evaluation.rounding * (measured.sizes + measured.lengths @ measured.slopes)
        distances = []
        for norm, reference in self.unknown.norms:
            distance = np.float64(norm.distance(measured.measure, reference))
            terms = norm.alpha * (measured.sizes[-1] + np.abs(reference.weights).sum())
            distances.append(Sized(distance, distance, Evaluation.rounding * terms))
        values = {}
        for term in self.terms:
            if isinstance(term, Distance):
                values[id(term)] = distances[self.unknown.norms.index(term.definition)]
            else:
                at = self._place(term)
                values[id(term)] = Sized(measured.z[at], measured.sizes[at], noise[at])
        return values

    def entries_in(self, constraints: list[cp.Constraint]) -> Mask:
        """The entries of z whose terms stand in these constraints."""
        found = np.zeros(self.z.size, dtype=bool)
        for node in nodes_of(constraints):
            if isinstance(node, Measured | Mass) and node.measure is self.measure:
                found[self._place(node)] = True
        return found

    def _place(self, term: Term) -> slice | int:
        return -1 if isinstance(term, Mass) else self._rows[id(term.definition)]


class Translation:
    """A model's objective and constraints, and the `slots` of its measures."""

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint]) -> None:
        self.original = cp.Problem(objective, list(constraints))
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        self._nodes = list(nodes_of([objective, *constraints]))
        self._objective, *self._constraints = conditioned([objective.args[0], *constraints])
        terms: dict[MeasureVariable, list[Term]] = {}
        for node in nodes_of([self._objective, *self._constraints]):
            if isinstance(node, Term):
                terms.setdefault(node.measure, []).append(node)
        self.slots = [Slots(measure, own) for measure, own in terms.items()]
        stand_ins = {id(term): each.stand_in(term) for each in self.slots for term in each.terms}
        cost = self._objective.tree_copy(stand_ins)
        self._cost = cost if self.sign > 0 else -cost
        self._outlined = [constraint.tree_copy(stand_ins) for constraint in self._constraints]
        anchors = {id(each.measure._anchor) for each in self.slots}
        self.variables = [v for v in self.original.variables() if id(v) not in anchors]

    @property
    def least(self) -> float:
        """A lower bound on the minimised objective, from its sign alone."""
        return 0.0 if self._cost.is_nonneg() else -np.inf

    def outline(self) -> Outline:
        """The model, compiled at its parameters' present values."""
        # This also gives z its columns if no term uses them.
        signs = [each.t + 0 * each.z[-1] >= 0 for each in self.slots]
        compiled = Compiled(cp.Problem(cp.Minimize(self._cost), [*self._outlined, *signs]))
        return Outline(
            compiled=compiled,
            unknowns=[each.unknown for each in self.slots],
            z=[compiled.columns(each.z) for each in self.slots],
            t=[compiled.columns(each.t) for each in self.slots],
            judge=self,
            constrained=[each.entries_in(self._constraints) for each in self.slots],
            least=self.least,
        )

    def score(self, measurements: Sequence[Measurement], variables: Values) -> Score:
        """The verdict of the user's own expressions; see `Judge`."""
        evaluation = self._evaluation(measurements, variables)
        objective = None
        size = 0.0
        with suppress(Undefined):
            objective = self.sign * np.real(evaluation(self._objective).value).item()
            size = np.asarray(evaluation.at_sizes(self._objective)).item()
        is_met: bool | None = True
        for constraint in self._constraints:
            try:
                if not evaluation.meets(constraint):
                    return Score(objective, size, False)
            except Undefined:
                is_met = None
        return Score(objective, size, is_met)

    def _evaluation(self, measurements: Sequence[Measurement], variables: Values) -> Evaluation:
        known: dict[int, Sized] = {}
        for slots, measured in zip(self.slots, measurements, strict=True):
            known |= slots.values_at(measured)
        return Evaluation(variables, known)

    def assign(self, measures: Sequence[Measure], variables: Values, duals: Values) -> None:
        """Give the user's variables and constraints their values."""
        for slots, measure in zip(self.slots, measures, strict=True):
            slots.measure.value = measure
        for variable in self.variables:
            variable.save_value(variables[variable.id])
        for own, copy in zip(self.original.constraints, self._outlined, strict=True):
            if copy.id in duals:
                own.save_dual_value(duals[copy.id])

    def clear(self) -> None:
        """Take all values away, as CVXPY does when there is no solution."""
        duals = [dual for each in self.original.constraints for dual in each.dual_variables]
        for variable in self.variables + duals:
            variable.save_value(None)
        for slots in self.slots:
            slots.measure.value = None

    def fit_of(self, operator: Operator, measure: MeasureVariable) -> tuple[Array | None, Array]:
        """The data and their fit, where the model plainly compares a sum that holds operator @ m.

        Otherwise there are no data, and the fit is that term alone.
        """
        term = Measured(measure._anchor, measure, operator)
        for parts in map(_summands, self._nodes):
            own = [k for k, p in parts if _same(p, term)]
            if own and all(p.shape in ((), term.shape) and p.is_affine() and p.is_real() for _, p in parts):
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
