"""Cells on which q is enclosed by polynomials: bounds on them, and their subdivision."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kr_cvx._operators.series import ROUGH_SLOPE, Patches
from kr_cvx._pricing.monomials import Monomials, monomials, shifts
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, cached_property, chunks, lengths, sums
from kr_cvx._util.threads import in_threads

NEGLIGIBLE = 0.5  # High terms are dropped once they add no more than this share to the error.
CURVATURE = 3.0  # A typical curvature is this many times the quadratic terms' sizes for each axis.
IN_CACHE = 2**17  # Coefficients that are bounded at once.
MANY_RUNS = 8  # From so many runs of them, threads gain.


@dataclass(frozen=True)
class Cells:
    """Boxes anchor + offset ± half, with q = Σ coefficients[j]·t^j for t in [−1, 1]^d on each.

    The anchor is exact and the offset small, so that deep cells keep their digits far from the
    origin. `error` bounds what the polynomial misses of q, and `slope_error` of |∇q|.
    A spline's remainders come on top, as in `Patches`; a cell that has them is expanded anew after
    it is split. In memory the cells' axis comes last, since NumPy is fastest along a long axis.
    """

    anchor: Array  # (n, d)
    offset: Array  # (n, d)
    walls: Mask  # (n, 2, d): whether the cell touches the lower and the upper wall.
    error: Array  # (n,)
    slope_error: Array  # (n,)
    remainders: Array  # (n, 2): the rough and the kinked one.
    coefficients: Array  # (monomials, n)
    monomials: Monomials
    half: Array  # (d,)

    @staticmethod
    def of(centres: Array, walls: Mask, patches: Patches, half: Array, spare: float = 0.0) -> Cells:
        """The cells with these patches. Terms that add up to less than `spare` may be dropped."""
        (count, d), terms = centres.shape, patches.coefficients.shape[1]
        every = monomials(terms, d * (terms - 1), d)
        flat = patches.coefficients.T.reshape(terms**d, count)
        sizes = np.abs(flat)
        error = patches.error.max(initial=0)
        if np.ndim(patches.rough):  # A spline's errors may differ by many orders between cells.
            error = patches.error.min(initial=error)
        spare = max(spare, NEGLIGIBLE * error)
        largest = sizes.max(axis=1, initial=0)[every.places]
        kept = every.up_to(_enough(sums(every.degrees, largest), spare))
        weights, high = np.zeros((2, terms**d)), every.places[len(kept) :]
        weights[0, high], weights[1, high] = 1, every.degrees[len(kept) :]
        dropped, sloped = (weights * (1 + terms**d * EPS)) @ sizes
        remainders = np.empty((2, count)).T
        remainders[:, 0], remainders[:, 1] = patches.rough, patches.kinked
        errors = (
            patches.value_share * patches.error + dropped,
            (patches.error + sloped) / half.min(),
            remainders,
        )
        coefficients = flat.take(every.places[: len(kept)], axis=0)
        places = np.asfortranarray(centres), np.zeros((d, count)).T, np.asfortranarray(walls)
        return Cells(*places, *errors, coefficients, kept, half)

    @staticmethod
    def join(parts: list[Cells]) -> Cells:
        if len(parts) == 1:
            return parts[0]
        every = _all_monomials(parts)
        coefficients, start = np.zeros((len(every.places), sum(map(len, parts)))), 0
        for part in parts:
            own = every.rows_of(part.monomials), slice(start, start + len(part))
            coefficients[own] = part.coefficients
            start += len(part)
        columns = map(np.concatenate, zip(*(part._arrays for part in parts), strict=True))
        return Cells(*columns, coefficients, every, parts[0].half)  # type: ignore[call-arg, arg-type]

    def __add__(self, other: Cells) -> Cells:
        """The sum of two functions on the same cells."""
        every = _all_monomials([self, other])
        coefficients = np.zeros((len(every), len(self)))
        for part in (self, other):
            coefficients[every.rows_of(part.monomials)] += part.coefficients
        sizes = EPS * np.abs(coefficients)
        return replace(
            self,
            error=self.error + other.error + sizes.sum(axis=0),
            slope_error=self.slope_error
            + other.slope_error
            + every.degrees @ sizes / self.half.min(),
            remainders=self.remainders + other.remainders,
            coefficients=coefficients,
            monomials=every,
        )

    @property
    def _arrays(self) -> tuple[Array, Array, Mask, Array, Array, Array]:
        return self.anchor, self.offset, self.walls, self.error, self.slope_error, self.remainders

    def fields(self) -> dict[str, Any]:
        """What a subclass takes over."""
        return {field.name: getattr(self, field.name) for field in fields(Cells)}

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, which: Indices) -> Cells:
        arrays = [rows_of(array, which) for array in self._arrays]
        return Cells(*arrays, self.coefficients.take(which, axis=1), self.monomials, self.half)  # type: ignore[call-arg, arg-type]

    @property
    def centres(self) -> Array:
        return self.anchor + self.offset

    def _in_parts(self, function: Callable[[slice], Array]) -> Array:
        """A function of runs of cells that stay in the cache, joined along its last axis."""
        runs = list(chunks(len(self), len(self.monomials), IN_CACHE))
        parts = in_threads(function, runs) if len(runs) >= MANY_RUNS else list(map(function, runs))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _combined(self, rows: Array) -> Array:
        """Sums of the coefficients, with these rows of weights."""
        return self._in_parts(lambda part: rows @ self.coefficients[:, part])

    def _sums(self, rows: Array) -> Array:
        """Sums of the coefficients' sizes, with these rows of weights."""
        return self._in_parts(lambda part: rows @ np.abs(self.coefficients[:, part]))

    @cached_property
    def _bounds(self) -> Array:
        return self._sums(self.monomials.bounds)

    @property
    def value(self) -> Array:
        """The polynomial at the centre."""
        return self.coefficients[0]

    @property
    def linear(self) -> Array:
        """The coefficients of t, shape (n, d)."""
        return self.coefficients[1 : 1 + len(self.half)].T

    @cached_property
    def allowance(self) -> Array:
        """The error, and the rounding of any bound made from the coefficients."""
        return self.error + (len(self.coefficients) + 16) * EPS * self._bounds[0]

    @property
    def rough(self) -> Array:
        return self.remainders[:, 0]

    @cached_property
    def remainder(self) -> Array:
        """What the polynomial misses of a spline."""
        return self.remainders[:, 0] + self.remainders[:, 1]

    @cached_property
    def passing(self) -> Array:
        """The part of the allowance that smaller cells around the probe may lose.

        Only a spline has one, since its cells are expanded anew. Its rounding at the probe differs
        from that at the centre by no more than its remainder and the rounding of its variation.
        """
        if not self.rough.any():
            return np.zeros(len(self))
        variation = self._bounds[0] - np.abs(self.value)
        rounding = 4 * (len(self.coefficients) + 16) * EPS * variation
        return np.minimum(self.allowance, self.rough + rounding)

    @cached_property
    def lasting(self) -> Array:
        """The rest of the allowance, which a level must clear."""
        return self.allowance - self.passing

    @cached_property
    def doubt(self) -> Array:
        """How far the probe's value may lie above any that q takes, beyond `lasting`."""
        return self.remainder + self.passing

    def slope_of(self, remainder: Array) -> Array:
        """A bound on the gradient of a remainder."""
        return remainder * (ROUGH_SLOPE * float(lengths(1 / self.half)))

    @cached_property
    def bending(self) -> Array:
        """How far the polynomial can rise above what is linear between nodes along each axis."""
        powers = self.monomials.powers
        return self._sums((powers * (powers - 1)).sum(axis=1) / 2)

    @cached_property
    def _affine(self) -> Array:
        return self._combined(self.monomials.affine)

    @cached_property
    def _quadratics(self) -> dict[int, Array]:
        return {}

    def quadratic(self, sign: int) -> Array:
        """Rows a, bᵢ and cᵢ > 0 with sign·q ≤ a/2 + Σ sign·bᵢ·tᵢ + cᵢ·(1 − tᵢ²)/2.

        Cross terms are bounded by |tᵢtⱼ| ≤ (tᵢ² + tⱼ²)/2, and higher terms by affine ones.
        """
        known = self._quadratics  # Another thread may put a new dictionary in its place.
        if sign not in known:
            d = len(self.half)
            squares = sign * self.coefficients[self.monomials.square] + self._bounds[2 : 2 + d]
            rows = np.empty((1 + 2 * d, len(self)))
            rows[0] = sign * self._affine[0] + (self._bounds[1] + self.allowance + self.remainder)
            rows[0] = 2 * (rows[0] + squares.sum(axis=0))
            rows[1 : 1 + d] = self._affine[1:]
            np.maximum(-2 * squares, 1e-300, out=rows[1 + d :])
            known[sign] = rows
        return known[sign]

    @property
    def largest(self) -> Array:
        """Upper bounds on |q|."""
        return self._bounds[0] + self.allowance + self.remainder

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        """Upper bounds on sign·(q(x) − tilt·(x − centre)) over the chosen cells.

        `tilt` has a row for each of them.
        """
        rows = self.quadratic(sign).take(which, axis=1)
        return highest_of(rows, 0.0 if tilt is None else tilt.T * self.half[:, None])

    @cached_property
    def interior(self) -> Mask:
        """The cells that keep their half-widths from the walls, give or take some roundings."""
        return ~np.logical_or.reduce(self.walls, axis=(1, 2))

    @cached_property
    def trapezoid(self) -> Array:
        """Rows a, r, bᵢ with q − t·∇q/2 within a + Σ bᵢ·tᵢ ± r. At a wall r is infinite."""
        rows = self._combined(self.monomials.trapezoid)
        radius = self._bounds[-1] + self.allowance + self.slope_error * (lengths(self.half) / 2)
        return np.vstack([rows[0], np.where(self.interior, radius, np.inf), rows[1:]])

    def _corner_slopes(self, part: slice) -> Array:
        """The gradient's multilinear part at the corners of some cells, shape (2^d, d, n)."""
        table, d = self.monomials.corner_slopes, len(self.half)
        slopes = table.reshape(2**d * d, -1) @ self.coefficients[:, part]
        return slopes.reshape(2**d, d, slopes.shape[1])

    @property
    def _higher_slopes(self) -> Array:
        """Bounds on the rest of the gradient in t, shape (d, n)."""
        return self._bounds[2 + len(self.half) : -1]

    @cached_property
    def steepest(self) -> Array:
        """Upper bounds on |∇q|. The gradient's multilinear part is longest at a corner."""
        higher = self._higher_slopes

        def longest(part: slice) -> Array:
            sizes = self._corner_slopes(part)
            np.abs(sizes, out=sizes)
            sizes += higher[:, part]
            sizes *= 1 / self.half[:, None]
            return np.einsum("cin,cin->cn", sizes, sizes).max(axis=0)

        bound = np.sqrt(self._in_parts(longest)) * (1 + 16 * EPS)
        return bound + (self.slope_error + self.slope_of(self.remainder))

    @cached_property
    def lean(self) -> Array:
        """∇q over a typical curvature, shape (n, d), which steers `CostBounds.chord`.

        It is zero beside a wall or a kink, where the gradient need not lie along a best move.
        """
        unit, second = self.half.min(), self.monomials.degrees == 2
        shares = unit / self.half  # In this unit nothing overflows.
        scales = (shares ** self.monomials.powers[second]).prod(axis=1) * (CURVATURE / len(shares))
        gradient = self.linear * shares
        curvature = scales @ np.abs(self.coefficients[second]) + EPS * self._bounds[0]
        return gradient / (curvature + 1e-300)[:, None] * (unit * self.interior)[:, None]

    @cached_property
    def probe(self) -> Array:
        """The centre as an offset, moved onto any wall that the cell touches, shape (n, d)."""
        return self.offset + self._probe * self.half

    @cached_property
    def _probe(self) -> Array:
        return np.subtract(self.walls[:, 1], self.walls[:, 0], dtype=float)

    @cached_property
    def probed(self) -> Array:
        """The polynomial at the probe."""
        values, moved = self.value.copy(), np.flatnonzero(lengths(self._probe))
        if len(moved):
            powers = self._probe[moved].T[:, None] ** np.arange(self.monomials.terms)[:, None]
            terms = self.coefficients[:, moved]
            for own, table in zip(self.monomials.powers.T, powers, strict=True):
                terms *= table[own]
            values[moved] = terms.sum(axis=0)
        return values

    @cached_property
    def probed_slope(self) -> Array:
        """A lower bound on the length of the polynomial's gradient at the probe."""
        shares = ((1 + self._probe[:, None] * self.monomials.corners) / 2).prod(axis=2)
        slopes = np.einsum("nc,cin->ni", shares, self._corner_slopes(slice(None)))
        return lengths(slopes / self.half) - lengths(self._higher_slopes.T / self.half)

    def split(self, ways: int, spare: float = 0.0) -> Cells:
        """Cut each of the n cells `ways` times along each axis. Cell i has children i, i + n, ...

        Terms that add up to less than `spare` may move into the errors.
        """
        d, every, half = len(self.half), self.monomials, self.half / ways
        sizes, degrees = self._sums(every.by_degree), np.arange(every.degree + 1)
        # The last child's recentring has no negative entry, so it bounds every child's terms.
        children = shifts(len(degrees), ways)[-1] * (1 + (len(every) + 16) * EPS) @ sizes
        rounding = (len(every) + d * (every.terms + 4)) * EPS
        error, per_length = self.error + rounding * children.sum(axis=0), 1 / half.min()
        slope_error = self.slope_error + rounding * per_length * degrees @ children
        small = NEGLIGIBLE * min(error.max(), slope_error.max() / per_length)
        kept = every.up_to(_enough(children.max(axis=1), max(small, spare)))
        high = slice(kept.degree + 1, None)
        error += children[high].sum(axis=0)
        slope_error += per_length * degrees[high] @ children[high]
        steps = np.indices([ways] * d).reshape(d, -1, 1)
        offset = self.offset.T[:, None] + (2 * steps + 1 - ways) * half[:, None, None]
        walls = self.walls.T[:, :, None] & (
            steps[:, None] == np.array([0, ways - 1])[:, None, None]
        )
        anchor, error, slope_error, remainders = (
            np.concatenate([array.T] * ways**d, axis=-1).T
            for array in (self.anchor, error, slope_error, self.remainders)
        )
        places = anchor, offset.reshape(d, -1).T, walls.reshape(d, 2, -1).T
        coefficients = every.recentred(self.coefficients, ways, len(kept))
        return Cells(*places, error, slope_error, remainders, coefficients, kept, half)

    def halved(self, axis: int) -> Cells:
        """`split` in two, along one axis alone."""
        count = len(self)
        both = self[np.tile(np.arange(count), 2)]
        half = self.half.copy()
        half[axis] /= 2
        both.offset[:count, axis] -= half[axis]
        both.offset[count:, axis] += half[axis]
        both.walls[:count, 1, axis] = both.walls[count:, 0, axis] = False
        # Each term's parts on a half add up to no more than it, and so do their slopes.
        rounding = (self.monomials.terms + 2) * EPS
        slopes = both._sums(self.monomials.degrees.astype(float))
        return replace(
            both,
            error=both.error + rounding * both._sums(np.ones(len(self.monomials))),
            slope_error=both.slope_error + rounding * slopes / half.min(),
            coefficients=self.monomials.halved(self.coefficients, axis),
            half=half,
        )


