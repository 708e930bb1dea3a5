"""The accelerated generalised conditional gradient method."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from kr_cvx._arrays import as_count, as_positive, set_fields
from kr_cvx._certificate.certify import Assessment
from kr_cvx._certificate.search import Findings, Search
from kr_cvx._gridless.continuation import ease_in
from kr_cvx._gridless.conversion import actual_fit, initial_mixture, to_solution, unfitted
from kr_cvx._gridless.iterate import Iterate, Task
from kr_cvx._gridless.merging import merge_twins
from kr_cvx._gridless.run import Run
from kr_cvx._gridless.sliding import slide
from kr_cvx._gridless.weights import fit_weights
from kr_cvx._limits import OutOfTime, check_time, time_limit
from kr_cvx._operators.base import check_responses
from kr_cvx._problem import Problem
from kr_cvx._solution import Solution, history_of

# An atom that violates by this share of the tolerance hardly lowers the objective, but it can take
# much mass from another. If the lines weigh far more than the objective, it can also leave a gap
# above the tolerance. So the last step is repeated, up to a few times, while such an atom is left.
NEAR_TIE, REPEATS = 1e-2, 3
# Most problems end within a few steps. After those, a slide that does not gain many times as much
# as the step's insertion did is not worth its cost, and the next few steps go without one.
TRIAL_STEPS, WORTHWHILE, PAUSE = 6, 10, 20
UNREALISED = 1e-7  # The share of an "optimal" objective that rounding the masses may add.


@dataclass(frozen=True)
class AGCG:
    """Solve without a grid: insert violating atoms, fit their masses, and slide them.

    Parameters
    ----------
    tol : float
        It stops when the violation is at most this, after an exact solve for the masses.
    sliding : bool
        Whether atoms move after they are inserted.
    insert_all : bool
        Whether a step inserts every violator, or only the worst.
    proof : bool, optional
        Whether to end with a proof. By default it does in 1D and 2D.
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
            if not isinstance(getattr(self, name), bool | np.bool_ | None):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")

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

    @property
    def _name(self) -> str:
        if self.sliding or self.insert_all:
            return "AGCG" if self.sliding else "AGCG(sliding=False)"
        return "AGCG.paper"

    def _solve(self, problem: Problem, start: Solution | None, progress: bool) -> Solution:
        _check_has_minimiser(problem)
        check_responses(problem.operator, 2 * len(problem.reference), 2)  # A move for each line.
        run = Run(unfitted(problem, initial_mixture(problem, start)), progress)
        task = Task(problem, self.tol, problem._blurred_reference)
        try:
            with time_limit(self.time_limit, since=run.began):
                status = self._iterate(task, run)
        except OutOfTime:
            status = "time limit"
        except KeyboardInterrupt:
            status = "interrupted"
        run.close(problem)
        return to_solution(
            problem,
            run.iterate,
            status=status,
            method=self._name,
            tol=self.tol,
            history=history_of(run.rows),
            certificate=run.certificate,
        )

    def _iterate(self, task: Task, run: Run) -> str:
        problem, search = task.problem, Search(task.problem, self.density)
        run.advance(fit_weights(task, run.iterate))
        repeats = REPEATS if self.sliding else 0
        while True:
            iterate = run.iterate
            findings = search(iterate.dual(problem), accuracy=1e-2 if self.insert_all else 1e-9)
            if repeats and NEAR_TIE * self.tol < findings.violation <= self.tol:
                repeats -= 1
                self._improve(task, run, search, findings)
                continue
            assessment = Assessment(findings, iterate.fitted, iterate.objective(problem))
            run.record(assessment)
            if max(findings.violation, iterate.residual) <= self.tol:
                actual = actual_fit(problem, iterate)
                stored = Assessment(findings, actual.fitted, actual.objective(problem))
                run.certificate, findings = stored.certificate(self.proof, self.tol)
                run.revise(run.certificate)
                if findings.violation <= self.tol:
                    run.iterate = actual
                    return _verdict(problem, actual, findings)
            if len(run.rows) > self.max_iterations:
                return "iteration limit"
            if run.stalled():
                return "stalled"
            check_time()
            self._improve(task, run, search, findings)

    def _improve(self, task: Task, run: Run, search: Search, findings: Findings) -> None:
        iterate, problem = run.iterate, task.problem
        if self.sliding and len(run.rows) == 1:
            for staged in ease_in(task, search, iterate, findings.violation):
                if staged.objective(problem) < run.iterate.objective(problem):
                    run.advance(staged)
        if run.iterate is iterate:
            violators = findings.violators(NEAR_TIE * self.tol)
            chosen = violators if self.insert_all else violators[:1]
            run.advance(fit_weights(task, iterate.with_atoms(chosen)))
        if self.sliding:
            _slide_if_worthwhile(task, run, iterate.objective(problem))


def _verdict(problem: Problem, iterate: Iterate, findings: Findings) -> str:
    """The status of an iterate in whose dual function no violator is left."""
    if findings.kinked:
        return "not smooth"
    # The test concerns u, which has more digits than any masses can realise.
    curvature = problem.loss.curvature(iterate.fitted)
    miss = iterate.u + problem.loss.gradient(iterate.fitted)
    lost = np.sum(miss[curvature > 0] ** 2 / curvature[curvature > 0]) / 2
    changed = iterate.mass[~iterate.atoms.stays].any()
    return "stalled" if changed and lost > UNREALISED * iterate.objective(problem) else "optimal"


def _slide_if_worthwhile(task: Task, run: Run, before_insertion: float) -> None:
    """Slide, unless the last slide gained little and inserting atoms still makes progress."""
    objective, step = run.iterate.objective(task.problem), len(run.rows)
    inserting = before_insertion - objective
    if step < run.next_slide and inserting > 1e-3 * task.tol * abs(objective):
        return
    run.advance(merge_twins(task, slide(task, run.iterate)))
    sliding = objective - run.iterate.objective(task.problem)
    if step >= TRIAL_STEPS and sliding < WORTHWHILE * inserting:
        run.next_slide = step + PAUSE


def _check_has_minimiser(problem: Problem) -> None:
    if problem.norm.beta == 0 and problem.norm.p == 1 and not problem.nonnegative:
        raise ValueError(
            "beta: with beta = 0 and p = 1 the signed problem may have no minimiser, because ever "
            "shorter dipoles approach a derivative; use beta > 0, p < 1, nonnegative=True or a Grid"
        )
