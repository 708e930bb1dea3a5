"""Which peak belongs to which listed line, and how sure that is.

A transport plan may split a line, and with p = 1 it is indifferent to crossings. The table needs
one peak a line, so it takes the likeliest assignment. A pair is weighed against its line having
vanished and its peak being unlisted. Shifts tend to lie on a curve, and areas to follow the list;
how closely they do is learnt from the spectrum.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import NARROWEST, Peaks
from kr_cvx._peaks.noise import CLEAR
from kr_cvx._spectra.lines import Lines
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._spectra.trends import STRAYS, Options, Trend, likely_trends
from kr_cvx._util.arrays import Array, Indices, Mask, sums

LOOSE_SHIFT = 0.7  # The scatter of shifts that fit no pattern, about zero, in reaches.
LOOSE_AREA = 1.5  # And that of the logarithm of their area over the expected one.
TIGHTEST = 0.15  # The least scatter of shifts, in widths, and of log areas.
LADDER = 3.0  # The ratio of one scatter that is tried to the next.
PREFERENCE = 0.25  # Without intensities, the log odds in favour of a peak e times stronger.
AS_LISTED = 0.4  # An area within this share of the listed one confirms the list.
RESOLVED = 0.9  # In widths. Closer peaks count as one, unless both are listed: then half a width.
UNLIKE = 4.0  # Peaks whose widths differ by this factor are told apart at any distance.
SURE = 3.0  # The log odds against every other pairing, from which a row gets no note.
RIVAL_LINES = 8  # To each side of a line, those that may change peaks to make room for it.
PRESENT = float(np.log((1 - STRAYS) / STRAYS))


@dataclass(frozen=True)
class Pairing:
    """Lines, how far they may move, and what is known of where they went."""

    lines: Lines
    reach: float
    model: SpectrumModel
    scale: float = np.nan  # The area of a line of unit intensity.
    find_scale: bool = True
    trend: Trend | None = None
    area_scatter: float = LOOSE_AREA / LADDER
    rivals: tuple[Pairing, ...] = ()  # Other patterns that are nearly as likely.

    @property
    def expected(self) -> Array:
        """The lines' areas, or NaN for all."""
        return self.scale * self.lines.intensity

    @property
    def predicted(self) -> Array:
        """Where the trend puts the lines."""
        return self.lines.position + (self.trend.shift if self.trend else 0)

    def own_peaks(self, peaks: Peaks) -> Indices:
        """For each line its peak, or NONE."""
        return _Contest(self, peaks).plan(self)[0]

    def areas(self, peaks: Peaks) -> Array:
        """The mass of each line's peak, or zero."""
        return np.append(peaks.mass, 0)[self.own_peaks(peaks)]

    def prices(self, peaks: Peaks, z: float) -> Array:
        """What each peak must gain in χ²: z², and less if a line claims it.

        Of two that are not resolved, the weaker cannot stay. Of two that overlap and both have
        the listed areas, it needs no evidence against one broad peak.
        """
        line = owners(self.own_peaks(peaks), len(peaks))
        prices = np.where(line == NONE, z, min(CLEAR, z)) ** 2.0
        both = np.array(self.model.pairs(peaks)[:2])
        narrow, wide = np.sort(self.model.relative_width(peaks)[both], axis=0)
        position = peaks.position[both, 0]
        fwhm = self.model.usual_fwhm(position[0]) * np.clip(1, narrow / 2, 2 * wide)
        gap = np.abs(position[1] - position[0]) / fwhm
        # A sharp, low peak on another one would only mend its shape.
        width = peaks.width[both]
        height = np.take_along_axis(peaks.mass[both] / width, width.argsort(axis=0), 0)
        gap[(wide > UNLIKE * narrow) & ((narrow > NARROWEST) | (height[0] > height[1] / 2))] = (
            np.inf
        )
        weaker = np.where(peaks.mass[both[0]] < peaks.mass[both[1]], *both)
        ratio = np.append(self.expected, np.nan)[line] / peaks.mass
        as_listed = (np.abs(ratio - 1) < AS_LISTED)[both].all(axis=0)
        prices[weaker[as_listed & (gap < RESOLVED)]] = 0
        prices[weaker[gap < np.where((line[both] != NONE).all(axis=0), 1 / 2, RESOLVED)]] = np.inf
        return prices

    def learn(self, model: SpectrumModel, peaks: Peaks) -> Pairing:
        """The same lines, with the trend, the scatters and the scale that suit these peaks."""
        fresh = replace(self, model=model, rivals=(), area_scatter=LOOSE_AREA / LADDER)
        contest = _Contest(fresh, peaks)
        if not len(contest.line):
            return fresh
        patterns = [replace(fresh, trend=trend) for trend in contest.trends(fresh)]
        # Areas can make up for much, but not for a trend that is hopeless by positions alone.
        odds = np.array([contest.plan(replace(each, scale=np.nan))[1] for each in patterns])
        hopeful = odds > odds.max() - SURE - PRESENT * len(self.lines) ** 0.5
        hopeful[0] = True
        found = [contest.tuned(each) for each in itertools.compress(patterns, hopeful)]
        (top, best), *others = sorted(found, key=lambda each: -each[0])
        return replace(best, rivals=tuple(rival for odds, rival in others if odds > top - SURE))

    def ambiguous(self, peaks: Peaks) -> Mask:
        """The lines that have another peak, or none, in a pairing that is nearly as likely."""
        contest = _Contest(self, peaks)
        doubted, held = contest.margins(self) < SURE, contest.holders(self)
        for rival in self.rivals:
            doubted |= contest.holders(rival) != held
        return doubted


