"""What the validation scripts share: options, timing, memory and verdicts."""

import argparse
import multiprocessing
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy

from kr_cvx._util.text import format_table

OUTPUT = Path(__file__).parent / "output"


def options(description, data=False):
    """A parser with --output and, if the script reads the public data, --data."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=OUTPUT, help="the folder for figures")
    if data:
        parser.add_argument("--data", type=Path, required=True, help="the folder of public data")
    return parser


def figure_path(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def machine():
    versions = f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    cores = f"{multiprocessing.cpu_count()} cores, {platform.machine()}"
    return f"{cores}, Python {platform.python_version()}, {versions}"


def timed(function, repeats=1, clock=time.perf_counter):
    """The function's result, and its least time in seconds over some calls."""
    best = np.inf
    for _ in range(repeats):
        began = clock()
        result = function()
        best = min(best, clock() - began)
    return result, best


def cpu_timed(function, repeats=1):
    """`timed` by processor time, which other processes disturb less."""
    return timed(function, repeats, time.process_time)


def peak_megabytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss would start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _with_peak(function, arguments):
    return function(*arguments), peak_megabytes()


def in_new_process(function, *arguments):
    """The result of a module-level function, and the peak memory in MB of a process that ran it."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def print_table(header, rows, left=1):
    print(format_table(header, [[str(cell) for cell in row] for row in rows], left), end="\n\n")


class Targets:
    """Targets with their figures. `finish` exits with 1 if any was missed."""

    def __init__(self):
        self.rows = []

    def check(self, target, figure, met):
        self.rows.append([target, figure, "met" if met else "MISSED"])

    def finish(self):
        print_table(["target", "figure", "verdict"], self.rows, left=3)
        sys.exit(any(row[2] == "MISSED" for row in self.rows))
