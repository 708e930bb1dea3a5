"""Crowds of spots, which a convex solve takes apart better than adding one spot at a time does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kr_cvx._films.model import unwhitened
from kr_cvx._films.shape import SpotShape
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._peaks.model import PeakModel, Peaks
from kr_cvx._peaks.refit import Fit
from kr_cvx._peaks.selection import pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.kinds import Method
from kr_cvx._workflows.parameters import choose_gamma
from kr_cvx._workflows.solve import solve_quietly

BRIGHT = 15.0  # Times the noise, in a frame smoothed by the kernel.
FIELD = 4000  # In squares or cubes of the kernel's σ: the field in which z suits a single spot.
ALIKE = 0.2  # Spots whose log masses differ by less are of a kind.
SETUP_PIXELS = 20_000  # Starting another solve costs as much as so many more pixels in one.


@dataclass(frozen=True)
class SpotPrices:
    """What a spot of a crowd must gain in χ², given how common spots of its mass are.

    As in the control of false discoveries, k others of its kind lower the price by 2 log k. So a
    blob of twice the usual mass is readily split, and a faint sliver of a spot is not.
    """

    log_masses: Array  # Those of the frame's spots, ascending.
    weight: float  # What each counts for.
    z: float
    least_z: float

    @classmethod
    def among(cls, spots: Peaks, field: float, z: float, least_z: float) -> "SpotPrices":
        """For a frame with these spots, whose `field` is in squares or cubes of the kernel's σ."""
        return cls(np.sort(np.log(spots.mass)), FIELD / field, z, least_z)

    def __call__(self, spots: Peaks) -> Array:
        low, high = self.log_masses.searchsorted(np.log(spots.mass) + np.c_[[-ALIKE, ALIKE]])
        others = self.weight * np.maximum(high - low - 1, 0)
        return np.maximum(self.z**2 - 2 * np.log1p(others), self.least_z**2)


class Region(NamedTuple):
    """A box of a frame, the pixels in it that a crowd lights, and which spots those are."""

    box: tuple[slice, ...]
    lit: Mask
    members: Mask


def regions(model: PeakModel, peaks: Peaks) -> list[Region]:
    """A region for each crowd, or one for all if that is less work."""
    lit = np.zeros(model.shape, bool)
    lit.flat[model.windows(peaks).sample] = True
    centres = tuple(peaks.position.round().astype(int).clip(0, np.subtract(model.shape, 1)).T)
    lit[centres] = True
    labels = ndimage.label(lit)[0]
    boxes, union = ndimage.find_objects(labels), ndimage.find_objects(lit.view(np.uint8))
    if sum(lit[b].size + SETUP_PIXELS for b in boxes) > sum(
        lit[b].size + SETUP_PIXELS for b in union
    ):
        boxes, labels = union, lit
    return [Region(box, labels[box] == k, labels[centres] == k) for k, box in enumerate(boxes, 1)]


def convex_fit(fit: Fit, z: float, method: Method) -> tuple[Fit, str]:
    """The fit with its spots replaced by those of a non-negative, convex solve, and its status.

    No bright spot is the kernel to within the noise. At full weight its misfit would pull the
    background down, and the solve would fill the field with atoms. So a pixel's variance grows
    with the light around it, as shot noise does.
    """
    model, data = fit.model, unwhitened(fit).ravel() + fit.model.curve(fit.peaks)
    has_background, used = model.columns.size > 0, np.isfinite(model.sigma)
    data = np.where(used, data - model.background(data), 0)
    light = ndimage.gaussian_filter(model.whiten(data).reshape(model.shape), model.resolution)
    light -= has_background * np.median(model.whiten(data)[used])
    light = ndimage.maximum_filter(light, 2 * np.ceil(model.resolution).astype(int) + 1)
    weights = model.sigma**-2 / np.maximum(light.ravel() / BRIGHT, 1)
    # A Gaussian is far quicker than a learnt shape, and near enough for a start.
    kernel = Gaussian(model.resolution) if isinstance(model.kernel, SpotShape) else model.kernel
    assert isinstance(kernel, Gaussian | SplineKernel)
    operator, norm = ImageConvolution(kernel, model.shape), KRNorm.total_variation(1)
    gamma = choose_gamma(operator, norm, operator.domain, np.median(model.sigma[used]), z)
    problem = Problem(
        operator,
        LeastSquares(data, gamma, weights),
        norm,
        operator.domain,
        background=model.columns if has_background else None,
        nonnegative=True,
    )
    solution = solve_quietly(problem, method)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return Fit.of(model, data, pool_atoms(model, solution.measure)), solution.status
