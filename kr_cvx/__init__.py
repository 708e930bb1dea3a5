"""What stayed, moved, appeared and vanished in blurred data, with proof of optimality."""

from kr_cvx._domain import Box
from kr_cvx._errors import ConvergenceWarning, SolverError, TooLargeError
from kr_cvx._limits import limits
from kr_cvx._measure import Dipoles, Measure
from kr_cvx._norm import KRNorm

__all__ = [
    "Box",
    "ConvergenceWarning",
    "Dipoles",
    "KRNorm",
    "Measure",
    "SolverError",
    "TooLargeError",
    "limits",
]
