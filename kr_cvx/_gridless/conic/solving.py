"""An outline solved without a grid: the loop, again in better units, and what it has found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import ClassVar

from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conic.finite import FiniteModel
from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.master import Best, ConicMaster, FeasibilityMaster
from kr_cvx._gridless.conic.pool import Pool
from kr_cvx._gridless.conic.relaxation import Relaxation
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.loop import Stopping, descend
from kr_cvx._outline.candidates import Finding
from kr_cvx._outline.outline import Judge, Outline
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.oracle import AtomOracle
from kr_cvx._result.status import Status, status_of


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

    def run(self, scaled: Scaled, starts: Sequence[Atoms | None]) -> Status:
        """The status of the last run."""
        stopping = Stopping(
            self.method.max_iterations,
            patience=10,
            least_gain=self.method.tol,
            closer=0.5,
            distance=attrgetter("gap"),
        )
        while True:
            master = self._master(scaled, starts)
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
            starts = master.atoms_in_use()

    def _master(self, scaled: Scaled, starts: Sequence[Atoms | None]) -> ConicMaster:
        method = self.method
        links = [Link(frame, method.density, method.tol) for frame in scaled.frames]
        return self.kind(
            FiniteModel(scaled, self.judge, links, self.weight),
            Relaxation(scaled, links, AtomOracle(method.proof)),
            [Pool(link).first(start) for link, start in zip(links, starts, strict=True)],
            self.best,
            self.log,
            method.sliding,
            method.insert_all,
        )


class FeasibilityDescents(Descents):
    """The same with no objective, so that the duals stay small. OPTIMAL means: feasible."""

    kind: ClassVar = FeasibilityMaster
    weight: ClassVar = 0.0


def feasibility(scaled: Scaled, judge: Judge, method: AGCG) -> Status:
    """OPTIMAL if a feasible point is found, INFEASIBLE if there is none, or NO_FEASIBLE_POINT."""
    status = FeasibilityDescents(judge, method).run(scaled, [None] * len(scaled.frames))
    return status if status in (Status.OPTIMAL, Status.INFEASIBLE) else Status.NO_FEASIBLE_POINT


def solve_outline(
    outline: Outline, judge: Judge, method: AGCG, starts: Sequence[Measure | None], log: Log
) -> Finding:
    """Solve from a measure, or none, for each unknown. The time counts from the log's beginning."""
    descents = Descents(judge, method, log)
    best = descents.best

    def work() -> Status:
        first = Scaled.first(outline)
        pairs = zip(outline.unknowns, starts, strict=True)
        status = descents.run(
            first, [None if m is None else unknown.atoms_of(m)[0] for unknown, m in pairs]
        )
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
                rescue.run(last.model.scaled, last.pools) == Status.OPTIMAL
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
