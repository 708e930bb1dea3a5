"""Which pixels of a frame measure light: not gaps, padding, saturated ones or defects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from kr_cvx._geometry.domain import lattice
from kr_cvx._peaks.detector import clipped, unmeasured
from kr_cvx._peaks.model import NARROWEST
from kr_cvx._peaks.noise import OUTLIER
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER, estimate_noise

LEAST_NOISE = 1e-4  # Of a frame's range. No real spot has the kernel's shape to more digits.
NARROW_BLUR = 0.8  # In pixels. Under a narrower kernel a spot looks like a defect, or like noise.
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
        saturated = used & (clipped(frame) | (sign < 0 and clipped(-frame)))
        kinds = {"NaN or infinite": gaps, "zero border": padding, "saturated": saturated}
        counts = {kind: int(np.count_nonzero(where)) for kind, where in kinds.items()}
        return cls(sign * frame, used & ~saturated, saturated, counts | {"hot or dead": defects})

    @cached_property
    def floored(self) -> Mask:
        """The pixels at the lowest value, if over a third are: a threshold hid their noise."""
        lowest = self.values == self.values.min()
        return lowest & (3 * np.count_nonzero(lowest) > lowest.size)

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
    noise = max(_rough_noise(frame), LEAST_NOISE * np.ptp(frame))
    return unmeasured(frame, ndimage.binary_propagation(zero & rim, mask=zero), OUTLIER * noise)


def _mended(frame: Array, blur: Array) -> tuple[Array, int]:
    """The frame with hot and dead pixels set to their neighbours' level, and their number.

    Such a pixel stands out alone, more sharply than any spot, and could outweigh every spot in a
    least-squares fit.
    """
    if blur.max() < NARROW_BLUR or max(frame.shape) <= DIFFERENCE_ORDER:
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
