"""What ties one measure's z and t to a few atoms in a finite program.

All numbers here are in the units of the measure's `Frame`. See docs/method/solving-models.md.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._geometry.boundary import GRAZING
from kr_cvx._geometry.domain import walls_of
from kr_cvx._geometry.measure import Measure
from kr_cvx._outline.scaled import Frame
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._pricing.dual import DualFunction, LocalModel
from kr_cvx._util.arrays import Array, Indices, Mask, sums


@dataclass(frozen=True)
class LinkDuals:
    """The prices on z, on t and on each line's mass, in one unit of the objective."""

    u: Array
    tau: float
    profits: Array


@dataclass(frozen=True)
class Reading:
    """What an answer says about one measure."""

    atoms: Atoms
    mass: Array
    amount: Array  # The mass in each atom's own unit, in which none of its terms is far above 1.
    loss: Array  # What such a unit more would cost, as a share of the objective.
    duals: LinkDuals
    slack: float  # The sum of the differences between z and what the atoms give.
    cost: float  # That of the atoms, in the unit of t.
    leverage: float = 1.0  # τ·t over the objective, if that is above 1.

    @property
    def used(self) -> Mask:
        """The atoms that the optimum uses. An interior point leaves some dust on all others."""
        return self.amount > self.loss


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

    @property
    def count(self) -> int:
        return len(self.mass)


@dataclass(frozen=True)
class Tilt:
    """The term −⟨weights, z⟩ of an objective, in which the slack has no part.

    Mass that appears gets a `discount`, so that q stays that far below its cost.
    """

    weights: Array
    discount: float


