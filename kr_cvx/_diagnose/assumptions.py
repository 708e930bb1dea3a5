"""The assumptions B1 to B5 of Carioni, Iglesias and Walter, each judged with a margin."""

import math
from dataclasses import dataclass

import numpy as np

from kr_cvx._diagnose.active_set import TOUCHING, ActiveSet
from kr_cvx._diagnose.independence import Independence
from kr_cvx._geometry.domain import walls_of
from kr_cvx._losses.losses import Huber, LeastSquares, Loss, Poisson
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import LocalModel
from kr_cvx._util.arrays import Array, Mask, lengths

# An error e in q can bend a flat maximum by a few √e, and e is about 1e-10.
FLAT = 1e-4
# A singular value is good to the root of rounding, 1e-8, and to the error of the positions.
SINGULAR = 1e-6
PROBE = 1e-6  # Relative to the data: the step with which a user's loss is tested for bending.

STATEMENTS = {
    "B1": "the loss is strongly convex",
    "B2": "active atoms are isolated and interior",
    "B3": "each is a curved maximum of q or Psi",
    "B4": "their data are independent",
    "B5": "each carries mass",
}


@dataclass(frozen=True)
class Assumption:
    """The verdict on one assumption.

    Attributes
    ----------
    name : str
        "B1" to "B5".
    holds : bool or None
        None if it does not apply, or cannot be judged.
    margin : float
        How far it is from failing, without units; NaN if there is nothing to measure.
    reason : str
        What sets the margin.
    """

    name: str
    holds: bool | None
    margin: float
    reason: str


def strong_convexity(loss: Loss, fitted: Array) -> tuple[Assumption, Mask]:
    """B1, and the measurements in which the loss bends. Those of weight zero do not count."""
    data, curvature = loss.data.ravel(), loss.curvature(fitted)
    if isinstance(loss, LeastSquares):
        margins, smooth, straight = np.ones(len(data)), "least squares", ""
    elif isinstance(loss, Huber):
        margins = 1 - np.sqrt(loss.weights.ravel()) * np.abs(fitted - data) / loss.delta
        smooth, straight = "every residual is within delta", "outlier(s)"
    elif isinstance(loss, Poisson):
        margins = data / (fitted + loss.level.ravel())
        smooth, straight = "no count is zero", "zero count(s)"
    else:  # A loss states a little curvature even where it has none, so its gradient must tell.
        step = PROBE * (max(np.abs(data).max(), np.abs(fitted).max()) or 1)
        here = loss.gradient(fitted)
        rise = np.minimum(loss.gradient(fitted + step) - here, here - loss.gradient(fitted - step))
        margins = np.divide(rise / step, curvature, out=np.ones(len(data)), where=curvature > 0)
        smooth, straight = "by differences of its gradient", "measurement(s)"
    bends = margins > TOUCHING
    reason = smooth if bends.all() else f"it is straight in {np.sum(~bends)} {straight}"
    return Assumption("B1", bool(bends.all()), max(float(margins.min()), 0.0), reason), bends


def isolation(active: ActiveSet, curved: Assumption) -> Assumption:
    """B2. A flat maximum may be a ridge, which is no finite set."""
    space, atoms = active.dual.space, active.atoms
    ends = atoms.ends[atoms.movable]
    depths, normals, _ = walls_of(space.domain, ends)
    to_wall = (depths / lengths(normals * space.operator.resolution)).min(axis=1).clip(0)
    moves = atoms[atoms.is_dipole]
    to_reach = 1 - moves.costs(space.cost) / (2 * space.cost.alpha)
    margins = []
    if len(ends):
        wall = "lies on a wall" if to_wall.min() <= TOUCHING else "is nearest to a wall"
        margins.append((to_wall.min(), f"the point {_place(ends[to_wall.argmin()])} {wall}"))
    if len(moves):
        reach = "is as long as" if to_reach.min() <= TOUCHING else "is nearest to"
        margins.append((to_reach.min(), f"{describe(moves, to_reach.argmin())} {reach} the reach"))
    interior = all(margin > TOUCHING for margin, _ in margins)
    if interior and curved.holds is False:
        return Assumption("B2", None, math.nan, "a flat maximum may be part of a ridge")
    if interior and len(active.runner_up):
        margins.append((active.clearance, f"{describe(active.runner_up, 0)} is nearest to active"))
    elif interior:
        margins.append((active.clearance, "no other maximum is this near the bound"))
    margin, reason = min(margins)
    return Assumption("B2", interior, float(margin), reason)


