"""The master for a `Problem`: as in Algorithm 1 of the paper, and with atoms that slide."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from kr_cvx._duality import certificate_of, demand_of, estimate
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.log import Assessment, Log
from kr_cvx._gridless.loop import Stopping, descend
from kr_cvx._gridless.newton.binning import Binning
from kr_cvx._gridless.newton.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton.masses import fit_masses, unfitted
from kr_cvx._gridless.newton.merging import Merging
from kr_cvx._gridless.newton.sliding import MOST_STEPS, slide
from kr_cvx._losses.losses import is_quadratic, with_gamma
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.oracle import Demand, WarmOracle
from kr_cvx._pricing.search import Prices
from kr_cvx._result.certificate import Certificate
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import EPS, Array


def stopping_after(steps: int) -> Stopping:
    """The rule for this master, whose objective is exact to rounding."""
    return Stopping(
        steps, patience=12, least_gain=64 * EPS, closer=0.9, distance=attrgetter("violation")
    )


def oracle_for(insert_all: bool, proof: bool | None) -> WarmOracle:
    """If all violators are inserted, rough violations will do; otherwise only the worst counts."""
    if insert_all:
        return WarmOracle(proof, accuracy=1e-2)
    return WarmOracle(proof, accuracy=1e-9, wanted=0.9)


@dataclass
class NewtonMaster:
    """Inserts violators and fits the masses exactly. The atoms stay where they were found."""

    task: Task
    iterate: Iterate
    stopping: Stopping
    log: Log = field(default_factory=Log)
    insert_all: bool = True
    # An atom that violates by this share of the tolerance hardly lowers the objective, but it can
    # take much mass from another, and leave a gap above the tolerance.
    near_tie: float = 1e-2
    unrealised: float = (
        1e-7  # The share of an "optimal" objective that rounding the masses may add.
    )
    certificate: Certificate | None = field(default=None, init=False)
    logged: Iterate | None = field(default=None, init=False)  # That of the log's last row.
    _demand: Demand | None = field(default=None, init=False)

    @property
    def measure(self) -> Measure:
        return self.task.pricing.measure_of(self.iterate.atoms, self.iterate.mass)

    @property
    def background(self) -> Array:
        """Its coefficients."""
        background = self.task.background
        return background.coefficients(background.basis @ self.iterate.background)

    def start(self) -> None:
        self.iterate = fit_masses(self.task, self.iterate)

    def duals(self) -> Sequence[DualFunction]:
        return [DualFunction(self.task.pricing, self.iterate.u, self.iterate.active)]

    def assess(self, prices: Sequence[Prices]) -> Assessment:
        """As in `Master`. Without prices, the gap is unknown."""
        task = self.task
        self.logged = iterate = self.iterate
        objective = iterate.objective(task)
        gap = max(objective - estimate(task, prices[0]), 0) if prices else math.nan
        atoms = int(np.count_nonzero(~iterate.atoms.stays))
        return Assessment(
            objective, gap, atoms, lambda: [task.pricing.measure_of(iterate.atoms, iterate.mass)]
        )

    def demands(self, prices: Sequence[Prices]) -> Sequence[Demand] | None:
        """As in `Master`, for the iterate as it will be stored."""
        if not self.is_converged():
            return None
        task = self.task
        stored = replace(self.iterate, fitted=unfitted(task, self.iterate).fitted)
        self.iterate = self.logged = stored
        self._demand = demand_of(task, prices[0], stored.fitted, stored.objective(task), task.tol)
        return [self._demand]

    def is_converged(self) -> bool:
        """Whether the search found no violator, and the masses are the best for their atoms."""
        return max(self.log.rows[-1].violation, self.iterate.residual) <= self.task.tol

    def verdict(self, prices: Sequence[Prices]) -> Status | None:
        task = self.task
        iterate = self.iterate
        (own,) = prices
        assert self._demand is not None
        self.certificate = certificate_of(
            task, own, self._demand, iterate.fitted, iterate.objective(task)
        )
        if own.violation > task.tol:
            return None
        if not own.smooth:
            return Status.NOT_SMOOTH
        # The test concerns u, which has more digits than any masses can realise.
        curvature = task.loss.curvature(iterate.fitted)
        miss = iterate.u + task.loss.gradient(iterate.fitted)
        lost = np.sum(miss[curvature > 0] ** 2 / curvature[curvature > 0]) / 2
        has_changed = iterate.mass[~iterate.atoms.stays].any()
        if has_changed and lost > self.unrealised * abs(self.log.rows[-1].objective):
            return Status.STALLED
        return Status.OPTIMAL

    def improve(self, prices: Sequence[Prices]) -> None:
        self.certificate = None
        self.insert(prices[0])
        self.slide()

    def insert(self, prices: Prices) -> None:
        """Add the chosen violators, and fit the masses."""
        self.iterate = fit_masses(self.task, self.iterate.with_atoms(self.choose(prices)))

    def choose(self, prices: Prices) -> Atoms:
        """The worst violator, or all."""
        violators = prices.violators(self.near_tie * self.task.tol)
        return violators if self.insert_all else violators[:1]

    def slide(self) -> None:
        """Move the atoms to better places. Algorithm 1 leaves them where they are."""


@dataclass(frozen=True)
class Stages:
    """Problems of smaller γ, through which a stiff one is approached.

    From a `stiff` violation, atoms land far from their places and slide slowly. So γ is lowered
    until the violation is `gentle`, and then raised by that factor again and again.
    """

    stiff: float = 3e4
    gentle: float = 100.0
    most: int = 6
    highest_share: float = 0.3
    steps: int = 8
    tol: float = 1e-2

    def tasks(self, task: Task, violation: float) -> list[Task]:
        if violation < self.stiff or not is_quadratic(task.loss):
            return []
        shares = self.gentle ** np.arange(1, self.most + 1) / violation
        gammas = task.loss.gamma * shares[shares < self.highest_share]
        return [replace(task, loss=with_gamma(task.loss, gamma), tol=self.tol) for gamma in gammas]


@dataclass
class SlidingMaster(NewtonMaster):
    """A master whose atoms also move."""

    stages: Stages = field(default_factory=Stages)
    merge: Merging = field(default_factory=Merging)
    tie_steps: int = 3  # Near ties are worth so many more steps.
    # Most problems end within the `trial_steps`. After those, a slide that does not gain
    # `worthwhile` times as much as the step's insertion did, nor cuts the violation so many times,
    # is not worth its cost. The steps of a `pause` then go without one.
    trial_steps: int = 6
    worthwhile: float = 10.0
    pause: int = 20
    # After an early violation this `far`, more atoms will follow, so a slide takes few steps.
    far: float = 0.5
    first_slides: int = 8
    unfinished: float = 0.05  # After this one, masses that a slide left inexact can wait.
    twins: float = 0.1  # In resolutions. An atom this near a violator reaches it by sliding.
    # Among crowded lines a slide stops at the next line that would join its move. So a solve in
    # bins, which are fewer and can be divided, must reach this violation, in at most so many steps.
    binned_tol: float = 1e-4
    binned_steps: int = 12
    _poor_slide: float = field(default=-math.inf, init=False)  # The last step with such a slide.

    def start(self) -> None:
        """As in `NewtonMaster`. A crowded reference starts from the solution in bins."""
        task = self.task
        first = self.iterate
        if (
            self.stopping.max_iterations
            and first.atoms.stays.all()
            and (binning := Binning.of(task))
        ):
            binned = replace(binning.task(task), tol=self.binned_tol)
            rough = unfitted(binned, Mixture(*binned.pricing.at_reference(), first.background))
            rough = _RoughMaster(binned, rough, stopping_after(self.binned_steps)).run()
            spread = unfitted(task, binning.spread(rough))
            self.iterate = min(first, spread, key=lambda each: each.objective(task))
        super().start()

    def is_converged(self) -> bool:
        """As in `NewtonMaster`, but near ties first get a few steps of their own."""
        if not super().is_converged():
            return False
        rows = self.log.rows
        if rows[-1].violation <= self.near_tie * self.task.tol:
            return True
        met = sum(row.violation <= self.task.tol for row in rows[-1 - self.tie_steps :])
        return met > self.tie_steps or self.stopping.status(self.log) is not None

    def verdict(self, prices: Sequence[Prices]) -> Status | None:
        self._poor_slide = -math.inf  # Any violator that the proof finds is a new one.
        return super().verdict(prices)

    def insert(self, prices: Prices) -> None:
        """As in `NewtonMaster`, unless the first step does better through problems of smaller γ."""
        first = staged = self.iterate
        for stage in (
            self.stages.tasks(self.task, prices.violation) if len(self.log.rows) == 1 else ()
        ):
            staged = slide(stage, fit_masses(stage, staged))
            staged = _StageMaster(stage, staged, stopping_after(self.stages.steps)).run()
            fitted = fit_masses(self.task, staged)
            self.iterate = min(self.iterate, fitted, key=lambda each: each.objective(self.task))
        if self.iterate is first:
            super().insert(prices)

    def choose(self, prices: Prices) -> Atoms:
        """As in `NewtonMaster`, but at first without the violators to which an atom will slide."""
        violators = super().choose(prices)
        step = len(self.log.rows)
        is_unchanged = self.iterate.atoms.stays.all()
        if step == 1 and prices.violation > self.far and is_unchanged:
            return self.task.pricing.first_atoms(prices.dual, violators)
        if step >= self.trial_steps or is_unchanged:
            return violators
        both = self.task.pricing.unfolded(Atoms.join(self.iterate.active, violators))
        new = both.first_of_neighbours(self.twins * self.task.operator.resolution)
        return violators[new[len(both) - len(violators) :]]

    def slide(self) -> None:
        """Slide and merge, unless the last slide gained little and inserting still gains."""
        task = self.task
        rows = self.log.rows
        objective = self.iterate.objective(task)
        inserting = rows[-1].objective - objective
        since = len(rows) - self._poor_slide
        if since == 1 and self.worthwhile * rows[-1].violation < rows[-2].violation:
            self._poor_slide = -math.inf
        elif since < self.pause and inserting > self.near_tie * task.tol * abs(objective) / 10:
            return
        if len(rows) < self.trial_steps:
            violation = rows[-1].violation
            slid = slide(
                task, self.iterate, self.first_slides if violation > self.far else MOST_STEPS, 0
            )
            can_wait = slid.residual == np.inf and violation > self.unfinished
            self.iterate = slid if can_wait else self.merge(task, slid)
        else:
            self.iterate = self.merge(task, slide(task, self.iterate))
            if objective - self.iterate.objective(task) < self.worthwhile * inserting:
                self._poor_slide = len(rows)


class _RoughMaster(SlidingMaster):
    """One that only prepares another, and so proves nothing."""

    def run(self) -> Iterate:
        descend(self, oracle_for(insert_all=True, proof=False), self.stopping, self.log)
        return self.iterate

    def demands(self, prices: Sequence[Prices]) -> Sequence[Demand] | None:
        if self.log.rows[-1].violation > self.task.tol:
            return None
        return [Demand((0, 0), doubt="it only prepares another solve")]

    def verdict(self, prices: Sequence[Prices]) -> Status:
        return Status.OPTIMAL


class _StageMaster(_RoughMaster):
    """One for a problem of smaller γ, which needs no stages itself, and always slides."""

    def insert(self, prices: Prices) -> None:
        NewtonMaster.insert(self, prices)

    def slide(self) -> None:
        self.iterate = self.merge(self.task, slide(self.task, self.iterate))
