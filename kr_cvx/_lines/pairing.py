"""Which peak belongs to which listed line, and how the list's intensities scale to areas.

A transport plan may split a line, and with p = 1 it is indifferent to crossings. The table needs
one peak a line, so it takes the most likely one-to-one plan: shifts tend to resemble each other,
and areas the listed ones. How closely they do is learnt from the spectrum.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from kr_cvx._lines.peaks import Peaks
from kr_cvx._util.arrays import Array, Indices, Mask

NONE = -1
ODDS = 7.0  # The log odds of one line that moved, against one that vanished and one that is new.
STRAYS = 0.1  # The share of lines whose shift, or whose area, follows no pattern.
LOOSE_SHIFT = 0.7  # The scatter of such shifts about zero, in reaches.
LOOSE_AREA = 1.5  # And that of the logarithm of their area over the expected one.
AREA_SCATTERS = (0.15, 0.4, LOOSE_AREA)
TIGHTEST_SHIFT = 0.15  # In widths: about the error of a weak peak's position.
PREFERENCE = 0.25  # Without intensities, the log odds in favour of a peak e times stronger.


@dataclass(frozen=True)
class Catalogue:
    """Lines in ascending order, how far they may move, and what is known of where they went."""

    position: Array
    reach: float
    intensities: Array | None = None
    scale: float = np.nan  # The area of a line of unit intensity.
    offset: float = 0.0  # The shift that most lines share, in reaches.
    shift_scatter: float = LOOSE_SHIFT
    area_scatter: float = AREA_SCATTERS[1]

    @property
    def expected(self) -> Array:
        """The lines' areas, or NaN for all."""
        if self.intensities is None:
            return np.full(len(self.position), np.nan)
        return self.scale * self.intensities

    def within_reach(self, peaks: Peaks) -> Mask:
        """A row for each line, and a column for each peak."""
        distance = np.abs(peaks.position - self.position[:, None])
        return (distance <= self.reach) & (peaks.mass > 0)

    def pair(self, peaks: Peaks) -> Indices:
        """For each peak its line, or NONE."""
        return self._plan(peaks)[0]

    def areas(self, peaks: Peaks) -> Array:
        """The mass of each line's peak, or zero."""
        line, areas = self.pair(peaks), np.zeros(len(self.position))
        areas[line[line != NONE]] = peaks.mass[line != NONE]
        return areas

    def learn(self, peaks: Peaks, fwhm: float, find_scale: bool) -> Catalogue:
        """The same lines, with the offset, the scatters and the scale that suit these peaks."""
        guesses = self._scale_guesses(peaks) if find_scale else [self]
        best = _likeliest(
            (each for guess in guesses for each in guess._shift_patterns(fwhm)), peaks
        )
        for _ in range(2):
            best = _likeliest(best._scaled_to(best.areas(peaks)), peaks) if find_scale else best
            best = _likeliest((replace(best, area_scatter=s) for s in AREA_SCATTERS), peaks)
        return best

    def _plan(self, peaks: Peaks) -> tuple[Indices, float]:
        """The best plan, and its log odds against pairing nothing."""
        rows, columns = np.nonzero(self.within_reach(peaks))
        shift, mass = (
            (peaks.position[columns] - self.position[rows]) / self.reach,
            peaks.mass[columns],
        )
        odds = ODDS + _log_density(shift, self.offset, self.shift_scatter, LOOSE_SHIFT)
        if np.isnan(self.scale):
            odds += PREFERENCE * np.log(mass / mass.min(initial=np.inf))
        else:
            ratio = np.maximum(self.expected[rows] / mass, np.finfo(float).tiny)
            odds += _log_density(np.log(ratio), 0, self.area_scatter, LOOSE_AREA)
        gain = np.zeros((len(self.position), len(peaks)))
        gain[rows, columns] = np.maximum(odds, 0)
        rows, columns = linear_sum_assignment(gain, maximize=True)
        line = np.full(len(peaks), NONE)
        line[columns] = np.where(gain[rows, columns] > 0, rows, NONE)
        return line, float(gain[rows, columns].sum())

    def _shift_patterns(self, fwhm: float) -> Iterator[Catalogue]:
        """No pattern, then common shifts of every size, shared loosely and tightly."""
        yield replace(self, offset=0.0, shift_scatter=LOOSE_SHIFT)
        # Where the reach is generous, the real shifts may be small on its scale.
        scatter = 1 / 100
        while scatter > fwhm / self.reach / 8:
            yield replace(self, offset=0.0, shift_scatter=scatter)
            scatter /= 4
        for steps in (4, 20):
            scatter = max(1 / steps, TIGHTEST_SHIFT * fwhm / self.reach)
            count = int(1 / scatter + 0.5) if scatter < LOOSE_SHIFT else -1
            for step in range(-count, count + 1):
                yield replace(self, offset=step * scatter, shift_scatter=scatter)

    def _scale_guesses(self, peaks: Peaks) -> list[Catalogue]:
        """From the strongest peak in each line's reach, and from a plan that ignores areas."""
        strongest = np.max(self.within_reach(peaks) * peaks.mass, axis=1, initial=0)
        return self._scaled_to(strongest) + self._scaled_to(self.areas(peaks))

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


def _likeliest(candidates: Iterable[Catalogue], peaks: Peaks) -> Catalogue:
    def evidence(candidate: Catalogue) -> float:
        # One of many tight patterns fits by chance more easily than the single loose one.
        chance = np.log(candidate.shift_scatter / 2) if candidate.offset else 0
        return candidate._plan(peaks)[1] + chance

    return max(candidates, key=evidence)


def _log_density(values: Array, centre: float, scatter: float, loose: float) -> Array:
    """Of a normal law mixed with a loose one about zero, relative to the loose one's peak."""
    usual = np.log((1 - STRAYS) * loose / scatter) - ((values - centre) / scatter) ** 2 / 2
    return np.logaddexp(usual, np.log(STRAYS) - (values / loose) ** 2 / 2)
