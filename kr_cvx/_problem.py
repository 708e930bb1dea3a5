"""The problem that every method solves."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import Domain, check_domain
from kr_cvx._geometry.measure import Measure, as_measure
from kr_cvx._losses.background import Background
from kr_cvx._losses.losses import Loss, Poisson, check_loss
from kr_cvx._operators.base import LinearMap, Operator, linear_map
from kr_cvx._operators.fourier import Fourier
from kr_cvx._operators.function import check_operator
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._pricing.pricing import Nonnegative, Pricing, Signed
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Value, as_array, as_flag, frozen, set_fields
from kr_cvx._util.limits import check_memory

# Conic solvers miss a bound by up to about this share of the largest value.
SOLVER_ROUNDING = 1e-7
RINGING = 0.1  # A spline may dip below zero, by this share of a Poisson loss's level.
WORKING_VECTORS = 14  # A solve holds about this many copies of the data.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem(Value):
    """Minimise F(K m + B c) + ‖m − reference‖ over measures m on a domain, and over c.

    Parameters
    ----------
    operator : Operator
        K.
    loss : Loss
        F, which holds the data.
    norm : KRNorm
    domain : Box, Ball or Polytope
    reference : Measure, optional
        What was there before; nothing by default.
    background : array_like, shape (m, k), optional
        B, whose coefficients c are free.
    nonnegative : bool
        Whether to require m ≥ 0.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.Convolution(kr.Gaussian(1), np.arange(11))
    >>> loss = kr.LeastSquares(blur(kr.Measure([5.4], [2])), gamma=100)
    >>> problem = Problem(blur, loss, kr.KRNorm(1, 0.1), kr.Box(0, 10), kr.Measure([5], [2]))
    >>> round(problem.objective(kr.Measure([5.4], [2])), 9)
    1.0
    """

    operator: Operator
    loss: Loss
    norm: KRNorm
    domain: Domain
    reference: Measure
    background: Array | None
    nonnegative: bool

    def __init__(
        self,
        operator: Operator,
        loss: Loss,
        norm: KRNorm,
        domain: Domain,
        reference: Measure | None = None,
        background: ArrayLike | None = None,
        nonnegative: bool = False,
    ) -> None:
        _check_parts(operator, loss, norm, domain)
        check_memory(8 * WORKING_VECTORS * operator.size, "the problem", "solve it in parts")
        set_fields(self, operator=operator, loss=loss, norm=norm, domain=domain)
        set_fields(self, nonnegative=as_flag("nonnegative", nonnegative))
        before = feasible(self, "reference", Measure.empty() if reference is None else reference)
        columns = None if background is None else _as_background(background, loss)
        set_fields(self, reference=before, background=columns)
        terms_of(self)  # It refuses a loss or a background that does not suit the rest.

    def objective(self, measure: Measure, background: ArrayLike | None = None) -> float:
        """The objective at a measure, with the given background coefficients (zero by default).

        It is infinite for mass outside the domain, and for negative mass in the non-negative
        model. What misses either by rounding alone is clipped, with a warning.
        """
        measure = clipped(self, measure)
        if _fault(self.domain, self.nonnegative, measure):
            return math.inf
        fitted, columns = self._terms.operator.forward(measure), self._terms.background.columns
        if background is not None:
            coefficients = as_array("background", background)
            if coefficients.shape != (columns.shape[1],):
                raise ValueError(f"background must hold {columns.shape[1]} coefficients")
            fitted += columns @ coefficients
        return self.loss(fitted) + self.norm.distance(measure, self.reference)

    @cached_property
    def _terms(self) -> "Terms":
        operator, kind = linear_map(self.operator), Nonnegative if self.nonnegative else Signed
        pricing = kind(operator, Cost.of(self.norm), self.domain, self.reference)
        blurred = frozen(operator.forward(self.reference))
        if isinstance(self.loss, Poisson):
            _check_rates_stay_positive(self, blurred)
        check_loss(self.loss, blurred)
        columns = np.empty((operator.size, 0)) if self.background is None else self.background
        background = Background(columns, self.loss.curvature(blurred))
        return Terms(self.loss, background, pricing, blurred, operator.forward_size(self.reference))

    def __repr__(self) -> str:
        parts = [repr(part) for part in (self.operator, self.loss, self.norm, self.domain)]
        parts.append(f"{len(self.reference)} reference points")
        if self.background is not None:
            parts.append(f"{self.background.shape[1]} background terms")
        return f"Problem({', '.join(parts + ['nonnegative'] * self.nonnegative)})"


@dataclass(frozen=True)
class Terms:
    """A problem as the methods use it."""

    loss: Loss
    background: Background
    pricing: Pricing
    blurred_reference: Array  # K·reference.
    reference_size: Array  # |K|·|reference|, the scale on which that is rounded.

    @property
    def operator(self) -> LinearMap:
        return self.pricing.operator

    @property
    def cost(self) -> Cost:
        return self.pricing.cost


def terms_of(problem: Problem) -> Terms:
    """The problem's terms, which it computes once."""
    return problem._terms


