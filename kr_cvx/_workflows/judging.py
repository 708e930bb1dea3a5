"""Candidates for a model from elsewhere, judged: a saved result, or anyone's measures.

Importing it loads CVXPY.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kr_cvx._cvxpy.evaluation import Evaluation, dense
from kr_cvx._duality import ProblemEvidence, given_solution
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conic.evidence import OutlineEvidence
from kr_cvx._gridless.conic.solving import solve_outline
from kr_cvx._gridless.log import Log
from kr_cvx._modelling.designs import DesignModel
from kr_cvx._modelling.model import Model, translated
from kr_cvx._modelling.reductions import reduction_of
from kr_cvx._modelling.results import attached, measures_for
from kr_cvx._modelling.translation import Translation
from kr_cvx._outline.candidates import Candidate, Finding
from kr_cvx._outline.given import completed
from kr_cvx._outline.outline import Multipliers, Score
from kr_cvx._outline.scaled import Scaled
from kr_cvx._problem import clipped_to, feasible_in
from kr_cvx._result.certificate import Bound, Certificate, Scale
from kr_cvx._result.core import core_of
from kr_cvx._result.history import history_of
from kr_cvx._result.model_result import ModelResult, entries_of
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.designs import certify_design, given_design
from kr_cvx._workflows.models import result_of_finding, result_of_solution
from kr_cvx._workflows.reduced import certify_reduced, given_reduced


def given_result(
    model: Model,
    given: object,
    name: str,
    seconds: float = 0,
    proof: bool | None = None,
    tol: float = AGCG.tol,
) -> ModelResult:
    """Anyone's measures as a result, with the best ordinary variables for them.

    The bound and the duals come from solving the model.
    """
    parts, shortcut = translated(model)
    measures = _allowed(parts, given)
    method = AGCG(tol, proof=proof)
    if shortcut:
        solution = given_solution(shortcut.problem, measures[0], name, seconds, tol)
        if not parts.obstacle:
            best = method.minimise(shortcut.problem, measures[0], False, None).certificate
            known = replace(
                best,
                objective=solution.objective,
                lower_bound=min(best.lower_bound, solution.objective),
            )
            solution = replace(solution, _core=replace(core_of(solution), proof=known))
        return result_of_solution(parts, shortcut, solution)

    design = DesignModel.of(parts)
    if design and (result := given_design(parts, design, method, measures[0], name, seconds)):
        return result
    reduction = None if parts.obstacle else reduction_of(parts)
    if reduction and (
        result := given_reduced(parts, reduction, method, measures[0], name, seconds)
    ):
        return result
    outline = parts.outline
    measures = parts.structure.inner_measures(measures)
    solved = None if parts.obstacle else solve_outline(outline, parts, method, measures, Log())
    if solved is not None and solved.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    scaled = solved.scaled if solved and solved.scaled else Scaled.first(outline)
    candidate, duals = completed(scaled, parts, measures)
    bound = Bound(
        -math.inf,
        "it has no bound off the grid"
        if solved is None
        else f"the model's solve ended {solved.status.value!r}",
    )
    if solved and solved.multipliers and solved.bound:
        duals = solved.multipliers
        bound = solved.bound
    value = candidate.value if candidate.is_feasible else math.inf
    history = history_of([(value, math.nan, math.nan, sum(map(len, measures)), seconds)])
    return result_of_finding(
        parts, Finding(Status.GIVEN, 0, history, scaled, candidate, duals, bound), name, tol
    )


def certify_result(model: Model, result: ModelResult, proof: bool | None) -> Certificate:
    """The objective at a result's values, and the bound from its duals, both found anew."""
    parts, shortcut = translated(model)
    if not core_of(result).accounts:
        raise ValueError(
            f"the result has no measure, since its status is {result.status!r}; solve it again"
        )
    result = attached(result, parts)
    measures = _allowed(parts, result)
    audit = _Audit(parts, result, measures, proof)
    if shortcut and entries_of(result).y is None:
        u = core_of(result).accounts[0].u[:-1] / abs(shortcut.scale.factor)
        evidence = ProblemEvidence(shortcut.problem, measures[0], u, proof, result.tol)
        found = evidence.certificate()  # With the best background, which the result may not have.
        if parts.variables and (own := audit.score().objective) is not None:
            own = (parts.sign * own - shortcut.scale.constant) / shortcut.scale.factor
            found = replace(found, objective=max(found.objective, own))
        return shortcut.scale.certificate(found)
    if entries_of(result).y is None and (design := DesignModel.of(parts)):
        return certify_design(parts, design, measures[0], proof, result.tol)
    if entries_of(result).y is None and (reduction := reduction_of(parts)):
        return certify_reduced(parts, reduction, result, measures[0], proof)
    return Scale(parts.sign).certificate(audit.certificate())


