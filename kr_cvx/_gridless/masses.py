"""The exact masses for a given set of atoms, by an active-set method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from kr_cvx._gridless.iterate import Iterate, Mixture, Task
from kr_cvx._losses.losses import is_quadratic, step_length
from kr_cvx._operators.responses import Responses
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, Matrix
from kr_cvx._util.limits import check_time
from kr_cvx._util.linalg import RIDGE, best_format, bordered, combine, components, factorise

LINKED = 0.02  # Atoms whose responses correlate this much belong to one cluster.
EXACTNESS = 1e-3  # The masses' slopes are brought to this share of the tolerance.
MOST_STEPS = 200
MISJUDGED = 0.3  # A rough Hessian serves while it errs by less than this share.


def balancing(line: Indices, mass: Array) -> Indices:
    """For each atom, the heaviest atom of its line, which gives what it takes; FREE if none."""
    heaviest = np.full(line.max(initial=FREE) + 2, FREE)
    if len(heaviest) > 1:
        order = np.argsort(mass, kind="stable")
        last = np.zeros_like(heaviest)
        np.maximum.at(last, line[order], np.arange(len(order)))
        heaviest[:-1] = order[last[:-1]]
    return heaviest[line]


def reduced(gradient: Array, partner: Indices) -> Array:
    """The slope along each variable when its partner makes up for it."""
    return gradient - (partner != FREE) * gradient[partner]


def newton_solver(
    hessian: Matrix, sizes: Array, variables: Indices, partner: Indices
) -> Callable[[Array], Array]:
    """The map from a gradient to the best step in `variables`, each balanced by its partner."""
    if not len(variables):
        return np.zeros_like
    minus = partner[variables]
    solve = factorise(
        combine(hessian, variables, minus), sizes[variables] + np.append(sizes, 0)[minus]
    )

    def step(gradient: Array) -> Array:
        own = solve(-reduced(gradient, partner)[variables])
        whole = np.zeros(len(gradient) + 1)
        whole[variables] = own
        np.subtract.at(whole, minus, own)
        return whole[:-1]

    return step


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise gᵀd + dᵀHd/2 over changes d that keep masses ≥ 0 and each line's total.

    The masses come first; the variables after them are unconstrained. H may be singular.
    """

    hessian: Matrix
    sizes: Array  # The scale of each diagonal entry's rounding.
    line: Indices
    clusters: Indices  # Masses in different clusters interact weakly.
    tolerance: Array  # The slopes that count as zero.

    def solve(self, gradient: Array, mass: Array) -> tuple[Array, Array]:
        """The change in all variables, and the new masses, which are exactly zero if unused."""
        count, extra = len(mass), len(gradient) - len(mass)
        line = np.append(self.line, np.full(extra, FREE))
        values = np.append(mass, np.zeros(extra))
        bounded = np.arange(len(gradient)) < count
        change, slopes = np.zeros(len(gradient)), gradient
        clusters = np.append(self.clusters, np.full(extra, count))
        for _ in range(4 * count + 20):
            free, partner = (values > 0) | ~bounded, balancing(line, values)
            entering = ~free & (reduced(slopes, partner) < -self.tolerance)
            if change.any() and not entering.any():
                break
            step, moved = self._descend(slopes, values, free | entering, line, clusters)
            new_slopes = slopes + self.hessian @ step
            if np.abs(new_slopes).max() * EPS > np.abs(gradient).max():
                break  # Rounding has left the Hessian indefinite, and the steps run away.
            if step @ reduced(slopes + new_slopes, partner) < 0:
                change, values, slopes = change + step, moved, new_slopes
            elif clusters.any():
                clusters = np.zeros_like(clusters)  # One step length for all cannot go uphill.
            else:
                break
        return change, values[:count]

    def misjudges(self, step: Array, actual: float) -> bool:
        """Whether the Hessian is far from the `actual` curvature along a step."""
        expected, rounding = step @ (self.hessian @ step), 100 * RIDGE * (self.sizes @ step**2)
        return abs(actual - expected) > MISJUDGED * expected + rounding

    def _descend(
        self, slopes: Array, values: Array, free: Mask, line: Indices, clusters: Indices
    ) -> tuple[Array, Array]:
        """Go towards the minimum over the free variables, and fix each mass that reaches zero.

        Every cluster takes its own step length, so one factorisation fixes a mass in each.
        """
        count, total = len(self.line), np.zeros(len(values))
        while True:
            check_time()
            partner = balancing(line, values)
            variables = np.flatnonzero(free & (partner != np.arange(len(values))))
            step = newton_solver(self.hessian, self.sizes, variables, partner)(slopes)
            blocking = np.flatnonzero(values[:count] + step[:count] < 0)
            if not len(blocking):
                return total + step, values + step
            room = values[blocking] / -step[blocking]
            length = np.ones(count + 1)
            np.minimum.at(length, clusters[blocking], room)
            stopped = blocking[room <= length[clusters[blocking]]]
            step *= length[clusters]
            values = values + step
            values[:count] = np.maximum(values[:count], 0)
            values[stopped], free[stopped] = 0, False
            total += step
            slopes = slopes + self.hessian @ step


