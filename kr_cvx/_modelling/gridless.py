"""A model solved without a grid: what that allows, and the way from a run to a result."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, agcg_name
from kr_cvx._gridless.conic import pool
from kr_cvx._gridless.conic.cuts import Bound
from kr_cvx._gridless.conic.generation import NOUGHT, Generation, Record, DEBUG
from kr_cvx._modelling.result import ModelResult, Solved, empty_result
from kr_cvx._modelling.translation import Slots, Translation
from kr_cvx._modelling.variable import Distance
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._solution import history_of
from kr_cvx._util.limits import OutOfTime, time_limit



def obstacle(model: Translation) -> str:
    """What keeps a model from being solved without a grid, with the remedy; empty if nothing."""
    for slots in model.slots:
        norms = dict.fromkeys(term.name() for term in slots.terms if isinstance(term, Distance))
        if len(slots.unknown.norms) > 1:
            return (
                f"{slots.measure} stands in {len(slots.unknown.norms)} different norms, "
                f"{' and '.join(norms)}, but without a grid a measure can carry one; "
                "use model.solve(Grid(n))"
            )
        if not slots.unknown.norms and not slots.measure.nonneg:
            return (
                f"{slots.terms[0].name()}: {slots.measure} is signed and has no norm, so nothing "
                "limits its size; add norm(m) to the objective or a constraint, or use nonneg=True"
            )
        if not slots.unknown.pricings[0].has_minimiser:
            return (
                f"{next(iter(norms))}: with beta = 0 and p = 1 a signed model may have no "
                "minimiser; use beta > 0, p < 1, nonneg=True or model.solve(Grid(n))"
            )
    return ""


def solve_gridless(model: Translation, method: AGCG, progress: bool) -> ModelResult:
    """Solve by column generation, from the measures' present values if they have any."""
    record = Record(method.tol)
    runs: list[Generation] = []
    try:
        with time_limit(method.time_limit, since=record.began):
            scaled = Scaled.first(model.outline())
            run = Generation.of(scaled, method, list(map(_start, model.slots)), record)
            run.sign, run.progress = model.sign, progress
            status = _run(run, runs)
            if status == "unbounded if feasible":
                status = feasibility(runs[-1].model.scaled, method)
                status = "unbounded" if status == "feasible" else status
                runs.clear()
            elif status == "stalled" and record.found and not record.found.is_feasible:
                _rescue(runs[-1])
    except OutOfTime:
        status = "time limit"
    except KeyboardInterrupt:
        status = "interrupted"
    return _result(model, method, record, runs, status)


def _run(run: Generation, runs: list[Generation]) -> str:
    """Run, and again in the units of the last point for as long as those are far from the old."""
    record, first = run.record, run.model.scaled
    while True:
        runs.append(run)
        status = run.run()
        if status not in ("stalled", "inaccurate") or run.is_pinned:
            return status
        scaled = _rescaled(run) if len(runs) < Scaled.most_changes else None
        if DEBUG: print("rescale", status, record.found, scaled and (scaled.conic.units, scaled.frames[0].lengths))
        if scaled is None or not scaled.is_far_from(run.model.scaled):
            break
        point = run.best or run.last
        starts: list[Atoms | None] = [*run.pools]
        if point and point.readings:
            starts = [each.atoms[each.used] for each in point.readings]
        sign, progress = run.sign, run.progress
        run = Generation.of(scaled, run.method, starts, record, run.model.weight)
        run.sign, run.progress = sign, progress
    if record.found and run.model.weight and record.found.may_be_zero(record.lower, first):
        return record.verdict
    return status


def _rescaled(run: Generation) -> Scaled | None:
    scaled, point = run.model.scaled, run.last
    if point is not None and point.directions:
        return scaled.where_blocked(point.answer.x, point.directions)
    point = run.best or point
    return None if point is None else scaled.at(point.answer.x, run.model.measures(point))


def feasibility(scaled: Scaled, method: AGCG) -> str:
    """The status "feasible" or "infeasible" if that is shown, else "no feasible point found"."""
    run = Generation.of(scaled, method, [None] * len(scaled.frames), Record(method.tol), weight=0)
    status = _run(run, [])
    return status if status in ("feasible", "infeasible") else "no feasible point found"


def _rescue(run: Generation) -> None:
    """Seek feasible measures near a run's last ones. With no objective, the duals stay small."""
    rescue = Generation.of(run.model.scaled, run.method, [*run.pools], Record(run.method.tol), weight=0)
    if rescue.run() == "feasible" and rescue.record.found:
        run.record.offer(rescue.record.found)


def _start(slots: Slots) -> Atoms | None:
    start, pricing = slots.measure.value, slots.unknown.pricings[0]
    if start is None:
        return None
    allowed = pricing.domain.contains(start.points) & (start.weights > pricing.least_weight)
    change = Measure(start.points[allowed], start.weights[allowed]) - pricing.reference
    parts = slots.unknown.norms_or_variation[0][0].decompose(change)
    return pricing.atoms_of(parts.diracs, parts.dipoles)[0]


def _result(model: Translation, method: AGCG, record: Record, runs: list[Generation], status: str) -> ModelResult:
    rounds = max(len(record.rows) - 1, 0)
    run = next((each for each in reversed(runs) if each.best and each.priced), None)
    if run is None or run.best is None or run.priced is None or status == "infeasible":
        seconds = time.perf_counter() - record.began
        empty = empty_result(model, status, agcg_name(method), method.tol, seconds)
        return replace(empty, iterations=rounds)
    bound: Bound | Callable[[], Bound]
    if status in ("time limit", "interrupted") or not (record.found and record.bound and record.duals):
        found = run.model.candidate(run.best)
        found = found if found.is_feasible else run.model.candidate(run.best, keep_dust=True)
        bound = partial(run.relaxation.late_bound, run.priced, run.model.size)
        duals = run.relaxation.duals(run.priced)
    else:
        found, bound, duals = record.found, record.bound, record.duals
    # A program on a few atoms has many duals that are not the model's.
    model.assign(found.measures, found.variables, duals.constraints)
    return ModelResult(
        status="no feasible point found" if status == "stalled" and not found.is_feasible else status,
        objective=model.sign * (found.value if found.is_feasible else math.inf),
        method=agcg_name(method),
        tol=method.tol,
        iterations=rounds,
        history=history_of(record.rows),
        _solved={
            slots.measure: Solved.of(model, slots, m, u)
            for slots, u, m in zip(model.slots, duals.u, found.measures, strict=True)
        },
        _sign=model.sign,
        _least=model.least,
        _worth=found.worth,
        _found_bound=bound,
    )
