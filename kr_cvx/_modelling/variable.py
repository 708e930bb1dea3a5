"""Unknown measures, and sums of their multiples."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._geometry.domain import Domain, check_domain
from kr_cvx._geometry.measure import Measure, as_measure, without_zeros
from kr_cvx._modelling.terms import Distance, ImageSum, Mass, Measured, Term
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.formulas import FormulaOperator
from kr_cvx._operators.function import check_operator
from kr_cvx._result.model_result import TOKEN
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import as_flag, as_number
from kr_cvx._util.text import escaped

_numbers = itertools.count(1)
_ages = itertools.count()


class MeasureExpression:
    """Σ factor·variable + a known measure, which operators and norms take."""

    __array_ufunc__ = None  # Keeps NumPy from treating it as an element of an array.

    def __init__(self, factors: dict[MeasureVariable, float], known: Measure) -> None:
        self._factors = factors
        self._known = known

    @property
    def _terms(self) -> list[tuple[MeasureVariable, float]]:
        """The variables that have not cancelled, with their factors, the oldest first."""
        terms = [(variable, factor) for variable, factor in self._factors.items() if factor]
        return sorted(terms, key=lambda term: term[0]._age)

    def __add__(self, other: object) -> MeasureExpression:
        dimension = self._known.dimension
        if isinstance(other, int) and other == 0:  # The start of `sum`.
            return self
        if not isinstance(other, MeasureExpression):
            known = as_measure("what is added to or subtracted from a measure", other, dimension)
            return MeasureExpression(self._factors, self._known + known)
        if other._known.dimension != dimension:
            raise ValueError(
                f"{self} is {dimension}D and {other} is {other._known.dimension}D, so they cannot "
                "be combined; give both domains the same dimension"
            )
        factors = dict(self._factors)
        for variable, factor in other._factors.items():
            factors[variable] = factors.get(variable, 0.0) + factor
        return MeasureExpression(factors, self._known + other._known)

    __radd__ = __add__

    def __sub__(self, other: object) -> MeasureExpression:
        return self + (-other if isinstance(other, Measure | MeasureExpression) else other)

    def __rsub__(self, other: object) -> MeasureExpression:
        return -self + other

    def __neg__(self) -> MeasureExpression:
        return self * -1

    def __mul__(self, factor: float) -> MeasureExpression:
        number = self._as_factor(factor)
        factors = {variable: number * own for variable, own in self._factors.items()}
        return MeasureExpression(factors, without_zeros(number * self._known))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> MeasureExpression:
        if self._as_factor(divisor) == 0:
            raise ValueError("divisor must not be zero")
        return self * (1 / self._as_factor(divisor))

    def _as_factor(self, value: Any) -> float:
        if isinstance(value, cp.Expression | MeasureExpression | Measure) or np.ndim(value):
            self._refuse()
        return as_number("the factor of a measure", value)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            f"{self} is a measure and no array, and only a plain number can scale it; use "
            "operator @ m, m.mass and norm(m - reference), which can be scaled and compared, and "
            "nonneg=True for m >= 0"
        )

    __le__ = __ge__ = __getitem__ = __array__ = _refuse

    def __rmatmul__(self, operator: Operator) -> cp.Expression:
        if isinstance(operator, np.ndarray) or sparse.issparse(operator):
            raise TypeError("a matrix cannot measure a measure; write matrix @ (operator @ m)")
        for variable in self._factors:
            check_operator(operator, variable.domain)
        terms = [(Measured(m._anchor, m, operator), factor) for m, factor in self._terms]
        total = self._total(terms, lambda: linear_map(operator).forward(self._known))
        shape = getattr(operator, "shape", ())
        return total if isinstance(total, Measured) or len(shape) < 2 else ImageSum.of(total, shape)

    def _total(self, terms: list[tuple[Any, float]], known: Callable[[], Any]) -> cp.Expression:
        """Σ factor·term, plus the known measure's value."""
        parts = [term if factor == 1 else factor * term for term, factor in terms]
        if len(self._known) or not parts:
            parts.append(cp.Constant(known()))
        return sum(parts[1:], parts[0])

    def integrate(self, function: Callable[[Any], Any]) -> cp.Expression:
        """∫ function(x) dm(x), as an affine expression in the shape of the function's value.

        The function takes one point and is written in NumPy; see `FormulaOperator`.

        Examples
        --------
        >>> import kr_cvx as kr
        >>> m = MeasureVariable(kr.Box(0, 4))
        >>> m.value = kr.Measure([1, 3], [2, 1])
        >>> m.integrate(lambda x: np.array([x, x >= 2])).value
        array([5., 1.])
        """
        formulas: dict[int, FormulaOperator] = {}
        for variable in self._factors:
            if id(variable.domain) not in formulas:
                formulas[id(variable.domain)] = FormulaOperator(function, variable.domain)
        terms = [(integral(formulas[id(m.domain)], m), factor) for m, factor in self._terms]
        first = next(iter(formulas.values()))
        return self._total(terms, lambda: np.reshape(first(self._known), first.shape))

    @property
    def mass(self) -> cp.Expression:
        """The total mass, as an affine expression."""
        terms = [(Mass(m._anchor, m, None), factor) for m, factor in self._terms]
        return self._total(terms, self._known.weights.sum)

    def __kr_norm__(self, norm: KRNorm) -> cp.Expression:
        if not self._terms:
            return cp.Constant(norm(self._known))
        first, *others = (variable for variable, _ in self._terms)
        outside = ~first.domain.contains(self._known.points)
        if outside.any() and not others:
            raise ValueError(
                f"reference has {outside.sum()} point(s) outside the domain of {first}, "
                f"such as {self._known.points[outside][0].tolist()}; enlarge the domain or "
                "leave them out"
            )
        return Distance(sum((each._anchor for each in others), first._anchor), self, norm)

    def __repr__(self) -> str:
        parts = [
            f"{'-' if factor < 0 else '+'} {f'{abs(factor):g} * ' * (abs(factor) != 1)}{variable}"
            for variable, factor in self._factors.items()
        ]
        if len(self._known):
            sign = "+" if (self._known.weights > 0).all() else "-"
            parts.append(f"{sign} <{len(self._known)} points>")
        return " ".join(parts).removeprefix("+ ")


