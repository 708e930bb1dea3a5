"""The steps of a solve, one by one and all together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._util.arrays import Array


@dataclass(frozen=True, eq=False)
class History:
    """One entry for each iterate of a solve, the start included.

    Attributes
    ----------
    objective, violation, gap, atoms, time : ndarray, shape (steps,)
        `gap` is the search's estimate, and `time` is in seconds since the start. A grid solve has
        one entry, with NaN for the violation and the gap, which it does not compute. While a
        model's constraints are not met, the objective includes the price of that.
    """

    objective: Array
    violation: Array
    gap: Array
    atoms: Array
    time: Array

    def __len__(self) -> int:
        return len(self.objective)


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate, as a callback sees it: its entries in the `History`, and its `measure`."""

    objective: float
    violation: float
    gap: float
    atoms: int
    time: float
    find_measures: Callable[[], Sequence[Measure]] = field(repr=False)

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        """Each measure, the reference included, in the order of a model's `measures`."""
        return tuple(self.find_measures())

    @property
    def measure(self) -> Measure:
        """m itself, the reference included."""
        if len(self.measures) > 1:
            raise ValueError(f"the model has {len(self.measures)} measures; read step.measures")
        return self.measures[0]


Callback = Callable[[Step], object]


def history_of(rows: Sequence[tuple[float, float, float, int, float]]) -> History:
    """Build a history from rows of objective, violation, gap, atoms and time."""
    return History(*(np.array(column) for column in zip(*rows, strict=True)))


def report_last(callback: Callback | None, step: Step) -> None:
    """Show a callback the only step of a solve, which is over and cannot be stopped."""
    if callback is not None:
        with suppress(KeyboardInterrupt):
            callback(step)
