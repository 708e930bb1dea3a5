"""Move the atoms by damped Newton steps, solving for the masses again after each."""

from dataclasses import replace

import numpy as np

from kr_cvx._arrays import EPS, Array, Indices, Mask
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._certificate.dual import Landscape, take_step
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton import LONGEST_STEP, NewtonSystem
from kr_cvx._gridless.weights import Columns, fit_weights, solve_weights
from kr_cvx._losses import is_quadratic

MOST_STEPS = 20  # After these, new atoms are likely to gain more than further sliding.
SETTLED = 1e-3  # Atoms slide until the violation beside them is this share of the tolerance.
# Among this many atoms or more, the restless clusters go on alone once they are this small a share.
MANY_ATOMS, FEW_RESTLESS = 100, 0.4


def slide(task: Task, iterate: Iterate) -> Iterate:
    """Lower the objective by moving atoms. Each cluster is damped and accepted on its own."""
    problem = task.problem
    columns = Columns(problem, iterate.atoms, 2)
    damping = np.zeros(len(iterate.atoms))
    for count in range(MOST_STEPS):
        atoms = iterate.atoms
        landscape = Landscape.around(problem, atoms, columns.responses.adjoint(iterate.u, 2))
        restless = _restless(task, iterate, landscape, patient=count < 2)
        if not restless.any():
            break
        gram = columns.gram(problem.loss.curvature(iterate.fitted), 1)
        clusters = columns.clusters(gram)
        restless = (np.bincount(clusters, restless) > 0)[clusters]
        if len(atoms) >= MANY_ATOMS and restless.mean() < FEW_RESTLESS:
            return _slide_part(task, columns, iterate, restless)

        system = NewtonSystem(columns, gram, iterate, landscape, damping)
        step = system.step(clusters, corrected=bool(damping.any()))
        trial = take_step(problem, atoms, step)
        columns, new, failed = _try(task, columns, iterate, trial, clusters)
        halving = _halving(iterate.mass, step, landscape, clusters) / problem.norm.alpha
        iterate, damping = new, np.where(failed, 3 * damping + halving, damping / 4)
        kept = iterate.used()
        if len(kept) < 0.9 * len(atoms):
            iterate, damping = iterate.pruned(), damping[kept]
            columns = Columns(problem, iterate.atoms, 2)
    return iterate.pruned()


def _restless(task: Task, iterate: Iterate, landscape: Landscape, patient: bool) -> Mask:
    """The atoms that are still worth moving."""
    norm, used = task.problem.norm, iterate.mass > 0
    units = norm.alpha if task.problem.nonnegative else iterate.atoms.costs(norm)
    enough = max(SETTLED * task.tol, EPS)
    if not patient:
        # An atom in a hollow of q is about to be split, so more digits now would be wasted.
        hollow = -landscape.curvatures[used].min(initial=0) / norm.alpha
        enough = max(enough, min(1e-2 * hollow**2, 1e-4))
    return used & (landscape.unrest(LONGEST_STEP) > enough * units)


def _slide_part(task: Task, columns: Columns, iterate: Iterate, chosen: Mask) -> Iterate:
    """Slide some atoms while the others stand still, then fit all masses."""
    rest = columns.data(iterate.mass * ~chosen, np.empty(0))
    part = slide(replace(task, fixed=task.fixed + rest), iterate.only(chosen))
    atoms = Atoms.join(iterate.atoms[~chosen], part.atoms)
    return fit_weights(
        task, Mixture(atoms, np.append(iterate.mass[~chosen], part.mass), part.background)
    )


def _halving(mass: Array, step: Array, landscape: Landscape, clusters: Indices) -> Array:
    """The stiffness that, added to every atom of a cluster, would about halve its step."""
    promise = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, landscape.gradient))
    effort = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, step))
    return (np.abs(promise) / (effort + 1e-300))[clusters]


def _try(
    task: Task, columns: Columns, old: Iterate, trial: Atoms, clusters: Indices
) -> tuple[Columns, Iterate, Mask]:
    """Keep the trial in the clusters that it improves. Also says which atoms were put back."""
    failed = np.zeros(len(clusters), dtype=bool)
    for _ in range(3):
        ends = np.where(failed[:, None, None], old.atoms.ends, trial.ends)
        start = Mixture(old.atoms.moved_to(ends), old.mass, old.background)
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
    if not is_quadratic(task.problem.loss):
        before, after = old.objective(task.problem), new.objective(task.problem)
        if abs(after - before) > 1e-12 * abs(before):
            return after - before
    return float(rises.sum())
