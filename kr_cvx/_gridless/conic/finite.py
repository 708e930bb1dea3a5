"""The model on finitely many atoms, and the measures that its answers give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from kr_cvx._cvxpy.backend import Settings
from kr_cvx._cvxpy.conic import Answer, Extension, Reply
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.link import Link, Tilt
from kr_cvx._gridless.conic.part import Attachment, Cleaning, Part, in_order
from kr_cvx._gridless.conic.pool import Pool
from kr_cvx._outline.candidates import Candidate, Examiner
from kr_cvx._outline.outline import Judge
from kr_cvx._outline.scaled import Scaled
from kr_cvx._util.arrays import EPS, Array


@dataclass(frozen=True)
class Point:
    """An answer, and what it says about each measure.

    A solution has `readings`, and a ray has the `directions` in which the measures change.
    """

    answer: Answer
    readings: list[Any]  # One for each part.
    directions: list[Measure]

    @property
    def slack(self) -> float:
        return sum(reading.slack for reading in self.readings)

    @property
    def miss(self) -> float:
        """How far it is from meeting the constraints."""
        return self.slack + self.answer.error

    @property
    def has_duals(self) -> bool:
        """Whether it is a solution whose duals can be trusted."""
        return bool(self.readings) and self.answer.lower > -np.inf


@dataclass(frozen=True)
class FiniteModel:
    """Solves the model on given atoms. z may differ from what they give, at a `price`.

    With a `weight` of zero the objective is that slack alone. `size` is about the objective's.
    A `tilt` holds duals of the outline's equations that are known beforehand, and may be too large
    for a solver to find. They are taken out of the program, and added to its answer.
    """

    scaled: Scaled
    judge: Judge
    parts: list[Part]
    weight: float = 1.0
    price: float = 10.0
    size: float = 1.0
    tilt: Array | None = None
    discount: float = 0.0  # See `Tilt`.
    widest_radius: float = 0.5  # In lengths: how far an atom may slide in one step.
    feasible: float = 1e-8  # By so much, in these units, may a measure miss the constraints.
    ridge: float = 1e-11  # What the solver adds to the diagonal of its equations.

    few_columns: ClassVar = 100  # With so few, a second solve for the last digits costs little.
    # From the boldest to the most careful.
    cleanings: ClassVar = Cleaning(1e-5, 0.1), Cleaning(1e-5, 1e-3), Cleaning(0.0, 1e-3)

    @cached_property
    def links(self) -> list[Link]:
        """That of each measure."""
        return in_order(self.parts, [part.links for part in self.parts])

    @cached_property
    def examiner(self) -> Examiner:
        return Examiner(self.scaled, self.judge, self.feasible)

    def solve(self, pools: list[Any], sliding: list[Any] | None = None) -> Point:
        """The optimum on each part's atoms, of which some may slide."""
        program = Extension(self.scaled.conic, self.weight)
        attached = self._attached(program, pools, sliding or [None] * len(pools))
        answer = self._untilted(self._answer(program))
        if answer.is_solution:
            return Point(answer, [each.read(answer, self.size) for each in attached], [])
        if answer.reply is Reply.RAY:
            directions = [each.along(answer) for each in attached]
            return Point(answer, [], in_order(self.parts, directions))
        return Point(answer, [], [])

    def _answer(self, program: Extension) -> Answer:
        """The solver's usual ridge blurs atoms that nearly tie, but it is the safer one."""
        answer = program.solve(self.size, ridge=self.ridge)
        if self.ridge == Settings.ridge:
            return answer
        doubt = self._doubt_of(answer)
        if doubt == np.inf:
            return program.solve(self.size)
        if doubt > program.accuracy * self.size and len(answer.x) <= self.few_columns:
            return min(answer, program.solve(self.size), key=self._doubt_of)
        return answer

    def _doubt_of(self, answer: Answer) -> float:
        """An answer's duality gap; infinite unless it is a feasible solution."""
        is_sound = answer.is_solution and answer.error < self.feasible
        return abs(answer.value - answer.lower) if is_sound else np.inf

    def _attached(
        self, program: Extension, pools: list[Any], sliding: list[Any]
    ) -> list[Attachment]:
        each = zip(self.parts, pools, sliding, strict=True)
        if self.tilt is None:
            return [part.attach(program, atoms, self.price, own) for part, atoms, own in each]
        slopes = self.scaled.conic.A.T @ self.tilt
        found: list[Attachment] = []
        for part, atoms, own in each:
            (link,) = part.links
            tilt = Tilt(-slopes[link.z], self.discount)
            found.append(link.attach(program, atoms, self.price, own, tilt))
            slopes[link.z] = 0
        program.add_to_objective(slopes)
        return found

    def _untilted(self, answer: Answer) -> Answer:
        if self.tilt is None:
            return answer
        conic = self.scaled.conic
        constant = float(conic.b @ self.tilt)
        terms = np.abs(conic.b) + abs(conic.A) @ np.abs(answer.x[: len(conic.c)])
        rounding = 4 * EPS * float(terms @ np.abs(self.tilt))
        y = answer.y + np.pad(self.tilt, (0, len(answer.y) - len(self.tilt)))
        return replace(
            answer, y=y, value=answer.value - constant, lower=answer.lower - constant - rounding
        )

    def slid(self, point: Point, known: Point, radius: float) -> Point:
        """A step of sequential quadratic programming, in which the atoms in use may move.

        The curvatures come from the duals of `known`. A step errs like mass·step², so faint atoms
        may go further than the `radius`. If the step fails, the point comes back.
        """
        each = zip(self.parts, point.readings, known.readings, strict=True)
        moving = [part.sliding(own, duals, radius, self.widest_radius) for part, own, duals in each]
        if not any(sliding.count for _, sliding in moving):
            return point
        proposal = self.solve([pool for pool, _ in moving], [sliding for _, sliding in moving])
        return proposal if proposal.has_duals else point

    def measures(self, point: Point, keep_dust: bool = False) -> list[Measure]:
        """A solution's measures, in the user's units."""
        pairs = zip(self.parts, point.readings, strict=True)
        return in_order(self.parts, [part.measures(each, keep_dust) for part, each in pairs])

    def candidate(self, point: Point, keep_dust: bool = False) -> Candidate:
        """A solution's measures, judged afresh in the user's own expressions."""
        pairs = zip(self.parts, point.readings, strict=True)
        duals = in_order(self.parts, [part.duals(reading) for part, reading in pairs])
        spare = [Pool(link).first_points() for link in self.links]
        return self.examiner.candidate(self.measures(point, keep_dust), point.answer, duals, spare)

    def cleaned(self, point: Point) -> Iterator[Candidate]:
        """The optimum on a point's few atoms, with ever less joined and left out."""
        tried = []
        for cleaning in self.cleanings:
            pools = self._cleaned_pools(point, cleaning)
            counts = [part.outline_of(atoms) for part, atoms in zip(self.parts, pools, strict=True)]
            if counts not in tried:
                tried.append(counts)
                yield from self._again(pools, cleaning)

    def _cleaned_pools(self, point: Point, cleaning: Cleaning) -> list[Any]:
        pairs = zip(self.parts, point.readings, strict=True)
        return [part.cleaned(reading, cleaning) for part, reading in pairs]

    def _again(self, pools: list[Any], cleaning: Cleaning) -> Iterator[Candidate]:
        """Solve on these atoms, and once more unless all are used and fit."""
        point = self.solve(pools)
        all_used = all(
            part.is_lean(each) for part, each in zip(self.parts, point.readings, strict=False)
        )
        if point.readings and not (all_used and point.miss <= self.feasible):
            point = self.solve(self._cleaned_pools(point, cleaning))
        if point.readings:
            yield self.candidate(point)
