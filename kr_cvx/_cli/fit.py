"""``kr-cvx fit``."""

import argparse
import json
from dataclasses import replace

import numpy as np

from kr_cvx._cli.outputs import check_outputs, deliver
from kr_cvx._io.reading import Spectrum, read_lines, read_spectrum
from kr_cvx._io.text import check_rows
from kr_cvx._io.writing import write_csv
from kr_cvx._losses.background import spline_background
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Gaussian, Kernel, PseudoVoigt
from kr_cvx._spectra import LineFit, fit
from kr_cvx._spectra.inputs import COUNTS
from kr_cvx._spectra.workflow import METHOD
from kr_cvx._util.arrays import Array, as_array, as_positive

DEFAULT_ETA = 0.5
ROW_BYTES = 900  # The peak memory of a fit with few peaks, for each row of the data.


def configure(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data").add_argument
    data("data", metavar="DATA", help="a text file with columns x, y and perhaps sigma")
    data("--columns", nargs="+", metavar="COLUMN", help="X Y [SIGMA]: names, or numbers from 1")
    data("--range", nargs=2, type=float, metavar=("FROM", "TO"), help="the part of x to fit")
    data(
        "--sigma", type=_sigma, help=f"the noise, or {COUNTS!r}; default: the file's, or estimated"
    )

    lines = parser.add_argument_group("lines").add_argument
    lines("--reference", metavar="LINES", help="a text file of positions and perhaps intensities")
    lines("--max-shift", type=float, metavar="SHIFT", help="the farthest a line can have moved")
    lines("--scale", type=float, help="the area of a line of unit intensity; default: fitted")
    lines("--z", type=float, default=5, help="standard errors that a new peak needs; default: 5")

    peaks = parser.add_argument_group("peaks and background")
    peaks.add_argument(
        "--kernel",
        choices=["pseudo-voigt", "gaussian", "lorentzian"],
        default="pseudo-voigt",
        help="default: %(default)s",
    )
    peaks.add_argument("--eta", type=float, help=f"its Lorentzian share; default: {DEFAULT_ETA}")
    width = peaks.add_mutually_exclusive_group(required=True).add_argument
    width("--fwhm", type=float, help="the rough full width of a peak at half maximum")
    width(
        "--fwhm-at",
        nargs=2,
        type=float,
        action="append",
        metavar=("X", "FWHM"),
        help="for a width that varies: repeat it, and the width is interpolated",
    )
    background = peaks.add_mutually_exclusive_group().add_argument
    background("--background", type=int, metavar="DEGREE", help="of a polynomial; default: 2")
    background("--spline", type=float, metavar="SPACING", help="a spline with knots this far apart")

    output = parser.add_argument_group("output").add_argument
    output("--json", action="store_true", help="print one JSON object instead of the table")
    output("--csv", metavar="FILE", help="also save the table")
    output("--plot", metavar="FILE", help="also save a figure, such as fit.png or fit.pdf")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each convex solve")


def run(args: argparse.Namespace) -> None:
    _check_options(args)
    if args.range is None:
        check_rows([args.data], ROW_BYTES, "a fit", "choose a part with --range")
    spectrum = read_spectrum(args.data, args.columns)
    lines = None if args.reference is None else read_lines(args.reference)
    fwhm, stretch = _widths(args, spectrum.x)
    result = fit(
        spectrum.x,
        spectrum.y,
        lines.positions if lines else None,
        lines.intensities if lines else None,
        kernel=_kernel(args.kernel, fwhm, args.eta),
        max_shift=args.max_shift,
        sigma=spectrum.sigma if args.sigma is None else args.sigma,
        background=_background(args, spectrum.x),
        x_range=args.range,
        stretch=stretch,
        scale=args.scale,
        z=args.z,
        method=replace(METHOD, time_limit=args.time_limit),
    )
    if result.solution.status == "interrupted":  # Its table is not worth an earlier run's files.
        raise KeyboardInterrupt
    notices = spectrum.notices + (lines.notices if lines else ())
    deliver(
        args.csv and (lambda: _save_table(result, args.csv)),
        args.plot and (lambda: _save_figure(result, spectrum, args.plot)),
        lambda: print(_as_json(result, notices) if args.json else result),
    )


def _as_json(result: LineFit, notices: tuple[str, ...]) -> str:
    report = result.to_dict()
    report["notices"][:0] = notices
    return json.dumps(report, allow_nan=False, indent=2)


def _check_options(args: argparse.Namespace) -> None:
    """Refuse what can be refused before the fit."""
    if args.reference is not None and args.max_shift is None:
        raise ValueError("--reference needs --max-shift, the farthest that a line can have moved")
    if args.eta is not None and args.kernel != "pseudo-voigt":
        raise ValueError(f"--eta belongs to --kernel pseudo-voigt, not {args.kernel}; leave it out")
    check_outputs([args.data, args.reference], args.csv, args.plot)


def _sigma(text: str) -> float | str:
    try:
        return text if text == COUNTS else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or {COUNTS!r}, not {text!r}") from None


def _widths(args: argparse.Namespace, x: Array) -> tuple[float, Array | None]:
    """The kernel's FWHM, and the stretch at each x."""
    if args.fwhm_at is None:
        return as_positive("--fwhm", args.fwhm), None
    places, widths = as_array("--fwhm-at", sorted(args.fwhm_at)).T
    if (widths <= 0).any() or (np.diff(places) == 0).any():
        raise ValueError("--fwhm-at needs positive widths, each at a different x")
    return widths[0], np.interp(x, places, widths) / widths[0]


def _kernel(name: str, fwhm: float, eta: float | None) -> Kernel:
    if name == "gaussian":
        return Gaussian(fwhm / FWHM_PER_SIGMA)
    return PseudoVoigt(fwhm, 1 if name == "lorentzian" else DEFAULT_ETA if eta is None else eta)


def _background(args: argparse.Namespace, x: Array) -> int | Array:
    if args.spline is None:
        return 2 if args.background is None else args.background
    within = x if args.range is None else np.clip(x, *sorted(args.range))
    return spline_background(within, as_positive("--spline", args.spline))


def _save_table(result: LineFit, path: str) -> None:
    report, fields = result.to_dict(), list(result.lines.dtype.names)
    fields.insert(fields.index("position") + 1, "position_error")
    rows = [{**line, "position_error": line["shift_error"]} for line in report["lines"]]
    rows += [{**peak, "status": "new"} for peak in report["new"]]
    write_csv(path, fields, ([row.get(name) for name in fields] for row in rows))


def _save_figure(result: LineFit, spectrum: Spectrum, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._lines import lines
    from kr_cvx.plot._style import literal

    with figure_file(path) as ax:
        lines(result, ax).set(xlabel=literal(spectrum.x_label), ylabel=literal(spectrum.y_label))
