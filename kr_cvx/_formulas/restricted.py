"""A formula on its domain, where solvers need finite values and derivatives at every point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from kr_cvx._formulas.formula import Formula
from kr_cvx._geometry.boundary import boundary_of
from kr_cvx._geometry.domain import Domain, rounding_of, spread_points
from kr_cvx._util.arrays import Array, Value


def not_finite(point: Array, how: str = "at") -> ValueError:
    return ValueError(
        f"the formula is not finite {how} x = {point.squeeze().tolist()}; leave that point out of "
        "the domain, or give the formula its limit there with np.where"
    )


@dataclass(frozen=True, eq=False)
class Restricted(Value):
    """A value that is not finite is an error. Such a derivative is taken a little further in."""

    formula: Formula
    domain: Domain
    inward: ClassVar = 1e-9  # The share of the way to the domain's middle.
    off_wall: ClassVar = 4.0  # In roundings: what brings a point of a slanted wall inside.

    @cached_property
    def _middle(self) -> Array:
        return spread_points(self.domain, 64).mean(axis=0)

    def values(self, points: Array) -> Array:
        """Shape (n, size)."""
        return self.derivatives(points, 0)[0]

    def derivatives(self, points: Array, order: int) -> list[Array]:
        """As in `Formula`. A point outside that has no value gets that of the nearest inside."""
        jets = self.formula.derivatives(points, order)
        if not np.isfinite(jets[0]).all():
            lost = np.flatnonzero(~np.isfinite(jets[0]).all(axis=1))
            jets[0][lost] = self._mended(self.domain.project(points[lost]))
        for k, jet in enumerate(jets[1:], 1):
            if not (is_finite := np.isfinite(jet)).all():
                lost = np.flatnonzero(~is_finite.reshape(-1, *jets[0].shape).all(axis=(0, 2)))
                near = self.domain.project(points[lost])
                beside = self.formula.derivatives(near + self.inward * (self._middle - near), k)[k]
                beside[~np.isfinite(beside)] = 0
                jet[..., lost, :] = np.where(is_finite[..., lost, :], jet[..., lost, :], beside)
        return jets

    def _mended(self, points: Array) -> Array:
        """The values at points of the domain that rounding may have put beyond a slanted wall."""
        values = self.formula.values(points)
        domain = self.domain
        if not boundary_of(domain).fills_box:
            rounding = self.off_wall * rounding_of(domain)
            on_wall = domain.walls(points)[0].min(axis=1) <= rounding.sum()
            share = np.max(rounding / (domain.upper - domain.lower))
            inner = self.formula.values(points + share * (self._middle - points))
            values = np.where(np.isnan(values) & on_wall[:, None], inner, values)
        if not (is_finite := np.isfinite(values).all(axis=1)).all():
            raise not_finite(points[~is_finite][0])
        return values
