"""Tracking, from the user's frames to the table."""

import itertools
import math
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._films.result import Finished, Tracks, shortfall, tabulate
from kr_cvx._films.tracker import LEAST_NOISE, Tracker, frame_model, mend
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Gaussian, check_kernel
from kr_cvx._peaks.model import WIDTH_SPREAD, Model
from kr_cvx._solution import Method, as_method
from kr_cvx._util.arrays import Array, as_array, as_count, as_positive
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.limits import check_memory, check_size, memory_guard
from kr_cvx._workflows.parameters import as_sigma, choose_norm

METHOD = AGCG(tol=1e-3, proof=False)  # The refit, not the solve, gives the last digits.
TAIL = 0.002  # The share of the pixels, at each end, that shows which way the spots point.
LEAST_SIDE = 3  # Pixels along an axis that it takes to place a spot.
LEAST_BLUR = 0.4  # In pixels. A narrower spot lights one pixel, which does not place it.
# The peak memory for each pixel of a frame without spots, and for each term of its background.
PIXEL_BYTES, TERM_BYTES = 150, 60
SMALLER = "crop the frames, or split them into tiles"


def track(
    frames: Iterable[ArrayLike],
    *,
    kernel: Gaussian,
    max_shift: float,
    sigma: ArrayLike | None = None,
    background: int | None = 2,
    z: float = 5.0,
    dark: bool = False,
    fixed_width: bool = False,
    method: Method = METHOD,
    progress: bool = False,
) -> Tracks:
    """Follow spots through images or volumes, and find where they are born and where they go.

    Each frame gets a convex, non-negative solve with the spots of the frame before as its
    reference. A local refit without the penalty then gives the positions, masses and widths.

    Parameters
    ----------
    frames : array_like, shape (t, y, x) or (t, z, y, x), or an iterable of frames
        Only one frame is held at a time.
    kernel : Gaussian
        The shape of a spot in pixels, with one σ or one for each axis. It may be rough.
    max_shift : float
        The farthest, in pixels, that a spot can move from one frame to the next.
    sigma : float or array_like of a frame's shape, optional
        The standard error of a pixel. By default one value is estimated for each frame.
    background : int or None
        The degree of a polynomial that is fitted to each frame, or none.
    z : float
        The standard errors that a new spot needs. One that continues a track needs 0.6 z.
    dark : bool
        Whether the spots are darker than the ground. Their masses are positive either way.
    fixed_width : bool
        Whether all spots have exactly the kernel's width, which separates close ones better.
    method : AGCG or Grid
        For the convex step.
    progress : bool
        Whether to report each frame on standard error.

    Returns
    -------
    Tracks
        On Ctrl-C, or on an error after the first frame, the frames that are finished. That gives a
        `ConvergenceWarning`, and so does any solve that was not optimal.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.ImageConvolution(kr.Gaussian(1.5), (24, 32))
    >>> frames = [blur(kr.Measure([[12, 10.2 + 2 * t]], [90])) for t in range(3)]
    >>> tracks = track(frames, kernel=kr.Gaussian(1.5), max_shift=3, sigma=0.1)
    >>> tracks, tracks.x.round(2)
    (Tracks(3 frames, 3 spots, 1 track), array([10.2, 12.2, 14.2]))
    """
    max_shift, z = as_positive("max_shift", max_shift), as_positive("z", z)
    degree = None if background is None else as_count("background", background, least=0)
    sign = -1 if _as_flag("dark", dark) else 1
    spread = 0 if _as_flag("fixed_width", fixed_width) else WIDTH_SPREAD
    as_method(method)
    stream = _checked_frames(frames)
    with memory_guard("a frame", SMALLER):
        first = next(stream)
        _check_kernel(kernel, first.shape)
        terms = 0 if degree is None else math.comb(degree + first.ndim, degree)
        needed = first.size * (PIXEL_BYTES + TERM_BYTES * terms)
        check_memory(needed, f"a frame of shape {first.shape}", SMALLER)
        noise = _as_noise(1 if sigma is None else sigma, first.shape)
        typical = float(np.median(noise))
        model = frame_model(first.shape, kernel, noise / typical, degree, spread)
        _check_polarity(model, sign * first, dark)
    norm = choose_norm(max_shift, FWHM_PER_SIGMA * model.resolution.min())
    tracker = Tracker(model, degree, norm, z, method, None if sigma is None else typical)

    total, began = getattr(frames, "__len__", int)(), time.perf_counter()
    stop: BaseException | None = None
    try:
        with memory_guard("a frame", SMALLER):
            for frame in itertools.chain([first], stream):
                tracker.advance(sign * frame)
                if progress:
                    _report(tracker.finished, total, time.perf_counter() - began)
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, Exception) and not tracker.finished:
            raise
        stop = error
    tracks = tabulate(tracker.finished, first.shape, stop)
    _warn(tracks, tracker.defects)
    return tracks


