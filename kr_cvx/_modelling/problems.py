"""A `Problem` restated as a model, and a model recognised as a `Problem`."""

from __future__ import annotations

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.losses import expression_of
from kr_cvx._modelling.reading import Misfit, Sum
from kr_cvx._modelling.translation import Translation
from kr_cvx._modelling.variable import MeasureVariable
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Scale
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Shortcut:
    """A model whose objective is a problem's on another `scale`.

    The problem's background coefficients are the entries of the variables `free`, in order.
    """

    problem: Problem
    free: list[cp.Variable]
    scale: Scale = field(default_factory=Scale)

    def values_of(self, variables: list[cp.Variable], background: Array) -> list[Array]:
        """The values of the model's ordinary variables, from the problem's coefficients."""
        parts = np.split(background, np.cumsum([each.size for each in self.free], dtype=int))
        values = {
            id(each): part.reshape(each.shape) for each, part in zip(self.free, parts, strict=False)
        }
        return [values[id(each)] for each in variables]


def restated(problem: Problem) -> tuple[cp.Minimize, Shortcut]:
    """The problem's objective over a new measure variable, and the way back."""
    m = MeasureVariable(problem.domain, problem.nonnegative, name="m")
    fitted, free = m.__rmatmul__(problem.operator), []
    if problem.background is not None and problem.background.size:
        free = [cp.Variable(problem.background.shape[1], name="background")]
        fitted = fitted + problem.background @ free[0]
    cost = expression_of(problem.loss, fitted) + problem.norm(m - problem.reference)
    return cp.Minimize(cost), Shortcut(problem, free)


def recognised(model: Translation) -> Shortcut | None:
    """The model as a problem, if it is a squared or Huber misfit plus a norm, and no more."""
    return None if model.constraints else objective_as_problem(model)


def objective_as_problem(model: Translation) -> Shortcut | None:
    """The same for its objective alone."""
    total = Sum.of(model.objective.args[0], model.sign) if len(model.slots) == 1 else None
    if not (total and (parts := total.norm_and_other)):
        return None
    price, distance, weight, term = parts
    misfit = Misfit.of(term)
    if misfit is None or misfit.power != 2:
        return None
    problem = misfit.problem(2 * weight * misfit.factor / price, distance)
    if problem is None:
        return None
    return Shortcut(problem, misfit.residual.free, total.scale(model.sign, price))
