"""A conic program restated in CVXPY, for the solvers that are not called directly."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy import backend
from kr_cvx._cvxpy.cones import Cones
from kr_cvx._util.arrays import Array, Indices, Mask


def through_cvxpy(
    p: Any, c: Array, a: Any, b: Array, cones: Cones, is_equation: Mask, settings: backend.Settings
) -> tuple[SimpleNamespace, bool]:
    """A solver's answer in Clarabel's form, and whether Ctrl-C stopped it.

    The rows that follow those of the `cones` are linear.
    """
    dims = cones.dims
    if dims.psd or dims.p3d or dims.pnd or (settings.solver == "HIGHS" and (dims.soc or dims.exp)):
        raise ValueError(f'solver: the model has cones that need "CLARABEL", not {settings.solver}')
    x = cp.Variable(len(c))
    a = sparse.csr_array(a)

    def slack(rows: Indices) -> cp.Expression:
        return b[rows] - a[rows] @ x

    is_inequality = np.append(cones.is_inequality, ~is_equation[len(cones) :])
    equations = np.flatnonzero(is_equation)
    inequalities = np.flatnonzero(is_inequality)
    placed: list[tuple[list[Indices], Any]] = [
        ([equations], -slack(equations) == 0),
        ([inequalities], slack(inequalities) >= 0),
    ]
    for size in set(dims.soc):
        heads = cones.heads[np.equal(dims.soc, size)]
        tails = (heads[:, None] + np.arange(1, size)).ravel()
        rest = cp.reshape(slack(tails), (len(heads), size - 1), order="C")
        placed.append(([heads, tails], cp.SOC(slack(heads), rest, axis=1)))
    triples = [cones.exponentials + k for k in range(3)]
    placed.append((triples, cp.ExpCone(*map(slack, triples))))
    placed = [(rows, each) for rows, each in placed if len(rows[0])]

    program = cp.Problem(cp.Minimize(c @ x + _quadratic(p, x)), [each for _, each in placed])
    interrupted = backend.run(program, settings, may_fail=True)
    y = np.zeros(len(b))
    for rows, constraint in placed:
        for part, dual in zip(rows, constraint.dual_variables, strict=True):
            y[part] = np.nan if dual.value is None else np.ravel(dual.value)
    point = np.full(len(c), np.nan) if x.value is None else x.value
    s = b - a @ point  # As far as it misses the cones, it counts as an error.
    s[equations] = 0
    s[inequalities] = np.maximum(s[inequalities], 0)
    for rows, constraint in placed if x.value is not None else ():
        if len(rows) > 1:
            s[rows[0]] += np.ravel(constraint.violation())
    status = "PrimalInfeasible" if "infeasible" in program.status else program.status
    return SimpleNamespace(status=status, x=point, z=y, s=s), interrupted


def _quadratic(p: Any, x: cp.Variable) -> cp.Expression | float:
    """½xᵀPx, in the simplest form that it has."""
    bent = np.flatnonzero(p.diagonal())
    if not len(bent):
        return 0.0
    if p.count_nonzero() == len(bent):
        return cp.sum_squares(cp.multiply(np.sqrt(p.diagonal()[bent] / 2), x[bent]))
    return cp.quad_form(x[bent], cp.psd_wrap(p[bent][:, bent].toarray() / 2))
