"""Measures from a solver's answer, judged in the user's own terms before anything is claimed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.certificates import Mending
from kr_cvx._cvxpy.conic import Answer
from kr_cvx._geometry.measure import Measure, without_zeros
from kr_cvx._outline.outline import Judge, Multipliers
from kr_cvx._outline.scaled import Frame, Scaled
from kr_cvx._result.certificate import Bound, Certificate
from kr_cvx._result.history import History
from kr_cvx._result.status import Status
from kr_cvx._unknown.unknown import Measurement
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Candidate:
    """Measures, a point x of the outline, and the minimised objective, in the user's units."""

    measures: list[Measure]
    x: Array
    value: float
    size: float  # What the value would be if no terms in it cancelled.
    miss: float  # How far they are from the constraints, in the program's units.
    is_feasible: bool  # Whether that is little, and each constraint holds in its own terms too.
    worth: float  # What the miss may gain, at the duals.
    is_evaluated: bool = True  # Whether the value is that of the user's own expression.
    finer: ClassVar = 1e-4  # The share to which other units must have brought the objective's.
    unclosable_gap: ClassVar = 1e-10  # Relative to the objective's terms.

    def gap(self, bound: float) -> float:
        """The most by which the value may differ from the optimum; infinite if not feasible."""
        return abs(self.value - bound) + self.worth if self.is_feasible else math.inf

    def certificate(self, bound: Bound, least: float) -> Certificate:
        """That for the minimised objective, which is at `least` so much by its sign."""
        objective = self.value if self.is_feasible else math.inf
        bound = bound.strictest
        lower = bound.value
        if self.is_feasible:  # What passes the bound gains from the solver's inexactness.
            lower = min(lower, 2 * objective - lower) - self.worth
        if (
            self.is_evaluated
            and objective >= least
            and self.worth <= self.unclosable_gap * self.size
        ):
            lower = max(lower, least)
        lower = float(min(lower, objective))
        note = bound.doubt or bound.shortfall
        return Certificate(objective, lower, bound.violation, not bound.doubt, note)

    def closes(self, bound: float, tol: float) -> bool:
        """Whether the relative gap is within the tolerance."""
        return self.gap(bound) <= tol * abs(self.value)

    def is_nought(self, bound: float, scaled: Scaled) -> bool:
        """Whether the gap is below what a solver can see of the objective's own terms."""
        return self.gap(bound) <= self.unclosable_gap * min(self.size, scaled.least_term)

    def may_be_zero(self, bound: float, first: Scaled, last: Scaled) -> bool:
        """Whether the optimum is zero as far as a solver can tell, with no terms to judge it by.

        That is so only if the `last` units are much finer than the `first`, and show no more.
        """
        gap = self.gap(bound)
        is_tiny = abs(self.value) <= 2 * gap and gap <= self.unclosable_gap * first.least_term
        is_finer = last.largest_term <= self.finer * first.largest_term
        return self.is_evaluated and is_tiny and is_finer

    def is_nearer(self, bound: float, other: Candidate) -> bool:
        """Whether it comes clearly nearer to the bound than another, or else to being feasible."""
        if self.is_feasible and other.is_feasible and math.isinf(bound):
            return self.value < other.value
        if self.is_feasible and other.is_feasible:
            return 2 * self.gap(bound) < other.gap(bound)
        return (not self.is_feasible, self.miss) < (not other.is_feasible, other.miss)


@dataclass(frozen=True)
class Finding:
    """What a method found for an outline. Without a `bound`, one can be made from the duals."""

    status: Status
    iterations: int
    history: History
    scaled: Scaled | None = None
    candidate: Candidate | None = None
    multipliers: Multipliers | None = None
    bound: Bound | None = None


