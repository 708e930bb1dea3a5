"""Which peak belongs to which listed line, and how the list's intensities scale to areas.

A transport plan may split a line, and with p = 1 it is indifferent to crossings. The table needs
one peak a line, so it takes the most likely one-to-one plan: shifts tend to resemble each other,
and areas the listed ones. How closely they do is learnt from the spectrum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import Model, Peaks, fwhm_of
from kr_cvx._peaks.noise import CLEAR
from kr_cvx._util.arrays import Array, Indices

ODDS = 7.0  # The log odds of one line that moved, against one that vanished and one that is new.
STRAYS = 0.1  # The share of lines whose shift, or whose area, follows no pattern.
LOOSE_SHIFT = 0.7  # The scatter of such shifts about zero, in reaches.
LOOSE_AREA = 1.5  # And that of the logarithm of their area over the expected one.
TIGHTEST = 0.15  # The least scatter of shifts, in widths, and of log areas.
LADDER = 3.0  # The ratio of one scatter that is tried to the next.
PREFERENCE = 0.25  # Without intensities, the log odds in favour of a peak e times stronger.
AS_LISTED = 0.4  # An area within this share of the listed one confirms the list.
RESOLVED = 0.9  # In widths. Closer peaks count as one, unless both are listed: then half a width.


@dataclass(frozen=True)
class Catalogue:
    """Lines in ascending order, how far they may move, and what is known of where they went."""

    position: Array
    reach: float
    intensities: Array | None = None
    scale: float = np.nan  # The area of a line of unit intensity.
    offset: float = 0.0  # The shift that most lines share, in reaches.
    shift_scatter: float = LOOSE_SHIFT
    area_scatter: float = LOOSE_AREA / LADDER

    @property
    def expected(self) -> Array:
        """The lines' areas, or NaN for all."""
        if self.intensities is None:
            return np.full(len(self.position), np.nan)
        return self.scale * self.intensities

    def in_reach(self, peaks: Peaks) -> tuple[Indices, Indices]:
        """The pairs of a peak and a line that could have moved to it."""
        return within(peaks.position, self.position[:, None], self.reach)

    def pair(self, peaks: Peaks) -> Indices:
        """For each peak its line, or NONE."""
        return self._plan(peaks, self.in_reach(peaks))[0]

    def areas(self, peaks: Peaks) -> Array:
        """The mass of each line's peak, or zero."""
        line, areas = self.pair(peaks), np.zeros(len(self.position))
        areas[line[line != NONE]] = peaks.mass[line != NONE]
        return areas

    def prices(self, model: Model, peaks: Peaks, z: float) -> Array:
        """What each peak must gain in χ²: z², and less if a line claims it.

        Of two that are not resolved, the weaker cannot stay. Of two that overlap and both have
        the listed areas, it needs no evidence against one broad peak.
        """
        line = self.pair(peaks)
        prices = np.where(line == NONE, z, min(CLEAR, z)) ** 2.0
        order = np.argsort(peaks.position[:, 0])
        both = np.array([order[:-1], order[1:]])
        weaker = np.where(peaks.mass[both[0]] < peaks.mass[both[1]], *both)
        fwhm = fwhm_of(model.kernel) * model.usual_width(peaks.position[weaker])
        gap = np.diff(peaks.position[order, 0]) / fwhm
        ratio = np.append(self.expected, np.nan)[line] / peaks.mass
        as_listed = (np.abs(ratio - 1) < AS_LISTED)[both].all(axis=0)
        prices[weaker[as_listed & (gap < RESOLVED)]] = 0
        prices[weaker[gap < np.where((line[both] != NONE).all(axis=0), 1 / 2, RESOLVED)]] = np.inf
        return prices

    def learn(self, peaks: Peaks, fwhm: float, find_scale: bool) -> Catalogue:
        """The same lines, with the offset, the scatters and the scale that suit these peaks."""
        pairs = self.in_reach(peaks)

        def evidence(candidate: Catalogue) -> float:
            # One of many tight patterns fits by chance more easily than the single loose one.
            chance = np.log(candidate.shift_scatter / 2) if candidate.offset else 0
            return candidate._plan(peaks, pairs)[1] + chance

        guesses = [self]
        shifts = (peaks.position[pairs[0], 0] - self.position[pairs[1]]) / self.reach
        if (
            find_scale
        ):  # From the strongest peak in each line's reach, and from a plan without areas.
            strongest = np.zeros(len(self.position))
            np.maximum.at(strongest, pairs[1], peaks.mass[pairs[0]])
            guesses = self._scaled_to(strongest) + self._scaled_to(self.areas(peaks))
        best = max(
            (each for guess in guesses for each in guess._patterns(shifts, fwhm)), key=evidence
        )
        for _ in range(2):
            best = max(best._scaled_to(best.areas(peaks)), key=evidence) if find_scale else best
            scatters = _ladder(LOOSE_AREA, TIGHTEST)
            best = max((replace(best, area_scatter=each) for each in scatters), key=evidence)
        return best

    def _plan(self, peaks: Peaks, pairs: tuple[Indices, Indices]) -> tuple[Indices, float]:
        """The best plan, and its log odds against pairing nothing."""
        peak, line = pairs
        shift, mass = (peaks.position[peak, 0] - self.position[line]) / self.reach, peaks.mass[peak]
        odds = ODDS + _log_density(shift, self.offset, self.shift_scatter, LOOSE_SHIFT)
        if np.isnan(self.scale):
            odds += PREFERENCE * np.log(mass / mass.min(initial=np.inf))
        else:
            ratio = np.maximum(self.expected[line] / mass, np.finfo(float).tiny)
            odds += _log_density(np.log(ratio), 0, self.area_scatter, LOOSE_AREA)
        plan = match(len(peaks), peak, line, odds)
        return plan, float(odds[plan[peak] == line].sum())

    def _patterns(self, shifts: Array, fwhm: float) -> Iterator[Catalogue]:
        """No pattern, then common shifts near the possible ones, shared ever more tightly."""
        yield self
        for scatter in _ladder(LOOSE_SHIFT, TIGHTEST * fwhm / self.reach)[1:]:
            for step in np.unique(np.append(0, np.round(shifts / scatter).clip(-20, 20))):
                yield replace(self, offset=step * scatter, shift_scatter=scatter)

    def _scaled_to(self, areas: Array) -> list[Catalogue]:
        """With the intensity-weighted median of area over intensity, among the lines seen.

        If the plain median is far from it, a dominant line may have faded, so that is offered too.
        """
        if self.intensities is None or not (seen := (areas > 0) & (self.intensities > 0)).any():
            return [self]
        ratios = areas[seen] / self.intensities[seen]
        order = np.argsort(ratios)
        weights = self.intensities[seen][order]
        # Interpolated, so that rounding cannot tip it from one of two equal lines to the other.
        weighted = np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, ratios[order])
        plain = np.median(ratios)
        scales = [weighted, plain] if abs(np.log(plain / weighted)) > LOOSE_AREA / 2 else [weighted]
        return [replace(self, scale=float(scale)) for scale in scales]


def _ladder(loose: float, tight: float) -> Array:
    """Scatters in equal ratios of about LADDER, from the loose one down to the tight one."""
    steps = max(round(np.log(loose / tight) / np.log(LADDER)), 0)
    return np.geomspace(loose, tight, steps + 1)


def _log_density(values: Array, centre: float, scatter: float, loose: float) -> Array:
    """Of a normal law mixed with a loose one about zero, relative to the loose one's peak."""
    usual = np.log((1 - STRAYS) * loose / scatter) - ((values - centre) / scatter) ** 2 / 2
    return np.logaddexp(usual, np.log(STRAYS) - (values / loose) ** 2 / 2)
