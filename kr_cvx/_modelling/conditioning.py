"""Information matrices restated in a basis in which they are well conditioned.

The products of regressors such as 1, x, x² are nearly dependent, and no change of units mends that.
So a matrix A that is linear in one measure gives way to W·A·Wᵀ, measured by an operator of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_triangular

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.evaluation import Evaluation, Sized
from kr_cvx._geometry.domain import spread_points
from kr_cvx._modelling.variable import Measured, Term, nodes_of
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.compose import Product, stack
from kr_cvx._operators.formulas import FormulaOperator, lower_triangle
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class Conditioned:
    """Expressions or constraints, and whether a matrix in them is singular beyond mending."""

    parts: list[Any]
    is_singular: bool


class Singular(Exception):
    """Rounding makes a matrix singular even at an evenly spread measure."""


def conditioned(parts: list[Any]) -> Conditioned:
    """The same, with equal functions in place of the ill-conditioned ones."""
    swaps = {}
    is_singular = False
    for node in nodes_of(parts):
        if isinstance(node, internals.LogDet | internals.TraceOfInverse | internals.MatrixFraction):
            try:
                if whitened := Whitening().of(node.args[-1]):
                    swaps[id(node)] = _restated(node, *whitened)
            except Singular:
                is_singular = True
    return Conditioned([part.tree_copy(swaps) for part in parts] if swaps else parts, is_singular)


def _restated(node: Any, matrix: cp.Expression, w: Array) -> cp.Expression:
    if isinstance(node, internals.LogDet):
        return cp.log_det(matrix) - 2 * np.log(np.diag(w)).sum()
    numerator = w @ node.args[0] if isinstance(node, internals.MatrixFraction) else w
    return cp.matrix_frac(numerator, matrix)


@dataclass(frozen=True)
class Whitening:
    """The congruence that turns a matrix into the identity at an evenly spread measure."""

    harmless: float = 100.0  # A lesser condition number, with a unit diagonal, is left as it is.
    hopeless: float = 1e14  # A larger one is that of a singular matrix.
    probes: int = 1000
    most_measurements: int = 2500

    def of(self, matrix: cp.Expression) -> tuple[cp.Expression, Array] | None:
        """W·A·Wᵀ and the lower triangular W, if A is symmetric and worth it. Raises `Singular`."""
        terms = [node for node in nodes_of(matrix) if isinstance(node, Term)]
        is_plain = matrix.is_affine() and matrix.is_real() and not matrix.parameters()
        if not (is_plain and len(matrix.variables()) == 1 and terms):
            return None
        if not all(isinstance(term, Measured) for term in terms):
            return None
        operator = stack([term.definition for term in terms])
        if operator.size > self.most_measurements:
            return None
        constant, slopes = _coefficients(matrix, terms)
        w = self._factor(constant, slopes, operator, terms[0])
        if w is None:
            return None
        i, j = np.tril_indices(len(w))
        whitened = _whitened_formula(slopes, terms, w)
        entries = (whitened or Product((w @ slopes @ w.T)[:, i, j].T, operator)) @ terms[0].measure
        place = np.zeros(w.shape, dtype=int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return cp.reshape(entries[place.ravel()], w.shape, order="C") + w @ constant @ w.T, w

    def _factor(
        self, constant: Array, slopes: Array, operator: Operator, term: Term
    ) -> Array | None:
        points = spread_points(term.measure.domain, self.probes)
        responses = linear_map(operator).respond(points, 0).matrix() @ slopes.reshape(
            len(slopes), -1
        )
        each = constant + responses.reshape(-1, *constant.shape)
        mean = each.mean(axis=0)
        if not (np.diag(mean) > 0).all():
            return None
        scale = np.diag(mean) ** -0.5
        # CVXPY's functions of a matrix also ask that it be symmetric.
        if not np.allclose(scale[:, None] * (each - each.mT) * scale, 0, atol=1e-9):
            return None
        balanced = scale[:, None] * mean * scale
        values = np.linalg.eigvalsh(balanced)
        if self.hopeless * abs(values[0]) <= values[-1]:
            raise Singular
        if not self.harmless * values[0] < values[-1] or values[0] < 0:
            return None
        return solve_triangular(np.linalg.cholesky(balanced), np.diag(scale), lower=True)


def _whitened_formula(slopes: Array, terms: list[Term], w: Array) -> Operator | None:
    """The lower triangle of W·A·Wᵀ with W inside the formula, if A is one integral as it stands."""
    formula = terms[0].definition
    if not isinstance(formula, FormulaOperator) or len(terms) > 1 or formula.shape != w.shape:
        return None
    is_plain = np.array_equal(slopes.reshape(formula.size, -1), np.eye(formula.size))
    return lower_triangle(formula, w) if is_plain else None


def _coefficients(matrix: cp.Expression, terms: list[Term]) -> tuple[Array, Array]:
    """C and S such that the matrix is C + Σ zₖ·S[k], where z holds the terms' values."""
    stops = np.cumsum([term.size for term in terms])

    def at(z: Array) -> Array:
        values = zip(terms, np.split(z, stops[:-1]), strict=True)
        known = {id(term): Sized(own, own, own) for term, own in values}
        return Evaluation({}, known)(matrix).value

    constant = at(np.zeros(stops[-1]))
    # A power of two that is so large that the constant takes no digit of the slopes.
    far = 2.0**300
    return constant, np.array([(at(far * row) - constant) / far for row in np.eye(stops[-1])])
