"""``kr-cvx track``."""

import argparse
import json
import multiprocessing
import signal
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kr_cvx._cli import INTERRUPTED
from kr_cvx._cli.options import sigma_option
from kr_cvx._cli.outputs import beside_earlier, check_outputs, deliver
from kr_cvx._films import Tracks, track
from kr_cvx._films.workflow import LOCAL, METHOD
from kr_cvx._io.kernels import read_kernel
from kr_cvx._io.reading import FileWarning
from kr_cvx._io.stacks import FrameStack, read_stack
from kr_cvx._io.writing import write_csv
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Gaussian, Kernel
from kr_cvx._peaks.noise import COUNTS
from kr_cvx._util.arrays import as_count, as_positive
from kr_cvx._util.text import format_table

FORMATS = {"frame": "d", "particle": "d", "mass": ".5g", "width": ".2f"}  # Positions get ".3f".


def configure(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data").add_argument
    data("stack", metavar="STACK", help="a .npy or TIFF file, or a folder of numbered frames")
    data("--channel", type=int, metavar="NUMBER", help="the one to use, counted from 1")
    data("--mask", metavar="FILE", help="a frame that is 0 at the pixels to leave out")
    data("--dark", action="store_true", help="the spots are darker than the ground")
    data(
        "--sigma",
        type=sigma_option,
        help=f"the noise of a pixel, or {COUNTS!r}; default: estimated",
    )
    data("--gain", type=float, help="for a known camera: variance = gain * (value - offset)")
    data("--offset", type=float, default=0.0, help="the camera's value without light")
    data(
        "--background",
        type=_background,
        default=LOCAL,
        metavar="DEGREE",
        help=f"of a polynomial, or 'none'; default: {LOCAL!r}, for cells and uneven light",
    )

    group = parser.add_argument_group("spots")
    spots, shape = (
        group.add_argument,
        group.add_mutually_exclusive_group(required=True).add_argument,
    )
    shape("--fwhm", type=float, metavar="PIXELS", help="a spot's rough full width at half maximum")
    shape("--kernel-file", metavar="FILE", help="a measured spot: a picture with it at the centre")
    spots("--fwhm-z", type=float, metavar="PLANES", help="the same along z, if it differs")
    spots("--fixed-width", action="store_true", help="all spots have exactly that width")
    spots(
        "--max-shift",
        type=float,
        required=True,
        metavar="PIXELS",
        help="the farthest a spot can move between frames",
    )
    spots(
        "--memory", type=int, default=0, metavar="FRAMES", help="that a spot may miss; default: 0"
    )
    spots("--z", type=float, default=5, help="standard errors that a new spot needs; default: 5")

    output = parser.add_argument_group("output").add_argument
    output("--json", action="store_true", help="print one JSON object instead of the table")
    output("--csv", metavar="FILE", help="save the table, and print only the summary")
    output("--plot", metavar="FILE", help="also save a figure, such as tracks.png")
    output("--preview", metavar="FILE", help="only fit one frame, and draw it with its residual")
    output("--frame", type=int, metavar="NUMBER", help="the one for --preview; default: 0")
    output("--quiet", action="store_true", help="do not report each frame on standard error")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each convex solve")
    parser.add_argument("--workers", type=int, default=1, help="processes to use; default: 1")


def run(args: argparse.Namespace) -> int:
    if args.preview and (args.csv or args.plot):
        raise ValueError("--preview fits only one frame; leave out --csv and --plot")
    if args.frame is not None and not args.preview:
        raise ValueError("--frame chooses the frame for --preview; add that, or leave it out")
    check_outputs([args.stack, args.mask, args.kernel_file], args.csv, args.plot or args.preview)
    stack, number = read_stack(args.stack, args.channel), args.frame or 0
    if args.fwhm_z is not None and stack.is_depth:
        stack = stack.as_volume()
    if not 0 <= number < len(stack):
        raise ValueError(f"--frame must lie between 0 and {len(stack) - 1}, not at {number}")
    for notice in stack.notices:
        warnings.warn(notice, FileWarning, stacklevel=1)
    with _workers(as_count("--workers", args.workers)) as executor:
        tracks = track(
            [stack[number]] if args.preview else stack,
            kernel=_kernel(args, stack),
            max_shift=as_positive("--max-shift", args.max_shift),
            sigma=args.sigma,
            gain=args.gain,
            offset=args.offset,
            background=args.background,
            mask=None if args.mask is None else _mask(args.mask),
            memory=args.memory,
            z=args.z,
            dark=args.dark,
            fixed_width=args.fixed_width,
            method=replace(METHOD, time_limit=args.time_limit),
            executor=executor,
            progress=not args.quiet,
        )
    if not tracks.status:  # Nothing is finished, so an earlier run's files are worth more.
        return INTERRUPTED
    place = beside_earlier if tracks.interrupted else str
    deliver(
        args.csv and (lambda: _save_table(tracks, place(args.csv))),
        lambda: print(_text(tracks, args, stack.notices)),
        args.preview and (lambda: _save_preview(tracks, args.preview)),
        args.plot and (lambda: _save_figure(tracks, stack, args, place(args.plot))),
    )
    if tracks.error is not None:
        raise tracks.error
    return INTERRUPTED if tracks.interrupted else 0


def _background(text: str) -> int | str | None:
    if text not in (LOCAL, "none") and not text.lstrip("+-").isdecimal():
        raise argparse.ArgumentTypeError(f"give a degree, {LOCAL!r} or 'none', not {text!r}")
    return text if text == LOCAL else None if text == "none" else int(text)


def _mask(path: str) -> np.ndarray:
    """A single frame, or the planes of one volume."""
    planes = np.array(read_stack(path))
    return planes[0] if len(planes) == 1 else planes


def _workers(count: int) -> AbstractContextManager[Executor | None]:
    if count == 1:
        return nullcontext()
    # Ctrl-C reaches the workers too, but this process answers it.
    ignore = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), ignore)