@dataclass
class Columns:
    """The responses of some atoms, and their inner products under the loss's curvature."""

    task: Task
    atoms: Atoms
    order: int  # 0 for the masses alone, 2 if the atoms are to slide.

    @cached_property
    def responses(self) -> Responses:
        return self.task.operator.respond(self.atoms.points, self.order)

    @cached_property
    def _short(self) -> Responses:
        """The responses from which the Gram matrix is made."""
        return self.task.operator.shortened(self.responses)

    @property
    def is_rough(self) -> bool:
        """Whether the Gram matrix leaves out the responses' tails."""
        return self._short is not self.responses

    def keep_tails(self) -> None:
        """Make the Gram matrix exact from now on."""
        vars(self)["_short"] = self.responses
        vars(self).pop("_constant_gram", None)

    def data(self, mass: Array, background: Array) -> Array:
        """What these masses and background coefficients add to the fit."""
        data = self.responses.apply(self.atoms.sign * mass[self.atoms.owner])
        return data + self.task.background.basis @ background if len(background) else data

    def products(self, vector: Array, order: int, responses: Responses | None = None) -> Array:
        """A vector's inner products with the rows of `gram`."""
        jets = (responses or self.responses).adjoint(vector, order)
        return np.concatenate(
            [*(jet.T.ravel() for jet in jets), vector @ self.task.background.basis]
        )

    def gram(self, curvature: Array, order: int) -> Matrix:
        """`Responses.gram` of at least this order, bordered by the background's terms."""
        return self._constant_gram if is_quadratic(self.task.loss) else self._gram(curvature, order)

    @cached_property
    def _constant_gram(self) -> Matrix:
        """Under least squares one matrix serves the masses and every try at sliding."""
        loss = self.task.loss
        return self._gram(loss.curvature(loss.data.ravel()), min(self.order, 1))

    def _gram(self, curvature: Array, order: int) -> Matrix:
        seen = len(self.atoms.points) > 0
        inner = best_format(self._short.gram(curvature, order)) if seen else np.empty((0, 0))
        basis = self.task.background.basis
        border = [self.products(curvature * column, order, self._short) for column in basis.T]
        return bordered(inner, np.array(border)) if border else inner

    def hessian(self, gram: Matrix, further: Indices) -> tuple[Matrix, Array]:
        """The loss's Hessian in the masses and in `further` rows of the Gram matrix.

        Also returns the size on which each diagonal entry is rounded.
        """
        plus = np.append(self.atoms.slots[:, 0], further)
        minus = np.append(self.atoms.slots[:, 1], np.full(len(further), -1))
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
        if len(pinned := np.flatnonzero(atoms.line != FREE)):
            partner = balancing(atoms.line, np.zeros(len(atoms)))[pinned]
            first, second = np.append(first, pinned), np.append(second, partner)
        return components(len(atoms), first, second)


def unfitted(task: Task, mixture: Mixture) -> Iterate:
    """The mixture with its fit, as it stands."""
    fitted = task.fixed + Columns(task, mixture.atoms, 0).data(mixture.mass, mixture.background)
    u = -task.loss.gradient(fitted)
    return Iterate(mixture.atoms, mixture.mass, mixture.background, fitted, u, np.inf)


def fit_masses(task: Task, mixture: Mixture) -> Iterate:
    """Minimise over the masses and the background, and drop the atoms that get no mass."""
    return solve_masses(task, Columns(task, mixture.atoms, 0), mixture).pruned()


def solve_masses(
    task: Task,
    columns: Columns,
    start: Mixture,
    clusters: Indices | None = None,
    surcharge: Array | float = 0.0,
) -> Iterate:
    """Newton's method, with a quadratic program a step. `surcharge` is added to the costs."""
    atoms, mass, background = start.atoms, start.mass, start.background
    loss, basis, count = task.loss, task.background.basis, len(atoms)
    quadratic = is_quadratic(loss)
    costs = atoms.costs(task.cost) + surcharge
    fitted = task.fixed + columns.data(mass, background)
    u = -loss.gradient(fitted)
    units = atoms.units(task.cost)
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
        if columns.is_rough and program.misjudges(step, float(curvature @ change**2)):
            columns.keep_tails()
            program, least = None, np.inf
            continue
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
