"""What became of each line, and which peaks are new."""

from typing import Any

import numpy as np

from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import NARROWEST, WIDEST, fwhm_of
from kr_cvx._peaks.noise import CLEAR, Noise
from kr_cvx._peaks.refit import Fit
from kr_cvx._spectra.pairing import RESOLVED, Catalogue
from kr_cvx._util.arrays import Array, Indices, Mask

Records = np.recarray[Any, Any]

MARGIN = 2.0  # Standard errors above z, from which a line would surely have been seen.
AREA_DOUBT = 0.2  # The share of a peak's area by which it may differ from the list unremarked.


def tabulate(fit: Fit, catalogue: Catalogue, z: float) -> tuple[Records, Records]:
    """The table of the listed lines, and that of the new peaks."""
    peaks, line, noise, (x,) = fit.peaks, catalogue.pair(fit.peaks), Noise.of(fit), fit.model.axes
    own = np.full(len(catalogue.position), NONE)
    own[line[line != NONE]] = np.flatnonzero(line != NONE)
    host, least = np.full(len(own), NONE), np.zeros(len(own))
    for k in np.flatnonzero(own == NONE).tolist():
        host[k] = _host(fit, catalogue, line, k)
        least[k] = (z + MARGIN) * _mass_error(fit, noise, catalogue, k)
    columns = _peak_columns(fit, noise, blend=np.isin(np.arange(len(peaks)), host))
    new = np.flatnonzero(line == NONE)
    new = new[np.argsort(peaks.position[new, 0])]

    # NONE picks the entry that is appended here.
    blank: dict[str, Any] = {"mass": 0.0, "note": ""}
    paired = {name: np.append(c, blank.get(name, np.nan))[own] for name, c in columns.items()}
    position, error, note = (paired.pop(name) for name in ("position", "position_error", "note"))
    shift = position - catalogue.position
    at_edge = np.minimum(catalogue.position - x[0], x[-1] - catalogue.position) < catalogue.reach
    fates = {
        "moved": np.abs(shift) > CLEAR * error,
        "stayed": own != NONE,
        "blended": host != NONE,
        "not found": np.isnan(catalogue.expected),
        "too weak": catalogue.expected < least,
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


def _peak_columns(fit: Fit, noise: Noise, blend: Mask) -> dict[str, Array]:
    model, peaks, (x,) = fit.model, fit.peaks, fit.model.axes
    position, fwhm = peaks.position[:, 0], fwhm_of(model.kernel) * peaks.width
    variance, poor = noise.near(fit, peaks)
    mass_error, position_error, width_error = fit.errors() * np.sqrt(variance)
    width = peaks.width / model.stretch_at(peaks.position)
    at_bound = np.isclose(width[:, None], [NARROWEST, WIDEST]).any(axis=1)
    notes = {
        "poor fit": poor,
        "width at limit": at_bound & (peaks.spread > 0),
        "blend": blend,
        "edge": np.minimum(position - x[0], x[-1] - position) < fwhm,
    }
    note = [", ".join(name for name, holds in notes.items() if holds[k]) for k in range(len(peaks))]
    return {
        "position": position,
        "position_error": position_error,
        "mass": peaks.mass,
        "mass_error": peaks.mass * mass_error,
        "fwhm": fwhm,
        "fwhm_error": fwhm * width_error,
        "note": np.array(note, dtype=str),
    }


def _host(fit: Fit, catalogue: Catalogue, line: Indices, missing: int) -> int:
    """The peak of another line in which a missing line may be hidden, or NONE.

    Either that peak has the mass of both, or the two lines are too close in the list to resolve
    and the peak's mass does not rule it out.
    """
    paired = np.flatnonzero(line != NONE)
    peaks, theirs = fit.peaks[paired], line[paired]
    place, expected = catalogue.position[missing], catalogue.expected[missing]
    distance = np.abs(catalogue.position[theirs] - place)
    unresolved = distance < RESOLVED * fwhm_of(fit.model.kernel) * peaks.width
    surplus, doubt = peaks.mass - catalogue.expected[theirs], AREA_DOUBT * peaks.mass
    in_reach = np.abs(peaks.position[:, 0] - place) <= catalogue.reach
    holds_both = (surplus > np.maximum(expected / 2, doubt)) & in_reach
    hidden = holds_both | (unresolved & ~(surplus + doubt < expected))
    return int(paired[hidden][distance[hidden].argmin()]) if hidden.any() else NONE


def _mass_error(fit: Fit, noise: Noise, catalogue: Catalogue, missing: int) -> float:
    """The standard error of the mass of a further peak: the median over a missing line's reach."""
    model, place = fit.model, catalogue.position[missing]
    places = np.clip(place + catalogue.reach * np.linspace(-1, 1, 5), *model.axes[0][[0, -1]])
    probes = model.peaks(places[:, None], np.full(len(places), model.sigma.min()))
    in_reach = np.abs(fit.peaks.position[:, 0] - place) <= catalogue.reach
    precision = np.median(fit.further(model.images(probes))[1] / probes.mass)
    return float(
        np.sqrt(noise.near(fit, fit.peaks[in_reach])[0].max(initial=noise.variance)) / precision
    )


def _records(**columns: Any) -> Records:
    fields = [(name, column.dtype) for name, column in columns.items()]
    table = np.rec.fromarrays(list(columns.values()), fields)
    table.flags.writeable = False
    return table
