"""The bound: the outline with inequalities that every measure obeys in place of the atoms.

See docs/method/solving-models.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kr_cvx._cvxpy.conic import Extension, Reply
from kr_cvx._gridless.conic.cuts import FAINT, Cut, Cuts
from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.part import Part
from kr_cvx._gridless.conic.signs import SignCut, SignCuts
from kr_cvx._operators.base import Bounded
from kr_cvx._outline.outline import Multipliers
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.oracle import AtomOracle
from kr_cvx._result.certificate import Bound
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Relaxation:
    """An outline with cuts."""

    scaled: Scaled
    parts: list[Part]
    oracle: AtomOracle
    few: int = 3  # Among more measures, one limit on the sum of their t serves for all.

    @cached_property
    def links(self) -> list[Link]:
        return [link for part in self.parts for link in part.links]

    def bound(self, cuts: Cuts, size: float) -> Bound:
        """The bound from cuts on which a proof was tried, for an objective of about this size."""
        found = self._bound(cuts, size)
        if any(cut.prices.reached for cut in cuts.each):
            loose = self._bound(cuts.at([cut.prices.as_reached() for cut in cuts.each]), size)
            return found if loose.doubt else replace(found, reached=loose.value)
        return found

    def _bound(self, cuts: Cuts, size: float) -> Bound:
        doubts = [cut.prices.doubt for cut in cuts.each]
        program = self._program(1.0)
        level = cuts.answer.value + Link.share * size
        has_price = True

        @cache
        def largest_sum() -> float:
            return self._largest(dict.fromkeys(self.links, 1.0), level, [])

        @cache
        def largest_t(*links: Link) -> float:
            if len(self.parts) > self.few and largest_sum() <= 1 / FAINT:
                return largest_sum()
            weights = dict.fromkeys(links, 1.0)
            limit = self._largest(weights, level, [])
            if limit <= 1 / FAINT:
                return limit
            seen = list(filter(None, (SignCuts(k, self.oracle.proof).on_mass() for k in links)))
            for sign in seen:
                sign.add_to(program)
                doubts.append(sign.doubt)
            limit = self._largest(weights, level, seen) if seen else limit
            if limit <= 1 / FAINT or not self.scaled.conic.P.nnz:
                return limit
            return self._largest(weights, level, seen, 1 / size)

        for cut in cuts.each:
            if cut.is_faint and largest_t(*cut.links) > 1 / FAINT:
                cut.add_to(program, FAINT, size)
                for sign in _signs_near(cut, self.oracle.proof):
                    sign.add_to(program)
                    doubts.append(sign.doubt)
                has_price = False  # Its τ may be rounding.
            else:
                cut.add_to(program, 0, size)
        lower = program.bound(program.solve(size))
        if has_price:
            lower = self._improved(lower, cuts, size, level, largest_t)
        value = max(min(lower, level) * self.scaled.objective_unit, self.scaled.outline.least)
        violation = self.oracle.violation([cut.prices for cut in cuts.each])
        return Bound(value, next(filter(None, doubts), ""), violation)

    def multipliers(self, cuts: Cuts) -> Multipliers:
        """The duals from which the cuts were made."""
        measures: dict[int, tuple[Array, float]] = {}
        ties: dict[int, Array] = {}
        for cut in cuts.each:
            own, tied = cut.duals()
            measures |= own
            ties |= tied
        u, tau = zip(*(measures[number] for number in sorted(measures)), strict=True)
        return self.scaled.multipliers(cuts.answer, u, tau, [ties[k] for k in sorted(ties)])

    def is_infeasible(self, cuts: Cuts, size: float) -> bool:
        """Whether a proof and a checked certificate show that no measure meets the constraints."""
        if not all(isinstance(link.exact.operator, Bounded) for link in self.links):
            return False
        oracle = replace(self.oracle, proof=self.oracle.proof is None or self.oracle.proof)
        program = self._program(0.0)
        for cut in cuts.proven(size, oracle).each:
            if not cut.prices.doubt:
                cut.add_to(program, FAINT, np.inf)
                for sign in _signs_near(cut, oracle.proof):
                    if not sign.doubt:
                        sign.add_to(program)
        return program.solve(1).reply is Reply.FARKAS

    def _improved(
        self,
        lower: float,
        cuts: Cuts,
        size: float,
        level: float,
        largest_t: Callable[..., float],
    ) -> float:
        """The bound by weak duality, if that is clearly better. It needs only a rough limit on t.

        The program with the cuts is degenerate, and a solver may fail on it.
        """
        enough = lower + Link.share * self.links[0].tol * size
        if -np.inf < cuts.promise <= enough:
            return lower
        overcharged = [cut for cut in cuts.each if cut.overcharge]
        value = self._dual_value(cuts, size, [])
        if value - sum(cut.overcharge * cut.likely_t for cut in overcharged) <= enough:
            return lower
        if unlimited := [cut for cut in cuts.each if largest_t(*cut.links) > 1 / FAINT]:
            value = self._dual_value(cuts, size, unlimited)
        loss = sum(cut.overcharge * largest_t(*cut.links) for cut in overcharged)
        if len(overcharged) > self.few and not unlimited:
            most = max(cut.overcharge for cut in overcharged)
            weights = {link: cut.overcharge / most for cut in overcharged for link in cut.links}
            loss = min(loss, most * self._largest(weights, level, []))
        return max(lower, value - loss)

    def _dual_value(self, cuts: Cuts, size: float, unlimited: list[Cut]) -> float:
        """The bound by weak duality, if no cut's slope passed its price of t.

        A limit on t is one on z, whose columns then need not balance exactly.
        """
        conic = self.scaled.conic
        prices = np.zeros(len(conic.c))
        balanced = np.ones(len(conic.c), dtype=bool)
        for cut in cuts.each:
            prices[cut.z] = cut.weights
            prices[cut.t] = -cut.prices_of_t
            is_unlimited = any(cut is each for each in unlimited)
            balanced[cut.z] = balanced[[link.t for link in cut.links]] = is_unlimited
            balanced[cut.t] = is_unlimited
        value = conic.dual_value(cuts.answer.x, cuts.answer.y, prices, size, balanced)
        return value - sum(cut.constant for cut in cuts.each)

    def _program(self, weight: float) -> Extension:
        program = Extension(self.scaled.conic, weight)
        for link in self.links:
            _add_plain_cuts(program, link)
        for part in self.parts:
            part.add_plain_cuts(program)
        return program

    def _largest(
        self, weights: dict[Link, float], level: float, seen: list[SignCut], rate: float = 0.0
    ) -> float:
        """A limit on Σ weight·t where the objective is at most `level`; it may be infinite.

        The objective's quadratic part counts only through a multiplier, the `rate`.
        """
        program = self._program(rate)
        conic = self.scaled.conic
        for sign in seen:
            sign.add_to(program)
        earned, row = program.variables(1, -1.0), program.equations(np.zeros(1))
        program.add(row, earned, 1.0)
        program.add(row, [link.t for link in weights], [-each for each in weights.values()])
        linear = np.flatnonzero(conic.c)  # The objective's quadratic part is never negative.
        program.add(
            program.inequalities(np.array([level - conic.offset])), linear, -conic.c[linear]
        )
        return max(rate * level - program.bound(program.solve(1)), 0)


def _signs_near(cut: Cut, proof: bool | None) -> list[SignCut]:
    """For each of a cut's measures, any cut that holds at all masses and has about its weights."""
    weights = np.split(cut.weights, np.cumsum([len(link.z) for link in cut.links])[:-1])
    pairs = zip(cut.links, weights, strict=True)
    return list(filter(None, (SignCuts(k, proof).near(own / k.heights) for k, own in pairs)))


