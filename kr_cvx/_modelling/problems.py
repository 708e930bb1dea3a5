"""A `Problem` restated as a model, and a model recognised as a `Problem`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.evaluation import dense
from kr_cvx._cvxpy.losses import expression_of
from kr_cvx._losses.losses import Huber, LeastSquares
from kr_cvx._modelling.translation import Translation
from kr_cvx._modelling.variable import Distance, Measured, MeasureVariable, nodes_of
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
    if model.constraints or len(model.slots) != 1:
        return None
    if any(
        each.is_complex()
        for each in nodes_of(model.objective.args[0])
        if isinstance(each, cp.Expression)
    ):
        return None
    constant = 0.0
    norms: list[tuple[float, Any]] = []
    misfits: list[tuple[float, Any]] = []
    for factor, term in _summands(model.objective.args[0], np.float64(model.sign)):
        if term.is_constant():
            constant += float(np.sum(factor * term.value))
        else:
            (norms if isinstance(term, Distance) else misfits).append((float(np.sum(factor)), term))
    if len(norms) != 1 or len(misfits) != 1 or min(norms[0][0], misfits[0][0]) <= 0:
        return None
    (price, distance), (weight, misfit) = norms[0], misfits[0]
    squared = _squared(misfit)
    parts = squared and _affine(squared[0])
    if not squared or not parts:
        return None
    (_, scale, corner), (measured, scales, data, free, columns) = squared, parts
    gamma = 2 * weight * scale / price
    try:
        loss: Any = LeastSquares(data, gamma, scales**2)
        if corner is not None:
            loss = Huber(data, delta=corner, gamma=gamma, weights=scales**2)
        (norm, reference), m = distance.definition, distance.measure
        problem = Problem(measured.definition, loss, norm, m.domain, reference, columns, m.nonneg)
    except ValueError:  # A problem asks for more, such as a background of independent columns.
        return None
    return Shortcut(problem, free, Scale(model.sign * price, model.sign * constant))


def _summands(expression: Any, factor: Any) -> Iterator[tuple[Any, Any]]:
    """The terms of a sum, each with the constant that multiplies it entry by entry."""
    args = expression.args
    if expression.is_constant():
        yield factor, expression
    elif isinstance(expression, internals.Sum | internals.Promotion):
        for each in args:
            yield from _summands(each, factor)
    elif isinstance(expression, internals.Negation):
        yield from _summands(args[0], -factor)
    elif isinstance(expression, internals.Quotient) and args[1].is_constant():
        yield from _summands(args[0], factor / dense(args[1].value))
    elif isinstance(expression, cp.multiply) and any(each.is_constant() for each in args):
        known, rest = args if args[0].is_constant() else args[::-1]
        yield from _summands(rest, factor * dense(known.value))
    else:
        yield factor, expression


def _squared(term: Any) -> tuple[Any, float, float | None] | None:
    """(r, s, δ) if the term is s·Σ r², or s·Σ huber(r, δ)."""
    args = term.args
    if isinstance(term, cp.quad_over_lin) and args[1].is_constant() and not term.shape:
        return (args[0], 1 / float(args[1].value), None) if args[1].value > 0 else None
    if _is_square(term) and isinstance(args[0], internals.Pnorm) and args[0].p == 2:
        return args[0].args[0], 1.0, None
    if isinstance(term, internals.SumOfEntries) and _is_square(args[0]):
        return args[0].args[0], 1.0, None
    if isinstance(term, internals.SumOfEntries) and isinstance(args[0], internals.HuberAtom):
        return args[0].args[0], 1.0, float(args[0].M.value)
    return None


def _is_square(term: Any) -> bool:
    return isinstance(term, internals.Power) and term.p.value == 2


def _affine(residual: Any) -> tuple[Measured, Array, Array, list[cp.Variable], Array | None] | None:
    """(K m, w, data, c, B) if the residual is w·(K m + B c − data), with each variable once."""
    if residual.ndim != 1:
        return None
    known, measured = np.zeros(residual.size), []
    free: list[cp.Variable] = []
    columns: list[Array] = []
    for factor, term in _summands(residual, np.ones(residual.size)):
        if term.is_constant():
            known += factor * dense(term.value)
        elif isinstance(term, Measured) and term.shape == residual.shape:
            measured.append((term, factor))
        elif isinstance(term, cp.Variable) and term.size == 1:
            free, columns = [*free, term], [*columns, factor[:, None]]
        elif type(term) is internals.Product and term.args[0].is_constant() and term.ndim == 1:
            free = [*free, term.args[1]]
            columns.append(factor[:, None] * dense(term.args[0].value))
        else:
            return None
    plain = all(isinstance(v, cp.Variable) and v.ndim < 2 and not v.num_attributes for v in free)
    if len(measured) != 1 or not plain or len(set(map(id, free))) < len(free):
        return None
    term, scales = measured[0]
    if not scales.all():
        return None
    background = np.hstack(columns) / scales[:, None] if columns else None
    return term, scales, -known / scales, free, background
