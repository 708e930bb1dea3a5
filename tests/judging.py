"""Judge a gridless solution of a hard problem by the grid."""

import warnings
from dataclasses import dataclass, field

import numpy as np

import kr_cvx as kr
from tests.problem_strategies import NODES, regular_nodes


@dataclass(frozen=True)
class Verdict:
    status: str
    proven: bool
    grid_status: str
    faults: list
    solution: kr.Solution = field(repr=False)


def judged(problem, time_limit=None):
    """Solve both ways, and list every claim of either that the other refutes."""
    solution, warned = _solve(problem, kr.AGCG(time_limit=time_limit))
    grid, grid_warned = _solve(problem, kr.Grid(points=_nodes_that_could_refute(solution)))
    certificate = solution.certificate
    best, rival = _objective(solution), _objective(grid)
    # The violation is relative to α, and in the non-negative model every line may be off by it.
    lines = problem.norm.alpha * problem.reference.weights.sum() * problem.nonnegative
    rounding = certificate.rounding
    claims = {
        "a status without its warning": warned != (solution.status != "optimal")
        or grid_warned != (grid.status != "optimal"),
        "a wrong objective": abs(solution.objective - best) > 1e-8 * best + rounding,
        "a false optimal": solution.status == "optimal"
        and best > rival + 1e-8 * (rival + lines) + rounding,
        "a false proof": solution.proven and best > rival * (1 + 1e-8) + rounding,
        "a false lower bound": certificate.rigorous and certificate.lower_bound > rival + rounding,
        "a false optimal on the grid": grid.status == "optimal"
        and rival > best * (1 + 1e-7) + rounding,
    }
    faults = [fault for fault, found in claims.items() if found]
    return Verdict(solution.status, solution.proven, grid.status, faults, solution)


def _solve(problem, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", kr.ConvergenceWarning)
        solution = kr.solve(problem, method)
    return solution, any(each.category is kr.ConvergenceWarning for each in caught)


def _objective(solution):
    return solution.problem.objective(solution.measure, solution.background)


def _nodes_that_could_refute(solution):
    """A regular grid, the solution's points, and a neighbour of each."""
    problem, points = solution.problem, solution.measure.points
    beside = points + 0.02 * np.random.default_rng(0).normal(size=points.shape)
    regular = regular_nodes(problem, NODES[problem.domain.dimension])
    return np.vstack([regular, points, problem.domain.project(beside)])
