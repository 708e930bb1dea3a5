"""Numbers at the corners of cells, whose mean under a random rounding bounds gains and costs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from kr_cvx._formulas.formula import Formula, shared
from kr_cvx._formulas.intervals import Interval
from kr_cvx._geometry.cost import BELOW, Cost
from kr_cvx._operators.base import Bounded
from kr_cvx._operators.formulas import BoundedFormula
from kr_cvx._pricing.dual import Space
from kr_cvx._pricing.proof import NoProof
from kr_cvx._trees.sweep import NodeMoves
from kr_cvx._util.arrays import EPS, Array, Indices, Mask

FORMULA_DEGREE = 3
NO_BOUND = "the dual function has no bound on a part of the domain"


def corner_steps(d: int) -> Indices:
    """The corners of the unit cube, shape (2^d, d)."""
    return np.array(list(product((0, 1), repeat=d)))


@dataclass(frozen=True)
class Polynomials:
    """On each of n cells centre + half·t, q lies within `error` of Σ coefficients·t^powers."""

    powers: Indices  # (k, d)
    coefficients: Array  # (n, k)
    error: Array  # (n,)

    @staticmethod
    def of(space: Space, u: Array, centres: Array, half: Array, error: float) -> Polynomials:
        """Those that aim at this error."""
        assert isinstance(space.operator, Bounded)
        parts = [
            _of_formula(leaf, own, slack, space, centres, half)
            if isinstance(leaf, BoundedFormula)
            else _of_patches(leaf, own, slack, centres, half, error)
            for leaf, own, slack in space.operator.leaves(u, 2 * EPS * np.abs(u))
        ]
        found = Polynomials(
            np.vstack([part.powers for part in parts]),
            np.hstack([part.coefficients for part in parts]),
            np.sum([part.error for part in parts], axis=0),
        )
        if not (np.isfinite(found.error).all() and np.isfinite(found.coefficients).all()):
            raise NoProof(NO_BOUND)
        return found

    def at_corners(self, shift: float) -> Array:
        """Values (n, 2^d) whose multilinear interpolation lies above q.

        That also holds if the corners lie off by `shift` half-widths.
        """
        signs = 2.0 * corner_steps(self.powers.shape[1]) - 1
        values = self.coefficients @ np.prod(signs ** self.powers[:, None], axis=2)
        degrees = self.powers.sum(axis=1)
        is_square = (degrees == 2) & (self.powers.max(axis=1) == 2)
        # Interpolation puts 1 in the place of t², and changes any other term by at most its size.
        bent = -np.minimum(self.coefficients @ (is_square[:, None] * self.powers / 2), 0).sum(
            axis=1
        )
        is_other = (self.powers.max(axis=1) > 1) & ~is_square
        shares = is_other + 2 * shift * degrees + EPS * (len(degrees) + 8)
        return values + (bent + np.abs(self.coefficients) @ shares + self.error)[:, None]


def _of_patches(
    operator: Bounded, u: Array, slack: Array, centres: Array, half: Array, error: float
) -> Polynomials:
    precision = float(np.clip(error / (np.abs(u) @ operator.heights() + 1e-300), 1e-17, 1e-3))
    patches = operator.patches(u, slack, centres, half, precision)
    shape = patches.coefficients.shape[1:]
    powers = np.indices(shape).reshape(len(shape), -1).T
    errors = patches.error + patches.rough + patches.kinked
    return Polynomials(powers, patches.coefficients.reshape(len(centres), len(powers)), errors)


def _of_formula(
    operator: BoundedFormula, u: Array, slack: Array, space: Space, centres: Array, half: Array
) -> Polynomials:
    sides = Interval(np.nextafter(centres - half, -np.inf), np.nextafter(centres + half, np.inf))
    boxes = sides.within(space.domain.lower, space.domain.upper)
    formula = Formula.of(shared(operator.dual_node(u, slack)))
    found = formula.enclosure(centres, half, boxes, FORMULA_DEGREE)
    terms = found.jet.terms
    powers = [np.bincount(np.array(axes, dtype=np.intp), minlength=len(half)) for axes in terms]
    return Polynomials(np.array(powers), np.hstack(list(terms.values())), found.error[:, 0])


@dataclass
class RoundedMoves(NodeMoves):
    """Costs between corners of cells, and known points, whose mean is at most the true cost."""

    is_exact: list[Mask]  # The nodes that stand for themselves alone.
    diagonal: float  # Of a cell.
    rounding: float  # A bound on the error of any distance.

    # In diagonals. A cell of differences with a corner within `inner` lies within `near`.
    inner = 1.99
    near = 3.0

    def between(self, cost: Cost, to: int, targets: Indices, of: int, sources: Indices) -> Array:
        first = self.points[to][targets]
        second = self.points[of][sources]
        distance = cdist(first, second)
        i, j = (distance < self.near * self.diagonal).nonzero()
        close = distance[i, j]
        costs = self._far(cost, np.maximum(distance, self.inner * self.diagonal, out=distance))

        d = first.shape[1]
        exact = 1 * self.is_exact[to][targets[i]] + self.is_exact[of][sources[j]]
        along_axes = np.abs(first[i] - second[j]).sum(axis=1) / math.sqrt(d)
        shortest = np.choose(exact, [along_axes, close - self.diagonal, close])
        own = cost(np.maximum(shortest - self.rounding, 0)) * BELOW
        own[(close == 0) & (exact != 1)] = 0
        is_far = (close >= self.inner * self.diagonal) & (exact < 2)
        costs[i, j] = np.where(is_far, np.minimum(own, costs[i, j]), own)
        return costs

    def least(self, cost: Cost, distance: Array) -> Array:
        shortest = distance - self.diagonal - self.rounding
        return np.where(distance > self.near * self.diagonal, cost(shortest.clip(0)) * BELOW, 0)

    def _far(self, cost: Cost, distance: Array) -> Array:
        """The cost, less what interpolation can add to it. On a line it is concave."""
        distance -= self.rounding
        costs = cost(distance)
        if self.points[0].shape[1] > 1:
            distance -= self.diagonal
            bend = 1 / distance if cost.is_linear else cost.p * distance ** (cost.p - 2)
            bend *= self.diagonal**2 / 8
            costs -= bend
        costs *= BELOW
        return costs
