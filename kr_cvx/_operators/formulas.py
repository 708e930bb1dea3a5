"""An operator typed as a formula."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kr_cvx._formulas.formula import Formula, shared
from kr_cvx._formulas.intervals import Interval
from kr_cvx._formulas.linear import congruent, weighted_sum
from kr_cvx._formulas.nodes import Node, gathered, positions
from kr_cvx._formulas.planes import PlaneFinder, Planes
from kr_cvx._formulas.restricted import Restricted
from kr_cvx._formulas.survey import Survey, Surveyor
from kr_cvx._formulas.tracing import check_agreement, trace
from kr_cvx._geometry.domain import Box, Domain, check_domain, holds, spread_points
from kr_cvx._operators.base import Bounded, LinearMap, Operator
from kr_cvx._operators.responses import MatrixResponses, Responses
from kr_cvx._util.arrays import Array, Value, remembering, set_fields
from kr_cvx._util.limits import memory_guard

CHECKED_POINTS = 5  # At so many the function is called plainly, to see that it was traced rightly.
NO_SLOPE = 1e200  # Stands for an infinite slope, so that products with zero stay numbers.


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FormulaOperator(Value, Operator):
    """The operator that integrates a formula: its data are ∫ function(x) dm(x), flattened.

    The function is traced, not sampled. So its derivatives are exact, and a proof is about the
    formula itself. In a model, write ``m.integrate(function)``.

    Parameters
    ----------
    function : callable
        Takes one point, which is a number in 1D and otherwise an array of d. It is written in
        NumPy, and returns a number, a truth value or an array of any shape.
    domain : Box, Ball or Polytope
        The function must be finite on it, boundary included.

    Raises
    ------
    ValueError
        If an operation cannot be traced, or the function is not finite. The message names the
        operation or the point.

    Notes
    -----
    The function is called only here. Later changes to the arrays that it uses have no effect, and
    the operator pickles even if the function does not.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> moments = FormulaOperator(lambda x: np.array([x, x**2, x >= 2]), kr.Box(0, 4))
    >>> moments(kr.Measure([1, 2.5], [1, 2]))
    array([ 6. , 13.5,  2. ])
    """

    domain: Domain
    _restricted: Restricted
    _planes: Planes
    _survey: Survey

    def __init__(self, function: Callable[[Any], Any], domain: Domain) -> None:
        check_domain(domain)
        with memory_guard("the formula", "give it fewer entries"):
            output = trace(function, domain.dimension)
            output, planes = PlaneFinder(Box(domain.lower, domain.upper))(output)
            set_fields(self, domain=domain, _planes=planes)
            self._take(output)
            points = spread_points(domain, CHECKED_POINTS + 1)[1:]
            check_agreement(function, self._restricted.formula, points)

    def _take(self, output: Node) -> None:
        restricted = Restricted(Formula.of(shared(output)), self.domain)
        set_fields(self, _restricted=restricted, _survey=Surveyor(restricted, self._planes)())

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the function's value."""
        return self._restricted.formula.output.shape

    @property
    def size(self) -> int:
        """The number of measurements."""
        return self._restricted.formula.output.size

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.domain.dimension

    @property
    def resolution(self) -> Array:
        """The least root of an entry's range over its second derivative: σ for a Gaussian."""
        return self._survey.resolution.copy()

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        jets = self._restricted.derivatives(points, order)
        return tuple(np.moveaxis(jet, (-2, -1), (0, 1)) for jet in jets)

    @cached_property
    def _map(self) -> LinearMap:
        is_bounded = np.isfinite(self._survey.bounds).all()
        return (BoundedFormula if is_bounded else FormulaMap)(self)

    def __repr__(self) -> str:
        return f"FormulaOperator(shape {self.shape}, {self.domain})"


def lower_triangle(operator: FormulaOperator, w: Array) -> FormulaOperator | None:
    """That of the lower triangle of W·f·Wᵀ, if the matrix f is made of outer products."""
    matrix = congruent(operator._restricted.formula.output, w)
    if matrix is None:
        return None
    twin = copy.copy(operator)
    twin._take(gathered([matrix], positions(matrix)[np.tril_indices(len(w))]))
    return twin


def check_covers(operator: FormulaOperator, domain: Domain) -> None:
    """Refuse a domain on which the formula was not examined."""
    if not holds(operator.domain, domain):
        raise ValueError(
            f"domain {domain} may reach beyond that of the formula, {operator.domain}; give "
            "FormulaOperator the same domain"
        )


class FormulaMap(LinearMap):
    """K*u is a formula too. This kind has no bounds, although its samples were finite."""

    has_formula = True
    needs_lattice = False

    def __init__(self, operator: FormulaOperator) -> None:
        super().__init__(operator)
        self._restricted = operator._restricted
        self._survey = operator._survey
        self.kinks = operator._planes.kinks
        self.steps = operator._planes.steps
        self.seen = self._survey.seen
        self._dual = remembering(self._dual_of)

    def dual_node(self, u: Array, slack: Array) -> Node:
        """K*v, for every v within the slack of u."""
        return weighted_sum(self._restricted.formula.output, u, slack)

    def _dual_of(self, u: Array) -> Restricted:
        dual = Formula.of(self.dual_node(u, np.zeros_like(u)))
        return Restricted(dual, self._restricted.domain)

    def respond(self, points: Array, order: int) -> Responses:
        self.check_memory(len(points), order)
        jets = self._restricted.derivatives(points, order)
        return MatrixResponses(tuple(jet.reshape(-1, self.size) for jet in jets), self.dimension)

    def adjoint(self, u: Array, points: Array, order: int) -> tuple[Array, ...]:
        jets = self._dual(u).derivatives(points, order)
        return tuple(np.moveaxis(jet[..., 0], -1, 0) for jet in jets)

    def landmarks(self) -> Array:
        return self._survey.landmarks


class BoundedFormula(FormulaMap, Bounded):
    """One whose enclosures are finite. They come from `dual_node`, and not as `patches`."""

    piecewise = True

    def heights(self) -> Array:
        return self._survey.bounds

    def slopes(self) -> Array:
        return self._slopes

    @cached_property
    def _slopes(self) -> Array:
        domain = self._restricted.domain
        centre = (domain.lower + domain.upper)[None] / 2
        half = np.nextafter(np.maximum(centre - domain.lower, domain.upper - centre)[0], np.inf)
        box = Interval(domain.lower[None], domain.upper[None])
        whole = self._restricted.formula.enclosure(centre, half, box, 1)
        with np.errstate(over="ignore"):
            return np.minimum((whole.steepness + whole.slope)[0] / half.min() * 1.001, NO_SLOPE)