def _check_polarity(model: Model, frame: Array, dark: bool) -> None:
    if not model.columns.size:
        return
    values = model.flatten(model.whiten(mend(frame, model.resolution)[0].ravel()))
    low, middle, high = np.quantile(values, [TAIL, 0.5, 1 - TAIL])
    if np.ptp(frame) and middle - low > 2 * max(high - middle, LEAST_NOISE * np.ptp(frame)):
        looks, remedy = ("brighter", "leave out") if dark else ("darker", "pass")
        warnings.warn(
            f"the spots look {looks} than the ground; if so, {remedy} dark=True (--dark)",
            UserWarning,
            stacklevel=3,
        )


def _report(finished: list[Finished], total: int, elapsed: float) -> None:
    last, count = finished[-1], len(finished)
    status = "converged" if last.status == "optimal" else last.status  # It may not be proven.
    done = f"{count}/{total}" if total else f"{count}"
    left = f", about {elapsed * (total - count) / count:.0f} s left" if total > count else ""
    print(
        f"frame {count - 1:4d}  spots {len(last.spots):5d}  {status}  "
        f"({done} in {elapsed:.1f} s{left})",
        file=sys.stderr,
        flush=True,
    )


def _warn(tracks: Tracks, defects: int) -> None:
    if defects:
        notice = f"up to {defects} hot or dead pixel(s) a frame were set to their neighbours' level"
        warnings.warn(notice, UserWarning, stacklevel=3)
    notices = []
    if text := shortfall(tracks.status):
        notices.append(f"{text}; the best iterate was refitted, and may lack spots")
    if tracks.interrupted:
        count, error = len(tracks.status), tracks.error
        cause = "" if error is None else f" at frame {count} by {type(error).__name__}: {error}"
        notices.append(f"interrupted{cause}; the result holds the {count} finished frame(s)")
    for notice in notices:
        warnings.warn(notice, ConvergenceWarning, stacklevel=3)


def _checked_frames(frames: Iterable[ArrayLike]) -> Iterator[Array]:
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


def _check_kernel(kernel: object, shape: tuple[int, ...]) -> None:
    if type(kernel) is not Gaussian:
        raise ValueError(f"kernel must be a Gaussian(sigma in pixels), not {type(kernel).__name__}")
    check_kernel(kernel, len(shape))
    blur = np.ones(len(shape)) * kernel.sigma
    if (blur < LEAST_BLUR).any() or (blur > shape).any():
        raise ValueError(
            f"kernel: its sigma, which is FWHM/2.355, must lie between {LEAST_BLUR} pixels and the "
            f"size of a frame, {shape}, not at {blur.round(3).tolist()}; give the width in pixels"
        )


def _as_noise(sigma: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = as_array("sigma", sigma)
    if values.shape not in ((), shape):
        raise ValueError(
            f"sigma must be one number or an array of a frame's shape {shape}, not {values.shape}"
        )
    return as_sigma(values, int(np.prod(shape)))


def _as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
