"""A CVXPY problem as a conic program in good units, which can be extended and solved quickly.

CVXPY compiles the problem once. Columns and rows are then added as plain arrays.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.internals import clarabel_cones
from kr_cvx._cvxpy.scaling import SharedUnit, choose_units
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.limits import check_time, deadline

# A certificate counts if it rules out every point up to one over this, in the program's units.
CERTAIN = 1e-9
ACCURACY = 1e-12  # What the solver is asked for. It stops sooner if it can get no further.
TRUSTED = 1e-8  # Dual variables that miss their equations by more give no bound.
OWN_TERMS = 1e-6  # The share of its own terms by which a constraint may be missed, in any units.
PLAIN_CONES = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
DISTANT = 100.0  # In the program's units: a bound or a coordinate that is far from their scale.
WIDEST = 1e6  # The largest factor by which an objective is brought towards 1.


@dataclass(frozen=True)
class Answer:
    """A solver's last iterate, with its errors measured afresh.

    The program is: minimise ½xᵀPx + cᵀx with s = b − Ax in the cones. y is the dual of that.
    """

    status: str  # "solved", however roughly; or, with a checked certificate, why not.
    x: Array
    y: Array
    s: Array
    value: float
    lower: float  # The dual value, less what its residual could be worth at the optimum.
    error: float  # How far s misses the cones, relative to its terms.


class Conic:
    """A problem that minimises, compiled and scaled: x = units·x′, and objective = unit·value."""

    def __init__(self, problem: cp.Problem, shared: Sequence[SharedUnit] = ()) -> None:
        self.problem = problem
        data, self._chain, self._inverse = problem.get_problem_data(
            "CLARABEL",
            ignore_dpp=True,
            canon_backend="COO" if _is_flat(problem) else None,
            solver_opts={},
        )
        layout, self.dims, count = data[cp.settings.PARAM_PROB], data["dims"], len(data["c"])
        self._first = layout.var_id_to_col
        quadratic = sparse.csc_array(data.get("P", (count, count)))
        blocks = [constraint.size for constraint in layout.constraints]
        row = np.arange(len(data["b"]))
        inequality = (self.dims.zero <= row) & (row < self.dims.zero + self.dims.nonneg)
        void = inequality & (data["b"] == np.inf)
        a, b = sparse.diags_array(1.0 * ~void) @ data["A"], np.where(void, 1, data["b"])
        if not all(np.isfinite(each).all() for each in (a.data, b, data["c"], quadratic.data)):
            raise ValueError("the model holds an infinite number that is no bound; take it out")
        self._rows, self.units, self.unit = choose_units(
            quadratic, data["c"], a, b, self.dims, blocks, self._first, shared
        )
        columns, b = sparse.diags_array(self.units), self._rows(b)
        # A solver judges every row beside the largest constant, so a distant bound is divided down.
        self.divisors = np.where(inequality, np.maximum(b / DISTANT, 1), 1)
        self.A = sparse.coo_array(sparse.diags_array(1 / self.divisors) @ self._rows(a) @ columns)
        self.b, self.c = b / self.divisors, data["c"] * self.units / self.unit
        self.P = sparse.coo_array(columns @ quadratic @ columns / self.unit)
        self._starts = np.unique(np.cumsum([0, *blocks]))[:-1]
        self.cones = clarabel_cones(self.dims)
        self.offset = self._invert(np.zeros(count), np.zeros(len(self.b))).opt_val / self.unit

    def columns(self, variable: cp.Variable) -> Indices:
        """Where a variable without attributes stands in x."""
        return self._first[variable.id] + np.arange(variable.size)

    @property
    def least_coefficient(self) -> float:
        """The size of the objective's smallest term at x = 1, and at most 1."""
        sizes = np.abs(np.append(self.c, self.P.diagonal()))
        return float(sizes[sizes > 0].min(initial=1))

    def meets(self, answer: Answer, columns: Indices, values: Array) -> bool:
        """Whether each constraint with a constant holds in its own terms, with some x replaced.

        `Answer.error` judges by the program's units, in which those terms may all be tiny.
        """
        x = answer.x[: len(self.c)].copy()
        x[columns] = values
        s, sizes = self.b - self.A @ x, abs(self.A) @ np.abs(x) + np.abs(self.b)
        outside = _outside(self.cones, s, np.abs(s - answer.s[: len(s)]))
        worst, size, constant = np.maximum.reduceat([outside, sizes, abs(self.b)], self._starts, 1)
        return bool(((worst <= OWN_TERMS * size) | (constant == 0)).all())

    def unpack(self, x: Array, y: Array) -> None:
        """Fill in the values of the problem's variables, and its constraints' duals."""
        dual = self.unit * self._rows.transposed(y[: len(self.b)] / self.divisors)
        with warnings.catch_warnings(action="ignore"):  # CVXPY evaluates the objective here.
            self.problem.unpack(self._invert(self.units * x[: len(self.c)], dual))

    def _invert(self, x: Array, y: Array) -> Any:
        found = SimpleNamespace(status="Solved", x=x, z=y, obj_val=0.0, solve_time=0, iterations=0)
        return self._chain.invert(found, self._inverse)


