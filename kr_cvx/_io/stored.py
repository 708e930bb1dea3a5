"""What every saved result holds, and the checks on it that its classes do not make themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._io.archive import DamagedError
from kr_cvx._result.certificate import Certificate, Evidence
from kr_cvx._result.core import Account, Core
from kr_cvx._result.history import History
from kr_cvx._result.status import Status


def require(holds: object, what: str) -> None:
    """Refuse a file in which this does not hold of a part."""
    if not holds:
        raise DamagedError(f"its {what} has the wrong type, shape or value")


def check_types(owner: object, **kinds: Any) -> None:
    """Refuse a file in which these members are not of these types."""
    for name, kind in kinds.items():
        require(isinstance(getattr(owner, name), kind), name)


def is_vector(value: object) -> bool:
    """Whether it is a finite, real array with one axis."""
    return (
        isinstance(value, np.ndarray)
        and value.ndim == 1
        and np.isrealobj(value)
        and bool(np.isfinite(value).all())
    )


@dataclass(frozen=True)
class Stored:
    """A result's own members, as a file holds them."""

    status: str
    method: str
    tol: float
    iterations: int
    objective: float
    history: History
    certificate: Certificate | None

    @staticmethod
    def members_of(core: Core) -> dict[str, Any]:
        """All those but the certificate."""
        names = "method", "tol", "iterations", "objective", "history"
        return {"status": core.status.value} | {name: getattr(core, name) for name in names}

    def core(self, accounts: tuple[Account, ...], proof: Certificate | Evidence) -> Core:
        """The core, once all its parts have been checked."""
        check_types(self, status=str, method=str, iterations=int, history=History)
        check_types(self, objective=float | int, tol=float | int, certificate=Certificate | None)
        require(self.status in set(Status), "status")
        if self.certificate is not None:
            names = "objective", "lower_bound", "bound", "violation", "rounding"
            check_types(
                self.certificate, rigorous=bool, note=str, **dict.fromkeys(names, float | int)
            )
        columns = vars(self.history).values()
        require(all(isinstance(each, np.ndarray) and each.ndim == 1 for each in columns), "history")
        require(len({len(each) for each in columns}) == 1, "history")
        for account in accounts:
            _check_account(account)
        return Core(
            Status(self.status),
            self.method,
            self.tol,
            self.iterations,
            self.objective,
            self.history,
            accounts,
            proof,
        )


def check_dipoles(dipoles: Dipoles, d: int) -> None:
    """Refuse a file in which these are not moves in d dimensions."""
    ends = (dipoles.mass.size, d)
    require(
        dipoles.mass.ndim == 1 and dipoles.source.shape == dipoles.target.shape == ends, "dipoles"
    )


def _check_account(account: Account) -> None:
    require(isinstance(account, Account), "measure")
    check_types(account, measure=Measure, reference=Measure, diracs=Measure, dipoles=Dipoles)
    check_types(account, name=str, price=float | int, tabulated=bool)
    require(is_vector(account.u), "u")
    require(np.isfinite(account.price), "price")
    require(is_vector(account.resolution) and (account.resolution > 0).all(), "resolution")
    d = len(account.resolution)
    check_dipoles(account.dipoles, d)
    for name in "measure", "reference", "diracs":
        measure = getattr(account, name)
        require(measure.dimension == d or not len(measure), name)
