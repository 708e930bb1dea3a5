"""A lower bound on the optimum over the nodes, which checks what the solver claims."""

from functools import cached_property

import numpy as np

from kr_cvx._arrays import EPS, Array, Indices
from kr_cvx._grid.nodes import Nodes
from kr_cvx._norm.arcs import arcs_within_reach
from kr_cvx._problem import Problem

# A sum of rounded products errs by about this share of the sum of their sizes.
ROUNDING = 16 * EPS


class NodeBound:
    """The best dual objective among the vectors offered so far."""

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        self._problem, self._nodes = problem, nodes
        self.keeps_reference = False  # Whether some u has shown that no change pays.
        self.value = -float(problem.loss.conjugate(np.zeros(problem.operator.size)).sum())

    def offer(self, u: Array) -> None:
        """Make an estimate of −∇F feasible, and keep its bound if that is better."""
        problem = self._problem
        if not np.isfinite(u).all():
            return
        curvature = problem._curvature
        u = u - curvature * (problem._basis @ (u @ problem._basis))
        q = self._nodes.responses @ u
        scale = self._excess(q, ROUNDING * float((self._sizes @ np.abs(u)).max()))
        for step in range(53):
            terms = problem.loss.conjugate(-u / scale)
            if np.isfinite(terms).all():
                self.value = max(self.value, self._reference_term(q / scale) - float(terms.sum()))
                return
            scale *= 1 + EPS * 2**step

    def offer_reference(self, u: Array) -> None:
        """Offer −∇F at the reference. If no atom gains from it, the reference is optimal.

        That test needs no gap, which rounding swamps when the reference fits exactly.
        """
        self.offer(u)
        q, weights = self._nodes.responses @ u, self._problem.reference.weights
        staying = float(weights @ -q[: len(weights)])
        self.keeps_reference = self._excess(q, 0) == 1 and self._reference_term(q) >= staying

    def admits(self, objective: float, tol: float) -> bool:
        """Whether the best objective so far is within `tol` of the optimum on the nodes."""
        return self.keeps_reference or bool(objective - self.value <= tol * abs(objective))

    @cached_property
    def _sizes(self) -> Array:
        return abs(self._nodes.responses)

    @cached_property
    def _arcs(self) -> tuple[Indices, Indices, Array]:
        problem, points = self._problem, self._nodes.points
        sources = problem.reference.points if problem.nonnegative else points
        return arcs_within_reach(sources, points, problem.norm)

    def _excess(self, q: Array, noise: float) -> float:
        """The least s ≥ 1 for which no atom on the nodes gains from q/s.

        Differences of q below its `noise` do not count, however cheap the move.
        """
        norm = self._problem.norm
        if self._problem.nonnegative:
            return max(1.0, q.max() / norm.alpha)
        scale = max(1.0, np.abs(q).max() / norm.alpha)
        if self._nodes.on_chain:
            order = np.argsort(self._nodes.points[:, 0])
            for signed in (q[order], -q[order]):
                scale = _steepest(self._nodes.points[order, 0], signed, norm.beta, noise, scale)
            return scale
        source, target, cost = self._arcs
        return float(np.max((q[target] - q[source] - noise) / cost, initial=scale))

    def _reference_term(self, q: Array) -> float:
        """The least of ‖m − reference‖ − ⟨q, m⟩ over the model's measures m."""
        weights, norm = self._problem.reference.weights, self._problem.norm
        prices = -q[: len(weights)]
        if self._problem.nonnegative:
            prices = np.minimum(prices, norm.alpha)
            if self._nodes.on_chain:
                moved = norm.beta + _cheapest_end(self._nodes.points[:, 0], -q)
                prices = np.minimum(prices, moved[: len(weights)])
            else:
                source, target, cost = self._arcs
                np.minimum.at(prices, source, cost - q[target])
        return float(weights @ prices)


def _steepest(x: Array, q: Array, beta: float, noise: float, ratio: float) -> float:
    """The largest of `ratio` and (qᵢ − qⱼ − noise)/(β + xᵢ − xⱼ) over j < i, for ascending x.

    Dinkelbach's method: the pair that gains most at the present ratio gives a larger one.
    """
    while len(x) > 1:
        tilted = q - ratio * (x - x[0])
        i = 1 + int(np.argmax(tilted[1:] - np.minimum.accumulate(tilted[:-1])))
        j = int(np.argmin(tilted[:i]))
        found = float((q[i] - q[j] - noise) / (beta + (x[i] - x[j])))
        if found <= ratio:
            break
        ratio = found
    return ratio


def _cheapest_end(x: Array, price: Array) -> Array:
    """The least of |xᵢ − xⱼ| + priceⱼ over j, for each i."""
    order = np.argsort(x)
    along, ends = x[order] - x[order[0]], price[order]
    leftward = along + np.minimum.accumulate(ends - along)
    rightward = np.minimum.accumulate((ends + along)[::-1])[::-1] - along
    return np.minimum(leftward, rightward)[np.argsort(order)]
