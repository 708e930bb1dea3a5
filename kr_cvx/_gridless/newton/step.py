"""The damped Newton step in positions and masses together."""

import numpy as np

from kr_cvx._gridless.newton.iterate import Iterate
from kr_cvx._gridless.newton.masses import Columns
from kr_cvx._gridless.newton.programs import balancing, reduced, whole_step
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import LocalModel
from kr_cvx._util.arrays import Array, Indices, sums
from kr_cvx._util.linalg import add_entries, factorise

LONGEST_STEP = 0.75  # In resolutions.


class NewtonSystem:
    """Gauss-Newton's Hessian, plus each atom's local model made convex, plus damping.

    At an optimum every atom sits on a maximum, so this is the exact Hessian there. The variables
    are the masses, then the free coordinates, then the background. A coordinate enters as the
    moment sign·mass·displacement, whose response is a row of the Gram matrix. On a slanted or
    curved wall, coordinates and rows are turned to lie along it. Damping charges
    α·(δmass²/mass + mass·δx²), with x in resolutions.
    """

    def __init__(
        self, columns: Columns, iterate: Iterate, model: LocalModel, damping: Array
    ) -> None:
        task, atoms, mass = columns.task, iterate.atoms, iterate.mass
        count, d, points = len(atoms), task.operator.dimension, len(atoms.points)
        self.columns, self.iterate, self.face = columns, iterate, model.face
        self.free = free = model.face.free & (mass > 0)[:, None]
        self.owner, coordinate = free.nonzero()
        unit = np.concatenate([task.operator.resolution, -task.operator.resolution])
        weight = np.where(mass > 0, mass, 1)
        self.moment = weight[self.owner] * unit[coordinate]  # Of a step of one resolution.
        rows = (atoms.slots[:, :, None] + points * np.arange(1, d + 1)).reshape(count, 2 * d)
        if model.face.frames is None:
            rows, factors = rows[free][:, None], np.ones((len(coordinate), 1))
        else:
            rows = rows[self.owner]
            factors = model.face.frames[self.owner, :, coordinate] * unit / unit[coordinate, None]
        gram = columns.gram(task.curvature(iterate.fitted), 1)
        self.variables = columns.variables(gram, rows, factors)

        others = np.full(len(self.variables.rows) - count, FREE)
        self.partner = np.concatenate([balancing(atoms.line, mass), others])
        varies = self.partner != np.arange(len(self.partner))
        varies[:count] &= mass > 0
        self.varying = varies.nonzero()[0]
        hessian, sizes = self.variables.balanced(self.varying, self.partner)

        damping, axes = task.cost.alpha * damping, model.face.into(model.axes)
        stiffness = model.stiffness(LONGEST_STEP) + damping[:, None]
        own = (axes * stiffness[:, None]) @ axes.mT / (weight[:, None, None] * unit[:, None] * unit)
        masses = self.varying[self.varying < count]
        place = len(masses) - 1 + free.cumsum().reshape(free.shape)
        n, i, j = (free[:, :, None] & free[:, None]).nonzero()
        drag, diagonal = np.append(damping / weight * ~atoms.stays, 0), np.arange(len(masses))
        hessian = add_entries(
            hessian,
            np.concatenate([diagonal, place[n, i]]),
            np.concatenate([diagonal, place[n, j]]),
            np.concatenate([drag[masses] + drag[self.partner[masses]], own[n, i, j]]),
        )
        self._solve = factorise(hessian, np.maximum(sizes, hessian.diagonal()))
        self.gradient = np.concatenate(
            [
                atoms.costs(task.cost) - atoms.pair(columns.dual(iterate.u, 0)[0]),
                -(model.face.into(model.gradient) / unit)[free],
                -(iterate.u @ task.background.basis),
            ]
        )

    def step(self, clusters: Indices, corrections: int) -> tuple[Array, Array, Array]:
        """The steps in the positions (shape (n, 2d), in resolutions), masses and background.

        When the fit counts for much, the objective is a narrow, curved valley that a straight step
        soon leaves. A corrected step bends, so that the fit changes as the linear model promised.
        """
        solution = self._solution(self.gradient)
        last = self._size(solution, clusters) if corrections else 0
        for _ in range(corrections):
            change = self._solution(self.gradient + self._bend(solution)) - solution
            size = self._size(change, clusters)
            converging = size < last / 2
            if not converging.any():
                break
            owners = np.concatenate([clusters, clusters[self.owner]])
            change[: len(owners)] *= converging[owners]
            solution, last = solution + change, size * converging
        step = self._positions(solution)
        longest = np.abs(step).max(axis=1, keepdims=True)
        step *= LONGEST_STEP / np.maximum(longest, LONGEST_STEP)
        return step, solution[: len(step)], solution[len(step) + len(self.owner) :]

    def _solution(self, gradient: Array) -> Array:
        step = self._solve(-reduced(gradient, self.partner)[self.varying])
        return whole_step(step, self.varying, self.partner)

    def _positions(self, solution: Array) -> Array:
        along = np.zeros(self.free.shape)
        along[self.free] = solution[len(along) :][: len(self.moment)] / self.moment
        return self.face.out_of(along)

    def _size(self, solution: Array, clusters: Indices) -> Array:
        positions = self._positions(solution)
        return sums(clusters, self.iterate.mass * np.vecdot(positions, positions))

    def _bend(self, solution: Array) -> Array:
        """The gradient of the loss that the linear model misses after this step."""
        columns, old, task = self.columns, self.iterate, self.columns.task
        count, terms = len(old.atoms), len(old.background)
        moved: Atoms = task.pricing.moved(old.atoms, self._positions(solution))
        background = old.background + solution[len(solution) - terms :]
        change = Columns(task, moved, 0).data(old.mass + solution[:count], background)
        change -= old.fitted - task.fixed
        products = columns.products(task.curvature(old.fitted) * change, 1)
        return self.variables.matrix @ products - self.variables.bend(solution)
