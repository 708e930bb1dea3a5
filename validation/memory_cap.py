"""Under a memory cap of 2 GB, oversized work must end within seconds, in a clear refusal."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import Targets, options, timed

CAP, SECONDS = 2 * 10**9, 5
SOLVE = """
import kr_cvx as kr
blur = kr.Convolution(kr.Gaussian({sigma}), [{corner}])
box = kr.Box([0] * blur.dimension, {corner})
try:
    kr.solve(kr.Problem(blur, kr.LeastSquares([1]), kr.KRNorm(1, 0.1), box), {method})
except kr.TooLargeError as error:
    raise SystemExit(error)
"""


def capped(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))

    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, preexec_fn=cap, capture_output=True, text=True, timeout=60)


def main():
    options(__doc__).parse_args()
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        big = Path(folder, "big.csv")
        with big.open("wb") as file:
            file.truncate(3 * 10**9)
        for name, arguments in {
            "Grid(10**6) in 2D": [
                "-c",
                SOLVE.format(sigma=1, corner=[9, 9], method="kr.Grid(10**6)"),
            ],
            "a kernel 1e-9 of its box": [
                "-c",
                SOLVE.format(sigma=1e-9, corner=[1], method="kr.AGCG()"),
            ],
            "a file of 3 GB": ["-m", "kr_cvx", "fit", big, "--fwhm", 1],
        }.items():
            done, seconds = timed(lambda: capped(*arguments))  # noqa: B023
            print(f"{name}: {done.stderr}")
            clear = "raise the limit" in done.stderr and len(done.stderr.splitlines()) == 1
            targets.check(name, f"{seconds:.1f} s", clear and seconds < SECONDS)
    targets.finish()


if __name__ == "__main__":
    main()
