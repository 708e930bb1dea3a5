"""From the atoms of a convex solution to the peaks that the data support."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._lines.grouping import group_atoms
from kr_cvx._lines.pairing import NONE, Catalogue
from kr_cvx._lines.peaks import Peaks
from kr_cvx._lines.refit import EXACT, ROUGH, Effort, Refit, settle
from kr_cvx._lines.samples import Samples
from kr_cvx._lines.trials import Trials
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._workflows.parameters import NORMAL_QUARTILE

VISIBLE = 3.0  # In standard errors: the evidence that a listed line needs.
RESOLVED, RESOLVED_IF_LISTED = 0.9, 0.5  # In widths. Closer peaks count as one.
AS_LISTED = 1.5  # A mass within this factor of the expected one confirms the list.
CONFIRMED = -2.0  # Two such peaks may fit this much worse in χ² than one broad peak, and stay.
PROMISING = 0.8  # The share of z that a peak must show in the residual, before it is fitted.
MOST_ROUNDS = 4  # Of adding peaks. Each can double those under a maximum.


class Change(NamedTuple):
    """Peaks to take out, and those to put in their place."""

    merit: float
    old: Indices
    new: Peaks


@dataclass(frozen=True)
class Selection:
    """Decides how many peaks there are. One that no line claims needs `z` standard errors."""

    samples: Samples
    catalogue: Catalogue
    z: float

    def refit(self, measure: Measure) -> Refit:
        """Start with a peak under each maximum, add what is missing, and remove what is idle."""
        fit = settle(self.samples, group_atoms(self.samples, measure), 1.0)
        fit = self._changed(fit, [])  # Now with the typical width.
        for _ in range(MOST_ROUNDS):
            # An unsplit blend leaves a misfit, which must not count against its neighbours yet.
            fit = self._pruned(fit)
            if not (changes := [*self._splits(fit), *self._overlooked(fit)]):
                break
            fit = self._changed(fit, changes)
        fullest = fit
        while changes := self._simplifications(fit, fullest):
            fit = self._changed(fit, changes)
        return self._pruned(self._changed(fit, [], EXACT), EXACT)

    def _pruned(self, fit: Refit, effort: Effort = ROUGH) -> Refit:
        """The fit without the peaks that would not count even if σ and the model were right."""
        while changes := list(_removals(fit, min(VISIBLE, self.z))):
            fit = self._changed(fit, changes, effort)
        return fit

    def _changed(self, fit: Refit, changes: list[Change], effort: Effort = ROUGH) -> Refit:
        """The fit after the changes, the best first. One beside another must wait its turn."""
        peaks, fwhm = fit.peaks, self.samples.fwhm(fit.peaks)
        gone, added, disturbed = np.arange(0), peaks[:0], np.zeros(len(peaks), bool)
        for _, old, new in sorted(changes, key=lambda change: -change.merit):
            if not disturbed[old].any():
                gone, added = np.append(gone, old), added + new
                for k in old:
                    disturbed |= np.abs(peaks.position - peaks.position[k]) < fwhm + fwhm[k]
        start = (peaks.without(gone) + added).in_order()
        found = settle(self.samples, start, fit.typical_width, effort)
        crossed = (np.diff(found.peaks.position) < 0).any()
        return replace(found, peaks=found.peaks.in_order()) if crossed else found

    def _splits(self, fit: Refit) -> Iterator[Change]:
        """Two peaks for each that is clearly two."""
        peaks, noise = fit.peaks, fit.misfit.overall
        wanted = self.catalogue.within_reach(peaks)[self.catalogue.areas(peaks) == 0].any(axis=0)
        broad = np.log(peaks.width / fit.typical_width) > 2 * fit.errors[2]
        for k in range(len(peaks)):
            trials = Trials(fit, np.array([k]))
            shoulder = trials.with_shoulder(VISIBLE * np.sqrt(noise))
            halves = trials.as_halves() if broad[k] or (wanted[k] and not peaks.free[k]) else None
            if shoulder or halves:
                one = trials.as_one()
            for two in filter(None, (shoulder, halves)):
                # A new peak must also explain most of the misfit, or it only mends the shape.
                remaining = (two.chi2 - noise * two.freedom) / self.z**2
                if (merit := self._case_for_two(trials, one, two, max(noise, remaining))) > 0:
                    yield Change(merit, trials.chosen, two.peaks[:2])

    def _overlooked(self, fit: Refit) -> Iterator[Change]:
        """Peaks that stand clear in the residual. One γ cannot suit every σ and every width."""
        places = self.samples.lattice(per_width=2)
        fwhm = self.samples.fwhm_at(places)
        score, precision = fit.leftover.matched_filter(places, fit.typical_width)
        taken, room = fit.peaks.position, 2 * self.samples.fwhm(fit.peaks)
        scatter = max(np.median(np.abs(score)) / NORMAL_QUARTILE, 1)
        for k in np.argsort(-score)[: np.sum(score > PROMISING * self.z * scatter)]:
            if (np.abs(places[k] - taken) > room).all():
                taken, room = np.append(taken, places[k]), np.append(room, 2 * fwhm[k])
                found = Peaks.at(places[[k]], score[[k]] / precision[k], fit.typical_width)
                yield Change(score[k], np.arange(0), found)

    def _simplifications(self, fit: Refit, fullest: Refit) -> list[Change]:
        """Joins, or else removals. The misfit that earlier ones left does not count."""
        if not len(fit.peaks):
            return []
        nearest = np.abs(fit.peaks.position[:, None] - fullest.peaks.position).argmin(axis=1)
        noise = np.minimum(fit.misfit.local, fullest.misfit.local[nearest])
        needed = np.where(self.catalogue.pair(fit.peaks) == NONE, self.z, min(VISIBLE, self.z))
        return list(self._joins(fit, noise)) or list(_removals(fit, needed * np.sqrt(noise)))

    def _joins(self, fit: Refit, noise: Array) -> Iterator[Change]:
        """One peak for each two that are not clearly two."""
        fwhm = self.samples.fwhm(fit.peaks)
        for k in np.flatnonzero(np.diff(fit.peaks.position) < fwhm[1:] + fwhm[:-1]):
            trials = Trials(fit, np.array([k, k + 1]))
            one, two = trials.as_one(), trials.as_they_are()
            if (merit := -self._case_for_two(trials, one, two, noise[trials.chosen].min())) > 0:
                yield Change(merit, trials.chosen, one.peaks[:1])

    def _case_for_two(self, trials: Trials, one: Refit, two: Refit, noise: float) -> float:
        """The gain in χ² from one peak to two, less what is asked of it; positive if enough."""
        both = two.peaks[:2]
        lines = self.catalogue.pair(both + trials.distant)[:2]
        if (lines == NONE).any():
            asked, least = self.z**2, RESOLVED
        else:
            expected = self.catalogue.expected[lines]
            as_listed = (both.mass < AS_LISTED * expected) & (expected < AS_LISTED * both.mass)
            asked, least = CONFIRMED if as_listed.all() else VISIBLE**2, RESOLVED_IF_LISTED
        if np.ptp(both.position) < least * trials.typical * trials.fwhm:
            return -np.inf
        return (one.chi2 - two.chi2) / noise - asked


def _removals(fit: Refit, needed: float | Array) -> Iterator[Change]:
    """Nothing for each peak of too few standard errors."""
    lack = 1 - fit.significance / needed
    return (Change(lack[k], np.array([k]), fit.peaks[:0]) for k in np.flatnonzero(lack > 0))
