"""A model on fixed nodes, as one CVXPY program."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.conic import Answer, Conic, Extension
from kr_cvx._geometry.measure import Measure, distinct_points, without_zeros
from kr_cvx._grid.grid import Grid, grid_name, grid_points
from kr_cvx._grid.nodes import nodes_kind, sparse_responses
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._modelling.cuts import Bound, Cut, Priced, Relaxation
from kr_cvx._modelling.generation import NOUGHT
from kr_cvx._modelling.gridless import (
    feasibility,
    obstacle,
    relaxation_of,
)
from kr_cvx._modelling.link import Duals, Reading
from kr_cvx._modelling.outline import Outline, Slots
from kr_cvx._modelling.result import ModelResult, Solved, empty_result
from kr_cvx._solution import history_of
from kr_cvx._util.arrays import Array, sums
from kr_cvx._util.limits import OutOfTime, time_limit

ACCURACIES = (1e-3, 1e-5)  # What the solver is asked for, in turn, as shares of the tolerance.
# An interior point has some mass on every node. The model is solved again on those above the first
# share of the largest, or else the second. Mass below the third is then rounding.
DUST, FINE_DUST, ROUNDING = 1e-4, 1e-7, 1e-9


@dataclass(frozen=True)
class OnNodes:
    """One measure as weights on nodes, and the constraints that tie them to its z and t."""

    slots: Slots
    points: Array
    held: Array  # The first reference's weights, from which `change` counts.
    change: cp.Variable
    rows: sparse.csr_array  # z in its heights, of a unit mass at each node.
    measured: cp.Constraint
    budgets: list[cp.Constraint]
    flows: list[cp.Constraint]

    @staticmethod
    def of(slots: Slots, nodes: Array, chain: bool) -> OnNodes:
        """On these nodes and the points of all references."""
        pricings = slots.pricings
        points = np.vstack([*(each.reference.points for each in pricings), nodes])
        first, group = distinct_points(points)
        points, stops = points[first], np.cumsum([len(each.reference) for each in pricings])
        places = np.split(group, stops)[:-1]
        weights = [
            sums(at, each.reference.weights, len(points))
            for at, each in zip(places, pricings, strict=True)
        ]
        change = cp.Variable(len(points))
        budgets: list[cp.Constraint] = []
        flows: list[cp.Constraint] = []
        for k, (pricing, at) in enumerate(
            zip(pricings, places, strict=True) if slots.norms else ()
        ):
            order = np.append(at, np.delete(np.arange(len(points)), at))
            own = change[order] + (weights[0] - weights[k])[order] if k else change
            cost, more = nodes_kind(pricing).transport(pricing, points[order], own, 1, chain)
            budgets, flows = [*budgets, cost <= slots.t[k]], flows + more
        if not slots.norms:
            flows = [slots.t == 0, *[change >= 0] * slots.measure.nonneg]
        scale = 1 / slots.heights
        rows = sparse_responses(slots.operator, points, scale) @ sparse.diags_array(scale)
        measured = cp.multiply(scale, slots.z) == rows.T @ change + weights[0] @ rows
        return OnNodes(slots, points, weights[0], change, rows, measured, budgets, flows)

    def support(self, dust: float) -> Array:
        """The nodes at which the solver's measure has this share of its largest weight."""
        weights = np.abs(self.held + np.array(self.change.value))
        return self.points[weights >= dust * weights.max()]

    def measure(self, dust: float) -> tuple[Measure, float]:
        """The solver's measure less its dust, and how far that is from the solver's z."""
        change = np.array(self.change.value)
        least = dust * np.abs(np.append(change, self.held)).max()
        weights = self.held + np.where(np.abs(change) > least, change, 0)
        weights[(np.abs(weights) <= least) & (weights != self.held)] = 0
        weights = np.maximum(weights, self.slots.pricings[0].least_weight)
        z = np.array(self.slots.z.value) / self.slots.heights
        size = np.abs(np.concatenate([z, weights, self.held])).max()
        measure = without_zeros(Measure(self.points, weights))
        return measure, float(np.abs(weights @ self.rows - z).max() / (size or 1))

    @property
    def duals(self) -> tuple[Array, float]:
        """Those of z and of t."""
        u = np.ravel(self.measured.dual_value) / self.slots.heights
        return u, sum(float(np.sum(each.dual_value)) for each in self.budgets)


