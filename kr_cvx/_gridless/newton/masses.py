"""The best masses for a given set of atoms, by Newton's method with a quadratic program a step."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from kr_cvx._gridless.newton.iterate import Iterate, Mixture, Task
from kr_cvx._gridless.newton.programs import (
    ActiveSetMethod,
    Proximal,
    Variables,
    balancing,
    breach,
    reduced,
)
from kr_cvx._losses.losses import step_length
from kr_cvx._operators.responses import Responses
from kr_cvx._pricing.atoms import FREE, OPPOSITE, Atoms
from kr_cvx._util.arrays import EPS, Array, Indices, Matrix, cached_property
from kr_cvx._util.limits import check_memory
from kr_cvx._util.linalg import Factored, best_format, bordered, components

LINKED = 0.02  # Atoms whose responses correlate this much belong to one cluster.
EXACTNESS = 1e-3  # The masses' slopes are brought to this share of the tolerance.
MOST_STEPS = 200
# From this many points, and this many to a measurement, the Gram matrix is left as a product.
CROWD, CROWDING = 300, 2


def is_crowd(points: int, measurements: int) -> bool:
    """Whether the points are many, and many more than the measurements can tell apart."""
    return points > max(CROWD, CROWDING * measurements)


@dataclass
class Columns:
    """The responses of some atoms, and their inner products under the loss's curvature."""

    task: Task
    atoms: Atoms
    order: int  # 0 for the masses alone, 2 if the atoms are to slide.
    _last: tuple[Array, tuple[Array, ...]] | None = field(default=None, init=False)
    _last_gram: tuple[Array, int, Matrix] | None = field(default=None, init=False)

    @cached_property
    def responses(self) -> Responses:
        return self.task.operator.respond(self.atoms.points, self.order)

    @cached_property
    def _short(self) -> Responses:
        """The responses from which the Gram matrix is made."""
        if self.task.is_uneven:
            return self.responses
        return self.task.operator.shortened(self.responses)

    @property
    def is_rough(self) -> bool:
        """Whether the Gram matrix leaves out the responses' tails."""
        return self._short is not self.responses

    def keep_tails(self) -> None:
        """Make the Gram matrix exact from now on."""
        vars(self)["_short"] = self.responses
        self._last_gram = None

    def data(self, mass: Array, background: Array) -> Array:
        """What these masses and background coefficients add to the fit."""
        data = self.responses.apply(self.atoms.sign * mass[self.atoms.owner])
        return data + self.task.background.basis @ background if len(background) else data

    def dual(self, u: Array, order: int) -> tuple[Array, ...]:
        """K*u at the atoms' points, with derivatives up to this order or more."""
        if self._last is None or self._last[0] is not u or len(self._last[1]) <= order:
            self._last = u, self.responses.adjoint(u, order)
        return self._last[1]

    def products(self, vector: Array, order: int, responses: Responses | None = None) -> Array:
        """A vector's inner products with the rows of `gram`."""
        jets = (responses or self.responses).adjoint(vector, order)
        return np.concatenate(
            [*(jet.T.ravel() for jet in jets), vector @ self.task.background.basis]
        )

    def gram(self, curvature: Array, order: int) -> Matrix:
        """`Responses.gram` of at least this order, bordered by the background's terms."""
        last = self._last_gram
        if last is None or last[0] is not curvature or last[1] < order:
            # Under least squares the curvature stays, so one matrix serves the masses and sliding.
            order = max(order, min(self.order, 1) * self.task.is_quadratic)
            last = self._last_gram = curvature, order, self._gram(curvature, order)
        return last[2]

    def _gram(self, curvature: Array, order: int) -> Matrix:
        count, basis = len(self.atoms.points), self.task.background.basis
        if is_crowd(count, len(curvature)):
            needed = 48 * count * (1 + order * self.task.operator.dimension) * len(curvature)
            check_memory(needed, "the Newton system", "use fewer points in the reference")
            rows = self.responses.matrix(order)
            rows = np.vstack([rows.toarray() if sparse.issparse(rows) else rows, basis.T])
            return Factored(np.multiply(rows, np.sqrt(curvature), out=rows))
        # A row of zeros stands in if there is no other, since absent ends must point somewhere.
        inner = self._short.gram(curvature, order) if count else np.zeros([int(not basis.size)] * 2)
        border = [self.products(curvature * column, order, self._short) for column in basis.T]
        return bordered(best_format(inner), np.array(border)) if border else best_format(inner)

    def variables(self, gram: Matrix, rows: Indices, factors: Array) -> Variables:
        """The masses, then further combinations of the Gram matrix's rows, then the background."""
        atoms, terms = self.atoms, self.task.background.rank
        count, width = len(atoms), max(2, rows.shape[1])
        own = np.zeros((count + len(rows) + terms, width), dtype=np.intp)
        signs, further = np.zeros(own.shape), (slice(count, len(own) - terms), slice(rows.shape[1]))
        own[:count, :2], signs[:count, :2] = atoms.slots * atoms.present, OPPOSITE * atoms.present
        own[further], signs[further] = rows, factors
        if terms:
            own[-terms:, 0], signs[-terms:, 0] = gram.shape[0] + np.arange(-terms, 0), 1
        return Variables(gram, own, signs)

    def clusters(self, curvature: Array) -> Indices:
        """Labels below len(atoms) for groups of atoms that hardly affect each other."""
        atoms, count, gram = self.atoms, len(self.atoms.points), self.gram(curvature, 0)
        if isinstance(gram, Factored):
            return np.zeros(len(atoms), dtype=np.intp)
        norms = np.sqrt(LINKED * gram.diagonal()[:count])
        if isinstance(gram, np.ndarray):
            i, j = (np.abs(gram[:count, :count]) > norms[:, None] * norms).nonzero()
            i, j = i[i < j], j[i < j]
        else:
            i = np.repeat(np.arange(count), np.diff(gram.indptr[: count + 1]))
            places = (gram.indices[: len(i)] < i).nonzero()[0]
            i, j = i[places], gram.indices[places]
            strong = np.abs(gram.data[places]) > norms[i] * norms[j]
            i, j = i[strong], j[strong]
        first, second = atoms.owner[i], atoms.owner[j]
        if len(pinned := (atoms.line != FREE).nonzero()[0]):
            partner = balancing(atoms.line, np.zeros(len(atoms)))[pinned]
            first, second = np.concatenate([first, pinned]), np.concatenate([second, partner])
        return components(len(atoms), first, second)

    def program(self, curvature: Array, clusters: Indices | None) -> ActiveSetMethod | Proximal:
        """The quadratic program in the masses and the background."""
        gram, atoms = self.gram(curvature, 0), self.atoms
        variables = self.variables(gram, np.empty((0, 1), dtype=np.intp), np.empty((0, 1)))
        line = np.concatenate([atoms.line, np.full(self.task.background.rank, FREE)])
        if isinstance(gram, Factored):
            return Proximal(variables, line, atoms.units(self.task.cost))
        find = partial(self.clusters, curvature) if clusters is None else lambda: clusters
        return ActiveSetMethod(variables, line, find)


