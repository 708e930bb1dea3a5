"""Solve random models over measures, let plain CVXPY judge every claim, and plant faults."""

import sys
import warnings
from collections import Counter
from pathlib import Path

from measuring import Targets, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.random_models import FAULTS, FORMS, draw, faults, planted

ENDS = ("optimal", "infeasible", "unbounded")
ILL_POSED = "exact, m >= 0"
COLUMNS = ["models", "solved", "proven", "false claims"]


def judged(drawn):
    """The result of a model, and what it claims falsely."""
    model, measures = drawn.model()
    with warnings.catch_warnings(action="ignore", category=kr.ConvergenceWarning):
        result = model.solve()
    return result, faults(drawn, model, measures, result)


def random_models(seeds, targets):
    counts = {}
    for seed in seeds:
        drawn = draw(seed)
        result, false = judged(drawn)
        form = ILL_POSED if drawn.form == "exact" and drawn.nonneg else drawn.form
        holds = [True, result.status in ENDS, result.proven, bool(false)]
        for row in (form, "all"):
            counts.setdefault(row, Counter()).update(
                dict(zip(COLUMNS, map(int, holds), strict=True))
            )
        if false or not holds[1]:
            gap = result.gap / abs(result.objective or 1)
            print(f"seed {seed}: {drawn}: {result.status}, gap {gap:.0e}", *false, flush=True)
    order = [form for form in [*FORMS, ILL_POSED, "all"] if form in counts]
    print_table(["form", *COLUMNS], [[f, *(counts[f][c] for c in COLUMNS)] for f in order])
    total = counts["all"]
    targets.check("no false claim", total["false claims"], not total["false claims"])
    share = total["solved"] / total["models"]
    targets.check("at least 98% solved", f"{share:.1%}", share >= 0.98)


def planted_faults(count, targets):
    """A fault is caught if the judge finds a false claim, or the solver itself withholds one."""
    models = [draw(seed, "penalty", nonneg=seed % 2 == 0, dimension=1) for seed in range(count)]
    rows = []
    for fault in FAULTS:
        with planted(fault):
            outcomes = [judged(drawn) for drawn in models]
        by_judge = sum(bool(false) for _, false in outcomes)
        withheld = sum(result.status != "optimal" and not false for result, false in outcomes)
        rows.append([fault, count, by_judge, withheld])
        targets.check(f"caught: {fault}", by_judge + withheld, by_judge + withheld > count / 2)
    print_table(["planted fault", "models", "false claim found", "not called optimal"], rows)


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of models")
    parser.add_argument("--first", type=int, default=20_000, help="the first seed")
    parser.add_argument("--planted", type=int, default=20, help="the models for each fault")
    given, targets = parser.parse_args(), Targets()
    random_models(range(given.first, given.first + given.count), targets)
    if given.planted:
        planted_faults(given.planted, targets)
    targets.finish()


if __name__ == "__main__":
    main()
