"""α, β, γ and σ from what a user knows. See docs/guides/parameters.md."""

import math

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Domain, check_domain, spread_points
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.convolution import Convolution
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import EPS, Array, as_array, as_positive, chunks

DIFFERENCE_ORDER = 4  # Removes any cubic, and so most of a peak that spans a few samples.
NORMAL_QUARTILE = 0.6744897501960817  # The median of |N(0, 1)|.
CLIP, CLIPPED_RMS = 3.0, 0.9865783925581086  # The RMS of N(0, 1) within ±3.
BETA_PER_FWHM = 0.1  # Enough to keep a line in one piece, and little beside any real shift.
PROBES = 101  # Points of the domain at which the response is measured.


def estimate_noise(data: ArrayLike) -> float:
    """One standard deviation for the noise of a spectrum, an image or a volume.

    It comes from fourth differences along each axis, with outliers left out, so peaks and a smooth
    background hardly count. The noise must be independent from sample to sample: on smoothed or
    interpolated data the estimate is too low. On noise-free data it can be zero.

    Parameters
    ----------
    data : array_like
        Samples in order, with at least five along one axis.

    Examples
    --------
    >>> x = np.linspace(0, 10, 5000)
    >>> noise = np.random.default_rng(0).normal(0, 0.2, x.size)
    >>> round(estimate_noise(100 * np.exp(-((x - 5) ** 2)) + noise), 2)
    0.2
    """
    values = as_array("data", data)
    axes = [axis for axis, count in enumerate(values.shape) if count > DIFFERENCE_ORDER]
    if not axes or not values.size:
        raise ValueError(
            f"data of shape {values.shape} is too small to show its noise; give at least "
            f"{DIFFERENCE_ORDER + 1} samples along one axis, or state sigma"
        )
    sizes = np.abs(np.concatenate([np.diff(values, DIFFERENCE_ORDER, a).ravel() for a in axes]))
    spread = float(np.median(sizes)) / NORMAL_QUARTILE
    if spread == 0:  # Sparse counts, or coarse steps: most differences vanish, but noise remains.
        spread = math.sqrt(np.mean(sizes**2)) if _is_stepped(values) else 0.0
    else:  # The median alone wastes data, and jumps when the values are whole numbers.
        spread *= math.sqrt(np.mean((sizes[sizes <= CLIP * spread] / spread) ** 2)) / CLIPPED_RMS
    return spread / math.sqrt(math.comb(2 * DIFFERENCE_ORDER, DIFFERENCE_ORDER))


def _is_stepped(values: Array) -> bool:
    """Whether all values lie on a ladder of at most a thousand equal steps."""
    levels = np.unique(values)
    if len(levels) < 2 or np.diff(levels).min() < 1e-3 * np.ptp(levels):
        return False
    steps = (levels - levels[0]) / np.diff(levels).min()
    return bool(np.abs(steps - steps.round()).max() < 1e-3)


def choose_norm(max_shift: float, fwhm: float) -> KRNorm:
    """The norm whose reach is `max_shift`: β = FWHM/10 and α = (max_shift + β)/2, with p = 1.

    Parameters
    ----------
    max_shift : float
        The farthest that anything can have moved.
    fwhm : float
        The full width of a peak at half maximum, in the same units.

    Examples
    --------
    >>> norm = choose_norm(max_shift=1.5, fwhm=5)
    >>> norm, norm.reach
    (KRNorm(alpha=1.0, beta=0.5, p=1.0), 1.5)
    """
    beta = BETA_PER_FWHM * as_positive("fwhm", fwhm)
    return KRNorm(alpha=(as_positive("max_shift", max_shift) + beta) / 2, beta=beta)


def choose_gamma(
    operator: Operator, norm: KRNorm, domain: Domain, sigma: ArrayLike, z: float = 5.0
) -> float:
    """The γ at which new mass is admitted from about `z` standard errors: α / (z·‖Kδₓ/σ‖).

    It is meant for ``LeastSquares(data, gamma, weights=1 / sigma**2)``, and for `Huber` likewise.
    ‖Kδₓ/σ‖ is the median over the part of the domain that the operator sees.

    Parameters
    ----------
    operator : Operator
    norm : KRNorm
    domain : Box, Ball or Polytope
    sigma : float or array_like
        The noise's standard deviation: one number, or one for each measurement.
    z : float

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.Convolution(kr.Gaussian(2), np.arange(100))
    >>> round(choose_gamma(blur, kr.KRNorm(1, 0.1), kr.Box(0, 99), sigma=3), 3)
    1.598
    """
    for name, part, kind in [
        ("operator", operator, Operator),
        ("norm", norm, KRNorm),
    ]:
        if not isinstance(part, kind):
            raise ValueError(f"{name} must be a kr_cvx.{kind.__name__}, not {type(part).__name__}")
    check_domain(domain)
    if domain.dimension != operator.dimension:
        raise ValueError(f"domain must be {operator.dimension}D, as the operator is")
    noise = as_sigma(sigma, operator.size)
    strengths, negligible = sensitivity(operator, spread_points(domain, PROBES), noise), 0.0
    if isinstance(operator, Convolution):  # A kernel's tails are never exactly zero.
        negligible = EPS * sensitivity(operator, operator.sensors[:1], noise)[0]
    if strengths.max() <= negligible:
        raise ValueError("domain lies where the operator sees nothing; shrink it to the sensors")
    seen = strengths[strengths > 1e-2 * strengths.max()]  # Leaves out the gaps between sensors.
    return norm.alpha / (as_positive("z", z) * float(np.median(seen)))


def as_sigma(sigma: ArrayLike, size: int) -> Array:
    """Positive standard deviations of shape (size,), from one number or from that many."""
    values = as_array("sigma", sigma).ravel()
    if values.size not in (1, size):
        raise ValueError(f"sigma must be one number, or {size} of them, not {values.size}")
    if (values <= 0).any():
        raise ValueError("sigma must be positive; for counts, use sqrt(maximum(counts, 1))")
    return np.broadcast_to(values, size)


def sensitivity(operator: Operator, points: Array, sigma: Array) -> Array:
    """‖Kδₓ/σ‖ at points of shape (n, d): one over the standard error of a lone mass there."""
    blur = linear_map(operator)
    squares = [
        blur.respond(points[part], 0).gram(sigma**-2.0, 0).diagonal()
        for part in chunks(len(points), max(blur.footprint, 2**10))
    ]
    return np.sqrt(np.concatenate(squares))
