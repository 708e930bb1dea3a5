"""CVXPY expressions evaluated at given values, and constraints judged by their own terms.

Nothing here reads or changes the value of a variable.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from scipy import sparse

from kr_cvx._cvxpy import internals
from kr_cvx._cvxpy.compiled import Values
from kr_cvx._cvxpy.cones import in_exponential, in_power, is_semidefinite, shrunk


@dataclass(frozen=True)
class Sized:
    """A value, the sum of the sizes of its terms, and the error that it cannot be rid of."""

    value: Any
    size: Any
    noise: Any


class Undefined(Exception):
    """An expression has no finite value, as on the edge of a function's domain."""


class Outside(Undefined):
    """An argument is clearly outside its function's domain."""


class Evaluation:
    """Expressions at the given `variables`, with `known` values for some nodes, by their `id()`.

    A constraint holds if each entry misses by at most the `tolerance` of its own terms. Inside a
    function that is not affine, such as a norm, terms may cancel up to their `rounding`.
    """

    tolerance = 1e-6
    rounding = 1e-10
    last_digits = 1e-5

    def __init__(self, variables: Values, known: Mapping[int, Sized]) -> None:
        self._variables = variables
        self._given = known
        self._known = dict(known)
        self._domains: list[cp.Constraint] = []  # They must live, or their ids would be used again.

    def __call__(self, node: Any) -> Sized:
        """The value of an expression. Raises `Undefined` if it has none."""
        if id(node) not in self._known:
            self._known[id(node)] = self._evaluated(node)
        return self._known[id(node)]

    def at_sizes(self, node: Any) -> Any:
        """About the value that an expression would have if no terms in it cancelled."""
        own = self(node)
        if node.is_affine():
            return own.size
        if id(node) in self._given:  # A distance. The masses count only with their last digits.
            return np.maximum(own.size, self.last_digits * own.noise / self.rounding)
        try:
            return np.maximum(own.size, np.abs(_applied(node, list(map(self.at_sizes, node.args)))))
        except Undefined:
            return own.size

    def meets(self, constraint: cp.Constraint) -> bool:
        """Whether a constraint holds. Raises `Undefined` if that cannot be told here."""
        return self._holds(constraint, leeway=1)

    def _holds(self, constraint: cp.Constraint, leeway: float) -> bool:
        sides = [self(side) for side in constraint.args]
        values = [dense(side.value) for side in sides]
        slacks = [leeway * dense(self.tolerance * side.size + side.noise) for side in sides]
        if isinstance(constraint, kinds.Equality):
            return bool(np.all(np.abs(values[0] - values[1]) <= slacks[0] + slacks[1]))
        if isinstance(constraint, kinds.Inequality):
            return bool(np.all((values[0] <= values[1]) | (values[0] - values[1] <= sum(slacks))))
        if isinstance(constraint, kinds.Zero):
            return bool(np.all(np.abs(values[0]) <= slacks[0]))
        if isinstance(constraint, kinds.NonNeg):
            return bool(np.all(values[0] >= -slacks[0]))
        if isinstance(constraint, kinds.PSD) and values[0].ndim == 2:
            matrix = (values[0] + values[0].conj().T) / 2
            return is_semidefinite(matrix, (slacks[0] + slacks[0].T) / 2)
        if isinstance(constraint, kinds.SOC):
            tails = np.atleast_1d(shrunk(values[1], slacks[1]))
            lengths = np.linalg.norm(tails, axis=constraint.axis if tails.ndim > 1 else 0)
            return bool(np.all(lengths <= values[0] + slacks[0]))
        if isinstance(constraint, kinds.ExpCone):
            return in_exponential(
                values[0], values[1], values[2], (slacks[0], slacks[1], slacks[2])
            )
        if isinstance(constraint, kinds.PowCone3D):
            share = np.broadcast_to(constraint.alpha.value, values[0].shape or (1,))
            bases = np.reshape([values[0] + slacks[0], values[1] + slacks[1]], (2, *share.shape))
            return in_power(bases, np.array([share, 1 - share]), shrunk(values[2], slacks[2]))
        raise Undefined

    def _evaluated(self, node: Any) -> Sized:
        if isinstance(node, cp.Variable):
            return self._exact(np.reshape(dense(self._variables[node.id]), node.shape, order="F"))
        if node.is_constant():
            return self._exact(node.value)
        # CVXPY evaluates these by setting variables, or by a solve.
        indirect = internals.Perspective | internals.SupportFunction
        if not isinstance(node, internals.Atom) or isinstance(node, indirect):
            raise Undefined
        parts = [self(each) for each in node.args]
        self._check_domain(node)
        value = _applied(node, [each.value for each in parts])
        if isinstance(node, internals.Imaginary):
            return Sized(value, parts[0].size, parts[0].noise)
        if isinstance(node, internals.AffineAtom):
            size = abs(_applied(node, [each.size for each in parts]))
            # A product's constant factor keeps its size.
            is_product = isinstance(node, internals.PRODUCTS)
            noises = [
                part.size if is_product and each.is_constant() else part.noise
                for each, part in zip(node.args, parts, strict=True)
            ]
            return Sized(value, size, abs(_applied(node, noises)))
        if node.is_nonneg() and (value < -np.abs(value).max() * self.rounding).any():
            raise Undefined  # Rounding has taken every digit, as in a singular matrix's inverse.
        try:
            nearby = _applied(
                node, [shrunk(dense(each.value), dense(each.noise)) for each in parts]
            )
        except Undefined:
            nearby = value
        return Sized(value, np.abs(value), np.abs(value - nearby))

    def _check_domain(self, atom: Any) -> None:
        """A formula such as 1/x has a value outside the domain of the convex function too."""
        constraints = internals.own_domain(atom)
        self._domains += constraints
        doubtful = [
            each
            for each in constraints
            if not self._holds(each, leeway=isinstance(each, kinds.Equality))
        ]
        if doubtful:
            raise Undefined if all(map(self.meets, doubtful)) else Outside

    def _exact(self, value: Any) -> Sized:
        size = abs(value)
        if not sparse.issparse(size):  # An infinite bound excuses nothing.
            size = np.where(np.isfinite(size), size, 0)
        return Sized(value, size, self.rounding * size)


def _applied(atom: Any, values: list[Any]) -> Any:
    """An atom's function at these arguments."""
    try:
        with np.errstate(all="ignore"):
            value = dense(atom.numeric(values))
    except (np.linalg.LinAlgError, ValueError):
        raise Undefined from None
    if np.isnan(value).any() or (
        np.isinf(value).any() and not isinstance(atom, internals.AffineAtom)
    ):
        raise Undefined
    return value


def dense(value: Any) -> Any:
    """One of CVXPY's values as an array."""
    return value.toarray() if sparse.issparse(value) else np.asarray(value)