def _add_plain_cuts(program: Extension, link: Link) -> None:
    """Add what holds for every measure with no search: t bounds z, and the mass bounds t."""
    operator, cost = link.exact.operator, link.exact.cost
    if isinstance(operator, Bounded):
        heights, slopes = operator.heights(), operator.slopes()
    else:
        heights = 2 * link.frame.unknown.heights.seen
        slopes = heights * np.linalg.norm(1 / operator.resolution)
    # A dipole gives at most min(2·height, slope·length), which is the most for its cost where the
    # two are equal.
    longest = np.minimum(2 * heights / np.maximum(slopes, 1e-300), link.exact.reach)
    moving = slopes * longest / np.maximum(cost(longest), 1e-300)
    norms = np.maximum(heights / cost.alpha, moving) * cost.alpha / link.heights
    is_nonneg = link.exact.least_weight == 0
    # Then t is the mass. As two inequalities, that would have duals that cancel and hide a cost.
    is_mass = is_nonneg and not link.held.any()
    own = slice(-1 if is_mass else None)
    units = np.maximum(norms[own], 1)
    for sign in (1, -1):
        rows = program.inequalities(sign * link.fixed[own] / units)
        program.add(rows, link.z[own], -sign / units)
        program.add(rows, link.t, norms[own] / units)
    if is_mass:
        program.add(program.equations(np.zeros(1)), [link.z[-1], link.t], [1.0, -1.0])
    elif is_nonneg:
        rows = program.inequalities(np.array([0, link.held.sum()]))
        program.add(rows, link.z[-1], 1.0)
        program.add(rows[1], link.t, -1.0)
