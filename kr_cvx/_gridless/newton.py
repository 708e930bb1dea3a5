"""The damped Newton step in positions and masses together."""

import numpy as np
from scipy import sparse

from kr_cvx._gridless.iterate import Iterate
from kr_cvx._gridless.masses import Columns, balancing, newton_solver
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import LocalModel
from kr_cvx._util.arrays import Array, Indices, Mask, Matrix, sums
from kr_cvx._util.linalg import add_entries

LONGEST_STEP = 0.75  # In resolutions.
CORRECTIONS = 3


class NewtonSystem:
    """Gauss-Newton's Hessian, plus each atom's local model made convex, plus damping.

    At an optimum every atom sits on a maximum, so this is the exact Hessian there. The variables
    are the masses, then the free coordinates, then the background. A coordinate enters as the
    moment sign·mass·displacement, whose response is a row of the Gram matrix. On a slanted or
    curved wall, coordinates and rows are turned to lie along it. Damping charges
    α·(δmass²/mass + mass·δx²), with x in resolutions.
    """

    def __init__(
        self, columns: Columns, gram: Matrix, iterate: Iterate, model: LocalModel, damping: Array
    ) -> None:
        task, atoms, mass = columns.task, iterate.atoms, iterate.mass
        count, d, points = len(atoms), task.operator.dimension, len(atoms.points)
        self.columns, self.iterate, self.face = columns, iterate, model.face
        self.free = free = model.face.free & (mass > 0)[:, None]
        self.place = place = count - 1 + np.cumsum(free).reshape(free.shape)
        unit = np.outer([1, -1], task.operator.resolution).ravel()
        weight = np.where(mass > 0, mass, 1)
        self.moment = weight[:, None] * unit  # Of a step of one resolution.
        rows = (atoms.slots[:, :, None] + points * np.arange(1, d + 1)).reshape(count, 2 * d)
        self.rows = np.append(rows[free], points * (d + 1) + np.arange(len(iterate.background)))
        self.turn = None
        if model.face.frames is not None:
            self.turn = _turn(model.face.frames * unit[:, None] / unit, rows, free, gram.shape[0])
            gram = self.turn @ (self.turn @ gram).T
        self.gauss_newton, sizes = columns.hessian(gram, self.rows)

        damping = task.cost.alpha * damping
        stiffness = model.stiffness(LONGEST_STEP) + damping[:, None]
        axes = model.face.into(model.axes)
        own = np.einsum("nik,nk,njk->nij", axes, stiffness, axes)
        own /= weight[:, None, None] * np.outer(unit, unit)
        n, i, j = np.nonzero(free[:, :, None] & free[:, None])
        masses = np.arange(count)
        hessian = add_entries(
            self.gauss_newton,
            np.append(masses, place[n, i]),
            np.append(masses, place[n, j]),
            np.append(damping / weight * ~atoms.stays, own[n, i, j]),
        )
        partner = np.append(balancing(atoms.line, mass), np.full(len(self.rows), FREE))
        varies = np.ones(len(partner), dtype=bool)
        varies[:count] = (mass > 0) & (partner[:count] != masses)
        sizes = np.maximum(sizes, hessian.diagonal()) + 1e-280
        self.solve = newton_solver(hessian, sizes, np.flatnonzero(varies), partner)
        self.gradient = np.zeros(len(partner))
        self.gradient[place[free]] = -(model.face.into(model.gradient) / unit)[free]

    def step(self, clusters: Indices, corrected: bool) -> Array:
        """The step in the positions, shape (n, 2d), in resolutions.

        When the fit counts for much, the objective is a narrow, curved valley that a straight step
        soon leaves. A corrected step bends, so that the fit changes as the linear model promised.
        """
        solution = self.solve(self.gradient)
        last = self._size(solution, clusters)
        for _ in range(CORRECTIONS if corrected else 0):
            change = self.solve(self.gradient + self._bend(solution)) - solution
            size = self._size(change, clusters)
            converging = size < last / 2
            if not converging.any():
                break
            owner = np.append(np.arange(len(clusters)), np.nonzero(self.free)[0])
            change[: len(owner)] *= converging[clusters[owner]]
            solution, last = solution + change, size * converging
        step = self._positions(solution)
        longest = np.abs(step).max(axis=1, keepdims=True)
        return step * (LONGEST_STEP / np.maximum(longest, LONGEST_STEP))

    def _positions(self, solution: Array) -> Array:
        along = self.free * solution[np.where(self.free, self.place, 0)] / self.moment
        return self.face.out_of(along)

    def _size(self, solution: Array, clusters: Indices) -> Array:
        return sums(clusters, self.iterate.mass * (self._positions(solution) ** 2).sum(axis=1))

    def _bend(self, solution: Array) -> Array:
        """The gradient of the loss that the linear model misses after this step."""
        columns, old, task = self.columns, self.iterate, self.columns.task
        count, terms = len(old.atoms), len(old.background)
        moved: Atoms = task.pricing.moved(old.atoms, self._positions(solution))
        background = solution[len(solution) - terms :]
        change = Columns(task, moved, 0).data(old.mass + solution[:count], background)
        change -= columns.data(old.mass, np.empty(0))
        products = columns.products(task.loss.curvature(old.fitted) * change, 1)
        products = products if self.turn is None else self.turn @ products
        actual = np.append(old.atoms.pair(products[: len(old.atoms.points)]), products[self.rows])
        return actual - self.gauss_newton @ solution


def _turn(frames: Array, rows: Indices, free: Mask, size: int) -> sparse.csr_array:
    """The matrix that turns the `rows` of the free coordinates into their frames."""
    n, i, j = np.nonzero(frames * free[:, None])
    others = np.delete(np.arange(size), rows[free])
    places = np.append(others, rows[n, j]), np.append(others, rows[n, i])
    return sparse.csr_array(
        (np.append(np.ones(len(others)), frames[n, i, j]), places), (size, size)
    )
