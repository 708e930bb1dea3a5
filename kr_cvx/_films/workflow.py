"""Tracking, from the user's frames to the table."""

import itertools
import math
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._films.locate import Locator
from kr_cvx._films.noise import Camera
from kr_cvx._films.result import Tracks, shortfall, tabulate
from kr_cvx._films.spots import FrameSpots
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._operators.kernels import Gaussian, Kernel, check_kernel
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._peaks.model import WIDTH_SPREAD
from kr_cvx._peaks.noise import COUNTS
from kr_cvx._util.arrays import Array, Mask, as_array, as_count, as_flag, as_positive
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.jobs import as_executor, run_jobs
from kr_cvx._util.limits import check_memory, check_size, memory_guard
from kr_cvx._util.threads import one_blas_thread
from kr_cvx._workflows.kinds import Method, as_method
from kr_cvx._workflows.parameters import as_sigma

METHOD = AGCG(tol=1e-3, proof=False)  # The refit, not the solve, gives the last digits.
LOCAL = "local"
LOCAL_DEGREE = 2  # Of the polynomial beneath a local background.
LEAST_SIDE = 3  # Pixels along an axis that it takes to place a spot.
LEAST_BLUR = 0.4  # In pixels. A narrower spot lights one pixel, which does not place it.
# The peak memory for each pixel of a frame without spots, and for each term of its background.
PIXEL_BYTES, TERM_BYTES = 150, 60
# An executor is given this many frames at a time, or fewer if they would take more than so much.
BATCH_FRAMES, BATCH_BYTES = 256, 2**26
SMALLER = "crop the frames, or split them into tiles"


