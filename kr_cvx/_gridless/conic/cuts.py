"""From the prices of a dual function to an inequality that every measure obeys."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._gridless.conic.link import Link, PricedDual, Reading
from kr_cvx._pricing.ascent import has_kink
from kr_cvx._pricing.oracle import AtomOracle, Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._util.arrays import EPS, Array, Indices

# A solver cannot tell a smaller slope of a cut from none, which matters if t has no limit.
FAINT = 1e-6


@dataclass(frozen=True)
class Cut(ABC):
    """An inequality that all measures of a part obey, as far as its prices are known:

    ⟨weights, z⟩ ≤ ⟨prices_of_t, t⟩ + overcharge·(the sum of its links' own t) + constant.
    """

    reading: Any
    prices: Any

    @property
    @abstractmethod
    def links(self) -> list[Link]: ...

    @property
    def z(self) -> Indices:
        return np.concatenate([link.z for link in self.links])

    @property
    @abstractmethod
    def t(self) -> Indices:
        """The columns of the part's norms."""

    @property
    @abstractmethod
    def weights(self) -> Array: ...

    @property
    @abstractmethod
    def prices_of_t(self) -> Array: ...

    @property
    @abstractmethod
    def overcharge(self) -> float: ...

    @property
    @abstractmethod
    def constant(self) -> float: ...

    @property
    def dearest(self) -> float:
        """The largest dual of any row that has slack."""
        return float(np.abs(self.weights).max())

    @property
    @abstractmethod
    def likely_t(self) -> float:
        """A guess at the optimum's value of what is overcharged."""

    @property
    @abstractmethod
    def excess(self) -> float:
        """About how far below the duals' own value any measure can bring the objective."""

    @property
    @abstractmethod
    def is_smooth(self) -> bool:
        """Whether q has no kink at an atom."""

    @property
    @abstractmethod
    def is_faint(self) -> bool:
        """Whether a solver may take the slope in its links' own t for none."""

    @abstractmethod
    def demand(self, size: float) -> Demand:
        """Margins that cost an objective of this size a share of the tolerance."""

    @abstractmethod
    def add_to(self, program: Extension, least_slope: float, size: float) -> None:
        """Add the inequality, with at least this slope beside its largest weight.

        A solver is most exact if its multiplier is near 1 for an objective of this size.
        """

    @abstractmethod
    def duals(self) -> tuple[dict[int, tuple[Array, float]], dict[int, Array]]:
        """By their numbers: those of each measure's z and own t, and those of each tie."""


@dataclass(frozen=True)
class AtomCut(Cut):
    """⟨weights, z⟩ ≤ slope·t + constant, for a lone measure with this `number`."""

    reading: Reading
    prices: Prices
    link: Link
    number: int

    @property
    def links(self) -> list[Link]:
        return [self.link]

    @property
    def t(self) -> Indices:
        return np.array([self.link.t])

    @property
    def weights(self) -> Array:
        return self.terms[0]

    @property
    def prices_of_t(self) -> Array:
        return np.array([self.price_of_t])

    @property
    def constant(self) -> float:
        return self.terms[2]

    @property
    def is_faint(self) -> bool:
        weights, slope, _ = self.terms
        return slope < FAINT * np.abs(weights).max()

    def duals(self) -> tuple[dict[int, tuple[Array, float]], dict[int, Array]]:
        return {self.number: (self.reading.duals.u * self.link.heights, self.price_of_t)}, {}

    @property
    def price(self) -> float:
        """The unit of the prices."""
        assert isinstance(self.prices.dual, PricedDual)
        return self.prices.dual.price

    def demand(self, size: float) -> Demand:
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
        """As in `Cut`. At a small price, rounding can look like one."""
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
        return self.reading.cost + self.overcharge / self.terms[1]

    @property
    def excess(self) -> float:
        weights, _, constant = self.terms
        own = float(self.reading.duals.profits @ self.link.held + weights @ self.link.fixed)
        return self.overcharge * self.likely_t + max(constant - own, 0)

    def add_to(self, program: Extension, least_slope: float, size: float) -> None:
        weights, slope, constant = self.terms
        largest = max(np.abs(weights).max(), slope)
        unit = min(largest, size)
        row = program.inequalities(np.array([constant / unit]))
        program.add(row, self.link.z, -weights / unit)
        program.add(row, self.link.t, max(slope, least_slope * largest) / unit)


@dataclass(frozen=True)
class Cuts:
    """The duals of a solved program, as a cut for each part."""

    answer: Answer
    each: list[Cut]

    def demands(self, size: float) -> list[Demand]:
        """Margins that together cost an objective of this size a share of the tolerance."""
        return [cut.demand(size / len(self.each)) for cut in self.each]

    def at(self, prices: Sequence[Any]) -> Cuts:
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
