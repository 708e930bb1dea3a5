"""The losses as CVXPY expressions, written so that a solver sees numbers near 1."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from kr_cvx._losses.losses import Huber, LeastSquares, Loss, Poisson
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Twin:
    """A loss in a variable without units: F(v) = unit·cost(z) at z = scale·(v − centre)."""

    centre: Array
    scale: Array
    cost: Callable[[cp.Expression], cp.Expression]


def twin_of(loss: Loss, unit: float) -> Twin:
    """The CVXPY twin of a loss, with its value counted in multiples of `unit`."""
    data = np.ravel(loss.data)
    if hasattr(loss, "expression"):
        return _users_twin(loss, unit)
    if isinstance(loss, LeastSquares):
        scale = np.sqrt(loss.gamma / unit * loss.weights.ravel())
        return Twin(data, scale, lambda z: cp.sum_squares(z) / 2)
    if isinstance(loss, Huber):
        root = np.sqrt(loss.gamma / unit)
        scale, corner = root * np.sqrt(loss.weights.ravel()), root * loss.delta
        return Twin(data, scale, lambda z: cp.sum(cp.huber(z, corner)) / 2)
    if isinstance(loss, Poisson):
        return _poisson_twin(loss, unit)
    raise ValueError(
        f"loss: CVXPY needs {type(loss).__name__} to have a method expression(fitted) that returns "
        "the loss of a CVXPY expression; add one, or use AGCG"
    )


def expression_of(loss: Loss, fitted: cp.Expression) -> cp.Expression:
    """The loss of a flat expression, in the user's units."""
    twin = twin_of(loss, 1.0)
    return twin.cost(cp.multiply(twin.scale, fitted - twin.centre))


def quadratic_model(loss: Loss, unit: float, fitted: Array) -> Twin:
    """A twin of the loss's second-order expansion at `fitted`, less its constant."""
    scale = np.sqrt(loss.curvature(fitted) / unit)
    slope = np.divide(
        loss.gradient(fitted) / unit, scale, out=np.zeros(len(scale)), where=scale > 0
    )
    return Twin(fitted, scale, lambda z: cp.sum_squares(z) / 2 + slope @ z)


def _poisson_twin(loss: Poisson, unit: float) -> Twin:
    """z is the rate's relative excess over its count, or over the level if the count is zero."""
    counts, level = loss.data.ravel(), loss.level.ravel()
    seen = np.flatnonzero(counts)
    typical = np.where(counts > 0, counts, level)

    def cost(z: cp.Expression) -> cp.Expression:
        total = loss.gamma / unit * typical @ z
        if len(seen):
            total -= loss.gamma / unit * counts[seen] @ cp.log1p(z[seen])
        return total

    return Twin(counts - level, 1 / typical, cost)


def _users_twin(loss: Loss, unit: float) -> Twin:
    data = np.asarray(loss.data, dtype=float).ravel()
    size = float(np.abs(data).max()) or 1.0

    def cost(z: cp.Expression) -> cp.Expression:
        value = loss.expression(data + size * z)  # type: ignore[attr-defined]
        if not (isinstance(value, cp.Expression) and value.is_scalar() and value.is_convex()):
            raise ValueError(
                "loss.expression must return one CVXPY expression that is convex by the DCP rules"
            )
        return value / unit

    return Twin(data, np.full(len(data), 1 / size), cost)
