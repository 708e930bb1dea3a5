"""A compiled program in good units, which can be extended and solved quickly.

CVXPY compiles a problem once. Columns and rows are then added as plain arrays.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.certificates import Directions, System
from kr_cvx._cvxpy.compiled import ConicProgram
from kr_cvx._cvxpy.duals import Dual
from kr_cvx._cvxpy.restated import through_cvxpy
from kr_cvx._cvxpy.scaling import Units, row_units
from kr_cvx._util.arrays import Array, Indices, Mask
from kr_cvx._util.limits import check_time, deadline


class Reply(Enum):
    """What a solver came back with."""

    SOLUTION = auto()  # However rough.
    FARKAS = auto()  # A certificate that no point is feasible, checked entry by entry.
    RAY = auto()  # A direction x in which the objective may fall for ever. It is not checked.
    NOTHING = auto()


@dataclass(frozen=True)
class Answer:
    """A solver's last iterate in the program's units, with its errors measured afresh.

    The program is: minimise ½xᵀPx + cᵀx with s = b − Ax in the cones. y is the dual of that.
    """

    reply: Reply
    x: Array
    y: Array
    value: float
    lower: float  # About the bound that y gives. `Extension.bound` checks it.
    error: float  # How far s misses the cones, relative to its terms.
    size: float = 1.0  # That of the objective for which the solver was asked.

    @property
    def is_solution(self) -> bool:
        return self.reply is Reply.SOLUTION


class Conic:
    """A program in given units: x = units.columns·x′, and objective = units.objective·value."""

    distant = 100.0  # A bound or a coordinate that is so many units large is far from their scale.
    in_cones = 1e-10  # Duals that miss their cones by more of their own size give no bound.

    def __init__(self, program: ConicProgram, units: Units) -> None:
        self.program = program
        self.units = units
        cones = program.cones
        columns = sparse.diags_array(units.columns)
        self._rows = cones.in_units(row_units(program, units, self.distant))
        self.system = System.of(self._rows @ program.A @ columns, self._rows @ program.b, cones)
        # These two are in the solver's form of the cones.
        self.A = sparse.coo_array(cones.turn_back @ self.system.A)
        self.b: Array = cones.turn_back @ self.system.b
        self.cones = backend.clarabel_cones(cones.dims)
        self.c: Array = program.c * units.columns / units.objective
        self.P = sparse.coo_array(columns @ program.P @ columns / units.objective)
        self.offset = program.offset / units.objective

    @cached_property
    def coefficients(self) -> Array:
        """The sizes of the objective's terms at x = 1."""
        sizes = np.abs(np.append(self.c, self.P.diagonal()))
        return sizes[sizes > 0]

    @property
    def least_coefficient(self) -> float:
        """The smallest of those, and at most 1."""
        return float(self.coefficients.min(initial=1))

    def value(self, x: Array) -> float:
        """The objective."""
        return float(self.offset + x @ (self.P @ x) / 2 + self.c @ x)

    def point(self, x: Array) -> Array:
        """The program's own part of a solver's x, in the user's units."""
        return self.units.columns * x[: len(self.c)]

    def duals(self, y: Array) -> Array:
        """The program's own part of a solver's y, in the user's units."""
        turned = self.program.cones.turn_back @ y[: len(self.b)]
        return self.units.objective * (self._rows.T @ turned)

    def scaled_duals(self, y: Array) -> Array:
        """The inverse of `duals`."""
        # The rows' map is a diagonal plus shifts that do not feed each other.
        own = y / self.units.objective
        diagonal = self._rows.diagonal()
        shifts = self._rows - sparse.diags_array(diagonal)
        turned = (own - shifts.T @ (own / diagonal)) / diagonal
        return self.program.cones.turn @ turned

    def dual_value(self, x: Array, y: Array, prices: Array, size: float, balanced: Mask) -> float:
        """A lower bound on the objective plus prices·x, from any y; see `Dual.bound`."""
        x, y = x[: len(self.c)], y[: len(self.b)]
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return -np.inf
        cones = self.program.cones
        turned = cones.turn_back @ y
        inside = (cones.from_dual @ turned) * ~cones.is_equation
        terms = abs(cones.from_dual) @ (abs(cones.turn_back) @ np.abs(y))
        if not cones.hold(inside, self.in_cones * terms):
            return -np.inf
        dual = Dual(self.system, self.P.tocsr(), self.c + prices, self.offset, size)
        return dual.bound(x, turned, balanced)

    def is_ray(self, x: Array, fixed: Array) -> bool:
        """Whether the objective falls for ever along x; see `Mending.versions` for `fixed`."""
        cone = replace(self.system, b=np.zeros(len(self.b))).extended(self.P)
        return Directions().descends(cone, self.c, x, fixed)

    def first_block(self, ray: Array) -> float:
        """The multiple of a direction at which it meets a bound; infinite if it never does."""
        rates = self.system.A @ ray
        blocking = self.system.is_inequality & (self.system.b > 0) & (rates > 0)
        with np.errstate(over="ignore"):
            return float(np.min(self.system.b[blocking] / rates[blocking], initial=np.inf))


