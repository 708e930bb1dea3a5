"""Large models that a problem's master can solve, although they are no problems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.evaluation import dense
from kr_cvx._gridless.variants import Balanced, FixedTotal, Variant
from kr_cvx._losses.likelihood import Likelihood
from kr_cvx._modelling.problems import Shortcut
from kr_cvx._modelling.reading import Misfit, Residual, Sum, has_complex_part, summands
from kr_cvx._modelling.translation import Translation
from kr_cvx._modelling.variable import Distance, Mass
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Scale
from kr_cvx._tradeoffs import NoiseBall, NormBudget, SquareRoot, Tradeoff
from kr_cvx._transport.norm import KRNorm
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Reduction:
    """A model whose objective is that of a variant of the shortcut's problem, on its scale.

    If it has a constraint, that is the variant's times `unit`.
    """

    shortcut: Shortcut
    variant: Variant
    unit: float = 1.0
    # With fewer measurements the conic master is about as fast, and it never has to give up.
    least_size: ClassVar = 200

    def duals(self, multiplier: float) -> Array:
        """The constraint's dual value, from the variant's."""
        return np.array(abs(self.shortcut.scale.factor) * multiplier / self.unit)


def reduction_of(model: Translation) -> Reduction | None:
    """That of a model, if it has one."""
    if len(model.slots) != 1 or len(model.constraints) > 1:
        return None
    if model.slots[0].unknown.operator.size < Reduction.least_size:
        return None
    objective = Sum.of(model.objective.args[0], model.sign)
    if not model.constraints:
        return _square_root(model, objective) if objective else None
    (constraint,) = model.constraints
    limit = Sum.of(constraint.expr) if isinstance(constraint, cp.constraints.Inequality) else None
    if objective and limit and limit.constant < 0:
        return _noise_ball(model, objective, limit) or _budget(model, objective, limit)
    return _mixture(model)


def _square_root(model: Translation, objective: Sum) -> Reduction | None:
    if not objective.has_one_each:
        return None
    price, distance = objective.norms[0]
    weight, term = objective.others[0]
    misfit = Misfit.of(term)
    if misfit is None or misfit.power != 1:
        return None
    scale = Scale(model.sign * price, model.sign * objective.constant)
    return _balanced(misfit, distance, SquareRoot(weight / price), scale, 1.0)


def _noise_ball(model: Translation, objective: Sum, limit: Sum) -> Reduction | None:
    if not (found := _norm_and_misfit(objective, limit)):
        return None
    price, distance, weight, misfit = found
    scale = Scale(model.sign * price, model.sign * objective.constant)
    ball = NoiseBall(-limit.constant / weight, misfit.power)
    return _balanced(misfit, distance, ball, scale, weight)


def _budget(model: Translation, objective: Sum, limit: Sum) -> Reduction | None:
    if not (found := _norm_and_misfit(limit, objective)):
        return None
    price, distance, weight, misfit = found
    scale = Scale(model.sign * weight, model.sign * objective.constant)
    budget = NormBudget(-limit.constant / price, misfit.power)
    return _balanced(misfit, distance, budget, scale, price)


def _norm_and_misfit(first: Sum, second: Sum) -> tuple[float, Distance, float, Misfit] | None:
    """Those that are the only terms of two sums, each with its factor."""
    if len(first.norms) != 1 or len(second.others) != 1 or first.others or second.norms:
        return None
    weight, term = second.others[0]
    misfit = Misfit.of(term)
    if misfit is None or misfit.corner is not None:
        return None
    return *first.norms[0], weight * misfit.factor, misfit


def _balanced(
    misfit: Misfit, distance: Distance, tradeoff: Tradeoff, scale: Scale, unit: float
) -> Reduction | None:
    problem = misfit.problem(1.0, distance)
    if problem is None:
        return None
    return Reduction(Shortcut(problem, misfit.residual.free, scale), Balanced(tradeoff), unit)


def _mixture(model: Translation) -> Reduction | None:
    """Maximise Σ wᵢ·log (K m)ᵢ over m ≥ 0 with a given mass."""
    slots = model.slots[0]
    m = slots.measure
    total = _mass_in(model.constraints[0])
    logs = _logarithms(model.objective.args[0], -model.sign)
    if not (m.nonneg and total and logs):
        return None
    (mass, unit), (weights, residual, constant) = total, logs
    if residual.free or residual.data.any() or (residual.scales < 0).any():
        return None
    price = weights.sum() / mass
    loss = Likelihood.at_price(weights, slots.unknown.heights.seen[:-1], price)
    norm = KRNorm.total_variation(price)
    try:
        with np.errstate(all="ignore"):
            problem = Problem(residual.measured.definition, loss, norm, m.domain, nonnegative=True)
    except ValueError:  # Its curvature overflows.
        return None
    constant += float(weights @ np.log(residual.scales))
    scale = Scale(model.sign, -model.sign * constant)
    return Reduction(Shortcut(problem, [], scale), FixedTotal(mass), unit)


def _mass_in(constraint: Any) -> tuple[float, float] | None:
    """(M, a) if the constraint is a·(mass − M) = 0, or ≤ 0 with a > 0, and M is positive."""
    is_equation = isinstance(constraint, cp.constraints.Equality)
    if not (is_equation or isinstance(constraint, cp.constraints.Inequality)):
        return None
    for sign in (1, -1) if is_equation else (1,):
        found = Sum.of(constraint.expr, sign)
        if found and not found.norms and len(found.others) == 1 and found.constant < 0:
            factor, term = found.others[0]
            return (-found.constant / factor, sign * factor) if isinstance(term, Mass) else None
    return None


def _logarithms(expression: Any, sign: int) -> tuple[Array, Residual, float] | None:
    """(w, r, c) if sign·expression is Σ wᵢ·log rᵢ + c with positive w."""
    if has_complex_part(expression):
        return None
    constant = 0.0
    found: list[tuple[Array, Any]] = []
    for factor, term in summands(expression, np.float64(sign)):
        args = term.args
        if term.is_constant():
            constant += float(np.sum(factor * term.value))
        elif isinstance(term, internals.SumOfEntries) and args[0].ndim == 1:
            found += summands(args[0], factor * np.ones(args[0].size))
        elif type(term) is internals.Product and args[0].ndim == args[1].ndim == 1:
            known, rest = args if args[0].is_constant() else args[::-1]
            found += summands(rest, factor * dense(known.value))
        else:
            return None
    if len(found) != 1:
        return None
    weights, term = found[0]
    if type(term) is not cp.log or weights.shape != term.shape or not (weights > 0).all():
        return None
    residual = Residual.of(term.args[0])
    return None if residual is None else (weights, residual, constant)
