"""The master for any model: a conic program on a few atoms. See docs/method/solving-models.md."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from kr_cvx._cvxpy.backend import Settings
from kr_cvx._cvxpy.conic import Reply
from kr_cvx._gridless.conic.cuts import Cuts
from kr_cvx._gridless.conic.finite import FiniteModel, Point
from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.part import cuts_of
from kr_cvx._gridless.conic.relaxation import Relaxation
from kr_cvx._gridless.conic.tilting import Tilting
from kr_cvx._gridless.log import Assessment, Log
from kr_cvx._outline.candidates import Candidate
from kr_cvx._outline.outline import Multipliers
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.oracle import Demand
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status


@dataclass
class Best:
    """The best candidate and the best bound so far. They are in the user's units."""

    tol: float
    candidate: Candidate | None = None
    bound: Bound | None = None
    multipliers: Multipliers | None = None  # Those that gave the bound.
    is_smooth: bool = True

    @property
    def lower(self) -> float:
        return -math.inf if self.bound is None else self.bound.value

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.candidate is not None and self.candidate.closes(self.lower, self.tol)

    @property
    def verdict(self) -> Status:
        """The status, if the gap has closed."""
        return Status.OPTIMAL if self.is_smooth else Status.NOT_SMOOTH

    def offer(self, candidate: Candidate) -> None:
        """Keep a candidate if it closes the gap, or comes clearly nearer to that."""
        is_nearer = self.candidate is None or candidate.is_nearer(self.lower, self.candidate)
        if is_nearer or candidate.closes(self.lower, self.tol):
            self.candidate = candidate

    def offer_bound(self, bound: Bound, multipliers: Multipliers, is_smooth: bool) -> None:
        """Keep a bound if it is higher. An estimate holds only until the next."""
        if self.bound is None or self.bound.doubt or bound.value >= self.bound.value:
            self.bound = bound
            self.multipliers = multipliers
            self.is_smooth = is_smooth


@dataclass(frozen=True)
class Round:
    """The optimum on fixed atoms, and the `proposal` in which they slide."""

    point: Point
    proposal: Point


