"""How large each measurement of a unit mass can be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from kr_cvx._geometry.domain import Domain, lattice, spread_points
from kr_cvx._operators.base import Bounded, LinearMap
from kr_cvx._util.arrays import Array, chunks
from kr_cvx._util.limits import check_time


@dataclass(frozen=True)
class Heights:
    """The largest response of each measurement on a domain, roughly, and never zero.

    A sensor that hardly sees the domain still has its noise. So in `peaks` a measurement counts as
    if it saw the domain as well as the best of its operator does.
    """

    seen: Array
    peaks: Array

    probes: ClassVar = 8  # Points to a resolution, at which an operator without bounds is sampled.
    most_probes: ClassVar = 2**12
    most_responses: ClassVar = 2**24
    outside: ClassVar = 1e-2  # A measurement that reaches less of its peak has that outside.
    blind: ClassVar = 1e-12  # One that reaches less than this is taken to see nothing.

    @classmethod
    def of(cls, operators: Sequence[LinearMap], domain: Domain) -> Heights:
        """Those of the operators, one after another."""
        parts = [cls._of_one(operator, domain) for operator in operators]
        seen = np.concatenate([each.seen for each in parts])
        return Heights(seen, np.concatenate([each.peaks for each in parts]))

    @classmethod
    def _of_one(cls, operator: LinearMap, domain: Domain) -> Heights:
        if operator.seen is not None:
            return Heights(_never_zero(operator.seen), _never_zero(operator.seen))
        cells = (domain.upper - domain.lower) / operator.resolution
        if not isinstance(operator, Bounded):
            count = int(min(float(np.prod(cls.probes * cells + 1)), cls.most_probes))
            seen = _never_zero(_largest_responses(operator, spread_points(domain, count)))
            return Heights(seen, seen)
        peaks = _never_zero(operator.heights())
        counts = np.ceil(cells).astype(int) + 1
        if counts.prod(dtype=float) * operator.footprint > cls.most_responses:
            return Heights(peaks, peaks)
        nodes = lattice(list(map(np.linspace, domain.lower, domain.upper, counts)))
        shares = _largest_responses(operator, domain.project(nodes)) / peaks
        # A response may vanish on that lattice, or be cut off just beside it.
        if (shares < cls.outside).any():
            others = spread_points(domain, min(len(nodes), cls.most_probes))
            others = np.vstack([others, domain.project(operator.landmarks())])
            shares = np.maximum(shares, _largest_responses(operator, others) / peaks)
        shares = np.where(shares < cls.outside, shares, 1)
        best = shares.max() or 1
        return Heights(peaks * np.where(shares > cls.blind * best, shares, best), peaks * best)


def _largest_responses(operator: LinearMap, points: Array) -> Array:
    heights = np.zeros(operator.size)
    for part in chunks(len(points), operator.footprint):
        check_time()
        largest: Any = abs(operator.respond(points[part], 0).matrix()).max(axis=0)
        heights = np.maximum(heights, largest.toarray() if sparse.issparse(largest) else largest)
    return heights


def _never_zero(heights: Array) -> Array:
    """A measurement that is zero everywhere counts in the unit of its operator's others."""
    return np.where(heights > 1e-200, heights, heights.max() or 1)