def hessians(active: ActiveSet) -> Array:
    """The Hessians of ⟨q, atom⟩/cost, shape (n, 2d, 2d).

    For a signed dipole this is ∇²Ψ, since Ψ is 1 and stationary there.
    """
    space, atoms = active.dual.space, active.atoms
    costs = np.where(atoms.stays, 1, atoms.costs(space.cost))
    return atoms.derivatives(space.cost, active.dual(atoms.points, 2))[1] / costs[:, None, None]


def curvature(active: ActiveSet) -> Assumption:
    """B3, along the directions that neither a wall nor a reference point holds."""
    space, atoms = active.dual.space, active.atoms
    if space.operator.kinks:
        return Assumption("B3", False, 0.0, "the operator has kinks, and is flat between them")
    model = LocalModel.around(space, atoms, active.dual(atoms.points, 2))
    if not model.loose.any():
        return Assumption("B3", None, math.nan, "no active atom is free to slide")
    costs = np.where(atoms.stays, 1, atoms.costs(space.cost))
    least = np.where(model.loose[:, 0], model.curvatures[:, 0] / costs, np.inf)
    holds = bool(least.min() > FLAT)
    reason = f"{'flattest' if holds else 'flat'} at {describe(active.atoms, least.argmin())}"
    return Assumption("B3", holds, max(float(least.min()), 0.0), reason)


def linear_independence(columns: Independence) -> Assumption:
    """B4, with the background's columns among the atoms'."""
    if not len(columns.singular_values):
        return Assumption("B4", None, math.nan, "no mass is free to change")
    least = 0.0 if columns.cycles else float(columns.singular_values[-1])
    if least > SINGULAR:
        reason = "the smallest singular value"
    elif columns.of_measures > SINGULAR:
        reason = f"atoms that share ends can trade mass in {columns.cycles} way(s)"
    else:
        reason = "some change of their masses leaves the fit as it is"
    return Assumption("B4", least > SINGULAR, least, reason)


def complementarity(
    active: ActiveSet, columns: Independence, independent: Assumption
) -> Assumption:
    """B5. A mass counts by the violation that its loss would cause, or by its share of its line."""
    space, atoms = active.dual.space, active.atoms
    if not len(atoms):
        return Assumption("B5", None, math.nan, "no atom is active")
    free = atoms.line == FREE
    margins = active.mass.copy()
    margins[free] *= columns.stiffness / atoms.costs(space.cost)[free]
    margins[~free] /= space.reference.weights[atoms.line[~free]]
    least, name = float(margins.min()), describe(atoms, margins.argmin())
    if least > TOUCHING:
        return Assumption("B5", True, least, f"{name} is the faintest")
    if independent.holds is False:
        return Assumption("B5", None, math.nan, "without B4 the masses need not be unique")
    return Assumption("B5", False, least, f"{name} is active, but has no mass")


def describe(atoms: Atoms, index: int | np.intp) -> str:
    """One atom in words."""
    head, tail = map(_place, atoms.ends[index])
    if atoms.is_dipole[index]:
        return f"the move from {tail} to {head}"
    if atoms.line[index] == FREE:
        return f"the Dirac at {head}"
    return f"{'staying' if atoms.stays[index] else 'vanishing'} at {head}"


def _place(point: Array) -> str:
    text = ", ".join(f"{x:z.6g}" for x in point)
    return text if len(point) == 1 else f"({text})"
