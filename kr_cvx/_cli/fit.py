"""``kr-cvx fit``."""

import argparse
import json
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from kr_cvx._cli.options import sigma_option
from kr_cvx._cli.outputs import beside_earlier, check_outputs, deliver
from kr_cvx._io.kernels import read_kernel
from kr_cvx._io.reading import LineList, Spectrum, read_lines, read_spectra, read_spectrum
from kr_cvx._io.text import check_rows
from kr_cvx._io.writing import write_csv
from kr_cvx._losses.background import spline_background
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Gaussian, Kernel, PseudoVoigt
from kr_cvx._peaks.noise import COUNTS
from kr_cvx._spectra import LineFit, LineSeries, fit
from kr_cvx._spectra.model import TUBES
from kr_cvx._spectra.series import Step, follow
from kr_cvx._spectra.workflow import METHOD
from kr_cvx._util.arrays import Array, as_array, as_positive

Content = TypeVar("Content", Spectrum, LineList)

DEFAULT_ETA = 0.5
ROW_BYTES = 900  # The peak memory of a fit with few peaks, for each row of the data.


def configure(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data").add_argument
    data("data", metavar="DATA", help="a file with columns x, y and perhaps sigma")
    data(
        "more",
        nargs="*",
        default=[],
        metavar="MORE",
        help="further spectra, which make a series",
    )
    data("--series", action="store_true", help="take every spectrum in each file, as a series")
    data("--dips", action="store_true", help="the lines point down, as in absorption")
    data("--columns", nargs="+", metavar="COLUMN", help="X Y [SIGMA]: names, or numbers from 1")
    data("--range", nargs=2, type=float, metavar=("FROM", "TO"), help="the part of x to fit")
    data(
        "--sigma",
        type=sigma_option,
        help=f"the noise, or {COUNTS!r}; default: the file's, or estimated",
    )

    lines = parser.add_argument_group("lines").add_argument
    lines(
        "--reference",
        metavar="LINES",
        help="a file of positions, and perhaps intensities and labels",
    )
    lines(
        "--line-columns",
        nargs="+",
        metavar="COLUMN",
        help="of LINES: POSITION [INTENSITY] [LABEL ...]",
    )
    lines("--against", metavar="FILE", help="a spectrum whose peaks are the reference")
    lines("--max-shift", type=float, metavar="SHIFT", help="the farthest a line can have moved")
    lines("--scale", type=float, help="the area of a line of unit intensity; default: fitted")
    lines("--z", type=float, default=5, help="standard errors that a new peak needs; default: 5")
    lines(
        "--calibrate", type=int, metavar="DEGREE", help="fit a polynomial from x to the listed axis"
    )

    peaks = parser.add_argument_group("peaks and background")
    peaks.add_argument(
        "--kernel",
        choices=["pseudo-voigt", "gaussian", "lorentzian"],
        default="pseudo-voigt",
        help="default: %(default)s",
    )
    peaks.add_argument("--eta", type=float, help=f"its Lorentzian share; default: {DEFAULT_ETA}")
    peaks.add_argument(
        "--doublet",
        type=_doublet,
        metavar="TUBE",
        help=f"tie K-alpha pairs: {', '.join(TUBES)}, or WAVELENGTH1,WAVELENGTH2,RATIO",
    )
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
    width("--kernel-file", metavar="FILE", help="a measured peak: a table of offsets and values")
    background = peaks.add_mutually_exclusive_group().add_argument
    background("--background", type=int, metavar="DEGREE", help="of a polynomial; default: 2")
    background("--spline", type=float, metavar="SPACING", help="a spline with knots this far apart")

    output = parser.add_argument_group("output").add_argument
    output("--json", action="store_true", help="print one JSON object instead of the table")
    output("--csv", metavar="FILE", help="also save the table")
    output("--plot", metavar="FILE", help="also save a figure, such as fit.png or fit.pdf")
    output("--corrected", metavar="FILE", help="also save the spectrum on the calibrated axis")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each convex solve")


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    args.measured = None if args.kernel_file is None else read_kernel(args.kernel_file)
    lines = None if args.reference is None else _told(read_lines(args.reference, args.line_columns))
    first: dict[str, Any] = {"scale": args.scale}
    if lines:
        first |= {
            "reference": lines.positions,
            "intensities": lines.intensities,
            "labels": lines.labels,
        }
    notices = list(lines.notices if lines else ())
    if args.against is not None:
        reference, said = _reference_fit(args, first)
        first, notices = {"reference": reference}, notices + said
    if args.more or args.series:
        return _run_series(args, first)
    spectrum = _read(args, args.data)
    result = _fit(args, spectrum, calibrate=args.calibrate, **first)
    if result.solution.status == "interrupted":  # Its table is not worth an earlier run's files.
        raise KeyboardInterrupt
    report = result.to_dict()
    report["notices"][:0] = [*spectrum.notices, *notices]
    deliver(
        args.csv and (lambda: _save_table(report, result, args.csv)),
        args.corrected and (lambda: _save_corrected(result, spectrum, args.corrected)),
        args.plot and (lambda: _save_figure(result, spectrum, args.plot)),
        lambda: print(json.dumps(report, allow_nan=False, indent=2) if args.json else result),
    )
    return 0


def _run_series(args: argparse.Namespace, first: dict[str, Any]) -> int:
    """Fit and write a series. The exit code is 1 if any of its spectra failed."""
    series = follow(_steps(args), first)
    if any(series.fits):
        place = beside_earlier if series.interrupted else str
        report = series.to_dict()
        deliver(
            args.csv and (lambda: _save_series(report, series, place(args.csv))),
            args.plot and (lambda: _save_series_figure(series, place(args.plot))),
            lambda: print(json.dumps(report, allow_nan=False, indent=2) if args.json else series),
        )
    if series.interrupted:
        raise KeyboardInterrupt
    return int(bool(series.failures))


def _steps(args: argparse.Namespace) -> Iterator[tuple[str, Step]]:
    """The spectra of a series. Each file is read when its turn comes, and may fail alone."""

    def one_file(path: str, **reference: Any) -> LineFit:
        return _fit(args, _read(args, path), **reference)

    def unread(error: Exception, **_: Any) -> LineFit:
        raise error

    for path in (args.data, *args.more):
        if not args.series:
            yield path, partial(one_file, path)
            continue
        try:
            spectra = read_spectra(path, args.columns)
        except (OSError, ValueError, ImportError) as error:
            yield path, partial(unread, error)
            continue
        for number, spectrum in enumerate(spectra):
            name = spectrum.y_label if spectrum.y_label != "y" else str(number)
            yield f"{path}: {name}" if args.more else name, partial(_fit, args, spectrum)


def _reference_fit(args: argparse.Namespace, first: dict[str, Any]) -> tuple[LineFit, list[str]]:
    """The fit of the spectrum that serves as the reference, and the notices about it."""
    spectrum = _read(args, args.against)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = _fit(args, spectrum, **first)
    except ValueError as error:
        raise ValueError(f"--against {args.against}: {error}") from error
    if result.solution.status == "interrupted":
        raise KeyboardInterrupt
    said = [f"{args.against}: {each.message}" for each in caught]
    for notice in said:
        warnings.warn(notice, stacklevel=1)
    return result, [*spectrum.notices, *said]


def _read(args: argparse.Namespace, path: str) -> Spectrum:
    if args.range is None:
        check_rows([path], ROW_BYTES, "a fit", "choose a part with --range")
    return _told(read_spectrum(path, args.columns))


def _told(content: Content) -> Content:
    """Say which columns were read, unless they were just the first two of two."""
    if not content.plain:
        print(f"kr-cvx: {content.taken}", file=sys.stderr)
    return content


def _fit(args: argparse.Namespace, spectrum: Spectrum, **more: Any) -> LineFit:
    kernel, stretch = _kernel(args, spectrum.x)
    return fit(
        spectrum.x,
        spectrum.y,
        kernel=kernel,
        max_shift=args.max_shift,
        sigma=spectrum.sigma if args.sigma is None else args.sigma,
        background=_background(args, spectrum.x),
        x_range=args.range,
        stretch=stretch,
        z=args.z,
        method=replace(METHOD, time_limit=args.time_limit),
        doublet=args.doublet,
        dips=args.dips,
        **more,
    )


def _check_options(args: argparse.Namespace) -> None:
    """Refuse what can be refused before the fit."""
    series = bool(args.more or args.series)
    compared = {"--reference": args.reference, "--against": args.against, "a series": series}
    for name in filter(compared.get, compared):
        if args.max_shift is None:
            raise ValueError(f"{name} needs --max-shift, the farthest that a line can have moved")
    if args.eta is not None and args.kernel != "pseudo-voigt":
        raise ValueError(f"--eta belongs to --kernel pseudo-voigt, not {args.kernel}; leave it out")
    if args.kernel_file is not None and (args.eta is not None or args.kernel != "pseudo-voigt"):
        raise ValueError("--kernel-file gives the whole shape; leave out --kernel and --eta")
    if args.line_columns and args.reference is None:
        raise ValueError("--line-columns needs --reference, the file whose columns they are")
    if args.calibrate is not None and (series or not any(compared.values())):
        raise ValueError("--calibrate needs one spectrum, and --reference or --against")
    if args.corrected is not None and args.calibrate is None:
        raise ValueError("--corrected needs --calibrate, the degree of the correction")
    inputs = [args.data, *args.more, args.reference, args.against, args.kernel_file]
    check_outputs(inputs, args.csv, args.plot, args.corrected)


def _doublet(text: str) -> str | tuple[float, ...]:
    try:
        return text if text.isalpha() else (*map(float, text.split(",")),)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give an element, or numbers such as 1.540593,1.544427,0.5, not {text!r}"
        ) from None


