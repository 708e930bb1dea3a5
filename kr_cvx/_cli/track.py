"""``kr-cvx track``."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kr_cvx._cli import INTERRUPTED
from kr_cvx._cli.outputs import beside_earlier, check_outputs, deliver
from kr_cvx._films import Tracks, track
from kr_cvx._films.workflow import METHOD
from kr_cvx._io.stacks import read_stack
from kr_cvx._io.writing import write_csv
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Gaussian
from kr_cvx._util.arrays import as_positive
from kr_cvx._util.text import format_table

FORMATS = {"frame": "d", "particle": "d", "mass": ".5g", "width": ".2f"}  # Positions get ".3f".


def configure(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data").add_argument
    data("stack", metavar="STACK", help="a .npy or TIFF file, shaped (t, y, x) or (t, z, y, x)")
    data("--dark", action="store_true", help="the spots are darker than the ground")
    data("--sigma", type=float, help="the noise of a pixel; default: estimated")
    data(
        "--background",
        type=int,
        default=2,
        metavar="DEGREE",
        help="of a polynomial; default: %(default)s",
    )

    spots = parser.add_argument_group("spots").add_argument
    spots(
        "--fwhm",
        type=float,
        required=True,
        metavar="PIXELS",
        help="the rough full width of a spot at half maximum",
    )
    spots("--fwhm-z", type=float, metavar="PLANES", help="the same along z, if it differs")
    spots("--fixed-width", action="store_true", help="all spots have exactly that width")
    spots(
        "--max-shift",
        type=float,
        required=True,
        metavar="PIXELS",
        help="the farthest a spot can move between frames",
    )
    spots("--z", type=float, default=5, help="standard errors that a new spot needs; default: 5")

    output = parser.add_argument_group("output").add_argument
    output("--json", action="store_true", help="print one JSON object instead of the table")
    output("--csv", metavar="FILE", help="save the table, and print only the summary")
    output("--plot", metavar="FILE", help="also save a figure, such as tracks.png")
    output("--quiet", action="store_true", help="do not report each frame on standard error")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each convex solve")


def run(args: argparse.Namespace) -> int:
    check_outputs([args.stack], args.csv, args.plot)
    stack = read_stack(args.stack)
    tracks = track(
        stack,
        kernel=_kernel(args, stack),
        max_shift=as_positive("--max-shift", args.max_shift),
        sigma=args.sigma,
        background=args.background,
        z=args.z,
        dark=args.dark,
        fixed_width=args.fixed_width,
        method=replace(METHOD, time_limit=args.time_limit),
        progress=not args.quiet,
    )
    if not tracks.status:  # Nothing is finished, so an earlier run's files are worth more.
        return INTERRUPTED
    place = beside_earlier if tracks.interrupted else str
    deliver(
        args.csv and (lambda: _save_table(tracks, place(args.csv))),
        lambda: print(_text(tracks, args)),
        args.plot and (lambda: _save_figure(tracks, stack, args, place(args.plot))),
    )
    if tracks.error is not None:
        raise tracks.error
    return INTERRUPTED if tracks.interrupted else 0


def _kernel(args: argparse.Namespace, stack: np.ndarray) -> Gaussian:
    fwhm = as_positive("--fwhm", args.fwhm)
    if args.fwhm_z is None:
        return Gaussian(fwhm / FWHM_PER_SIGMA)
    if stack.ndim != 4:
        raise ValueError(
            f"--fwhm-z needs volumes, shaped (t, z, y, x), but {args.stack} has shape {stack.shape}"
        )
    return Gaussian(np.array([as_positive("--fwhm-z", args.fwhm_z), fwhm, fwhm]) / FWHM_PER_SIGMA)


def _rows(tracks: Tracks) -> Iterator[dict[str, float]]:
    columns = tracks.columns
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, row, strict=True))


def _save_table(tracks: Tracks, path: str) -> None:
    write_csv(path, list(tracks.columns), (list(row.values()) for row in _rows(tracks)))


def _text(tracks: Tracks, args: argparse.Namespace) -> str:
    if args.json:
        return json.dumps(_report(tracks), allow_nan=False)
    return tracks.summary() if args.csv else f"{_table(tracks)}\n\n{tracks.summary()}"


def _table(tracks: Tracks) -> str:
    cells = (
        [format(value, FORMATS.get(name, ".3f")) for name, value in row.items()]
        for row in _rows(tracks)
    )
    return format_table(list(tracks.columns), cells, left=0)


def _report(tracks: Tracks) -> dict[str, Any]:
    spots = list(_rows(tracks))
    return {
        "spots": spots,
        "births": [spots[row] for row in tracks.births],
        "deaths": [spots[row] for row in tracks.deaths],
        "status": tracks.status,
        "sigma": tracks.sigma.tolist(),
        "interrupted": tracks.interrupted,
    }


def _save_figure(result: Tracks, stack: np.ndarray, args: argparse.Namespace, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._plane import FIGURE_SIZE
    from kr_cvx.plot._style import literal
    from kr_cvx.plot._tracks import tracks

    last = len(result.status) - 1
    image = (-1.0 if args.dark else 1.0) * stack[last]
    with figure_file(path, FIGURE_SIZE) as ax:
        tracks(result, ax, image=image).set_title(f"{literal(Path(args.stack).name)}, frame {last}")
