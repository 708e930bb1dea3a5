"""Checks of what `track` is given."""

import os
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._operators.kernels import Gaussian, check_kernel
from kr_cvx._util.arrays import Array, as_array
from kr_cvx._util.limits import check_size
from kr_cvx._workflows.parameters import as_sigma

LEAST_SIDE = 3  # Pixels along an axis that it takes to place a spot.
LEAST_BLUR = 0.4  # In pixels. A narrower spot lights one pixel, which does not place it.


def checked_frames(frames: Iterable[ArrayLike]) -> Iterator[Array]:
    """The frames as float arrays of one shape, each checked when its turn comes."""
    if isinstance(frames, str | bytes | os.PathLike) or not np.iterable(frames):
        raise ValueError(
            f"frames must be an array or an iterable of arrays, not {type(frames).__name__}; "
            "load a file with numpy.load or tifffile.imread"
        )
    shape = None
    for number, given in enumerate(frames):
        name = f"frames[{number}]"
        check_size("array_bytes", 8 * getattr(given, "size", 0), name, "split it into tiles")
        frame = as_array(name, given)
        shape = shape or _frame_shape(frame.shape)
        if frame.shape != shape:
            raise ValueError(
                f"{name} has shape {frame.shape}, but the first has {shape}; crop them to one shape"
            )
        yield frame
    if shape is None:
        raise ValueError("frames is empty; give at least one frame")


def _frame_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) not in (2, 3):
        raise ValueError(
            f"frames must hold 2D images or 3D volumes, not arrays of shape {shape}; "
            "give a single image as [image]"
        )
    if shape[-1] in (3, 4):
        raise ValueError(
            f"frames of shape {shape} look like colour; choose one channel, as in frames[..., 1]"
        )
    if min(shape) < LEAST_SIDE:
        raise ValueError(
            f"frames of shape {shape} are too thin; each axis needs {LEAST_SIDE} pixels, "
            "so remove the short one"
        )
    return shape


def as_blur(kernel: object, shape: tuple[int, ...]) -> Array:
    """The kernel's σ along each axis of a frame."""
    if type(kernel) is not Gaussian:
        raise ValueError(f"kernel must be a Gaussian(sigma in pixels), not {type(kernel).__name__}")
    check_kernel(kernel, len(shape))
    blur = np.ones(len(shape)) * kernel.sigma
    if (blur < LEAST_BLUR).any() or (blur > shape).any():
        raise ValueError(
            f"kernel: its sigma, which is FWHM/2.355, must lie between {LEAST_BLUR} pixels and the "
            f"size of a frame, {shape}, not at {blur.round(3).tolist()}; give the width in pixels"
        )
    return blur


def as_noise(sigma: ArrayLike, shape: tuple[int, ...]) -> tuple[float, Array]:
    """The typical noise, and that over each pixel's."""
    values = as_array("sigma", sigma)
    if values.shape not in ((), shape):
        raise ValueError(
            f"sigma must be one number or an array of a frame's shape {shape}, not {values.shape}"
        )
    values = as_sigma(values, int(np.prod(shape)))
    typical = float(np.median(values))
    return typical, typical / values


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