@dataclass(frozen=True)
class _Audit:
    """A result held against a model, in the terms of the minimised objective."""

    model: Translation
    result: ModelResult
    measures: list[Measure]
    proof: bool | None
    agreement: float = 1e-6  # Of a constraint's dual value with the duals of its compiled rows.

    @cached_property
    def _inner(self) -> list[Measure]:
        return self.model.structure.inner_measures(self.measures)

    def certificate(self) -> Certificate:
        scaled = Scaled.first(self.model.outline)
        multipliers = self._multipliers()
        if self.model.obstacle or not self._duals_agree(multipliers.y):
            doubt = (
                "it has no bound off the grid"
                if self.model.obstacle
                else "its duals contradict each other"
            )
            return self._candidate(scaled).certificate(Bound(-math.inf, doubt), self.model.least)
        found = []
        for _ in range(Scaled.most_changes):
            candidate = self._candidate(scaled)
            evidence = OutlineEvidence(scaled, candidate, multipliers, self.result.tol, self.proof)
            found.append(evidence.certificate())
            better = scaled.at(candidate.x / scaled.conic.units.columns, self._inner)
            if found[-1].relative_gap <= self.result.tol or not better.is_far_from(scaled):
                break
            scaled = better
        return min(found, key=lambda each: (not each.rigorous, each.gap, -each.lower_bound))

    def score(self) -> Score:
        """What the model's own expressions say of the result's values."""
        values = [each.value for each in entries_of(self.result).variables]
        return self.model.score_at(self.measures, values)

    def _candidate(self, scaled: Scaled) -> Candidate:
        """The result's own values, if the best variables for its measures bear them out."""
        best = completed(scaled, self.model, self._inner)[0]
        values = [each.value for each in entries_of(self.result).variables]
        score = self.score()
        has_attributes = all(
            np.allclose(dense(each.project(value)), value, 0, self.agreement * np.abs(value).max())
            for each, value in zip(self.model.variables, values, strict=True)
        )
        if score.is_met is False or not has_attributes:
            return replace(best, is_feasible=False)
        if score.objective is None or score.is_met is None:
            return best
        # Values that meet the constraints only nearly may gain from that.
        gain = max(best.value - score.objective, 0) if best.is_feasible else 0.0
        is_feasible = best.is_feasible or best.miss <= Evaluation.tolerance
        return replace(
            best,
            value=score.objective + gain,
            size=score.size,
            is_feasible=is_feasible,
            worth=0.0,
            is_evaluated=True,
        )

    def _multipliers(self) -> Multipliers:
        """The result's duals. Those of the compiled rows serve only if CVXPY compiles alike."""
        program = self.model.outline.program
        entries = entries_of(self.result)
        x = np.zeros(len(program.c))
        y = np.full(len(program.b), np.nan)
        if (
            entries.x is not None
            and entries.y is not None
            and (len(entries.x), len(entries.y)) == (len(x), len(y))
        ):
            x = entries.x
            y = entries.y
        accounts = core_of(self.result).accounts
        u = [each.u for each in accounts]
        own = Multipliers(x, y, u, [each.price for each in accounts], list(entries.ties))
        return self.model.structure.inner_duals(own)

    def _duals_agree(self, y: Array) -> bool:
        if np.isnan(y).any():
            return True
        for own, entry in zip(self.model.duals_at(y), entries_of(self.result).duals, strict=True):
            first, second = _flat(own), _flat(entry.value)
            if first.shape != second.shape or not np.allclose(
                first, second, self.agreement, atol=0
            ):
                return False
        return True


def _flat(value: object) -> Array:
    parts = value if isinstance(value, tuple) else (value,)
    return np.concatenate([np.ravel(0.0 if each is None else each) for each in parts])


def _allowed(model: Translation, given: object) -> list[Measure]:
    """A measure for each of a model's, in its domain and of its sign up to a solver's rounding."""
    found = []
    measures: Sequence[Measure | None] = measures_for(model, given, "the candidate")
    for slots, measure in zip(model.slots, measures, strict=True):
        if measure is None:
            raise ValueError(f"the candidate has no measure for {slots.measure}; give one for each")
        unknown = slots.unknown
        measure = clipped_to(unknown.pricing, measure, 0.0)
        found.append(feasible_in(unknown.domain, unknown.nonneg, str(slots.measure), measure))
    return found
