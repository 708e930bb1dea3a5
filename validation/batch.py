"""Batches on two Dask workers against a serial run, also when one worker is killed midway."""

import os
import signal
import threading
from functools import partial
from itertools import count

import dask
import numpy as np
from distributed import Client, LocalCluster
from measuring import Targets, machine, options, print_table, timed

import kr_cvx as kr

AGREEMENT = 1e-12
# Seconds after which a wait for the cluster counts as a failure.
PATIENCE = 120


def spectra(number):
    """Noisy spectra in each of which the same 20 lines have shifted differently."""
    random, lines = np.random.default_rng(0), kr.Measure(np.linspace(5, 195, 20), np.full(20, 50))
    blur, box = kr.Convolution(kr.Gaussian(1), np.linspace(0, 200, 600)), kr.Box(0, 200)
    norm = kr.choose_norm(max_shift=3, fwhm=2.35)
    gamma = kr.choose_gamma(blur, norm, box, sigma=1)
    for _ in range(number):
        shifted = kr.Measure(lines.points + random.uniform(-2, 2, (20, 1)), lines.weights)
        loss = kr.LeastSquares(blur(shifted) + random.normal(size=600), gamma)
        yield kr.Problem(blur, loss, norm, box, lines, nonnegative=True)


def clouds(number):
    random = np.random.default_rng(0)
    return [kr.Measure(random.random((200, 2)), random.random(200)) for _ in range(number)]


class Saboteur:
    """An executor that kills one of the cluster's workers once some jobs are done."""

    def __init__(self, client, after):
        self.executor, self.after, self.done = client.get_executor(), after, count(1)
        self.victim = min(client.run(os.getpid).values())
        self.killed = threading.Event()

    def submit(self, *arguments):
        future = self.executor.submit(*arguments)
        future.add_done_callback(self.strike)
        return future

    def strike(self, _):
        if next(self.done) == self.after:
            os.kill(self.victim, signal.SIGKILL)
            self.killed.set()


def fits(results):
    """The objective and the fitted data of each result; NaN for one that is not optimal."""
    return np.array(
        [[r.objective, *r.fitted] if r.status == "optimal" else [np.nan] * 601 for r in results]
    )


def main():
    options(__doc__).parse_args()
    problems, measures, norm = list(spectra(60)), clouds(50), kr.KRNorm(0.1, 0.01)
    tasks = {
        "60 spectra": lambda pool: fits(kr.solve_many(problems, executor=pool)),
        "1,225 distances": lambda pool: kr.pairwise_distances(measures, norm, executor=pool),
    }
    print(machine(), end="\n\n", flush=True)
    rows, targets = [], Targets()
    # Dask's own setting makes its workers hand back and fetch memory at every NumPy call.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    addresses = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **addresses)
    with cluster, Client(cluster) as client:
        for name, task in tasks.items():
            serial, alone = timed(partial(task, None), repeats=2)
            whole, shared = timed(partial(task, client), repeats=2)
            saboteur = Saboteur(client, after=10)
            hurt, slowed = timed(partial(task, saboteur))
            client.wait_for_workers(2, timeout=PATIENCE)
            lost = (
                saboteur.killed.is_set() and saboteur.victim not in client.run(os.getpid).values()
            )
            rows.append([name, *(f"{seconds:.1f} s" for seconds in (alone, shared, slowed))])
            for case, result, valid in ("two workers", whole, True), ("one killed", hurt, lost):
                error = np.abs(result - serial).max() / np.abs(serial).max()
                target = f"{name}, {case}: as the serial run, to {AGREEMENT:g}"
                targets.check(target, f"{error:.0e}", valid and error <= AGREEMENT)
    print_table(["batch", "serial", "two workers", "one killed midway"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
