"""What became of each line, and which peaks are new."""

import itertools
from typing import Any

import numpy as np
from scipy.special import ndtri

from kr_cvx._losses.background import polynomial_background
from kr_cvx._peaks.matching import NONE
from kr_cvx._peaks.model import NARROWEST, fwhm_of
from kr_cvx._peaks.noise import CLEAR, Noise, robust_deviation
from kr_cvx._peaks.refit import Fit
from kr_cvx._spectra.pairing import RESOLVED, Pairing, owners
from kr_cvx._spectra.samples import Flaw
from kr_cvx._spectra.screening import covers
from kr_cvx._spectra.search import FoundPeaks
from kr_cvx._util.arrays import Array, Indices, Mask

Records = np.recarray[Any, Any]

MARGIN = 2.0  # Standard errors above z, from which a line would surely have been seen.
PEERS = 8  # The peaks that it takes to tell which one is unusual.
ON_TREND = 0.01  # In widths. No list and no line shape can be trusted more closely.
UNUSUAL = 4.0  # In standard deviations: how far a peak must be from its peers to get a note.
AREA_DOUBT = 0.2  # The share of a peak's area by which it may differ from the list unremarked.


def tabulate(found: FoundPeaks, z: float) -> tuple[Records, Records]:
    """The table of the listed lines, and that of the new peaks."""
    fit, pairing = found.fit, found.pairing
    peaks, listed, noise, x = fit.peaks, pairing.lines, Noise.of(fit), pairing.model.x
    own = pairing.own_peaks(peaks)
    line = owners(own, len(peaks))
    host, least = np.full(len(own), NONE), np.zeros(len(own))
    for k in np.flatnonzero(own == NONE).tolist():
        host[k] = _host(fit, pairing, line, k)
        if host[k] == NONE and not np.isnan(pairing.scale):
            least[k] = (z + MARGIN) * _mass_error(fit, noise, pairing, k)
    columns, notes = _peak_columns(found, noise)
    notes["blend"] = np.isin(np.arange(len(peaks)), host)
    notes["edge"] = _from_ends(columns["position"], x) < columns["fwhm"]
    new = np.flatnonzero((line == NONE) & ~found.humps)
    new = new[np.argsort(peaks.position[new, 0])]

    # NONE picks the entry that is appended here.
    paired = {
        name: np.append(c, 0 if name == "mass" else np.nan)[own] for name, c in columns.items()
    }
    remarks = {name: np.append(holds, False)[own] for name, holds in notes.items()}
    remarks["edge"] |= (own == NONE) & (_from_ends(listed.position, x) < pairing.reach)
    for name, holds in _obstacles(found).items():
        remarks[name] = remarks.get(name, False) | ((own == NONE) & holds)
    remarks["ambiguous"] = pairing.ambiguous(peaks)
    position, error = paired.pop("position"), paired.pop("position_error")
    shift, shift_error = position - listed.position, np.hypot(error, listed.error)
    misses = _detrended(listed.position, position - pairing.predicted)
    remarks["off trend"] = _outliers(misses, np.hypot(shift_error, ON_TREND * paired["fwhm"])) != 0
    with np.errstate(divide="ignore", invalid="ignore"):
        surplus = np.log(paired["mass"] / pairing.expected)
        doubt = np.hypot(paired["mass_error"] / paired["mass"], AREA_DOUBT / CLEAR)
    remarks["strong"] = (_outliers(surplus, doubt) > 0) & ~remarks["blend"]
    fates = {
        "moved": np.abs(shift) > CLEAR * shift_error,
        "stayed": own != NONE,
        "blended": host != NONE,
        "not found": np.isnan(pairing.expected),
        "too weak": pairing.expected < least,
    }
    lines = records(
        reference=listed.position,
        status=np.select(list(fates.values()), list(fates), "vanished"),
        position=position,
        shift=shift,
        shift_error=shift_error,
        **paired,
        expected_mass=pairing.expected,
        note=_joined(remarks),
        position_error=error,
        label=listed.label,
    )
    unlisted = {name: column[new] for name, column in columns.items()}
    return lines, records(**unlisted, note=_joined(notes)[new])


def trusted(lines: Records) -> Mask:
    """The lines whose shift is surely their own."""
    doubts = np.strings.count(lines.note, "blend") + np.strings.count(lines.note, "ambiguous")
    return np.isfinite(lines.shift) & (doubts == 0)


def common_offset(lines: Records) -> tuple[float, float, float]:
    """The mean shift, its standard error, and the spread of the true shifts about it.

    The spread is DerSimonian and Laird's estimate. Each line's weight allows for it, so one strong
    line does not outvote the others when they disagree.
    """
    usable = trusted(lines)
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


