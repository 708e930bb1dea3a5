"""Which samples of a spectrum are measurements, each with noise of its own."""

from dataclasses import replace

import numpy as np

from kr_cvx._peaks.detector import clipped, unmeasured
from kr_cvx._peaks.model import NARROWEST, Peaks
from kr_cvx._peaks.noise import CLEAR, robust_deviation
from kr_cvx._spectra.noise import ROUGHLY, SHARPEST
from kr_cvx._spectra.samples import Flaw, Samples
from kr_cvx._util.arrays import Array, Mask
from kr_cvx._workflows.parameters import estimate_noise

WIDTH_RANGE = 40.0  # A peak may be this many times narrower or wider than the kernel.
LEVEL = (
    0.75  # Differences at a lag show the whole noise if they are this share of those at twice it.
)


def narrowest(step: float) -> float:
    """The least width of a peak over the kernel's, for samples this many FWHM apart."""
    return float(np.clip(ROUGHLY * SHARPEST * step, 1 / WIDTH_RANGE, NARROWEST))


def screened(data: Samples) -> Samples:
    """Without the samples at the detector's limit, and the zeros that stand for no measurement."""
    valid, zeros = data, data.y == 0
    if zeros.any() and zeros.mean() < 1 / 4:
        dead = unmeasured(data.y, zeros, CLEAR * estimate_noise(data.y[~zeros]))
        valid = data.without(dead, Flaw.DEAD)
    valid = valid.without(clipped(valid.y), Flaw.SATURATED)
    return data if valid is data else _with_own_noise(valid)


def thinned(data: Samples, left: Array) -> Samples:
    """Samples so far apart that they no longer share the noise in `left`, the residual of a fit.

    Second differences grow with their lag until it passes the reach of an interpolation or a
    smoothing. Those that grow on to the width of a peak come from the signal.
    """
    x = data.model.x
    step = float(np.median(np.diff(np.unique(x))) / np.median(data.model.usual_fwhm(x)))

    def scatter(lag: int) -> float:
        return robust_deviation(left[2 * lag :] - 2 * left[lag:-lag] + left[: -2 * lag]) / 6**0.5

    # If the fit lacks many peaks, they pass for noise that reaches over more than half a width.
    longest = 1 if left.std() < data.y.std() / CLEAR else 1 / 2
    lags = range(1, int(min(longest / step, len(left) / 32)) + 1)
    reach = next((k for k in lags if scatter(k) >= LEVEL * scatter(2 * k)), 1)
    stride = min(reach, int(1 / SHARPEST / step))
    if stride <= 1 or scatter(reach) < np.median(data.sigma) / 2:
        return data
    thin = data.restricted(np.arange(len(x)) % stride == 0)
    model = replace(thin.model, narrowest=narrowest(stride * step))
    return _with_own_noise(replace(thin, model=model, stride=stride))


def _with_own_noise(data: Samples) -> Samples:
    noise, sigma = data.noise.anew(data.y, data.sigma)
    return replace(data, model=replace(data.model, sigma=sigma), sigma=sigma, noise=noise)


def beyond_the_limit(data: Samples) -> Peaks:
    """For each run of saturated samples, a peak that passes through the samples beside it."""
    model, x = data.model, data.model.x
    after = np.unique(x.searchsorted(data.aside.get(Flaw.SATURATED, [])))
    after = after[(after > 0) & (after < len(x))]
    centre, half = (x[after] + x[after - 1])[:, None] / 2, (x[after] - x[after - 1]) / 2
    width = np.maximum(model.usual_width(centre), half / CLEAR / model.resolution)
    rim = model.kernel.derivatives((half / width)[:, None], 0)[0] / width
    height = (data.y[after] + data.y[after - 1]) / 2 - np.quantile(data.y, 1 / 4)
    seen = (height > 0) & (rim > 0)
    return model.peaks(centre[seen], height[seen] / rim[seen], width[seen])


def covers(data: Samples, peaks: Peaks, flaws: list[Flaw]) -> Mask:
    """The peaks that have a sample with one of these flaws within half their width."""
    places = np.sort(np.concatenate([data.aside.get(flaw, []) for flaw in flaws]))
    position = peaks.position[:, 0]
    half = data.model.usual_fwhm(position) * data.model.relative_width(peaks) / 2
    return places.searchsorted(position - half) < places.searchsorted(position + half)
