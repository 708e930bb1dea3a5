"""A CVXPY problem as the arrays of a conic program, and the way back to its variables."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.cones import Cones
from kr_cvx._util.arrays import Array, Indices

Values = dict[int, Any]  # By the id of a variable or of a constraint.


class Compiled:
    """Minimise ½xᵀPx + cᵀx + offset with b − Ax in the `cones`, all in the user's units.

    `row_blocks` and `column_blocks` number the constraint of each row and the variable of each
    column.
    """

    def __init__(self, problem: cp.Problem) -> None:
        # CVXPY's fastest way to compile is safe only without matrix variables.
        is_flat = all(variable.ndim < 2 for variable in problem.variables())
        data, self._chain, self._inverse = problem.get_problem_data(
            "CLARABEL", ignore_dpp=True, canon_backend="COO" if is_flat else None, solver_opts={}
        )
        layout = data[cp.settings.PARAM_PROB]
        dims = data["dims"]
        self.c: Array = data["c"]
        self.P = sparse.csc_array(data.get("P", (len(self.c),) * 2))

        row = np.arange(len(data["b"]))
        void = (dims.zero <= row) & (row < dims.zero + dims.nonneg) & (data["b"] == np.inf)
        a = sparse.csr_array(sparse.diags_array(1.0 * ~void) @ data["A"])
        b = np.where(void, 1, data["b"])
        if not all(np.isfinite(each).all() for each in (a.data, b, self.c, self.P.data)):
            raise ValueError("the model holds an infinite number that is no bound; take it out")
        self.cones = Cones.of(dims, sparse.hstack([a, b[:, None]], format="csr"))
        self.A = sparse.csr_array(self.cones.turn @ a)
        self.A.eliminate_zeros()
        self.b: Array = self.cones.turn @ b

        self._first = layout.var_id_to_col
        firsts = sorted(self._first.values())
        self.column_blocks = np.searchsorted(firsts, np.arange(len(self.c)), "right") - 1
        sizes = [constraint.size for constraint in layout.constraints]
        self.row_blocks = np.repeat(np.arange(len(sizes)), sizes)
        self.offset = float(self._invert(np.zeros(len(self.c)), np.zeros(len(b))).opt_val)

    def columns(self, variable: cp.Variable) -> Indices:
        """Where a variable without attributes stands in x."""
        return self._first[variable.id] + np.arange(variable.size)

    def variables_at(self, x: Array) -> Values:
        """The value of each of the problem's variables."""
        return self._invert(x, np.zeros(len(self.b))).primal_vars

    def duals_at(self, y: Array) -> Values:
        """The dual value of each of its constraints, from the dual y of these rows."""
        return self._invert(np.zeros(len(self.c)), self.cones.turn @ y).dual_vars

    def _invert(self, x: Array, y: Array) -> Any:
        found = SimpleNamespace(status="Solved", x=x, z=y, obj_val=0.0, solve_time=0, iterations=0)
        return self._chain.invert(found, self._inverse)
