"""Tracking beside trackpy: on real colloids, and on simulated scenes with known truth."""

import itertools
import sys
import time
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import tifffile
import trackpy
from measuring import Targets, figure_path, machine, options, print_table, timed
from scipy.spatial import KDTree

import kr_cvx as kr
from kr_cvx._films.crowds import convex_fit
from kr_cvx.plot._files import figure_file

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.films import BLUR, links, match

STEP, MAX_SHIFT = 1.0, 4.0  # A spot's deviation along each axis from frame to frame, and the bound.
TURNOVER = 0.03  # The share of spots that is replaced in each frame.
COLLOIDS = kr.Gaussian(2.0)
GRID = {  # The settings of trackpy.locate that are tried. No smoothing size means the diameter.
    "diameter": (3, 5, 7, 9),
    "separation": (2, 3, 5),
    "noise_size": (0.3, 0.6, 1, 1.5),
    "smoothing_size": (None, 15),
}
LEAST_MASS = 200  # Trackpy's fainter colloids lie mostly on the noise of compression.
TIE = 0.005  # F1 scores this close differ by a link or two.


@dataclass(frozen=True)
class Scene:
    """Diffusing spots with heights about `height` times the noise, and a spread of log width."""

    name: str
    spots: int
    height: float = 20
    spread: float = 0
    side: int = 96
    frames: int = 5
    overlapping: bool = False

    def simulate(self, seed=0):
        """The frames, and the table of the truth."""
        rng, count, last = np.random.default_rng(seed), self.spots, self.side - 1
        particle, position = np.arange(count), rng.uniform(0, last, (count, 2))
        mass = 2 * np.pi * BLUR**2 * self.height * rng.uniform(0.6, 1.4, count)
        width = BLUR * np.exp(rng.normal(0, self.spread, (count, 1, 1)))
        frames, truth = [], []
        for frame in range(self.frames):
            offsets = (np.arange(self.side) - position[:, :, None]) / width
            rows, columns = (np.exp(-(offsets**2) / 2) / (np.sqrt(2 * np.pi) * width)).swapaxes(
                0, 1
            )
            frames.append(10 + (rows.T * mass) @ columns + rng.normal(size=(self.side,) * 2))
            y, x = position.T
            truth.append(pd.DataFrame({"frame": frame, "particle": particle, "x": x, "y": y}))
            moved = last - np.abs(last - np.abs(position + rng.normal(0, STEP, position.shape)))
            replaced = rng.random(count) < TURNOVER
            position = np.where(replaced[:, None], rng.uniform(0, last, moved.shape), moved)
            particle = particle + count * replaced
        return np.array(frames), pd.concat(truth, ignore_index=True)


SCENES = [
    Scene("sparse", 20),
    Scene("faint", 30, height=2.5),
    Scene("very faint", 30, height=1.5),
    Scene("mixed widths", 40, spread=0.25),
    Scene("touching", 60, overlapping=True),
    Scene("crowded", 120, overlapping=True),
    Scene("overlapping", 200, overlapping=True),
]


def score(found, truth, radius=BLUR):
    partner, errors = match(found, truth, radius)
    true, made = links(truth), links(found)
    right = sum((partner[a], partner[b]) in made for a, b in true)
    return {
        "recall": len(errors) / len(truth),
        "precision": len(errors) / max(len(found), 1),
        "error": np.median(errors) if len(errors) else np.nan,
        "links found": right / len(true),
        "links right": right / max(len(made), 1),
        "link F1": 2 * right / (len(true) + len(made)),
    }


def locate(frames, settings):
    """Trackpy's spots. It skips a margin, so the frames are padded first."""
    pad = settings["diameter"]
    padded = np.pad(frames, [(0, 0), (pad, pad), (pad, pad)], constant_values=np.median(frames))
    spots = pd.concat(
        [
            trackpy.locate(image, percentile=0, characterize=False, **settings).assign(frame=number)
            for number, image in enumerate(padded)
        ],
        ignore_index=True,
    )
    return spots.assign(x=spots["x"] - pad, y=spots["y"] - pad)


