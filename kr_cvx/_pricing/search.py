"""The search for violating atoms, and what it finds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._pricing import seeds
from kr_cvx._pricing.ascent import MANY_SEEDS, ROUGH, climb, followers
from kr_cvx._pricing.atoms import FREE, Atoms, best_of_each
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.scan import Lattice, Sampled
from kr_cvx._pricing.scatter import Scatter
from kr_cvx._util.arrays import Array

SAME_MAXIMUM = 0.25  # In resolutions. Of violators this close, one is inserted at a time.
FEW = 32  # So many violators cost next to nothing to try.
UNCHANGED = 1e-7  # Relative to α. If q moved less, its local maxima are where they were.


@dataclass(frozen=True)
class Suprema:
    """Upper bounds on what the dual function q offers.

    `scale` is at least 1. In the signed model it bounds |q|/α and Ψ, and `gains` bounds sign·q(r)
    at each reference point r, with the sign of its weight. In the non-negative model `scale` bounds
    q/α, and `gains` both q(r) and q(x) − c(x, r) within the reach.
    """

    scale: float
    gains: Array


@dataclass(frozen=True)
class Prices:
    """Local maxima of the violation, the worst first, and what is known of the supremum."""

    dual: DualFunction
    atoms: Atoms
    violations: Array
    scan: Sampled  # The samples of q from which the maxima were found.
    proven: Suprema | None = None
    doubt: str = ""  # Why a proof that was asked for is missing.
    reached: Suprema | None = None  # If that proof was cut short, the looser bounds that it has.
    smooth: bool = True  # False if q was seen to have a kink at a maximum.

    @property
    def violation(self) -> float:
        """The largest violation, and at least −1."""
        return float(self.violations.max(initial=-1.0))

    def as_reached(self) -> Prices:
        """With the looser bounds as the proven ones, if a proof was cut short."""
        return replace(self, proven=self.reached, reached=None, doubt="") if self.reached else self

    def including(self, atoms: Atoms, violations: Array) -> Prices:
        """These prices, with further local maxima."""
        violations = np.append(self.violations, violations)
        order = np.argsort(-violations, kind="stable")
        return replace(
            self, atoms=Atoms.join(self.atoms, atoms)[order], violations=violations[order]
        )

    def violators(self, threshold: float) -> Atoms:
        """Distinct atoms whose violation exceeds `threshold`, the worst first, a few to a line."""
        operator, chosen = self.dual.space.operator, self.violations > threshold
        # The many sidelobes of a violator vanish once it is inserted.
        chosen[FEW:] &= 1 + self.violations[FEW:] >= operator.sidelobes * (1 + self.violation)
        atoms = self.atoms[chosen]
        apart = self.dual.space.unfolded(atoms)
        atoms = atoms[apart.first_of_neighbours(SAME_MAXIMUM * operator.resolution)]
        kept = atoms.line == FREE
        kept[best_of_each(atoms.line, -np.arange(float(len(atoms))), seeds.PARTNERS)] = True
        return atoms[kept]


def search(
    dual: DualFunction,
    lattice: Lattice | Scatter,
    seeds_of: Callable[[DualFunction, Sampled], Atoms],
    accuracy: float,
    last: Prices | None,
    wanted: float,
) -> Prices:
    """The work behind `Pricing.search`."""
    scan: Sampled = lattice.scan(dual.u)
    if last and scan.is_within(UNCHANGED * dual.space.cost.alpha, last.scan):
        scan, starts = last.scan, Atoms.join(dual.active, last.atoms)
    else:
        starts = Atoms.join(dual.active, seeds_of(dual, scan))
    # A seed within a node of an active atom would only climb to it.
    spacing = np.minimum(lattice.spacing, dual.space.operator.resolution / 3)
    distinct = dual.space.unfolded(starts).first_of_neighbours(0.75 * spacing)
    if accuracy >= ROUGH and len(starts) > len(dual.active) + MANY_SEEDS:
        known = dual.violations(starts, scan.at(starts.points))
        distinct[followers(dual.space, starts, np.where(distinct, known, -1))] = False
    distinct[: len(dual.active)] = True
    nothing = Prices(dual, starts[:0], np.empty(0), scan)
    return nothing.including(*climb(dual, starts[distinct], accuracy, wanted, lattice.stride))
