"""Given measures in an outline, with the best ordinary variables for them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._cvxpy.conic import Answer, Extension, Reply
from kr_cvx._geometry.measure import Measure
from kr_cvx._outline.candidates import Candidate, Examiner
from kr_cvx._outline.outline import Judge, Multipliers
from kr_cvx._outline.scaled import Scaled


def completed(
    scaled: Scaled,
    judge: Judge,
    measures: Sequence[Measure],
    prices: tuple[float, ...] = (0.0, 1e3, 1e6),
    feasible: float = 1e-6,
) -> tuple[Candidate, Multipliers]:
    """The candidate of these measures, and the duals of fixing them.

    Another tool meets the constraints only to its own tolerance. So if z and t cannot be held
    exactly, they may miss at the next of the `prices`, by up to what is `feasible`.
    """
    columns = np.concatenate([np.append(frame.z, frame.t) for frame in scaled.frames])
    values: list[ArrayLike] = []
    for frame, measure in zip(scaled.frames, measures, strict=True):
        values.append(frame.unknown.operator.forward(measure))
        values.append([frame.unknown.distance(measure)])
    fixed = np.concatenate(values) / scaled.conic.units.columns[columns]
    columns = np.append(columns, scaled.outline.tied)
    fixed = np.append(fixed, scaled.tie_values(measures))
    examiner = Examiner(scaled, judge, feasible)
    nowhere = [np.empty((0, frame.unknown.domain.dimension)) for frame in scaled.frames]
    nothing = [np.zeros(len(frame.z)) for frame in scaled.frames]

    x = np.zeros(len(scaled.conic.c))
    x[columns] = fixed
    answer = Answer(Reply.NOTHING, x, np.zeros(len(scaled.conic.b)), math.inf, -math.inf, math.inf)
    candidate = examiner.candidate(measures, answer, nothing, nowhere)
    for price in prices:
        program = Extension(scaled.conic)
        rows = program.equations(fixed)
        program.add(rows, columns, -1.0)
        if price:
            slack = program.nonnegative(2 * len(rows), price)[0]
            program.add(rows[:, None], slack.reshape(-1, 2), [1.0, -1.0])
        if (found := program.solve(1)).is_solution:
            answer = found
            candidate = examiner.candidate(measures, answer, nothing, nowhere)
            if candidate.is_feasible:
                break
    ties = [np.zeros(1 + len(tie.reference)) for tie in scaled.outline.ties]
    return candidate, scaled.multipliers(answer, nothing, [0.0] * len(nothing), ties)
