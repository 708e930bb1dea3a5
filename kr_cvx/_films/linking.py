"""From the spots of each frame to tracks.

A link is judged by its likelihood. The step is the frame's drift, plus a share of the particle's
recent steps, plus a random part whose size is the particle's own. How much each of these
holds is learnt from the film, by linking it several times.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._films.spots import FrameSpots, Spots
from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.noise import CLEAR, robust_deviation
from kr_cvx._util.arrays import EPS, Array, Indices, lengths

PASSES = 3
FADING = 0.7  # The weight of a track's past, for each further step.
FILM_WEIGHT = 8.0  # In steps: what the film's variance counts for beside a particle's own.
TURNOVER = 0.05  # The share of spots that is taken to appear, and to vanish, in each frame.
DIMMING = 4.0  # A doubtful spot that is this many times fainter than another does not continue it.
VOTE_RADIUS = 0.15  # Of max_shift: steps this close to each other vote for one drift.
VOTERS = 2000  # The most steps that are put to that vote.


def confirmed(frames: list[FrameSpots], reach: float) -> list[Spots]:
    """Each frame's sure spots, and doubtful ones that continue a spot of a frame beside it."""
    kept = [~frame.doubtful for frame in frames]
    order = range(len(frames))
    for known, now in [*pairwise(order), *pairwise(order[::-1])]:
        frame, anchors = frames[now], frames[known].spots.take(kept[known])
        if kept[now].all():
            continue
        i, j = within(frame.spots.position, anchors.position, reach)
        squares = lengths(frame.spots.position[i] - anchors.position[j]) ** 2
        # A doubtful spot gets only what the others leave.
        gain = reach**2 * (1 + kept[now][i]) - squares
        gain *= kept[now][i] | (DIMMING * frame.spots.mass[i] > anchors.mass[j])
        linked = match(len(kept[now]), i, j, gain) != NONE
        kept[now] = kept[now] | linked
    spots = []
    for frame, keep in zip(frames, kept, strict=True):
        count, hosts = len(keep), np.setdiff1d(frame.host[~keep], [NONE, *frame.host[keep]])
        rows = np.arange(count) + count * np.isin(np.arange(count), hosts)
        both = Spots.joined(frame.spots.position.shape[1], [frame.spots, frame.merged])
        spots.append(both.take(rows[keep]))
    return spots


class Links(NamedTuple):
    """For all spots of a film, in the order of their frames."""

    source: Indices  # The spot that each continues, or NONE.
    step: Array  # From there, a frame, less the drift.
    drift: Array  # From the frame before, for each frame.


@dataclass(frozen=True)
class Motion:
    """How spots change from one frame to the next."""

    variance: float  # Of the random part of a step, along one axis.
    persistence: float = 0.0  # The share of the neighbouring steps that a step repeats.


