"""Balls, polytopes, tables and composed operators: a long random run, and their speed."""

import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, given, seed, settings
from measuring import Targets, machine, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.judging import judged
from tests.problem_strategies import kinds_of, recipes
from tests.recipes import Recipe, build


def on_a_box(recipe):
    """The recipe with a box and a kernel in closed form."""
    kernel = "gaussian" if recipe.kernel in ("tabulated", "measured") else recipe.kernel
    return replace(recipe, shape="box", composed="plain", kernel=kernel)


def drawn(count, first_seed):
    """So many recipes of the property tests that are not on a box, one for each of their seeds."""
    found = {}

    @seed(first_seed)
    @settings(max_examples=8 * count, database=None, suppress_health_check=list(HealthCheck))
    @given(recipes())
    def collect(recipe):
        if recipe != on_a_box(recipe):
            found.setdefault(recipe.seed, recipe)

    collect()
    return list(found.values())[:count]


def random_run(targets, args):
    kinds, faults, proven, chosen = Counter(), 0, Counter(), drawn(args.problems, args.seed)
    for recipe in chosen:
        verdict = judged(build(recipe))
        kinds.update([*kinds_of(recipe, verdict.solution), f"status {verdict.status}"])
        faults += bool(verdict.faults)
        if recipe.dimension < 3:
            proven.update(all=1, new=verdict.proven, box=kr.solve(build(on_a_box(recipe))).proven)
        if verdict.faults or not (verdict.proven or recipe.dimension == 3):
            print(recipe, verdict, verdict.solution.certificate, flush=True)
    print_table(["problems", "count"], kinds.most_common())
    targets.check(f"no disagreement in {len(chosen)} problems", faults, not faults)
    figure = f"{proven['new']} against {proven['box']}, of {proven['all']}"
    targets.check("in 1D and 2D as many proven as on boxes", figure, proven["new"] >= proven["box"])


def seconds(problem, repeats):
    """The least CPU time of some solves, each of which must be proven."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        assert kr.solve(problem).proven
        times.append(time.process_time() - began)
    return min(times)


def disc_against_box(targets, args):
    times = []
    for number in range(20):
        size, nonnegative = (5.0, 12.0)[number % 2], number % 4 > 1
        recipe = Recipe(number, 2, size, lines=int(size), nonnegative=nonnegative, shape="ball")
        disc = build(recipe)
        box = replace(disc, domain=kr.Box(disc.domain.lower, disc.domain.upper))
        times.append([seconds(problem, 3) for problem in (disc, box)])
    ratios, total = np.divide(*np.transpose(times)), np.divide(*np.sum(times, axis=0))
    figure = f"{total:.2f} in all; median {np.median(ratios):.2f}, most {ratios.max():.2f}"
    targets.check("a disc takes at most twice its box's time", figure, ratios.max() <= 2)


def with_measured_kernel(d, count):
    """`count` sources that have moved, at a fixed density, under a peak with a tail."""
    rng, axis = np.random.default_rng(count), np.linspace(-6, 10, 33)
    z = np.array(np.meshgrid(*[axis] * d, indexing="ij"))
    kernel = kr.SplineKernel([axis] * d, np.exp(-(z * z / (5 + 2 * np.tanh(z))).sum(axis=0)))
    if d == 1:
        blur, box = kr.Convolution(kernel, np.arange(80 * count) / 4), kr.Box(0, 20 * count)
    else:
        blur = kr.ImageConvolution(kernel, (round(16 * count**0.5),) * 2)
        box = blur.domain
    before = rng.uniform(box.lower + 2, box.upper - 2, (count, d))
    data = blur(kr.Measure(before + rng.uniform(-1, 1, before.shape), np.full(count, 100)))
    data += 0.1 * rng.normal(size=data.shape)
    norm = kr.KRNorm(2, 0.1)
    loss = kr.LeastSquares(data, kr.choose_gamma(blur, norm, box, 0.1), 0.1**-2)
    return kr.Problem(blur, loss, norm, box, kr.Measure(before, np.full(count, 100)), None, True)


def measured_kernel(targets, args):
    for name, d, count in [("Convolution", 1, 100), ("ImageConvolution", 2, 16)]:
        small, large = (seconds(with_measured_kernel(d, n), 2) for n in (count, 10 * count))
        figure = f"{small:.2f} s for {count} sources, {large:.2f} s for {10 * count}"
        targets.check(
            f"{name}: 10 times the size in 15 times the time", figure, large <= 15 * small
        )


def main():
    parts = {"random": random_run, "disc": disc_against_box, "kernel": measured_kernel}
    parser = options(__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args, targets = parser.parse_args(), Targets()
    print(machine())
    for name in args.only:
        parts[name](targets, args)
    targets.finish()


if __name__ == "__main__":
    main()
