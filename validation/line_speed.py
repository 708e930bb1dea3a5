"""How the time and memory of `fit` grow with the spectrum, and how fast clean files are read."""

import tempfile
import time
from pathlib import Path

import numpy as np
import problems
from measuring import Targets, in_new_process, machine, options

import kr_cvx as kr

ROWS = 10**6


def least_time(function):
    """In CPU seconds, of three calls."""
    times = []
    for _ in range(3):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def fit_time(points):
    """For one pseudo-Voigt line in each hundred points."""
    problem = problems.spectrum(points, points // 100)
    x, lines = problem.operator.sensors[:, 0], problem.reference
    arguments = (x, problem.loss.data, lines.points[:, 0], lines.weights)
    return least_time(lambda: kr.fit(*arguments, kernel=problem.operator.kernel, max_shift=12))


def reading_times():
    """Ours and NumPy's."""
    table = np.transpose([np.arange(ROWS) / 100, np.random.default_rng(0).normal(100, 5, ROWS)])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.csv")
        np.savetxt(path, table, "%.4f", ",", header="x,y", comments="")
        ours = least_time(lambda: kr.read_spectrum(path))
        return ours, least_time(lambda: np.loadtxt(path, delimiter=",", skiprows=1))


def main():
    options(__doc__).parse_args()
    print(machine(), end="\n\n")
    targets = Targets()
    (short, _), (long, megabytes) = (in_new_process(fit_time, points) for points in (2000, 20_000))
    figure = f"{long / short:.1f} ({long:.2f} s, {short:.2f} s)"
    targets.check("20,000 points: at most 15 times a tenth of them", figure, long <= 15 * short)
    targets.check("in under 500 MB", f"{megabytes:.0f} MB", megabytes < 500)
    ours, numpy = reading_times()
    figure = f"{ours / numpy:.1f} ({ours:.2f} s, {numpy:.2f} s)"
    targets.check("a million rows: at most 3 times numpy.loadtxt", figure, ours <= 3 * numpy)
    targets.finish()


if __name__ == "__main__":
    main()