def _is_flat(problem: cp.Problem) -> bool:
    """Whether CVXPY's fastest way to compile is safe, as it is without matrix variables."""
    return all(variable.ndim < 2 for variable in problem.variables())


class Extension:
    """A conic program with further variables and constraints. The objective may be weighted."""

    def __init__(self, conic: Conic, weight: float = 1.0) -> None:
        self._conic, self._weight = conic, weight
        self._c, self._b, self._cones = [weight * conic.c], [conic.b], list(conic.cones)
        self._curvatures = [np.zeros(len(conic.c))]
        self._entries = [(conic.A.row, conic.A.col, conic.A.data)]

    def variables(self, count: int, cost: float = 0.0, curvature: Array | float = 0.0) -> Indices:
        """The columns of new variables x, each of which adds cost·x + curvature·x²/2."""
        self._c.append(np.full(count, cost))
        self._curvatures.append(np.full(count, curvature))
        return sum(map(len, self._c[:-1])) + np.arange(count)

    def nonnegative(self, count: int, cost: float = 0.0) -> tuple[Indices, Indices]:
        """The same for variables that are at least zero, and the rows that say so."""
        columns, rows = self.variables(count, cost), self.inequalities(np.zeros(count))
        self.add(rows, columns, 1.0)
        return columns, rows

    def equations(self, constants: Array) -> Indices:
        """The rows of new constraints: constant + what `add` adds = 0."""
        return self._constrain(constants, [clarabel.ZeroConeT(len(constants))])

    def inequalities(self, constants: Array) -> Indices:
        """The same for ≥ 0."""
        return self._constrain(constants, [clarabel.NonnegativeConeT(len(constants))])

    def add(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike) -> None:
        """Add factor·x[column] to each row. The arguments broadcast."""
        i, j, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, factors))
        self._entries.append((i, j, -values))

    def _constrain(self, constants: Array, cones: list[Any]) -> Indices:
        self._b.append(constants)
        self._cones += cones if len(constants) else []
        return sum(map(len, self._b[:-1])) + np.arange(len(constants))

    def solve(
        self,
        size: float,
        accuracy: float = ACCURACY,
        solver: str = "CLARABEL",
        verbose: bool = False,
    ) -> Answer:
        """The answer of a solver, for an objective of about this size.

        Any solver but Clarabel takes only a program that was not extended.
        """
        conic, size = self._conic, float(np.clip(size, 1 / WIDEST, WIDEST))
        c, b, weight = np.concatenate(self._c) / size, np.concatenate(self._b), self._weight / size
        i, j, values = map(np.concatenate, zip(*self._entries, strict=True))
        a = sparse.csc_array((values, (i, j)), shape=(len(b), len(c)))
        p = sparse.csc_array((weight * conic.P.data, conic.P.coords), shape=(len(c),) * 2)
        p += sparse.diags_array(np.concatenate(self._curvatures) / size, format="csc")
        settings = backend.Settings(solver, accuracy, True, deadline(), verbose)
        if solver == "CLARABEL":
            extended = len(b) > len(conic.b)
            found, interrupted = backend.clarabel_solve(p, c, a, b, self._cones, settings, extended)
        else:
            found, interrupted = _through_cvxpy(p, c, a, b, conic.dims, settings)
        if interrupted:
            raise KeyboardInterrupt
        check_time()
        x, y, s = np.array(found.x), np.array(found.z), np.array(found.s)
        with np.errstate(all="ignore"):
            px, ax, ay, sizes = p @ x, a @ x, a.T @ y, abs(a)
            if "PrimalInfeasible" in str(found.status):
                status = "infeasible" if _largest(ay) < CERTAIN * -(b @ y) else "failed"
            elif "DualInfeasible" in str(found.status):
                distant = conic.divisors * (conic.divisors > 1) * np.maximum(ax[: len(conic.b)], 0)
                miss = max(_largest(ax + s), _largest(px), _largest(distant))
                status = "unbounded" if miss * _largest(c) < CERTAIN * -(c @ x) else "failed"
            else:
                status = "solved" if np.isfinite(x @ x + y @ y) else "failed"
            offset, residual = weight * conic.offset, np.abs(px + c + ay)
            # A coordinate that has run far may be on its way to an infimum at infinity.
            extent = np.abs(x) * np.clip(np.abs(x), 1, DISTANT)
            lower = offset - x @ px / 2 - b @ y - residual @ extent
            if not _largest(residual / np.maximum(sizes.T @ np.abs(y) + np.abs(c), 1)) < TRUSTED:
                lower = -np.inf
            outside = _outside(self._cones, b - ax, np.abs(ax + s - b))
            error = _largest(outside / np.maximum(sizes @ np.abs(x) + np.abs(b), 1))
            value = offset + x @ px / 2 + c @ x
            return Answer(status, x, size * y, s, size * float(value), size * float(lower), error)


