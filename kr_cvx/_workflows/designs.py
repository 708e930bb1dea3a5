"""A D-optimal design solved by its own master. The answer is judged in the user's expressions.

Importing it loads CVXPY.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter

from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, agcg_name
from kr_cvx._gridless.determinant import Allocation, DesignMaster
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.loop import Stopping, descend
from kr_cvx._gridless.variants.base import ShadowPrices
from kr_cvx._modelling.designs import DesignModel
from kr_cvx._modelling.results import accounts_for, entries_for
from kr_cvx._modelling.translation import Translation
from kr_cvx._pricing.oracle import AtomOracle
from kr_cvx._result.certificate import Bound, Certificate, Evidence
from kr_cvx._result.core import Core
from kr_cvx._result.history import History, history_of
from kr_cvx._result.model_result import ModelResult
from kr_cvx._result.status import Status, status_of
from kr_cvx._util.threads import one_blas_thread
from kr_cvx._workflows.reduced import STOPS, Standing


@dataclass(frozen=True)
class DesignEvidence:
    """A design whose bound is yet to be proven, from its own variance function."""

    standing: Standing
    allocation: Allocation | None
    proof: bool | None
    tol: float

    def certificate(self) -> Certificate:
        own = self.allocation
        if own is None:
            return self.standing.certificate(Bound(-math.inf, "its matrix is singular"))
        oracle = AtomOracle(self.proof)
        with one_blas_thread():
            (prices,) = oracle.search([own.dual])
            demand = own.demand(max(own.allowed(self.tol), 1e-3 * prices.violation))
            return self.standing.certificate(own.bound(oracle.prove([prices], [demand])[0]))


def solve_design(
    model: Translation, found: DesignModel, method: AGCG, start: Measure | None, log: Log
) -> ModelResult | None:
    """The result, or None if the model needs the general method after all."""
    master, status = _descended(found, method, start, log)
    if master.iterate is None or status == Status.STALLED:
        return None
    measure = master.iterate.measure
    result = _result(
        model, found, master, measure, status, method, agcg_name(method), log.history()
    )
    is_closed = master.bound and master.iterate.closes(master.bound, method.tol)
    return result if status in STOPS or (is_closed and math.isfinite(result.objective)) else None


def given_design(
    model: Translation, found: DesignModel, method: AGCG, given: Measure, name: str, seconds: float
) -> ModelResult | None:
    """Anyone's measure as a result, with the bound and the duals of a solve; or else None."""
    master, status = _descended(found, method, given, Log())
    if status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    standing = Standing.of(model, found.scale, given, [])
    if master.bound is None or not standing.candidate.is_feasible:
        return None
    value = standing.candidate.value / abs(found.scale.factor)
    history = history_of([(value, math.nan, math.nan, len(given), seconds)])
    return _result(model, found, master, given, Status.GIVEN, method, name, history)


def certify_design(
    model: Translation, found: DesignModel, measure: Measure, proof: bool | None, tol: float
) -> Certificate:
    """The objective at a result's measure, and the bound from its variance function."""
    own = Allocation.of(found.design, measure.points, measure.weights) if len(measure) else None
    return DesignEvidence(
        Standing.of(model, found.scale, measure, []), own, proof, tol
    ).certificate()


def _descended(
    found: DesignModel, method: AGCG, start: Measure | None, log: Log
) -> tuple[DesignMaster, Status]:
    master = DesignMaster(found.design, method.tol, start)
    if not (method.sliding and method.insert_all):
        return master, Status.STALLED
    if method.density is not None:
        pricing = replace(found.design.pricing, density=method.density)
        master.design = replace(found.design, pricing=pricing)
    stopping = Stopping(method.max_iterations, 10, method.tol, 0.5, attrgetter("gap"))

    def work() -> Status:
        return descend(master, AtomOracle(method.proof), stopping, log)

    return master, status_of(work, method.time_limit, log.began)


def _result(
    model: Translation,
    found: DesignModel,
    master: DesignMaster,
    measure: Measure,
    status: Status,
    method: AGCG,
    name: str,
    steps: History,
) -> ModelResult:
    assert master.iterate is not None
    standing = Standing.of(model, found.scale, measure, [])
    proof: Certificate | Evidence
    if master.bound is None:
        proof = DesignEvidence(standing, master.iterate, method.proof, method.tol)
    else:
        proof = standing.certificate(master.bound)
    # The mass has no cost, so its constraint holds q down.
    u = master.iterate.dual.u.copy()
    u[-1] -= 1
    duals = ShadowPrices(u, 0.0).times(
        abs(found.scale.factor) * found.design.side / found.design.mass
    )
    candidate = standing.candidate
    core = Core(
        status=status,
        method=name,
        tol=method.tol,
        iterations=len(steps.objective) - 1,
        objective=model.sign * (candidate.value if candidate.is_feasible else math.inf),
        history=found.scale.history(steps),
        accounts=accounts_for(model, [measure], [duals.u], [duals.price]),
        proof=proof,
    )
    entries = entries_for(model, core.accounts, [], [found.total.dual(duals)])
    return ModelResult(core, entries, model.settings([measure], []))
