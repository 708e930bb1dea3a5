"""Solutions along a sequence of γ."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._arrays import as_array, set_fields
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses import Huber, LeastSquares, Poisson
from kr_cvx._problem import Problem, as_problem
from kr_cvx._solution import Method, Solution
from kr_cvx._workflows.solve import solve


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
        path.append(solve(_with_gamma(problem, gamma), method, path[-1] if path else None))
        if path[-1].status == "interrupted":
            break
    return path


def _with_gamma(problem: Problem, gamma: float) -> Problem:
    loss = copy.copy(problem.loss)
    set_fields(loss, gamma=float(gamma))
    rest = problem.reference, problem.background, problem.nonnegative
    return Problem(problem.operator, loss, problem.norm, problem.domain, *rest)
