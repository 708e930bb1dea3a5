"""What a model's constraints mean, and each one's dual value at a variant's shadow prices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.evaluation import dense
from kr_cvx._gridless.variants.base import ShadowPrices
from kr_cvx._modelling.reading import Residual, Sum, has_complex_part, summands
from kr_cvx._modelling.terms import Mass
from kr_cvx._util.arrays import Array


class Restriction(Protocol):
    """One constraint of a reduced model."""

    def dual(self, duals: ShadowPrices) -> Array:
        """Its dual value."""


@dataclass(frozen=True)
class OnNorm:
    """factor·t is at most a constant."""

    factor: float

    def dual(self, duals: ShadowPrices) -> Array:
        return np.array(duals.price / self.factor)


@dataclass(frozen=True)
class OnLength:
    """factor·(‖r‖^power − radius^power) ≤ 0, for a residual with these scales."""

    scales: Array
    factor: float
    power: int
    radius: float

    def dual(self, duals: ShadowPrices) -> Array:
        rate = self.factor * self.power * self.radius ** (self.power - 1)
        return np.array(np.linalg.norm(duals.u[:-1] / self.scales) / rate)


@dataclass(frozen=True)
class OnMass:
    """factor·(mass − level) is zero, or at most zero."""

    factor: float
    level: float
    is_equation: bool

    @staticmethod
    def of(constraint: Any) -> OnMass | None:
        """That of a constraint, if it is one."""
        is_equation = isinstance(constraint, cp.constraints.Equality)
        if not (is_equation or isinstance(constraint, cp.constraints.Inequality)):
            return None
        for sign in 1, -1:
            found = Sum.of(constraint.expr, sign)
            if found and not found.norms and len(found.others) == 1:
                factor, term = found.others[0]
                if isinstance(term, Mass) and math.isfinite(found.constant):
                    return OnMass(sign * factor, -found.constant / factor, is_equation)
        return None

    @property
    def lowest(self) -> float:
        return self.level if self.is_equation or self.factor < 0 else -math.inf

    @property
    def highest(self) -> float:
        return self.level if self.is_equation or self.factor > 0 else math.inf

    def dual(self, duals: ShadowPrices) -> Array:
        value = -duals.u[-1] / self.factor
        return np.array(value if self.is_equation else max(value, 0.0))


@dataclass(frozen=True)
class OnEntries:
    """The fit of a residual lies between limits, some of which may be infinite.

    Beyond a limit, the constraint's expression grows at the `rates`. It has the given `shape`.
    """

    residual: Residual
    lower: Array
    upper: Array
    rates: Array
    shape: tuple[int, ...]

    @staticmethod
    def of(constraint: Any) -> OnEntries | None:
        """That of a constraint, if it is one."""
        if not isinstance(constraint, cp.constraints.Inequality):
            return None
        expression = constraint.expr
        if expression.ndim > 1 or has_complex_part(expression):
            return None
        if residual := Residual.of(expression):
            rises = residual.scales > 0
            lower = np.where(rises, -np.inf, residual.data)
            upper = np.where(rises, residual.data, np.inf)
            return OnEntries(residual, lower, upper, np.abs(residual.scales), expression.shape)
        return OnEntries._of_sizes(expression)

    @staticmethod
    def _of_sizes(expression: Any) -> OnEntries | None:
        """That of factors·|r| − limits, or of the same with the largest entry of |r|."""
        limits: Any = 0.0
        found = []
        for factor, term in summands(expression, np.float64(1)):
            if term.is_constant():
                limits = limits - factor * dense(term.value)
            else:
                found.append((factor, term))
        if len(found) != 1:
            return None
        factors, term = found[0]
        residual = _under_sizes(term) if term.size == expression.size else None
        if residual is None or not np.all(factors > 0):
            return None
        rates = factors * np.abs(residual.scales)
        half = limits / rates
        return OnEntries(
            residual, residual.data - half, residual.data + half, rates, expression.shape
        )

    def dual(self, duals: ShadowPrices) -> Array:
        u = duals.u[:-1]
        holds = np.where(u > 0, np.isfinite(self.lower), np.isfinite(self.upper))
        each = np.abs(u) * holds / self.rates
        return each if self.shape == each.shape else each.sum().reshape(self.shape)


def _under_sizes(term: Any) -> Residual | None:
    """r, if the term is |r| or its largest entry."""
    if isinstance(term, cp.max) and not term.shape:
        return Residual.of(term.args[0].args[0]) if isinstance(term.args[0], cp.abs) else None
    is_size = isinstance(term, cp.abs) or (isinstance(term, cp.norm_inf) and not term.shape)
    return Residual.of(term.args[0]) if is_size else None
