"""Tables over the monomials of a polynomial, which turn its coefficients into bounds."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import Array, Indices, Matrix, runs

FEW_MONOMIALS = 64  # Up to these, a dense matrix is the faster one.


class Monomials:
    """The monomials in d variables up to a total degree, with fewer than `terms` powers of each.

    They are sorted by degree: 1, then the d variables, and so on.
    """

    def __init__(self, terms: int, degree: int, d: int) -> None:
        self.terms, self.degree, self.d = terms, degree, d
        self._recentrings: dict[int, list[Matrix]] = {}
        powers = np.indices([terms] * d).reshape(d, -1).T
        total = powers.sum(axis=1)
        # The place of each among the coefficients of `Patches`.
        self.places = np.lexsort((-np.arange(len(total)), total))[: np.sum(total <= degree)]
        self.powers: Indices = powers[self.places]
        self.degrees: Indices = total[self.places]
        self.weights: Array = 1.0 + self.degrees  # They bound a monomial and its slope.
        self.square = (self.powers == 2).T.argmax(axis=1)
        self.quadratics = math.comb(d + 2, 2)  # How many have at most the second degree.

    def up_to(self, degree: int) -> Monomials:
        return monomials(min(self.terms, degree + 1), degree, self.d)

    @cached_property
    def bounds(self) -> Array:
        """Rows that add up the coefficients' sizes.

        They give all terms; those beyond the second degree; for each axis half of the cross terms
        that hold it; and for each axis the largest derivative of those beyond the second degree.
        """
        higher, cross = self.degrees > 2, (self.degrees == 2) & (self.powers.T == 1)
        return np.vstack([np.ones(len(higher)), higher, cross / 2, self.powers.T * higher])

    @cached_property
    def corners(self) -> Array:
        """The corners of [−1, 1]^d, shape (2^d, d)."""
        return 2.0 * np.indices([2] * self.d).reshape(self.d, -1).T - 1

    @cached_property
    def corner_slopes(self) -> Array:
        """The gradient of the terms up to the second degree at each corner: (2^d·d, quadratics)."""
        powers, corners = self.powers[: self.quadratics], self.corners
        values = (corners[:, None] ** powers).prod(axis=2)
        return (values[:, None] * powers.T * corners[..., None]).reshape(-1, len(powers))

    def recentred(self, coefficients: Array, ways: int) -> Array:
        """Coefficients (J, n) on the `ways` parts of each axis, with shape (J, ways^d, n)."""
        if ways not in self._recentrings:
            self._recentrings[ways] = [self._recentring(axis, ways) for axis in range(self.d)]
        for matrix in self._recentrings[ways][::-1]:
            coefficients = (matrix @ coefficients).reshape(len(coefficients), -1)
        return coefficients.reshape(len(coefficients), ways**self.d, -1)

    def _recentring(self, axis: int, ways: int) -> Matrix:
        """The matrix whose row k·ways + w gives coefficient k on part w of one axis."""
        count, own = len(self.places), self.powers[:, axis]
        number = np.empty(self.terms**self.d, dtype=np.intp)
        number[self.places] = np.arange(count)
        column, lost = runs(own + 1)
        row = number[self.places[column] - lost * self.terms ** (self.d - 1 - axis)]
        entries = _shifts(self.terms, ways)[own[column], lost]
        places = (row[:, None] * ways + np.arange(ways)).ravel(), column.repeat(ways)
        if count > FEW_MONOMIALS:
            return sparse.csr_array((entries.ravel(), places), shape=(count * ways, count))
        matrix = np.zeros((count * ways, count))
        matrix[places] = entries.ravel()
        return matrix


monomials = lru_cache(maxsize=128)(Monomials)


def _shifts(terms: int, ways: int) -> Array:
    """At [j, l, w], the coefficient of t^(j − l) in ((centre of part w) + t/ways)^j."""
    binomials = np.array([[float(math.comb(j, k)) for k in range(terms)] for j in range(terms)])
    centres, powers = 2.0 * np.arange(ways) + 1 - ways, np.arange(terms)
    return binomials[..., None] * centres ** powers[:, None] / float(ways) ** powers[:, None, None]
