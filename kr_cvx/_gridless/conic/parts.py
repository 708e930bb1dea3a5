"""An outline divided into its parts."""

from __future__ import annotations

from kr_cvx._gridless.conic.link import Link
from kr_cvx._gridless.conic.lone import LoneMeasure
from kr_cvx._gridless.conic.part import Part
from kr_cvx._gridless.conic.trees.tied import TiedMeasures
from kr_cvx._outline.scaled import Scaled


def parts_of(scaled: Scaled, density: float | None, tol: float) -> list[Part]:
    """A tree for each family that has ties, and every other measure on its own."""
    found: list[Part] = []
    for family in scaled.outline.families:
        links = [Link(scaled.frames[member], density, tol) for member in family.members]
        if family.ties:
            found.append(TiedMeasures(scaled, family, links))
        else:
            found += map(LoneMeasure, links, family.members)
    return found
