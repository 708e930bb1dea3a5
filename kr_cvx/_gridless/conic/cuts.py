"""The bound: the model with inequalities that every measure obeys in place of the atoms.

See docs/method/solving-models.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.compiled import Values
from kr_cvx._cvxpy.conic import Answer, Extension, Found
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import spread_points
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.link import SHARE, Link, Reading
from kr_cvx._operators.base import Bounded
from kr_cvx._outline.scaled import Scaled
from kr_cvx._pricing.ascent import has_kink
from kr_cvx._pricing.pricing import Nonnegative
from kr_cvx._pricing.search import Prices
from kr_cvx._util.arrays import EPS, Array
from kr_cvx._util.threads import one_blas_thread

SEARCH_ACCURACY = 1e-6  # Of a violation, relative to it.
# A conic solver cannot tell a smaller slope of a cut from none, which matters if t has no limit.
FAINT = 1e-6
MOST_ENTRIES = 10**6  # Of the matrix from which a positive dual function is made.


@dataclass(frozen=True)
class Cut:
    """⟨weights, z⟩ ≤ slope·t + constant, for every measure, as far as the prices are known."""

    link: Link
    reading: Reading
    prices: Prices
    price: float  # The unit of the prices.

    @staticmethod
    def search(link: Link, reading: Reading) -> Cut:
        """The cut from the local maxima that a search finds in a reading's dual function."""
        dual = replace(link.dual(reading), space=link.oracle)
        return Cut(link, reading, link.oracle.search_in(dual, SEARCH_ACCURACY), dual.price)

    def proven(self, size: float, wanted: bool | None) -> Cut:
        """The cut with margins that cost an objective of this size a share of the tolerance."""
        link, prices, alpha = self.link, self.prices, self.link.oracle.cost.alpha
        allowed = SHARE * link.tol * size / self.price
        margin = np.clip(allowed / (alpha * max(self.reading.cost, 1)), 64 * EPS, 1 / EPS)
        if prices.violation <= 0:  # Then the slope stays below τ.
            margin = min(margin, max(SHARE * link.tol / self.reading.leverage, 64 * EPS))
        gain = np.clip(allowed / max(link.held.sum(), 1), 64 * EPS * alpha, alpha / EPS)
        margins = max(margin, 1e-3 * prices.violation), max(gain, 1e-3 * alpha * prices.violation)
        prices = link.oracle.prove(prices, margins, wanted)
        if not prices.smooth and (height := np.abs(prices.scan.values).max() / alpha) > 1:
            # At a small price, what looked like a kink may be the rounding of a large q.
            dual = replace(prices.dual, u=prices.dual.u / height)
            prices = replace(
                prices, smooth=not has_kink(dual, dual.active.ends[dual.active.movable])
            )
        return replace(self, prices=prices)

    @cached_property
    def terms(self) -> tuple[Array, float, float]:
        """The weights, the slope and the constant, in the objective's unit."""
        link, pricing = self.link, self.link.oracle
        suprema = pricing.suprema(self.prices)
        paid = pricing.line_prices(suprema.gains / suprema.scale) @ np.abs(
            pricing.reference.weights
        )
        scale = self.price * suprema.scale
        weights = self.price * self.prices.dual.u * link.heights
        return weights, scale * pricing.cost.alpha, float(-scale * paid / link.unit)

    @property
    def overcharge(self) -> float:
        """By how much the slope passes the dual of t."""
        return max(self.terms[1] - self.reading.duals.tau * self.link.oracle.cost.alpha, 0.0)

    def excess(self, t: float | None = None) -> float:
        """How far below the duals' own value a measure with at most this t can bring the objective.

        By default t is a guess at the optimum's.
        """
        (weights, slope, constant), link, reading = self.terms, self.link, self.reading
        rate = self.overcharge
        own = float(reading.duals.profits @ link.held + weights @ link.fixed)
        t = reading.cost + rate / slope if t is None else t
        return (rate * t if rate else 0) + max(constant - own, 0)

    @property
    def is_faint(self) -> bool:
        return self.terms[1] < FAINT * np.abs(self.terms[0]).max()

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
class Priced:
    """The duals of a solved program, as a cut for each measure."""

    answer: Answer
    cuts: list[Cut]

    @cached_property
    def excess(self) -> float:
        return sum(cut.excess() for cut in self.cuts)

    @property
    def promise(self) -> float:
        """About the bound that the cuts will give."""
        return self.answer.lower - self.excess

    @property
    def verdict(self) -> str:
        """The status, if the gap has closed."""
        return "optimal" if all(cut.prices.smooth for cut in self.cuts) else "not smooth"

    def proven(self, size: float, wanted: bool | None) -> Priced:
        return replace(self, cuts=[cut.proven(size, wanted) for cut in self.cuts])


