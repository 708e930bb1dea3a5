"""How many peaks the data hold.

One rule decides: a change is made if it lowers χ²/variance + the sum of the peaks' prices. The
variance is that of the residuals nearby, and a price is the square of the standard errors that a
peak needs. Dropping, merging, adding and splitting only differ in what they propose.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter
from scipy.spatial import KDTree

from kr_cvx._arrays import EPS, Array, Indices, Mask, sums
from kr_cvx._measure import Measure
from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import T, Model, Peaks, squared_norms
from kr_cvx._peaks.noise import misfit, variance_near
from kr_cvx._peaks.refit import ROUGH, Fit, refit, width_penalty

GROUP_RADIUS = T("GROUP", 1.5)  # In resolutions. A convex solve often spends several atoms this close on a peak.
SLACK = T("SLACK", 4.0)  # A trial may do this many times better than its linear estimate.
MOST_ROUNDS = 20


def pool_atoms(model: Model, measure: Measure) -> Peaks:
    """Peaks from a convex solution: each atom, from the heaviest down, takes the free ones near it."""
    atoms = model.peaks(measure.points.reshape(-1, len(model.axes)), measure.weights)[measure.weights > 0]
    points = atoms.position / model.resolution
    near = KDTree(points).query_ball_point(points, GROUP_RADIUS * atoms.width)
    leader = np.full(len(atoms), NONE)
    for atom in np.argsort(-atoms.mass):
        if leader[atom] == NONE:
            leader[[other for other in near[atom] if leader[other] == NONE]] = atom
    return model.pool(atoms, np.unique(leader, return_inverse=True)[1])


@dataclass(frozen=True)
class Edits:
    """Proposed changes. Row k takes out the peaks old[k], and puts in proposed[new[k]].

    Both have the shape (edits, 2), and are padded with NONE.
    """

    old: Indices
    new: Indices
    proposed: Peaks
    promise: Array  # Above 1 if the edit is worth a trial. The highest are tried first.


@dataclass(frozen=True)
class Selection:
    """Applies the rule. `prices` gives each peak of a set its price, which may be infinite."""

    prices: Callable[[Peaks], Array]
    z: float  # The standard errors that a peak needs if nothing was known of it.

    def __call__(self, fit: Fit) -> Fit:
        """Refit, remove what the start has too many, insert what it lacks, and remove again."""
        settled = None
        for propose in (self._removals, self._insertions, self._removals):
            if fit is not settled:
                fit = settled = refit(fit)
                overall = misfit(fit).overall
            fit = self._exhaust(fit, propose, overall)
        return fit

    def _exhaust(self, fit: Fit, propose: Callable[[Fit, float], Edits], overall: float) -> Fit:
        """Try edits until each has been refused since its surroundings last changed."""
        first = fit
        refused: set[bytes] = set()
        edits = propose(fit, overall)
        for _ in range(MOST_ROUNDS):
            pool = fit.peaks + edits.proposed
            members = np.hstack([edits.old, np.where(edits.new == NONE, NONE, len(fit.peaks) + edits.new)])
            chosen, site = _apart(fit.model, pool, members, edits.promise, refused, len(fit.peaks))
            if not len(chosen):
                break
            after = self._try(first, fit, overall, pool, members[chosen], site)
            if after is not fit:
                fit, edits = after, propose(after, overall)
        return fit

    def _try(self, first: Fit, fit: Fit, overall: float, pool: Peaks, members: Indices, site: Indices) -> Fit:
        """Make all these edits, refit around them, and keep those that the rule supports."""
        count, model = len(members), fit.model
        old = np.flatnonzero(site[: len(fit.peaks)] != NONE)
        start = np.setdiff1d(np.flatnonzero(site != NONE), members[:, :2])
        places = len(fit.peaks) - len(old) + np.arange(len(start))
        trial = refit(fit.exchanged(old, pool[start]), ROUGH, places)
        new = trial.peaks[places]

        # ‖r‖² − ‖r′‖² = ⟨change of the model, r + r′⟩, which is a sum over the sites.
        def worth(peaks: Peaks, sites: Indices) -> Array:
            each = model.images(peaks) @ (fit.residual + trial.residual)
            return sums(sites, each, count), sums(sites, width_penalty(model, peaks), count)

        (a, p), (b, q) = worth(new, site[start]), worth(pool[old], site[old])
        centres = pool[np.where(members[:, 0] == NONE, members[:, 2], members[:, 0])]
        variance = np.min([variance_near(each, centres, overall) for each in (first, fit, trial)], axis=0)
        before = sums(site[old], self.prices(fit.peaks)[old], count)
        after = sums(site[start], self.prices(trial.peaks)[places], count)
        fewer = (members[:, :2] != NONE).sum(axis=1) > (members[:, 2:] != NONE).sum(axis=1)
        made = np.where(np.isinf(before), fewer, after - (a - b - p + q) / variance < before)
        if T("DEBUG", 0):
            for k in range(count): print(members[k], centres.position[k], centres.width[k].round(2), "gain", (a-b)[k].round(1), (q-p)[k].round(1), "var", variance[k].round(2), before[k], after[k], made[k], new.position[site[start]==k].round(2).tolist(), new.width[site[start]==k].round(2))
        if not made.any():
            return fit
        return fit.exchanged(old[made[site[old]]], new[made[site[start]]])

    def _removals(self, fit: Fit, overall: float) -> Edits:
        """Merge each doubtful peak with its nearest neighbour, or drop it if it has none."""
        model, peaks = fit.model, fit.peaks
        # Wald's test estimates what χ² would rise by.
        promise = SLACK * self.prices(peaks) * variance_near(fit, peaks, overall) * fit.errors(ROUGH)[0] ** 2
        doubtful = np.flatnonzero(promise > 1)
        other = _nearest(model, peaks)[doubtful]
        merges = np.flatnonzero(other != NONE)
        merged = model.pool(peaks[np.append(doubtful[merges], other[merges])], np.tile(np.arange(len(merges)), 2))
        new = np.full((len(doubtful), 2), NONE)
        new[merges, 0] = np.arange(len(merges))
        return Edits(np.sort(np.column_stack([doubtful, other]))[:, ::-1], new, merged, promise[doubtful])

    def _insertions(self, fit: Fit, overall: float) -> Edits:
        """Split each peak that looks too long, and add one at each maximum of the residual."""
        long, halves, evidence = _halves(fit, self.z**2 * overall / SLACK / T("SS", 1))
        found, score = _overlooked(fit, self.z * np.sqrt(overall))
        old, new = np.full((2, len(long) + len(found), 2), NONE)
        old[: len(long), 0] = long
        new[: len(long)] = np.arange(2 * len(long)).reshape(2, -1).T
        new[len(long) :, 0] = len(halves) + np.arange(len(found))
        return Edits(old, new, halves + found, np.append(evidence, score**2))


def _nearest(model: Model, peaks: Peaks) -> Indices:
    """Each peak's nearest neighbour, or NONE."""
    i, j, distance = model.pairs(peaks)
    order = np.argsort(np.tile(distance, 2), kind="stable")
    which, first = np.unique(np.append(i, j)[order], return_index=True)
    nearest = np.full(len(peaks), NONE)
    nearest[which] = np.append(j, i)[order][first]
    return nearest


