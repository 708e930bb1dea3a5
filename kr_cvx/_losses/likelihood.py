"""The negative logarithm as a loss that is finite everywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kr_cvx._util.arrays import Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """F(v) = −Σ wᵢ·(log vᵢ + 1), with each term's Taylor parabola in its place below a floor.

    At any price of mass, the best mass costs Σ w, so a problem's optimum is −Σ wᵢ·log vᵢ.
    The parabola lies below the term, so a bound for this loss is one for the logarithm.
    """

    weights: Array
    floors: Array

    @staticmethod
    def at_price(weights: Array, heights: Array, price: float, leeway: float = 200) -> Likelihood:
        """That whose floors lie below the optimum if mass has this price.

        There wᵢ·Kᵢ(x)/vᵢ ≤ price for all x. The `heights` may pass the largest Kᵢ(x) by the leeway.
        """
        return Likelihood(weights, weights * heights / (price * leeway))

    @property
    def data(self) -> Array:
        """The least values at which it is the logarithm."""
        return self.floors

    def __call__(self, fitted: Array) -> float:
        below = np.maximum(1 - fitted / self.floors, 0)
        logs = np.log(np.maximum(fitted, self.floors))
        return float(self.weights @ (below + below**2 / 2 - logs - 1))

    def gradient(self, fitted: Array) -> Array:
        """∇F; see `Loss`."""
        above = np.maximum(fitted, self.floors)
        return self.weights / above * (fitted / above - 2)

    def curvature(self, fitted: Array) -> Array:
        """w/v²; see `Loss`."""
        return self.weights / np.maximum(fitted, self.floors) ** 2

    def conjugate(self, slopes: Array) -> Array:
        """The terms of F*; see `Loss`."""
        share = -slopes * self.floors / self.weights  # Beyond 1, the parabola has this slope.
        beyond = np.maximum(share - 1, 0)
        with np.errstate(divide="ignore"):
            logs = np.log(self.floors) - np.log(np.clip(share, 0, 1))
        return self.weights * (logs - beyond + beyond**2 / 2)
