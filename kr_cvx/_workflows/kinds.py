"""What the workflows take: a problem or a model, and a method."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Protocol, TypeGuard, runtime_checkable

from kr_cvx._geometry.measure import Measure
from kr_cvx._problem import Problem
from kr_cvx._result.history import Callback
from kr_cvx._result.solution import Solution

if TYPE_CHECKING:
    from kr_cvx._modelling.model import Model


@runtime_checkable
class Method(Protocol):
    """A way to solve a problem."""

    def minimise(
        self, problem: Problem, start: Measure | None, progress: bool, callback: Callback | None
    ) -> Solution:
        """Solve, and report any shortfall in the solution's status."""


def as_method(method: object) -> Method:
    """Check that `method` is one."""
    if isinstance(method, type) or not isinstance(method, Method):
        raise ValueError(f"method must be AGCG(...) or Grid(...), not {method!r}")
    return method


def is_model(value: object) -> TypeGuard[Model]:
    """Whether it is a `Model`. There is none before its module has loaded CVXPY."""
    module = sys.modules.get("kr_cvx._modelling.model")
    return isinstance(value, getattr(module, "Model", ()))


def as_solvable(value: object, name: str = "problem") -> Problem | Model:
    """Check that it is a problem or a model."""
    if isinstance(value, Problem) or is_model(value):
        return value
    raise ValueError(f"{name} must be a Problem or a Model, not {type(value).__name__}")
