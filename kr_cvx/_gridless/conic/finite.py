"""The model on finitely many atoms, and the measures that its answers give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kr_cvx._cvxpy.conic import Answer, Extension, Reply
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.link import Link, Reading, Sliding, Tilt
from kr_cvx._gridless.conic.pool import Pool
from kr_cvx._outline.candidates import Candidate, Examiner
from kr_cvx._outline.outline import Judge
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._util.arrays import EPS, Array


@dataclass(frozen=True)
class Point:
    """An answer, and what it says about each measure.

    A solution has `readings`, and a ray has the `directions` in which the measures change.
    """

    answer: Answer
    readings: list[Reading]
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
    links: list[Link]
    weight: float = 1.0
    price: float = 10.0
    size: float = 1.0
    tilt: Array | None = None
    discount: float = 0.0  # See `Tilt`.
    widest_radius: float = 0.5  # In lengths: how far an atom may slide in one step.
    feasible: float = (
        1e-8  # By so much, in the program's units, may a measure miss the constraints.
    )

    @cached_property
    def examiner(self) -> Examiner:
        return Examiner(self.scaled, self.judge, self.feasible)

    def solve(
        self, pools: list[Atoms], sliding: list[Sliding] | None = None, enough: float = 0.0
    ) -> Point:
        """The optimum on these atoms, of which the first may slide; see `Settings.enough`."""
        conic = self.scaled.conic
        program = Extension(conic, self.weight)
        slopes = None if self.tilt is None else conic.A.T @ self.tilt
        attached = []
        for k, (link, atoms) in enumerate(zip(self.links, pools, strict=True)):
            tilt = None if slopes is None else Tilt(-slopes[link.z], self.discount)
            attached.append(
                link.attach(program, atoms, self.price, sliding[k] if sliding else None, tilt)
            )
        if slopes is not None:
            slopes[np.concatenate([link.z for link in self.links])] = 0
            program.add_to_objective(slopes)
        answer = self._untilted(program.solve(self.size, enough=enough))
        if answer.is_solution:
            return Point(answer, [each.read(answer, self.size) for each in attached], [])
        if answer.reply is Reply.RAY:
            return Point(answer, [], [each.direction(answer.x) for each in attached])
        return Point(answer, [], [])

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
        pools = []
        sliding = []
        for link, reading, duals in zip(self.links, point.readings, known.readings, strict=True):
            movers, masses = Pool(link).movers(reading)
            radii = np.minimum(radius * np.sqrt(masses.max(initial=0) / masses), self.widest_radius)
            sliding.append(Sliding(link.local_model(movers, duals), masses, radii))
            pools.append(Atoms.join(movers, Pool(link).beside(movers, reading)))
        if not any(len(each.mass) for each in sliding):
            return point
        proposal = self.solve(pools, sliding)
        return proposal if proposal.has_duals else point

    def measures(self, point: Point, keep_dust: bool = False) -> list[Measure]:
        """A solution's measures, in the user's units."""
        pairs = zip(self.links, point.readings, strict=True)
        return [link.measure_of(each, keep_dust) for link, each in pairs]

    def candidate(self, point: Point, keep_dust: bool = False) -> Candidate:
        """A solution's measures, judged afresh in the user's own expressions."""
        pairs = zip(self.links, point.readings, strict=True)
        duals = [reading.duals.u * link.heights for link, reading in pairs]
        spare = [Pool(link).first_points() for link in self.links]
        return self.examiner.candidate(self.measures(point, keep_dust), point.answer, duals, spare)

    def cleaned(self, point: Point) -> Iterator[Candidate]:
        """The optimum on a point's few atoms, with ever less joined and left out."""
        tried = []
        for faint, within in Pool(self.links[0]).cleanings():
            pools = self._cleaned_pools(point, faint, within)
            counts = [(len(atoms), len(np.unique(atoms.points, axis=0))) for atoms in pools]
            if counts not in tried:
                tried.append(counts)
                yield from self._again(pools, faint, within)

    def _cleaned_pools(self, point: Point, faint: float, within: float) -> list[Atoms]:
        pairs = zip(self.links, point.readings, strict=True)
        return [Pool(link).cleaned(reading, faint, within) for link, reading in pairs]

    def _again(self, pools: list[Atoms], faint: float, within: float) -> Iterator[Candidate]:
        """Solve on these atoms, and once more unless all are used and fit."""
        point = self.solve(pools)
        all_used = all((each.used | each.atoms.stays).all() for each in point.readings)
        if point.readings and not (all_used and point.miss <= self.feasible):
            point = self.solve(self._cleaned_pools(point, faint, within))
        if point.readings:
            yield self.candidate(point)