class Extension:
    """A conic program with further variables and constraints. The objective may be weighted."""

    accuracy = 1e-12  # What the solver is asked for. It stops sooner if it can get no further.
    widest = 1e6  # The largest factor by which an objective is brought towards 1.

    def __init__(self, conic: Conic, weight: float = 1.0, small: bool = True) -> None:
        """A `small` extension adds a few dense columns at most."""
        self._conic = conic
        self._small = small
        self._weight = weight
        self._c = [weight * conic.c]
        self._curvatures = [np.zeros(len(conic.c))]
        self._couplings: list[tuple[Indices, Indices, Array]] = []
        self._b = [conic.b]
        self._cones = list(conic.cones)
        self._entries = [(conic.A.row, conic.A.col, conic.A.data)]

    def variables(
        self, count: int, cost: Array | float = 0.0, curvature: Array | float = 0.0
    ) -> Indices:
        """The columns of new variables x, each of which adds cost·x + curvature·x²/2."""
        self._c.append(np.full(count, cost))
        self._curvatures.append(np.full(count, curvature))
        return sum(map(len, self._c[:-1])) + np.arange(count)

    def nonnegative(self, count: int, cost: Array | float = 0.0) -> tuple[Indices, Indices]:
        """The same for variables that are at least zero, and the rows that say so."""
        columns, rows = self.variables(count, cost), self.inequalities(np.zeros(count))
        self.add(rows, columns, 1.0)
        return columns, rows

    def equations(self, constants: Array) -> Indices:
        """The rows of new constraints: constant + what `add` adds = 0."""
        return self._constrain(constants, [("zero", len(constants))])

    def inequalities(self, constants: Array) -> Indices:
        """The same for ≥ 0."""
        return self._constrain(constants, [("nonnegative", len(constants))])

    def add(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike) -> None:
        """Add factor·x[column] to each row. The arguments broadcast."""
        i, j, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, factors))
        self._entries.append((i, j, -values))

    def add_curvature(self, columns: Indices, hessian: Any) -> None:
        """Add xᵀ·hessian·x/2 on some columns, for a sparse and positive semidefinite matrix."""
        entries = sparse.coo_array(hessian)
        self._couplings.append((columns[entries.row], columns[entries.col], entries.data))

    def add_to_objective(self, costs: Array) -> None:
        """Add costs on the program's own columns."""
        self._c[0] = self._c[0] + costs

    def include(self, program: ConicProgram, units: Array) -> Indices:
        """Add a linear program's constraints on new variables in these units. Returns those."""
        columns = self.variables(len(program.c))
        factors = 1 / row_units(program, Units(units, 1.0), 1.0)
        b = factors * program.b
        is_equation = program.cones.is_equation
        rows = np.append(self.equations(b[is_equation]), self.inequalities(b[~is_equation]))
        a = program.A.tocoo()
        self.add(rows[a.row], columns[a.col], -a.data * factors[a.row] * units[a.col])
        return columns

    def _constrain(self, constants: Array, cones: list[Any]) -> Indices:
        self._b.append(constants)
        self._cones += cones if len(constants) else []
        return sum(map(len, self._b[:-1])) + np.arange(len(constants))

    def solve(
        self,
        size: float,
        accuracy: float | None = None,
        solver: str = "CLARABEL",
        verbose: bool = False,
        ridge: float = backend.Settings.ridge,
    ) -> Answer:
        """The answer of a solver, for an objective of about this size."""
        conic = self._conic
        size = float(np.clip(size, 1 / self.widest, self.widest))
        p, c, a, b = self._arrays(size)
        settings = backend.Settings(
            solver, accuracy or self.accuracy, True, deadline(), verbose, ridge
        )
        if solver == "CLARABEL":
            last, interrupted = backend.clarabel_solve(
                p, c, a, b, self._cones, settings, self._small
            )
        else:
            last, interrupted = through_cvxpy(
                p, c, a, b, conic.system.cones, self._is_equation(), settings
            )
        if interrupted:
            raise KeyboardInterrupt
        check_time()

        x, y, s = np.array(last.x), np.array(last.z), np.array(last.s)
        with np.errstate(all="ignore"):
            if "PrimalInfeasible" in str(last.status):
                reply = (
                    Reply.FARKAS if Directions().refutes(*self._turned(a, b, y)) else Reply.NOTHING
                )
            elif not np.isfinite(x @ x + y @ y):
                reply = Reply.NOTHING
            else:
                reply = Reply.RAY if "DualInfeasible" in str(last.status) else Reply.SOLUTION
            px = p @ x
            ax = a @ x
            sizes = abs(a)
            offset = self._weight * conic.offset / size
            residual = np.abs(px + c + a.T @ y)
            # A coordinate that has run far may be on its way to an infimum at infinity.
            extent = np.abs(x) * np.clip(np.abs(x), 1, conic.distant)
            lower = offset - x @ px / 2 - b @ y - residual @ extent
            terms = np.maximum(sizes.T @ np.abs(y) + np.abs(c), 1)
            if not _largest(residual / terms) < Dual.trusted:
                lower = -np.inf
            outside = self._outside(b - ax, np.abs(ax + s - b))
            error = _largest(outside / np.maximum(sizes @ np.abs(x) + np.abs(b), 1))
            value = offset + x @ px / 2 + c @ x
            return Answer(reply, x, size * y, size * float(value), size * float(lower), error, size)

    def bound(self, answer: Answer, tolerance: float = Dual.tolerance) -> float:
        """The lower bound from an answer's duals, if they hold in every column's own terms."""
        if not (answer.is_solution and answer.lower > -np.inf):
            return -np.inf
        p, c, a, b = self._arrays(1.0)
        system, y = self._turned(a, b, answer.y)
        dual = Dual(system, p, c, self._weight * self._conic.offset, answer.size, tolerance)
        return dual.bound(answer.x, y, np.ones(len(c), dtype=bool))

    def _arrays(self, size: float) -> tuple[Any, Array, Any, Array]:
        """P, c, A and b, with the objective divided by this size."""
        c = np.concatenate(self._c) / size
        b = np.concatenate(self._b)
        i, j, values = map(np.concatenate, zip(*self._entries, strict=True))
        a = sparse.csc_array((values, (i, j)), shape=(len(b), len(c)))
        own = self._conic.P
        curvatures = np.concatenate(self._curvatures)
        curved = np.flatnonzero(curvatures)
        parts = [(own.row, own.col, self._weight * own.data), (curved, curved, curvatures[curved])]
        i, j, values = map(np.concatenate, zip(*parts, *self._couplings, strict=True))
        return sparse.csc_array((values / size, (i, j)), shape=(len(c),) * 2), c, a, b

    def _outside(self, s: Array, at_most: Array) -> Array:
        """How far s is from the cones: `at_most`, or exactly for linear and second-order ones."""
        cones = self._conic.system.cones
        is_inequality = np.append(cones.is_inequality, ~self._is_equation()[len(cones) :])
        distances = np.where(is_inequality, np.maximum(-s, 0), at_most)
        if len(heads := cones.heads):
            stop = heads[-1] + cones.dims.soc[-1]
            squares = s[:stop] ** 2
            squares[heads] = 0
            distances[heads[0] : stop] = 0
            distances[heads] = np.maximum(np.sqrt(np.add.reduceat(squares, heads)) - s[heads], 0)
        return distances

    def _is_equation(self) -> Mask:
        added = self._cones[len(self._conic.cones) :]
        kinds = np.array([name == "zero" for name, _ in added], dtype=bool)
        each = np.repeat(kinds, np.array([size for _, size in added], dtype=np.intp))
        return np.append(self._conic.system.is_equation, each)

    def _turned(self, a: Any, b: Array, y: Array) -> tuple[System, Array]:
        """The rows b − a·x and their duals y, from the solver's form of the cones."""
        own = self._conic.system
        count = len(own.b)
        system = own.extended(a.tocsr()[count:], b[count:], self._is_equation()[count:])
        return system, np.append(own.cones.turn_back @ y[:count], y[count:])


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))
