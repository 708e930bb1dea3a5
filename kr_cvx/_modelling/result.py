"""What a `Model` returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._gridless.conic.cuts import Bound
from kr_cvx._modelling.translation import Translation, Slots
from kr_cvx._modelling.variable import MeasureVariable
from kr_cvx._operators.base import Operator
from kr_cvx._operators.tabulated import table_note
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.pricing import LEFTOVER, Pricing
from kr_cvx._solution import History, Scene, format_changes, history_of
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, as_points
from kr_cvx._util.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Solved:
    """One measure of a result. `u` is the dual of its z, in the user's units."""

    measure: Measure
    u: Array
    pricing: Pricing
    norms: list[tuple[KRNorm, Measure]]
    shown: tuple[Operator | None, Array | None, Array]  # What to draw: operator, data and fit.

    @staticmethod
    def of(outline: Translation, slots: Slots, measure: Measure, u: Array) -> Solved:
        """That of a measure, while the model's variables have their values."""
        operator = max(slots.unknown.operators, key=lambda each: each.size, default=None)
        fit = (None, np.empty(0)) if operator is None else outline.fit_of(operator, slots.measure)
        return Solved(measure, u, slots.unknown.pricings[0], list(slots.unknown.norms), (operator, *fit))

    @property
    def reference(self) -> Measure:
        """What the changes are counted from: nothing, unless there is exactly one norm."""
        return self.norms[0][1] if len(self.norms) == 1 else Measure.empty(self.measure.dimension)

    @cached_property
    def changes(self) -> tuple[Measure, Dipoles]:
        """The cheapest Diracs and dipoles, less what rounding left over."""
        norm = self.norms[0][0] if len(self.norms) == 1 else KRNorm.total_variation(1)
        parts = norm.decompose(self.measure - self.reference)
        atoms, mass = Atoms.from_change(parts.diracs, parts.dipoles, self.pricing.domain.dimension)
        kept = np.flatnonzero(mass > LEFTOVER * np.abs(self.measure.weights).max(initial=0))
        kept = kept[atoms[kept].in_order()]
        return atoms[kept].change(mass[kept])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelResult:
    """The answer to a `Model`. ``result[m]`` is the `Measure` of a `MeasureVariable`.

    Attributes
    ----------
    status : str
        "optimal" if the method met its own test, which for `Grid` concerns its nodes alone.
        "infeasible" or "unbounded" with a certificate. Otherwise why it stopped: "iteration limit",
        "time limit", "interrupted", "stalled", "inaccurate", "not smooth",
        "no feasible point found" or "infeasible on the grid".
    objective : float
        Infinite unless the constraints are met.
    method : str
    tol : float
        The relative gap within which the result counts as `proven`.
    iterations : int
    history : History
        While a round's constraints are not met, its objective includes the price of that.
    """

    status: str
    objective: float
    method: str
    tol: float
    iterations: int
    history: History
    _solved: dict[MeasureVariable, Solved] = field(default_factory=dict)
    _sign: int  # The next three concern sign·objective, which is minimised.
    _least: float  # What it is at least by its own sign.
    _worth: float = 0.0  # What it may gain because the constraints are met inexactly.
    _found_bound: Bound | Callable[[], Bound]

    @cached_property
    def _bound(self) -> tuple[float, str]:
        found = self._found_bound() if callable(self._found_bound) else self._found_bound
        value, reached = found.value, self._sign * self.objective
        if math.isfinite(reached):  # What passes the bound gains from the solver's inexactness.
            value = min(value, 2 * reached - value) - self._worth
        return self._sign * float(min(max(value, self._least), reached)), found.doubt

    @property
    def bound(self) -> float:
        """No measure, on a grid or off it, has a better objective, if `rigorous`.

        Otherwise it is an estimate. After `Grid` or an early stop it is computed on first use.
        """
        return self._bound[0]

    @property
    def rigorous(self) -> bool:
        """Whether the bound rests on a proof, and not on a search alone."""
        return not self._bound[1]

    @property
    def gap(self) -> float:
        """The distance between the objective and the bound."""
        return 0.0 if self.objective == self.bound else abs(self.objective - self.bound)

    @property
    def proven(self) -> bool:
        """Whether a rigorous bound puts the objective within `tol` of the optimum."""
        return math.isfinite(self.objective) and self.rigorous and self._relative_gap <= self.tol

    @property
    def _relative_gap(self) -> float:
        size = max(abs(self.objective), abs(self.bound))
        return self.gap / size if 0 < self.gap < math.inf else self.gap

    def __getitem__(self, measure: MeasureVariable) -> Measure:
        return self._of(measure).measure

    def diracs(self, measure: MeasureVariable | None = None) -> Measure:
        """What appeared (+) and vanished (−). The argument is needed among several measures."""
        return self._of(measure).changes[0]

    def dipoles(self, measure: MeasureVariable | None = None) -> Dipoles:
        """What moved."""
        return self._of(measure).changes[1]

    def dual(self, points: ArrayLike, measure: MeasureVariable | None = None) -> Array:
        """The dual function q at points of shape (n,) or (n, d): what a unit of mass there gains.

        That leaves out the norm. If a unit of the norm costs τ, then q = τ·α where mass appears.
        """
        solved = self._of(measure)
        where = as_points("points", points, solved.pricing.domain.dimension)
        return solved.pricing.operator.adjoint(solved.u, where, 0)[0]

    def _of(self, measure: MeasureVariable | None) -> Solved:
        if not self._solved:
            raise ValueError(f"the result has no measure, since its status is {self.status!r}")
        if measure is None and len(self._solved) == 1:
            return next(iter(self._solved.values()))
        if not isinstance(measure, MeasureVariable) or measure not in self._solved:
            names = ", ".join(map(str, self._solved))
            raise ValueError(f"measure must be one of the model's measure variables: {names}")
        return self._solved[measure]

    def summary(self) -> str:
        """A verdict on optimality, and for each measure what moved, appeared and vanished."""
        if not self._solved:
            return f"{self.method}: {self.status}"
        parts = [f"{self.method}: objective {self.objective:.12g}, {self._verdict()}"]
        for variable, solved in self._solved.items():
            parts += [f"== {variable} =="] * (len(self._solved) > 1)
            parts.append(format_changes(solved.pricing, *solved.changes))
        notes = {table_note(solved.pricing.operator) for solved in self._solved.values()}
        return printable("\n\n".join([*parts, *filter(None, notes)]))

    def _verdict(self) -> str:
        if not math.isfinite(self.objective):
            return f"stopped early ({self.status}); these measures do not meet the constraints"
        gap = f"relative gap {self._relative_gap:.1e}"
        if self.proven:
            return f"proven optimal ({gap})"
        stop = "met its own test" if self.status == "optimal" else f"stopped early ({self.status})"
        if math.isinf(self.gap):
            return f"{stop}; not proven: {self._bound[1] or 'the cuts gave no bound'}"
        if self.rigorous:
            return f"{stop}; proven only to a {gap}, against a tolerance of {self.tol:g}"
        return f"{stop}; searched, not proven: {self._bound[1]} (estimated {gap})"

    def plot(self, ax: Axes | None = None, *, measure: MeasureVariable | None = None) -> Axes:
        """Draw any data, their fit, the reference and the changes, as for a `Solution`."""
        from kr_cvx.plot._solution import draw_scene

        if isinstance(ax, MeasureVariable):
            raise ValueError(f"ax must be Matplotlib's axes; write plot(measure={ax})")
        return draw_scene(self.__kr_scene__(measure), ax)

    def __kr_scene__(self, measure: MeasureVariable | None = None) -> Scene:
        solved = self._of(measure)
        return Scene(solved.pricing.domain, *solved.shown, solved.reference, *solved.changes)

    def __repr__(self) -> str:
        known = isinstance(self._found_bound, Bound)
        searched = self.status == "optimal" and known and not self.rigorous
        diracs, dipoles = (sum(len(s.changes[k]) for s in self._solved.values()) for k in (0, 1))
        return (
            f"ModelResult({self.method}, {self.status}{' by search alone' * searched}, "
            f"objective={self.objective:.12g}, {diracs} Diracs, {dipoles} dipoles, "
            f"{self.iterations} iterations)"
        )


def empty_result(
    outline: Translation, status: str, method: str, tol: float, seconds: float
) -> ModelResult:
    """The result that has no measures. If none exist, the variables lose their values."""
    if status in ("infeasible", "unbounded"):
        outline.clear()
    objective = outline.sign * (-math.inf if status == "unbounded" else math.inf)
    return ModelResult(
        status=status,
        objective=objective,
        method=method,
        tol=tol,
        iterations=0,
        history=history_of([(objective, math.nan, math.nan, 0, seconds)]),
        _sign=outline.sign,
        _least=outline.least,
        _found_bound=Bound(math.inf if status == "infeasible" else -math.inf, ""),
    )
