"""A spot's shape as a frame shows it: a Gaussian that may be oval, and have wings or rings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kr_cvx._peaks.model import PeakModel, Peaks
from kr_cvx._util.arrays import Array, frozen

# The profile is a cubic spline in asinh(radius / CORE), so its knots spread out beyond that radius.
CORE = 4.0  # In σ.
KNOT_STEP = 0.1
KNOTS = 17
WINGS = np.array([2.0, 3.0, 5.0])  # Moffat's exponents, for the tails beyond the knots.
TERMS = KNOTS + len(WINGS)
LAST_KNOT = 26  # The profile fades to 0 at this knot's place, which is at 27 σ.
TABLE_STEPS = 128  # From one knot to the next.


@dataclass(frozen=True, eq=False)
class SpotShape:
    """A kernel whose height depends on the radius in a strained plane or space.

    Its `parameters` are the amounts of the `strains`, which keep the area, and then those of the
    splines that are added to a Gaussian of height 1. What lies above the ground has the integral 1.
    """

    resolution: Array
    parameters: Array

    @classmethod
    def gaussian(cls, resolution: Array) -> SpotShape:
        return cls(resolution, np.zeros(len(strains(len(resolution))) + TERMS))

    @property
    def is_strain(self) -> np.ndarray:
        """Which parameters make the spot oval."""
        return np.arange(len(self.parameters)) < len(self.parameters) - TERMS

    @property
    def is_gaussian(self) -> bool:
        """Whether it is at most oval."""
        return not self.parameters[~self.is_strain].any()

    @property
    def spreads(self) -> Array:
        """The scale of the prior on each parameter. Far out, it leaves the profile to the wings."""
        splines = np.exp(-(np.sinh(KNOT_STEP * np.arange(KNOTS)) ** 2)) / 4
        return np.concatenate([np.ones(self.is_strain.sum()), splines, np.ones(len(WINGS))])

    def moved(self, step: Array) -> SpotShape:
        return replace(self, parameters=self.parameters + step)

    def derivatives(self, offsets: Array, order: int) -> tuple[Array, ...]:
        """The kernel, and for order 1 its gradient; see `Kernel`."""
        points = offsets @ self._matrix
        row, share = _table_places(points)
        values, bends = self._profile
        value = values[row] + share * np.diff(values, append=0)[row]
        if not order:
            return (value,)
        bend = bends[row] + share * np.diff(bends, append=0)[row]
        return value, bend[..., None] * (points @ self._matrix.T)

    def changes(self, offsets: Array) -> Array:
        """The derivatives by the parameters, along a last axis, but for a change of the mass."""
        points = offsets @ self._matrix
        row, share = _table_places(points)
        row = np.minimum(row + (share > 1 / 2), len(_radii()) - 1)
        stretches = np.einsum("...i,kij,...j->...k", points, strains(len(self.resolution)), points)
        return np.concatenate(
            [self._profile[1][row, None] * stretches, _splines()[row] / self.light], axis=-1
        )

    @cached_property
    def light(self) -> float:
        """The integral of what lies above the ground, before the profile is divided by it."""
        d, radius = len(self.resolution), _radii()
        shell = 2 * np.pi * radius if d == 2 else 4 * np.pi * radius**2
        return float(np.trapezoid(shell * self._heights.clip(0), radius) * self.resolution.prod())

    @cached_property
    def _matrix(self) -> Array:
        """From offsets in pixels to points at which the spot is round, with a σ of 1."""
        strain = np.tensordot(self.parameters[self.is_strain], strains(len(self.resolution)), 1)
        rates, axes = np.linalg.eigh(strain)
        return (axes * np.exp(rates)) @ axes.T / self.resolution[:, None]

    @cached_property
    def _heights(self) -> Array:
        return np.exp(-(_radii() ** 2) / 2) + _splines() @ self.parameters[-TERMS:]

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        """The kernel at each of the radii, and its slope over the radius."""
        values = self._heights / self.light
        bends = 2 * np.gradient(values, _radii() ** 2)
        bends[-1] = 0
        return values, bends


def shape_of(model: PeakModel) -> SpotShape:
    """The kernel of a model that has a Gaussian or a learnt one."""
    learnt = model.kernel
    return learnt if isinstance(learnt, SpotShape) else SpotShape.gaussian(model.resolution)


def reshaped(model: PeakModel, peaks: Peaks, shape: SpotShape) -> tuple[PeakModel, Peaks]:
    """The model with another shape, and the peaks with masses that keep their heights."""
    return replace(model, kernel=shape), peaks.scaled(shape.light / shape_of(model).light)


@cache
def strains(dimension: int) -> Array:
    """A basis of the symmetric matrices without a trace."""
    unit = np.eye(dimension)
    shears = [np.outer(unit[i], unit[j]) for i in range(dimension) for j in range(i)]
    squeezes = [np.diag(unit[i] - unit[i - 1]) for i in range(1, dimension)]
    return frozen(np.array([*squeezes, *(each + each.T for each in shears)]))


@cache
def _radii() -> Array:
    return frozen(CORE * np.sinh(KNOT_STEP * np.arange(LAST_KNOT * TABLE_STEPS + 1) / TABLE_STEPS))


@cache
def _splines() -> Array:
    """The cubic B-splines at the radii, as columns. Their mirror images keep the top smooth."""
    places = np.arange(len(_radii()))[:, None] / TABLE_STEPS
    distance = np.abs([places - np.arange(KNOTS), places + np.arange(KNOTS)])
    values = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    squares = _radii()[:, None] ** 2
    wings = (1 + squares * (2 ** (1 / WINGS) - 1) / np.log(4)) ** -WINGS - np.exp(-squares / 2)
    wings *= (1 - (squares / squares[-1]) ** 2) ** 2
    terms = np.hstack([values[0] + values[1] * (np.arange(KNOTS) > 0), wings])
    # No term may stand in for a change of the mass or of the width.
    bell = np.exp(-squares / 2) * squares ** [0, 1]
    weighted = bell.T * np.gradient(_radii() ** 2)
    return frozen(terms - bell @ np.linalg.solve(weighted @ bell, weighted @ terms))


def _table_places(points: Array) -> tuple[np.ndarray, Array]:
    """The row of the radii below each point's, and the share of the way to the next."""
    radius = np.sqrt(np.einsum("...i,...i->...", points, points))
    place = np.arcsinh(np.minimum(radius, _radii()[-1]) / CORE) * (TABLE_STEPS / KNOT_STEP)
    row = place.astype(np.intp)
    return row, place - row
