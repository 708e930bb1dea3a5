"""One run of the accelerated generalised conditional gradient method."""

from __future__ import annotations

import math
import sys
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kr_cvx._certificate import Certificate, certificate_of, estimate
from kr_cvx._gridless.binning import Binning
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.masses import fit_masses, unfitted
from kr_cvx._gridless.merging import merge_duplicates
from kr_cvx._gridless.sliding import MOST_STEPS, slide
from kr_cvx._losses.losses import is_quadratic, with_gamma
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.search import Prices
from kr_cvx._solution import Callback, Step
from kr_cvx._util.arrays import EPS

# An atom that violates by this share of the tolerance hardly lowers the objective, but it can take
# much mass from another, and leave a gap above the tolerance. It is worth a few more steps.
NEAR_TIE, TIE_STEPS = 1e-2, 3
PATIENCE = 12  # Steps in which neither the objective nor the violation improves, before giving up.
UNREALISED = 1e-7  # The share of an "optimal" objective that rounding the masses may add.
ROUGH, EXACT = 1e-2, 1e-9  # The relative accuracy of a violation that is, or is not, refined later.
CONTENDING = 0.9  # If only the worst violator is inserted, lesser shares of it may stay rough.
# From a STIFF violation, atoms land far from their places and slide slowly. So γ is first lowered
# until the violation is GENTLE, and then raised by that factor in a few stages of a few steps.
STIFF, GENTLE, STAGES, STAGE_STEPS = 3e4, 100.0, 7, 8
# Most problems end within a few steps. After those, a slide that does not gain many times as much
# as the step's insertion did, nor cuts the violation so many times, is not worth its cost. The next
# few steps then go without one.
TRIAL_STEPS, WORTHWHILE, PAUSE = 6, 10, 20
# After an early violation this FAR, more atoms will follow, so a slide takes only so many steps.
FAR, FIRST_SLIDES = 0.5, 8
UNFINISHED = 0.05  # After this one, masses that a slide left inexact can wait for an insertion.
# Among crowded lines a slide stops at the next line that would join its move. So the solve in bins,
# which are fewer and can be divided, must reach this violation, in at most so many steps.
BINNED, BINNED_STEPS = 1e-4, 12
TWINS = 0.1  # In resolutions. An atom this near a violator reaches it by sliding.


class Row(NamedTuple):
    """One step in a solution's history."""

    objective: float
    violation: float
    gap: float
    atoms: int
    time: float


