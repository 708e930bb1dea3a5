"""Polynomials that enclose a function on small cells. The proof of optimality works on these."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kr_cvx._arrays import EPS, Array


@dataclass(frozen=True)
class Patches:
    """A function f on n cells: f(centre + half·t) = Σ coefficients[j]·t^j + R(t) on [−1, 1]^d.

    `coefficients` has shape (n, terms, ..., terms). `error`, of shape (n,), bounds |R|, and also
    the first and second derivatives of R along any v with |v|∞ ≤ 1.
    """

    coefficients: Array
    error: Array

    @staticmethod
    def concatenate(parts: list[Patches]) -> Patches:
        """Join patches that have the same number of terms."""
        return Patches(
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.error for part in parts]),
        )


@dataclass(frozen=True)
class Series:
    """Truncated Taylor series of many functions of one variable t in [−1, 1].

    In the norm Σ (1 + j)²·|aⱼ|, `size` bounds each whole series, and `error` what separates it
    from `coefficients` (shape (terms, ...)): the tail and the rounding. That norm bounds a
    function with two derivatives, and multiplies across axes.
    """

    coefficients: Array
    size: Array
    error: Array


def product_bounds(factors: list[Series]) -> tuple[Array, Array]:
    """Size and error of the product of one series per axis."""
    size, error = factors[0].size, factors[0].error
    for factor in factors[1:]:
        error = error * (factor.size + factor.error) + size * factor.error
        size = size * factor.size
    return size, error


def sum_error(u: Array, slack: Array, size: Array, error: Array) -> Array:
    """The error of Σ uᵢ·seriesᵢ over the last axis, if each uᵢ is only known to within `slack`."""
    rounding = (size.shape[-1] + 8) * EPS
    return np.sum(np.abs(u) * (error + rounding * (size + error)) + slack * size, axis=-1)
