"""How many peaks the data hold.

One rule decides: a change is made if it lowers χ²/variance + the sum of the peaks' prices. The
variance is that of the residuals nearby, and a price is the square of the standard errors that a
peak needs. Dropping, merging, adding and splitting differ only in what they propose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._geometry.measure import Measure
from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import PeakModel, Peaks, squared_norms
from kr_cvx._peaks.noise import Noise
from kr_cvx._peaks.refit import ROUGH, Fit, converge, refit
from kr_cvx._util.arrays import EPS, Array, Indices, sums

POOL_RADIUS = 1.5  # In resolutions. A convex solve often spends several atoms this close on a peak.
SLACK = 4.0  # A trial may do this many times better in χ² than its linear estimate.


def pool_atoms(model: PeakModel, measure: Measure) -> Peaks:
    """Peaks from a convex solution. Each atom, from the heaviest down, takes those left near it."""
    points = measure.points.reshape(-1, len(model.axes))
    atoms = model.peaks(points, measure.weights)[measure.weights > 0]
    points = atoms.position / model.resolution
    near = KDTree(points).query_ball_point(points, POOL_RADIUS * atoms.width)
    leader = np.full(len(atoms), NONE)
    for atom in np.argsort(-atoms.mass):
        if leader[atom] == NONE:
            leader[[other for other in near[atom] if leader[other] == NONE]] = atom
    return model.pool(atoms, np.unique(leader, return_inverse=True)[1])


class Edit(NamedTuple):
    """Peaks to take out and peaks to put in, by their places in the fit's and the proposed ones."""

    promise: float  # The highest are tried first.
    old: list[int]
    new: list[int]


Variance = Callable[[Fit, Peaks], Array]
Proposer = Callable[[Fit], tuple[list[Edit], Peaks]]


@dataclass(frozen=True)
class Selection:
    """Applies the rule."""

    prices: Callable[[Peaks], Array]  # For each of a whole set. An infinite one forbids a peak.
    z: float  # The standard errors that a peak needs if nothing was known of it.

    def __call__(self, fit: Fit) -> Fit:
        """Refit, remove what the start has too much, insert what it lacks, and remove again."""
        return self.prune(*self.fullest(fit))

    def fullest(self, fit: Fit) -> tuple[Fit, Noise]:
        """The fit before the last removals, and its noise."""
        # The misfit that a missing peak leaves must not count against its neighbours, so the first
        # removals take σ at its word, and the last ones the variance of the fullest fit.
        fit = self._remove(converge(fit, ROUGH)[0], lambda _, peaks: np.ones(len(peaks)))
        noise = Noise.of(fit)
        propose = partial(self._insertions, noise.variance)
        fullest = self._exhaust(fit, propose, noise.against)
        return fullest, noise if fullest is fit else Noise.of(fullest)

    def prune(self, fit: Fit, noise: Noise) -> Fit:
        """Remove the peaks that are not worth their price, against the variance around each."""
        return self._remove(fit, lambda _, peaks: noise.against(fit, peaks))

    def _remove(self, fit: Fit, variance: Variance) -> Fit:
        return self._exhaust(fit, partial(self._removals, variance), variance)

    def _exhaust(self, start: Fit, propose: Proposer, variance: Variance) -> Fit:
        """Try edits until each has been refused since its peaks last moved."""
        fit, tried = start, set[bytes]()
        edits, pool = propose(fit)
        while True:
            chosen, site = _apart(fit, pool, edits, tried)
            if not chosen:
                return fit if fit is start else refit(fit)
            if (changed := self._try(fit, pool, chosen, site, variance)) is not fit:
                fit, (edits, pool) = changed, propose(changed)

    def _try(
        self, fit: Fit, pool: Peaks, edits: list[Edit], site: Indices, variance: Variance
    ) -> Fit:
        """Make all these edits, refit around them, and keep those that the rule supports."""
        model, count = fit.model, len(edits)
        old = np.flatnonzero(site[: len(fit.peaks)] != NONE)
        new = np.setdiff1d(np.flatnonzero(site != NONE), [k for edit in edits for k in edit.old])
        places = len(fit.peaks) - len(old) + np.arange(len(new))
        trial = refit(fit.exchanged(old, pool[new]), ROUGH, places)
        centres = pool[np.array([(edit.old + edit.new)[0] for edit in edits])]
        scale = variance(trial, centres)

        def cost(state: Fit, members: Indices, sites: Indices) -> Array:
            # ‖r‖² − ‖r′‖² = ⟨change of the peaks, r + r′⟩, which is a sum over the sites.
            peaks = state.peaks[members]
            chi2 = model.width_prior(peaks).penalty - model.images(peaks) @ (
                fit.residual + trial.residual
            )
            return sums(sites, chi2 / scale[sites] + self.prices(state.peaks)[members], count)

        before, after = cost(fit, old, site[old]), cost(trial, places, site[new])
        fewer = [len(edit.new) < len(edit.old) for edit in edits]
        made = np.where(np.isinf(before), fewer, after < before)
        if not made.any():
            return fit
        return fit.exchanged(old[made[site[old]]], trial.peaks[places[made[site[new]]]])

    def _removals(self, variance: Variance, fit: Fit) -> tuple[list[Edit], Peaks]:
        """Merge each doubtful peak with its nearest neighbour, or drop it if it has none."""
        peaks, other = fit.peaks, _nearest(fit.model, fit.peaks)
        # Wald's test estimates what χ² would rise by.
        promise = SLACK * self.prices(peaks) * variance(fit, peaks) * fit.errors(ROUGH)[0] ** 2
        drop, merge = (
            np.flatnonzero((promise > 1) & case) for case in (other == NONE, other != NONE)
        )
        merged = fit.model.pool(
            peaks[np.append(merge, other[merge])], np.tile(np.arange(len(merge)), 2)
        )
        edits = [Edit(promise[k], [k], []) for k in drop.tolist()]
        edits += [
            Edit(promise[k], sorted([k, other[k]]), [n])
            for n, k in enumerate(merge.tolist(), len(peaks))
        ]
        return edits, peaks + merged

    def _insertions(self, variance: float, fit: Fit) -> tuple[list[Edit], Peaks]:
        """Split each peak that looks too long, and add one at each maximum of the residual."""
        model, peaks, count = fit.model, fit.peaks, len(fit.peaks)
        halves, elongation = halves_of(fit)
        probes, score = model.maxima(fit.residual, self.z / np.sqrt(SLACK))
        sizes = np.sqrt(squared_norms(model.jacobian(probes, ROUGH))[: len(probes)])
        pool = peaks + halves + probes.scaled(score / np.maximum(sizes, EPS))
        # Only beside a peak has the fit taken up a part of what is missing.
        beside = _nearest(model, probes + peaks)[: len(probes)] >= len(probes)
        gain = np.append(SLACK * elongation, np.where(beside, SLACK, 1) * score**2)
        promise = gain / (self.z**2 * variance)
        edits = [
            Edit(promise[k], [k], [count + k, 2 * count + k])
            if k < count
            else Edit(promise[k], [], [2 * count + k])
            for k in np.flatnonzero(promise > 1).tolist()
        ]
        return edits, pool


