"""Losses F: sums of one smooth, convex term for each measurement."""

import copy
import warnings
from dataclasses import dataclass
from typing import Protocol, TypeGuard, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._util.arrays import EPS, Array, Value, as_array, as_positive, frozen, set_fields
from kr_cvx._util.limits import check_memory

# Where a term is straight, Newton's method takes this share of a typical curvature instead of zero.
FLAT_CURVATURE = 1e-4


class Conjugated(Protocol):
    """All of a `Loss` that a bound needs. It need not be smooth."""

    @property
    def data(self) -> Array: ...

    def conjugate(self, slopes: Array) -> Array: ...


@runtime_checkable
class Loss(Protocol):
    """A smooth, convex F(v) = Σ fᵢ(vᵢ). Any object with these members works.

    Every method takes a flat array of shape (m,). For `Grid`, a loss also needs a method
    ``expression(fitted)`` that returns F of a CVXPY expression.

    Examples
    --------
    >>> isinstance(LeastSquares([1, 2]), Loss)
    True
    """

    @property
    def data(self) -> Array:
        """The m measurements."""

    def __call__(self, fitted: Array) -> float:
        """F(fitted); infinite outside its domain."""

    def gradient(self, fitted: Array) -> Array:
        """∇F(fitted), shape (m,)."""

    def curvature(self, fitted: Array) -> Array:
        """The second derivatives fᵢ″, shape (m,), raised a little above zero where they vanish."""

    def conjugate(self, slopes: Array) -> Array:
        """The terms fᵢ*(slopesᵢ) = supᵥ slopesᵢ·v − fᵢ(v), shape (m,); they may be infinite."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LeastSquares(Value):
    """F(v) = γ/2 · Σ wᵢ (vᵢ − dataᵢ)².

    Parameters
    ----------
    data : array_like
        Shape (m,), or an image's shape.
    gamma : float
        How much the fit counts against the norm.
    weights : array_like, optional
        1/σᵢ², or quadrature weights for an L² norm. One number, or the shape of `data`.
        A weight of zero leaves a measurement out.

    Examples
    --------
    >>> LeastSquares([1, 2], gamma=4)(np.array([1, 3]))
    2.0
    """

    data: Array
    gamma: float
    weights: Array

    def __init__(self, data: ArrayLike, gamma: float = 1.0, weights: ArrayLike | None = None):
        values = _as_data(data)
        weights = _as_weights(weights, values)
        set_fields(self, data=values, gamma=as_positive("gamma", gamma), weights=weights)

    def __call__(self, fitted: Array) -> float:
        residual = np.ravel(fitted) - self.data.ravel()
        return float(self.gamma / 2 * (self.weights.ravel() @ residual**2))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        return self.curvature(fitted) * (fitted - self.data.ravel())

    def curvature(self, fitted: Array) -> Array:
        """γw; see `Loss`."""
        return self.gamma * self.weights.ravel()

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        return _quadratic_conjugate(slopes, self.data.ravel(), self.gamma * self.weights.ravel())

    def __repr__(self) -> str:
        return f"LeastSquares({self.data.size} values, gamma={self.gamma:g})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Huber(Value):
    """Least squares that grows only linearly in outliers.

    F(v) = γ Σ h(√wᵢ·(vᵢ − dataᵢ)), where h(r) is r²/2 up to |r| = δ and δ|r| − δ²/2 beyond.
    It is not strictly convex, so it lies outside the paper's assumptions.

    Parameters
    ----------
    data, gamma, weights
        As in `LeastSquares`.
    delta : float
        Where an outlier begins: in standard errors if the weights are 1/σᵢ², and in the units of
        the data if there are none.

    Examples
    --------
    >>> Huber([0, 0], delta=1)(np.array([1, 10]))
    10.0
    """

    data: Array
    delta: float
    gamma: float
    weights: Array

    def __init__(
        self, data: ArrayLike, delta: float, gamma: float = 1.0, weights: ArrayLike | None = None
    ):
        values = _as_data(data)
        set_fields(self, data=values, weights=_as_weights(weights, values))
        set_fields(self, delta=as_positive("delta", delta), gamma=as_positive("gamma", gamma))

    def _residual(self, fitted: Array) -> Array:
        return np.sqrt(self.weights.ravel()) * (np.ravel(fitted) - self.data.ravel())

    def __call__(self, fitted: Array) -> float:
        size = np.abs(self._residual(fitted))
        core = np.minimum(size, self.delta)
        return float(self.gamma * (core @ (size - core / 2)))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        clipped = np.clip(self._residual(fitted), -self.delta, self.delta)
        return self.gamma * np.sqrt(self.weights.ravel()) * clipped

    def curvature(self, fitted: Array) -> Array:
        """γw, and little at outliers; see `Loss`."""
        excess = np.maximum(np.abs(self._residual(fitted)) / self.delta, 1)
        return self.gamma * self.weights.ravel() * np.where(excess > 1, FLAT_CURVATURE / excess, 1)

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        weights = self.weights.ravel()
        terms = _quadratic_conjugate(slopes, self.data.ravel(), self.gamma * weights)
        return np.where(np.abs(slopes) <= self.gamma * np.sqrt(weights) * self.delta, terms, np.inf)

    def __repr__(self) -> str:
        return f"Huber({self.data.size} values, delta={self.delta:g}, gamma={self.gamma:g})"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Poisson(Value):
    """The negative log-likelihood of counts, less its least value.

    F(v) = γ Σ [rᵢ − dataᵢ − dataᵢ·log(rᵢ/dataᵢ)] at the rates r = v + level. It needs
    ``Problem(..., nonnegative=True)``, and lies outside the paper's assumptions.

    Parameters
    ----------
    data : array_like
        Counts, none negative.
    level : array_like
        The known, positive background rate: one number, or the shape of `data`.
        A solution's `fitted` is v, without this level.
    gamma : float

    Notes
    -----
    A `Problem` with this loss takes no `background`. Without a known, positive level, a zero count
    would drive the rate to 0, where the loss is not smooth.

    Examples
    --------
    >>> Poisson([0, 3], level=1)(np.array([0, 2]))
    1.0
    """

    data: Array
    level: Array
    gamma: float

    def __init__(self, data: ArrayLike, level: ArrayLike = 0.0, gamma: float = 1.0):
        counts = _as_data(data)
        if (counts < 0).any():
            raise ValueError("data must be counts, none negative; do not subtract a background")
        rate = _like_data("level", level, counts)
        if (rate <= 0).any():
            raise ValueError(
                "level must be a known, positive background rate: without one, a zero count "
                "drives the rate to 0, where the Poisson loss is not smooth"
            )
        set_fields(self, data=counts, level=rate, gamma=as_positive("gamma", gamma))

    def __call__(self, fitted: Array) -> float:
        counts, rate = self.data.ravel(), np.ravel(fitted) + self.level.ravel()
        if (rate <= 0).any():
            return np.inf
        excess = (rate - counts) / np.where(counts > 0, counts, rate)
        # log1p keeps the digits near a perfect fit, and log those of a rate far below its count.
        log = np.log(rate / np.where(counts > 0, counts, rate))
        np.log1p(excess, out=log, where=np.abs(excess) < 0.5)
        return float(self.gamma * np.sum(np.where(counts > 0, counts * (excess - log), rate)))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        rate = fitted + self.level.ravel()
        return self.gamma * ((rate - self.data.ravel()) / rate)

    def curvature(self, fitted: Array) -> Array:
        """γ·data/rate², and little at zero counts; see `Loss`."""
        rate = fitted + self.level.ravel()
        return self.gamma * np.maximum(self.data.ravel() / rate, FLAT_CURVATURE) / rate

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        counts, share = self.data.ravel(), slopes / self.gamma
        log = np.log1p(-share, out=np.zeros_like(share), where=share < 1)
        finite = (share < 1) | ((share == 1) & (counts == 0))
        return np.where(finite, -self.gamma * counts * log - slopes * self.level.ravel(), np.inf)

    def __repr__(self) -> str:
        return f"Poisson({self.data.size} counts, gamma={self.gamma:g})"


BUILT_IN = LeastSquares, Huber, Poisson


class Quadratic:
    """Marks a subclass of `LeastSquares` that adds only a linear term."""


def is_quadratic(loss: Loss) -> TypeGuard[LeastSquares]:
    """Whether a loss is known to have constant curvature. A user's subclass may be anything."""
    return type(loss) is LeastSquares or isinstance(loss, Quadratic)


