"""The entry point to every method, and solves along a sequence of γ."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Measure, as_measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.losses import Huber, LeastSquares, Poisson, with_gamma
from kr_cvx._problem import Problem, as_problem
from kr_cvx._solution import Callback, Method, Solution, as_method, as_solution
from kr_cvx._util.arrays import as_array
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread

REMEDIES = {
    "iteration limit": "raise max_iterations, or go on with start=solution",
    "time limit": "raise time_limit, or go on with start=solution",
    "interrupted": "go on with start=solution",
    "stalled": "rounding hides any further gain, so loosen tol or lower gamma",
    "inaccurate": "try another solver",
    "not smooth": "the operator has kinks, at which the search cannot be trusted, so smooth it or "
    "use a Grid",
}


def solve(
    problem: Problem,
    method: Method = AGCG(),  # noqa: B008 (it is immutable)
    start: Solution | Measure | None = None,
    *,
    progress: bool = False,
    callback: Callback | None = None,
) -> Solution:
    """Solve a problem.

    Parameters
    ----------
    problem : Problem
    method : AGCG or Grid
    start : Solution or Measure, optional
        An earlier solution, or a guess at m, to begin from. Mass that the problem does not allow
        is left out. `Grid` ignores it.
    progress : bool
        Whether to report each step on standard error.
    callback : callable, optional
        Called with each step, the start included, which has `objective`, `violation` and
        `measure`. A `KeyboardInterrupt` from it ends the solve. `Grid` has one step.

    Returns
    -------
    Solution
        With a `ConvergenceWarning` unless its status is "optimal".

    Examples
    --------
    >>> import kr_cvx as kr
    >>> solution = solve(kr.examples.experiment_1())
    >>> solution.status, round(solution.objective, 6)
    ('optimal', 25.24819)
    """
    as_problem(problem)
    as_method(method)
    dimension = problem.domain.dimension
    if isinstance(start, Measure):
        start = as_measure("start", start, dimension)
    elif start is not None and as_solution(start, "start").problem.domain.dimension != dimension:
        raise ValueError(f"start must solve a problem in {dimension}D, as this is")
    if not (callback is None or callable(callback)):
        raise ValueError(f"callback must be a function of one step, not {type(callback).__name__}")
    solution = solve_quietly(problem, method, start, progress, callback)
    if solution.status != "optimal":
        warnings.warn(
            f"{solution.method} ended with status {solution.status!r}, and returns its best "
            f"iterate; {REMEDIES[solution.status]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution


def solve_quietly(
    problem: Problem,
    method: Method,
    start: Solution | Measure | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Solution:
    """`solve` for checked arguments, with no warning: the caller reads the status."""
    with one_blas_thread(), memory_guard("the problem", "solve it in parts"):
        if callback is None:  # A user's own method need not take one.
            return method.minimise(problem, start, progress)
        return method.minimise(problem, start, progress, callback)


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
