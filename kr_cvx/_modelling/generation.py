"""Column generation: solve on a few atoms, slide them, price the duals, and add what pays.

See docs/method/models.md.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kr_cvx._gridless.agcg import AGCG
from kr_cvx._modelling import pool
from kr_cvx._modelling.cuts import Bound, Cut, Priced, Relaxation
from kr_cvx._modelling.finite import FEASIBLE, FIRST_PRICE, Candidate, FiniteModel, Point
from kr_cvx._modelling.link import SHARE, Link, Sliding
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._util.arrays import Array

PRICE_FACTOR, HIGHEST_PRICE = 30.0, 1e9  # The price of slack rises until none is left.
# Relative to the objective's least term: a gap that no solver can close, and a value that is zero.
NOUGHT, ZERO = 1e-10, 1e-14
# In resolutions: how far an atom may slide in a round. A tighter limit would leave q's slopes free.
WIDEST_RADIUS, LEAST_RADIUS = 0.5, 5e-3
PATIENCE = 10  # Rounds in which neither the objective nor the gap improves, before giving up.
POLISHING = 3  # Rounds within the tolerance that may be spent on an answer of fewer atoms.


class Ended(Exception):
    """A step has settled the status."""


@dataclass
class Generation:
    """One run. It keeps its best results where no interruption can lose them."""

    model: FiniteModel
    relaxation: Relaxation
    method: AGCG
    pools: list[Atoms]
    progress: bool = False
    began: float = field(default_factory=time.perf_counter)
    rows: list[tuple[float, float, float, int, float]] = field(default_factory=list)
    best: Point | None = None  # The last of those on fixed atoms that came nearest to feasible.
    proposal: Point | None = None  # The last one with atoms that slide.
    priced: Priced | None = None  # The duals that promised the highest bound.
    bound: Bound | None = None  # If this round has found one,
    found: Candidate | None = None  # with the measures that come nearest to it.
    _radius: float = WIDEST_RADIUS
    _rounds: list[tuple[float, float]] = field(default_factory=list)  # Values and gaps at a price.

    def run(self) -> str:
        """Improve the measures until they are optimal or the run must stop. Returns the status."""
        try:
            while True:
                point = self.fit_masses()
                self.proposal = proposal = self.slide(point)
                cuts = list(map(Cut.search, self.model.links, proposal.readings))
                priced = Priced(proposal.answer, cuts)
                self.record(point, priced)
                self.end_at_zero(point)
                if self.slack_is_too_cheap(proposal):
                    self.raise_price(proposal, priced)
                elif self.converged():
                    self.priced = priced = priced.proven(self.model.size, self.method.proof)
                    if self.finish(priced, all_kinds=self._rounds_within_tol() > POLISHING):
                        return priced.verdict
                if len(self.rows) > self.method.max_iterations:
                    return self.stop("iteration limit")
                if self._stalled():
                    return self.stop("stalled")
                self.insert(point, proposal, priced)
        except Ended as ended:
            return str(ended)

    def fit_masses(self) -> Point:
        """The best masses for the atoms of the pools, at a price of slack that has an optimum."""
        model = self.model
        while True:
            point = model.solve(self.pools)
            if point.readings and (point.answer.lower > -np.inf or self.best):
                model.size = max(abs(point.answer.value), NOUGHT) if model.weight else 1
                return point
            if point.answer.status == "infeasible":  # Slack allows all that any measure can do.
                raise Ended("infeasible")
            model.size = 1
            if replace(model, price=0).solve(self.pools).answer.status == "unbounded":
                raise Ended("unbounded if feasible")
            if model.price >= HIGHEST_PRICE:
                raise Ended(self.stop("inaccurate"))
            model.price *= PRICE_FACTOR

    def slide(self, point: Point) -> Point:
        """A step of sequential quadratic programming, in which the atoms in use may move."""
        links = self.model.links
        if not self.method.sliding:
            return point
        movers, masses = zip(*map(pool.movers, links, point.readings), strict=True)
        if not any(map(len, movers)):
            return point
        # Sliding pins down the slopes of q, so its duals give the better curvatures.
        known = self.proposal if self.proposal and self._progressed() else point
        models = map(Link.local_model, links, movers, known.readings)
        sliding = list(map(Sliding, models, masses, map(self._radii, masses)))
        fixed = map(pool.beside, links, movers, point.readings)
        proposal = self.model.solve(list(map(Atoms.join, movers, fixed)), sliding)
        return proposal if proposal.readings and proposal.answer.lower > -np.inf else point

    def record(self, point: Point, priced: Priced) -> None:
        """Add the round to the history, and keep what is best in it."""
        if point.miss <= max(FEASIBLE, self.best.miss if self.best else np.inf):
            self.best = point
        if self.priced is None or priced.promise >= self.priced.promise:
            self.priced = priced
        self.bound, value, unit = None, point.answer.value, self.model.conic.unit
        gap = max(value - priced.promise, priced.excess)
        self._rounds.append((value, gap))
        violation = max(cut.prices.violation for cut in priced.cuts)
        atoms = sum(int(np.sum(each.used & ~each.atoms.stays)) for each in point.readings)
        objective = self.model.outline.sign * value * unit
        self.rows.append(
            (objective, violation, gap * unit, atoms, time.perf_counter() - self.began)
        )
        if self.progress:
            print(
                f"round {len(self.rows) - 1:3d}  objective {objective:<19.12g}estimated gap "
                f"{gap * unit:7.1e}  slack {point.slack:7.1e}  atoms {atoms:5d}  "
                f"{self.rows[-1][-1]:7.2f} s",
                file=sys.stderr,
                flush=True,
            )

    def end_at_zero(self, point: Point) -> None:
        """End the run if an objective that cannot be negative is zero, which needs no cut."""
        model, least = self.model, self.model.conic.least_coefficient
        if point.miss <= FEASIBLE and not model.weight:
            raise Ended("feasible")
        if (
            point.slack <= FEASIBLE
            and model.outline.least == 0
            and point.answer.value <= ZERO * least
        ):
            if self.choose(Bound(0.0, ""), all_kinds=True, allowed=NOUGHT * least):
                raise Ended("optimal")
            self.bound = None

    def slack_is_too_cheap(self, proposal: Point) -> bool:
        """Whether slack would be left at this price, whatever atoms were added."""
        model, pairs = self.model, zip(self.model.links, proposal.readings, strict=True)
        dearest = max(np.abs(reading.duals.u * link.heights).max() for link, reading in pairs)
        enough = max(model.price * proposal.slack / 2, self.method.tol * model.size)
        binds = proposal.slack > FEASIBLE and dearest > model.price / 2
        return binds and self._rounds[-1][1] <= enough

    def raise_price(self, proposal: Point, priced: Priced) -> None:
        """Make slack dearer, unless the cuts show that no measure is feasible."""
        model, size = self.model, self.model.price * proposal.slack / SHARE
        if model.price > FIRST_PRICE and self.relaxation.is_infeasible(priced.cuts, size):
            raise Ended("infeasible")
        if model.price >= HIGHEST_PRICE:
            raise Ended(self.stop("stalled"))
        model.price *= PRICE_FACTOR
        self._rounds.clear()

    def converged(self) -> bool:
        """Whether the estimated gap is well within the tolerance, or within it once again."""
        close = self._rounds[-1][1] <= self.method.tol * self.model.size / 10
        return bool(self.model.weight) and (close or self._rounds_within_tol() > 1)

    def finish(self, priced: Priced, all_kinds: bool, allowed: float = 0.0) -> bool:
        """Find the bound, and the cleanest measures that come within the tolerance of it."""
        bound = self.relaxation.bound(priced, self.model.size)
        least = max(bound.value, self.model.outline.least)
        return self.choose(replace(bound, value=least), all_kinds, allowed)

    def choose(self, bound: Bound, all_kinds: bool, allowed: float) -> bool:
        """Keep the first candidate whose gap is within the tolerance or `allowed`, or the best."""
        kept = math.inf, math.inf
        for candidate in self._candidates(all_kinds):
            gap = candidate.gap(bound.value)
            met = gap <= max(self.method.tol * abs(candidate.value), allowed)
            if met or (2 * gap, candidate.miss) < kept:
                self.bound, self.found, kept = bound, candidate, (gap, candidate.miss)
            if met:
                return True
        return False

    def stop(self, status: str) -> str:
        """Make the most of what was found, and return this status unless that is enough."""
        if not self.model.weight or self.priced is None:
            return status
        self.priced = self.priced.proven(self.model.size, self.method.proof)
        met = self.finish(self.priced, True, NOUGHT * self.model.conic.least_coefficient)
        return self.priced.verdict if met else status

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

    def _radii(self, masses: Array) -> Array:
        """How far each atom may slide. A step errs like mass·step², so faint atoms go further."""
        return np.minimum(self._radius * np.sqrt(masses.max(initial=0) / masses), WIDEST_RADIUS)

    def _candidates(self, all_kinds: bool) -> Iterator[Candidate]:
        """Answers from the last rounds, those with the fewest atoms first."""
        model, best, sliding = self.model, self.best, self.method.sliding
        assert best is not None
        if sliding:
            yield from model.cleaned(self.proposal or best)
        if sliding and all_kinds:
            yield from model.cleaned(best)
            yield from model.refitted(best)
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