def owners(own: Indices, count: int) -> Indices:
    """For each of `count` peaks its line or NONE, from each line's peak."""
    line = np.full(count, NONE)
    line[own[own != NONE]] = np.flatnonzero(own != NONE)
    return line


class _Contest:
    """The pairs of a line and a peak in its reach, and their odds under any pattern.

    Two neighbours that are too close in the list to be resolved have one more place to share, so
    that either can be inside the other's peak.
    """

    def __init__(self, pairing: Pairing, peaks: Peaks) -> None:
        lines, model, self.peaks = pairing.lines, pairing.model, peaks
        line, peak = within(lines.position[:, None], peaks.position, pairing.reach)
        order = np.lexsort((peaks.position[peak, 0], line))
        self.line, self.peak, self.count = line[order], peak[order], len(lines)
        self.shift = peaks.position[self.peak, 0] - lines.position[self.line]
        self.loose, self.fwhm = LOOSE_SHIFT * pairing.reach, model.usual_fwhm(lines.position)
        unlisted = len(peaks) - min(len(set(line.tolist())), len(set(peak.tolist())))
        self.base = PRESENT + np.log(np.ptp(model.x) / (unlisted + 1 / 2))
        width = model.usual_fwhm(peaks.position[:, 0]) * model.relative_width(peaks)
        usual = np.where(np.isnan(lines.fwhm), self.fwhm, lines.fwhm)
        self.odds = self.base + _heavy_tail(np.log2(width[self.peak] / usual[self.line]))
        gap = np.diff(lines.position) / self.fwhm[1:]
        self.close = np.flatnonzero(gap < RESOLVED)
        # Lines that no data could resolve stay together as surely as a line that barely moves.
        together = max(self.base + _log_normal(0, self.loose), PRESENT)
        self.hiding = np.where(gap[self.close] < 1 / 2, together, PRESENT / 2)

    def plan(self, pairing: Pairing) -> tuple[Indices, float]:
        """Each line's peak or NONE in the best plan, and its log odds against pairing nothing."""
        line, place, odds = self._edges(pairing)
        plan = match(self.count, line, place, odds)
        total = odds[plan[line] == place].sum() + (pairing.trend.log_prior if pairing.trend else 0)
        return np.where(plan < len(self.peaks), plan, NONE), float(total)

    def holders(self, pairing: Pairing) -> Indices:
        """Each line's peak, or that of an unresolved neighbour if it has none."""
        own = self.plan(pairing)[0]
        for first, second in [(self.close, self.close + 1), (self.close + 1, self.close)]:
            own[first] = np.where(own[first] == NONE, own[second], own[first])
        return own

    def margins(self, pairing: Pairing) -> Array:
        """For each line, the log odds of the best plan against the best with another outcome."""
        (line, place, odds), held = self._edges(pairing), self.holders(pairing)
        plan, margins = match(self.count, line, place, odds), np.full(self.count, np.inf)
        owner, forced = owners(plan, len(self.peaks) + len(self.close)), 4 * np.abs(odds).sum()
        for k in np.unique(self.line):
            free = np.abs(line - k) <= RIVAL_LINES
            free &= (owner[place] == NONE) | (np.abs(owner[place] - k) <= RIVAL_LINES)
            i, j, gain = line[free], place[free], odds[free]
            best, bonus = gain[plan[i] == j].sum(), 0.0
            gain[(j == held[k]) & (held[i] == held[k])] = 0
            if not 0 <= plan[k] < len(self.peaks):  # Then the other outcome is a peak of its own.
                bonus = forced
                gain[(i == k) & (j < len(self.peaks)) & (j != held[k])] += bonus
            i, j = i - i.min(initial=k), np.unique(j, return_inverse=True)[1]
            other = match(2 * RIVAL_LINES + 1, i, j, gain)
            margins[k] = best + bonus - gain[other[i] == j].sum()
        return margins

    def trends(self, pairing: Pairing) -> list[Trend]:
        """Shifts about zero at each scatter, and the likeliest curves."""
        scatters = _ladder(self.loose, TIGHTEST * float(np.median(self.fwhm)))
        still, chance = np.zeros(self.count), -np.log(max(len(scatters) - 1, 1))
        trends = [Trend(still, still + self.loose)]
        trends += [Trend(still, still + scatter, chance) for scatter in scatters[1:]]
        if len(scatters) == 1:
            return trends
        rank = np.argsort(np.argsort(self.peaks.position[:, 0]))
        options = Options(self.line, rank[self.peak], self.shift, self.odds + np.log(1 - STRAYS))
        alone = np.zeros(self.count)
        np.maximum.at(alone, self.line, self.odds + np.log(STRAYS) + self._stray)
        position = pairing.lines.position
        return [*trends, *likely_trends(position, options, alone, self.loose, scatters[1:])]

    def tuned(self, pairing: Pairing) -> tuple[float, Pairing]:
        """The log odds of a trend, and the pairing with its best scale and scatter of areas."""

        def best(candidates: list[Pairing]) -> tuple[float, Pairing]:
            return max(
                ((self.plan(each)[1], each) for each in candidates), key=lambda each: each[0]
            )

        def rescaled(start: Pairing) -> list[Pairing]:
            return _scaled_to(start, self._shares(start))

        if np.isnan(pairing.lines.intensity).all():
            return best([pairing])
        if pairing.find_scale:
            # From the strongest peak in each line's reach, and from positions alone.
            strongest = np.zeros(self.count)
            np.maximum.at(strongest, self.line, self.peaks.mass[self.peak])
            guesses = _scaled_to(pairing, strongest) + rescaled(replace(pairing, scale=np.nan))
            pairing = best(rescaled(best(guesses)[1]))[1]
        return best([replace(pairing, area_scatter=s) for s in _ladder(LOOSE_AREA, TIGHTEST)])

    def _shares(self, pairing: Pairing) -> Array:
        """Each line's area, where the lines of a blend divide its peak by their intensities."""
        held, intensity = self.holders(pairing), pairing.lines.intensity
        listed = sums(held + 1, intensity)[held + 1]
        return np.append(self.peaks.mass, 0)[held] * intensity / np.where(listed > 0, listed, 1)

    @cached_property
    def _stray(self) -> Array:
        return _log_normal(self.shift, self.loose)

    def _edges(self, pairing: Pairing) -> tuple[Indices, Indices, Array]:
        """Lines, places and log odds. The places are the peaks, and then those to hide in."""
        trend, line, mass = pairing.trend, self.line, self.peaks.mass[self.peak]
        centre, scatter = (trend.shift[line], trend.scatter[line]) if trend else (0, self.loose)
        strays = trend.strays if trend else STRAYS
        usual = np.log(1 - strays) + _log_normal(self.shift - centre, scatter)
        odds = self.odds + np.logaddexp(usual, np.log(strays) + self._stray)
        if np.isnan(pairing.scale):
            odds += PREFERENCE * np.log(mass / np.median(mass)) if len(mass) else 0
        else:
            expected = np.maximum(pairing.expected, np.finfo(float).tiny ** 0.5)
            blend = expected.copy()
            blend[self.close] += expected[self.close + 1]
            blend[self.close + 1] += expected[self.close]
            ratio = np.abs(np.log(mass) - np.log([expected[line], blend[line]])).min(axis=0)
            known, ratio = np.isfinite(ratio), np.nan_to_num(ratio)
            usual = np.log(1 - STRAYS) + _log_normal(ratio, pairing.area_scatter)
            stray = np.log(STRAYS) + _heavy_tail(ratio / LOOSE_AREA)
            odds += known * np.logaddexp(usual - _log_normal(0, LOOSE_AREA), stray)
        hideout = len(self.peaks) + np.arange(len(self.close))
        return (
            np.concatenate([line, self.close, self.close + 1]),
            np.concatenate([self.peak, hideout, hideout]),
            np.concatenate([odds, self.hiding, self.hiding]),
        )


