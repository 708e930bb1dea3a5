"""Cuts that hold for non-negative measures of any mass. See docs/method/solving-models.md."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.conic import Extension
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import spread_points
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.link import Link
from kr_cvx._pricing.pricing import Nonnegative
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class SignCut:
    """⟨v, z⟩ ≤ 0, which holds for m ≥ 0 since K*v < 0. It needs no bound on the mass."""

    link: Link
    v: Array
    doubt: str

    def add_to(self, program: Extension) -> None:
        weights = self.v * self.link.heights
        program.add(
            program.inequalities(np.zeros(1)), self.link.z, -weights / np.abs(weights).max()
        )


@dataclass(frozen=True)
class SignCuts:
    """Finds those of one measure. `proof` is that of `AGCG`."""

    link: Link
    proof: bool | None
    most_entries: int = 10**6  # Of the matrix from which a positive dual function is made.
    lowest: float = 1e-6  # The least share of its largest value that such a function must keep.

    def near(self, u: Array) -> SignCut | None:
        """One whose v is near u, if a search finds one."""
        link = self.link
        size = float(np.abs(u) @ link.heights)
        if not size or self._positive is None:
            return None
        highest = self._bare.search(u / size + self._lift).violation * size
        room = max(abs(highest) / 10, link.share * link.tol * size / 100)
        return self._checked(u - (max(highest, 0) + room) * self._positive, room)

    def on_mass(self) -> SignCut | None:
        """One that limits the mass by the data, if the operator sees the whole domain."""
        return (
            None if self._positive is None else self._checked(self._lift - 2 * self._positive, 1.0)
        )

    def _checked(self, v: Array, room: float) -> SignCut | None:
        """The cut, if K*v is negative. It is meant to be so with this much room."""
        bare = self._bare
        prices = bare.prove(bare.search(2 * v / room + 2 * self._lift), (0.5, 0), self.proof)
        return SignCut(self.link, v, prices.doubt) if bare.suprema(prices).scale < 2 else None

    @cached_property
    def _bare(self) -> Nonnegative:
        """The pricing of mass that appears at a cost of 1."""
        domain = self.link.exact.domain
        return Nonnegative(
            self.link.exact.operator, Cost(1, 2, 1), domain, Measure.empty(domain.dimension)
        )

    @cached_property
    def _lift(self) -> Array:
        """The mass's row. It lifts q, since pricing looks only at what lies above zero."""
        count = len(self.link.z)
        return np.eye(1, count, count - 1)[0]

    @cached_property
    def _positive(self) -> Array | None:
        """A u without the mass's row whose dual function is level, and at least 1 on a lattice."""
        unknown = self.link.frame.unknown
        if not unknown.nonneg:
            return None
        operator = unknown.operator
        domain = unknown.domain
        heights = unknown.heights.seen
        count = int(2 * np.prod((domain.upper - domain.lower) / operator.resolution + 2))
        weights = np.ones(operator.size - 1)
        if count * operator.size <= self.most_entries:
            rows = sparse.csr_array(operator.respond(spread_points(domain, count), 0).matrix())
            weights = np.linalg.lstsq(
                (rows.toarray() / heights)[:, :-1], np.ones(count), rcond=1e-3
            )[0]
        u = np.append(weights, 0) / heights
        level = self.link.exact.lattice.sample(u)
        return u / level.min() if level.min() > self.lowest * level.max() else None
