"""Solve random models over measures, let plain CVXPY judge every claim, and plant faults."""

import sys
from collections import Counter
from pathlib import Path

from measuring import Targets, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.random_models import ENDS, FAULTS, FORMS, draw, draw_any, faults, planted, solved

PINNED = "exact, m >= 0"
COLUMNS = ["models", "solved", "proven", "false claims"]


def judged(drawn, tol):
    """The result of a model, and what it claims falsely."""
    model, measures, result = solved(drawn, kr.AGCG(tol))
    return result, faults(drawn, model, measures, result)


def random_models(seeds, tol, targets):
    counts = {form: Counter() for form in [*FORMS, PINNED, "all"]}
    for seed in seeds:
        drawn = draw_any(seed)
        result, false = judged(drawn, tol)
        is_solved = result.status in ENDS
        holds = [True, is_solved, result.proven, bool(false)]
        for row in (PINNED if drawn.is_pinned else drawn.form, "all"):
            counts[row].update(dict(zip(COLUMNS, map(int, holds), strict=True)))
        if false or not is_solved:
            gap = result.gap / abs(result.objective or 1)
            print(f"seed {seed}: {drawn}: {result.status}, gap {gap:.0e}", *false, flush=True)
    print_table(["form", *COLUMNS], [[f, *(row[c] for c in COLUMNS)] for f, row in counts.items()])
    targets.check(
        "no false claim", counts["all"]["false claims"], not counts["all"]["false claims"]
    )
    for form, least in ("all", 0.99), (PINNED, 0.9):
        share = counts[form]["solved"] / max(counts[form]["models"], 1)
        targets.check(f"at least {least:.0%} solved: {form}", f"{share:.1%}", share >= least)


def planted_faults(count, targets):
    """A fault is caught if the judge finds a false claim, or the solver itself withholds one."""
    models = [draw(seed, "penalty", nonneg=seed % 2 == 0, dimension=1) for seed in range(count)]
    rows = []
    for fault in FAULTS:
        with planted(fault):
            outcomes = [judged(drawn, 1e-8) for drawn in models]
        by_judge = sum(bool(false) for _, false in outcomes)
        withheld = sum(result.status != "optimal" and not false for result, false in outcomes)
        rows.append([fault, count, by_judge, withheld])
        targets.check(f"caught: {fault}", by_judge + withheld, by_judge + withheld > count / 2)
    print_table(["planted fault", "models", "false claim found", "not called optimal"], rows)


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of models")
    parser.add_argument("--first", type=int, default=20_000, help="the first seed")
    parser.add_argument("--tol", type=float, default=1e-6, help="the tolerance of each solve")
    parser.add_argument("--planted", type=int, default=20, help="the models for each fault")
    given, targets = parser.parse_args(), Targets()
    random_models(range(given.first, given.first + given.count), given.tol, targets)
    if given.planted:
        planted_faults(given.planted, targets)
    targets.finish()


if __name__ == "__main__":
    main()
