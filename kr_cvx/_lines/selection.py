"""From the atoms of a convex solution to the peaks that the data support."""

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._arrays import Array, Indices
from kr_cvx._lines.grouping import group_atoms, merged
from kr_cvx._lines.pairing import NONE, Catalogue
from kr_cvx._lines.peaks import Peaks
from kr_cvx._lines.refit import EXACT, Refit, descend, settle
from kr_cvx._lines.samples import Samples
from kr_cvx._measure import Measure

VISIBLE = 3.0  # In standard errors: the evidence that a listed line needs.
RESOLVED, RESOLVED_IF_LISTED = 0.9, 0.5  # In widths. Closer peaks count as one.
AS_LISTED = 1.5  # A mass within this factor of the expected one confirms the list.
MOST_SPLITS = 4  # Rounds of splitting, each of which can double the peaks under a maximum.


@dataclass(frozen=True)
class Selection:
    """Decides how many peaks there are. One that no line claims needs `z` standard errors."""

    samples: Samples
    catalogue: Catalogue
    z: float

    def refit(self, measure: Measure) -> Refit:
        """Start with a peak under each maximum, split blends, and remove what is not needed."""
        fit = settle(self.samples, group_atoms(self.samples, measure), 1.0)
        fit = self._settle(fit, fit.peaks)
        for _ in range(MOST_SPLITS):
            # An unsplit blend leaves a misfit, which must not count against its neighbours yet.
            while len(peaks := _without_weak(fit, VISIBLE)) < len(fit.peaks):
                fit = self._settle(fit, peaks)
            if len(peaks := self._split(fit)) == len(fit.peaks):
                break
            fit = self._settle(fit, peaks)
        rich = fit
        while len(peaks := self._simplified(fit, rich)) < len(fit.peaks):
            fit = self._settle(fit, peaks)
        return settle(self.samples, fit.peaks, fit.typical_width, EXACT)

    def _settle(self, fit: Refit, peaks: Peaks) -> Refit:
        found = settle(self.samples, peaks, fit.typical_width)
        ordered = (np.diff(found.peaks.position) >= 0).all()
        return found if ordered else Refit(self.samples, found.peaks.in_order())

    def _simplified(self, fit: Refit, rich: Refit) -> Peaks:
        if not len(fit.peaks):
            return fit.peaks
        nearest = np.abs(fit.peaks.position[:, None] - rich.peaks.position).argmin(axis=1)
        noise = np.minimum(fit.misfit.local, rich.misfit.local[nearest])
        listed = self.catalogue.pair(fit.peaks) != NONE
        needed = np.where(listed, min(VISIBLE, self.z), self.z) * np.sqrt(noise)
        peaks = self._join(fit, noise)
        return peaks if len(peaks) < len(fit.peaks) else _without_weak(fit, needed)

    def _split(self, fit: Refit) -> Peaks:
        """The peaks, with two in the place of each that is clearly two."""
        peaks, fwhm = fit.peaks, self.samples.fwhm(fit.peaks)
        unclaimed = self.catalogue.areas(peaks, self.catalogue.pair(peaks)) == 0
        wanted = self.catalogue.within_reach(peaks)[unclaimed].any(axis=0)
        broad = np.log(peaks.width / fit.typical_width) > 2 * fit.errors[2]
        changes = []
        for k in range(len(peaks)):
            near = Neighbourhood(fit, np.array([k]))
            starts = near.with_shoulder()
            if broad[k] or (wanted[k] and not peaks.free[k]):
                starts.append(near.halved())
            if not starts:
                continue
            one = near.fit_one()
            for two in map(near.fit_two, starts):
                noise = max(fit.misfit.overall, 0)
                excess = two.chi2 - noise * two.freedom
                noise = max(noise, EXPLAINED * excess / self.z**2)
                changes.append(
                    (self._case_for_two(near, one, two, noise), near.chosen, two.peaks[:2])
                )
        return _apply(peaks, fwhm, changes)

    def _join(self, fit: Refit, noise: Array) -> Peaks:
        """The peaks, with one in the place of each two that are not clearly two."""
        peaks, fwhm = fit.peaks, self.samples.fwhm(fit.peaks)
        changes = []
        for k in np.flatnonzero(np.diff(peaks.position) < fwhm[1:] + fwhm[:-1]):
            near = Neighbourhood(fit, np.array([k, k + 1]))
            one, two = near.fit_one(), near.as_it_is()
            case = self._case_for_two(near, one, two, noise[near.chosen].min())
            changes.append((-case, near.chosen, one.peaks[:1]))
        return _apply(peaks, fwhm, changes)

    def _case_for_two(self, near: "Neighbourhood", one: Refit, two: Refit, noise: float) -> float:
        """The gain in χ² from one peak to two, less what is asked of it; positive if enough."""
        both = two.peaks[:2]
        lines = self.catalogue.pair(both + near.fit.peaks.without(near.chosen))[:2]
        if (lines == NONE).any():
            asked, least = self.z**2, RESOLVED
        else:
            expected = self.catalogue.expected[lines]
            confirmed = (both.mass < AS_LISTED * expected) & (expected < AS_LISTED * both.mass)
            asked, least = -2 if confirmed.all() else VISIBLE**2, RESOLVED_IF_LISTED
        gap = np.ptp(both.position) / (near.fit.typical_width * near.fwhm)
        if gap < least:
            return float((gap - least) * 1e30)
        return (one.chi2 - two.chi2) / noise - asked


