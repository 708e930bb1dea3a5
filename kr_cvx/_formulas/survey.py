"""What a formula does on a domain: how large it gets, where, and how fast it bends."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from kr_cvx._formulas.formula import Formula
from kr_cvx._formulas.intervals import Interval
from kr_cvx._formulas.planes import Planes
from kr_cvx._formulas.restricted import Restricted, not_finite
from kr_cvx._geometry.boundary import boundary_of, meets
from kr_cvx._geometry.domain import Domain, beside_planes, coarse_points, spread_points
from kr_cvx._util.arrays import EPS, Array, Mask, chunks


@dataclass(frozen=True)
class Survey:
    """All but the `bounds` comes from samples, and only steers the solvers."""

    bounds: Array  # On the size of each entry. They are infinite where none was found.
    seen: Array  # The largest size of each entry at the samples.
    resolution: Array  # For each axis, the least root of an entry's range over its curvature.
    landmarks: Array  # The samples at which some entry is least or largest.


class _Extremes:
    """The least and the largest value of each entry so far, and the points that have them."""

    def __init__(self, restricted: Restricted) -> None:
        self._restricted = restricted
        self.values = np.full((2, restricted.formula.output.size), -np.inf)  # The least is negated.
        self.points = np.zeros((*self.values.shape, restricted.domain.dimension))

    def add(self, points: Array) -> None:
        for part in chunks(len(points), self.values.shape[1], 2**20) if len(points) else ():
            values = self._restricted.values(points[part])
            for side, own in enumerate((-values, values)):
                best = own.max(axis=0)
                better = np.flatnonzero(best > self.values[side])
                self.values[side, better] = best[better]
                self.points[side, better] = points[part][own[:, better].argmax(axis=0)]

    @property
    def range(self) -> Array:
        return self.values.sum(axis=0)

    def excess(self, bounds: Interval) -> Array:
        """How far each box's bounds pass the values seen, in ranges, for its worst entry."""
        beyond = np.maximum(-bounds.low - self.values[0], bounds.high - self.values[1])
        unit = self.range + 1e-9 * np.abs(self.values).max(axis=0) + 1e-290
        with np.errstate(over="ignore"):
            return np.minimum(beyond / unit, np.where(np.isinf(beyond), np.inf, 1e300)).max(axis=1)


