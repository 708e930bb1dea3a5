"""The grid method."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._grid.attempts import Attempts
from kr_cvx._grid.nodes import (
    Nodes,
    given_points,
    has_chain,
    lattice_points,
    nodes_kind,
    sparse_responses,
)
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._problem import Problem, as_problem, terms_of
from kr_cvx._result.core import Core
from kr_cvx._result.history import Callback, Step, history_of, report_last
from kr_cvx._result.solution import Solution, account_of
from kr_cvx._result.status import Status, status_of
from kr_cvx._util.arrays import Array, as_array, as_count, as_flag, as_positive, set_fields

if TYPE_CHECKING:
    import cvxpy


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Grid:
    """Solve on fixed nodes, with the transport and the fit as one CVXPY program.

    The reference's points always join the nodes. The status is "optimal" only if a dual bound
    shows it for those nodes, whatever the solver says; the solution's certificate tells how much
    better a measure off the nodes could be. An interior-point solver cannot use a `start`.

    Parameters
    ----------
    counts : int or sequence of int
        The nodes along each axis of the domain's box, ends included. Those just outside a ball or a
        polytope are moved onto its boundary, and a polytope's vertices are added.
    solver : str
        "CLARABEL", "ECOS", or another of CVXPY's solvers, which then runs with its defaults.
    points : array_like, shape (n,) or (n, d)
        The nodes themselves, in place of `counts`.
    chain : bool
        Whether to use the exact chain of neighbours in 1D with p = 1. Otherwise, and in every
        other case, each pair of nodes within the reach has an arc.
    tol : float
        The relative gap on the nodes within which the status is "optimal".
    time_limit : float, optional
        In seconds, building included, for Clarabel and HiGHS.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> solution = kr.solve(kr.examples.experiment_1(), Grid(401))
    >>> round(solution.objective, 6), solution.status, solution.proven
    (25.270184, 'optimal', False)
    """

    counts: int | tuple[int, ...] | None
    solver: str
    points: Array | None
    chain: bool
    tol: float
    time_limit: float | None

    def __init__(
        self,
        counts: ArrayLike | None = None,
        solver: str = "CLARABEL",
        *,
        points: ArrayLike | None = None,
        chain: bool = True,
        tol: float = 1e-7,
        time_limit: float | None = None,
    ) -> None:
        if (counts is None) == (points is None):
            raise ValueError("give either counts, as in Grid(401), or Grid(points=...)")
        if not isinstance(solver, str):
            raise ValueError(f'solver must be a name such as "CLARABEL" or "ECOS", not {solver!r}')
        chain = as_flag("chain", chain)
        if time_limit is not None and solver.upper() not in ("CLARABEL", "HIGHS"):
            raise ValueError(
                'time_limit needs solver="CLARABEL" or "HIGHS"; leave it out for other solvers'
            )
        set_fields(
            self,
            counts=None if counts is None else _as_counts(counts),
            solver=solver.upper(),
            points=None if points is None else _as_nodes(points),
            chain=bool(chain),
            tol=as_positive("tol", tol),
            time_limit=None if time_limit is None else as_positive("time_limit", time_limit),
        )

    def nodes(self, problem: Problem) -> Array:
        """The nodes, shape (n, d): the reference's points in their order, then the others."""
        return self._nodes(as_problem(problem)).points

    def build(self, problem: Problem) -> cvxpy.Problem:
        """The program in the problem's own units; `kr_cvx.solve` runs a rescaled copy.

        Its optimal value is the objective. Its variable ``var_dict["change"]`` holds the weights
        of measure − reference, in the order of `nodes`. The first constraint is the mass balance,
        whose dual value in the signed model is q at the nodes. Then come the chain's charge of β
        and the bound m ≥ 0, where they apply. The last constraint defines the misfit.
        """
        from kr_cvx._grid.of_problem import ProblemProgram, Sizes

        nodes = self._nodes(as_problem(problem))
        return ProblemProgram(nodes, Sizes(1, 1), np.zeros(problem.operator.size)).cvxpy

    def _nodes(self, problem: Problem) -> Nodes:
        terms = terms_of(problem)
        pricing, points = terms.pricing, grid_points(self, terms.pricing)
        responses = sparse_responses(terms.operator, points, np.sqrt(terms.background.weights))
        return nodes_kind(pricing)(terms, points, responses, has_chain(pricing, self.chain))

    def minimise(
        self, problem: Problem, start: Measure | None, progress: bool, callback: Callback | None
    ) -> Solution:
        """The work behind `kr_cvx.solve` for a problem."""
        began = time.perf_counter()
        nodes = self._nodes(problem)  # First, so that a refusal does not wait for CVXPY to load.

        from kr_cvx._grid.of_problem import ProblemOnGrid

        stated = ProblemOnGrid(problem, nodes, self.solver, self.tol, progress)
        status = status_of(partial(Attempts().run, stated, self.tol), self.time_limit, began)
        if status == Status.INACCURATE and not stated.has_answered:
            raise stated.failures[0]
        best = stated.best
        atoms = len(best.diracs) + len(best.dipoles)
        row = best.objective, math.nan, math.nan, atoms, time.perf_counter() - began
        report_last(callback, Step(*row, lambda: [best.measure]))
        u = -problem.loss.gradient(best.fitted)
        core = Core(
            status=status,
            method=grid_name(self),
            tol=self.tol,
            iterations=stated.iterations,
            objective=best.objective,
            history=history_of([row]),
            accounts=(account_of(problem, best.measure, best.diracs, best.dipoles, u),),
            proof=ProblemEvidence(problem, best.measure),
        )
        return Solution(
            core, problem, best.fitted, nodes.terms.background.coefficients(best.background)
        )

    @property
    def _size(self) -> str:
        return str(self.counts) if self.points is None else f"{len(self.points)} points"

    def __repr__(self) -> str:
        options = "" if self.chain else ", chain=False"
        if self.time_limit is not None:
            options += f", time_limit={self.time_limit:g}"
        return f"Grid({self._size}, solver={self.solver!r}{options})"


def grid_points(grid: Grid, pricing: Pricing) -> Array:
    """The grid's nodes, those of the reference first, unless its program would be too large."""
    if grid.points is not None:
        return given_points(pricing, grid.points, grid.chain)
    assert grid.counts is not None
    counts = grid.counts if isinstance(grid.counts, tuple) else (grid.counts,)
    return lattice_points(pricing, counts, grid.chain)


def grid_name(grid: Grid) -> str:
    """What a result calls this method."""
    return f"Grid({grid._size}, {grid.solver})"


def _as_counts(counts: ArrayLike) -> int | tuple[int, ...]:
    values = as_array("counts", counts)
    if values.ndim > 1 or not values.size:
        raise ValueError("counts must be one number, or one for each axis; for nodes use points=")
    each = tuple(as_count("counts", value, least=2) for value in values.flat)
    return each if values.ndim else each[0]


def _as_nodes(points: ArrayLike) -> Array:
    values = as_array("points", points)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"points must have shape (n,) or (n, d) with n > 0, not {values.shape}")
    return values
