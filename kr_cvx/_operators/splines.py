"""Tensor-product splines: their values, and polynomials that enclose them on cells.

docs/method/proof.md derives the bounds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import EPS, Array, Indices, as_array, as_count, chunks
from kr_cvx._util.limits import check_memory

HIGHEST_DEGREE = 7
TAYLOR_DEGREE = 3  # Of a patch. Higher terms gain nothing on a cell that spans many pieces.
# Between these lengths, the fourth derivative of a kernel in 3D neither overflows nor underflows.
LEAST_SPACING = 1e-30
FARTHEST_NODE = 1e30
MOST_MISSED = 1e-3  # The share of its values by which rounding may take a spline off its table.
SMALLEST = float(np.finfo(float).tiny) / EPS  # A smaller response loses digits to underflow.
WEIGHTS_AT_ONCE = 2**20  # Products of B-splines that are held at once.
_CROWDED = (
    "axes has nodes so close, beside the others, that rounding cannot tell them apart; average "
    "them, or lower the degree"
)


def as_degree(degree: Any) -> int:
    """A degree that a spline may have."""
    order = as_count("degree", degree)
    if order > HIGHEST_DEGREE:
        raise ValueError(f"degree must be at most {HIGHEST_DEGREE}, not {order}")
    return order


def as_table(axes: Any, values: Any, degree: Any) -> tuple[tuple[Array, ...], Array, int]:
    """Rising axes that are long enough for the degree, and values with one entry a node."""
    order = as_degree(degree)
    if not np.iterable(axes) or not len(listed := list(axes)):
        raise ValueError("axes must be a list of arrays, one for each coordinate")
    lines = tuple(as_array("axes", line) for line in (listed if np.ndim(listed[0]) else [axes]))
    for number, line in enumerate(lines):
        if line.ndim != 1:
            raise ValueError(
                f"axes[{number}] has shape {line.shape}; give the nodes along each axis, not a mesh"
            )
        if len(line) <= order:
            raise ValueError(
                f"axes[{number}] has {len(line)} nodes, but degree {order} needs {order + 1}; "
                "add nodes, or lower the degree"
            )
        _check_spacing(f"axes[{number}]", line)
    table, shape = as_array("values", values), tuple(map(len, lines))
    if table.shape[: len(shape)] != shape:
        raise ValueError(
            f"values has shape {table.shape}, but the axes have {shape} nodes; put the lattice's "
            'axes first, in their order, as np.meshgrid(..., indexing="ij") does'
        )
    return lines, table, order


def _check_spacing(name: str, line: Array) -> None:
    """Refuse nodes that do not rise, or on which floating point cannot hold a spline."""
    if (farthest := np.abs(line).max()) > FARTHEST_NODE:
        raise ValueError(
            f"{name} reaches {farthest:g}, but a spline's derivatives underflow beyond "
            f"{FARTHEST_NODE:g}; choose a larger unit of length"
        )
    spacing = np.diff(line)
    if len(wrong := np.flatnonzero(spacing <= 0)):
        raise ValueError(
            f"{name} must rise, but {line[wrong[0] + 1]:g} follows {line[wrong[0]]:g}; "
            "sort the table, and average any repeated nodes"
        )
    if spacing.min() < LEAST_SPACING:
        raise ValueError(
            f"{name} has nodes {spacing.min():g} apart, but a spline's derivatives overflow below "
            f"{LEAST_SPACING:g}; choose a smaller unit of length"
        )


def _shifted(polynomials: Array, z: Array, order: int) -> Array:
    """Taylor coefficients at z up to `order`, from powers along the first axis, which it reuses."""
    degree = len(polynomials) - 1
    for j in range(min(order + 1, degree)):
        for i in range(degree - 1, j - 1, -1):
            polynomials[i] += z * polynomials[i + 1]
    if order <= degree:
        return polynomials[: order + 1]
    return np.concatenate([polynomials, np.zeros((order - degree, *polynomials.shape[1:]))])


@cache
def _taylor_weights(degree: int, order: int) -> Array:
    """Whole numbers that turn the terms sʲ·rᵏ⁻ʲ, with r = 1 − s, into their Taylor coefficients.

    The rows are indexed by (power, j), and the columns by the j of a term.
    """
    j = np.arange(degree + 1.0)
    # The derivative of a term, times s + r, is a sum of it and its two neighbours.
    derivative = np.diag(j[1:], -1) + np.diag(2 * j - degree) - np.diag(degree - j[:-1], 1)
    weights = [np.eye(degree + 1)]
    for power in range(1, order + 1):
        weights.append(weights[-1] @ derivative / power)
    return np.concatenate(weights)


@dataclass(frozen=True)
class Basis:
    """B-splines on one axis. Piece i holds the functions i to i + degree; the outer ones go on."""

    knots: Array
    degree: int

    @staticmethod
    def through(nodes: Array, degree: int) -> Basis:
        """One function a node, with no knot next to either end."""
        inner, skipped = _breaks(nodes, degree), degree // 2 + 1
        ends = np.repeat(nodes[[0, -1]], degree + 1).reshape(2, -1)
        return Basis(np.concatenate([ends[0], inner[skipped:-skipped], ends[1]]), degree)

    @staticmethod
    def vanishing(nodes: Array, degree: int) -> Basis:
        """One function an inner node, each smoothly zero outside, and degree + 1 more each side."""
        inner = _breaks(nodes, degree)[1:-1]
        first = np.linspace(nodes[0], inner[0], (degree + 3) // 2)[:-1]
        last = np.linspace(inner[-1], nodes[-1], (degree + 3) // 2)[1:]
        beyond = np.ptp(nodes) * np.arange(1, degree + 2)
        knots = [nodes[0] - beyond[::-1], first, inner, last, nodes[-1] + beyond]
        return Basis(np.concatenate(knots), degree)

    def __len__(self) -> int:
        return len(self.knots) - self.degree - 1

    @cached_property
    def breaks(self) -> Array:
        """The ends of the pieces."""
        return self.knots[self.degree : len(self) + 1]

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @cached_property
    def unit(self) -> float:
        """The width of a typical piece."""
        return float(np.median(self.widths))

    @cached_property
    def middles(self) -> Array:
        return self.breaks[:-1] + self.widths / 2

    @cached_property
    def integrals(self) -> Array:
        return (self.knots[self.degree + 1 :] - self.knots[: len(self)]) / (self.degree + 1)

    @cached_property
    def bernstein(self) -> Array:
        """The functions as sums of sʲ·rᵏ⁻ʲ, indexed by (function, j, piece).

        s and r are the shares of the piece below and above a point. This is de Boor's recurrence.
        No number in it is negative, so each value keeps its digits, however small it is.
        """
        degree = self.degree
        pieces = len(self.widths)
        check_memory(48 * (degree + 1) ** 2 * pieces, "the table", "use fewer nodes")
        if not (self.widths > 0).all():
            raise ValueError(_CROWDED)
        start = self.breaks[:-1]
        end = self.breaks[1:]
        table = np.ones((1, 1, pieces))
        for k in range(1, degree + 1):
            # Each function of degree k − 1 lives between these two knots.
            numbers = np.arange(k)[:, None, None] + np.arange(pieces) + degree + 1
            low = self.knots[numbers - k]
            high = self.knots[numbers]
            span = high - low
            raised = np.zeros((k + 1, k + 1, pieces))
            raised[:-1, :-1] += (high - start) / span * table
            raised[:-1, 1:] += (high - end) / span * table
            raised[1:, :-1] += (start - low) / span * table
            raised[1:, 1:] += (end - low) / span * table
            table = raised
        return table

    def piece(self, x: Array) -> Indices:
        """The piece of each coordinate. A knot belongs to the one above it."""
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def terms(self, x: Array, order: int, step: Array | float) -> tuple[Indices, Array]:
        """Each coordinate's piece, and the Taylor coefficients in t of sʲ·rᵏ⁻ʲ at x + step·t.

        They are indexed by (power, j, x).
        """
        degree = self.degree
        piece = self.piece(x)
        width = self.widths[piece]
        below = (x - self.breaks[piece]) / width
        above = (self.breaks[1:][piece] - x) / width
        terms = _rising_powers(below, degree)
        terms *= _rising_powers(above, degree)[::-1]
        if not order:
            return piece, terms[None]
        taylor = (_taylor_weights(degree, order) @ terms).reshape(order + 1, degree + 1, len(x))
        taylor *= _rising_powers(step / width, order)[:, None]
        return piece, taylor

    def local(self, x: Array, order: int, step: Array | float = 1.0) -> tuple[Indices, Array]:
        """The same for the functions, indexed by (power, function, x)."""
        piece, terms = self.terms(x, order, step)
        return piece, np.einsum("fjn,pjn->pfn", self.bernstein.take(piece, axis=2), terms)

    def matrix(self, x: Array) -> sparse.csr_array:
        """All functions at each coordinate, as rows."""
        piece, (values,) = self.local(x, 0)
        columns, starts = piece[:, None] + np.arange(len(values)), np.arange(len(x) + 1)
        entries = values.T.ravel(), columns.ravel(), starts * len(values)
        return sparse.csr_array(entries, shape=(len(x), len(self)))

    def interpolate(self, nodes: Array, values: Array) -> Array:
        """The coefficients, along the first axis, of the spline with these values at the nodes.

        If there are fewer nodes than functions, the outer functions are left out.
        """
        from scipy.sparse.linalg import splu

        spare = (len(self) - len(nodes)) // 2
        matrix = self.matrix(nodes)[:, spare : spare + len(nodes)].tocsc()
        # The matrix is totally positive. Without pivoting, each equation holds to its own rounding.
        try:
            system = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
        except RuntimeError as singular:
            raise ValueError(_CROWDED) from singular
        coefficients = np.zeros((len(self), *values.shape[1:]))
        columns = values.reshape(len(nodes), -1)
        solved = system.solve(columns)
        _check_solved(matrix, solved, columns)
        coefficients[spare : spare + len(nodes)] = solved.reshape(values.shape)
        return coefficients

    def differences(self, coefficients: Array, taken: int, sign: int) -> Array:
        """From the coefficients of derivative `taken`, along the first axis, those of the next.

        After the last derivative come its jumps, at the start of each piece. Sign +1 in place of
        −1 carries bounds on their errors along.
        """
        steps, left = coefficients[1:] + sign * coefficients[:-1], self.degree - taken
        if not left:
            return np.concatenate([np.zeros_like(coefficients[:1]), steps])
        spans = self.knots[self.degree + 1 : -taken - 1] - self.knots[taken + 1 : len(self)]
        return steps * (left / spans).reshape(-1, *[1] * (steps.ndim - 1))


def _check_solved(matrix: sparse.csc_array, solved: Array, columns: Array) -> None:
    """Refuse coefficients that overflow, or that cancel so much that they miss the table."""
    if not np.isfinite(solved).all():
        raise ValueError("the spline through values overflows; choose a larger unit for them")
    misses = matrix @ solved
    misses -= columns
    allowed = MOST_MISSED * np.maximum(np.abs(columns).max(axis=0), SMALLEST)
    if (np.abs(misses, out=misses) > allowed).any():
        raise ValueError(_CROWDED)


def _rising_powers(x: Array, highest: int) -> Array:
    """The rows 1, x, x², ..., up to a power of at least 1."""
    powers = np.empty((highest + 1, len(x)))
    powers[0] = 1
    powers[1] = x
    for k in range(1, highest):
        np.multiply(powers[k], x, out=powers[k + 1])
    return powers


def _breaks(nodes: Array, degree: int) -> Array:
    """Interpolation is stable with knots at the nodes for an odd degree, else between them."""
    if degree % 2:
        return nodes
    return np.concatenate([nodes[:1], nodes[:-1] + np.diff(nodes) / 2, nodes[-1:]])


@dataclass(frozen=True)
class Spline:
    """Σ coefficients[i, j, ...]·Bᵢ(x₁)·Bⱼ(x₂)·..., with any further axes for several splines."""

    bases: tuple[Basis, ...]
    coefficients: Array

    @staticmethod
    def interpolating(bases: Sequence[Basis], axes: Sequence[Array], values: Array) -> Spline:
        """The spline with these values on the lattice of `axes`."""
        check_memory(32 * values.size, "the table", "use fewer nodes")
        for axis, (basis, nodes) in enumerate(zip(bases, axes, strict=True)):
            values = np.moveaxis(basis.interpolate(nodes, np.moveaxis(values, axis, 0)), 0, axis)
        return Spline(tuple(bases), np.ascontiguousarray(values))

    @staticmethod
    def through(axes: Sequence[Array], values: Array, degree: int) -> Spline:
        """The same with the bases of `Basis.through`."""
        return Spline.interpolating([Basis.through(line, degree) for line in axes], axes, values)

    @property
    def degree(self) -> int:
        return self.bases[0].degree

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.bases))

    @cached_property
    def _block(self) -> Indices:
        """The flat numbers of the functions on the first piece."""
        block = np.indices([self.degree + 1] * len(self.bases)).reshape(len(self.bases), -1)
        return np.asarray(np.ravel_multi_index(tuple(block), self._shape))

    def numbers(self, pieces: Sequence[Indices] | Indices) -> Indices:
        """The flat numbers (k, n) of the functions on some pieces (d, n)."""
        return np.add.outer(self._block, np.ravel_multi_index(tuple(pieces), self._shape))

    def local(
        self, points: Array, order: int, steps: Array | None = None
    ) -> tuple[Indices, list[Array]]:
        """The `numbers` of the functions at each point, and each axis's `local`.

        `steps` has shape (d, n), and is 1 by default.
        """
        pieces = []
        factors = []
        for axis, basis in enumerate(self.bases):
            step = 1.0 if steps is None else steps[axis]
            piece, factor = basis.local(points[:, axis], order, step)
            pieces.append(piece)
            factors.append(factor)
        return self.numbers(pieces), factors

    def jets(self, points: Array, order: int) -> tuple[Array, ...]:
        """Several splines at points (n, d), and their derivatives, as `Operator` gives them."""
        each = len(self._block) * math.comb(len(self.bases) + order, order)
        if len(points) * each <= WEIGHTS_AT_ONCE:
            return self._jets(points, order)
        parts = chunks(len(points), each, WEIGHTS_AT_ONCE)
        jets = [self._jets(points[part], order) for part in parts]
        return tuple(map(np.concatenate, zip(*jets, strict=True)))

    def _jets(self, points: Array, order: int) -> tuple[Array, ...]:
        count, d = points.shape
        numbers, factors = self.local(points, order)
        rows, powers = (
            self.coefficients.reshape(math.prod(self._shape), -1),
            _powers(d, range(order + 1)),
        )
        weights = np.ones((len(powers), count, 1))
        for factor, own in zip(factors, np.transpose(powers), strict=True):
            weights = weights[..., None] * factor[own].mT[:, :, None]
            weights = weights.reshape(len(powers), count, math.prod(weights.shape[2:]))
        starts = np.arange(len(powers) * count + 1) * len(numbers)
        entries = weights.ravel(), np.tile(numbers.T.ravel(), len(powers)), starts
        found = sparse.csr_array(entries, shape=(len(starts) - 1, len(rows))) @ rows
        taylor = np.empty((*[order + 1] * d, count, rows.shape[1]))
        taylor[*np.transpose(powers)] = found.reshape(len(powers), count, rows.shape[1])
        return derivatives_from(taylor, d, order)

    def on_lattice(self, axes: Sequence[Array]) -> Array:
        """The values on a lattice."""
        values = self.coefficients
        for axis, (basis, x) in enumerate(zip(self.bases, axes, strict=True)):
            leading = np.moveaxis(values, axis, 0)
            values = basis.matrix(x) @ leading.reshape(len(basis), -1)
            values = np.moveaxis(values.reshape(len(x), *leading.shape[1:]), 0, axis)
        return values

    @cached_property
    def _polynomials(self) -> Array:
        """One spline around the middle of each piece, indexed by (power, ..., power, piece).

        The unit of length is each axis's `unit`, so that high powers do not overflow.
        """
        d = len(self.bases)
        check_memory(24 * self.coefficients.size * (self.degree + 1) ** d, "the table", "thin it")
        middles = np.meshgrid(*[basis.middles for basis in self.bases], indexing="ij")
        units = np.array([[basis.unit] for basis in self.bases])
        numbers, factors = self.local(np.reshape(middles, (d, -1)).T, self.degree, units)
        return np.ascontiguousarray(_combined(self.coefficients.take(numbers), factors))

    def quick_taylor(self, points: Array, order: int) -> Array:
        """One spline's Taylor coefficients at points (n, d), indexed by (power, ..., power, n).

        They come from a table of all pieces, which is fast, but has no bound on its rounding.
        """
        pieces = [basis.piece(x) for basis, x in zip(self.bases, points.T, strict=True)]
        flat = np.ravel_multi_index(pieces, [len(basis.widths) for basis in self.bases])
        block = self._polynomials.take(flat, axis=-1)
        for basis, x, piece in zip(self.bases, points.T, pieces, strict=True):
            block = _shifted(block, (x - basis.middles[piece]) / basis.unit, order)
            block = np.moveaxis(block, 0, -2)
        if not order:
            return block
        scales = [basis.unit ** -np.arange(order + 1.0) for basis in self.bases]
        return block * reduce(np.multiply.outer, scales)[..., None]

    def heights(self) -> Array:
        """Bounds on each spline's size, since the B-splines are weights that add up to 1."""
        return np.abs(self.coefficients).max(axis=tuple(range(len(self.bases))))

    def slopes(self) -> Array:
        """Bounds on each spline's derivative along each axis, shape (d, ...)."""
        lattice = tuple(range(len(self.bases)))
        return np.array(
            [
                np.abs(basis.differences(np.moveaxis(self.coefficients, axis, 0), 0, -1)).max(
                    lattice
                )
                for axis, basis in enumerate(self.bases)
            ]
        )


