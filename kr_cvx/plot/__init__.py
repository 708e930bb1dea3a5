"""Figures. Each function draws on given or new Matplotlib axes, and returns them."""

from kr_cvx.plot._chain import chain
from kr_cvx.plot._dual import dual, psi
from kr_cvx.plot._lines import lines, series
from kr_cvx.plot._rates import convergence, singular_values
from kr_cvx.plot._solution import solution
from kr_cvx.plot._tracks import frame, tracks

__all__ = [
    "chain",
    "convergence",
    "dual",
    "frame",
    "lines",
    "psi",
    "series",
    "singular_values",
    "solution",
    "tracks",
]
