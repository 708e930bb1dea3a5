"""A model solved on fixed nodes, and the way from there to a result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.conic import Answer, Found
from kr_cvx._geometry.measure import Measure
from kr_cvx._grid.grid import Grid, grid_name, grid_points
from kr_cvx._grid.outlined import GridDuals, OutlineAttempts
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conic.cuts import Bound, Cut, Priced, Relaxation
from kr_cvx._gridless.conic.link import Duals, Link, Reading
from kr_cvx._modelling.gridless import feasibility, obstacle
from kr_cvx._modelling.result import ModelResult, Solved, empty_result
from kr_cvx._modelling.translation import Translation
from kr_cvx._outline.outline import Unknown
from kr_cvx._outline.scaled import Scaled
from kr_cvx._solution import history_of
from kr_cvx._util.arrays import Array
from kr_cvx._util.limits import OutOfTime, time_limit


def solve_on_grid(model: Translation, grid: Grid, progress: bool) -> ModelResult:
    """Solve on the grid's nodes. The status is "optimal" only if the solver's duals show it."""
    began, name = time.perf_counter(), grid_name(grid)
    backend.check_installed(grid.solver)
    attempts = OutlineAttempts([], grid, progress)
    has_bound = not obstacle(model)
    try:
        with time_limit(grid.time_limit, since=began):
            attempts.nodes = [_nodes(slots.unknown, grid) for slots in model.slots]
            scaled = Scaled.first(model.outline())
            status = attempts.run(scaled)
            if status == "infeasible on the grid" and has_bound and feasibility(scaled, AGCG()) == "infeasible":
                status = "infeasible"
    except OutOfTime:
        status = "time limit"
    except KeyboardInterrupt:
        status = "interrupted"
    seconds = time.perf_counter() - began
    found, duals = attempts.found, attempts.duals
    if found is None or duals is None or status.startswith(("infeasible", "unbounded")):
        return empty_result(model, status, name, grid.tol, seconds)
    model.assign(found.measures, found.variables, duals.constraints)
    bound: Bound | Callable[[], Bound] = partial(Bound, -math.inf, "it has no bound off the grid")
    if has_bound and found.is_feasible:
        bound = partial(_bound, duals, found.value, grid.tol)
    objective = model.sign * (found.value if found.is_feasible else math.inf)
    unit = duals.scaled.objective_unit
    u = [frame.scaled(z) * unit for frame, z in zip(duals.scaled.frames, duals.z, strict=True)]
    return ModelResult(
        status=status,
        objective=objective,
        method=name,
        tol=grid.tol,
        iterations=1,
        history=history_of([(objective, math.nan, math.nan, sum(map(len, found.measures)), seconds)]),
        _solved={
            slots.measure: Solved.of(model, slots, measure, own)
            for slots, measure, own in zip(model.slots, found.measures, u, strict=True)
        },
        _sign=model.sign,
        _least=model.least,
        _worth=found.worth,
        _found_bound=bound,
    )


def _nodes(unknown: Unknown, grid: Grid) -> Array:
    """The grid's nodes for a measure, unless its program would be too large."""
    known = np.vstack([each.reference.points for each in unknown.pricings])
    longest = max(unknown.pricings, key=lambda each: each.cost.reach)
    return grid_points(grid, replace(longest, reference=Measure(known, np.ones(len(known)))))


def _bound(duals: GridDuals, value: float, tol: float) -> Bound:
    """The bound off the grid, from the grid's duals and its objective."""
    scaled = duals.scaled
    links = [Link(frame, None, tol) for frame in scaled.frames]
    cuts = []
    for link, z, (t,) in zip(links, duals.z, duals.t, strict=True):
        nothing = np.zeros(len(link.held))
        prices = Duals(z / link.heights, max(t, 0) / link.oracle.cost.alpha, nothing)
        cuts.append(Cut.search(link, Reading(link.stays, link.held, link.held, nothing, prices, 0, 1)))
    value /= scaled.objective_unit
    answer = Answer(Found.SOLUTION, np.empty(0), np.empty(0), np.empty(0), value, -np.inf, 0)
    return Relaxation(scaled, links, None).late_bound(Priced(answer, cuts), max(abs(value), 1e-10))
