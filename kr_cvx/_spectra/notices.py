"""Signs in a finished fit that one of its settings is wrong."""

from dataclasses import replace

import numpy as np

from kr_cvx._operators.kernels import Gaussian, PseudoVoigt
from kr_cvx._peaks.model import WIDTH_SPREAD, fwhm_of
from kr_cvx._peaks.noise import OUTLIER, Noise
from kr_cvx._peaks.refit import ROUGH, Fit
from kr_cvx._spectra.inputs import COUNTS, listing
from kr_cvx._spectra.table import Records
from kr_cvx._util.arrays import Array
from kr_cvx._workflows.parameters import estimate_noise

# The share by which the kernel's width, its Lorentzian part and the noise of counts may be off.
TOLERATED = 0.2
ALIKE = 3.0  # A new peak within this factor of a missing line's mass and reach may be that line.


def advise(
    fit: Fit, y: Array, lines: Records, new: Records, max_shift: float, estimated: bool
) -> list[str]:
    """A sentence for each. `estimated` says whether σ was."""
    notices, deviation = [], np.sqrt(Noise.of(fit).variance)
    if estimated and _like_counts(y):
        notices.append(
            f"The data scatter like counts, so one sigma understates the errors of tall peaks; "
            f'use sigma="{COUNTS}" (--sigma {COUNTS}).'
        )
    notices += _beyond_reach(lines, new, max_shift)
    typical = typical_width(fit, deviation)
    if abs(np.log(typical)) > -np.log(1 - TOLERATED):
        notices.append(
            f"Most strong peaks are {typical:.2g} times as wide as the kernel, or "
            f"{'more' if typical > 1 else 'less'}; check its FWHM."
        )
    if (eta := _better_eta(fit, deviation)) is not None:
        notices.append(
            f"The peaks have other tails than the kernel, which can give false peaks and wrong "
            f"areas; try a pseudo-Voigt with eta (--eta) near {eta:.1f}."
        )
    left = y - fit.model.curve(fit.peaks)
    far_off = np.abs(left - fit.model.background(left)) > OUTLIER * deviation * fit.model.sigma
    far_off[fit.model.windows(fit.peaks).sample] = False
    if far_off.any():
        notices.append(
            f"No peak explains the data at {listing(fit.model.axes[0][far_off])}; check the "
            "kernel's FWHM, remove spikes and dips, or make the background more flexible."
        )
    return notices


def typical_width(fit: Fit, deviation: float) -> float:
    """The kernel's own width, 1, unless three quarters of the precise widths say otherwise."""
    measured = fit.peaks[deviation * fit.errors(ROUGH)[-1] < WIDTH_SPREAD / 2]
    widths = measured.width / fit.model.stretch_at(measured.position)
    return float(np.clip(1, *np.quantile(widths, [0.25, 0.75]))) if len(widths) > 2 else 1.0


def _like_counts(y: Array) -> bool:
    """Whether the data are whole numbers whose noise is 1 after Anscombe's transform."""
    whole = (y >= 0).all() and not (y % 1).any()
    return bool(whole and abs(estimate_noise(2 * np.sqrt(y + 3 / 8)) - 1) < TOLERATED)


def _better_eta(fit: Fit, deviation: float) -> float | None:
    """The Lorentzian share that one Gauss-Newton step reaches, if it is clearly another."""
    model, kernel = fit.model, fit.model.kernel
    if not len(fit.peaks) or not isinstance(kernel, Gaussian | PseudoVoigt):
        return None
    eta = kernel.eta if isinstance(kernel, PseudoVoigt) else 0.0
    lorentzian, gaussian = (
        replace(model, kernel=PseudoVoigt(fwhm_of(kernel), share)).curve(fit.peaks)
        for share in (1, 0)
    )
    (score,), (precision,) = fit.further(model.whiten(lorentzian - gaussian)[None])
    better = float(np.clip(eta + score / precision, 0, 1))
    return better if abs(score) > OUTLIER * deviation and abs(better - eta) > TOLERATED else None


def _beyond_reach(lines: Records, new: Records, max_shift: float) -> list[str]:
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
