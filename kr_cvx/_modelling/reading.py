"""What a model's expressions mean, however they are spelt: sums, residuals and misfits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.evaluation import dense
from kr_cvx._losses.losses import Huber, LeastSquares, Loss
from kr_cvx._modelling.terms import Distance, Measured, nodes_of
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Scale
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Sum:
    """A real number as a constant plus terms, each with a positive factor."""

    constant: float
    norms: list[tuple[float, Distance]]
    others: list[tuple[float, Any]]

    @staticmethod
    def of(expression: Any, sign: float = 1) -> Sum | None:
        """That of sign·expression, if it is one."""
        if expression.size != 1 or has_complex_part(expression):
            return None
        constant = 0.0
        norms: list[tuple[float, Distance]] = []
        others: list[tuple[float, Any]] = []
        for factor, term in summands(expression, np.float64(sign)):
            own = float(np.sum(factor))
            if term.is_constant():
                constant += own * float(np.sum(term.value))
            elif not own > 0:
                return None
            elif isinstance(term, Distance):
                norms.append((own * abs(term.factor), term))
            else:
                others.append((own, term))
        return Sum(constant, norms, others)

    @property
    def norm_and_other(self) -> tuple[float, Distance, float, Any] | None:
        """Its terms with their factors, if it has one norm and one other term."""
        has_one_each = len(self.norms) == len(self.others) == 1
        return (*self.norms[0], *self.others[0]) if has_one_each else None

    def scale(self, sign: int, factor: float) -> Scale:
        """The way to the expression whose sum at this sign it is, from its terms over a factor."""
        return Scale(sign * factor, sign * self.constant)


@dataclass(frozen=True)
class Residual:
    """scales·(K m + columns·c − data), where c holds the entries of the variables `free`."""

    measured: Measured
    scales: Array
    data: Array
    free: list[cp.Variable]
    columns: Array | None

    @staticmethod
    def of(expression: Any) -> Residual | None:
        """That of a vector, if it is one and holds each variable once."""
        if expression.ndim != 1:
            return None
        known = np.zeros(expression.size)
        measured = []
        free: list[Any] = []
        columns: list[Array] = []
        for factor, term in summands(expression, np.ones(expression.size)):
            if term.is_constant():
                known += factor * dense(term.value)
            elif isinstance(term, Measured) and term.shape == expression.shape:
                measured.append((term, factor))
            elif isinstance(term, cp.Variable) and term.size == 1:
                free.append(term)
                columns.append(factor[:, None])
            elif type(term) is internals.Product and term.args[0].is_constant() and term.ndim == 1:
                free.append(term.args[1])
                columns.append(factor[:, None] * dense(term.args[0].value))
            else:
                return None
        plain = all(
            isinstance(v, cp.Variable) and v.ndim < 2 and not v.num_attributes for v in free
        )
        if len(measured) != 1 or not plain or len(set(map(id, free))) < len(free):
            return None
        term, scales = measured[0]
        if not scales.all():
            return None
        background = np.hstack(columns) / scales[:, None] if columns else None
        return Residual(term, scales, -known / scales, free, background)

    def has_fit_of(self, other: Residual) -> bool:
        """Whether K m + columns·c is the same in both."""
        return (
            self.measured.definition is other.measured.definition
            and list(map(id, self.free)) == list(map(id, other.free))
            and np.array_equal(self.columns, other.columns)  # type: ignore[arg-type]
        )


@dataclass(frozen=True)
class Entrywise:
    """Σ weightsᵢ·f(rᵢ) + constant, with positive weights, for a function f of each entry."""

    weights: Array
    residual: Residual
    constant: float

    @staticmethod
    def of(expression: Any, sign: int, function: Any) -> Entrywise | None:
        """That of sign·expression, if it is one for this atom of CVXPY's."""
        if has_complex_part(expression):
            return None
        constant = 0.0
        found: list[tuple[Array, Any]] = []
        for factor, term in summands(expression, np.float64(sign)):
            args = term.args
            if term.is_constant():
                constant += float(np.sum(factor * term.value))
            elif isinstance(term, cp.norm1) and args[0].ndim == 1:
                found.append((factor * np.ones(args[0].size), cp.abs(args[0])))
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
        if type(term) is not function or weights.shape != term.shape or not (weights > 0).all():
            return None
        residual = Residual.of(term.args[0])
        return None if residual is None else Entrywise(weights, residual, constant)


@dataclass(frozen=True)
class Misfit:
    """factor·‖r‖₂^power, or with a `corner`, Σ huber(r, corner), which has the power 2."""

    residual: Residual
    power: int
    factor: float = 1.0
    corner: float | None = None

    @staticmethod
    def of(term: Any) -> Misfit | None:
        """That of a term, if it is one."""
        args = term.args
        is_sum = isinstance(term, internals.SumOfEntries)
        rest: tuple[Any, ...]
        if _is_length(term):
            inner, rest = args[0], (1,)
        elif isinstance(term, cp.quad_over_lin) and args[1].is_constant() and args[1].value > 0:
            inner, rest = args[0], (2, 1 / float(args[1].value))
        elif (_is_square(term) and _is_length(args[0])) or (is_sum and _is_square(args[0])):
            inner, rest = args[0].args[0], (2,)
        elif is_sum and isinstance(args[0], internals.HuberAtom):
            inner, rest = args[0].args[0], (2, 1.0, float(args[0].M.value))
        else:
            return None
        residual = None if term.shape else Residual.of(inner)
        return None if residual is None else Misfit(residual, *rest)

    def problem(self, gamma: float, distance: Distance) -> Problem | None:
        """That with this residual, γ and norm, unless a problem asks for more than a model does."""
        residual = self.residual
        norm, reference = distance.definition
        m = distance.measure
        if m.nonneg and (reference.weights < 0).any():
            return None
        try:
            loss: Loss = LeastSquares(residual.data, gamma, residual.scales**2)
            if self.corner is not None:
                loss = Huber(residual.data, self.corner, gamma, residual.scales**2)
            operator = residual.measured.definition
            return Problem(operator, loss, norm, m.domain, reference, residual.columns, m.nonneg)
        except ValueError:  # Such as a background of nearly dependent columns.
            return None


def has_complex_part(expression: Any) -> bool:
    """Whether any number in it is not real."""
    return any(
        each.is_complex() for each in nodes_of(expression) if isinstance(each, cp.Expression)
    )


def summands(expression: Any, factor: Any) -> Iterator[tuple[Any, Any]]:
    """The terms of a sum, each with the constant that multiplies it entry by entry."""
    args = expression.args
    if expression.is_constant():
        yield factor, expression
    elif isinstance(expression, internals.Sum | internals.Promotion):
        for each in args:
            yield from summands(each, factor)
    elif isinstance(expression, internals.Negation):
        yield from summands(args[0], -factor)
    elif isinstance(expression, internals.Quotient) and args[1].is_constant():
        yield from summands(args[0], factor / dense(args[1].value))
    elif isinstance(expression, cp.multiply) and any(each.is_constant() for each in args):
        known, rest = args if args[0].is_constant() else args[::-1]
        yield from summands(rest, factor * dense(known.value))
    else:
        yield factor, expression


def _is_length(term: Any) -> bool:
    return isinstance(term, internals.Pnorm) and term.p == 2


def _is_square(term: Any) -> bool:
    return isinstance(term, internals.Power) and term.p.value == 2
