"""Solve random hard problems, and let the grid judge every claim."""

import sys
import time
from collections import Counter
from pathlib import Path

from measuring import Targets, options, print_table

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.judging import judged
from tests.recipes import HARD_TRAITS, build, hard_recipe

TIME_LIMIT = 60  # In seconds. A solve that reaches it counts as a hang.
COLUMNS = ["problems", "optimal", "proven", "grid optimal", "crashes", "hangs", "false claims"]


def outcome(recipe):
    """The columns in which a problem counts, and a remark on it."""
    try:
        verdict = judged(build(recipe), TIME_LIMIT)
    except Exception as error:
        return ["problems", "crashes"], repr(error)
    holds = [
        True,
        verdict.status == "optimal",
        verdict.proven,
        verdict.grid_status == "optimal",
        False,
        verdict.status == "time limit",
        bool(verdict.faults),
    ]
    remark = ", ".join([verdict.status] * (verdict.status != "optimal") + verdict.faults)
    return [column for column, held in zip(COLUMNS, holds, strict=True) if held], remark


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    counts = {trait: Counter() for trait in (*HARD_TRAITS, "all")}
    for seed in range(args.first, args.first + args.count):
        recipe, began = hard_recipe(seed), time.process_time()
        columns, remark = outcome(recipe)
        for trait in (*recipe.traits, "all"):
            counts[trait].update(columns)
        if remark or time.process_time() - began > TIME_LIMIT / 6:
            seconds, traits = time.process_time() - began, "; ".join(sorted(recipe.traits))
            print(f"seed {seed}, {recipe.dimension}D, {seconds:.0f} s ({traits}): {remark}")
    print_table(
        ["trait", *COLUMNS], [[trait, *(row[c] for c in COLUMNS)] for trait, row in counts.items()]
    )
    total, targets = counts["all"], Targets()
    for column in COLUMNS[-3:]:
        targets.check(f"no {column}", total[column], not total[column])
    share = total["optimal"] / args.count
    targets.check("at least 99% optimal", f"{share:.1%}", share >= 0.99)
    targets.finish()


if __name__ == "__main__":
    main()
