"""What the strong, lone spots of a frame say about the shape of all.

Each is cut out as a *stamp*, less its neighbours, and fitted over a ground of its own. What the
stamps have in common becomes the kernel. What is left in most of them is the doubt about it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import bdtrc, chdtrc, chdtri

from kr_cvx._films.shape import SpotShape, reshaped, shape_of, strains
from kr_cvx._geometry.domain import lattice
from kr_cvx._peaks.model import PeakModel, Peaks
from kr_cvx._peaks.noise import CLEAR, DOUBTFUL
from kr_cvx._peaks.refit import Fit, moved
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths

STRONG = 20.0  # The standard errors of a spot that can show its shape.
MOST_STAMPS = 16
FEWEST_ALIKE = 3  # It takes so many to tell spots that are out of round from close pairs.
BLEND = 3.0  # A blend is up to this many times as strong as the spots around it.
SLIGHT = 0.1  # Of its mass. A spot with no heavier neighbour than this stands alone.
NOISY = 1.5  # A variance up to this may come from a σ that is slightly off.
NEAR = 5.0  # In σ: the radius within which a shape is tested.
RINGS = np.array([1.2, 2.4])  # In radians per σ: the frequencies of the rings that are tested for.
MOST_STEPS = 12
LINEAR = 0.02  # A relative step this small is as good as linear, so it need not be taken.
# The misfit of molecules that move is the square of an exponential law, whose mean is four medians.
MEAN_OVER_MEDIAN = 4.0


@dataclass(frozen=True)
class StampMisfit:
    """The smooth part of each stamp's residual: its amounts of orthonormal modes, shape (n, k).

    The first `ovals` modes stretch a spot. The next are `odd`, and the rest even.
    """

    amounts: Array
    ovals: int
    odd: int
    level: Array  # The variance of the rest; at least 1.
    freedom: Array  # The degrees of freedom in that rest.
    energy: Array  # Each spot's own χ².

    @property
    def is_shared(self) -> bool:
        """Whether the typical stamp clearly has some even mode.

        The odd ones are the yardstick: a neighbour or an uneven ground gives as much of those.
        """
        odd = np.arange(self.ovals, self.ovals + self.odd)
        yardstick = np.sqrt(np.mean(self.amounts[:, odd] ** 2, axis=1, keepdims=True).clip(1))
        typical = np.median(np.delete(self.amounts, odd, axis=1) / yardstick, axis=0)
        return bool(np.abs(typical).max() * np.sqrt(len(self.level) * 2 / np.pi) > CLEAR + 1)

    @property
    def variance(self) -> Array:
        """For each stamp, that of any one smooth mode, if all that exceeds the noise lay in it."""
        count = self.amounts.shape[1]
        smooth = np.sum(self.amounts**2, axis=1) - self.level * (count + 2 * np.sqrt(2 * count))
        return self.level + smooth.clip(0) + self.freedom * (self.level - NOISY).clip(0)

    @property
    def doubt(self) -> float:
        """The mean share of a spot's χ² that its shape leaves, if most spots clearly leave some."""
        count, doubt = len(self.level), 0.0
        for modes in (self.ovals, self.amounts.shape[1]) if count >= FEWEST_ALIKE else ():
            squares = np.sum(self.amounts[:, :modes] ** 2, axis=1) / self.level
            # The chance that noise alone gives more than half of them so much.
            if bdtrc(count // 2, count, chdtrc(modes, _lower_median(squares))) < DOUBTFUL:
                excess = (squares - chdtri(modes, 1 / 2)) * self.level
                doubt = max(doubt, float(np.median(excess / self.energy)))
        return MEAN_OVER_MEDIAN * doubt


@dataclass(frozen=True)
class Stamps:
    """Spots, and equally many pixels around each."""

    model: PeakModel
    spots: Peaks
    pixels: Indices  # Shape (n, pixels).
    points: Array  # Their places; shape (n, pixels, d).
    weight: Array  # One over σ, and 0 outside the frame; shape (n, pixels).
    data: Array  # Whitened, less the other spots.
    near: int  # The pixels run from the centre outward, and so many lie within `NEAR`.

    @classmethod
    def of(cls, fit: Fit, radius: float = NEAR) -> Stamps | None:
        """Some strong spots that stand alone and lie whole in the frame, if there are any."""
        model, spots = fit.model, _strong_and_alone(fit.model, fit.peaks)
        if not len(spots):
            return None
        unit = max(np.median(spots.width), 1) * model.resolution
        radii = np.minimum(radius * unit, model.shape)
        steps = lattice([np.arange(-int(each), int(each) + 1.0) for each in radii])
        distance = lengths(steps / unit)
        points = (
            spots.position.round()[:, None]
            + steps[np.argsort(distance)[: np.sum(distance <= radius)]]
        )
        inside = ((points >= 0) & (points < model.shape)).all(axis=2)
        pixels = np.ravel_multi_index(tuple(points.astype(int).T), model.shape, mode="clip").T
        stamps = cls(
            model,
            spots,
            pixels,
            points,
            inside / model.sigma[pixels],
            inside * fit.residual[pixels],
            int(np.sum(distance <= NEAR)),
        )
        stamps.data[:] += stamps._jacobian[..., 0]
        return stamps._fitted()

    def _fitted(self) -> Stamps:
        """With the spots refitted over their own ground, in case they had swollen to cover it.

        None shrinks below the kernel, lest that ground take up a ring.
        """
        stamps, least = self, np.minimum(self.spots.width, 1)
        for _ in range(MOST_STEPS):
            step = _regress(stamps._own_terms, stamps._residual[..., None])[..., 0]
            widening = step[:, len(self.model.axes) + 1]
            share = np.log(least / stamps.spots.width) / np.minimum(widening, -EPS)
            step *= np.where(widening < 0, share.clip(0, 1), 1)[:, None]
            if np.abs(widening).max() < LINEAR:
                break
            stamps = stamps._stepped(step)
        return stamps

    def misfit(self) -> StampMisfit:
        """What the kernel leaves near each spot. Farther out, the misfit is its neighbours'."""
        if self.near == self.data.shape[1]:
            return self._misfit()
        near = slice(self.near)
        return replace(
            self, points=self.points[:, near], weight=self.weight[:, near], data=self.data[:, near]
        )._misfit()

    def _misfit(self) -> StampMisfit:
        x = self._offsets / self.model.resolution
        d, bell = x.shape[-1], np.exp(-np.sum(x**2, axis=-1) / 2) * self.weight
        ovals = np.einsum("npi,kij,npj->npk", x, strains(d), x)
        modes = (
            np.concatenate([ovals, _monomials(x, 3), _monomials(x, 4)], axis=-1) * bell[..., None]
        )
        rings = np.cos(lengths(x)[..., None] * RINGS) * self.weight[..., None]
        modes = np.concatenate([modes, rings], axis=-1)
        columns = np.concatenate([self._own_terms, modes, self._residual[..., None]], axis=-1)
        last = np.linalg.cholesky(_gram(columns))[:, -1].astype(float)
        freedom = np.maximum(np.count_nonzero(self.weight, axis=1) - columns.shape[-1], 1)
        return StampMisfit(
            amounts=last[:, -1 - modes.shape[-1] : -1],
            ovals=ovals.shape[-1],
            odd=_monomials(x[:1, :1], 3).shape[-1],
            freedom=freedom,
            level=np.maximum(last[:, -1] ** 2 / freedom, 1),
            energy=np.sum(self._jacobian[..., 0] ** 2, axis=1),
        )

    def squares(self, image: Array) -> Array:
        """The χ² of a flat image within each stamp."""
        return np.sum((self.weight * image[self.pixels]) ** 2, axis=1)

    def common_shape(self, peaks: Peaks, free: Mask, z: float) -> SpotShape | None:
        """The shape that fits best, with each kind of `free` parameter that has z errors.

        It is None unless the last kind has. `peaks` are all that light the stamps.
        """
        start = shape_of(self.model)
        needed = np.flatnonzero(free)[-1]
        free = free & (~start.is_strain | (len(self.spots) > 1))
        beside = self._changes_beside(peaks)
        while free[needed]:
            shape, precision = self._learnt(free, beside)
            covariance, amounts = np.linalg.inv(precision), shape.parameters[free]
            kinds = [kind for kind in (start.is_strain, ~start.is_strain) if (kind & free).any()]
            scores = []
            for kind in (each[free] for each in kinds):
                block = covariance[kind][:, kind]
                measured = np.sum(1 - block.diagonal() / shape.spreads[free][kind] ** 2)
                scores.append(amounts[kind] @ np.linalg.solve(block, amounts[kind]) - measured)
            if min(scores) > z**2:
                return shape
            free &= ~kinds[int(np.argmin(scores))]
        return None

    def _changes_beside(self, peaks: Peaks) -> Array:
        """How the other spots' light in each stamp changes with the shape; (n, pixels, k)."""
        shape, unit = shape_of(self.model), self.model.resolution
        reach = 2 * lengths((self.points[0, -1] - self.points[0, 0]) / unit)
        total = np.zeros((*self.weight.shape, len(shape.parameters)))
        for changes, points, centre in zip(total, self.points, self.spots.position, strict=True):
            distance = lengths((peaks.position - centre) / unit)
            others = peaks[(distance > 0) & (distance < reach)]
            offsets = (points - others.position[:, None]) / others.width[:, None, None]
            heights = others.mass / others.width ** len(unit)
            changes += np.tensordot(heights, shape.changes(offsets), 1)
        # A strain stays near each spot, where a neighbour that is a blend would only mislead.
        return total * self.weight[..., None] * ~shape.is_strain

    def _learnt(self, free: Mask, beside: Array) -> tuple[SpotShape, Array]:
        """The shape after Gauss-Newton steps in some parameters, and their inverse covariance."""
        shape = shape_of(self.model)
        stamps = self._reshaped(-shape.parameters * ~free, beside)
        shape, prior = shape_of(stamps.model), np.diag(shape.spreads[free] ** -2.0)
        variance = stamps.misfit().variance
        for _ in range(MOST_STEPS):
            changes = shape.changes(stamps._offsets)[..., free] * stamps._scale[..., None]
            changes += beside[..., free]
            columns = np.concatenate([changes, stamps._residual[..., None]], axis=-1)
            own = _regress(stamps._own_terms, columns)
            rest = columns - stamps._own_terms @ own
            # A misfit that all share is about to be mended, so it does not weaken them.
            shared = _lower_median(variance)
            gram = np.tensordot(1 / np.maximum(variance / shared, 1), rest.mT @ rest, 1)
            precision, step = gram[:-1, :-1] + prior, np.zeros(len(free))
            step[free] = np.linalg.solve(precision, gram[:-1, -1] - prior @ shape.parameters[free])
            stamps = stamps._stepped(own[..., -1] - own[..., :-1] @ step[free])
            stamps = stamps._reshaped(step, beside)
            shape = shape_of(stamps.model)
            variance = stamps.misfit().variance
            if step[free] @ precision @ step[free] < shared < 2 * _lower_median(variance):
                break
        return shape, gram[:-1, :-1] / _lower_median(variance) + prior

    def _reshaped(self, step: Array, beside: Array) -> Stamps:
        model, spots = reshaped(self.model, self.spots, shape_of(self.model).moved(step))
        return replace(self, model=model, spots=spots, data=self.data - beside @ step)

    def _stepped(self, step: Array) -> Stamps:
        """With new masses and widths. Under a wrong kernel, steps in position need not converge."""
        step = step.T[: len(self.model.axes) + 2].copy()
        step[1:-1] = 0
        return replace(self, spots=moved(self.model, self.spots, step))

    @cached_property
    def _offsets(self) -> Array:
        return (self.points - self.spots.position[:, None]) / self.spots.width[:, None, None]

    @cached_property
    def _scale(self) -> Array:
        """From the kernel's values to whitened ones."""
        return self.weight * (self.spots.mass / self.spots.width ** len(self.model.axes))[:, None]

    @cached_property
    def _jacobian(self) -> Array:
        """As `PeakModel.jacobian`, along a last axis. Its first entry is the spot itself."""
        values, slopes = self.model.kernel.derivatives(self._offsets, 1)
        widening = -slopes.shape[-1] * values - np.sum(self._offsets * slopes, axis=-1)
        parts = [values[..., None], slopes * -self.model.resolution, widening[..., None]]
        return np.concatenate(parts, axis=-1) * self._scale[..., None]

    @cached_property
    def _own_terms(self) -> Array:
        """The spot's derivatives, and then a quadratic ground."""
        x = self._offsets / self.model.resolution
        ground = np.concatenate([_monomials(x, degree) for degree in range(3)], axis=-1)
        return np.concatenate([self._jacobian, ground * self.weight[..., None]], axis=-1)

    @property
    def _residual(self) -> Array:
        return self.data - self._jacobian[..., 0]


def _strong_and_alone(model: PeakModel, peaks: Peaks) -> Peaks:
    """A fair sample of the strongest. The very strongest of many alike spots are mostly blends."""
    i, j, _ = model.pairs(peaks)
    first, second = np.append(i, j), np.append(j, i)
    margin = 2 * np.outer(peaks.width, model.resolution)
    inside = (peaks.position > margin) & (peaks.position < np.subtract(model.shape, 1) - margin)
    usable = np.asarray(inside.all(axis=1))
    usable[first[peaks.mass[second] > SLIGHT * peaks.mass[first]]] = False
    spots = peaks[usable]
    strength = spots.mass / spots.width ** (len(model.axes) / 2)
    order = np.argsort(-strength)
    if len(order) > MOST_STAMPS:
        count = np.sum(BLEND * strength > strength[order[MOST_STAMPS - 1]])
        order = order[np.linspace(0, count - 1, MOST_STAMPS).astype(int)]
    return spots[order[model.norms(spots[order]) > STRONG]]


def _monomials(x: Array, degree: int) -> Array:
    """Those of one degree in the coordinates along the last axis."""
    factors = combinations_with_replacement(np.moveaxis(x, -1, 0), degree)
    return np.stack([reduce(np.multiply, each, np.ones(x.shape[:-1])) for each in factors], -1)


def _gram(columns: Array) -> Array:
    """Each stamp's inner products, kept definite even where a stamp has few pixels."""
    gram = columns.mT @ columns
    return gram + np.eye(gram.shape[-1]) * (EPS**0.75 * gram + EPS)


def _regress(terms: Array, columns: Array) -> Array:
    return np.linalg.solve(_gram(terms), terms.mT @ columns).astype(float)


def _lower_median(values: Array) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
