"""Checks on what `fit` is given, and the model of the spectrum that they lead to."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._losses.background import polynomial_background
from kr_cvx._operators.kernels import Kernel, check_kernel
from kr_cvx._peaks.model import WIDEST, WIDTH_SPREAD, fwhm_of
from kr_cvx._peaks.noise import COUNTS
from kr_cvx._spectra.ground import Ground
from kr_cvx._spectra.lines import Lines, listing
from kr_cvx._spectra.model import Doublet, DoubletModel, SpectrumModel
from kr_cvx._spectra.noise import Counted, Estimated, Following, Stated, counting_noise
from kr_cvx._spectra.result import LineFit
from kr_cvx._spectra.samples import Samples
from kr_cvx._spectra.screening import WIDTH_RANGE, narrowest, screened
from kr_cvx._util.arrays import Array, Indices, Mask, as_array, as_count, sums
from kr_cvx._workflows.parameters import as_sigma

LEAST_POINTS = 8  # Beyond the background's terms: a peak, and something to judge it by.
BROADEST = 0.2  # Of the range of x. Anything wider is left to the background.
COMB = 30  # This many evenly spaced lines that overlap may be the samples of a spectrum.
UNRESOLVED = 0.5  # In FWHM. Lines this close merge, so a comb of them leaves no trace in the data.


def as_spectrum(
    x: ArrayLike,
    y: ArrayLike,
    sigma: ArrayLike | None,
    kernel: Kernel,
    stretch: ArrayLike | None,
    background: ArrayLike | None,
    x_range: ArrayLike | None,
    doublet: object,
    sign: int,
) -> Samples:
    """The samples within the range, in ascending order, and times `sign`."""
    check_kernel(kernel, 1)
    x = _as_column("x", x)
    y = _as_column("y", y, len(x), "x")
    factors = np.ones(len(x)) if stretch is None else _as_column("stretch", stretch, len(x), "x")
    if (factors <= 0).any():
        raise ValueError("stretch must be positive: it is the local width over the kernel's")
    rows = _ascending(x, y)
    if x_range is not None:
        lower, upper = _as_range(x_range)
        rows = rows[(x[rows] >= lower) & (x[rows] <= upper)]
    distinct = np.unique(x[rows])
    if len(distinct) < LEAST_POINTS:
        where = (
            "x"
            if x_range is None or not len(x)
            else f"x_range (x spans {x.min():g} to {x.max():g})"
        )
        raise ValueError(
            f"{where} holds {len(distinct)} distinct points; give at least {LEAST_POINTS}"
        )
    fwhm = fwhm_of(kernel) * float(np.median(factors[rows]))
    step, span = np.median(np.diff(distinct)), np.ptp(distinct)
    if not step / 2 <= fwhm <= span:
        raise ValueError(
            f"kernel has a FWHM of {fwhm:g}, but x has steps of {step:g} and spans {span:g}; "
            "give the width in the units of x, and x before y"
        )
    columns, (deviations, noise) = _as_columns(background, x, rows), _as_noise(sigma, y, rows, sign)
    model = SpectrumModel(
        (x[rows],),
        kernel,
        deviations,
        columns,
        WIDTH_SPREAD,
        None if (factors[rows] == 1).all() else factors[rows],
        narrowest=narrowest(step / fwhm),
        widest=float(np.clip(BROADEST * span / fwhm, WIDEST, WIDTH_RANGE)),
    )
    model = model if doublet is None else _with_doublet(model, Doublet.of(doublet))
    ground = Ground(columns, supple=background is not None and np.ndim(background) == 0)
    return screened(Samples(model, sign * y[rows], deviations, noise, kernel, ground))


def _with_doublet(model: SpectrumModel, doublet: Doublet) -> DoubletModel:
    (lower,), (upper,) = model.bounds
    last = 2 * np.degrees(np.arcsin(1 / doublet.ratio))
    if model.x[0] < 0 or upper >= last:
        raise ValueError(
            f"doublet needs x to be the angle 2 theta in degrees, from 0 to {last:.4g}, but the "
            f"fit spans {lower:g} to {upper:g}; convert x, or narrow the range"
        )
    settings = {field.name: getattr(model, field.name) for field in fields(model)}
    return DoubletModel(**settings, doublet=doublet)


def _as_noise(sigma: ArrayLike | None, y: Array, rows: Indices, sign: int) -> tuple[Array, Stated]:
    if sigma is None:
        noise = Estimated.of(y[rows], sign)
        return noise.first(y[rows]), noise
    if not isinstance(sigma, str):
        given = as_sigma(sigma, len(y))[rows]
        return given, Following.of(y[rows], given, sign)
    if sigma != COUNTS:
        raise ValueError(f"sigma must be numbers, None or {COUNTS!r}, not {sigma!r}")
    if (y[rows] < 0).any():
        raise ValueError(
            f"sigma is {COUNTS!r}, but y has negative values; state sigma, or leave it out"
        )
    return counting_noise(y[rows]), Counted()


def as_lines(
    reference: ArrayLike | LineFit | Lines | None,
    intensities: ArrayLike | None,
    labels: Sequence[str] | None,
    model: SpectrumModel,
) -> tuple[Lines, list[str]]:
    """The distinct lines among the samples, and notices about the others."""
    for name, value in [("intensities", intensities), ("labels", labels)]:
        if value is not None and (reference is None or isinstance(reference, LineFit)):
            raise ValueError(f"{name} needs reference, the positions that they belong to")
    if isinstance(reference, LineFit):
        rows = [*reference.lines[reference.lines.mass > 0], *reference.new]
        reference = Lines.measured(sorted(rows, key=lambda row: row.position))
    notices: list[str] = []
    if isinstance(reference, Lines):
        lines, repeated = reference, np.zeros(len(reference), bool)
    else:
        given = _as_column("reference", [] if reference is None else reference)
        fwhm = float(np.median(model.usual_fwhm(model.x)))
        notices += _spectrum_as_list(np.unique(given), intensities, fwhm)
        lines, repeated = _listed(given, intensities, labels)
    first, last = model.x[[0, -1]]
    inside = (lines.position >= first) & (lines.position <= last)
    if not inside.all():
        notices.append(
            f"Left out the lines outside {first:g} to {last:g}: {listing(lines.position[~inside])}."
            + " That is all of them; check that the list has the units of x." * (not inside.any())
        )
    if (twice := lines.position[inside & repeated]).size:
        notices.append(f"Lines listed more than once count as one: {listing(twice)}.")
    return lines[inside], notices


def _listed(
    given: Array, intensities: ArrayLike | None, labels: Sequence[str] | None
) -> tuple[Lines, Mask]:
    """The lines of a list, and which of them it repeats."""
    position, group = np.unique(given, return_inverse=True)
    intensity = unknown = np.full(len(position), np.nan)
    if intensities is not None:
        weights = _as_column("intensities", intensities, len(given), "reference")
        if (weights < 0).any() or (len(weights) and not weights.any()):
            raise ValueError(
                "intensities must not be negative or all zero; leave them out if unknown"
            )
        intensity = sums(group, weights)
    names: list[dict[str, None]] = [{} for _ in position]
    if labels is not None:
        if np.shape(labels) != given.shape:
            raise ValueError(f"labels must hold {len(given)} texts, one for each listed line")
        for line, label in zip(group, labels, strict=True):
            names[line][str(label)] = None
    joined = np.array([", ".join(filter(None, each)) for each in names], str)
    return Lines(position, intensity, joined, np.zeros(len(position)), unknown), np.bincount(
        group
    ) > 1


def _spectrum_as_list(position: Array, intensities: ArrayLike | None, fwhm: float) -> list[str]:
    """A notice if the lines may be the samples of a spectrum, and an error if they clearly are."""
    if len(position) < COMB:
        return []
    gaps = np.diff(position)
    gap = np.median(gaps)
    if gap >= fwhm or np.quantile(np.abs(np.diff(gaps)), 0.75) >= gap / 2:
        return []
    seen = f"holds {len(position):,} evenly spaced positions, closer than a peak is wide"
    remedy = (
        "to compare with a spectrum, use --against FILE, or in Python pass its own fit as the "
        "reference"
    )
    if gap < UNRESOLVED * fwhm and intensities is not None:
        raise ValueError(
            f"reference {seen}, so it is a spectrum and not a list of lines; {remedy}. If they are "
            "lines, leave out their intensities"
        )
    return [f"The reference {seen}, and is taken as a list of lines; {remedy}."]


def _as_column(name: str, value: ArrayLike, size: int | None = None, other: str = "") -> Array:
    array = np.atleast_1d(as_array(name, value))
    if array.shape[1:] not in ((), (1,)):
        hint = "; for a series of spectra, use fit_series" * (name == "y")
        raise ValueError(f"{name} must be one column of numbers, not of shape {array.shape}{hint}")
    if size is not None and len(array) != size:
        raise ValueError(f"{name} must hold {size} numbers, as {other} does, not {len(array)}")
    return array.ravel()


def _ascending(x: Array, y: Array) -> Indices:
    """The rows by x. Repeats get a fixed shuffle, since a sorted y would pass for a trend."""
    rows = np.lexsort((y, x))
    return rows[np.lexsort((np.random.default_rng(0).random(len(x)), x[rows]))]


def _as_range(x_range: ArrayLike) -> tuple[float, float]:
    ends = as_array("x_range", x_range)
    if ends.shape != (2,):
        raise ValueError("x_range must be two numbers, the ends of the part to fit")
    return ends.min(), ends.max()


def _as_columns(background: ArrayLike | None, x: Array, rows: Indices) -> Array:
    if background is None:
        return np.empty((len(rows), 0))
    given = as_array("background", background)
    if given.ndim == 0:
        degree = as_count("background", given, least=0)
        columns = polynomial_background(x[rows], min(degree, len(rows)))
    elif given.ndim <= 2 and len(given) == len(x):
        columns = given.reshape(len(x), -1)[rows]
        columns = columns[:, columns.any(axis=0)]
    else:
        raise ValueError(
            f"background must be a degree, None, or columns of shape ({len(x)}, k), "
            f"not of shape {given.shape}"
        )
    if columns.shape[1] > len(rows) / 2:
        raise ValueError(
            f"background has too many terms for {len(rows)} points, and would take up the peaks; "
            "lower its degree, or widen the spacing of its knots"
        )
    return columns
