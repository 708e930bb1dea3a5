"""A CVXPY problem as the arrays of a conic program, and the way back to its variables."""

from __future__ import annotations

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.cones import Cones
from kr_cvx._util.arrays import Array, Indices, Matrix

Values = dict[int, Any]  # By the id of a variable or of a constraint.


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """Minimise ½xᵀPx + cᵀx + offset with b − Ax in the `cones`, all in the user's units.

    `row_blocks` and `column_blocks` number the constraint of each row and the variable of each
    column.
    """

    P: Matrix
    c: Array
    offset: float
    A: Matrix
    b: Array
    cones: Cones
    row_blocks: Indices
    column_blocks: Indices


class Compiled:
    """A CVXPY problem's `program`, and the way back from its points to variables and duals.

    If the problem follows the DPP rules, CVXPY compiles it once for all values of its parameters.
    """

    def __init__(self, problem: cp.Problem) -> None:
        # CVXPY's fastest way to compile is safe only without matrix variables.
        is_flat = all(variable.ndim < 2 for variable in problem.variables())
        data, self._chain, self._inverse = problem.get_problem_data(
            "CLARABEL",
            ignore_dpp=not _is_reusable(problem, is_flat),
            canon_backend="COO" if is_flat else None,
            solver_opts={},
        )
        layout = data[cp.settings.PARAM_PROB]
        self._first = layout.var_id_to_col
        dims = data["dims"]
        c = data["c"]
        p = sparse.csc_array(data.get("P", (len(c), len(c))))

        row = np.arange(len(data["b"]))
        void = (dims.zero <= row) & (row < dims.zero + dims.nonneg) & (data["b"] == np.inf)
        a = sparse.csr_array(sparse.diags_array(1.0 * ~void) @ data["A"])
        b = np.where(void, 1, data["b"])
        if not all(np.isfinite(each).all() for each in (a.data, b, c, p.data)):
            raise ValueError("the model holds an infinite number that is no bound; take it out")
        cones = Cones.of(dims, sparse.hstack([a, b[:, None]], format="csr"))
        turned = sparse.csr_array(cones.turn @ a)
        turned.eliminate_zeros()
        sizes = [constraint.size for constraint in layout.constraints]
        self.program = ConicProgram(
            P=p,
            c=c,
            offset=float(self._invert(np.zeros(len(c)), np.zeros(len(b))).opt_val),
            A=turned,
            b=cones.turn @ b,
            cones=cones,
            row_blocks=np.repeat(np.arange(len(sizes)), sizes),
            column_blocks=np.searchsorted(sorted(self._first.values()), np.arange(len(c)), "right")
            - 1,
        )

    def columns(self, variable: cp.Variable) -> Indices:
        """Where a variable without attributes stands in x."""
        return self._first[variable.id] + np.arange(variable.size)

    def variables_at(self, x: Array) -> Values:
        """The value of each of the problem's variables."""
        return self._invert(x, np.zeros(len(self.program.b))).primal_vars

    def duals_at(self, y: Array) -> Values:
        """The dual value of each of its constraints, from the dual y of these rows."""
        return self._invert(np.zeros(len(self.program.c)), self.program.cones.turn @ y).dual_vars

    def _invert(self, x: Array, y: Array) -> Any:
        found = SimpleNamespace(status="Solved", x=x, z=y, obj_val=0.0, solve_time=0, iterations=0)
        return self._chain.invert(found, self._inverse)


def _is_reusable(problem: cp.Problem, is_flat: bool) -> bool:
    """Whether the program is a linear function of its parameters, all of which are finite."""
    values = [each.value for each in problem.parameters()]
    are_finite = all(np.isfinite(v.data if sparse.issparse(v) else v).all() for v in values)
    # For many parameters CVXPY takes its fastest way, whatever it is asked for.
    is_safe = (
        is_flat or sum(each.size for each in problem.parameters()) < cp.settings.DPP_PARAM_THRESHOLD
    )
    return bool(values) and is_safe and are_finite and problem.is_dpp()
