"""Solve the program in units that suit the solver, until a dual bound confirms the answer."""

import time
from functools import cached_property

import numpy as np

from kr_cvx._cvxpy import backend
from kr_cvx._grid.cleanup import Atoms, atoms_of, candidate, refine
from kr_cvx._grid.nodes import Nodes
from kr_cvx._grid.program import GridProgram, Units
from kr_cvx._losses.losses import dual_terms, is_quadratic, least_value
from kr_cvx._problem import Problem
from kr_cvx._util.arrays import EPS, Array
from kr_cvx._util.errors import SolverError
from kr_cvx._util.limits import OutOfTime, time_limit

# A sum of rounded products errs by about this share of the sum of their sizes.
ROUNDING = 16 * EPS
# What each attempt asks of the solver, as a share of the tolerance. Most problems need only one.
ACCURACIES = (1e-2, 1e-4, 1e-5)
# Solvers can stall on exponential cones. Then up to so many Newton steps follow, each a QP.
MODELS = 8
# The shares of the largest weight below which mass is taken for dust, tried in turn.
DUST = (1e-5, 1e-8, 1e-11)


class NodeBound:
    """The best dual objective among the vectors offered so far."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.keeps_reference = False  # Whether some u has shown that no change pays.
        self.value = least_value(nodes.terms.loss)

    def offer(self, u: Array) -> None:
        """Make an estimate of −∇F feasible, and keep its bound if that is better."""
        nodes, background = self._nodes, self._nodes.terms.background
        if not np.isfinite(u).all():
            return
        u = u - background.weights * (background.basis @ (u @ background.basis))
        q = nodes.responses @ u
        excess = nodes.excess(q, ROUNDING * float((self._sizes @ np.abs(u)).max()))
        conjugate, scale = dual_terms(nodes.terms.loss, u, 0.0, excess)
        paid = nodes.terms.pricing.reference.weights @ nodes.line_prices(q / scale)
        self.value = max(self.value, float(paid - conjugate.sum()))

    def offer_reference(self, u: Array) -> None:
        """Offer −∇F at the reference. If no atom gains from it, the reference is optimal.

        That test needs no gap, which rounding swamps when the reference fits exactly.
        """
        self.offer(u)
        q = self._nodes.responses @ u
        prices = self._nodes.line_prices(q)
        self.keeps_reference = self._nodes.excess(q, 0) == 1 and all(prices == -q[: len(prices)])

    def admits(self, objective: float, tol: float) -> bool:
        """Whether the best objective so far is within `tol` of the optimum on the nodes."""
        return self.keeps_reference or bool(objective - self.value <= tol * abs(objective))

    @cached_property
    def _sizes(self) -> Array:
        return abs(self._nodes.responses)


class Attempts:
    """The best measure and the best bound so far. The first measure is the reference."""

    def __init__(self, problem: Problem, nodes: Nodes, tol: float) -> None:
        self._problem, self._nodes, self._tol = problem, nodes, tol
        self._bound = NodeBound(nodes)
        self.iterations = 0
        terms = nodes.terms
        misfit = np.ravel(terms.loss.data) - terms.blurred_reference
        first = terms.background.basis @ terms.background.nearest(misfit)
        nothing = Atoms(np.arange(0), np.arange(0), np.zeros(0))
        _, background, u = refine(nodes, nothing, first)
        self.best = candidate(problem, nodes, nothing, background)
        self._bound.offer_reference(u)

    def run(self, solver: str, deadline: float, verbose: bool) -> str:
        """Improve `best` with a CVXPY solver, and return the status."""
        backend.check_installed(solver)
        failures, units = [], self._first_units()
        shares = ACCURACIES + ACCURACIES[:1] * (0 if is_quadratic(self._problem.loss) else MODELS)
        for attempt, share in enumerate(shares):
            at = self.best.fitted if attempt >= len(ACCURACIES) else None
            # Built first, so that a loss without a twin is refused whatever the data.
            try:
                with time_limit(deadline, since=0):
                    program = GridProgram(self._nodes, units, self.best.background, at)
            except OutOfTime:
                break
            if self._optimal or time.perf_counter() > deadline:
                break
            settings = backend.Settings(solver, share * self._tol, attempt > 0, deadline, verbose)
            try:
                interrupted = backend.run(program.cvxpy, settings)
                self._adopt(program, hurried=interrupted or time.perf_counter() > deadline)
            except SolverError as failure:
                failures.append(failure)
                interrupted = False
            except OutOfTime:
                break
            except KeyboardInterrupt:
                interrupted = True
            if interrupted:
                return "interrupted"
            if self._optimal:
                break
            units = self._next_units(units)
        if len(failures) == len(shares):
            raise failures[0]
        if self._optimal:
            return "optimal"
        return "time limit" if time.perf_counter() > deadline else "inaccurate"

    @property
    def _optimal(self) -> bool:
        return self._bound.admits(self.best.objective, self._tol)

    def _adopt(self, program: GridProgram, hurried: bool) -> None:
        """Clean the solver's answer, as thoroughly as keeps it optimal."""
        problem, nodes = self._problem, self._nodes
        self.iterations += program.cvxpy.solver_stats.num_iters or 0
        if not np.isfinite(program.change).all():
            raise SolverError("the solver returned NaN; try another solver, or AGCG")
        self._bound.offer(program.u)
        for dust in DUST[:1] if hurried else DUST:
            atoms = atoms_of(problem, nodes, program.change, dust)
            background = program.background
            if not hurried:
                atoms, background, u = refine(nodes, atoms, background)
                self._bound.offer(u)
            found = candidate(problem, nodes, atoms, background)
            if found.objective < self.best.objective:
                self.best = found
            if self._optimal:
                return

    def _first_units(self) -> Units:
        """The mass of a spike as large as the reference's misfit, and its price."""
        problem = self._problem
        curvature: Array = problem.loss.curvature(problem.loss.data.ravel())
        misfit = self.best.objective - least_value(self._problem.loss)
        height = np.sqrt((self._nodes.responses.power(2) @ curvature).max())
        if not misfit > 0 or not height > 0:
            return Units(1, 1)
        mass = min(np.sqrt(2 * misfit) / height, misfit / problem.norm.alpha)
        return Units(mass, mass * problem.norm.alpha)

    def _next_units(self, units: Units) -> Units:
        """The sizes of the best answer so far."""
        change = self.best.measure - self._problem.reference
        if not len(change):
            return Units(units.mass / 100, units.objective / 100)
        return Units(
            np.abs(change.weights).max(), self.best.objective - least_value(self._problem.loss)
        )
