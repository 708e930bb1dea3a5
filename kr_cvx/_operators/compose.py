"""Operators made of others. The dual function is a sum, so sparsity and the proof carry over."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
from scipy import sparse

from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import Bounded, LinearMap, Operator, Scanner, linear_map
from kr_cvx._operators.responses import MatrixResponses, Responses
from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import EPS, Array, Matrix, Value, as_array, set_fields

SPARSE_SHARE = 0.05  # A dense matrix with fewer entries than this is held as a sparse one.
CONSTANT = 1e3  # In sides of the domain. A coarser resolution is no length by which to search it.


def stack(operators: Iterable[Operator]) -> Operator:
    """Several instruments that see one measure: their data, flattened, one after another.

    It is as sparse as its parts, and its solutions are proven if theirs would be.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> both = stack([kr.Convolution(kr.Gaussian(1), [0, 1]), kr.Fourier([0.25])])
    >>> both(kr.Measure([0], [2])).round(3) + 0
    array([0.798, 0.484, 2.   , 0.   ])
    """
    if not isinstance(operators, Iterable):
        raise ValueError("operators must be a list, as in stack([first, second])")
    return Stack(tuple(operators))


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Value, Operator):
    """What `stack` returns."""

    operators: tuple[Operator, ...]

    def __post_init__(self) -> None:
        set_fields(self, operators=tuple(self.operators))
        if not self.operators:
            raise ValueError("operators is empty; give at least one")
        for part in self.operators:
            if not isinstance(part, Operator):
                raise ValueError(f"operators must all be operators, not {type(part).__name__}")
        if len(dimensions := {part.dimension for part in self.operators}) > 1:
            raise ValueError(f"operators must have one dimension, not {sorted(dimensions)}")

    @property
    def size(self) -> int:
        """The number of measurements of all parts."""
        return sum(part.size for part in self.operators)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.operators[0].dimension

    @property
    def resolution(self) -> Array:
        """The finest of the parts' resolutions."""
        return self._map.resolution.copy()

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        jets = [part.derivatives(points, order) for part in self.operators]
        return tuple(np.concatenate([jet[k] for jet in jets], axis=1) for k in range(order + 1))

    @cached_property
    def _map(self) -> LinearMap:
        return stacked([linear_map(part) for part in self.operators])

    def __repr__(self) -> str:
        return f"stack({list(self.operators)})"


@dataclass(frozen=True, eq=False, repr=False)
class Product(Value, Operator):
    """What ``matrix @ operator`` returns. A vector is a matrix of one row."""

    matrix: Matrix
    operator: Operator

    def __post_init__(self) -> None:
        matrix = self.matrix if sparse.issparse(self.matrix) else as_array("matrix", self.matrix)
        matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or matrix.shape[1] != self.operator.size or not matrix.shape[0]:
            raise ValueError(
                f"matrix has shape {matrix.shape}, but needs at least one row, and a column for "
                f"each of the operator's {self.operator.size} measurements"
            )
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, copy=True)
            matrix.check_format()
            matrix.sum_duplicates()
            matrix.data = as_array("matrix", matrix.data).copy()
        set_fields(self, matrix=matrix)

    @property
    def operators(self) -> tuple[Operator]:
        """Its one part."""
        return (self.operator,)

    @property
    def size(self) -> int:
        """The number of the matrix's rows."""
        return int(self.matrix.shape[0])

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.operator.dimension

    @property
    def resolution(self) -> float | Array:
        """That of the operator."""
        return self.operator.resolution

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        """The responses to unit masses, and their derivatives; see `Operator`."""
        jets = [jet.swapaxes(0, 1) for jet in self.operator.derivatives(points, order)[: order + 1]]
        mixed = [(self.matrix @ jet.reshape(len(jet), -1), jet.shape[1:]) for jet in jets]
        return tuple(rows.reshape(self.size, *rest).swapaxes(0, 1) for rows, rest in mixed)

    @cached_property
    def _map(self) -> LinearMap:
        inner = linear_map(self.operator)
        return (_BoundedProduct if isinstance(inner, Bounded) else _ProductMap)(self, inner)

    def __repr__(self) -> str:
        return f"({self.size} x {self.operator.size} matrix) @ {self.operator!r}"