def _all_monomials(parts: list[Cells]) -> Monomials:
    terms, degree = np.max([(p.monomials.terms, p.monomials.degree) for p in parts], axis=0)
    return monomials(int(terms), int(degree), len(parts[0].half))


def highest_of(rows: Array, tilt: Array | float) -> Array:
    """`Cells.highest` for a tilt in t, from rows of `Cells.quadratic`, which it overwrites.

    On [−1, 1], b·t + c·(1 − t²)/2 is at most (m + b²/m)/2 with m = max(|b|, c).
    """
    slope, bend = rows[1 : 1 + len(rows) // 2], rows[1 + len(rows) // 2 :]
    slope -= tilt
    np.abs(slope, out=slope)
    np.maximum(slope, bend, out=bend)
    slope *= slope / bend
    return (np.full(len(rows), 0.5) @ rows.reshape(len(rows), -1)).reshape(rows.shape[1:])


def rows_of(array: NDArray[Any], which: Indices) -> NDArray[Any]:
    """array[which], for an array whose first axis comes last in memory."""
    return array.T.take(which, axis=-1).T


def _enough(sizes: Array, spare: float) -> int:
    """The least degree beyond which terms with these sizes by degree have slopes within `spare`."""
    tails = (sizes * np.arange(len(sizes)))[::-1].cumsum()
    return max(2, int(np.count_nonzero(tails > spare)) - 1)
