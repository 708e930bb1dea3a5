"""Run a conic solver through CVXPY, and say how it stopped."""

import warnings
from typing import Any

import cvxpy as cp

from kr_cvx._errors import SolverError, import_extra


def check_installed(solver: str) -> None:
    """Refuse a solver that CVXPY does not have."""
    if solver == "ECOS":
        import_extra("ecos", "ecos", 'Grid(solver="ECOS")')
    elif solver != "CLARABEL" and solver not in cp.installed_solvers():
        raise ValueError(f"solver must be one of {', '.join(cp.installed_solvers())}, not {solver}")


def run(program: cp.Problem, solver: str, accuracy: float, seconds: float, verbose: bool) -> None:
    """Fill in the program's values, which may be inaccurate, or raise a `SolverError`."""
    options: dict[str, Any] = {}
    if solver == "CLARABEL":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        options |= {"time_limit": seconds, "accept_unknown": True}
    elif solver == "ECOS":
        options = dict.fromkeys(("abstol", "reltol", "feastol"), accuracy) | {"max_iters": 200}
    try:
        with warnings.catch_warnings():
            # The caller measures the accuracy, which tells more than the solver's opinion of it.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            program.solve(solver=solver, verbose=verbose, **options)
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed on the grid's program: {error}") from error
    if program.status not in cp.settings.SOLUTION_PRESENT:
        raise SolverError(
            f"{solver} called the grid's program {program.status}; try another solver, or AGCG"
        )
