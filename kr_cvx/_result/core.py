"""The data that every solve returns, and all that can be read from them alone."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._operators.base import Operator
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._result.certificate import Certificate, Evidence
from kr_cvx._result.changes import format_changes
from kr_cvx._result.history import History
from kr_cvx._result.status import Status
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Value, set_fields
from kr_cvx._util.errors import import_extra
from kr_cvx._util.text import escaped, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Found = TypeVar("Found", bound="Result")


@dataclass(frozen=True, eq=False)
class Account(Value):
    """One measure of a result: measure = reference + diracs + Σ mass·(δ_target − δ_source)."""

    name: str
    measure: Measure
    reference: Measure
    diracs: Measure
    dipoles: Dipoles
    u: Array  # The dual of the measurements, so that q = K*u.
    price: float  # What a unit of the norm costs. Where mass appears, q = price·α.
    resolution: Array
    tabulated: bool  # Whether any of its operators is a spline through a table.

    @property
    def table(self) -> str:
        """What moved, appeared and vanished."""
        return format_changes(self.reference, self.resolution, self.diracs, self.dipoles)


@dataclass(frozen=True, eq=False)
class Core(Value):
    """What a solve found. Without a feasible point, or an optimum, it may have no `accounts`."""

    status: Status
    method: str
    tol: float
    iterations: int
    objective: float
    history: History
    accounts: tuple[Account, ...]
    proof: Certificate | Evidence

    @property
    def known_certificate(self) -> Certificate | None:
        """The certificate, if it has been computed."""
        return self.proof if isinstance(self.proof, Certificate) else None

    @property
    def certificate(self) -> Certificate:
        """The certificate, which takes the place of the evidence when it is first asked for."""
        if not isinstance(self.proof, Certificate):
            set_fields(self, proof=self.proof.certificate())
        assert isinstance(self.proof, Certificate)
        return self.proof


@dataclass(frozen=True, eq=False)
class Scene:
    """What the figures of one solved measure show. `fitted` is flat, as are any `data`."""

    account: Account
    pricing: Pricing
    operator: Operator | None
    data: Array | None
    fitted: Array

    @property
    def domain(self) -> Domain:
        return self.pricing.domain

    def dual(self, points: Array, order: int = 0) -> Array:
        """q at points of shape (n, d), or its derivative of this order."""
        return self.pricing.operator.adjoint(self.account.u, points, order)[order]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Value, ABC):
    """The members that a `Solution` and a `ModelResult` share."""

    _core: Core

    @property
    def status(self) -> str:
        """Why the solve ended. "optimal" means that the method met its own test.

        For `Grid` that concerns its nodes alone. A model may be "infeasible" or "unbounded", by a
        certificate. A measure from a function of yours is "given". All else comes with a warning:
        "iteration limit", "time limit", "interrupted", "stalled", "inaccurate", "not smooth",
        "not proven", "no feasible point found" and "infeasible on the grid".
        """
        return self._core.status.value

    @property
    def objective(self) -> float:
        """The objective at the returned measures; infinite unless they meet the constraints."""
        return self._core.objective

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._core.method

    @property
    def tol(self) -> float:
        """The relative gap within which the result counts as `proven`."""
        return self._core.tol

    @property
    def iterations(self) -> int:
        """The number of steps."""
        return self._core.iterations

    @property
    def history(self) -> History:
        """The objective, the violation and the estimated gap of each step."""
        return self._core.history

    @property
    def certificate(self) -> Certificate:
        """How far from the continuous optimum this is.

        After `Grid` or an early stop it is computed on first use.
        """
        return self._core.certificate

    @property
    def proven(self) -> bool:
        """Whether a rigorous bound puts the objective within `tol` of the optimum."""
        return self.certificate.proves(self.tol)

    def summary(self) -> str:
        """A verdict on optimality, and for each measure what moved, appeared and vanished."""
        accounts = self._core.accounts
        if not accounts:
            return printable(f"{self.method}: {self.status}")
        heading = f"{self.method}: objective {self.objective:.12g}, {self._verdict()}"
        if any(each.tabulated for each in accounts):
            heading += "\nThis result is about the spline through a table, "
            heading += "not the function that was sampled."
        return printable("\n\n".join([heading, *self._tables()]))

    def _tables(self) -> list[str]:
        """The summary's parts after its verdict."""
        accounts = self._core.accounts
        if len(accounts) == 1:
            return [accounts[0].table]
        return [part for each in accounts for part in (f"== {escaped(each.name)} ==", each.table)]

    def _verdict(self) -> str:
        known = {
            Status.OPTIMAL: "met its own test",
            Status.NOT_PROVEN: "the search found nothing better",
            Status.GIVEN: "taken as given",
        }
        stop = known.get(self._core.status, f"stopped early ({self.status})")
        if not math.isfinite(self.objective):
            return f"{stop}; these measures do not meet the constraints"
        certificate = self.certificate
        gap = f"relative gap {certificate.relative_gap:.1e}"
        if self.proven:
            return f"proven optimal ({gap})"
        if math.isinf(certificate.gap):
            return f"{stop}; not proven: {certificate.note or 'the duals gave no bound'}"
        if 0 < abs(certificate.objective) <= certificate.rounding:
            return f"{stop}; not proven, since the objective is as small as its rounding"
        if certificate.rigorous:
            cause = f": {certificate.note}" * bool(certificate.note)
            return f"{stop}; proven only to a {gap}, against a tolerance of {self.tol:g}{cause}"
        return f"{stop}; searched, not proven: {certificate.note} (estimated {gap})"

    def to_pandas(self) -> Any:
        """A data frame with a row for each point of each measure.

        Its columns are `measure`, `weight`, and `x`, or `x1`, `x2` and so on beyond 1D.
        """
        pandas = import_extra("pandas", "pandas", "to_pandas")
        accounts = self._core.accounts
        d = max((len(each.resolution) for each in accounts), default=1)
        axes = ["x"] if d == 1 else [f"x{axis + 1}" for axis in range(d)]
        rows = [
            (each.name, weight, *point, *[math.nan] * (d - len(point)))
            for each in accounts
            for point, weight in zip(each.measure.points, each.measure.weights, strict=True)
        ]
        return pandas.DataFrame(rows, columns=["measure", "weight", *axes])

    def plot(self, ax: Axes | None = None, *, measure: object = None) -> Axes:
        """Draw any data, their fit, the reference and the changes; see `kr_cvx.plot.solution`."""
        from kr_cvx import plot

        return plot.solution(self, ax, measure=measure)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `kr_cvx.load` reads. It holds a solution's problem, but no model."""
        from kr_cvx._io.saving import save

        save(self, path)

    @abstractmethod
    def __kr_scene__(self, measure: object = None) -> Scene:
        """What to draw of a measure. Among several, `measure` says which."""

    @abstractmethod
    def __kr_norms__(self) -> list[KRNorm]:
        """For each measure, the norm in which its distance from another counts."""

    def __repr__(self) -> str:
        certificate = self._core.known_certificate
        status = self.status
        if status == Status.OPTIMAL and certificate is not None and not certificate.rigorous:
            status += " by search alone"
        diracs = sum(len(each.diracs) for each in self._core.accounts)
        dipoles = sum(len(each.dipoles) for each in self._core.accounts)
        return printable(
            f"{type(self).__name__}({self.method}, {status}, objective={self.objective:.12g}, "
            f"{diracs} Diracs, {dipoles} dipoles, {self.iterations} iterations)"
        )


def core_of(result: Result) -> Core:
    """The data under a result."""
    return result._core


def borne_out(result: Found) -> Found:
    """The result, which is not called optimal if a proof was cut short and left its gap open."""
    core = core_of(result)
    found = core.known_certificate
    is_open = found and found.rigorous and found.note and not found.proves(core.tol)
    if core.status is Status.OPTIMAL and is_open:
        return replace(result, _core=replace(core, status=Status.NOT_PROVEN))
    return result


def as_result(result: object, name: str = "solution") -> Result:
    """Check that `result` is one."""
    if not isinstance(result, Result):
        remedy = "its .solution" if hasattr(result, "solution") else "what kr_cvx.solve returns"
        raise ValueError(
            f"{name} must be a Solution or a ModelResult, not {type(result).__name__}; "
            f"pass {remedy}"
        )
    return result
