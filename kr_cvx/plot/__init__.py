"""Figures. Each function draws on given or new Matplotlib axes, and returns them."""

from kr_cvx.plot._dual import dual, psi
from kr_cvx.plot._rates import convergence, singular_values
from kr_cvx.plot._solution import solution

__all__ = ["convergence", "dual", "psi", "singular_values", "solution"]