@dataclass(frozen=True)
class Bound:
    """A lower bound on the minimised objective, and why it is only an estimate, if it is.

    It is in the user's unit.
    """

    value: float
    doubt: str


@dataclass(frozen=True)
class DualValues:
    """The duals of each measure's z, and of the constraints, in the user's units."""

    u: list[Array]
    constraints: Values


@dataclass(frozen=True)
class Relaxation:
    """The model with cuts. `proof` is that of `AGCG`."""

    scaled: Scaled
    links: list[Link]
    proof: bool | None

    def bound(self, priced: Priced, size: float) -> Bound:
        """The bound from cuts on which a proof was tried, for an objective of about this size."""
        doubts, program = [cut.prices.doubt for cut in priced.cuts], self._program(1.0)
        level = priced.answer.value + SHARE * size
        dual_value = self.scaled.lower(priced.answer)

        @cache
        def largest_t(link: Link) -> float:
            limit = self._largest_t(link, level, None)
            if limit > 1 / FAINT and (seen := _mass_cut(link, self.proof)):
                seen.add_to(program)
                doubts.append(seen.doubt)
                limit = self._largest_t(link, level, seen)
            return limit

        for cut in priced.cuts:
            if cut.is_faint and largest_t(cut.link) > 1 / FAINT:
                cut.add_to(program, FAINT, size)
                if sign := _sign_cut(cut, self.proof):
                    sign.add_to(program)
                    doubts.append(sign.doubt)
                dual_value = -np.inf  # Its τ may be rounding.
            else:
                cut.add_to(program, 0, size)
        lower = self.scaled.lower(program.solve(size))
        # That program is degenerate, and may fail. Weak duality needs only a rough limit on t.
        if lower < dual_value - priced.excess - SHARE * self.links[0].tol * size:
            excess = sum(cut.excess(largest_t(cut.link)) for cut in priced.cuts)
            lower = max(lower, dual_value - excess)
        value = max(min(lower, level) * self.scaled.objective_unit, self.scaled.outline.least)
        return Bound(value, next(filter(None, doubts), ""))

    def duals(self, priced: Priced) -> DualValues:
        """The duals from which the cuts were made."""
        unit = self.scaled.objective_unit
        u = [cut.reading.duals.u * unit / cut.link.unit for cut in priced.cuts]
        return DualValues(u, self.scaled.conic.duals_at(priced.answer.y))

    def late_bound(self, priced: Priced, size: float) -> Bound:
        """The same from cuts that are not yet proven."""
        with one_blas_thread():
            return self.bound(priced.proven(size, self.proof), size)

    def is_infeasible(self, cuts: list[Cut], size: float) -> bool:
        """Whether a proof and a checked certificate show that no measure meets the constraints."""
        wanted, program = self.proof is None or self.proof, self._program(0.0)
        for cut in cuts:
            proven = cut.proven(size, wanted)
            if not proven.prices.doubt:
                proven.add_to(program, FAINT, np.inf)
                if (sign := _sign_cut(cut, wanted)) and not sign.doubt:
                    sign.add_to(program)
        sure = all(isinstance(link.oracle.operator, Bounded) for link in self.links)
        return sure and program.solve(1).found is Found.FARKAS

    def _program(self, weight: float) -> Extension:
        program = Extension(self.scaled.conic, weight)
        for link in self.links:
            _add_plain_cuts(program, link)
        return program

    def _largest_t(self, link: Link, level: float, seen: SignCut | None) -> float:
        """A limit on t wherever the objective is at most `level`; infinite if none was found."""
        program, conic = self._program(0.0), self.scaled.conic
        if seen:
            seen.add_to(program)
        earned, row = program.variables(1, -1.0), program.equations(np.zeros(1))
        program.add(row, [*earned, link.t], [1.0, -1.0])
        linear = np.flatnonzero(conic.c)  # The objective's quadratic part is never negative.
        program.add(
            program.inequalities(np.array([level - conic.offset])), linear, -conic.c[linear]
        )
        answer = program.solve(1)
        return max(-answer.lower, 0) if answer.is_solution else np.inf