def track(
    frames: Iterable[ArrayLike],
    *,
    kernel: Kernel,
    max_shift: float,
    sigma: ArrayLike | Literal["counts"] | None = None,
    gain: float | None = None,
    offset: float = 0.0,
    background: int | Literal["local"] | None = "local",
    mask: ArrayLike | None = None,
    memory: int = 0,
    z: float = 5.0,
    dark: bool = False,
    fixed_width: bool = False,
    method: Method = METHOD,
    executor: Executor | None = None,
    progress: bool = False,
) -> Tracks:
    """Follow spots through images or volumes, and find where they are born and where they go.

    Spots that stand alone are fitted by least squares. A crowd first gets a convex, non-negative
    solve. Links then allow for drift and for each particle's own motion.

    Parameters
    ----------
    frames : array_like, shape (t, y, x) or (t, z, y, x), or an iterable of frames
        They are taken one at a time. NaN, saturated pixels and borders of zeros are left out.
    kernel : Gaussian or SplineKernel
        The shape of a spot in pixels, with its axes in the order of a frame's. It may be rough.
    max_shift : float
        The farthest, in pixels, that a spot can move from one frame to the next, drift included.
    sigma : float, array_like of a frame's shape, or "counts", optional
        The standard error of a pixel. By default it is estimated for each frame, and grows with the
        signal if it clearly does. "counts" says that it does: the variance is a + b·signal.
    gain, offset : float, optional
        For a known camera, whose variance is gain·(value − offset), plus sigma² if that is given.
    background : "local", int or None
        A background that follows cells and uneven light, a polynomial of this degree, or none.
    mask : array_like of bool, of a frame's shape, optional
        True at the pixels to use.
    memory : int
        The frames in a row that a spot may miss and still keep its track.
    z : float
        The standard errors that a new spot needs. One that continues a track needs 0.6 z.
    dark : bool
        Whether the spots are darker than the ground. Their masses are positive either way.
    fixed_width : bool
        Whether all spots have exactly the kernel's width and shape, which separates close ones
        better.
    method : AGCG or Grid
        For the convex step.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to fit the frames, as for `solve_many`. The tracks are the same.
    progress : bool
        Whether to report each frame on standard error.

    Returns
    -------
    Tracks
        On Ctrl-C, or on an error after the first frame, the frames that are finished. That gives a
        `ConvergenceWarning`, and so does any solve that was not optimal.

    Notes
    -----
    For diffusion, `max_shift` is about four times the deviation of a step along one axis. Faint
    spots want a `z` of about 4. For an electron-multiplying camera give twice its gain. Each spot
    gets its own width, from 0.5 to 4 times the kernel's; with `fixed_width`, wider ones break into
    several. Give a single image as ``[image]``.

    **Method.** Steps 1 to 6 see one frame only, so an odd frame spoils no other. All but step 6 are
    local.

    1. *Pixels.* A lone pixel that stands out by 12 times the noise, and is sharper than any spot,
       is set to its neighbours' level.
    2. *Noise.* Differences between pixels give a variance a + b·signal. It is raised if compression
       or smoothing has left more noise on the scale of a spot. Skewed noise, as of a few photons,
       raises `z`. Where most pixels were cut off at a threshold, only the others count.
    3. *Shape.* Up to 16 strong, lone spots show whether all are oval, or have wings or rings. A
       `Gaussian` is changed to match, and a mass is then the light above the ground. What most of
       them still leave, as molecules do that move during the exposure, is the *doubt* about the
       shape. A spot on or beside a bright one must stand out from that too.
    4. *Background.* Spots at random places have the kernel's spectrum. The background is what
       clearly exceeds that, by octave, region and direction. A spot must stand out even if the
       ground around it may bend.
    5. *Lone spots and groups of up to four* are fitted by least squares. A spot is added or split
       if that lowers χ² by z² times the local variance. The prior on widths is learnt from the
       frame.
    6. *Crowds* first get a convex, non-negative solve with the total-variation penalty, and then a
       joint refit. Here a spot needs less, down to 0.6 z, the more common spots of its mass are. A
       frame whose solve was not optimal is refitted from the best iterate and kept.
    7. *Links* are one to one, with the greatest likelihood. A step is the frame's drift, a share of
       the particle's recent steps, and a random part of the particle's own size. All three are
       learnt from the film.

    **Cost.** A frame with a local background takes about five times as long as one without, and a
    spot in a crowd about 20 times as long as a lone one. A frame takes at least 150 bytes of memory
    a pixel, and 60 more for each term of the background's polynomial, of which "local" has 6. One
    that would not fit gets a `TooLargeError` at once.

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
    memory, dark = as_count("memory", memory, least=0), as_flag("dark", dark)
    spread = 0 if as_flag("fixed_width", fixed_width) else WIDTH_SPREAD
    (degree, local), executor = _as_background(background), as_executor(executor)
    as_method(method)
    stream = _checked_frames(frames, degree)
    with memory_guard("a frame", SMALLER):
        shape = (first := next(stream)).shape
        _check_kernel(kernel, shape)
        camera, used = _as_camera(sigma, gain, offset, shape), _as_mask(mask, shape)
    locate = Locator(kernel, camera, used, degree, local, z, -1 if dark else 1, spread, method)

    total, began = getattr(frames, "__len__", int)(), time.perf_counter()
    found: list[FrameSpots] = []
    stop: BaseException | None = None
    try:
        with memory_guard("a frame", SMALLER), one_blas_thread():
            for each in _located(locate, itertools.chain([first], stream), executor):
                found.append(each)
                if progress:
                    _report(found, total, time.perf_counter() - began)
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, Exception) and not found:
            raise
        stop = error
    try:
        tracks = tabulate(found, shape, max_shift, memory, dark, stop)
    except KeyboardInterrupt:  # Linking is brief beside the work that would be lost.
        tracks = tabulate(found, shape, max_shift, memory, dark, stop)
    _warn(tracks)
    return tracks


def _located(
    locate: Locator, frames: Iterator[Array], executor: Executor | None
) -> Iterator[FrameSpots]:
    """What each frame holds, in order, up to the first that fails."""
    yield locate(first := next(frames), pictured=True)
    if executor is None:
        yield from map(locate, frames)
        return
    size, fault = min(BATCH_BYTES // first.nbytes + 2, BATCH_FRAMES), None
    while fault is None:
        jobs = []
        try:
            for frame in itertools.islice(frames, size):
                jobs.append(partial(locate, frame))
        except Exception as error:  # The frames before it are still worth having.
            fault = error
        if not jobs and fault is None:
            return
        for outcome in run_jobs(jobs, executor, progress=False):
            for warning in outcome.warnings:
                warnings.warn(warning, stacklevel=3)
            if outcome.error is not None:
                raise outcome.error
            yield outcome.value
    raise fault


def _report(finished: list[FrameSpots], total: int, elapsed: float) -> None:
    last, count = finished[-1], len(finished)
    status = "converged" if last.status == "optimal" else last.status  # It may not be proven.
    done = f"{count}/{total}" if total else f"{count}"
    left = f", about {elapsed * (total - count) / count:.0f} s left" if total > count else ""
    print(
        f"frame {count - 1:4d}  spots {np.sum(~last.doubtful):5d}  {status}  "
        f"({done} in {elapsed:.1f} s{left})",
        file=sys.stderr,
        flush=True,
    )


def _warn(tracks: Tracks) -> None:
    for notice in tracks.notices:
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


def _checked_frames(frames: Iterable[ArrayLike], degree: int | None) -> Iterator[Array]:
    """The frames as float arrays of one shape, each checked when its turn comes."""
    if isinstance(frames, str | bytes | os.PathLike) or not np.iterable(frames):
        raise ValueError(
            f"frames must be an array or an iterable of arrays, not {type(frames).__name__}; "
            "load a file with numpy.load or tifffile.imread"
        )
    shape: tuple[int, ...] | None = None
    sides: tuple[int, ...] = ()
    for number, given in enumerate(frames):
        name = f"frames[{number}]"
        check_size("array_bytes", 8 * getattr(given, "size", 0), name, "split it into tiles")
        if shape is None:  # Before the frame is copied, which alone takes seconds if it is huge.
            with suppress(ValueError):  # It is ragged, as the next step will say.
                sides = np.shape(given)
            _check_room(sides, degree)
        frame = _as_frame(name, given)
        shape = shape or _frame_shape(frame.shape)
        if frame.shape != shape:
            raise ValueError(
                f"{name} has shape {frame.shape}, but the first has {shape}; crop them to one shape"
            )
        yield frame
    if shape is None:
        raise ValueError("frames is empty; give at least one frame")


def _check_room(shape: tuple[int, ...], degree: int | None) -> None:
    terms = 0 if degree is None else math.comb(degree + len(shape), degree)
    needed = math.prod(shape) * (PIXEL_BYTES + TERM_BYTES * terms)
    check_memory(needed, f"a frame of shape {shape}", SMALLER)


def _as_frame(name: str, given: ArrayLike) -> Array:
    """A frame as floats. It may have gaps, but not only gaps."""
    if not np.ma.is_masked(given):
        with suppress(ValueError):
            values = np.asarray(given)
            if values.dtype.kind == "f" and np.isfinite(values).any():
                return values.astype(float)
    return as_array(name, given)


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


def _check_kernel(kernel: Kernel, shape: tuple[int, ...]) -> None:
    if type(kernel) not in (Gaussian, SplineKernel):
        wanted = "a Gaussian(sigma in pixels) or a SplineKernel"
        raise ValueError(f"kernel must be {wanted}, not {type(kernel).__name__}")
    check_kernel(kernel, len(shape))
    blur = np.ones(len(shape)) * kernel.resolution
    if (blur < LEAST_BLUR).any() or (blur > shape).any():
        raise ValueError(
            f"kernel: its sigma, which is FWHM/2.355, must lie between {LEAST_BLUR} pixels and the "
            f"size of a frame, {shape}, not at {blur.round(3).tolist()}; give the width in pixels"
        )


def _as_background(background: object) -> tuple[int | None, bool]:
    """The degree of the polynomial, and whether a local background is added to it."""
    if isinstance(background, str):
        if background != LOCAL:
            raise ValueError(f"background must be {LOCAL!r}, a degree or None, not {background!r}")
        return LOCAL_DEGREE, True
    return None if background is None else as_count("background", background, least=0), False


def _as_camera(
    sigma: ArrayLike | None, gain: float | None, offset: float, shape: tuple[int, ...]
) -> Camera:
    if (counts := isinstance(sigma, str)) and sigma != COUNTS:
        raise ValueError(f"sigma must be a number, an array or {COUNTS!r}, not {sigma!r}")
    level = as_array("offset", offset)
    if level.ndim or (level and gain is None):
        raise ValueError("offset must be one number, and needs gain; give both or neither")
    values = None if sigma is None or counts else as_array("sigma", sigma)
    if values is not None:
        if values.shape not in ((), shape):
            wanted = f"one number or an array of a frame's shape {shape}"
            raise ValueError(f"sigma must be {wanted}, not {values.shape}")
        as_sigma(values, values.size)
    return Camera(values, None if gain is None else as_positive("gain", gain), float(level), counts)


def _as_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Mask | None:
    if mask is None:
        return None
    if (used := as_array("mask", mask) != 0).shape != shape:
        raise ValueError(f"mask must have a frame's shape {shape}, not {used.shape}")
    if not used.any():
        raise ValueError("mask leaves no pixel; it must be True at the pixels to use")
    return used
