"""The dual function q = K*u, and how far each atom breaks the optimality condition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._arrays import Array, Mask
from kr_cvx._certificate.atoms import FREE, Atoms
from kr_cvx._operators.base import adjoint, resolutions
from kr_cvx._problem import Problem


@dataclass(frozen=True)
class DualFunction:
    """q = K*u for a candidate that is made of the atoms `active`."""

    problem: Problem
    u: Array
    active: Atoms

    def __call__(self, points: Array, order: int = 0) -> tuple[Array, ...]:
        """q at points of shape (n, d), and its derivatives up to `order`."""
        return adjoint(self.problem.operator, self.u, points, order)

    @cached_property
    def at_active(self) -> Array:
        """q at the points of the active atoms."""
        return self(self.active.points)[0]

    @cached_property
    def at_lines(self) -> Array:
        """q at the reference points."""
        return self(self.problem.reference.points)[0]

    @cached_property
    def profits(self) -> Array:
        """For each line, the least ⟨q, atom⟩ − cost of the options that it uses.

        The entry at FREE is zero, and that of a line with no mass is infinite.
        """
        profits = np.full(len(self.problem.reference) + 1, np.inf)
        gains = self.active.pair(self.at_active) - self.active.costs(self.problem.norm)
        np.minimum.at(profits, self.active.line, gains)
        profits[FREE] = 0
        return profits

    def violations(self, atoms: Atoms, values: Array) -> Array:
        """The violation of each atom, from the values of q at its points."""
        norm = self.problem.norm
        costs = atoms.costs(norm)
        excess = atoms.pair(values) - costs
        if self.problem.nonnegative:
            return (excess - self.profits[atoms.line]) / norm.alpha
        return np.divide(excess, costs, out=np.full(len(atoms), -1.0), where=costs > 0)


@dataclass(frozen=True)
class Landscape:
    """A quadratic model of ⟨q, atom⟩ − cost around each atom, with lengths in resolutions.

    The Hessian is −axes·diag(curvatures)·axesᵀ on the `free` coordinates, which neither a wall
    nor a pin holds.
    """

    gradient: Array  # (n, 2d)
    curvatures: Array  # (n, 2d)
    axes: Array  # (n, 2d, 2d)
    free: Mask  # (n, 2d)

    @staticmethod
    def around(
        problem: Problem, atoms: Atoms, jets: tuple[Array, ...], multiplier: Array | float = 1.0
    ) -> "Landscape":
        gradient, hessian = atoms.derivatives(problem.norm, jets, multiplier)
        blocked = problem.domain.blocked(atoms.ends, gradient.reshape(atoms.ends.shape))
        free = atoms.movable[..., None] & ~blocked
        unit = (free * resolutions(problem.operator)).reshape(gradient.shape)
        free = free.reshape(gradient.shape)
        hessian *= -unit[:, :, None] * unit[:, None]
        np.einsum("nii->ni", hessian)[...] += problem.norm.alpha * ~free
        curvatures, axes = np.linalg.eigh(hessian)
        return Landscape(gradient * unit, curvatures, axes, free)

    @cached_property
    def slopes(self) -> Array:
        """The gradient along the axes."""
        return np.einsum("nij,ni->nj", self.axes, self.gradient)

    def stiffness(self, radius: Array | float) -> Array:
        """Positive curvatures, raised until a Newton step goes at most `radius` along each axis."""
        return np.maximum(self.curvatures, np.abs(self.slopes) / radius + 1e-300)

    def unrest(self, radius: float) -> Array:
        """About what each atom gains by moving to the nearest stationary point."""
        stiffness = np.maximum(-self.curvatures, self.stiffness(radius))
        return np.einsum("nj,nj->n", self.slopes, self.slopes / stiffness) / 2

    def step(self, radius: Array | float) -> tuple[Array, Array]:
        """A Newton step uphill, and about what it gains."""
        along = self.slopes / self.stiffness(radius)
        gain = np.einsum("nj,nj->n", along, self.slopes - along * self.curvatures / 2)
        return np.einsum("nij,nj->ni", self.axes, along) * self.free, gain


def take_step(problem: Problem, atoms: Atoms, step: Array) -> Atoms:
    """Move atoms by steps in resolutions, inside the domain, and with no dipole flipping over."""
    move = step.reshape(atoms.ends.shape) * resolutions(problem.operator)
    closing = np.einsum("ni,ni->n", move[:, 1] - move[:, 0], atoms.shift)
    allowed = 0.8 * atoms.length**2
    too_far = atoms.is_dipole & (closing > allowed)
    if too_far.any():
        move[too_far] *= (allowed[too_far] / closing[too_far])[:, None, None]
    return atoms.moved_to(problem.domain.project(atoms.ends + move))
