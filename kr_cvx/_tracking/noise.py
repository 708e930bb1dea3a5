"""The noise that a spot has to stand out from."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from kr_cvx._gridless.agcg import AGCG
from kr_cvx._tracking.detection import Detector
from kr_cvx._tracking.model import Model
from kr_cvx._tracking.refit import refit
from kr_cvx._tracking.spots import Spots
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import NORMAL_QUARTILE, estimate_noise

LEAST_NOISE = 1e-4  # Of a frame's range. No real spot is Gaussian to more digits.
SAMPLE_VOLUME = 1600  # In σ^d: the part of a frame on which clutter is measured.
CLUTTER_SCALE = 0.5  # In σ. On a longer scale the spots absorb the clutter.
CLUTTERED = 1.25  # A residual up to this many times the noise is put down to chance.


def pixel_noise(frame: Array) -> float:
    """The noise, if it is independent from pixel to pixel. It is 0 only in a constant frame."""
    return max(estimate_noise(frame), LEAST_NOISE * float(np.ptp(frame)))


def clutter(frame: Array, detector: Detector) -> float:
    """The independent noise that would disturb spots as much as this frame's does, or 0.

    Compression, smoothing and haze leave little noise between neighbouring pixels, and much on
    the scale of a spot. Only a fit tells that from a crowd of real spots, so the assumed noise is
    doubled until the residual of a quick fit, smoothed a little, is no larger.
    """
    whole = detector.model
    sample = _middle(frame, whole.blur)
    model = Model.of(sample.shape, whole.blur, np.ones(sample.size), whole.degree, False)
    quick = replace(detector, model=model, method=AGCG(tol=1e-2, proof=False, max_iterations=4))
    noise = least = pixel_noise(frame)
    while True:
        fit = refit(quick(sample / noise, Spots.none(frame.ndim))[0], precision=1)
        excess = _smoothed_spread(fit.residual.reshape(sample.shape), CLUTTER_SCALE * model.blur)
        if excess <= CLUTTERED:
            return 0.0 if noise == least else noise * excess
        noise *= 2


def _middle(frame: Array, blur: Array) -> Array:
    sides = np.maximum(np.ceil(blur * SAMPLE_VOLUME ** (1 / frame.ndim)), 16).astype(int)
    starts = np.maximum(frame.shape - sides, 0) // 2
    return frame[tuple(map(slice, starts, starts + sides))]


def _smoothed_spread(image: Array, widths: Array) -> float:
    """A robust deviation of the smoothed image, which is 1 for independent noise of deviation 1."""
    impulse = np.zeros(image.shape)
    impulse.flat[0] = 1
    smooth, response = (gaussian_filter(x, widths, mode="wrap") for x in (image, impulse))
    spread = np.median(np.abs(smooth - np.median(smooth))) / NORMAL_QUARTILE
    return float(spread / np.linalg.norm(response))
