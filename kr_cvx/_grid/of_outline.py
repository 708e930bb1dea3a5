"""A model's outline, with each measure as weights on fixed nodes."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.compiled import Compiled
from kr_cvx._cvxpy.conic import Answer, Extension, Reply
from kr_cvx._geometry.measure import Measure, distinct_points, without_zeros
from kr_cvx._grid.attempts import Attempts
from kr_cvx._grid.builder import OnNodes
from kr_cvx._grid.grid import Grid
from kr_cvx._grid.nodes import sparse_responses
from kr_cvx._grid.ties import TieFlows, shared_nodes
from kr_cvx._outline.candidates import Candidate, Examiner, Finding
from kr_cvx._outline.outline import Judge, Multipliers, Outline
from kr_cvx._outline.scaled import Frame, Scaled
from kr_cvx._result.history import history_of
from kr_cvx._result.status import Status, status_of
from kr_cvx._util.arrays import Array
from kr_cvx._util.limits import check_time


class NodeWeights:
    """One measure's weights in a program, and the equations that tie its z and t to them."""

    large = 4.0  # A node with a larger response gets a unit of its own.

    def __init__(self, program: Extension, frame: Frame, nodes: Array, chain: bool) -> None:
        unknown = frame.unknown
        self.frame = frame
        pricing = unknown.pricing
        points = np.vstack([pricing.reference.points, nodes])
        self.points = points[distinct_points(points)[0]]
        rows = sparse_responses(unknown.operator, self.points, 1 / frame.responses, ceiling=1.0)
        rows.data /= frame.responses[rows.indices]
        largest = abs(rows).max(axis=1).toarray()
        self.units = 1 / np.where(largest > self.large, largest, 1)
        rows.data *= np.repeat(self.units, np.diff(rows.indptr))
        check_time()
        built = OnNodes(pricing, self.points, rows, frame.mass, chain)
        self.held = built.held

        t = cp.Variable(1)
        if unknown.term:
            cost, flows = built.transport()
            limits = [cost / pricing.cost.alpha <= t, *flows]
        else:  # The last also gives a signed change its columns.
            limits = [t == 0, built.change >= 0 if unknown.nonneg else 0 * built.change[0] == 0]
        transport = Compiled(cp.Problem(cp.Minimize(0), limits))
        check_time()
        units = np.ones(len(transport.program.c))
        units[transport.columns(built.change)] = self.units
        columns = program.include(transport.program, units)
        self.columns = columns[transport.columns(built.change)]

        count = built.blur.defining.shape[0]
        unknowns = np.append(self.columns, program.variables(count))
        self.z_rows = program.equations(frame.scaled(unknown.operator.forward(unknown.reference)))
        program.add(self.z_rows, frame.z, -1.0)
        for own, matrix in (
            (self.z_rows, built.blur.data),
            (program.equations(np.zeros(count)), built.blur.defining),
        ):
            entries = sparse.coo_array(matrix)
            program.add(own[entries.row], unknowns[entries.col], entries.data)
        self.t_rows = program.equations(np.zeros(1))
        program.add(self.t_rows, frame.t, 1.0)
        program.add(self.t_rows, columns[transport.columns(t)], -1.0)

    def change(self, x: Array) -> Array:
        """The weights less the reference's, in the user's unit."""
        return x[self.columns] * self.units * self.frame.mass

    def support(self, x: Array, dust: float) -> Array:
        """The nodes that have this share of the largest weight, each in its own unit."""
        amounts = np.abs(self.held + self.change(x)) / self.units
        return self.points[amounts >= dust * amounts.max()]

    def measure(self, x: Array, dust: float) -> Measure:
        """The solver's measure less its dust."""
        change = self.change(x)
        largest = np.abs(np.append(change / self.units, self.held)).max()
        least = dust * largest * self.units
        weights = self.held + np.where(np.abs(change) > least, change, 0)
        weights[(np.abs(weights) <= least) & (weights != self.held)] = 0
        weights = np.maximum(weights, self.frame.unknown.pricing.least_weight)
        return without_zeros(Measure(self.points, weights))


class OutlineProgram:
    """An outline on given nodes for each measure."""

    def __init__(
        self, examiner: Examiner, nodes: list[Array], chain: bool, weight: float = 1.0
    ) -> None:
        self.examiner = examiner
        self.nodes = nodes
        self.extension = Extension(examiner.scaled.conic, weight, small=False)
        pairs = zip(examiner.scaled.frames, nodes, strict=True)
        self.parts = [NodeWeights(self.extension, frame, own, chain) for frame, own in pairs]
        weights = [(each.points, each.columns, each.units * each.frame.mass) for each in self.parts]
        self.ties = [
            TieFlows(self.extension, examiner.scaled, number, weights, chain)
            for number in range(len(examiner.scaled.outline.ties))
        ]

    def candidate(self, answer: Answer, dust: float) -> Candidate:
        """An answer's measures less their dust, judged in the user's own terms."""
        measures = [part.measure(answer.x, dust) for part in self.parts]
        duals = [answer.y[part.z_rows] for part in self.parts]
        return self.examiner.candidate(measures, answer, duals, self.nodes)

    def multipliers(self, answer: Answer) -> Multipliers:
        u = [answer.y[part.z_rows] for part in self.parts]
        tau = [answer.y[part.t_rows[0]] for part in self.parts]
        return self.examiner.scaled.multipliers(
            answer, u, tau, [t.duals(answer) for t in self.ties]
        )

    def directions(self, ray: Array) -> list[Measure]:
        return [Measure(part.points, part.change(ray)) for part in self.parts]


