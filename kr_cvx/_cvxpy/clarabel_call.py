"""Clarabel on plain data, here or in a process of its own.

Run as a script, this file reads one call from standard input and writes the answer. So it imports
nothing of the package.
"""

import pickle
import sys
import time
from collections.abc import Callable
from typing import Any

import clarabel

CONES = {
    "zero": clarabel.ZeroConeT,
    "nonnegative": clarabel.NonnegativeConeT,
    "second order": clarabel.SecondOrderConeT,
    "semidefinite": clarabel.PSDTriangleConeT,
    "exponential": clarabel.ExponentialConeT,
    "power": clarabel.PowerConeT,
    "product of powers": clarabel.GenPowerConeT,
}
Cone = tuple[Any, ...]  # One of those names, and the arguments of its class.


def solve(
    arrays: tuple[Any, ...],
    cones: list[Cone],
    settings: dict[str, Any],
    must_stop: Callable[[], bool],
) -> dict[str, Any]:
    """The last iterate for the arrays P, c, A and b. `must_stop` is asked at each iteration."""
    options = clarabel.DefaultSettings()
    for name, value in settings.items():
        setattr(options, name, value)
    built = [CONES[name](*arguments) for name, *arguments in cones]
    solver = clarabel.DefaultSolver(*arrays, built, options)
    solver.set_termination_callback(lambda _: must_stop())
    found = solver.solve()
    names = "x", "z", "s", "obj_val", "solve_time", "iterations"
    return {"status": str(found.status)} | {name: getattr(found, name) for name in names}


if __name__ == "__main__":
    given, kinds, chosen, end = pickle.load(sys.stdin.buffer)
    pickle.dump(solve(given, kinds, chosen, lambda: time.time() > end), sys.stdout.buffer)
