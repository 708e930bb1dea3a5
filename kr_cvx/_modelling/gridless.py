"""A model solved without a grid: what that allows, and the way from a run to a result."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat

from kr_cvx._cvxpy.conic import Conic
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, agcg_name
from kr_cvx._modelling import pool
from kr_cvx._modelling.cuts import Bound, Relaxation
from kr_cvx._modelling.finite import FEASIBLE, FiniteModel
from kr_cvx._modelling.generation import Generation
from kr_cvx._modelling.link import Link
from kr_cvx._modelling.outline import Outline, Slots
from kr_cvx._modelling.result import ModelResult, Solved, empty_result
from kr_cvx._modelling.variable import Distance
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._solution import history_of
from kr_cvx._util.arrays import Array
from kr_cvx._util.limits import OutOfTime, time_limit


def obstacle(outline: Outline) -> str:
    """What keeps a model from being solved without a grid, with the remedy; empty if nothing."""
    for slots in outline.slots:
        norms = dict.fromkeys(term.name() for term in slots.terms if isinstance(term, Distance))
        if len(slots.norms) > 1:
            return (
                f"{slots.measure} stands in {len(slots.norms)} different norms, "
                f"{' and '.join(norms)}, but without a grid a measure can carry one; "
                "use model.solve(Grid(n))"
            )
        if not slots.norms and not slots.measure.nonneg:
            return (
                f"{slots.terms[0].name()}: {slots.measure} is signed and has no norm, so nothing "
                "limits its size; add norm(m) to the objective or a constraint, or use nonneg=True"
            )
        if not slots.pricings[0].has_minimiser:
            return (
                f"{next(iter(norms))}: with beta = 0 and p = 1 a signed model may have no "
                "minimiser; use beta > 0, p < 1, nonneg=True or model.solve(Grid(n))"
            )
    return ""


def relaxation_of(outline: Outline, method: AGCG, masses: Sequence[float] = ()) -> Relaxation:
    """The model, compiled at its parameters' present values, in units of any given masses."""
    units = list(map(Slots.unit, outline.slots, masses or repeat(0.0)))
    conic = Conic(outline.problem(), units)
    links = [Link(slots, conic, method.density, method.tol) for slots in outline.slots]
    return Relaxation(conic, links, method.proof)


def solve_gridless(outline: Outline, method: AGCG, progress: bool) -> ModelResult:
    """Solve by column generation, from the measures' present values if they have any."""
    began, starts = time.perf_counter(), list(map(_start, outline.slots))

    def prepared(masses: Sequence[float] = ()) -> Generation:
        relaxation = relaxation_of(outline, method, masses)
        pools = list(map(pool.first_atoms, relaxation.links, starts))
        model = FiniteModel(outline, relaxation.conic, relaxation.links)
        return Generation(model, relaxation, method, pools, progress, began)

    run = prepared()
    try:
        with time_limit(method.time_limit, since=began):
            status = run.run()
            if status in ("stalled", "inaccurate") and (masses := run.model.outgrown_units()):
                verdict = (again := prepared(masses)).run()
                if verdict == "optimal" or (again.best and not run.best):
                    run, status = again, verdict
            if status == "unbounded if feasible":
                run.best, status = None, feasibility(outline, run.relaxation, method)
                status = "unbounded" if status == "feasible" else status
            elif status == "stalled" and run.found and run.found.miss > FEASIBLE:
                _rescue(run)
    except OutOfTime:
        status = "time limit"
    except KeyboardInterrupt:
        status = "interrupted"
    return _result(run, status)


def feasibility(outline: Outline, relaxation: Relaxation, method: AGCG) -> str:
    """The status "feasible" or "infeasible" if that is shown, else "no feasible point found"."""
    pools = [pool.first_atoms(link, None) for link in relaxation.links]
    status = _without_objective(outline, relaxation, method, pools).run()
    return status if status in ("feasible", "infeasible") else "no feasible point found"


def _without_objective(
    outline: Outline, relaxation: Relaxation, method: AGCG, pools: list[Atoms]
) -> Generation:
    """A run that only seeks measures that meet the constraints."""
    model = FiniteModel(outline, relaxation.conic, relaxation.links, weight=0)
    return Generation(model, relaxation, method, pools)


def _rescue(run: Generation) -> None:
    """Seek feasible measures near a run's last ones. With no objective, the duals stay small."""
    rescue = _without_objective(run.model.outline, run.relaxation, run.method, run.pools)
    if rescue.run() == "feasible" and (best := rescue.best):
        candidates = *rescue.model.cleaned(best), rescue.model.candidate(best, keep_dust=True)
        run.found = next((each for each in candidates if each.miss <= FEASIBLE), run.found)


def _start(slots: Slots) -> tuple[Atoms, Array] | None:
    start, pricing = slots.measure.value, slots.pricings[0]
    if start is None:
        return None
    allowed = pricing.domain.contains(start.points) & (start.weights > pricing.least_weight)
    change = Measure(start.points[allowed], start.weights[allowed]) - pricing.reference
    parts = slots.norms_or_variation[0][0].decompose(change)
    return pricing.atoms_of(parts.diracs, parts.dipoles)


def _result(run: Generation, status: str) -> ModelResult:
    model, priced, method = run.model, run.priced, run.method
    outline, unit, rounds = model.outline, model.conic.unit, max(len(run.rows) - 1, 0)
    if run.best is None or priced is None or status == "infeasible":
        seconds = time.perf_counter() - run.began
        empty = empty_result(outline, status, agcg_name(method), method.tol, seconds)
        return replace(empty, iterations=rounds)
    bound: Bound | Callable[[], Bound]
    if run.found and run.bound:
        found, bound = run.found, replace(run.bound, value=run.bound.value * unit)
    else:
        found, bound = (
            model.candidate(run.best),
            partial(run.relaxation.late_bound, priced, model.size),
        )
        found = found if found.miss <= FEASIBLE else model.candidate(run.best, keep_dust=True)
    # A program on a few atoms has many duals that are not the model's.
    model.conic.unpack(found.answer.x, priced.answer.y)
    outline.evaluate(found.measures)
    outline.hand_over_duals()
    feasible = found.miss <= FEASIBLE
    return ModelResult(
        status="no feasible point found" if status == "stalled" and not feasible else status,
        objective=outline.sign * (found.value * unit if feasible else math.inf),
        method=agcg_name(method),
        tol=method.tol,
        iterations=rounds,
        history=history_of(run.rows),
        _solved={
            slots.measure: Solved.of(outline, slots, m, cut.reading.duals.u * unit / cut.link.unit)
            for slots, cut, m in zip(outline.slots, priced.cuts, found.measures, strict=True)
        },
        _sign=outline.sign,
        _least=outline.least,
        _worth=found.worth * unit,
        _found_bound=bound,
    )
