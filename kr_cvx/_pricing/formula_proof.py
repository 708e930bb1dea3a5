"""The proof for a dual function that holds formulas. See docs/method/formulas.md."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial, reduce
from typing import ClassVar

import numpy as np

from kr_cvx._formulas.formula import Formula, shared
from kr_cvx._formulas.intervals import Interval
from kr_cvx._formulas.linear import weighted_sum
from kr_cvx._formulas.nodes import Plus, elementwise, known
from kr_cvx._geometry.domain import rounding_of
from kr_cvx._operators.base import Bounded
from kr_cvx._operators.compose import MassMap
from kr_cvx._operators.formulas import BoundedFormula
from kr_cvx._pricing.atoms import best_of_each
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.claims import Claim
from kr_cvx._pricing.dual import Space
from kr_cvx._pricing.monomials import monomials
from kr_cvx._pricing.pieces import PiecedCells, Pieces
from kr_cvx._pricing.proof import (
    EXACT,
    PAIR_BYTES,
    POINT,
    WIDEST,
    NoProof,
    Prover,
    covering,
    finite,
)
from kr_cvx._pricing.ridges import TurnedCells
from kr_cvx._util.arrays import EPS, Array, Mask
from kr_cvx._util.limits import check_memory

# A remainder this large stands for none. No level comes near it, so it never closes a cell.
UNBOUNDED, HIGHEST_LEVEL = 1e100, 1e30


class FormulaProver(Prover):
    """Its cells may be of any size, and are halved along one axis at a time.

    Where the budget would not last, it raises the levels, and so always ends with a bound.
    """

    degrees: ClassVar = {1: 10, 2: 6, 3: 4, 4: 4, 5: 4}  # By dimension, and beyond those:
    least_degree: ClassVar = 3
    most_roots: ClassVar = 256  # Unless two along each axis are more.
    most_turned: ClassVar = 4
    most_dimensions: ClassVar = 16
    # Children take over polynomials whose remainder is this share of the margin, or of rounding.
    inherited: ClassVar = 0.25
    per_depth: ClassVar = 1 / 4  # The share of what is left of the budget that one depth may take.
    least_cost: ClassVar = 12.0  # Of a cell. It keeps the cells of one depth below a gigabyte.
    small_load: ClassVar = 4e3  # Cells are halved up to three times at once, while this is all.
    entries_to_a_cell: ClassVar = 400.0  # So many coefficients of an expansion count as one cell,
    dearest_cell: ClassVar = 2e3  # up to so many.
    narrowest: ClassVar = 1.0  # In roundings of a position.
    concession_growth: ClassVar = 0.25
    harmless: ClassVar = 4.0  # In margins: a concession that leaves the proof as it was meant.

    def __init__(self, space: Space, u: Array, slack: Array, scale: float, margin: float) -> None:
        assert isinstance(space.operator, Bounded)
        d = space.domain.dimension
        if d > self.most_dimensions:
            raise NoProof(f"beyond {self.most_dimensions}D there is no proof")
        self._others: list[tuple[Bounded, Array, Array]] = []
        terms = []
        for part, own, doubt in space.operator.leaves(u, slack):
            if isinstance(part, BoundedFormula):
                terms.append(part.dual_node(own, doubt))
            elif isinstance(part, MassMap):
                terms.append(weighted_sum(known([1.0]), own, doubt))
            else:
                self._others.append((part, own, doubt))
        self._formula = Formula.of(shared(reduce(partial(elementwise, Plus), terms)))
        self._varies = self._formula.axes(d)[:, 0] | bool(self._others or space.reach)
        degree = self.degrees.get(d, self.least_degree)
        self._monomials = monomials(degree + 1, degree, d)
        entries = self._formula.entries * len(self._monomials)
        self._expansion = min(entries / self.entries_to_a_cell + 1, self.dearest_cell)
        self._margin = margin
        self._conceded = 0.0
        super().__init__(space, u, slack, scale, margin)

    @property
    def has_conceded(self) -> bool:  # type: ignore[override]
        return self._conceded > self.harmless * self._margin / self._space.cost.alpha

    @property
    def _terms(self) -> int:
        return super()._terms if self._others else len(self._monomials)

    def _first_counts(self, sides: Array) -> Array:
        counts = super()._first_counts(sides)
        while counts.prod() > self.most_roots and counts.max() > 2:
            counts[counts.argmax()] = math.ceil(counts.max() / 2)
        for part, _, _ in self._others:
            counts = np.maximum(counts, np.ceil(sides / part.resolution))
        return counts

    def at(self, points: Array) -> tuple[Array, Array]:
        values, errors = self._at(points)
        if not (errors < HIGHEST_LEVEL * self._space.cost.alpha).all():
            raise NoProof("the formula has no bound at a point of the reference")
        return values, errors

    def _at(self, points: Array) -> tuple[Array, Array]:
        if not len(points):
            return np.empty(0), np.empty(0)
        half = self._operator.resolution * POINT
        found = self._formula.enclosure(points, half, Interval(points, points), 0)
        values, errors = found.jet.value[:, 0], found.error[:, 0]
        for part, u, slack in self._others:
            patches = part.patches(u, slack, points, half, EXACT)
            values = values + patches.coefficients.reshape(len(points), -1)[:, 0]
            errors = errors + patches.error + patches.rough + patches.kinked + EPS * np.abs(values)
        return values, errors

    def settle(self, claims: list[Claim]) -> float:
        level = super().settle(claims)
        self._check_level(level)
        return level

    def _check_level(self, level: float) -> None:
        if not level < HIGHEST_LEVEL:
            raise NoProof("the formula's enclosures have no bound on a part of the domain")

    def _cells(self, centres: Array, walls: Mask, half: Array, precision: float) -> Cells:
        centres, half = covering(self._space.domain, centres, walls, half)
        return self._expanded(centres, walls, half, self._boxes(centres, half))

    def _boxes(self, centres: Array, half: Array) -> Interval:
        """The cells' parts within the bounding box, with their sides rounded outward."""
        domain = self._space.domain
        sides = Interval(
            np.nextafter(centres - half, -np.inf), np.nextafter(centres + half, np.inf)
        )
        return sides.within(domain.lower, domain.upper)

    def _expanded(self, centres: Array, walls: Mask, half: Array, boxes: Interval) -> Cells:
        """Cells that enclose q within these boxes."""
        every = self._monomials
        found = self._formula.enclosure(centres, half, boxes, every.degree)
        coefficients = np.zeros((len(every), len(centres)))
        for key, term in found.jet.terms.items():
            coefficients[every.numbers[key]] = term[:, 0]

        # Any part of the remainder may count as lasting. What a point has is what will stay.
        most = UNBOUNDED * self._space.cost.alpha
        remainder = found.error[:, 0]
        inner = np.clip(centres, boxes.low, boxes.high)
        at_point = self._formula.enclosure(inner, half, Interval(inner, inner), 0).error[:, 0]
        rounding = np.where(at_point < most, np.minimum(at_point, remainder), 0)
        rough = (remainder - rounding) * (1 + 2 * EPS)
        is_lost = ~(rough < most)
        coefficients[:, is_lost] = 0
        remainders = np.column_stack([np.where(is_lost, most, rough), np.zeros(len(rough))])
        with np.errstate(over="ignore"):
            slopes = np.where(is_lost, np.inf, found.slope[:, 0]) / half.min() * (1 + 2 * EPS)
        cells = Cells(
            centres,
            np.zeros_like(centres),
            walls,
            rounding,
            slopes,
            remainders,
            coefficients,
            every,
            half,
        )
        for part, u, slack in self._others:
            if (half > WIDEST * part.resolution).any():
                raise NoProof("so far from the origin, coordinates are too coarse for the kernel")
            patches = finite(part.patches(u, slack, centres, half, EXACT))
            cells += Cells.of(centres, walls, patches, half, self._spare)
        return cells

    def _is_settled(self, cells: Cells) -> Mask:
        """Whether new expansions on parts of each cell would gain nothing that matters."""
        is_small = cells.error + cells.remainder <= self.inherited * self._margin
        return is_small | (cells.remainder <= self.inherited * cells.error)

    def _axis(self, half: Array) -> int | None:
        """The one along which to halve cells, unless they are as narrow as can be."""
        can_shrink = self._varies & (half > self.narrowest * rounding_of(self._space.domain))
        if not can_shrink.any():
            return None
        return int(np.argmax(can_shrink * half / self._operator.resolution))

    def _load(self, claims: list[Claim], cells: int, each: int, cost: float) -> float:
        """The work of cutting so many cells into `each` parts."""
        items = sum(len(claim.open) * each ** claim.open.shape[1] for claim in claims)
        return cells * each * cost + 1.5 * items

    def _cost(self, cells: Cells, is_settled: bool) -> float:
        """That of one child."""
        own = len(cells.monomials) / 16 + (0 if is_settled else self._expansion)
        return max(own, self.least_cost)

    def _subdivided(self, claims: list[Claim], parents: Cells, exact: bool) -> tuple[Cells, bool]:
        is_settled = bool(self._is_settled(parents).all())
        cost = self._cost(parents, is_settled)
        cells = parents
        for each in (2, 4, 8):
            axis = self._axis(cells.half)
            is_large = self._load(claims, len(parents), each, cost) > min(
                self.small_load, self._allowed
            )
            if axis is None or (each > 2 and is_large):
                break
            cells = cells.halved(axis)
        if is_settled:  # All of the remainder now lasts.
            cells = replace(
                cells,
                error=(cells.error + cells.remainder) * (1 + 2 * EPS),
                slope_error=cells.slope_error + parents.slope_of(cells.remainder),
                remainders=0 * cells.remainders,
            )
        else:
            cells = self._cells(cells.centres, cells.walls, cells.half, EXACT)
        self._budget -= len(cells) * cost
        self._hand_down(claims, parents, cells)
        return cells, exact

    @property
    def _allowed(self) -> float:
        return self.per_depth * min(self._budget, self._limit)

    def _thin_out(self, claims: list[Claim], cells: Cells) -> None:
        allowed = 0.0 if self._axis(cells.half) is None else self._allowed
        is_settled = self._is_settled(cells)
        while claims := [claim for claim in claims if len(claim.open)]:
            needed = np.unique(np.concatenate([claim.open.ravel() for claim in claims]))
            cost = self._cost(cells, bool(is_settled[needed].all()))
            if self._load(claims, len(needed), 2, cost) <= allowed:
                return
            step = max(
                self._margin / self._space.cost.alpha, self.concession_growth * self._conceded, EPS
            )
            self._conceded += step
            self._check_level(self._conceded)
            for claim in claims:
                claim.concede(step)
                claim.prune(cells, True)

    def _is_crowded(self, cells: Cells, items: int) -> bool:
        """Never, since one depth takes so small a share of the budget."""
        return False

    def _afford(self, work: float, held: float = 0.0) -> None:
        """Concessions keep it within its budget, so only the memory can fail."""
        check_memory(PAIR_BYTES * max(work, held), "the proof", "proof=False skips it")

    def _within_walls(self, cells: Cells) -> Cells:
        # In more dimensions the turned box is too much larger than the cell.
        is_turned = 1 < len(cells.half) <= self.most_turned
        return super()._within_walls(TurnedCells(**cells.fields()) if is_turned else cells)

    def _parts_of(self, cells: Cells) -> Cells:
        whole = self._within_walls(cells)
        if not self._operator.kinks or not len(cells):
            return whole
        domain = self._space.domain
        boxes = self._boxes(cells.centres, cells.half + EPS * np.abs(cells.centres))
        pieces = Pieces.of(cells, boxes, cells.remainder > 0, self._operator.kinks, domain)
        if not len(pieces.owner):
            return whole
        walls = cells.walls[pieces.owner]
        # Wider cells cover what rounding has shifted.
        half = cells.half + 4 * EPS * (np.abs(pieces.centres).max(axis=0) + cells.half)
        parts = self._within_walls(self._expanded(pieces.centres, walls, half, pieces.boxes))
        self._budget -= len(parts) * self._expansion

        inside = np.flatnonzero(domain.contains(pieces.probes))
        values, errors = self._at(pieces.probes[inside])
        is_signed = len(getattr(self._space, "signs", ())) > 1
        scores = np.where(errors < np.inf, np.abs(values) if is_signed else values, -np.inf)
        best = best_of_each(pieces.owner[inside], scores, 1)
        best = best[np.isfinite(scores[best])]
        return PiecedCells(
            **cells.fields(),
            whole=whole,
            pieces=parts,
            owner=pieces.owner,
            probing=pieces.owner[inside[best]],
            points=pieces.probes[inside[best]],
            values=values[best],
        )
