"""A modelling layer on CVXPY for optimisation over measures, without a grid and with a proof."""

import importlib as _importlib
import typing as _typing

from kr_cvx import examples
from kr_cvx._geometry.domain import Box, Domain
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._geometry.shapes import Ball, Polytope
from kr_cvx._grid import Grid
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.background import polynomial_background, spline_background
from kr_cvx._losses.losses import Huber, LeastSquares, Loss, Poisson
from kr_cvx._operators.base import Operator
from kr_cvx._operators.compose import stack
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.formulas import FormulaOperator
from kr_cvx._operators.fourier import Fourier
from kr_cvx._operators.function import FunctionOperator, check_derivatives
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian, Kernel, PseudoVoigt, heat_kernel
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._operators.tabulated import SplineOperator
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Certificate
from kr_cvx._result.history import History
from kr_cvx._result.model_result import ModelResult
from kr_cvx._result.solution import Solution
from kr_cvx._transport import KRNorm
from kr_cvx._util.errors import ConvergenceWarning, SolverError, TooLargeError
from kr_cvx._util.limits import limits
from kr_cvx._workflows.certify import certify
from kr_cvx._workflows.parameters import choose_gamma, choose_norm, estimate_noise
from kr_cvx._workflows.quadrature import l2_measurement
from kr_cvx._workflows.solve import solve, solve_path

if _typing.TYPE_CHECKING:
    from kr_cvx import plot as plot
    from kr_cvx._cvxpy.atom import kr_norm
    from kr_cvx._diagnose.diagnose import Diagnosis, diagnose
    from kr_cvx._films import Tracks, track
    from kr_cvx._io.reading import FileWarning, read_lines, read_measure, read_spectrum
    from kr_cvx._io.saving import load
    from kr_cvx._modelling.model import Model
    from kr_cvx._modelling.variable import MeasureVariable
    from kr_cvx._spectra import LineFit, LineSeries, fit, fit_series
    from kr_cvx._workflows.batches import Failure, pairwise_distances, solve_many
    from kr_cvx._workflows.best_atom import best_atom
    from kr_cvx._workflows.compare import Comparison, compare

__version__ = "0.3.0"

__all__ = [
    "AGCG",
    "Ball",
    "Box",
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Convolution",
    "Diagnosis",
    "Dipoles",
    "Domain",
    "Failure",
    "FileWarning",
    "FormulaOperator",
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
    "LineFit",
    "LineSeries",
    "Loss",
    "Measure",
    "MeasureVariable",
    "Model",
    "ModelResult",
    "Operator",
    "Poisson",
    "Polytope",
    "Problem",
    "PseudoVoigt",
    "Solution",
    "SolverError",
    "SplineKernel",
    "SplineOperator",
    "TooLargeError",
    "Tracks",
    "best_atom",
    "certify",
    "check_derivatives",
    "choose_gamma",
    "choose_norm",
    "compare",
    "diagnose",
    "estimate_noise",
    "examples",
    "fit",
    "fit_series",
    "heat_kernel",
    "kr_norm",
    "l2_measurement",
    "limits",
    "load",
    "pairwise_distances",
    "polynomial_background",
    "read_lines",
    "read_measure",
    "read_spectrum",
    "solve",
    "solve_many",
    "solve_path",
    "spline_background",
    "stack",
    "track",
]

# A solve needs none of these, and some take a second to load, so each waits for its first use.
_LAZY = {
    "kr_norm": "_cvxpy.atom",
    "MeasureVariable": "_modelling.variable",
    "Model": "_modelling.model",
    "fit": "_spectra",
    "fit_series": "_spectra",
    "LineFit": "_spectra",
    "LineSeries": "_spectra",
    "track": "_films",
    "Tracks": "_films",
    "Diagnosis": "_diagnose.diagnose",
    "diagnose": "_diagnose.diagnose",
    "FileWarning": "_io.reading",
    "read_lines": "_io.reading",
    "read_measure": "_io.reading",
    "read_spectrum": "_io.reading",
    "load": "_io.saving",
    "Failure": "_workflows.batches",
    "pairwise_distances": "_workflows.batches",
    "solve_many": "_workflows.batches",
    "best_atom": "_workflows.best_atom",
    "Comparison": "_workflows.compare",
    "compare": "_workflows.compare",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "plot":
        return _importlib.import_module("kr_cvx.plot")
    if name in _LAZY:
        return getattr(_importlib.import_module(f"kr_cvx.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'kr_cvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot"]
