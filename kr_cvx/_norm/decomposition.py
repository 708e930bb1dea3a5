"""The cheapest way to make a measure from Diracs and dipoles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kr_cvx._arrays import Array, frozen
from kr_cvx._measure import Dipoles, Measure, without_zeros
from kr_cvx._norm.arcs import arcs_within_reach

if TYPE_CHECKING:
    from kr_cvx._norm.norm import KRNorm


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A measure written at least cost as Diracs and dipoles, with the proof."""

    value: float
    diracs: Measure
    dipoles: Dipoles
    potential: Array


def decompose(measure: Measure, norm: KRNorm) -> Decomposition:
    """Solve the transport program on the measure's support."""
    from scipy.optimize import linprog
    from scipy.sparse import csc_array

    points, weights, alpha = measure.points, measure.weights, norm.alpha
    negative, positive = np.flatnonzero(weights < 0), np.flatnonzero(weights > 0)
    i, j, cost = arcs_within_reach(points[negative], points[positive], norm)
    source, target = negative[i], positive[j]
    mass, potential = np.zeros(len(i)), alpha * np.sign(weights)
    if len(i):
        arc, unit = np.tile(np.arange(len(i)), 2), np.abs(weights).max()
        uses = csc_array(
            (np.ones(len(arc)), (np.append(source, target), arc)), (len(points), len(i))
        )
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        result = linprog(cost / alpha - 2, uses, np.abs(weights) / unit, options=tight)
        mass, potential = result.x * unit, potential * (1 + result.ineqlin.marginals)
    idle = np.flatnonzero(weights == 0)
    potential[idle] = alpha
    i, j, price = arcs_within_reach(points[negative], points[idle], norm)
    np.minimum.at(potential, idle[j], potential[negative[i]] + price)
    rest = weights + np.bincount(source, mass, len(points)) - np.bincount(target, mass, len(points))
    rest[np.abs(rest) <= 1e-14 * np.abs(weights)] = 0
    used = mass > 0
    return Decomposition(
        float(alpha * np.abs(rest).sum() + cost @ mass),
        without_zeros(Measure(points, rest)),
        Dipoles(points[source[used]], points[target[used]], mass[used]),
        frozen(potential),
    )
