"""The speed and memory of `track` on frames of 512×512 with 300 spots."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
import trackpy
from measuring import Targets, in_new_process, machine, options, print_table, timed
from tracking import BLUR, MAX_SHIFT, Scene, run_trackpy, score

import kr_cvx as kr
from kr_cvx._cli import main as command
from kr_cvx._operators.kernels import FWHM_PER_SIGMA

SCENE = Scene("large", 300, side=512, frames=6)
SETTINGS = {"diameter": 7, "separation": 3, "noise_size": 1, "smoothing_size": 15, "minmass": 40}


def run_ours(frames):
    """The table of tracks, and the CPU seconds that it took."""
    settings = {"kernel": kr.Gaussian(BLUR), "max_shift": MAX_SHIFT}
    kr.track(frames[:1, :64, :64], **settings)
    began = time.process_time()
    tracks = kr.track(frames, **settings)
    seconds = time.process_time() - began
    return tracks.to_pandas(), seconds


def run_peer(frames, refine):
    run_trackpy(frames[:1, :128, :128], SETTINGS, MAX_SHIFT, refine)
    began = time.process_time()
    return run_trackpy(frames, SETTINGS, MAX_SHIFT, refine), time.process_time() - began


def speed(args, folder, targets):
    frames, truth = SCENE.simulate()
    runs = {
        "kr_cvx": run_ours(frames),
        "trackpy": run_peer(frames, refine=False),
        "trackpy, refined": run_peer(frames, refine=True),
    }
    scores = {name: score(table, truth) for name, (table, _) in runs.items()}
    ours = runs["kr_cvx"][1]
    rows = [
        [name, *(f"{v:.3f}" for v in (*scores[name].values(), s / len(frames), s / ours))]
        for name, (_, s) in runs.items()
    ]
    print_table(["method", *scores["kr_cvx"], "CPU s a frame", "over ours"], rows)
    links, peer = (scores[name]["link F1"] for name in ("kr_cvx", "trackpy, refined"))
    targets.check("F1 of links at least trackpy's", f"{links:.3f}, {peer:.3f}", links >= peer)


def long_film(args, folder, targets):
    """The film runs back and forth through 20 frames, each time with fresh noise added."""
    frames, rng = Scene("", 300, side=512, frames=20).simulate()[0], np.random.default_rng(0)
    with tifffile.TiffWriter(folder / "film.tif") as file:
        for k in range(args.frames):
            frame = rng.normal(10 * frames[abs((k + 19) % 38 - 19)], 3)
            file.write(frame.round().astype(np.uint16), contiguous=True)
    rows, tables = [], []
    for workers in (1, 2):
        table = folder / f"{workers}.csv"
        flags = (
            f"--fwhm {BLUR * FWHM_PER_SIGMA} --max-shift {MAX_SHIFT} --workers {workers} --quiet"
        )
        words = ["track", str(folder / "film.tif"), *flags.split(), "--csv", str(table)]
        (code, megabytes), seconds = timed(lambda words=words: in_new_process(command, words))
        rows.append([workers, f"{seconds:.0f}", f"{megabytes:.0f}"])
        tables.append(table.read_bytes())
        name = f"{args.frames} frames in under 500 MB, {workers} worker(s)"
        targets.check(name, f"{megabytes:.0f}", not code and megabytes < 500)
    print_table(["workers", "s", "peak MB of the main process"], rows)
    targets.check(
        "two workers write the same table", f"{len(tables[0]):,} bytes", len({*tables}) == 1
    )


def main():
    parts = {"speed": speed, "long_film": long_film}
    parser = options(__doc__)
    parser.add_argument("--frames", type=int, default=1000, help="of the long film")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    args, targets = parser.parse_args(), Targets()
    print(f"{machine()}, trackpy {trackpy.__version__}\n")
    trackpy.logger.setLevel("ERROR")
    warnings.filterwarnings("ignore", module="trackpy")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.only:
            parts[name](args, Path(folder), targets)
    targets.finish()


if __name__ == "__main__":
    main()
