"""How a solve can end, and what the user can do about it."""

from collections.abc import Callable
from enum import StrEnum

from kr_cvx._util.limits import OutOfTime, time_limit


class Status(StrEnum):
    """Why a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    GIVEN = "given"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"
    INACCURATE = "inaccurate"
    NOT_SMOOTH = "not smooth"
    NOT_PROVEN = "not proven"
    NO_FEASIBLE_POINT = "no feasible point found"
    INFEASIBLE_ON_GRID = "infeasible on the grid"


# The statuses that come with a warning.
REMEDIES = {
    Status.ITERATION_LIMIT: "raise max_iterations, or go on with start=solution",
    Status.TIME_LIMIT: "raise time_limit, or go on with start=solution",
    Status.INTERRUPTED: "go on with start=solution",
    Status.STALLED: "rounding hides any further gain, so read the gap, loosen tol or lower gamma, "
    "and check that the optimum is attained",
    Status.INACCURATE: "the solver's answer did not pass its check, so try another solver, and "
    "check that the optimum is attained",
    Status.NOT_SMOOTH: "the operator has kinks, at which the search cannot be trusted, so smooth "
    "it or use a Grid",
    Status.NOT_PROVEN: "the search found nothing better, but the proof ended with a wider gap than "
    "tol, so read the gap, and raise the limit proof_cells or loosen tol",
    Status.NO_FEASIBLE_POINT: "the constraints may be impossible to meet, so loosen them",
    Status.INFEASIBLE_ON_GRID: "solve without a grid, or with other nodes",
}


def status_of(work: Callable[[], Status], seconds: float | None, since: float) -> Status:
    """The status that some work returns, unless Ctrl-C or a limit on its time comes first."""
    try:
        with time_limit(seconds, since):
            return work()
    except OutOfTime:
        return Status.TIME_LIMIT
    except KeyboardInterrupt:
        return Status.INTERRUPTED
