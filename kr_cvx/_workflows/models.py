"""A model handed to the solver that suits it, and its result. Nothing that the user holds changes.

Importing it loads CVXPY.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from kr_cvx._grid.grid import Grid, grid_name
from kr_cvx._grid.of_outline import solve_on_grid
from kr_cvx._gridless.agcg import AGCG, agcg_name
from kr_cvx._gridless.conic.evidence import OutlineEvidence
from kr_cvx._gridless.conic.solving import feasibility, solve_outline
from kr_cvx._gridless.log import Log, reporting
from kr_cvx._modelling.designs import DesignModel
from kr_cvx._modelling.model import Model, translated
from kr_cvx._modelling.problems import Shortcut
from kr_cvx._modelling.reductions import reduction_of
from kr_cvx._modelling.results import accounts_for, entries_for, measures_for
from kr_cvx._modelling.translation import Translation
from kr_cvx._outline.candidates import Finding
from kr_cvx._result.certificate import Bound, Certificate, Evidence, Scale, ScaledEvidence
from kr_cvx._result.core import Core, core_of
from kr_cvx._result.history import Callback, Step, report_last
from kr_cvx._result.model_result import Entries, ModelResult, Setting
from kr_cvx._result.solution import Solution, dual_vector
from kr_cvx._result.status import Status, status_of
from kr_cvx._workflows.designs import solve_design
from kr_cvx._workflows.reduced import solve_reduced


def solve_model(
    model: Model, method: object, start: object, progress: bool, callback: Callback | None
) -> ModelResult:
    """Solve from a start, by default the measures' present values."""
    began = time.perf_counter()
    if not isinstance(method, AGCG | Grid):
        raise ValueError(f"method must be AGCG(...) or Grid(...), not {method!r}")
    parts, shortcut = translated(model)
    starts = (
        [each.value for each in model.measures]
        if start is None
        else measures_for(parts, start, "start")
    )
    if isinstance(method, AGCG) and parts.obstacle:
        raise ValueError(parts.obstacle)
    if progress and isinstance(method, AGCG):
        callback = reporting(callback)
    watching = _on_scale(callback, shortcut.scale if shortcut else Scale(parts.sign))
    if shortcut:
        solution = method.minimise(
            shortcut.problem, starts[0], progress and isinstance(method, Grid), watching
        )
        return result_of_solution(parts, shortcut, solution)
    if isinstance(method, AGCG):
        if design := DesignModel.of(parts):
            own = Log(_on_scale(callback, design.scale), began)
            if result := solve_design(parts, design, method, starts[0], own):
                return result
        if reduction := reduction_of(parts):
            own = Log(_on_scale(callback, reduction.shortcut.scale), began)
            if result := solve_reduced(parts, reduction, method, starts[0], own):
                return result
        log = Log(_with_outer_measures(watching, parts), began)
        inner = parts.structure.inner_starts(starts)
        finding = solve_outline(parts.outline, parts, method, inner, log)
        return result_of_finding(parts, finding, agcg_name(method), method.tol, method.proof)
    finding = _on_grid(parts, method, progress, began)
    if (found := finding.candidate) is not None:
        last = {name: column[-1] for name, column in vars(finding.history).items()}
        report_last(
            watching,
            Step(**last, find_measures=partial(parts.structure.outer_measures, found.measures)),
        )
    return result_of_finding(parts, finding, grid_name(method), method.tol)


def _on_scale(callback: Callback | None, scale: Scale) -> Callback | None:
    """A callback for steps of what is minimised, from one for the user's objective."""
    return None if callback is None else lambda step: callback(scale.step(step))


def _with_outer_measures(callback: Callback | None, model: Translation) -> Callback | None:
    """A callback for steps of the solver's unknowns, from one for the user's measures."""
    if callback is None:
        return None

    def watch(step: Step) -> object:
        return callback(
            replace(step, find_measures=lambda: model.structure.outer_measures(step.measures))
        )

    return watch


def _on_grid(model: Translation, grid: Grid, progress: bool, began: float) -> Finding:
    """What the grid finds. If no point on it is feasible, the gridless method asks if any is."""
    finding = solve_on_grid(model.outline, model, grid, progress, began)
    if model.obstacle:
        return replace(finding, bound=Bound(-math.inf, "it has no bound off the grid"))
    if finding.status == Status.INFEASIBLE_ON_GRID and (scaled := finding.scaled):
        anywhere = status_of(lambda: feasibility(scaled, model, AGCG()), grid.time_limit, began)
        if anywhere in (Status.INFEASIBLE, Status.INTERRUPTED):
            return replace(finding, status=anywhere)
    return finding


def result_of_solution(model: Translation, shortcut: Shortcut, solution: Solution) -> ModelResult:
    """The result of a model that is a problem, from that problem's solution."""
    scale = shortcut.scale
    own = core_of(solution)
    price = abs(scale.factor)
    u = np.append(price * dual_vector(solution), 0)
    known = own.known_certificate
    core = replace(
        own,
        objective=float(scale(own.objective)),
        history=scale.history(own.history),
        accounts=(replace(own.accounts[0], name=model.slots[0].measure.name, u=u, price=price),),
        proof=scale.certificate(known) if known else ScaledEvidence(own.proof, scale),  # type: ignore[arg-type]
    )
    variables = shortcut.values_of(model.variables, solution.background)
    setting = Setting(
        model.slots[0].unknown, shortcut.problem.loss.data.ravel(), solution.fitted.ravel()
    )
    return ModelResult(
        core, entries_for(model, core.accounts, variables, []), (setting,), shortcut.problem
    )


def result_of_finding(
    model: Translation, finding: Finding, name: str, tol: float, proof: bool | None = None
) -> ModelResult:
    """The result of a model whose outline was solved by the method of this name."""
    scale = Scale(model.sign)
    status = finding.status
    history = scale.history(finding.history)
    found = finding.candidate
    duals = finding.multipliers
    if found is None or duals is None or finding.scaled is None:
        objective = -math.inf if status == Status.UNBOUNDED else math.inf
        lower = math.inf if status == Status.INFEASIBLE else model.least
        certificate = scale.certificate(
            Certificate(objective, min(lower, objective), math.nan, True)
        )
        core = Core(
            status, name, tol, finding.iterations, certificate.objective, history, (), certificate
        )
        return ModelResult(core, Entries(), ())

    evidence: Certificate | Evidence
    if finding.bound is None:
        evidence = ScaledEvidence(OutlineEvidence(finding.scaled, found, duals, tol, proof), scale)
    else:
        evidence = scale.certificate(found.certificate(finding.bound, model.least))
    objective = scale(found.value if found.is_feasible else math.inf)
    measures = model.structure.outer_measures(found.measures)
    duals = model.structure.outer_duals(duals)
    accounts = accounts_for(model, measures, duals.u, duals.tau)
    core = Core(status, name, tol, finding.iterations, objective, history, accounts, evidence)
    variables = model.variables_at(found.x)
    entries = entries_for(model, accounts, variables, model.duals_at(duals.y))
    entries = replace(entries, x=duals.x, y=duals.y, ties=tuple(duals.ties))
    return ModelResult(core, entries, model.settings(measures, variables))