def _widths(args: argparse.Namespace, x: Array) -> tuple[float, Array | None]:
    """The kernel's FWHM, and the stretch at each x."""
    if args.fwhm_at is None:
        return as_positive("--fwhm", args.fwhm), None
    places, widths = as_array("--fwhm-at", sorted(args.fwhm_at)).T
    if (widths <= 0).any() or (np.diff(places) == 0).any():
        raise ValueError("--fwhm-at needs positive widths, each at a different x")
    return widths[0], np.interp(x, places, widths) / widths[0]


def _kernel(args: argparse.Namespace, x: Array) -> tuple[Kernel, Array | None]:
    """The kernel, and the stretch at each x."""
    if args.measured is not None:
        return args.measured, None
    fwhm, stretch = _widths(args, x)
    if args.kernel == "gaussian":
        return Gaussian(fwhm / FWHM_PER_SIGMA), stretch
    eta = DEFAULT_ETA if args.eta is None else args.eta
    return PseudoVoigt(fwhm, 1 if args.kernel == "lorentzian" else eta), stretch


def _background(args: argparse.Namespace, x: Array) -> int | Array:
    if args.spline is None:
        return 2 if args.background is None else args.background
    within = x if args.range is None else np.clip(x, *sorted(args.range))
    return spline_background(within, as_positive("--spline", args.spline))


