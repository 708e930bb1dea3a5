"""The result of a `Problem`."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._losses.losses import Poisson
from kr_cvx._problem import Problem, terms_of
from kr_cvx._result.core import Account, Result, Scene, core_of
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, as_array, as_points, set_fields


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """A measure, and how it differs from the reference.

    measure = reference + diracs + Σ mass·(δ_target − δ_source).

    Attributes
    ----------
    problem : Problem
    fitted : ndarray
        K m + B c, in the shape of the data.
    background : ndarray, shape (k,)
        c.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> solution = kr.solve(kr.examples.experiment_1())
    >>> len(solution.diracs), len(solution.dipoles), solution.proven
    (26, 4, True)
    """

    problem: Problem
    fitted: Array
    background: Array

    def __post_init__(self) -> None:
        fitted = as_array("fitted", self.fitted).reshape(self.problem.loss.data.shape)
        set_fields(self, fitted=fitted, background=as_array("background", self.background))

    @property
    def measure(self) -> Measure:
        """m itself, the reference included."""
        return self._core.accounts[0].measure

    @property
    def diracs(self) -> Measure:
        """What appeared (+) and vanished (−)."""
        return self._core.accounts[0].diracs

    @property
    def dipoles(self) -> Dipoles:
        """What moved."""
        return self._core.accounts[0].dipoles

    def dual(self, points: ArrayLike) -> Array:
        """The dual function q = −K*∇F at points of shape (n,) or (n, d); shape (n,)."""
        return self.__kr_scene__().dual(as_points("points", points, self.problem.domain.dimension))

    def __kr_norms__(self) -> list[KRNorm]:
        return [self.problem.norm]

    def __kr_scene__(self, measure: object = None) -> Scene:
        if measure is not None:
            raise ValueError("measure: a Solution has only one; leave it out")
        problem = self.problem
        fitted = self.fitted.ravel()
        if isinstance(problem.loss, Poisson):
            fitted = fitted + problem.loss.level.ravel()
        pricing = terms_of(problem).pricing
        return Scene(
            self._core.accounts[0], pricing, problem.operator, problem.loss.data.ravel(), fitted
        )


def account_of(
    problem: Problem, measure: Measure, diracs: Measure, dipoles: Dipoles, u: Array
) -> Account:
    """That of a problem's measure. u is −∇F at its fit."""
    operator = terms_of(problem).operator
    return Account(
        "m",
        measure,
        problem.reference,
        diracs,
        dipoles,
        u,
        1.0,
        operator.resolution,
        operator.tabulated,
    )


def dual_vector(solution: Solution) -> Array:
    """u = −∇F at the solution's fit, shape (m,), to more digits than `fitted` would give."""
    return core_of(solution).accounts[0].u


def as_solution(solution: object, name: str = "solution") -> Solution:
    """Check that `solution` is one."""
    if not isinstance(solution, Solution):
        remedy = "its .solution" if hasattr(solution, "solution") else "what kr_cvx.solve returns"
        raise ValueError(f"{name} must be a Solution, not {type(solution).__name__}; pass {remedy}")
    return solution
