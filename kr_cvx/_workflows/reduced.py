"""A model solved through its `Reduction`. The answer is judged in the user's own expressions.

Importing it loads CVXPY.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, agcg_name
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, Variant
from kr_cvx._modelling.reductions import Reduction
from kr_cvx._modelling.results import accounts_for, entries_for
from kr_cvx._modelling.translation import Translation
from kr_cvx._outline.candidates import Candidate
from kr_cvx._result.certificate import Bound, Certificate, Evidence, Scale
from kr_cvx._result.core import Core, core_of
from kr_cvx._result.history import History, history_of
from kr_cvx._result.model_result import ModelResult, entries_of
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import Array

STOPS = Status.TIME_LIMIT, Status.INTERRUPTED, Status.ITERATION_LIMIT


@dataclass(frozen=True)
class Standing:
    """A candidate, and the way from a variant's bound to its certificate."""

    candidate: Candidate
    scale: Scale
    least: float

    @staticmethod
    def of(model: Translation, scale: Scale, measure: Measure, variables: list[Array]) -> Standing:
        score = model.score_at([measure], variables)
        is_feasible = bool(score.is_met) and score.objective is not None
        value = math.inf if score.objective is None else score.objective
        candidate = Candidate([measure], np.empty(0), value, score.size, 0.0, is_feasible, 0.0)
        return Standing(candidate, scale, model.least)

    def certificate(self, bound: Bound) -> Certificate:
        sign = math.copysign(1, self.scale.factor)
        bound = bound.strictest
        minimised = Bound(sign * self.scale(bound.value), bound.doubt, bound.violation)
        return Scale(sign).certificate(self.candidate.certificate(minimised, self.least))


@dataclass(frozen=True)
class VariantEvidence:
    """A candidate whose bound is yet to be proven from its duals."""

    standing: Standing
    variant: Variant
    duals: ProblemEvidence

    def certificate(self) -> Certificate:
        return self.standing.certificate(self.variant.bound(self.duals))


def solve_reduced(
    model: Translation, reduction: Reduction, method: AGCG, start: Measure | None, log: Log
) -> ModelResult | None:
    """The result, or None if the model needs the general method after all."""
    if not (method.sliding and method.insert_all):
        return None
    found = reduction.variant.solve(reduction.shortcut.problem, method, start, log)
    if found.status in STOPS:
        stopped = replace(found, bound=None)
        return _result(model, reduction, stopped, method, agcg_name(method), log.history())
    if found.bound is None or found.status == Status.STALLED:
        return None
    result = _result(model, reduction, found, method, agcg_name(method), log.history())
    is_closed = math.isfinite(result.objective) and result.certificate.relative_gap <= method.tol
    return result if is_closed else None


def given_reduced(
    model: Translation,
    reduction: Reduction,
    method: AGCG,
    given: Measure,
    name: str,
    seconds: float,
) -> ModelResult | None:
    """Anyone's measure as a result, with the bound and the duals of a solve; or else None."""
    shortcut = reduction.shortcut
    found = reduction.variant.solve(shortcut.problem, method, None, Log())
    if found.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    completed = reduction.variant.completed(shortcut.problem, found, given)
    if completed is None or completed.bound is None:
        return None
    found = replace(completed, status=Status.GIVEN)
    history = history_of([(math.nan, math.nan, math.nan, len(given), seconds)])
    result = _result(model, reduction, found, method, name, history)
    history = replace(history, objective=np.array([result.objective]))
    return replace(result, _core=replace(core_of(result), history=history))


def _result(
    model: Translation,
    reduction: Reduction,
    found: Ending,
    method: AGCG,
    name: str,
    steps: History,
) -> ModelResult:
    shortcut = reduction.shortcut
    measures = [found.measure]
    variables = shortcut.values_of(model.variables, found.background)
    standing = Standing.of(model, shortcut.scale, found.measure, variables)
    proof: Certificate | Evidence
    if found.bound is None:
        u = reduction.variant.u_of(found.duals)
        evidence = ProblemEvidence(shortcut.problem, found.measure, u, method.proof, method.tol)
        proof = VariantEvidence(standing, reduction.variant, evidence)
    else:
        proof = standing.certificate(found.bound)
    candidate = standing.candidate
    duals = found.duals.times(abs(shortcut.scale.factor))
    core = Core(
        status=found.status,
        method=name,
        tol=method.tol,
        iterations=len(steps.objective) - 1,
        objective=model.sign * (candidate.value if candidate.is_feasible else math.inf),
        history=shortcut.scale.history(steps),
        accounts=accounts_for(model, measures, [duals.u], [duals.price]),
        proof=proof,
    )
    multipliers = [each.dual(duals) for each in reduction.restrictions]
    entries = entries_for(model, core.accounts, variables, multipliers)
    return ModelResult(core, entries, model.settings(measures, variables))


def certify_reduced(
    model: Translation,
    reduction: Reduction,
    result: ModelResult,
    measure: Measure,
    proof: bool | None,
    agreement: float = 1e-6,
) -> Certificate:
    """The objective at a result's values, and the bound from its duals, both found anew."""
    shortcut = reduction.shortcut
    entries = entries_of(result)
    (account,) = core_of(result).accounts
    variables = [each.value for each in entries.variables]
    standing = Standing.of(model, shortcut.scale, measure, variables)
    duals = ShadowPrices(account.u, account.price)
    u = reduction.variant.u_of(duals.times(1 / abs(shortcut.scale.factor)))
    if not np.isfinite(u).all():
        return standing.certificate(Bound(-math.inf, "it has no duals"))
    for entry, restriction in zip(entries.duals, reduction.restrictions, strict=True):
        if not np.allclose(entry.value, restriction.dual(duals), agreement, 0):
            return standing.certificate(Bound(-math.inf, "its duals contradict each other"))
    evidence = ProblemEvidence(shortcut.problem, measure, u, proof, result.tol / 4)
    return VariantEvidence(standing, reduction.variant, evidence).certificate()
