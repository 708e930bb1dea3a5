"""From the prices of a dual function to an inequality that every measure obeys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._gridless.conic.link import Link, PricedDual, Reading
from kr_cvx._pricing.ascent import has_kink
from kr_cvx._pricing.oracle import AtomOracle, Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._util.arrays import EPS, Array


@dataclass(frozen=True)
class Cut:
    """⟨weights, z⟩ ≤ slope·t + constant, for every measure, as far as the prices are known."""

    link: Link
    reading: Reading
    prices: Prices

    @property
    def price(self) -> float:
        """The unit of the prices."""
        assert isinstance(self.prices.dual, PricedDual)
        return self.prices.dual.price

    def demand(self, size: float) -> Demand:
        """Margins that cost an objective of this size a share of the tolerance."""
        link = self.link
        alpha = link.exact.cost.alpha
        violation = self.prices.violation
        allowed = link.share * link.tol * size / self.price
        margin = np.clip(allowed / (alpha * max(self.reading.cost, 1)), 64 * EPS, 1 / EPS)
        if violation <= 0:  # Then the slope stays below τ.
            margin = min(margin, max(link.share * link.tol / self.reading.leverage, 64 * EPS))
        gain = np.clip(allowed / max(link.held.sum(), 1), 64 * EPS * alpha, alpha / EPS)
        return Demand((max(margin, 1e-3 * violation), max(gain, 1e-3 * alpha * violation)))

    @property
    def is_smooth(self) -> bool:
        """Whether q has no kink at an atom. At a small price, rounding can look like one."""
        prices = self.prices
        if prices.smooth:
            return True
        height = np.abs(prices.scan.values).max() / self.link.exact.cost.alpha
        if height <= 1:
            return False
        dual = replace(prices.dual, u=prices.dual.u / height)
        return not has_kink(dual, dual.active.ends[dual.active.movable])

    @cached_property
    def terms(self) -> tuple[Array, float, float]:
        """The weights, the slope and the constant, in the objective's unit."""
        link = self.link
        pricing = link.exact
        suprema = pricing.suprema(self.prices)
        paid = pricing.line_prices(suprema.gains / suprema.scale) @ np.abs(
            pricing.reference.weights
        )
        scale = self.price * suprema.scale
        weights = self.price * self.prices.dual.u * link.heights
        return weights, scale * pricing.cost.alpha, float(-scale * paid / link.unit)

    @property
    def price_of_t(self) -> float:
        return self.reading.duals.tau * self.link.exact.cost.alpha

    @property
    def overcharge(self) -> float:
        """By how much the slope passes the price of t."""
        return max(self.terms[1] - self.price_of_t, 0.0)

    @property
    def likely_t(self) -> float:
        """A guess at the optimum's t."""
        return self.reading.cost + self.overcharge / self.terms[1]

    @property
    def excess(self) -> float:
        """About how far below the duals' own value any measure can bring the objective."""
        weights, _, constant = self.terms
        own = float(self.reading.duals.profits @ self.link.held + weights @ self.link.fixed)
        return self.overcharge * self.likely_t + max(constant - own, 0)

    def add_to(self, program: Extension, least_slope: float, size: float) -> None:
        """Add the inequality, with at least this slope beside its largest weight.

        A solver is most exact if its multiplier is near 1 for an objective of this size.
        """
        weights, slope, constant = self.terms
        largest = max(np.abs(weights).max(), slope)
        unit = min(largest, size)
        row = program.inequalities(np.array([constant / unit]))
        program.add(row, self.link.z, -weights / unit)
        program.add(row, self.link.t, max(slope, least_slope * largest) / unit)


@dataclass(frozen=True)
class Cuts:
    """The duals of a solved program, as a cut for each measure."""

    answer: Answer
    each: list[Cut]

    @staticmethod
    def of(
        answer: Answer, links: list[Link], readings: list[Reading], prices: Sequence[Prices]
    ) -> Cuts:
        return Cuts(answer, list(map(Cut, links, readings, prices)))

    @staticmethod
    def searched(
        answer: Answer, links: list[Link], readings: list[Reading], oracle: AtomOracle
    ) -> Cuts:
        """Those from the local maxima that a search finds."""
        return Cuts.of(
            answer, links, readings, oracle.search(list(map(Link.searchable, links, readings)))
        )

    def demands(self, size: float) -> list[Demand]:
        """Margins that together cost an objective of this size a share of the tolerance."""
        return [cut.demand(size / len(self.each)) for cut in self.each]

    def at(self, prices: Sequence[Prices]) -> Cuts:
        """The same, with more known of their prices."""
        return Cuts(
            self.answer,
            [replace(cut, prices=own) for cut, own in zip(self.each, prices, strict=True)],
        )

    def proven(self, size: float, oracle: AtomOracle) -> Cuts:
        """After a proof for an objective of about this size."""
        return self.at(oracle.prove([cut.prices for cut in self.each], self.demands(size)))

    @cached_property
    def excess(self) -> float:
        return sum(cut.excess for cut in self.each)

    @property
    def promise(self) -> float:
        """About the bound that they will give."""
        return self.answer.lower - self.excess
