"""Information matrices restated in a basis in which they are well conditioned.

The products of regressors such as 1, x, x² are nearly dependent, and no change of units mends that.
So a matrix A that is linear in one measure gives way to W·A·Wᵀ, measured by an operator of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.evaluation import Evaluation, Sized, dense
from kr_cvx._geometry.domain import spread_points
from kr_cvx._modelling.terms import Measured, Term, nodes_of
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
class LinearMatrix:
    """A matrix as constant + z·slopes, flattened, where z holds one measure's terms."""

    terms: list[Term]
    constant: Array
    slopes: sparse.csr_array
    is_plain: bool  # Whether the matrix is one term, reshaped.
    most_measurements: ClassVar = 2500  # Of any other.

    @staticmethod
    def of(matrix: cp.Expression) -> LinearMatrix | None:
        """That of a matrix, if it is one."""
        terms = [node for node in nodes_of(matrix) if isinstance(node, Term)]
        is_linear = matrix.is_affine() and matrix.is_real() and not matrix.parameters()
        if not (is_linear and len(matrix.variables()) == 1 and terms):
            return None
        if not all(isinstance(term, Measured) for term in terms):
            return None
        if isinstance(matrix, cp.reshape) and matrix.order == "C" and matrix.args[0] is terms[0]:
            identity = sparse.eye_array(matrix.size, format="csr")
            return LinearMatrix(terms, np.zeros(matrix.shape), identity, is_plain=True)
        stops = np.cumsum([term.size for term in terms])
        if stops[-1] > LinearMatrix.most_measurements:
            return None

        def at(z: Array) -> Array:
            values = zip(terms, np.split(z, stops[:-1]), strict=True)
            known = {id(term): Sized(own, own, own) for term, own in values}
            return dense(Evaluation({}, known)(matrix).value)

        constant = at(np.zeros(stops[-1]))
        # A power of two that is so large that the constant takes no digit of the slopes.
        far = 2.0**300
        slopes = [((at(far * row) - constant) / far).ravel() for row in np.eye(stops[-1])]
        return LinearMatrix(terms, constant, sparse.csr_array(np.array(slopes)), is_plain=False)

    @cached_property
    def operator(self) -> Operator:
        return stack([term.definition for term in self.terms])


@dataclass(frozen=True)
class Whitening:
    """The congruence that turns a matrix into the identity at an evenly spread measure."""

    harmless: float = 100.0  # A lesser condition number, with a unit diagonal, is left as it is.
    hopeless: float = 1e14  # A larger one is that of a singular matrix.
    probes: int = 1000

    def of(self, matrix: cp.Expression) -> tuple[cp.Expression, Array] | None:
        """W·A·Wᵀ and the lower triangular W, if A is symmetric and worth it. Raises `Singular`."""
        linear = LinearMatrix.of(matrix)
        w = None if linear is None else self._factor(linear)
        if linear is None or w is None or (lower := self._lower_triangle(linear, w)) is None:
            return None
        entries = lower @ linear.terms[0].measure
        i, j = np.tril_indices(len(w))
        place = np.zeros(w.shape, dtype=int)
        place[i, j] = place[j, i] = np.arange(len(i))
        return cp.reshape(entries[place.ravel()], w.shape, order="C") + w @ linear.constant @ w.T, w

    def _lower_triangle(self, linear: LinearMatrix, w: Array) -> Operator | None:
        """That of W·A·Wᵀ less its constant. Inside a formula, W loses half as many digits."""
        formula = linear.terms[0].definition
        is_integral = isinstance(formula, FormulaOperator) and formula.shape == w.shape
        if is_integral and linear.is_plain and (inside := lower_triangle(formula, w)):
            return inside
        if linear.operator.size > linear.most_measurements:
            return None
        slopes = linear.slopes.toarray().reshape(-1, *w.shape)
        return Product((w @ slopes @ w.T)[:, *np.tril_indices(len(w))].T, linear.operator)

    def _factor(self, linear: LinearMatrix) -> Array | None:
        constant = linear.constant
        points = spread_points(linear.terms[0].measure.domain, self.probes)
        responses = dense(linear_map(linear.operator).respond(points, 0).matrix() @ linear.slopes)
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
