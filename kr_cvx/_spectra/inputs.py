"""Checks on what `fit` is given, and the model of the spectrum that they lead to."""

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._losses.background import polynomial_background
from kr_cvx._operators.kernels import Kernel, check_kernel
from kr_cvx._peaks.model import WIDTH_SPREAD, Model, fwhm_of
from kr_cvx._util.arrays import EPS, Array, Indices, as_array, as_count
from kr_cvx._workflows.parameters import as_sigma, estimate_noise

COUNTS = "counts"
LEAST_POINTS = 8  # Beyond the background's terms: a peak, and something to judge it by.
LEAST_NOISE = 1e-6  # No estimate of σ is below this share of the data's span.


def as_spectrum(
    x: ArrayLike,
    y: ArrayLike,
    sigma: ArrayLike | None,
    kernel: Kernel,
    stretch: ArrayLike | None,
    background: ArrayLike | None,
    x_range: ArrayLike | None,
) -> tuple[Model, Array]:
    """The model and the data within the range, in ascending order."""
    check_kernel(kernel, 1)
    x = _as_column("x", x)
    y = _as_column("y", y, len(x), "x")
    factors = np.ones(len(x)) if stretch is None else _as_column("stretch", stretch, len(x), "x")
    if (factors <= 0).any():
        raise ValueError("stretch must be positive: it is the local width over the kernel's")
    rows = _ascending(x, y)
    if x_range is not None:
        lower, upper = _as_range(x_range)
        rows = rows[(x[rows] >= lower) & (x[rows] <= upper)]
    distinct = np.unique(x[rows])
    if len(distinct) < LEAST_POINTS:
        where = (
            "x"
            if x_range is None or not len(x)
            else f"x_range (x spans {x.min():g} to {x.max():g})"
        )
        raise ValueError(
            f"{where} holds {len(distinct)} distinct points; give at least {LEAST_POINTS}"
        )
    _check_width(fwhm_of(kernel) * float(np.median(factors[rows])), distinct)
    columns, noise = _as_columns(background, x, rows), _as_noise(sigma, y, rows)
    varying = None if (factors[rows] == 1).all() else factors[rows]
    return Model((x[rows],), kernel, noise, columns, WIDTH_SPREAD, varying), y[rows]


def least_noise(y: Array) -> float:
    """The σ that stands in for none, well above the rounding of the data."""
    return float(max(LEAST_NOISE * np.ptp(y), EPS**0.5 * np.abs(y).max())) or 1.0


def counting_noise(rate: Array) -> Array:
    """The σ of counts. The floor keeps a stray count on an empty background from being a peak."""
    return np.sqrt(np.maximum(rate, 1))


def _as_noise(sigma: ArrayLike | None, y: Array, rows: Indices) -> Array:
    if sigma is None:
        return np.full(len(rows), max(estimate_noise(y[rows]), least_noise(y[rows])))
    if not isinstance(sigma, str):
        return as_sigma(sigma, len(y))[rows]
    if sigma != COUNTS:
        raise ValueError(f"sigma must be numbers, None or {COUNTS!r}, not {sigma!r}")
    if (y[rows] < 0).any():
        raise ValueError(
            f"sigma is {COUNTS!r}, but y has negative values; state sigma, or leave it out"
        )
    return counting_noise(y[rows])


def as_lines(
    reference: ArrayLike | None, intensities: ArrayLike | None, x: Array
) -> tuple[Array, Array | None, list[str]]:
    """The distinct lines among the samples, their intensities, and notices about the others."""
    if reference is None and intensities is not None:
        raise ValueError("intensities needs reference, the positions that they belong to")
    given = _as_column("reference", [] if reference is None else reference)
    positions, group = np.unique(given, return_inverse=True)
    inside = (positions >= x[0]) & (positions <= x[-1])
    notices = []
    if not inside.all():
        notices.append(
            f"Left out the lines outside {x[0]:g} to {x[-1]:g}: "
            f"{listing(positions[~inside])}."
            + " That is all of them; check that the list has the units of x."
            * (not inside.any())
        )
    if (repeated := inside & (np.bincount(group) > 1)).any():
        notices.append(f"Lines listed more than once count as one: {listing(positions[repeated])}.")
    if intensities is None:
        return positions[inside], None, notices
    weights = _as_column("intensities", intensities, len(given), "reference")
    if (weights < 0).any() or (len(weights) and not weights.any()):
        raise ValueError("intensities must not be negative or all zero; leave them out if unknown")
    return positions[inside], np.bincount(group, weights)[inside], notices


def listing(positions: Array, most: int = 8) -> str:
    """A few positions, for a notice."""
    rest = f" and {len(positions) - most} more" if len(positions) > most else ""
    return ", ".join(f"{position:.8g}" for position in positions[:most]) + rest


def _as_column(name: str, value: ArrayLike, size: int | None = None, other: str = "") -> Array:
    array = np.atleast_1d(as_array(name, value))
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must be one column of numbers, not of shape {array.shape}")
    if size is not None and len(array) != size:
        raise ValueError(f"{name} must hold {size} numbers, as {other} does, not {len(array)}")
    return array.ravel()


def _ascending(x: Array, y: Array) -> Indices:
    """The rows by x. Repeats get a fixed shuffle, since a sorted y would pass for a trend."""
    rows = np.lexsort((y, x))
    return rows[np.lexsort((np.random.default_rng(0).random(len(x)), x[rows]))]


def _as_range(x_range: ArrayLike) -> tuple[float, float]:
    ends = as_array("x_range", x_range)
    if ends.shape != (2,):
        raise ValueError("x_range must be two numbers, the ends of the part to fit")
    return ends.min(), ends.max()


def _check_width(fwhm: float, distinct: Array) -> None:
    step, span = np.median(np.diff(distinct)), np.ptp(distinct)
    if not step / 2 <= fwhm <= span:
        raise ValueError(
            f"kernel has a FWHM of {fwhm:g}, but x has steps of {step:g} and spans {span:g}; "
            "give the width in the units of x, and x before y"
        )


def _as_columns(background: ArrayLike | None, x: Array, rows: Indices) -> Array:
    if background is None:
        return np.empty((len(rows), 0))
    given = as_array("background", background)
    if given.ndim == 0:
        degree = as_count("background", given, least=0)
        columns = polynomial_background(x[rows], min(degree, len(rows)))
    elif given.ndim <= 2 and len(given) == len(x):
        columns = given.reshape(len(x), -1)[rows]
        columns = columns[:, columns.any(axis=0)]
    else:
        raise ValueError(
            f"background must be a degree, None, or columns of shape ({len(x)}, k), "
            f"not of shape {given.shape}"
        )
    if columns.shape[1] > len(rows) / 2:
        raise ValueError(
            f"background has too many terms for {len(rows)} points, and would take up the peaks; "
            "lower its degree, or widen the spacing of its knots"
        )
    return columns
