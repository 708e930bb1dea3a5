"""Cells on which q is enclosed by polynomials: bounds on them, and their subdivision."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kr_cvx._operators.series import ROUGH_SLOPE, Patches
from kr_cvx._pricing.monomials import Monomials, monomials
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths

NEGLIGIBLE = 0.1  # High terms are dropped once they add no more than this share to the error.


@dataclass(frozen=True)
class Cells:
    """Boxes anchor + offset ± half, with q = Σ coefficients[j]·t^j for t in [−1, 1]^d on each.

    The anchor is exact and the offset small, so that deep cells keep their digits far from the
    origin. `error` bounds what the polynomial misses of q, and `slope_error` of |∇q|.
    A spline's remainders come on top, as in `Patches`; a cell that has them is expanded anew after
    it is split.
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
        flat = patches.coefficients.reshape(count, terms**d)
        spare = max(spare, NEGLIGIBLE * patches.error.max(initial=0))
        sizes, weights = np.abs(flat), np.zeros(terms**d)
        kept = _enough(every, sizes.max(axis=0, initial=0)[every.places], spare)
        weights[every.places[len(kept.places) :]] = every.weights[len(kept.places) :]
        error = patches.error + sizes @ weights * (1 + terms**d * EPS)
        remainders = np.empty((count, 2))
        remainders[:, 0], remainders[:, 1] = patches.rough, patches.kinked
        errors = error, error * lengths(1 / half), remainders
        coefficients = np.ascontiguousarray(flat.take(every.places[: len(kept.places)], axis=1).T)
        return Cells(centres, np.zeros_like(centres), walls, *errors, coefficients, kept, half)

    @staticmethod
    def join(parts: list[Cells]) -> Cells:
        if len(parts) == 1:
            return parts[0]
        terms, degree = np.max([(p.monomials.terms, p.monomials.degree) for p in parts], axis=0)
        every = monomials(int(terms), int(degree), len(parts[0].half))
        coefficients, start = np.zeros((len(every.places), sum(map(len, parts)))), 0
        for part in parts:
            rows = np.flatnonzero(every.powers.max(axis=1) < part.monomials.terms)
            own = rows[: len(part.coefficients)], slice(start, start + len(part))
            coefficients[own] = part.coefficients
            start += len(part)
        columns = map(np.concatenate, zip(*(part._arrays for part in parts), strict=True))
        return Cells(*columns, coefficients, every, parts[0].half)  # type: ignore[call-arg, arg-type]

    @property
    def _arrays(self) -> tuple[Array, Array, Mask, Array, Array, Array]:
        return self.anchor, self.offset, self.walls, self.error, self.slope_error, self.remainders

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, which: Indices) -> Cells:
        arrays = [array.take(which, axis=0) for array in self._arrays]
        return Cells(*arrays, self.coefficients.take(which, axis=1), self.monomials, self.half)  # type: ignore[call-arg, arg-type]

    @property
    def centres(self) -> Array:
        return self.anchor + self.offset

    @cached_property
    def sizes(self) -> Array:
        """The coefficients' absolute values."""
        return np.abs(self.coefficients)

    @cached_property
    def _bounds(self) -> Array:
        return self.monomials.bounds @ self.sizes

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
    def doubt(self) -> Array:
        """How far the probe's value may lie above any that q takes, beyond the allowance."""
        return self.remainder

    def slope_of(self, remainder: Array) -> Array:
        """A bound on the gradient of a remainder."""
        return remainder * (ROUGH_SLOPE * float(lengths(1 / self.half)))

    @cached_property
    def bending(self) -> Array:
        """How far the polynomial can rise above what is linear between nodes along each axis."""
        powers = self.monomials.powers
        return (powers * (powers - 1)).sum(axis=1) / 2 @ self.sizes

    @cached_property
    def _quadratics(self) -> Array:
        """For signs + and −, rows a, bᵢ, cᵢ with sign·q ≤ a + Σ sign·bᵢ·tᵢ − cᵢ·tᵢ²/2.

        Cross terms are bounded by |tᵢtⱼ| ≤ (tᵢ² + tⱼ²)/2, and higher terms by their sizes.
        """
        d, signs = len(self.half), np.array([[1.0], [-1.0]])
        rows = np.empty((2, 1 + 2 * d, len(self)))
        rows[:, 0] = signs * self.value + (self._bounds[1] + self.allowance + self.remainder)
        rows[:, 1 : 1 + d] = self.coefficients[1 : 1 + d]
        rows[:, 1 + d :] = -2 * signs[..., None] * self.coefficients[self.monomials.square]
        rows[:, 1 + d :] -= 2 * self._bounds[2 : 2 + d]
        return rows

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        """Upper bounds on sign·(q(x) − tilt·(x − centre)) over the chosen cells.

        `tilt` has the shape of `which` and a last axis of d, or broadcasts to that.
        """
        rows, d = self._quadratics[int(sign < 0)].take(which, axis=1), len(self.half)
        slope, bend = rows[1 : 1 + d], rows[1 + d :]
        for axis in range(0 if tilt is None else d):
            slope[axis] -= tilt[..., axis] * self.half[axis]  # type: ignore[index]
        np.abs(slope, out=slope)
        slope += 1e-300
        t = np.maximum(slope, bend)
        np.divide(slope, t, out=t)
        bend *= t
        bend *= 0.5
        slope -= bend
        slope *= t
        return rows[: 1 + d].sum(axis=0)

    @cached_property
    def _corner_slopes(self) -> Array:
        """The gradient's affine part at the corners, shape (2^d, d, n)."""
        monomials, d = self.monomials, len(self.half)
        table = monomials.corner_slopes / np.tile(self.half, 2**d)[:, None]
        return (table @ self.coefficients[: monomials.quadratics]).reshape(2**d, d, len(self))

    @cached_property
    def _higher_slope(self) -> Array:
        """A bound on the length of the rest of the gradient."""
        return lengths(self._bounds[2 + len(self.half) :].T / self.half)

    @cached_property
    def steepest(self) -> Array:
        """Upper bounds on |∇q|. The gradient's affine part is longest at a corner."""
        longest = np.sqrt(np.square(self._corner_slopes).sum(axis=1).max(axis=0))
        bound = (longest + self._higher_slope) * (1 + (len(self.coefficients) + 16) * EPS)
        return bound + self.slope_error + self.slope_of(self.remainder)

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
        return lengths(np.einsum("nc,cin->ni", shares, self._corner_slopes)) - self._higher_slope

    def split(self, ways: int, spare: float = 0.0) -> Cells:
        """Cut each of the n cells `ways` times along each axis. Cell i has children i, i + n, ...

        Terms that add up to less than `spare` may move into the errors.
        """
        d, every, half = len(self.half), self.monomials, self.half / ways
        per_length, rounding = float(lengths(1 / half)), d * (every.terms + 4) * EPS
        varying = rounding * every.weights[1:] @ self.sizes[1:]
        error = self.error + varying + rounding * self.sizes[0]
        slope_error = self.slope_error + varying * per_length
        small = NEGLIGIBLE * min(error.max(), slope_error.max() / per_length)
        # The last child's recentring has no negative entry, so it bounds every child's terms.
        largest = every.recentred(self.sizes.max(axis=1, keepdims=True), ways)[:, -1, 0]
        kept = _enough(every, largest, max(small, spare))
        count, weights = len(kept.places), (1 + len(largest) * EPS) * every.weights
        dropped = np.empty((ways**d, len(self)))
        coefficients = np.empty((count, *dropped.shape))
        for part in chunks(len(self), len(largest) * ways**d, 2**16):
            block = every.recentred(self.coefficients[:, part], ways)
            coefficients[..., part], rest = block[:count], np.abs(block[count:])
            dropped[:, part] = weights[count:] @ rest.transpose(1, 0, 2)
        places = np.indices([ways] * d).reshape(d, -1, 1).transpose(1, 2, 0)
        touching = places[:, :, None] == np.array([[0], [ways - 1]])
        return Cells(
            np.concatenate([self.anchor] * ways**d),
            (self.offset + (2 * places + 1 - ways) * half).reshape(-1, d),
            (self.walls & touching).reshape(-1, 2, d),
            (error + dropped).ravel(),
            (slope_error + dropped * per_length).ravel(),
            np.concatenate([self.remainders] * ways**d),
            coefficients.reshape(count, -1),
            kept,
            half,
        )


def _enough(every: Monomials, sizes: Array, spare: float) -> Monomials:
    """The monomials up to the least degree beyond which these sizes add up to at most `spare`."""
    tails = np.bincount(every.degrees, sizes * every.weights)[::-1].cumsum()
    return every.up_to(max(2, int(np.count_nonzero(tails > spare)) - 1))