def _combined(coefficients: Array, factors: list[Array]) -> Array:
    """Taylor coefficients (power, ..., power, n), from coefficients (k, n) and `Spline.local`."""
    _, functions, count = factors[0].shape
    block = coefficients.reshape(*[functions] * len(factors), count)
    for factor in factors:  # Each pass turns the leading axis into the last before n.
        block = np.einsum("f...n,pfn->...pn", block, factor)
    return block


def derivatives_from(taylor: Array, d: int, order: int) -> tuple[Array, ...]:
    """Value, gradient and Hessian, with d axes last, from Taylor coefficients with d axes first."""
    unit = np.eye(d, dtype=int)
    jets = [taylor[(0,) * d]]
    if order > 0:
        jets.append(np.moveaxis(taylor[tuple(unit)], 0, -1))
    if order > 1:
        mixed = taylor[tuple(unit[:, :, None] + unit[:, None])]
        jets.append(np.moveaxis(mixed, (0, 1), (-2, -1)) * (1 + unit))
    return tuple(jets)


@cache
def _powers(d: int, totals: range) -> list[tuple[int, ...]]:
    """The powers of the monomials with these total degrees."""
    return [b for b in itertools.product(range(max(totals) + 1), repeat=d) if sum(b) in totals]


@dataclass(frozen=True)
class Enclosure:
    """Patches of one spline, and of all whose coefficients lie within `doubt` of its own."""

    spline: Spline
    doubt: Array
    _windows: dict[tuple[int, ...], Array] = field(default_factory=dict)

    @property
    def _order(self) -> int:
        return min(self.spline.degree, TAYLOR_DEGREE)

    @cached_property
    def _rounding(self) -> float:
        """How far a computed value may err, relative to Σ |coefficient|·B(x)."""
        return 8 * len(self.spline.bases) * (self.spline.degree + 1) * EPS

    @cached_property
    def _noise(self) -> Array:
        """The doubt, and the rounding of a value, as a change of the coefficients."""
        noise = self.doubt + self._rounding * np.abs(self.spline.coefficients)
        return noise * (1 + 2 * self._rounding)  # Sums of the noise are rounded too.

    @cached_property
    def _derivatives(self) -> list[tuple[int, ...]]:
        """Those of the noise, of orders 0 and 1, and then those that bound the remainder."""
        d = len(self.spline.bases)
        return [*_powers(d, range(2)), *_powers(d, range(self._order + 1, self._order + 2))]

    @cached_property
    def _bounds(self) -> Array:
        """Bounds on these derivatives over each piece, indexed by (derivative, piece, ...)."""
        bases, found = self.spline.bases, []
        for powers in self._derivatives:
            values, noise = self.spline.coefficients * (sum(powers) > 1), self._noise
            for basis, power in zip(bases, powers, strict=True):
                for taken in range(power):
                    values = basis.differences(values, taken, -1)
                    noise = basis.differences(noise, taken, 1)
                values, noise = np.moveaxis(values, 0, -1), np.moveaxis(noise, 0, -1)
            size = np.abs(values) + noise
            for axis, basis in enumerate(bases):
                pieces = len(basis.widths)
                size = _running_maximum(size, axis, size.shape[axis] - pieces + 1)
                size = size.take(np.arange(pieces), axis=axis)
            found.append(size)
        return np.array(found)

    def _over(self, first: Indices, widths: tuple[int, ...]) -> Array:
        """The largest bounds on so many pieces along each axis, from the pieces `first` (d, n)."""
        if (bounds := self._windows.get(widths)) is None:
            bounds = self._bounds
            for axis, width in enumerate(widths, 1):
                bounds = _running_maximum(bounds, axis, width)
            if len(self._windows) * bounds.size > 2**24:
                self._windows.clear()
            self._windows[widths] = bounds
        return bounds[:, *first]

    def _expanded(self, centres: Array, half: Array) -> tuple[Array, Array]:
        """Taylor coefficients in steps of `half` (d, n), and the noise at each centre."""
        numbers, factors = self.spline.local(centres, self._order, half)
        taylor = _combined(self.spline.coefficients.take(numbers), factors)
        weights = [np.abs(factor[:1]) for factor in factors]
        return taylor, _combined(self._noise.take(numbers), weights).reshape(len(centres))

    def patches(self, centres: Array, half: Array) -> Patches:
        """The spline on the cells centres + half·t, where `half` may be negative, or one a cell."""
        spline, order, (count, d) = self.spline, self._order, centres.shape
        half = np.broadcast_to(half, centres.shape).T
        size = np.abs(half)
        reach = size + 2 * EPS * (np.abs(centres.T) + size)
        first, last = (
            np.array([basis.piece(x) for basis, x in zip(spline.bases, ends, strict=True)])
            for ends in (centres.T - reach, centres.T + reach)
        )
        bounds = self._over(first, tuple((last - first).max(axis=1, initial=0) + 1))
        steps = np.cumprod([np.ones_like(size), *[size] * (order + 1)], axis=0)

        def scale(powers: tuple[int, ...]) -> Array:
            return steps[powers, np.arange(d)].prod(axis=0)

        # The error is that at the centre. What the noise adds across the cell shrinks with it.
        taylor, error = self._expanded(centres, half)
        coefficients = np.zeros((*[max(order, 2) + 1] * d, count))
        for powers in _powers(d, range(order + 1)):
            coefficients[powers] = taylor[powers]

        rough, remainder = np.zeros(count), np.zeros(count)
        for bound, powers in zip(bounds[1:], self._derivatives[1:], strict=True):
            if sum(powers) == 1:
                rough += bound * scale(powers)
            elif max(powers) > spline.degree:
                axis = int(np.argmax(powers))
                jumps = bound * (last[axis] - first[axis])
                remainder += jumps * size[axis] ** order / math.factorial(order)
            else:
                remainder += bound * scale(powers) / math.prod(map(math.factorial, powers))
        # Derivatives on a short piece are differences of nearly equal numbers.
        growth = sum(
            2 * spline.degree * h / basis.widths[basis.piece(x)]
            for basis, x, h in zip(spline.bases, centres.T, size, strict=True)
        )
        rough += bounds[0] * sum(growth**j / math.factorial(j) for j in range(1, order + 1))
        remainder *= 1 + 64 * EPS
        kinked = remainder * (spline.degree == 1)
        return Patches(np.moveaxis(coefficients, -1, 0), error, remainder - kinked + rough, kinked)


