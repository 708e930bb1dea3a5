"""Repeat section 4 of Carioni, Iglesias and Walter: both experiments, the figures and the rates."""

import warnings
from dataclasses import replace

import numpy as np
from matplotlib import pyplot
from measuring import Targets, figure_path, machine, options, print_table, timed

import kr_cvx as kr
from kr_cvx.plot._style import FIT, MOVED, VANISHED, legend

# The optima are those of a separate program; the tolerances and steps are the paper's.
EXPERIMENTS = {
    1: {"problem": kr.examples.experiment_1, "optimum": 25.24818994779, "tol": 1e-10, "steps": 65},
    2: {"problem": kr.examples.experiment_2, "optimum": 15.79042070216, "tol": 1e-6, "steps": 190},
}
PRINTED_DIPOLES = [  # Target, source and det ∇²Ψ.
    (6.26, 6.78, 73.52),
    (7.53, 7.02, 73.46),
    (12.47, 12.98, 73.42),
    (13.74, 13.22, 73.43),
]
GRIDS = [101, 201, 401, 801, 1601, 3201]
TIGHT = 1e-10


def solve_experiments(targets):
    """For each experiment, the solutions of Algorithm 1 and of the default method."""
    solutions, rows = {}, []
    for number, facts in EXPERIMENTS.items():
        problem = facts["problem"]()
        methods = kr.AGCG.paper(facts["tol"]), kr.AGCG(TIGHT)
        runs = [timed(lambda m=method, p=problem: kr.solve(p, m), 3) for method in methods]
        solutions[number] = [solution for solution, _ in runs]
        for (solution, seconds), printed in zip(runs, (f"about {facts['steps']}", ""), strict=True):
            certificate = solution.certificate
            rows.append(
                [
                    *(number, solution.method, f"{solution.tol:g}", solution.iterations, printed),
                    *(len(solution.diracs), len(solution.dipoles), f"{solution.objective:.11f}"),
                    *(f"{certificate.relative_gap:.1e}", f"{seconds:.3f}"),
                ]
            )
            # The optimum is known to 11 decimals.
            inside = (
                certificate.lower_bound - 1e-11 <= facts["optimum"] <= solution.objective + 1e-11
            )
            targets.check(
                f"experiment {number}, {solution.method}: proven, around the known optimum",
                f"gap {certificate.relative_gap:.1e}",
                solution.proven and inside,
            )
    header = ["experiment", "method", "tol", "steps", "printed", "Diracs", "dipoles", "objective"]
    print_table([*header, "gap", "seconds"], rows, left=2)
    return solutions


def compare_dipoles(solution, targets):
    diagnosis = kr.diagnose(solution)
    dipoles, determinants = diagnosis.dipoles, diagnosis.dipole_determinants
    ends, printed = np.hstack([dipoles.target, dipoles.source]), np.array(PRINTED_DIPOLES)
    rows = [
        [f"({x:.6f}, {y:.6f})", f"({a}, {b})", f"{mass:.6f}", f"{determinant:.4f}", value]
        for (x, y), mass, determinant, (a, b, value) in zip(
            ends, dipoles.mass, determinants, PRINTED_DIPOLES, strict=True
        )
    ]
    print_table(["dipole (x, y)", "printed", "mass", "det ∇²Ψ", "printed"], rows, left=2)
    error = np.abs(ends - printed[:, :2]).max()
    targets.check("dipoles round to the printed ones", f"off by {error:.4f}", error <= 0.005)
    error = np.abs(determinants - 73.5105).max()
    targets.check("det ∇²Ψ is 73.5105 at all four", f"off by {error:.1e}", error <= 5e-5)


def psi_determinants(solution, step=1e-4):
    """det ∇²Ψ at a solution's own dipoles, unrefined, by finite differences."""
    x, y = solution.dipoles.target[:, 0], solution.dipoles.source[:, 0]

    def psi(right, up):
        head, tail = x + right * step, y + up * step
        rise = solution.dual(head) - solution.dual(tail)
        return rise / solution.problem.norm.cost(np.abs(head - tail))

    xx, yy = psi(1, 0) + psi(-1, 0) - 2 * psi(0, 0), psi(0, 1) + psi(0, -1) - 2 * psi(0, 0)
    xy = (psi(1, 1) + psi(-1, -1) - psi(1, -1) - psi(-1, 1)) / 4
    return (xx * yy - xy**2) / step**4


def explain_differences(first, second):
    """What Algorithm 1 has at the paper's step count, and what that count depends on."""
    steps = EXPERIMENTS[1]["steps"]
    with warnings.catch_warnings(action="ignore", category=kr.ConvergenceWarning):
        early = kr.solve(first.problem, kr.AGCG.paper(first.tol, max_iterations=steps))
    values = psi_determinants(early)
    print(
        f"Experiment 1 after {steps} steps: violation {early.history.violation[-1]:.1e}, "
        f"det ∇²Ψ from {values.min():.2f} to {values.max():.2f}."
    )
    for count in (100, 200, 500):
        x = np.linspace(0, 20, count)
        operator = kr.Convolution(second.problem.operator.kernel, x)
        loss = kr.LeastSquares(np.sin(np.pi * x / 4) + 1, 4, weights=x[1])
        problem = replace(second.problem, operator=operator, loss=loss)
        steps = kr.solve(problem, kr.AGCG.paper(second.tol)).iterations
        print(f"Experiment 2 with L² as a plain sum over {count} points: {steps} steps.")
    print()


def check_assumptions(solutions, targets):
    for number, (_, best) in solutions.items():
        diagnosis = kr.diagnose(best)
        print(f"Experiment {number}\n{diagnosis}\n")
        holding = sum(each.holds is True for each in diagnosis.assumptions)
        targets.check(f"experiment {number}: B1 to B5 hold", f"{holding} of 5", holding == 5)