@dataclass
class OutlineOnGrid:
    """The `Formulation` of an outline. Its best candidate and bound are in the user's units."""

    judge: Judge
    grid: Grid
    verbose: bool
    rounding: float = 1e-9  # On few nodes, a lesser share of the largest mass is left out.
    balance: float = 1e-6  # See `Dual.tolerance`. Less would take long on many nodes.
    candidate: Candidate | None = None
    multipliers: Multipliers | None = None
    lower: float = -math.inf
    scaled: Scaled | None = None
    _nodes: list[Array] = field(init=False)
    _program: OutlineProgram = field(init=False)
    _answer: Answer = field(init=False)
    _size: float = field(init=False)  # About the objective's, in the program's units.

    def run(self, outline: Outline) -> Status:
        """The status on the grid's nodes."""
        self._nodes = shared_nodes(outline, self.grid)
        first = Scaled.first(outline)
        self._state_in(first)
        status = Attempts().run(self, self.grid.tol)
        if (
            status == Status.INACCURATE
            and self.candidate
            and self.candidate.may_be_zero(self.lower, first, self._program.examiner.scaled)
        ):
            return Status.OPTIMAL
        return status

    def solve(self, accuracy: float) -> Status | None:
        program = self._program
        scaled = program.examiner.scaled
        self._answer = answer = program.extension.solve(
            self._size, accuracy, self.grid.solver, self.verbose
        )
        if not answer.is_solution:
            return None if self.candidate and self.candidate.is_feasible else self._why_unsolved()
        self._size = abs(answer.value)
        lower = program.extension.bound(answer, self.balance) * scaled.objective_unit
        if self.multipliers is None or lower >= self.lower:
            self.lower = max(lower, scaled.outline.least)
            self.multipliers = program.multipliers(answer)
        return None

    def adopt(self, dust: float) -> bool:
        """As in `Formulation`. The model is solved again on the nodes that are left."""
        program = self._program
        answer = self._answer
        if not answer.is_solution:
            return False
        if dust:
            supports = [part.support(answer.x, dust) for part in program.parts]
            program = OutlineProgram(program.examiner, supports, self.grid.chain)
            answer = program.extension.solve(
                self._size, Attempts.accuracies[-1] * self.grid.tol, self.grid.solver
            )
            if not answer.is_solution:
                return False
        candidate = program.candidate(answer, min(dust, self.rounding))
        is_optimal = candidate.closes(self.lower, self.grid.tol)
        is_optimal |= candidate.is_nought(self.lower, program.examiner.scaled)
        if is_optimal or self.candidate is None or candidate.is_nearer(self.lower, self.candidate):
            self.candidate = candidate
        return is_optimal

    def retune(self, is_late: bool) -> bool:
        program = self._program
        scaled = program.examiner.scaled
        x = self._answer.x
        better = None
        if self._answer.is_solution:
            better = scaled.at(x, [part.measure(x, self.rounding) for part in program.parts])
        elif self._answer.reply is Reply.RAY:
            better = scaled.where_blocked(x, program.directions(x))
        if better is None or not better.is_far_from(scaled):
            return False
        self._state_in(better)
        return True

    def _state_in(self, scaled: Scaled) -> None:
        self.scaled = scaled
        self._size = 1.0
        self._program = OutlineProgram(
            Examiner(scaled, self.judge, self.grid.tol), self._nodes, self.grid.chain
        )

    def _why_unsolved(self) -> Status | None:
        """The status, if a certificate shows it. Only Clarabel hands those over."""
        program = self._program
        self._answer = answer = program.extension.solve(1)
        if answer.reply is Reply.RAY and program.examiner.is_ray(
            answer.x, program.directions(answer.x)
        ):
            anywhere = OutlineProgram(program.examiner, self._nodes, self.grid.chain, weight=0)
            answer = anywhere.extension.solve(1)
            if answer.is_solution and anywhere.candidate(answer, 0).is_feasible:
                return Status.UNBOUNDED
        if self._answer.is_solution:  # It is not the answer of the solver that was asked for.
            self._answer = replace(self._answer, reply=Reply.NOTHING)
        return Status.INFEASIBLE_ON_GRID if answer.reply is Reply.FARKAS else None


def solve_on_grid(
    outline: Outline, judge: Judge, grid: Grid, progress: bool, began: float
) -> Finding:
    """The status is "optimal" only if the solver's duals show it. The time counts from `began`."""
    backend.check_installed(grid.solver)
    stated = OutlineOnGrid(judge, grid, progress)
    status = status_of(partial(stated.run, outline), grid.time_limit, began)
    found = None if status in (Status.UNBOUNDED, Status.INFEASIBLE_ON_GRID) else stated.candidate
    value = found.value if found and found.is_feasible else math.inf
    atoms = sum(map(len, found.measures)) if found else 0
    history = history_of([(value, math.nan, math.nan, atoms, time.perf_counter() - began)])
    return Finding(
        status, int(found is not None), history, stated.scaled, found, stated.multipliers
    )
