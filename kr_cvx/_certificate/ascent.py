"""Climb from many seeds at once to local maxima of the violation."""

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._arrays import EPS, Array, Mask
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._certificate.dual import DualFunction, Landscape, take_step

MOST_STEPS = 40
FIRST_RADIUS = 0.5  # In resolutions.


def climb(dual: DualFunction, seeds: Atoms, accuracy: float) -> tuple[Atoms, Array]:
    """Polish the seeds by Newton steps, each in its own trust region.

    A violator stops once its violation is known to the relative `accuracy`. A seed that can become
    neither a violator nor the best is left early. Returns the atoms and their violations.
    """
    ends = seeds.ends.copy()
    violation = np.full(len(seeds), -np.inf)
    radius = np.full(len(seeds), FIRST_RADIUS)
    step, gain = np.zeros((len(seeds), 2 * ends.shape[2])), np.zeros(len(seeds))
    climbing, trial = np.arange(len(seeds)), seeds
    for _ in range(MOST_STEPS if len(seeds) else 0):
        value, landscape, scale = _survey(dual, trial)
        better = value > violation[climbing]
        new_step, new_gain = landscape.step(radius[climbing, None])
        won, lost = climbing[better], climbing[~better]
        ends[won], violation[won] = trial.ends[better], value[better]
        step[won], gain[won] = new_step[better], (new_gain / scale)[better]
        radius[won] = np.minimum(2 * radius[won], 2 * FIRST_RADIUS)
        step[lost] /= 4
        gain[lost] /= 3
        radius[lost] = np.abs(step[lost]).max(axis=1) + EPS

        left, here = gain[climbing], violation[climbing]
        settled = left <= accuracy * np.abs(here) + 8 * EPS
        hopeless = here + 4 * left < min(violation.max(), 0)
        climbing = climbing[~(settled | hopeless)]
        if not len(climbing):
            break
        atoms = Atoms(ends[climbing], seeds.present[climbing], seeds.line[climbing])
        trial = take_step(dual.problem, atoms, step[climbing])
    return Atoms(ends, seeds.present, seeds.line), violation


def _survey(dual: DualFunction, atoms: Atoms) -> tuple[Array, Landscape, Array | float]:
    """The atoms' violations, the landscape around them, and what turns its heights into those."""
    problem, jets = dual.problem, dual(atoms.points, 2)
    value = dual.violations(atoms, jets[0])
    if problem.nonnegative:
        return value, Landscape.around(problem, atoms, jets), problem.norm.alpha
    # The ratio Ψ is stationary where ⟨q, atom⟩ − Ψ·cost is.
    costs = np.maximum(atoms.costs(problem.norm), EPS * problem.norm.alpha)
    return value, Landscape.around(problem, atoms, jets, value + 1), costs


def first_of_neighbours(atoms: Atoms, spacing: Array) -> Mask:
    """Which atoms have no earlier one of their kind within `spacing` at both ends."""
    first = np.ones(len(atoms), dtype=bool)
    if len(atoms) > 1:
        pairs = KDTree(atoms.keys(spacing)).query_pairs(1, p=np.inf, output_type="ndarray")
        first[pairs[:, 1]] = False
    return first
