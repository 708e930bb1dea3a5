"""Problems to try, with known answers."""

import numpy as np

from kr_cvx._domain import Box
from kr_cvx._losses import LeastSquares
from kr_cvx._measure import Measure
from kr_cvx._norm import KRNorm
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import heat_kernel
from kr_cvx._problem import Problem
from kr_cvx._quadrature import l2_measurement

__all__ = ["experiment_1", "experiment_2"]


def experiment_1(p: float = 1.0) -> Problem:
    """The first experiment of Carioni, Iglesias and Walter: heat read at 30 sensors.

    Examples
    --------
    >>> experiment_1().operator
    Convolution(Gaussian(sigma=0.3), 30 sensors in 1D)
    """
    sensors = np.linspace(0, 20, 30)
    operator = Convolution(heat_kernel(time=0.045), sensors)
    loss = LeastSquares(operator(Measure(sensors, np.ones(30))), gamma=60)
    norm = KRNorm(alpha=0.9, beta=0.4, p=p)
    return Problem(operator, loss, norm, Box(0, 20), Measure([7, 13], [2.8, 2.8]))


def experiment_2() -> Problem:
    """Their second experiment: heat compared with sin(πx/4) + 1 in L².

    Examples
    --------
    >>> experiment_2().norm
    KRNorm(alpha=0.8, beta=0.3, p=1.0)
    """
    box = Box(0, 20)
    operator, loss = l2_measurement(heat_kernel(0.045), lambda x: np.sin(np.pi * x / 4) + 1, box, 4)
    return Problem(operator, loss, KRNorm(alpha=0.8, beta=0.3), box, Measure([8, 12], [1.5, 1.5]))
