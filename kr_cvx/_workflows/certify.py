"""The judge of anyone's candidate."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kr_cvx._duality import ProblemEvidence
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._problem import Problem, clipped, feasible
from kr_cvx._result.certificate import Certificate
from kr_cvx._result.model_result import ModelResult
from kr_cvx._result.solution import Solution
from kr_cvx._util.arrays import as_positive
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread
from kr_cvx._workflows.kinds import as_solvable

if TYPE_CHECKING:
    from kr_cvx._modelling.model import Model


def certify(
    problem: Problem | Model, measure: object, *, proof: bool | None = None, tol: float = 1e-10
) -> Certificate:
    """Bound how far a candidate, from any tool, is from the continuous optimum.

    Parameters
    ----------
    problem : Problem or Model
    measure : Measure, Solution, ModelResult or dict
        The candidate m itself, the reference included. Negative weights and points outside the
        domain are clipped, with a warning, if they are a solver's rounding.

        A problem's background is fitted here. For a model, ``{m: measure}`` gets the best ordinary
        variables, and its bound from solving the model. A `ModelResult` is evaluated anew, and its
        bound proven again from its duals, so the model may have been built anew in the same way.
    proof : bool, optional
        Whether to prove the bound, or only to estimate it by a search. By default it is proven
        up to 3D.
    tol : float
        About how much the proof may add to a problem's relative gap. A model's bound aims at its
        result's tolerance, or else at this or 1e-8, whichever is larger.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> import kr_cvx as kr
    >>> problem = kr.examples.experiment_1()
    >>> certificate = certify(problem, kr.solve(problem).measure)
    >>> certificate.rigorous, round(certificate.lower_bound, 6)
    (True, 25.24819)
    """
    as_positive("tol", tol)
    if isinstance(problem, Problem):
        candidate = measure.measure if isinstance(measure, Solution) else measure
        checked = feasible(problem, "measure", clipped(problem, candidate))
        return ProblemEvidence(problem, checked, None, proof, tol).certificate()
    as_solvable(problem)

    from kr_cvx._workflows.judging import certify_result, given_result

    with memory_guard("the model", "certify it in parts"), one_blas_thread():
        if isinstance(measure, ModelResult):
            return certify_result(problem, measure, proof)
        return given_result(problem, measure, "given", 0, proof, max(tol, AGCG.tol)).certificate
