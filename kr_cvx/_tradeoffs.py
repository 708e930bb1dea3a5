"""Models that weigh the length ρ of a residual against a norm t, in some other way than a problem.

Each has the minimiser of t + γρ²/2 at the right γ. See docs/method/solving-models.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

from kr_cvx._duality import ROUNDING, lower_bound
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.search import Prices
from kr_cvx._problem import Terms
from kr_cvx._result.certificate import Bound


@dataclass(frozen=True)
class Balance:
    """A measure's misfit ρ and norm t, which are the best for this γ."""

    misfit: float
    norm: float
    gamma: float

    @property
    def slope(self) -> float:
        """By how much t falls for a unit more of ρ."""
        return self.gamma * self.misfit


@dataclass(frozen=True)
class Curve:
    """The best balances while the same atoms are in use: ρ² = floor + b/γ², and t = top − b/γ."""

    floor: float
    top: float
    b: float

    @staticmethod
    def through(point: Balance, b: float) -> Curve:
        return Curve(point.misfit**2 - b / point.gamma**2, point.norm + b / point.gamma, b)


@dataclass(frozen=True)
class Tangent:
    """t + slope·ρ ≥ level, for every measure and background."""

    slope: float
    level: float

    @staticmethod
    def of(terms: Terms, prices: Prices, demand: Demand) -> Tangent:
        """That from a least-squares problem's prices, as far as they are known.

        The problem's bound is the least of t + γρ²/2 on this line.
        """
        assert demand.within is not None
        u, slack = demand.within
        suprema = terms.pricing.suprema(prices)
        gamma = terms.loss.gamma  # type: ignore[attr-defined]
        spreads = gamma / terms.loss.curvature(u)
        length = math.sqrt(math.fsum((spreads * u**2).tolist())) / suprema.scale
        doubt = math.sqrt(spreads @ slack**2) + ROUNDING * length
        least = lower_bound(terms.loss, terms.pricing, u, slack, suprema)
        if least <= 0:
            return Tangent(length, 0.0)
        return Tangent(length + doubt, least + max(length - doubt, 0) ** 2 / (2 * gamma))


class Tradeoff(Protocol):
    """What is minimised over ρ and t, and under what constraint."""

    idle_price: ClassVar[float]  # That of the norm where the reference is optimal at no cost.

    def objective(self, point: Balance) -> float:
        """Its value, be the constraint met or not."""

    def excess(self, point: Balance) -> float:
        """The left side of the constraint less the right; without one, that of the dual's."""

    def price(self, point: Balance) -> float:
        """What a unit of the norm costs the objective."""

    def multiplier(self, point: Balance) -> float:
        """The dual of the constraint."""

    def softness(self, curve: Curve, spare: float) -> float:
        """The best 1/γ on a curve, with `spare` left of the constraint; it may be 0 or infinite."""

    def bound(self, tangent: Tangent) -> float:
        """The least objective above a tangent."""


@dataclass(frozen=True)
class NoiseBall:
    """Minimise t with ρ^power ≤ limit."""

    limit: float
    power: int
    idle_price: ClassVar = 1.0

    def objective(self, point: Balance) -> float:
        return point.norm

    def excess(self, point: Balance) -> float:
        return point.misfit**self.power - self.limit

    def price(self, point: Balance) -> float:
        return 1.0

    def multiplier(self, point: Balance) -> float:
        return point.slope / (self.power * point.misfit ** (self.power - 1))

    def softness(self, curve: Curve, spare: float) -> float:
        square = max(self.limit - spare, 0) ** (2 / self.power)
        return math.sqrt(max(square - curve.floor, 0) / curve.b)

    def bound(self, tangent: Tangent) -> float:
        return tangent.level - tangent.slope * self.limit ** (1 / self.power)


@dataclass(frozen=True)
class NormBudget:
    """Minimise ρ^power with t ≤ limit."""

    limit: float
    power: int
    idle_price: ClassVar = 0.0

    def objective(self, point: Balance) -> float:
        return point.misfit**self.power

    def excess(self, point: Balance) -> float:
        return point.norm - self.limit

    def price(self, point: Balance) -> float:
        return self.power * point.misfit ** (self.power - 1) / point.slope

    def multiplier(self, point: Balance) -> float:
        return self.price(point)

    def softness(self, curve: Curve, spare: float) -> float:
        return max(curve.top - self.limit + spare, 0) / curve.b

    def bound(self, tangent: Tangent) -> float:
        if tangent.level <= self.limit or not tangent.slope:
            return 0.0
        return ((tangent.level - self.limit) / tangent.slope) ** self.power


@dataclass(frozen=True)
class SquareRoot:
    """Minimise t + weight·ρ."""

    weight: float
    idle_price: ClassVar = 1.0
    leeway: float = 1e-6  # At t = 0 any larger slope closes the gap too, but is not the dual.

    def objective(self, point: Balance) -> float:
        return point.norm + self.weight * point.misfit

    def excess(self, point: Balance) -> float:
        return point.slope - self.weight * (1 + self.leeway)

    def price(self, point: Balance) -> float:
        return 1.0

    def multiplier(self, point: Balance) -> float:
        return 0.0

    def softness(self, curve: Curve, spare: float) -> float:
        room = self.weight**2 - curve.b
        return math.sqrt(max(curve.floor, 0) / room) if room > 0 else math.inf

    def bound(self, tangent: Tangent) -> float:
        return tangent.level * self.weight / max(tangent.slope, self.weight)


def bound_of(tradeoff: Tradeoff, terms: Terms, prices: Prices, demand: Demand) -> Bound:
    """That from a problem's prices, on which a proof of the demand was tried."""
    least = tradeoff.bound(Tangent.of(terms, prices, demand)) * (1 - ROUNDING)
    return Bound(least, prices.doubt, prices.violation)
