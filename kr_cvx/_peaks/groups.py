"""Peaks that stand alone or in small groups, each group fitted on the samples around it.

The prior and the rule are those of `refit` and `selection`. But a group is a small dense problem,
and all groups of one size step together, so a lone peak costs little more than drawing it. The rest
of the fit is held meanwhile, and errors of consecutive samples must be independent.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import HELD, NEGLIGIBLE, NEIGHBOURHOOD, PeakModel, Peaks
from kr_cvx._peaks.noise import Noise
from kr_cvx._peaks.refit import LEAST_DAMPING, MOST_STEPS, ROUGH, Fit, moved, refit
from kr_cvx._peaks.selection import halves_of
from kr_cvx._util.arrays import Array, Indices, Mask, lengths
from kr_cvx._util.linalg import components

LARGEST = 4  # Peaks in a group. More are a crowd.
SETBACK = 1.01  # Priors can raise χ² a little, but not by this factor.
SLOW = 0.7  # Passes that leave more of the background's change than this are not worth repeating.
PROMISE = 0.7  # Of the price: what a linear estimate of the gain must reach to earn a trial.
ALONE = 0.8  # Of that estimate, for a new peak without neighbours, where it errs much less.


class Estimate(NamedTuple):
    """Peaks, and the standard errors of log mass, position and log width, shape (n, d + 2)."""

    peaks: Peaks
    errors: Array

    def take(self, chosen: Indices | Mask) -> "Estimate":
        return Estimate(self.peaks[chosen], self.errors[chosen])

    @classmethod
    def joined(cls, dimension: int, parts: list["Estimate"]) -> "Estimate":
        parts = [cls(Peaks.none(dimension), np.empty((0, dimension + 2))), *parts]
        peaks, errors = zip(*parts, strict=True)
        return cls(Peaks.joined(list(peaks)), np.concatenate(errors))


def groups_of(model: PeakModel, peaks: Peaks) -> tuple[Indices, Mask]:
    """Each peak's group of overlapping neighbours, and whether that is a crowd."""
    group = components(len(peaks), *model.pairs(peaks)[:2])
    return group, np.bincount(group)[group] > LARGEST


def refit_groups(fit: Fit, precision: float) -> tuple[Fit, Array, float]:
    """Refit each group and then the background. The peaks of a crowd go singly.

    Also gives the errors, and about how many of them the background's change would move a peak by.
    """
    model, peaks = fit.model, fit.peaks
    group, crowded = groups_of(model, peaks)
    group[crowded] = len(peaks) + np.arange(crowded.sum())
    new, _ = _fitted(fit, peaks, group, peaks, group, precision)
    residual = _residual(fit, peaks, new.peaks)
    if crowded.any() and residual @ residual > SETBACK * fit.chi2:
        # Overlapping peaks that step singly can all make up for the same misfit, and diverge.
        return refit(fit, precision), new.errors, 0.0
    lift = residual @ model.basis
    share = np.prod(NEIGHBOURHOOD * model.blur) / len(residual)
    return (
        Fit(model, new.peaks, residual - model.basis @ lift),
        new.errors,
        np.sqrt(lift @ lift * share),
    )


def converge_groups(fit: Fit, precision: float) -> tuple[Fit, Array]:
    """Refit the groups until the background is at rest, and give the errors."""
    before = np.inf
    while True:
        fit, errors, shift = refit_groups(fit, precision)
        if not precision * np.sqrt(max(fit.chi2 / len(fit.residual), 1)) < shift < SLOW * before:
            return fit, errors
        before = shift


def pruned(fit: Fit, noise: Noise, z: float) -> Fit:
    """The fit without the peaks that would not gain z² even if no neighbour took up their light."""
    model, peaks = fit.model, fit.peaks
    gain = model.norms(peaks) ** 2 - model.width_prior(peaks).penalty
    weak = gain < z**2 * noise.against(fit, peaks)
    return Fit(model, peaks[~weak], _residual(fit, peaks[weak], peaks[:0])) if weak.any() else fit


