"""The state of a gridless solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._arrays import Array, Indices, Mask
from kr_cvx._certificate.atoms import Atoms
from kr_cvx._certificate.dual import DualFunction
from kr_cvx._problem import Problem


@dataclass(frozen=True)
class Task:
    """A problem, the violation to reach, and the part of the fit that is fixed."""

    problem: Problem
    tol: float
    fixed: Array


@dataclass(frozen=True)
class Mixture:
    """Atoms with masses, and the background's coefficients in the problem's basis."""

    atoms: Atoms
    mass: Array
    background: Array

    def with_atoms(self, more: Atoms) -> Mixture:
        """The same measure, with further atoms of no mass."""
        more = more[~more.stays]  # Every line keeps that option anyway.
        mass = np.append(self.mass, np.zeros(len(more)))
        return Mixture(Atoms.join(self.atoms, more), mass, self.background)

    def used(self) -> Indices:
        """The atoms worth keeping."""
        return np.flatnonzero((self.mass > 0) | self.atoms.stays)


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
        return self.only(self.used())

    def objective(self, problem: Problem) -> float:
        return problem.loss(self.fitted) + float(self.mass @ self.atoms.costs(problem.norm))

    def dual(self, problem: Problem) -> DualFunction:
        return DualFunction(problem, self.u, self.atoms[self.mass > 0])
