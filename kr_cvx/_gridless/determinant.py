"""The master for a D-optimal design: maximise log det ∫ A dm over m ≥ 0 of a given mass.

A conic program for it has a cone of twice the matrix's side, whose cost grows like the sixth
power of that side. Newton's method on the weights needs none. See docs/method/formulas.md.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from kr_cvx._geometry.domain import coarse_points, spread_points
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.joining import centres, close_ends
from kr_cvx._gridless.log import Assessment
from kr_cvx._pricing.ascent import climb
from kr_cvx._pricing.atoms import HEAD, Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._pricing.oracle import Demand
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._pricing.search import Prices
from kr_cvx._result.certificate import Bound
from kr_cvx._result.status import Status
from kr_cvx._util.arrays import EPS, Array, sums
from kr_cvx._util.limits import check_memory, check_time


@dataclass(frozen=True)
class Design:
    """Minimise offset − log det M, where M is the mean of A over a measure of this `mass`.

    A(x), flattened, is Kδₓ times `slopes`. A unit of mass costs the pricing 1.
    """

    pricing: Pricing
    slopes: sparse.csr_array
    mass: float
    offset: float

    @property
    def side(self) -> int:
        return math.isqrt(self.slopes.shape[1])

    def matrices(self, points: Array, order: int = 0) -> Array:
        """A at n points and then, for order 1, its derivatives along each axis in turn."""
        rows = self.pricing.operator.respond(points, order).matrix(order) @ self.slopes
        return (rows.toarray() if sparse.issparse(rows) else rows).reshape(-1, self.side, self.side)


@dataclass(frozen=True)
class Allocation:
    """Points with weights that add up to 1, whose matrix is positive definite."""

    design: Design
    points: Array
    weights: Array
    factor: Array  # Cholesky's, of that matrix.
    share: ClassVar = 0.05  # Of the tolerance: what the search may leave, and a proof may add.
    least_violation: ClassVar = 5e-12

    def closes(self, bound: Bound, tol: float) -> bool:
        """Whether the gap is within the tolerance or, at an optimum of zero, next to nothing."""
        return self.value - bound.value <= self.allowed(tol) / self.share * self.design.side

    @staticmethod
    def of(design: Design, points: Array, weights: Array) -> Allocation | None:
        weights = weights / weights.sum()
        factor = _cholesky(np.tensordot(weights, design.matrices(points), 1))
        return None if factor is None else Allocation(design, points, weights, factor)

    @property
    def value(self) -> float:
        return self.design.offset - 2 * float(np.log(np.diag(self.factor)).sum())

    @property
    def measure(self) -> Measure:
        return Measure(self.points, self.design.mass * self.weights)

    @cached_property
    def _inverse(self) -> Array:
        """That of the factor. Any lower triangle R would give a true bound."""
        return np.tril(linalg.solve_triangular(self.factor, np.eye(len(self.factor)), lower=True))

    @cached_property
    def dual(self) -> DualFunction:
        """q = tr(RᵀR·A)/side: the variance function, which is at most 1 at the optimum."""
        design = self.design
        u = design.slopes @ (self._inverse.T @ self._inverse).ravel() / design.side
        return DualFunction(design.pricing, u, Atoms.diracs(self.points, 1))

    def allowed(self, tol: float) -> float:
        """The violation that costs the bound a share of a relative tolerance."""
        return max(self.share * tol * abs(self.value) / self.design.side, self.least_violation)

    def demand(self, margin: float) -> Demand:
        """A proof about that q, with the rounding of its u."""
        design = self.design
        sizes = np.abs(self._inverse)
        roundings = design.side + design.slopes.count_nonzero(axis=1) + 4
        slack = EPS * roundings * (abs(design.slopes) @ (sizes.T @ sizes).ravel()) / design.side
        return Demand((margin, 0.0), (self.dual.u, slack))

    def bound(self, prices: Prices) -> Bound:
        """By the inequality of the means, det(R·M·Rᵀ) is at most (sup q)^side for every measure."""
        design = self.design
        logarithms = 2 * np.log(np.diag(self._inverse))

        def at(own: Prices) -> float:
            excess = design.side * math.log(design.pricing.suprema(own).scale)
            sizes = abs(design.offset) + np.abs(logarithms).sum() + excess + design.side
            return design.offset + math.fsum(logarithms) - excess - 16 * EPS * sizes

        reached = at(prices.as_reached()) if prices.reached else -math.inf
        return Bound(at(prices), prices.doubt, prices.violation, reached)


def _cholesky(matrix: Array) -> Array | None:
    try:
        return linalg.cholesky((matrix + matrix.T) / 2, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None


@dataclass(frozen=True)
class WeightSolver:
    """Maximises log det Σ xᵢ·Aᵢ − side·Σ weights − ½·Σ stiffness·moments², by an interior point.

    x holds the weights, which are not negative, and then the moments.
    """

    most_steps: int = 60
    accuracy: float = 1e-13  # Of the gap, for each row of the matrix.
    stationary: float = 1e-10
    boundary: float = 0.99  # The share of the way to it that a step may go.
    damping: float = 1e-13  # Relative to the Hessian's diagonal.

    def __call__(self, matrices: Array, stiffness: Array) -> tuple[Array, Array] | None:
        """The weights, with zeros for those that are not in use, and the moments."""
        total, side, _ = matrices.shape
        count = total - len(stiffness)
        check_memory(24 * (total**2 + matrices.size), "the design", "give it fewer regressors")
        x = np.append(np.full(count, 1 / count), np.zeros(len(stiffness)))
        signs = np.full(count, float(side))  # The duals of the weights' signs.
        rows, columns = np.tril_indices(side)
        scales = np.where(rows == columns, 1, math.sqrt(2))
        for _ in range(self.most_steps):
            check_time()
            factor = _cholesky(np.tensordot(x, matrices, 1))
            if factor is None:
                return None
            inverse = linalg.solve_triangular(factor, np.eye(side), lower=True)
            whitened = inverse @ matrices @ inverse.T
            gradient = np.einsum("nii->n", whitened)
            gradient -= np.append(np.full(count, side), stiffness * x[count:])
            miss = np.abs(gradient + np.pad(signs, (0, len(stiffness)))).max()
            if x[:count] @ signs <= self.accuracy * side and miss <= self.stationary * side:
                break
            flat = whitened[:, rows, columns] * scales
            step, signs_step = self._step(flat @ flat.T, gradient, x[:count], signs, stiffness)
            # The matrix keeps at least half of itself in every direction.
            shrinking = -np.linalg.eigvalsh(np.tensordot(step, whitened, 1))[0]
            share = self.boundary * _longest(
                np.append(x[:count], signs), np.append(step[:count], signs_step)
            )
            share = min(share, 1 / max(2 * shrinking, 1))
            x = x + share * step
            signs = signs + share * signs_step
        return np.where(x[:count] * side > signs, x[:count], 0), x[count:]

    def _step(
        self, hessian: Array, gradient: Array, weights: Array, signs: Array, stiffness: Array
    ) -> tuple[Array, Array]:
        """Mehrotra's predictor and corrector."""
        count = len(weights)
        diagonal = np.einsum("ii->i", hessian)
        diagonal += self.damping * diagonal + np.append(signs / weights, stiffness)
        factors = linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)

        def towards(products: Array) -> tuple[Array, Array]:
            pushes = np.pad(products / weights, (0, len(stiffness)))
            step = linalg.cho_solve(factors, gradient + pushes, check_finite=False)
            return step, (products - signs * step[:count]) / weights - signs

        step, signs_step = towards(np.zeros(count))
        share = min(_longest(np.append(weights, signs), np.append(step[:count], signs_step)), 1)
        gap = weights @ signs
        left = (weights + share * step[:count]) @ (signs + share * signs_step) / gap
        target = max(float(left**3 * gap), self.accuracy / 10) / count
        return towards(target - share**2 * step[:count] * signs_step)