def integral(formula: FormulaOperator, measure: Any) -> cp.Expression:
    """formula @ measure, in the formula's own shape."""
    flat = formula @ measure
    return flat if flat.shape == formula.shape else cp.reshape(flat, formula.shape, order="C")


class MeasureVariable(MeasureExpression):
    """An unknown measure on a domain, for a `Model`.

    ``operator @ m``, ``m.integrate(f)`` and ``m.mass`` are affine CVXPY expressions, and
    ``norm(m - reference)`` and ``norm(m)`` are convex ones. Sums, differences and multiples of
    measure variables and known measures take the same, as in ``norm(m - 2 * n)``. ``operator @ m``
    is flat; an image that is added to it or compared with it is flattened too.

    Parameters
    ----------
    domain : Box, Ball or Polytope
    nonneg : bool
        Whether to require m ≥ 0.
    name : str, optional
        For summaries and errors, and as a key of a result.

    Attributes
    ----------
    value : Measure or None
        Set by a solve. Set it yourself to evaluate expressions, or to start the next solve there.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> m = MeasureVariable(kr.Box(0, 10), nonneg=True)
    >>> change = kr.KRNorm(alpha=1, beta=0.25)(m - kr.Measure([3], [2]))
    >>> m.value = kr.Measure([3.5], [2])
    >>> change.is_convex(), float(change.value), float(m.mass.value)
    (True, 1.5, 2.0)
    """

    def __init__(self, domain: Domain, nonneg: bool = False, *, name: str | None = None) -> None:
        check_domain(domain)
        self._domain = domain
        self._nonneg = as_flag("nonneg", nonneg)
        self.name = f"measure{next(_numbers)}" if name is None else str(name)
        super().__init__({self: 1.0}, Measure.empty(domain.dimension))
        # CVXPY takes an expression without a variable for a constant.
        self._anchor = cp.Variable(name=self.name)
        self._age = next(_ages)
        self._value: Measure | None = None
        setattr(self, TOKEN, uuid.uuid4().hex)

    @property
    def domain(self) -> Domain:
        """Where the measure lives."""
        return self._domain

    @domain.setter
    def domain(self, _: Domain) -> None:
        self._refuse_change("domain")

    @property
    def nonneg(self) -> bool:
        """Whether m ≥ 0 is required."""
        return self._nonneg

    @nonneg.setter
    def nonneg(self, _: bool) -> None:
        self._refuse_change("nonneg")

    def _refuse_change(self, name: str) -> NoReturn:
        raise AttributeError(
            f"{name} of {self} cannot change, since its expressions rest on it; make a new "
            f"MeasureVariable with that {name}, and build the model again"
        )

    @property
    def value(self) -> Measure | None:
        return self._value

    @value.setter
    def value(self, measure: Measure | None) -> None:
        known = measure is not None
        self._value = as_measure("value", measure, self.domain.dimension) if known else None
        self._anchor.value = 0 if known else None

    def __repr__(self) -> str:
        return escaped(self.name)


def measures_in(nodes: Iterable[Any]) -> list[MeasureVariable]:
    """The measure variables of these nodes, in the order in which they occur."""
    return list(dict.fromkeys(m for node in nodes if isinstance(node, Term) for m in node.measures))


def variables_in(nodes: Sequence[Any]) -> list[cp.Variable]:
    """The ordinary variables among these nodes."""
    anchors = {id(measure._anchor) for measure in measures_in(nodes)}
    return [node for node in nodes if isinstance(node, cp.Variable) and id(node) not in anchors]