class Linker:
    """Links the spots of a film, given the frame of each. The frames ascend."""

    def __init__(
        self, spots: Spots, frame: Indices, count: int, reach: float, memory: int, volume: float
    ) -> None:
        self.spots, self.frame, self.reach, self.memory = spots, frame, reach, memory
        self.starts = frame.searchsorted(np.arange(count + 1))
        self.density = max(len(frame), 1) / max(count, 1) / volume

    def __call__(self) -> tuple[Indices, Array]:
        """Each spot's particle, and each frame's drift since the first."""
        position = self.spots.position
        frames = np.split(position, self.starts[1:-1])
        drift = np.zeros((len(self.starts) - 1, position.shape[1]))
        for number in range(1, len(drift)):
            drift[number] = _common_step(frames[number - 1], frames[number], self.reach)
        links = Links(np.full(len(position), NONE), np.zeros_like(position), drift)
        motion = Motion((self.reach / CLEAR) ** 2)
        for _ in range(PASSES):
            links = self._relinked(links, motion)
            motion = self._learnt(links, motion)
        born = links.source == NONE
        particle = np.cumsum(born) - 1
        for rows in map(slice, self.starts[:-1], self.starts[1:]):
            particle[rows] = np.where(born[rows], particle[rows], particle[links.source[rows]])
        for number, rows in enumerate(map(slice, self.starts[:-1], self.starts[1:])):
            if not born[rows].all():
                links.drift[number] += links.step[rows][~born[rows]].mean(axis=0)
        return particle, links.drift.cumsum(axis=0)

    def _relinked(self, earlier: Links, motion: Motion) -> Links:
        """One pass through the film. `earlier` gives the drift, and where each spot goes next."""
        position, d = self.spots.position, self.spots.position.shape[1]
        source, step = np.full(len(position), NONE), np.zeros_like(position)
        ahead, drift = _next_steps(earlier), earlier.drift.copy()
        behind = np.full_like(position, np.nan)
        # For the track that ends at each spot: its squared surprises, and their number.
        scatter, steps = np.zeros(len(position)), np.zeros(len(position))
        blur, is_open = np.mean(self.spots.error**2, axis=1), np.ones(len(position), bool)
        for now in range(1, len(drift)):
            first, start, stop = self.starts[[max(now - 1 - self.memory, 0), now, now + 1]]
            ends = first + np.flatnonzero(is_open[first:start])
            since = drift[now:0:-1][: self.memory + 1].cumsum(axis=0)
            gaps = now - self.frame[ends]
            i, j = within(position[start:stop], position[ends], self.reach * gaps.max(initial=1))
            new, old, gap = start + i, ends[j], gaps[j]
            moved = position[new] - position[old]
            own = moved - since[gap - 1]
            surprise = own - motion.persistence * gap[:, None] * _mean_known(
                behind[old], ahead[new]
            )
            squares = lengths(surprise) ** 2
            variance = (FILM_WEIGHT * motion.variance + scatter[old]) / (FILM_WEIGHT + steps[old])
            variance = gap * variance + blur[old] + blur[new]
            gain = -(squares / variance + d * np.log(2 * np.pi * variance)) / 2
            gain -= np.log(self.density * TURNOVER**2 * 2.0 ** (gap - 1))
            # However unlikely, a link within reach is made if nothing competes with it.
            gain = np.logaddexp(gain, 0) + np.sqrt(EPS)
            possible = lengths(moved) <= gap * self.reach
            possible &= (gap == 1) | (squares <= gap * self.reach**2)
            chosen = match(stop - start, i, j, gain * possible)[i] == j
            new, old, gap = new[chosen], old[chosen], gap[chosen, None]
            source[new], step[new], is_open[old] = old, own[chosen] / gap, False
            behind[new] = _mean_known(behind[old], step[new])
            scatter[new] = FADING * scatter[old] + squares[chosen] / (d * gap[:, 0])
            steps[new] = FADING * steps[old] + 1
            shift = _clear_mean(step[new], motion.variance)
            drift[now] += shift
            step[new] -= shift
            behind[new] -= shift
        return Links(source, step, drift)

    def _learnt(self, links: Links, motion: Motion) -> Motion:
        """The motion that these links show. A few links move it only a little."""
        new = np.flatnonzero(links.source != NONE)
        if not len(new):
            return motion
        old, step = links.source[new], links.step[new]
        before = np.where((links.source[old] != NONE)[:, None], links.step[old], np.nan)
        guess = _mean_known(before, _next_steps(links)[new])
        prior = FILM_WEIGHT * (self.reach / CLEAR) ** 2
        persistence = float(np.clip(np.sum(guess * step) / (np.sum(guess**2) + prior), 0, 1))
        typical = robust_deviation(step - persistence * guess) ** 2
        variance = (len(new) * typical + prior / FILM_WEIGHT) / (len(new) + 1)
        return Motion(variance, persistence)


def _next_steps(links: Links) -> Array:
    """The step that leaves each spot, or NaN."""
    ahead, linked = np.full_like(links.step, np.nan), links.source != NONE
    ahead[links.source[linked]] = links.step[linked]
    return ahead


def _mean_known(first: Array, second: Array) -> Array:
    """The mean of those that are not NaN, or 0."""
    return np.nan_to_num((np.fmin(first, second) + np.fmax(first, second)) / 2)


def _clear_mean(steps: Array, variance: float) -> Array:
    """The mean of some steps, shrunk to zero as far as chance explains it."""
    if len(steps) < CLEAR:
        return np.zeros(steps.shape[1])
    mean = steps.mean(axis=0)
    chance = CLEAR**2 * max(variance, steps.var(axis=0).mean()) / len(steps)
    return mean * (1 - chance / max(mean @ mean, chance))


def _common_step(before: Array, after: Array, reach: float) -> Array:
    """The step that clearly more pairs of spots share than stand still, or zero."""
    i, j = within(after, before, reach)
    steps = np.vstack([np.zeros(before.shape[1]), after[i] - before[j]])
    voters = steps[:: len(steps) // VOTERS + 1]
    votes = KDTree(steps).query_ball_point(voters, VOTE_RADIUS * reach, return_length=True)
    if votes.max() - votes[0] < CLEAR * np.sqrt(votes[0] + np.median(votes)) / 2:
        return steps[0]
    return steps[lengths(steps - voters[votes.argmax()]) <= 2 * VOTE_RADIUS * reach].mean(axis=0)
