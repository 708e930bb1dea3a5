"""From the samples to the peaks: a survey without the list, the convex step, and the refit."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Measure, without_zeros
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Kernel, PseudoVoigt
from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import (
    NARROWEST,
    WIDEST,
    WIDTH_SPREAD,
    PeakModel,
    Peaks,
    fwhm_of,
    squared_norms,
)
from kr_cvx._peaks.noise import CLEAR, Noise
from kr_cvx._peaks.refit import ROUGH, Fit, converge, refit
from kr_cvx._peaks.selection import Selection, pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._result.solution import Solution
from kr_cvx._spectra.model import SpectrumModel
from kr_cvx._spectra.noise import spikes
from kr_cvx._spectra.pairing import RESOLVED, UNLIKE, Pairing
from kr_cvx._spectra.samples import Flaw, Samples
from kr_cvx._spectra.screening import beyond_the_limit, covers, thinned
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.kinds import Method
from kr_cvx._workflows.parameters import choose_gamma, estimate_noise
from kr_cvx._workflows.solve import solve

PRECISION = 1e-4  # Of the last refit, in standard errors.
# The convex step leaves peaks this many times weaker than the strongest to the refit. Asked for
# more, it sinks the background and covers the axis with atoms, to mend the strong peaks' shapes.
DYNAMIC_RANGE = 200.0
RANKS = 3  # Of the peaks within that range, which the survey takes one after another.
MOST_REVISIONS = 3


@dataclass(frozen=True)
class FoundPeaks:
    """The peaks of a spectrum, and all that was learnt on the way."""

    data: Samples
    fit: Fit
    pairing: Pairing
    solution: Solution
    converged: bool
    best_kernel: Kernel
    noise: Noise  # Under that kernel, in units of the noise alone.

    @cached_property
    def humps(self) -> Mask:
        """The peaks that are only swells of the background: unlisted, broad and faint."""
        model, peaks = self.data.model, self.fit.peaks
        height = peaks.mass / (fwhm_of(model.kernel) * peaks.width)
        low = height < CLEAR * np.interp(peaks.position[:, 0], model.x, self.data.sigma)
        listed = np.isin(np.arange(len(peaks)), self.pairing.own_peaks(peaks))
        return low & ~listed & (model.relative_width(peaks) > WIDEST)


@dataclass(frozen=True)
class Search:
    """The settings of a search."""

    norm: KRNorm
    z: float
    method: Method

    def __call__(self, data: Samples, pairing: Pairing) -> FoundPeaks:
        """Survey the peaks, solve with the list as the reference, select, and refit."""
        surveyed, strong = self._strong_peaks(data)
        if (thin := thinned(data, surveyed.left(strong.peaks))) is not data:
            surveyed, strong = self._strong_peaks(thin)
        data, survey, pairing = self._selected(*surveyed.revised(strong, self.z), pairing)
        solution, start = self.convex_step(data, survey.peaks, pairing)
        full = _with_sought(converge(data.fit(start), ROUGH)[0], pairing, CLEAR / 2)
        data, fit, pairing = self._selected(data, full, pairing)
        data, fit = data.with_better_shape(fit)

        best, noise = data.model.kernel, Noise.of(data.against_noise(fit.peaks))
        if best is not data.given and not isinstance(data.given, PseudoVoigt):
            data = replace(data, model=replace(data.model, kernel=data.given))  # It has no share.
            fit = converge(data.fit(fit.peaks), ROUGH)[0]
        fit, converged = converge(_without_prior(fit), PRECISION)
        prices = partial(replace(pairing, model=data.model).prices, z=self.z)
        if np.isinf(prices(fit.peaks)).any():  # Free widths have let two peaks run together.
            fit = Selection(prices, self.z).prune(_with_prior(fit), Noise.of(fit))
            fit, converged = converge(_without_prior(fit), PRECISION)
        return FoundPeaks(
            data, fit, replace(pairing, model=data.model), solution, converged, best, noise
        )

    def convex_step(self, data: Samples, survey: Peaks, pairing: Pairing) -> tuple[Solution, Peaks]:
        """The solution for the peaks that resemble the kernel, and all the peaks to go on from."""
        model, width = data.model, data.model.relative_width(survey)
        unlike = (width < NARROWEST) | (width > WIDEST) | covers(data, survey, [Flaw.SATURATED])
        masses = np.where(np.isnan(pairing.expected), pairing.areas(survey), pairing.expected)
        rest = model.single_lines(data.y - model.curve(survey[unlike]))
        solution = solve(
            self._problem(model, rest, Measure(pairing.lines.position, masses)), self.method
        )
        peaks = pool_atoms(model, solution.measure)
        return solution, peaks + survey[unlike | _clear_of(model, survey, peaks)]

    def _strong_peaks(self, data: Samples) -> tuple[Samples, Fit]:
        """The plain peaks, from the strongest down.

        The kernel is revised before each weaker rank, so that no peak is spent on mending it.
        """
        data = data.without(
            spikes(data.model, data.y, np.maximum(data.sigma, estimate_noise(data.y)))
        )
        fit, least = refit(data.fit(beyond_the_limit(data))), np.inf
        for _ in range(RANKS):
            model = data.model
            probes, score = _standing_out(model, fit.residual, self.z)
            least = min(least, np.abs(score).max(initial=0)) / DYNAMIC_RANGE ** (1 / RANKS)
            probes, score = probes[np.abs(score) > least], score[np.abs(score) > least]
            # Of probes that overlap, the sharpest stays: a row of peaks looks like a broad one.
            sharpness = np.log(model.relative_width(probes)).round()
            rank = np.argsort(np.lexsort((-np.abs(score), sharpness)))
            i, j, _ = model.pairs(probes, RESOLVED * FWHM_PER_SIGMA)
            chosen = _clear_of(model, probes, fit.peaks + data.ground.dips)
            chosen[np.where(rank[i] > rank[j], i, j)] = False
            if chosen.any():
                added = _sized(model, probes[chosen], score[chosen])
                fit = refit(fit.exchanged(np.arange(0), added[added.mass > 0]))
                data, fit = data.with_dips(fit, added[added.mass < 0], self.z)
                data, fit = data.with_better_shape(fit)
        # No later step looks for dips, so the weak ones must be found now.
        probes, score = _standing_out(data.model, fit.residual, self.z)
        return data.with_dips(fit, _sized(data.model, probes[score < 0], score[score < 0]), self.z)

    def _selected(self, data: Samples, full: Fit, pairing: Pairing) -> tuple[Samples, Fit, Pairing]:
        """The samples, the peaks and the pairing, revised in turn until they agree.

        The samples are revised from the fullest fit whose peaks all stand out of σ. With fewer, the
        missing ones would pass for noise; all the atoms of a convex solve would leave no residual.
        """
        for turn in range(MOST_REVISIONS):
            prices = partial(replace(pairing, model=data.model).prices, z=self.z)
            selection = Selection(prices, self.z)
            full, noise = selection.fullest(full)
            fit = selection.prune(full, noise)
            pairing = pairing.learn(data.model, fit.peaks)
            if turn == MOST_REVISIONS - 1:
                break
            before, (data, full) = data, data.revised(_with_sought(full, pairing, CLEAR), self.z)
            if data.resembles(before):
                return data, refit(data.fit(fit.peaks)), pairing
        return data, fit, pairing

    def _problem(self, model: SpectrumModel, y: Array, reference: Measure) -> Problem:
        """The non-negative problem that admits new peaks from about `z` standard errors.

        A peak keeps the share 1 − α/(γ·pull) of its mass, where γ·pull is the dual function of the
        empty measure. Where σ rises with the peaks, as for counts on a low background, the γ that
        suits the background would leave nothing of them. So the strongest pull bounds γ both ways.
        """
        norm, box = self.norm, Box(model.x[0], model.x[-1])
        operator = Convolution(model.kernel, model.x, model.stretch)
        gamma = choose_gamma(operator, norm, box, model.sigma, self.z)
        white = PeakModel(model.axes, model.kernel, model.sigma, model.columns, 0, model.stretch)
        bare = white.flatten(white.whiten(y))
        probes = white.images(white.maxima(bare, self.z)[0])
        if (pull := np.max(probes @ bare, initial=0)) > 0:
            gamma = float(np.clip(gamma, 2 * norm.alpha / pull, DYNAMIC_RANGE * norm.alpha / pull))
        loss = LeastSquares(y, gamma, weights=model.sigma**-2.0)
        columns = model.columns if model.columns.size else None
        return Problem(
            operator, loss, norm, box, without_zeros(reference), columns, nonnegative=True
        )


def _standing_out(model: SpectrumModel, residual: Array, z: float) -> tuple[Peaks, Array]:
    """The prominent peaks and their scores, which are negative for dips.

    The filter sees a dip on each side of a peak, and the reverse. So a dip counts only if it is
    stronger than every peak around it, and those then do not count.
    """
    peaks, heights = model.prominent(residual, z)
    dips, depths = model.prominent(-residual, z)
    usual = model.relative_width(dips) < WIDEST
    probes, score = peaks + dips[usual], np.append(heights, -depths[usual])
    i, j, _ = model.pairs(probes, RESOLVED * FWHM_PER_SIGMA * 2)
    peak, dip = np.array([i, j])[:, (score[i] > 0) & (score[j] < 0)]
    kept = np.ones(len(probes), bool)
    kept[dip[score[peak] > -score[dip]]] = False
    kept[peak[kept[dip]]] = False
    return probes[kept], score[kept]


def _sized(model: SpectrumModel, probes: Peaks, score: Array) -> Peaks:
    """The probes with the masses that their scores stand for."""
    return probes.scaled(score / np.sqrt(squared_norms(model.images(probes))))


def _clear_of(model: SpectrumModel, peaks: Peaks, others: Peaks) -> Mask:
    """Which peaks are resolved from all the others, or differ from them far too much in width."""
    both, count = peaks + others, len(peaks)
    i, j, _ = model.pairs(both, RESOLVED * FWHM_PER_SIGMA)
    ratio = both.width[i] / both.width[j]
    # A sharp peak on a usual one may only mend its shape, which is for the selection to judge.
    alike = (ratio < UNLIKE) & ((ratio > 1 / UNLIKE) | (model.relative_width(both)[i] < NARROWEST))
    return ~np.isin(np.arange(count), i[alike & (j >= count)])


def _with_sought(fit: Fit, pairing: Pairing, least: float) -> Fit:
    """The fit with peaks where the trend puts missing lines, if they show `least` errors."""
    model, places = fit.model, pairing.predicted[pairing.own_peaks(fit.peaks) == NONE]
    probes = model.peaks(places[:, None], np.full(len(places), model.sigma.min()))
    probes = probes[_clear_of(pairing.model, probes, fit.peaks)]
    if not len(probes):
        return fit
    score, precision = fit.further(model.images(probes))
    added = probes.scaled(score / precision)[score > least]
    return refit(fit.exchanged(np.arange(0), added)) if len(added) else fit


def _with_prior(fit: Fit) -> Fit:
    peaks = fit.peaks
    return replace(fit, peaks=fit.model.peaks(peaks.position, peaks.mass, peaks.width))


def _without_prior(fit: Fit) -> Fit:
    """The fit with each width left to the data, or else held at the usual one.

    It is left to them if they make it twice as precise as the prior, or move it clearly off that.
    """
    model, peaks, error = fit.model, fit.peaks, fit.errors(ROUGH)[-1]
    deviation = np.abs(np.log(peaks.width / model.usual_width(peaks.position)))
    free = (error < WIDTH_SPREAD / 2) | (deviation > 2 * np.minimum(error, WIDTH_SPREAD))
    released = model.confine(replace(peaks, spread=np.where(free, np.inf, 0)))
    return fit.exchanged(np.arange(len(peaks)), released)
