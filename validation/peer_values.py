"""The distance against values from other packages' tests, and between two censuses."""

import csv
import json

import numpy as np
from measuring import Targets, options, print_table

import kr_cvx as kr

# The census distances were computed by two exact solvers, and are given to 16 digits.
CENSUS_TOLERANCE = 1e-9


def peer_cases(folder):
    """Name, norm, the two measures, the expected distance and its relative tolerance."""
    for case in json.loads((folder / "cases.json").read_text(encoding="utf-8")):
        norm = kr.KRNorm(case["alpha"], case["beta"], case["p"])
        a, b = kr.Measure(case["x"], case["a"]), kr.Measure(case["y"], case["b"])
        yield case["source"], norm, a, b, case["expected"], case["rtol"]


def census_cases(folder):
    with open(folder / "cities.csv", encoding="utf-8", newline="") as file:
        cities = list(csv.DictReader(file))
    table = np.array([[c[k] for k in ("x_km", "y_km", "pop_1950", "pop_2010")] for c in cities])
    a, b = (kr.Measure(table[:, :2].astype(float), table[:, k].astype(float)) for k in (2, 3))
    for alpha, expected in json.loads((folder / "computed.json").read_text())["values"].items():
        yield "US cities, 1950 to 2010", kr.KRNorm(float(alpha)), a, b, expected, CENSUS_TOLERANCE


def main():
    data = options(__doc__, data=True).parse_args().data
    rows, targets = [], Targets()
    for folder, cases in {"peer_values": peer_cases, "us_cities": census_cases}.items():
        errors, matches = [], []
        for name, norm, a, b, expected, tolerance in cases(data / folder):
            found = norm.distance(a, b)
            error = abs(found / expected - 1)
            errors.append(error)
            matches.append(error <= tolerance)
            rows.append([name, norm.alpha, f"{expected:.12g}", f"{found:.12g}", f"{error:.0e}"])
        figure = f"{sum(matches)} of {len(matches)}, largest relative error {max(errors):.0e}"
        targets.check(f"{folder}: every distance matches", figure, all(matches))
    print_table(["source", "alpha", "expected", "found", "error"], rows)
    targets.finish()


if __name__ == "__main__":
    main()
