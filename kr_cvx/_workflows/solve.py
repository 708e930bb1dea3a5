"""The entry point to every method, and solves along a sequence of γ."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Measure, as_measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.losses import Huber, LeastSquares, Poisson, with_gamma
from kr_cvx._problem import Problem, as_problem
from kr_cvx._result.core import Result, borne_out, core_of
from kr_cvx._result.history import Callback
from kr_cvx._result.solution import Solution, as_solution
from kr_cvx._result.status import REMEDIES
from kr_cvx._util.arrays import as_array
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread
from kr_cvx._workflows.kinds import Method, as_method, as_solvable

if TYPE_CHECKING:
    from kr_cvx._modelling.model import Model
    from kr_cvx._result.model_result import ModelResult


@overload
def solve(
    problem: Problem,
    method: Method = ...,
    start: object = ...,
    *,
    progress: bool = ...,
    callback: Callback | None = ...,
) -> Solution: ...


@overload
def solve(
    problem: Model,
    method: Method = ...,
    start: object = ...,
    *,
    progress: bool = ...,
    callback: Callback | None = ...,
) -> ModelResult: ...


def solve(
    problem: Problem | Model,
    method: Method = AGCG(),  # noqa: B008 (it is immutable)
    start: object = None,
    *,
    progress: bool = False,
    callback: Callback | None = None,
) -> Solution | ModelResult:
    """Solve a problem or a model. A model's variables and constraints get their values.

    Parameters
    ----------
    problem : Problem or Model
    method : AGCG or Grid
    start : Solution, ModelResult, Measure or dict, optional
        An earlier result, or a guess at m, to begin from; among several measures, ``{m: guess}``.
        A model's default is its measures' ``value``. Mass that is not allowed is left out. `Grid`
        ignores it.
    progress : bool
        Whether to report each step on standard error.
    callback : callable, optional
        Called with each step, the start included, which has `objective`, `violation`, and `measure`
        or `measures`. A `KeyboardInterrupt` from it ends the solve. `Grid` has one step.

    Returns
    -------
    Solution or ModelResult
        With a `ConvergenceWarning` unless its status is "optimal", "infeasible" or "unbounded".

    Examples
    --------
    >>> import kr_cvx as kr
    >>> solution = solve(kr.examples.experiment_1())
    >>> solution.status, round(solution.objective, 6)
    ('optimal', 25.24819)
    """
    return solve_and_warn(problem, method, start, progress, callback)


def solve_and_warn(
    problem: Problem | Model,
    method: Method,
    start: object,
    progress: bool,
    callback: Callback | None,
) -> Any:
    """The work behind `solve`, with a warning that points at its caller's caller."""
    as_solvable(problem)
    as_method(method)
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function of one step, not {type(callback).__name__}")
    result = solve_quietly(problem, method, start, progress, callback)
    if not isinstance(problem, Problem):
        from kr_cvx._modelling.model import fill_in

        fill_in(problem, result)
    warn_of_shortfall(result, stacklevel=4)
    return result


def solve_quietly(
    problem: Problem | Model,
    method: Method,
    start: object = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Any:
    """`solve` for checked arguments. It gives no warning, and no variable a value."""
    with (
        one_blas_thread(),
        memory_guard(f"the {type(problem).__name__.lower()}", "solve it in parts"),
    ):
        if isinstance(problem, Problem):
            first = _start_of(problem, start)
            return borne_out(method.minimise(problem, first, progress, callback))
        from kr_cvx._workflows.models import solve_model

        return borne_out(solve_model(problem, method, start, progress, callback))


def warn_of_shortfall(result: Result, stacklevel: int) -> None:
    """Warn if a solve ended before it had settled anything."""
    core = core_of(result)
    if core.status in REMEDIES:
        kept = ", and returns its best iterate" if core.accounts else ""
        message = (
            f"{core.method} ended with status {result.status!r}{kept}; {REMEDIES[core.status]}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _start_of(problem: Problem, start: object) -> Measure | None:
    dimension = problem.domain.dimension
    if start is None:
        return None
    if isinstance(start, Measure):
        return as_measure("start", start, dimension)
    solution = as_solution(start, "start")
    if solution.problem.domain.dimension != dimension:
        raise ValueError(f"start must solve a problem in {dimension}D, as this is")
    return solution.measure


def solve_path(
    problem: Problem,
    gammas: ArrayLike,
    method: Method = AGCG(),  # noqa: B008 (it is immutable)
) -> list[Solution]:
    """Solve a problem for each γ, every solve starting from the one before.

    Parameters
    ----------
    problem : Problem
        Its loss is `LeastSquares`, `Huber` or `Poisson`, whose own γ is ignored.
    gammas : array_like, shape (n,)
        Rising values are quickest, since solutions gain atoms as γ grows.
    method : AGCG or Grid

    Returns
    -------
    list of Solution
        In the order of `gammas`. After Ctrl-C it ends with the solve that was interrupted.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> path = solve_path(kr.examples.experiment_1(), [0.01, 60])
    >>> [len(solution.diracs) for solution in path]
    [0, 26]
    """
    values = np.atleast_1d(as_array("gammas", gammas))
    if values.ndim != 1 or (values <= 0).any():
        raise ValueError("gammas must be a sequence of positive numbers")
    if not isinstance(as_problem(problem).loss, LeastSquares | Huber | Poisson):
        raise ValueError(
            "problem has a loss of your own, whose gamma is unknown; build a problem for each "
            "value and call solve(problem, start=previous)"
        )
    path: list[Solution] = []
    for gamma in values:
        changed = replace(problem, loss=with_gamma(problem.loss, gamma))
        path.append(solve(changed, method, path[-1] if path else None))
        if path[-1].status == "interrupted":
            break
    return path
