"""Solve random models in units of 1, and with every row, variable, length and mass in its own.

The factors run from 1e-15 to 1e15. Each solve has the default tolerance, but an exact fit with
m >= 0, whose gap rounding limits, has 1e-6.
"""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

from measuring import Targets, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.random_models import ENDS, Units, disagreements, draw_any, faults, in_other_units, solved


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of models")
    parser.add_argument("--first", type=int, default=30_000, help="the first seed")
    given, targets, counts = parser.parse_args(), Targets(), Counter()
    for seed in range(given.first, given.first + given.count):
        drawn = replace(draw_any(seed), units=Units())
        other = in_other_units(drawn, seed)
        method = kr.AGCG(1e-6) if drawn.is_pinned else kr.AGCG()
        plain = solved(drawn, method)[-1]
        model, measures, result = solved(other, method)
        false = disagreements(plain, result, other) + faults(other, model, measures, result)
        counts["solved in units of 1"] += plain.status in ENDS
        counts["solved in other units"] += result.status in ENDS
        counts["the same status"] += result.status == plain.status
        counts["false claims"] += bool(false)
        if false or result.status not in ENDS or plain.status not in ENDS:
            print(f"seed {seed}: {drawn}: {plain.status}, then {result.status}", *false, flush=True)
    print_table([f"of {given.count} models", "count"], counts.items())
    targets.check("no false claim", counts["false claims"], not counts["false claims"])
    share = counts["solved in other units"] / given.count
    targets.check("at least 98% solved", f"{share:.1%}", share >= 0.98)
    targets.finish()


if __name__ == "__main__":
    main()
