"""What an operator is to a user, and the linear map that the solvers make of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from kr_cvx._geometry.domain import Box, lattice
from kr_cvx._geometry.measure import Measure, as_measure
from kr_cvx._operators.responses import MatrixResponses, Responses, as_rows
from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import Array, Matrix, chunks
from kr_cvx._util.limits import check_memory

Scanner = Callable[[Array], Array]

MEMBERS = ("size", "dimension", "resolution", "derivatives")
CACHED_ENTRIES = 2**24  # A scan keeps its matrix up to this size (128 MB), or else recomputes it.
FAST_ENTRIES = 2**16  # Arrays of this size stay in the processor's cache.

if TYPE_CHECKING:
    from abc import ABCMeta as _ByMembers
else:

    class _ByMembers(type(Protocol)):
        """Makes `isinstance` ask for the four members, and not for what a subclass inherits."""

        def __instancecheck__(cls, instance):
            if cls is Operator:
                return all(hasattr(instance, name) for name in MEMBERS)
            return super().__instancecheck__(instance)


@runtime_checkable
class Operator(Protocol, metaclass=_ByMembers):
    """A smooth linear map K from measures to m numbers.

    Any object with these four members works. A subclass can also be called on a measure, and
    ``matrix @ operator`` mixes its measurements.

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
        return linear_map(self).forward(as_measure("measure", measure, self.dimension))

    if not TYPE_CHECKING:  # It is no member that the user's own class needs.
        __array_ufunc__ = None  # Makes NumPy leave matrix @ operator to the method below.

    def __rmatmul__(self, matrix: Matrix) -> Operator:
        """The operator whose data are a dense or sparse matrix times this one's, flattened."""
        from kr_cvx._operators.compose import Product

        return Product(matrix, self)


class LinearMap:
    """An operator as the solvers use it: dense, and through its four members alone.

    An operator with structure has a subclass of this as its attribute `_map`.
    """

    # If the responses have kinks, the sorted planes across each axis on which they lie.
    kinks: tuple[Array, ...] = ()
    steps: tuple[Array, ...] = ()  # Those of them on which the responses may jump.
    has_formula = False  # Whether any response is a traced formula.
    needs_lattice = True  # Whether only a lattice at the resolution shows where responses peak.
    seen: Array | None = None  # The largest size of each response on the domain, if it is known.
    extent: Box | None = None  # If the responses come from a table, the box that it covers.
    tabulated = False  # Whether any response is a spline through a table.
    sidelobes = 0.0  # How high a peak of K*Kδₓ rings beside itself, as a share of its height.

    def __init__(self, operator: Operator) -> None:
        self.derivatives = operator.derivatives
        self.size, self.dimension = operator.size, operator.dimension
        self.resolution: Array = np.full(self.dimension, operator.resolution, dtype=float)
        # How many measurements one point affects, and how many numbers hold its response.
        self.footprint = self.entries = self.size

    def respond(self, points: Array, order: int) -> Responses:
        """The responses at `points`, with derivatives up to `order`."""
        d, count = self.dimension, len(points)
        if count * self.size * d**order <= FAST_ENTRIES:
            return MatrixResponses(tuple(map(as_rows, self.derivatives(points, order))), d)
        self.check_memory(count, order)
        blocks = [np.empty((d**k, count, self.size)) for k in range(order + 1)]
        for part in chunks(count, self.size * d**order, FAST_ENTRIES):
            for block, jet in zip(blocks, self.derivatives(points[part], order), strict=False):
                block[:, part] = as_rows(jet).reshape(len(block), -1, self.size)
        return MatrixResponses(tuple(block.reshape(-1, self.size) for block in blocks), d)

    def shortened(self, responses: Responses) -> Responses:
        """Responses with a sparser Gram matrix, which leaves out what their tails add.

        Newton's method converges with it too, only not in one step.
        """
        return responses

    def landmarks(self) -> Array:
        """Points (n, d) at which a response peaks, if a lattice at the resolution could miss it."""
        return np.empty((0, self.dimension))

    def check_memory(self, count: int, order: int) -> None:
        """Refuse responses at so many points if two sets of them do not fit into memory."""
        needed = 16 * count * self.entries * sum(self.dimension**k for k in range(order + 1))
        check_memory(needed, f"the matrix of responses at {count} points", "solve it in parts")

    def scanner(self, axes: list[Array]) -> Scanner:
        """The function from u to K*u on the lattice of `axes`."""
        sample, shape = self.sampler(lattice(axes)), [len(axis) for axis in axes]
        return lambda u: sample(u).reshape(shape)

    def sampler(self, nodes: Array) -> Scanner:
        """The function from u to K*u at the same points each time."""
        if len(nodes) * self.footprint > CACHED_ENTRIES:
            return lambda u: self.adjoint(u, nodes, 0)[0]
        parts = [self.respond(nodes[part], 0) for part in chunks(len(nodes), self.footprint)]
        return lambda u: np.concatenate([part.adjoint(u, 0)[0] for part in parts])

    def forward(self, measure: Measure) -> Array:
        """K·measure, shape (m,)."""
        check_memory(16 * self.size, "the operator's data", "split them into parts")
        data = np.zeros(self.size)
        for part in chunks(len(measure), self.footprint, CACHED_ENTRIES) if len(measure) else ():
            data += self.respond(measure.points[part], 0).apply(measure.weights[part])
        return data

    def forward_size(self, measure: Measure) -> Array:
        """Σ |weight|·|Kδₓ|, shape (m,): the scale on which K·measure is rounded."""
        size = np.zeros(self.size)
        for part in chunks(len(measure), self.footprint) if len(measure) else ():
            rows = self.respond(measure.points[part], 0).matrix()
            size += np.abs(measure.weights[part]) @ abs(rows)
        return size

    def adjoint(self, u: Array, points: Array, order: int) -> tuple[Array, ...]:
        """K*u at any number of points, and its derivatives up to `order`."""
        parts = [
            self.respond(points[part], order).adjoint(u, order)
            for part in chunks(len(points), self.entries * (1 + order))
        ]
        return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))


class Bounded(LinearMap):
    """A linear map that can enclose K*u in polynomials, which is all that the proof needs."""

    piecewise = False  # Whether its patches can be rough, so that smaller cells need new ones.

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        """K*u on the cells centres ± half, for every vector within `slack` of u.

        `precision` is the error to aim at, relative to Σ|uᵢ|·|Kδₓ|ᵢ. The error that the patches
        state holds in any case.
        """
        raise NotImplementedError

    def leaves(self, u: Array, slack: Array) -> list[tuple[Bounded, Array, Array]]:
        """K*u as a sum over maps that are made of no others, each with its own u and slack."""
        return [(self, u, slack)]

    def heights(self) -> Array:
        """Bounds on each measurement's |Kδₓ|, shape (m,)."""
        raise NotImplementedError

    def slopes(self) -> Array:
        """Bounds on each measurement's |∇Kδₓ|. This default is true of peaks and waves."""
        return self.heights() * np.linalg.norm(1 / self.resolution)


def linear_map(operator: Operator) -> LinearMap:
    """The operator's own linear map, unless a subclass has changed what that stands for."""
    for kind in type(operator).__mro__:
        if "_map" in vars(kind) and kind.__module__.startswith(__package__):
            return operator._map  # type: ignore[attr-defined]
        if any(name in vars(kind) for name in MEMBERS):
            break
    return LinearMap(operator)