def _scaled_to(pairing: Pairing, areas: Array) -> list[Pairing]:
    """With the intensity-weighted median of area over intensity, among the lines seen.

    If the plain median is far from it, a dominant line may have faded, so that is offered too.
    """
    intensity = pairing.lines.intensity
    if not (seen := (areas > 0) & (intensity > 0)).any():
        return [pairing]
    ratios = areas[seen] / intensity[seen]
    order = np.argsort(ratios)
    weights = intensity[seen][order]
    # Interpolated, so that rounding cannot tip it from one of two equal lines to the other.
    weighted = np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, ratios[order])
    plain = np.median(ratios)
    scales = [weighted, plain] if abs(np.log(plain / weighted)) > LOOSE_AREA / 2 else [weighted]
    return [replace(pairing, scale=float(scale)) for scale in scales]


def _ladder(loose: float, tight: float) -> Array:
    """Scatters in equal ratios of about LADDER, from the loose one down to the tight one."""
    steps = max(round(np.log(loose / tight) / np.log(LADDER)), 0)
    return np.geomspace(loose, tight, steps + 1)


def _log_normal(values: Array | float, scatter: Array | float) -> Array:
    return -((values / scatter) ** 2 + np.log(2 * np.pi * scatter**2)) / 2


def _heavy_tail(values: Array) -> Array:
    """The log of Cauchy's density, over its peak."""
    return -np.log1p(values**2)
