"""The CVXPY expressions that unknown measures give: their data, masses and norms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.internals import REWRITES, Atom, Sum
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import linear_map
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array


class Term(Atom):
    """A function of a `MeasureVariable`. A `Model` puts ordinary variables in its place."""

    def __init__(self, anchor: cp.Expression, measure: Any, definition: Any) -> None:
        self.measure, self.definition = measure, definition
        super().__init__(anchor)

    @property
    def measures(self) -> tuple[Any, ...]:
        """All that it is a function of. The first is its `measure`."""
        return (self.measure,)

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
        measures = [each.value for each in self.measures]
        return None if any(each is None for each in measures) else self.at(*measures)

    def at(self, *measures: Any) -> Any:
        """The function's value where its variables are these measures."""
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

    def flattened(self: Any, other: Any) -> Any:
        if len(self.image) > 1 and getattr(other, "shape", None) == self.image:
            other = (
                cp.vec(other, order="C") if isinstance(other, cp.Expression) else np.ravel(other)
            )
        return method(self, other)

    return flattened


class Flattened:
    """A flat expression that may be added to, or compared with, data of the shape `image`."""

    image: tuple[int, ...]

    __add__, __radd__, __sub__, __rsub__, __eq__, __le__, __ge__ = (
        _flattening(getattr(Atom, f"__{name}__"))
        for name in ("add", "radd", "sub", "rsub", "eq", "le", "ge")
    )
    __hash__ = Atom.__hash__


class ImageSum(Flattened, Sum):
    """An operator's image of several measures. Its copies are plain sums."""

    @staticmethod
    def of(total: cp.Expression, image: tuple[int, ...]) -> cp.Expression:
        found = ImageSum([total])
        found.image = image
        return found

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        return Sum(self.args if args is None else args)


class Measured(Flattened, Term):
    """operator @ m."""

    @property
    def image(self) -> tuple[int, ...]:  # type: ignore[override]
        return getattr(self.definition, "shape", None) or ()

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.definition.size,)

    def at(self, *measures: Measure) -> Array:
        return linear_map(self.definition).forward(*measures)

    def name(self) -> str:
        return f"{type(self.definition).__name__} @ {self.measure}"


class Mass(Term):
    """m.mass."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.measure.nonneg, False

    def at(self, *measures: Measure) -> np.float64:
        return measures[0].weights.sum()

    def name(self) -> str:
        return f"{self.measure}.mass"


class Distance(Term):
    """The norm of a `MeasureExpression`, which is factor·(m + Σ ratio·other − reference).

    Its `definition` has the norm and that reference.
    """

    def __init__(self, anchor: cp.Expression, argument: Any, norm: KRNorm) -> None:
        self.argument = argument
        measure, self.factor = argument._terms[0]
        self.ratios = {each: own / self.factor for each, own in argument._terms}
        super().__init__(anchor, measure, (norm, argument._known / -self.factor))

    @property
    def measures(self) -> tuple[Any, ...]:
        return tuple(self.ratios)

    def get_data(self) -> Any:
        return [self.argument, self.definition[0]]

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_concave(self) -> bool:
        return False

    def at(self, *measures: Measure) -> np.float64:
        return np.float64(self.definition[0](self.argument_at(measures)))

    def argument_at(self, measures: Sequence[Measure]) -> Measure:
        """The argument's value where its variables are these measures."""
        terms = zip(self.argument._terms, measures, strict=True)
        return sum((factor * measure for (_, factor), measure in terms), self.argument._known)

    def name(self) -> str:
        return f"{self.definition[0]}({self.argument})"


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


for _kind in (Measured, Mass, Distance):
    REWRITES[_kind] = lambda term, *_, **__: term.graph_implementation()
