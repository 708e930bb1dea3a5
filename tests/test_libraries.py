"""The package leans only on what its libraries promise."""

import ast
import ctypes
import errno
import importlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._cvxpy import backend

PROBLEM = kr.examples.experiment_1()
PATIENCE = 60  # Seconds, after which a wait counts as a hang.
posix_only = pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")


def python(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return done.stdout.strip(), done.stderr


def test_kr_norm_says_when_a_private_name_of_cvxpy_is_gone():
    printed, errors = python("""
import cvxpy as cp, kr_cvx as kr
atoms = vars(cp.atoms).pop("NONNEG_ATOMS")
try:
    kr.kr_norm
except ImportError as error:
    print(error)
cp.atoms.NONNEG_ATOMS = atoms
m = cp.Variable(2)
change = kr.kr_norm([0, 0.5], m - [1, 0], kr.KRNorm(alpha=1, beta=0.25))
print(type(change) in atoms, f"{cp.Problem(cp.Minimize(change), [m[1] == 1]).solve():.3f}")
""")
    assert re.fullmatch(r'.*NONNEG_ATOMS.*pip install "cvxpy<.*\nTrue 0.750', printed), errors


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    needed, extras = (project["project"][key] for key in ("dependencies", "optional-dependencies"))
    declared = {
        re.match(r"[\w-]+", line)[0].replace("-", "_") for line in needed + extras["pandas"]
    }
    imported = set()
    for path in Path(kr.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.add(getattr(node, "module", node.names[0].name).partition(".")[0])
    imported = {{"PIL": "pillow"}.get(name, name) for name in imported}
    assert imported - sys.stdlib_module_names - declared == {"kr_cvx"}
    assert "clarabel>=0.11" in needed  # The first with a callback that can stop it.


def test_a_thread_can_work_after_the_main_thread_has_ended():
    printed, errors = python("""
import threading, kr_cvx as kr
def work():
    threading.main_thread().join()
    problem, s = kr.examples.experiment_1(), kr.examples.spectrum()
    solutions = [kr.solve(problem), kr.solve(problem, kr.Grid(41)), *kr.solve_many([problem])]
    solutions.append(kr.fit(s.x, s.y, kernel=s.kernel).solution)
    print(*(solution.status for solution in solutions))
threading.Thread(target=work).start()
""")
    assert printed.split() == ["optimal"] * 4, errors


def test_a_solve_needs_no_second_thread(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert kr.solve(PROBLEM).status == "optimal"


def handler_in_c():
    """The address of the function that gets Ctrl-C, which `signal.getsignal` does not know."""
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))(2)


@pytest.fixture
def presses():
    """Each Ctrl-C that reaches an application's own handler, which raises as a notebook's does."""
    seen = []

    def handler(*_):
        seen.append(True)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, handler)
    yield seen
    assert signal.signal(signal.SIGINT, previous) is handler


def press_inside(monkeypatch, name):
    """Press Ctrl-C as soon as a solver's iterations have taken over the handler."""
    library = pytest.importorskip(name.lower())
    owner = getattr(library, name, library)
    solve, ours, deadline = owner.solve, handler_in_c(), time.monotonic() + PATIENCE

    def press():
        while handler_in_c() == ours:
            if time.monotonic() > deadline:
                return
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)

    def watched(*arguments, **options):
        monkeypatch.setattr(owner, "solve", solve)
        threading.Thread(target=press, daemon=True).start()
        return solve(*arguments, **options)

    monkeypatch.setattr(owner, "solve", watched)


@posix_only
@pytest.mark.parametrize("name", ["ECOS", "SCS", "OSQP"])
def test_a_ctrl_c_that_a_solver_takes_stops_it_and_reaches_the_handler(presses, monkeypatch, name):
    press_inside(monkeypatch, name)
    with pytest.warns(kr.ConvergenceWarning):
        assert kr.solve(PROBLEM, kr.Grid(4001, name)).status == "interrupted"
    assert presses == [True]


@posix_only
def test_a_ctrl_c_that_ecos_takes_in_a_thread_reaches_the_main_one(presses, monkeypatch):
    press_inside(monkeypatch, "ECOS")
    with pytest.warns(kr.ConvergenceWarning), ThreadPoolExecutor(1) as pool:  # noqa: PT031
        future = pool.submit(kr.solve, PROBLEM, kr.Grid(4001, "ECOS"))
        with pytest.raises(KeyboardInterrupt):
            future.result()
    assert presses == [True]


@posix_only
def test_a_ctrl_c_in_the_last_iteration_of_ecos_is_noticed(presses, monkeypatch):
    ecos = pytest.importorskip("ecos")
    solve, library = ecos.solve, ctypes.CDLL(sys.modules["_ecos"].__file__)

    def pressed_late(*arguments, **options):
        result = solve(*arguments, **options)
        library.handle_ctrlc(signal.SIGINT)
        return result

    monkeypatch.setattr(ecos, "solve", pressed_late)
    program = kr.Grid(41).build(PROBLEM)
    assert backend.run(program, backend.Settings("ECOS", 1e-7, False, np.inf, False))
    assert (program.status, presses) == (cp.OPTIMAL, [True])


