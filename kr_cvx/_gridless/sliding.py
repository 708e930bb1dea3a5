"""Move the atoms by damped Newton steps, solving for the masses again after each."""

import numpy as np

from kr_cvx._arrays import EPS, Array, Indices
from kr_cvx._certificate.atoms import FREE
from kr_cvx._certificate.dual import Landscape, take_step
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.linalg import add_entries
from kr_cvx._gridless.quadratic import balancing, newton_step
from kr_cvx._gridless.weights import Columns, solve_weights
from kr_cvx._losses import LeastSquares
from kr_cvx._operators.base import resolutions
from kr_cvx._operators.responses import Matrix

MOST_STEPS = 20  # After these, new atoms are likely to gain more than further sliding.
SETTLED = 1e-3  # Atoms slide until the violation beside them is this share of the tolerance.
LONGEST_STEP = 0.75  # In resolutions.
TRACE = False


def slide(task: Task, iterate: Iterate) -> Iterate:
    """Lower the objective by moving atoms. Each cluster is damped and accepted on its own."""
    problem = task.problem
    columns = Columns(problem, iterate.atoms, 2)
    damping = np.zeros(len(iterate.atoms))
    for _ in range(MOST_STEPS):
        atoms, used = iterate.atoms, iterate.mass > 0
        landscape = Landscape.around(problem, atoms, columns.responses.adjoint(iterate.u, 2))
        units = problem.norm.alpha if problem.nonnegative else atoms.costs(problem.norm)
        unrest = used * landscape.step(LONGEST_STEP)[1] / units
        if unrest.max(initial=0) <= max(SETTLED * task.tol, EPS):
            break
        gram = columns.gram(problem.loss.curvature(iterate.fitted), 1)
        clusters = columns.clusters(gram)
        step, mass = _newton_step(columns, gram, iterate, landscape, damping)

        moved = take_step(problem, atoms, step)
        trial = Mixture(moved, mass, iterate.background)
        new_columns, new, failed = _try(task, columns, iterate, trial, clusters)
        if TRACE:
            print(
                "   slide",
                used.sum(),
                f"{unrest.max():.1e} {np.abs(step).max():.1e} {damping.max():.1e} {new.objective(problem):.12g}",
                failed.sum(),
                (unrest > SETTLED * task.tol).sum(),
                f"{new.residual:.0e}",
            )
        # After a failure, damp enough to halve the step.
        promise = np.bincount(
            clusters, iterate.mass * np.einsum("ni,ni->n", step, landscape.gradient)
        )
        effort = np.bincount(clusters, iterate.mass * np.einsum("ni,ni->n", step, step))
        halving = np.abs(promise) / (problem.norm.alpha * effort + 1e-300)
        damping = np.where(failed, 3 * damping + halving[clusters], damping / 4)
        columns, iterate = new_columns, new
        kept = iterate.used()
        if len(kept) < 0.9 * len(atoms):
            iterate, damping = iterate.pruned(), damping[kept]
            columns = Columns(problem, iterate.atoms, 2)
    return iterate.pruned()


def _newton_step(
    columns: Columns, gram: Matrix, iterate: Iterate, landscape: Landscape, damping: Array
) -> tuple[Array, Array]:
    """The step in the positions, shape (n, 2d) in resolutions, and a guess at the new masses.

    The Hessian is Gauss-Newton's plus each atom's own landscape, made convex. At an optimum every
    atom sits on a summit, so this is the exact Hessian there. A position enters as the dipole
    moment sign·mass·displacement, whose response is a row of the Gram matrix.
    """
    problem, atoms, mass = columns.problem, iterate.atoms, iterate.mass
    count, d, alpha = len(atoms), problem.domain.dimension, problem.norm.alpha
    used, points = mass > 0, len(atoms.points)
    weight = np.where(used, mass, 1)
    free = landscape.free & used[:, None]
    rows = (columns.slots[:, :, None] + points * np.arange(1, d + 1)).reshape(count, 2 * d)
    terms = points * (d + 1) + np.arange(len(iterate.background))
    hessian, sizes = columns.hessian(gram, np.append(rows[free], terms))

    unit = np.outer([1, -1], resolutions(problem.operator)).ravel()
    stiffness = landscape.stiffness(LONGEST_STEP) + alpha * damping[:, None]
    own = np.einsum("nik,nk,njk->nij", landscape.axes, stiffness, landscape.axes)
    own /= weight[:, None, None] * np.outer(unit, unit)
    place = count - 1 + np.cumsum(free).reshape(free.shape)
    n, i, j = np.nonzero(free[:, :, None] & free[:, None])
    masses = np.arange(count)
    hessian = add_entries(
        hessian,
        np.append(masses, place[n, i]),
        np.append(masses, place[n, j]),
        np.append(alpha * damping / weight * ~atoms.stays, own[n, i, j]),
    )
    sizes = np.maximum(sizes, hessian.diagonal()) + 1e-280

    gradient = np.zeros(len(sizes))
    gradient[place[free]] = -(landscape.gradient / unit)[free]
    partner = np.append(balancing(atoms.line, mass), np.full(len(sizes) - count, FREE))
    varies = np.append(used & (partner[:count] != masses), np.ones(len(sizes) - count, dtype=bool))
    solution = newton_step(hessian, sizes, gradient, np.flatnonzero(varies), partner)
    step = free * solution[np.where(free, place, 0)] / (weight[:, None] * unit)
    step *= LONGEST_STEP / np.maximum(np.abs(step).max(axis=1, keepdims=True), LONGEST_STEP)
    return step, mass


def _try(
    task: Task, columns: Columns, old: Iterate, trial: Mixture, clusters: Indices
) -> tuple[Columns, Iterate, np.ndarray]:
    """Keep the trial in the clusters that it improves. Also says which atoms were put back."""
    failed = np.zeros(len(clusters), dtype=bool)
    for _ in range(3):
        ends = np.where(failed[:, None, None], old.atoms.ends, trial.atoms.ends)
        mass = np.where(failed, old.mass, trial.mass)
        start = Mixture(old.atoms.moved_to(ends), mass, trial.background)
        new_columns = Columns(task.problem, start.atoms, 2)
        new = solve_weights(task, new_columns, start, clusters)
        rise, noise = _rises(columns, old, new_columns, new)
        worse = (np.bincount(clusters, rise - noise) > 0)[clusters] & ~failed
        if _total_rise(task, old, new, rise) <= noise.sum():
            return new_columns, new, failed | worse
        failed |= worse
        if not worse.any() or failed[old.mass > 0].all():
            break
    return columns, old, np.ones(len(clusters), dtype=bool)


def _rises(
    old_columns: Columns, old: Iterate, new_columns: Columns, new: Iterate
) -> tuple[Array, Array]:
    """Each atom's share of the change in the objective, and the rounding of that share.

    By the trapezoid rule, which is exact for least squares, ΔF = −⟨mean u, Δfit⟩.
    """
    norm, u = old_columns.problem.norm, (old.u + new.u) / 2
    before, after = (
        state.mass
        * (state.atoms.costs(norm) - state.atoms.pair(columns.responses.adjoint(u, 0)[0]))
        for columns, state in ((old_columns, old), (new_columns, new))
    )
    return after - before, 64 * EPS * norm.alpha * (old.mass + new.mass)


def _total_rise(task: Task, old: Iterate, new: Iterate, rises: Array) -> float:
    if not isinstance(task.problem.loss, LeastSquares):
        before, after = old.objective(task.problem), new.objective(task.problem)
        if abs(after - before) > 1e-12 * abs(before):
            return after - before
    return float(rises.sum())