def _halves(fit: Fit, least: float) -> tuple[Indices, Peaks, Array]:
    """The peaks that are longer than usual along some axis, their halves, and the χ² for that.

    Halves at ±h add h² to a peak's variance along their axis. For a Gaussian g, that is h²/2 times
    the second derivative, whose squared norm is ‖g‖²/2 once the mass has adjusted.
    """
    model, peaks, d = fit.model, fit.peaks, len(fit.model.axes)
    moments = (model.strains(peaks, 1e-2) @ fit.residual).reshape(d, d, -1).T
    strengths, axes = np.linalg.eigh(moments)
    information = np.maximum(squared_norms(model.images(peaks)) / 2, EPS)
    usual = model.usual_width(peaks.position) / peaks.width
    excess = 2 * strengths[:, -1] / information + np.maximum(1 - usual**2, 0)
    evidence = np.maximum(excess, 0) ** 2 * information / 4
    long = np.flatnonzero(evidence > least)
    peaks, half = peaks[long], np.sqrt(excess[long].clip(0.1, T("HALF", 0.7)))
    shift = axes[long, :, -1] * np.outer(half * peaks.width, model.resolution)
    mass, width = peaks.mass / 2, peaks.width * np.sqrt(1 - half**2 / d)
    first, second = (model.peaks(peaks.position + sign * shift, mass, width) for sign in (-1, 1))
    return long, first + second, evidence[long]


def _overlooked(fit: Fit, least: float) -> tuple[Peaks, Array]:
    """Peaks at the maxima of the smoothed residual, and their standard errors there."""
    model = fit.model
    probes, score = model.maxima(fit.residual, least / np.sqrt(SLACK))
    # Beside a peak, the fit has already taken up a part of what is missing.
    keep = (score > least) | (_nearest(model, probes + fit.peaks)[: len(probes)] >= len(probes))
    probes, score = probes[keep], score[keep]
    size = np.sqrt(squared_norms(model.jacobian(probes, 1e-2))[: len(probes)])
    return probes.scaled(score / np.maximum(size, EPS)), score


def _apart(model: Model, pool: Peaks, members: Indices, promise: Array, tried: set[bytes], count: int) -> tuple[Indices, Indices]:
    """The most promising new edits that share no neighbour, and for each peak its edit or NONE."""
    site, chosen = np.full(len(pool), NONE), []
    taken = np.zeros(len(pool), bool)
    if not len(members):
        return np.arange(0), site
    i, j, _ = model.pairs(pool)
    neighbours = [[k] for k in range(len(pool))]
    for a, b in zip(i.tolist(), j.tolist(), strict=True):
        neighbours[a].append(b)
        neighbours[b].append(a)
    for edit in np.argsort(-promise, kind="stable"):
        own = members[edit][members[edit] != NONE]
        around = np.concatenate([neighbours[k] for k in own])
        key = pool.position[own].tobytes() if members[edit, 0] == NONE else pool.position[own[own < count]].tobytes()
        if key not in tried and (site[around] == NONE).all():
            site[around[around < count]] = site[own] = len(chosen)
            chosen.append(edit)
            tried.add(key)
    return np.array(chosen, np.intp), site
