"""Climb from many seeds at once to local maxima of the violation."""

import numpy as np

from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._pricing.dual import MOST_CLOSING, DualFunction, LocalModel, Space
from kr_cvx._util.arrays import EPS, Array, Indices

MOST_STEPS = 40
FIRST_RADIUS = 0.5  # In resolutions.
# In a search no more accurate than ROUGH, if many seeds violate by more than CLEAR, those within a
# resolution of each other climb as one. Their responses are too alike for all to be used.
ROUGH, MANY_SEEDS, CLEAR = 1e-3, 200, 0.1
# Nor does it wait for the last such share of its seeds, once any violator is CLEAR.
STRAGGLING = 0.15
# Over this many resolutions a smooth q bends by their square, and a kink by far more than KINK.
KINK_SPAN, KINK = 2.0**-18, 3e-8


def climb(
    dual: DualFunction, seeds: Atoms, accuracy: float, wanted: float = 0.0, stride: float = 1.0
) -> tuple[Atoms, Array]:
    """Local maxima and their violations, by Newton steps in one trust region for each seed.

    A violator stops once its violation is known to the relative `accuracy`, or to the square of
    that beside the worst. A seed is left early if it can become neither the best nor a violator, or
    as a free atom one with the share `wanted` of the worst violation. A rough search drops some
    seeds that meet a higher one, and leaves a few stragglers where they are. Steps grow to
    at most `stride` resolutions.
    """
    space, found = dual.space, Atoms(seeds.ends.copy(), seeds.present, seeds.line)
    violation, kept = np.full(len(seeds), -np.inf), np.ones(len(seeds), dtype=bool)
    movable = seeds.movable[:, HEAD] | seeds.movable[:, TAIL]
    climbing, trial = movable.nonzero()[0], seeds
    if len(climbing) < len(seeds):
        violation[~movable], trial = dual.violations(seeds[~movable]), seeds[climbing]
    few = STRAGGLING * len(trial) if accuracy >= ROUGH else 0
    # These follow the seeds that still climb.
    here, radius = violation[climbing], np.full(len(trial), FIRST_RADIUS)
    last_step = np.zeros((len(trial), len(space.unit)))
    last_gain = shrunk = np.zeros(len(trial))
    for _ in range(MOST_STEPS if len(climbing) else 0):
        trial, free = dual.across_kinks(trial), trial.line == FREE
        jets = dual.on(trial, 2)
        value = dual.violations(trial, jets[0])
        # The ratio Ψ of a free dipole is stationary where ⟨q, atom⟩ − Ψ·cost is.
        step, gain = LocalModel.around(space, trial, jets, 1 + value * free).step(radius[:, None])
        gain /= np.maximum(trial.units(space.cost), EPS * space.cost.alpha)
        # A move that shrinks as fast as it may gains less each time, whatever the model promises.
        np.minimum(gain, value - here, out=gain, where=(trial.length < shrunk) & (value < 0))
        radius = np.minimum(2 * radius, stride)
        if len(lost := (~(value > here)).nonzero()[0]):
            step[lost], gain[lost] = last_step[lost] / 4, last_gain[lost] / 3
            value[lost], radius[lost] = here[lost], np.abs(step[lost]).max(axis=1) + EPS
            ends = trial.ends.copy()
            ends[lost] = found.ends[climbing[lost]]
            trial = trial.moved_to(ends)
        found.ends[climbing], violation[climbing] = trial.ends, value

        worst = violation.max()
        going = gain > accuracy * np.abs(value) + max(8 * EPS, accuracy**2 * min(worst, 1))
        going &= value + 4 * gain >= (worst if worst < 0 else wanted * worst * free)
        if accuracy >= ROUGH and np.count_nonzero(going) > MANY_SEEDS:
            kept[followers(space, found, np.where(kept, violation, -1))] = False
            going &= kept[climbing]
        if worst > CLEAR and np.count_nonzero(going) < few:
            going &= value + 4 * gain >= worst
        if not len(at := going.nonzero()[0]):
            break
        if len(at) < len(climbing):
            climbing, trial, radius = climbing[at], trial[at], radius[at]
            value, step, gain = value[at], step.take(at, axis=0), gain[at]
        here, last_step, last_gain = value, step, gain
        shrunk = 1.1 * (1 - MOST_CLOSING) * trial.length
        trial = space.moved(trial, step)
    return found[kept], violation[kept]


def followers(space: Space, atoms: Atoms, violation: Array) -> Indices:
    """The clear violators that have met a higher one, if there are many."""
    clear = np.flatnonzero(violation > CLEAR)
    if len(clear) <= MANY_SEEDS:
        return clear[:0]
    ranked = clear[np.argsort(-violation[clear], kind="stable")]
    return ranked[~space.unfolded(atoms[ranked]).first_of_neighbours(space.operator.resolution)]


def compass_search(dual: DualFunction, seeds: Atoms, accuracy: float) -> tuple[Atoms, Array]:
    """Local maxima and their violations, by steps along the axes and with no derivatives.

    A seed is left once no step changes its violation by `accuracy`, or can make it a violator.
    """
    ends, d = seeds.ends.copy(), seeds.ends.shape[2]
    steps = np.vstack([np.eye(2 * d), -np.eye(2 * d)])
    violation, radius = dual.violations(seeds), np.full(len(seeds), FIRST_RADIUS / 2)
    climbing: Indices = np.arange(len(seeds))
    for _ in range(4 * MOST_STEPS if len(seeds) else 0):
        each = Atoms(ends, seeds.present, seeds.line)[climbing.repeat(len(steps))]
        step = np.kron(radius[climbing, None], steps) * each.movable.repeat(d, axis=1)
        trials = dual.space.moved(each, step)
        rises = dual.violations(trials).reshape(len(climbing), -1) - violation[climbing, None]
        best, better = rises.argmax(axis=1), rises.max(axis=1) > accuracy / 8
        ends[climbing[better]] = trials.ends[len(steps) * np.flatnonzero(better) + best[better]]
        violation[climbing[better]] += rises[better, best[better]]
        radius[climbing[~better]] /= 4
        left = np.abs(rises).max(axis=1)
        going = (left > accuracy) & (radius[climbing] > EPS) & (violation[climbing] + 8 * left > 0)
        if not len(climbing := climbing[going]):
            break
    return Atoms(ends, seeds.present, seeds.line), violation


def has_kink(dual: DualFunction, points: Array) -> bool:
    """Whether q's second differences at any of the points fail to grow as the step squared."""
    domain, q = dual.space.domain, dual(points)[0]
    allowed = KINK * np.maximum(np.abs(q), dual.space.cost.alpha)
    for step in np.diag(KINK_SPAN * dual.space.operator.resolution):
        near, far = (dual(points + k * step)[0] + dual(points - k * step)[0] for k in (1, 2))
        inside = domain.contains(points + 2 * step) & domain.contains(points - 2 * step)
        if (inside & (np.abs(far - 4 * near + 6 * q) > allowed)).any():
            return True
    return False
