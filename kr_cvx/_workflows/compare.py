"""Solve one problem by several methods, side by side."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from kr_cvx._problem import Problem
from kr_cvx._solution import Method, Solution
from kr_cvx._util.text import format_table
from kr_cvx._workflows.solve import solve


@dataclass(frozen=True)
class ComparisonRow:
    """One method's result. `time` is in seconds; `distance` is to the best solution, with β = 0."""

    method: str
    objective: float
    gap: float
    atoms: int
    time: float
    distance: float
    solution: Solution


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table with one row for each method. Print it, index it or loop over it.

    A row has `method`, `objective`, `gap`, `atoms`, `time`, `distance` and `solution`.
    """

    rows: tuple[ComparisonRow, ...]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> ComparisonRow:
        return self.rows[index]

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __repr__(self) -> str:
        header = ["method", "status", "objective", "gap", "bound", "atoms", "time (s)", "distance"]
        return format_table(header, map(_cells, self.rows), left=2)


def _cells(row: ComparisonRow) -> list[str]:
    solution = row.solution
    status = solution.status
    if status == "optimal" and row.method.startswith("Grid"):
        status = "optimal on its nodes"
    bound = "proven" if solution.certificate.rigorous else "estimated"
    figures = f"{row.objective:.12g} {row.gap:.1e} {bound} {row.atoms} {row.time:.3f}"
    return [row.method, status, *figures.split(), f"{row.distance:.1e}"]


def compare(problem: Problem, methods: Iterable[Method]) -> Comparison:
    """Solve a problem by each method, and tabulate objective, gap, atoms, time and distance.

    The gap is to the continuous optimum, so for a grid it shows what the grid cost. A method's
    time includes loading any library that it is the first to use. After Ctrl-C the table ends with
    the solve that was interrupted.

    Parameters
    ----------
    problem : Problem
    methods : iterable of AGCG or Grid

    Examples
    --------
    >>> import kr_cvx as kr
    >>> gridless, grid = compare(kr.examples.experiment_1(), [kr.AGCG(), kr.Grid(201)])
    >>> round(grid.objective - gridless.objective, 4)
    0.07
    """
    chosen = list(methods) if isinstance(methods, Iterable) else []
    if not chosen:
        raise ValueError("methods must list at least one method, such as [AGCG(), Grid(401)]")
    solutions, times = [], []
    for method in chosen:
        began = time.perf_counter()
        solutions.append(solve(problem, method))
        times.append(time.perf_counter() - began)
        if solutions[-1].status == "interrupted":
            break
    best = min(solutions, key=lambda solution: solution.objective)
    # With β > 0 the least difference in position would cost β.
    metric = replace(problem.norm, beta=0)
    # Every proven bound holds for every method, and a grid's own is the weaker by far.
    proven = [each.certificate.lower_bound for each in solutions if each.certificate.rigorous]
    bound = max(proven, default=-math.inf)
    rows = [
        ComparisonRow(
            method=each.method,
            objective=each.objective,
            gap=max(each.objective - bound, 0)
            if each.certificate.rigorous
            else each.certificate.gap,
            atoms=len(each.diracs) + len(each.dipoles),
            time=seconds,
            distance=metric.distance(each.measure, best.measure),
            solution=each,
        )
        for each, seconds in zip(solutions, times, strict=True)
    ]
    return Comparison(tuple(rows))