class TotalMass(Operator):
    """The operator whose one measurement is the total mass."""

    size = 1

    def __init__(self, resolution: Array) -> None:
        self._resolution = resolution

    @property
    def dimension(self) -> int:
        return len(self._resolution)

    @property
    def resolution(self) -> Array:
        return self._resolution

    @cached_property
    def _map(self) -> LinearMap:
        return MassMap(self._resolution)

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        shapes = [(len(points), 1, *[self.dimension] * k) for k in range(order + 1)]
        return tuple(np.full(shape, float(len(shape) == 2)) for shape in shapes)


class MassMap(Bounded):
    """The total mass. It does not vary, so any `resolution` is true of it."""

    needs_lattice = False

    def __init__(self, resolution: Array) -> None:
        super().__init__(TotalMass(resolution))

    def scanner(self, axes: list[Array]) -> Scanner:
        return lambda u: np.full([len(axis) for axis in axes], u[0])

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        coefficients = np.zeros((len(centres), *[3] * self.dimension))
        coefficients.reshape(len(centres), 3**self.dimension)[:, 0] = u[0]
        return Patches(coefficients, np.full(len(centres), slack[0]))

    def heights(self) -> Array:
        return np.ones(1)

    def slopes(self) -> Array:
        return np.zeros(1)


def stacked(parts: Sequence[LinearMap]) -> LinearMap:
    """The measurements of all parts, one after another."""
    return (_BoundedStack if all(isinstance(p, Bounded) for p in parts) else _StackMap)(parts)


def fitted_to(operator: LinearMap, sides: Array) -> LinearMap:
    """The map, with a domain's side as its resolution along each axis on which it hardly varies."""
    constant = operator.resolution > CONSTANT * sides
    if not constant.any():
        return operator
    fitted = stacked([operator])  # The map itself may compute with its own resolution.
    fitted.resolution = np.where(constant, sides, operator.resolution)
    return fitted


