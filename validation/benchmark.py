"""Time the gridless method, its proof included, beside the paper's method and the grid."""

from unittest import mock

import basin_hopping
import cvxpy  # noqa: F401 (loaded now, so that the grid's time leaves it out)
import numpy as np
import problems
from measuring import Targets, cpu_timed, in_new_process, machine, options, print_table

import kr_cvx as kr
from kr_cvx._pricing.oracle import AtomOracle

TOL, SEEDS = 1e-10, 3
HOPS = (12, 25, 50, 100, 200)  # SciPy's default is 100.


def solved(make, method, repeats):
    """The solution and the least time. Each run gets a new problem, so that nothing is cached."""
    fresh = [make() for _ in range(repeats)]
    return cpu_timed(lambda: kr.solve(fresh.pop(), method), repeats)


def row(name, objective, optimum, seconds, ours):
    return [name, f"{abs(objective - optimum):.1e}", f"{seconds:.4f}", f"{seconds / ours:.0f}"]


def papers_method(ours):
    """Rows for more and more hops, until every seed meets the tolerance, and that time."""
    problem, rows = kr.examples.experiment_1(), []
    for hops in HOPS:
        runs = [
            cpu_timed(lambda: basin_hopping.solve(problem, TOL, hops, seed))  # noqa: B023
            for seed in range(SEEDS)
        ]
        certificates = [kr.certify(problem, measure) for measure, _ in runs]
        met = sum(certificate.violation <= TOL for certificate in certificates)
        worst, seconds = max(c.objective for c in certificates), min(time for _, time in runs)
        name = f"Algorithm 1, basin hopping, {hops} hops ({met} of {SEEDS} seeds meet tol)"
        rows.append(row(name, worst, problems.EXPERIMENT_1, seconds, ours))
        if met == SEEDS:
            return rows, seconds
    return rows, np.nan


def experiment_1(targets):
    make, optimum = kr.examples.experiment_1, problems.EXPERIMENT_1
    solution, ours = solved(make, kr.AGCG(TOL), 30)
    rows, hopping = papers_method(ours)
    rows.insert(0, row("AGCG(tol=1e-10), proven", solution.objective, optimum, ours, ours))
    paper, seconds = solved(make, kr.AGCG.paper(TOL), 3)
    rows.append(row("AGCG.paper(tol=1e-10), proven", paper.objective, optimum, seconds, ours))
    grid = fastest_grid(make, 20001, optimum, ours, rows)
    print_table(["experiment 1", "error", "time (s)", "ratio"], rows)
    targets.check("experiment 1 is proven", solution.proven, solution.proven)
    for baseline, ratio, least in [("the paper's", hopping / ours, 500), ("grid", grid / ours, 20)]:
        targets.check(f"experiment 1: {least} × {baseline}", f"{ratio:.0f}", ratio >= least)


def fastest_grid(make, count, optimum, ours, rows, solvers=("CLARABEL", "ECOS")):
    """Add a row for each solver, and return the least time."""
    times = []
    for solver in solvers:
        solution, seconds = solved(make, kr.Grid(count, solver), 2)
        rows.append(row(solution.method, solution.objective, optimum, seconds, ours))
        times.append(seconds)
    return min(times)


def solve_neutron(data):
    return kr.solve(problems.neutron(data), kr.AGCG(TOL)).objective


def neutron(targets, data):
    def make():
        return problems.neutron(data)

    solution, ours = solved(make, kr.AGCG(TOL), 5)
    rows = [row("AGCG(tol=1e-10), proven", solution.objective, problems.NEUTRON, ours, ours)]
    grid = fastest_grid(make, round(85 / 0.02) + 1, problems.NEUTRON, ours, rows)
    print_table(["neutron pattern", "error", "time (s)", "ratio"], rows)
    _, megabytes = in_new_process(solve_neutron, data)
    targets.check("the neutron pattern is proven", solution.proven, solution.proven)
    targets.check("neutron: 10 × grid", f"{grid / ours:.0f}", grid / ours >= 10)
    targets.check("neutron: under 500 MB", f"{megabytes:.0f}", megabytes < 500)


def with_proof_timed(problem):
    """The time of a solve, the part of it that the proof took, and the solution."""
    certificate, spent = AtomOracle.prove, []

    def timed_certificate(*arguments):
        result, seconds = cpu_timed(lambda: certificate(*arguments))
        spent.append(seconds)
        return result

    with mock.patch.object(AtomOracle, "prove", timed_certificate):
        solution, total = cpu_timed(lambda: kr.solve(problem, kr.AGCG(TOL)))
    return total, sum(spent), solution


def proofs(targets, data):
    rows = []
    for name, make, repeats in [
        ("experiment 1", kr.examples.experiment_1, 30),
        ("experiment 1, p = 0.5", lambda: kr.examples.experiment_1(p=0.5), 30),
        ("experiment 2", kr.examples.experiment_2, 10),
        ("neutron pattern", lambda: problems.neutron(data), 5),
        ("2D, 20 sources, signed", lambda: problems.scene((66, 66), 20), 5),
        ("2D, 20 sources, non-negative", lambda: problems.scene((66, 66), 20, True), 5),
    ]:
        total, proof, solution = min(
            (with_proof_timed(make()) for _ in range(repeats)), key=lambda run: run[0]
        )
        gap, cost = solution.certificate.relative_gap, proof / (total - proof)
        rows.append([name, f"{gap:.1e}", f"{total:.4f}", f"{proof / total:.0%}"])
        targets.check(f"{name}: gap ≤ 1e-8", f"{gap:.1e}", solution.certificate.proves(1e-8))
        if name.startswith("2D"):
            targets.check(f"{name}: proof ≤ 3 × solve", f"{cost:.2f}", cost <= 3)
    print_table(["problem", "proven gap", "time (s)", "proof's share"], rows)


def main():
    data, targets = options(__doc__, data=True).parse_args().data, Targets()
    print(machine(), end="\n\n")
    experiment_1(targets)
    neutron(targets, data)
    proofs(targets, data)
    targets.finish()


if __name__ == "__main__":
    main()
