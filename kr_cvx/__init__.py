"""What stayed, moved, appeared and vanished in blurred data, with proof of optimality."""

from kr_cvx import examples
from kr_cvx._certificate.bounds import Certificate
from kr_cvx._certificate.certify import certify
from kr_cvx._domain import Box
from kr_cvx._errors import ConvergenceWarning, SolverError, TooLargeError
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