class KernelEnclosure(Enclosure):
    """For a spline that is expanded once for each sensor, from a table of all its pieces.

    The error of a patch is the largest noise on its centre's piece. A kernel loses nothing by
    that, since the rounding of an offset is as large everywhere.
    """

    @cached_property
    def _pieces(self) -> Array:
        """The spline as a sum of products of sʲ·rᵏ⁻ʲ, indexed by (product, piece)."""
        spline = self.spline
        d = len(spline.bases)
        terms = (spline.degree + 1) ** d
        check_memory(24 * spline.coefficients.size * terms, "the table", "thin it")
        pieces = np.indices([len(basis.widths) for basis in spline.bases]).reshape(d, -1)
        factors = [
            basis.bernstein.take(own, axis=2).swapaxes(0, 1)
            for basis, own in zip(spline.bases, pieces, strict=True)
        ]
        coefficients = spline.coefficients.take(spline.numbers(pieces))
        return _combined(coefficients, factors).reshape(terms, -1)

    def _expanded(self, centres: Array, half: Array) -> tuple[Array, Array]:
        pieces = []
        factors = []
        for basis, x, step in zip(self.spline.bases, centres.T, half, strict=True):
            piece, terms = basis.terms(x, self._order, step)
            pieces.append(piece)
            factors.append(terms)
        noise = self._bounds[0]
        flat = np.ravel_multi_index(pieces, noise.shape)
        return _combined(self._pieces.take(flat, axis=1), factors), noise.take(flat)


def _running_maximum(values: Array, axis: int, width: int) -> Array:
    """The largest of each entry and of up to width − 1 after it along an axis."""
    values, covered = np.moveaxis(values, axis, 0).copy(), 1
    while covered < width:
        step = min(covered, width - covered)
        values[:-step] = np.maximum(values[:-step], values[step:])
        covered += step
    return np.moveaxis(values, 0, axis)
