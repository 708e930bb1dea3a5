"""From a model's expressions to its outline, and from a solver's values back to them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.compiled import Compiled, Values
from kr_cvx._cvxpy.evaluation import Evaluation, Outside, Sized, Undefined, dense
from kr_cvx._cvxpy.internals import Negation, Sum, dual_value, known_nonnegative
from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling.conditioning import conditioned
from kr_cvx._modelling.slots import norm_values, slots_and_ties
from kr_cvx._modelling.structure import Structure
from kr_cvx._modelling.terms import Distance, Mass, Measured, Term, nodes_of
from kr_cvx._modelling.variable import MeasureVariable, measures_in, variables_in
from kr_cvx._outline.outline import Outline, Score
from kr_cvx._result.model_result import Setting
from kr_cvx._unknown.unknown import Measurement
from kr_cvx._util.arrays import Array


class Translation:
    """A model's expressions as parts, at its parameters' present values. It is a `Judge`."""

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Sequence[cp.Constraint]
    ) -> None:
        self.objective = objective
        self.constraints = list(constraints)
        self.sign = 1 if isinstance(objective, cp.Minimize) else -1
        self._nodes = list(nodes_of([objective, *constraints]))
        restated = conditioned([objective.args[0], *constraints])
        self._cost, *self._constraints = restated.parts
        self._is_singular = restated.is_singular
        terms = [each for each in nodes_of(restated.parts) if isinstance(each, Term)]
        self.slots, ties, self.tied = slots_and_ties(measures_in(self._nodes), terms)
        self.structure = Structure([each.unknown for each in self.slots], ties)
        self.norms = [node for node in self._nodes if isinstance(node, Distance)]
        self.variables = variables_in(self._nodes)

    @property
    def least(self) -> float:
        """A lower bound on the minimised objective, from its sign alone."""
        return (
            0.0
            if (self._cost.is_nonneg() if self.sign > 0 else self._cost.is_nonpos())
            else -np.inf
        )

    @property
    def obstacle(self) -> str:
        """Why the model cannot be solved without a grid, with the remedy; empty if it can."""
        structure = self.structure
        for family in structure.families:
            if found := structure.obstacle(family):
                return f"{self.tied[found[0]][0].name()}: {found[1]}; use model.solve(Grid(n))"
        norms = [slots.norms for slots in self.slots]
        for tie, member in structure.replaced.items():
            norms[member] = self.tied[tie]
        for slots, own, unknown in zip(self.slots, norms, structure.inner_unknowns, strict=True):
            if not own and not unknown.nonneg:
                return (
                    f"{slots.terms[0].name()}: {slots.measure} is signed and has no norm, so "
                    "nothing limits its size; add norm(m) to the objective or a constraint, or use "
                    "nonneg=True"
                )
            if not unknown.pricing.has_minimiser:
                return (
                    f"{own[0].name()}: with beta = 0 and p = 1 a signed model may have no "
                    "minimiser; use beta > 0, p < 1, nonneg=True or model.solve(Grid(n))"
                )
        return ""

    def renewed(self) -> Translation:
        """That at the parameters' present values, with all that CVXPY has compiled so far."""
        twin = copy.copy(self)
        twin.slots = [each.renewed() for each in self.slots]
        twin.structure = Structure([each.unknown for each in twin.slots], self.structure.ties)
        for name in "_compiled", "outline":
            vars(twin).pop(name, None)
        return twin

    @cached_property
    def _z(self) -> list[cp.Variable]:
        return [cp.Variable(each.rows[-1].stop) for each in self.structure.inner_unknowns]

    @cached_property
    def _t(self) -> list[cp.Variable]:
        """The norm of each unknown, and then each tie that is kept."""
        return [cp.Variable(1) for _ in range(len(self.slots) + len(self.structure.kept))]

    def _stand_ins(self) -> dict[int, cp.Expression]:
        """The expression in z and t that takes the place of each term, by its `id()`."""
        found = {}
        for slots, z in zip(self.slots, self.structure.outer_z(self._z), strict=True):
            for term in slots.terms:
                value = z[slots.place(term)]
                found[id(term)] = known_nonnegative(value) if term.is_nonneg() else value
        norms = [slots.norms for slots in self.slots] + [self.tied[k] for k in self.structure.kept]
        for tie, member in self.structure.replaced.items():
            norms[member] = self.tied[tie]
        for t, terms in zip(self._t, norms, strict=True):
            found |= {id(term): known_nonnegative(abs(term.factor) * t[0]) for term in terms}
        return found

    @cached_property
    def _problem(self) -> cp.Problem:
        stand_ins = self._stand_ins()
        cost = self._cost.tree_copy(stand_ins)
        constraints = [constraint.tree_copy(stand_ins) for constraint in self._constraints]
        # This also gives z its columns if no term uses them.
        signs = [t + 0 * z[-1] >= 0 for t, z in zip(self._t, self._z, strict=False)]
        signs += [t >= 0 for t in self._t[len(self._z) :]]
        return cp.Problem(cp.Minimize(cost if self.sign > 0 else -cost), [*constraints, *signs])

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._problem)

    @cached_property
    def outline(self) -> Outline:
        structure = self.structure
        t = [int(self._compiled.columns(each)[0]) for each in self._t]
        in_constraints = set(map(id, nodes_of(self._constraints)))
        entries = [each.entries_in(in_constraints) for each in self.slots]
        return Outline(
            program=self._compiled.program,
            unknowns=structure.inner_unknowns,
            z=[self._compiled.columns(each) for each in self._z],
            t=t[: len(self.slots)],
            constrained=structure.inner_entries(entries),
            least=self.least,
            families=structure.inner_families,
            ties=[structure.ties[k] for k in structure.kept],
            tied=np.array(t[len(self.slots) :], dtype=np.intp),
        )

    def variables_at(self, x: Array) -> list[Array]:
        """The value of each of the `variables` at a point of the outline."""
        values = self._compiled.variables_at(x)
        return [dense(values[each.id]).reshape(each.shape, order="F") for each in self.variables]

    def duals_at(self, y: Array) -> list[Any]:
        """The dual value of each constraint, from the duals of the outline's rows."""
        values = self._compiled.duals_at(y)
        return [dual_value(each, values.get(each.id)) for each in self.constraints]

    def score(self, measurements: Sequence[Measurement], x: Array) -> Score:
        if self.structure.substitutions:
            measures = self.structure.outer_measures([each.measure for each in measurements])
            return self.score_at(measures, self.variables_at(x))
        return self.score_of(measurements, self.variables_at(x))

    def score_at(self, measures: Sequence[Measure], variables: Sequence[Array]) -> Score:
        """The same for measures that are yet to be measured."""
        operators = [each.unknown.operator for each in self.slots]
        measurements = [
            Measurement.of(operator, measure, operator.resolution)
            for operator, measure in zip(operators, measures, strict=True)
        ]
        return self.score_of(measurements, variables)

    def score_of(self, measurements: Sequence[Measurement], variables: Sequence[Array]) -> Score:
        """The verdict of the user's own expressions, at these values of the `variables`."""
        known: dict[int, Sized] = {}
        for slots, measured in zip(self.slots, measurements, strict=True):
            known |= slots.values_at(measured)
        measures = [each.measure for each in measurements]
        for tie, terms in zip(self.structure.ties, self.tied, strict=True):
            mass = np.abs(tie.factors) @ [measurements[k].sizes[-1] for k in tie.members]
            known |= norm_values(terms, tie(measures), mass)
        evaluation = Evaluation(self._by_id(variables), known)
        objective = None
        size = 0.0
        is_met: bool | None = True
        try:
            objective = self.sign * np.real(evaluation(self._cost).value).item()
            size = np.asarray(evaluation.at_sizes(self._cost)).item()
        except Undefined as error:
            if self._rules_out(error):
                return Score(objective, size, False)
        for constraint in self._constraints:
            try:
                if not evaluation.meets(constraint):
                    return Score(objective, size, False)
            except Undefined as error:
                if self._rules_out(error):
                    return Score(objective, size, False)
                is_met = None
        return Score(objective, size, is_met)

    def _rules_out(self, error: Undefined) -> bool:
        """Whether the compiled rows cannot speak for an expression that has no value.

        Where rounding makes a matrix singular, they hold at nearly any value of its inverse.
        """
        return isinstance(error, Outside) or self._is_singular

    def settings(
        self, measures: Sequence[Measure], variables: Sequence[Array]
    ) -> tuple[Setting, ...]:
        """Each measure's unknown, with the data and the fit of its largest operator."""
        values = dict(zip((each.measure for each in self.slots), measures, strict=True))
        known = {}
        for node in self._nodes:
            if isinstance(node, Measured | Mass):
                value = node.at(values[node.measure])
                known[id(node)] = Sized(value, value, value)
        evaluation = Evaluation(self._by_id(variables), known)
        found = []
        for slots, measure in zip(self.slots, measures, strict=True):
            operator = slots.unknown.largest_operator
            if operator is None:
                found.append(Setting(slots.unknown, None, np.empty(0)))
            else:
                term = Measured(slots.measure._anchor, slots.measure, operator)
                data, fitted = self._fit_of(term, evaluation) or (None, term.at(measure))
                found.append(Setting(slots.unknown, data, fitted))
        return tuple(found)

    def _fit_of(self, term: Measured, evaluation: Evaluation) -> tuple[Array, Array] | None:
        """The data and their fit, if the model plainly compares a sum that holds this term."""
        for parts in self._sums_with[term.measure]:
            own = [sign for sign, part in parts if _same(part, term)]
            is_plain = own and all(
                part.shape in ((), term.shape) and part.is_affine() and part.is_real()
                for _, part in parts
            )
            if is_plain and any(part.is_constant() for _, part in parts):
                data = np.zeros(term.shape)
                fitted = np.zeros(term.shape)
                for sign, part in parts:
                    value = own[0] * sign * dense(evaluation(part).value)
                    if part.is_constant():
                        data -= value
                    else:
                        fitted += value
                return data, fitted
        return None

    @cached_property
    def _sums_with(self) -> dict[MeasureVariable, list[list[tuple[int, Any]]]]:
        """For each measure, the `_summands` of the nodes in which an operator takes it."""
        found: dict[MeasureVariable, Any] = {slots.measure: [] for slots in self.slots}
        for parts in map(_summands, self._nodes):
            for measure in {part.measure for _, part in parts if isinstance(part, Measured)}:
                found[measure].append(parts)
        return found

    def _by_id(self, variables: Sequence[Array]) -> Values:
        return {each.id: value for each, value in zip(self.variables, variables, strict=True)}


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
