"""Move the atoms by damped Newton steps, solving for the masses after each, and merge those
that meet.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.masses import Columns, fit_masses, solve_masses
from kr_cvx._gridless.newton import LONGEST_STEP, NewtonSystem
from kr_cvx._losses.losses import is_quadratic
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths, sums
from kr_cvx._util.linalg import components

MOST_STEPS = 20  # After these, new atoms are likely to gain more than further sliding.
SETTLED = 1e-3  # Atoms slide until the violation beside them is this share of the tolerance.
# Among this many atoms or more, the moving clusters go on alone once they are this small a share.
MANY_ATOMS, FEW_MOVING = 100, 0.4
# In resolutions. Between maxima of q this close lies a dip of its fourth power, which is rounding.
SAME = 2e-4
CLOSE = 1e-2  # Atoms this close may straddle one flat maximum, and are merged if that pays.
TIE_BREAK = 1e-6  # Relative to α: far above the ridge of a solve, far below a real difference.


def slide(task: Task, iterate: Iterate) -> Iterate:
    """Lower the objective by moving atoms. Each cluster is damped and accepted on its own."""
    columns = Columns(task, iterate.atoms, 2)
    damping = np.zeros(len(iterate.atoms))
    for count in range(MOST_STEPS):
        atoms = iterate.atoms
        model = LocalModel.around(task.pricing, atoms, columns.responses.adjoint(iterate.u, 2))
        moving = _moving(task, iterate, model, patient=count < 2)
        if not moving.any():
            break
        gram = columns.gram(task.loss.curvature(iterate.fitted), 1)
        clusters = columns.clusters(gram)
        moving = (np.bincount(clusters, moving) > 0)[clusters]
        if len(atoms) >= MANY_ATOMS and moving.mean() < FEW_MOVING:
            return _slide_part(task, columns, iterate, moving)

        system = NewtonSystem(columns, gram, iterate, model, damping)
        step = system.step(clusters, corrected=bool(damping.any()))
        dual = DualFunction(task.pricing, iterate.u, atoms)
        trial = dual.across_kinks(task.pricing.moved(atoms, step))
        columns, new, failed = _try(task, columns, iterate, trial, clusters)
        halving = _halving(iterate.mass, step, model, clusters) / task.cost.alpha
        iterate, damping = new, np.where(failed, 3 * damping + halving, damping / 4)
        kept = iterate.used()
        if len(kept) < 0.9 * len(atoms):
            iterate, damping = iterate.pruned(), damping[kept]
            columns = Columns(task, iterate.atoms, 2)
    return iterate.pruned()


def _moving(task: Task, iterate: Iterate, model: LocalModel, patient: bool) -> Mask:
    """The atoms that are still worth moving."""
    used, units = iterate.mass > 0, iterate.atoms.units(task.cost)
    enough = max(SETTLED * task.tol, EPS)
    if not patient:
        # An atom in a minimum of q is about to be split, so more digits now would be wasted.
        convexity = -model.curvatures[used].min(initial=0) / task.cost.alpha
        enough = max(enough, min(1e-2 * convexity**2, 1e-4))
    return used & (model.decrement(LONGEST_STEP) > enough * units)


def _slide_part(task: Task, columns: Columns, iterate: Iterate, chosen: Mask) -> Iterate:
    """Slide some atoms while the others stand still, then fit all masses."""
    rest = columns.data(iterate.mass * ~chosen, np.empty(0))
    part = slide(replace(task, fixed=task.fixed + rest), iterate.only(chosen))
    atoms = Atoms.join(iterate.atoms[~chosen], part.atoms)
    return fit_masses(
        task, Mixture(atoms, np.append(iterate.mass[~chosen], part.mass), part.background)
    )


def _halving(mass: Array, step: Array, model: LocalModel, clusters: Indices) -> Array:
    """The stiffness that, added to every atom of a cluster, would about halve its step."""
    promise = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, model.gradient))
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
        new_columns = Columns(task, start.atoms, 2)
        new = solve_masses(task, new_columns, start, clusters)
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
    cost, u = old_columns.task.cost, (old.u + new.u) / 2
    before, after = (
        state.mass
        * (state.atoms.costs(cost) - state.atoms.pair(columns.responses.adjoint(u, 0)[0]))
        for columns, state in ((old_columns, old), (new_columns, new))
    )
    return after - before, 64 * EPS * cost.alpha * (old.mass + new.mass)


def _total_rise(task: Task, old: Iterate, new: Iterate, rises: Array) -> float:
    if not is_quadratic(task.loss):
        before, after = old.objective(task), new.objective(task)
        if abs(after - before) > 1e-12 * abs(before):
            return after - before
    return float(rises.sum())


def merge_duplicates(task: Task, iterate: Iterate) -> Iterate:
    """Join ends of one sign that coincide, and leave atoms with independent responses.

    Ends that only nearly coincide are joined if that leaves fewer atoms and no higher an objective.
    """
    pairs, distances = _close_ends(task, iterate.atoms)
    if (distances <= SAME).any() or np.count_nonzero(~iterate.atoms.stays) > task.operator.size:
        iterate = _merged(task, iterate, pairs[distances <= SAME])
        pairs, distances = _close_ends(task, iterate.atoms)
    if distances.any():
        trial, before = _merged(task, iterate, pairs), iterate.objective(task)
        if len(trial.atoms) < len(iterate.atoms):
            trial = slide(task, trial)
            if trial.objective(task) <= before + 16 * EPS * abs(before):
                return trial
    return iterate


def _close_ends(task: Task, atoms: Atoms) -> tuple[Indices, Array]:
    """The pairs of movable ends of one sign that are close, and their distances."""
    index, side = np.nonzero(atoms.movable)
    keys = np.column_stack([atoms.ends[index, side] / task.operator.resolution, side])
    pairs = KDTree(keys).query_pairs(CLOSE, output_type="ndarray")
    return pairs, lengths(keys[pairs[:, 0]] - keys[pairs[:, 1]])


def _merged(task: Task, iterate: Iterate, pairs: Indices) -> Iterate:
    atoms = iterate.atoms
    index, side = np.nonzero(atoms.movable)
    points, mass = atoms.ends[index, side], iterate.mass[index]
    _, leader, group = np.unique(
        components(len(points), *pairs.T), return_index=True, return_inverse=True
    )
    # Averaging offsets from one member leaves a lone point, or one on a wall, exactly where it is.
    offsets = (points - points[leader][group]) * mass[:, None]
    pull = np.column_stack([np.bincount(group, column) for column in offsets.T])
    ends = atoms.ends.copy()
    ends[index, side] = (points[leader] + pull / np.bincount(group, mass)[:, None])[group]
    atoms = atoms.moved_to(task.pricing.domain.project(ends))
    first, same = distinct_points(atoms.keys(np.ones(points.shape[1])))
    merged = Mixture(atoms[first], sums(same, iterate.mass), iterate.background)
    surcharge = TIE_BREAK * task.cost.alpha * _preference(merged.atoms)
    columns = Columns(task, merged.atoms, 0)
    return fit_masses(task, solve_masses(task, columns, merged, surcharge=surcharge))


def _preference(atoms: Atoms) -> Array:
    """Costs in [0, 1] that break ties: towards moves that do not cross, then by any fixed order."""
    squares = (atoms.length / (atoms.length.max() or 1)) ** 2
    return 0.99 * squares + 0.01 * (np.arange(len(atoms)) * (np.sqrt(5) - 1) / 2 % 1)
