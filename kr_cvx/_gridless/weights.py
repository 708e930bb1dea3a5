"""The exact masses for a given set of atoms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kr_cvx._arrays import EPS, Array, Indices
from kr_cvx._certificate.atoms import FREE, Atoms
from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.linalg import best_format, bordered, combine, components
from kr_cvx._gridless.quadratic import QuadraticProgram, balancing, reduced
from kr_cvx._linesearch import step_length
from kr_cvx._losses import is_quadratic
from kr_cvx._operators.base import respond
from kr_cvx._operators.responses import Matrix, Responses
from kr_cvx._problem import Problem

LINKED = 0.02  # Atoms whose responses correlate this much belong to one cluster.
EXACTNESS = 1e-3  # The masses' slopes are brought to this share of the tolerance.
MOST_STEPS = 200


@dataclass
class Columns:
    """The responses of some atoms, and their inner products under the loss's curvature."""

    problem: Problem
    atoms: Atoms
    order: int  # 0 for the masses alone, 2 if the atoms are to slide.

    @cached_property
    def responses(self) -> Responses:
        return respond(self.problem.operator, self.atoms.points, self.order)

    @cached_property
    def slots(self) -> Indices:
        """The number among the atoms' points of each head and tail, or −1; shape (n, 2)."""
        slots = np.full(self.atoms.present.shape, -1)
        slots[self.atoms.present] = np.arange(len(self.atoms.points))
        return slots

    def data(self, mass: Array, background: Array) -> Array:
        """What these masses and background coefficients add to the fit."""
        data = self.responses.apply(self.atoms.sign * mass[self.atoms.owner])
        return data + self.problem._basis @ background if len(background) else data

    def products(self, vector: Array, order: int) -> Array:
        """A vector's inner products with the rows of `gram`."""
        jets = self.responses.adjoint(vector, order)
        return np.concatenate([*(jet.T.ravel() for jet in jets), vector @ self.problem._basis])

    def gram(self, curvature: Array, order: int) -> Matrix:
        """`Responses.gram` of at least this order, bordered by the background's terms."""
        return (
            self._constant_gram if is_quadratic(self.problem.loss) else self._gram(curvature, order)
        )

    @cached_property
    def _constant_gram(self) -> Matrix:
        """Under least squares one matrix serves the masses and every try at sliding."""
        loss = self.problem.loss
        return self._gram(loss.curvature(loss.data.ravel()), min(self.order, 1))

    def _gram(self, curvature: Array, order: int) -> Matrix:
        seen = len(self.atoms.points) > 0
        inner = best_format(self.responses.gram(curvature, order)) if seen else np.empty((0, 0))
        border = [self.products(curvature * column, order) for column in self.problem._basis.T]
        return bordered(inner, np.array(border)) if border else inner

    def hessian(self, gram: Matrix, further: Indices) -> tuple[Matrix, Array]:
        """The loss's Hessian in the masses and in `further` rows of the Gram matrix.

        Also returns the size on which each diagonal entry is rounded.
        """
        plus = np.append(self.slots[:, 0], further)
        minus = np.append(self.slots[:, 1], np.full(len(further), -1))
        diagonal = np.append(gram.diagonal(), 0)
        sizes = diagonal[plus] + diagonal[minus]
        return combine(gram, plus, minus), sizes

    def clusters(self, gram: Matrix) -> Indices:
        """Labels below len(atoms) for groups of atoms that hardly affect each other."""
        atoms, count = self.atoms, len(self.atoms.points)
        norms = np.sqrt(gram.diagonal()[:count])
        if isinstance(gram, np.ndarray):
            i, j = (np.abs(gram[:count, :count]) > LINKED * norms[:, None] * norms).nonzero()
            i, j = i[i < j], j[i < j]
        else:
            entries = sparse.triu(gram[:count, :count], 1, format="coo")
            strong = np.abs(entries.data) > LINKED * norms[entries.row] * norms[entries.col]
            i, j = entries.row[strong], entries.col[strong]
        first, second = atoms.owner[i], atoms.owner[j]
        if self.problem.nonnegative:
            pinned = np.flatnonzero(atoms.line != FREE)
            partner = balancing(atoms.line, np.zeros(len(atoms)))[pinned]
            first, second = np.append(first, pinned), np.append(second, partner)
        return components(len(atoms), first, second)


def fit_weights(task: Task, mixture: Mixture) -> Iterate:
    """Minimise over the masses and the background, and drop the atoms that get no mass."""
    return solve_weights(task, Columns(task.problem, mixture.atoms, 0), mixture).pruned()


def solve_weights(
    task: Task,
    columns: Columns,
    start: Mixture,
    clusters: Indices | None = None,
    surcharge: Array | float = 0.0,
) -> Iterate:
    """Newton's method, with a quadratic program a step. `surcharge` is added to the costs."""
    problem, atoms, mass, background = task.problem, start.atoms, start.mass, start.background
    loss, basis, count = problem.loss, problem._basis, len(atoms)
    quadratic = is_quadratic(loss)
    costs = atoms.costs(problem.norm) + surcharge
    fitted = task.fixed + columns.data(mass, background)
    u = -loss.gradient(fitted)
    units = np.full(count, problem.norm.alpha) if problem.nonnegative else costs
    target = max(EXACTNESS * task.tol, 8 * EPS)
    program, least, idle = None, np.inf, 0
    for _ in range(MOST_STEPS):
        slopes = costs - atoms.pair(columns.responses.adjoint(u, 0)[0])
        net = reduced(slopes, balancing(atoms.line, mass)) / units
        residual = float(np.max(np.where(mass > 0, np.abs(net), -net), initial=0))
        gradient, curvature = np.append(slopes, -(u @ basis)), loss.curvature(fitted)
        if basis.size and u.any():
            imbalance = np.abs(gradient[count:]) / (np.abs(u) @ np.abs(basis) + 1e-300)
            residual = max(residual, float(imbalance.max()))
        least, idle = (residual, 0) if residual < 0.9 * least else (least, idle + 1)
        if residual <= target or idle >= (3 if quadratic else 20):
            break
        if program is None or not quadratic:
            gram = columns.gram(curvature, 0)
            hessian, sizes = columns.hessian(gram, gram.shape[0] + np.arange(-len(background), 0))
            # An atom that no measurement sees still needs a scale.
            sizes = np.maximum(sizes, 1e-30 * sizes[:count].max(initial=0) + 1e-280)
            clusters = columns.clusters(gram) if clusters is None else clusters
            tolerance = np.append(target * units, np.zeros(len(background)))
            program = QuadraticProgram(hessian, sizes, atoms.line, clusters, tolerance)
        step, new_mass = program.solve(gradient, mass)
        change = columns.data(step[:count], step[count:])
        length = step_length(loss, fitted, change, float(costs @ step[:count]))
        if quadratic and _rises(u, curvature, change, costs * step[:count]):
            break
        mass = new_mass if length == 1 else mass + length * (new_mass - mass)
        background, fitted = background + length * step[count:], fitted + length * change
        # Updating u, where that is exact, keeps digits that data − fit would cancel.
        u = u - curvature * change if quadratic else -loss.gradient(fitted)
    return Iterate(atoms, mass, background, fitted, u, residual)


def _rises(u: Array, curvature: Array, change: Array, paid: Array) -> bool:
    """Whether a step clearly raises a quadratic objective, as it can if the Gram matrix is lost."""
    return bool(curvature @ change**2 / 2 > 4 * (np.abs(u) @ np.abs(change) + np.abs(paid).sum()))
