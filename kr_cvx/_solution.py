"""What every method returns, and its table of what moved, appeared and vanished."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from kr_cvx._certificate import Certificate, certify
from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._losses.losses import Poisson
from kr_cvx._operators.base import Operator
from kr_cvx._operators.kernels import FWHM_PER_SIGMA
from kr_cvx._operators.tabulated import table_note
from kr_cvx._pricing.dual import Space
from kr_cvx._problem import Problem, clipped, feasible, terms_of
from kr_cvx._util.arrays import Array, Indices, Value, as_array, as_points, set_fields
from kr_cvx._util.text import format_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GIVEN_TOL = 1e-8  # A measure from elsewhere counts as proven at the default gap of `AGCG`.


@dataclass(frozen=True, eq=False)
class History:
    """One entry for each iterate of a solve, the start included.

    Attributes
    ----------
    objective, violation, gap, atoms, time : ndarray, shape (steps,)
        `gap` is the search's estimate, and `time` is in seconds since the start. A grid solve has
        one entry, with NaN for the violation and the gap, which it does not compute.
    """

    objective: Array
    violation: Array
    gap: Array
    atoms: Array
    time: Array

    def __len__(self) -> int:
        return len(self.objective)


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate, as a callback sees it: its entries in the `History`, and its `measure`."""

    objective: float
    violation: float
    gap: float
    atoms: int
    time: float
    _measure: Callable[[], Measure] = field(repr=False)

    @cached_property
    def measure(self) -> Measure:
        """m itself, the reference included."""
        return self._measure()


Callback = Callable[[Step], object]


@dataclass(frozen=True, eq=False)
class Scene:
    """What the figure of a solved measure shows. `fitted` is flat, as are any `data`."""

    domain: Domain
    operator: Operator | None
    data: Array | None
    fitted: Array
    reference: Measure
    diracs: Measure
    dipoles: Dipoles


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Value):
    """A measure, and how it differs from the reference.

    measure = reference + diracs + Σ mass·(δ_target − δ_source).

    Attributes
    ----------
    problem : Problem
    measure : Measure
        m itself, the reference included.
    diracs : Measure
        What appeared (+) and vanished (−).
    dipoles : Dipoles
        What moved.
    fitted : ndarray
        K m + B c, in the shape of the data.
    background : ndarray, shape (k,)
        c.
    objective : float
    status : str
        "optimal" if the method met its own test, which for `Grid` concerns its nodes alone.
        Otherwise "iteration limit", "time limit", "interrupted", "stalled", "inaccurate" or
        "not smooth"; or "given" for a measure from a function of yours.
    method : str
        The name of the method.
    tol : float
        The relative gap within which the solution counts as `proven`.
    iterations : int
    history : History

    Examples
    --------
    >>> import kr_cvx as kr
    >>> solution = kr.solve(kr.examples.experiment_1())
    >>> len(solution.diracs), len(solution.dipoles), solution.proven
    (26, 4, True)
    """

    problem: Problem
    measure: Measure
    diracs: Measure
    dipoles: Dipoles
    fitted: Array
    background: Array
    objective: float
    status: str
    method: str
    tol: float
    iterations: int
    history: History
    _u: Array  # −∇F at the fit, shape (m,), to more digits than `fitted` would give.
    _certificate: Certificate | None = field(default=None)

    def __post_init__(self) -> None:
        fitted = as_array("fitted", self.fitted).reshape(self.problem.loss.data.shape)
        set_fields(self, fitted=fitted, background=as_array("background", self.background))

    @property
    def certificate(self) -> Certificate:
        """How far from the continuous optimum this is. A grid solution computes it on first use."""
        if self._certificate is None:
            set_fields(self, _certificate=certify(self.problem, self.measure))
        assert self._certificate is not None
        return self._certificate

    @property
    def proven(self) -> bool:
        """Whether a rigorous bound puts the objective within `tol` of the optimum."""
        return self.certificate.proves(self.tol)

    def dual(self, points: ArrayLike) -> Array:
        """The dual function q = −K*∇F at points of shape (n,) or (n, d); shape (n,)."""
        where = as_points("points", points, self.problem.domain.dimension)
        return terms_of(self.problem).operator.adjoint(self._u, where, 0)[0]

    def summary(self) -> str:
        """A verdict on optimality, and a table of what moved, appeared and vanished."""
        pricing = terms_of(self.problem).pricing
        heading = f"{self.method}: objective {self.objective:.12g}, {self._verdict()}"
        if note := table_note(pricing.operator):
            heading += f"\n{note}"
        return f"{heading}\n\n{format_changes(pricing, self.diracs, self.dipoles)}"

    def _verdict(self) -> str:
        certificate = self.certificate
        gap = f"relative gap {certificate.relative_gap:.1e}"
        if self.proven:
            return f"proven optimal ({gap})"
        known = {"optimal": "met its own test", "given": "taken as given"}
        stop = known.get(self.status, f"stopped early ({self.status})")
        if 0 < abs(certificate.objective) <= certificate.rounding:
            return f"{stop}; not proven, since the objective is as small as its rounding"
        if certificate.rigorous:
            return f"{stop}; proven only to a {gap}, against a tolerance of {self.tol:g}"
        return f"{stop}; searched, not proven: {certificate.note} (estimated {gap})"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the data, the fit, the reference and the changes; see `kr_cvx.plot.solution`."""
        from kr_cvx import plot

        return plot.solution(self, ax=ax)

    def __kr_scene__(self) -> Scene:
        problem, loss = self.problem, self.problem.loss
        fitted = self.fitted.ravel() + (loss.level.ravel() if isinstance(loss, Poisson) else 0)
        changes = problem.reference, self.diracs, self.dipoles
        return Scene(problem.domain, problem.operator, loss.data.ravel(), fitted, *changes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to a file that `kr_cvx.load` reads."""
        from kr_cvx._io.saving import save

        save(self, path)

    def __repr__(self) -> str:
        searched = self._certificate is not None and not self._certificate.rigorous
        status = self.status + " by search alone" * (searched and self.status == "optimal")
        return (
            f"Solution({self.method}, {status}, objective={self.objective:.12g}, "
            f"{len(self.diracs)} Diracs, {len(self.dipoles)} dipoles, {self.iterations} iterations)"
        )


