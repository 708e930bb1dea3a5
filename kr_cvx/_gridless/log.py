"""The history of a solve as it grows, and those who watch it."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from kr_cvx._geometry.measure import Measure
from kr_cvx._result.history import Callback, History, Step, history_of


class Assessment(NamedTuple):
    """What a master says of its iterate. The objective is the one that is minimised."""

    objective: float
    gap: float
    atoms: int
    find_measures: Callable[[], Sequence[Measure]]
    is_last_of_its_kind: bool = False  # Later objectives will not be comparable with this one.


class Row(NamedTuple):
    """One step in a history."""

    objective: float
    violation: float
    gap: float
    atoms: int
    time: float


@dataclass
class Log:
    """The steps so far. Each new one is shown to the `callback`."""

    callback: Callback | None = None
    began: float = field(default_factory=time.perf_counter)
    rows: list[Row] = field(default_factory=list)
    _first_comparable: int = 0

    def add(self, assessed: Assessment, violation: float) -> None:
        row = Row(assessed.objective, violation, assessed.gap, assessed.atoms, self.elapsed)
        self.rows.append(row)
        if assessed.is_last_of_its_kind:
            self.start_afresh()
        if self.callback is not None:
            self.callback(Step(*row, assessed.find_measures))

    def amend(self, violation: float) -> None:
        """Put into the last row what a proof has found, and the time that it took."""
        self.rows[-1] = self.rows[-1]._replace(violation=violation, time=self.elapsed)

    def start_afresh(self) -> None:
        """Compare no later row with those so far."""
        self._first_comparable = len(self.rows)

    @property
    def comparable(self) -> list[Row]:
        """The last rows, whose objectives can be compared."""
        return self.rows[self._first_comparable :]

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def iterations(self) -> int:
        return max(len(self.rows) - 1, 0)

    def history(self) -> History:
        """The rows, or one of NaN if the solve ended before its first."""
        return history_of(self.rows or [(math.nan, math.nan, math.nan, 0, self.elapsed)])


def reporting(callback: Callback | None) -> Callback:
    """A callback that writes a line about each step to standard error, and then calls another."""
    count = 0

    def report(step: Step) -> None:
        nonlocal count
        print(
            f"step {count:4d}  objective {step.objective:<19.12g}violation {step.violation:8.1e}  "
            f"estimated gap {step.gap:7.1e}  atoms {step.atoms:5d}  {step.time:7.2f} s",
            file=sys.stderr,
            flush=True,
        )
        count += 1
        if callback is not None:
            callback(step)

    return report
