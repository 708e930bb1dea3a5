"""How far a candidate is from the optimum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

from kr_cvx._result.history import History, Step


@dataclass(frozen=True)
class Certificate:
    """How far a candidate is from the optimum of the continuous problem.

    Attributes
    ----------
    objective : float
        The candidate's objective. It is infinite if a model's constraints are not met.
    lower_bound : float
        No measure has a smaller objective, if `rigorous`; otherwise this is an estimate. For a
        model that maximises, read `bound`.
    violation : float
        The largest breach of the optimality condition that was found. In the signed model it is
        max(|q|/α, Ψ) − 1. Judge a candidate by its gap: an exact fit has violation −1.
    rigorous : bool
        Whether the bound comes from a proof.
    note : str
        Why there is no proof, or only one of a looser bound.
    rounding : float
        How much rounding the fit can change the objective. The gap includes it.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> problem = kr.examples.experiment_1()
    >>> certificate = kr.certify(problem, problem.reference)
    >>> certificate.rigorous, certificate.proves(1e-8)
    (True, False)
    """

    objective: float
    lower_bound: float
    violation: float
    rigorous: bool
    note: str = ""
    rounding: float = 0.0

    @property
    def bound(self) -> float:
        """No measure has a better objective, if `rigorous`: the lower bound of a minimum."""
        return self.lower_bound

    @property
    def gap(self) -> float:
        """The distance between the objective and the bound."""
        return 0.0 if self.objective == self.bound else abs(self.objective - self.bound)

    @property
    def relative_gap(self) -> float:
        """The gap as a share of the objective; zero if both are zero."""
        if math.isinf(self.gap) or not self.gap:
            return self.gap
        return self.gap / max(abs(self.objective), abs(self.bound))

    def proves(self, tol: float) -> bool:
        """Whether the bound is rigorous and the relative gap is within `tol`."""
        return self.rigorous and math.isfinite(self.objective) and self.relative_gap <= tol


@dataclass(frozen=True)
class CertificateOfMaximum(Certificate):
    """That of a model that maximises. Its `lower_bound` is the objective."""

    upper_bound: float = math.inf

    @property
    def bound(self) -> float:
        """No measure has a larger objective, if `rigorous`."""
        return self.upper_bound


@dataclass(frozen=True)
class Bound:
    """A lower bound on the minimised objective."""

    value: float
    doubt: str  # Why it is only an estimate, if it is.
    violation: float = math.nan
    reached: float = -math.inf  # Beside an estimate, what a proof that was cut short has shown.
    shortfall: str = ""  # Why a rigorous one is looser than was asked for, if it is.

    @property
    def strictest(self) -> Bound:
        """The rigorous one of its two values, if either is."""
        if self.reached == -math.inf:
            return self
        return Bound(self.reached, "", self.violation, shortfall=self.doubt)


class Evidence(Protocol):
    """Plain data from which a certificate can be made when it is first asked for."""

    def certificate(self) -> Certificate:
        """Run the proof."""


@dataclass(frozen=True)
class Scale:
    """The objective as the user wrote it: factor·(what a solver minimises) + constant."""

    factor: float = 1.0
    constant: float = 0.0

    def __call__(self, minimised: Any) -> Any:
        return self.factor * minimised + self.constant

    def certificate(self, own: Certificate) -> Certificate:
        """A certificate of what was minimised, for the user's objective."""
        objective = float(self(own.objective))
        bound = float(self(own.lower_bound))
        rest = own.violation, own.rigorous, own.note, abs(self.factor) * own.rounding
        if self.factor < 0:
            return CertificateOfMaximum(objective, objective, *rest, upper_bound=bound)
        return Certificate(objective, bound, *rest)

    def history(self, own: History) -> History:
        return replace(own, objective=self(own.objective), gap=abs(self.factor) * own.gap)

    def step(self, own: Step) -> Step:
        return replace(own, objective=self(own.objective), gap=abs(self.factor) * own.gap)


@dataclass(frozen=True)
class ScaledEvidence:
    """Evidence about what was minimised, for the user's objective."""

    own: Evidence
    scale: Scale

    def certificate(self) -> Certificate:
        return self.scale.certificate(self.own.certificate())
