"""Measures that norms tie together: long chains against grids, and random forests."""

import itertools
import multiprocessing
import sys
import warnings
from pathlib import Path

import numpy as np
from chain_on_nodes import optimum_on_nodes
from measuring import Targets, machine, options, print_table, timed

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.tied_models import FORMS, SHAPES, SQUARE, UNIT, chain, drawn, faults_of

TOL = 1e-6
NODES = 24
SQUARE_TERMS = 0.2, 0.2, kr.KRNorm(1, 0.002)  # The misfit's weight, the price of mass, the norm.


def on_a_line(frames, beta=0.01, seed=0):
    """Two sources that swing, three random frequencies a frame, and noise of 0.02."""
    random = np.random.default_rng(seed)
    operators = [kr.Fourier(random.uniform([0.5, 2, 3.5], [2, 3.5, 5])) for _ in range(frames)]
    data = []
    for t, operator in enumerate(operators):
        places = [0.3 + 0.2 * np.sin(0.2 * t + seed), 0.75 + 0.15 * np.cos(0.13 * t + seed)]
        data.append(operator(kr.Measure(places, [1, 0.7])) + random.normal(0, 0.02, 6))
    return chain(UNIT, operators, data, 5, 0.1, kr.KRNorm(0.15, beta))


def seen_in_a_square(seed):
    """The operators and data of the gallery's three sources: five frequencies in 21 frames."""
    random = np.random.default_rng(seed)
    operators, data = [], []
    for s in np.linspace(0, 1, 21):
        places = [
            [0.15 + 0.6 * s, 0.2 + 0.5 * s],
            [0.8 - 0.25 * np.sin(2 * s), 0.25 + 0.55 * s],
            [0.3 + 0.12 * np.cos(3 * s), 0.7 + 0.12 * np.sin(3 * s)],
        ]
        operators.append(kr.Fourier(random.uniform(-3, 3, (5, 2))))
        data.append(operators[-1](kr.Measure(places, [1, 1, 1])) + random.normal(0, 0.09, 10))
    return operators, data


def in_a_square(seed):
    return chain(SQUARE, *seen_in_a_square(seed), *SQUARE_TERMS)


def solve_on_a_grid(seed):
    with kr.limits(grid_entries=np.inf):
        in_a_square(seed).solve(kr.Grid(NODES))


def grid_ends_within(seconds, seed):
    """A process of its own can be stopped even while the solver factorises."""
    process = multiprocessing.Process(target=solve_on_a_grid, args=(seed,))
    process.start()
    process.join(seconds)
    has_ended = not process.is_alive()
    process.kill()
    return has_ended


def lines(given, targets):
    rows, times = [], {}
    for frames, beta in (5, 0.01), (20, 0.01), (50, 0.01), (200, 0.01), (50, 0):
        result, seconds = timed(lambda: on_a_line(frames, beta, 1).solve(kr.AGCG(TOL)))  # noqa: B023
        times[frames, beta] = seconds
        points = sum(len(result[f"frame {t}"]) for t in range(frames))
        rows.append([frames, beta, f"{seconds:.1f}", result.iterations, points])
        targets.check(f"{frames} frames, beta {beta}: proven", result.proven, result.proven)
    print_table(["frames", "beta", "seconds", "rounds", "points"], rows)
    for few in 5, 20:
        ratio = times[10 * few, 0.01] / times[few, 0.01]
        targets.check(f"{10 * few} frames: 20 times {few}", f"{ratio:.1f}", ratio <= 20)


def line_grids(given, targets):
    """Grids in steps of two. One that is still too far off only bounds the time from below."""
    result, seconds = timed(lambda: on_a_line(50, seed=1).solve(kr.AGCG(TOL)))
    rows = []
    for nodes in 100 * 2 ** np.arange(given.doublings + 1) + 1:
        with kr.limits(grid_entries=np.inf):
            grid, theirs = timed(lambda: on_a_line(50, seed=1).solve(kr.Grid(nodes)))  # noqa: B023
        error = grid.objective / result.bound - 1
        rows.append([nodes, f"{theirs:.1f}", f"{error:.1e}", grid.status])
        if error <= TOL:
            break
    print_table(["nodes", "seconds", "above the bound", "status"], rows)
    is_met = result.proven and theirs >= 5 * seconds
    targets.check("50 frames: 5 times faster than the grid", f"{theirs / seconds:.1f}", is_met)


def squares(given, targets):
    """`Grid` is given ten times the time. Its optimum comes from another program."""
    rows = []
    for seed in range(given.draws):
        result, seconds = timed(lambda: in_a_square(seed).solve(kr.AGCG(1e-4)))  # noqa: B023
        lower, upper = optimum_on_nodes(NODES, *seen_in_a_square(seed), *SQUARE_TERMS)
        below = result.history.time[result.history.objective < lower].min(initial=np.inf)
        figures = result.objective, result.bound, lower, upper
        rows.append([seed, *(f"{x:.4f}" for x in figures), f"{below:.1f}", f"{seconds:.1f}"])
        is_met = result.rigorous and below < np.inf and not grid_ends_within(10 * below, seed)
        targets.check(f"draw {seed}: below the grid in a tenth of its time", is_met, is_met)
    columns = ["objective", "bound", "grid at least", "grid at most", "below it (s)", "all (s)"]
    print_table(["draw", *columns], rows)


def forests(given, targets):
    kinds = list(itertools.product(SHAPES, (1, 2), (True, True, False), FORMS))
    tallies = {}
    for seed in range(1000, 1000 + given.count):
        kind = kinds[seed * 7 % len(kinds)]
        result, faults = faults_of(drawn(*kind, seed), TOL)
        is_solved = result.status in ("optimal", "not proven", "infeasible")
        if faults or not is_solved:
            print(kind, seed, result.status, *faults, flush=True)
        tally = tallies.setdefault(
            f"{kind[1]}D, {'m >= 0' if kind[2] else 'signed'}", np.zeros(4, int)
        )
        tally += [1, is_solved, result.proven, bool(faults)]
    print_table(
        ["forests", "models", "solved", "proven", "false claims"],
        [[k, *v] for k, v in sorted(tallies.items())],
    )
    count, solved, _, false = sum(tallies.values())
    targets.check("no false claim", false, not false)
    targets.check("95% solved", f"{solved / count:.1%}", solved >= 0.95 * count)


def main():
    parts = {part.__name__: part for part in (lines, line_grids, squares, forests)}
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument("--count", type=int, default=500, help="of random forests")
    parser.add_argument("--draws", type=int, default=3, help="of the chain in the square")
    parser.add_argument("--doublings", type=int, default=3, help="of the 1D grid's 100 steps")
    given, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", kr.ConvergenceWarning)
    print(machine())
    for name in given.only:
        parts[name](given, targets)
    targets.finish()


if __name__ == "__main__":
    main()
