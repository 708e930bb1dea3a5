"""Given a vector u: which atom pays most for what it costs, and how much at most?

`Signed` and `Nonnegative` are the two sets of allowed atoms. All that differs between the two
models is here, in the seeds and claims that each asks for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import ClassVar

import numpy as np

from kr_cvx._geometry.measure import Dipoles, Measure, distinct_points, without_zeros
from kr_cvx._operators.base import Bounded
from kr_cvx._pricing import seeds
from kr_cvx._pricing.ascent import KINK_SPAN, climb, compass_search, has_kink
from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._pricing.claims import CLEARANCE, Claim, Moves, Pairs, Slopes, Summits
from kr_cvx._pricing.dual import DualFunction, Space
from kr_cvx._pricing.formula_proof import FormulaProver
from kr_cvx._pricing.maxima import Maxima
from kr_cvx._pricing.proof import NoProof, Prover
from kr_cvx._pricing.scan import Lattice, Sampled, Scan
from kr_cvx._pricing.scatter import Scatter, Scattered, nodes_for
from kr_cvx._pricing.search import Prices, Suprema, search
from kr_cvx._util.arrays import EPS, Array
from kr_cvx._util.errors import TooLargeError
from kr_cvx._util.limits import current_limits, limits

DENSITY = {1: 4.0, 2: 3.0, 3: 2.0}  # The search's nodes to a resolution, by dimension.
SECOND_DENSITY = {1: 13.3, 2: 3.9, 3: 2.0}  # The same for a search that stands in for the proof.
NEAR_LEVEL = 1e-3  # A maximum this close to the proof's level would need many subdivisions.
# Among more than a FEW_MAXIMA, those in the SAME_PLACE, in resolutions, share one box.
FEW_MAXIMA, SAME_PLACE = 32, 1e-5
CUT_SHORT = "the proof could not close within its budget, the limit proof_cells"
LEFTOVER = 1e3 * EPS  # The share of a line that rounding may leave behind when it moves.


@dataclass(frozen=True)
class Pricing(Space, ABC):
    """The search for violating atoms, and the proof that there are no others."""

    density: float | None = None
    least_weight: ClassVar[float]  # What a weight of the measure must reach.
    signs: ClassVar[tuple[int, ...]]  # Those of the Diracs that may lie anywhere.

    @cached_property
    def lattice(self) -> Lattice | Scatter:
        """The nodes on which the search samples q."""
        return nodes_for(self, self.density or DENSITY[min(self.domain.dimension, 3)])

    def search(
        self,
        u: Array,
        active: Atoms | None = None,
        accuracy: float = 1e-9,
        last: Prices | None = None,
        wanted: float = 0.0,
    ) -> Prices:
        """Scan q = K*u, and climb from every promising point and pair to a local maximum.

        `active` holds the atoms in use; by default the reference stays as it is. Violations are
        found to the relative `accuracy`, those of free atoms only from the share `wanted` of the
        worst. The `last` search saves work if q has hardly changed.
        """
        active = self.at_reference()[0] if active is None else active
        return self.search_in(DualFunction(self, u, active), accuracy, last, wanted)

    def search_in(
        self, dual: DualFunction, accuracy: float, last: Prices | None = None, wanted: float = 0.0
    ) -> Prices:
        """The same for a given dual function."""
        return search(dual, self.lattice, self._starts, accuracy, last, wanted)

    def _starts(self, dual: DualFunction, samples: Sampled) -> Atoms:
        """The atoms from which to climb."""
        if isinstance(samples, Scattered):
            return self._scattered_seeds(dual, samples)
        assert isinstance(samples, Scan)
        return self._seeds(dual, samples)

    def prove(
        self,
        prices: Prices,
        margins: tuple[float, float],
        wanted: bool | None = None,
        within: tuple[Array, Array] | None = None,
    ) -> Prices:
        """The prices with proven suprema, or else with the reason why there are none.

        The bounds lie above the values found by the `margins`, for the scale and for the gains, or
        by more if they must; any violators that the search missed are then added. `within` is a
        vector and a slack around it, for all of which they hold; by default u alone.
        """
        dual = prices.dual
        if not isinstance(self.operator, Bounded):
            doubt = "the operator gives no bounds on its derivatives"
            return replace(self._search_again(prices, margins[0]), doubt=doubt)
        if wanted is None and self.domain.dimension > 3:
            return replace(prices, doubt="beyond 3D the proof runs only with proof=True")
        if wanted is not None and not wanted:
            return replace(prices, doubt="the proof was turned off")
        found = self.suprema(prices)
        scale, witnesses = found.scale + margins[0], [[dual.active[:0]]]
        try:
            u, slack = within or (dual.u, np.zeros_like(dual.u))
            kind = FormulaProver if self.operator.has_formula else Prover
            prover = kind(self, u, slack, scale, self._margin(margins))
            gains, highest = self._first_gains(prover, found.gains, margins[1]), scale
            maxima = self._maxima(prover, prices, Suprema(scale, gains))
            for claims in self._claims(prover, Suprema(scale, gains), margins, maxima):
                witnesses += [claim.witnesses for claim in claims]  # Settling fills these lists.
                highest = max(highest, prover.settle(claims))
            if prover.has_conceded:
                prices = replace(prices, reached=Suprema(highest, gains), doubt=CUT_SHORT)
            else:
                prices = replace(prices, proven=Suprema(highest, gains))
        except (NoProof, TooLargeError) as reason:
            prices = replace(prices, doubt=str(reason))
        except MemoryError:
            prices = replace(prices, doubt="the proof ran out of memory; proof=False skips it")
        missed = Atoms.join(*chain.from_iterable(witnesses))  # Also those of a proof given up.
        return prices.including(
            *climb(dual, missed.moved_to(self.domain.project(missed.ends)), 1e-9)
        )

    def _maxima(self, prover: Prover, prices: Prices, levels: Suprema) -> Maxima:
        """Boxes around the local maxima that come close to the levels."""
        multiplier = np.where(prices.atoms.line == FREE, levels.scale, 1)
        near = prices.atoms.movable.any(axis=1) & (1 + prices.violations > multiplier - NEAR_LEVEL)
        if np.count_nonzero(near) > FEW_MAXIMA:
            spacing = SAME_PLACE * self.operator.resolution
            near[near] = prices.atoms[near].first_of_neighbours(spacing)
        atoms = prices.atoms[near]
        return prover.maxima(atoms, multiplier[near], np.append(levels.gains, 0)[atoms.line])

    def _search_again(self, prices: Prices, threshold: float) -> Prices:
        """The prices, with the violators that a denser search finds from values of q alone.

        An operator without bounds is only said to be smooth. At a kink Newton's method stops short
        of the maximum, and would take it for no violator.
        """
        dual = prices.dual
        with limits(scan_nodes=4 * current_limits()["scan_nodes"]):
            lattice = nodes_for(self, SECOND_DENSITY[min(self.domain.dimension, 3)])
        starts = Atoms.join(prices.atoms, self._starts(dual, lattice.scan(dual.u)))
        atoms, violations = compass_search(dual, starts, threshold)
        smooth = not has_kink(dual, atoms.ends[atoms.movable & (violations > -KINK_SPAN)[:, None]])
        more = violations > threshold
        return replace(prices.including(atoms[more], violations[more]), smooth=smooth)

    def suprema(self, prices: Prices) -> Suprema:
        """The proven bounds, or else the largest values found, which hold if none was missed."""
        if prices.proven:
            return prices.proven
        scale = 1 + float(prices.violations.max(where=prices.atoms.line == FREE, initial=0))
        return Suprema(scale, self._found_gains(prices))

    def at_reference(self) -> tuple[Atoms, Array]:
        """The atoms and masses of the measure that is the reference."""
        nothing = Measure.empty(self.domain.dimension)
        return self.atoms_of(nothing, Dipoles(nothing.points, nothing.points, nothing.weights))

    def in_use(self, atoms: Atoms, mass: Array) -> Atoms:
        """The atoms that hold more than rounding leaves of a line that has moved."""
        return atoms[mass > LEFTOVER * np.append(self.reference.weights, 0)[atoms.line]]

    @abstractmethod
    def atoms_of(self, diracs: Measure, dipoles: Dipoles) -> tuple[Atoms, Array]:
        """The atoms and masses of a change to the reference."""

    @abstractmethod
    def measure_of(self, atoms: Atoms, mass: Array) -> Measure:
        """The measure that atoms with these masses make of the reference."""

    @abstractmethod
    def first_atoms(self, dual: DualFunction, violators: Atoms) -> Atoms:
        """The atoms from which to slide first, if the reference is far from the data."""

    @abstractmethod
    def line_prices(self, gains: Array) -> Array:
        """The least of cost − q for a unit of each reference point, from bounds on its gain."""

    @property
    @abstractmethod
    def has_minimiser(self) -> bool:
        """Whether a best atom always exists."""

    @abstractmethod
    def _seeds(self, dual: DualFunction, scan: Scan) -> Atoms:
        """The atoms from which to climb, from a lattice."""

    @abstractmethod
    def _scattered_seeds(self, dual: DualFunction, samples: Scattered) -> Atoms:
        """The same from scattered nodes."""

    @abstractmethod
    def _found_gains(self, prices: Prices) -> Array:
        """`Suprema.gains`, as far as the search saw."""

    @abstractmethod
    def _first_gains(self, prover: Prover, found: Array, margin: float) -> Array:
        """The gains from which a proof starts, which bound q at the reference's points."""

    @abstractmethod
    def _margin(self, margins: tuple[float, float]) -> float:
        """The least that the margins leave of room in q itself."""

    @abstractmethod
    def _claims(
        self, prover: Prover, levels: Suprema, margins: tuple[float, float], maxima: Maxima
    ) -> Iterator[list[Claim]]:
        """All that must be proven, a tile of cells at a time. Claims raise `levels.gains`."""