def with_gamma(loss: Loss, gamma: float) -> Loss:
    """A copy of a built-in loss with another γ."""
    other = copy.copy(loss)
    set_fields(other, gamma=float(gamma))
    return other


def least_value(loss: Conjugated) -> float:
    """The infimum of a loss, below which no objective lies."""
    if type(loss) in BUILT_IN:
        return 0.0
    return 0.0 - float(loss.conjugate(np.zeros(np.size(loss.data))).sum())


def dual_terms(
    loss: Conjugated, u: Array, slack: Array | float, scale: float
) -> tuple[Array, float]:
    """The largest terms of F*(−v/s) for v within `slack` of u, and the s ≥ `scale` used.

    s is enlarged until the terms are finite, if that is possible.
    """
    for step in range(60):
        terms = loss.conjugate((u + slack) / -scale)
        if np.any(slack):  # A convex function is largest at an end of an interval.
            terms = np.maximum(terms, loss.conjugate((u - slack) / -scale))
        if np.isfinite(terms).all():
            return terms, scale
        scale *= 1 + EPS * 2**step
    return np.full(len(u), np.inf), scale


def check_loss(loss: Loss, fitted: Array) -> None:
    """Refuse a user's loss whose methods contradict each other at `fitted`."""
    if type(loss) in BUILT_IN:
        return
    value = as_array("the value of loss at the reference", loss(fitted))
    slopes = as_array("loss.gradient", loss.gradient(fitted))
    curvature = as_array("loss.curvature", loss.curvature(fitted))
    if (value.shape, slopes.shape, curvature.shape) != ((), fitted.shape, fitted.shape):
        raise ValueError(
            f"loss must return one number, and its gradient and curvature shape {fitted.shape}"
        )
    if (curvature < 0).any() or slopes[curvature == 0].any():
        raise ValueError(
            "loss.curvature must be positive; where the loss is straight, return a little"
        )
    slopes = slopes * (1 - 1e-12)  # Stays inside the conjugate's domain in spite of rounding.
    terms = np.asarray(loss.conjugate(slopes), dtype=float)
    sizes = abs(value) + np.abs(slopes) @ (np.abs(fitted) + np.abs(np.ravel(loss.data)))
    mismatch = abs(value + terms.sum() - slopes @ fitted)
    if terms.shape != fitted.shape or not mismatch <= 1e-9 * sizes:
        raise ValueError(
            f"loss.conjugate must return {len(fitted)} terms that match the loss and its gradient, "
            "so that F(v) + sum of conjugate(gradient) = gradient @ v; check the three formulas"
        )
    ratios = [_curvature_ratio(loss, point, fitted) for point in (fitted, np.ravel(loss.data))]
    if min(ratios) < 1 / 2 or min(ratios) > 2:  # A safe overestimate is usually tight somewhere.
        warnings.warn(
            f"loss.curvature is {min(ratios):.2g} times the slope of loss.gradient, so solves may "
            "be very slow; check its formula",
            stacklevel=4,
        )


