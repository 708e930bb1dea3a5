"""The dual function q = K*u, and how far each atom breaks the optimality condition."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kr_cvx._geometry.boundary import Boundary, Face, KinkedBoundary, boundary_of
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import LinearMap
from kr_cvx._operators.compose import fitted_to
from kr_cvx._operators.responses import Responses
from kr_cvx._pricing.atoms import FREE, HEAD, TAIL, Atoms
from kr_cvx._util.arrays import Array, Mask, cached_property, lengths, set_fields

MOST_CLOSING = 0.8  # The share of its length by which one step may shorten a dipole.
STEP_GAP = 4.0  # In sides of the domain: how far apart the two sides of a step count.
LEVEL_STEP = 1e-12  # Relative to q: a step this low is rounding, where two pieces meet.
FEW_BLOCKS = 40  # Beside free dipoles, fewer other atoms do not repay a calculation of their own.
KEPT_ENTRIES = 2**21  # The responses at the reference's points are kept up to this size (16 MB).


@dataclass(frozen=True)
class Space:
    """Where atoms live, what they cost, how they are measured, and the measure that they change."""

    operator: LinearMap
    cost: Cost
    domain: Domain
    reference: Measure

    def __post_init__(self) -> None:
        set_fields(self, operator=fitted_to(self.operator, self.domain.upper - self.domain.lower))

    @cached_property
    def reach(self) -> float:
        """The length of the longest move that pays and fits into the domain."""
        return min(self.cost.reach, float(lengths(self.domain.upper - self.domain.lower)))

    @cached_property
    def boundary(self) -> Boundary:
        """What stops an atom's end."""
        return boundary_of(self.domain, self.operator.kinks)

    def moved(self, atoms: Atoms, step: Array) -> Atoms:
        """The atoms after steps in resolutions, inside the domain, and with no dipole flipped."""
        move = np.multiply(step.reshape(atoms.ends.shape), self.operator.resolution, order="F")
        closing = np.einsum("ni,ni->n", move[:, TAIL] - move[:, HEAD], atoms.shift)
        allowed = MOST_CLOSING * atoms.length**2
        if len(too_far := (closing > allowed).nonzero()[0]):
            move[too_far] *= (allowed[too_far] / closing[too_far])[:, None, None]
        move += atoms.ends
        return atoms.moved_to(self.boundary.moved(atoms.ends, move))

    def unfolded(self, atoms: Atoms) -> Atoms:
        """The atoms, with the pieces between steps moved apart. It serves to tell them apart."""
        return (
            Atoms(self.apart(atoms.ends), atoms.present, atoms.line)
            if self.operator.steps
            else atoms
        )

    def apart(self, points: Array) -> Array:
        """The same for points, whose coordinates are the last axis."""
        moved = points.copy()
        for axis, planes in enumerate(self.operator.steps):
            gap = STEP_GAP * (self.domain.upper[axis] - self.domain.lower[axis])
            moved[..., axis] += gap * planes.searchsorted(points[..., axis], "right")
        return moved

    @cached_property
    def unit(self) -> Array:
        """The resolution in each of an atom's 2d coordinates."""
        return np.tile(self.operator.resolution, 2)

    def at_lines(self, u: Array, order: int) -> tuple[Array, ...]:
        """K*u at the reference's points, and its derivatives up to `order`."""
        operator, points = self.operator, self.reference.points
        entries = len(points) * operator.entries * (1 + operator.dimension) ** order
        if not 0 < entries < KEPT_ENTRIES:
            return operator.adjoint(u, points, order)
        if order not in self._line_responses:
            self._line_responses[order] = operator.respond(points, order)
        return self._line_responses[order].adjoint(u, order)

    @cached_property
    def _line_responses(self) -> dict[int, Responses]:
        return {}


