"""Tensor-product splines: their values, and polynomials that enclose them on cells.

docs/method/proof.md derives the bounds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from kr_cvx._operators.series import Patches
from kr_cvx._util.arrays import EPS, Array, Indices, as_array, as_count
from kr_cvx._util.limits import check_memory

HIGHEST_DEGREE = 7
TAYLOR_DEGREE = 3  # Of a patch. Higher terms gain nothing on a cell that spans many pieces.


def as_table(axes: Any, values: Any, degree: Any) -> tuple[tuple[Array, ...], Array, int]:
    """Rising axes that are long enough for the degree, and values with one entry a node."""
    order = as_count("degree", degree)
    if order > HIGHEST_DEGREE:
        raise ValueError(f"degree must be at most {HIGHEST_DEGREE}, not {order}")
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
        if len(wrong := np.flatnonzero(np.diff(line) <= 0)):
            raise ValueError(
                f"axes[{number}] must rise, but {line[wrong[0] + 1]:g} follows {line[wrong[0]]:g}; "
                "sort the table, and average any repeated nodes"
            )
    table, shape = as_array("values", values), tuple(map(len, lines))
    if table.shape[: len(shape)] != shape:
        raise ValueError(
            f"values has shape {table.shape}, but the axes have {shape} nodes; put the lattice's "
            'axes first, in their order, as np.meshgrid(..., indexing="ij") does'
        )
    return lines, table, order


def _shifted(polynomials: Array, z: Array, order: int) -> Array:
    """Taylor coefficients at z up to `order`, from powers along the first axis, which it reuses."""
    degree = len(polynomials) - 1
    for j in range(min(order + 1, degree)):
        for i in range(degree - 1, j - 1, -1):
            polynomials[i] += z * polynomials[i + 1]
    if order <= degree:
        return polynomials[: order + 1]
    return np.concatenate([polynomials, np.zeros((order - degree, *polynomials.shape[1:]))])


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
    def middles(self) -> Array:
        return self.breaks[:-1] + self.widths / 2

    @cached_property
    def integrals(self) -> Array:
        return (self.knots[self.degree + 1 :] - self.knots[: len(self)]) / (self.degree + 1)

    @cached_property
    def polynomials(self) -> Array:
        """The functions around the middle of each piece, indexed by (power, function, piece)."""
        from scipy.interpolate import BSpline

        terms, pieces = self.degree + 1, np.arange(len(self.widths))
        # Functions whose numbers differ by degree + 1 share no piece, so one spline holds them all.
        combs = BSpline(self.knots, np.eye(terms)[np.arange(len(self)) % terms], self.degree)
        own = (pieces + np.arange(terms)[:, None]) % terms
        return np.array(
            [combs(self.middles, j)[pieces, own] / math.factorial(j) for j in range(terms)]
        )

    def piece(self, x: Array) -> Indices:
        """The piece of each coordinate. A knot belongs to the one above it."""
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def local(self, x: Array, order: int) -> tuple[Indices, Array]:
        """Each coordinate's piece, and Taylor coefficients indexed by (power, function, x)."""
        piece = self.piece(x)
        return piece, _shifted(self.polynomials.take(piece, axis=2), x - self.middles[piece], order)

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
        system = splu(self.matrix(nodes)[:, spare : spare + len(nodes)].tocsc())
        coefficients = np.zeros((len(self), *values.shape[1:]))
        solved = system.solve(values.reshape(len(nodes), -1))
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

    @property
    def degree(self) -> int:
        return self.bases[0].degree

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.bases))

    def _local(self, points: Array, order: int) -> tuple[Indices, list[Array]]:
        """The flat numbers (k, n) of the functions at each point, and each axis's `local`."""
        pieces, factors = zip(
            *(basis.local(x, order) for basis, x in zip(self.bases, points.T, strict=True)),
            strict=True,
        )
        block = np.indices([self.degree + 1] * len(self.bases)).reshape(len(self.bases), -1)
        first = np.ravel_multi_index(pieces, self._shape)
        return np.add.outer(np.ravel_multi_index(tuple(block), self._shape), first), list(factors)

    def taylor(self, points: Array, order: int) -> Array:
        """One spline's Taylor coefficients at points (n, d), indexed by (power, ..., power, n)."""
        numbers, factors = self._local(points, order)
        block = self.coefficients.take(numbers).reshape(
            *[self.degree + 1] * len(factors), len(points)
        )
        for factor in factors:  # Each pass turns the leading axis into the last before n.
            block = np.einsum("f...n,pfn->...pn", block, factor)
        return block

    def jets(self, points: Array, order: int) -> tuple[Array, ...]:
        """Several splines at points (n, d), and their derivatives, as `Operator` gives them."""
        (count, d), (numbers, factors) = points.shape, self._local(points, order)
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
        """One spline around the middle of each piece, indexed by (power, ..., power, piece)."""
        d = len(self.bases)
        check_memory(24 * self.coefficients.size * (self.degree + 1) ** d, "the table", "thin it")
        middles = np.meshgrid(*[basis.middles for basis in self.bases], indexing="ij")
        return np.ascontiguousarray(self.taylor(np.reshape(middles, (d, -1)).T, self.degree))

    def quick_taylor(self, points: Array, order: int) -> Array:
        """`taylor` from a table of all pieces: faster, but with no bound on its rounding."""
        pieces = [basis.piece(x) for basis, x in zip(self.bases, points.T, strict=True)]
        flat = np.ravel_multi_index(pieces, [len(basis.widths) for basis in self.bases])
        block = self._polynomials.take(flat, axis=-1)
        for basis, x, piece in zip(self.bases, points.T, pieces, strict=True):
            block = np.moveaxis(_shifted(block, x - basis.middles[piece], order), 0, -2)
        return block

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


