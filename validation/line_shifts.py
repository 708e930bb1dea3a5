"""Run `kr-cvx fit` on measured patterns and spectra, against separate local fits."""

import json
import subprocess
import sys

import numpy as np
from measuring import Targets, figure_path, machine, options, print_table, timed

STRONG_LINES = {
    38.8448: 0.625,
    45.16: 0.621,
    65.7789: 0.627,
    79.0993: 0.616,
    83.3739: 0.620,
    100.34: 0.618,
}
NEUTRON = "--kernel pseudo-voigt --eta 0.32 --max-shift 1.15 --background 2"
LOW_ANGLES = "--fwhm 0.348 --range 20 105"
ALL_ANGLES = "--fwhm-at 90 0.348 --fwhm-at 120 0.5 --fwhm-at 140 0.78 --fwhm-at 157 1.39"

RAMAN = "--kernel pseudo-voigt --fwhm 11 --eta 0.5 --max-shift 15"
DEGREES = (4, 2, 6)  # Of the background. The first is shown band by band.
SHARPEST, BROAD = 1001.4, (795.8, 1450.5)
UNLISTED = np.array([760, 1183, 1200, 1330])
# A new peak this close to an unlisted band, after the common offset, is that band.
HALF_WIDTH = 5.5

XENON = "--fwhm 16 --eta 0.2 --range 4300 8200 --max-shift 100 --calibrate 3"
XRAY = "--fwhm 0.09 --sigma counts --max-shift 0.3 --doublet cu"
TALLEST = (34.9, 40.5, 58.7)


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, check=True).stdout


def fit(data, flags, *more, reference="reference.csv", flag="--reference"):
    words = [flag, data.with_name(reference), *flags.split(), *more]
    return python("-m", "kr_cvx", "fit", data, *words)


def compare(report, local_fits, show=True, column=2):
    """For each line of the local fits, the command's row with the `difference` between the two."""
    rows = []
    for reference, shift in np.loadtxt(local_fits, delimiter=",", skiprows=1, usecols=(0, column)):
        for line in report["lines"]:
            if np.isclose(line["reference"], reference, rtol=1e-4):
                found = np.nan if line["shift"] is None else line["shift"]
                rows.append({**line, "local": shift, "difference": found - shift})
    if show:
        names = ["reference", "shift", "shift_error", "local", "difference"]
        cells = [[f"{row[name] or np.nan:.4f}" for name in names] + [row["note"]] for row in rows]
        print_table([*names, "note"], cells)
    return rows


def neutron(folder, output, targets):
    pattern, flags = folder / "pattern.csv", f"{NEUTRON} {LOW_ANGLES}"
    report = json.loads(fit(pattern, flags, "--json", "--plot", figure_path(output, "neutron.png")))
    print("Neutron pattern, 20° to 105°")
    compare(report, folder / "local_fits.csv")
    strong = [line for line in report["lines"] if line["reference"] in STRONG_LINES]
    worst = np.abs(np.subtract([line["shift"] for line in strong], [*STRONG_LINES.values()])).max()
    errors = np.array([line["shift_error"] for line in strong])
    targets.check("neutron: six strong shifts within 0.005", f"{worst:.4f}", worst <= 0.005)
    targets.check(
        "neutron: their errors from 0.0005 to 0.008",
        f"{errors.min():.4f} to {errors.max():.4f}",
        errors.min() >= 0.0005 and errors.max() <= 0.008,
    )
    targets.check(
        "neutron: convex step proven", report["convex"]["status"], report["convex"]["proven"]
    )

    ours, theirs = np.min(
        [
            (timed(lambda: fit(pattern, flags))[1], timed(lambda: python("-c", "import cvxpy"))[1])
            for _ in range(5)
        ],
        axis=0,
    )
    figure = f"{ours / theirs:.1f} ({ours:.2f} s, {theirs:.2f} s)"
    targets.check("neutron: at most 3 times `import cvxpy`", figure, ours <= 3 * theirs)

    picture = figure_path(output, "neutron_whole.png")
    report = json.loads(fit(pattern, f"{NEUTRON} {ALL_ANGLES}", "--json", "--plot", picture))
    print("The whole pattern, with a varying width")
    rows = compare(report, folder / "local_fits.csv")
    worst = np.max([abs(row["difference"]) / (row["shift_error"] or np.nan) for row in rows])
    figure = f"{len(rows)} lines within {worst:.2f}, {len(report['new'])} new"
    met = worst <= 2 and not report["new"]
    targets.check("whole pattern: within 2 errors, no new peak", figure, met)