@dataclass(frozen=True)
class Examiner:
    """Turns answers into candidates, and checks rays."""

    scaled: Scaled
    judge: Judge
    feasible: float  # By so much, in the program's units, may a candidate miss the constraints.
    mending: ClassVar = Mending(tolerance=1e-7, reach=1e-9, dust=(1e-11, 1e-9))
    own_terms: ClassVar = Mending(tolerance=1e-6, reach=0)
    least_size: float = 1e-3  # A z counts beside its terms, or this share of its unit.
    # Where equations may force a measure's points, a larger miss can gain its own square root.
    exact: float = 1e-11
    dust: tuple[float, ...] = (1e-10, 1e-7, 1e-4)  # Of a ray's masses, as shares of the ray.

    def candidate(
        self,
        measures: Sequence[Measure],
        answer: Answer,
        duals: Sequence[Array],
        spare: Sequence[Array],
    ) -> Candidate:
        """The measures with an answer's ordinary variables, mended if only dust is wrong with them.

        `duals` are those of each scaled z. A signed measure may get dust at its `spare` points.
        """
        x = answer.x[: len(self.scaled.conic.c)]
        first = self._judged(measures, x, answer, duals)
        if first.is_feasible or first.miss > self.feasible:
            return first
        versions = (self._judged(*each, answer, duals) for each in self._mended(measures, x, spare))
        return next((each for each in versions if each.is_feasible), first)

    def is_ray(self, x: Array, directions: Sequence[Measure]) -> bool:
        """Whether the objective falls for ever along these measures and the rest of x."""
        length = np.abs(x).max()
        for dust in self.dust:
            kept = []
            for frame, each in zip(self.scaled.frames, directions, strict=True):
                weights = each.weights / length
                real = np.abs(weights) > dust * frame.mass
                if frame.unknown.nonneg:
                    real &= weights > 0
                kept.append(Measure(each.points[real], weights[real]))
            if self.scaled.conic.is_ray(*self.scaled.along(x / length, kept)):
                return True
        return False

    def _judged(
        self, measures: Sequence[Measure], x: Array, answer: Answer, duals: Sequence[Array]
    ) -> Candidate:
        scaled = self.scaled
        outline = scaled.outline
        measurements = list(map(Frame.measured, scaled.frames, measures))
        point = scaled.conic.point(x)
        score = self.judge.score(measurements, point)
        is_met = score.is_met
        value = score.objective
        constrained = outline.constrained
        compiled = None
        if value is None or is_met is None:
            compiled = None if is_met is False else self._as_compiled(x, measurements)
            is_met = compiled is not None
            constrained = [np.ones(len(each), dtype=bool) for each in constrained]
        if value is None:
            own = answer.value if compiled is None else scaled.conic.value(compiled)
            value = own * scaled.objective_unit

        miss = answer.error
        worth = 0.0
        for frame, measured, dual, rows in zip(
            scaled.frames, measurements, duals, constrained, strict=True
        ):
            difference = (frame.scaled(measured.z) - answer.x[frame.z]) * rows
            reference = frame.unknown.largest_reference_weight / frame.mass
            size = max(frame.scaled(measured.sizes).max(), reference, self.least_size)
            own_miss = float(np.abs(difference).max() / size)
            miss = max(miss, own_miss)
            if own_miss > self.exact and scaled.may_pin(frame):
                worth += math.sqrt(own_miss) * abs(value)
            worth += abs(float(dual @ difference)) * scaled.objective_unit
        is_feasible = is_met and miss <= self.feasible
        is_evaluated = score.objective is not None
        return Candidate(
            list(measures), point, value, score.size, miss, is_feasible, worth, is_evaluated
        )

    def _as_compiled(self, x: Array, measurements: Sequence[Measurement]) -> Array | None:
        """x with the true z and t, if the compiled rows then hold in their own terms.

        The solver's z may differ from the measures' by its rounding, as at a singular matrix.
        """
        x = x.copy()
        sizes = np.full(len(x), np.nan)
        for frame, measured in zip(self.scaled.frames, measurements, strict=True):
            x[frame.z] = frame.scaled(measured.z)
            sizes[frame.z] = frame.scaled(measured.sizes)
            distance = frame.unknown.distance(measured.measure)
            x[frame.t] = sizes[frame.t] = distance / self.scaled.conic.units.columns[frame.t]
        tied = self.scaled.outline.tied
        x[tied] = sizes[tied] = self.scaled.tie_values([each.measure for each in measurements])
        system = self.scaled.conic.system
        versions = chain([x], self.mending.versions(system, x, sizes))
        return next((each for each in versions if self.own_terms.holds(system, each, sizes)), None)

    def _mended(
        self, measures: Sequence[Measure], x: Array, spare: Sequence[Array]
    ) -> Iterator[tuple[list[Measure], Array]]:
        """Versions of the weights and of x, each changed by dust, that may meet the linear rows."""
        system = self.scaled.conic.system
        count = len(x)
        # The weights take the place of z, so that a row's terms are those of the user's constraint.
        others = np.ones(count)
        blocks = []
        supports = []
        vector = [x]
        for frame, measure, more in zip(self.scaled.frames, measures, spare, strict=True):
            points = measure.points if frame.unknown.nonneg else np.vstack([measure.points, more])
            responses = sparse.csr_array(frame.unknown.operator.respond(points, 0).matrix())
            blocks.append(system.A[:, frame.z] @ responses.multiply(1 / frame.responses).T)
            others[frame.z] = 0
            supports.append(points)
            vector.append(np.pad(measure.weights, (0, len(points) - len(measure))) / frame.mass)
        system = replace(
            system, A=sparse.hstack([system.A.multiply(others), *blocks], format="csr")
        )
        stops = np.cumsum([len(each) for each in vector])
        for version in self.mending.versions(
            system, np.concatenate(vector), np.full(stops[-1], np.nan)
        ):
            ordinary, *weights = np.split(version, stops[:-1])
            mended = []
            for frame, points, own in zip(self.scaled.frames, supports, weights, strict=True):
                own = np.maximum(own * frame.mass, frame.unknown.pricing.least_weight)
                mended.append(without_zeros(Measure(points, own)))
            yield mended, ordinary
