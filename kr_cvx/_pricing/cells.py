"""Cells on which q is enclosed by polynomials: bounds on them, and their subdivision."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.series import ROUGH_SLOPE, Patches
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths

NEGLIGIBLE = 0.05  # High terms are dropped once they add no more than this share to the error.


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
    coefficients: Array  # (n, terms, ..., terms)
    error: Array  # (n,)
    slope_error: Array  # (n,)
    remainders: Array  # (n, 2): the rough and the kinked one.
    half: Array  # (d,)

    @staticmethod
    def of(centres: Array, walls: Mask, patches: Patches, half: Array) -> Cells:
        slope_error = patches.error * lengths(1 / half)
        offset, remainders = np.zeros_like(centres), np.empty((len(centres), 2))
        remainders[:, 0], remainders[:, 1] = patches.rough, patches.kinked
        errors = patches.error, slope_error, remainders
        return Cells(centres, offset, walls, patches.coefficients, *errors, half)

    @staticmethod
    def join(parts: list[Cells]) -> Cells:
        terms = max(part.coefficients.shape[1] for part in parts)
        columns = zip(*(part._padded(terms)._arrays for part in parts), strict=True)
        return Cells(*map(np.concatenate, columns), parts[0].half)  # type: ignore[call-arg]

    def _padded(self, terms: int) -> Cells:
        extra = terms - self.coefficients.shape[1]
        widths = [(0, 0)] + [(0, extra)] * len(self.half)
        return replace(self, coefficients=np.pad(self.coefficients, widths)) if extra else self

    @property
    def _arrays(self) -> tuple[Array, Array, Mask, Array, Array, Array, Array]:
        errors = self.error, self.slope_error, self.remainders
        return self.anchor, self.offset, self.walls, self.coefficients, *errors

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, which: Indices | Mask) -> Cells:
        return Cells(*(array[which] for array in self._arrays), self.half)  # type: ignore[call-arg, arg-type]

    @property
    def centres(self) -> Array:
        return self.anchor + self.offset

    @cached_property
    def _flat(self) -> Array:
        return self.coefficients.reshape(len(self), math.prod(self.coefficients.shape[1:]))

    @cached_property
    def _monomials(self) -> _Monomials:
        return _monomials(self.coefficients.shape[1], len(self.half))

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self._flat)

    @cached_property
    def value(self) -> Array:
        """The polynomial at the centre."""
        return self._flat[:, 0]

    @cached_property
    def linear(self) -> Array:
        """The coefficients of t, shape (n, d)."""
        return self._flat[:, self._monomials.linear]

    @cached_property
    def allowance(self) -> Array:
        """The error, and the rounding of any bound made from the coefficients."""
        return self.error + (self._flat.shape[1] + 16) * EPS * self._sizes.sum(axis=1)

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
        powers = self._monomials.powers
        return self._sizes @ (powers * (powers - 1)).sum(axis=1) / 2

    @cached_property
    def _quadratics(self) -> dict[int, Array]:
        """For each sign, rows a, bᵢ, cᵢ with sign·q ≤ a + Σ sign·bᵢ·tᵢ − cᵢ·tᵢ²/2 on each cell.

        Cross terms are bounded by |tᵢtⱼ| ≤ (tᵢ² + tⱼ²)/2, and higher terms by their sizes.
        """
        monomials = self._monomials
        rest = self._sizes @ monomials.higher + self.allowance + self.remainder
        square, cross = self._flat[:, monomials.square].T, (self._sizes @ monomials.cross).T
        return {
            sign: np.vstack([sign * self.value + rest, self.linear.T, -2 * (sign * square + cross)])
            for sign in (1, -1)
        }

    def highest(self, which: Indices, sign: int, tilt: Array | None = None) -> Array:
        """Upper bounds on sign·(q(x) − tilt·(x − centre)) over the chosen cells."""
        rows, d = self._quadratics[sign].take(which, axis=1), len(self.half)
        slope, bend = rows[1 : 1 + d], rows[1 + d :]
        if tilt is not None:
            slope -= tilt.T * self.half[:, None]
        np.abs(slope, out=slope)
        t = (slope + 1e-300) / (np.maximum(slope, bend) + 1e-300)
        return rows[0] + (t * (slope - 0.5 * bend * t)).sum(axis=0)

    @cached_property
    def steepest(self) -> Array:
        """Upper bounds on |∇q|. The gradient's affine part is longest at a corner."""
        monomials = self._monomials
        corners = (self._flat @ monomials.corner_slopes).reshape(len(self), -1, len(self.half))
        rest = lengths(self._sizes @ monomials.higher_slopes / self.half)
        bound = lengths(corners / self.half).max(axis=1) + rest
        error = self.slope_error + self.slope_of(self.remainder)
        return bound * (1 + (self._flat.shape[1] + 16) * EPS) + error

    @cached_property
    def probe(self) -> Array:
        """The centre as an offset, moved onto any wall that the cell touches, shape (n, d)."""
        return self.offset + self._probe * self.half

    @cached_property
    def _probe(self) -> Array:
        return self.walls[:, 1].astype(float) - self.walls[:, 0]

    @cached_property
    def probed(self) -> Array:
        """The polynomial at the probe."""
        values, moved = self.value.copy(), np.flatnonzero(self._probe.any(axis=1))
        if len(moved):
            powers = self._probe[moved, None] ** self._monomials.powers
            values[moved] = np.einsum("nj,nj->n", self._flat[moved], powers.prod(axis=2))
        return values

    @cached_property
    def probed_slope(self) -> Array:
        """A lower bound on the length of the polynomial's gradient at the probe."""
        corners = (self._flat @ self._monomials.corner_slopes).reshape(
            len(self), -1, len(self.half)
        )
        signs = lattice([np.array([-1.0, 1.0])] * len(self.half))
        shares = ((1 + self._probe[:, None] * signs) / 2).prod(axis=2)
        rest = lengths(self._sizes @ self._monomials.higher_slopes / self.half)
        return lengths(np.einsum("nc,nci->ni", shares, corners) / self.half) - rest

    def split(self, ways: int) -> Cells:
        """Cut each cell `ways` times along each axis. Cell i has children i·ways^d and on."""
        count, d, terms = len(self), len(self.half), self.coefficients.shape[1]
        block = self.coefficients
        for _ in range(d):  # Each pass turns the leading axis into trailing (child, power) axes.
            leading = block.reshape(count, terms, -1).transpose(0, 2, 1).reshape(-1, terms)
            block = leading @ _recentring(terms, ways)
        block = block.reshape(count, *[ways, terms] * d)
        block = block.transpose(0, *range(1, 2 * d, 2), *range(2, 2 * d + 1, 2))
        places = lattice([np.arange(ways)] * d)
        half, children = self.half / ways, ways**d
        touching = np.stack([places == 0, places == ways - 1], axis=1)
        varying = self._sizes[:, 1:] @ self._monomials.weights[1:]
        rounding = (d * (terms + 4)) * EPS
        return Cells(
            np.repeat(self.anchor, children, axis=0),
            (self.offset[:, None] + (2 * places + 1 - ways) * half).reshape(-1, d),
            (self.walls[:, None] & touching).reshape(-1, 2, d),
            block.reshape(-1, *[terms] * d),
            np.repeat(self.error + rounding * (varying + self._sizes[:, 0]), children),
            np.repeat(self.slope_error + rounding * varying * lengths(1 / half), children),
            np.repeat(self.remainders, children, axis=0),
            half,
        )._shortened()

    def _shortened(self) -> Cells:
        """Move negligible high terms into the errors."""
        monomials, per_length = self._monomials, float(lengths(1 / self.half))
        by_degree = np.bincount(monomials.degree, self._sizes.max(axis=0) * monomials.weights)
        tails = np.cumsum(by_degree[::-1])[::-1]
        small = NEGLIGIBLE * min(self.error.max(), self.slope_error.max() / per_length)
        terms = max(3, int(np.sum(tails > small)))
        if terms >= len(tails):
            return self
        return replace(
            self,
            coefficients=self.coefficients[:, *[slice(terms)] * len(self.half)].copy(),
            error=self.error + tails[terms],
            slope_error=self.slope_error + tails[terms] * per_length,
        )


