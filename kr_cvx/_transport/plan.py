"""A transport plan on numbered points, its check against the dual, and exact numbers for it.

An exact number has about 100 bits, and its sums and differences are exact. It is a coarse part plus
a fine part, each a whole multiple of its own power of two. They are kept as the real and imaginary
part of a complex number, only because Python, NumPy and Numba all add those part by part at full
speed. They are never multiplied.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kr_cvx._geometry.cost import Cost
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.errors import SolverError
from kr_cvx._util.loops import subroutine

Exact = NDArray[np.complex128]


class Format(NamedTuple):
    """Two large numbers: adding and subtracting one rounds to the coarse or the fine step."""

    coarse: float
    fine: float

    @classmethod
    def for_sums(cls, bound: float, terms: int) -> Format:
        """The finest format that is exact for sums of so many terms, up to `bound` in size."""
        if not bound < 1e300:
            raise ValueError("the weights or the costs are too large to add up; use larger units")
        coarse = math.ldexp(6, math.frexp(bound)[1])
        return cls(coarse, math.ldexp(coarse, terms.bit_length() - 51))

    @property
    def step(self) -> float:
        """The smallest difference that the format can tell."""
        return math.ulp(self.fine)


@subroutine
def to_exact(number: Any, form: Format) -> Any:
    """Round floats to the format."""
    coarse = (number + form.coarse) - form.coarse
    return coarse + 1j * ((number - coarse + form.fine) - form.fine)


def exact_weights(weights: Array) -> Exact:
    """The weights, in a format in which any sum of them is exact."""
    with np.errstate(over="ignore"):
        total = np.abs(weights).sum()
    return to_exact(weights, Format.for_sums(total, len(weights)))


@subroutine
def to_float(number: Any) -> Any:
    """The nearest floats, which always have the right sign."""
    return number.real + number.imag


# The engines add exactly, so this only has to cover the check's own sums of many floats.
CHECK_TOLERANCE = 1e-11


class Plan(NamedTuple):
    """The moves, and for each point the mass created there and the potential."""

    source: Indices
    target: Indices
    mass: Array
    created: Array
    potential: Array

    def prices(self, points: Array, norm: Cost) -> Array:
        """The cost of each move for one unit of mass."""
        ends = points.take(self.source, axis=0), points.take(self.target, axis=0)
        return norm.between(*ends)

    def cost(self, prices: Array, alpha: float) -> float:
        """What the plan costs in all."""
        return float(alpha * np.abs(self.created).sum() + (prices * self.mass).sum())

    def renumbered(self, order: Indices) -> Plan:
        """Turn a plan for ``points[order]`` into one for `points`."""
        created, potential = np.empty(len(order)), np.empty(len(order))
        created[order], potential[order] = self.created, self.potential
        return Plan(order[self.source], order[self.target], self.mass, created, potential)

    def unrounded(self, weights: Array) -> Plan:
        """Give back their full weight to the points at which nothing moves.

        The engines round to about 1e-30 of the total mass, which could hide a tiny Dirac.
        """
        created = weights.copy()
        for ends in self.source, self.target:
            created[ends] = self.created[ends]
        return self._replace(created=created)

    def inflow(self) -> Array:
        """The mass that arrives at each point, less the mass that leaves it."""
        net = np.zeros(len(self.created))
        np.add.at(net, self.target, self.mass)
        np.subtract.at(net, self.source, self.mass)
        return net


def check_plan(plan: Plan, weights: Array, prices: Array, alpha: float) -> None:
    """Check that the plan makes the weights, and costs what its potential says it must.

    Each engine checks for itself that no move is cheaper than the potential's rise along it.
    """
    slack = CHECK_TOLERANCE * np.abs(weights).sum()
    require((plan.mass > 0).all(), "a move has no mass")
    require(np.abs(plan.created + plan.inflow() - weights).sum() <= slack, "mass is not conserved")
    require((np.abs(plan.potential) <= alpha * (1 + CHECK_TOLERANCE)).all(), "|q| exceeds alpha")
    gap = plan.cost(prices, alpha) - (plan.potential * weights).sum()
    require(abs(gap) <= alpha * slack + np.finfo(float).tiny, "its primal and dual values differ")


def require(holds: bool | np.bool_, fault: str) -> None:
    """Raise instead of returning a value that is not proven."""
    if not holds:
        raise SolverError(f"the transport plan failed its check: {fault}; please report this input")