def _longest(values: Array, step: Array) -> float:
    """The multiple of a step at which a positive value reaches zero."""
    return 1 / max(float(np.max(-step / values)), EPS)


@dataclass
class DesignMaster:
    """Fits the weights, merges the points that surround one maximum of q, and slides them."""

    design: Design
    tol: float
    first: Measure | None
    solver: WeightSolver = field(default_factory=WeightSolver)
    most_corners: ClassVar = 1024  # Of the first points.
    most_faces: ClassVar = 3**10
    rounds_on_faces: ClassVar = 4
    same: ClassVar = 1e-3  # In resolutions: maxima this close are one.
    radius: ClassVar = 0.5  # In resolutions: the longest slide.
    shorter: ClassVar = (1.0, 0.25)  # The shares of a slide that are tried.

    iterate: Allocation | None = field(default=None, init=False)
    bound: Bound | None = field(default=None, init=False)

    def start(self) -> Status | None:
        design = self.design
        domain = design.pricing.domain
        count = min(design.side**2, self.most_corners)
        parts = [
            coarse_points(domain, count),
            spread_points(domain, 2 * design.side),
            design.pricing.operator.landmarks()[:count],
        ]
        if self.first is not None:
            parts.append(self.first.points)
        points = np.unique(domain.project(np.vstack(parts)), axis=0)
        matrices = design.matrices(points)
        sizes = np.sqrt(np.abs(np.einsum("nii->ni", matrices)).max(axis=0))
        if (np.abs(matrices - matrices.mT) <= 1e-12 * np.outer(sizes, sizes)).all():
            self.iterate = self._fitted(points)
        if self.iterate is None:
            return Status.STALLED
        if 3**domain.dimension > count:
            self._add_faces(count)
        return None

    def _add_faces(self, count: int) -> None:
        """Bring in the best corners and middles of faces, where a design often lies as a whole."""
        domain = self.design.pricing.domain
        nodes = domain.project(coarse_points(domain, self.most_faces))
        for _ in range(self.rounds_on_faces):
            now = self._now
            violations = now.dual(nodes)[0] - 1
            best = np.argsort(-violations)[:count]
            best = best[violations[best] > self._allowed]
            if not len(best) or not (fitted := self._fitted(np.vstack([now.points, nodes[best]]))):
                return
            self.iterate = fitted

    @property
    def _now(self) -> Allocation:
        assert self.iterate is not None
        return self.iterate

    @property
    def _allowed(self) -> float:
        return self._now.allowed(self.tol)

    def duals(self) -> Sequence[DualFunction]:
        return [self._now.dual]

    def assess(self, prices: Sequence[Prices]) -> Assessment:
        now = self._now
        gap = self.design.side * math.log1p(max(prices[0].violation, 0))
        return Assessment(now.value, gap, len(now.points), lambda: [now.measure])

    def demands(self, prices: Sequence[Prices]) -> Sequence[Demand] | None:
        return [self._now.demand(self._allowed)] if prices[0].violation <= self._allowed else None

    def verdict(self, prices: Sequence[Prices]) -> Status | None:
        if prices[0].violation > self._allowed:
            return None
        self.bound = self._now.bound(prices[0])
        return Status.OPTIMAL if prices[0].smooth else Status.STALLED

    def improve(self, prices: Sequence[Prices]) -> Status | None:
        before = self._now
        fitted = self._fitted(np.vstack([before.points, prices[0].violators(0).points]))
        if fitted is None:
            return Status.STALLED
        self.iterate = fitted
        # Fewer points are worth a part of what the new ones have gained.
        enough = fitted.value + max(before.value - fitted.value, 0) / 2 + self._allowed / 10
        atoms, weights = self._merged(fitted)
        if (steps := self._slides(fitted, atoms, weights)) is not None:
            for share in self.shorter:
                slid = self._fitted(self.design.pricing.moved(atoms, share * steps).points)
                if slid and slid.value <= enough:
                    self.iterate = slid
                    break
        return None

    def _fitted(self, points: Array) -> Allocation | None:
        found = self.solver(self.design.matrices(points), np.empty(0))
        if found is None or not (used := found[0] > 0).any():
            return None
        return Allocation.of(self.design, points[used], found[0][used])

    def _merged(self, now: Allocation) -> tuple[Atoms, Array]:
        """One atom, with its weight, for each maximum of q to which the points climb."""
        pricing = self.design.pricing
        maxima = pricing.unfolded(climb(now.dual, now.dual.active, 1e-9)[0])
        pairs = close_ends(maxima, pricing.operator.resolution, self.same)[0]
        points, group = centres(now.points, now.weights, pairs)
        return Atoms.diracs(pricing.domain.project(points), 1), sums(group, now.weights)

    def _slides(self, now: Allocation, atoms: Atoms, weights: Array) -> Array | None:
        """A step of sequential quadratic programming, as in the conic master, in resolutions."""
        design = self.design
        pricing = design.pricing
        count, d = atoms.points.shape
        model = LocalModel.around(pricing, atoms, now.dual(atoms.points, 2))
        owner, axis = np.nonzero(model.loose)
        directions = model.axes[owner, :, axis].reshape(-1, 2, d)
        jets = design.matrices(atoms.points, 1).reshape(1 + d, count, design.side, design.side)
        along = directions[:, HEAD] * pricing.operator.resolution
        turns = sum(along[:, k, None, None] * jets[1 + k, owner] for k in range(d))
        stiffness = np.maximum(model.stiffness(self.radius), -model.curvatures)[owner, axis]
        found = self.solver(
            np.vstack([jets[0], turns]), design.side * stiffness / weights[owner] + EPS
        )
        if found is None:
            return None
        lengths = np.clip(
            found[1] / np.maximum(found[0], weights / 2)[owner], -self.radius, self.radius
        )
        steps = np.zeros(atoms.ends.shape)
        np.add.at(steps, owner, lengths[:, None, None] * directions)
        return steps