class Grown(NamedTuple):
    """A fit with the peaks that are worth the full price, and an alternative with cheaper ones."""

    fit: Fit
    crowded: Mask  # The peaks that need more than a group's treatment.
    hosts: Mask  # The peaks that the alternative replaces,
    doubtful: Estimate  # and those that take their place.


def grow(fit: Fit, noise: Noise, z: float, least_z: float) -> Grown:
    """Add or split one peak in each group for as long as that gains z², and note lesser gains."""
    model, d = fit.model, len(fit.model.axes)
    probes, score = model.maxima(fit.residual, np.sqrt(PROMISE * noise.variance) * least_z)
    probes = probes.scaled(score / np.maximum(model.norms(probes), np.finfo(float).tiny))
    growing, hosts = np.ones(len(fit.peaks), bool), np.zeros(len(fit.peaks), bool)
    doubtful: list[Estimate] = []
    while True:
        peaks, (group, crowded) = fit.peaks, groups_of(model, fit.peaks)
        open_ = ~crowded & ~np.isin(group, group[hosts])
        # A proposal is a peak to split, or a probe, which joins the group of a peak beside it.
        whole = np.flatnonzero(growing & open_)
        halves, elongation = halves_of(Fit(model, peaks[whole], fit.residual))
        beside = _beside(model, probes, peaks)
        site = np.append(group, 0)[beside]
        site = np.append(
            group[whole], np.where(beside == NONE, len(peaks) + np.arange(len(site)), site)
        )
        promise = np.append(elongation, score**2 * np.append(open_, ALONE)[beside])
        order = np.argsort(-promise)
        order = order[promise[order] > PROMISE * least_z**2 * noise.variance]
        sites, first = np.unique(site[order], return_index=True)
        if not len(sites):
            return Grown(fit, crowded, hosts, Estimate.joined(d, doubtful))
        best = order[first]
        split, added = best[best < len(whole)], best[best >= len(whole)] - len(whole)
        old = np.flatnonzero(np.isin(group, sites))
        kept = np.setdiff1d(old, whole[split])
        start = peaks[kept] + halves[split] + halves[len(whole) + split] + probes[added]
        before = sites.searchsorted(group[old])
        after = sites.searchsorted(
            np.concatenate([group[kept], site[split], site[split], site[len(whole) + added]])
        )
        new, gain = _fitted(fit, peaks[old], before, start, after, ROUGH)
        trial = Fit(model, new.peaks, _residual(fit, peaks[old], new.peaks))
        gain /= noise.against(trial, (peaks[whole] + probes)[best])

        sure, weak = gain > z**2, (gain > least_z**2) & (gain <= z**2)
        hosts[old[weak[before]]] = True
        doubtful.append(new.take(weak[after]))
        stay, made = np.delete(np.arange(len(peaks)), old[sure[before]]), new.peaks[sure[after]]
        fit = Fit(model, peaks[stay] + made, _residual(fit, peaks[old[sure[before]]], made))
        # A group is done once it has refused a split, and a probe once it has been tried.
        growing[whole[~np.isin(group[whole], site[len(whole) + added])]] = False
        growing = np.append(growing[stay], np.ones(len(made), bool))
        hosts = np.append(hosts[stay], np.zeros(len(made), bool))
        left = np.setdiff1d(np.flatnonzero(beside != NONE), added)
        probes = probes[left]
        score = model.images(probes) @ fit.residual / model.norms(probes)


def _beside(model: PeakModel, probes: Peaks, peaks: Peaks) -> Indices:
    """The nearest peak that each probe overlaps, or NONE."""
    if not len(peaks):
        return np.full(len(probes), NONE)
    distance, nearest = KDTree(peaks.position / model.resolution).query(
        probes.position / model.resolution
    )
    return np.where(
        2 * distance < NEIGHBOURHOOD * (probes.width + peaks.width[nearest]), nearest, NONE
    )


