"""On simulated spectra that mix many troubles: how often is a row wrong without saying so?

Lengths are in the stated peak width, and the noise is 1 or that of counts. Every spectrum has its
own seed, so the figures repeat.
"""

import warnings
from collections import Counter

import numpy as np
from line_statistics import profile
from measuring import Targets, machine, options, print_table

import kr_cvx as kr

SPAN, MAX_SHIFT = 120, 4.0
WRONG = 5.0  # In standard errors.


def scene(rng):
    """The arguments of a fit, where each line is now (NaN if it vanished), and the other peaks."""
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
    counts = rng.random() < 0.3
    y = rng.poisson(10 * y).astype(float) if counts else y + rng.normal(size=len(x))
    hit = rng.choice(len(x), rng.choice([0, 0, 1, 3]))
    y[hit] += np.round((10 if counts else 1) * 10 ** rng.uniform(1.5, 4, len(hit)))
    intensities = areas * rng.lognormal(0, 0.15, len(areas)) if rng.random() < 0.5 else None
    settings = {
        "kernel": kr.PseudoVoigt(1, 0.4),
        "max_shift": MAX_SHIFT,
        "sigma": "counts" if counts and rng.random() < 0.5 else None,
    }
    return (x, y, listed, intensities), settings, truth, others


def verdicts(seed):
    """For each row: its kind, its note, and whether it is wrong."""
    arguments, settings, truth, others = scene(np.random.default_rng(seed))
    result = kr.fit(*arguments, **settings)
    for line, place in zip(result.lines, truth, strict=True):
        # A line that is called missing, though it is there, is wrong too.
        near = abs(line.position - place) <= WRONG * line.shift_error
        note = line.note or "blended" * (line.status == "blended")
        yield "listed", note, not (near or (np.isnan(place) and not line.mass))
    for peak in result.new:
        near = np.abs(np.append(others, truth) - peak.position) <= WRONG * peak.position_error
        yield "new", peak.note, not near.any()


def main():
    parser = options(__doc__)
    parser.add_argument("--spectra", type=int, default=1000)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(machine(), end="\n\n")

    rows = [row for seed in range(args.spectra) for row in verdicts(args.first + seed)]
    kind, note, wrong = map(np.array, zip(*rows, strict=True))
    parts = {"listed": kind == "listed", "new": kind == "new", "all": kind != ""}
    shares = {
        name: (part.sum(), np.mean(note[part] == ""), wrong[part & (note == "")].mean())
        for name, part in parts.items()
    }
    cells = [[name, n, f"{plain:.1%}", f"{bad:.2%}"] for name, (n, plain, bad) in shares.items()]
    print_table([f"{args.spectra} spectra", "rows", "with no note", "wrong among those"], cells)
    names = Counter(name for each in note if each for name in each.split(", "))
    print_table(["note", "rows"], names.most_common())

    _, plain, bad = shares["all"]
    targets = Targets()
    targets.check("under 1% of the rows with no note are wrong", f"{bad:.2%}", bad < 0.01)
    targets.check("at least 85% of the rows have no note", f"{plain:.1%}", plain >= 0.85)
    targets.finish()


if __name__ == "__main__":
    main()
