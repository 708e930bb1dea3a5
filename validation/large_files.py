"""Under a cap of 3 GB, text files of 80 MB and an 8000×8000 image run or are refused soon."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measuring import Targets, options, timed

CAP, FILE_BYTES, SIDE = 3 * 10**9, 80 * 10**6, 8000
QUICK, HUNG = 10, 900  # Seconds.
# Each layout's number format, and its numbers to a row.
LAYOUTS = {
    "short rows": ("%d", 2),
    "usual rows": ("%.4f", 2),
    "long rows": ("%.18e", 3),
    "50 columns": ("%.4f", 50),
    "two rows": ("%.4f", None),
}
CALL = """
import sys, warnings, numpy as np, kr_cvx as kr
warnings.simplefilter("ignore")
try:
    {}
except kr.TooLargeError as error:
    raise SystemExit(error)
"""
TRACK = "kr.track(np.load(sys.argv[1]){}, kernel=kr.Gaussian(1.5), max_shift=3, background={})"


def write_table(path, form, columns):
    """A noisy spectrum with one peak, in a file of 80 MB."""
    random = np.random.default_rng(0)
    width = len(form % 10) + 1
    if columns is None:
        np.savetxt(path, random.uniform(10, 99, (2, FILE_BYTES // (2 * width))), form)
        return
    x = np.arange(FILE_BYTES // (width * columns))
    rows = random.normal(20, 1, (len(x), columns))
    # Uneven steps let the table pass for a line list too.
    rows[:, 0] = x % 90 + 10 if form == "%d" else x + random.uniform(0, 0.9, len(x))
    rows[:, 1] += 70 * np.exp(-(((x - 5000) / 8) ** 2))
    np.savetxt(path, rows, form)
    with path.open("r+b") as file:
        file.seek(FILE_BYTES - 1000)
        file.truncate(FILE_BYTES - 1000 + len(file.readline()))


def text_jobs(path):
    small = path.with_name("small.txt")
    np.savetxt(small, np.column_stack([np.arange(99), np.random.default_rng(0).normal(size=99)]))
    for reader in ("read_spectrum", "read_lines", "read_measure"):
        yield reader, ["-c", CALL.format(f"kr.{reader}(sys.argv[1])"), path]
    # With long tails the time would grow with the square of the rows.
    fit = ["-m", "kr_cvx", "fit", "--kernel", "gaussian", "--fwhm", 13]
    yield "kr-cvx fit", [*fit, path]
    yield "kr-cvx fit --reference", [*fit, small, "--reference", path, "--max-shift", 1]
    yield "kr-cvx distance", ["-m", "kr_cvx", "distance", path, path]


def image_jobs(folder):
    image = np.random.default_rng(0).integers(90, 110, (1, SIDE, SIDE), np.uint16)
    npy, tiff = folder / "image.npy", folder / "image.tif"
    np.save(npy, image)
    tifffile.imwrite(tiff, image)
    for name, change, degree in [("", "", 2), (", floats, no background", " / 2", None)]:
        yield f"track{name}", ["-c", CALL.format(TRACK.format(change, degree)), npy]
    command = ["-m", "kr_cvx", "track", "--fwhm", 3.5, "--max-shift", 3]
    yield "kr-cvx track, .npy", [*command, npy]
    yield "kr-cvx track, TIFF, constant background", [*command, tiff, "--background", 0]


def judge(targets, name, arguments):
    def run():
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
            capture_output=True,
            text=True,
            timeout=HUNG,
        )

    done, seconds = timed(run)
    last = (done.stderr.splitlines() or [""])[-1]
    refused = "too large" in last and "Traceback" not in done.stderr
    outcome = "ran" if not done.returncode else "refused" if refused else "failed"
    print(f"{name}: {outcome} in {seconds:.1f} s. {last if done.returncode else ''}", flush=True)
    met = not done.returncode or (refused and seconds < QUICK)
    targets.check(name, f"{outcome} in {seconds:.1f} s", met)


def main():
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*LAYOUTS, "image"], help="default: all")
    chosen, targets = parser.parse_args().only or [*LAYOUTS, "image"], Targets()
    with tempfile.TemporaryDirectory() as folder:
        for layout in chosen:
            if layout == "image":
                jobs = image_jobs(Path(folder))
            else:
                write_table(path := Path(folder, "table.txt"), *LAYOUTS[layout])
                jobs = text_jobs(path)
            for name, arguments in jobs:
                judge(targets, f"{layout}: {name}", arguments)
    targets.finish()


if __name__ == "__main__":
    main()
