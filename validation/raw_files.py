"""Read files byte for byte as instruments save them, and hold them against expected.json."""

import json
import warnings

from measuring import Targets, options, print_table

import kr_cvx as kr


def main():
    folder = options(__doc__, data=True).parse_args().data / "raw_files"
    targets, rows, notices = Targets(), [], []
    for case in json.loads((folder / "expected.json").read_text()):
        name, columns = case["file"], [k + 1 for k in case["xy_columns_from_0"]]
        with warnings.catch_warnings(action="ignore", category=kr.FileWarning):
            spectrum = kr.read_spectrum(folder / name, None if columns == [1, 2] else columns)
        # The reader sorts by x, so the file's first and last rows may have changed places.
        ends = [[float(spectrum.x[k]), float(spectrum.y[k])] for k in (0, -1)]
        sigma = "no" if spectrum.sigma is None else "yes"
        rows.append([name, spectrum.x_label, spectrum.y_label, sigma, len(spectrum.x), *ends])
        notices += spectrum.notices

        count = len(spectrum.x)
        targets.check(f"{name}: {case['rows']} rows", count, count == case["rows"])
        same = ends == sorted([case["first"], case["last"]])
        targets.check(f"{name}: first and last row", "equal" if same else "different", same)
        blank, said = case["rows_with_blank_x"], " ".join(spectrum.notices)
        wanted = f"a notice of {blank} blank rows" if blank else "no notice"
        met = f"Left out {blank} rows" in said if blank else not said
        targets.check(f"{name}: {wanted}", len(spectrum.notices), met)
    print_table(["file", "x", "y", "σ", "rows", "lowest x", "highest x"], rows, left=4)
    print(*notices, sep="\n", end="\n\n")
    targets.finish()


if __name__ == "__main__":
    main()
