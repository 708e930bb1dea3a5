"""The BLASSO without a grid, beside the Lasso of skglm and celer on grids: time against error.

The error is the objective's excess over the proven optimum, as a share of it. The peers' times
leave out building their matrix and compiling.
"""

import warnings

import celer
import numpy as np
import skglm
from measuring import Targets, cpu_timed, machine, options, print_table
from scipy import sparse

import kr_cvx as kr
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.base import linear_map

ERRORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8)
PATIENCE = 3.0  # In seconds. After a run this long a peer gets no tighter tolerance on that grid.
MOST_ENTRIES = 2e7  # Of a peer's matrix.
PEERS = {"skglm": skglm.Lasso, "celer": celer.Lasso}


def blasso(shape, sources):
    """Spots of σ = 1.5 pixels and masses from 0.5 to 1.5, with noise of 2% of a unit's peak."""
    rng, operator = np.random.default_rng(0), kr.ImageConvolution(kr.Gaussian(1.5), shape)
    box, norm = operator.domain, kr.KRNorm.total_variation(1)
    places = rng.uniform(box.lower, box.upper, (sources, len(shape)))
    noise = 0.02 * (2 * np.pi * 1.5**2) ** (-len(shape) / 2)
    data = operator(kr.Measure(places, rng.uniform(0.5, 1.5, sources)))
    gamma = kr.choose_gamma(operator, norm, box, noise) / noise**2
    return kr.Problem(
        operator, kr.LeastSquares(data + rng.normal(0, noise, shape), gamma), norm, box
    )


def ours(problem):
    """The objective and the time after each number of steps, and last with the proof."""
    proven, seconds = cpu_timed(lambda: kr.solve(problem), 5)
    runs = []
    for steps in range(1, proven.iterations + 1):
        method = kr.AGCG(max_iterations=steps, proof=False)
        early, time = cpu_timed(lambda: kr.solve(problem, method), 5)  # noqa: B023
        runs.append((early.objective, time, f"{steps} step{'s' * (steps > 1)}"))
    return proven, seconds, runs


def on_grids(problem, estimator):
    """The objective and the time on ever finer grids, each at ever tighter tolerances."""
    box, loss, operator = problem.domain, problem.loss, linear_map(problem.operator)
    y, runs = loss.data.ravel().copy(), []
    for fineness in 2 ** np.arange(12):
        sides = zip(box.lower, box.upper, problem.operator.shape, strict=True)
        nodes = lattice([np.linspace(low, high, n * fineness + 1) for low, high, n in sides])
        if len(nodes) * operator.footprint > MOST_ENTRIES:
            break
        rows = operator.respond(nodes, 0).matrix()
        rows.data[rows.data < 1e-12 * rows.data.max()] = 0
        rows.eliminate_zeros()
        parts = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        design = sparse.csc_matrix(parts, shape=rows.shape[::-1])
        alpha = problem.norm.alpha / (loss.gamma * len(y))
        for tol in TOLERANCES:
            # skglm's tolerance is on the slopes, and celer's on the gap relative to the data.
            scaled = tol * alpha * 10 if estimator is skglm.Lasso else tol / 10
            model = estimator(alpha=alpha, tol=scaled, fit_intercept=False)
            _, seconds = cpu_timed(lambda: model.fit(design, y), 3 if fineness < 4 else 1)  # noqa: B023
            used = np.flatnonzero(model.coef_)
            objective = problem.objective(kr.Measure(nodes[used], model.coef_[used]))
            runs.append((objective, seconds, f"1/{fineness} pixel"))
            if seconds > PATIENCE:
                break
    return runs


def fastest(runs, optimum, error):
    """The least time in which any run came within the error, and how it was set."""
    within = [(time, how) for objective, time, how in runs if objective <= optimum * (1 + error)]
    return f"{min(within)[0]:.3f} ({min(within)[1]})" if within else "not reached"


def main():
    options(__doc__).parse_args()
    warnings.simplefilter("ignore")  # All three warn of runs that are cut short on purpose.
    print(machine(), f"skglm {skglm.__version__}, celer {celer.__version__}", sep=", ", end="\n\n")
    targets = Targets()
    for name, problem in [("1D", blasso((500,), 20)), ("2D", blasso((48, 48), 15))]:
        proven, seconds, own = ours(problem)
        runs = {"kr_cvx": own} | {peer: on_grids(problem, PEERS[peer]) for peer in PEERS}
        rows = [
            [f"{error:.0e}", *(fastest(each, proven.objective, error) for each in runs.values())]
            for error in ERRORS
        ]
        print_table([f"{name}: error", *runs], [*rows, ["proven", f"{seconds:.3f}", "", ""]])
        lowest = min(objective for peer in PEERS for objective, _, _ in runs[peer])
        holds = proven.proven and proven.certificate.lower_bound <= lowest
        excess = f"{lowest / proven.objective - 1:.1e}"
        targets.check(f"{name}: no peer gets below the proven bound", excess, holds)
    targets.finish()


if __name__ == "__main__":
    main()
