"""An outline solved without a grid: the loop, again in better units, and what it has found."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, ClassVar

from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conic.finite import FiniteModel
from kr_cvx._gridless.conic.master import Best, ConicMaster, FeasibilityMaster
from kr_cvx._gridless.conic.part import Part
from kr_cvx._gridless.conic.parts import parts_of
from kr_cvx._gridless.conic.relaxation import Relaxation
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.loop import Stopping, descend
from kr_cvx._outline.candidates import Finding
from kr_cvx._outline.outline import Judge, Outline
from kr_cvx._outline.scaled import Scaled
from kr_cvx._result.status import Status, status_of
from kr_cvx._trees.oracle import ForestOracle

Start = Callable[[list[Part]], list[Any]]  # Gives the atoms from which each part starts, or None.


@dataclass
class Descents:
    """Runs of the loop on one outline. Each that gets stuck hands on to one in better units."""

    judge: Judge
    method: AGCG
    log: Log = field(default_factory=Log)
    masters: list[ConicMaster] = field(default_factory=list)
    best: Best = field(init=False)
    kind: ClassVar = ConicMaster
    weight: ClassVar = 1.0  # Of the objective.

    def __post_init__(self) -> None:
        self.best = Best(self.method.tol)

    def run(self, scaled: Scaled, start: Start) -> Status:
        """The status of the last run."""
        stopping = Stopping(
            self.method.max_iterations,
            patience=10,
            least_gain=self.method.tol,
            closer=0.5,
            distance=attrgetter("gap"),
        )
        while True:
            master = self._master(scaled, start)
            self.masters.append(master)
            self.log.start_afresh()
            status = descend(master, master.relaxation.oracle, stopping, self.log)
            if status in (Status.STALLED, Status.INACCURATE, Status.ITERATION_LIMIT):
                status = master.wind_up(status)
            if status not in (Status.STALLED, Status.INACCURATE) or master.is_pinned:
                return status
            better = master.better_units() if len(self.masters) < Scaled.most_changes else None
            if better is not None and better.is_far_from(scaled):
                scaled = better
            elif self.method.sliding and any(f.unknown.operator.has_formula for f in scaled.frames):
                # A slide overshoots a kink or a step that lies across no axis.
                self.method = replace(self.method, sliding=False)
            else:
                return status
            start = _from_atoms(master.atoms_in_use())

    def _master(self, scaled: Scaled, start: Start) -> ConicMaster:
        method = self.method
        parts = parts_of(scaled, method.density, method.tol)
        return self.kind(
            FiniteModel(scaled, self.judge, parts, self.weight),
            Relaxation(scaled, parts, ForestOracle(method.proof, density=method.density)),
            [part.first(atoms) for part, atoms in zip(parts, start(parts), strict=True)],
            self.best,
            self.log,
            method.sliding,
            method.insert_all,
        )


def _from_atoms(atoms: list[Any]) -> Start:
    return lambda _: atoms


class FeasibilityDescents(Descents):
    """The same with no objective, so that the duals stay small. OPTIMAL means: feasible."""

    kind: ClassVar = FeasibilityMaster
    weight: ClassVar = 0.0


def feasibility(scaled: Scaled, judge: Judge, method: AGCG) -> Status:
    """OPTIMAL if a feasible point is found, INFEASIBLE if there is none, or NO_FEASIBLE_POINT."""
    status = FeasibilityDescents(judge, method).run(scaled, lambda parts: [None] * len(parts))
    return status if status in (Status.OPTIMAL, Status.INFEASIBLE) else Status.NO_FEASIBLE_POINT


def solve_outline(
    outline: Outline, judge: Judge, method: AGCG, starts: Sequence[Measure | None], log: Log
) -> Finding:
    """Solve from a measure, or none, for each unknown. The time counts from the log's beginning."""
    descents = Descents(judge, method, log)
    best = descents.best

    def work() -> Status:
        first = Scaled.first(outline)
        status = descents.run(first, lambda parts: [part.atoms_of(starts) for part in parts])
        last = descents.masters[-1]
        if status == Status.UNBOUNDED:
            descents.masters.clear()
            feasible = feasibility(last.model.scaled, judge, method)
            return status if feasible == Status.OPTIMAL else feasible
        if status not in (Status.STALLED, Status.INACCURATE) or best.candidate is None:
            return status
        if not best.candidate.is_feasible:
            rescue = FeasibilityDescents(judge, method)
            if (
                rescue.run(last.model.scaled, _from_atoms(last.pools)) == Status.OPTIMAL
                and rescue.best.candidate
            ):
                best.offer(rescue.best.candidate)
        if best.is_closed or best.candidate.may_be_zero(best.lower, first, last.model.scaled):
            return best.verdict
        return status if best.candidate.is_feasible else Status.NO_FEASIBLE_POINT

    return _finding(descents, status_of(work, method.time_limit, log.began))


def _finding(descents: Descents, status: Status) -> Finding:
    log = descents.log
    best = descents.best
    master = next((each for each in reversed(descents.masters) if each.nearest), None)
    if (
        master is None
        or master.nearest is None
        or master.promising is None
        or status == Status.INFEASIBLE
    ):
        return Finding(status, log.iterations, log.history())
    if best.candidate and best.bound and status not in (Status.TIME_LIMIT, Status.INTERRUPTED):
        found = best.candidate, best.multipliers, best.bound
        return Finding(status, log.iterations, log.history(), master.model.scaled, *found)
    candidate = master.model.candidate(master.nearest)
    if not candidate.is_feasible:
        candidate = master.model.candidate(master.nearest, keep_dust=True)
    if best.candidate and best.candidate.is_nearer(-math.inf, candidate):
        candidate = best.candidate
    multipliers = master.relaxation.multipliers(master.promising)
    return Finding(
        status, log.iterations, log.history(), master.model.scaled, candidate, multipliers
    )
