"""A convex model over measures."""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.internals import Perspective, renumber, set_dual_value
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._modelling.problems import Shortcut, recognised, restated
from kr_cvx._modelling.terms import Distance, Term, nodes_of
from kr_cvx._modelling.translation import Translation
from kr_cvx._modelling.variable import MeasureVariable, measures_in, variables_in
from kr_cvx._problem import Problem, as_problem
from kr_cvx._result.model_result import TOKEN, ModelResult, entries_of
from kr_cvx._result.status import Status

if TYPE_CHECKING:
    from kr_cvx._grid.grid import Grid
    from kr_cvx._result.history import Callback


class Model:
    """A convex CVXPY problem in which some unknowns are measures.

    Parameters
    ----------
    objective : cvxpy.Minimize or cvxpy.Maximize
    constraints : iterable of cvxpy.Constraint
        Both follow the DCP rules, and may mix ``operator @ m``, ``m.mass`` and
        ``norm(m - reference)`` with ordinary variables and parameters.

    Notes
    -----
    A model can be pickled and deep-copied. Its variables and constraints stay keys of its results.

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
        listed = list({id(each): each for each in listed}.values())
        self._objective = objective
        self._constraints = listed
        self._shortcut: Shortcut | None = None
        self._translation: Translation | None = None  # The last, if the model has parameters.
        _check_rules(objective, listed)
        _check_unknowns(self._nodes())
        norms = [node for node in self._nodes() if isinstance(node, Distance)]
        _give_tokens([*self.measures, *variables_in(self._nodes()), *listed, *norms])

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
        """The objective, as it was given."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A copy of the list, with each constraint once."""
        return list(self._constraints)

    @property
    def measures(self) -> tuple[MeasureVariable, ...]:
        """The measure variables, in the order in which they occur."""
        return tuple(measures_in(self._nodes()))

    def solve(
        self,
        method: AGCG | Grid = AGCG(),  # noqa: B008 (it is immutable)
        start: object = None,
        *,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> ModelResult:
        """Solve, and fill in the variables' ``value`` and the constraints' ``dual_value``.

        This is `kr_cvx.solve`, which describes the arguments.
        """
        from kr_cvx._workflows.solve import solve_and_warn

        return solve_and_warn(self, method, start, progress, callback)

    def _nodes(self) -> list[Any]:
        return list(nodes_of([self._objective, *self._constraints]))

    def __copy__(self) -> Model:
        twin = Model(self._objective, self._constraints)
        twin._shortcut = self._shortcut
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_translation": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        nodes = self._nodes()
        inner = nodes_of([node.f for node in nodes if isinstance(node, Perspective)])
        renumber([*nodes, *inner, *cp.Problem(self._objective, self._constraints).parameters()])

    def __repr__(self) -> str:
        return f"Model({self.objective}, {len(self.constraints)} constraints)"


def translated(model: Model) -> tuple[Translation, Shortcut | None]:
    """A model's parts at its parameters' present values, and the problem that it is, if any."""
    parameters = cp.Problem(model.objective, model.constraints).parameters()
    _check_constants([*model._nodes(), *parameters])
    last = model._translation
    translation = last.renewed() if last else Translation(model.objective, model.constraints)
    if parameters:
        model._translation = translation
    return translation, model._shortcut or recognised(translation)


def fill_in(model: Model, result: ModelResult) -> None:
    """Give a model's variables and constraints the values of its result.

    If it has no optimum they lose theirs, as in CVXPY. A stop with nothing leaves them.
    """
    entries = entries_of(result)
    if not entries.measures and result.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        return
    for measure in model.measures:
        measure.value = result[measure] if entries.measures else None
    for variable in variables_in(model._nodes()):
        variable.save_value(np.array(result[variable]) if entries.measures else None)
    for constraint in model.constraints:
        set_dual_value(constraint, result[constraint] if entries.measures else None)


def _give_tokens(parts: list[Any]) -> None:
    """Mark each part, unless it has a mark that no other has, as a deep copy of it would."""
    taken: dict[str, int] = {}
    for part in parts:
        token = getattr(part, TOKEN, None)
        if token is None or taken.get(token, id(part)) != id(part):
            token = uuid.uuid4().hex
            setattr(part, TOKEN, token)
        taken[token] = id(part)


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


def _check_unknowns(nodes: list[Any]) -> None:
    for node in nodes:
        if isinstance(node, Perspective) and any(
            isinstance(each, Term) for each in nodes_of(node.f)
        ):
            raise ValueError(
                f"perspective cannot take {node.f}, which holds a measure; equate the measure's "
                "term with an ordinary variable, and give it that"
            )
        is_integer = isinstance(node, cp.Variable) and (
            node.attributes["integer"] or node.attributes["boolean"]
        )
        if is_integer or isinstance(node, cp.constraints.FiniteSet):
            raise ValueError("the model has integer variables, so it is not convex; relax them")
    if not measures_in(nodes):
        raise ValueError("the model has no MeasureVariable; solve it with cvxpy.Problem")


def _check_constants(nodes: list[Any]) -> None:
    for leaf in nodes:
        if isinstance(leaf, cp.Parameter | cp.Constant):
            value: Any = leaf.value
            if value is None:
                raise ValueError(f"the parameter {leaf.name()} has no value; set its .value")
            if np.isnan(value.data if sparse.issparse(value) else value).any():
                raise ValueError("the model's data hold NaN; leave those measurements out")
