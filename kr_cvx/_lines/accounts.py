"""What became of each line, and which peaks are new."""

from typing import Any

import numpy as np

from kr_cvx._lines.pairing import NONE, Catalogue
from kr_cvx._lines.peaks import NARROWEST, WIDEST
from kr_cvx._lines.refit import Refit
from kr_cvx._lines.selection import RESOLVED, VISIBLE
from kr_cvx._util.arrays import Array, Indices, Mask

Records = np.recarray[Any, Any]

MARGIN = 2.0  # Standard errors above z, from which a line would surely have been seen.


def tabulate(refit: Refit, catalogue: Catalogue, z: float) -> tuple[Records, Records]:
    """The table of the listed lines, and that of the new peaks."""
    peaks, line = refit.peaks, catalogue.pair(refit.peaks)
    own = np.full(len(catalogue.position), NONE)
    own[line[line != NONE]] = np.flatnonzero(line != NONE)
    host = np.where(own == NONE, _hosts(refit, catalogue, line), NONE)
    columns = _peak_columns(refit, blend=np.isin(np.arange(len(peaks)), host))
    new = np.flatnonzero(line == NONE)
    new = new[np.argsort(peaks.position[new])]

    # NONE picks the entry that is appended here.
    blank: dict[str, Any] = {"mass": 0.0, "note": ""}
    paired = {name: np.append(c, blank.get(name, np.nan))[own] for name, c in columns.items()}
    position, error, note = (paired.pop(name) for name in ("position", "position_error", "note"))
    shift = position - catalogue.position
    x = refit.samples.x
    at_edge = np.minimum(catalogue.position - x[0], x[-1] - catalogue.position) < catalogue.reach
    fates = {
        "moved": np.abs(shift) > VISIBLE * error,
        "stayed": own != NONE,
        "blended": host != NONE,
        "not found": np.isnan(catalogue.expected),
        "too weak": catalogue.expected < (z + MARGIN) * _mass_errors(refit, catalogue),
    }
    lines = _records(
        reference=catalogue.position,
        status=np.select(list(fates.values()), list(fates), "vanished"),
        position=position,
        shift=shift,
        shift_error=error,
        **paired,
        expected_mass=catalogue.expected,
        note=np.where((own == NONE) & at_edge, "edge", note),
    )
    return lines, _records(**{name: column[new] for name, column in columns.items()})


def common_offset(lines: Records) -> tuple[float, float, float]:
    """The mean shift, its standard error, and the spread of the true shifts about it.

    The spread is DerSimonian and Laird's estimate. Each line's weight allows for it, so one strong
    line does not outvote the others when they disagree.
    """
    usable = np.isfinite(lines.shift) & ~np.strings.count(lines.note, "blend").astype(bool)
    shift, variance = lines.shift[usable], lines.shift_error[usable] ** 2
    if len(shift) < 2:
        return (float(shift[0]), float(variance[0] ** 0.5), np.nan) if len(shift) else (np.nan,) * 3
    weights = 1 / variance
    scatter = weights @ (shift - np.average(shift, weights=weights)) ** 2
    products = 2 * weights[1:] @ np.cumsum(weights)[:-1]  # (Σw)² − Σw², without the cancellation.
    between = max(scatter - (len(shift) - 1), 0) * weights.sum() / products
    weights = 1 / (variance + between)
    return (
        float(np.average(shift, weights=weights)),
        float(weights.sum() ** -0.5),
        float(between**0.5),
    )


def _peak_columns(refit: Refit, blend: Mask) -> dict[str, Array]:
    peaks, x, fwhm = refit.peaks, refit.samples.x, refit.samples.fwhm(refit.peaks)
    mass_error, position_error, width_error = refit.errors * np.sqrt(refit.misfit.local)
    at_bound = np.isclose(peaks.width[:, None], [NARROWEST, WIDEST], atol=0).any(axis=1)
    notes = {
        "poor fit": refit.misfit.poor,
        "width at limit": at_bound & peaks.free,
        "blend": blend,
        "edge": np.minimum(peaks.position - x[0], x[-1] - peaks.position) < fwhm,
    }
    note = [", ".join(name for name, holds in notes.items() if holds[k]) for k in range(len(peaks))]
    return {
        "position": peaks.position,
        "position_error": position_error,
        "mass": peaks.mass,
        "mass_error": mass_error,
        "fwhm": fwhm,
        "fwhm_error": fwhm * width_error,
        "note": np.array(note, dtype=str),
    }


def _hosts(refit: Refit, catalogue: Catalogue, line: Indices) -> Indices:
    """For each line, the peak of another line in which it may be hidden, or NONE.

    Either that peak has the mass of both, or the two lines are too close in the list to resolve
    and the peak's mass does not rule it out.
    """
    paired = np.flatnonzero(line != NONE)
    if not len(paired):
        return np.full(len(catalogue.position), NONE)
    peaks, theirs, expected = refit.peaks[paired], line[paired], catalogue.expected[:, None]
    distance = np.abs(catalogue.position[:, None] - catalogue.position[theirs])
    unresolved = distance < RESOLVED * refit.samples.fwhm(peaks)
    surplus, doubt = peaks.mass - catalogue.expected[theirs], 0.2 * peaks.mass
    holds_both = (surplus > np.maximum(expected / 2, doubt)) & catalogue.within_reach(peaks)
    hidden = holds_both | (unresolved & ~(surplus + doubt < expected))
    nearest = np.argmin(np.where(hidden, distance, np.inf), axis=1)
    return np.where(hidden.any(axis=1), paired[nearest], NONE)


def _mass_errors(refit: Refit, catalogue: Catalogue) -> Array:
    """The standard error that the mass of a further peak would have, anywhere in a line's reach.

    It is the median over the reach, and infinite where there are no data.
    """
    samples, misfit, peaks = refit.samples, refit.misfit, refit.peaks
    noise = np.max(catalogue.within_reach(peaks) * misfit.local, axis=1, initial=misfit.overall)
    sizes = []
    for share in np.linspace(-1, 1, 5):
        places = np.clip(catalogue.position + share * catalogue.reach, samples.x[0], samples.x[-1])
        sizes.append(refit.further_peaks(places, refit.typical_width)[1])
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(noise) / np.median(sizes, axis=0)


def _records(**columns: Any) -> Records:
    fields = [(name, column.dtype) for name, column in columns.items()]
    table = np.rec.fromarrays(list(columns.values()), fields)
    table.flags.writeable = False
    return table
