"""A `Problem` on nodes: the transport and the fit as one CVXPY program."""

from __future__ import annotations

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.losses import quadratic_model, twin_of
from kr_cvx._grid.attempts import Attempts
from kr_cvx._grid.bound import NodeBound
from kr_cvx._grid.builder import OnNodes
from kr_cvx._grid.cleanup import NodeAtoms, atoms_of, fit_of, refine
from kr_cvx._grid.nodes import Nodes
from kr_cvx._losses.losses import is_quadratic, least_value
from kr_cvx._problem import Problem
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import Array
from kr_cvx._util.errors import SolverError
from kr_cvx._util.limits import check_time, deadline, time_limit


@dataclass(frozen=True)
class Sizes:
    """The mass and the objective that the solver sees as 1."""

    mass: float
    objective: float


class ProblemProgram:
    """A problem on nodes in the given units, and the way back to the user's."""

    def __init__(
        self, nodes: Nodes, units: Sizes, background: Array, at: Array | None = None
    ) -> None:
        """`background` is a first guess of B c, from which the program counts.

        With `at`, the loss gives way to its quadratic model at that fit.
        """
        terms = nodes.terms
        unit = units.objective
        twin = twin_of(terms.loss, unit) if at is None else quadratic_model(terms.loss, unit, at)
        self._units = units
        self._scale = twin.scale
        self._guess = background

        rows = nodes.responses.copy()
        rows.data *= (units.mass * twin.scale)[rows.indices]
        built = OnNodes(terms.pricing, nodes.points, rows, units.mass, nodes.on_chain)
        self._change = built.change
        unknowns: cp.Expression = built.change
        moments = []
        if count := built.blur.defining.shape[0]:
            unknowns = cp.hstack([built.change, cp.Variable(count)])
            moments = [built.blur.defining @ unknowns == 0]
        model = built.blur.data @ unknowns

        basis = terms.background.basis
        self._basis = basis / np.linalg.norm(twin.scale[:, None] * basis, axis=0)
        self._coefficients = cp.Variable(basis.shape[1]) if basis.shape[1] else None
        if self._coefficients is not None:
            model += (twin.scale[:, None] * self._basis) @ self._coefficients
        misfit = cp.Variable(terms.operator.size)
        offset = twin.scale * (terms.blurred_reference + background - twin.centre)
        self._fit = model + offset == misfit
        cost, flows = built.transport()
        objective = twin.cost(misfit) + units.mass / unit * cost
        self.cvxpy = cp.Problem(cp.Minimize(objective), [*flows, *moments, self._fit])

    @property
    def change(self) -> Array:
        """The weights of measure − reference on the nodes."""
        return self._units.mass * np.asarray(self._change.value)

    @property
    def background(self) -> Array:
        """B c."""
        if self._coefficients is None:
            return self._guess
        return self._guess + self._basis @ np.asarray(self._coefficients.value)

    @property
    def u(self) -> Array:
        """The solver's own estimate of −∇F at the optimum."""
        return -self._units.objective * self._scale * np.ravel(self._fit.dual_value)


class ProblemOnGrid:
    """The `Formulation` of a problem. Its first `best` measure is the reference.

    Solvers can stall on exponential cones. Its late attempts are then Newton steps, each a QP.
    """

    def __init__(
        self, problem: Problem, nodes: Nodes, solver: str, tol: float, verbose: bool
    ) -> None:
        backend.check_installed(solver)
        self._problem = problem
        self._nodes = nodes
        self._solver = solver
        self._tol = tol
        self._verbose = verbose
        self._bound = NodeBound(nodes)
        terms = nodes.terms
        misfit = np.ravel(terms.loss.data) - terms.blurred_reference
        first = terms.background.basis @ terms.background.nearest(misfit)
        nothing = NodeAtoms(np.arange(0), np.arange(0), np.zeros(0))
        _, background, u = refine(nodes, nothing, first)
        self.best = fit_of(problem, nodes, nothing, background)
        self._bound.offer_reference(u)
        self.iterations = 0
        self.failures: list[SolverError] = []
        self.has_answered = False
        self._units = self._first_units()
        self._expanded_at: Array | None = None
        self._solved: ProblemProgram | None = None

    def solve(self, accuracy: float) -> Status | None:
        # Built first, so that a loss without a twin is refused whatever the data.
        program = ProblemProgram(self._nodes, self._units, self.best.background, self._expanded_at)
        if self._is_optimal:
            return Status.OPTIMAL
        check_time()
        is_careful = self.has_answered or bool(self.failures)
        settings = backend.Settings(self._solver, accuracy, is_careful, deadline(), self._verbose)
        self._solved = None
        try:
            is_interrupted = backend.run(program.cvxpy, settings)
            if not np.isfinite(program.change).all():
                raise SolverError("the solver returned NaN; try another solver, or AGCG")
        except SolverError as failure:
            self.failures.append(failure)
            return None
        self._solved = program
        self.has_answered = True
        self.iterations += program.cvxpy.solver_stats.num_iters or 0
        if not (is_interrupted or time.perf_counter() > deadline()):
            self._bound.offer(program.u)
            return None
        with time_limit(None, since=0):  # Keep the iterate as it is, however late.
            self._keep(
                atoms_of(self._problem, self._nodes, program.change, Attempts.dust[0]),
                program.background,
            )
        return Status.INTERRUPTED if is_interrupted else Status.TIME_LIMIT

    def adopt(self, dust: float) -> bool:
        if self._solved is not None:
            with time_limit(None, since=0):  # An answer in hand is not thrown away.
                atoms = atoms_of(self._problem, self._nodes, self._solved.change, dust)
                atoms, background, u = refine(self._nodes, atoms, self._solved.background)
                self._bound.offer(u)
                self._keep(atoms, background)
        return self._is_optimal

    def retune(self, is_late: bool) -> bool:
        loss = self._problem.loss
        change = self.best.measure - self._problem.reference
        if len(change):
            self._units = Sizes(
                np.abs(change.weights).max(), self.best.objective - least_value(loss)
            )
        else:
            self._units = Sizes(self._units.mass / 100, self._units.objective / 100)
        if is_late and not is_quadratic(loss):
            self._expanded_at = self.best.fitted
        return self._expanded_at is not None

    @property
    def _is_optimal(self) -> bool:
        return self._bound.admits(self.best.objective, self._tol)

    def _keep(self, atoms: NodeAtoms, background: Array) -> None:
        found = fit_of(self._problem, self._nodes, atoms, background)
        if found.objective < self.best.objective:
            self.best = found

    def _first_units(self) -> Sizes:
        """The mass of a spike as large as the reference's misfit, and its price."""
        problem = self._problem
        curvature: Array = problem.loss.curvature(problem.loss.data.ravel())
        misfit = self.best.objective - least_value(self._problem.loss)
        height = np.sqrt((self._nodes.responses.power(2) @ curvature).max())
        if not misfit > 0 or not height > 0:
            return Sizes(1, 1)
        mass = min(np.sqrt(2 * misfit) / height, misfit / problem.norm.alpha)
        return Sizes(mass, mass * problem.norm.alpha)
