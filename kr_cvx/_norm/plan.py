"""A transport plan on numbered points, and its check against the dual."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kr_cvx._arrays import Array, Indices
from kr_cvx._errors import SolverError
from kr_cvx._norm.arcs import distances

if TYPE_CHECKING:
    from kr_cvx._norm.norm import KRNorm

# The engines add exactly, so this only has to cover the check's own sums of many floats.
CHECK_TOLERANCE = 1e-11


class Plan(NamedTuple):
    """The moves, and for each point the mass created there and the potential."""

    source: Indices
    target: Indices
    mass: Array
    created: Array
    potential: Array

    def prices(self, points: Array, norm: KRNorm) -> Array:
        """The cost of each move for one unit of mass."""
        ends = points.take(self.source, axis=0), points.take(self.target, axis=0)
        return norm.cost(distances(*ends))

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
