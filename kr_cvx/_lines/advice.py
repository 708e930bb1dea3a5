"""Signs in a finished fit that one of its settings is wrong."""

from dataclasses import replace

import numpy as np

from kr_cvx._lines.accounts import Records
from kr_cvx._lines.inputs import listing
from kr_cvx._lines.misfit import OUTLIER, SURROUNDINGS
from kr_cvx._lines.refit import Refit
from kr_cvx._lines.samples import fwhm_of
from kr_cvx._operators.kernels import Gaussian, PseudoVoigt
from kr_cvx._solution import Solution
from kr_cvx._util.arrays import Array

BESIDE = 3.0  # In largest shifts, or in widths if those are longer.
ALIKE = 3.0  # Masses within this factor may be the same line's.
WRONG_WIDTH = 1.25  # The factor by which the kernel's width may be off without a notice.
WRONG_ETA, CLEAR = 0.2, 5.0  # Likewise for its Lorentzian share, if this many standard errors off.


def advise(
    refit: Refit, lines: Records, new: Records, max_shift: float, survey: Solution
) -> list[str]:
    """A sentence for each."""
    notices = _beyond_reach(lines, new, max_shift)
    if not 1 / WRONG_WIDTH < (typical := refit.typical_width) < WRONG_WIDTH:
        notices.append(
            f"Most strong peaks are {typical:.2g} times as wide as the kernel, or "
            f"{'more' if typical > 1 else 'less'}; check its FWHM."
        )
    if (eta := _better_eta(refit)) is not None:
        notices.append(
            f"The peaks have other tails than the kernel, which can give false peaks and wrong "
            f"areas; try a pseudo-Voigt with eta (--eta) near {eta:.1f}."
        )
    if len(spikes := _unexplained(refit)):
        notices.append(
            f"No peak explains the data at {listing(spikes)}; check the kernel's FWHM, remove "
            "spikes and dips, or make the background more flexible."
        )
    if survey.status != "optimal":
        notices.append(
            f"The first solve, without the list, ended with status {survey.status!r}; "
            "the list's scale may be off."
        )
    if not refit.converged:
        notices.append("The refit reached its limit of steps; check the kernel and the background.")
    return notices


def _better_eta(refit: Refit) -> float | None:
    """The Lorentzian share that one Gauss-Newton step reaches, if it is clearly another."""
    samples, kernel = refit.samples, refit.samples.kernel
    if not len(refit.peaks) or not isinstance(kernel, Gaussian | PseudoVoigt):
        return None
    eta = kernel.eta if isinstance(kernel, PseudoVoigt) else 0.0
    lorentzian, gaussian = (
        replace(samples, kernel=PseudoVoigt(fwhm_of(kernel), share)).curve(refit.peaks)
        for share in (1, 0)
    )
    (score,), (precision,) = refit.further_curves((lorentzian - gaussian)[None])
    if abs(score) < CLEAR * np.sqrt(refit.misfit.overall):
        return None
    better = float(np.clip(eta + score / precision, 0, 1))
    return better if abs(better - eta) > WRONG_ETA else None


def _unexplained(refit: Refit) -> Array:
    """Where outliers lie away from every peak."""
    samples, peaks = refit.samples, refit.peaks
    far_off = np.abs(refit.leftover.y) > OUTLIER * np.sqrt(refit.misfit.overall) * samples.sigma
    distance = np.abs(samples.x[far_off, None] - peaks.position)
    return samples.x[far_off][(distance > SURROUNDINGS * samples.fwhm(peaks)).all(axis=1)]


def _beyond_reach(lines: Records, new: Records, max_shift: float) -> list[str]:
    """A notice if a missing line may be a new peak just out of its reach."""
    lost = np.isin(lines.status, ["vanished", "not found"])
    places, expected = lines.reference[lost], lines.expected_mass[lost, None]
    distance = np.abs(new.position - places[:, None])
    unlike = (new.mass > ALIKE * expected) | (expected > ALIKE * new.mass)
    near = (distance > max_shift) & (distance < BESIDE * np.maximum(max_shift, new.fwhm))
    needed = np.min(np.where(near & ~unlike, distance, np.inf), axis=1, initial=np.inf)
    if not (suspects := np.isfinite(needed)).any():
        return []
    return [
        f"The largest shift, {max_shift:g}, may be too small: a new peak lies within "
        f"{needed[suspects].max():.3g} of a missing line, at {listing(places[suspects])}. "
        "If they are the same, raise max_shift (--max-shift)."
    ]
