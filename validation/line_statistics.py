"""On simulated spectra: do the error bars hold, and where does pairing by transport win?

Lengths are in peak widths. Every spectrum has its own seed, so the figures repeat.
"""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from measuring import Targets, machine, options, print_table
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import curve_fit, linear_sum_assignment
from scipy.signal import find_peaks

import kr_cvx as kr
from kr_cvx._spectra.search import Search

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.spectra import profile

ETA, STEP, MAX_SHIFT = 0.3, 0.1, 3.5
KERNEL = kr.PseudoVoigt(1, ETA)
RIGHT = 0.3  # A position this close to the line's true one is the right peak.


@dataclass
class Scene:
    x: np.ndarray
    y: np.ndarray
    reference: np.ndarray
    intensities: np.ndarray | None
    truth: np.ndarray  # Where each line is now; NaN if it vanished.
    new: np.ndarray
    sigma: str | None = None

    def fit(self, listed=True):
        lines = (self.reference, self.intensities) if listed else ()
        return kr.fit(self.x, self.y, *lines, kernel=KERNEL, max_shift=MAX_SHIFT, sigma=self.sigma)


def separated(rng, noise="white", sigma=None, fwhm=1.0, eta=ETA):
    """Eight lines, 3 to 100 times the noise in height. One vanishes, and one peak is new."""
    x = np.arange(0, 90, STEP)
    slots = 9 * np.arange(1, 10) + rng.uniform(-1, 1, 9)
    places, areas = slots + rng.uniform(-2, 2, 9), 10 * 10 ** rng.uniform(0.5, 2, 9)
    new, gone = rng.choice(9, 2, replace=False)
    listed, there = np.arange(9) != new, np.arange(9) != gone
    clean = 100 + 0.5 * x - 0.004 * x**2 + profile(x[:, None] - places, fwhm, eta) @ (areas * there)
    if noise == "counts":
        y = rng.poisson(clean)
    else:
        errors = rng.normal(size=x.size)
        errors = gaussian_filter1d(errors, 1) if noise == "smoothed" else errors
        y = clean + 10 * errors
    intensities = 0.03 * areas * rng.lognormal(0, 0.1, 9)
    truth = np.where(there, places, np.nan)
    return Scene(x, y, slots[listed], intensities[listed], truth[listed], places[[new]], sigma)


CONDITIONS = {
    "white noise, σ estimated": {},
    'counts, sigma="counts"': {"noise": "counts", "sigma": "counts"},
    "counts, σ estimated": {"noise": "counts"},
    "smoothed noise, σ estimated": {"noise": "smoothed"},
    "peaks 1.3 times as wide as stated": {"fwhm": 1.3},
    "peaks 0.75 times as wide as stated": {"fwhm": 0.75},
    "Lorentzian share 0.6, stated as 0.3": {"eta": 0.6},
}


def error_bars(count, condition):
    """Shares: intervals that cover, spectra with a false new peak, and the changes found."""
    covered, false, found, vanished = [], [], [], []
    for seed in range(count):
        scene = separated(np.random.default_rng(seed), **condition)
        result, there = scene.fit(), np.isfinite(scene.truth)
        lines, is_real = result.lines, np.abs(result.new.position - scene.new) < 2 * RIGHT
        covered += list((np.abs(lines.position - scene.truth) <= 1.96 * lines.shift_error)[there])
        false.append(len(result.new) > is_real.any())
        found.append(is_real.any())
        vanished += list(lines.status[~there] == "vanished")
    return [np.mean(values) for values in (covered, false, found, vanished)]


def crowded(rng, gaps=(1, 2.5), together=True, equal=False, changes=False, doubt=0.1):
    """Six lines that shift by one to three widths, together or each on its own."""
    reference = 8 + np.cumsum(rng.uniform(*gaps, 6))
    areas = np.full(6, 50.0) if equal else 10 ** rng.uniform(1.2, 2.2, 6)
    size = 1 if together else 6
    shifts = rng.choice([-1, 1], size) * rng.uniform(1, 3, size) + rng.normal(0, 0.05, 6)
    truth, new = reference + shifts, np.empty(0)
    if changes:
        truth[rng.integers(6)] = np.nan
        new = np.array([rng.choice([np.nanmin(truth) - 1.5, np.nanmax(truth) + 1.5])])
    x = np.arange(0, reference[-1] + 10, STEP)
    places, masses = np.append(truth, new), np.append(areas, 10 ** rng.uniform(1.2, 2.2, len(new)))
    there = np.isfinite(places)
    y = 10 + profile(x[:, None] - places[there]) @ masses[there] + rng.normal(size=x.size)
    intensities = None if doubt is None else areas * rng.lognormal(0, doubt, 6)
    return Scene(x, y, reference, intensities, truth, new)


SCENES = {
    "well separated": {"gaps": (7, 9), "together": False},
    "overlapping, common shift": {},
    "common, equal intensities": {"equal": True},
    "common, intensities off by a factor 2": {"doubt": np.log(2)},
    "common, positions only": {"doubt": None},
    "common, one vanished, one new": {"changes": True},
    "overlapping, independent shifts": {"together": False},
    "independent, equal intensities": {"together": False, "equal": True},
}


