"""A measure that no norm ties to another, as a part of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kr_cvx._cvxpy.conic import Extension
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.cuts import AtomCut
from kr_cvx._gridless.conic.link import Attached, Link, PricedDual, Reading, Sliding
from kr_cvx._gridless.conic.part import Cleaning, Part
from kr_cvx._gridless.conic.pool import Pool
from kr_cvx._outline.outline import Multipliers
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.search import Prices
from kr_cvx._util.arrays import Array


class LoneMeasure(Part[Atoms, Reading]):
    """Its atoms are Diracs and dipoles."""

    def __init__(self, link: Link, number: int) -> None:
        self.link = link
        self.links = [link]
        self.numbers = (number,)
        self._pool = Pool(link)

    def atoms_of(self, measures: Sequence[Measure | None]) -> Atoms | None:
        start = measures[self.numbers[0]]
        return None if start is None else self.link.frame.unknown.atoms_of(start)[0]

    def first(self, start: Atoms | None) -> Atoms:
        return self._pool.first(start)

    def attach(
        self, program: Extension, atoms: Atoms, price: float, sliding: Sliding | None
    ) -> Attached:
        return self.link.attach(program, atoms, price, sliding)

    def sliding(
        self, reading: Reading, known: Reading, radius: float, widest: float
    ) -> tuple[Atoms, Sliding]:
        movers, masses = self._pool.movers(reading)
        radii = np.minimum(radius * np.sqrt(masses.max(initial=0) / masses), widest)
        sliding = Sliding(self.link.local_model(movers, known), masses, radii)
        return Atoms.join(movers, self._pool.beside(movers, reading)), sliding

    def searchable(self, reading: Reading) -> PricedDual:
        return self.link.searchable(reading)

    def cut(self, reading: Reading, prices: Prices) -> AtomCut:
        return AtomCut(reading, prices, self.link, self.numbers[0])

    def add_plain_cuts(self, program: Extension) -> None:
        """There are none."""

    def violators(self, prices: Prices, every: bool) -> Atoms:
        violators = prices.violators(0)
        return violators if every else violators[:1]

    def in_use(self, reading: Reading) -> Atoms:
        return reading.atoms[reading.used]

    def count(self, reading: Reading) -> int:
        return int(np.sum(reading.used & ~reading.atoms.stays))

    def renewed(self, new: list[Atoms], reading: Reading, is_replaced: bool) -> Atoms:
        return self._pool.renewed(new, reading)

    def cleaned(self, reading: Reading, cleaning: Cleaning) -> Atoms:
        return self._pool.cleaned(reading, cleaning.faint, cleaning.within)

    def outline_of(self, atoms: Atoms) -> object:
        return len(atoms), len(np.unique(atoms.points, axis=0))

    def is_lean(self, reading: Reading) -> bool:
        return bool((reading.used | reading.atoms.stays).all())

    def measures(self, reading: Reading, keep_dust: bool) -> list[Measure]:
        return [self.link.measure_of(reading, keep_dust)]

    def duals(self, reading: Reading) -> list[Array]:
        return [reading.duals.u * self.link.heights]

    def reading_of(self, measures: Sequence[Measure], duals: Multipliers, unit: float) -> Reading:
        (number,) = self.numbers
        factor = self.link.unit / unit
        u = factor * duals.u[number]
        return self.link.reading_of(measures[number], u, factor * max(duals.tau[number], 0))
