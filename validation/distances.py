"""The distance at scale, against wnet, pylmcf and POT.

Every tool runs in a process of its own, from raw arrays to a number, so building its arcs counts.
Times are processor seconds, the best of up to three calls.
"""

import resource
import signal
import time
from concurrent.futures.process import BrokenProcessPool
from typing import NamedTuple

import distance_peers as tools
import numpy as np
from measuring import Targets, in_new_process, machine, options, print_table

MEMORY_CAP = 6e9
AGREEMENT = 1e-9
TOOLS = "kr_cvx", "wnet", "pylmcf", "POT"


class Scene(NamedTuple):
    """Two measures with `points` in all. The reach is in mean spacings of one measure."""

    dimension: int
    points: int
    reach: float
    shape: str = "uniform"

    def arrays(self):
        random, half = np.random.default_rng(0), self.points // 2
        a, b = random.integers(1, 1001, (2, half)).astype(float)
        if self.dimension == 1:
            x, y = random.integers(0, 1000 * half, (2, half, 1)).astype(float)
            return x, a, y, b, 1000 * self.reach / 2
        x, y = random.uniform(0, half**0.5, (2, half, 2))
        if self.shape == "blobs":  # Most of the mass has far to go.
            x, y = half**0.5 * random.normal(size=(2, half, 2))
            x, y = x / 4, y / 3 + half**0.5 / 5
        return x, a, y, b, self.reach / 2

    def functions(self):
        """The quickest way that we found to use each tool."""
        line = self.dimension == 1
        return (
            tools.ours,
            tools.wnet_line if line else tools.wnet_pairs,
            tools.pylmcf_line if line else tools.pylmcf_pairs,
            tools.pot_sparse if line or self.reach < 10 else tools.pot_dense,
        )

    def __str__(self):
        return f"{self.dimension}D {self.shape}, {self.points:,} points, reach {self.reach:g}"


RACES = [
    Scene(1, 10**5, 5),
    Scene(1, 10**6, 5),
    Scene(2, 10**4, 2),
    Scene(2, 10**4, 5),
    Scene(2, 10**4, 200),
    Scene(2, 10**4, 200, "blobs"),
]
LARGE = Scene(2, 5 * 10**5, 2)


class Run(NamedTuple):
    value: float
    seconds: float
    first_call: float


def _calls(function, scene, timeout):
    resource.setrlimit(resource.RLIMIT_AS, (int(MEMORY_CAP), int(MEMORY_CAP)))
    arrays, times = scene.arrays(), []
    while len(times) < 3 and (sum(times) < 4 or function is tools.ours):
        signal.setitimer(signal.ITIMER_PROF, timeout)  # Ends the process, even inside C++.
        began = time.process_time()
        value = function(*arrays)
        times.append(time.process_time() - began)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return Run(value, min(times), times[0])


def measured(function, scene, timeout):
    """A run and its peak memory in MB, or None and the reason."""
    try:
        return in_new_process(_calls, function, scene, timeout)
    except BrokenProcessPool:
        return None, f"> {timeout:g} s"
    except MemoryError:
        return None, f"> {MEMORY_CAP / 1e9:g} GB"


def cell(run, note):
    return note if run is None else f"{run.seconds:.2f} s, {note:,.0f} MB"


def race(scene, timeout, targets):
    """Check one scene's targets, and return its row of the table."""
    ours = measured(tools.ours, scene, 20 * timeout)  # Its first call may have to compile.
    peers = [measured(function, scene, timeout) for function in scene.functions()[1:]]
    finished = [run for run, _ in peers if run]
    if not ours[0] or not finished:
        raise SystemExit(f"{scene}: too few tools finished; raise --timeout")
    ratio = ours[0].seconds / min(run.seconds for run in finished)
    error = max(abs(ours[0].value / run.value - 1) for run in finished)
    allowed = 1 if scene.dimension == 1 else 1.5
    targets.check(f"{scene}: time / fastest peer's < {allowed}", f"{ratio:.2f}", ratio < allowed)
    targets.check(f"{scene}: agrees to {AGREEMENT:g}", f"{error:.0e}", error <= AGREEMENT)
    return [scene, *(cell(*result) for result in [ours, *peers]), f"{ours[0].first_call:.2f} s"]


def main():
    parser = options(__doc__)
    parser.add_argument("--timeout", type=float, default=15, help="seconds for one call of a peer")
    timeout, targets = parser.parse_args().timeout, Targets()
    print(machine(), end="\n\n", flush=True)
    rows = [race(scene, timeout, targets) for scene in RACES]

    run, megabytes = measured(tools.ours, LARGE, 20 * timeout)
    rows.append([LARGE, cell(run, megabytes), "", "", "", f"{run.first_call:.2f} s" if run else ""])
    targets.check(f"{LARGE}: fits in 4 GB", rows[-1][1], bool(run) and megabytes < 4000)
    print_table(["scene", *TOOLS, "our first call"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