EXPLAINED = 1.0


class Neighbourhood:
    """Quick trials on one or two chosen peaks. Their neighbours may move, and the rest is held."""

    def __init__(self, fit: Refit, chosen: Indices) -> None:
        samples, peaks = fit.samples, fit.peaks
        fwhm = samples.fwhm(peaks)
        left, right = peaks.position - 1.5 * fwhm, peaks.position + 1.5 * fwhm
        near = (left < right[chosen].max()) & (right > left[chosen].min())
        lower = min(left[near].min(), (left - 1.5 * fwhm)[chosen].min())
        upper = max(right[near].max(), (right + 1.5 * fwhm)[chosen].max())
        first, stop = samples.between(lower, upper)
        rows = slice(max(first - 1, 0), stop + 1)
        x, sigma = samples.x[rows], samples.sigma[rows]
        level = np.ones((len(x), min(samples.columns.shape[1], 1)))
        rest = replace(
            samples,
            x=x,
            y=(samples.y - fit.fitted)[rows],
            sigma=sigma,
            stretch=samples.stretch[rows],
            columns=level,
        )
        self.samples = replace(rest, y=rest.y + rest.curve(peaks[near]))
        near[chosen] = False
        self.fit, self.chosen, self.peaks, self.others = fit, chosen, peaks[chosen], peaks[near]
        self.fwhm = float(samples.fwhm_at(self.peaks.position).mean())

    def as_it_is(self) -> Refit:
        return descend(self.samples, self.peaks + self.others)

    def fit_one(self) -> Refit:
        one = merged(self.samples, self.peaks, np.zeros(len(self.peaks), int))
        return descend(self.samples, replace(one, free=np.array([True])) + self.others)

    def fit_two(self, start: Peaks) -> Refit:
        placed = descend(self.samples, start + self.others)
        return settle(self.samples, placed.peaks, self.fit.typical_width)

    def halved(self) -> Peaks:
        """Two equal peaks that are together as broad as the chosen one."""
        typical = self.fit.typical_width
        half = 0.45 * self.fwhm * np.sqrt(max(self.peaks.width[0] ** 2 - typical**2, 0.4))
        width = max(typical, 0.6 * self.peaks.width[0])
        return Peaks.at(self.peaks.position + [-half, half], self.peaks.mass.repeat(2) / 2, width)

    def with_shoulder(self) -> list[Peaks]:
        """The chosen peak and the further one that the residual asks for most, if it asks."""
        now = Refit(self.samples, self.peaks + self.others)
        steps = np.linspace(0.6, 2.4, 7) * self.samples.fwhm(self.peaks)
        places = self.peaks.position + np.append(-steps, steps)
        places = np.clip(places, self.samples.x[0], self.samples.x[-1])
        trials = Peaks.at(places, np.ones(len(places)), self.fit.typical_width)
        rows = now.unexplained(self.samples.whiten(self.samples.profiles(trials)[0]))
        sizes = np.linalg.norm(rows, axis=1)
        scores = np.divide(rows @ now.residual, sizes, out=0 * sizes, where=sizes > 0)
        best = np.argmax(scores, keepdims=True)
        if scores[best] < VISIBLE * np.sqrt(self.fit.misfit.overall):
            return []
        mass = np.minimum(scores[best] / sizes[best], self.peaks.mass / 2)
        return [self.peaks + replace(trials[best], mass=mass)]


def _without_weak(fit: Refit, needed: float | Array) -> Peaks:
    """The peaks, less those with too little significance."""
    lack = 1 - fit.significance / needed
    changes = [(lack[k], np.array([k]), fit.peaks[:0]) for k in np.flatnonzero(lack > 0)]
    return _apply(fit.peaks, fit.samples.fwhm(fit.peaks), changes)


def _apply(peaks: Peaks, fwhm: Array, changes: list[tuple[float, Indices, Peaks]]) -> Peaks:
    """Make the changes of positive merit, the best first. One beside another must wait its turn."""
    gone, added, disturbed = np.arange(0), peaks[:0], np.zeros(len(peaks), bool)
    for merit, old, new in sorted(changes, key=lambda change: -change[0]):
        if merit > 0 and not disturbed[old].any():
            gone, added = np.append(gone, old), added + new
            for k in old:
                disturbed |= np.abs(peaks.position - peaks.position[k]) < fwhm + fwhm[k]
    return (peaks.without(gone) + added).in_order()
