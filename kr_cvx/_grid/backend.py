"""Run a conic solver through CVXPY, and keep its last iterate however it stops.

The caller measures that iterate's accuracy, which tells more than the solver's opinion of it.
"""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
from scipy import sparse

from kr_cvx._errors import SolverError, import_extra

ECOS_LIMIT, ECOS_NUMERICAL, ECOS_INTERRUPTED = -1, (-2, -3), -4  # Its exit flags.


@dataclass(frozen=True)
class Settings:
    """How to run a solver. A `careful` run refines each linear solve, at up to twice the time."""

    solver: str
    accuracy: float
    careful: bool
    deadline: float
    verbose: bool


def check_installed(solver: str) -> None:
    """Refuse a solver that CVXPY does not have."""
    if solver == "ECOS":
        import_extra("ecos", "ecos", 'Grid(solver="ECOS")')
    elif solver != "CLARABEL" and solver not in cp.installed_solvers():
        raise ValueError(f"solver must be one of {', '.join(cp.installed_solvers())}, not {solver}")


def run(program: cp.Problem, settings: Settings) -> bool:
    """Fill in the program's values or raise a `SolverError`. Returns whether Ctrl-C stopped it."""
    solver, interrupted = settings.solver, False
    try:
        data, chain, inverse = program.get_problem_data(solver, canon_backend="COO", solver_opts={})
        if solver == "CLARABEL":
            result, interrupted = _clarabel(data, settings)
        elif solver == "ECOS":
            options = dict.fromkeys(("abstol", "reltol", "feastol"), settings.accuracy)
            result = chain.solve_via_data(program, data, False, settings.verbose, options)
            interrupted = result["info"]["exitFlag"] == ECOS_INTERRUPTED
            if interrupted or result["info"]["exitFlag"] in ECOS_NUMERICAL:
                result["info"]["exitFlag"] = ECOS_LIMIT
        else:
            result = chain.solve_via_data(program, data, False, settings.verbose, {})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            warnings.simplefilter("ignore", RuntimeWarning)  # CVXPY evaluates the rough iterate.
            program.unpack_results(result, chain, inverse)
    except cp.SolverError as error:
        raise SolverError(f"{solver} failed on the grid's program: {error}") from error
    if program.status not in cp.settings.SOLUTION_PRESENT:
        raise SolverError(
            f"{solver} called the grid's program {program.status}; try another solver, or AGCG"
        )
    return interrupted


def _clarabel(data: dict[str, Any], settings: Settings) -> tuple[SimpleNamespace, bool]:
    """Call Clarabel directly, since CVXPY gives no way to stop it with Ctrl-C."""
    import clarabel
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    options = clarabel.DefaultSettings()
    options.verbose, options.iterative_refinement_enable = settings.verbose, settings.careful
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = settings.accuracy
    quadratic = sparse.triu(data.get("P", sparse.csc_array((len(data["c"]),) * 2)), format="csc")
    cones = dims_to_solver_cones(data["dims"])
    solver = clarabel.DefaultSolver(quadratic, data["c"], data["A"], data["b"], cones, options)
    with _deferred_interrupt() as pressed:
        solver.set_termination_callback(
            lambda _: pressed.is_set() or time.perf_counter() > settings.deadline
        )
        found = solver.solve()
    result = {
        name: getattr(found, name) for name in ("x", "z", "obj_val", "solve_time", "iterations")
    }
    status = found.status if "Infeasible" in str(found.status) else "AlmostSolved"
    return SimpleNamespace(status=status, **result), pressed.is_set()


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Note Ctrl-C instead of raising, unless the application has a handler of its own."""
    pressed = threading.Event()
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
