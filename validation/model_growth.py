"""Time and memory of models with ten times the measurements, measures or reference points."""

import tracemalloc

import growing_models as models
from measuring import Targets, in_new_process, machine, options, print_table, timed

FORMS = "ball", "mass", "L1", "largest"
# Each is a name, a model, its largest size, and its further arguments.
CASES = [
    *((f"measurements, {form}", models.measurements, 50_000, [form]) for form in FORMS),
    ("measures", models.measures, 200, []),
    ("worst case", models.worst_case, 10_000, []),
    *((f"reference, {form}", models.reference, 10_000, [form]) for form in FORMS[:2]),
    *((f"density, {shape}", models.dense_problem, 10_000, [shape]) for shape in models.SHAPES),
]


def run(model, size, arguments):
    """The seconds, the peak of arrays in MB, and whether it is proven."""
    models.measures(2, 0)()  # Loads every module.
    solve = model(size, *arguments)
    result, seconds = timed(solve, 2)
    tracemalloc.start()
    solve()
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6, result.proven


def main():
    parser = options(__doc__)
    parser.add_argument("--seed", type=int, default=7)
    seed, targets, rows = parser.parse_args().seed, Targets(), []
    print(machine())
    for name, model, size, arguments in CASES:
        (few, small), (many, large) = (
            in_new_process(run, model, each, [*arguments, seed]) for each in (size // 10, size)
        )
        longer, larger = many[0] / few[0], max(many[1] / few[1], large / small)
        times = f"{few[0]:.2f}", f"{many[0]:.2f}"
        rows.append([name, f"{size:,}", *times, f"{longer:.1f}", f"{larger:.1f}", f"{large:.0f}"])
        is_met = few[2] and many[2] and longer <= 15 and larger <= 12
        targets.check(f"{name}: 15 times the time, 12 the memory", f"{longer:.1f}", is_met)
    print_table(["model", "size", "a tenth (s)", "all (s)", "time", "memory", "MB"], rows)
    for model, size in (models.worst_case, 1000), (models.measures, 100):
        result, seconds = timed(model(size, seed))
        is_met = result.proven and seconds < 10
        targets.check(f"{model.__name__}, {size}: 10 s", f"{seconds:.2f}", is_met)
    targets.finish()


if __name__ == "__main__":
    main()
