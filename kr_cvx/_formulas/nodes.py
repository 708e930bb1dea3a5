"""The operations of which formulas are made. Each works on jets, intervals and enclosures alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from kr_cvx._formulas.functions import Elementary
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, Value

Shape = tuple[int, ...]
# Some entries of a node, by their flat indices, as a vector. Each has a *case*: see `Node.entries`.
Entries = Callable[["Node", Indices, Indices], "Node"]


@dataclass(frozen=True, eq=False, repr=False)
class Node(Value):
    """An array that depends on the point, made from the arrays `args`."""

    shape: Shape
    args: tuple[Node, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        """Its value, in the arithmetic of the coordinates."""
        raise NotImplementedError

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        """On which coordinates each entry depends, with those as the first axis."""
        raise NotImplementedError

    def entries(self, flat: Indices, cases: Indices, of: Entries) -> Node:
        """A vector of some entries, each of which takes all its coordinates from its own case.

        `of` does the same for an argument, and stands in for this at a coordinate.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Coordinate(Node):
    axis: int

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return coordinates[self.axis]

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        return np.arange(dimension) == self.axis


@dataclass(frozen=True, eq=False, repr=False)
class Known(Node):
    value: Array

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return coordinates[0].constant(self.value[None])

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        return np.zeros((dimension, *self.shape), dtype=bool)

    def entries(self, flat: Indices, cases: Indices, of: Entries) -> Node:
        return known(self.value.ravel()[flat])


def known(value: Any) -> Known:
    array = np.array(value, dtype=float)
    return Known(array.shape, (), array)


@dataclass(frozen=True, eq=False, repr=False)
class Gathered(Node):
    """The entries `index` of its arguments, which are flattened and joined."""

    index: Indices

    @cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *(arg.size for arg in self.args)]).tolist()

    @cached_property
    def keeps_order(self) -> bool:
        """Whether it only joins and reshapes."""
        return np.array_equal(self.index.ravel(), np.arange(self.starts[-1]))

    def gather(self, arrays: Sequence[Any]) -> Array:
        count = max((len(array) for array in arrays if np.ndim(array)), default=1)
        if len(arrays) == 1:
            joined = _whole(arrays[0], self.args[0].shape).reshape(count, self.starts[-1])
        else:  # NumPy is fastest along the longer axis.
            joined = np.zeros((count, self.starts[-1]), order="F" if count > self.size else "C")
            for array, arg, start in zip(arrays, self.args, self.starts, strict=False):
                if array is not None:
                    own = _whole(array, arg.shape)
                    joined[:, start : start + arg.size] = own.reshape(len(own), arg.size)
        return joined.reshape(count, *self.shape) if self.keeps_order else joined[:, self.index]

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].gathered(args, self.gather)

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        return self.gather(args) > 0

    def entries(self, flat: Indices, cases: Indices, of: Entries) -> Node:
        sources = self.index.ravel()[flat]
        owners = np.searchsorted(self.starts, sources, "right") - 1
        parts = [
            of(self.args[k], sources[owners == k] - self.starts[k], cases[owners == k])
            for k in np.unique(owners)
        ]
        return gathered(parts, np.argsort(np.argsort(owners, kind="stable")))


def gathered(args: Sequence[Node], index: Any) -> Node:
    """The entries `index` of some nodes, flattened and joined, taken from where they were made."""
    index = np.asarray(index, dtype=np.intp)
    sources: dict[Node, int] = {}  # Each with the number of its first entry.
    total = 0
    numbers = []
    for arg in args:
        own = []
        for source in arg.args if isinstance(arg, Gathered) else (arg,):
            if source not in sources:
                sources[source] = total
                total += source.size
            own.append(sources[source] + np.arange(source.size))
        joined = np.concatenate(own)
        numbers.append(joined[arg.index.ravel()] if isinstance(arg, Gathered) else joined)
    index = np.concatenate(numbers)[index]
    if not index.size:
        return known(np.empty(index.shape))

    starts = np.array(list(sources.values()))
    owners = np.searchsorted(starts, index, "right") - 1
    is_used = np.bincount(np.ravel(owners), minlength=len(starts)) > 0
    used = tuple(source for source, flag in zip(sources, is_used, strict=True) if flag)
    skipped = np.cumsum(np.diff(starts, append=total) * ~is_used)
    node = Gathered(index.shape, used, np.asarray(index - skipped[owners]))
    if all(isinstance(arg, Known) for arg in used):
        return known(node.gather([arg.value[None] for arg in used])[0])  # type: ignore[attr-defined]
    return used[0] if node.keeps_order and used[0].shape == node.shape and len(used) == 1 else node


def positions(node: Node) -> Indices:
    """The flat index of each entry."""
    return np.arange(node.size).reshape(node.shape)


def reshaped(node: Node, shape: Shape) -> Node:
    return node if node.shape == shape else gathered([node], np.arange(node.size).reshape(shape))