def _add_plain_cuts(program: Extension, link: Link) -> None:
    """Add what holds for every measure with no search: t bounds z, and the mass bounds t."""
    operator, cost = link.oracle.operator, link.oracle.cost
    if isinstance(operator, Bounded):
        heights, slopes = operator.heights(), operator.slopes()
    else:
        heights = 2 * link.frame.unknown.heights.seen
        slopes = heights * np.linalg.norm(1 / operator.resolution)
    # A dipole gives at most min(2·height, slope·length), which is the most for its cost where the
    # two are equal.
    longest = np.minimum(2 * heights / np.maximum(slopes, 1e-300), link.oracle.reach)
    moving = slopes * longest / np.maximum(cost(longest), 1e-300)
    norms = np.maximum(heights / cost.alpha, moving) * cost.alpha / link.heights
    for sign in (1, -1):
        rows = program.inequalities(sign * link.fixed / np.maximum(norms, 1))
        program.add(rows, link.z, -sign / np.maximum(norms, 1))
        program.add(rows, link.t, np.minimum(norms, 1))
    if link.oracle.least_weight == 0:
        rows = program.inequalities(np.array([0, link.held.sum()]))
        program.add(rows, link.z[-1], 1.0)
        program.add(rows[1], link.t, -1.0)


@dataclass(frozen=True)
class SignCut:
    """⟨v, z⟩ ≤ 0, which holds for m ≥ 0 since K*v < 0. It needs no bound on the mass."""

    link: Link
    v: Array
    doubt: str

    @staticmethod
    def of(link: Link, v: Array, room: float, wanted: bool | None) -> SignCut | None:
        """The cut, if K*v is negative. It is meant to be so with this much `room`."""
        bare = _bare(link)
        prices = bare.prove(bare.search(2 * v / room + 2 * _lift(link)), (0.5, 0), wanted)
        return SignCut(link, v, prices.doubt) if bare.suprema(prices).scale < 2 else None

    def add_to(self, program: Extension) -> None:
        weights = self.v * self.link.heights
        program.add(program.inequalities(np.zeros(1)), self.link.z, -weights / np.abs(weights).max())


def _bare(link: Link) -> Nonnegative:
    """The pricing of mass that appears at a cost of 1."""
    domain = link.oracle.domain
    return Nonnegative(link.oracle.operator, Cost(1, 2, 1), domain, Measure.empty(domain.dimension))


def _lift(link: Link) -> Array:
    """The mass's row. It lifts q, since pricing looks only at what lies above zero."""
    return np.eye(1, len(link.z), len(link.z) - 1)[0]


def _sign_cut(cut: Cut, wanted: bool | None) -> SignCut | None:
    """One whose v is near the cut's u, if m ≥ 0 and a search finds one."""
    link, u = cut.link, cut.reading.duals.u
    size = float(np.abs(u) @ link.heights)
    if not size or (positive := _positive_vector(link)) is None:
        return None
    highest = _bare(link).search(u / size + _lift(link)).violation * size
    room = max(abs(highest) / 10, SHARE * link.tol * size / 100)
    return SignCut.of(link, u - (max(highest, 0) + room) * positive, room, wanted)


def _mass_cut(link: Link, wanted: bool | None) -> SignCut | None:
    """One that limits the mass by the data, if m ≥ 0 and the operator sees the whole domain."""
    positive = _positive_vector(link)
    return None if positive is None else SignCut.of(link, _lift(link) - 2 * positive, 1.0, wanted)


def _positive_vector(link: Link) -> Array | None:
    """A u without the mass's row whose dual function is level, and at least 1 where it is sampled."""
    operator, domain = link.oracle.operator, link.oracle.domain
    if not link.frame.unknown.nonneg:
        return None
    heights = link.frame.unknown.heights.seen
    count = int(2 * np.prod((domain.upper - domain.lower) / operator.resolution + 2))
    weights = np.ones(operator.size - 1)
    if count * operator.size <= MOST_ENTRIES:
        rows = sparse.csr_array(operator.respond(spread_points(domain, count), 0).matrix())
        weights = np.linalg.lstsq((rows.toarray() / heights)[:, :-1], np.ones(count), rcond=1e-3)[0]
    u = np.append(weights, 0) / heights
    level = link.oracle.lattice.sample(u)
    return u / level.min() if level.min() > FAINT * level.max() else None
