"""The operator protocol, and dense defaults for what an operator does not provide itself."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kr_cvx._arrays import Array, chunks
from kr_cvx._domain import lattice
from kr_cvx._limits import check_memory, check_time
from kr_cvx._measure import Measure, as_measure
from kr_cvx._operators.patches import Patches
from kr_cvx._operators.responses import MatrixResponses, Responses, as_rows
from kr_cvx._pickling import Value

Scanner = Callable[[Array], Array]
Expander = Callable[[Array, Array, Array, Array, float], Patches]
"""(u, slack, centres, half, precision) -> K*u on the cells centres ± half.

The patches hold for every vector within `slack` of u. `precision` is the error to aim at,
relative to Σ|uᵢ|·|Kδₓ|ᵢ; the error that the patches state holds in any case.
"""

CACHED_ENTRIES = 2**24  # A scan keeps its matrix up to this size (128 MB), or else recomputes it.


@runtime_checkable
class Operator(Protocol):
    """A smooth linear map K from measures to m numbers.

    Any object with these four members works. A subclass can also be called on a measure.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> class Moments(kr.Operator):
    ...     size, dimension, resolution = 2, 1, 1.0
    ...     def derivatives(self, points, order):
    ...         x, one = points, np.ones_like(points)
    ...         first, second = np.hstack([one, 2 * x]), np.hstack([0 * one, 2 * one])
    ...         jets = np.hstack([x, x**2]), first[..., None], second[..., None, None]
    ...         return jets[: order + 1]
    >>> Moments()(kr.Measure([3], [2]))
    array([ 6., 18.])
    """

    @property
    def size(self) -> int:
        """The number m of measurements."""

    @property
    def dimension(self) -> int:
        """The number d of coordinates of a point."""

    @property
    def resolution(self) -> float | Array:
        """The length on which Kδₓ varies with x, like a Gaussian's σ: one, or one an axis."""

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """Kδₓ at points of shape (n, d), then its derivatives in x up to `order` (0, 1 or 2).

        The shapes are (n, m), (n, m, d) and (n, m, d, d).
        """

    def __call__(self, measure: Measure) -> Array:
        """The data that a measure gives."""
        return forward(self, as_measure("measure", measure, self.dimension))


class Structured(Value):
    """The dense ways to use an operator. Operators with structure override them."""

    def _respond(self: Operator, points: Array, order: int) -> Responses:
        d, count = self.dimension, len(points)
        parts = list(chunks(count, self.size * d**order, 2**16))
        if len(parts) == 1:
            return MatrixResponses(tuple(map(as_rows, self.derivatives(points, order))), d)
        check_responses(self, count, order)
        blocks = [np.empty((d**k, count, self.size)) for k in range(order + 1)]
        for part in parts:
            check_time()
            for block, jet in zip(blocks, self.derivatives(points[part], order), strict=False):
                block[:, part] = as_rows(jet).reshape(len(block), -1, self.size)
        return MatrixResponses(tuple(block.reshape(-1, self.size) for block in blocks), d)

    def _footprint(self: Operator) -> int:
        return self.size

    def _entries(self: Operator) -> int:
        """How many numbers the response at one point is stored in."""
        return footprint(self)

    def _scanner(self: Operator, axes: list[Array]) -> Scanner:
        nodes, shape = lattice(axes), [len(axis) for axis in axes]
        if len(nodes) * footprint(self) > CACHED_ENTRIES:
            return lambda u: adjoint(self, u, nodes, 0)[0].reshape(shape)
        parts = [respond(self, nodes[part], 0) for part in chunks(len(nodes), footprint(self))]
        return lambda u: np.concatenate([part.adjoint(u, 0)[0] for part in parts]).reshape(shape)

    def _expander(self) -> Expander | None:
        return None


def _methods(operator: Operator) -> Any:
    """The operator's own ways, unless a subclass has changed the map that they stand for."""
    for kind in type(operator).__mro__:
        members = vars(kind)
        if "_expander" in members:
            return kind
        if "derivatives" in members or "resolution" in members:
            break
    return Structured


def respond(operator: Operator, points: Array, order: int) -> Responses:
    """The responses at `points`, with derivatives up to `order`."""
    return _methods(operator)._respond(operator, points, order)


def check_responses(operator: Operator, count: int, order: int) -> None:
    """Refuse responses at so many points if two sets of them do not fit into memory."""
    rows = count * sum(operator.dimension**k for k in range(order + 1))
    needed = 16 * rows * _methods(operator)._entries(operator)
    check_memory(needed, f"the matrix of responses at {count} points", "solve the range in parts")


def footprint(operator: Operator) -> int:
    """How many measurements one point affects."""
    return _methods(operator)._footprint(operator)


def scanner(operator: Operator, axes: list[Array]) -> Scanner:
    """The map from u to K*u on the lattice of `axes`."""
    return _methods(operator)._scanner(operator, axes)


def expander(operator: Operator) -> Expander | None:
    """The map that encloses K*u in polynomials, or None if the operator knows no bounds."""
    return _methods(operator)._expander(operator)


def resolutions(operator: Operator) -> Array:
    """The resolution along each axis, shape (d,)."""
    return np.full(operator.dimension, operator.resolution, dtype=float)


def forward(operator: Operator, measure: Measure) -> Array:
    """K·measure, shape (m,)."""
    check_memory(16 * operator.size, "the operator's data", "split them into parts")
    data = np.zeros(operator.size)
    if len(measure):
        for part in chunks(len(measure), footprint(operator), CACHED_ENTRIES):
            data += respond(operator, measure.points[part], 0).apply(measure.weights[part])
    return data


def forward_size(operator: Operator, measure: Measure) -> Array:
    """Σ |weight|·|Kδₓ|, shape (m,)."""
    size = np.zeros(operator.size)
    for part in chunks(len(measure), footprint(operator)) if len(measure) else ():
        rows = respond(operator, measure.points[part], 0).matrix()
        size += np.abs(measure.weights[part]) @ abs(rows)
    return size


def adjoint(operator: Operator, u: Array, points: Array, order: int) -> tuple[Array, ...]:
    """K*u at any number of points, and its derivatives up to `order`."""
    parts = [
        respond(operator, points[part], order).adjoint(u, order)
        for part in chunks(len(points), _methods(operator)._entries(operator) * (1 + order))
    ]
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))
