"""Column generation: solve on a few atoms, slide them, price the duals, and add what pays.

See docs/method/solving-models.md.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._cvxpy.conic import Found
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._gridless.conic import pool
from kr_cvx._gridless.conic.cuts import Bound, Cut, DualValues, Priced, Relaxation
from kr_cvx._gridless.conic.finite import FiniteModel, Point
from kr_cvx._gridless.conic.link import SHARE, Link
from kr_cvx._gridless.conic.pinned import Equations, Pinning, TiltedBound
from kr_cvx._outline.candidates import Candidate
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.atoms import Atoms

PRICE_FACTOR, HIGHEST_PRICE = 30.0, 1e9  # The price of slack rises until none is left.
# Relative to the objective's least term: a gap that no solver can close, and a value that is zero.
NOUGHT, ZERO = 1e-10, 1e-14
# In resolutions: how far an atom may slide in a round. A tighter limit would leave q's slopes free.
WIDEST_RADIUS, LEAST_RADIUS = 0.5, 5e-3
PATIENCE = 10  # Rounds in which neither the objective nor the gap improves, before giving up.
POLISHING = 3  # Rounds within the tolerance that may be spent on an answer of fewer atoms.


@dataclass
class Record:
    """The best of all rounds so far, in the user's units, where no interruption can lose it."""

    tol: float
    began: float = field(default_factory=time.perf_counter)
    rows: list[tuple[float, float, float, int, float]] = field(default_factory=list)
    bound: Bound | None = None
    duals: DualValues | None = None
    smooth: bool = True
    found: Candidate | None = None

    def offer_bound(self, bound: Bound, duals: DualValues, smooth: bool) -> None:
        """Keep a bound if it is higher. An estimate holds only until the next."""
        if self.bound is None or self.bound.doubt or bound.value >= self.bound.value:
            self.bound, self.duals, self.smooth = bound, duals, smooth

    def offer(self, candidate: Candidate) -> None:
        """Keep a candidate if it closes the gap, or comes clearly nearer to that."""
        if self.found is None or self.closes(candidate) or candidate.is_nearer(self.lower, self.found):
            self.found = candidate

    @property
    def lower(self) -> float:
        return -math.inf if self.bound is None else self.bound.value

    def closes(self, candidate: Candidate) -> bool:
        return candidate.closes(self.lower, self.tol)

    @property
    def verdict(self) -> str:
        """The status, if the gap has closed."""
        return "optimal" if self.smooth else "not smooth"


