"""The settings of the gridless method, and the choice of its master."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.log import Log, reporting
from kr_cvx._gridless.loop import descend
from kr_cvx._gridless.newton.iterate import Mixture, Task
from kr_cvx._gridless.newton.masses import unfitted
from kr_cvx._gridless.newton.master import NewtonMaster, SlidingMaster, oracle_for, stopping_after
from kr_cvx._problem import Problem
from kr_cvx._result.core import Core
from kr_cvx._result.history import Callback
from kr_cvx._result.solution import Solution, account_of
from kr_cvx._result.status import Status, status_of
from kr_cvx._util.arrays import as_count, as_flag, as_positive, set_fields


@dataclass(frozen=True)
class AGCG:
    """Solve without a grid: insert violating atoms, fit their masses, and slide them.

    Parameters
    ----------
    tol : float
        It stops when the violation is at most this, after an exact solve for the masses. A model
        stops when its relative gap is.
    sliding : bool
        Whether atoms move after they are inserted.
    insert_all : bool
        Whether a step inserts every violator, or only the worst.
    proof : bool, optional
        Whether to end with a proof. By default it does up to 3D.
    density : float, optional
        The search's nodes to a resolution of the operator: 4 in 1D, 3 in 2D, 2 beyond.
    max_iterations : int
    time_limit : float, optional
        In seconds. At this limit or the last, and on Ctrl-C, the best iterate is returned with its
        true status and a warning.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> round(kr.solve(kr.examples.experiment_1(), AGCG(tol=1e-10)).objective, 9)
    25.248189948
    """

    tol: float = 1e-8
    sliding: bool = True
    _: KW_ONLY
    insert_all: bool = True
    proof: bool | None = None
    density: float | None = None
    max_iterations: int = 2000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        set_fields(self, tol=as_positive("tol", self.tol))
        set_fields(self, max_iterations=as_count("max_iterations", self.max_iterations, least=0))
        for name in ("density", "time_limit"):
            if getattr(self, name) is not None:
                set_fields(self, **{name: as_positive(name, getattr(self, name))})
        for name in ("sliding", "insert_all", "proof"):
            if getattr(self, name) is not None:
                as_flag(name, getattr(self, name))

    @classmethod
    def paper(
        cls,
        tol: float = 1e-8,
        *,
        proof: bool | None = None,
        max_iterations: int = 2000,
        time_limit: float | None = None,
    ) -> AGCG:
        """Algorithm 1 of Carioni, Iglesias and Walter: one atom a step, and no sliding."""
        limited = cls(tol, proof=proof, max_iterations=max_iterations, time_limit=time_limit)
        return replace(limited, sliding=False, insert_all=False)

    def minimise(
        self, problem: Problem, start: Measure | None, progress: bool, callback: Callback | None
    ) -> Solution:
        """The work behind `kr_cvx.solve` for a problem."""
        log = Log(reporting(callback) if progress else callback)
        master = newton_master(self, problem, start, self.tol, log)
        oracle = oracle_for(self.insert_all, self.proof)
        status = status_of(
            partial(descend, master, oracle, master.stopping, log), self.time_limit, log.began
        )
        if master.logged is not master.iterate:
            log.callback = None
            log.add(master.assess([]), math.nan)
        return self._solution(problem, master, status)

    def _solution(self, problem: Problem, master: NewtonMaster, status: Status) -> Solution:
        task = master.task
        certificate = master.certificate
        iterate = master.iterate.only(master.iterate.atoms.in_order())
        diracs, dipoles = iterate.atoms.change(iterate.mass)
        measure = task.pricing.measure_of(iterate.atoms, iterate.mass)
        objective = iterate.objective(task)
        if (
            status != Status.OPTIMAL
        ):  # The atoms of an early iterate need not be its cheapest account.
            parts = problem.norm.decompose(measure - problem.reference)
            diracs = parts.diracs
            dipoles = parts.dipoles
            objective = problem.loss(iterate.fitted) + parts.value
            certificate = certificate and replace(certificate, objective=objective)
        core = Core(
            status=status,
            method=agcg_name(self),
            tol=self.tol,
            iterations=master.log.iterations,
            objective=objective,
            history=master.log.history(),
            accounts=(account_of(problem, measure, diracs, dipoles, iterate.u),),
            proof=certificate or ProblemEvidence(problem, measure),
        )
        return Solution(core, problem, iterate.fitted, master.background)


def newton_master(
    method: AGCG, problem: Problem, start: Measure | None, tol: float, log: Log
) -> NewtonMaster:
    """The master with which a method solves a problem to the violation `tol`."""
    task = Task.of(problem, tol, method.density)
    if not task.pricing.has_minimiser:
        raise ValueError(
            "beta: with beta = 0 and p = 1 the signed problem may have no minimiser, because "
            "ever shorter dipoles approach a derivative; use beta > 0, p < 1, nonnegative=True "
            "or a Grid"
        )
    task.operator.check_memory(2 * len(problem.reference), 2)  # A move for each line.
    first = unfitted(task, Mixture.first(problem, start))
    kind = SlidingMaster if method.sliding else NewtonMaster
    return kind(task, first, stopping_after(method.max_iterations), log, method.insert_all)


def agcg_name(method: AGCG) -> str:
    """What a result calls this method."""
    if method.sliding or method.insert_all:
        return "AGCG" if method.sliding else "AGCG(sliding=False)"
    return "AGCG.paper"