@dataclass(frozen=True)
class Surveyor:
    """Samples a formula, and halves each box on which its bounds leave room for much more."""

    restricted: Restricted
    planes: Planes
    room: float = 0.5  # In ranges of an entry.
    effort: float = 2e6  # Entries that may be computed, unless those are fewer boxes than:
    least_boxes: int = 512
    most_boxes: int = 4096
    first_samples: int = 256
    finest: float = 1e-7  # The least resolution, in sides of the domain.
    inward: float = 0.05  # The share of the way to the middle that takes a point off a wall.
    growth: float = 1.5  # What grows by this factor over the last eight digits of x has no bound.

    @property
    def formula(self) -> Formula:
        return self.restricted.formula

    @property
    def domain(self) -> Domain:
        return self.restricted.domain

    def __call__(self) -> Survey:
        extremes = _Extremes(self.restricted)
        extremes.add(self._first_points())
        bounds = self._bounds(extremes)
        landmarks = _distinct(extremes.points.reshape(-1, self.domain.dimension))
        spread = spread_points(self.domain, self._affordable(8, self.first_samples))
        some = landmarks[:: len(landmarks) // self._affordable(32, self.first_samples) + 1]
        inner = some[~self._on_wall(some)]
        spread += self.inward * (spread.mean(axis=0) - spread) * self._on_wall(spread)[:, None]
        resolution = self._resolution(np.vstack([spread, inner]), extremes.range, bounds)
        return Survey(bounds, np.abs(extremes.values).max(axis=0), resolution, landmarks)

    def _affordable(self, least: int, most: int) -> int:
        """So many samples of one kind, or fewer of a large formula."""
        return int(np.clip(self.effort / 16 / self.formula.width, least, most))

    def _on_wall(self, points: Array) -> Mask:
        """A derivative may have no bound there, as that of √x."""
        sides = self.domain.upper - self.domain.lower
        return self.domain.walls(points)[0].min(axis=1) <= self.finest * sides.min()

    def _first_points(self) -> Array:
        domain = self.domain
        count = self._affordable(8, self.first_samples)
        spread = spread_points(domain, count)
        parts = [
            coarse_points(domain, 4 * count),
            spread,
            beside_planes(self.planes.kinks, spread, count),
        ]
        if (domain.lower <= 0).all() and (domain.upper >= 0).all():
            parts.append(np.zeros((1, domain.dimension)))
        return domain.project(np.vstack(parts))

    def _bounds(self, extremes: _Extremes) -> Array:
        domain = self.domain
        boundary = boundary_of(domain)
        sides = domain.upper - domain.lower
        used = self.formula.axes(domain.dimension).any(axis=1)
        shortest = 2 * EPS * np.maximum(np.abs(domain.lower), np.abs(domain.upper))
        left = np.clip(self.effort / self.formula.width, self.least_boxes, self.most_boxes)
        low, high = domain.lower[None], domain.upper[None]
        bounds = np.zeros(self.formula.output.size)
        for depth in itertools.count():
            widths = (high - low).max(axis=0)
            centres = low / 2 + high / 2
            if not boundary.fills_box:
                inside = meets(boundary, centres, widths / 2 + shortest)
                low, high, centres = low[inside], high[inside], centres[inside]
            extremes.add(domain.project(centres))
            ranges, grazes = self.formula.ranges(Interval(low, high))
            # The formula may have no value on a small part of a box that grazes.
            excess = np.maximum(extremes.excess(ranges), 2 * self.room * grazes)

            left -= len(low)
            shares = np.where(used & (widths > shortest), widths / sides, 0)
            # Most of what is left goes to this depth only if little hides, as at a pole or a bump.
            count = max(int(left / 4), 2) if shares.any() else 0
            halved = np.argsort(-excess, kind="stable")[:count]
            halved = halved[excess[halved] > self.room]
            is_final = np.ones(len(low), dtype=bool)
            is_final[halved] = False
            bounds = np.maximum(bounds, ranges.magnitude[is_final].max(axis=0, initial=0))
            if not shares.any() and depth:
                self._check_poles(low[np.isinf(excess)], high[np.isinf(excess)])
            if not len(halved):
                break
            axis = int(shares.argmax())
            low, high = np.tile(low[halved], (2, 1)), np.tile(high[halved], (2, 1))
            high[: len(halved), axis] = low[len(halved) :, axis] = centres[halved, axis]
        return bounds

    def _check_poles(self, low: Array, high: Array) -> None:
        """Refuse a formula that grows towards one of these tiny boxes, on which it has no bound."""
        domain = self.domain
        centres = domain.project(low / 2 + high / 2)[: self.first_samples]
        away = (
            np.sqrt(EPS)
            * (domain.upper - domain.lower)
            * np.sqrt(np.arange(1, domain.dimension + 1))
        )
        near = np.abs(self.restricted.values(centres))
        others = [self.restricted.values(domain.project(centres + k * away)) for k in (-1, 1)]
        is_pole = (near > self.growth * np.abs(others).min(axis=0)) & (near > 1)
        if is_pole.any():
            point = centres[is_pole.any(axis=1)][0]
            digits = 12 - int(np.ceil(np.log10(np.abs([domain.lower, domain.upper]).max())))
            raise not_finite(point.round(digits) + 0.0, "at or beside")

    def _resolution(self, points: Array, ranges: Array, bounds: Array) -> Array:
        sides = self.domain.upper - self.domain.lower
        varies = ranges > 1e-9 * np.where(np.isfinite(bounds), bounds, 0) + 1e-250
        sharpest = 4 / sides**2
        for part in chunks(len(points), len(ranges) * len(sides) ** 2, 2**20):
            bends = np.abs(np.einsum("iinm->inm", self.formula.derivatives(points[part], 2)[2]))
            bends = bends.max(axis=1, where=np.isfinite(bends), initial=0)
            sharpest = np.maximum(
                sharpest, (bends[:, varies] / ranges[varies]).max(axis=1, initial=0)
            )
        return np.maximum(sharpest**-0.5, self.finest * sides)


def _distinct(points: Array) -> Array:
    return np.unique(points, axis=0) if points.shape[1] > 1 else np.unique(points)[:, None]
