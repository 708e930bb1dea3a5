"""Join atoms that have met, and choose among the sets of atoms that give one measure."""

import numpy as np

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.masses import Columns, fit_masses, solve_masses
from kr_cvx._gridless.sliding import slide
from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._util.arrays import EPS, Array, Indices, lengths, quick_tree, sums
from kr_cvx._util.linalg import components

FEW_ENDS = 100  # So many are compared each with each, which is faster than a tree.
# In resolutions. Between maxima of q this close lies a dip of its fourth power, which is rounding.
SAME = 2e-4
CLOSE = 1e-2  # Atoms this close may straddle one flat maximum, and are merged if that pays.
TIE_BREAK = 1e-6  # Relative to α: far above the ridge of a solve, far below a real difference.


def merge_duplicates(task: Task, iterate: Iterate) -> Iterate:
    """The best masses on atoms with independent responses, with coinciding ends of one sign joined.

    Ends that only nearly coincide are joined if that leaves fewer atoms and no higher an objective.
    """
    pairs, distances = _close_ends(task, iterate.atoms)
    if (distances <= SAME).any() or np.count_nonzero(~iterate.atoms.stays) > task.operator.size:
        iterate = _merged(task, iterate, pairs[distances <= SAME])
    else:
        iterate = _exact(task, iterate)
    if (distances > SAME).any():
        pairs, distances = _close_ends(task, iterate.atoms)
    if (distances > SAME).any():
        trial, before = _merged(task, iterate, pairs), iterate.objective(task)
        if len(trial.atoms) < len(iterate.atoms):
            trial = slide(task, trial)
            if trial.objective(task) <= before + 16 * EPS * abs(before):
                return _exact(task, trial)
    return iterate


def _exact(task: Task, iterate: Iterate) -> Iterate:
    return fit_masses(task, iterate) if iterate.residual == np.inf else iterate


def _close_ends(task: Task, atoms: Atoms) -> tuple[Indices, Array]:
    """The pairs of movable ends of one sign that are close, and their distances."""
    index, side = np.nonzero(atoms.movable)
    keys = np.column_stack([atoms.ends[index, side] / task.operator.resolution, side])
    if len(keys) <= FEW_ENDS:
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
    columns, joints = Columns(task, merged.atoms, 0), np.full(atoms.present.shape, -1)
    joints[index, side] = group
    if _may_tie(task, merged, joints[first]):
        surcharge = TIE_BREAK * task.cost.alpha * _preference(merged.atoms)
        merged = solve_masses(task, columns, merged, surcharge=surcharge)
    return solve_masses(task, columns, merged).pruned()


def _may_tie(task: Task, mixture: Mixture, joints: Indices) -> bool:
    """Whether other masses may give the same fit: the atoms are too many, or they form a circuit.

    An atom links its two ends. `joints` numbers the movable ones, a line stands for a pinned tail,
    and all absent ends are one.
    """
    atoms = mixture.atoms
    if np.count_nonzero(~atoms.stays) > task.operator.size:
        return True
    tails = np.where(atoms.line == FREE, joints[:, TAIL], joints.max(initial=0) + 1 + atoms.line)
    links = np.array([joints[:, HEAD], tails])[:, ~atoms.stays] + 1
    count = links.max(initial=0) + 1
    return links.shape[1] > count - len(np.unique(components(count, *links)))


def _preference(atoms: Atoms) -> Array:
    """Costs in [0, 1] that break ties: towards moves that do not cross, then by any fixed order."""
    squares = (atoms.length / (atoms.length.max() or 1)) ** 2
    return 0.99 * squares + 0.01 * (np.arange(len(atoms)) * (np.sqrt(5) - 1) / 2 % 1)
