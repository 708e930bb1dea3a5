"""Run one job of speed.py, and print its figures as JSON."""

import json
import sys
import time

import problems
from measuring import peak_megabytes

import kr_cvx as kr

ENOUGH, LONG, MOST_RUNS = 1.0, 12.0, 60  # In seconds: of all runs, and of one that is not repeated.
FRAME, LARGE, VOLUME = ((256, 256), 300), ((1024, 1024), 5000), ((64, 64, 32), 100)
SEARCH = {"proof": False}
# The function that makes each job's problem, and the options of AGCG or another method.
JOBS = {
    "density, 1,000": (lambda: problems.density(1000), {}),
    "density, 10,000": (lambda: problems.density(10_000), {}),
    "density, Grid(2001)": (lambda: problems.density(1000), kr.Grid(2001)),
}
for model, nonnegative in [("signed", False), ("non-negative", True)]:
    for name, scene, options in [
        ("frame", FRAME, {}),
        ("large frame", LARGE, {}),
        ("volume, no proof", VOLUME, SEARCH),
        ("volume", VOLUME, {}),
    ]:
        JOBS[f"{name}, {model}"] = lambda s=scene, n=nonnegative: problems.scene(*s, n), options
for name, make in [
    ("pseudo-Voigt", problems.spectrum),
    ("scattered sensors", problems.scattered),
    ("SplineKernel", lambda *size: problems.spectrum(*size, problems.tailing_line())),
    ("Fourier", problems.fourier),
]:
    for size, factor in [("small", 1), ("large", 10)]:
        JOBS[f"{name}, {size}"] = lambda m=make, k=factor: m(2000 * k, 20 * k), {}


def run(name):
    """The least times of a job. Each run gets a new problem, so that nothing is cached."""
    (make, method), walls, cpus = JOBS[name], [], []
    if isinstance(method, kr.Grid):
        kr.solve(kr.examples.experiment_1(), kr.Grid(11))  # This loads CVXPY.
    else:
        method = kr.AGCG(**method)
    idle, peak = peak_megabytes(), 0
    while len(walls) < 2 or (sum(walls) < ENOUGH and len(walls) < MOST_RUNS):
        problem = make()
        wall, cpu = time.perf_counter(), time.process_time()
        solution = kr.solve(problem, method)
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
        peak = peak or peak_megabytes()
        if walls[0] > LONG:
            break
    figures = {"wall": min(walls), "cpu": min(cpus), "megabytes": peak, "added": peak - idle}
    return figures | {
        "objective": solution.objective,
        "optimal": solution.status == "optimal",
        "proven": solution.proven,
    }


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1])))
