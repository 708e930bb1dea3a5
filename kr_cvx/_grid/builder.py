"""One measure as weights on nodes: the part that every grid program is built from."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._grid.nodes import nodes_kind
from kr_cvx._grid.tails import Factorising
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._util.arrays import Array, sums


class OnNodes:
    """The `change` of the weights from the first reference's, in a unit of `mass`.

    Attributes
    ----------
    held : ndarray
        The first reference's weights, in the user's unit.
    blur : Blur
        The data that the change gives, from the `responses` at the nodes.
    costs, flows : list
        The norm of the measure less each reference, as CVXPY expressions, and their constraints.
    """

    def __init__(
        self,
        pricings: Sequence[Pricing],
        points: Array,
        responses: sparse.csr_array,
        mass: float,
        chain: bool,
    ) -> None:
        """The points are distinct, hold every reference's, and begin with those of the first."""
        self.points = points
        self.held = np.zeros(len(points))
        self.blur = Factorising()(responses, points)
        self.change = cp.Variable(len(points), name="change")
        self.costs: list[cp.Expression] = []
        self.flows: list[cp.Constraint] = []
        for number, pricing in enumerate(pricings):
            reference = pricing.reference
            if number == 0:
                self.held[: len(reference)] = reference.weights
                order = np.arange(len(points))
                change = self.change
            else:  # A transport takes its own reference's points first.
                at = distinct_points(np.vstack([points, reference.points]))[1][len(points) :]
                order = np.append(at, np.delete(np.arange(len(points)), at))
                offset = self.held - sums(at, reference.weights, len(points))
                change = self.change[order] + offset[order] / mass
            cost, flows = nodes_kind(pricing).transport(pricing, points[order], change, mass, chain)
            self.costs.append(cost)
            self.flows += flows