def _nearest(model: PeakModel, peaks: Peaks) -> Indices:
    """Each peak's nearest neighbour, or NONE."""
    i, j, distance = model.pairs(peaks)
    order = np.argsort(np.tile(distance, 2), kind="stable")
    which, first = np.unique(np.append(i, j)[order], return_index=True)
    nearest = np.full(len(peaks), NONE)
    nearest[which] = np.append(j, i)[order][first]
    return nearest


def halves_of(fit: Fit) -> tuple[Peaks, Array]:
    """Each peak halved along its longest axis, and the χ² by which it is longer than usual there.

    Halves at ±h add h² to a peak's variance along their axis. To a Gaussian g that adds h²/2 times
    its second derivative, whose squared norm is ‖g‖²/2 once the mass has adjusted.
    """
    model, peaks, d = fit.model, fit.peaks, len(fit.model.axes)
    moments = (model.strains(peaks, ROUGH) @ fit.residual).reshape(d, d, -1).T
    strengths, axes = np.linalg.eigh(moments)
    information = np.maximum(squared_norms(model.images(peaks)) / 2, EPS)
    usual = model.usual_width(peaks.position) / peaks.width
    excess = np.maximum(2 * strengths[:, -1] / information + np.maximum(1 - usual**2, 0), 0)
    half = np.sqrt(excess.clip(0.1, 0.7))
    shift = axes[:, :, -1] * np.outer(half * peaks.width, model.resolution)
    mass, width = peaks.mass / 2, peaks.width * np.sqrt(1 - half**2 / d)
    first, second = (model.peaks(peaks.position + sign * shift, mass, width) for sign in (-1, 1))
    return first + second, excess**2 * information / 4


def _apart(
    fit: Fit, pool: Peaks, edits: list[Edit], tried: set[bytes]
) -> tuple[list[Edit], Indices]:
    """The most promising untried edits that share no neighbour, and each peak's edit or NONE.

    The edits that are chosen join `tried`.
    """
    site, chosen = np.full(len(pool), NONE), list[Edit]()
    keys = [pool.position[edit.old or edit.new].tobytes() for edit in edits]
    untried = [pair for pair in zip(edits, keys, strict=True) if pair[1] not in tried]
    if not untried:
        return chosen, site
    # Only the fit's own peaks and the proposed ones can be in the way.
    live = np.union1d(np.arange(len(fit.peaks)), [k for edit, _ in untried for k in edit.new])
    live = live.astype(int)
    i, j = (live[each] for each in fit.model.pairs(pool[live])[:2])
    first, second = np.r_[live, i, j], np.r_[live, j, i]
    order = np.argsort(first, kind="stable")
    starts, neighbours = first[order].searchsorted(np.arange(len(pool) + 1)), second[order]
    for edit, key in sorted(untried, reverse=True):
        around = np.concatenate(
            [neighbours[starts[k] : starts[k + 1]] for k in edit.old + edit.new]
        )
        if key not in tried and (site[around] == NONE).all():
            site[around[around < len(fit.peaks)]] = site[edit.new] = len(chosen)
            chosen.append(edit)
            tried.add(key)
    return chosen, site
