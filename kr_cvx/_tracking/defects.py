"""Hot and dead pixels, one of which could outweigh every spot in a least-squares fit."""

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from kr_cvx._tracking.model import NARROWEST
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER, estimate_noise

# In deviations of the noise: how far a defect stands out, and the range that its neighbours may
# have by chance.
STANDS_OUT, CHANCE_RANGE = 12.0, 4.0
LEAST_BLUR = 0.8  # In pixels. Under a narrower kernel a faint spot looks like a defect.


def mend(frame: Array, blur: Array) -> tuple[Array, int]:
    """The frame with lone pixels that no spot can explain set to their neighbours' level.

    Also returns the number of such pixels.
    """
    if blur.max() < LEAST_BLUR or max(frame.shape) <= DIFFERENCE_ORDER:
        return frame, 0
    ring = np.ones((3,) * frame.ndim, bool)
    ring[(1,) * frame.ndim] = False
    low, high = (f(frame, footprint=ring, mode="mirror") for f in (minimum_filter, maximum_filter))
    excess, noise = np.maximum(frame - high, low - frame), estimate_noise(frame)
    # A quarter of the share of its height that the narrowest spot gives to the next pixel.
    spill = np.exp(-0.5 / (NARROWEST * blur.max()) ** 2) / 4
    lone = (excess > STANDS_OUT * noise) & (high - low < CHANCE_RANGE * noise + spill * excess)
    return np.where(lone, (low + high) / 2, frame), int(lone.sum())