def _all_planes(each: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    planes = zip(*filter(None, each), strict=True)
    return tuple(np.unique(np.concatenate(across)) for across in planes)


def _sums(jets: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(reduce(add, same) for same in zip(*jets, strict=True))


class _StackMap(LinearMap):
    def __init__(self, parts: Sequence[LinearMap]) -> None:
        self.parts, stops = parts, np.cumsum([part.size for part in parts]).tolist()
        self.rows = list(map(slice, [0, *stops], stops))
        self.size, self.dimension = stops[-1], parts[0].dimension
        self.resolution = np.min([part.resolution for part in parts], axis=0)
        self.footprint = sum(part.footprint for part in parts)
        self.entries = sum(part.entries for part in parts)
        self.sidelobes = max(part.sidelobes for part in parts)
        self.tabulated = any(part.tabulated for part in parts)
        self.has_formula = any(part.has_formula for part in parts)
        self.needs_lattice = any(part.needs_lattice for part in parts)
        self.kinks = _all_planes([part.kinks for part in parts])
        self.steps = _all_planes([part.steps for part in parts])

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, _StackResponses)
        each = zip(self.parts, responses.parts, strict=True)
        return _StackResponses([part.shortened(own) for part, own in each], self.rows)

    def landmarks(self) -> Array:
        return np.vstack([part.landmarks() for part in self.parts])

    def forward_size(self, measure: Measure) -> Array:
        return np.concatenate([part.forward_size(measure) for part in self.parts])

    def respond(self, points: Array, order: int) -> Responses:
        return _StackResponses([part.respond(points, order) for part in self.parts], self.rows)

    def adjoint(self, u: Array, points: Array, order: int) -> tuple[Array, ...]:
        if not self.has_formula:
            return super().adjoint(u, points, order)
        each = zip(self.parts, self.rows, strict=True)
        return _sums([part.adjoint(u[rows], points, order) for part, rows in each])

    def scanner(self, axes: list[Array]) -> Scanner:
        scans = list(zip([part.scanner(axes) for part in self.parts], self.rows, strict=True))
        return lambda u: reduce(add, (scan(u[rows]) for scan, rows in scans))


class _BoundedStack(_StackMap, Bounded):
    parts: Sequence[Bounded]

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        super().__init__(parts)
        self.piecewise = any(part.piecewise for part in self.parts)

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        each = zip(self.parts, self.rows, strict=True)
        return reduce(add, (p.patches(u[k], slack[k], centres, half, precision) for p, k in each))

    def leaves(self, u: Array, slack: Array) -> list[tuple[Bounded, Array, Array]]:
        each = zip(self.parts, self.rows, strict=True)
        return [leaf for part, rows in each for leaf in part.leaves(u[rows], slack[rows])]

    def heights(self) -> Array:
        return np.concatenate([part.heights() for part in self.parts])

    def slopes(self) -> Array:
        return np.concatenate([part.slopes() for part in self.parts])


@dataclass(frozen=True)
class _StackResponses:
    parts: list[Responses]
    rows: list[slice]

    def apply(self, weights: Array) -> Array:
        return np.concatenate([part.apply(weights) for part in self.parts])

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        jets = [part.adjoint(u[k], order) for part, k in zip(self.parts, self.rows, strict=True)]
        return _sums(jets)

    def gram(self, weights: Array, order: int) -> Matrix:
        each = list(zip(self.parts, self.rows, strict=True))
        # A part that has no weight would only fill a sparse matrix with zeros.
        weighted = [(part, k) for part, k in each if weights[k].any()] or each
        return reduce(add, (part.gram(weights[k], order) for part, k in weighted))

    def matrix(self, order: int = 0) -> Matrix:
        blocks = [part.matrix(order) for part in self.parts]
        if all(isinstance(block, np.ndarray) for block in blocks):
            return np.hstack(blocks)
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


class _ProductMap(LinearMap):
    """M·K, whose dual function is that of K at Mᵀu."""

    def __init__(self, operator: Product, inner: LinearMap) -> None:
        super().__init__(operator)
        self.inner, self.kinks, self.sidelobes = inner, inner.kinks, inner.sidelobes
        self.tabulated = inner.tabulated
        self.steps = inner.steps
        self.has_formula = inner.has_formula
        self.needs_lattice = inner.needs_lattice
        matrix = operator.matrix
        if isinstance(matrix, np.ndarray) and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size:
            matrix = sparse.csr_array(matrix)
        self.matrix, self.transposed, self.sizes = matrix, matrix.T, abs(matrix)
        self.fan_out = int((matrix != 0).sum(axis=0).max())
        # If each row only picks and scales one measurement, MᵀWM is diagonal.
        self.picks = (matrix != 0).sum(axis=1).max() <= 1
        self.footprint = max(1, min(self.size, inner.footprint * self.fan_out))
        self.entries = inner.entries + self.footprint * (not self.picks)

    def respond(self, points: Array, order: int) -> Responses:
        return _ProductResponses(self, self.inner.respond(points, order))

    def shortened(self, responses: Responses) -> Responses:
        assert isinstance(responses, _ProductResponses)
        if isinstance(self.matrix, np.ndarray):
            return responses
        return _ProductResponses(self, self.inner.shortened(responses.inner))

    def scanner(self, axes: list[Array]) -> Scanner:
        scan = self.inner.scanner(axes)
        return lambda u: scan(self.transposed @ u)

    def landmarks(self) -> Array:
        return self.inner.landmarks()

    def forward_size(self, measure: Measure) -> Array:
        return self.sizes @ self.inner.forward_size(measure)


class _BoundedProduct(_ProductMap, Bounded):
    inner: Bounded

    def __init__(self, operator: Product, inner: LinearMap) -> None:
        super().__init__(operator, inner)
        self.piecewise = self.inner.piecewise

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        return self.inner.patches(*self._inward(u, slack), centres, half, precision)

    def leaves(self, u: Array, slack: Array) -> list[tuple[Bounded, Array, Array]]:
        return self.inner.leaves(*self._inward(u, slack))

    def _inward(self, u: Array, slack: Array) -> tuple[Array, Array]:
        """Mᵀu, and a slack that covers its rounding too."""
        rounding = (self.fan_out + 2) * EPS
        return self.transposed @ u, (slack * (1 + rounding) + rounding * np.abs(u)) @ self.sizes

    def heights(self) -> Array:
        return self.sizes @ self.inner.heights()

    def slopes(self) -> Array:
        return self.sizes @ self.inner.slopes()


@dataclass(frozen=True)
class _ProductResponses:
    product: _ProductMap
    inner: Responses

    def apply(self, weights: Array) -> Array:
        return self.product.matrix @ self.inner.apply(weights)

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        return self.inner.adjoint(self.product.transposed @ u, order)

    def gram(self, weights: Array, order: int) -> Matrix:
        product = self.product
        if product.picks:
            return self.inner.gram(weights @ (product.sizes * product.sizes), order)
        return MatrixResponses((self.matrix(order),), product.dimension).gram(weights, 0)

    def matrix(self, order: int = 0) -> Matrix:
        rows = self.inner.matrix(order) @ self.product.transposed
        return sparse.csr_array(rows) if sparse.issparse(rows) else rows