class Link:
    """One measure's part in the finite programs.

    `exact` searches and proves. `pricing` is the same with the frame's lengths as its resolution,
    and serves to slide atoms and to tell them apart.
    """

    large = 4.0  # An atom with a larger term gets a unit of its own.
    dust = 1e-8  # A sliding atom with less mass is not in use.
    negligible = 1e-15  # A smaller response is left out.
    least_price = (
        1e-12  # Relative to the largest q that u could give. It stands in for a τ of zero.
    )
    share = 0.01  # Of the tolerance: what each margin of a proof may cost.

    def __init__(self, frame: Frame, density: float | None, tol: float) -> None:
        self.frame = frame
        self.tol = tol
        self.exact = replace(frame.unknown.pricing, density=density)
        zoomed = copy.copy(self.exact.operator)
        zoomed.resolution = frame.lengths
        self.pricing = replace(self.exact, operator=zoomed)
        self.z = frame.z
        self.t = frame.t
        self.heights = frame.responses
        self.unit = frame.mass
        reference = self.pricing.reference
        self.fixed = frame.scaled(zoomed.forward(reference))
        self.stays = self.pricing.at_reference()[0]
        self.held = reference.weights[self.stays.line] / self.unit

    def attach(
        self,
        program: Extension,
        atoms: Atoms,
        slack_price: float,
        sliding: Sliding | None = None,
        tilt: Tilt | None = None,
    ) -> Attached:
        """Add z = K·reference + Σ mass·K·atom and t ≥ Σ mass·cost to a program.

        z may miss at the `slack_price`, unless that is zero. With `sliding`, the first atoms may
        move too.
        """
        cost = self.pricing.cost
        count = len(atoms)
        owner = np.arange(0)
        directions = np.empty((0, *atoms.ends.shape[1:]))
        stiffness = np.empty(0)
        if sliding:  # A step costs mass·curvature·step²/2, taken at the last mass.
            owner, axis = np.nonzero(sliding.model.loose)
            directions = sliding.model.axes[owner, :, axis].reshape(-1, *atoms.ends.shape[1:])
            stiffness = np.abs(sliding.model.curvatures[owner, axis]) / sliding.mass[owner]
        columns = self.columns(atoms, owner, directions)
        charges, line_tilts = self._charges(columns, atoms, tilt)
        largest = np.abs(charges[:count])
        own = columns.row < count
        np.maximum.at(largest, columns.row[own], np.abs(columns.data[own]))
        units = 1 / np.where(largest > self.large, largest, 1)
        all_units = np.append(units, units[owner])

        masses, signs = program.nonnegative(count, charges[:count] * units)
        moments = program.variables(
            len(owner), charges[count:] * units[owner], stiffness * units[owner] ** 2
        )
        link = program.equations(self.fixed)
        program.add(link, self.z, -1.0)
        entries = columns.data * all_units[columns.row]
        kept = np.abs(entries) > self.negligible
        program.add(
            link[columns.col[kept]], np.append(masses, moments)[columns.row[kept]], entries[kept]
        )
        slack = np.arange(0)
        if slack_price:
            slack = program.nonnegative(2 * len(link), slack_price)[0]
            program.add(link[:, None], slack.reshape(-1, 2), [1.0, -1.0])

        budget = program.inequalities(np.zeros(1))
        program.add(budget, self.t, 1.0)
        program.add(budget, masses, -atoms.costs(cost) * units / cost.alpha)
        lines = program.equations(self.held)
        pinned = np.flatnonzero(atoms.line != FREE)
        program.add(
            lines[np.searchsorted(self.stays.line, atoms.line[pinned])],
            masses[pinned],
            -units[pinned],
        )

        if sliding:  # A moment is mass·step, with |step| ≤ radius.
            bounds = program.inequalities(np.zeros(2 * len(owner))).reshape(-1, 2)
            program.add(bounds, masses[owner, None], sliding.radius[owner, None])
            program.add(bounds, moments[:, None], [1.0, -1.0])
            steps = directions * self.pricing.operator.resolution
            self._keep_inside(
                program, atoms.ends[: len(sliding.mass)], masses, owner, steps, moments
            )
            slopes = cost.derivatives(atoms.shift)[0][owner] * atoms.is_dipole[owner, None]
            rates = np.sum(slopes * (steps[:, 0] - steps[:, 1]), 1)
            program.add(budget, moments, -rates * units[owner] / cost.alpha)
        shift = LinkDuals(
            np.zeros(len(link)) if tilt is None else tilt.weights / self.heights, 0, -line_tilts
        )
        return Attached(
            self,
            atoms,
            units,
            masses,
            signs,
            link,
            budget,
            lines,
            slack,
            owner,
            directions,
            moments,
            shift,
        )

    def columns(self, atoms: Atoms, owner: Indices, directions: Array) -> sparse.coo_array:
        """As rows, the z of each atom, and then its derivative in each direction of an owner."""
        operator = self.pricing.operator
        order = int(len(owner) > 0)
        if not len(atoms.points):
            return sparse.coo_array((len(atoms), operator.size))
        weights = atoms.combination(owner, directions * operator.resolution)
        rows = sparse.coo_array(weights @ operator.respond(atoms.points, order).matrix(order))
        return sparse.coo_array((rows.data / self.heights[rows.col], rows.coords), shape=rows.shape)

    def _charges(
        self, columns: sparse.coo_array, atoms: Atoms, tilt: Tilt | None
    ) -> tuple[Array, Array]:
        """What a tilt costs each row of `columns`, and its dual function at each line.

        A line's options add up to its mass, so they share the tilt's value at the reference.
        """
        if tilt is None:
            return np.zeros(columns.shape[0]), np.zeros(len(self.held))
        at_lines = np.append(self.pricing.at_lines(tilt.weights / self.heights, 0)[0], 0)
        charges = -(columns @ tilt.weights).reshape(-1)
        charges[: len(atoms)] -= at_lines[atoms.line] + tilt.discount * (atoms.line == FREE)
        return charges, at_lines[self.stays.line]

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
        duals = reading.duals
        pricing = self.pricing
        least = self.least_price * float(np.abs(duals.u) @ self.heights) / pricing.cost.alpha
        price = max(duals.tau * (1 - 2 * self.share * self.tol / reading.leverage), least, 1e-100)
        profits = np.append(np.full(len(pricing.reference), np.inf), 0)
        profits[self.stays.line] = duals.profits / price
        return PricedDual(pricing, duals.u / price, reading.atoms[reading.used], profits, price)

    def measure_of(self, reading: Reading, keep_dust: bool = False) -> Measure:
        """The measure of a reading's atoms, in the user's units."""
        lines = reading.atoms.line
        kept = reading.amount > (0 if keep_dust else reading.loss)
        # A line that is dust beside the other masses keeps its options all the same.
        kept |= ~np.isin(lines, [FREE, *lines[kept]]) & (reading.amount > 0)
        atoms = reading.atoms[kept]
        mass = reading.mass[kept] * self.unit
        # The options of a line add up to its mass only as exactly as the solver works.
        weights = np.append(self.exact.reference.weights, 0)
        given = sums(atoms.line % len(weights), mass, len(weights))[atoms.line]
        return self.exact.measure_of(
            atoms, np.where(atoms.line == FREE, mass, weights[atoms.line] * (mass / given))
        )

    def reading_of(self, measure: Measure, u: Array, tau: float) -> Reading:
        """A measure in the user's units as if a program with these duals had found it."""
        atoms, mass = self.frame.unknown.atoms_of(measure)
        mass = mass / self.unit
        cost = self.exact.cost
        costs = atoms.costs(cost)
        gains = atoms.pair(self.exact.operator.adjoint(u, atoms.points, 0)[0]) - tau * costs
        profits = np.full(len(self.exact.reference) + 1, -np.inf)
        np.maximum.at(profits, atoms.line, gains)
        duals = LinkDuals(u, tau, profits[self.stays.line])
        return Reading(
            atoms, mass, mass, np.zeros(len(mass)), duals, 0.0, float(mass @ costs) / cost.alpha
        )

    def searchable(self, reading: Reading) -> PricedDual:
        """The reading's dual function, for the oracle."""
        return replace(self.dual(reading), space=self.exact)

    def local_model(self, atoms: Atoms, reading: Reading) -> LocalModel:
        """The quadratic model of ⟨q, atom⟩ − τ·cost, in the objective's unit."""
        dual = self.dual(reading)
        jets, multiplier = dual(atoms.points, 2), reading.duals.tau / dual.price
        model = LocalModel.around(self.pricing, atoms, jets, multiplier)
        return replace(model, curvatures=dual.price * model.curvatures)


