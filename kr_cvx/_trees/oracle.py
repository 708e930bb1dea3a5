"""The oracle for models in which norms tie measures to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from kr_cvx._operators.base import Bounded
from kr_cvx._pricing.oracle import AtomOracle, Demand
from kr_cvx._pricing.proof import NoProof
from kr_cvx._trees.proof import PathProver
from kr_cvx._trees.search import PathSearch
from kr_cvx._trees.tree import MeasureTree, PathPrices, TreeDual
from kr_cvx._util.errors import TooLargeError


@dataclass
class ForestOracle(AtomOracle):
    """Prices paths in each tree, and Diracs and dipoles in each lone measure.

    `density` is that of `AGCG`. A demand on a tree has the margin on a point's gain as its first.
    """

    density: float | None = None
    _searches: dict[MeasureTree, PathSearch] = field(default_factory=dict, init=False)

    def search(self, duals: Sequence[Any]) -> Sequence[Any]:
        return [
            self._search(dual) if isinstance(dual, TreeDual) else AtomOracle.search(self, [dual])[0]
            for dual in duals
        ]

    def _search(self, dual: TreeDual) -> PathPrices:
        return self._searches.setdefault(dual.tree, PathSearch(dual.tree, self.density))(dual)

    def _proven(self, prices: Any, demand: Demand) -> Any:
        if not isinstance(prices, PathPrices):
            return super()._proven(prices, demand)
        if doubt := self._doubt(prices.dual.tree):
            return replace(prices, doubt=doubt)
        prover = PathProver(replace(prices, proven=None, doubt="", reached=None), demand.margins[0])
        try:
            return prover.run()
        except (NoProof, TooLargeError) as reason:
            return replace(prover.prices, doubt=str(reason))
        except MemoryError:
            return replace(prover.prices, doubt="the proof ran out of memory; proof=False skips it")

    def _doubt(self, tree: MeasureTree) -> str:
        if not all(isinstance(space.operator, Bounded) for space in tree.spaces):
            return "the operator gives no bounds on its derivatives"
        if self.proof is None and tree.box.dimension > 3:
            return "beyond 3D the proof runs only with proof=True"
        return "the proof was turned off" if self.proof is False else ""
