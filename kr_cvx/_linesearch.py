"""Exact line search on a loss."""

import numpy as np

from kr_cvx._arrays import Array
from kr_cvx._losses import Loss, is_quadratic


def step_length(loss: Loss, fitted: Array, change: Array, price: float) -> float:
    """About the t in [0, 1] that minimises F(fitted + t·change) + t·price, after a Newton step.

    It looks at slopes alone, which keep their digits when differences of F have lost them.
    """
    if is_quadratic(loss):
        return 1.0

    def slope(t: float) -> float:
        moved = fitted + t * change
        return float(loss.gradient(moved) @ change + price) if np.isfinite(loss(moved)) else np.inf

    flat_enough = 0.1 * abs(slope(0.0))
    if slope(1.0) <= flat_enough:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        value = slope(middle)
        if abs(value) <= flat_enough:
            return middle
        low, high = (middle, high) if value < 0 else (low, middle)
    return low
