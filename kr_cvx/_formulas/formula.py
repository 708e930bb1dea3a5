"""A graph of nodes in the order in which it is computed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kr_cvx._formulas.enclosures import TaylorModel
from kr_cvx._formulas.intervals import Interval
from kr_cvx._formulas.jets import Jet, Monomial
from kr_cvx._formulas.nodes import Composed, Node
from kr_cvx._util.arrays import Array, Mask, Value, chunks

Watch = Callable[[Node, list[Any]], None]
IN_CACHE = 2**15  # Entries of the largest array, so that a few of those stay in the cache.


def in_order(output: Node) -> Iterator[Node]:
    """The nodes that one is made of, each once and after its arguments."""
    seen = set()
    pending = [(output, False)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((arg, False) for arg in reversed(node.args))]


def rewritten(output: Node, rewrite: Callable[[Node], Node]) -> Node:
    """The graph in which each node has been rewritten, after its arguments."""
    new: dict[Node, Node] = {}
    for node in in_order(output):
        args = tuple(new[arg] for arg in node.args)
        new[node] = rewrite(node if args == node.args else replace(node, args=args))
    return new[output]


def shared(output: Node) -> Node:
    """The graph in which equal nodes are one, as those of f(x) in ``np.outer(f(x), f(x))``."""
    first: dict[Hashable, Node] = {}
    return rewritten(output, lambda node: first.setdefault(_key(node), node))


def _key(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if is_dataclass(value):  # A node's arguments are in a tuple, and so count by identity.
        return type(value), *(_key(getattr(value, field.name)) for field in fields(value))
    return value


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Value):
    """A function of a point. Its values are flat. In this order its nodes pickle with no depth."""

    nodes: tuple[Node, ...]

    @staticmethod
    def of(output: Node) -> Formula:
        return Formula(tuple(in_order(output)))

    @property
    def output(self) -> Node:
        return self.nodes[-1]

    @cached_property
    def width(self) -> int:
        """The entries of its largest array."""
        return max(node.size for node in self.nodes)

    @cached_property
    def entries(self) -> int:
        """The entries of all its arrays."""
        return sum(node.size for node in self.nodes)

    @cached_property
    def _last_uses(self) -> dict[Node, Node]:
        return {arg: node for node in self.nodes for arg in node.args}

    def run(self, coordinates: Sequence[Any], watch: Watch | None = None) -> Any:
        """Its value in the arithmetic of the coordinates. `watch` sees each node's arguments."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                args = [values[arg] for arg in node.args]
                if watch is not None:
                    watch(node, args)
                values[node] = node.apply(args, coordinates)
                for arg in node.args:
                    if self._last_uses[arg] is node:
                        values.pop(arg, None)
        return values[self.output]

    def axes(self, dimension: int) -> Mask:
        """On which coordinates each entry depends, shape (d, size)."""
        masks: dict[Node, Mask] = {}
        for node in self.nodes:
            masks[node] = node.axes([masks[arg] for arg in node.args], dimension)
        return masks[self.output].reshape(dimension, -1)

    def parts(self, count: int) -> Iterator[slice]:
        """Runs of points or cells that are best computed together."""
        return chunks(count, self.width, IN_CACHE) if count else iter(())

    def flat(self, array: Any, count: int) -> Array:
        """An array of a run's value in the shape (count, size)."""
        output = self.output
        return np.broadcast_to(array, (count, *output.shape)).reshape(count, output.size)

    def derivatives(self, points: Array, order: int) -> list[Array]:
        """The values and derivatives at points, in the shapes (n, size), (d, n, size), ..."""
        count, d = points.shape
        jets = [np.zeros((*[d] * k, count, self.output.size)) for k in range(order + 1)]
        for part in self.parts(count):
            own = points[part]
            for key, term in self.run(Jet.coordinates(own, order)).terms.items():
                _place(jets[len(key)][..., part, :], key, self.flat(term, len(own)))
        return jets

    def values(self, points: Array) -> Array:
        """Shape (n, size)."""
        return self.derivatives(points, 0)[0]

    def ranges(self, boxes: Interval) -> tuple[Interval, Mask]:
        """Bounds (n, size) on boxes (n, d), and where an argument may leave its domain."""
        low, high = np.empty((2, len(boxes.low), self.output.size))
        grazes = np.zeros(len(low), dtype=bool)
        for part in self.parts(len(low)):
            coordinates = list(map(Interval, boxes.low[part].T, boxes.high[part].T))
            found = self.run(coordinates, partial(_note_edges, grazes[part]))
            low[part] = self.flat(found.low, len(low[part]))
            high[part] = self.flat(found.high, len(low[part]))
        return Interval(low, high), grazes

    def enclosure(self, centres: Array, half: Array, boxes: Interval, degree: int) -> TaylorModel:
        """On the parts of the cells centres ± half within their boxes, in arrays (n, size).

        The coefficients are finite, and a missing bound is infinite.
        """
        count = len(centres)
        terms: dict[Monomial, Array] = {}
        bounds = np.empty((4, count, self.output.size))
        for part in self.parts(count):
            own = centres[part]
            box = Interval(boxes.low[part], boxes.high[part])
            with np.errstate(all="ignore"):
                found = self.run(TaylorModel.coordinates(own, half, box, degree))
                found = replace(found, error=found.error + 0 * found.size).or_constant()
            for key, term in found.jet.terms.items():
                if key not in terms:
                    terms[key] = np.zeros(bounds.shape[1:])
                terms[key][part] = self.flat(term, len(own))
            arrays = found.error, found.slope, found.range.low, found.range.high
            bounds[:, part] = [self.flat(array, len(own)) for array in arrays]
        error, slope = np.where(np.isnan(bounds[:2]), np.inf, bounds[:2])
        return TaylorModel(Jet(terms, degree), error, slope, Interval(*bounds[2:]))


def _note_edges(grazes: Mask, node: Node, args: list[Interval]) -> None:
    """Mark the boxes on which a function's argument lies on both sides of its domain's end."""
    if isinstance(node, Composed) and (inside := node.function.defined(args[0])) is not args[0]:
        is_cut = (inside.low != args[0].low) | (inside.high != args[0].high)
        crosses = is_cut & (inside.low < inside.high)
        grazes |= crosses.reshape(len(crosses), -1).any(axis=1)


def _place(derivative: Array, key: Monomial, term: Array) -> None:
    """Write a Taylor coefficient up to the second degree into the derivative of its order."""
    if len(key) == 2 and key[0] == key[1]:
        np.multiply(term, 2, out=derivative[key])
    else:
        derivative[key] = term
        if len(key) == 2:
            derivative[key[::-1]] = term