def test_a_ctrl_c_before_the_first_step_of_ecos_is_not_taken_for_a_failure(presses, monkeypatch):
    ecos = pytest.importorskip("ecos")
    solve = ecos.solve

    def pressed_early(*arguments, **options):
        monkeypatch.setattr(ecos, "solve", solve)
        result = solve(*arguments, **options)
        result["x"][:] = np.nan
        result["info"].update(exitFlag=-4, iter=0)
        return result

    monkeypatch.setattr(ecos, "solve", pressed_early)
    with pytest.warns(kr.ConvergenceWarning):
        assert kr.solve(PROBLEM, kr.Grid(41, "ECOS")).status == "interrupted"


@posix_only
def test_ecos_in_threads_leaves_ctrl_c_alive(presses):
    pytest.importorskip("ecos")
    ours, deadline = handler_in_c(), time.monotonic() + PATIENCE
    with ThreadPoolExecutor(2) as pool:  # The first to start is the first to end.
        first = pool.submit(kr.solve, PROBLEM, kr.Grid(2001, "ECOS"))
        while handler_in_c() == ours and not first.done() and time.monotonic() < deadline:
            time.sleep(0.001)
        second = pool.submit(kr.solve, PROBLEM, kr.Grid(3001, "ECOS"))
    assert (first.result().status, second.result().status) == ("optimal", "optimal")
    assert handler_in_c() == ours


def signal_inside_clarabel(monkeypatch, number):
    import clarabel

    build = clarabel.DefaultSolver

    class Solver:
        def __init__(self, *arguments):
            self.solver = build(*arguments)
            self.solve = self.solver.solve

        def set_termination_callback(self, callback):
            self.solver.set_termination_callback(
                lambda info: (
                    (info.iterations == 2 and signal.raise_signal(number)) or callback(info)
                )
            )

    monkeypatch.setattr(clarabel, "DefaultSolver", Solver)


def test_clarabel_stops_for_an_applications_own_handler(presses, monkeypatch):
    signal_inside_clarabel(monkeypatch, signal.SIGINT)
    with pytest.warns(kr.ConvergenceWarning):
        assert kr.solve(PROBLEM, kr.Grid(201)).status == "interrupted"
    assert presses == [True]


def test_clarabel_does_not_swallow_what_another_handler_raises(monkeypatch):
    def give_up(*_):
        raise TimeoutError("the job is over")

    signal_inside_clarabel(monkeypatch, signal.SIGTERM)
    previous = signal.signal(signal.SIGTERM, give_up)
    try:
        with pytest.raises(TimeoutError, match="the job is over"):
            kr.solve(PROBLEM, kr.Grid(201))
    finally:
        signal.signal(signal.SIGTERM, previous)


CALLER = """
import toy_callee
from kr_cvx._util.loops import Loop
from toy_callee import OFFSET, step

@Loop
def advance(values, pair):
    for k in range(len(values)):
        values[k] = step(values[k]) * pair.factor + OFFSET + toy_callee.EXTRA
"""
CALLEE = """
from collections import namedtuple
from kr_cvx._util.loops import subroutine

OFFSET, EXTRA, Pair = 10, 100, namedtuple("Pair", "factor unused")

@subroutine
def inner(value):
    return value + 1

@subroutine
def step(value):
    return inner(value)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Runs a loop from files, as a new process would, and returns what it makes of the value 1."""
    numba = pytest.importorskip("numba")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "toy_caller.py").write_text(CALLER)

    def forget():
        for name in ("toy_caller", "toy_callee"):
            sys.modules.pop(name, None)

    def run(callee=CALLEE):
        (tmp_path / "toy_callee.py").write_text(callee)
        forget()
        importlib.invalidate_caches()
        caller, values = importlib.import_module("toy_caller"), np.ones(1)
        caller.advance(values, caller.toy_callee.Pair(factor=2, unused=7), steps=1e9)
        return values[0]

    yield run
    forget()


def cache_files(folder):
    return {path: path.stat().st_ino for path in folder.rglob("*.nb[ic]")}


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        ("value + 1", "value + 2", 116),
        ("10, 100", "20, 100", 124),
        ("10, 100", "10, 200", 214),
        ("factor unused", "unused factor", 114),
    ],
)
def test_a_change_in_another_file_never_finds_old_code(toy, old, new, value):
    assert (toy(), toy(CALLEE.replace(old, new))) == (114, value)


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cache_that_is_cut_short_is_written_again_and_then_used(toy, tmp_path, suffix, share):
    toy()
    (path,) = (path for path in cache_files(tmp_path) if path.suffix == suffix)
    os.truncate(path, length := int(share * path.stat().st_size))
    assert toy() == 114
    assert path.stat().st_size > length
    mended = cache_files(tmp_path)
    assert (toy(), cache_files(tmp_path)) == (114, mended)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
@pytest.mark.parametrize("damaged", [False, True])
def test_a_cache_that_cannot_be_written_is_done_without(toy, tmp_path, monkeypatch, code, damaged):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    if damaged:
        toy()
        for path in cache_files(tmp_path):
            os.truncate(path, 0)
    monkeypatch.setattr(os, "replace", refuse)
    assert toy() == 114
