"""A measured line shape or spot from a file."""

import warnings
from collections.abc import Sequence

import numpy as np

from kr_cvx._io.reading import FileWarning, read_spectrum
from kr_cvx._io.stacks import read_stack
from kr_cvx._io.text import PathLike
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._util.arrays import Array, as_positive


def read_kernel(
    path: PathLike,
    columns: Sequence[str | int] | None = None,
    dimension: int = 1,
    spacing: float = 1.0,
) -> SplineKernel:
    """The cubic spline through a table of offsets and values, or through an image of one spot.

    A table whose offsets do not include zero is centred on its peak, with a `FileWarning`. An image
    or a volume, as .npy or TIFF, has the source at its centre and `spacing` pixels between entries.
    """
    if dimension == 1:
        table = read_spectrum(path, columns)
        axes, values = [table.x], table.y
    else:
        values = _spot(path, dimension)
        step = as_positive("spacing", spacing)
        axes = [step * (np.arange(count) - (count - 1) / 2) for count in values.shape]
    notices = []
    try:
        if not axes[0][0] < 0 < axes[0][-1] and dimension == 1:
            peak = _peak(axes[0], values)
            axes = [axes[0] - peak]
            notices.append(
                f"its offsets do not surround 0, so they count from the peak at {peak:g}"
            )
        with warnings.catch_warnings(record=True, action="always") as caught:
            kernel = SplineKernel(axes, values)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for notice in [*notices, *(each.message for each in caught or ())]:
        warnings.warn(f"{path}: {notice}.", FileWarning, stacklevel=2)
    return kernel


def _spot(path: PathLike, dimension: int) -> Array:
    stack = np.array(read_stack(path))
    values = stack[0] if len(stack) == 1 else stack
    if values.ndim != dimension:
        raise ValueError(
            f"{path} holds an array of shape {values.shape}; give one {dimension}D picture"
        )
    return values


def _peak(x: Array, y: Array) -> float:
    """Where the spline through a table is highest."""
    top = int(y.argmax())
    with warnings.catch_warnings(action="ignore"):  # The centred kernel repeats them.
        kernel = SplineKernel([x - x[top]], y)
    near = np.linspace(x[top - 1], x[top + 1], 20001)
    return float(near[kernel.derivatives(near[:, None] - x[top], 0)[0].argmax()])