@dataclass(frozen=True)
class DualFunction:
    """q = K*u, for a candidate that is made of the atoms `active`."""

    space: Space
    u: Array
    active: Atoms

    def __call__(self, points: Array, order: int = 0) -> tuple[Array, ...]:
        """q at points of shape (n, d), and its derivatives up to `order`."""
        return self.space.operator.adjoint(self.u, points, order)

    def on(self, atoms: Atoms, order: int) -> tuple[Array, ...]:
        """The same at the atoms' points, with no derivatives where they are pinned."""
        pinned = atoms.slots[:, TAIL][atoms.present[:, TAIL] & (atoms.line != FREE)]
        if not len(pinned):
            return self(atoms.points, order)
        movable, d = np.ones(len(atoms.points), dtype=bool), atoms.ends.shape[2]
        movable[pinned] = False
        jets = tuple(np.zeros((len(movable), *[d] * k)) for k in range(order + 1))
        if len(at := movable.nonzero()[0]):
            for jet, own in zip(jets, self(atoms.points.take(at, axis=0), order), strict=True):
                jet[at] = own
        jets[0][pinned] = self.at_lines[atoms.line[atoms.owner[pinned]]]
        return jets

    @cached_property
    def at_active(self) -> Array:
        """q at the points of the active atoms."""
        return self.on(self.active, 0)[0]

    @cached_property
    def at_lines(self) -> Array:
        """q at the reference's points."""
        return (vars(self).get("line_jets") or self.space.at_lines(self.u, 0))[0]

    @cached_property
    def line_jets(self) -> tuple[Array, ...]:
        """The same with two derivatives."""
        return self.space.at_lines(self.u, 2)

    @cached_property
    def profits(self) -> Array:
        """For each line, the least ⟨q, atom⟩ − cost of the options that it uses.

        The entry at FREE is zero, and that of a line with no active atom is infinite.
        """
        profits = np.full(len(self.space.reference) + 1, np.inf)
        if (self.active.line != FREE).any():
            gains = self.active.pair(self.at_active) - self.active.costs(self.space.cost)
            np.minimum.at(profits, self.active.line, gains)
        profits[FREE] = 0
        return profits

    def violations(self, atoms: Atoms, values: Array | None = None) -> Array:
        """What each atom gains beyond its line's profit, in `Atoms.units`.

        `values` holds q at the atoms' points, if that is known.
        """
        values = self.on(atoms, 0)[0] if values is None else values
        excess = atoms.pair(values) - atoms.costs(self.space.cost) - self.profits[atoms.line]
        units = atoms.units(self.space.cost)
        return np.divide(excess, units, out=np.full(len(atoms), -1.0), where=units > 0)

    def across_kinks(self, atoms: Atoms) -> Atoms:
        """The atoms, with each end past any kink up to which the violation rises."""
        boundary = self.space.boundary
        if not isinstance(boundary, KinkedBoundary):
            return atoms
        jets = self(atoms.points, 2)
        multiplier = 1 + self.violations(atoms, jets[0]) * (atoms.line == FREE)
        gradient = atoms.derivatives(self.space.cost, jets, multiplier)[0]
        forces = gradient.reshape(atoms.ends.shape) * atoms.movable[..., None]
        moved = atoms.moved_to(boundary.across(atoms.ends, forces))
        if not self.space.operator.steps:
            return moved
        # A step holds an end that would lose by crossing it.
        jumps = np.abs(self.space.apart(moved.ends) - self.space.apart(atoms.ends))
        crosses = (jumps > self.space.domain.upper - self.space.domain.lower).any(axis=2)
        if not crosses.any():
            return moved
        rises = atoms.sign * (self(moved.points)[0] - jets[0])
        loses = (
            crosses & (rises < -LEVEL_STEP * (np.abs(jets[0]) + self.space.cost.alpha))[atoms.slots]
        )
        return atoms.moved_to(np.where(loses[..., None], atoms.ends, moved.ends))