@cache
def _recentring(terms: int, ways: int) -> Array:
    """The matrix that takes coefficients on [−1, 1] to those on each of its `ways` parts."""
    matrix = np.zeros((terms, ways, terms))
    for j, child in itertools.product(range(terms), range(ways)):
        centre = 2 * child + 1 - ways
        for k in range(j + 1):
            matrix[j, child, k] = math.comb(j, k) * centre ** (j - k) / ways**j
    return matrix.reshape(terms, ways * terms)


@dataclass(frozen=True)
class _Monomials:
    """Tables over the J = terms^d monomials, which turn coefficients into bounds."""

    powers: Indices  # (J, d)
    degree: Indices  # The highest power along any one axis.
    weights: Array  # Π(1 + power)², as in `Series`.
    linear: Indices
    square: Indices
    cross: Array  # (J, d): 1/2 where tᵢtⱼ holds this axis.
    higher: Array  # 1 beyond the quadratic terms.
    higher_slopes: Array  # (J, d): the largest derivative of each such term.
    corner_slopes: Array  # (J, 2^d·d): the gradient of the other terms at each corner.


@cache
def _monomials(terms: int, d: int) -> _Monomials:
    powers = lattice([np.arange(terms)] * d).astype(np.intp)
    total, strides = powers.sum(axis=1), terms ** np.arange(d)[::-1]
    corners = lattice([np.array([-1.0, 1.0])] * d)
    at_corners = (corners ** powers[:, None]).prod(axis=2) * (total <= 2)[:, None]
    return _Monomials(
        powers=powers,
        degree=powers.max(axis=1),
        weights=((1.0 + powers) ** 2).prod(axis=1),
        linear=strides,
        square=2 * strides,
        cross=((total == 2)[:, None] & (powers == 1)) / 2,
        higher=(total > 2).astype(float),
        higher_slopes=(powers * (total > 2)[:, None]).astype(float),
        corner_slopes=(at_corners[..., None] * powers[:, None] * corners).reshape(len(powers), -1),
    )
