"""Solve a measured neutron pattern in the signed model, and show which lines moved how far."""

import numpy as np
import problems
from matplotlib.figure import Figure
from measuring import Targets, figure_path, options, print_table

import kr_cvx as kr
from kr_cvx._problem import terms_of
from kr_cvx._result.changes import credit

OFFSET = 0.6225  # The instrument's zero offset in degrees, as the data's source gives it.


def moves(solution):
    """For each line, the mass that left its surroundings, and how far from the line it landed."""
    lines, dipoles = solution.problem.reference.points[:, 0], solution.dipoles
    line = credit(
        solution.problem.reference, terms_of(solution.problem).operator.resolution, dipoles.source
    )
    mass, target = dipoles.mass[line >= 0], dipoles.target[line >= 0, 0]
    moved = np.bincount(line[line >= 0], mass, len(lines))
    landed = np.bincount(line[line >= 0], mass * target, len(lines))
    return moved, np.divide(landed, moved, out=np.full(len(lines), np.nan), where=moved > 0) - lines


def draw(solution, moved, shifts, path):
    figure = Figure(figsize=(10, 9), layout="constrained")
    whole, detail, summary = figure.subplots(3)
    for ax in (whole, detail):
        solution.plot(ax).set(xlabel="2θ (degrees)", ylabel="counts")
    detail.set(xlim=(37.5, 47), title="Two strong lines")
    lines = solution.problem.reference.points[:, 0]
    summary.axhline(OFFSET, color="#999999", linestyle="--", label="the instrument's offset")
    summary.scatter(
        lines, shifts, 10 + 150 * moved / moved.max(), label="line, sized by mass moved"
    )
    summary.set(xlabel="2θ (degrees)", ylabel="shift (degrees)", ylim=(0, 0.8))
    summary.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=130)


def main():
    args = options(__doc__, data=True).parse_args()
    solution = kr.solve(problems.neutron(args.data), kr.AGCG(tol=1e-10))
    reference, (moved, shifts) = solution.problem.reference, moves(solution)
    print(solution.summary(), end="\n\n")
    columns = zip(reference.points[:, 0], reference.weights, moved, shifts, strict=True)
    print_table(
        ["line", "area", "moved", "shift"],
        [
            [f"{line:.4f}", f"{area:.1f}", f"{mass:.1f}", f"{shift:+.3f}" if mass else "-"]
            for line, area, mass, shift in columns
        ],
    )
    draw(solution, moved, shifts, path := figure_path(args.output, "neutron.png"))
    print(f"Figure saved as {path}\n")
    targets, error = Targets(), abs(solution.objective / problems.NEUTRON - 1)
    atoms = len(solution.diracs), len(solution.dipoles)
    targets.check("the known optimum, to 1e-9", f"{error:.1e}", error <= 1e-9)
    targets.check("8 Diracs and 51 dipoles", atoms, atoms == (8, 51))
    targets.check("proven", f"gap {solution.certificate.relative_gap:.1e}", solution.proven)
    coarse = kr.solve(solution.problem, kr.AGCG(tol=1e-10, density=0.5))
    error = abs(coarse.objective / problems.NEUTRON - 1)
    targets.check("the same from a coarse search, through the proof", f"{error:.1e}", error <= 1e-9)
    targets.finish()


if __name__ == "__main__":
    main()
