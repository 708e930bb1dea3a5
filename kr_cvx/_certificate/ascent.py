"""Climb from many seeds at once to local maxima of the violation."""

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._arrays import EPS, Array, Indices, Mask
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._certificate.dual import DualFunction, Landscape, take_step
from kr_cvx._operators.base import resolutions

MOST_STEPS = 40
FIRST_RADIUS = 0.5  # In resolutions.
# Over this many resolutions a smooth q bends by their square, and a kink by far more than KINK.
KINK_SPAN, KINK = 2.0**-18, 3e-8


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


def compass_search(dual: DualFunction, seeds: Atoms, accuracy: float) -> tuple[Atoms, Array, Mask]:
    """Local maxima found by steps along the axes, their violations, and which sit on a kink.

    A seed is left once no step changes its violation by `accuracy`, or can make it a violator.
    """
    ends, count = seeds.ends.copy(), 2 * seeds.ends.shape[2]
    steps = np.vstack([np.eye(count), -np.eye(count)])

    def around(which: Indices, radius: Array) -> tuple[Array, Array]:
        each = which.repeat(len(steps))
        movable = seeds.movable[each].repeat(count // 2, axis=1)
        step = (radius[:, None, None] * steps).reshape(-1, count) * movable
        atoms = take_step(dual.problem, Atoms(ends, seeds.present, seeds.line)[each], step)
        values = dual.violations(atoms, dual(atoms.points)[0])
        return atoms.ends.reshape(len(which), len(steps), *ends.shape[1:]), values.reshape(
            len(which), len(steps)
        )

    violation = dual.violations(seeds, dual(seeds.points)[0])
    radius, climbing = np.full(len(seeds), FIRST_RADIUS / 2), np.arange(len(seeds))
    for _ in range(4 * MOST_STEPS):
        trials, values = around(climbing, radius[climbing])
        rises = values - violation[climbing, None]
        best, better = rises.argmax(axis=1), rises.max(axis=1) > accuracy / 8
        ends[climbing[better]] = trials[better, best[better]]
        violation[climbing[better]] = values[better, best[better]]
        radius[climbing[~better]] /= 4
        left = np.abs(rises).max(axis=1)
        going = (left > accuracy) & (radius[climbing] > EPS) & (violation[climbing] + 8 * left > 0)
        if not len(climbing := climbing[going]):
            break
    # The bend is judged in q alone, since the cost of a short move bends sharply too.
    atoms = Atoms(ends, seeds.present, seeds.line)
    points = atoms.ends[atoms.movable & (violation > -KINK_SPAN)[:, None]]
    q = dual(points)[0]
    kinks = np.zeros(len(points), dtype=bool)
    for step in np.diag(KINK_SPAN * resolutions(dual.problem.operator)):
        near, far = (
            dual(points + k * step)[0] + dual(points - k * step)[0] - 2 * q for k in (1, 2)
        )
        inside = dual.problem.domain.contains(points + 2 * step)
        inside &= dual.problem.domain.contains(points - 2 * step)
        kinks |= inside & (
            np.abs(far - 4 * near) > KINK * np.maximum(np.abs(q), dual.problem.norm.alpha)
        )
    return atoms, violation, kinks


def first_of_neighbours(atoms: Atoms, spacing: Array) -> Mask:
    """Which atoms have no earlier one of their kind within `spacing` at both ends."""
    first = np.ones(len(atoms), dtype=bool)
    if len(atoms) > 1:
        pairs = KDTree(atoms.keys(spacing)).query_pairs(1, p=np.inf, output_type="ndarray")
        first[pairs[:, 1]] = False
    return first
