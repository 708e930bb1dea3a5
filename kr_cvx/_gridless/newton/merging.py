"""Join atoms that have met, and choose among the sets of atoms that give one measure."""

from dataclasses import dataclass

import numpy as np

from kr_cvx._gridless.joining import close_ends, joined
from kr_cvx._gridless.newton.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton.masses import Columns, fit_masses, solve_masses
from kr_cvx._gridless.newton.sliding import slide
from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._util.arrays import EPS, Array, Indices
from kr_cvx._util.linalg import components


@dataclass(frozen=True)
class Merging:
    """Gives the best masses on atoms with independent responses, with coinciding ends joined.

    Ends that only nearly coincide are joined if that leaves fewer atoms and no higher an objective.
    """

    # In resolutions. The dip between maxima of q this close, its fourth power, is rounding.
    same: float = 2e-4
    close: float = 1e-2  # Atoms this close may straddle one flat maximum.
    tie_break: float = (
        1e-6  # Relative to α: far above the ridge of a solve, far below a real difference.
    )

    def __call__(self, task: Task, iterate: Iterate) -> Iterate:
        pairs, distances = close_ends(
            task.pricing.unfolded(iterate.atoms), task.operator.resolution, self.close
        )
        coincide = distances <= self.same
        if coincide.any() or np.count_nonzero(~iterate.atoms.stays) > task.operator.size:
            iterate = self._merged(task, iterate, pairs[coincide])
        else:
            iterate = _exact(task, iterate)
        if not coincide.all():
            pairs, distances = close_ends(
                task.pricing.unfolded(iterate.atoms), task.operator.resolution, self.close
            )
        if (distances > self.same).any():
            trial = self._merged(task, iterate, pairs)
            before = iterate.objective(task)
            if len(trial.atoms) < len(iterate.atoms):
                trial = slide(task, trial)
                if trial.objective(task) <= before + 16 * EPS * abs(before):
                    return _exact(task, trial)
        return iterate

    def _merged(self, task: Task, iterate: Iterate, pairs: Indices) -> Iterate:
        atoms, mass, joints = joined(iterate.atoms, iterate.mass, pairs, task.pricing.domain)
        merged = Mixture(atoms, mass, iterate.background)
        columns = Columns(task, atoms, 0)
        if _may_tie(task, merged, joints):
            surcharge = self.tie_break * task.cost.alpha * _preference(atoms)
            merged = solve_masses(task, columns, merged, surcharge=surcharge)
        return solve_masses(task, columns, merged).pruned()


def _exact(task: Task, iterate: Iterate) -> Iterate:
    return fit_masses(task, iterate) if iterate.residual == np.inf else iterate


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
