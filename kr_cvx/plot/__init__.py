"""Figures. Each function draws on given or new Matplotlib axes, and returns them."""

from kr_cvx.plot._solution import solution

__all__ = ["solution"]
