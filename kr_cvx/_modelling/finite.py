"""The model on finitely many atoms, and the measures that its answers give."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kr_cvx._cvxpy.conic import DISTANT, Answer, Conic, Extension
from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling import pool
from kr_cvx._modelling.link import Link, Reading, Sliding
from kr_cvx._modelling.outline import Outline
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._util.arrays import Array

FEASIBLE = 1e-8  # By so much, relative to their terms, may a measure miss the constraints.
FIRST_PRICE = 10.0  # Of a unit of slack, in the conic program's units.


@dataclass(frozen=True)
class Point:
    """An answer, and what it says about each measure; nothing, unless it is a solution."""

    answer: Answer
    readings: list[Reading]

    @property
    def slack(self) -> float:
        return sum(reading.slack for reading in self.readings)

    @property
    def miss(self) -> float:
        """How far it is from meeting the constraints."""
        return self.slack + self.answer.error


@dataclass(frozen=True)
class Candidate:
    """Measures, the answer that holds the other variables, and the objective at them all.

    `miss` is how far they are from meeting the constraints, and `worth` what that may gain.
    """

    measures: list[Measure]
    answer: Answer
    value: float
    miss: float
    worth: float

    def gap(self, bound: float) -> float:
        """The most by which the value may differ from the optimum; infinite if not feasible."""
        return abs(self.value - bound) + self.worth if self.miss <= FEASIBLE else math.inf


@dataclass
class FiniteModel:
    """Solves the model on given atoms. z may differ from what they give, at a `price`.

    With a `weight` of zero the objective is that slack alone. `size` is about the objective's.
    """

    outline: Outline
    conic: Conic
    links: list[Link]
    weight: float = 1.0
    price: float = FIRST_PRICE
    size: float = 1.0
    _last: Answer | None = None

    def solve(self, pools: list[Atoms], sliding: list[Sliding] | None = None) -> Point:
        """The optimum on these atoms, of which the first may slide."""
        program = Extension(self.conic, self.weight)
        attached = [
            link.attach(program, atoms, self.price, sliding[k] if sliding else None)
            for k, (link, atoms) in enumerate(zip(self.links, pools, strict=True))
        ]
        answer = program.solve(self.size)
        solved = answer.status == "solved"
        self._last = answer if solved else self._last
        return Point(answer, [each.read(answer, self.size) for each in attached if solved])

    def outgrown_units(self) -> list[float]:
        """About the masses of the last solution, if one is far above its unit; else nothing."""
        if self._last is None:
            return []
        sizes = [max(np.abs(self._last.x[link.z]).max(), 1) for link in self.links]
        masses = [float(size * link.unit) for size, link in zip(sizes, self.links, strict=True)]
        return masses if max(sizes) > DISTANT else []

    def candidate(self, point: Point, keep_dust: bool = False) -> Candidate:
        """A point's measures, judged afresh in the user's own expressions."""
        answer, measures, miss, worth = point.answer, [], point.answer.error, 0.0
        columns, z = np.concatenate([link.z for link in self.links]), answer.x.copy()
        for link, reading in zip(self.links, point.readings, strict=True):
            measures.append(pool.measure_of(link, reading, 0 if keep_dust else reading.loss))
            difference, size = link.miss(measures[-1], answer)
            z[link.z] += difference
            miss = max(miss, float(np.abs(difference).max() / size))
            worth += abs(float((reading.duals.u * link.heights) @ difference))
        if self.outline.constraints and not self.conic.meets(answer, columns, z[columns]):
            miss = max(miss, 1.0)
        self.conic.unpack(answer.x, answer.y)
        value = self.outline.evaluate(measures) / self.conic.unit
        if not math.isfinite(value):  # Rounding took an argument out of its function's domain.
            value = answer.value
        return Candidate(measures, answer, value, miss, worth if self.outline.constraints else 0)

    def cleaned(self, point: Point) -> Iterator[Candidate]:
        """The optimum on a point's few atoms: without the faintest, and then with them."""
        yield from self._again(point, lambda link, each, _: pool.cleaned(link, each, False))
        if any(pool.is_faint(reading).any() for reading in point.readings):
            yield from self._again(point, lambda link, each, _: pool.cleaned(link, each, True))

    def refitted(self, point: Point) -> Iterator[Candidate]:
        """The optimum on a point's atoms after they have been moved to give its z."""
        return self._again(point, pool.refitted)

    def _again(
        self, point: Point, choose: Callable[[Link, Reading, Array], Atoms]
    ) -> Iterator[Candidate]:
        """Solve on atoms chosen from a point, and once more unless all are used and fit."""
        for _ in range(2):
            pairs = zip(self.links, point.readings, strict=True)
            point = self.solve([choose(link, each, point.answer.x[link.z]) for link, each in pairs])
            if not point.readings:
                return
            all_used = all((each.used | each.atoms.stays).all() for each in point.readings)
            if all_used and point.miss <= FEASIBLE:
                break
        yield self.candidate(point)
