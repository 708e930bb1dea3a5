"""The one entry point to every method."""

import warnings

from kr_cvx._errors import ConvergenceWarning
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._limits import memory_guard
from kr_cvx._problem import Problem, as_problem
from kr_cvx._solution import Method, Solution, as_method, as_solution
from kr_cvx._threads import one_blas_thread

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
    start: Solution | None = None,
    *,
    progress: bool = False,
) -> Solution:
    """Solve a problem.

    Parameters
    ----------
    problem : Problem
    method : AGCG or Grid
    start : Solution, optional
        An earlier solution, of this problem or a similar one, to begin from. `Grid` ignores it.
    progress : bool
        Whether to report each step on standard error.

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
    if start is not None and as_solution(start, "start").problem.domain.dimension != dimension:
        raise ValueError(f"start must solve a problem in {dimension}D, as this is")
    with one_blas_thread(), memory_guard("the problem", "solve it in parts"):
        solution = method._solve(problem, start, progress)
    if solution.status != "optimal":
        warnings.warn(
            f"{solution.method} ended with status {solution.status!r}, and returns its best "
            f"iterate; {REMEDIES[solution.status]}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
