"""An operator from the user's own function, and a check of any operator's derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Domain, rounding_of, spread_points
from kr_cvx._operators.base import Bounded, Operator, linear_map
from kr_cvx._operators.compose import Product, Stack
from kr_cvx._operators.formulas import FormulaOperator, check_covers
from kr_cvx._operators.fourier import Fourier
from kr_cvx._util.arrays import Array, as_array, as_count, as_points, as_positive, set_fields

# Relative to the resolution. A five-point difference then errs by about 1e-12 both from
# truncation and from rounding.
DIFFERENCE_STEP = 2e-3
PLAINLY_WRONG = 0.02  # A relative error that neither differences nor a tabulated kernel explain.
PointFunction = Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class FunctionOperator(Operator):
    """The operator whose response to a unit mass at x is ``function(x)``.

    It has no bounds on its derivatives, so its solutions are searched, not proven. A
    `FormulaOperator` has them.

    Parameters
    ----------
    function : callable
        Maps points of shape (n, d) to responses of shape (n, size).
    size : int
        The number of measurements.
    resolution : float
        The shortest length on which the responses vary, like a Gaussian's σ.
    dimension : int
    gradient, hessian : callable, optional
        The derivatives, of shapes (n, size, d) and (n, size, d, d); in 1D, (n, size) will do.
        One that is left out comes from finite differences, which call the function up to a
        hundredth of the resolution outside the domain.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> times = np.array([0.0, 1.0])
    >>> decay = FunctionOperator(lambda x: np.exp(-x * times), size=2, resolution=0.5)
    >>> decay(kr.Measure([np.log(2)], [4]))
    array([4., 2.])
    """

    function: PointFunction
    size: int = 0
    resolution: float = 0.0
    dimension: int = 1
    gradient: PointFunction | None = None
    hessian: PointFunction | None = None

    def __post_init__(self) -> None:
        for name in ("function", "gradient", "hessian"):
            given = getattr(self, name)
            if not callable(given) and (given is not None or name == "function"):
                raise ValueError(f"{name} must be a function of points of shape (n, d)")
        set_fields(
            self,
            size=as_count("size", self.size),
            resolution=as_positive("resolution", self.resolution),
            dimension=as_count("dimension", self.dimension),
        )

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        return tuple(self._derivative(k, points) for k in range(order + 1))

    def _derivative(self, order: int, points: Array) -> Array:
        name = ("function", "gradient", "hessian")[order]
        shape = (len(points), self.size, *[self.dimension] * order)
        if not len(points):
            return np.empty(shape)
        if getattr(self, name) is None:
            return _differentiate(
                partial(self._derivative, order - 1), points, linear_map(self).resolution
            )
        result = as_array(f"the result of {name}", getattr(self, name)(points.copy()))
        if result.shape != shape and (self.dimension, result.shape) != (1, shape[:2]):
            raise ValueError(f"{name} must return shape {shape} here, not {result.shape}")
        return result.reshape(shape)


def _differentiate(function: Callable[[Array], Array], points: Array, resolution: Array) -> Array:
    """Five-point differences along each axis, stacked last."""
    resolution = np.where(np.isinf(resolution), 1, resolution)  # Any step shows a constant.
    # A power of two, so that the points move by exactly the step.
    steps = np.diag(2.0 ** np.round(np.log2(DIFFERENCE_STEP * resolution)))
    columns = []
    for step in steps:
        near = function(points + step) - function(points - step)
        far = function(points + 2 * step) - function(points - 2 * step)
        columns.append((8 * near - far) / (12 * step.sum()))
    return np.stack(columns, axis=-1)


def check_derivatives(operator: Operator, points: ArrayLike, tol: float = 1e-6) -> float:
    """Hold an operator's derivatives against finite differences.

    To check a kernel, put it in a `Convolution`.

    Parameters
    ----------
    operator : Operator
    points : array_like, shape (n,) or (n, d)
        Where to check. Choose points that the measurements respond to.
    tol : float
        The largest error allowed, relative to the largest entry of the derivative.

    Returns
    -------
    float
        The largest relative error.

    Raises
    ------
    ValueError
        If a derivative has the wrong shape or the wrong values.

    Notes
    -----
    Run it on every operator that you write: a wrong derivative can hide a violator from the search,
    and `Problem` refuses only a gradient that is plainly wrong.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> check_derivatives(kr.Convolution(kr.Gaussian(1), [0, 1]), [0.3]) < 1e-9
    True
    """
    if not isinstance(operator, Operator):
        raise ValueError(
            f"operator must be an operator, not {type(operator).__name__}; to check a kernel, "
            "pass Convolution(kernel, sensors)"
        )
    where, tol = as_points("points", points, operator.dimension), as_positive("tol", tol)
    jets = checked_derivatives(operator, where)
    if not jets[0].any():
        raise ValueError("points: the operator's response is zero at all of them; choose others")
    worst = 0.0
    for order, name in enumerate(("gradient", "Hessian")):

        def lower(x: Array, order: int = order) -> Array:
            return operator.derivatives(x, order)[order]

        expected = _differentiate(lower, where, linear_map(operator).resolution)
        # A derivative that vanishes here is judged on the scale that the resolution implies.
        natural = 1e-3 * np.abs(jets[order]).max() / linear_map(operator).resolution.min()
        scale = max(np.abs(expected).max(), natural, np.finfo(float).tiny)
        errors = np.abs(jets[order + 1] - expected).reshape(len(where), -1).max(axis=1) / scale
        if errors.max() > tol:
            raise ValueError(
                f"operator: its {name} differs from finite differences by {errors.max():.2g} "
                f"(relative) at {where[errors.argmax()].tolist()}; correct the formula, or the "
                "resolution if that is too large"
            )
        worst = max(worst, float(errors.max()))
    return worst


def check_operator(operator: Operator, domain: Domain) -> None:
    """Refuse what is no operator on this domain, or one whose gradient would mislead the search."""
    if not isinstance(operator, Operator):
        raise ValueError(
            "operator must be something like Convolution(kernel, sensors), "
            f"not {type(operator).__name__}"
        )
    if operator.dimension != domain.dimension:
        raise ValueError(
            f"domain is {domain.dimension}D but the operator is {operator.dimension}D; "
            "give both the same dimension"
        )
    widths = operator.resolution
    if isinstance(operator, Fourier | Stack | Product):  # Along an axis, these may be constant.
        widths = np.minimum(widths, np.finfo(float).max)
    widths = as_array("operator.resolution", widths)
    if widths.shape not in ((), (1,), (operator.dimension,)) or (widths <= 0).any():
        raise ValueError("operator.resolution must be one positive length, or one for each axis")
    if isinstance(operator, Stack | Product):
        for part in operator.operators:
            check_operator(part, domain)
    elif isinstance(operator, FormulaOperator):
        check_covers(operator, domain)
    elif (table := linear_map(operator).extent) is not None:
        beyond = np.maximum(table.lower - domain.lower, domain.upper - table.upper)
        if (beyond > rounding_of(domain)).any():
            raise ValueError(
                f"domain {domain} reaches beyond the operator's table, {table}; shrink the domain, "
                "or extend the table"
            )
    elif not isinstance(linear_map(operator), Bounded):  # No proof will catch a wrong gradient.
        _check_gradient(operator, spread_points(domain, 11))


def _check_gradient(operator: Operator, points: Array) -> None:
    """Refuse a gradient that is plainly wrong at most of the points that the operator sees."""
    gradient = checked_derivatives(operator, points)[1]
    expected = _differentiate(
        lambda x: operator.derivatives(x, 0)[0], points, linear_map(operator).resolution
    )
    sizes = np.maximum(np.abs(expected), np.abs(gradient)).max(axis=(1, 2))
    seen = sizes > 1e-3 * sizes.max()
    errors = np.abs(gradient - expected).max(axis=(1, 2))
    if seen.any() and np.median(errors[seen] / sizes[seen]) > PLAINLY_WRONG:
        raise ValueError(
            "operator: its gradient differs from finite differences, which would mislead the "
            "search; correct the formula (or the resolution), and test it with check_derivatives"
        )


def checked_derivatives(operator: Operator, points: Array) -> list[Array]:
    """The responses with two derivatives, once their shapes and values have passed."""
    jets = [as_array("operator.derivatives", jet) for jet in operator.derivatives(points, 2)]
    expected = [(len(points), operator.size, *[operator.dimension] * k) for k in range(3)]
    if [jet.shape for jet in jets] != expected:
        raise ValueError(
            f"operator.derivatives must return shapes {expected} for {len(points)} points and "
            f"order 2, not {[jet.shape for jet in jets]}"
        )
    return jets