@dataclass(frozen=True)
class Attached:
    """Where a link's variables and rows stand in one program."""

    link: Link
    atoms: Atoms
    units: Array  # Of each atom's mass.
    masses: Indices
    signs: Indices
    z_rows: Indices
    t_row: Indices
    line_rows: Indices
    slack: Indices
    owner: Indices
    directions: Array
    moments: Indices
    shift: LinkDuals  # What a tilt has taken out of the duals.

    def read(self, answer: Answer, size: float) -> Reading:
        """The atoms where they have moved, their masses, and the duals, at an objective's size."""
        link, x, y = self.link, answer.x, answer.y
        alpha = link.pricing.cost.alpha
        amount = np.maximum(x[self.masses], 0)
        mass = amount * self.units
        steps = np.zeros(self.atoms.ends.shape)
        lengths = np.clip(x[self.moments] / np.maximum(amount[self.owner], 1e-300), -1, 1)
        np.add.at(steps, self.owner, lengths[:, None, None] * self.directions)
        atoms = link.pricing.moved(self.atoms, steps) if len(self.owner) else self.atoms
        duals = LinkDuals(
            u=y[self.z_rows] / link.heights + self.shift.u,
            tau=max(float(y[self.t_row][0]), 0) / alpha,
            profits=y[self.line_rows] + self.shift.profits,
        )
        slack = np.abs(np.diff(x[self.slack].reshape(-1, 2))).sum()
        cost = mass @ atoms.costs(link.pricing.cost) / alpha
        loss = y[self.signs] / size
        if len(self.owner):  # The bounds on its steps hold a mover's mass above zero too.
            loss[self.owner] = np.maximum(loss[self.owner], link.dust)
        leverage = max(float(y[self.t_row][0] * cost) / size, 1.0)
        return Reading(atoms, mass, amount, loss, duals, float(slack), float(cost), leverage)

    def along(self, answer: Answer) -> list[Measure]:
        """As in `Attachment`. No line has mass to give."""
        free = self.atoms.line == FREE
        mass = np.maximum(answer.x[self.masses], 0) * self.units * self.link.unit
        atoms = self.atoms[free]
        return [Measure(atoms.points, atoms.sign * mass[free][atoms.owner])]
