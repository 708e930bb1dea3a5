"""The oracle of the loop: it searches dual functions for atoms that pay, and proves bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._pricing.search import Prices
from kr_cvx._util.arrays import Array
from kr_cvx._util.threads import kept_threads


@dataclass(frozen=True)
class Demand:
    """What a proof about one dual function is to show; see `Pricing.prove`."""

    margins: tuple[float, float]
    within: tuple[Array, Array] | None = None
    doubt: str = ""  # Why no proof would count, if none would.


@dataclass
class AtomOracle:
    """Prices Diracs and dipoles, in one dual function for each measure.

    `proof` is that of `AGCG`. The others are those of `Pricing.search`.
    """

    proof: bool | None
    accuracy: float = 1e-6
    wanted: float = 0.0

    def search(self, duals: Sequence[DualFunction]) -> Sequence[Prices]:
        """The local maxima of each function's violation."""
        return [_pricing(dual).search_in(dual, self.accuracy, None, self.wanted) for dual in duals]

    def prove(self, prices: Sequence[Prices], demands: Sequence[Demand]) -> Sequence[Prices]:
        """The prices with proven suprema or a doubt, and any violators that the search missed."""
        with kept_threads():
            return list(map(self._proven, prices, demands))

    def violation(self, prices: Sequence[Prices]) -> float:
        """The largest of all."""
        return max(each.violation for each in prices)

    def _proven(self, prices: Prices, demand: Demand) -> Prices:
        if demand.doubt:
            return replace(prices, doubt=demand.doubt)
        return _pricing(prices.dual).prove(prices, demand.margins, self.proof, demand.within)


@dataclass
class WarmOracle(AtomOracle):
    """The same for one sequence of dual functions. It saves work where they hardly change."""

    _last: Sequence[Prices] = field(default=(), init=False)

    def search(self, duals: Sequence[DualFunction]) -> Sequence[Prices]:
        lasts: Sequence[Prices | None] = self._last or [None] * len(duals)
        self._last = found = [
            _pricing(dual).search_in(dual, self.accuracy, last, self.wanted)
            for dual, last in zip(duals, lasts, strict=True)
        ]
        return found

    def prove(self, prices: Sequence[Prices], demands: Sequence[Demand]) -> Sequence[Prices]:
        self._last = found = super().prove(prices, demands)
        return found


def _pricing(dual: DualFunction) -> Pricing:
    assert isinstance(dual.space, Pricing)
    return dual.space
