"""Time large models that have a reduction, and hold the reductions against the conic master."""

import itertools
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from growing_models import stated
from measuring import Targets, in_new_process, machine, options, print_table, timed
from problems import scene, spectrum

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.structured_models import KINDS, disagreements, drawn, is_reduced

MIXSQP = """
y <- scan(commandArgs(TRUE)[1], quiet = TRUE)
nodes <- seq(min(y), max(y), length.out = 300)
invisible(loadNamespace("mixsqp"))
seconds <- system.time({
  L <- outer(y, nodes, dnorm)
  fit <- mixsqp::mixsqp(L, control = list(verbose = FALSE))
})[["elapsed"]]
cat(seconds, sprintf("%.6f", sum(log(L %*% fit$x))))
"""


def frame(form, nonneg, seed):
    """The times of a problem and of the model that has its minimiser, and whether that is so."""
    problem = scene((256, 256), 300, nonneg, seed=seed)
    if form == "square root":
        parts = problem.operator, problem.loss, problem.norm, problem.domain, problem.reference
        problem = kr.Problem(*parts, np.ones((256**2, 1)), nonneg)
    solution, base = timed(lambda: kr.solve(problem), 3)
    gamma, loss = problem.loss.gamma, problem.loss(solution.fitted.ravel())
    misfit, t = np.sqrt(2 * loss / gamma), solution.objective - loss
    limit, optimum = {
        "ball": (misfit, t),
        "budget": (t, misfit),
        "square root": (gamma * misfit, t + 2 * loss),
    }[form]
    result, seconds = timed(lambda: stated(problem, form, limit).solve(), 3)
    return base, seconds, result.proven and abs(result.objective / optimum - 1) < 2e-8


def frames(targets):
    rows = []
    for seed, form in enumerate(KINDS[:3], 1):
        for nonneg in False, True:
            (base, seconds, is_right), memory = in_new_process(frame, form, nonneg, seed)
            name = form + ", m >= 0" * nonneg
            rows.append([name, f"{base:.2f}", f"{seconds:.2f}", f"{memory:.0f}"])
            is_met = is_right and seconds <= 5 * base and memory < 500
            targets.check(f"{name}: 5 times the problem, 500 MB", f"{seconds / base:.1f}", is_met)
    print_table(["256x256, 300 spots", "problem (s)", "model (s)", "MB"], rows)


def fixed_mass(share, nonneg, seed):
    """The times and atoms of a problem, and of the model that holds its mass at another value."""
    problem = scene((256, 256), 300, nonneg, seed=seed)
    solution, base = timed(lambda: kr.solve(problem), 3)
    mass = share * solution.measure.weights.sum()
    result, seconds = timed(lambda: stated(problem, "mass", mass).solve(), 2)
    atoms = [each.history.atoms[-1] for each in (solution, result)]
    return base, seconds, atoms, result.proven


def masses(targets):
    rows = []
    for seed, (share, nonneg) in enumerate(itertools.product((0.9, 1.1), (False, True)), 11):
        (base, seconds, atoms, is_proven), memory = in_new_process(fixed_mass, share, nonneg, seed)
        name = f"{share} of the mass" + ", m >= 0" * nonneg
        rows.append([name, f"{base:.2f}", f"{seconds:.2f}", *atoms, f"{memory:.0f}"])
        is_met = is_proven and seconds <= 5 * base and memory < 500
        targets.check(f"{name}: 5 times the problem, 500 MB", f"{seconds / base:.1f}", is_met)
    print_table(["256x256", "problem (s)", "model (s)", "its atoms", "the model's", "MB"], rows)


def corners(targets):
    """An L1 misfit that keeps about as many atoms as the problem, and a limit of 4.5 sigma."""
    rows = []
    for form, nonneg in itertools.product(("L1", "largest"), (False, True)):
        ratios = []
        for seed in range(21, 26):
            problem = scene((64, 64), 20, nonneg, seed=seed)
            limit = 2 * problem.loss.gamma if form == "L1" else 4.5
            base = timed(partial(kr.solve, problem), 3)[1]
            result, seconds = timed(lambda: stated(problem, form, limit).solve(), 2)  # noqa: B023
            ratios.append(seconds / base if result.proven else np.inf)
        name = form + ", m >= 0" * nonneg
        rows.append([name, f"{np.median(ratios):.1f}", f"{max(ratios):.1f}"])
        targets.check(f"{name}: 30 times the problem", f"{max(ratios):.1f}", max(ratios) <= 30)
    print_table(["64x64, five scenes", "median ratio", "largest"], rows)


