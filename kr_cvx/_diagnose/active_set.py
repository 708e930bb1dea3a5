"""The atoms at which the optimal dual function touches its bounds, with or without mass."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.newton.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton.masses import fit_masses
from kr_cvx._gridless.newton.merging import Merging
from kr_cvx._gridless.newton.sliding import slide
from kr_cvx._pricing.ascent import climb
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._result.solution import Solution
from kr_cvx._util.arrays import Array, Indices, lengths
from kr_cvx._util.linalg import components

SOLVED = 1e-10  # The violation to which a solution is refined before it is judged.
TOUCHING = 1e-7  # A margin this small is zero: the error of a refined q stays well below it.
# A maximum nearer than that to the bound is still inactive if it misses by this many times the
# measured error of q, and by more than the least violation that a solve resolves.
CLEAR_MISS, RESOLVED = 100, 1e-11
EXACT = 1e-9  # The relative accuracy of the violation of each local maximum.
DEPTH = 0.1  # Local maxima are sought down to this far below the bound.
# In resolutions. Between local maxima this close, q dips by its fourth power, far less than SOLVED.
SAME_POINT = 1e-3


@dataclass(frozen=True)
class ActiveSet:
    """The local maxima of the violation that reach zero, at a minimiser."""

    task: Task
    dual: DualFunction
    fitted: Array
    atoms: Atoms
    mass: Array  # Zero for an atom that the minimiser does not use.
    runner_up: Atoms  # The highest inactive local maximum, if there is one within DEPTH.
    clearance: float  # How far that stays below the bound, or else DEPTH.
    violation: float  # If this is not near zero, no minimiser was reached.


def active_set(solution: Solution) -> ActiveSet:
    """Refine a solution to a minimiser of the continuous problem, and search its dual function."""
    task = Task.of(solution.problem, SOLVED / 100)
    iterate = _refined(task, solution)
    dual = _dual(task, iterate)
    atoms, mass = _maxima(task, dual, iterate.mass[iterate.mass > 0])
    nodes = np.full(atoms.present.shape, -1)
    kinds = 2 * ~atoms.movable[atoms.present] + (atoms.sign > 0)
    nodes[atoms.present] = same_points(atoms.points / task.operator.resolution, kinds)
    first, group = distinct_points(np.column_stack([nodes, atoms.line]).astype(float))
    atoms, mass = atoms[first], np.bincount(group, mass, len(first)).astype(float)
    violations = dual.violations(atoms)
    violation = float(np.where(mass > 0, np.abs(violations), violations).max(initial=0))
    nudged = _nudged(task, iterate)
    error = np.abs(nudged.violations(atoms) - violations).max(initial=0)
    touches = violations >= -np.clip(CLEAR_MISS * (violation + error), RESOLVED, TOUCHING)
    active, others = np.flatnonzero(touches), np.flatnonzero(~touches & (violations > -DEPTH))
    active = active[atoms[active].in_order()]
    highest = others[np.argsort(-violations[others])[:1]]
    clearance = -float(violations[highest].max(initial=-DEPTH))
    return ActiveSet(
        task,
        dual,
        iterate.fitted,
        atoms[active],
        mass[active],
        atoms[highest],
        clearance,
        violation,
    )


def same_points(scaled: Array, kinds: Indices) -> Indices:
    """Labels that points of one kind share if they coincide. Lengths are in resolutions."""
    pairs = KDTree(np.column_stack([scaled, kinds])).query_pairs(SAME_POINT, output_type="ndarray")
    return components(len(scaled), *pairs.T)


def _refined(task: Task, solution: Solution) -> Iterate:
    problem = solution.problem
    if not (solution.status == "optimal" and solution.history.violation[-1] <= SOLVED):
        solution = AGCG(tol=SOLVED).minimise(problem, solution.measure, False, None)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
    # Without sliding, an atom is a cluster, and q errs by the root of the violation.
    return Merging()(task, slide(task, fit_masses(task, Mixture.first(problem, solution.measure))))


def _nudged(task: Task, iterate: Iterate) -> DualFunction:
    """q once each atom has gone to the top of its maximum, which is farther than it has to go."""
    atoms = iterate.atoms
    model = LocalModel.around(task.pricing, atoms, _dual(task, iterate)(atoms.points, 2))
    moved = task.pricing.moved(atoms, model.step(SAME_POINT)[0])
    return _dual(task, fit_masses(task, Mixture(moved, iterate.mass, iterate.background)))


def _dual(task: Task, iterate: Iterate) -> DualFunction:
    return DualFunction(task.pricing, iterate.u, iterate.active)


class _Lowered(DualFunction):
    """The non-negative model's dual function, with every bound lowered by DEPTH."""

    @cached_property
    def profits(self) -> Array:
        true = DualFunction(self.space, self.u, self.active)
        return true.profits - DEPTH * self.space.cost.alpha


def _maxima(task: Task, dual: DualFunction, mass: Array) -> tuple[Atoms, Array]:
    """The maxima above the atoms in use, with their masses, then all others, with repeats.

    The search looks only for violators, so it is shown a dual function that breaks its bounds.
    """
    raised = replace(dual, u=dual.u / (1 - DEPTH))
    found = task.pricing.search_in(raised, EXACT).atoms
    if (dual.active.line != FREE).any():
        raised = _Lowered(dual.space, dual.u, dual.active)
        found = Atoms.join(found[found.line == FREE], task.pricing.search_in(raised, EXACT).atoms)
    atoms, heights = climb(raised, Atoms.join(dual.active, found), accuracy=0)
    mass = np.append(mass, np.zeros(len(found)))
    wanted = heights > 0
    if task.cost.beta == 0:  # A move that has shrunk to nothing is then mass that stays.
        length = lengths(atoms.shift / task.operator.resolution)
        wanted &= ~atoms.is_dipole | (length > SAME_POINT)
    wanted |= mass > 0
    return atoms[wanted], mass[wanted]
