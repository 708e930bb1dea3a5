"""Time today's code beside an earlier commit's, and check how its cost grows.

Every job runs in a process of its own. The tables are those of docs/method/benchmarks.md.
"""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from measuring import Targets, machine, options
from speed_jobs import OTHERS

ROOT, BASELINE = Path(__file__).resolve().parents[1], "80f25cf"
MODELS = ("signed", "non-negative")
FIRST_ANSWER = "import kr_cvx as kr; kr.solve(kr.examples.experiment_1())"
SAME_OPTIMUM, STARTS = 1e-8, 25
ROUNDS, ENOUGH = 3, 8.0  # The most processes for a job, and the seconds that are enough.
CLOCKS = {"wall": time.perf_counter, "cpu": lambda: sum(os.times()[2:4])}  # For child processes.


class Bench:
    """Runs jobs on the code in two folders, and keeps the targets."""

    def __init__(self, earlier, today, data, clock):
        self.earlier, self.today, self.data, self.clock = earlier, today, data, clock
        self.targets = Targets()

    def python(self, code, *arguments, cores=None):
        """What Python prints with the package in the folder `code`, on so many cores."""
        pin = cores and (lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]))
        return subprocess.run(
            [sys.executable, *arguments],
            env=os.environ | {"PYTHONPATH": str(code)},
            cwd=code,
            preexec_fn=pin,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout

    def run(self, job, code=None, cores=None):
        """A job's figures, from a new process."""
        code, script = code or self.today, ROOT / "validation" / "speed_jobs.py"
        figures = json.loads(self.python(code, script, job, self.data, cores=cores))
        if not Path(figures["code"]).is_relative_to(code):
            raise RuntimeError(f"{job} ran on {figures['code']}, and not on the code in {code}")
        if not (figures["proven"] or (figures["optimal"] and ("no proof" in job or "Grid" in job))):
            self.targets.check(f"{job} is proven", "no", False)
        return figures | {"seconds": figures[self.clock]}

    def in_turn(self, *calls):
        """The quickest figures for each list of arguments of `run`. The lists take turns."""
        rounds = []
        while len(rounds) < ROUNDS and sum(each[0]["seconds"] for each in rounds) < ENOUGH:
            rounds.append([self.run(*call) for call in calls])
        return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]

    def against_earlier(self, job, least=None):
        """A row with both times. The optima must agree."""
        before, now = self.in_turn([job, self.earlier], [job])
        ratio, miss = before["seconds"] / now["seconds"], now["objective"] / before["objective"] - 1
        if abs(miss) > SAME_OPTIMUM:
            self.targets.check(f"{job}: the same optimum", f"{miss:.1e}", False)
        if least:
            self.targets.check(f"{job}: {least} times faster", f"{ratio:.2f}", ratio >= least)
        return [job, seconds(before), seconds(now), f"{ratio:.2f}", least or ""]


def seconds(figures):
    return f"{figures['seconds']:#.3g}"


def print_markdown(header, rows):
    rule = ["---", *["--:"] * (len(header) - 1)]
    for row in [header, rule, *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def small(bench):
    rows = [bench.against_earlier("experiment 1", 2), bench.against_earlier("neutron pattern", 4)]
    starts = {bench.earlier: [], bench.today: []}
    for _ in range(STARTS):
        for code, times in starts.items():
            began = CLOCKS[bench.clock]()
            bench.python(code, "-c", FIRST_ANSWER)
            times.append(CLOCKS[bench.clock]() - began)
    before, now = map(min, starts.values())
    bench.targets.check("a new process answers no later", f"{before / now:.2f}", now <= before)
    figures = f"{before:.3f}", f"{now:.3f}", f"{before / now:.2f}"
    rows.append(["experiment 1 in a new process", *figures, 1])
    print_markdown(["Job", f"{BASELINE} (s)", "Now (s)", "Ratio", "Target"], rows)


def others(bench):
    rows = [bench.against_earlier(job, 0.91) for job in OTHERS]  # At most 10% slower.
    print_markdown(["Job", f"{BASELINE} (s)", "Now (s)", "Ratio", "Target"], rows)


def images(bench):
    jobs = [f"{name}, {model}" for name in ("frame", "volume, no proof") for model in MODELS]
    rows = [bench.against_earlier(job, 5) for job in jobs]
    print_markdown(["Job", f"{BASELINE} (s)", "Now (s)", "Ratio", "Target"], rows)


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
        one, every = (each["wall"] for each in bench.in_turn([job, None, 1], [job]))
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
        before = "" if name == "SplineKernel" else bench.against_earlier(jobs[0])[1]
        rows.append([name, before, seconds(few), seconds(many), f"{longer:.1f}", f"{larger:.1f}"])
    header = [f"{BASELINE}, small (s)", "Now, small (s)", "Large (s)"]
    print_markdown(["Operator", *header, "Time ratio", "Memory ratio"], rows)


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


GROUPS = {
    group.__name__: group for group in (small, others, images, large, cores, proof, growth, density)
}


def main():
    parser = options(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS, help="groups of jobs")
    parser.add_argument("--clock", choices=CLOCKS, default="wall", help="cpu suits a busy machine")
    args = parser.parse_args()
    print(machine(), end="\n\n")
    command = ["git", "-C", ROOT, "archive", BASELINE, "kr_cvx"]
    archive = io.BytesIO(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive) as files:
        earlier, today = (Path(folder).resolve() / name for name in ("earlier", "today"))
        files.extractall(earlier, filter="data")
        shutil.copytree(ROOT / "kr_cvx", today / "kr_cvx")
        compileall.compile_dir(folder, quiet=1)  # As an installation does.
        bench = Bench(earlier, today, args.data.resolve(), args.clock)
        for name in args.only:
            GROUPS[name](bench)
    bench.targets.finish()


if __name__ == "__main__":
    main()
