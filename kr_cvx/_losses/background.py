"""Backgrounds B c with free coefficients: how the methods use them, and columns to choose from."""

import itertools
import math

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from scipy.linalg import qr

from kr_cvx._losses.losses import Loss, step_length
from kr_cvx._util.arrays import EPS, Array, as_count, as_points, as_positive
from kr_cvx._util.limits import check_size

CUBIC = 3
# Of a column, once the others are projected out: at most this many roundings leave it dependent,
# and at least this share leaves it with enough digits of its own.
DEPENDENT, DISTINCT = 64, 1e-10
MOST_STEPS = 100


class Background:
    """The span of some columns, on measurements that count by the given weights.

    Attributes
    ----------
    columns : ndarray, shape (m, k)
        B, with no columns if there is no background.
    basis : ndarray, shape (m, rank)
        Columns with the same span that are orthonormal under the weights.
    """

    def __init__(self, columns: Array, weights: Array) -> None:
        self.columns, self.weights = columns, weights
        self._independent = _independent(columns[weights > 0])
        basis, root = columns[:, self._independent], np.sqrt(weights)[:, None]
        for _ in range(2 if basis.size else 0):
            basis = basis @ np.linalg.inv(np.linalg.qr(basis * root, mode="r"))
        self.basis, self.rank = basis, basis.shape[1]

    def nearest(self, curve: Array) -> Array:
        """The coordinates in `basis` of the background that is nearest to a curve."""
        return (self.weights * curve) @ self.basis

    def coefficients(self, background: Array) -> Array:
        """The coefficients c of a background B c; those of dependent columns are zero."""
        coefficients, root = np.zeros(self.columns.shape[1]), np.sqrt(self.weights)
        if self.rank:
            q, r = np.linalg.qr(self.columns[:, self._independent] * root[:, None])
            coefficients[self._independent] = np.linalg.solve(r, q.T @ (root * background))
        return coefficients

    def newton_step(self, u: Array, curvature: Array) -> tuple[Array, Array]:
        """Newton's change to the background, and the u that it predicts, which has Bᵀu = 0."""
        basis = self.basis
        if not self.rank:
            return np.zeros_like(u), u
        change = basis @ np.linalg.solve(basis.T @ (curvature[:, None] * basis), basis.T @ u)
        return change, u - curvature * change

    def fit(self, loss: Loss, fitted: Array) -> tuple[Array, Array]:
        """The fit with the best background added, and u = −∇F there."""
        fitted = fitted + self.basis @ self.nearest(np.ravel(loss.data) - fitted)
        for _ in range(MOST_STEPS):
            change, u = self.newton_step(-loss.gradient(fitted), loss.curvature(fitted))
            if np.abs(change).max() <= DEPENDENT * EPS * np.abs(fitted).max():
                break
            fitted = fitted + step_length(loss, fitted, change, 0.0) * change
        return fitted, u

    def slack(self, u: Array) -> Array:
        """Entrywise bounds on a change to u that makes Bᵀu exactly zero."""
        slack = 2 * EPS * np.abs(u)  # Covers the rounding of u/scale.
        if self.rank:
            columns = self.columns[:, self._independent]
            products = columns * u[:, None]
            misses = np.abs([math.fsum(column.tolist()) for column in products.T])
            misses += EPS * np.abs(products).sum(axis=0)
            # The change is W·Q·(BᵀW·Q)⁻¹·Bᵀu, for the basis Q and weights W. It is doubled to cover
            # the rounding of the inverse.
            directions = self.basis * self.weights[:, None]
            slack += 2 * np.abs(directions @ np.linalg.inv(columns.T @ directions)) @ misses
        return slack


def _independent(columns: Array) -> np.ndarray:
    """The numbers of columns that span the others, to rounding."""
    sizes = np.linalg.norm(columns, axis=0)
    if not sizes.any():
        return np.arange(0)
    triangle, order = qr(columns / np.where(sizes > 0, sizes, 1), mode="r", pivoting=True)
    remainders = np.abs(np.diag(triangle))
    kept = remainders > (DEPENDENT + 4 * len(columns) ** 0.5) * EPS
    if (remainders[kept] < DISTINCT).any():
        raise ValueError(
            "background has columns that are nearly, but not exactly, dependent, so rounding "
            "would decide the fit; use polynomial_background, or centre and scale the axis"
        )
    return np.sort(order[: len(kept)][kept])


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
