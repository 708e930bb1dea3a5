"""Time the gridless method on a small frame, beside the grid."""

import importlib

import problems
from measuring import Targets, machine, options, print_table, timed

import kr_cvx as kr

MODELS = {"signed": False, "non-negative": True}


def against_grid(targets):
    importlib.import_module("cvxpy")  # Now, so that the grid's time leaves it out.
    rows = []
    for model, nonnegative in MODELS.items():
        problem = problems.scene((32, 32), 5, nonnegative)
        gridless, ours = timed(lambda: kr.solve(problem), 5)  # noqa: B023
        grid, theirs = timed(lambda: kr.solve(problem, kr.Grid(65)))  # noqa: B023
        for solution, seconds in [(gridless, ours), (grid, theirs)]:
            rows.append([model, solution.method, f"{solution.objective:.6f}", f"{seconds:.3f}"])
        met = theirs / ours >= 20 and gridless.objective < grid.objective
        targets.check(f"{model}: 20 × the grid, and a lower objective", f"{theirs / ours:.0f}", met)
    print_table(["32×32, 5 sources", "method", "objective", "time (s)"], rows, 2)


def main():
    options(__doc__).parse_args()
    print(machine(), end="\n\n")
    targets = Targets()
    against_grid(targets)
    targets.finish()


if __name__ == "__main__":
    main()