class Signed(Pricing):
    """Diracs of either sign, and dipoles between any two points."""

    least_weight, signs = -np.inf, (1, -1)

    def atoms_of(self, diracs: Measure, dipoles: Dipoles) -> tuple[Atoms, Array]:
        return Atoms.from_change(diracs, dipoles, self.domain.dimension)

    def measure_of(self, atoms: Atoms, mass: Array) -> Measure:
        diracs, dipoles = atoms.change(mass)
        return self.reference + diracs + dipoles.as_measure()

    def first_atoms(self, dual: DualFunction, violators: Atoms) -> Atoms:
        return seeds.bridged(dual, violators)

    def line_prices(self, gains: Array) -> Array:
        return -gains

    @property
    def has_minimiser(self) -> bool:
        return not self.cost.is_distance

    def _seeds(self, dual: DualFunction, scan: Scan) -> Atoms:
        return seeds.signed(dual, scan)

    def _scattered_seeds(self, dual: DualFunction, samples: Scattered) -> Atoms:
        return Atoms.join(samples.diracs(1), samples.diracs(-1), samples.dipoles(dual))

    def _found_gains(self, prices: Prices) -> Array:
        return np.sign(self.reference.weights) * prices.dual.at_lines

    def _first_gains(self, prover: Prover, found: Array, margin: float) -> Array:
        values, error = prover.at(self.reference.points)
        return np.maximum(found, np.where(self.reference.weights < 0, -values, values) + error)

    def _margin(self, margins: tuple[float, float]) -> float:
        return margins[0] * min(self.cost.alpha, self.cost.beta)

    def _claims(
        self, prover: Prover, levels: Suprema, margins: tuple[float, float], maxima: Maxima
    ) -> Iterator[list[Claim]]:
        prover.look_closer()
        steep, start = np.flatnonzero(prover.is_steep), (margins[0], levels.scale)
        partners = steep[:0] if self.cost.is_distance else steep
        for tile, heads, tails in prover.tiles(prover.roots.anchor[partners], cells_across=2):
            claims: list[Claim] = [
                Summits(self.cost, tile, *start, maxima.of_kind(sign > 0, sign < 0), sign=sign)
                for sign in self.signs
            ]
            if self.cost.is_distance:
                yield [*claims, Slopes(self.cost, tile[prover.is_steep[tile[:, 0]]], *start)]
            else:
                pairs, moved = np.column_stack([heads, steep[tails]]), maxima.of_kind(True, True)
                smooth = prover.smooth_above
                yield [*claims, Pairs(self.cost, pairs, *start, moved, smooth_above=smooth)]


