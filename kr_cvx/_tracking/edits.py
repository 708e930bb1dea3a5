"""Changes to the number of spots that are worth a trial: drops, merges and splits."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._tracking.linking import NEW, link
from kr_cvx._tracking.model import squared_norms
from kr_cvx._tracking.refit import Fit
from kr_cvx._tracking.spots import Spots
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths

KNOWN_SHARE = 0.6  # Of z: all that a spot needs if it continues a track.
# The estimates below hold the neighbours still, so a trial can do better by about these factors.
REMOVAL_SLACK, SPLIT_SLACK = 8.0, 3.0


@dataclass(frozen=True)
class Evidence:
    """What a spot must add to the fit: `z` standard errors, and fewer if it was there before."""

    before: Spots
    max_shift: float
    z: float

    def to_stay(self, spots: Spots) -> Array:
        """The fall in χ² that each spot needs."""
        return self._needed(link(self.before, spots, self.max_shift) != NEW)

    def to_join(self, spots: Spots) -> Array:
        """The fall in χ² that a further spot beside each of these needs."""
        source = link(self.before, spots, self.max_shift)
        lost = np.delete(self.before.position, source[source != NEW], axis=0)
        return self._needed(KDTree(lost).query(spots.position)[0] <= self.max_shift)

    def _needed(self, known: Mask) -> Array:
        return np.where(known, KNOWN_SHARE * self.z, self.z) ** 2


@dataclass(frozen=True)
class Edit:
    """Other spots in the place of some, if χ² then falls by `price` times the local variance."""

    removed: Indices
    added: Spots
    price: float  # Negative if the edit saves a spot.
    promise: float  # Above 1 if the edit is expected to be made.


def removals(fit: Fit, which: Indices, evidence: Evidence) -> list[Edit]:
    """Drop each of these spots or merge it with its nearest neighbour, whichever costs less."""
    model, spots = fit.model, fit.spots
    points = spots.position / model.blur
    other = KDTree(points).query(points[which], k=[min(2, len(spots))])[1][:, 0]
    pairs = spots[np.append(which, other)]
    merged = model.confine(pairs.pooled(np.tile(np.arange(len(which)), 2), model.blur))
    own = model.draw(spots[which]).matrix
    both = own + model.draw(spots[other]).matrix - model.draw(merged).matrix
    rise = np.array([squared_norms(lost) + 2 * (lost @ fit.residual) for lost in (own, both)])
    stay = evidence.to_stay(spots)
    saving = np.array([stay[which], np.maximum(stay[which], stay[other]) * (other != which)])
    drop, merge = saving * fit.variance_under(spots[which]) / np.maximum(rise, EPS)
    twins = 2 * lengths(points[which] - points[other]) < spots.width[which] + spots.width[other]
    merge = np.maximum(merge, twins * (other != which) * 2 / REMOVAL_SLACK)
    # Neighbours that are each other's nearest propose the same merge.
    merges = {
        frozenset(pair): Edit(np.array(pair), merged[np.array([k])], -saving[1, k], merge[k])
        for k, pair in enumerate(zip(which, other, strict=True))
        if merge[k] > max(drop[k], 1 / REMOVAL_SLACK)
    }
    drops = [
        Edit(which[[k]], Spots.none(points.shape[1]), -saving[0, k], drop[k])
        for k in np.flatnonzero(drop >= np.maximum(merge, 1 / REMOVAL_SLACK))
    ]
    return [*merges.values(), *drops]


def splits(fit: Fit, which: Indices, evidence: Evidence) -> list[Edit]:
    """Halve each of these spots along the axis in which the residual shows it to be longest.

    Halves at ±h (in σ) add h²/2 times the second derivative to a spot's image g, and that
    derivative has the squared norm ‖g‖²/2 once the mass has adjusted.
    """
    model, spots, d = fit.model, fit.spots[which], len(fit.model.shape)
    profiles = model.draw(spots)
    misfit = profiles.values * fit.residual[profiles.pixel]
    moments = [[profiles.sums(misfit * a * b) for a in profiles.offsets] for b in profiles.offsets]
    strengths, axes = np.linalg.eigh(np.transpose(moments))
    excess = np.maximum(strengths[:, -1], 0)
    left_by_width = 1 if model.fixed_width else 1 - 1 / d
    information = np.maximum(left_by_width * profiles.sums(profiles.values**2) / 2, EPS)
    price = evidence.to_join(fit.spots)[which]
    promise = excess**2 / information / price
    half = np.sqrt(np.clip(2 * excess / information, 0.1, 1))
    shift = axes[:, :, -1] * (half * spots.width)[:, None] * model.blur
    mass, width = spots.mass / 2, spots.width * np.sqrt(1 - half**2 / d)
    first, second = (Spots(spots.position + sign * shift, mass, width) for sign in (-1, 1))
    halves = model.confine(first + second)
    return [
        Edit(which[[k]], halves[np.array([k, k + len(which)])], price[k], promise[k])
        for k in np.flatnonzero(promise > 1 / SPLIT_SLACK)
    ]