@dataclass
class Run:
    """Algorithm 1 of the paper. It keeps its best iterate where no interruption can lose it."""

    task: Task
    iterate: Iterate
    max_iterations: int
    insert_all: bool = True
    proof: bool | None = None
    progress: bool = False
    began: float = field(default_factory=time.perf_counter)
    callback: Callback | None = None
    rows: list[Row] = field(default_factory=list)
    certificate: Certificate | None = None
    _recorded: Iterate | None = None

    def descend(self) -> str:
        """Improve `iterate` until it is optimal or must stop, and return the status."""
        task, prices = self.task, None
        accuracy, wanted = (ROUGH, 0.0) if self.insert_all else (EXACT, CONTENDING)
        self.iterate = fit_masses(task, self.iterate)
        while True:
            u, active = self.iterate.u, self.iterate.active
            prices = task.pricing.search(u, active, accuracy, prices, wanted)
            self.record(prices)
            if self.converged():
                prices = self.prove(prices)
                if prices.violation <= task.tol:
                    return self._verdict(prices)
            if len(self.rows) > self.max_iterations:
                return "iteration limit"
            if self._stalled():
                return "stalled"
            self.certificate = None
            self.iterate = self.insert(prices)
            self.iterate = self.refine()

    def converged(self) -> bool:
        """Whether the search found no violator, and the masses are the best for their atoms."""
        return max(self.rows[-1].violation, self.iterate.residual) <= self.task.tol

    def prove(self, prices: Prices) -> Prices:
        """Certify the iterate as it is stored. Returns the prices with what the proof found."""
        task = self.task
        stored = replace(self.iterate, fitted=unfitted(task, self.iterate).fitted)
        self.certificate, prices = certificate_of(
            task, prices, stored.fitted, stored.objective(task), self.proof, task.tol
        )
        self.iterate = self._recorded = stored
        self.rows[-1] = self.rows[-1]._replace(violation=prices.violation, time=self._elapsed())
        return prices

    def insert(self, prices: Prices) -> Iterate:
        """The iterate with the chosen violators, and with the best masses."""
        return fit_masses(self.task, self.iterate.with_atoms(self.choose(prices)))

    def choose(self, prices: Prices) -> Atoms:
        """The worst violator, or all."""
        violators = prices.violators(NEAR_TIE * self.task.tol)
        return violators if self.insert_all else violators[:1]

    def refine(self) -> Iterate:
        """The iterate with its atoms in better places. Algorithm 1 leaves them where they are."""
        return self.iterate

    def record(self, prices: Prices | None) -> None:
        """Add the iterate to the history, unless it is there and nothing more is known of it."""
        if prices is None and self._recorded is self.iterate:
            return
        objective, atoms = self.iterate.objective(self.task), int(np.sum(~self.iterate.atoms.stays))
        gap = max(objective - estimate(self.task, prices), 0) if prices else math.nan
        row = Row(objective, prices.violation if prices else math.nan, gap, atoms, self._elapsed())
        self.rows.append(row)
        self._recorded = self.iterate
        if self.callback is not None:
            measure = partial(self.task.pricing.measure_of, self.iterate.atoms, self.iterate.mass)
            self.callback(Step(*row, measure))
        if self.progress:
            print(
                f"step {len(self.rows) - 1:4d}  objective {objective:<18.12g}violation "
                f"{row.violation:8.1e}  estimated gap {gap:7.1e}  atoms {atoms:5d}  "
                f"{row.time:7.2f} s",
                file=sys.stderr,
                flush=True,
            )

    def _elapsed(self) -> float:
        return time.perf_counter() - self.began

    def _stalled(self) -> bool:
        if len(self.rows) <= PATIENCE:
            return False
        objective = np.array([row.objective for row in self.rows])
        violation = np.maximum([row.violation for row in self.rows], 0)
        gained = objective[:-PATIENCE].min() - objective[-PATIENCE:].min()
        closer = violation[-PATIENCE:].min() < 0.9 * violation[:-PATIENCE].min()
        return gained <= 64 * EPS * abs(objective[-1]) and not closer

    def _verdict(self, prices: Prices) -> str:
        """The status of an iterate in whose dual function no violator is left."""
        if not prices.smooth:
            return "not smooth"
        # The test concerns u, which has more digits than any masses can realise.
        iterate, loss = self.iterate, self.task.loss
        curvature, miss = loss.curvature(iterate.fitted), iterate.u + loss.gradient(iterate.fitted)
        lost = np.sum(miss[curvature > 0] ** 2 / curvature[curvature > 0]) / 2
        changed = iterate.mass[~iterate.atoms.stays].any()
        return "stalled" if changed and lost > UNREALISED * self.rows[-1].objective else "optimal"


