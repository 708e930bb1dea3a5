"""The baseline: the problem on fixed nodes, as one CVXPY program."""

from kr_cvx._grid.grid import Grid

__all__ = ["Grid"]
