"""A polynomial from the measured axis to the listed one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from kr_cvx._spectra.table import Records, trusted
from kr_cvx._util.arrays import Array, Mask, Value, as_array, frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration(Value):
    """The listed axis as Σ coefficients[k]·(x − centre)^k. Call it to correct any x.

    Attributes
    ----------
    centre : float
    coefficients, errors : ndarray, shape (degree + 1,)
    covariance : ndarray, shape (degree + 1, degree + 1)
    used : ndarray of bool
        For each line of the fit, whether the polynomial rests on it.
    rms : float
        Of the residuals of those lines.
    """

    centre: float
    coefficients: Array
    errors: Array
    covariance: Array
    used: Mask
    rms: float

    def __call__(self, x: ArrayLike) -> Array:
        """The corrected values of x."""
        return np.asarray(polynomial.polyval(as_array("x", x) - self.centre, self.coefficients))

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as numbers and lists."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


def calibrate_axis(lines: Records, degree: int) -> Calibration | None:
    """The polynomial x + p(x), with p of this degree, or None if too few lines are trusted.

    Each line's variance is its own plus one that all share, which is Paule and Mandel's: the least
    that makes the reduced χ² at most 1. So a strong line cannot outvote the others.
    """
    used = trusted(lines)
    if used.sum() <= degree:
        return None
    x, shift, own = lines.position[used], lines.shift[used], lines.shift_error[used] ** 2
    half = np.ptp(x) / 2 or 1
    centre = round(x.min() / 2 + x.max() / 2, 1 - int(np.floor(np.log10(half))))  # Short to print.
    columns, freedom = polynomial.polyvander((x - centre) / half, degree), len(x) - degree - 1

    def solved(shared: float) -> tuple[Array, Array, float]:
        root = (own + shared) ** -0.5
        inverse = np.linalg.pinv(columns * root[:, None])
        terms = inverse @ (-shift * root)
        return terms, inverse @ inverse.T, np.sum(((columns @ terms + shift) * root) ** 2) - freedom

    shared, most = 0.0, 2 * np.sum((shift - shift.mean()) ** 2)
    if freedom and solved(0)[2] > 0:
        shared = most * brentq(lambda share: solved(most * share)[2], 0, 1, xtol=1e-20)
    terms, covariance, _ = solved(shared)
    units = half ** -np.arange(degree + 1.0)
    # Even an offset alone needs the term in x, whose coefficient is then exactly 1.
    extra = int(degree == 0)
    coefficients = np.pad(terms * units, (0, extra))
    coefficients[:2] += [centre, 1]
    covariance = np.pad(covariance * np.outer(units, units), (0, extra))
    return Calibration(
        centre=float(centre),
        coefficients=frozen(coefficients),
        errors=frozen(np.sqrt(covariance.diagonal())),
        covariance=frozen(covariance),
        used=frozen(used),
        rms=float(np.sqrt(np.mean((columns @ terms + shift) ** 2))),
    )