class Program:
    """A model on given nodes for each measure."""

    def __init__(self, outline: Outline, nodes: list[Array], grid: Grid) -> None:
        self.outline, self.grid = outline, grid
        self.parts = [
            OnNodes.of(*each, grid.chain) for each in zip(outline.slots, nodes, strict=True)
        ]
        links = [
            each for part in self.parts for each in (part.measured, *part.budgets, *part.flows)
        ]
        self.conic = Conic(outline.problem(links), [slots.unit() for slots in outline.slots])

    def solve(self, size: float | None, share: float, progress: bool = False) -> Answer:
        """Solve for an objective of this size in the user's unit, and fill in the variables."""
        size, accuracy = 1 if size is None else size / self.conic.unit, share * self.grid.tol
        answer = Extension(self.conic).solve(size, accuracy, self.grid.solver, progress)
        if answer.status == "solved":
            self.conic.unpack(answer.x, answer.y)
        return answer

    def read(self, answer: Answer, dust: float) -> tuple[list[Measure], float]:
        """The last answer's measures, and their objective; infinite unless they are feasible."""
        measures, misses = zip(*(part.measure(dust) for part in self.parts), strict=True)
        value = self.outline.evaluate(measures)
        value = value if math.isfinite(value) else answer.value * self.conic.unit
        feasible = max(answer.error, *misses) <= self.grid.tol and self._meets(answer, measures)
        return list(measures), value if feasible else math.inf

    def _meets(self, answer: Answer, measures: Sequence[Measure]) -> bool:
        if not self.outline.constraints:
            return True
        slots, conic = self.outline.slots, self.conic
        columns = np.concatenate([conic.columns(each.z) for each in slots])
        z = np.concatenate([k.operator.forward(m) for k, m in zip(slots, measures, strict=True)])
        return conic.meets(answer, columns, z / conic.units[columns])

    def cleanest(self, answer: Answer) -> tuple[str, list[Measure], float]:
        """The status, the optimal measures with the fewest points, and their objective."""
        conic, size = self.conic, abs(answer.value) * self.conic.unit
        lower = max(answer.lower * conic.unit, self.outline.least)
        allowed = max(self.grid.tol * size, NOUGHT * conic.least_coefficient * conic.unit)
        whole, tried = self.read(answer, 0), []
        for supports in [[part.support(dust) for part in self.parts] for dust in (DUST, FINE_DUST)]:
            small = Program(self.outline, supports, self.grid)
            if (again := small.solve(size, ACCURACIES[-1])).status == "solved":
                tried.append((*small.read(again, ROUNDING), small.conic, again))
                if abs(tried[-1][1] - lower) <= allowed:
                    return "optimal", *tried[-1][:2]
        measures, value, conic, answer = min([*tried, (*whole, conic, answer)], key=lambda t: t[1])
        conic.unpack(answer.x, answer.y)
        self.outline.evaluate(measures)
        return "optimal" if abs(value - lower) <= allowed else "inaccurate", measures, value

    def why_unsolved(self, relaxation: Relaxation | None) -> str:
        """The status if the solver found no solution. Only Clarabel hands over its certificates."""
        status = Extension(self.conic).solve(1).status
        if status == "unbounded":
            anywhere = Extension(self.conic, weight=0).solve(1)
            if anywhere.status == "solved" and anywhere.error <= self.grid.tol:
                return "unbounded"
            status = anywhere.status
        if status != "infeasible":
            return "inaccurate"
        everywhere = relaxation and feasibility(self.outline, relaxation, AGCG()) == "infeasible"
        return "infeasible" if everywhere else "infeasible on the grid"


def solve_on_grid(outline: Outline, grid: Grid, progress: bool) -> ModelResult:
    """Solve on the grid's nodes. The status is "optimal" only if the solver's duals show it."""
    began, name = time.perf_counter(), grid_name(grid)
    backend.check_installed(grid.solver)
    program = Program(outline, [_nodes(slots, grid) for slots in outline.slots], grid)
    relaxation = None if obstacle(outline) else relaxation_of(outline, AGCG(tol=grid.tol))
    size, measures, value = None, None, math.inf
    try:
        with time_limit(grid.time_limit, since=began):
            for share in ACCURACIES:
                if (answer := program.solve(size, share, progress)).status != "solved":
                    status = "inaccurate" if measures else program.why_unsolved(relaxation)
                    break
                outline.hand_over_duals()
                duals, size = (
                    [p.duals for p in program.parts],
                    abs(answer.value) * program.conic.unit,
                )
                status, measures, value = program.cleanest(answer)
                if status == "optimal":
                    break
    except OutOfTime:
        status = "time limit"
    except KeyboardInterrupt:
        status = "interrupted"
    seconds = time.perf_counter() - began
    if measures is None:
        return empty_result(outline, status, name, grid.tol, seconds)
    bound: Bound | Callable[[], Bound] = partial(Bound, -math.inf, "it has no bound off the grid")
    if relaxation is not None and math.isfinite(value):
        bound = partial(_bound, relaxation, duals, value)
    objective, atoms = outline.sign * value, sum(map(len, measures))
    return ModelResult(
        status=status,
        objective=objective,
        method=name,
        tol=grid.tol,
        iterations=1,
        history=history_of([(objective, math.nan, math.nan, atoms, seconds)]),
        _solved={
            slots.measure: Solved.of(outline, slots, measure, u)
            for slots, measure, (u, _) in zip(outline.slots, measures, duals, strict=True)
        },
        _sign=outline.sign,
        _least=outline.least,
        _found_bound=bound,
    )


def _nodes(slots: Slots, grid: Grid) -> Array:
    """The grid's nodes for a measure, unless its program would be too large."""
    known = np.vstack([each.reference.points for each in slots.pricings])
    longest = max(slots.pricings, key=lambda each: each.cost.reach)
    return grid_points(grid, replace(longest, reference=Measure(known, np.ones(len(known)))))


def _bound(relaxation: Relaxation, duals: list[tuple[Array, float]], value: float) -> Bound:
    """The bound off the grid, from the grid's duals and its objective."""
    cuts, unit = [], relaxation.conic.unit
    for link, (u, tau) in zip(relaxation.links, duals, strict=True):
        nothing, factor = np.zeros(len(link.held)), link.unit / unit
        prices = Duals(u * factor, max(tau, 0) * factor, nothing)
        cuts.append(Cut.search(link, Reading(link.stays, link.held, nothing, prices, 0, 1)))
    answer = Answer("solved", np.empty(0), np.empty(0), np.empty(0), value / unit, -np.inf, 0)
    return relaxation.late_bound(Priced(answer, cuts), max(abs(value) / unit, NOUGHT))