def unfitted(task: Task, mixture: Mixture) -> Iterate:
    """The mixture with its fit, as it stands."""
    fitted = task.fixed + Columns(task, mixture.atoms, 0).data(mixture.mass, mixture.background)
    return Iterate(mixture.atoms, mixture.mass, mixture.background, fitted, task.u(fitted), np.inf)


def fit_masses(task: Task, mixture: Mixture) -> Iterate:
    """Minimise over the masses and the background, and drop the atoms that get no mass."""
    return solve_masses(task, Columns(task, mixture.atoms, 0), mixture).pruned()


def solve_masses(
    task: Task,
    columns: Columns,
    start: Mixture,
    clusters: Indices | None = None,
    surcharge: Array | float = 0.0,
    reduction: float = 0.0,
    enough: float = 0.0,
) -> Iterate:
    """Minimise over the masses and the background. `surcharge` is added to the costs.

    It may stop once the residual has fallen to the share `reduction` of the first, or to `enough`.
    """
    atoms, mass, background = start.atoms, start.mass, start.background
    basis, count, quadratic = task.background.basis, len(atoms), task.is_quadratic
    costs, units = atoms.costs(task.cost) + surcharge, atoms.units(task.cost)
    fitted = task.fixed + columns.data(mass, background)
    u, target = task.u(fitted), exactness(task)
    program, least, idle = None, np.inf, 0
    for step_number in range(MOST_STEPS):
        gradient = costs - atoms.pair(columns.dual(u, columns.order if step_number else 0)[0])
        net = reduced(gradient, balancing(atoms.line, mass)) / units
        residual = float(breach(net, mass > 0).max(initial=0))
        if basis.size:
            pull = u @ basis
            residual = max(residual, np.max(np.abs(pull) / (np.abs(u) @ np.abs(basis) + 1e-300)))
            gradient = np.concatenate([gradient, -pull])
        target = target if step_number else max(target, reduction * residual, enough)
        least, idle = (residual, 0) if residual < 0.9 * least else (least, idle + 1)
        if residual <= target or idle >= (3 if quadratic else 20):
            break
        curvature = task.curvature(fitted)
        if program is None or not quadratic:
            program = columns.program(curvature, clusters)
        tolerance = np.concatenate([target * units, np.zeros(len(background))])
        step, new_mass = program.solve(gradient, mass, tolerance)
        change = columns.data(step[:count], step[count:])
        pushed = curvature * change
        if columns.is_rough and program.misjudges(step, float(pushed @ change)):
            columns.keep_tails()
            program, least = None, np.inf
            continue
        if quadratic:
            if _rises(u, float(pushed @ change), change, costs * step[:count]):
                break
            # Updating u, where that is exact, keeps digits that data − fit would cancel.
            mass, background = new_mass, background + step[count:]
            fitted += change
            u = np.subtract(u, pushed, out=pushed)
            continue
        length = step_length(task.loss, fitted, change, float(costs @ step[:count]))
        mass = new_mass if length == 1 else mass + length * (new_mass - mass)
        background, fitted = background + length * step[count:], fitted + length * change
        u = task.u(fitted)
    return Iterate(atoms, mass, background, fitted, u, float(residual))


def exactness(task: Task) -> float:
    """The residual at which masses count as exact."""
    return max(EXACTNESS * task.tol, 8 * EPS)


def _rises(u: Array, bend: float, change: Array, paid: Array) -> bool:
    """Whether a step clearly raises a quadratic objective, as it can if the Gram matrix is lost."""
    return bend > 8 * np.abs(paid).sum() and bend > 8 * (
        np.abs(u) @ np.abs(change) + np.abs(paid).sum()
    )
