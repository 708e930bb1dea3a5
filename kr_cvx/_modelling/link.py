"""What ties one measure's z and t to a few atoms in a finite program.

Masses count in the conic program's unit, z in `heights` times that, and t in α times that. See
docs/method/models.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.conic import Answer, Conic, Extension
from kr_cvx._geometry.boundary import GRAZING
from kr_cvx._geometry.domain import walls_of
from kr_cvx._geometry.measure import Measure
from kr_cvx._modelling.outline import Slots
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._util.arrays import Array, Indices, Mask

DUST = 1e-8  # A sliding atom with less mass is not in use.
NEGLIGIBLE = 1e-15  # A response below this share of its measurement's height is left out.
LEAST_PRICE = 1e-12  # Relative to the largest q that u could give. It stands in for a τ of zero.
SHARE = 0.01  # Of the tolerance: what each margin of a proof may cost.


@dataclass(frozen=True)
class Duals:
    """The prices on z, on t and on each line's mass, in one unit of the objective."""

    u: Array
    tau: float
    profits: Array


@dataclass(frozen=True)
class Reading:
    """What an answer says about one measure."""

    atoms: Atoms
    mass: Array
    loss: Array  # What a unit more of each atom would cost, as a share of the objective.
    duals: Duals
    slack: float  # The sum of the differences between z and what the atoms give.
    cost: float  # That of the atoms, in the unit of t.
    leverage: float = 1.0  # τ·t over the objective, if that is above 1.

    @property
    def used(self) -> Mask:
        """The atoms that the optimum uses. An interior point leaves some dust on all others."""
        return self.mass > self.loss


@dataclass(frozen=True)
class PricedDual(DualFunction):
    """A dual function whose lines' profits come from a conic solver. Its u is over `price`."""

    profits: Array = None  # type: ignore[assignment]
    price: float = 1.0


@dataclass(frozen=True)
class Sliding:
    """The atoms that may move: their local model, their last masses, and their longest steps."""

    model: LocalModel
    mass: Array
    radius: Array


