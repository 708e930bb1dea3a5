"""A model's certificate from duals that were found elsewhere: on a grid, or in a file."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kr_cvx._cvxpy.conic import Answer, Reply
from kr_cvx._gridless.conic.part import searched_cuts
from kr_cvx._gridless.conic.parts import parts_of
from kr_cvx._gridless.conic.relaxation import Relaxation
from kr_cvx._outline.candidates import Candidate
from kr_cvx._outline.outline import Multipliers
from kr_cvx._outline.scaled import Scaled
from kr_cvx._result.certificate import Bound, Certificate
from kr_cvx._trees.oracle import ForestOracle
from kr_cvx._util.threads import one_blas_thread


@dataclass(frozen=True)
class OutlineEvidence:
    """A candidate, and any duals at all. Wrong ones give a poor bound, and never a false one."""

    scaled: Scaled
    candidate: Candidate
    multipliers: Multipliers
    tol: float
    proof: bool | None = None
    least_size: float = 1e-10  # Of an objective, in the program's units.

    def certificate(self) -> Certificate:
        with one_blas_thread():
            return self.candidate.certificate(self.bound(), self.scaled.outline.least)

    def bound(self) -> Bound:
        """Search and prove the dual functions, and solve the outline with their cuts."""
        scaled = self.scaled
        unit = scaled.objective_unit
        given = self.multipliers
        if not all(np.isfinite(each).all() for each in (*given.u, *given.ties)):
            return Bound(-math.inf, "its duals are not finite")
        parts = parts_of(scaled, None, self.tol)
        readings = [part.reading_of(self.candidate.measures, given, unit) for part in parts]
        value = self.candidate.value / unit
        size = max(abs(value), self.least_size)
        x = given.x / scaled.conic.units.columns
        answer = Answer(
            Reply.SOLUTION, x, scaled.conic.scaled_duals(given.y), value, -math.inf, 0.0
        )
        oracle = ForestOracle(self.proof)
        cuts = searched_cuts(answer, parts, readings, oracle).proven(size, oracle)
        return Relaxation(scaled, parts, oracle).bound(cuts, size)
