"""Signs in a finished fit that one of its settings is wrong."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from kr_cvx._peaks.noise import CLEAR, COUNTS, OUTLIER, Noise
from kr_cvx._spectra.calibration import Calibration
from kr_cvx._spectra.lines import listing
from kr_cvx._spectra.noise import counting_noise
from kr_cvx._spectra.samples import Samples, lorentzian_share, typical_width
from kr_cvx._spectra.search import FoundPeaks
from kr_cvx._spectra.table import PEERS, Records
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import estimate_noise

# The share by which the kernel's width, its Lorentzian part and the noise of counts may be off.
TOLERATED = 0.2
MEDIAN_SPAN = 25  # In resolutions: a running median over this many ignores a peak.
ALIKE = 3.0  # A new peak within this factor of a missing line's mass and reach may be that line.


def about_data(y: Array, found: FoundPeaks, estimated: bool) -> list[str]:
    """Notices about the samples as they were given. `estimated` says whether σ was."""
    notices = []
    if estimated and _like_counts(y, found):
        notices.append(
            f"The data scatter like counts, whose noise need not be estimated; "
            f'use sigma="{COUNTS}" (--sigma {COUNTS}).'
        )
    data, dips = found.data, found.data.ground.dips
    if len(dips) or _points_down(data):
        places = f" at {listing(np.sort(dips.position[:, 0]), digits=4)} count as background, and"
        notices.append(
            f"The sharp features{places if len(dips) else ''} point against the peaks that were "
            "sought; use dips=True (--dips) if, and only if, the lines point down."
        )
    notices += [flaw.value.format(listing(places)) for flaw, places in data.aside.items()]
    if data.stride > 1:
        notices.append(
            "Neighbouring samples share their noise, as after interpolation or smoothing, so one "
            f"in {data.stride} was fitted."
        )
    return notices


def about_model(found: FoundPeaks) -> list[str]:
    """Notices about the kernel and the background."""
    fit, model, notices = found.fit, found.data.model, []
    given, deviation = found.data.given, np.sqrt(Noise.of(fit).variance)
    typical = typical_width(fit)
    if abs(np.log(typical)) > -np.log(1 - TOLERATED):
        notices.append(
            f"Most strong peaks are {typical:.2g} times as wide as the kernel, or "
            f"{'more' if typical > 1 else 'less'}; check its FWHM."
        )
    eta = lorentzian_share(found.best_kernel)
    if abs(eta - lorentzian_share(given)) > TOLERATED:
        notices.append(
            "The peaks have other tails than the kernel, "
            + ("which gives wrong areas; try" if model.kernel is given else "so the fit used")
            + f" a pseudo-Voigt with eta (--eta) near {eta:.1f}."
        )
    if np.isfinite(found.data.ground.spacing):
        notices.append(
            "The polynomial does not follow the background, so a spline with knots "
            f"{found.data.ground.spacing:.3g} apart was added; to choose it yourself, use --spline."
        )
    for skirt in found.data.ground.skirts:
        notices.append(f"The peaks share {skirt.value}, which was fitted with the background.")
    if found.humps.any():
        places = np.sort(fit.peaks.position[found.humps, 0])
        notices.append(f"Broad, faint humps count as background, at {listing(places, digits=4)}.")
    left = found.data.left(fit.peaks)
    far_off = np.abs(left) > OUTLIER * deviation * model.sigma
    far_off[model.windows(fit.peaks).sample] = False
    if far_off.any():
        notices.append(
            f"No peak explains the data at {listing(model.x[far_off])}; check the kernel's FWHM, "
            "or make the background more flexible."
        )
    if not found.converged:
        notices.append("The refit reached its limit of steps; check the kernel and the background.")
    return notices


def _points_down(data: Samples) -> bool:
    """Whether the samples are clearly skewed downward about their running median."""
    y, span = data.y - data.model.background(data.y), int(MEDIAN_SPAN * data.model.blur[0])
    cubes = ((y - median_filter(y, min(span, len(y)) | 1)) / np.median(data.sigma)) ** 3
    return bool(-cubes[cubes < 0].sum() > 2 * cubes[cubes > 0].sum() + OUTLIER**3)


def _like_counts(y: Array, found: FoundPeaks) -> bool:
    """Whether the data are whole numbers with the noise of counts.

    Differences show that where the fit is poor, and residuals where the peaks are barely sampled.
    """
    if (y < 0).any() or (y % 1).any():
        return False
    left = found.data.left(found.fit.peaks)
    rate = np.abs(found.data.y - left)
    lit = rate >= min(1, rate.max())
    pearson = np.sqrt(
        np.mean((left / counting_noise(rate))[lit] ** 2) * len(left) / found.fit.freedom
    )
    noises = np.array([estimate_noise(2 * np.sqrt(y + 3 / 8)), pearson])
    return bool((np.abs(noises - 1) < TOLERATED).any())


def about_list(found: FoundPeaks, lines: Records, new: Records) -> list[str]:
    """A notice if many peaks are unlisted, and the lines lie about as if by chance."""
    paired, x = np.count_nonzero(lines.mass), found.data.model.x
    if len(lines) < PEERS or not 0 < paired <= 2 * len(new):
        return []
    peaks = KDTree(np.append(lines.position[lines.mass > 0], new.position)[:, None])
    anywhere, listed = (peaks.query(at[:, None])[0] for at in (x, found.pairing.predicted))
    # The share of the axis that is nearer to a peak than a line is uniform for an unrelated list.
    shares = np.sort(anywhere).searchsorted(listed) / len(x)
    if (1 / 2 - shares.mean()) * np.sqrt(12 * len(lines)) > CLEAR:
        return []
    return [
        "The lines match the peaks little better than chance would, so any pairing may be wrong; "
        "check that the list belongs to this spectrum, its units, and max_shift (--max-shift)."
    ]


def beyond_reach(lines: Records, new: Records, max_shift: float) -> list[str]:
    """A notice if a missing line may be a new peak just out of its reach."""
    lost = np.isin(lines.status, ["vanished", "not found"])
    places, expected = lines.reference[lost], lines.expected_mass[lost, None]
    distance = np.abs(new.position - places[:, None])
    unlike = (new.mass > ALIKE * expected) | (expected > ALIKE * new.mass)
    near = (distance > max_shift) & (distance < ALIKE * np.maximum(max_shift, new.fwhm))
    needed = np.min(np.where(near & ~unlike, distance, np.inf), axis=1, initial=np.inf)
    if not (suspects := np.isfinite(needed)).any():
        return []
    return [
        f"The largest shift, {max_shift:g}, may be too small: a new peak lies within "
        f"{needed[suspects].max():.3g} of a missing line, at {listing(places[suspects])}. "
        "If they are the same, raise max_shift (--max-shift)."
    ]


def about_calibration(calibration: Calibration | None, degree: int, x: Array) -> list[str]:
    """Notices about a calibration that was asked for."""
    if calibration is None:
        return [
            f"There is no calibration: degree {degree} needs {degree + 1} lines that are neither "
            "missing, blends nor ambiguous; lower the degree, or list more lines."
        ]
    if (np.diff(calibration(np.unique(x))) <= 0).any():
        return ["The calibration turns back within the range of x; lower its degree."]
    if calibration.used.sum() == degree + 1:
        return ["The calibration passes through all its lines, so its residuals check nothing."]
    return []
