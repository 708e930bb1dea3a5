"""A model's outline, with each measure as weights on fixed nodes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.compiled import Compiled, Values
from kr_cvx._cvxpy.conic import Answer, Extension, Found
from kr_cvx._geometry.measure import Measure, distinct_points, without_zeros
from kr_cvx._grid.grid import Grid
from kr_cvx._grid.nodes import nodes_kind
from kr_cvx._outline.candidates import Candidate, Examiner
from kr_cvx._outline.scaled import Frame, Scaled
from kr_cvx._util.arrays import EPS, Array, Indices, chunks, sums
from kr_cvx._util.limits import check_time


class OnNodes:
    """One measure as weights on nodes and on its references' points, in the units of its frame."""

    large = 4.0  # A node with a larger response gets a unit of its own.

    def __init__(self, frame: Frame, nodes: Array, chain: bool) -> None:
        self.frame = frame
        references = [each.reference for each in frame.unknown.pricings]
        points = np.vstack([*(each.points for each in references), nodes])
        first, group = distinct_points(points)
        self.points = points[first]
        places = np.split(group, np.cumsum([len(each) for each in references]))[:-1]
        weights = [
            sums(at, each.weights, len(first)) for at, each in zip(places, references, strict=True)
        ]
        self.held = weights[0]  # In the user's unit. The change counts from these.
        self.units, self._responses = self._scaled_responses()
        self._change = cp.Variable(len(first))
        self._t = cp.Variable(len(references))
        self._transport = Compiled(cp.Problem(cp.Minimize(0), self._flows(places, weights, chain)))
        check_time()

    def _scaled_responses(self) -> tuple[Array, sparse.coo_array]:
        """Each node's unit of mass, and as a row the z of that, less what is below rounding."""
        operator = self.frame.unknown.operator
        units = []
        blocks = []
        for part in chunks(len(self.points), operator.footprint):
            rows = sparse.csr_array(operator.respond(self.points[part], 0).matrix(), copy=True)
            if not np.isfinite(rows.data).all():
                raise ValueError("operator gives NaN or infinite values at some of the grid's nodes")
            rows.data /= self.frame.responses[rows.indices]
            largest = abs(rows).max(axis=1).toarray()
            units.append(1 / np.where(largest > self.large, largest, 1))
            rows.data *= np.repeat(units[-1], np.diff(rows.indptr))
            rows.data[np.abs(rows.data) <= EPS] = 0
            rows.eliminate_zeros()
            blocks.append(rows)
        return np.concatenate(units), sparse.vstack(blocks, format="csr").tocoo()

    def _flows(self, places: list[Indices], weights: list[Array], chain: bool) -> list[cp.Constraint]:
        """The constraints that make each t at least its norm."""
        unknown = self.frame.unknown
        if not unknown.norms:
            return [self._t == 0, self._change >= 0 if unknown.nonneg else 0 * self._change[0] == 0]
        constraints = []
        for k, (pricing, at) in enumerate(zip(unknown.pricings, places, strict=True)):
            order = np.append(at, np.delete(np.arange(len(self.points)), at))
            change = self._change[order] + (self.held - weights[k])[order] / self.frame.mass
            transport = nodes_kind(pricing).transport
            cost, flows = transport(pricing, self.points[order], change, self.frame.mass, chain)
            constraints += [cost / pricing.cost.alpha <= self._t[k], *flows]
        return constraints

    def attach(self, program: Extension) -> Placed:
        """Add the weights, their flows, and the equations that tie z and t to them."""
        frame = self.frame
        own = self._transport.columns(self._change)
        units = np.ones(len(self._transport.c))
        units[own] = self.units
        columns = program.include(self._transport, units)
        reference = frame.unknown.pricings[0].reference
        z_rows = program.equations(frame.scaled(frame.unknown.operator.forward(reference)))
        program.add(z_rows, frame.z, -1.0)
        responses = self._responses
        program.add(z_rows[responses.col], columns[own][responses.row], responses.data)
        t_rows = program.equations(np.zeros(len(frame.t)))
        program.add(t_rows, frame.t, 1.0)
        program.add(t_rows, columns[self._transport.columns(self._t)], -1.0)
        return Placed(self, columns[own], z_rows, t_rows)


@dataclass(frozen=True)
class Placed:
    """Where a measure's weights and equations stand in a program."""

    nodes: OnNodes
    columns: Indices
    z_rows: Indices
    t_rows: Indices

    def change(self, x: Array) -> Array:
        """The weights less the reference's, in the user's unit."""
        return x[self.columns] * self.nodes.units * self.nodes.frame.mass

    def support(self, x: Array, dust: float) -> Array:
        """The nodes that have this share of the largest weight, each in its own unit."""
        amounts = np.abs(self.nodes.held + self.change(x)) / self.nodes.units
        return self.nodes.points[amounts >= dust * amounts.max()]

    def measure(self, x: Array, dust: float) -> Measure:
        """The solver's measure less its dust."""
        nodes = self.nodes
        change = self.change(x)
        largest = np.abs(np.append(change / nodes.units, nodes.held)).max()
        least = dust * largest * nodes.units
        weights = nodes.held + np.where(np.abs(change) > least, change, 0)
        weights[(np.abs(weights) <= least) & (weights != nodes.held)] = 0
        weights = np.maximum(weights, nodes.frame.unknown.pricings[0].least_weight)
        return without_zeros(Measure(nodes.points, weights))


