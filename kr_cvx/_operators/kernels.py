"""Peak shapes of integral 1, so that weights are masses."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from kr_cvx._operators import series
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._operators.series import Series, scaled
from kr_cvx._util.arrays import Array, Value, as_array, as_number, as_positive, set_fields

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
ROOT_TWO_PI = math.sqrt(2 * math.pi)
GAUSSIAN_RADIUS = 8.6  # In σ. Beyond it a Gaussian is below the rounding of its peak value.
FEW_NEAR = 0.25  # Below this share of the offsets, it pays to pick out those within that radius.


@runtime_checkable
class Kernel(Protocol):
    """A smooth peak shape k. Any object with these two members works in `Convolution`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> class Sech2:
    ...     resolution = 0.7
    ...     def derivatives(self, offsets, order):
    ...         t = np.tanh(offsets)
    ...         k = (1 - t**2) / 2
    ...         return (k[..., 0], -2 * t * k, (k * (6 * t**2 - 2))[..., None])[: order + 1]
    >>> kr.Convolution(Sech2(), [0.0])(kr.Measure([0], [4]))
    array([2.])
    """

    @property
    def resolution(self) -> float | Array:
        """The length on which k varies, like a Gaussian's σ: one, or one an axis."""

    def derivatives(self, offsets: Array, order: int) -> tuple[Array, ...]:
        """k at offsets of shape (..., d), then its derivatives up to `order` (0, 1 or 2).

        The shapes are (...), (..., d) and (..., d, d).
        """


@dataclass(frozen=True, init=False)
class Gaussian(Value):
    """The normal density, in any dimension.

    Parameters
    ----------
    sigma : float or array_like, shape (d,)
        The standard deviation, or one for each axis.

    Examples
    --------
    >>> round(Gaussian(1).fwhm, 4)
    2.3548
    """

    sigma: float | tuple[float, ...]

    def __init__(self, sigma: float | tuple[float, ...] | Array) -> None:
        widths = as_array("sigma", sigma)
        if widths.ndim > 1 or not widths.size or (widths <= 0).any():
            raise ValueError(f"sigma must be a positive number, or one for each axis, not {sigma}")
        set_fields(self, sigma=float(widths.flat[0]) if widths.size == 1 else (*widths.tolist(),))

    @property
    def resolution(self) -> float | Array:
        """σ."""
        return self.sigma if isinstance(self.sigma, float) else np.array(self.sigma)

    @property
    def fwhm(self) -> float | Array:
        """The full width at half maximum."""
        return FWHM_PER_SIGMA * self.resolution

    def derivatives(self, offsets: Array, order: int) -> tuple[Array, ...]:
        """The kernel and its derivatives; see `Kernel`."""
        d = offsets.shape[-1]
        sigma = (self.sigma,) * d if isinstance(self.sigma, float) else self.sigma
        # Work with the coordinate first, so that the long axes are the contiguous ones.
        inverse = np.array([1 / width for width in sigma]).reshape(d, *[1] * (offsets.ndim - 1))
        z = np.multiply(offsets.transpose(-1, *range(offsets.ndim - 1)), inverse, order="C")
        square = z[0] * z[0] if d == 1 else np.einsum("i...,i...->...", z, z)
        value = np.exp(np.minimum(square, series.FAR**2) * -0.5)
        value *= 1 / (ROOT_TWO_PI**d * math.prod(sigma))
        if order == 0:
            return (value,)
        z *= -inverse
        gradient = z * value
        if order == 1:
            return value, gradient.transpose(*range(1, z.ndim), 0)
        hessian = z[:, None] * gradient
        for axis in range(d):
            hessian[axis, axis] -= value / sigma[axis] ** 2
        trailing = gradient.transpose(*range(1, z.ndim), 0)
        return value, trailing, hessian.transpose(*range(2, hessian.ndim), 0, 1)

    def _series(self, offsets: Array, half: Array, precision: float) -> list[Series]:
        """The factors, one an axis, of t ↦ k(offsets + half·t)."""
        sigma = np.ones(offsets.shape[-1]) * self.sigma
        terms = series.terms_for(
            series.gaussian_tail, float(np.max(half / sigma, initial=0)), precision
        )
        return [
            scaled(
                series.gaussian_series(offsets[..., axis] / width, half[..., axis] / width, terms),
                1 / (ROOT_TWO_PI * width),
            )
            for axis, width in enumerate(sigma)
        ]


def heat_kernel(time: float) -> Gaussian:
    """The heat kernel after `time`: the Gaussian with σ² = 2·time.

    Examples
    --------
    >>> heat_kernel(0.5)
    Gaussian(sigma=1.0)
    """
    return Gaussian(math.sqrt(2 * as_positive("time", time)))