def sweep(name, problem, form, values, targets):
    parameter = cp.Parameter(nonneg=True)
    model = stated(problem, form, parameter)
    cold = np.mean([timed(lambda v=v: stated(problem, form, v).solve(), 2)[1] for v in values])
    proven, seconds = timed(lambda: [model.solve().proven for parameter.value in values])
    ratio = seconds / cold
    targets.check(f"{name}: 30 values, 10 cold solves", f"{ratio:.1f}", all(proven) and ratio <= 10)


def sweeps(targets):
    frame = scene((64, 64), 20, True, seed=4)
    sweep("a frame's ball", frame, "ball", np.linspace(80, 66, 30), targets)
    signed = scene((96, 96), 40, seed=5)
    sweep("a signed budget", signed, "budget", np.linspace(30, 55, 30), targets)
    small = spectrum(120, 4, kr.Gaussian(3.4), True, seed=2)
    sweep("the conic master", small, "ball", np.linspace(16, 11.5, 30), targets)


def samples_of(count, dimension=1, has_own_noise=False):
    """Draws from five points and a bump, with unit noise or noise of their own."""
    random = np.random.default_rng(count)
    centres = random.uniform(-4, 4, (5, dimension))[random.integers(5, size=count)]
    centres[::4] = random.normal(0, 1, centres[::4].shape)
    noise = random.uniform(0.5, 2, count) if has_own_noise else np.ones(count)
    return centres + noise[:, None] * random.normal(size=centres.shape), noise


def mixture(count, dimension=1, has_own_noise=False):
    samples, noise = samples_of(count, dimension, has_own_noise)

    def solve():
        m = kr.MeasureVariable(kr.Box(samples.min(axis=0), samples.max(axis=0)), nonneg=True)
        densities = kr.Convolution(kr.Gaussian(1), samples, noise if has_own_noise else None) @ m
        return kr.Model(cp.Maximize(cp.sum(cp.log(densities))), [m.mass == 1]).solve()

    result, seconds = timed(solve, 2 if count <= 10**4 else 1)
    return seconds, result.objective, result.proven


def mixsqp(count):
    """Its time and its likelihood on 300 nodes."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "samples"), samples_of(count)[0])
        Path(folder, "peer.R").write_text(MIXSQP)
        printed = subprocess.check_output(["Rscript", Path(folder, "peer.R"), path], text=True)
    return map(float, printed.split()[-2:])


def mixtures(targets):
    rows = []
    cases = [(10**k, 1, False) for k in range(3, 7)] + [(10**4, 2, False), (10**4, 1, True)]
    for case in cases:
        (seconds, likelihood, is_proven), memory = in_new_process(mixture, *case)
        name = f"{case[0]:,}" + " in 2D" * (case[1] == 2) + " with their own noise" * case[2]
        rows.append([name, f"{seconds:.2f}", f"{memory:.0f}", "", ""])
        targets.check(f"proven: {name}", is_proven, is_proven)
        if case in cases[:3] and shutil.which("Rscript"):
            theirs, their_likelihood = mixsqp(case[0])
            rows[-1][3:] = f"{theirs:.2f}", f"{likelihood - their_likelihood:.2g}"
            is_met = likelihood >= their_likelihood and (theirs >= 4 * seconds or case[0] < 10**4)
            targets.check(f"beside mixsqp: {name}", f"{theirs / seconds:.1f}", is_met)
    print_table(["samples", "seconds", "MB", "mixsqp (s)", "gain in log-likelihood"], rows)


def agreement(count, targets):
    rows = []
    for kind in KINDS:
        found = [disagreements(drawn(kind, seed)) for seed in range(100, 100 + count)]
        for seed, (_, faults) in enumerate(found, 100):
            if faults:
                print(f"{kind}, seed {seed}:", *faults)
        tallies = np.sum([[is_reduced(r), r.proven, bool(faults)] for r, faults in found], axis=0)
        rows.append([kind, count, *tallies])
        targets.check(f"no disagreement: {kind}", tallies[2], not tallies[2])
    print_table(["kind", "models", "reduced", "proven", "disagreements"], rows)


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=100, help="the random models of each kind")
    parts = {part.__name__: part for part in (frames, masses, corners, sweeps, mixtures)}
    parser.add_argument("--only", nargs="*", choices=parts, default=parts, help="default: all")
    given, targets = parser.parse_args(), Targets()
    print(machine())
    for name in given.only:
        parts[name](targets)
    if given.count:
        agreement(given.count, targets)
    targets.finish()


if __name__ == "__main__":
    main()
