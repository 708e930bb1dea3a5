"""Operators made of others. The dual function is a sum, so sparsity and the proof carry over."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from kr_cvx._operators.base import Bounded, LinearMap, Scanner
from kr_cvx._operators.responses import Responses
from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import Array, Matrix


class _Ones:
    """The operator whose one measurement is the total mass."""

    size = 1

    def __init__(self, resolution: Array) -> None:
        self.dimension, self.resolution = len(resolution), resolution

    def derivatives(self, points: Array, order: int) -> tuple[Array, ...]:
        shapes = [(len(points), 1, *[self.dimension] * k) for k in range(order + 1)]
        return tuple(np.full(shape, float(len(shape) == 2)) for shape in shapes)


class MassMap(Bounded):
    """The total mass. It does not vary, so any `resolution` is true of it."""

    def __init__(self, resolution: Array) -> None:
        super().__init__(_Ones(resolution))  # type: ignore[arg-type]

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


class _StackMap(LinearMap):
    def __init__(self, parts: Sequence[LinearMap]) -> None:
        self.parts, stops = parts, np.cumsum([part.size for part in parts]).tolist()
        self.rows = list(map(slice, [0, *stops], stops))
        self.size, self.dimension = stops[-1], parts[0].dimension
        self.resolution = np.min([part.resolution for part in parts], axis=0)
        self.footprint = sum(part.footprint for part in parts)
        self.entries = sum(part.entries for part in parts)

    def respond(self, points: Array, order: int) -> Responses:
        return _StackResponses([part.respond(points, order) for part in self.parts], self.rows)

    def scanner(self, axes: list[Array]) -> Scanner:
        scans = list(zip([part.scanner(axes) for part in self.parts], self.rows, strict=True))
        return lambda u: reduce(add, (scan(u[rows]) for scan, rows in scans))


class _BoundedStack(_StackMap, Bounded):
    parts: Sequence[Bounded]

    def patches(
        self, u: Array, slack: Array, centres: Array, half: Array, precision: float
    ) -> Patches:
        each = zip(self.parts, self.rows, strict=True)
        return reduce(add, (p.patches(u[k], slack[k], centres, half, precision) for p, k in each))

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
        return tuple(reduce(add, same) for same in zip(*jets, strict=True))

    def gram(self, weights: Array, order: int) -> Matrix:
        each = zip(self.parts, self.rows, strict=True)
        return reduce(add, (part.gram(weights[k], order) for part, k in each))

    def matrix(self, order: int = 0) -> Matrix:
        blocks = [part.matrix(order) for part in self.parts]
        if all(isinstance(block, np.ndarray) for block in blocks):
            return np.hstack(blocks)
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
