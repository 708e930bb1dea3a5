"""Quick fits around one or two peaks, to see whether they are better described as two or one."""

from dataclasses import replace

import numpy as np

from kr_cvx._lines.grouping import merged
from kr_cvx._lines.peaks import Peaks
from kr_cvx._lines.refit import Refit, descend, settle
from kr_cvx._util.arrays import Indices

FOOT = 1.5  # In a peak's widths, to each side. Peaks whose feet overlap are neighbours.
SHOULDERS = np.linspace(0.6, 2.4, 7)  # Where to look for one, in the peak's widths.


class Trials:
    """Fits in which the chosen peaks come first. Their neighbours move too; the rest is held."""

    def __init__(self, fit: Refit, chosen: Indices) -> None:
        peaks, foot = fit.peaks, FOOT * fit.samples.fwhm(fit.peaks)
        left, right = peaks.position - foot, peaks.position + foot
        near = (left < right[chosen].max()) & (right > left[chosen].min())
        lower = min(left[near].min(), (left - foot)[chosen].min())
        upper = max(right[near].max(), (right + foot)[chosen].max())
        rest = fit.leftover.window(lower, upper)
        self.samples = replace(rest, y=rest.y + rest.curve(peaks[near]))
        near[chosen] = False
        self.peaks, self.neighbours, self.distant = (
            peaks[chosen],
            peaks[near],
            peaks.without(chosen),
        )
        self.chosen, self.typical = chosen, fit.typical_width
        self.fwhm = float(fit.samples.fwhm_at(self.peaks.position).mean())

    def as_they_are(self) -> Refit:
        return descend(self.samples, self.peaks + self.neighbours)

    def as_one(self) -> Refit:
        """One peak of free width."""
        one = merged(self.samples, self.peaks, np.zeros(len(self.peaks), int))
        return descend(self.samples, replace(one, free=np.array([True])) + self.neighbours)

    def as_halves(self) -> Refit:
        """Two peaks, begun as equals that are together as broad as the chosen one."""
        width = self.peaks.width[0]
        half = 0.45 * self.fwhm * np.sqrt(max(width**2 - self.typical**2, 0.4))
        places, mass = self.peaks.position + np.array([-half, half]), self.peaks.mass.repeat(2) / 2
        return self._as_two(Peaks.at(places, mass, max(self.typical, 0.6 * width)))

    def with_shoulder(self, least: float) -> Refit | None:
        """The chosen peak and a further one, if the residual shows one at `least` σ."""
        now = Refit(self.samples, self.peaks + self.neighbours)
        steps = np.append(-SHOULDERS, SHOULDERS) * self.samples.fwhm(self.peaks)
        places = np.clip(self.peaks.position + steps, self.samples.x[0], self.samples.x[-1])
        score, precision = now.further_peaks(places, self.typical)
        best = np.argmax(score, keepdims=True)
        if score[best] < least:
            return None
        mass = np.minimum(score[best] / precision[best], self.peaks.mass / 2)
        return self._as_two(self.peaks + Peaks.at(places[best], mass, self.typical))

    def _as_two(self, start: Peaks) -> Refit:
        placed = descend(self.samples, start + self.neighbours)
        return settle(self.samples, placed.peaks, self.typical)
