"""Run `kr-cvx fit` on small spectra that each hold one trouble, against expected.json."""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
from measuring import Targets, options

from kr_cvx._cli import main as command


def report_of(folder, name, flags):
    words = [f"{folder / name}.csv", "--reference", f"{folder / name}_lines.csv", *flags.split()]
    with contextlib.redirect_stdout(printed := io.StringIO()):
        command(["fit", *words, "--json"])
    return json.loads(printed.getvalue())


def right_lines(lines, case):
    """Lengths are in widths. Where the areas are known, the errors must hold too."""
    names = ("reference", "shift", "shift_error", "mass", "mass_error")
    listed, shift, error, mass, mass_error = (np.array([k[n] for k in lines], float) for n in names)
    miss = np.abs(shift - case["shifts"])
    if "areas" in case:
        areas = np.array(case["areas"])
        sized = np.abs(mass - areas) <= np.minimum(5 * mass_error, areas / 4)
        return sized & (miss <= np.minimum(5 * error, 0.1))
    places = listed + case["shifts"]
    close = np.sum(np.abs(places - places[:, None]) < 0.5, axis=1) > 1
    return (miss <= 0.3) | (close & [line["status"] == "blended" for line in lines])


def main():
    parser, targets = options(__doc__, data=True), Targets()
    parser.add_argument("--cases", type=Path, help="the folder of samples; default: beside --data")
    args = parser.parse_args()
    folder = (args.cases or args.data.parent / "cases") / "spectra"
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        report = report_of(folder, name, case["flags"])
        right, new = right_lines(report["lines"], case), len(report["new"])
        met = right.all() and new == len(case["new"])
        targets.check(name, f"{right.sum()} of {len(right)} lines, {new} new", met)
    targets.finish()


if __name__ == "__main__":
    main()