def given_solution(problem: Problem, measure: object, name: str, seconds: float = 0) -> Solution:
    """A measure from elsewhere as a solution, with the best background for it."""
    measure, terms = feasible(problem, "measure", clipped(problem, measure)), terms_of(problem)
    parts = problem.norm.decompose(measure - problem.reference)
    blurred = terms.operator.forward(measure)
    fitted, u = terms.background.fit(problem.loss, blurred)
    objective, atoms = problem.loss(fitted) + parts.value, len(parts.diracs) + len(parts.dipoles)
    return Solution(
        problem=problem,
        measure=measure,
        diracs=parts.diracs,
        dipoles=parts.dipoles,
        fitted=fitted,
        background=terms.background.coefficients(fitted - blurred),
        objective=objective,
        status="given",
        method=name,
        tol=GIVEN_TOL,
        iterations=0,
        history=history_of([(objective, math.nan, math.nan, atoms, seconds)]),
        _u=u,
    )


def dual_vector(solution: Solution) -> Array:
    """u = −∇F at the solution's fit, shape (m,)."""
    return solution._u


def known_certificate(solution: Solution) -> Certificate | None:
    """The solution's certificate, if it has been computed."""
    return solution._certificate


def as_solution(solution: object, name: str = "solution") -> Solution:
    """Check that `solution` is one."""
    if not isinstance(solution, Solution):
        remedy = "its .solution" if hasattr(solution, "solution") else "what kr_cvx.solve returns"
        raise ValueError(f"{name} must be a Solution, not {type(solution).__name__}; pass {remedy}")
    return solution


@runtime_checkable
class Method(Protocol):
    """A way to solve a problem."""

    def minimise(
        self,
        problem: Problem,
        start: Solution | Measure | None,
        progress: bool,
        callback: Callback | None = None,
    ) -> Solution:
        """Solve, and report any shortfall in the solution's status."""


def as_method(method: object) -> Method:
    """Check that `method` is one."""
    if isinstance(method, type) or not isinstance(method, Method):
        raise ValueError(f"method must be AGCG(...) or Grid(...), not {method!r}")
    return method


def history_of(rows: Sequence[tuple[float, float, float, int, float]]) -> History:
    """Build a history from rows of objective, violation, gap, atoms and time."""
    return History(*(np.array(column) for column in zip(*rows, strict=True)))


def credit(space: Space, points: Array) -> Indices:
    """For each point, the nearest reference point within one peak width, or −1."""
    if not len(space.reference) or not len(points):
        return np.full(len(points), -1)
    width = FWHM_PER_SIGMA * space.operator.resolution
    distance, nearest = KDTree(space.reference.points / width).query(points / width)
    return np.where(distance <= 1, nearest, -1)


def format_changes(space: Space, diracs: Measure, dipoles: Dipoles) -> str:
    """One table for each kind of change that occurred."""
    decimals = max(0, 4 - int(np.floor(np.log10(space.operator.resolution.min()))))

    def place(point: Array, sign: str = "") -> str:
        text = ", ".join(f"{x:{sign}z.{decimals}f}" for x in point)
        return text if len(point) == 1 else f"({text})"

    line = credit(space, dipoles.source)
    shift = dipoles.target - dipoles.source
    order = np.lexsort((*dipoles.target.T[::-1], *dipoles.source.T[::-1], line))
    moves = [
        (line[i], [place(dipoles.source[i]), place(dipoles.target[i]), place(shift[i], "+")], i)
        for i in order
    ]
    credited = [
        [place(space.reference.points[j]), *cells, f"{dipoles.mass[i]:.6g}"]
        for j, cells, i in moves
        if j >= 0
    ]
    apart = [[*cells, f"{dipoles.mass[i]:.6g}"] for j, cells, i in moves if j < 0]
    spots = [(diracs.points[i], diracs.weights[i]) for i in np.lexsort(diracs.points.T[::-1])]
    appeared = [[place(point), f"{mass:.6g}"] for point, mass in spots if mass > 0]
    vanished = [[place(point), f"{-mass:.6g}"] for point, mass in spots if mass < 0]
    sections = [
        ("Moved", ["reference", "from", "to", "shift", "mass"], credited),
        ("Moved, from no reference point", ["from", "to", "shift", "mass"], apart),
        ("Appeared", ["at", "mass"], appeared),
        ("Vanished", ["at", "mass"], vanished),
    ]
    tables = [
        f"{title} ({len(rows)})\n{format_table(header, rows, left=0)}"
        for title, header, rows in sections
        if rows
    ]
    return "\n\n".join(tables) or "Nothing moved, appeared or vanished."