@dataclass(frozen=True)
class LocalModel:
    """A quadratic model of ⟨q, atom⟩ − cost around each atom, with lengths in resolutions.

    The Hessian is −axes·diag(curvatures)·axesᵀ along the `face`: the directions that neither a
    wall nor a reference point holds. Those axes are the `loose` ones, and the others are zero.
    """

    gradient: Array  # (n, 2d)
    curvatures: Array  # (n, 2d)
    axes: Array  # (n, 2d, 2d)
    face: Face

    @staticmethod
    def around(
        space: Space, atoms: Atoms, jets: tuple[Array, ...], multiplier: Array | float = 1.0
    ) -> LocalModel:
        """The model from q and two derivatives at the atoms' points, with the cost multiplied."""
        gradient, hessian = atoms.derivatives(space.cost, jets, multiplier)
        forces, unit = gradient.reshape(atoms.ends.shape), space.unit
        face = space.boundary.face(atoms.ends, forces, atoms.movable, space.operator.resolution)
        bends, free = face.restrict(hessian * (-unit[:, None] * unit)).T, face.free.T
        # The held coordinates get a curvature above all others, so that their axes come last.
        above = space.cost.alpha + np.abs(bends).sum(axis=(0, 1))
        curvatures, axes = _principal_axes(bends, free, above, atoms.movable)
        axes *= free
        gradient = face.out_of(face.into(gradient * unit) * face.free)
        return LocalModel(gradient, curvatures.T, face.out_of(axes.T), face)

    @property
    def loose(self) -> Mask:
        """Which axes lie along the face, shape (n, 2d)."""
        free = self.face.free
        return np.arange(free.shape[1]) < free.sum(axis=1, keepdims=True)

    @cached_property
    def slopes(self) -> Array:
        """The gradient along the axes."""
        return np.einsum("nij,ni->nj", self.axes, self.gradient)

    def stiffness(self, radius: Array | float) -> Array:
        """Positive curvatures, raised until a Newton step goes at most `radius` along each axis."""
        return np.maximum(self.curvatures, np.abs(self.slopes) / radius + 1e-300)

    def decrement(self, radius: float) -> Array:
        """Newton's estimate of each atom's change in value on its way to a stationary point."""
        stiffness = np.maximum(-self.curvatures, self.stiffness(radius))
        return np.einsum("nj,nj->n", self.slopes, self.slopes / stiffness) / 2

    def step(self, radius: Array | float) -> tuple[Array, Array]:
        """A Newton step uphill, and about what it gains."""
        along = self.slopes / self.stiffness(radius)
        gain = np.einsum("nj,nj->n", along, self.slopes - along * self.curvatures / 2)
        return np.einsum("nij,nj->ni", self.axes, along), gain


def _principal_axes(bends: Array, free: Mask, held: Array, movable: Mask) -> tuple[Array, Array]:
    """`_eigen` of matrices (2d, 2d, n), with `held` on the diagonal wherever they are not `free`.

    Most atoms have one movable end, whose block is all that needs work.
    """
    d = len(free) // 2
    pairs = (movable[:, HEAD] & movable[:, TAIL]).nonzero()[0]
    if d == 1 or (len(pairs) and len(held) < len(pairs) + FEW_BLOCKS):
        return _eigen(bends, held * ~free)
    curvatures, axes = np.empty(free.shape), np.zeros(bends.shape)
    block, is_held = bends[:d, :d] + bends[d:, d:], ~(free[:d] | free[d:])
    curvatures[:d], axes[:d, :d] = _eigen(block, held * is_held)
    curvatures[d:], axes[:d, d:] = held, axes[:d, :d]
    if len(pairs):
        both = _eigen(bends.take(pairs, axis=2), (held * ~free).take(pairs, axis=1))
        curvatures[:, pairs], axes[..., pairs] = both
    return curvatures, axes


def _eigen(matrices: Array, diagonal: Array) -> tuple[Array, Array]:
    """The rising eigenvalues (k, n) and eigenvectors (k, k, n), as rows, of symmetric matrices.

    A `diagonal` (k, n) is first added to them.
    """
    if len(matrices) > 2:
        np.einsum("iin->in", matrices)[...] += diagonal
        values, vectors = np.linalg.eigh(matrices.T)
        return values.T, vectors.T
    first, second = matrices[0, 0] + diagonal[0], matrices[1, 1] + diagonal[1]
    half, mixed = (second - first) / 2, matrices[0, 1]
    apart, angle = np.hypot(half, mixed) - np.abs(half), np.arctan2(mixed, half) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    least, most = np.minimum(first, second) - apart, np.maximum(first, second) + apart
    return np.array([least, most]), np.array([[cos, -sin], [sin, cos]])
