"""The σ by which each pixel of one frame is weighted, as the work on that frame revises it."""

import numpy as np
from scipy import ndimage

from kr_cvx._films.model import FrameModel, unwhitened
from kr_cvx._films.noise import Camera, smoothness
from kr_cvx._films.pixels import NARROW_BLUR, Pixels, sample
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER


class PixelWeights:
    """What is known of a frame's noise so far.

    Attributes
    ----------
    first : ndarray
        Each pixel's σ before any fit, flat and over `unit`.
    unit : float
        The first typical noise. The frame's values are divided by it.
    sigma : float
        The median noise, in the frame's own units.
    smoothness : float
        The factor in that for noise on the scale of a spot.
    clutter : float
        A further factor, for correlated noise that only a fit shows.
    shape_error : float
        The share of their light by which the spots are unlike the kernel.
    """

    def __init__(self, camera: Camera, pixels: Pixels, sign: int, blur: Array) -> None:
        self.camera, self.pixels, self.sign, self.blur = camera, pixels, sign, blur
        self.clutter = 1.0
        self.shape_error = 0.0
        values = pixels.values
        # Weights that followed the noise of the dark pixels would favour those that fell low.
        light = sign * np.maximum(sign * ndimage.uniform_filter(values, 3), sign * values.mean())
        sigma = self._deviation(light, values, DIFFERENCE_ORDER)
        if camera.is_unknown and blur.min() < NARROW_BLUR:
            # Such spots pass for shot noise in any difference, so only the dark pixels tell.
            sigma = sigma.min()
            self.sigma = float(sigma)
        # A constant frame has no noise, and any unit will do in which its rounding is no spot.
        self.unit = self.sigma or abs(values.flat[0]) or 1
        self.first = self._scaled(sigma)

    def revised(self, fit: Fit) -> Fit:
        """The fit, with the σ that its residual shows."""
        rest = unwhitened(fit)
        sigma = self._deviation(self.pixels.values - self.unit * rest, self.unit * rest, 2)
        if self.shape_error:  # At full weight, a bright spot's misfit would bend the ground.
            light = self.unit * fit.model.curve(fit.peaks).reshape(rest.shape)
            sigma = np.hypot(sigma, self.shape_error * light)
        assert isinstance(fit.model, FrameModel)
        model = fit.model.with_sigma(self._scaled(sigma))
        return Fit(model, fit.peaks, model.flatten(model.whiten(rest.ravel())))

    def _deviation(self, light: Array, rest: Array, order: int) -> Array:
        """Each pixel's σ, or one for all; see `Camera.deviation`. It notes their median."""
        sigma = self.camera.deviation(self.pixels, light, rest, order, self.sign)
        self.smoothness = 1.0
        if self.camera.is_unknown and sigma.any():
            # A residual is scaled before it is filtered, lest the noise of bright pixels spread to
            # dark ones. A whole frame is not, since its level would take on the shape of σ.
            before = sigma if order < DIFFERENCE_ORDER else np.ones(())
            self.smoothness = smoothness(rest / before, sigma / before, self.pixels.used, self.blur)
        self.smoothness *= self.clutter
        self.sigma = self.smoothness * float(np.median(sample(sigma)))
        return self.smoothness * sigma

    def _scaled(self, sigma: Array) -> Array:
        """σ as the model takes it."""
        used = self.pixels.used if self.pixels.used.any() else ~self.pixels.used
        return np.where(used, sigma / self.unit if sigma.any() else 1, np.inf).ravel()
