"""The norm as a CVXPY atom."""

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kr_cvx._cvxpy.flows import Program, norm_program
from kr_cvx._cvxpy.internals import REWRITES, Atom, note_inequalities
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._transport import KRNorm
from kr_cvx._transport.arcs import estimate_arcs
from kr_cvx._util.arrays import Array, as_array, as_points
from kr_cvx._util.limits import check_size, current_limits

# Its cost, its two ends and its sign.
_ENTRIES_PER_ARC = 4


def kr_norm(points: ArrayLike, weights: cp.Expression | ArrayLike, norm: KRNorm) -> cp.Expression:
    """The norm of the measure with these weights on these points, as a CVXPY expression.

    It is convex, non-negative and piecewise linear, and follows the DPP rules. Its ``value`` is
    the exact norm of the weights' value, and its ``grad`` is a subgradient.

    Parameters
    ----------
    points : array_like, shape (n,) or (n, d)
        Fixed. The weights of exactly equal points add up.
    weights : cvxpy.Expression or array_like, shape (n,)
        Real and affine.
    norm : KRNorm

    Examples
    --------
    The cheapest way to put a unit of mass at 0.5, when there is one at 0:

    >>> import cvxpy as cp
    >>> m = cp.Variable(2)
    >>> change = kr_norm([0, 0.5], m - [1, 0], KRNorm(alpha=1, beta=0.25))
    >>> print(f"{cp.Problem(cp.Minimize(change), [m[1] == 1]).solve('CLARABEL'):.4f}")
    0.7500
    """
    if isinstance(points, cp.Expression):
        raise ValueError("points must be fixed numbers; the norm is convex only in the weights")
    where = as_points("points", points)
    if not len(where):
        raise ValueError("points is empty; give at least one point")
    if not isinstance(norm, KRNorm):
        raise ValueError(f"norm must be a KRNorm, not {type(norm).__name__}; use KRNorm(alpha)")
    return KRNormAtom(_as_weights(weights, len(where)), where, norm.alpha, norm.beta, norm.p)


def _as_weights(weights: cp.Expression | ArrayLike, count: int) -> cp.Expression:
    if isinstance(weights, list | tuple) and any(isinstance(w, cp.Expression) for w in weights):
        weights = cp.hstack(weights)
    if not isinstance(weights, cp.Expression):
        weights = cp.Constant(as_array("weights", weights))
    if weights.is_complex():
        raise ValueError("weights is complex; pass its real and imaginary parts separately")
    if (weights.shape or (1,)) != (count,):
        raise ValueError(
            f"weights must have shape ({count},), one for each of the points, not {weights.shape}; "
            "flatten it in the order of the points"
        )
    return weights if weights.shape else cp.reshape(weights, (1,), order="C")


class KRNormAtom(Atom):
    """What `kr_norm` returns. CVXPY copies an atom as ``type(atom)(*args, *get_data())``."""

    def __init__(
        self, weights: cp.Expression, points: Array, alpha: float, beta: float, p: float
    ) -> None:
        self.points, self.norm = points, KRNorm(alpha, beta, p)
        super().__init__(weights)

    def get_data(self) -> Any:
        """All that defines the atom: CVXPY merges atoms that agree in this and their argument."""
        return [self.points, self.norm.alpha, self.norm.beta, self.norm.p]

    def name(self) -> str:
        return f"kr_norm(<{len(self.points)} points>, {self.args[0].name()}, {self.norm})"

    def numeric(self, values: list[Array]) -> np.float64:
        return np.float64(self.norm(Measure(self.points, np.ravel(values[0]))))

    def _grad(self, values: list[Array]) -> list[sparse.csc_array]:
        potential = self.norm.decompose(Measure(self.points, np.ravel(values[0]))).potential
        _, group = distinct_points(self.points)
        return [sparse.csc_array(potential[group, None])]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def is_pwl(self) -> bool:
        return self.args[0].is_pwl()


def _canonicalise(
    expr: KRNormAtom, args: list[cp.Expression], solver_context: object = None
) -> Program:
    _check_size(expr.points, Cost.of(expr.norm))
    return norm_program(expr.points, args[0], Cost.of(expr.norm))


def _check_size(points: Array, norm: Cost) -> None:
    """An arc takes far more memory in CVXPY than in the flow engine, so the grid's limit holds."""
    on_chain = points.shape[1] == 1 and norm.is_linear
    if not on_chain and _ENTRIES_PER_ARC * len(points) ** 2 > current_limits()["grid_entries"]:
        entries = _ENTRIES_PER_ARC * estimate_arcs(points, points, norm)
        remedy = "use fewer points or a shorter reach (lower alpha)"
        check_size("grid_entries", entries, "the linear program of kr_norm", remedy)


REWRITES[KRNormAtom] = _canonicalise
note_inequalities(KRNormAtom)