@dataclass
class ConicMaster:
    """Solves an outline in one set of units. UNBOUNDED from it means: if any point is feasible."""

    model: FiniteModel
    relaxation: Relaxation
    pools: list[Any]  # The atoms of each part.
    best: Best
    log: Log
    sliding: bool = True
    insert_all: bool = True
    price_factor: float = 30.0  # The price of slack rises until none is left.
    highest_price: float = 1e9
    least_size: float = 1e-10  # Of an objective, in the program's units.
    zero_objective: float = 1e-14  # Relative to the objective's least term.
    least_radius: float = 5e-3  # A tighter limit on a slide would leave q's slopes free.
    polishing: int = 3  # Rounds within the tolerance that may be spent on an answer of fewer atoms.
    stricter: float = 8.0  # After a proof that fell short, the margins shrink by this factor,
    strictest: float = 64.0  # but no more than by this.
    hopeless: float = 1e4  # In tolerances: no further round will close so large a proven gap.
    pinned_gap: float = 1e-4  # If a ray of duals comes this near, nothing else will do better.
    pinned_prices: int = 4  # So many prices of slack are tried on the points that equations force.

    nearest: Point | None = field(default=None, init=False)  # To feasible, of those on fixed atoms.
    last: Point | None = field(default=None, init=False)  # Be it a solution or a ray.
    promising: Cuts | None = field(default=None, init=False)  # Those of the highest likely bound.
    is_pinned: bool = field(default=False, init=False)
    _round: Round = field(init=False)
    _cuts: Cuts = field(init=False)
    _is_slack_too_cheap: bool = field(default=False, init=False)
    _strictness: float = field(default=1.0, init=False)
    _radius: float = field(default=FiniteModel.widest_radius, init=False)

    def start(self) -> Status | None:
        return self._fit(None)

    def duals(self) -> Sequence[Any]:
        pairs = zip(self.model.parts, self._round.proposal.readings, strict=True)
        return [part.searchable(reading) for part, reading in pairs]

    def assess(self, prices: Sequence[Any]) -> Assessment:
        model = self.model
        point = self._round.point
        proposal = self._round.proposal
        self._cuts = cuts = cuts_of(proposal.answer, model.parts, proposal.readings, prices)
        if self.nearest is None or point.miss <= max(model.feasible, self.nearest.miss):
            self.nearest = point
        if self.promising is None or cuts.promise >= self.promising.promise:
            self.promising = cuts
        value = point.answer.value
        gap = max(value - cuts.promise, cuts.excess)
        self._is_slack_too_cheap = self._leaves_slack(gap)
        atoms = sum(
            part.count(each) for part, each in zip(model.parts, point.readings, strict=True)
        )
        unit = model.scaled.objective_unit
        measures = partial(model.measures, point)
        return Assessment(value * unit, gap * unit, atoms, measures, self._is_slack_too_cheap)

    def demands(self, prices: Sequence[Any]) -> Sequence[Demand] | None:
        """As in `Master`, once the gap seems well within the tolerance, or within it once again."""
        if self._is_slack_too_cheap or self._is_zero():
            return None
        if self.log.rows[-1].gap <= self._allowed_gap / 10 or self._rounds_within_tol() > 1:
            return self._cuts.demands(self.model.size / self._strictness)
        return None

    def verdict(self, prices: Sequence[Any]) -> Status | None:
        self.promising = self._cuts = self._cuts.at(prices)
        before = self.best.lower
        self._offer_bound(self._cuts, self.relaxation.bound(self._cuts, self.model.size))
        is_late = self._rounds_within_tol() > self.polishing
        for candidate in self._candidates(all_kinds=is_late):
            self.best.offer(candidate)
            if candidate.closes(self.best.lower, self.best.tol):
                return self.best.verdict
        if is_late and self.best.is_closed:
            return self.best.verdict
        if is_late and self.best.candidate and not self.best.candidate.is_feasible:
            return Status.STALLED  # The constraints are met in these units, but not in their own.
        if is_late and self.best.lower <= before and self._is_far_from_bound():
            return Status.STALLED
        if self._cuts.promise >= self._round.point.answer.value - self.best.tol * self.model.size:
            self._strictness = min(self.stricter * self._strictness, self.strictest)
        return None

    def improve(self, prices: Sequence[Any]) -> Status | None:
        if self._is_zero():
            self._offer_bound(self._cuts, Bound(0.0, ""))
            if self._settles():
                return Status.OPTIMAL
        if self._is_slack_too_cheap and (status := self._raise_price()):
            return status
        return self._next_round()

    def wind_up(self, status: Status) -> Status:
        """Make the most of what was found, and return this status unless that is enough."""
        if self.promising is None or self.nearest is None or self.is_pinned:
            return status
        self.promising = self.promising.proven(self.model.size, self.relaxation.oracle)
        self._offer_bound(self.promising, self.relaxation.bound(self.promising, self.model.size))
        if self._settles() or (status != Status.ITERATION_LIMIT and self._pin(self.nearest)):
            return self.best.verdict
        return status

    def better_units(self) -> Scaled | None:
        """The units of the terms at the last point, or where a false ray meets a bound."""
        scaled = self.model.scaled
        if self.last is not None and self.last.directions:
            return scaled.where_blocked(self.last.answer.x, self.last.directions)
        point = self.nearest or self.last
        return None if point is None else scaled.at(point.answer.x, self.model.measures(point))

    def atoms_in_use(self) -> list[Any]:
        point = self.nearest or self.last
        if point is None or not point.readings:
            return self.pools
        return [
            part.in_use(own) for part, own in zip(self.model.parts, point.readings, strict=True)
        ]

    def _next_round(self) -> Status | None:
        """Renew the pools and fit them. After a round without progress, atoms slide less far."""
        point = self._round.point
        proposal = self._round.proposal
        has_progressed = self._has_progressed()
        factor = 2 if has_progressed else 1 / 4
        self._radius = np.clip(self._radius * factor, self.least_radius, self.model.widest_radius)
        for k, (part, cut) in enumerate(zip(self.model.parts, self._cuts.each, strict=True)):
            new = [part.violators(cut.prices, self.insert_all)]
            if proposal is not point:
                new.append(part.in_use(cut.reading))
            if proposal is not point and not has_progressed:
                # These lower the objective for certain.
                (certain,) = self.relaxation.oracle.search([part.searchable(point.readings[k])])
                new.append(part.violators(certain, every=True))
            self.pools[k] = part.renewed(
                new, point.readings[k], proposal is not point and has_progressed
            )
        # Sliding pins down the slopes of q, so its duals give the better curvatures.
        return self._fit(proposal if has_progressed else None)

    def _fit(self, known: Point | None) -> Status | None:
        """Fit the masses at a price of slack that has an optimum, and let the atoms slide."""
        while not (point := self._solved()).has_duals and not (point.readings and self.nearest):
            if status := self._why_unsolved(point):
                return status
            self.model = replace(self.model, price=self.model.price * self.price_factor)
        self.model = replace(self.model, size=self._size_of(point))
        self.last = point
        proposal = self.model.slid(point, known or point, self._radius) if self.sliding else point
        self._round = Round(point, proposal)
        return None

    def _solved(self) -> Point:
        point = self.model.solve(self.pools)
        if point.readings and not point.has_duals and self.nearest is None:
            return replace(self.model, size=self._size_of(point)).solve(self.pools)
        return point

    def _size_of(self, point: Point) -> float:
        return max(abs(point.answer.value), self.least_size)

    def _why_unsolved(self, point: Point) -> Status | None:
        """The status, unless dearer slack may help."""
        if point.answer.reply is Reply.FARKAS:  # Slack allows all that any measure can do.
            return Status.INFEASIBLE
        self.model = replace(self.model, size=1)
        exact = replace(self.model, price=0).solve(self.pools)
        if exact.directions and self.model.examiner.is_ray(exact.answer.x, exact.directions):
            return Status.UNBOUNDED
        if exact.directions or self.model.price >= self.highest_price:
            self.last = exact if exact.directions or exact.readings else self.last
            return Status.INACCURATE
        return None

    def _leaves_slack(self, gap: float) -> bool:
        """Whether slack would be left at this price, whatever atoms were added."""
        model = self.model
        slack = self._round.proposal.slack
        dearest = max(cut.dearest for cut in self._cuts.each)
        enough = max(model.price * slack / 2, self.best.tol * model.size)
        return slack > model.feasible and dearest > model.price / 2 and gap <= enough

    def _raise_price(self) -> Status | None:
        """Make slack dearer, unless the cuts show that no measure is feasible."""
        model = self.model
        size = model.price * self._round.proposal.slack / Link.share
        if model.price > FiniteModel.price and self.relaxation.is_infeasible(self._cuts, size):
            return Status.INFEASIBLE
        if model.price > self.price_factor * FiniteModel.price and self._pin(self._round.proposal):
            return self.best.verdict
        if model.price >= self.highest_price or self.is_pinned:
            return Status.STALLED
        self.model = replace(model, price=model.price * self.price_factor)
        return None

    def _pin(self, point: Point) -> bool:
        """Whether the gap closes along a ray of duals, if equations force the measures' points."""
        if self.model.scaled.outline.ties:
            return False
        prices = [FiniteModel.price * self.price_factor**k for k in range(self.pinned_prices)]
        models = [replace(self.model, price=price, ridge=Settings.ridge) for price in prices]
        tilting = Tilting.near(point, models, self.pools, self.relaxation)
        if tilting is None:
            return False
        for cuts, bound in tilting.bounds(self.best.tol):
            self._offer_bound(cuts, bound)
        self.best.offer(tilting.candidate)
        self.is_pinned = tilting.candidate.closes(self.best.lower, self.pinned_gap)
        return self.best.is_closed

    def _offer_bound(self, cuts: Cuts, bound: Bound) -> None:
        is_smooth = all(cut.is_smooth for cut in cuts.each)
        self.best.offer_bound(bound, self.relaxation.multipliers(cuts), is_smooth)

    def _settles(self) -> bool:
        """Whether any candidate's gap is within the tolerance, or too small for a solver to see."""
        best = self.best
        for candidate in self._candidates(all_kinds=True):
            if candidate.closes(best.lower, best.tol) or candidate.is_nought(
                best.lower, self.model.scaled
            ):
                best.candidate = candidate
                return True
            best.offer(candidate)
        return best.is_closed

    def _candidates(self, all_kinds: bool) -> Iterator[Candidate]:
        """Answers from the last rounds, those with the fewest atoms first."""
        model = self.model
        assert self.nearest is not None
        if self.sliding:
            yield from model.cleaned(self._round.proposal)
        if self.sliding and all_kinds:
            yield from model.cleaned(self.nearest)
        if all_kinds or not self.sliding:
            yield model.candidate(self.nearest)
            yield model.candidate(self.nearest, keep_dust=True)

    def _is_zero(self) -> bool:
        """Whether an objective that cannot be negative is zero, which needs no cut."""
        scaled = self.model.scaled
        point = self._round.point
        is_tiny = point.answer.value <= self.zero_objective * scaled.conic.least_coefficient
        return scaled.outline.least == 0 and is_tiny and point.slack <= self.model.feasible

    def _is_far_from_bound(self) -> bool:
        return self.log.rows[-1].objective - self.best.lower > self.hopeless * self._allowed_gap

    def _has_progressed(self) -> bool:
        if len(rows := self.log.comparable) < 2:
            return True
        before, now = rows[-2:]
        return now.gap < 0.9 * before.gap or before.objective - now.objective > before.gap / 10

    @property
    def _allowed_gap(self) -> float:
        """In the user's unit."""
        return self.best.tol * self.model.size * self.model.scaled.objective_unit

    def _rounds_within_tol(self) -> int:
        within = [row.gap <= self._allowed_gap for row in self.log.comparable]
        return sum(within) if within[-1] else 0


class FeasibilityMaster(ConicMaster):
    """One whose model has no objective but its slack. OPTIMAL from it means: feasible."""

    def demands(self, prices: Sequence[Any]) -> None:
        return None

    def improve(self, prices: Sequence[Any]) -> Status | None:
        if self._round.point.miss <= self.model.feasible:
            for candidate in self._candidates(all_kinds=True):
                if candidate.is_feasible:
                    self.best.candidate = candidate
                    return Status.OPTIMAL
            return Status.STALLED
        if self._is_slack_too_cheap and (status := self._raise_price()):
            return status
        return self._next_round()

    def wind_up(self, status: Status) -> Status:
        return status

    def _size_of(self, point: Point) -> float:
        return 1.0

    def _pin(self, point: Point) -> bool:
        return False
