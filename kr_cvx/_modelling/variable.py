"""An unknown measure, and the CVXPY expressions that it gives."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.internals import REWRITES, Atom
from kr_cvx._geometry.domain import Domain, check_domain
from kr_cvx._geometry.measure import Measure, as_measure
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.formulas import FormulaOperator
from kr_cvx._operators.function import check_operator
from kr_cvx._result.model_result import TOKEN
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, as_flag

_numbers = itertools.count(1)


class _Unknown:
    """A measure variable less a known measure, which operators and norms take."""

    __array_ufunc__ = None  # Keeps NumPy from treating it as an element of an array.
    _variable: MeasureVariable
    _reference: Measure

    def __sub__(self, other: Measure) -> _Change:
        if isinstance(other, _Unknown):
            raise TypeError(
                "a sum or difference of two measure variables is not supported; combine "
                "operator @ m1 and operator @ m2, or use kr_norm on fixed points"
            )
        known = as_measure("what is subtracted from a measure", other, self._reference.dimension)
        return _Change(self._variable, self._reference + known)

    def __add__(self, other: Measure) -> _Change:
        return self - (-other if isinstance(other, Measure) else other)

    __radd__ = __add__

    def __rsub__(self, other: Measure) -> _Negated:
        return _Negated(self - other)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            f"{self._variable} is a measure and no array; use operator @ m, m.mass and "
            "norm(m - reference), which can be scaled and compared, and nonneg=True for m >= 0"
        )

    __mul__ = __rmul__ = __truediv__ = __le__ = __ge__ = __getitem__ = __array__ = _refuse

    def __rmatmul__(self, operator: Operator) -> cp.Expression:
        if isinstance(operator, np.ndarray) or sparse.issparse(operator):
            raise TypeError("a matrix cannot measure a measure; write matrix @ (operator @ m)")
        check_operator(operator, self._variable.domain)
        measured = Measured(self._variable._anchor, self._variable, operator)
        known = linear_map(operator).forward(self._reference)
        return measured - known if len(self._reference) else measured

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
        return integral(FormulaOperator(function, self._variable.domain), self)

    @property
    def mass(self) -> cp.Expression:
        """The total mass, as an affine expression."""
        mass = Mass(self._variable._anchor, self._variable, None)
        return mass - self._reference.weights.sum() if len(self._reference) else mass

    def __kr_norm__(self, norm: KRNorm) -> cp.Expression:
        outside = ~self._variable.domain.contains(self._reference.points)
        if outside.any():
            raise ValueError(
                f"reference has {outside.sum()} point(s) outside the domain of {self._variable}, "
                f"such as {self._reference.points[outside][0].tolist()}; enlarge the domain or "
                "leave them out"
            )
        return Distance(self._variable._anchor, self._variable, (norm, self._reference))


def integral(formula: FormulaOperator, measure: Any) -> cp.Expression:
    """formula @ measure, in the formula's own shape."""
    flat = formula @ measure
    return flat if flat.shape == formula.shape else cp.reshape(flat, formula.shape, order="C")


@dataclass(frozen=True, eq=False)
class _Change(_Unknown):
    _variable: MeasureVariable
    _reference: Measure


@dataclass(frozen=True, eq=False)
class _Negated:
    """reference − m."""

    change: _Change

    def __rmatmul__(self, operator: Operator) -> cp.Expression:
        return -self.change.__rmatmul__(operator)

    def integrate(self, function: Callable[[Any], Any]) -> cp.Expression:
        return -self.change.integrate(function)

    @property
    def mass(self) -> cp.Expression:
        return -self.change.mass

    def __kr_norm__(self, norm: KRNorm) -> cp.Expression:
        return self.change.__kr_norm__(norm)


class MeasureVariable(_Unknown):
    """An unknown measure on a domain, for a `Model`.

    ``operator @ m``, ``m.integrate(f)`` and ``m.mass`` are affine CVXPY expressions, and
    ``norm(m - reference)`` and ``norm(m)`` are convex ones. ``operator @ m`` is flat; an image that
    is added to it or compared with it is flattened too.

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
        self._variable, self._reference = self, Measure.empty(domain.dimension)
        # CVXPY takes an expression without a variable for a constant.
        self._anchor = cp.Variable(name=self.name)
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
        return self.name


class Term(Atom):
    """A function of a measure variable. A `Model` puts ordinary variables in its place."""

    def __init__(self, anchor: cp.Expression, measure: MeasureVariable, definition: Any) -> None:
        self.measure, self.definition = measure, definition
        super().__init__(anchor)

    def get_data(self) -> Any:
        return [self.measure, self.definition]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Array]) -> Any:
        return None if self.measure.value is None else self.at(self.measure.value)

    def at(self, measure: Measure) -> Any:
        """The function's value at a measure."""
        raise NotImplementedError

    def _grad(self, values: list[Array]) -> list[None]:
        return [None]

    def graph_implementation(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            f"{self.name()} holds a measure, which cvxpy.Problem cannot solve for; "
            "use kr_cvx.Model(objective, constraints)"
        )


def _flattening(method: Callable[..., Any]) -> Callable[..., Any]:
    """The binary method, taking data in the operator's own shape too."""

    def flattened(self: Measured, other: Any) -> Any:
        shape = getattr(self.definition, "shape", None)
        if shape is not None and len(shape) > 1 and getattr(other, "shape", None) == shape:
            other = (
                cp.vec(other, order="C") if isinstance(other, cp.Expression) else np.ravel(other)
            )
        return method(self, other)

    return flattened


class Measured(Term):
    """operator @ m."""

    __add__, __radd__, __sub__, __rsub__, __eq__, __le__, __ge__ = (
        _flattening(getattr(Atom, f"__{name}__"))
        for name in ("add", "radd", "sub", "rsub", "eq", "le", "ge")
    )
    __hash__ = Atom.__hash__

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.definition.size,)

    def at(self, measure: Measure) -> Array:
        return linear_map(self.definition).forward(measure)

    def name(self) -> str:
        return f"{type(self.definition).__name__} @ {self.measure}"


class Mass(Term):
    """m.mass."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.measure.nonneg, False

    def at(self, measure: Measure) -> np.float64:
        return measure.weights.sum()

    def name(self) -> str:
        return f"{self.measure}.mass"


class Distance(Term):
    """norm(m − reference)."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_concave(self) -> bool:
        return False

    def at(self, measure: Measure) -> np.float64:
        norm, reference = self.definition
        return np.float64(norm.distance(measure, reference))

    def name(self) -> str:
        norm, reference = self.definition
        return f"{norm}({self.measure}{f' - <{len(reference)} points>' * bool(len(reference))})"


def nodes_of(tree: Any) -> Iterator[Any]:
    """Every node of an objective, a constraint, an expression or a list of them, each once."""
    seen, pending = set(), [tree]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if not isinstance(node, list):
                yield node
            pending += reversed(node if isinstance(node, list) else node.args)


def measures_in(nodes: Iterable[Any]) -> list[MeasureVariable]:
    """The measure variables of these nodes, in the order in which they occur."""
    return list(dict.fromkeys(node.measure for node in nodes if isinstance(node, Term)))


def variables_in(nodes: Sequence[Any]) -> list[cp.Variable]:
    """The ordinary variables among these nodes."""
    anchors = {id(measure._anchor) for measure in measures_in(nodes)}
    return [node for node in nodes if isinstance(node, cp.Variable) and id(node) not in anchors]


for _kind in (Measured, Mass, Distance):
    REWRITES[_kind] = lambda term, *_, **__: term.graph_implementation()
