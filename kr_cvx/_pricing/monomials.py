"""Tables over the monomials of a polynomial, which turn its coefficients into bounds."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import EPS, Array, Indices, Matrix, chunks, runs
from kr_cvx._util.threads import in_threads

FEW_MONOMIALS = 64  # Up to these, a dense matrix is the faster one along an axis.
FEW_ENTRIES = 2**20  # Up to these, one dense matrix for all axes is faster still.


class Monomials:
    """The monomials in d variables up to a total degree, with fewer than `terms` powers of each.

    They are sorted by degree: 1, then the d variables, and so on.
    """

    def __init__(self, terms: int, degree: int, d: int) -> None:
        self.terms, self.degree, self.d = terms, degree, d
        self._recentrings: dict[int, list[Matrix]] = {}
        self._halvings: dict[int, Matrix] = {}
        powers = np.zeros((1, 0), dtype=np.intp)
        for _ in range(d):  # The first axis is the fastest.
            row, power = runs(np.minimum(degree + 1 - powers.sum(axis=1), terms))
            powers = np.column_stack([power, powers[row]])
        self.powers: Indices = powers[np.argsort(powers.sum(axis=1), kind="stable")]
        self.degrees: Indices = self.powers.sum(axis=1)
        # The place of each among the transposed coefficients of `Patches`.
        self.places = self.powers @ terms ** np.arange(d)
        self.square = (self.powers == 2).T.argmax(axis=1)

    def __len__(self) -> int:
        return len(self.places)

    def up_to(self, degree: int) -> Monomials:
        return monomials(min(self.terms, degree + 1), degree, self.d)

    @cached_property
    def numbers(self) -> dict[tuple[int, ...], int]:
        """The row of each, by the list of its axes: (0, 0, 2) stands for t₀²·t₂."""
        axes = np.arange(self.d)
        return {tuple(axes.repeat(own).tolist()): row for row, own in enumerate(self.powers)}

    @cached_property
    def affine(self) -> Array:
        """The coefficients of 1 and of each tᵢ that stand for all terms but the quadratic ones.

        A product of squares is ½ ± ½. Times tᵢ it is tᵢ/2 ± ½, and tᵢ³ is ¾·tᵢ ± ¼.
        """
        odd, is_cube = self.powers.T % 2, (self.powers.max(axis=1) == 3) & (self.degrees == 3)
        shares = np.select([self.degrees < 2, self.degrees == 2, is_cube], [1, 0, 0.75], 0.5)
        return np.vstack([odd.sum(axis=0) == 0, odd * (odd.sum(axis=0) == 1)]) * shares

    @cached_property
    def bounds(self) -> Array:
        """Rows that add up the coefficients' sizes.

        They give all terms; what `affine` misses of those beyond the second degree; for each axis
        half of the cross terms that hold it; for each axis what `corner_slopes` misses; and what
        `trapezoid` misses.
        """
        higher = (self.degrees > 2) * (1 - self.affine.sum(axis=0))
        cross = (self.degrees == 2) & (self.powers.T == 1)
        rounding = (len(self) + 16) * EPS
        missed = self.powers.T * (self._curved / 2 + rounding)
        rest = (higher + rounding) * np.abs(1 - self.degrees / 2)
        return np.vstack([np.ones(len(self)), higher, cross / 2, missed, rest])

    @cached_property
    def trapezoid(self) -> Array:
        """`affine` for q − t·∇q/2."""
        return self.affine * (1 - self.degrees / 2)

    @cached_property
    def _curved(self) -> Array:
        """Whether each monomial's derivative along each axis holds a square, shape (d, J)."""
        return (self.powers - np.eye(self.d)[:, None]).max(axis=2) > 1

    @cached_property
    def corners(self) -> Array:
        """The corners of [−1, 1]^d, shape (2^d, d)."""
        return 2.0 * np.indices([2] * self.d).reshape(self.d, -1).T - 1

    @cached_property
    def corner_slopes(self) -> Array:
        """The gradient at each corner, with ½ for each product of squares: shape (2^d, d, J).

        That leaves it linear along each axis, and changes a term by at most half of its size.
        """
        values = 1 - 2 * ((self.corners < 0) @ self.powers.T % 2)
        return values[:, None] * self.corners[..., None] * (self.powers.T * (1 - self._curved / 2))

    @cached_property
    def forms(self) -> tuple[Array, Array]:
        """Tables from the first coefficients to symmetric matrices S, and A(t) at each corner.

        The terms of the second degree are tᵀSt, and those of the third tᵀA(t)t with A linear. The
        shapes are (d, d, k) and (d, d, 2^d, k), for the k monomials up to the third degree.
        """
        unit, powers = np.eye(self.d), self.powers[self.degrees <= 3]
        pairs = unit[:, None] + unit
        second, third = (
            (sums[..., None, :] == powers).all(axis=-1)
            for sums in (pairs, pairs[:, :, None] + unit)
        )
        second = second / np.maximum(second.sum(axis=(0, 1)), 1)
        return second, self.corners @ (third / np.maximum(third.sum(axis=(0, 1, 2)), 1))

    @cached_property
    def by_degree(self) -> Array:
        """Rows that add up the terms of each degree."""
        return np.equal.outer(np.arange(self.degree + 1), self.degrees).astype(float)

    def recentred(self, coefficients: Array, ways: int, kept: int) -> Array:
        """The first `kept` of coefficients (J, n) on the `ways` parts of each axis.

        The shape is (kept, ways^d·n).
        """
        if ways not in self._recentrings:
            self._recentrings[ways] = self._recentring(ways)
        *first, last = self._recentrings[ways]
        last = last[: last.shape[0] // len(self) * kept]
        children = np.empty((kept * ways**self.d, coefficients.shape[1]))

        def fill(part: slice) -> None:
            if sparse.issparse(last) or first:
                own = last @ _through(first, coefficients[:, part])
                children[:, part] = own.reshape(len(children), -1)
            else:
                np.matmul(last, coefficients[:, part], out=children[:, part])

        in_threads(fill, chunks(coefficients.shape[1], len(self) * ways**self.d))
        return children.reshape(kept, -1)

    def halved(self, coefficients: Array, axis: int) -> Array:
        """Coefficients (J, n) on the lower and the upper half of one axis, shape (J, 2n)."""
        if axis not in self._halvings:
            self._halvings[axis] = self._along(axis, 2)
        return _through([self._halvings[axis]], coefficients)

    def rows_of(self, fewer: Monomials) -> Indices:
        """Where some of these monomials stand."""
        return np.flatnonzero(self.powers.max(axis=1) < fewer.terms)[: len(fewer)]

    def _recentring(self, ways: int) -> list[Matrix]:
        matrices = [self._along(axis, ways) for axis in reversed(range(self.d))]
        if len(self) ** 2 * ways**self.d > FEW_ENTRIES:
            return matrices
        return [_through(matrices, np.eye(len(self))).reshape(-1, len(self))]

    def _along(self, axis: int, ways: int) -> Matrix:
        """The matrix whose row k·ways + w gives coefficient k on part w of one axis."""
        count, own = len(self), self.powers[:, axis]
        order = self.places.argsort()
        column, lost = runs(own + 1)
        row = order[self.places[order].searchsorted(self.places[column] - lost * self.terms**axis)]
        entries = shifts(self.terms, ways)[:, own[column] - lost, own[column]].T
        places = (row[:, None] * ways + np.arange(ways)).ravel(), column.repeat(ways)
        if count > FEW_MONOMIALS:
            return sparse.csr_array((entries.ravel(), places), shape=(count * ways, count))
        matrix = np.zeros((count * ways, count))
        matrix[places] = entries.ravel()
        return matrix


monomials = lru_cache(maxsize=128)(Monomials)


def _through(matrices: list[Matrix], coefficients: Array) -> Array:
    for matrix in matrices:
        coefficients = (matrix @ coefficients).reshape(len(coefficients), -1)
    return coefficients


@lru_cache(maxsize=128)
def shifts(terms: int, ways: int) -> Array:
    """At [w, k, j], the coefficient of t^k in ((centre of part w) + t/ways)^j."""
    binomials = np.array([[float(math.comb(j, k)) for j in range(terms)] for k in range(terms)])
    centres, powers = 2.0 * np.arange(ways) + 1 - ways, np.arange(terms)
    lost = np.maximum(powers - powers[:, None], 0)
    return binomials * centres[:, None, None] ** lost / float(ways) ** powers
