"""Solve one problem or model by several methods, side by side."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from kr_cvx._duality import given_solution
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import CertificateOfMaximum
from kr_cvx._result.core import Result, core_of
from kr_cvx._result.solution import Solution
from kr_cvx._result.status import Status
from kr_cvx._util.errors import import_extra
from kr_cvx._util.text import format_table, printable
from kr_cvx._workflows.kinds import Method, as_method, as_solvable
from kr_cvx._workflows.solve import solve_quietly, warn_of_shortfall

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kr_cvx._modelling.model import Model

Contender = Method | Callable[[Any], object]
COLUMNS = ("method", "status", "objective", "gap", "bound", "atoms", "time", "distance")


@dataclass(frozen=True)
class ComparisonRow:
    """One method's result. `time` is in seconds; `distance` is to the best solution, with β = 0."""

    method: str
    objective: float
    gap: float
    atoms: int
    time: float
    distance: float
    solution: Result


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table with one row for each method. Print it, loop over it, or index it by number or name.

    A row has `method`, `objective`, `gap`, `atoms`, `time`, `distance` and `solution`.
    """

    rows: tuple[ComparisonRow, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int | str) -> ComparisonRow:
        """The row of this number, or of the method of this name."""
        if isinstance(index, str):
            return {row.method: row for row in self.rows}[index]
        return self.rows[index]

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def to_pandas(self) -> Any:
        """The table as a data frame, indexed by method."""
        pandas = import_extra("pandas", "pandas", "to_pandas")
        return pandas.DataFrame(map(_values, self.rows), columns=COLUMNS).set_index("method")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's relative gap against time: a line through its steps, to a mark."""
        from kr_cvx.plot._rates import gap_against_time

        return gap_against_time(self, ax)

    def __repr__(self) -> str:
        header = [name.replace("time", "time (s)") for name in COLUMNS]
        formats = ("", "", ".12g", ".1e", "", "", ".3f", ".1e")
        cells = (list(map(format, _values(row), formats)) for row in self.rows)
        return printable(format_table(header, cells, left=2))


def _values(row: ComparisonRow) -> tuple[object, ...]:
    solution = row.solution
    status = solution.status
    if status == "optimal" and solution.method.startswith("Grid"):
        status = "optimal on its nodes"
    bound = "rigorous" if solution.certificate.rigorous else "estimated"
    return row.method, status, row.objective, row.gap, bound, row.atoms, row.time, row.distance


def compare(
    problem: Problem | Model, methods: Iterable[Contender] | Mapping[str, Contender]
) -> Comparison:
    """Solve by each method, and tabulate objective, gap, atoms, time and distance.

    The gap is to the continuous optimum, so for a grid it shows what the grid cost. A method's
    time includes loading any library that it is the first to use. After Ctrl-C the table ends with
    the solve that was interrupted.

    Parameters
    ----------
    problem : Problem or Model
        Every method starts a model from no value, and its variables keep those that they have.
    methods : iterable, or dict by name
        Each is an `AGCG`, a `Grid`, or a function that takes the problem and returns a `Measure`,
        or for a model ``{m: measure}``. A function's answer is certified outside its time.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> gridless, grid = compare(kr.examples.experiment_1(), [kr.AGCG(), kr.Grid(201)])
    >>> round(grid.objective - gridless.objective, 4)
    0.07
    """
    as_solvable(problem)
    runs: list[tuple[str, Result, float]] = []
    for name, method in _named(methods):
        try:
            result, seconds = _timed(problem, method, name)
        except KeyboardInterrupt:  # Only a function lets it through, and has no iterate to show.
            if not runs:
                raise
            break
        runs.append((name or result.method, result, seconds))
        if result.status == Status.INTERRUPTED:
            break
    results = [result for _, result, _ in runs]
    sign = -1 if isinstance(results[0].certificate, CertificateOfMaximum) else 1
    best = min(results, key=lambda each: sign * each.objective)
    # Every proven bound holds for every method, and a grid's own is the weaker by far.
    proven = [sign * each.certificate.bound for each in results if each.certificate.rigorous]
    bound = max(proven, default=-math.inf)
    rows = []
    for name, result, seconds in runs:
        gap = result.certificate.gap
        if result.certificate.rigorous and math.isfinite(result.objective):
            gap = max(sign * result.objective - bound, 0)
        atoms = sum(len(each.diracs) + len(each.dipoles) for each in core_of(result).accounts)
        rows.append(
            ComparisonRow(
                name, result.objective, gap, atoms, seconds, _distance(result, best), result
            )
        )
    return Comparison(tuple(rows))


def _distance(result: Result, best: Result) -> float:
    """The sum over the measures. With β > 0 the least difference in position would cost β."""
    accounts = core_of(result).accounts
    if not accounts or not core_of(best).accounts:
        return math.nan
    pairs = zip(result.__kr_norms__(), accounts, core_of(best).accounts, strict=True)
    return sum(
        replace(norm, beta=0).distance(own.measure, other.measure) for norm, own, other in pairs
    )


def _named(methods: object) -> list[tuple[str | None, Any]]:
    """The methods with the names given to them, all checked before any runs."""
    named: list[tuple[str | None, Any]] = []
    if isinstance(methods, Mapping):
        named = [(str(name), method) for name, method in methods.items()]
    elif isinstance(methods, Iterable):
        named = [(None, method) for method in methods]
    if not named:
        raise ValueError("methods must list at least one method, such as [AGCG(), Grid(401)]")
    for _, method in named:
        if isinstance(method, type) or not callable(method):
            as_method(method)
    return named


def _timed(problem: Problem | Model, method: Any, name: str | None) -> tuple[Result, float]:
    began = time.perf_counter()
    if isinstance(method, Method):
        result = solve_quietly(problem, method, None if isinstance(problem, Problem) else {})
        seconds = time.perf_counter() - began
        warn_of_shortfall(result, stacklevel=4)
        return result, seconds
    found = method(problem)
    seconds = time.perf_counter() - began
    name = name or str(getattr(method, "__name__", type(method).__name__))
    try:
        if isinstance(problem, Problem):
            measure = found.measure if isinstance(found, Solution) else found
            return given_solution(problem, measure, name, seconds), seconds
        from kr_cvx._workflows.judging import given_result

        return given_result(problem, found, name, seconds), seconds
    except ValueError as error:
        raise ValueError(f"methods: {name} gave no answer to the problem: {error}") from None