@dataclass
class SlidingRun(Run):
    """A run in which the atoms also move."""

    _poor_slide: int = -PAUSE  # The step whose slide was not worth its cost.

    def descend(self) -> str:
        """As in `Run`. A crowded reference starts from the solution for its lines in bins."""
        task, start = self.task, self.iterate
        if self.max_iterations and start.atoms.stays.all() and (binning := Binning.of(task)):
            binned = replace(binning.task(task), tol=BINNED)
            first = Mixture(*binned.pricing.at_reference(), start.background)
            run = _RoughRun(binned, unfitted(binned, first), BINNED_STEPS)
            run.descend()
            spread = unfitted(task, binning.spread(run.iterate))
            self.iterate = min(start, spread, key=lambda each: each.objective(task))
        return super().descend()

    def converged(self) -> bool:
        """As in `Run`, but near ties first get a few steps of their own."""
        met = [row.violation <= self.task.tol for row in self.rows[-1 - TIE_STEPS :]]
        clear = self.rows[-1].violation <= NEAR_TIE * self.task.tol
        late = sum(met) > TIE_STEPS or len(self.rows) > self.max_iterations or self._stalled()
        return super().converged() and (clear or late)

    def prove(self, prices: Prices) -> Prices:
        self._poor_slide = -PAUSE  # Any violator that the proof finds is a new one.
        return super().prove(prices)

    def insert(self, prices: Prices) -> Iterate:
        """As in `Run`, unless the first step does better through problems of smaller γ."""
        start = staged = self.iterate
        for stage in self._easier_tasks(prices.violation) if len(self.rows) == 1 else ():
            run = _Stage(stage, slide(stage, fit_masses(stage, staged)), STAGE_STEPS)
            run.descend()
            staged = run.iterate
            fitted = fit_masses(self.task, staged)
            self.iterate = min(self.iterate, fitted, key=lambda each: each.objective(self.task))
        return super().insert(prices) if self.iterate is start else self.iterate

    def choose(self, prices: Prices) -> Atoms:
        """As in `Run`, but at first without the violators to which an atom in use will slide."""
        violators, active = super().choose(prices), self.iterate.atoms
        if len(self.rows) == 1 and prices.violation > FAR and active.stays.all():
            return self.task.pricing.first_atoms(prices.dual, violators)
        if len(self.rows) >= TRIAL_STEPS or active.stays.all():
            return violators
        both = Atoms.join(self.iterate.active, violators)
        new = both.first_of_neighbours(TWINS * self.task.operator.resolution)
        return violators[new[len(both) - len(violators) :]]

    def refine(self) -> Iterate:
        """Slide and merge, unless the last slide gained little and inserting still gains."""
        task, step, objective = self.task, len(self.rows), self.iterate.objective(self.task)
        inserting = self.rows[-1].objective - objective
        since = step - self._poor_slide
        if since == 1 and WORTHWHILE * self.rows[-1].violation < self.rows[-2].violation:
            self._poor_slide = -PAUSE
        elif since < PAUSE and inserting > NEAR_TIE * task.tol * abs(objective) / 10:
            return self.iterate
        if step < TRIAL_STEPS:
            violation = self.rows[-1].violation
            iterate = slide(task, self.iterate, FIRST_SLIDES if violation > FAR else MOST_STEPS, 0)
            can_wait = iterate.residual == np.inf and violation > UNFINISHED
            return iterate if can_wait else merge_duplicates(task, iterate)
        iterate = merge_duplicates(task, slide(task, self.iterate))
        if objective - iterate.objective(task) < WORTHWHILE * inserting:
            self._poor_slide = step
        return iterate

    def _easier_tasks(self, violation: float) -> list[Task]:
        task = self.task
        if violation < STIFF or not is_quadratic(task.loss):
            return []
        shares = GENTLE ** np.arange(1, STAGES) / violation
        losses = [with_gamma(task.loss, share * task.loss.gamma) for share in shares[shares < 0.3]]
        return [replace(task, loss=loss, tol=ROUGH) for loss in losses]


class _RoughRun(SlidingRun):
    """A run that only prepares another."""

    def converged(self) -> bool:
        return self.rows[-1].violation <= self.task.tol

    def prove(self, prices: Prices) -> Prices:
        return prices


class _Stage(_RoughRun):
    """One of the runs with a smaller γ."""

    def refine(self) -> Iterate:
        return merge_duplicates(self.task, slide(self.task, self.iterate))

    def _easier_tasks(self, violation: float) -> list[Task]:
        return []