def _save_table(report: dict[str, Any], result: LineFit, path: str) -> None:
    fields = [name for name in result.lines.dtype.names if name != "position_error"]
    fields.insert(fields.index("position") + 1, "position_error")
    fields += ["residual"] * (result.calibration is not None)
    rows = report["lines"] + [{**peak, "status": "new"} for peak in report["new"]]
    write_csv(path, fields, ([row.get(name) for name in fields] for row in rows))


def _save_series(report: dict[str, Any], series: LineSeries, path: str) -> None:
    rows = ([*row.values(), series.names[row["spectrum"]]] for row in report["table"])
    write_csv(path, [*series.table.dtype.names, "name"], rows)


def _save_corrected(result: LineFit, spectrum: Spectrum, path: str) -> None:
    """The samples within the range, spikes included, at their calibrated places."""
    if result.calibration is None:
        raise ValueError(f"--corrected: there is no calibration, so {path} was not written")
    ends = np.append(result.x[[0, -1]], result.spikes)
    inside = (spectrum.x >= ends.min()) & (spectrum.x <= ends.max())
    columns = [result.calibration(spectrum.x), spectrum.y, spectrum.sigma]
    values = np.transpose([column[inside] for column in columns if column is not None])
    write_csv(
        path, [spectrum.x_label, spectrum.y_label, "sigma"][: values.shape[1]], values.tolist()
    )


def _save_series_figure(result: LineSeries, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._lines import series

    with figure_file(path) as ax:
        series(result, ax)


def _save_figure(result: LineFit, spectrum: Spectrum, path: str) -> None:
    from kr_cvx.plot._files import figure_file
    from kr_cvx.plot._lines import lines
    from kr_cvx.plot._style import literal

    with figure_file(path, (9.0, 5.5) if len(result.lines) <= 20 else (14.0, 7.0)) as ax:
        lines(result, ax).set(xlabel=literal(spectrum.x_label), ylabel=literal(spectrum.y_label))