def _powers(d: int, totals: Sequence[int]) -> list[tuple[int, ...]]:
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
    def _noise(self) -> Array:
        """The doubt, and the rounding of a value, as a change of the coefficients."""
        degree, d = self.spline.degree, len(self.spline.bases)
        return self.doubt + 4 * d * (degree + 1) * 2**degree * EPS * np.abs(
            self.spline.coefficients
        )

    @cached_property
    def _derivatives(self) -> list[tuple[int, ...]]:
        """Those of the noise, of orders 0 and 1, and then those that bound the remainder."""
        d = len(self.spline.bases)
        return [*_powers(d, [0]), *_powers(d, [1]), *_powers(d, [self._order + 1])]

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
        steps = np.cumprod([np.ones_like(half), *[half] * (order + 1)], axis=0)

        def scale(powers: tuple[int, ...]) -> Array:
            return steps[powers, np.arange(d)].prod(axis=0)

        taylor, coefficients = (
            spline.taylor(centres, order),
            np.zeros((*[max(order, 2) + 1] * d, count)),
        )
        for powers in _powers(d, range(order + 1)):
            coefficients[powers] = taylor[powers] * scale(powers)

        rough, remainder = np.zeros(count), np.zeros(count)
        for bound, powers in zip(bounds[1:], self._derivatives[1:], strict=True):
            if sum(powers) == 1:
                rough += bound * np.abs(scale(powers))
            elif max(powers) > spline.degree:
                axis = int(np.argmax(powers))
                jumps = bound * (last[axis] - first[axis])
                remainder += jumps * size[axis] ** order / math.factorial(order)
            else:
                remainder += bound * np.abs(scale(powers)) / math.prod(map(math.factorial, powers))
        # Derivatives on a short piece are differences of nearly equal numbers.
        growth = sum(
            2 * spline.degree * h / basis.widths[basis.piece(x)]
            for basis, x, h in zip(spline.bases, centres.T, size, strict=True)
        )
        rough += bounds[0] * sum(growth**j / math.factorial(j) for j in range(1, order + 1))
        remainder *= 1 + 64 * EPS
        kinked = remainder * (spline.degree == 1)
        return Patches(
            np.moveaxis(coefficients, -1, 0), bounds[0], remainder - kinked + rough, kinked
        )


def _running_maximum(values: Array, axis: int, width: int) -> Array:
    """The largest of each entry and of up to width − 1 after it along an axis."""
    values, covered = np.moveaxis(values, axis, 0).copy(), 1
    while covered < width:
        step = min(covered, width - covered)
        values[:-step] = np.maximum(values[:-step], values[step:])
        covered += step
    return np.moveaxis(values, 0, axis)
