"""Crowds of spots, which a convex solve takes apart better than adding one spot at a time does."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple
import os

import numpy as np
from scipy import ndimage

from kr_cvx._films.model import FrameModel
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._peaks.groups import Estimate
from kr_cvx._peaks.model import Model, Peaks
from kr_cvx._peaks.noise import Noise
from kr_cvx._peaks.refit import ROUGH, Fit, converge
from kr_cvx._peaks.selection import Selection, pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._solution import Method
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.parameters import choose_gamma
from kr_cvx._workflows.solve import solve_quietly

BRIGHT = 15.0  # Times the noise, in a frame smoothed by the kernel.
SETUP_PIXELS = 20_000  # Starting another solve costs as much as so many more pixels in one.


def regions(model: Model, peaks: Peaks) -> Iterator[tuple[tuple[slice, ...], Mask]]:
    """Boxes around some peaks, each with the pixels in it that they light."""
    lit = np.zeros(model.shape, bool)
    lit.flat[model.windows(peaks).sample] = True
    labels = ndimage.label(lit)[0]
    boxes, (union,) = ndimage.find_objects(labels), ndimage.find_objects(lit.view(np.uint8))
    if sum(lit[box].size + SETUP_PIXELS for box in boxes) > lit[union].size + SETUP_PIXELS:
        yield union, lit[union]
    else:
        yield from ((box, labels[box] == k) for k, box in enumerate(boxes, 1))


def convex_spots(model: Model, data: Array, z: float, method: Method) -> tuple[Peaks, str]:
    """The spots of a non-negative, convex solve, and its status.

    No bright spot is the kernel to within the noise. At full weight its misfit would pull the
    background down, and the solve would fill the field with atoms. So a pixel's variance grows
    with the light around it, as shot noise does.
    """
    has_background, used = model.columns.size > 0, np.isfinite(model.sigma)
    data = np.where(used, data - model.background(data), 0)
    light = ndimage.gaussian_filter(model.whiten(data).reshape(model.shape), model.resolution)
    light -= has_background * np.median(model.whiten(data)[used])
    light = ndimage.maximum_filter(light, 2 * np.ceil(model.resolution).astype(int) + 1)
    weights = model.sigma**-2 / np.maximum(light.ravel() / BRIGHT, 1)
    operator, norm = ImageConvolution(model.kernel, model.shape), KRNorm(1, 2)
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
    return pool_atoms(model, solution.measure), solution.status