def _outside(cones: list[Any], s: Array, at_most: Array) -> Array:
    """How far s is from the cones: `at_most`, or exactly for linear and second-order ones."""
    first, distances = 0, at_most.copy()
    for cone in cones:
        if not isinstance(cone, PLAIN_CONES):
            break
        rows, first = slice(first, first + cone.dim), first + cone.dim
        if isinstance(cone, clarabel.SecondOrderConeT):
            distances[rows] = 0
            distances[rows.start] = max(np.linalg.norm(s[rows][1:]) - s[rows.start], 0)
        elif isinstance(cone, clarabel.NonnegativeConeT):
            distances[rows] = np.maximum(-s[rows], 0)
    return distances


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))


def _through_cvxpy(
    p: Any, c: Array, a: Any, b: Array, dims: Any, settings: backend.Settings
) -> tuple[SimpleNamespace, bool]:
    """The program restated in CVXPY for another solver, with an answer in Clarabel's form."""
    if dims.psd or dims.p3d or dims.pnd or (settings.solver == "HIGHS" and (dims.soc or dims.exp)):
        raise ValueError(f'solver: the model has cones that need "CLARABEL", not {settings.solver}')
    x, a = cp.Variable(len(c)), sparse.csr_array(a)
    starts = np.cumsum([0, dims.zero, dims.nonneg, *dims.soc])

    def slack(rows: Indices) -> cp.Expression:
        return b[rows] - a[rows] @ x

    places: list[list[Indices]] = [[np.arange(*starts[:2])], [np.arange(*starts[1:3])]]
    constraints = [-slack(places[0][0]) == 0, slack(places[1][0]) >= 0]
    for size in set(dims.soc):
        heads = starts[2:-1][np.equal(dims.soc, size)]
        tails = (heads[:, None] + np.arange(1, size)).ravel()
        places.append([heads, tails])
        rest = cp.reshape(slack(tails), (len(heads), size - 1), order="C")
        constraints.append(cp.SOC(slack(heads), rest, axis=1))
    places.append([starts[-1] + k + 3 * np.arange(dims.exp) for k in range(3)])
    constraints.append(cp.ExpCone(*map(slack, places[-1])))
    used = [(rows, each) for rows, each in zip(places, constraints, strict=True) if len(rows[0])]
    objective, bent = c @ x, np.flatnonzero(p.diagonal())
    if p.nnz == len(bent) > 0:
        objective += cp.sum_squares(cp.multiply(np.sqrt(p.diagonal()[bent] / 2), x[bent]))
    elif p.nnz:
        objective += cp.quad_form(x[bent], cp.psd_wrap(p[bent][:, bent].toarray() / 2))
    program = cp.Problem(cp.Minimize(objective), [each for _, each in used])
    interrupted, y = backend.run(program, settings, may_fail=True), np.zeros(len(b))
    for rows, constraint in used:
        for part, dual in zip(rows, constraint.dual_variables, strict=True):
            y[part] = np.nan if dual.value is None else np.ravel(dual.value)
    point = np.full(len(c), np.nan) if x.value is None else x.value
    s = b - a @ point  # As far as it misses the linear cones, it counts as an error.
    s[: starts[1]], s[starts[1] : starts[2]] = 0, np.maximum(s[starts[1] : starts[2]], 0)
    for rows, constraint in used if x.value is not None else ():
        if len(rows) > 1:
            s[rows[0]] += np.ravel(constraint.violation())
    status = "PrimalInfeasible" if "infeasible" in program.status else program.status
    return SimpleNamespace(status=status, x=point, z=y, s=s), interrupted
