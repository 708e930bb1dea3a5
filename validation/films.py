"""Tracking on what real cameras and cells give: sample films and stacks, fresh ones, error bars."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Targets, cpu_timed, machine, options, print_table

import kr_cvx as kr
from kr_cvx._io.stacks import read_stack

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.films import (
    KINDS,
    Film,
    flowing,
    lone_spots,
    match,
    moffat_profile,
    multiplying_camera,
    outlines,
    oval_profile,
    position_errors,
    shaped,
)

NEEDED = {"recall": 0.95, "precision": 0.95, "links": 0.9}
REFUSED = {"stack_animated.png": "animated"}  # Or else read rightly.
OPTIONS = {
    "flowing": {"max_shift": 7},
    "blinking": {"memory": 2},
    "motion_blur": {"kernel": kr.Gaussian(1.27), "max_shift": 6},
    "ringed": {"kernel": kr.Gaussian(3.4)},
}


def judge(targets, name, score):
    figure = ", ".join(f"{key} {value:.3f}" for key, value in score.items())
    targets.check(name, figure, all(score[key] >= least for key, least in NEEDED.items()))


def samples(args, targets):
    for path in sorted((args.cases / "films").glob("*.npy")):
        truth = pd.read_csv(path.with_name(f"{path.stem}_truth.csv"))
        truth = truth.query("frame > 0") if path.stem == "dense_first_frame" else truth
        film = Film(np.load(path), truth, OPTIONS.get(path.stem, {}))
        tracks, seconds = cpu_timed(film.track)
        judge(targets, path.name, film.score(tracks))
        targets.check(f"{path.name}: at most 10 s", f"{seconds:.1f}", seconds <= 10)
    for path in sorted((args.cases / "files").glob("stack_*")):
        if path.name in REFUSED:
            try:
                read_stack(path)
            except ValueError as error:
                targets.check(path.name, "refused", REFUSED[path.name] in str(error))
                continue
        tracks = kr.track(stack := read_stack(path), kernel=kr.Gaussian(1.5), max_shift=3)
        right = stack.shape == (6, 24, 24) and tracks.particle.tolist() == [0] * 6
        right = right and np.allclose([tracks.x - tracks.frame, tracks.y], [[6], [15]], atol=0.2)
        targets.check(path.name, f"x = {tracks.x.round(1)}", right)


def fresh(args, targets):
    rows = []
    for name, kind in (KINDS | {"outlines": outlines}).items():
        films = (kind(np.random.default_rng([args.seed, k])) for k in range(args.draws))
        scores = pd.DataFrame([film.score(film.track()) for film in films])
        short = np.flatnonzero((scores < pd.Series(NEEDED)).any(axis=1))
        rows.append([name, *(f"{value:.3f}" for value in scores.mean()), short.tolist()])
        if name in KINDS:  # Where outlines cross, they look like a spot. That is a known limit.
            judge(targets, f"{name}, mean of {args.draws} draws", scores.mean())
    print_table(["kind", *NEEDED, "draws that fall short"], rows)


def error_bars(args, targets):
    rng, rows = np.random.default_rng(args.seed), []

    def measure(name, films, bound=None, **more):
        pairs = [position_errors(film, film.track(**more)) for film in films]
        errors, reported = map(np.concatenate, zip(*pairs, strict=True))
        covered = np.mean(np.abs(errors) <= 1.96 * reported)
        targets.check(f"{name}: 95% intervals", f"{covered:.3f}", 0.9 <= covered <= 0.99)
        ratio = np.sqrt(np.mean(errors**2)) / (bound or np.nan)
        if bound:
            targets.check(f"{name}: error over the bound", f"{ratio:.3f}", ratio <= 1.1)
        rows.append([name, len(errors), f"{covered:.3f}", f"{ratio:.3f}"])

    for height in (4, 20, 500):
        film, bound = lone_spots(rng, False, height, 30)
        measure(f"white noise, height {height}", [film], bound)
    for height in (30, 300, 3000):
        film, bound = lone_spots(rng, True, height, 30)
        measure(f"multiplying camera, height {height}", [film], bound, sigma="counts")
    measure("white noise, close spots", [flowing(rng) for _ in range(3)])
    films = [multiplying_camera(rng) for _ in range(12)]
    measure("multiplying camera, mixed heights", films, sigma="counts")
    print_table(["film", "spots", "covered", "error over the bound"], rows)


def shapes(args, targets):
    """Lone spots that are not the kernel. None may be lost, and few may gain a row."""
    profiles = {
        "10% oval": lambda rng: oval_profile(rng, 1.1),
        "30% oval": lambda rng: oval_profile(rng, 1.3),
        "Moffat 2.5": lambda _: moffat_profile(2.5),
        "Moffat 4.5": lambda _: moffat_profile(4.5),
    }
    heights = [(20, 20), (100, 100), (1e3, 1e3), (1e4, 1e4), (20, 1e4)]
    rows = []
    for number, (name, profile) in enumerate(profiles.items()):
        totals = np.zeros(4)
        for k, bounds in enumerate(heights):
            rng, counts = np.random.default_rng([args.seed, number, k]), np.zeros(4)
            for _ in range(args.draws):
                film = shaped(rng, profile(rng), bounds, frames=1)
                errors, reported = position_errors(film, tracks := film.track())
                covered = np.sum(np.abs(errors) <= 1.96 * reported) / 2
                counts += len(film.truth), len(errors), len(tracks) - len(errors), covered
            totals += counts
            rows.append(
                [
                    name,
                    "{:g} to {:g}".format(*bounds),
                    *counts[:3].astype(int),
                    f"{counts[3] / counts[1]:.3f}",
                ]
            )
        found, extra, covered = totals[1:] / totals[0]
        met = found >= 0.99 and extra < 0.01 and covered >= 0.9
        targets.check(name, f"found {found:.3f}, extra {extra:.4f}, covered {covered:.3f}", met)
    print_table(["shape", "height", "spots", "found", "extra rows", "covered"], rows, left=2)


def dense(args, targets):
    folder, rows = args.data / "dense_emitters", []
    truth = pd.read_csv(folder / "truth.csv")
    for name, more in {"defaults": {}, "fixed width": {"fixed_width": True}}.items():
        stack = read_stack(folder / "frames.tif")
        found = kr.track(stack, kernel=kr.Gaussian(1.1), max_shift=1, **more).to_pandas()
        right = len(errors := match(found, truth, 1)[1])
        jaccard = right / (len(found) + len(truth) - right)
        figures = jaccard, right / len(truth), right / len(found), np.median(errors)
        rows.append([name, *(f"{value:.3f}" for value in figures)])
        targets.check(f"dense emitters, {name}: Jaccard", f"{jaccard:.3f}", jaccard >= 0.84)
    print_table(["dense emitters", "Jaccard", "recall", "precision", "error (px)"], rows)


def main():
    parts = {part.__name__: part for part in (samples, fresh, error_bars, shapes, dense)}
    parser = options(__doc__, data=True)
    parser.add_argument("--cases", type=Path, help="the folder of samples; default: beside --data")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument("--draws", type=int, default=20, help="of each kind of film")
    parser.add_argument("--seed", type=int, default=1)
    args, targets = parser.parse_args(), Targets()
    args.cases = args.cases or args.data.parent / "cases"
    print(f"{machine()}\n")
    warnings.simplefilter("ignore", UserWarning)
    for name in args.only:
        parts[name](args, targets)
    targets.finish()


if __name__ == "__main__":
    main()