def raman(folder, stage, degree, output, targets):
    name, shown = f"Raman {stage}, degree {degree}", degree == DEGREES[0]
    picture = ["--plot", figure_path(output, f"raman_{stage}.png")] if shown else []
    flags = f"{RAMAN} --background {degree} --json"
    report = json.loads(fit(folder / f"neegala_{stage}.csv", flags, *picture))
    if shown:
        print(name)
    rows = compare(report, folder / f"local_fits_neegala_{stage}.csv", shown)
    off = {row["reference"]: abs(row["difference"]) for row in rows}
    sharpest, others = off.pop(SHARPEST), np.max([off[band] for band in off if band not in BROAD])
    new = np.array([peak["position"] for peak in report["new"]]) - report["offset"]
    found = np.sum((np.abs(new - UNLISTED[:, None]) <= HALF_WIDTH).any(axis=1))
    figure = f"{sharpest:.2f}, {others:.2f}"
    targets.check(f"{name}: within 0.3, 0.5", figure, sharpest <= 0.3 and others <= 0.5)
    targets.check(
        f"{name}: 4 of at most 20", f"{found} of {len(new)}", found == 4 and len(new) <= 20
    )


def xenon(folder, sigma, output, targets):
    name, flags = f"xenon {sigma}".strip(), f"{XENON} {sigma} --json"
    picture = figure_path(output, "xenon.png")
    report = json.loads(fit(folder / "arc.csv", flags, "--plot", picture, reference="lines.csv"))
    off = np.abs([row["difference"] for row in compare(report, folder / "identified.csv", False)])
    near, far, rms = np.sum(off <= 9), np.sum(off > 9), report["calibration"]["rms"]
    figure = f"{near} of {len(off)}, {far}"
    targets.check(f"{name}: 35 within 9 Å, at most 1 beyond", figure, near >= 35 and far <= 1)
    targets.check(f"{name}: a cubic leaves under 4 Å rms", f"{rms:.1f}", rms < 4)


def xray(folder, output, targets):
    mixture, flags = folder / "mixture.xy", f"{XRAY} --json"
    picture = figure_path(output, "xray.png")
    report = json.loads(fit(mixture, flags, "--plot", picture, reference="mno_lines.csv"))
    print("X-ray pattern of anatase with MnO")
    rows = compare(report, folder / "local_fits.csv", column=1)
    worst = np.max([abs(row["difference"]) for row in rows])
    met = len(rows) == 7 and worst <= 0.003
    targets.check("X-ray: seven shifts within 0.003", f"{worst:.4f}", met)

    new = json.loads(fit(mixture, flags, reference="anatase.xy", flag="--against"))["new"]
    new.sort(key=lambda peak: -peak["mass"] / peak["fwhm"])
    tallest = sorted(round(peak["position"], 1) for peak in new[:3])
    met = (*tallest,) == TALLEST
    targets.check("against anatase: MnO has the tallest new peaks", str(tallest), met)


def main():
    args, targets = options(__doc__, data=True).parse_args(), Targets()
    print(machine(), end="\n\n")
    neutron(args.data / "neutron_lbco", args.output, targets)
    for degree in DEGREES:
        for stage in ("before", "after"):
            raman(args.data / "raman_polystyrene", stage, degree, args.output, targets)
    for sigma in ("", "--sigma counts"):
        xenon(args.data / "xenon_arc", sigma, args.output, targets)
    xray(args.data / "xray_two_phases", args.output, targets)
    targets.finish()


if __name__ == "__main__":
    main()
