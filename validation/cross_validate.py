"""Run the property tests at length, on fresh random cases, and count the cases of each kind."""

import sys
import zlib
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import seed, settings
from measuring import Targets, options, print_table

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))
import tests.conftest  # noqa: E402, F401 (it registers the quick profile)
from tests.problem_strategies import DRAWS, KINDS  # noqa: E402


class CaseCounter:
    """A pytest plugin that gives each property its own seed, and counts the cases that it ran."""

    def __init__(self, first_seed):
        self.first_seed = first_seed

    def pytest_runtest_setup(self, item):
        DRAWS.first_seed = zlib.crc32(f"{item.name} {self.first_seed}".encode())
        if handle := getattr(item.function, "hypothesis", None):
            seed(self.first_seed + zlib.crc32(item.name.encode()))(item.function)
            # The parameters of a property share one function, which is counted once.
            inner = getattr(handle.inner_test, "uncounted", handle.inner_test)

            def counted(*args, **kwargs):
                inner(*args, **kwargs)
                DRAWS.counts[item.originalname] += 1

            counted.uncounted = inner
            handle.inner_test = counted


def main():
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=400, help="for each property")
    parser.add_argument("--seed", type=int, default=1)
    args, for_pytest = parser.parse_known_args()
    quick = settings.get_profile("quick")
    settings.register_profile("long", quick, max_examples=args.cases, derandomize=False)
    settings.load_profile("long")
    counter, files = CaseCounter(args.seed), sorted(ROOT.glob("tests/*/test_*_properties.py"))
    failed = pytest.main(["-q", "-n0", "--assert=plain", *map(str, files), *for_pytest], [counter])

    kinds = Counter(kind for of_one in KINDS.values() for kind in of_one)
    names = [name.removeprefix("test_").replace("_", " ") for name in DRAWS.counts]
    print_table(["property", "cases"], zip(names, DRAWS.counts.values(), strict=True))
    print_table(["distinct problems solved", "count"], kinds.most_common())
    share = kinds["with dipoles in the solution"] / max(len(KINDS), 1)
    targets = Targets()
    targets.check("no disagreement", "see above" if failed else "none", not failed)
    targets.check("at least 2,000 problems", len(KINDS), len(KINDS) >= 2000)
    targets.check("a third with dipoles", f"{share:.0%}", share >= 1 / 3)
    targets.finish()


if __name__ == "__main__":
    main()
