"""Run a conic solver through CVXPY, and keep its last iterate however it stops.

The caller measures that iterate's accuracy, which tells more than the solver's opinion of it.
"""

import ctypes
import math
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import FrameType, SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy import clarabel_call
from kr_cvx._util.arrays import Array
from kr_cvx._util.errors import SolverError, import_extra
from kr_cvx._util.limits import OutOfTime

ECOS_LIMIT, ECOS_NUMERICAL, ECOS_INTERRUPTED = -1, (-2, -3), -4  # Its exit flags.
SIGNALS = tuple(signal.valid_signals())
SCS_INTERRUPTED = -5

# ECOS, SCS and OSQP put their own handler of Ctrl-C in place, and keep the old one in one global
# variable. Two of them at once would leave theirs there for good.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """How to run a solver. A `careful` run refines each linear solve, at up to twice the time."""

    solver: str
    accuracy: float
    careful: bool
    deadline: float
    verbose: bool
    ridge: float = 1e-8  # What Clarabel adds to the diagonal of its linear systems.
    # Nothing stops Clarabel while it orders and factorises a matrix, which for more entries than
    # this can take many seconds. So under a deadline it then runs in a process of its own,
    entries_in_process: int = 300_000
    grace: float = 0.2  # which may overrun by this share of its time, to hand over its iterate.


def check_installed(solver: str) -> None:
    """Refuse a solver that CVXPY does not have."""
    if solver == "ECOS":
        import_extra("ecos", "ecos", 'Grid(solver="ECOS")')
    elif solver != "CLARABEL" and solver not in cp.installed_solvers():
        raise ValueError(f"solver must be one of {', '.join(cp.installed_solvers())}, not {solver}")


def run(program: cp.Problem, settings: Settings, may_fail: bool = False) -> bool:
    """Fill in the program's values or raise a `SolverError`. Returns whether Ctrl-C stopped it.

    If Ctrl-C leaves no values, it raises `KeyboardInterrupt`. If the program `may_fail`, it is no
    error that the solver calls it infeasible or unbounded.
    """
    solver, interrupted = settings.solver, False
    try:
        data, chain, inverse = program.get_problem_data(solver, canon_backend="COO", solver_opts={})
        if solver == "HIGHS" and data.get("P") is not None and data["P"].count_nonzero():
            raise ValueError(
                "solver: HIGHS can cycle without end on a quadratic objective, so it takes linear "
                'programs only; use solver="CLARABEL"'
            )
        if solver == "CLARABEL":
            result, interrupted = _clarabel(data, settings)
        else:
            call = partial(chain.solve_via_data, program, data, False, settings.verbose)
            result, interrupted = _other(call, settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            warnings.simplefilter("ignore", RuntimeWarning)  # CVXPY evaluates the rough iterate.
            program.unpack_results(result, chain, inverse)
    except cp.SolverError as error:
        if interrupted:
            raise KeyboardInterrupt from None
        if time.perf_counter() > settings.deadline:
            raise OutOfTime from None
        raise SolverError(f"{solver} failed on the grid's program: {error}") from error
    if interrupted and not _has_iterate(program):
        raise KeyboardInterrupt
    if program.status == cp.USER_LIMIT and solver == "HIGHS":  # It has no iterate to give.
        raise OutOfTime
    if program.status not in cp.settings.SOLUTION_PRESENT and not may_fail:
        raise SolverError(
            f"{solver} called the grid's program {program.status}; try another solver, or AGCG"
        )
    return interrupted


def _has_iterate(program: cp.Problem) -> bool:
    """Stopped before its first step, ECOS returns whatever its memory held."""
    values = (variable.value for variable in program.variables())
    stepped = bool(program.solver_stats.num_iters)
    return stepped and all(value is not None and np.isfinite(value).all() for value in values)


def _clarabel(data: dict[str, Any], settings: Settings) -> tuple[SimpleNamespace, bool]:
    """Clarabel's last iterate on CVXPY's data, in the form that CVXPY reads."""
    quadratic = data.get("P", sparse.csc_array((len(data["c"]),) * 2))
    cones = clarabel_cones(data["dims"])
    found, interrupted = clarabel_solve(quadratic, data["c"], data["A"], data["b"], cones, settings)
    if "Infeasible" not in found.status:
        found.status = "AlmostSolved"
    return found, interrupted


def clarabel_cones(dims: Any) -> list[clarabel_call.Cone]:
    """CVXPY's counts of cones, as a list of them."""
    linear = [("zero", dims.zero), ("nonnegative", dims.nonneg)]
    return [
        *(cone for cone in linear if cone[1]),
        *(("second order", size) for size in dims.soc),
        *(("semidefinite", side) for side in dims.psd),
        *[("exponential",)] * dims.exp,
        *(("power", exponent) for exponent in dims.p3d),
        *(("product of powers", exponents, 1) for exponents in dims.pnd),
    ]


def clarabel_solve(
    p: Any, c: Array, a: Any, b: Array, cones: list[Any], settings: Settings, small: bool = False
) -> tuple[SimpleNamespace, bool]:
    """Clarabel's result, and whether Ctrl-C stopped it, for which CVXPY gives no way."""
    options = {
        "verbose": settings.verbose,
        "iterative_refinement_enable": settings.careful,
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), settings.accuracy),
        "tol_infeas_rel": min(1e-8, settings.accuracy),
        "min_switch_step_length": 1e-3,  # At its default, exponential cones often stall early.
        # Its own choice of factorisation is several times slower on a few dense columns.
        "direct_solve_method": "qdldl" if small else "auto",
        "static_regularization_constant": settings.ridge,
    }
    arrays = sparse.triu(p, format="csc") if p.nnz else p, c, a, b
    if math.isfinite(settings.deadline) and a.nnz > settings.entries_in_process:
        return _clarabel_apart(arrays, cones, options, settings), False
    with _deferred_signals() as raised:
        found = clarabel_call.solve(
            arrays, cones, options, lambda: bool(raised) or time.perf_counter() > settings.deadline
        )
    return SimpleNamespace(**found), bool(raised)


