"""The convex step: a non-negative solve of one frame, whose atoms become the first spots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.spatial import KDTree

from kr_cvx._geometry.measure import Measure
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian
from kr_cvx._problem import Problem
from kr_cvx._solution import Method
from kr_cvx._tracking.model import Model
from kr_cvx._tracking.refit import Fit
from kr_cvx._tracking.spots import Spots
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import choose_gamma
from kr_cvx._workflows.solve import solve_quietly

BRIGHT = 15.0  # Times the noise, in a frame smoothed by the kernel.
GLARE_RADIUS = 1.0  # In σ.
GROUP_RADIUS = 1.5  # In σ. The solve often spends several atoms this close on one spot.


@dataclass(frozen=True)
class Detector:
    """Solves frames whose typical noise is 1."""

    model: Model
    norm: KRNorm
    z: float
    method: Method

    @cached_property
    def operator(self) -> ImageConvolution:
        return ImageConvolution(Gaussian(self.model.blur), self.model.shape)

    @cached_property
    def _gamma(self) -> float:
        operator = self.operator
        return choose_gamma(operator, self.norm, operator.domain, 1 / self.model.weight, self.z)

    def __call__(self, frame: Array, before: Spots) -> tuple[Fit, str]:
        """A first fit of the frame, and the status of the solve."""
        model = self.model
        data = model.flatten(frame.ravel() * model.weight)
        problem = Problem(
            self.operator,
            LeastSquares(data / model.weight, self._gamma, model.weight**2 / self._glare(data)),
            self.norm,
            self.operator.domain,
            reference=Measure(before.position, before.mass),
            background=model.background / model.weight[:, None] if model.background.size else None,
            nonnegative=True,
        )
        solution = solve_quietly(problem, self.method)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
        spots = model.confine(_grouped(solution.measure, model.blur))
        return Fit(model, spots, model.flatten(data - model.draw(spots).image())), solution.status

    def _glare(self, data: Array) -> Array:
        """A factor on each pixel's variance, which grows with the light on it, as shot noise does.

        No bright spot is the kernel to within the noise. At full weight its misfit would pull the
        background down, and the solve would fill the whole field with atoms.
        """
        ground = np.median(data) if self.model.background.size else 0
        light = gaussian_filter(data.reshape(self.model.shape) - ground, self.model.blur)
        nearby = maximum_filter(light, 2 * np.ceil(GLARE_RADIUS * self.model.blur).astype(int) + 1)
        return np.maximum(nearby.ravel() / BRIGHT, 1)


def _grouped(measure: Measure, blur: Array) -> Spots:
    """Each atom, from the heaviest down, pooled with the unclaimed atoms near it."""
    atoms = Spots(measure.points, measure.weights, np.ones(len(measure)))[measure.weights > 0]
    if not len(atoms):
        return Spots.none(len(blur))
    points = atoms.position / blur
    near = KDTree(points).query_ball_point(points, GROUP_RADIUS)
    leader = np.full(len(atoms), -1)
    for atom in np.argsort(-atoms.mass):
        if leader[atom] < 0:
            leader[[other for other in near[atom] if leader[other] < 0]] = atom
    return atoms.pooled(np.unique(leader, return_inverse=True)[1], blur)
