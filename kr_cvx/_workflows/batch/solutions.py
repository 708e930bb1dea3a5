"""Solve many problems."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

from kr_cvx._gridless.agcg import AGCG
from kr_cvx._problem import Problem
from kr_cvx._solution import Method, Solution, as_method
from kr_cvx._tables import printable
from kr_cvx._workflows.batch.jobs import Unfinished, as_executor, as_list, run_jobs
from kr_cvx._workflows.batch.report import Report, reason
from kr_cvx._workflows.solve import solve


@dataclass(frozen=True, eq=False, repr=False)
class Failure:
    """What `solve_many` returns in the place of a solution that it could not get.

    Attributes
    ----------
    index : int
        The problem's position in the batch.
    error : BaseException
        What was raised; a `KeyboardInterrupt` if Ctrl-C came first.
    traceback : str
        Where it was raised, also if that was on another machine.
    status : str
        Always "failed", so that any result can be asked for its status.

    Examples
    --------
    >>> import kr_cvx as kr, warnings
    >>> with warnings.catch_warnings(action="ignore"), kr.limits(scan_nodes=10):
    ...     (result,) = solve_many([kr.examples.experiment_1()])
    >>> result.status, type(result.error).__name__
    ('failed', 'TooLargeError')
    """

    index: int
    error: BaseException
    traceback: str
    status: ClassVar[str] = "failed"

    def __repr__(self) -> str:
        return printable(f"Failure(index={self.index}, error={self.error!r})")


def solve_many(
    problems: Iterable[Problem],
    method: Method = AGCG(),  # noqa: B008 (it is immutable)
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Solution | Failure]:
    """Solve independent problems, and keep the others if one fails or Ctrl-C is pressed.

    Parameters
    ----------
    problems : iterable of Problem
    method : AGCG or Grid
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to solve them; by default here, one after another. It is left open. Its workers
        use one BLAS thread each, obey the caller's `limits`, and send their warnings back.
    progress : bool
        Whether to count the finished problems on standard error.

    Returns
    -------
    list of Solution or Failure
        In the order of the problems. Failures come with a `RuntimeWarning`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> with ThreadPoolExecutor(2) as pool:
    ...     results = solve_many([kr.examples.experiment_1()] * 2, executor=pool)
    >>> [result.status for result in results]
    ['optimal', 'optimal']
    """
    batch = as_list("problems", problems, Problem)
    as_method(method)
    jobs = [partial(_solution_fields, problem, method) for problem in batch]
    outcomes = run_jobs(jobs, as_executor(executor), progress)

    results: list[Solution | Failure] = []
    report = Report("problem", "left as a Failure")
    for index, (problem, outcome) in enumerate(zip(batch, outcomes, strict=True)):
        report.add_warnings(outcome.warnings, [index])
        if outcome.error is None or outcome.value is not None:
            results.append(Solution(problem=problem, **outcome.value))
        else:
            results.append(Failure(index, outcome.error, outcome.traceback))
            report.add_failures(reason(outcome.error), [index])
    report.warn()
    return results


def _solution_fields(problem: Problem, method: Method) -> dict[str, Any]:
    """The solution less its problem, which the caller has already."""
    solution = solve(problem, method)
    values = {f.name: getattr(solution, f.name) for f in fields(solution) if f.name != "problem"}
    if solution.status == "interrupted":
        raise Unfinished(values)
    return values
