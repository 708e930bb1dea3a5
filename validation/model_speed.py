"""Time models without a grid against the same models on grids."""

import math
import sys
from pathlib import Path

from measuring import Targets, machine, options, print_table, timed

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.known_models import FIVE, noisy, on_experiment_1

MISFITS = ("ball", "largest", "square root")
# Grids of these sizes are tried in turn. The error falls like the square of the spacing.
COUNTS = [round(2000 * 2 ** (k / 2)) + 1 for k in range(11)]


def fresh(build, method, repeats=1):
    """The result and the least time of solves that each build their model anew."""
    return timed(lambda: build().solve(method), repeats)


def experiment_1(targets):
    rows, ratios = [], []
    for name in FIVE:

        def build(name=name):
            return on_experiment_1(name)

        best, seconds = fresh(build, kr.AGCG(), 5)
        for count in COUNTS:
            result, grid_seconds = fresh(build, kr.Grid(count))
            if (error := result.objective / best.objective - 1) <= 1e-6:
                break
        ratios.append(grid_seconds / seconds)
        figures = f"{seconds:.3f} {count} {error:.1e} {grid_seconds:.2f} {ratios[-1]:.0f}"
        rows.append([name, *figures.split()])
    print_table(["model", "no grid (s)", "nodes", "error", "grid (s)", "ratio"], rows)
    targets.check("5 times faster than a grid within 1e-6", f"{min(ratios):.0f}", min(ratios) >= 5)


def noisy_data(targets, with_grid):
    rows, gaps = [], []
    for image in (False, True):
        for misfit in MISFITS:
            for nonneg in (False, True):

                def build(arguments=(misfit, nonneg, image)):
                    return noisy(*arguments)

                best, seconds = fresh(build, kr.AGCG())
                gaps.append(best.gap / best.objective if best.rigorous else math.inf)
                row = ["32x32" if image else "70 sensors", misfit, "m >= 0" if nonneg else "signed"]
                row += [f"{gaps[-1]:.0e}", f"{seconds:.2f}", "", "", ""]
                if with_grid and image and nonneg:  # A signed grid would need 600,000 arcs.
                    result, grid_seconds = fresh(build, kr.Grid(65))
                    error = result.objective / best.objective - 1
                    row[-3:] = (
                        f"{error:.0e} {grid_seconds:.1f} {grid_seconds / seconds:.0f}".split()
                    )
                rows.append(row)
    header = ["data", "misfit", "sign", "gap", "no grid (s)", "grid's error", "grid (s)", "ratio"]
    print_table(header, rows, left=3)
    targets.check("a proven relative gap of 1e-6", f"{max(gaps):.0e}", max(gaps) <= 1e-6)


def main():
    parser = options(__doc__)
    parser.add_argument("--no-image-grid", action="store_true", help="skip the slowest part")
    given, targets = parser.parse_args(), Targets()
    print(machine(), end="\n\n")
    experiment_1(targets)
    noisy_data(targets, not given.no_image_grid)
    targets.finish()


if __name__ == "__main__":
    main()
