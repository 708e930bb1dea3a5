"""Which pixels of a frame measure light: not gaps, padding, saturated ones or defects."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kr_cvx._geometry.domain import lattice
from kr_cvx._peaks.model import NARROWEST
from kr_cvx._peaks.noise import OUTLIER
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER, estimate_noise

LEAST_NOISE = 1e-4  # Of a frame's range. No real spot has the kernel's shape to more digits.
DEFECT_BLUR = 0.8  # In pixels. Under a narrower kernel a faint spot looks like a defect.
FULL_SCALES = 2.0 ** np.arange(8, 17, 2) - 1
PILE = 4  # So many pixels at a frame's highest value, and fewer at the next, were clipped.
SAMPLED = 2**14  # Pixels that are enough for a statistic of a frame.


@dataclass(frozen=True)
class Pixels:
    """A frame with bright spots. A pixel that is not `used` has the nearest used one's value."""

    values: Array
    used: Mask
    saturated: Mask
    counts: dict[str, int]  # Of the pixels that were left out or mended, by kind.

    @classmethod
    def of(cls, frame: Array, mask: Mask | None, sign: int, blur: Array) -> "Pixels":
        """`mask` has the pixels that the user allows, and `sign` is −1 for dark spots."""
        allowed = np.ones(frame.shape, bool) if mask is None else mask
        gaps = allowed & ~np.isfinite(frame)
        frame = _filled(frame, allowed & ~gaps)
        padding = allowed & ~gaps & _padding(frame)
        used = allowed & ~gaps & ~padding
        frame, defects = _mended(_filled(frame, used) if padding.any() else frame, blur)
        saturated = used & (_clipped(frame) | (sign < 0 and _clipped(-frame)))
        kinds = {"NaN or infinite": gaps, "zero border": padding, "saturated": saturated}
        counts = {kind: int(np.count_nonzero(where)) for kind, where in kinds.items()}
        return cls(sign * frame, used & ~saturated, saturated, counts | {"hot or dead": defects})

    def in_view(self, position: Array) -> Mask:
        """Whether points lie in the frame, and in no region that was left out, unless saturated."""
        nearest = np.floor(position + 0.5).astype(int)
        inside = np.asarray(((nearest >= 0) & (nearest < self.used.shape)).all(axis=1))
        if (hidden := ~self.used & ~self.saturated).any():
            regions = ndimage.minimum_filter(hidden, 3, mode="nearest")
            inside[inside] = ~ndimage.maximum_filter(regions, 3)[tuple(nearest[inside].T)]
        return inside


def sample(values: np.ndarray) -> np.ndarray:
    """About `SAMPLED` of the values, from all over."""
    return values.ravel()[:: values.size // SAMPLED | 1]


def _rough_noise(frame: Array) -> float:
    rows = frame.reshape(-1, frame.shape[-1])[:: frame.size // SAMPLED + 1]
    return estimate_noise(rows) if max(rows.shape) > DIFFERENCE_ORDER else 0


def _filled(frame: Array, known: Mask) -> Array:
    if known.all() or not known.any():
        return frame if known.any() else np.zeros_like(frame)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return frame[tuple(nearest)]


def _padding(frame: Array) -> Mask:
    """The zeros that reach the frame's edge, unless the data beside them fade to zero too."""
    zero = frame == 0
    rim = np.ones(frame.shape, bool)
    rim[(slice(1, -1),) * frame.ndim] = False
    if np.count_nonzero(zero & rim) < min(frame.shape) or zero.all():
        return np.zeros_like(zero)
    zero = ndimage.binary_propagation(zero & rim, mask=zero)
    beside = frame[ndimage.binary_dilation(zero) & ~zero]
    step = np.median(np.abs(beside)) > OUTLIER * max(
        _rough_noise(frame), LEAST_NOISE * np.ptp(frame)
    )
    # Among values of either sign, only padding gives a run of exact zeros.
    unnatural = beside.min() < 0 < beside.max() and (beside != beside.round()).any()
    return zero & (step or unnatural)


def _clipped(frame: Array) -> Mask:
    """The pixels at the highest value, if that is a camera's full scale or they pile up there."""
    at_top = frame == (top := frame.max())
    count = np.count_nonzero(at_top)
    if count == 1 or count > frame.size / 2:
        return np.zeros_like(at_top)
    below = np.count_nonzero(frame == frame.max(where=~at_top, initial=-np.inf))
    # Whole numbers and symmetry also give ties, but not a plateau.
    plateau = ndimage.minimum_filter(at_top, 2, mode="constant").any()
    return at_top & (top in FULL_SCALES or (count >= max(PILE, 2 * int(below)) and plateau))


def _mended(frame: Array, blur: Array) -> tuple[Array, int]:
    """The frame with hot and dead pixels set to their neighbours' level, and their number.

    Such a pixel stands out alone, more sharply than any spot, and could outweigh every spot in a
    least-squares fit.
    """
    if blur.max() < DEFECT_BLUR or max(frame.shape) <= DIFFERENCE_ORDER:
        return frame, 0
    noise, padded = _rough_noise(frame), np.pad(frame, 1, mode="reflect")
    left = padded[(*[slice(1, -1)] * (frame.ndim - 1), slice(-2))]
    places = np.argwhere(np.abs(frame - left) > 2 * OUTLIER * noise)
    steps = lattice([[-1, 0, 1]] * frame.ndim).astype(int)
    ring = padded[tuple((places[:, None] + 1 + steps[steps.any(axis=1)]).T)]
    low, high, value = ring.min(axis=0), ring.max(axis=0), frame[tuple(places.T)]
    excess = np.maximum(value - high, low - value)
    # A quarter of the share of its height that the narrowest spot gives to the next pixel.
    spill = np.exp(-0.5 / (NARROWEST * blur.max()) ** 2) / 4
    lone = (excess > 2 * OUTLIER * noise) & (high - low < 4 * noise + spill * excess)
    mended = frame.copy()
    mended[tuple(places[lone].T)] = (low + high)[lone] / 2
    return mended, int(lone.sum())
