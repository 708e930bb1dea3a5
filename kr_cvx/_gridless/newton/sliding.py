"""Move the atoms by damped Newton steps, and solve for the masses where a step leaves them poor."""

from dataclasses import replace

import numpy as np

from kr_cvx._gridless.newton.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton.masses import Columns, exactness, solve_masses
from kr_cvx._gridless.newton.step import LONGEST_STEP, NewtonSystem
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._util.arrays import EPS, Array, Indices, Mask

MOST_STEPS = 20  # After these, new atoms are likely to gain more than further sliding.
CORRECTIONS = 3  # Of a step that follows a failed one.
EASING = 10  # A step that succeeds lowers the damping by this factor.
REGROUP = 1.0  # In resolutions. Once an atom may have gone this far, clusters are formed anew.
SETTLED = 1e-3  # Atoms slide until the violation beside them is this share of the tolerance.
REDUCTION = 0.03  # Between steps, masses need only cut their residual to this share.
# Among this many atoms or more, the moving clusters go on alone once they are this small a share.
MANY_ATOMS, FEW_MOVING = 100, 0.4


def slide(
    task: Task, iterate: Iterate, steps: int = MOST_STEPS, corrections: int = CORRECTIONS
) -> Iterate:
    """Lower the objective by moving atoms. Each cluster is damped and accepted on its own.

    Once few clusters move, the others are parked: they become part of the fixed fit. Then, or if
    the steps run out, the masses are no longer the best, and the residual is infinite.
    """
    columns, damping = Columns(task, iterate.atoms, 2), np.zeros(len(iterate.atoms))
    parked, clusters, travelled = [], None, 0.0
    for count in range(steps):
        model = LocalModel.around(task.pricing, iterate.atoms, columns.dual(iterate.u, 2))
        moving = _moving(task, iterate, model, patient=count < 2)
        if not moving.any():
            break
        if clusters is None or travelled > REGROUP:
            clusters, travelled = columns.clusters(task.curvature(iterate.fitted)), 0.0
        if len(moving) >= MANY_ATOMS:
            moving = (np.bincount(clusters, moving) > 0)[clusters]
            if moving.mean() < FEW_MOVING:
                parked.append(iterate.only(~moving))
                iterate, damping = iterate.only(moving), damping[moving]
                columns, clusters = Columns(task, iterate.atoms, 2), _renumbered(clusters[moving])
                own = columns.data(iterate.mass, iterate.background)
                task = columns.task = replace(task, fixed=iterate.fitted - own)
                continue

        system = NewtonSystem(columns, iterate, model, damping)
        step, *changes = system.step(clusters, corrections if damping.any() else 0)
        trial, enough = _trial(task, iterate, model, step, *changes)
        before, travelled = iterate, travelled + np.abs(step).max()
        columns, iterate, kept, failed = _try(columns, before, trial, clusters, enough)
        damping /= EASING
        if failed.any():
            halving = _halving(before.mass, step, model, clusters) / task.cost.alpha
            damping[failed] = (3 * EASING * damping + halving)[failed]
        if len(kept) < len(clusters):
            damping, clusters = damping[kept], _renumbered(clusters[kept])
    else:
        iterate = replace(iterate, residual=np.inf)
    if parked:
        parts = [*parked, iterate]
        atoms, mass = Atoms.join(*(p.atoms for p in parts)), np.concatenate([p.mass for p in parts])
        iterate = replace(iterate, atoms=atoms, mass=mass, residual=np.inf)
    elif exactness(task) < iterate.residual < np.inf:
        iterate = solve_masses(task, columns, iterate, clusters)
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


def _renumbered(clusters: Indices) -> Indices:
    """The same clusters, with labels below their number."""
    return (np.bincount(clusters) > 0).cumsum()[clusters] - 1


def _halving(mass: Array, step: Array, model: LocalModel, clusters: Indices) -> Array:
    """The stiffness that, added to every atom of a cluster, would about halve its step."""
    promise = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, model.gradient))
    effort = np.bincount(clusters, mass * np.einsum("ni,ni->n", step, step))
    return (np.abs(promise) / (effort + 1e-300))[clusters]


def _trial(
    task: Task, old: Iterate, model: LocalModel, step: Array, mass: Array, background: Array
) -> tuple[Mixture, float]:
    """Where a Newton step leads, and the residual up to which its masses need no solve.

    They need be no better than the positions were. If any would turn negative, the old ones stand.
    """
    dual = DualFunction(task.pricing, old.u, old.atoms)
    atoms, mass = dual.across_kinks(task.pricing.moved(old.atoms, step)), old.mass + mass
    if mass.min() < 0:
        return Mixture(atoms, old.mass, old.background), 0.0
    slope = np.abs(model.gradient[old.mass > 0]).max() / task.cost.alpha
    return Mixture(atoms, mass, old.background + background), float(slope)


def _try(
    columns: Columns, old: Iterate, trial: Mixture, clusters: Indices, enough: float
) -> tuple[Columns, Iterate, Indices, Mask]:
    """Keep the trial in the clusters that it improves, and drop unused atoms if they are many.

    Also says which atoms are left, and which were put back.
    """
    task, every = columns.task, np.arange(len(clusters))
    failed, kept, labels = np.zeros(len(clusters), dtype=bool), old.used(), clusters
    if len(kept) < 0.9 * len(every):
        labels = _renumbered(clusters[kept])
    else:
        kept = every
    before, start = columns.dual(old.u, 0)[0], trial
    for _ in range(3):
        if kept is not every:
            start = Mixture(start.atoms[kept], start.mass[kept], start.background)
        new_columns = Columns(task, start.atoms, 2)
        new = solve_masses(task, new_columns, start, labels, reduction=REDUCTION, enough=enough)
        # By the trapezoid rule, which is exact for least squares, ΔF = −⟨mean u, Δfit⟩.
        rise = -_shares(columns, old, before, new.u)
        rise[kept] += _shares(new_columns, new, new_columns.dual(new.u, 0)[0], old.u)
        noise = 64 * EPS * task.cost.alpha * old.mass
        noise[kept] += 64 * EPS * task.cost.alpha * new.mass
        worse = (np.bincount(clusters, rise - noise) > 0)[clusters] > failed
        failed |= worse
        if _total_rise(task, old, new, rise) <= noise.sum():
            return new_columns, new, kept, failed
        if not worse.any() or failed[old.mass > 0].all():
            break
        ends = np.where(failed[:, None, None], old.atoms.ends, trial.atoms.ends)
        start, enough = Mixture(old.atoms.moved_to(ends), old.mass, old.background), 0.0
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
    if not len(old.background):
        return float(rises.sum())
    pull = (old.u + new.u) @ task.background.basis / 2
    return float(rises.sum() - pull @ (new.background - old.background))
