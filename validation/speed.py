"""Time images, volumes and a first answer, and check how the cost grows.

Every job runs in a process of its own. The tables are those of docs/method/benchmarks.md.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from measuring import Targets, machine, options

JOB_SCRIPT = Path(__file__).with_name("speed_jobs.py")
MODELS = ("signed", "non-negative")
FIRST_ANSWER = "import kr_cvx as kr; kr.solve(kr.examples.experiment_1())"
STARTS = 25
ROUNDS = 3  # The most processes for a job.
ENOUGH = 8.0  # The seconds after which a job is not repeated.
CLOCKS = {"wall": time.perf_counter, "cpu": lambda: sum(os.times()[2:4])}  # For child processes.


def python(*arguments, cores=None):
    """What a new Python process prints, on so many cores."""

    def pin():
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    command = [sys.executable, *arguments]
    return subprocess.check_output(command, preexec_fn=pin if cores else None, text=True)


class Bench:
    """Runs jobs by one clock, and keeps the targets."""

    def __init__(self, clock):
        self.clock = clock
        self.targets = Targets()

    def run(self, job, cores=None):
        """A job's figures, from a new process."""
        figures = json.loads(python(JOB_SCRIPT, job, cores=cores))
        if not (figures["proven"] or (figures["optimal"] and ("no proof" in job or "Grid" in job))):
            self.targets.check(f"{job} is proven", "no", False)
        return figures | {"seconds": figures[self.clock]}

    def in_turn(self, *calls):
        """The quickest figures for each list of arguments of `run`. The lists take turns."""
        rounds = []
        while len(rounds) < ROUNDS and sum(each[0]["seconds"] for each in rounds) < ENOUGH:
            rounds.append([self.run(*call) for call in calls])
        return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]


def seconds(figures):
    return f"{figures['seconds']:#.3g}"


def print_markdown(header, rows):
    rule = ["---", *["--:"] * (len(header) - 1)]
    for row in [header, rule, *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def start(bench):
    clock = CLOCKS[bench.clock]
    times = []
    for _ in range(STARTS):
        began = clock()
        python("-c", FIRST_ANSWER)
        times.append(clock() - began)
    print_markdown(["Job", "Seconds"], [["experiment 1 in a new process", f"{min(times):.3f}"]])


def images(bench):
    jobs = [f"frame, {model}" for model in MODELS]
    runs = bench.in_turn(*([job] for job in jobs))
    rows = [
        [job, seconds(run), f"{run['megabytes']:.0f}"] for job, run in zip(jobs, runs, strict=True)
    ]
    print_markdown(["Job", "Seconds", "Peak MB"], rows)


def large(bench):
    rows = []
    for job in (f"large frame, {model}" for model in MODELS):
        now = bench.run(job)
        rows.append([job, seconds(now), f"{now['megabytes']:.0f}"])
        bench.targets.check(f"{job}: under 1 GB", rows[-1][2], now["megabytes"] < 1000)
    print_markdown(["Job", "Seconds", "Peak MB"], rows)


def cores(bench):
    rows = []
    for job in ("frame, signed", "volume, signed", "large frame, signed"):
        one, every = (each["wall"] for each in bench.in_turn([job, 1], [job]))
        rows.append([job, f"{one:#.3g}", f"{every:#.3g}", f"{one / every:.2f}"])
    print_markdown(["Job", "One core (s)", f"{os.cpu_count()} cores (s)", "Ratio"], rows)


def proof(bench):
    rows = []
    for model in MODELS:
        solve, both = bench.in_turn([f"volume, no proof, {model}"], [f"volume, {model}"])
        share = both["seconds"] / solve["seconds"] - 1
        rows.append(
            [model, seconds(solve), seconds(both), f"{share:.2f}", f"{both['megabytes']:.0f}"]
        )
        bench.targets.check(f"volume, {model}: proof within the solve", f"{share:.2f}", share <= 1)
    print_markdown(["Volume", "No proof (s)", "Proven (s)", "Proof ÷ solve", "Peak MB"], rows)


def growth(bench):
    rows = []
    for name in ("pseudo-Voigt", "scattered sensors", "SplineKernel", "Fourier"):
        jobs = [f"{name}, {size}" for size in ("small", "large")]
        (many, few), most = bench.in_turn(jobs[1:], jobs[:1]), 30 if name == "Fourier" else 15
        longer, larger = many["seconds"] / few["seconds"], many["added"] / few["added"]
        bench.targets.check(f"{name}: at most {most} × the time", f"{longer:.1f}", longer <= most)
        if name != "Fourier":
            bench.targets.check(f"{name}: at most 12 × the memory", f"{larger:.1f}", larger <= 12)
        rows.append([name, seconds(few), seconds(many), f"{longer:.1f}", f"{larger:.1f}"])
    print_markdown(["Operator", "Small (s)", "Large (s)", "Time ratio", "Memory ratio"], rows)


def density(bench):
    jobs = ["density, 1,000", "density, 10,000", "density, Grid(2001)"]
    few, many, grid = runs = bench.in_turn(*([job] for job in jobs))
    faster, longer = grid["seconds"] / few["seconds"], many["seconds"] / few["seconds"]
    bench.targets.check("density: faster than Grid(2001)", f"{faster:.1f}", faster > 1)
    bench.targets.check("density: at most 15 × the time", f"{longer:.1f}", longer <= 15)
    rows = [
        [job, seconds(run), f"{run['objective']:.8f}"] for job, run in zip(jobs, runs, strict=True)
    ]
    print_markdown(["Job", "Seconds", "Objective"], rows)


GROUPS = {group.__name__: group for group in (start, images, large, cores, proof, growth, density)}


def main():
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="groups of jobs")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu suits a busy machine")
    args = parser.parse_args()
    print(machine(), end="\n\n")
    bench = Bench(args.clock)
    for name in args.only:
        GROUPS[name](bench)
    bench.targets.finish()


if __name__ == "__main__":
    main()
