"""Which peak belongs to which listed line, and how the list's intensities scale to areas."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from kr_cvx._arrays import Array, Indices, Mask
from kr_cvx._lines.peaks import Peaks

NONE = -1
MOST_GROWTH = 30.0  # A peak this many times stronger than a line is something else.
PREFERENCE = 0.25  # Without intensities: the worth of a peak e times stronger, in squared reaches.


@dataclass(frozen=True)
class Catalogue:
    """Lines in ascending order, how far each may move, and their areas, which may all be NaN."""

    position: Array
    reach: Array
    expected: Array

    def within_reach(self, peaks: Peaks) -> Mask:
        """A row for each line, and a column for each peak."""
        return np.abs(peaks.position - self.position[:, None]) <= self.reach[:, None]

    def pair(self, peaks: Peaks) -> Indices:
        """For each peak its line, or NONE: the one-to-one plan that carries the most mass.

        A pair carries the lesser of its two masses, which counts half at the end of the reach.
        The discount is quadratic, so that lines of equal mass keep their order.
        """
        allowed = self.within_reach(peaks) & (peaks.mass > 0)
        line = np.full(len(peaks), NONE)
        if not allowed.any():
            return line
        nearness = 2 - ((peaks.position - self.position[:, None]) / self.reach[:, None]) ** 2
        if np.isnan(self.expected).any():
            weakest = peaks.mass[peaks.mass > 0].min()
            gain = nearness + PREFERENCE * np.log(np.maximum(peaks.mass / weakest, 1))
        else:
            allowed &= peaks.mass <= MOST_GROWTH * self.expected[:, None]
            gain = nearness * np.minimum(self.expected[:, None], peaks.mass)
        rows, columns = linear_sum_assignment(np.where(allowed, gain, 0), maximize=True)
        line[columns] = np.where(allowed[rows, columns], rows, NONE)
        return line

    def find_scale(self, intensities: Array, peaks: Peaks) -> float:
        """The intensity-weighted median of area over intensity; NaN if no line has a peak."""
        areas = np.max(self.within_reach(peaks) * peaks.mass, axis=1, initial=0)
        scale = _median_ratio(areas, intensities)
        for _ in range(0 if np.isnan(scale) else 3):
            areas = self.areas(peaks, replace(self, expected=scale * intensities).pair(peaks))
            scale = _median_ratio(areas, intensities)
        return scale

    def areas(self, peaks: Peaks, line: Indices) -> Array:
        """The mass of each line's peak, or zero."""
        areas = np.zeros(len(self.position))
        areas[line[line != NONE]] = peaks.mass[line != NONE]
        return areas


def _median_ratio(areas: Array, intensities: Array) -> float:
    seen = (areas > 0) & (intensities > 0)
    if not seen.any():
        return np.nan
    ratios = areas[seen] / intensities[seen]
    order = np.argsort(ratios)
    weights = intensities[seen][order]
    # Interpolated, so that rounding cannot tip it from one of two equal lines to the other.
    return float(np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, ratios[order]))
