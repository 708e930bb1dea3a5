"""One measure as weights on nodes: the part that every grid program is built from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from kr_cvx._cvxpy.flows import Program
from kr_cvx._grid.nodes import nodes_kind
from kr_cvx._grid.tails import Blur, Factorising
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class OnNodes:
    """A measure on distinct points that begin with its reference's, in a unit of `mass`."""

    pricing: Pricing
    points: Array
    responses: sparse.csr_array
    mass: float
    chain: bool

    @cached_property
    def change(self) -> cp.Variable:
        """The weights less the reference's."""
        return cp.Variable(len(self.points), name="change")

    @cached_property
    def held(self) -> Array:
        """The reference's weights, in the user's unit."""
        weights = self.pricing.reference.weights
        return np.pad(weights, (0, len(self.points) - len(weights)))

    @cached_property
    def blur(self) -> Blur:
        """The data that the change gives."""
        return Factorising()(self.responses, self.points)

    def transport(self) -> Program:
        """The norm of the change as a CVXPY expression, and its constraints."""
        kind = nodes_kind(self.pricing)
        return kind.transport(self.pricing, self.points, self.change, self.mass, self.chain)