def _residual(fit: Fit, old: Peaks, new: Peaks) -> Array:
    """The fit's residual once some peaks replace others, with the background as it was."""
    return fit.residual - fit.model.whiten(fit.model.curve(new + old.scaled(-1)))


def _fitted(
    fit: Fit,
    old: Peaks,
    before: Indices,
    new: Peaks,
    after: Indices,
    precision: float,
) -> tuple[Estimate, Array]:
    """Fit groups of `new` peaks in place of those of `old` ones. Give each group's gain in χ².

    `before` and `after` name each peak's group. The groups of one size must also have been of one.
    """
    model, size = fit.model, np.bincount(after)
    gain, parts, places = np.zeros(len(size)), [], [np.arange(0)]
    olds, news = np.argsort(before, kind="stable"), np.argsort(after, kind="stable")
    for count in np.unique(size[after]):
        chosen = size == count
        these, those = news[chosen[after[news]]], olds[chosen[before[olds]]]
        estimate, gain[chosen] = _Batch.around(fit, old[those], new[these], count).fit(
            new[these], precision
        )
        parts.append(estimate)
        places.append(these)
    return Estimate.joined(len(model.axes), parts).take(np.argsort(np.concatenate(places))), gain


@dataclass(frozen=True)
class _Batch:
    """Groups of one size, and the samples around each. An entry is one group at one sample."""

    model: PeakModel
    size: int
    counts: Indices  # Of each group's entries.
    points: Array  # Shape (d, entries).
    weight: Array  # One over σ.
    data: Array  # Whitened, less everything but the group.
    cost: Array  # Each group's χ² and prior as it stood.

    @classmethod
    def around(cls, fit: Fit, old: Peaks, new: Peaks, size: int) -> "_Batch":
        """For groups of `size` consecutive new peaks, which replace equally many old ones each."""
        model, count = fit.model, len(new) // size
        members = new.position.reshape(count, size, -1)
        centre = members.mean(axis=1).clip(*np.array([axis[[0, -1]] for axis in model.axes]).T)
        radius = lengths((members - centre[:, None]) / model.resolution)
        radius = (radius + NEIGHBOURHOOD * new.width.reshape(count, size)).max(axis=1)
        ones = np.ones(count)
        windows = model.windows(Peaks(centre, ones, ones, ones), radius)
        counts, rest = np.diff(windows.starts), fit.residual[windows.sample]
        points = windows.offsets + centre.T.repeat(counts, axis=1)
        batch = cls(model, size, counts, points, 1 / model.sigma[windows.sample], rest, ones)
        cost = batch._totals(rest**2)
        if len(old):
            rest = rest + batch._draw(old, 0)[:, 0].sum(axis=0)
            cost += model.width_prior(old).penalty.reshape(count, -1).sum(axis=1)
        return replace(batch, data=rest, cost=cost)

    def fit(self, peaks: Peaks, precision: float) -> tuple[Estimate, Array]:
        """Levenberg-Marquardt steps, each group until it is within `precision` errors."""
        model, count, blocks = self.model, len(self.counts), len(self.points) + 2
        batch, active, damping = self, np.arange(count), np.full(count, LEAST_DAMPING)
        cost, gram, slope = self._linearised(peaks)
        unit, gained = np.eye(blocks * self.size), np.full(count, np.inf)
        for _ in range(MOST_STEPS):
            scale = gram[active].diagonal(0, 1, 2)[:, ::blocks].repeat(blocks, axis=1)
            # The unit keeps a peak that has all but faded from wandering off.
            damped = gram[active] + unit * (1 + damping[active, None] * scale)[:, None]
            step = np.linalg.solve(damped, slope[active, :, None])[..., 0]
            tolerance = precision**2 * np.maximum(cost[active] / batch.counts, 1)
            # A peak that the data barely hold can creep on, with gains that it only promises.
            moving = np.minimum(np.einsum("ij,ij->i", step, slope[active]), gained) > tolerance
            if not moving.any():
                break
            batch, active = batch._only(moving), active[moving]
            members = (self.size * active[:, None] + np.arange(self.size)).ravel()
            trial = moved(model, peaks[members], step[moving].reshape(-1, blocks).T)
            found = batch._linearised(trial)
            better = found[0] < cost[active]
            gained = np.where(better, cost[active] - found[0], np.inf)
            for whole, part in zip((cost, gram, slope), found, strict=True):
                whole[active[better]] = part[better]
            order, taken = np.arange(len(peaks)), better.repeat(self.size)
            order[members[taken]] = len(peaks) + np.flatnonzero(taken)
            peaks = (peaks + trial)[order]
            damping[active] = np.where(
                better, damping[active] / 4, np.maximum(30 * damping[active], 1e-2)
            )
        errors = np.sqrt(np.abs(np.linalg.inv(gram + NEGLIGIBLE * unit).diagonal(0, 1, 2))).reshape(
            -1, blocks
        )
        errors[:, 1:-1] *= np.outer(peaks.width, model.resolution)
        return Estimate(peaks, errors), self.cost - cost

    def _linearised(self, peaks: Peaks) -> tuple[Array, Array, Array]:
        """Each group's cost, and the matrix and the right side of its normal equations."""
        model, count, drawn = self.model, len(self.counts), self._draw(peaks, 1)
        rest, rows = self.data - drawn[:, 0].sum(axis=0), drawn.reshape(-1, len(self.data))
        gram = np.empty((count, len(rows), len(rows)))
        for k, row in enumerate(rows):
            gram[:, k, k:] = gram[:, k:, k] = self._totals(row * rows[k:]).T
        prior, slope = model.width_prior(peaks), self._totals(rows * rest).T.reshape(len(peaks), -1)
        slope[:, -1] -= prior.pull
        ridge = HELD * model.pressed(peaks, slope.T).T
        ridge[:, -1] += prior.weight
        gram[:, range(len(rows)), range(len(rows))] += ridge.reshape(count, -1)
        cost = self._totals(rest**2) + prior.penalty.reshape(count, -1).sum(axis=1)
        return cost, gram, slope.reshape(count, -1)

    def _draw(self, peaks: Peaks, order: int) -> Array:
        """Each member's whitened values, and for order 1 the other rows of `PeakModel.jacobian`."""
        d, count = len(self.points), len(self.counts)
        table = np.vstack([peaks.position.T, 1 / peaks.width, peaks.mass / peaks.width**d])
        table = table.reshape(d + 2, count, -1).transpose(2, 0, 1).repeat(self.counts, axis=2)
        offsets = (self.points - table[:, :d]) * table[:, d, None]
        jets = self.model.kernel.derivatives(offsets.transpose(0, 2, 1), order)
        rows, height = (
            np.empty((len(table), 1 + order * (d + 1), len(self.data))),
            table[:, -1] * self.weight,
        )
        np.multiply(jets[0], height, out=rows[:, 0])
        if order:
            slopes = np.multiply(jets[1].transpose(0, 2, 1), -height[:, None], out=rows[:, 1:-1])
            rows[:, -1] = np.einsum("kie,kie->ke", offsets, slopes) - d * rows[:, 0]
            slopes *= self.model.resolution[:, None]
        return rows

    def _totals(self, values: Array) -> Array:
        return np.add.reduceat(values, self.counts.cumsum() - self.counts, axis=-1)

    def _only(self, chosen: Mask) -> "_Batch":
        if chosen.all():
            return self
        entries = np.flatnonzero(chosen.repeat(self.counts))
        points, weight, data = (a.take(entries, -1) for a in (self.points, self.weight, self.data))
        counts, cost = self.counts[chosen], self.cost[chosen]
        return _Batch(self.model, self.size, counts, points, weight, data, cost)
