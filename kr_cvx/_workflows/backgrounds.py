"""Columns for `Problem(background=...)`."""

import itertools
import math

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from kr_cvx._arrays import Array, as_count, as_points, as_positive
from kr_cvx._limits import check_size

CUBIC = 3


def polynomial_background(points: ArrayLike, degree: int) -> Array:
    """Columns that span the polynomials up to a total degree.

    They are products of Legendre polynomials on the points' bounding box, so they are well
    conditioned in any units. The first is constant.

    Parameters
    ----------
    points : array_like, shape (m,) or (m, d)
        Where the measurements were taken.
    degree : int

    Returns
    -------
    ndarray, shape (m, k)

    Examples
    --------
    >>> polynomial_background([10, 20, 30], degree=1)
    array([[ 1., -1.],
           [ 1.,  0.],
           [ 1.,  1.]])
    """
    shares, _ = _shares(points)
    degree, d = as_count("degree", degree, least=0), shares.shape[1]
    _check_columns(len(shares), math.comb(degree + d, d), "lower the degree")
    factors = legvander(2 * shares.T - 1, degree)
    powers = [p for p in itertools.product(range(degree + 1), repeat=d) if sum(p) <= degree]
    return np.stack([factors[range(d), :, p].prod(axis=0) for p in sorted(powers, key=sum)], axis=1)


def spline_background(points: ArrayLike, spacing: float) -> Array:
    """Cubic B-splines on evenly spaced knots, for a background that no polynomial follows.

    Parameters
    ----------
    points : array_like, shape (m,) or (m, d)
        Where the measurements were taken.
    spacing : float
        Roughly the distance between knots. Keep it above ten peak widths, or the background takes
        up part of the peaks.

    Returns
    -------
    ndarray, shape (m, k)
        Each row sums to 1.

    Examples
    --------
    >>> spline_background(np.linspace(0, 100, 500), spacing=25).shape
    (500, 7)
    """
    shares, spans = _shares(points)
    pieces = np.maximum(np.round(spans / as_positive("spacing", spacing)), 1)
    _check_columns(len(shares), np.prod(pieces + CUBIC), "widen the spacing")
    columns = np.ones((len(shares), 1))
    for share, count in zip(shares.T, pieces, strict=True):
        distance = np.abs(count * share[:, None] - np.arange(-1, count + 2))
        splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        columns = (columns[:, :, None] * splines[:, None]).reshape(len(shares), -1)
    return columns[:, columns.any(axis=0)]


def _shares(points: ArrayLike) -> tuple[Array, Array]:
    """The points as shares of their bounding box, and the box's sides."""
    where = as_points("points", points)
    if not len(where):
        raise ValueError("points is empty; give the position of each measurement")
    spans = np.ptp(where, axis=0)
    return (where - where.min(axis=0)) / np.where(spans > 0, spans, 1), spans


def _check_columns(rows: int, columns: float, remedy: str) -> None:
    check_size("array_bytes", 8.0 * rows * columns, "the background", remedy)
