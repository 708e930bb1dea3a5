"""Merge atoms that have slid onto each other."""

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._arrays import EPS, Array, Indices, lengths, sums
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.linalg import components
from kr_cvx._gridless.sliding import slide
from kr_cvx._gridless.weights import Columns, fit_weights, solve_weights
from kr_cvx._measure import distinct_points
from kr_cvx._operators.base import resolutions

# In resolutions. Between summits of q this close lies a dip of its fourth power, which is rounding.
TWINS = 2e-4
SIBLINGS = 1e-2  # Atoms this close may straddle one flat summit, and are merged if that pays.
TIE_BREAK = 1e-6  # Relative to α: far above the ridge of a solve, far below a real difference.


def merge_twins(task: Task, iterate: Iterate) -> Iterate:
    """Join ends of one sign that coincide, and leave atoms with independent responses.

    Ends that only nearly coincide are joined if that leaves fewer atoms and no higher an objective.
    """
    problem = task.problem
    pairs, distances = _close_ends(task, iterate.atoms)
    if (distances <= TWINS).any() or np.count_nonzero(~iterate.atoms.stays) > problem.operator.size:
        iterate = _merged(task, iterate, pairs[distances <= TWINS])
        pairs, distances = _close_ends(task, iterate.atoms)
    if distances.any():
        trial, before = _merged(task, iterate, pairs), iterate.objective(problem)
        if len(trial.atoms) < len(iterate.atoms):
            trial = slide(task, trial)
            if trial.objective(problem) <= before + 16 * EPS * abs(before):
                return trial
    return iterate


def _close_ends(task: Task, atoms: Atoms) -> tuple[Indices, Array]:
    """The pairs of movable ends of one sign that are siblings, and their distances."""
    index, side = np.nonzero(atoms.movable)
    keys = np.column_stack([atoms.ends[index, side] / resolutions(task.problem.operator), side])
    pairs = KDTree(keys).query_pairs(SIBLINGS, output_type="ndarray")
    return pairs, lengths(keys[pairs[:, 0]] - keys[pairs[:, 1]])


def _merged(task: Task, iterate: Iterate, twins: Indices) -> Iterate:
    atoms, problem = iterate.atoms, task.problem
    index, side = np.nonzero(atoms.movable)
    points, mass = atoms.ends[index, side], iterate.mass[index]
    _, leader, group = np.unique(
        components(len(points), *twins.T), return_index=True, return_inverse=True
    )
    # Averaging offsets from one member leaves a lone point, or one on a wall, exactly where it is.
    offsets = (points - points[leader][group]) * mass[:, None]
    pull = np.column_stack([np.bincount(group, column) for column in offsets.T])
    ends = atoms.ends.copy()
    ends[index, side] = (points[leader] + pull / np.bincount(group, mass)[:, None])[group]
    atoms = atoms.moved_to(problem.domain.project(ends))
    first, same = distinct_points(atoms.keys(np.ones(points.shape[1])))
    merged = Mixture(atoms[first], sums(same, iterate.mass), iterate.background)
    surcharge = TIE_BREAK * problem.norm.alpha * _preference(merged.atoms)
    columns = Columns(problem, merged.atoms, 0)
    return fit_weights(task, solve_weights(task, columns, merged, surcharge=surcharge))


def _preference(atoms: Atoms) -> Array:
    """Costs in [0, 1] that break ties: towards moves that do not cross, then by any fixed order."""
    squares = (atoms.length / (atoms.length.max() or 1)) ** 2
    return 0.99 * squares + 0.01 * (np.arange(len(atoms)) * (np.sqrt(5) - 1) / 2 % 1)
