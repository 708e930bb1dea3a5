"""Solve a grid program ever more carefully, until a dual bound confirms a clean answer."""

from dataclasses import dataclass
from typing import Protocol

from kr_cvx._result.status import Status


class Formulation(Protocol):
    """A problem or a model on nodes. It keeps its best answer where no interruption can lose it."""

    def solve(self, accuracy: float) -> Status | None:
        """Run the solver in the present units. Returns the status if that settles it."""

    def adopt(self, dust: float) -> bool:
        """Whether the answer is optimal without its masses below this share of the largest."""

    def retune(self, is_late: bool) -> bool:
        """Take the units of the answer. Returns whether there is something new to try.

        It `is_late` once more accuracy cannot be asked for.
        """


@dataclass(frozen=True)
class Attempts:
    """The order in which things are tried."""

    # What the solver is asked for, as shares of the tolerance. Most programs need only the first.
    accuracies: tuple[float, ...] = (3e-3, 1e-4, 1e-5)
    late: int = 8  # Further attempts, while they are of a new kind.
    # An interior point has some mass on every node. The cleanest answer that is optimal is kept.
    dust: tuple[float, ...] = (3e-5, 1e-8, 0.0)

    def run(self, formulation: Formulation, tol: float) -> Status:
        for attempt, share in enumerate([*self.accuracies, *self.accuracies[-1:] * self.late], 1):
            if status := formulation.solve(share * tol):
                return status
            if any(map(formulation.adopt, self.dust)):
                return Status.OPTIMAL
            is_late = attempt >= len(self.accuracies)
            if not formulation.retune(is_late) and is_late:
                break
        return Status.INACCURATE
