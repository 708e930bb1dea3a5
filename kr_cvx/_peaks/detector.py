"""Samples of a spectrum or a frame that hold what the detector wrote, and not what it saw."""

import numpy as np
from scipy import ndimage

from kr_cvx._peaks.noise import UNLIKELY
from kr_cvx._util.arrays import Array, Mask

FULL_SCALES = 2.0 ** np.arange(8, 17, 2) - 1
RUNNERS_UP = 200  # The samples below the highest that show how finely values are rounded.


def clipped(values: Array) -> Mask:
    """The samples at the highest value, if that is a full scale or they pile up there."""
    at_top = values == (top := values.max())
    count = np.count_nonzero(at_top)
    if count == 1 or count > values.size / 2:
        return np.zeros_like(at_top)
    if top in FULL_SCALES:
        return at_top
    levels, counts = np.unique(
        np.sort(values, axis=None)[-count - RUNNERS_UP :], return_counts=True
    )
    if len(levels) < 3:
        return np.zeros_like(at_top)
    # Symmetry gives as many ties at the next value. Rounding gives them where levels are close.
    twins = np.isclose(levels[:-1], levels[-2], rtol=1e-12, atol=0)
    gaps = np.diff(levels)
    chance = (gaps.min() / gaps[-3:].mean() / 2) ** (count - 1)
    return at_top & (count >= 2 * counts[:-1][twins].sum() and chance < UNLIKELY)


def unmeasured(values: Array, zeros: Mask, step: float) -> Mask:
    """These zeros, unless the data beside them fade to within `step` of zero too."""
    beside = values[ndimage.binary_dilation(zeros) & ~zeros]
    if not len(beside):
        return np.zeros_like(zeros)
    # Among values of either sign, no measurement gives a run of exact zeros.
    run = ndimage.minimum_filter(zeros, 2, mode="constant").any() or values.ndim > 1
    unnatural = run and beside.min() < 0 < beside.max() and (beside != beside.round()).any()
    return zeros & (np.median(np.abs(beside)) > step or unnatural)
