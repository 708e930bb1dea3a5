"""Data given as a function, and compared in L²."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Box, lattice
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import Kernel, check_kernel
from kr_cvx._util.arrays import Array, as_array, as_positive, chunks
from kr_cvx._util.limits import check_size

# Gauss-Legendre panels of this many nodes and this many resolutions integrate a product of two
# peaks, Gaussian or Lorentzian, to about 1e-13.
PANEL_NODES, PANEL_WIDTH = 16, 2.5
PROBES = 2**19  # The points at which the function is first compared with the quadrature.
ACCURACY = 1e-11  # What a finer rule may change on a panel, as a share of ∫ function².
ADDED_NODES = 2**18  # Beyond these, a function is refused as too rough.

Function = Callable[..., ArrayLike]


def l2_measurement(
    kernel: Kernel, function: Function, domain: Box, gamma: float = 1.0
) -> tuple[Convolution, LeastSquares]:
    """The operator and loss for γ/2·∫ (k ∗ m − function)² over a domain.

    The quadrature resolves the kernel, and is refined wherever `function` is rougher. It looks at
    about half a million points; a feature that falls between those cannot be seen.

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
    width = (domain.upper - domain.lower) / panels
    corners = domain.lower + width * lattice([np.arange(count) for count in panels])
    corners, widths = _resolving_panels(function, corners, width)
    nodes, weights = _rule(domain.dimension, 1)
    sensors = (corners[:, None] + widths[:, None] * nodes).reshape(-1, domain.dimension)
    order = np.lexsort(sensors.T[::-1])
    shares = np.outer(widths.prod(axis=1), weights).ravel()[order]
    loss = LeastSquares(_sampled(function, sensors[order]), as_positive("gamma", gamma), shares)
    return Convolution(kernel, sensors[order]), loss


def _resolving_panels(function: Function, corners: Array, width: Array) -> tuple[Array, Array]:
    """The corners and widths of panels, halved until a finer rule changes none of their moments."""
    d, volume, square = len(width), width.prod(), 0.0
    kept: list[tuple[Array, Array]] = []
    most = len(corners) + ADDED_NODES / PANEL_NODES**d
    while len(corners):
        if len(corners) + sum(len(done) for done, _ in kept) > most or len(kept) > 50:
            raise ValueError(
                f"function is too rough to integrate near {corners[len(corners) // 2].tolist()}; "
                "smooth it, or give your own nodes and weights to Convolution and LeastSquares"
            )
        probes = PROBES / 4 ** min(len(kept), 3) / len(corners)
        parts = max(int(probes ** (1 / d) / PANEL_NODES), 2)
        coarse, fine = (_moments(function, corners, width, n) for n in (1, parts))
        # A feature that only now shows in full raises the scale.
        square = max(square, fine[:, 0].sum())
        scale = np.append(square, np.full(d + 1, np.sqrt(square * volume)))
        rough = (np.abs(coarse - fine) > ACCURACY * scale).any(axis=1)
        kept.append((corners[~rough], np.tile(width, (np.sum(~rough), 1))))
        width = width / 2
        corners = (corners[rough, None] + width * lattice([[0, 1]] * d)).reshape(-1, d)
    corners, widths = map(np.concatenate, zip(*kept, strict=True))
    return corners, widths


def _moments(function: Function, corners: Array, width: Array, parts: int) -> Array:
    """For each panel, the integrals of f², of f, and of f times each of the panel's coordinates."""
    nodes, weights = _rule(len(width), parts)
    moments = []
    for part in chunks(len(corners), len(nodes)):
        points = (corners[part, None] + width * nodes).reshape(-1, len(width))
        f = _sampled(function, points).reshape(-1, len(nodes))
        moments.append(np.column_stack([f**2 @ weights, f @ weights, f * weights @ nodes]))
    return width.prod() * np.concatenate(moments)


def _rule(dimension: int, parts: int) -> tuple[Array, Array]:
    """Nodes and weights on the unit cube, cut into `parts` along each axis."""
    nodes, weights = np.polynomial.legendre.leggauss(PANEL_NODES)
    axis = (np.arange(parts)[:, None] + (nodes + 1) / 2).ravel() / parts
    shares = lattice([np.tile(weights / 2 / parts, parts)] * dimension).prod(axis=1)
    return lattice([axis] * dimension), shares


def _sampled(function: Function, points: Array) -> Array:
    values = as_array("the result of function", function(*points.T.copy()))
    if values.shape not in ((), (len(points),)):
        raise ValueError(f"function must return one value for each point, not shape {values.shape}")
    return np.broadcast_to(values, len(points))
