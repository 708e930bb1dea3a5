"""Many problems or many distances at once, on any executor. See docs/guides/batches.md."""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._problem import Problem
from kr_cvx._result.core import Result, core_of
from kr_cvx._result.solution import Solution
from kr_cvx._result.status import Status
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.jobs import Outcome, Report, Unfinished, as_executor, as_list, reason, run_jobs
from kr_cvx._util.text import printable
from kr_cvx._workflows.kinds import Method, as_method, as_solvable
from kr_cvx._workflows.solve import solve_quietly, warn_of_shortfall

if TYPE_CHECKING:
    from kr_cvx._modelling.model import Model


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
    problems: Iterable[Problem | Model],
    method: Method = AGCG(),  # noqa: B008 (it is immutable)
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> list[Result | Failure]:
    """Solve independent problems, and keep the others if one fails or Ctrl-C is pressed.

    Parameters
    ----------
    problems : iterable of Problem or Model
        A model starts from its measures' ``value``, and no variable gets a new one: read
        ``result[m]``.
    method : AGCG or Grid
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to solve them; by default here, one after another. It is left open. Its workers
        use one BLAS thread each, obey the caller's `limits`, and send their warnings back.
    progress : bool
        Whether to count the finished problems on standard error.

    Returns
    -------
    list of Solution, ModelResult or Failure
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
    if not isinstance(problems, Iterable):
        raise ValueError(
            f"problems must be a list of Problems or Models, not {type(problems).__name__}"
        )
    batch = [as_solvable(each, f"problems[{k}]") for k, each in enumerate(problems)]
    as_method(method)
    jobs = [partial(_solved, problem, method) for problem in batch]
    outcomes = run_jobs(jobs, as_executor(executor), progress)

    results: list[Result | Failure] = []
    report = Report("problem", "left as a Failure")
    for index, (problem, outcome) in enumerate(zip(batch, outcomes, strict=True)):
        report.add_warnings(outcome.warnings, [index])
        if outcome.error is None or outcome.value is not None:
            results.append(_result(problem, outcome.value))
        else:
            results.append(Failure(index, outcome.error, outcome.traceback))
            report.add_failures(reason(outcome.error), [index])
    report.warn()
    return results


def _solved(problem: Problem | Model, method: Method) -> Any:
    """The result, or for a problem its parts less that problem, which the caller has already."""
    result = solve_quietly(problem, method)
    warn_of_shortfall(result, stacklevel=2)
    sent = result
    if isinstance(result, Solution):
        core = core_of(result)
        sent = replace(core, proof=core.known_certificate), result.fitted, result.background  # type: ignore[arg-type]
    if result.status == Status.INTERRUPTED:
        raise Unfinished(sent)
    return sent


def _result(problem: Problem | Model, sent: Any) -> Result:
    if not isinstance(problem, Problem):
        return sent
    core, fitted, background = sent
    proof = core.proof or ProblemEvidence(problem, core.accounts[0].measure)
    return Solution(replace(core, proof=proof), problem, fitted, background)


# One job of a distance matrix handles about this many points, which outweighs the cost of sending
# it. A pair has a fixed cost too, that of so many points.
_POINTS_PER_JOB, _POINTS_PER_PAIR = 20_000, 100
# Schedulers slow down with very many jobs, so a large matrix has larger ones.
_MOST_JOBS = 4096


def pairwise_distances(
    measures: Iterable[Measure],
    norm: KRNorm,
    others: Iterable[Measure] | None = None,
    *,
    executor: Executor | None = None,
    progress: bool = False,
) -> Array:
    """The matrix of KR distances, as scikit-learn takes it with ``metric="precomputed"``.

    Parameters
    ----------
    measures : iterable of n Measure
        One for each row.
    norm : KRNorm
    others : iterable of m Measure, optional
        One for each column. By default the columns are `measures` too; each pair is then computed
        once, and the matrix is exactly symmetric with a zero diagonal.
    executor : concurrent.futures.Executor or distributed.Client, optional
        As for `solve_many`. A job is a square block of the matrix.
    progress : bool
        Whether to count the finished blocks on standard error.

    Returns
    -------
    ndarray, shape (n, n) or (n, m)
        NaN, with a `RuntimeWarning`, where a distance failed or Ctrl-C came first.

    Examples
    --------
    >>> pairwise_distances([Measure([x], [1]) for x in (0, 0.5, 9)], KRNorm(alpha=1))
    array([[0. , 0.5, 2. ],
           [0.5, 0. , 2. ],
           [2. , 2. , 0. ]])
    """
    rows, symmetric = as_list("measures", measures, Measure), others is None
    columns = rows if others is None else as_list("others", others, Measure)
    if not isinstance(norm, KRNorm):
        raise ValueError(f"norm must be a KRNorm, not {type(norm).__name__}; use KRNorm(alpha)")
    if len(dimensions := {measure.dimension for measure in rows + columns if len(measure)}) > 1:
        raise ValueError(
            f"measures have points of dimensions {sorted(dimensions)}; give all the same dimension"
        )
    matrix = np.full((len(rows), len(columns)), np.nan)
    blocks = _blocks(rows, columns, symmetric)
    jobs = [partial(_distances, block, norm) for block in blocks]
    outcomes = run_jobs(jobs, as_executor(executor), progress)

    report = Report("pair", "left as NaN")
    for block, outcome in zip(blocks, outcomes, strict=True):
        _enter(matrix, block, outcome, report)
    if symmetric:
        np.fill_diagonal(matrix, 0)
        matrix = np.fmin(matrix, matrix.T)  # Fills the lower half, which is still NaN.
    report.warn()
    return matrix


class _Block(NamedTuple):
    """Part of a distance matrix: its measures, by their place in the whole."""

    rows: dict[int, Measure]
    columns: dict[int, Measure]
    symmetric: bool

    def pairs(self) -> Indices:
        """The row and the column of each distance to compute, in shape (k, 2)."""
        i, j = np.meshgrid(list(self.rows), list(self.columns), indexing="ij")
        return np.stack([i, j], axis=-1)[(i < j) | (not self.symmetric)]


def _blocks(rows: list[Measure], columns: list[Measure], symmetric: bool) -> list[_Block]:
    if not rows or not columns:
        return []
    work = _POINTS_PER_PAIR + sum(sum(map(len, side)) / len(side) for side in (rows, columns))
    pairs = max(_POINTS_PER_JOB / work, len(rows) * len(columns) / _MOST_JOBS, 1)
    width = math.isqrt(int(pairs))
    row_bands, column_bands = (
        [dict(enumerate(side[k : k + width], k)) for k in range(0, len(side), width)]
        for side in (rows, columns)
    )
    return [
        _Block(row_band, column_band, symmetric)
        for row_band in row_bands
        for column_band in column_bands
        if min(row_band) < max(column_band) or not symmetric
    ]


def _distances(block: _Block, norm: KRNorm) -> list[float | str]:
    """For each pair in turn, its distance or the reason why there is none."""
    found: list[float | str] = []
    try:
        for i, j in block.pairs():
            try:
                found.append(norm.distance(block.rows[i], block.columns[j]))
            except Exception as error:
                found.append(reason(error))
    except KeyboardInterrupt:
        raise Unfinished(found) from None
    return found


def _enter(matrix: Array, block: _Block, outcome: Outcome, report: Report) -> None:
    """Put a block's distances in the matrix, and its troubles in the report."""
    pairs, found = block.pairs(), outcome.value or []
    for (i, j), distance in zip(pairs, found, strict=False):
        if isinstance(distance, str):
            report.add_failures(distance, [[i, j]])
        else:
            matrix[i, j] = distance
    if outcome.error is not None:
        report.add_failures(reason(outcome.error), pairs[len(found) :])
    report.add_warnings(outcome.warnings)