def largest_atom(problem):
    """The largest γ‖K·atom‖² among the atoms of norm 1 on a fine grid."""
    norm, x = problem.norm, np.linspace(problem.domain.lower, problem.domain.upper, 1001)
    weights = problem.loss.gamma * problem.loss.weights
    responses = problem.operator.derivatives(x, 0)[0] * np.sqrt(weights)
    gram = responses @ responses.T
    squares = np.diag(gram)
    dipoles = (squares[:, None] + squares - 2 * gram) / norm.cost(np.abs(x - x.T)) ** 2
    return max(squares.max() / norm.alpha**2, dipoles.max())


def check_rates(number, slow, best, ax, targets):
    """Hold the residuals against both theorems, in a figure. See docs/method/paper.md."""
    problem, objective, rounding = slow.problem, slow.history.objective, best.certificate.rounding
    residual, step = objective - best.objective, np.arange(len(objective))
    radius = objective + problem.norm.distance(best.measure, problem.reference)
    promised = (residual**2 / (2 * largest_atom(problem) * radius**2))[:-1]
    ratio = (-np.diff(objective) / promised)[promised > rounding].min()
    needed = (residual * (step + 1)).max()
    targets.check(
        f"experiment {number}: each step gains what the bound C/(k + 1) rests on",
        f"at least {ratio:.0f} times that; C = {needed:.0f}",
        ratio >= 1 and np.diff(objective).max() <= rounding,
    )
    # A power law is a line against log k, and a linear rate is one against k.
    late = (step >= len(step) // 2) & (residual > 100 * rounding)
    logs = np.log(residual[late])
    (slope, offset), misfit = np.polyfit(step[late], logs, 1, full=True)[:2]
    explained = 1 - misfit[0] / np.sum((logs - logs.mean()) ** 2)
    targets.check(
        f"experiment {number}: linear rate in the second half (ζ < 0.97, R² > 0.95)",
        f"ζ = {np.exp(slope):.3f}, R² = {explained:.3f}",
        np.exp(slope) < 0.97 and explained > 0.95,
    )
    ax.semilogy(step, residual, color=MOVED, label="Algorithm 1")
    ax.semilogy(step, needed / (step + 1), "--", color=VANISHED, label=f"{needed:.0f} / (k + 1)")
    rate = np.exp(offset + slope * step[late])
    ax.semilogy(step[late], rate, ":", color=FIT, label=f"C · {np.exp(slope):.2f}ᵏ")
    ax.set(xlabel="step k", ylabel="objective − optimum", title=f"Experiment {number}")
    legend(ax)


def check_grids(best, ax, targets):
    solutions = [kr.solve(best.problem, kr.Grid(count)) for count in GRIDS]
    excess = np.array([solution.objective - best.objective for solution in solutions])
    spacing = 20 / (np.array(GRIDS) - 1)
    rows = [
        [count, f"{h:g}", f"{solution.objective:.7f}", f"{error:.2e}", f"{error / h**2:.2f}"]
        for count, h, solution, error in zip(GRIDS, spacing, solutions, excess, strict=True)
    ]
    print_table(["nodes", "h", "objective", "excess", "excess / h²"], rows, left=0)
    targets.check("grid optima lie above the optimum", f"by {excess.min():.1e}", excess.min() > 0)
    order = np.polyfit(np.log(spacing), np.log(excess), 1)[0]
    targets.check("the grid's error falls like h² (±0.2)", f"h^{order:.2f}", abs(order - 2) < 0.2)
    scale = np.mean(excess / spacing**2)
    ax.loglog(spacing, excess, "o", color=MOVED, label="Grid")
    ax.loglog(spacing, scale * spacing**2, ":", color=FIT, label=f"{scale:.1f} h²")
    ax.set(xlabel="spacing h", ylabel="objective − optimum", title="Experiment 1 on grids")
    legend(ax)


def panels(count):
    size = (9, 4.5) if count == 1 else (14, 4.5)
    return pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)


def redraw_figures(first, second, folder):
    """The paper's six figures, from Algorithm 1."""

    def q_alone(solution, ax):
        return kr.plot.dual(solution, ax, second_derivative=False)

    for number, (solution, functions) in enumerate(
        [
            (first, [kr.plot.solution]),
            (first, [kr.plot.convergence]),
            (first, [q_alone, kr.plot.dual]),
            (first, [kr.plot.psi, kr.plot.singular_values]),
            (second, [kr.plot.solution]),
            (second, [q_alone, kr.plot.convergence]),
        ],
        start=1,
    ):
        figure, axes = panels(len(functions))
        for function, ax in zip(functions, axes.flat, strict=True):
            function(solution, ax)
        figure.savefig(figure_path(folder, f"paper_figure_{number}.png"), dpi=130)
        pyplot.close(figure)


def main():
    folder, targets = options(__doc__).parse_args().output, Targets()
    pyplot.switch_backend("agg")
    print(machine(), end="\n\n")
    solutions = solve_experiments(targets)
    compare_dipoles(solutions[1][0], targets)
    explain_differences(solutions[1][0], solutions[2][0])
    check_assumptions(solutions, targets)
    figure, axes = panels(3)
    for (number, (slow, best)), ax in zip(solutions.items(), axes.flat, strict=False):
        check_rates(number, slow, best, ax, targets)
    check_grids(solutions[1][1], axes.flat[2], targets)
    figure.savefig(figure_path(folder, "paper_rates.png"), dpi=130)
    redraw_figures(solutions[1][0], solutions[2][0], folder)
    print(f"The figures are in {folder}.\n")
    targets.finish()


if __name__ == "__main__":
    main()