class Nonnegative(Pricing):
    """Mass that appears anywhere, and for each reference point staying, vanishing and moving."""

    least_weight, signs = 0.0, (1,)

    def atoms_of(self, diracs: Measure, dipoles: Dipoles) -> tuple[Atoms, Array]:
        """Tails off the reference are dropped, no line gives more than it has, the rest stays."""
        atoms, mass = Atoms.from_change(diracs, dipoles, self.domain.dimension)
        points, weights = self.reference.points, self.reference.weights
        count, has_tail = len(weights), atoms.present[:, TAIL]
        group = distinct_points(np.vstack([points, atoms.ends[:, TAIL]]))[1][count:]
        kept = ~has_tail | (group < count)
        atoms, mass = replace(atoms, line=np.where(has_tail, group, FREE))[kept], mass[kept]
        given = np.bincount(atoms.line + 1, mass, count + 1)[1:]
        share = np.divide(weights, given, out=np.ones(count), where=given > weights)
        lines = np.flatnonzero(weights)
        mass = np.append(mass * np.append(share, 1)[atoms.line], (weights - given).clip(0)[lines])
        atoms = Atoms.join(atoms, Atoms.diracs(points[lines], 0, lines))
        kept = (mass > 0) | atoms.stays
        return atoms[kept], mass[kept]

    def measure_of(self, atoms: Atoms, mass: Array) -> Measure:
        """It adds up what is there, since a difference could round below zero."""
        there = atoms.present[:, HEAD] | atoms.stays
        return without_zeros(Measure(atoms.ends[there, HEAD], mass[there]))

    def first_atoms(self, dual: DualFunction, violators: Atoms) -> Atoms:
        return seeds.shortened(dual, violators)

    def line_prices(self, gains: Array) -> Array:
        return np.minimum(-gains, self.cost.alpha)

    @property
    def has_minimiser(self) -> bool:
        return True

    def _seeds(self, dual: DualFunction, scan: Scan) -> Atoms:
        return seeds.nonnegative(dual, scan)

    def _scattered_seeds(self, dual: DualFunction, samples: Scattered) -> Atoms:
        options = seeds.of_lines(dual, partial(samples.moves, dual), samples.scatter.spacing)
        return Atoms.join(samples.diracs(1), options)

    def _found_gains(self, prices: Prices) -> Array:
        dual, line = prices.dual, prices.atoms.line
        best = np.zeros(len(dual.profits))
        np.maximum.at(best, line, prices.violations * self.cost.alpha + dual.profits[line])
        return best[:-1] + dual.at_lines

    def _first_gains(self, prover: Prover, found: Array, margin: float) -> Array:
        values, error = prover.at(self.reference.points)
        return np.maximum(found, values + CLEARANCE * error) + margin

    def _margin(self, margins: tuple[float, float]) -> float:
        return min(margins[0] * self.cost.alpha, margins[1] if len(self.reference) else np.inf)

    def _claims(
        self, prover: Prover, levels: Suprema, margins: tuple[float, float], maxima: Maxima
    ) -> Iterator[list[Claim]]:
        sources, lines = self.reference.points, np.flatnonzero(self.reference.weights)
        for tile, heads, tails in prover.tiles(sources[lines], cells_across=1):
            own = {"sources": sources, "gains": levels.gains, "lines": lines[tails]}
            moved, appeared = maxima.of_kind(True, True), maxima.of_kind(True, False)
            moves = Moves(self.cost, heads[:, None], margins[1], 1, moved, **own)  # type: ignore[arg-type]
            yield [Summits(self.cost, tile, margins[0], levels.scale, appeared), moves]