@dataclass(frozen=True)
class PseudoVoigt:
    """A 1D mix of a Lorentzian and a Gaussian of one width.

    Parameters
    ----------
    fwhm : float
        The full width at half maximum.
    eta : float
        The Lorentzian share of the area, from 0 to 1.

    Examples
    --------
    >>> PseudoVoigt(fwhm=2, eta=1).derivatives(np.array([[0.0], [1.0]]), 0)[0] * np.pi
    array([1. , 0.5])
    """

    fwhm: float
    eta: float

    def __post_init__(self) -> None:
        set_fields(self, fwhm=as_positive("fwhm", self.fwhm), eta=as_number("eta", self.eta))
        if not 0 <= self.eta <= 1:
            raise ValueError(f"eta is a share and must lie in [0, 1], not {self.eta:g}")

    @property
    def resolution(self) -> float:
        """The σ of the Gaussian part."""
        return self.fwhm / FWHM_PER_SIGMA

    def derivatives(self, offsets: Array, order: int) -> tuple[Array, ...]:
        """The kernel and its derivatives; see `Kernel`."""
        x, hwhm, rate = offsets.ravel(), self.fwhm / 2, self.resolution**-2
        square = x * x
        core = square < GAUSSIAN_RADIUS**2 / rate
        near = core.nonzero()[0] if np.count_nonzero(core) < FEW_NEAR * len(x) else slice(None)
        exponent = np.maximum(square[near] * (-rate / 2), -(series.FAR**2) / 2)
        bell = np.exp(exponent)
        bell *= (1 - self.eta) / (ROOT_TWO_PI * self.resolution)
        square += hwhm**2
        inverse = np.reciprocal(square, out=square)
        parts = [inverse * (self.eta * hwhm / math.pi)]
        if order > 0:
            parts.append(parts[0] * inverse)
            parts[1] *= -2
        parts[0][near] += bell
        if order > 1:
            inverse *= 4 * hwhm**2
            inverse -= 3
            parts.append(np.multiply(inverse, parts[1], out=inverse))
            parts[2][near] += bell * (exponent * (-2 * rate) - rate)
        if order > 0:
            parts[1][near] -= bell * rate
            parts[1] *= x
        return tuple(part.reshape(offsets.shape[:-1] + (1,) * k) for k, part in enumerate(parts))

    def _series(self, offsets: Array, half: Array, precision: float) -> list[Series]:
        """The series of t ↦ k(offsets + half·t)."""
        x, h, sigma, hwhm = offsets[..., 0], half[..., 0], self.resolution, self.fwhm / 2
        widest = float(np.max(h, initial=0))
        bell_terms = series.terms_for(series.gaussian_tail, widest / sigma, precision)
        terms = max(series.terms_for(series.lorentzian_tail, widest / hwhm, precision), bell_terms)
        total = scaled(series.lorentzian_series(x / hwhm, h / hwhm, terms), self.eta / np.pi / hwhm)
        height = (1 - self.eta) / (ROOT_TWO_PI * sigma)
        radius = series.gaussian_radius(widest / sigma, precision / x.shape[-1])
        near = np.abs(x) < radius * sigma
        rho = np.broadcast_to(h, x.shape)[near] / sigma if h.ndim else h / sigma
        core = scaled(series.gaussian_series(x[near] / sigma, rho, bell_terms), height)
        for row, more in zip(total.coefficients, core.coefficients, strict=False):
            row[near] += more
        total.size[near] += core.size
        total.error[near] += core.error
        left_out = height * series.gaussian_size(radius, widest / sigma)
        return [Series(total.coefficients, total.size + left_out, total.error + left_out)]


def check_kernel(kernel: object, dimension: int) -> None:
    """Refuse what is no kernel, or none of this dimension."""
    if not isinstance(kernel, Kernel):
        raise ValueError(
            "kernel must be a Gaussian, a PseudoVoigt, a SplineKernel or an object with "
            f"`resolution` and `derivatives`, not {type(kernel).__name__}"
        )
    widths = as_array("kernel.resolution", kernel.resolution)
    if (widths <= 0).any():
        raise ValueError(f"kernel.resolution must be positive, not {kernel.resolution}")
    if isinstance(kernel, PseudoVoigt) and dimension != 1:
        raise ValueError(f"kernel: a PseudoVoigt is 1D; in {dimension}D use a Gaussian")
    if isinstance(kernel, SplineKernel) and len(kernel.axes) != dimension:
        raise ValueError(f"kernel has a {len(kernel.axes)}D table; give it {dimension} axes")
    if widths.size not in (1, dimension):
        raise ValueError(f"kernel has {widths.size} widths; give one, or {dimension}")
