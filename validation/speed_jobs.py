"""Run one job of speed.py on whichever kr_cvx is first on the path, and print its figures as JSON.

It uses public names alone, so that it runs on the earlier code too.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import problems
from measuring import peak_megabytes

import kr_cvx as kr

ENOUGH, LONG, MOST_RUNS = 1.0, 12.0, 60  # In seconds: of all runs, and of one that is not repeated.
FRAME, LARGE, VOLUME = ((256, 256), 300), ((1024, 1024), 5000), ((64, 64, 32), 100)
SEARCH = {"proof": False}
# Each job's problem, from the folder of public data, and the options of AGCG or another method.
JOBS = {
    "experiment 1": (lambda _: kr.examples.experiment_1(), {}),
    "neutron pattern": (problems.neutron, {}),
    "density, 1,000": (lambda _: problems.density(1000), {}),
    "density, 10,000": (lambda _: problems.density(10_000), {}),
    "density, Grid(2001)": (lambda _: problems.density(1000), kr.Grid(2001)),
}
# The jobs of benchmark.py.
TIGHT = {"tol": 1e-10}
OTHERS = {
    "experiment 1, tol 1e-10": (lambda _: kr.examples.experiment_1(), TIGHT),
    "the same, p = 0.5": (lambda _: kr.examples.experiment_1(p=0.5), TIGHT),
    "the same, Algorithm 1": (
        lambda _: kr.examples.experiment_1(),
        TIGHT | {"sliding": False, "insert_all": False},
    ),
    "the same, Grid(20001)": (lambda _: kr.examples.experiment_1(), kr.Grid(20001)),
    "experiment 2": (lambda _: kr.examples.experiment_2(), TIGHT),
    "neutron pattern, tol 1e-10": (problems.neutron, TIGHT),
    "neutron pattern, Grid(4251)": (problems.neutron, kr.Grid(4251)),
    "20 spots, signed": (lambda _: problems.scene((66, 66), 20), TIGHT),
    "20 spots, non-negative": (lambda _: problems.scene((66, 66), 20, True), TIGHT),
}
JOBS |= OTHERS
for model, nonnegative in [("signed", False), ("non-negative", True)]:
    for name, scene, options in [
        ("frame", FRAME, {}),
        ("large frame", LARGE, {}),
        ("volume, no proof", VOLUME, SEARCH),
        ("volume", VOLUME, {}),
    ]:
        JOBS[f"{name}, {model}"] = lambda _, s=scene, n=nonnegative: problems.scene(*s, n), options
for name, make in [
    ("pseudo-Voigt", problems.spectrum),
    ("scattered sensors", problems.scattered),
    ("SplineKernel", lambda *size: problems.spectrum(*size, problems.tailing_line())),
    ("Fourier", problems.fourier),
]:
    for size, factor in [("small", 1), ("large", 10)]:
        JOBS[f"{name}, {size}"] = lambda _, m=make, k=factor: m(2000 * k, 20 * k), {}


def run(name, data):
    """The least times of a job. Each run gets a new problem, so that nothing is cached."""
    (make, method), walls, cpus = JOBS[name], [], []
    if isinstance(method, kr.Grid):
        kr.solve(kr.examples.experiment_1(), kr.Grid(11))  # This loads CVXPY.
    else:
        method = kr.AGCG(**method)
    idle, peak = peak_megabytes(), 0
    while len(walls) < 2 or (sum(walls) < ENOUGH and len(walls) < MOST_RUNS):
        problem = make(data)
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
        "code": kr.__file__,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", kr.FileWarning)
    print(json.dumps(run(sys.argv[1], Path(sys.argv[2]))))