def _peak_columns(found: FoundPeaks, noise: Noise) -> tuple[dict[str, Array], dict[str, Mask]]:
    """The numbers of every peak, and the notes that its shape earns."""
    fit, model, peaks = found.fit, found.data.model, found.fit.peaks
    plain = found.data.against_noise(peaks)
    fwhm, (variance, poor) = fwhm_of(model.kernel) * peaks.width, noise.near(fit, peaks)
    mass_error, position_error, width_error = fit.errors() * np.sqrt(variance)
    if len(peaks) and (doubt := found.data.tail_doubt):
        sway = doubt * fit.responses(model.whiten(found.data.tails(peaks))).reshape(3, -1)
        mass_error, width_error = np.hypot([mass_error, width_error], sway[::2])
    if found.data.stride > 1:
        # Interpolation errs by the cube of its step in ways that no residual shows.
        bias = (np.median(np.diff(model.x)) / fwhm) ** 3 / 3
        mass_error, position_error = np.hypot([mass_error, position_error], [bias, bias * fwhm])
    # An unlisted peak or a spike that hides in a line shows only in its width and its shift.
    width = np.log(model.relative_width(peaks))
    unlike = np.abs(width) > -np.log(NARROWEST)
    unusual = np.sign(width) * unlike + _outliers(np.where(unlike, np.nan, width), width_error)
    notes = {
        "poor fit": poor | found.noise.near(plain, peaks)[1],
        "saturated": covers(found.data, peaks, [Flaw.SATURATED]),
        "width at limit": np.any(model.at_limits(peaks), axis=0) & (peaks.spread > 0),
        "narrow": unusual < 0,
        "broad": unusual > 0,
    }
    columns = {
        "position": peaks.position[:, 0],
        "position_error": position_error,
        "mass": peaks.mass,
        "mass_error": peaks.mass * mass_error,
        "fwhm": fwhm,
        "fwhm_error": fwhm * width_error,
    }
    return columns, notes


def _obstacles(found: FoundPeaks) -> dict[str, Mask]:
    """For each line, the notes on what could hide its peak where the trend puts it."""
    data, places = found.data, found.pairing.predicted
    probes = data.model.peaks(places[:, None], np.ones(len(places)))
    poor = found.noise.near(data.against_noise(found.fit.peaks), probes)[1]
    return {
        "poor fit": poor | (found.noise.level > CLEAR**2),
        "gap": covers(data, probes, list(Flaw)),
    }


def _detrended(x: Array, values: Array) -> Array:
    """The values less a cubic that pays little heed to outliers. NaN stays NaN."""
    known = np.isfinite(values)
    if known.sum() < PEERS:
        return values
    columns = polynomial_background(x, min(3, known.sum() // 4))
    misses = values - np.median(values[known])
    for _ in range(5):
        root = 1 / np.hypot(misses[known], CLEAR * robust_deviation(misses[known]) or 1)
        terms = np.linalg.lstsq(columns[known] * root[:, None], values[known] * root)[0]
        misses = values - columns @ terms
    return misses


def _outliers(values: Array, errors: Array) -> Array:
    """1 or −1 for each value that is far above or below the others, given their scatter; else 0."""
    known = np.isfinite(values + errors)
    if known.sum() < PEERS:
        return np.zeros(len(values))
    seen, doubts = values[known], errors[known]
    # The true values scatter by the least amount that chance could have made into these misses.
    share = (1 - len(seen) ** -0.5) / 2
    centre = np.median(seen)
    for _ in range(2):
        excess = np.quantile(((seen - centre) / ndtri((1 + share) / 2)) ** 2 - doubts**2, share)
        deviations = np.sqrt(max(excess, 0) + errors**2)
        weights = 1 / np.maximum(deviations[known], np.finfo(float).eps)
        centre = np.quantile(seen, 1 / 2, weights=weights, method="inverted_cdf")
    misses = np.where(known, values - centre, 0)
    return np.sign(misses) * (np.abs(misses) > UNUSUAL * deviations)


def _from_ends(position: Array, x: Array) -> Array:
    return np.minimum(position - x[0], x[-1] - position)


def _joined(notes: dict[str, Mask]) -> np.ndarray:
    """For each row, the names of the notes that hold."""
    rows = zip(*notes.values(), strict=True)
    return np.array([", ".join(itertools.compress(notes, row)) for row in rows], str)


def _host(fit: Fit, pairing: Pairing, line: Indices, missing: int) -> int:
    """The peak of another line in which a missing line may be hidden, or NONE.

    Either that peak has the mass of both, or the two lines are too close in the list to resolve
    and the peak's mass does not rule it out.
    """
    paired = np.flatnonzero(line != NONE)
    peaks, theirs = fit.peaks[paired], line[paired]
    place, expected = pairing.lines.position[missing], pairing.expected[missing]
    distance = np.abs(pairing.lines.position[theirs] - place)
    unresolved = distance < RESOLVED * fwhm_of(fit.model.kernel) * peaks.width
    surplus, doubt = peaks.mass - pairing.expected[theirs], AREA_DOUBT * peaks.mass
    in_reach = np.abs(peaks.position[:, 0] - place) <= pairing.reach
    holds_both = (surplus > np.maximum(expected / 2, doubt)) & in_reach
    too_small = peaks.mass * np.exp(2 * pairing.area_scatter) < pairing.expected[theirs] + expected
    hidden = holds_both | (unresolved & ~too_small)
    return int(paired[hidden][distance[hidden].argmin()]) if hidden.any() else NONE


def _mass_error(fit: Fit, noise: Noise, pairing: Pairing, missing: int) -> float:
    """The standard error of the mass of a further peak: the median over a missing line's reach."""
    model, place = fit.model, pairing.lines.position[missing]
    places = np.clip(place + pairing.reach * np.linspace(-1, 1, 5), *model.axes[0][[0, -1]])
    probes = model.peaks(places[:, None], np.full(len(places), model.sigma.min()))
    in_reach = np.abs(fit.peaks.position[:, 0] - place) <= pairing.reach
    precision = np.median(fit.further(model.images(probes))[1] / probes.mass)
    return float(
        np.sqrt(noise.near(fit, fit.peaks[in_reach])[0].max(initial=noise.variance)) / precision
    )


def records(**columns: Any) -> Records:
    fields = [(name, column.dtype) for name, column in columns.items()]
    table = np.rec.fromarrays(list(columns.values()), fields)
    table.flags.writeable = False
    return table
