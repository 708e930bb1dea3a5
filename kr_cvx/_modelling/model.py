"""A convex model over measures, and the choice of how to solve it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.internals import Perspective
from kr_cvx._grid.grid import Grid
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._modelling.gridless import obstacle, solve_gridless
from kr_cvx._modelling.on_grid import solve_on_grid
from kr_cvx._modelling.translation import Translation, nodes_of
from kr_cvx._modelling.problems import Shortcut, recognised, restated
from kr_cvx._modelling.result import ModelResult
from kr_cvx._modelling.variable import Distance, MeasureVariable, Term
from kr_cvx._problem import Problem, as_problem
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread

REMEDIES = {
    "iteration limit": "raise max_iterations, or solve again to go on",
    "time limit": "raise time_limit, or solve again to go on",
    "interrupted": "solve again to go on",
    "stalled": "the conic solver could get no further, so read the gap, loosen tol, or check that "
    "the optimum is attained",
    "inaccurate": "the conic solver gave no accurate answer, so check that the optimum is attained",
    "not smooth": "an operator has kinks, at which the search cannot be trusted, so smooth it or "
    "use a Grid",
    "no feasible point found": "the constraints may be impossible to meet, so loosen them",
    "infeasible on the grid": "solve without a grid, or with other nodes",
}


class Model:
    """A convex CVXPY problem in which some unknowns are measures.

    Parameters
    ----------
    objective : cvxpy.Minimize or cvxpy.Maximize
    constraints : iterable of cvxpy.Constraint
        Both follow the DCP rules, and may mix ``operator @ m``, ``m.mass`` and
        ``norm(m - reference)`` with ordinary variables and parameters.

    Examples
    --------
    >>> import cvxpy as cp, kr_cvx as kr
    >>> blur = kr.Convolution(kr.Gaussian(1), range(11))
    >>> data = blur(kr.Measure([3.437], [2]))
    >>> m = kr.MeasureVariable(kr.Box(0, 10), nonneg=True)
    >>> change = kr.KRNorm(alpha=1, beta=0.1)(m - kr.Measure([3], [2]))
    >>> result = Model(cp.Minimize(change), [blur @ m == data]).solve()
    >>> result.proven, result[m].points.round(4)
    (True, array([[3.437]]))
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Iterable[cp.Constraint] = ()
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ValueError(
                "objective must be cvxpy.Minimize(...) or cvxpy.Maximize(...), "
                f"not {type(objective).__name__}"
            )
        listed = list(constraints) if isinstance(constraints, Iterable) else None
        if listed is None or not all(isinstance(each, cp.Constraint) for each in listed):
            raise ValueError(
                "constraints must be a list of CVXPY constraints, such as [m.mass <= 1]"
            )
        _check_rules(objective, listed)
        self._outline = Translation(objective, listed)
        self._shortcut: Shortcut | None = None
        _check_unknowns(self._outline)

    @classmethod
    def from_problem(cls, problem: Problem) -> Model:
        """The same problem as a model, whose `objective` and `measures` are a start to edit.

        Examples
        --------
        >>> import kr_cvx as kr
        >>> model = Model.from_problem(kr.examples.experiment_1())
        >>> (m,) = model.measures
        >>> round(Model(model.objective, [m.mass == 25]).solve().objective, 5)
        50.13962
        """
        objective, shortcut = restated(as_problem(problem))
        model = cls(objective)
        model._shortcut = shortcut
        return model

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._outline.original.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A copy of the list."""
        return self._outline.original.constraints

    @property
    def measures(self) -> tuple[MeasureVariable, ...]:
        """The measure variables, in the order in which they occur."""
        return tuple(slots.measure for slots in self._outline.slots)

    def solve(self, method: AGCG | Grid = AGCG(), *, progress: bool = False) -> ModelResult:  # noqa: B008
        """Solve, and fill in the variables' ``value`` and the constraints' ``dual_value``.

        Parameters
        ----------
        method : AGCG or Grid
            Without a grid, the solve starts from the measures' ``value``, if they have one.
        progress : bool
            Whether to report each round on standard error.

        Returns
        -------
        ModelResult
            With a `ConvergenceWarning` unless it is "optimal", "infeasible" or "unbounded".
        """
        outline = self._outline
        if not isinstance(method, AGCG | Grid):
            raise ValueError(f"method must be AGCG(...) or Grid(...), not {method!r}")
        _check_constants(outline)
        if isinstance(method, AGCG) and (reason := obstacle(outline)):
            raise ValueError(reason)
        with one_blas_thread(), memory_guard("the model", "solve it in parts"):
            if shortcut := self._shortcut or recognised(outline):
                result = shortcut.solve(outline, method, progress)
            elif isinstance(method, Grid):
                result = solve_on_grid(outline, method, progress)
            else:
                result = solve_gridless(outline, method, progress)
        if result.status in REMEDIES:
            message = f"{result.method} ended with status {result.status!r}"
            warnings.warn(f"{message}; {REMEDIES[result.status]}", ConvergenceWarning, stacklevel=2)
        return result

    def __repr__(self) -> str:
        return f"Model({self.objective}, {len(self.constraints)} constraints)"


def _check_rules(objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint]) -> None:
    """Refuse a model that the DCP rules do not show to be convex, by its smallest such part."""
    for part in (objective, *constraints):
        if not part.is_dcp():
            culprit = [node for node in nodes_of(part) if not node.is_dcp()][-1]
            raise ValueError(
                f"the model is not convex by the DCP rules, because of {culprit}; minimise only "
                "convex terms such as a norm, bound them only from above, and equate only affine "
                "ones"
            )


def _check_unknowns(outline: Translation) -> None:
    if not outline.slots:
        raise ValueError("the model has no MeasureVariable; solve it with cvxpy.Problem")
    for node in nodes_of([outline.original.objective, *outline.original.constraints]):
        if isinstance(node, Perspective) and any(isinstance(k, Term) for k in nodes_of(node.f)):
            raise ValueError(
                f"perspective cannot take {node.f}, which holds a measure; equate the measure's term "
                "with an ordinary variable, and give it that"
            )
    if outline.original.is_mixed_integer():
        raise ValueError("the model has integer variables, so it is not convex; relax them")
    for slots in outline.slots:
        for term in slots.terms if slots.measure.nonneg else ():
            if isinstance(term, Distance) and (term.definition[1].weights < 0).any():
                raise ValueError(
                    f"{term.name()}: the reference has negative weights; remove them, or use "
                    "nonneg=False"
                )


def _check_constants(outline: Translation) -> None:
    for leaf in (*outline.original.parameters(), *outline.original.constants()):
        value: Any = leaf.value
        if value is None:
            raise ValueError(f"the parameter {leaf.name()} has no value; set its .value")
        if np.isnan(value.data if sparse.issparse(value) else value).any():
            raise ValueError("the model's data hold NaN; leave those measurements out")