class Link:
    """One measure's part in the finite programs."""

    def __init__(self, slots: Slots, conic: Conic, density: float | None, tol: float) -> None:
        self.pricing = pricing = replace(slots.pricings[0], density=density)
        self.z, (self.t,), self.heights = (
            conic.columns(slots.z),
            conic.columns(slots.t),
            slots.heights,
        )
        self.unit, self.tol = float(conic.units[self.z[-1]]), tol
        self.fixed = pricing.operator.forward(pricing.reference) / (self.heights * self.unit)
        self.stays = pricing.at_reference()[0]
        self.held = pricing.reference.weights[self.stays.line] / self.unit

    def attach(
        self,
        program: Extension,
        atoms: Atoms,
        slack_price: float | None,
        sliding: Sliding | None = None,
    ) -> Attached:
        """Add z = K·reference + Σ mass·K·atom and t ≥ Σ mass·cost to a program.

        z may miss at the `slack_price`. With `sliding`, the first atoms may move too.
        """
        cost, count = self.pricing.cost, len(atoms)
        masses, signs = program.nonnegative(count)
        link, budget = program.equations(self.fixed), program.inequalities(np.zeros(1))
        lines, pinned = program.equations(self.held), np.flatnonzero(atoms.line != FREE)
        program.add(link, self.z, -1.0)
        program.add(budget, self.t, 1.0)
        program.add(budget, masses, -atoms.costs(cost) / cost.alpha)
        program.add(
            lines[np.searchsorted(self.stays.line, atoms.line[pinned])], masses[pinned], -1.0
        )
        slack = program.nonnegative(2 * len(link) * bool(slack_price), slack_price or 0)[0]
        program.add(link[:, None][: len(slack)], slack.reshape(-1, 2), [1.0, -1.0])

        owner, directions, moments = np.arange(0), np.empty((0, *atoms.ends.shape[1:])), masses[:0]
        if sliding:
            owner, directions, moments = self._allow_moves(program, masses, sliding)
            directions = directions.reshape(-1, *atoms.ends.shape[1:])
            steps = directions * self.pricing.operator.resolution
            self._keep_inside(
                program, atoms.ends[: len(sliding.mass)], masses, owner, steps, moments
            )
            slopes = cost.derivatives(atoms.shift)[0][owner] * atoms.is_dipole[owner, None]
            program.add(
                budget, moments, -np.sum(slopes * (steps[:, 0] - steps[:, 1]), 1) / cost.alpha
            )
        columns = self.columns(atoms, owner, directions)
        program.add(link[columns.col], np.append(masses, moments)[columns.row], columns.data)
        return Attached(
            self, atoms, masses, signs, link, budget, lines, slack, owner, directions, moments
        )

    def columns(self, atoms: Atoms, owner: Indices, directions: Array) -> sparse.coo_array:
        """As rows, the z of each atom, and then its derivative in each direction of an owner."""
        operator, order = self.pricing.operator, int(len(owner) > 0)
        if not len(atoms.points):
            return sparse.coo_array((len(atoms), operator.size))
        weights = atoms.combination(owner, directions * operator.resolution)
        rows = sparse.coo_array(weights @ operator.respond(atoms.points, order).matrix(order))
        values = rows.data / self.heights[rows.col]
        kept = np.abs(values) > NEGLIGIBLE
        return sparse.coo_array((values[kept], (rows.row[kept], rows.col[kept])), shape=rows.shape)

    def _allow_moves(
        self, program: Extension, masses: Indices, sliding: Sliding
    ) -> tuple[Indices, Array, Indices]:
        """Variables ν = mass·step along each free axis, with |step| ≤ radius.

        A step costs mass·curvature·step²/2, taken at the last mass.
        """
        model = sliding.model
        owner, axis = np.nonzero(model.loose)
        stiffness = np.abs(model.curvatures[owner, axis]) / sliding.mass[owner]
        moments = program.variables(len(owner), curvature=stiffness)
        bounds = program.inequalities(np.zeros(2 * len(owner))).reshape(-1, 2)
        program.add(bounds, masses[owner, None], sliding.radius[owner, None])
        program.add(bounds, moments[:, None], [1.0, -1.0])
        return owner, model.axes[owner, :, axis], moments

    def _keep_inside(
        self,
        program: Extension,
        ends: Array,
        masses: Indices,
        owner: Indices,
        steps: Array,
        moments: Indices,
    ) -> None:
        """Limit the moves towards each wall within their reach to its depth."""
        count, d = len(ends), ends.shape[2]
        depths, normals, _ = walls_of(self.pricing.domain, ends.reshape(-1, d))
        depths = depths.reshape(count, 2, depths.shape[1])
        normals = normals.reshape(*depths.shape, d)
        rates, reach = np.einsum("nekd,ned->nek", normals[owner], steps), np.zeros(depths.shape)
        np.add.at(reach, owner, np.abs(rates))
        near = reach > np.maximum(depths, GRAZING * self.pricing.operator.resolution.max())
        rows = np.zeros(near.shape, dtype=np.intp)
        rows[near] = program.inequalities(np.zeros(near.sum()))
        program.add(
            rows[near], masses[np.nonzero(near)[0]], np.maximum(depths, 0)[near] / reach[near]
        )
        met = near[owner]
        program.add(rows[owner][met], moments[np.nonzero(met)[0]], -rates[met] / reach[owner][met])

    def dual(self, reading: Reading) -> PricedDual:
        """The reading's dual function, against the cost at a price just below τ.

        Just below, so that a bound can come out below τ where no atom pays.
        """
        duals, pricing = reading.duals, self.pricing
        least = LEAST_PRICE * float(np.abs(duals.u) @ self.heights) / pricing.cost.alpha
        price = max(duals.tau * (1 - 2 * SHARE * self.tol / reading.leverage), least, 1e-100)
        profits = np.append(np.full(len(pricing.reference), np.inf), 0)
        profits[self.stays.line] = duals.profits / price
        return PricedDual(pricing, duals.u / price, reading.atoms[reading.used], profits, price)

    def local_model(self, atoms: Atoms, reading: Reading) -> LocalModel:
        """The quadratic model of ⟨q, atom⟩ − τ·cost, in the objective's unit."""
        dual = self.dual(reading)
        jets, multiplier = dual(atoms.points, 2), reading.duals.tau / dual.price
        model = LocalModel.around(self.pricing, atoms, jets, multiplier)
        return replace(model, curvatures=dual.price * model.curvatures)

    def miss(self, measure: Measure, answer: Answer) -> tuple[Array, float]:
        """K·measure less an answer's z, and the size beside which that is small or not."""
        z = self.pricing.operator.forward(measure) / (self.heights * self.unit)
        sizes = np.concatenate([z, self.fixed, measure.weights / self.unit, [1e-3]])
        return z - answer.x[self.z], float(np.abs(sizes).max())


@dataclass(frozen=True)
class Attached:
    """Where a link's variables and rows stand in one program."""

    link: Link
    atoms: Atoms
    masses: Indices
    signs: Indices
    z_rows: Indices
    t_row: Indices
    line_rows: Indices
    slack: Indices
    owner: Indices
    directions: Array
    moments: Indices

    def read(self, answer: Answer, size: float) -> Reading:
        """The atoms where they have moved, their masses, and the duals, at an objective's size."""
        link, x, y = self.link, answer.x, answer.y
        mass, steps = np.maximum(x[self.masses], 0), np.zeros(self.atoms.ends.shape)
        lengths = np.clip(x[self.moments] / np.maximum(mass[self.owner], 1e-300), -1, 1)
        np.add.at(steps, self.owner, lengths[:, None, None] * self.directions)
        tau = max(float(y[self.t_row][0]), 0) / link.pricing.cost.alpha
        duals = Duals(y[self.z_rows] / link.heights, tau, y[self.line_rows])
        slack = np.abs(np.diff(x[self.slack].reshape(-1, 2))).sum()
        atoms = link.pricing.moved(self.atoms, steps) if len(self.owner) else self.atoms
        cost = mass @ atoms.costs(link.pricing.cost) / link.pricing.cost.alpha
        loss = y[self.signs] / size
        if len(self.owner):  # The bounds on its steps hold a mover's mass above zero too.
            loss[self.owner] = np.maximum(loss[self.owner], DUST)
        leverage = max(float(y[self.t_row][0] * cost) / size, 1.0)
        return Reading(atoms, mass, loss, duals, float(slack), float(cost), leverage)