def best_cut(spots, truth):
    """The least mass that gives the best F1 score of detection, and that score."""
    partner, _ = match(spots, truth, BLUR)
    order = np.argsort(-spots["mass"].to_numpy())
    f1 = 2 * np.cumsum(np.isin(order, partner)) / (len(truth) + 1 + np.arange(len(order)))
    return spots["mass"].iloc[order[f1.argmax()]] * (1 - 1e-9), f1.max()


def tuned_trackpy(frames, truth):
    """The settings and the search range that do best on these very frames, given the truth.

    Links count first. Among settings that tie on them, the least position error wins.
    """
    located = []
    for values in itertools.product(*GRID.values()):
        settings = dict(zip(GRID, values, strict=True))
        settings["smoothing_size"] = settings["smoothing_size"] or settings["diameter"]
        spots = locate(frames, settings)
        minmass, f1 = best_cut(spots, truth)
        located.append((f1, settings | {"minmass": minmass}, spots[spots["mass"] > minmass]))
    least = min(sorted(f1 for f1, *_ in located)[-6], max(f1 for f1, *_ in located) - TIE)
    linked = [
        (score(trackpy.link(spots, reach, adaptive_stop=1), truth), settings, reach)
        for f1, settings, spots in located
        for reach in (3, 4, 5) * int(f1 >= least)
    ]
    best = max(result["link F1"] for result, *_ in linked)
    tied = [entry for entry in linked if entry[0]["link F1"] >= best - TIE]
    return min(tied, key=lambda entry: entry[0]["error"])[1:]


def run_trackpy(frames, settings, reach, refine=False):
    spots = locate(frames, settings)
    if refine:
        start = spots.assign(signal=np.ptp(frames) / 2, size=BLUR * np.sqrt(2), background=10.0)
        spots = trackpy.refine_leastsq(start, Reader(frames), 9, fit_function="gauss")
    return trackpy.link(spots, reach, adaptive_stop=1)


class Reader(list):
    """Frames in the form that `refine_leastsq` takes."""

    @property
    def frame_shape(self):
        return self[0].shape


def run_ours(frames, **more):
    return kr.track(frames, kernel=kr.Gaussian(BLUR), max_shift=MAX_SHIFT, **more).to_pandas()


def compare(scene, targets):
    frames, truth = scene.simulate()
    settings, reach = tuned_trackpy(frames, truth)
    methods = {
        "kr_cvx": lambda: run_ours(frames),
        "kr_cvx, fixed width": lambda: run_ours(frames, fixed_width=True),
        "kr_cvx, z = 3.5": lambda: run_ours(frames, z=3.5),
        "trackpy": lambda: run_trackpy(frames, settings, reach),
        "trackpy, refined": lambda: run_trackpy(frames, settings, reach, refine=True),
    }
    del methods["kr_cvx, fixed width" if scene.height < 5 else "kr_cvx, z = 3.5"]
    rows, scores = [], {}
    for name, method in methods.items():
        found, seconds = timed(method)
        scores[name] = score(found, truth)
        figures = [f"{value:.3f}" for value in scores[name].values()]
        rows.append([scene.name * (not rows), name, *figures[:-1], f"{seconds / len(frames):.3f}"])
    if scene.overlapping:
        ours, *_, plain, refined = (result["link F1"] for result in scores.values())
        theirs = max(plain, refined)
        figure = f"{ours:.3f} against {theirs:.3f}"
        targets.check(f"{scene.name}: F1 of links above trackpy's", figure, ours > theirs)
    points = truth[truth["frame"] == 0][["x", "y"]]
    spacing = np.median(KDTree(points).query(points, k=[2])[0]) / BLUR
    tuning = [
        scene.name,
        scene.spots,
        f"{spacing:.1f}",
        *(f"{v:.3g}" for v in settings.values()),
        reach,
    ]
    return rows, tuning


def simulated(targets):
    rows, tunings = zip(*(compare(scene, targets) for scene in SCENES), strict=True)
    header = ["recall", "precision", "error (px)", "links found", "links right", "s a frame"]
    print_table(["scene", "method", *header], itertools.chain(*rows), left=2)
    print("The scenes, and the best settings of trackpy")
    settings = [*GRID, "minmass", "search_range"]
    print_table(["scene", "spots", "nearest (σ)", *settings], tunings)


