"""Approach a problem whose fit counts for very much through ones in which it counts for less."""

import copy
from collections.abc import Iterator
from dataclasses import replace

from kr_cvx._arrays import set_fields
from kr_cvx._certificate.search import Search
from kr_cvx._gridless.iterate import Iterate, Task
from kr_cvx._gridless.merging import merge_twins
from kr_cvx._gridless.sliding import slide
from kr_cvx._gridless.weights import fit_weights
from kr_cvx._losses import is_quadratic

STIFF = 3e4  # From a violation this large, atoms land far from their places and slide slowly.
GENTLE = 100.0  # The violation at which the first stage starts, and the factor between stages.
STAGE_TOL, STAGE_STEPS = 1e-2, 8
MOST_STAGES = 7  # By then a larger γ moves the atoms by no more than rounding.


def ease_in(task: Task, search: Search, iterate: Iterate, violation: float) -> Iterator[Iterate]:
    """Rough solutions for rising γ, each with its masses fitted to the real problem."""
    if violation < STIFF or not is_quadratic(task.problem.loss):
        return
    share = GENTLE / violation
    while share < min(0.3, GENTLE**MOST_STAGES / violation):
        loss, problem = copy.copy(task.problem.loss), copy.copy(task.problem)
        set_fields(loss, gamma=share * loss.gamma)  # type: ignore[attr-defined]
        set_fields(problem, loss=loss)
        stage = replace(task, problem=problem, tol=STAGE_TOL)
        iterate = slide(stage, fit_weights(stage, iterate))
        for _ in range(STAGE_STEPS):
            violators = search(iterate.dual(problem), accuracy=1e-2).violators(STAGE_TOL)
            if not len(violators):
                break
            iterate = fit_weights(stage, iterate.with_atoms(violators))
            iterate = merge_twins(stage, slide(stage, iterate))
        yield fit_weights(task, iterate)
        share *= GENTLE
