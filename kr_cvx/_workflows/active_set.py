"""The atoms at which the optimal dual function touches its bounds, with or without mass."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._arrays import Array, Indices, lengths
from kr_cvx._certificate.ascent import climb
from kr_cvx._certificate.atoms import FREE, Atoms
from kr_cvx._certificate.dual import DualFunction, Landscape, take_step
from kr_cvx._certificate.search import Search
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conversion import initial_mixture
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.linalg import components
from kr_cvx._gridless.merging import merge_twins
from kr_cvx._gridless.sliding import slide
from kr_cvx._gridless.weights import fit_weights
from kr_cvx._measure import distinct_points
from kr_cvx._operators.base import resolutions
from kr_cvx._solution import Solution

SOLVED = 1e-10  # The violation to which a solution is refined before it is judged.
TOUCHING = 1e-7  # A margin this small is zero: the error of a refined q stays well below it.
# A summit nearer than that to the bound is still inactive if it misses by this many times the
# measured error of q, and by more than the least violation that a solve resolves.
CLEAR_MISS, RESOLVED = 100, 1e-11
DEPTH = 0.1  # Summits are sought down to this far below the bound.
# In resolutions. Between summits this close, q dips by its fourth power, far less than SOLVED.
SAME_POINT = 1e-3


@dataclass(frozen=True)
class ActiveSet:
    """The summits of the violation that reach zero, at a minimiser."""

    dual: DualFunction
    fitted: Array
    atoms: Atoms
    mass: Array  # Zero for an atom that the minimiser does not use.
    runner_up: Atoms  # The highest inactive summit, if there is one within DEPTH.
    clearance: float  # How far that stays below the bound, or else DEPTH.
    violation: float  # If this is not near zero, no minimiser was reached.


def active_set(solution: Solution) -> ActiveSet:
    """Refine a solution to a minimiser of the continuous problem, and search its dual function."""
    problem = solution.problem
    task = Task(problem, SOLVED / 100, problem._blurred_reference)
    iterate = _refined(task, solution)
    dual = iterate.dual(problem)
    atoms, mass = _summits(dual, iterate.mass[iterate.mass > 0])
    nodes = np.full(atoms.present.shape, -1)
    kinds = 2 * ~atoms.movable[atoms.present] + (atoms.sign > 0)
    nodes[atoms.present] = same_points(atoms.points / resolutions(problem.operator), kinds)
    first, group = distinct_points(np.column_stack([nodes, atoms.line]).astype(float))
    atoms, mass = atoms[first], np.bincount(group, mass, len(first)).astype(float)
    violations = dual.violations(atoms, dual(atoms.points)[0])
    violation = float(np.where(mass > 0, np.abs(violations), violations).max(initial=0))
    nudged = _nudged(task, iterate)
    error = np.abs(nudged.violations(atoms, nudged(atoms.points)[0]) - violations).max(initial=0)
    touches = violations >= -np.clip(CLEAR_MISS * (violation + error), RESOLVED, TOUCHING)
    active, others = np.flatnonzero(touches), np.flatnonzero(~touches & (violations > -DEPTH))
    coordinates = atoms.ends[active].reshape(len(active), 2 * problem.domain.dimension)
    active = active[np.lexsort(coordinates.T[::-1])]
    highest = others[np.argsort(-violations[others])[:1]]
    clearance = -float(violations[highest].max(initial=-DEPTH))
    return ActiveSet(
        dual, iterate.fitted, atoms[active], mass[active], atoms[highest], clearance, violation
    )


def same_points(scaled: Array, kinds: Indices) -> Indices:
    """Labels that points of one kind share if they coincide. Lengths are in resolutions."""
    pairs = KDTree(np.column_stack([scaled, kinds])).query_pairs(SAME_POINT, output_type="ndarray")
    return components(len(scaled), *pairs.T)


def _refined(task: Task, solution: Solution) -> Iterate:
    problem = solution.problem
    if not (solution.status == "optimal" and solution.history.violation[-1] <= SOLVED):
        solution = AGCG(tol=SOLVED)._solve(problem, solution, progress=False)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
    # Without sliding, an atom is a cluster, and q errs by the root of the violation.
    return merge_twins(task, slide(task, fit_weights(task, initial_mixture(problem, solution))))


def _nudged(task: Task, iterate: Iterate) -> DualFunction:
    """q once each atom has gone to the top of its summit, which is farther than it has to go."""
    problem, atoms = task.problem, iterate.atoms
    landscape = Landscape.around(problem, atoms, iterate.dual(problem)(atoms.points, 2))
    moved = take_step(problem, atoms, landscape.step(SAME_POINT)[0])
    return fit_weights(task, Mixture(moved, iterate.mass, iterate.background)).dual(problem)


class _Lowered(DualFunction):
    """The non-negative model's dual function, with every bound lowered by DEPTH."""

    @cached_property
    def profits(self) -> Array:
        true = DualFunction(self.problem, self.u, self.active)
        return true.profits - DEPTH * self.problem.norm.alpha


def _summits(dual: DualFunction, mass: Array) -> tuple[Atoms, Array]:
    """The summits above the atoms in use, with their masses, then all others, with repeats.

    The search looks only for violators, so it is shown a dual function that breaks its bounds.
    """
    problem, search = dual.problem, Search(dual.problem)
    raised = replace(dual, u=dual.u / (1 - DEPTH))
    found = search(raised).atoms
    if problem.nonnegative:
        raised = _Lowered(problem, dual.u, dual.active)
        found = Atoms.join(found[found.line == FREE], search(raised).atoms)
    atoms, heights = climb(raised, Atoms.join(dual.active, found), accuracy=0)
    mass = np.append(mass, np.zeros(len(found)))
    wanted = heights > 0
    if problem.norm.beta == 0:  # A move that has shrunk to nothing is then mass that stays.
        length = lengths(atoms.shift / resolutions(problem.operator))
        wanted &= ~atoms.is_dipole | (length > SAME_POINT)
    wanted |= mass > 0
    return atoms[wanted], mass[wanted]