class Program:
    """An outline on given nodes for each measure."""

    def __init__(self, scaled: Scaled, nodes: list[Array], grid: Grid, weight: float = 1.0) -> None:
        self.scaled = scaled
        self.nodes = nodes
        self.grid = grid
        self.examiner = Examiner(scaled, grid.tol)
        self.extension = Extension(scaled.conic, weight, small=False)
        pairs = zip(scaled.frames, nodes, strict=True)
        self.parts = [OnNodes(frame, own, grid.chain).attach(self.extension) for frame, own in pairs]

    def candidate(self, answer: Answer, dust: float) -> Candidate:
        """An answer's measures less their dust, judged in the user's own terms."""
        measures = [part.measure(answer.x, dust) for part in self.parts]
        duals = [answer.y[part.z_rows] for part in self.parts]
        return self.examiner.candidate(measures, answer, duals, self.nodes)

    def directions(self, ray: Array) -> list[Measure]:
        return [Measure(part.nodes.points, part.change(ray)) for part in self.parts]


@dataclass(frozen=True)
class GridDuals:
    """The duals on all nodes: of each scaled z and t, and the user's constraints' own."""

    scaled: Scaled
    z: list[Array]
    t: list[Array]
    constraints: Values


@dataclass
class OutlineAttempts:
    """Solves an outline on a grid until the solver's duals confirm a candidate.

    It keeps the best of both where no interruption can lose them.
    """

    nodes: list[Array]
    grid: Grid
    progress: bool
    found: Candidate | None = None
    duals: GridDuals | None = None
    lower: float = -math.inf
    accuracies: tuple[float, ...] = (1e-3, 1e-5)  # Asked of the solver, as shares of the tolerance.
    # An interior point has some mass on every node. The model is solved again on those above the
    # first share of the largest, or else the second. Mass below `rounding` is then left out.
    dust: tuple[float, ...] = (1e-4, 1e-7)
    rounding: float = 1e-9

    def run(self, scaled: Scaled) -> str:
        """Returns the status."""
        first = scaled
        for _ in range(scaled.most_changes):
            status, better = self._attempt(Program(scaled, self.nodes, self.grid))
            if status != "inaccurate":
                return status
            if better is None or not better.is_far_from(scaled):
                break
            scaled = better
        is_zero = self.found is not None and self.found.may_be_zero(self.lower, first)
        return "optimal" if is_zero else "inaccurate"

    def _attempt(self, program: Program) -> tuple[str, Scaled | None]:
        """The status in one set of units, and better units if any are known."""
        scaled = program.scaled
        size = 1.0
        better = None
        for share in self.accuracies:
            accuracy = share * self.grid.tol
            answer = program.extension.solve(size, accuracy, self.grid.solver, self.progress)
            if not answer.is_solution:
                return ("inaccurate", better) if better else self._why_unsolved(program)
            size = abs(answer.value)
            lower = scaled.lower(answer) * scaled.objective_unit
            if self.duals is None or lower >= self.lower:
                self.lower = max(lower, scaled.outline.least)
                z = [answer.y[part.z_rows] for part in program.parts]
                t = [answer.y[part.t_rows] for part in program.parts]
                self.duals = GridDuals(scaled, z, t, scaled.conic.duals_at(answer.y))
            for candidate in self._candidates(program, answer):
                if candidate.closes(self.lower, self.grid.tol) or candidate.is_nought(self.lower, scaled):
                    self.found = candidate
                    return "optimal", None
                if self.found is None or candidate.is_nearer(self.lower, self.found):
                    self.found = candidate
            better = scaled.at(answer.x, [part.measure(answer.x, self.rounding) for part in program.parts])
        return "inaccurate", better

    def _candidates(self, program: Program, answer: Answer) -> Iterator[Candidate]:
        """The optimum on ever more of the nodes, and last the answer as it is."""
        accuracy = self.accuracies[-1] * self.grid.tol
        for dust in self.dust:
            supports = [part.support(answer.x, dust) for part in program.parts]
            small = Program(program.scaled, supports, self.grid)
            again = small.extension.solve(abs(answer.value), accuracy, self.grid.solver)
            if again.is_solution:
                yield small.candidate(again, self.rounding)
        yield program.candidate(answer, 0)

    def _why_unsolved(self, program: Program) -> tuple[str, Scaled | None]:
        """The status if the solver found no solution. Only Clarabel hands over its certificates."""
        scaled = program.scaled
        answer = program.extension.solve(1)
        if answer.found is Found.RAY:
            directions = program.directions(answer.x)
            if not program.examiner.is_ray(answer.x, directions):
                return "inaccurate", scaled.where_blocked(answer.x, directions)
            anywhere = Program(scaled, self.nodes, self.grid, weight=0)
            answer = anywhere.extension.solve(1)
            if answer.is_solution and anywhere.candidate(answer, 0).is_feasible:
                return "unbounded", None
        return "infeasible on the grid" if answer.found is Found.FARKAS else "inaccurate", None