def as_problem(problem: object) -> Problem:
    """Check that `problem` is one."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, not {type(problem).__name__}")
    return problem


def feasible(problem: Problem, name: str, measure: object) -> Measure:
    """Check that a measure lies in the problem's domain, and has the sign that it asks for."""
    return feasible_in(problem.domain, problem.nonnegative, name, measure)


def feasible_in(domain: Domain, nonnegative: bool, name: str, measure: object) -> Measure:
    """The same for any domain and sign."""
    measure = as_measure(name, measure, domain.dimension)
    if fault := _fault(domain, nonnegative, measure):
        raise ValueError(f"{name} has {fault}")
    return measure


def _fault(domain: Domain, nonnegative: bool, measure: Measure) -> str:
    """What keeps a measure from being feasible, with the remedy; empty if nothing does."""
    outside = ~domain.contains(measure.points)
    if outside.any():
        return (
            f"{outside.sum()} point(s) outside the domain {domain}, such as "
            f"{measure.points[outside][0].tolist()}; enlarge the domain or leave them out"
        )
    negative = nonnegative and (measure.weights < 0).any()
    return "negative weights; remove them, or use nonnegative=False" if negative else ""


def clipped(problem: Problem, candidate: object) -> Measure:
    """A candidate made feasible, with a warning, if only a solver's rounding kept it from that."""
    measure = as_measure("measure", candidate, problem.domain.dimension)
    if not _fault(problem.domain, problem.nonnegative, measure):
        return measure
    # Where the best measure is zero, only the data tell how large a mass is.
    points = problem.domain.project(measure.points)
    height = problem._terms.operator.forward_size(Measure(points, np.ones(len(points)))).max()
    return clipped_to(
        problem._terms.pricing, measure, np.ptp(problem.loss.data) / (height or np.inf)
    )


def clipped_to(pricing: Pricing, measure: Measure, mass: float) -> Measure:
    """The same for any domain and sign. Rounding counts beside this `mass`, or any larger one."""
    domain = pricing.domain
    if not _fault(domain, pricing.least_weight == 0, measure):
        return measure
    points = domain.project(measure.points)
    weights = np.maximum(measure.weights, pricing.least_weight)
    scale = np.abs([*measure.weights, *pricing.reference.weights, mass]).max()
    moved = np.abs(points - measure.points)
    raised = weights - measure.weights
    if (moved > SOLVER_ROUNDING * (domain.upper - domain.lower)).any():
        return measure
    if raised.max() > SOLVER_ROUNDING * scale:
        return measure
    changes = [f"negative weights down to {-raised.max():.1e} to zero"] * bool(raised.any())
    changes += [f"points up to {moved.max():.1e} outside to the domain"] * bool(moved.any())
    warnings.warn(f"measure: clipped {' and '.join(changes)}, as rounding", stacklevel=4)
    return Measure(points, weights)


def _check_parts(operator: Operator, loss: Loss, norm: KRNorm, domain: Domain) -> None:
    members = "data", "__call__", "gradient", "curvature", "conjugate"
    missing = [name for name in members if not hasattr(loss, name)]
    if missing and hasattr(loss, "gradient") and not isinstance(loss, type):
        raise ValueError(f"loss: {type(loss).__name__} lacks {' and '.join(missing)}; see Loss")
    for name, part, kind, example in [
        ("loss", loss, Loss, "LeastSquares(data)"),
        ("norm", norm, KRNorm, "KRNorm(alpha, beta)"),
    ]:
        if not isinstance(part, kind):
            raise ValueError(f"{name} must be something like {example}, not {type(part).__name__}")
    check_domain(domain)
    check_operator(operator, domain)
    shapes = {(operator.size,), (operator.size, 1), getattr(operator, "shape", None)}
    scattered = not isinstance(operator, ImageConvolution) and loss.data.size == operator.size
    if loss.data.shape not in shapes and not scattered:
        raise ValueError(
            f"loss holds data of shape {loss.data.shape}, but the operator gives "
            f"{getattr(operator, 'shape', (operator.size,))}; give one value for each measurement"
        )


def _as_background(background: ArrayLike, loss: Loss) -> Array:
    columns, size = as_array("background", background), loss.data.size
    if columns.shape in ((size,), loss.data.shape):
        return columns.reshape(size, 1)
    if columns.shape[:-1] not in ((size,), loss.data.shape):
        raise ValueError(
            f"background must have shape ({size}, k), a row for each measurement, "
            f"not {columns.shape}"
        )
    return columns.reshape(size, columns.shape[-1])


def _check_rates_stay_positive(problem: Problem, blurred_reference: Array) -> None:
    reason = "a zero count would drive the rate to 0, where the Poisson loss is not smooth"
    if not problem.nonnegative:
        raise ValueError(f"loss: Poisson needs nonnegative=True; with negative mass, {reason}")
    if problem.background is not None:
        raise ValueError(
            f"background cannot be fitted under a Poisson loss: {reason}; "
            "give the known rate as Poisson(data, level)"
        )
    assert isinstance(problem.loss, Poisson)
    lowest = -RINGING * problem.loss.level.ravel()
    if isinstance(problem.operator, Fourier) or (blurred_reference < lowest).any():
        raise ValueError(f"operator gives negative values, so {reason}; use LeastSquares")
