"""An outline in units that suit a solver. Here its numbers become the user's, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kr_cvx._cvxpy.conic import Answer, Conic
from kr_cvx._cvxpy.scaling import FirstUnits, SharedUnit, Units, units_at
from kr_cvx._geometry.measure import Measure
from kr_cvx._outline.outline import Multipliers, Outline
from kr_cvx._unknown.ties import Family
from kr_cvx._unknown.unknown import Measurement, Unknown
from kr_cvx._util.arrays import Array, Indices


@dataclass(frozen=True)
class Frame:
    """One measure's columns in a scaled outline, and its units.

    Masses count in `mass`, z in `responses` times that, and t in its α times that. `lengths`
    are those on which the scaled z varies: the operator's resolution, or less.
    """

    unknown: Unknown
    z: Indices
    t: int
    mass: float
    responses: Array
    lengths: Array

    def measured(self, measure: Measure) -> Measurement:
        return Measurement.of(self.unknown.operator, measure, self.lengths)

    def scaled(self, z: Array) -> Array:
        """A z of the user's in these units."""
        return z / (self.responses * self.mass)


@dataclass(frozen=True, eq=False)
class Scaled:
    """An outline, its conic program in some units, and the frame of each measure."""

    outline: Outline
    conic: Conic
    frames: list[Frame]

    shrink: ClassVar = 1e-6  # The most by which one change of units trusts terms to be smaller.
    far: ClassVar = 100.0  # Units that differ by a lesser factor are not worth another solve.
    most_changes: ClassVar = 6  # The sets of units that one solve may try.
    farthest: ClassVar = 1e60  # In the present units. The squares of more could overflow.
    zoom: ClassVar = 0.03  # Lengths stay the resolution unless they are less than this share of it.

    @staticmethod
    def first(outline: Outline) -> Scaled:
        """In the units that the model's own numbers suggest."""
        places = list(zip(outline.unknowns, outline.z, outline.t, strict=True))
        shared = [each for family in outline.families for each in _shared_units(outline, family)]
        units = FirstUnits()(outline.program, shared)
        columns = units.columns.copy()
        for unknown, z, _ in places:
            columns[z] = columns[z[-1]] * unknown.heights.seen
        lengths = [unknown.operator.resolution for unknown in outline.unknowns]
        return Scaled._in(outline, Units(columns, units.objective), lengths)

    def at(self, x: Array, measures: Sequence[Measure]) -> Scaled:
        """In the units of the terms at a point x, which holds these measures."""
        old = self.conic.units
        sizes = np.abs(x[: len(old.columns)]) * old.columns
        measurements = list(map(Frame.measured, self.frames, measures))
        masses = []
        for frame, measured in zip(self.frames, measurements, strict=True):
            sizes[frame.z] = np.maximum(sizes[frame.z], measured.sizes)
            needed = np.max(sizes[frame.z] / frame.unknown.heights.seen)
            reference = frame.unknown.largest_reference_weight
            masses.append(max(needed, reference, self.shrink * frame.mass))
        ties = self.outline.ties
        tied = np.ones(len(ties))
        for family in (each for each in self.outline.families if each.ties):
            own = np.take(masses, family.members) / family.scales
            common = max(own.max(), family.largest_weight(ties))
            for member, scale in zip(family.members, family.scales, strict=True):
                masses[member] = common * scale
            for number in family.ties:
                tied[number] = common * family.scale(ties[number]) * ties[number].norm.alpha
        units = units_at(self.outline.program, sizes, old, self.shrink)

        growth = max(1, *(mass / each.mass for mass, each in zip(masses, self.frames, strict=True)))
        columns = np.minimum(units.columns, np.maximum(growth * old.columns, sizes))
        columns[self.outline.tied] = tied
        lengths = []
        for frame, measured, mass in zip(self.frames, measurements, masses, strict=True):
            columns[frame.z] = np.minimum(units.columns[frame.z], mass * frame.unknown.heights.seen)
            columns[frame.z[-1]] = mass
            columns[frame.t] = mass * frame.unknown.norm.alpha
            resolution = frame.unknown.operator.resolution
            steepest = np.max(measured.slopes / columns[frame.z], axis=1) * resolution
            lengths.append(resolution / np.where(steepest * self.zoom > 1, steepest, 1))
        return Scaled._in(self.outline, Units(columns, units.objective), lengths)

    def where_blocked(self, ray: Array, directions: Sequence[Measure]) -> Scaled | None:
        """In the units of the point at which a false ray meets a bound, if it does."""
        x = self.along(ray, directions)[0]
        length = self.conic.first_block(x)
        if not length * np.abs(x).max() < self.farthest:
            return None
        return self.at(length * x, [length * each for each in directions])

    @staticmethod
    def _in(outline: Outline, units: Units, lengths: list[Array]) -> Scaled:
        frames = []
        for unknown, z, t, own in zip(outline.unknowns, outline.z, outline.t, lengths, strict=True):
            mass = float(units.columns[z[-1]])
            frames.append(Frame(unknown, z, t, mass, units.columns[z] / mass, own))
        return Scaled(outline, Conic(outline.program, units), frames)

    @property
    def objective_unit(self) -> float:
        return self.conic.units.objective

    @property
    def least_term(self) -> float:
        """The objective's smallest term at a point of these units, in the user's unit."""
        return self.conic.least_coefficient * self.objective_unit

    @property
    def largest_term(self) -> float:
        """The same for its largest."""
        return float(self.conic.coefficients.max(initial=0)) * self.objective_unit

    def may_pin(self, frame: Frame) -> bool:
        """Whether a measure is non-negative, and in enough equations to force a point on it."""
        system = self.conic.system
        rows = system.A[:, frame.z].count_nonzero(axis=1).astype(bool) & system.is_equation
        return frame.unknown.nonneg and rows.sum() > frame.unknown.domain.dimension + 1

    def is_far_from(self, other: Scaled) -> bool:
        return self.conic.units.distance(other.conic.units) > self.far

    def tie_units(self, number: int) -> Array:
        """Those of a tie's `Multipliers`, which count for its t and for its first member's mass."""
        tie = self.outline.ties[number]
        t = self.conic.units.columns[self.outline.tied[number]]
        masses = np.full(len(tie.reference), self.frames[tie.members[0]].mass)
        return self.objective_unit / np.append(t, masses)

    def tie_values(self, measures: Sequence[Measure]) -> Array:
        """The ties' columns at these measures."""
        values = np.array([tie(measures) for tie in self.outline.ties])
        return values / self.conic.units.columns[self.outline.tied]

    def multipliers(
        self, answer: Answer, u: Sequence[Array], tau: Sequence[float], ties: Sequence[Array]
    ) -> Multipliers:
        """An answer's duals, with those of each scaled z, t and tie, in the user's units."""
        unit = self.objective_unit
        return Multipliers(
            x=self.conic.point(answer.x),
            y=self.conic.duals(answer.y),
            u=[unit * frame.scaled(own) for frame, own in zip(self.frames, u, strict=True)],
            tau=[
                float(unit * own / self.conic.units.columns[frame.t])
                for frame, own in zip(self.frames, tau, strict=True)
            ],
            ties=[own * self.tie_units(number) for number, own in enumerate(ties)],
        )

    def along(self, x: Array, directions: Sequence[Measure]) -> tuple[Array, Array]:
        """A direction x with the true z and t of these measures, and the size of their terms.

        The sizes are NaN in the other columns.
        """
        x = x[: len(self.conic.c)].copy()
        sizes = np.full(len(x), np.nan)
        for frame, direction in zip(self.frames, directions, strict=True):
            z, terms = frame.unknown.whole_forward(direction)
            x[frame.z] = frame.scaled(z)
            sizes[frame.z] = frame.scaled(terms)
            norm = frame.unknown.norm(direction)
            x[frame.t] = sizes[frame.t] = norm / self.conic.units.columns[frame.t]
        tied = self.outline.tied
        norms = [tie.norm(tie.combination(directions)) for tie in self.outline.ties]
        x[tied] = sizes[tied] = norms / self.conic.units.columns[tied]
        return x, sizes


def _shared_units(outline: Outline, family: Family) -> list[SharedUnit]:
    """One for each member, or one for all if they are tied."""
    own = [
        SharedUnit(
            np.append(outline.z[member], outline.t[member]),
            np.append(outline.unknowns[member].heights.peaks, outline.unknowns[member].norm.alpha),
            outline.unknowns[member].largest_reference_weight,
        )
        for member in family.members
    ]
    if not family.ties:
        return own
    ties = [outline.ties[number] for number in family.ties]
    columns = [*(each.columns for each in own), outline.tied[list(family.ties)]]
    multiples = [each.multiples * scale for each, scale in zip(own, family.scales, strict=True)]
    multiples.append([tie.norm.alpha * family.scale(tie) for tie in ties])
    hint = family.largest_weight(outline.ties)
    return [SharedUnit(np.concatenate(columns), np.concatenate(multiples), hint)]