def _whole(array: Any, shape: Shape) -> Array:
    """A value that may broadcast, in its full shape."""
    if np.shape(array)[1:] == shape and np.ndim(array):
        return array
    return np.broadcast_to(array, (len(array) if np.ndim(array) else 1, *shape))


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Node):
    """A known matrix applied to the last axis. Each entry may be off by its `slack`."""

    matrix: Array
    slack: Array | float = 0.0

    @cached_property
    def _doubt(self) -> Array:
        """The slack, and what the rounding of the sums amounts to."""
        terms = np.count_nonzero(self.matrix, axis=0)
        return (terms + 2) * EPS * np.abs(self.matrix) + self.slack * (
            1 + (len(self.matrix) + 2) * EPS
        )

    def _mix(self, array: Any, matrix: Array) -> Array:
        array = _whole(array, self.args[0].shape)
        rows = array.reshape(-1, len(matrix))
        return (rows @ matrix).reshape(len(array), *self.shape)

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].mixed(self._mix, self.matrix, self._doubt)

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        return self._mix(args[0] * 1.0, np.abs(self.matrix)) > 0

    def entries(self, flat: Indices, cases: Indices, of: Entries) -> Node:
        count = len(self.matrix)
        row, column = np.divmod(flat, self.matrix.shape[1])
        terms = of(
            self.args[0], (row[:, None] * count + np.arange(count)).ravel(), cases.repeat(count)
        )
        weights = known(self.matrix.T[column])
        return summed(elementwise(Times, reshaped(terms, weights.shape), weights))


def mixed(node: Node, matrix: Array, slack: Array | float = 0.0) -> Node:
    """node @ matrix."""
    if not len(matrix):
        return known(np.zeros((*node.shape[:-1], matrix.shape[1])))
    return Mixed((*node.shape[:-1], matrix.shape[1]), (node,), np.array(matrix, dtype=float), slack)


def summed(node: Node) -> Node:
    """The sums along the last axis."""
    return reshaped(mixed(node, np.ones((node.shape[-1], 1))), node.shape[:-1])


@dataclass(frozen=True, eq=False, repr=False)
class Elementwise(Node):
    """An operation on arguments that broadcast, all with its own number of axes."""

    def axes(self, args: list[Mask], dimension: int) -> Mask:
        return _whole(reduce(np.logical_or, args), self.shape)  # type: ignore[return-value]

    def entries(self, flat: Indices, cases: Indices, of: Entries) -> Node:
        args = tuple(
            of(arg, flat if arg.shape == self.shape else self._at(positions(arg), flat), cases)
            for arg in self.args
        )
        return replace(self, shape=flat.shape, args=args, **self._parameters_at(flat))

    def _at(self, array: Any, flat: Indices) -> Any:
        return np.broadcast_to(array, self.shape).ravel()[flat]

    def _parameters_at(self, flat: Indices) -> dict[str, Any]:
        return {}


def elementwise(kind: type[Elementwise], *args: Node, **parameters: Any) -> Node:
    shape = np.broadcast_shapes(*(arg.shape for arg in args))
    aligned = {arg: reshaped(arg, (1,) * (len(shape) - len(arg.shape)) + arg.shape) for arg in args}
    return kind(shape, tuple(aligned[arg] for arg in args), **parameters)


class Negative(Elementwise):
    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return -args[0]


class Plus(Elementwise):
    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0] + args[1]


class Times(Elementwise):
    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0] * args[1]


class Over(Elementwise):
    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0] / args[1]


@dataclass(frozen=True, eq=False, repr=False)
class Composed(Elementwise):
    function: Elementary

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].composed(self.function)

    def _parameters_at(self, flat: Indices) -> dict[str, Any]:
        return {"function": self.function.at(lambda array: self._at(array, flat))}


@dataclass(frozen=True, eq=False, repr=False)
class Positive(Elementwise):
    """A truth value, as 0 or 1. If it only chooses between two that meet, it `is_kink`."""

    or_zero: bool
    is_kink: bool = False

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].is_positive(self.or_zero)


@dataclass(frozen=True, eq=False, repr=False)
class Beyond(Elementwise):
    """Whether a coordinate has reached an odd number of the `planes`, which add a last axis."""

    planes: Array

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].stepped(lambda x: np.sum(x[..., None] >= self.planes, axis=-1))

    def _parameters_at(self, flat: Indices) -> dict[str, Any]:
        return {"planes": self.planes.reshape(self.size, -1)[flat]}


class Chosen(Elementwise):
    """By a truth value, the second argument or else the third."""

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].choose(args[1], args[2])


class Larger(Elementwise):
    """The larger of the last two arguments. The truth value says if that is the first of them."""

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].larger(args[1], args[2])


class Absolute(Elementwise):
    """The absolute value of the second argument. The truth value says if that is positive."""

    def apply(self, args: list[Any], coordinates: Sequence[Any]) -> Any:
        return args[0].absolute(args[1])
