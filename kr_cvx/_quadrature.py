"""Data given as a function, and compared in L²."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._arrays import as_array, as_positive
from kr_cvx._domain import Box, lattice
from kr_cvx._limits import check_size
from kr_cvx._losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import Kernel, check_kernel

# Gauss-Legendre panels of this many nodes and this many resolutions integrate a product of two
# peaks, Gaussian or Lorentzian, to about 1e-13.
PANEL_NODES, PANEL_WIDTH = 16, 2.5


def l2_measurement(
    kernel: Kernel, function: Callable[..., ArrayLike], domain: Box, gamma: float = 1.0
) -> tuple[Convolution, LeastSquares]:
    """The operator and loss for γ/2·∫ (k ∗ m − function)² over a domain.

    The quadrature resolves the kernel, so `function` should be no rougher than that.

    Parameters
    ----------
    kernel : Kernel
    function : callable
        Takes one array of shape (n,) for each coordinate, and returns shape (n,).
    domain : Box
    gamma : float

    Examples
    --------
    >>> import kr_cvx as kr
    >>> operator, loss = l2_measurement(kr.Gaussian(0.3), np.sin, kr.Box(0, np.pi), gamma=4)
    >>> round(loss(np.zeros(operator.size)), 9)
    3.141592654
    """
    if not isinstance(domain, Box):
        raise ValueError(f"domain must be a Box, not {type(domain).__name__}")
    if not callable(function):
        raise ValueError("function must be callable; for samples use Convolution and LeastSquares")
    check_kernel(kernel, domain.dimension)
    panels = np.ceil((domain.upper - domain.lower) / (PANEL_WIDTH * kernel.resolution))
    needed = 8 * domain.dimension * np.prod(PANEL_NODES * panels)
    check_size("array_bytes", needed, "the quadrature", "use a smaller domain or a wider kernel")
    nodes, weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    axes, shares = [], []
    for lower, upper, count in zip(domain.lower, domain.upper, panels.astype(int), strict=True):
        width = (upper - lower) / count
        axes.append(lower + width * (np.arange(count)[:, None] + (nodes + 1) / 2).ravel())
        shares.append(np.tile(weights * width / 2, count))
    sensors = lattice(axes)
    data = as_array("the result of function", function(*sensors.T.copy()))
    if data.shape not in ((), (len(sensors),)):
        raise ValueError(f"function must return one value for each point, not shape {data.shape}")
    data = np.broadcast_to(data, len(sensors))
    loss = LeastSquares(data, as_positive("gamma", gamma), lattice(shares).prod(axis=1))
    return Convolution(kernel, sensors), loss