def _clarabel_apart(
    arrays: tuple[Any, ...], cones: list[Any], options: dict[str, Any], settings: Settings
) -> SimpleNamespace:
    """Clarabel's result from another process, which is ended if it overruns the deadline."""
    left = settings.deadline - time.perf_counter()
    if left <= 0:
        raise OutOfTime
    call = pickle.dumps((arrays, cones, options | {"verbose": False}, time.time() + left))
    command = [sys.executable, "-P", clarabel_call.__file__]
    try:
        done = subprocess.run(
            command, input=call, capture_output=True, timeout=left * (1 + settings.grace)
        )
    except subprocess.TimeoutExpired:
        raise OutOfTime from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SolverError(f"CLARABEL ended with code {done.returncode} ({reason}); use fewer nodes")
    return SimpleNamespace(**pickle.loads(done.stdout))


def _other(call: Callable[[dict[str, float]], Any], settings: Settings) -> tuple[Any, bool]:
    """Call a solver that may take Ctrl-C for itself, and pass that on to the application."""
    with _one_at_a_time, _deferred_signals() as raised:
        if settings.solver == "ECOS":
            result, taken = _ecos(call, settings.accuracy)
        elif settings.solver == "HIGHS":
            result = call({"time_limit": max(settings.deadline - time.perf_counter(), 0)})
            taken = False
        else:
            result = call({})
            taken = _reports_interrupt(settings.solver, result)
        if taken and sys.platform != "win32":  # Aimed at the main thread, it also ends a wait.
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        elif taken:
            signal.raise_signal(signal.SIGINT)
    return result, taken or bool(raised)


def _ecos(call: Callable[[dict[str, float]], Any], accuracy: float) -> tuple[Any, bool]:
    """ECOS's result, and whether it took a Ctrl-C."""
    # With looser tolerances for an inexact answer, "close to optimal" would hide the interruption.
    names = ("abstol", "reltol", "feastol", "abstol_inacc", "reltol_inacc", "feastol_inacc")
    result = call(dict.fromkeys(names, accuracy))
    taken = result["info"]["exitFlag"] == ECOS_INTERRUPTED
    if taken or result["info"]["exitFlag"] in ECOS_NUMERICAL:
        result["info"]["exitFlag"] = ECOS_LIMIT
    # One in its last iteration shows only in a flag of its own, which not every build exports.
    with suppress(KeyError, OSError, AttributeError):
        taken = taken or bool(ctypes.CDLL(sys.modules["_ecos"].__file__).check_ctrlc())
    return result, taken


def _reports_interrupt(solver: str, result: Any) -> bool:
    if solver == "SCS":
        return bool(result["info"]["status_val"] == SCS_INTERRUPTED)
    return solver == "OSQP" and result.info.status == "interrupted"


@contextmanager
def _deferred_signals() -> Iterator[list[BaseException]]:
    """Collect what signal handlers raise, which a solver's callback would swallow.

    A `KeyboardInterrupt` is left to the caller. Anything else is raised at the end.
    """
    raised: list[BaseException] = []
    on_main = threading.current_thread() is threading.main_thread()  # No other runs handlers.
    numbers = SIGNALS if on_main else ()
    handlers = {int(number): h for number in numbers if callable(h := signal.getsignal(number))}

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)

    try:
        for number in handlers:
            signal.signal(number, handle)
        yield raised
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is handle:  # A handler may have named its successor.
                signal.signal(number, handler)
    for error in raised:
        if not isinstance(error, KeyboardInterrupt):
            raise error
