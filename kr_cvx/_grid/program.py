"""The transport and the fit on the nodes, as one CVXPY program."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._arrays import Array
from kr_cvx._grid.far_field import far_field
from kr_cvx._grid.nodes import Nodes
from kr_cvx._modelling.flow import Program, norm_program
from kr_cvx._modelling.losses import quadratic_model, twin_of
from kr_cvx._norm.arcs import arcs_within_reach
from kr_cvx._problem import Problem


@dataclass(frozen=True)
class Units:
    """The mass and the objective that the solver sees as 1."""

    mass: float
    objective: float


class GridProgram:
    """A problem on nodes in the given units, and the way back to the user's."""

    def __init__(
        self,
        problem: Problem,
        nodes: Nodes,
        units: Units,
        background: Array,
        at: Array | None = None,
    ) -> None:
        """`background` is a first guess of B c, from which the program counts.

        With `at`, the loss gives way to its quadratic model at that fit.
        """
        loss, unit = problem.loss, units.objective
        twin = twin_of(loss, unit) if at is None else quadratic_model(loss, unit, at)
        self._units, self._scale, self._guess = units, twin.scale, background
        self._change = cp.Variable(len(nodes.points), name="change")

        rows = nodes.responses.copy()
        rows.data *= (units.mass * twin.scale)[rows.indices]
        model, moments = _blur(rows, nodes.points, self._change)
        sizes = np.linalg.norm(twin.scale[:, None] * problem._basis, axis=0)
        self._basis = problem._basis / sizes
        self._coefficients = cp.Variable(len(sizes)) if len(sizes) else None
        if self._coefficients is not None:
            model += (twin.scale[:, None] * self._basis) @ self._coefficients
        misfit = cp.Variable(problem.operator.size)
        offset = twin.scale * (problem._blurred_reference + background - twin.centre)
        self._fit = model + offset == misfit

        cost, constraints = _transport(problem, nodes, self._change, units.mass)
        objective = twin.cost(misfit) + units.mass / units.objective * cost
        self.cvxpy = cp.Problem(cp.Minimize(objective), [*constraints, *moments, self._fit])

    @property
    def change(self) -> Array:
        """The weights of measure − reference on the nodes."""
        return self._units.mass * np.asarray(self._change.value)

    @property
    def background(self) -> Array:
        """B c."""
        if self._coefficients is None:
            return self._guess
        return self._guess + self._basis @ np.asarray(self._coefficients.value)

    @property
    def u(self) -> Array:
        """The solver's own estimate of −∇F at the optimum."""
        return -self._units.objective * self._scale * np.ravel(self._fit.dual_value)


def _blur(rows: sparse.csr_array, points: Array, change: cp.Variable) -> Program:
    """The data that `change` gives, with the constraints that define any moments it needs."""
    field = far_field(rows, points[:, 0]) if points.shape[1] == 1 else None
    if field is None:
        return rows.T @ change, []
    sent, felt = (cp.Variable(count) for count in field.couple.shape)
    moments = [sent == field.gather.T @ change, felt == field.couple.T @ sent]
    return field.near.T @ change + field.spread.T @ felt, moments


def _transport(problem: Problem, nodes: Nodes, change: cp.Variable, mass: float) -> Program:
    """The norm of `change`, and in the non-negative model the bound on what may leave a node."""
    if not problem.nonnegative:
        return norm_program(nodes.points, change, problem.norm, nodes.on_chain)
    held = problem.reference.weights / mass
    if nodes.on_chain:
        cost, constraints = norm_program(nodes.points, change, problem.norm)
        held = np.pad(held, (0, change.size - len(held)))
    else:
        cost, constraints = _moves_from_reference(problem, nodes.points, change)
    if len(held):
        # Solvers judge every row's error against the largest right-hand side.
        shrink = 1 / np.maximum(held, 1)
        constraints.append(cp.multiply(shrink, change[: len(held)] + held) >= 0)
    return cost, constraints


def _moves_from_reference(problem: Problem, points: Array, change: cp.Variable) -> Program:
    """The norm of a change that is negative at the reference's points alone."""
    reference, alpha = problem.reference.points, problem.norm.alpha
    source, target, price = arcs_within_reach(reference, points, problem.norm)
    node = sparse.eye_array(len(points), format="csc")
    options = sparse.hstack([node, -node[:, : len(reference)], node[:, target] - node[:, source]])
    amounts = cp.Variable(options.shape[1], nonneg=True)
    prices = np.append(np.full(len(points) + len(reference), alpha), price)
    return prices @ amounts, [change == options @ amounts]