@dataclass
class Generation:
    """One run in one set of units."""

    model: FiniteModel
    relaxation: Relaxation
    method: AGCG
    pools: list[Atoms]
    record: Record
    sign: int = 1
    progress: bool = False
    best: Point | None = None  # The last of those on fixed atoms that came nearest to feasible.
    last: Point | None = None  # The last one, be it a solution or a ray.
    proposal: Point | None = None  # The last one with atoms that slide.
    priced: Priced | None = None  # The duals that promised the highest bound.
    is_pinned: bool = False
    _radius: float = WIDEST_RADIUS
    _rounds: list[tuple[float, float]] = field(default_factory=list)  # Values and gaps at a price.

    @staticmethod
    def of(scaled: Scaled, method: AGCG, starts: list[Atoms | None], record: Record, weight: float = 1.0) -> Generation:
        links = [Link(frame, method.density, method.tol) for frame in scaled.frames]
        pools = list(map(pool.first_atoms, links, starts))
        relaxation = Relaxation(scaled, links, method.proof)
        return Generation(FiniteModel(scaled, links, weight), relaxation, method, pools, record)

    def run(self) -> str:
        """Improve the measures until they are optimal or the run must stop. Returns the status."""
        while True:
            point = self.fit_masses()
            if isinstance(point, str):
                return point
            self.proposal = proposal = self.slide(point)
            priced = self.search(proposal)
            self.note(point, priced)
            if status := self.end_at_zero(point, priced):
                return status
            if self.slack_is_too_cheap(proposal):
                if status := self.raise_price(proposal, priced):
                    return status
            elif self.converged():
                self.priced = priced = priced.proven(self.model.size, self.method.proof)
                all_kinds = self._rounds_within_tol() > POLISHING
                if self.finish(priced, all_kinds):
                    return self.record.verdict
                if all_kinds and self.record.found and not self.record.found.is_feasible:
                    return "stalled"
            if len(self.record.rows) > self.method.max_iterations:
                return self.stop("iteration limit")
            if self._stalled():
                return self.stop("stalled")
            self.insert(point, proposal, priced)

    def search(self, point: Point) -> Priced:
        return Priced(point.answer, list(map(Cut.search, self.model.links, point.readings)))

    def fit_masses(self) -> Point | str:
        """The best masses for the atoms of the pools, at a price of slack that has an optimum."""
        while True:
            point = self.model.solve(self.pools)
            if point.readings and not point.has_duals and not self.best:
                point = replace(self.model, size=abs(point.answer.value)).solve(self.pools)
            if point.has_duals or (point.readings and self.best):
                size = max(abs(point.answer.value), NOUGHT) if self.model.weight else 1
                self.model = replace(self.model, size=size)
                self.last = point
                return point
            if point.answer.found is Found.FARKAS:  # Slack allows all that any measure can do.
                return "infeasible"
            self.model = replace(self.model, size=1)
            exact = replace(self.model, price=0).solve(self.pools)
            if exact.directions:
                if self.model.examiner.is_ray(exact.answer.x, exact.directions):
                    return "unbounded if feasible"
                self.last = exact
                return self.stop("inaccurate")
            if self.model.price >= HIGHEST_PRICE:
                self.last = exact if exact.readings else self.last
                return self.stop("inaccurate")
            self.model = replace(self.model, price=self.model.price * PRICE_FACTOR)

    def slide(self, point: Point) -> Point:
        if not self.method.sliding:
            return point
        # Sliding pins down the slopes of q, so its duals give the better curvatures.
        known = self.proposal if self.proposal and self._progressed() else point
        return self.model.slid(point, known, self._radius, WIDEST_RADIUS)

    def note(self, point: Point, priced: Priced) -> None:
        """Add the round to the history, and keep what is best in it."""
        if point.miss <= max(self.model.feasible, self.best.miss if self.best else np.inf):
            self.best = point
        if self.priced is None or priced.promise >= self.priced.promise:
            self.priced = priced
        value, unit = point.answer.value, self.model.scaled.objective_unit
        gap = max(value - priced.promise, priced.excess)
        self._rounds.append((value, gap))
        violation = max(cut.prices.violation for cut in priced.cuts)
        atoms = sum(int(np.sum(each.used & ~each.atoms.stays)) for each in point.readings)
        objective = self.sign * value * unit
        rows = self.record.rows
        rows.append((objective, violation, gap * unit, atoms, time.perf_counter() - self.record.began))
        if self.progress:
            print(
                f"round {len(rows) - 1:3d}  objective {objective:<19.12g}estimated gap "
                f"{gap * unit:7.1e}  slack {point.slack:7.1e}  atoms {atoms:5d}  "
                f"{rows[-1][-1]:7.2f} s",
                file=sys.stderr,
                flush=True,
            )

    def end_at_zero(self, point: Point, priced: Priced) -> str:
        """End the run if an objective that cannot be negative is zero, which needs no cut."""
        model = self.model
        if point.miss <= model.feasible and not model.weight:
            for candidate in self._candidates(all_kinds=True):
                if candidate.is_feasible:
                    self.record.found = candidate
                    return "feasible"
            return "stalled"
        is_zero = point.answer.value <= ZERO * model.scaled.conic.least_coefficient
        if point.slack <= model.feasible and model.scaled.outline.least == 0 and is_zero:
            self.record.offer_bound(Bound(0.0, ""), self.relaxation.duals(priced), True)
            if self.choose(all_kinds=True, accept_nought=True):
                return "optimal"
        return ""

    def slack_is_too_cheap(self, proposal: Point) -> bool:
        """Whether slack would be left at this price, whatever atoms were added."""
        model, pairs = self.model, zip(self.model.links, proposal.readings, strict=True)
        dearest = max(np.abs(reading.duals.u * link.heights).max() for link, reading in pairs)
        enough = max(model.price * proposal.slack / 2, self.method.tol * model.size)
        binds = proposal.slack > model.feasible and dearest > model.price / 2
        return binds and self._rounds[-1][1] <= enough

    def raise_price(self, proposal: Point, priced: Priced) -> str:
        """Make slack dearer, unless the cuts show that no measure is feasible."""
        model, size = self.model, self.model.price * proposal.slack / SHARE
        if model.price > FiniteModel.price and self.relaxation.is_infeasible(priced.cuts, size):
            return "infeasible"
        if model.price >= HIGHEST_PRICE:
            return self.stop("stalled")
        if model.price > PRICE_FACTOR * FiniteModel.price and self.pin(proposal):
            return self.record.verdict
        if self.is_pinned:
            return "stalled"
        self.model = replace(model, price=model.price * PRICE_FACTOR)
        self._rounds.clear()
        return ""

    def pin(self, point: Point) -> bool:
        """Whether the gap closes along a ray of duals, if equations force the measures' points."""
        model, record = replace(self.model, price=PRICE_FACTOR * FiniteModel.price), self.record
        equations = Equations.of(model) if model.weight else None
        if equations is None:
            return False
        pinning = Pinning(equations)
        measures = dict(zip(model.links, model.measures(point), strict=True))
        points = pinning.points([measures[link] for link in equations.links])
        if points is None:
            return False
        pools = [
            pinning.options(link, points) if link in equations.links else atoms
            for link, atoms in zip(model.links, self.pools, strict=True)
        ]
        fitted = replace(model, price=FiniteModel.price).solve(pools)
        if fitted.readings and fitted.miss <= model.feasible:
            model = replace(model, price=FiniteModel.price)
        else:
            fitted = model.solve(pools)
        if not fitted.readings:
            return False
        candidate = next((c for c in model.cleaned(fitted) if c.is_feasible), None) or model.candidate(fitted)
        record.offer(candidate)
        ray = pinning.ray(points, [fitted.readings[model.links.index(k)] for k in equations.links]) if candidate.is_feasible else None
        if DEBUG: print("pin", points.tolist(), candidate.value, candidate.is_feasible, candidate.miss, None if ray is None else np.abs(ray).max())
        if ray is None:
            return False
        tilted = TiltedBound(replace(model, tilt=model.size * ray), pools, self.relaxation, candidate, record.tol)
        for priced, bound in tilted.attempts():
            record.offer_bound(bound, self.relaxation.duals(priced), priced.verdict == "optimal")
            record.offer(candidate)
        self.is_pinned = candidate.gap(record.lower) < 1e-4 * abs(candidate.value)
        return record.closes(candidate)

    def converged(self) -> bool:
        """Whether the estimated gap is well within the tolerance, or within it once again."""
        close = self._rounds[-1][1] <= self.method.tol * self.model.size / 10
        return bool(self.model.weight) and (close or self._rounds_within_tol() > 1)

    def finish(self, priced: Priced, all_kinds: bool, accept_nought: bool = False) -> bool:
        """Find the bound, and the cleanest measures that come within the tolerance of it."""
        bound = self.relaxation.bound(priced, self.model.size)
        self.record.offer_bound(bound, self.relaxation.duals(priced), priced.verdict == "optimal")
        return self.choose(all_kinds, accept_nought)

    def choose(self, all_kinds: bool, accept_nought: bool) -> bool:
        """Keep the first candidate whose gap is small enough, or else the best."""
        record, scaled = self.record, self.model.scaled
        for candidate in self._candidates(all_kinds):
            if record.closes(candidate) or (accept_nought and candidate.is_nought(record.lower, scaled)):
                record.found = candidate
                return True
            record.offer(candidate)
        return all_kinds and record.found is not None and record.closes(record.found)

    def stop(self, status: str) -> str:
        """Make the most of what was found, and return this status unless that is enough."""
        if not self.model.weight or self.priced is None:
            return status
        self.priced = self.priced.proven(self.model.size, self.method.proof)
        met = self.finish(self.priced, True, True)
        if not met and status != "iteration limit" and self.best:
            met = self.pin(self.best)
        return self.record.verdict if met else status

    def insert(self, point: Point, proposal: Point, priced: Priced) -> None:
        """Renew the pools. After a round without progress, atoms slide less far."""
        progressed = self._progressed()
        self._radius = np.clip(
            self._radius * (2 if progressed else 1 / 4), LEAST_RADIUS, WIDEST_RADIUS
        )
        for k, cut in enumerate(priced.cuts):
            slid, fixed = proposal.readings[k], point.readings[k]
            violators = cut.prices.violators(0)
            new = [violators if self.method.insert_all else violators[:1]]
            if proposal is not point:
                new.append(slid.atoms[slid.used])
                if not progressed:  # These lower the objective for certain.
                    new.append(Cut.search(cut.link, fixed).prices.violators(0))
            self.pools[k] = pool.distinct(cut.link, Atoms.join(*new, pool.survivors(fixed)))

    def _candidates(self, all_kinds: bool) -> Iterator[Candidate]:
        """Answers from the last rounds, those with the fewest atoms first."""
        model, best, sliding = self.model, self.best, self.method.sliding
        assert best is not None
        if sliding:
            yield from model.cleaned(self.proposal or best)
        if sliding and all_kinds:
            yield from model.cleaned(best)
        if all_kinds or not sliding:
            yield model.candidate(best)
            yield model.candidate(best, keep_dust=True)

    def _progressed(self) -> bool:
        if len(self._rounds) < 2:
            return True
        (before, promised), (value, gap) = self._rounds[-2:]
        return gap < promised * 0.9 or before - value > promised / 10

    def _rounds_within_tol(self) -> int:
        within = [gap <= self.method.tol * self.model.size for _, gap in self._rounds]
        return sum(within) if within[-1] else 0

    def _stalled(self) -> bool:
        if len(self._rounds) <= PATIENCE:
            return False
        values, gaps = np.transpose(self._rounds)
        gained = values[:-PATIENCE].min() - values[-PATIENCE:].min()
        closer = gaps[-PATIENCE:].min() < gaps[:-PATIENCE].min() / 2
        return gained <= self.method.tol * self.model.size and not closer


import os
DEBUG = bool(os.environ.get("DBG"))
