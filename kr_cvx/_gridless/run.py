"""The record of a gridless solve."""

import math
import sys
import time
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._arrays import EPS
from kr_cvx._certificate.bounds import Certificate
from kr_cvx._certificate.certify import Assessment
from kr_cvx._gridless.iterate import Iterate
from kr_cvx._problem import Problem

PATIENCE = 12  # Steps in which neither the objective nor the violation improves, before giving up.


@dataclass
class Run:
    """The latest iterate and the history, kept where an interruption cannot lose them."""

    iterate: Iterate
    progress: bool
    certificate: Certificate | None = None
    began: float = field(default_factory=time.perf_counter)
    rows: list[tuple[float, float, float, int, float]] = field(default_factory=list)
    recorded: bool = False
    next_slide: int = 0

    def advance(self, iterate: Iterate) -> None:
        self.certificate, self.recorded, self.iterate = None, False, iterate

    def record(self, assessment: Assessment) -> None:
        gap = max(assessment.objective - assessment.estimate(), 0)
        self._append(assessment.objective, assessment.findings.violation, gap)

    def revise(self, certificate: Certificate) -> None:
        """Count the proof's time, and any violation that it found, in the last row."""
        objective, _, gap, atoms, _ = self.rows[-1]
        self.rows[-1] = (
            objective,
            certificate.violation,
            gap,
            atoms,
            time.perf_counter() - self.began,
        )

    def close(self, problem: Problem) -> None:
        if not self.recorded:
            self._append(self.iterate.objective(problem), math.nan, math.nan)

    def _append(self, objective: float, violation: float, gap: float) -> None:
        atoms, elapsed = int(np.sum(~self.iterate.atoms.stays)), time.perf_counter() - self.began
        self.rows.append((objective, violation, gap, atoms, elapsed))
        self.recorded = True
        if self.progress:
            print(
                f"step {len(self.rows) - 1:4d}  objective {objective:<18.12g}"
                f"violation {violation:8.1e}  estimated gap {gap:7.1e}  "
                f"atoms {atoms:5d}  {elapsed:7.2f} s",
                file=sys.stderr,
                flush=True,
            )

    def stalled(self) -> bool:
        if len(self.rows) <= PATIENCE:
            return False
        objective, violation = np.array([row[:2] for row in self.rows]).T
        gained = objective[:-PATIENCE].min() - objective[-PATIENCE:].min()
        violation = np.maximum(violation, 0)  # Below zero it is the masses that are stuck.
        closer = violation[-PATIENCE:].min() < 0.9 * violation[:-PATIENCE].min()
        return gained <= 64 * EPS * abs(objective[-1]) and not closer
