"""A time limit must bind, and under a memory cap large work must run or be refused at once."""

import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import problems
from measuring import Targets, options, timed

import kr_cvx as kr

CAP, QUICK, PATIENCE = 3 * 10**9, 10, 900  # Bytes, and seconds for a refusal and for a run.
TIME_LIMIT, KEPT_WITHIN = 1, 3


def one_sensor(sigma, corner, method):
    blur, box = kr.Convolution(kr.Gaussian(sigma), [corner]), kr.Box([0] * len(corner), corner)
    kr.solve(kr.Problem(blur, kr.LeastSquares([1]), kr.KRNorm(1, 0.1), box), method)


def long_fit():
    problem = problems.spectrum(100_000, 1000)
    x, lines = problem.operator.sensors[:, 0], problem.reference
    kernel = problem.operator.kernel
    kr.fit(x, problem.loss.data, lines.points[:, 0], lines.weights, kernel=kernel, max_shift=12)


def large_image(sigma):
    blur = kr.ImageConvolution(kr.Gaussian(sigma), (8000, 8000))
    loss = kr.LeastSquares(blur(kr.Measure([[4000.5, 4000.5]], [1])), gamma=1e4)
    kr.solve(kr.Problem(blur, loss, kr.KRNorm(1, 0.1), blur.domain))


def huge_file():
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        file.truncate(3 * 10**9)
        kr.read_spectrum(file.name)


LARGE = {
    "Grid(10**6) in 2D": lambda: one_sensor(1, [9, 9], kr.Grid(10**6)),
    "a kernel 1e-9 of its box": lambda: one_sensor(1e-9, [1], kr.AGCG()),
    "a file of 3 GB": huge_file,
    "20,000 points, 2,000 lines": lambda: kr.solve(problems.spectrum(20_000, 2000)),
    "fit, 100,000 points, 1,000 lines": long_fit,
    "8000×8000 pixels, σ = 1.5": lambda: large_image(1.5),
    "8000×8000 pixels, σ = 8": lambda: large_image(8),
}
SLOW = {
    "20,000 points, 200 lines": lambda: problems.spectrum(20_000, 200),
    "the same, non-negative": lambda: problems.spectrum(20_000, 200, nonnegative=True),
    "100,000 points, 200 lines": lambda: problems.spectrum(100_000, 200),
    "100,000 points, 1,000 lines": lambda: problems.spectrum(100_000, 1000),
    "20,000 scattered sensors in 2D": lambda: problems.scattered(20_000, 200),
    "20,000 Fourier samples": lambda: problems.fourier(20_000, 200),
    "1024×1024 pixels, 5,000 spots": lambda: problems.scene((1024, 1024), 5000),
    "128×128×64 voxels, 800 spots": lambda: problems.scene((128, 128, 64), 800),
}


def run_capped(name):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    try:
        LARGE[name]()
    except kr.TooLargeError as error:
        print(f"refused: {error}")
    else:
        print("ran")


def main():
    parser = options(__doc__)
    parser.add_argument("--capped", choices=LARGE, help="run this one job here, under the cap")
    if job := parser.parse_args().capped:
        return run_capped(job)
    targets = Targets()
    warnings.simplefilter("ignore", kr.ConvergenceWarning)
    for name, make in SLOW.items():
        problem, method = make(), kr.AGCG(time_limit=TIME_LIMIT)
        solution, seconds = timed(lambda: kr.solve(problem, method))  # noqa: B023
        figure = f"{solution.status} after {seconds:.1f} s"
        targets.check(f"time_limit=1: {name}", figure, seconds < KEPT_WITHIN)
    for name in LARGE:
        command = [sys.executable, Path(__file__), "--capped", name]
        done, seconds = timed(
            lambda: subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)  # noqa: B023
        )
        print(f"{name}: {done.stdout or done.stderr}")
        outcome = done.stdout.partition(":")[0].strip() or "died"
        met = outcome == "ran" or (outcome == "refused" and seconds < QUICK)
        targets.check(f"3 GB: {name}", f"{outcome} after {seconds:.1f} s", met)
    return targets.finish()


if __name__ == "__main__":
    main()
