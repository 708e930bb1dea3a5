"""The norm's parameters and its public methods."""

from dataclasses import dataclass

import numpy as np

from kr_cvx._arrays import Array, as_number, as_positive, set_fields
from kr_cvx._measure import Measure, as_measure
from kr_cvx._norm.decomposition import Decomposition, decompose


@dataclass(frozen=True)
class KRNorm:
    """The cost of making a signed measure: α a unit created or destroyed, β + |x − y|^p moved."""

    alpha: float
    beta: float = 0.0
    p: float = 1.0

    def __post_init__(self) -> None:
        alpha = as_positive("alpha", self.alpha)
        beta, p = as_number("beta", self.beta), as_number("p", self.p)
        if beta < 0:
            raise ValueError(f"beta must be zero or positive, not {beta:g}")
        if not 0 < p <= 1:
            raise ValueError(f"p must lie in (0, 1], not {p:g}")
        set_fields(self, alpha=alpha, beta=beta, p=p)

    @property
    def reach(self) -> float:
        """The distance from which moving costs as much as destroying and creating."""
        with np.errstate(over="ignore"):
            return float(np.float64(max(2 * self.alpha - self.beta, 0)) ** (1 / self.p))

    def cost(self, distance: Array) -> Array:
        """The price of moving one unit of mass over each distance: β + distance^p."""
        return self.beta + (distance if self.p == 1 else distance**self.p)

    def __call__(self, measure: Measure) -> float:
        """The norm of a measure."""
        return self.decompose(measure).value

    def distance(self, a: Measure, b: Measure) -> float:
        """The norm of a − b."""
        return self(as_measure("a", a) - as_measure("b", b))

    def decompose(self, measure: Measure) -> Decomposition:
        """The cheapest Diracs and dipoles that make a measure."""
        return decompose(as_measure("measure", measure), self)
