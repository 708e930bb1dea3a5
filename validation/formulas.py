"""Solve the known designs, moment problems and mixtures as formulas, and check many random ones."""

import itertools
import sys
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from measuring import Targets, cpu_timed, machine, options, print_table

import kr_cvx as kr

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import formula_checks as checks
from tests import formula_models as known
from tests.formula_grammar import formulas


def solved(build, proof, repeats=1):
    """A known model, its result and the least time. That includes the tracing."""

    def work():
        case = build()
        return case, case.model.solve(kr.AGCG(proof=proof))

    (case, result), seconds = cpu_timed(work, repeats)
    return case, result, seconds


def right_answers(targets):
    cases = [(name, build, None) for name, build in known.QUICK.items()]
    cases.append(("quadratic in 4", lambda: known.quadratic(4), True))
    for proof in False, True:
        cases.append(("quadratic in 5", lambda: known.quadratic(5), proof))
        cases.append(("logistic in 7", known.logistic, proof))
    rows, errors, unproven, spare = [], [], [], []
    for name, build, proof in cases:
        case, result, seconds = solved(build, proof, 1 if name == "logistic in 7" else 2)
        measure = result[case.model.measures[0]]
        errors.append(abs(result.objective - case.optimum))
        unproven += [name] * (measure.dimension <= 4 and not result.proven)
        spare += [name] * (len(case.points) not in (0, len(measure)))
        figures = f"{errors[-1]:.0e} {result.gap:.0e} {len(measure)} {seconds:.2f}"
        rows.append([name, proof, result.proven, *figures.split()])
    print_table(["model", "proof", "proven", "error", "gap", "atoms", "seconds"], rows)
    targets.check("every optimum to 1e-6", f"{max(errors):.1e}", max(errors) <= 1e-6)
    targets.check("all proven up to 4D", ", ".join(unproven) or "all", not unproven)
    targets.check("no spare atoms", ", ".join(spare) or "none", not spare)


def five_factors(targets):
    rows = np.array([known.full_quadratic(x) for x in itertools.product([-1, 0, 1], repeat=5)])

    def plain(solver):
        weights = cp.Variable(len(rows), nonneg=True)
        information = rows.T @ cp.diag(weights) @ rows
        return cp.Problem(cp.Maximize(cp.log_det(information)), [cp.sum(weights) == 1]).solve(
            solver
        )

    times = {solver: cpu_timed(lambda s=solver: plain(s), 5)[1] for solver in ("SCS", "CLARABEL")}
    own = solved(lambda: known.quadratic(5), False, 5)[2]
    print_table(
        ["five factors", "seconds"], [[k, f"{t:.3f}"] for k, t in [*times.items(), ("here", own)]]
    )
    ratio = own / min(times.values())
    targets.check("five factors within 2 times plain CVXPY", f"{ratio:.2f}", ratio <= 2)


def mixtures(targets):
    def blurred(m, samples):
        return kr.Convolution(kr.Gaussian(1), samples) @ m

    def typed(m, samples):
        return m.integrate(lambda x: np.exp(-((samples - x) ** 2) / 2) / np.sqrt(2 * np.pi))

    def fit(densities, samples):
        m = kr.MeasureVariable(kr.Box(samples.min(), samples.max()), nonneg=True)
        return kr.Model(cp.Maximize(cp.sum(cp.log(densities(m, samples)))), [m.mass == 1]).solve()

    rows, ratios, agreed = [], [], []
    for count, seed in (10**4, 0), (10**4, 1), (10**4, 2), (10**5, 0):
        random = np.random.default_rng(seed)
        samples = random.choice([-3, 0, 2.5], count, p=[0.3, 0.5, 0.2]) + random.normal(size=count)
        (first, base), (second, own) = (
            cpu_timed(lambda d=densities, s=samples: fit(d, s), 3) for densities in (blurred, typed)
        )
        agreed.append(second.proven and np.isclose(first.objective, second.objective, 1e-9, 0))
        ratios += [own / base] * (count == 10**4)
        rows.append([count, f"{base:.3f}", f"{own:.3f}", f"{own / base:.1f}"])
    print_table(["samples", "Convolution (s)", "formula (s)", "ratio"], rows)
    targets.check("mixtures proven, and alike", f"{sum(agreed)} of {len(agreed)}", all(agreed))
    targets.check("10,000 samples within 5 times", f"{max(ratios):.1f}", max(ratios) <= 5)


def random_formulas(targets, count):
    for check, trees, most_dimensions, share in (
        (checks.check_derivatives, formulas(kinks=False, poles=False), 4, 1),
        (checks.check_enclosures, formulas(), 4, 2),
        (checks.check_against_grid, formulas(poles=False), 6, 0.5),
    ):
        failures = []

        @settings(
            max_examples=int(share * count),
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(trees, st.integers(1, most_dimensions), st.integers(0, 10**6))
        def run(tree, d, seed):
            try:
                check(tree, d, seed)  # noqa: B023 (it runs at once)
            except Exception as error:
                print(f"{tree}, {d}D, seed {seed}: {error!r}")
                failures.append(tree)  # noqa: B023

        run()
        name = f"{check.__name__.replace('_', ' ')}, {int(share * count)} formulas"
        targets.check(name, f"{len(failures)} failures", not failures)


def main():
    parser = options(__doc__)
    parser.add_argument("--count", type=int, default=1000, help="how many random formulas")
    count = parser.parse_args().count
    warnings.simplefilter("error", RuntimeWarning)
    print(machine(), end="\n\n")
    targets = Targets()
    right_answers(targets)
    five_factors(targets)
    mixtures(targets)
    random_formulas(targets, count)
    targets.finish()


if __name__ == "__main__":
    main()
