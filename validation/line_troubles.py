"""On simulated spectra that mix many troubles: how often is a row wrong without saying so?

Lengths are in the stated peak width, and the noise is 1 or that of counts. Every spectrum has its
own seed, so the figures repeat.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from measuring import Targets, machine, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.spectra import OF_THE_DETECTOR, OF_THE_LIGHT, Recording, profile

SPAN, MAX_SHIFT = 120, 4.0
WRONG = 5.0  # In standard errors.
CHANCE = 0.1  # Of each trouble of the light and of the detector, and of few counts with σ = √N.
FEW_COUNTS = "few counts"
HIDING = "an unlisted peak within half a width"


def scene(rng):
    """A fit's arguments, the places and areas of the lines and then of other peaks, and troubles.

    A line that vanished has the place NaN.
    """
    (luck,) = rng.spawn(1)
    names = [*(each.__name__ for each in OF_THE_LIGHT + OF_THE_DETECTOR), FEW_COUNTS]
    troubles = [name for name in names if luck.random() < CHANCE]
    x = np.arange(0, SPAN, rng.choice([0.1, 0.2, 0.35, 0.75]))
    listed = 6 + np.cumsum(2 + rng.exponential(4, 30))
    listed = listed[listed < SPAN - 6]
    if rng.random() < 0.4:  # Two lines that no data resolve.
        listed = np.sort(np.append(listed, rng.choice(listed) + rng.uniform(0.05, 0.3)))
    curve = np.polynomial.Legendre(rng.normal(size=rng.integers(1, 5)), [0, SPAN])(listed)
    truth = listed + curve * rng.uniform(0, 3.5) / np.abs(curve).max()
    truth += rng.normal(0, 0.02, len(listed))
    if rng.random() < 0.2:  # One line goes its own way.
        stray = rng.integers(len(listed))
        truth[stray] = listed[stray] + rng.uniform(-3.5, 3.5)
    truth[rng.choice(len(listed), rng.integers(3))] = np.nan
    areas = 10 ** rng.uniform(1.2, 2.8, len(listed))

    widths = [1.0] * rng.integers(4)
    widths += [max(rng.uniform(0.1, 0.3), 2.5 * x[1])] * bool(rng.random() < 0.3 and x[1] < 0.3)
    widths += [rng.uniform(5, 12)] * (rng.random() < 0.3)
    others = rng.uniform(5, SPAN - 5, len(widths))
    masses = np.append(areas, np.array(widths) * 10 ** rng.uniform(1, 2.5, len(widths)))
    fwhm = np.append(np.ones(len(listed)), widths) * rng.uniform(0.85, 1.2)
    places, eta = np.append(truth, others), rng.uniform(0.1, 0.7)
    there = np.isfinite(places)
    y = 20 + 0.05 * x + profile(x[:, None] - places[there], fwhm[there], eta) @ masses[there]
    if FEW_COUNTS in troubles:  # The ground falls to about one count.
        y -= 20 + 0.05 * x - luck.uniform(0.2, 2)
    scan = Recording(x, y, places[there], masses[there], fwhm[there], eta)
    for trouble in OF_THE_LIGHT:
        if trouble.__name__ in troubles:
            trouble(luck, scan)
    counts = rng.random() < 0.3 or FEW_COUNTS in troubles
    gain = 10 if counts and FEW_COUNTS not in troubles else 1
    scan.areas = gain * scan.areas
    scan.y = 1.0 * rng.poisson(gain * scan.y.clip(0)) if counts else rng.normal(scan.y)
    hit = rng.choice(len(x), rng.choice([0, 0, 1, 3]))
    scan.y[hit] += np.round((10 if counts else 1) * 10 ** rng.uniform(1.5, 4, len(hit)))
    for trouble in OF_THE_DETECTOR:
        if trouble.__name__ in troubles:
            trouble(luck, scan)
    intensities = areas * rng.lognormal(0, 0.15, len(areas)) if rng.random() < 0.5 else None
    sigma = "counts" if counts and rng.random() < 0.5 else None
    settings = {
        "kernel": kr.PseudoVoigt(1, 0.4),
        "max_shift": MAX_SHIFT,
        "sigma": np.sqrt(np.maximum(scan.y, 1)) if FEW_COUNTS in troubles else sigma,
    }
    return (scan.x, scan.y, listed, intensities), settings, places, gain * masses, troubles


def verdicts(seed):
    """For each row: its kind, its note, whether its place and its area are wrong, and troubles."""
    arguments, settings, places, areas, troubles = scene(np.random.default_rng(seed))
    result = kr.fit(*arguments, **settings)
    for line, place, area in zip(result.lines, places, areas, strict=False):
        # A line that is called missing, though it is there, is wrong too.
        near = abs(line.position - place) <= WRONG * line.shift_error
        misplaced = not (near or (np.isnan(place) and not line.mass))
        note = line.note or "blended" * (line.status == "blended")
        missized = abs(line.mass - area) > WRONG * line.mass_error
        hides = (np.abs(places[len(result.lines) :] - place) < 1 / 2).any()
        yield "listed", note, misplaced, missized, troubles + [HIDING] * bool(hides)
    for peak in result.new:
        near = np.abs(places - peak.position) <= WRONG * peak.position_error
        alike = np.abs(areas - peak.mass) <= WRONG * peak.mass_error
        yield "new", peak.note, not near.any(), not (near & alike).any(), troubles


def main():
    parser = options(__doc__)
    parser.add_argument("--spectra", type=int, default=1000)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(machine(), end="\n\n")

    rows = [row for seed in range(args.spectra) for row in verdicts(args.first + seed)]
    *columns, troubles = zip(*rows, strict=True)
    kind, note, misplaced, missized = map(np.array, columns)
    parts = {"all": kind != "", "listed": kind == "listed", "new": kind == "new"}
    for name in sorted(set().union(*troubles)):
        parts[name] = np.array([name in each for each in troubles])
    parts["without such a peak"] = ~parts.get(HIDING, kind == "")
    parts["none of these"] = np.array([not each for each in troubles])
    wrong, shares = misplaced | missized, {}
    for name, part in parts.items():
        silent = part & (note == "")
        shares[name] = silent[part].mean(), misplaced[silent].mean(), wrong[silent].mean()
    print_table(
        [f"{args.spectra} spectra", "rows", "with no note", "of those, misplaced", "or missized"],
        [[name, parts[name].sum(), *(f"{s:.2%}" for s in shares[name])] for name in parts],
    )
    names = Counter(name for each in note if each for name in each.split(", "))
    print_table(["note", "rows"], names.most_common())

    plain, _, bad = shares["all"]
    targets = Targets()
    targets.check("under 1% of the rows with no note are wrong", f"{bad:.2%}", bad < 0.01)
    targets.check("at least 85% of the rows have no note", f"{plain:.1%}", plain >= 0.85)
    targets.finish()


if __name__ == "__main__":
    main()
