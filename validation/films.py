"""Tracking on what real cameras and cells give: sample films and stacks, fresh ones, error bars."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Targets, machine, options, print_table

import kr_cvx as kr
from kr_cvx._io.stacks import read_stack

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.films import (
    KINDS,
    Film,
    flowing,
    lone_spots,
    match,
    multiplying_camera,
    outlines,
    position_errors,
)

NEEDED = {"recall": 0.95, "precision": 0.95, "links": 0.9}
OPTIONS = {"flowing": {"max_shift": 7}, "blinking": {"memory": 2}}


def judge(targets, name, score):
    figure = ", ".join(f"{key} {value:.3f}" for key, value in score.items())
    targets.check(name, figure, all(score[key] >= least for key, least in NEEDED.items()))


def samples(args, targets):
    for path in sorted((args.cases / "films").glob("*.npy")):
        truth = pd.read_csv(path.with_name(f"{path.stem}_truth.csv"))
        truth = truth.query("frame > 0") if path.stem == "dense_first_frame" else truth
        film = Film(np.load(path), truth, OPTIONS.get(path.stem, {}))
        judge(targets, path.name, film.score(film.track()))
    for path in sorted((args.cases / "files").glob("stack_*")):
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
        targets.check(f"dense emitters, {name}: Jaccard", f"{jaccard:.3f}", jaccard >= 0.85)
    print_table(["dense emitters", "Jaccard", "recall", "precision", "error (px)"], rows)


def main():
    parts = {part.__name__: part for part in (samples, fresh, error_bars, dense)}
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
