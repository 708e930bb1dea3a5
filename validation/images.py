"""Time the gridless method on frames and volumes: its growth, its memory, and beside the grid."""

import importlib

import problems
from measuring import Targets, in_new_process, machine, options, print_table, timed

import kr_cvx as kr

MODELS = {"signed": False, "non-negative": True}
FRAME, LARGE, VOLUME = ((256, 256), 300), ((810, 810), 3000), ((64, 64, 32), 100)


def solve_scene(shape, sources, nonnegative, repeats):
    problem = problems.scene(shape, sources, nonnegative)
    solution, seconds = timed(lambda: kr.solve(problem), repeats)
    atoms = len(solution.diracs) + len(solution.dipoles)
    return solution.status, solution.proven, atoms, seconds


def only_import():
    return kr.__name__


def growth(targets):
    rows, (_, idle) = [], in_new_process(only_import)
    for model, nonnegative in MODELS.items():
        costs = []
        for (shape, sources), repeats in [(FRAME, 3), (LARGE, 1), (VOLUME, 1)]:
            result, megabytes = in_new_process(solve_scene, shape, sources, nonnegative, repeats)
            status, proven, atoms, seconds = result
            size, verdict = "×".join(map(str, shape)), "proven" if proven else "searched"
            figures = [sources, atoms, f"{seconds:.2f}", f"{megabytes:.0f}"]
            rows.append([model, size, f"{status}, {verdict}", *figures])
            costs.append((seconds, megabytes))
            targets.check(f"{model} {size} solves", status, status == "optimal")
        (time, memory), (large_time, large_memory), _ = costs
        targets.check(f"{model}: the frame takes under 1 GB", f"{memory:.0f} MB", memory < 1000)
        for what, ratio, most in [
            ("time", large_time / time, 15),
            ("memory beyond the import's", (large_memory - idle) / (memory - idle), 12),
        ]:
            target = f"{model}: 10 × the sources, at most {most} × the {what}"
            targets.check(target, f"{ratio:.1f}", ratio <= most)
    print_table(["model", "pixels", "result", "sources", "atoms", "time (s)", "peak MB"], rows, 3)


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
    growth(targets)
    against_grid(targets)
    targets.finish()


if __name__ == "__main__":
    main()