def _breaks(table):
    """For each row, the frames that its particle has missed. No link then spans a faint row."""
    return table["frame"] - table.groupby("particle")["frame"].rank().astype(int) + 1


def colloids(folder, output, targets):
    frames, peer = np.load(folder / "frames.npy"), pd.read_csv(folder / "trackpy_positions.csv")
    tracks, seconds = timed(lambda: kr.track(frames, kernel=COLLOIDS, max_shift=5, dark=True))
    print(f"Colloids, in {seconds:.1f} s\n{tracks.summary()}")
    print(f"trackpy: {len(peer)} spots, {len(links(peer))} links\n")
    inside = COLLOIDS.fwhm / 2
    scores = {radius: score(tracks.to_pandas(), peer, radius) for radius in (1, 2, inside, 3, 5)}
    names = ["recall", "error", "links found"]
    print_table(
        ["radius (px)", "its spots found", "median distance (px)", "its links found"],
        [[f"{r:.3g}", *(f"{result[name]:.3f}" for name in names)] for r, result in scores.items()],
    )
    nearest = np.concatenate(
        [
            KDTree(np.c_[tracks.x, tracks.y][tracks.frame == frame]).query(spots[["x", "y"]])[0]
            for frame, spots in peer.groupby("frame")
        ]
    )
    strong = peer[peer["mass"] >= LEAST_MASS].reset_index(drop=True)
    strong["particle"] += len(peer) * _breaks(strong)
    median, share = np.median(nearest), score(tracks.to_pandas(), strong, inside)["links found"]
    targets.check("colloids: all its spots within a median 0.3 px", f"{median:.3f}", median <= 0.3)
    targets.check(
        "colloids: 90% of its strong links, within half a FWHM", f"{share:.3f}", share >= 0.9
    )
    with figure_file(figure_path(output, "colloids.png"), (7, 6)) as ax:
        kr.plot.tracks(tracks, ax, image=255 - frames[-1])
    with figure_file(figure_path(output, "colloids_frame.png"), (13, 4.6)) as ax:
        kr.plot.frame(tracks, ax)


def convex_step(folder):
    """Crowds with the convex solve, and with only the adding and splitting that follows it."""
    scenes = [
        (s.name, *replace(s, frames=2).simulate(), BLUR, MAX_SHIFT) for s in SCENES if s.overlapping
    ]
    truth = pd.read_csv(folder / "truth.csv").query("frame < 2")
    scenes.append(("dense emitters", tifffile.imread(folder / "frames.tif")[:2], truth, 1.1, 1))
    steps, rows = {"with": convex_fit, "without": lambda fit, *_: (fit, "optimal")}, []
    for (name, frames, truth, blur, reach), step in itertools.product(scenes, steps):
        began = time.process_time()
        with mock.patch("kr_cvx._films.locate.convex_fit", steps[step]):
            found = kr.track(frames, kernel=kr.Gaussian(blur), max_shift=reach).to_pandas()
        seconds, right = (time.process_time() - began) / len(frames), len(match(found, truth, 1)[1])
        rows.append(
            [name, step, f"{right / (len(found) + len(truth) - right):.3f}", f"{seconds:.2f}"]
        )
    print_table(["scene", "convex solve", "Jaccard within 1 px", "CPU s a frame"], rows, left=2)


def main():
    parser, targets = options(__doc__, data=True), Targets()
    parts = {
        "colloids": lambda: colloids(args.data / "colloids_bulk_water", args.output, targets),
        "simulated": lambda: simulated(targets),
        "convex": lambda: convex_step(args.data / "dense_emitters"),
    }
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    args = parser.parse_args()
    print(f"{machine()}, trackpy {trackpy.__version__}\n")
    trackpy.logger.setLevel("ERROR")
    warnings.filterwarnings("ignore", module="trackpy")
    for name in args.only:
        parts[name]()
    targets.finish()


if __name__ == "__main__":
    main()
