"""What stayed, moved, appeared and vanished in blurred data, with proof of optimality."""

import importlib as _importlib
import typing as _typing

from kr_cvx import examples
from kr_cvx._certificate.bounds import Certificate
from kr_cvx._certificate.certify import certify
from kr_cvx._domain import Box
from kr_cvx._errors import ConvergenceWarning, SolverError, TooLargeError
from kr_cvx._grid import Grid
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._io.reading import FileWarning, read_lines, read_measure, read_spectrum
from kr_cvx._io.saving import load
from kr_cvx._limits import limits
from kr_cvx._losses import Huber, LeastSquares, Loss, Poisson
from kr_cvx._measure import Dipoles, Measure
from kr_cvx._norm import KRNorm
from kr_cvx._operators.base import Operator
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.fourier import Fourier
from kr_cvx._operators.function import FunctionOperator, check_derivatives
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian, Kernel, PseudoVoigt, heat_kernel
from kr_cvx._problem import Problem
from kr_cvx._quadrature import l2_measurement
from kr_cvx._solution import History, Solution
from kr_cvx._workflows.backgrounds import polynomial_background, spline_background
from kr_cvx._workflows.compare import Comparison, compare
from kr_cvx._workflows.diagnose import Diagnosis, diagnose
from kr_cvx._workflows.parameters import choose_gamma, choose_norm, estimate_noise
from kr_cvx._workflows.path import solve_path
from kr_cvx._workflows.solve import solve

if _typing.TYPE_CHECKING:
    from kr_cvx._modelling.atom import kr_norm

__all__ = [
    "AGCG",
    "Box",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Convolution",
    "Diagnosis",
    "Dipoles",
    "FileWarning",
    "Fourier",
    "FunctionOperator",
    "Gaussian",
    "Grid",
    "History",
    "Huber",
    "ImageConvolution",
    "KRNorm",
    "Kernel",
    "LeastSquares",
    "Loss",
    "Measure",
    "Operator",
    "Poisson",
    "Problem",
    "PseudoVoigt",
    "Solution",
    "SolverError",
    "TooLargeError",
    "certify",
    "check_derivatives",
    "choose_gamma",
    "choose_norm",
    "compare",
    "diagnose",
    "estimate_noise",
    "examples",
    "heat_kernel",
    "kr_norm",
    "l2_measurement",
    "limits",
    "load",
    "polynomial_background",
    "read_lines",
    "read_measure",
    "read_spectrum",
    "solve",
    "solve_path",
    "spline_background",
]


def __getattr__(name: str) -> _typing.Any:
    """Load what needs CVXPY or Matplotlib on first use, since each takes up to a second."""
    if name == "kr_norm":
        return _importlib.import_module("kr_cvx._modelling.atom").kr_norm
    if name == "plot":
        return _importlib.import_module("kr_cvx.plot")
    raise AttributeError(f"module 'kr_cvx' has no attribute {name!r}")
