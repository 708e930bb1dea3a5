"""The dual bound of a problem on nodes, by which an answer is judged whatever its solver says."""

from functools import cached_property

import numpy as np

from kr_cvx._grid.nodes import Nodes
from kr_cvx._losses.losses import dual_terms, least_value
from kr_cvx._util.arrays import EPS, Array


class NodeBound:
    """The best dual objective among the vectors offered so far."""

    rounding = 16 * EPS  # A sum of rounded products errs by about this share of their sizes.

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self.keeps_reference = False  # Whether some u has shown that no change pays.
        self.value = least_value(nodes.terms.loss)

    def offer(self, u: Array) -> None:
        """Make an estimate of −∇F feasible, and keep its bound if that is better."""
        nodes, background = self._nodes, self._nodes.terms.background
        if not np.isfinite(u).all():
            return
        u = u - background.weights * (background.basis @ (u @ background.basis))
        q = nodes.responses @ u
        excess = nodes.excess(q, self.rounding * float((self._sizes @ np.abs(u)).max()))
        conjugate, scale = dual_terms(nodes.terms.loss, u, 0.0, excess)
        paid = nodes.terms.pricing.reference.weights @ nodes.line_prices(q / scale)
        self.value = max(self.value, float(paid - conjugate.sum()))

    def offer_reference(self, u: Array) -> None:
        """Offer −∇F at the reference. If no atom gains from it, the reference is optimal.

        That test needs no gap, which rounding swamps when the reference fits exactly.
        """
        self.offer(u)
        q = self._nodes.responses @ u
        prices = self._nodes.line_prices(q)
        self.keeps_reference = self._nodes.excess(q, 0) == 1 and all(prices == -q[: len(prices)])

    def admits(self, objective: float, tol: float) -> bool:
        """Whether the best objective so far is within `tol` of the optimum on the nodes."""
        return self.keeps_reference or bool(objective - self.value <= tol * abs(objective))

    @cached_property
    def _sizes(self) -> Array:
        return abs(self._nodes.responses)
