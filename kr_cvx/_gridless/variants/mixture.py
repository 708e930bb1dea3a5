"""A mixture's likelihood at a given mass. See docs/method/solving-models.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG, newton_master
from kr_cvx._gridless.log import Log
from kr_cvx._gridless.variants.base import Ending, ShadowPrices, Variant, status_after
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Bound, Certificate
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class FixedTotal(Variant):
    """Maximise a likelihood at a given mass, whose price is the problem's total variation."""

    mass: float
    tighter: ClassVar = 1e-2  # The objective may be small beside the price of the mass.

    def solve(self, problem: Problem, method: AGCG, start: Measure | None, log: Log) -> Ending:
        master = newton_master(method, problem, start, self.tighter * method.tol, log)
        status = status_after(master, master.stopping, method, log)
        bound = None if master.certificate is None else _bound_in(master.certificate)
        duals = ShadowPrices(np.append(master.iterate.u, -problem.norm.alpha), 0.0)
        found = Ending.of(status, master, duals, bound)
        total = found.measure.weights.sum()
        return replace(found, measure=self.mass / (total or self.mass) * found.measure)

    def bound(self, evidence: ProblemEvidence) -> Bound:
        tighter = replace(evidence, tol=self.tighter * evidence.tol)
        return _bound_in(tighter.certificate())

    def u_of(self, duals: ShadowPrices) -> Array:
        return duals.u[:-1]


def _bound_in(certificate: Certificate) -> Bound:
    return Bound(certificate.lower_bound, certificate.note, certificate.violation)