def _curvature_ratio(loss: Loss, point: Array, fitted: Array) -> float:
    """The summed curvature at a point over that from finite differences; 1 if that is unclear."""
    step = 1e-6 * np.abs(fitted - np.ravel(loss.data)).max() + 1e4 * EPS * np.abs(point).max()
    with np.errstate(all="ignore"):
        above, below = loss.gradient(point + step), loss.gradient(point - step)
        rise, expected = np.sum(above - below), 2 * step * np.sum(loss.curvature(point))
    return float(expected / rise) if rise > 100 * EPS * np.abs(above).sum() else 1.0


def _quadratic_conjugate(slopes: Array, data: Array, curvature: Array) -> Array:
    if curvature.min() > 0:
        terms = slopes / curvature
    else:
        unweighted = np.where(slopes == 0, 0, np.copysign(np.inf, slopes))
        terms = np.divide(slopes, curvature, out=unweighted, where=curvature > 0)
    terms *= 0.5
    terms += data
    terms *= slopes
    return terms


def _as_data(data: ArrayLike) -> Array:
    values = frozen(np.atleast_1d(as_array("data", data)))
    if not values.size:
        raise ValueError("data is empty; give at least one measurement")
    return values


def _like_data(name: str, value: ArrayLike, data: Array) -> Array:
    array = as_array(name, value)
    if array.shape not in ((), data.shape, (data.size,)):
        raise ValueError(
            f"{name} must be one number or have the shape of data, {data.shape}, not {array.shape}"
        )
    check_memory(9 * data.size, name, "split the data into parts")
    return frozen(np.broadcast_to(array.ravel(), data.size).reshape(data.shape).copy())


def _as_weights(weights: ArrayLike | None, data: Array) -> Array:
    array = _like_data("weights", 1.0 if weights is None else weights, data)
    if (array < 0).any() or not array.any():
        raise ValueError("weights must not be negative, nor all zero; use 1/sigma**2")
    return array


def step_length(loss: Loss, fitted: Array, change: Array, price: float) -> float:
    """About the t in [0, 1] that minimises F(fitted + t·change) + t·price, after a Newton step.

    It looks at slopes alone, which keep their digits when differences of F have lost them.
    """
    if is_quadratic(loss):
        return 1.0

    inside = 0.0  # The loss is finite up to this t.

    def slope(t: float) -> float:
        nonlocal inside
        moved = fitted + t * change
        if t > inside and not np.isfinite(loss(moved)):
            return np.inf
        inside = max(inside, t)
        return float(loss.gradient(moved) @ change + price)

    flat_enough = 0.1 * abs(slope(0.0))
    if slope(1.0) <= flat_enough:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(50):
        middle = (low + high) / 2
        value = slope(middle)
        if abs(value) <= flat_enough:
            return middle
        low, high = (middle, high) if value < 0 else (low, middle)
    return low
