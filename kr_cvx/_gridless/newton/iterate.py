"""The state of a gridless solve: what is asked, and the atoms found so far."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._losses.losses import LeastSquares, is_quadratic
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._problem import Problem, Terms, terms_of
from kr_cvx._util.arrays import Array, Indices, Mask, cached_property


@dataclass(frozen=True)
class Task(Terms):
    """A problem's terms, the violation to reach, and the part of the fit that no step changes."""

    tol: float
    fixed: Array
    uneven: ClassVar = 1e4  # Weights that differ by more make a response's tails count.

    @staticmethod
    def of(problem: Problem, tol: float, density: float | None = None) -> Task:
        """The task of solving a whole problem, with so many nodes of the search to a resolution."""
        terms = terms_of(problem)
        pricing, fixed = replace(terms.pricing, density=density), terms.blurred_reference
        return Task(terms.loss, terms.background, pricing, fixed, terms.reference_size, tol, fixed)

    @cached_property
    def is_quadratic(self) -> bool:
        return is_quadratic(self.loss)

    @cached_property
    def _constant_curvature(self) -> Array:
        return self.loss.curvature(self.fixed)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether a few measurements weigh far more than most."""
        if not self.is_quadratic:
            return False
        weights = self._constant_curvature
        return bool(np.mean(self.uneven * weights < weights.max()) > 1 / 2)

    def curvature(self, fitted: Array) -> Array:
        """The loss's second derivatives."""
        return self._constant_curvature if self.is_quadratic else self.loss.curvature(fitted)

    def u(self, fitted: Array) -> Array:
        """−∇F."""
        if type(self.loss) is LeastSquares:
            misfit = self.loss.data.ravel() - fitted
            return np.multiply(misfit, self._constant_curvature, out=misfit)
        return -self.loss.gradient(fitted)


@dataclass(frozen=True)
class Mixture:
    """Atoms with masses, and the background's coordinates in its basis."""

    atoms: Atoms
    mass: Array
    background: Array

    @staticmethod
    def first(problem: Problem, start: Measure | None) -> Mixture:
        """The reference, or as much of another measure as the problem allows."""
        terms = terms_of(problem)
        pricing, misfit = terms.pricing, np.ravel(terms.loss.data) - terms.blurred_reference
        atoms, mass = pricing.at_reference()
        if start is not None:
            allowed = problem.domain.contains(start.points) & (start.weights > pricing.least_weight)
            change = Measure(start.points[allowed], start.weights[allowed]) - problem.reference
            parts = problem.norm.decompose(change)
            atoms, mass = pricing.atoms_of(parts.diracs, parts.dipoles)
        return Mixture(atoms, mass, terms.background.nearest(misfit))

    def with_atoms(self, more: Atoms) -> Mixture:
        """The same measure, with further atoms of no mass."""
        more = more[~more.stays]  # Every line keeps that option anyway.
        mass = np.append(self.mass, np.zeros(len(more)))
        return Mixture(Atoms.join(self.atoms, more), mass, self.background)

    def used(self) -> Indices:
        """The atoms worth keeping."""
        return np.flatnonzero((self.mass > 0) | self.atoms.stays)

    @property
    def active(self) -> Atoms:
        """The atoms that have mass."""
        return self.atoms[self.mass > 0]


@dataclass(frozen=True)
class Iterate(Mixture):
    """A mixture whose masses are the best for its atoms, to a relative `residual` in the slopes."""

    fitted: Array
    u: Array
    residual: float

    def only(self, kept: Indices | Mask) -> Iterate:
        """Some of the atoms, with the same fit."""
        return replace(self, atoms=self.atoms[kept], mass=self.mass[kept])

    def pruned(self) -> Iterate:
        """The iterate without its unused atoms."""
        return self.only(self.used())

    def objective(self, terms: Terms) -> float:
        """The loss of the fit, plus the cost of the atoms."""
        return terms.loss(self.fitted) + float(self.mass @ self.atoms.costs(terms.cost))
