"""Move the atoms by damped Newton steps, solving for the masses after each, and merge those
that meet.
"""

from dataclasses import replace

import numpy as np

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.masses import Columns, exactness, fit_masses, solve_masses
from kr_cvx._gridless.newton import LONGEST_STEP, NewtonSystem
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths, quick_tree, sums
from kr_cvx._util.linalg import components

MOST_STEPS = 20  # After these, new atoms are likely to gain more than further sliding.
CORRECTIONS = 3  # Of a step that follows a failed one.
SETTLED = 1e-3  # Atoms slide until the violation beside them is this share of the tolerance.
REDUCTION = 0.03  # Between steps, masses need only cut their residual to this share.
# Among this many atoms or more, the moving clusters go on alone once they are this small a share.
MANY_ATOMS, FEW_MOVING = 100, 0.4
# In resolutions. Between maxima of q this close lies a dip of its fourth power, which is rounding.
SAME = 2e-4
CLOSE = 1e-2  # Atoms this close may straddle one flat maximum, and are merged if that pays.
TIE_BREAK = 1e-6  # Relative to α: far above the ridge of a solve, far below a real difference.


def slide(
    task: Task, iterate: Iterate, steps: int = MOST_STEPS, corrections: int = CORRECTIONS
) -> Iterate:
    """Lower the objective by moving atoms. Each cluster is damped and accepted on its own.

    Once few clusters move, the others are parked: they become part of the fixed fit.
    """
    whole, parked = task, []
    columns, damping = Columns(task, iterate.atoms, 2), np.zeros(len(iterate.atoms))
    for count in range(steps):
        model = LocalModel.around(task.pricing, iterate.atoms, columns.dual(iterate.u, 2))
        moving = _moving(task, iterate, model, patient=count < 2)
        if not moving.any():
            break
        gram = columns.gram(task.curvature(iterate.fitted), 1)
        clusters = columns.clusters(gram)
        moving = (np.bincount(clusters, moving) > 0)[clusters]
        if len(moving) >= MANY_ATOMS and moving.mean() < FEW_MOVING:
            parked.append(iterate.only(~moving))
            iterate, damping = iterate.only(moving), damping[moving]
            columns = Columns(task, iterate.atoms, 2)
            own = columns.data(iterate.mass, iterate.background)
            task = columns.task = replace(task, fixed=iterate.fitted - own)
            continue

        system = NewtonSystem(columns, gram, iterate, model, damping)
        step = system.step(clusters, corrections if damping.any() else 0)
        dual = DualFunction(task.pricing, iterate.u, iterate.atoms)
        trial = dual.across_kinks(task.pricing.moved(iterate.atoms, step))
        halving = _halving(iterate.mass, step, model, clusters) / task.cost.alpha
        columns, iterate, kept, failed = _try(columns, iterate, trial, clusters)
        damping = np.where(failed, 3 * damping + halving, damping / 4)[kept]
    if parked:
        parts = [*parked, iterate]
        atoms, mass = Atoms.join(*(p.atoms for p in parts)), np.concatenate([p.mass for p in parts])
        return fit_masses(whole, Mixture(atoms, mass, iterate.background))
    if iterate.residual > exactness(task):
        iterate = solve_masses(task, columns, iterate)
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


def _halving(mass: Array, step: Array, model: LocalModel, clusters: Indices) -> Array:
    """The stiffness that, added to every atom of a cluster, would about halve its step."""
    promise = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, model.gradient))
    effort = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, step))
    return (np.abs(promise) / (effort + 1e-300))[clusters]


def _try(
    columns: Columns, old: Iterate, trial: Atoms, clusters: Indices
) -> tuple[Columns, Iterate, Indices, Mask]:
    """Keep the trial in the clusters that it improves, and drop unused atoms if they are many.

    Also says which atoms are left, and which were put back.
    """
    task, every = columns.task, np.arange(len(clusters))
    failed, kept = np.zeros(len(clusters), dtype=bool), old.used()
    kept = kept if len(kept) < 0.9 * len(every) else every
    labels = np.unique(clusters[kept], return_inverse=True)[1] if kept is not every else clusters
    before = columns.dual(old.u, 0)[0]
    for _ in range(3):
        atoms = old.atoms.moved_to(np.where(failed[:, None, None], old.atoms.ends, trial.ends))
        start = Mixture(atoms[kept], old.mass[kept], old.background)
        new_columns = Columns(task, start.atoms, 2)
        new = solve_masses(task, new_columns, start, labels, reduction=REDUCTION)
        # By the trapezoid rule, which is exact for least squares, ΔF = −⟨mean u, Δfit⟩.
        rise = -_shares(columns, old, before, new.u)
        rise[kept] += _shares(new_columns, new, new_columns.dual(new.u, 0)[0], old.u)
        noise = 64 * EPS * task.cost.alpha * old.mass
        noise[kept] += 64 * EPS * task.cost.alpha * new.mass
        worse = (np.bincount(clusters, rise - noise) > 0)[clusters] & ~failed
        if _total_rise(task, old, new, rise) <= noise.sum():
            return new_columns, new, kept, failed | worse
        failed |= worse
        if not worse.any() or failed[old.mass > 0].all():
            break
    return columns, old, every, np.ones(len(clusters), dtype=bool)


def _shares(columns: Columns, state: Iterate, values: Array, other: Array) -> Array:
    """What each atom costs less what it gains, halfway from its dual's `values` to another's."""
    mean = (values + columns.responses.adjoint(other, 0)[0]) / 2
    return state.mass * (state.atoms.costs(columns.task.cost) - state.atoms.pair(mean))


def _total_rise(task: Task, old: Iterate, new: Iterate, rises: Array) -> float:
    if not task.is_quadratic:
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
    if len(keys) <= MANY_ATOMS:
        pairs = np.argwhere(np.triu(lengths(keys[:, None] - keys) <= CLOSE, 1))
    else:  # Very many moves may share a target. One stands for all, lest each be paired with each.
        first, same = distinct_points(np.floor(keys * (8 / SAME)))
        others = np.column_stack([first[same], np.arange(len(keys))])
        pairs = first[quick_tree(keys[first]).query_pairs(CLOSE, output_type="ndarray")]
        pairs = np.vstack([pairs, others[others[:, 0] != others[:, 1]]])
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
    untied = solve_masses(task, columns, merged, surcharge=surcharge)
    return solve_masses(task, columns, untied).pruned()


def _preference(atoms: Atoms) -> Array:
    """Costs in [0, 1] that break ties: towards moves that do not cross, then by any fixed order."""
    squares = (atoms.length / (atoms.length.max() or 1)) ** 2
    return 0.99 * squares + 0.01 * (np.arange(len(atoms)) * (np.sqrt(5) - 1) / 2 % 1)