def _kernel(args: argparse.Namespace, stack: FrameStack) -> Kernel:
    if args.kernel_file is not None:
        if args.fwhm_z is not None:
            raise ValueError("--kernel-file gives the whole shape; leave out --fwhm-z")
        return read_kernel(args.kernel_file, dimension=len(stack.shape) - 1)
    fwhm = as_positive("--fwhm", args.fwhm)
    if args.fwhm_z is None:
        return Gaussian(fwhm / FWHM_PER_SIGMA)
    if len(stack.shape) != 4:
        raise ValueError(
            f"--fwhm-z needs volumes, shaped (t, z, y, x), but {args.stack} has shape {stack.shape}"
        )
    return Gaussian(np.array([as_positive("--fwhm-z", args.fwhm_z), fwhm, fwhm]) / FWHM_PER_SIGMA)


def _rows(tracks: Tracks) -> Iterator[dict[str, float]]:
    columns = tracks.columns
    for row in zip(*columns.values(), strict=True):  # Whole lists would take four times the memory.
        yield {name: value.item() for name, value in zip(columns, row, strict=True)}


def _save_table(tracks: Tracks, path: str) -> None:
    write_csv(path, list(tracks.columns), (list(row.values()) for row in _rows(tracks)))


def _text(tracks: Tracks, args: argparse.Namespace, notices: tuple[str, ...]) -> str:
    if args.json:
        return json.dumps(_report(tracks, notices), allow_nan=False)
    return (
        tracks.summary() if args.csv or args.preview else f"{_table(tracks)}\n\n{tracks.summary()}"
    )


def _table(tracks: Tracks) -> str:
    cells = (
        [format(value, FORMATS.get(name, ".3f")) for name, value in row.items()]
        for row in _rows(tracks)
    )
    return format_table(list(tracks.columns), cells, left=0)


def _report(tracks: Tracks, notices: tuple[str, ...]) -> dict[str, Any]:
    spots = list(_rows(tracks))
    return {
        "spots": spots,
        "births": [spots[row] for row in tracks.births],
        "deaths": [spots[row] for row in tracks.deaths],
        "status": tracks.status,
        "sigma": tracks.sigma.tolist(),
        "drift": tracks.drift.tolist(),
        "notices": [*notices, *tracks.notices],
        "interrupted": tracks.interrupted,
    }


def _save_figure(result: Tracks, stack: FrameStack, args: argparse.Namespace, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._plane import FIGURE_SIZE
    from kr_cvx.plot._style import literal
    from kr_cvx.plot._tracks import tracks

    last = len(result.status) - 1
    image = (-1.0 if args.dark else 1.0) * stack[last]
    image[~np.isfinite(image)] = np.min(image, where=np.isfinite(image), initial=np.inf)
    with figure_file(path, FIGURE_SIZE) as ax:
        tracks(result, ax, image=image).set_title(f"{literal(Path(args.stack).name)}, frame {last}")


def _save_preview(result: Tracks, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._tracks import FRAME_SIZE, frame

    with figure_file(path, FRAME_SIZE) as ax:
        frame(result, ax)