def assign(scene, positions, areas=None):
    """Least squared shifts within the largest; with areas, also least squared log ratios."""
    shifts = (positions - scene.reference[:, None]) / MAX_SHIFT
    cost = shifts**2
    if areas is not None and scene.intensities is not None:
        ratios = areas / scene.intensities[:, None] * scene.intensities.sum() / areas.sum()
        cost = cost + np.log(ratios) ** 2
    rows, columns = linear_sum_assignment(np.where(np.abs(shifts) <= 1, cost, 1e6))
    paired = np.full(len(scene.reference), np.nan)
    paired[rows] = np.where(np.abs(shifts[rows, columns]) <= 1, positions[columns], np.nan)
    return paired


def by_curve_fit(scene):
    """Started at the list, with the true width, shifts within the largest and areas above zero."""
    x, n = scene.x, len(scene.reference)

    def model(x, level, *values):
        return level + profile(x[:, None] - np.array(values[:n])) @ values[n:]

    areas = np.full(n, 50.0) if scene.intensities is None else scene.intensities
    lower = [-np.inf, *(scene.reference - MAX_SHIFT), *np.zeros(n)]
    upper = [np.inf, *(scene.reference + MAX_SHIFT), *np.full(n, np.inf)]
    try:
        best = curve_fit(model, x, scene.y, [10, *scene.reference, *areas], bounds=(lower, upper))[
            0
        ]
    except RuntimeError:  # It ran out of steps, which counts as no right pairing.
        return np.full(n, np.inf)
    return np.where(best[1 + n :] > 3, best[1 : 1 + n], np.nan)  # About 7 standard errors.


def by_find_peaks(scene):
    smooth = gaussian_filter1d(scene.y, 1)
    return assign(scene, scene.x[find_peaks(smooth, height=15, prominence=2)[0]])


def by_transport(result):
    """The refitted peaks, paired one to one by the mass that the convex solution moves."""
    solution, lines = result.solution, result.lines.reference
    peaks = np.append(result.lines.position[result.lines.mass > 0], result.new.position)
    moves = solution.dipoles
    stayed = np.isin(solution.measure.points[:, 0], lines)
    source = np.append(moves.source, solution.measure.points[stayed])
    target = np.append(moves.target, solution.measure.points[stayed])
    carried = np.zeros((len(lines), len(peaks)))
    nearest = np.abs(target[:, None] - peaks).argmin(axis=1)
    mass = np.append(moves.mass, solution.measure.weights[stayed])
    np.add.at(carried, (np.searchsorted(lines, source), nearest), mass)
    rows, columns = linear_sum_assignment(carried, maximize=True)
    paired = np.full(len(lines), np.nan)
    paired[rows] = np.where(carried[rows, columns] > 0, peaks[columns], np.nan)
    return paired


def without_convex_step(scene):
    """`kr.fit`, going on from the peaks of its survey in place of those of the convex solution."""
    step = mock.patch.object(Search, "convex_step", lambda _, data, survey, pairing: (None, survey))
    with step:
        return scene.fit().lines.position


def pairings(count, kind):
    """The share of lines that each method gets right."""
    right = []
    for seed in range(count):
        scene = crowded(np.random.default_rng(seed), **kind)
        result, peaks = scene.fit(), scene.fit(listed=False).new
        answers = [
            result.lines.position,
            without_convex_step(scene),
            by_transport(result),
            by_curve_fit(scene),
            by_find_peaks(scene),
            assign(scene, peaks.position),
            assign(scene, peaks.position, peaks.mass),
        ]
        both_gone = np.isnan(answers) & np.isnan(scene.truth)
        right.append(both_gone | (np.abs(answers - scene.truth) < RIGHT))
    return np.mean(right, axis=(0, 2))


def percent(shares):
    return [f"{share:.1%}" for share in shares]


def main():
    parser = options(__doc__)
    parser.add_argument("--spectra", type=int, default=200, help="for each row of the first table")
    parser.add_argument("--scenes", type=int, default=50, help="for each row of the second")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", kr.ConvergenceWarning)
    print(machine(), end="\n\n")

    shares = {name: error_bars(args.spectra, condition) for name, condition in CONDITIONS.items()}
    header = [f"{args.spectra} spectra", "covered", "false new peak", "new found", "vanished found"]
    print_table(header, [[name, *percent(row)] for name, row in shares.items()])
    methods = ["kr.fit", "no convex step", "transport", "curve_fit", "find_peaks"]
    methods += ["no list", "no list, by area"]
    rows = [[name, *percent(pairings(args.scenes, kind))] for name, kind in SCENES.items()]
    print_table([f"right pairings, {args.scenes} spectra", *methods], rows)

    covered, false, *_ = next(iter(shares.values()))
    targets = Targets()
    targets.check("95% intervals cover 90% to 99%", f"{covered:.1%}", 0.9 <= covered <= 0.99)
    targets.check("a false new peak in at most 5% of spectra", f"{false:.1%}", false <= 0.05)
    targets.finish()


if __name__ == "__main__":
    main()
