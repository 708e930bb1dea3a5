"""The variance of a pixel, as a function of the light that it holds."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.fft import dctn, idctn
from scipy.special import ndtr

from kr_cvx._films.pixels import LEAST_NOISE, SAMPLED, Pixels, sample
from kr_cvx._peaks.noise import CLEAR, OUTLIER, Noise, robust_deviation
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import EPS, Array, Mask

CLIP, CLIPPED_MEAN = 12.25, 0.99389  # χ² of one degree is cut at 3.5², and has this mean below.
ROUNDS = 5  # Of reweighting, in the regression.
DARKEST = 0.1  # Below this quantile of the light, the variance is taken not to fall any further.
# In radians per σ of the kernel: the lowest frequencies at which spots have next to no energy.
BEYOND_SPOTS = (2.4, 3.2)
AMONG_SPOTS = (1.2, 2.0)  # And those at which their energy is measured.
DARK_TAIL = (-2.3, -0.8)  # In standard deviations.
NARROWER = 4.0  # Spots a little narrower than the kernel put so many times as much beyond.


@dataclass(frozen=True)
class Camera:
    """What the user knows of the noise: variance = sigma² + gain·(value − offset)."""

    sigma: Array | None
    gain: float | None
    offset: float
    counts: bool  # Whether the variance is known to grow with the light.

    @property
    def is_unknown(self) -> bool:
        """Whether the noise has to be estimated."""
        return self.sigma is None and self.gain is None

    def deviation(self, pixels: Pixels, light: Array, rest: Array, order: int, sign: int) -> Array:
        """The σ of each pixel, or one for all.

        `light` is the frame without its noise, as far as that is known. Differences of this
        `order` along every axis leave only noise of `rest`. `sign` is −1 if both were negated.
        """
        if self.gain is not None:
            read = 0 if self.sigma is None else self.sigma**2
            # A pixel that expects no photon would get infinite weight.
            shot = np.maximum(self.gain * (sign * light - self.offset), 0)
            return np.sqrt(np.maximum(read + shot, self.gain**2 / OUTLIER * (self.sigma is None)))
        if self.sigma is not None:
            return self.sigma
        least = LEAST_NOISE * np.ptp(pixels.values)
        if not least:
            return np.zeros(())
        squares, levels = _differences(pixels, rest / least, sign * light, order)
        floor, slope, darkest = _regression(squares, levels, self.counts)
        growth = slope * np.maximum(sign * light - darkest, 0) if slope else 0
        return least * np.sqrt(np.maximum(floor + growth, 1))


def _differences(pixels: Pixels, rest: Array, light: Array, order: int) -> tuple[Array, Array]:
    """Squared differences, scaled to a pixel's variance, and the light where each was taken."""
    used, shown = pixels.used, ~pixels.floored
    for axis, size in enumerate(rest.shape):
        steps = min(order, size - 2)
        weights = np.array([(-1) ** k * math.comb(steps, k) for k in range(steps + 1)], float)
        weights /= np.linalg.norm(weights)
        stride = 1 + (size > 128) + (size > 384)  # Overlapping differences say little more.
        before = (slice(None),) * axis
        parts = [(*before, slice(k, size - steps + k, stride)) for k in range(steps + 1)]
        rest = np.sum([w * rest[part] for w, part in zip(weights, parts, strict=True)], axis=0)
        light = np.sum(
            [w * w * light[part] for w, part in zip(weights, parts, strict=True)], axis=0
        )
        used = np.all([used[part] for part in parts], axis=0)
        shown = np.any([shown[part] for part in parts], axis=0)
    return rest[used & shown] ** 2, light[used & shown]


def _regression(squares: Array, levels: Array, grows: bool) -> tuple[float, float, float]:
    """a, b and the level c in: mean square = a + b·max(level − c, 0). Outliers are left out.

    Unless the variance is known to grow, b is 0 if chance could explain it.
    """
    if not squares.any():
        return 0.0, 0.0, 0.0
    flat = float(squares.mean())
    for _ in range(ROUNDS):
        flat = squares[squares <= CLIP * flat].mean() / CLIPPED_MEAN
    darkest = float(np.quantile(levels, DARKEST))
    above = np.maximum(levels - darkest, 0)
    if not flat or not above.any():
        return flat, 0.0, 0.0
    design = np.array([np.ones_like(above), above / above.max()])
    law = np.array([flat, flat * above.max() / above.mean()])
    for _ in range(ROUNDS):
        variance = law @ design
        weighted = design * ((squares <= CLIP * variance) / variance**2)
        covariance = np.linalg.pinv(weighted @ design.T)
        law = np.maximum(covariance @ (weighted @ squares) / CLIPPED_MEAN, [law[0] / CLIP, 0])
    if not grows and law[1] < OUTLIER * np.sqrt(2 * covariance[1, 1]):
        return flat, 0.0, 0.0
    return law[0], law[1] / above.max(), darkest


def smoothness(rest: Array, sigma: Array, used: Mask, blur: Array) -> float:
    """The factor by which the noise just below a spot's size exceeds that between pixels, or 1.

    Compression and smoothing leave little noise between neighbouring pixels, and much on the scale
    of a spot. At that very scale a crowd of spots would pass for noise.
    """
    side = round(SAMPLED ** (1 / rest.ndim))
    middle = tuple(slice(max(size - side, 0) // 2, (size + side) // 2) for size in rest.shape)
    rest, sigma, used = rest[middle], np.broadcast_to(sigma, rest.shape)[middle], used[middle]
    steps = zip(blur, rest.shape, strict=True)
    squares = reduce(np.add.outer, [(np.pi * b / n * np.arange(n)) ** 2 for b, n in steps])
    coefficients, spot = dctn(rest, norm="ortho"), np.exp(-squares)

    def measured(low: float, high: float) -> tuple[float, float, float]:
        """In a band: the variance, that which spots of unit density add, and the frequencies."""
        band = np.sin(np.pi * ((np.sqrt(squares) - low) / (high - low)).clip(0, 1))
        count = max(np.sum(band**2), EPS)
        deviation = robust_deviation((idctn(coefficients * band, norm="ortho") / sigma)[used])
        return deviation**2 * band.size / count, np.sum(band**2 * spot) / count, count * used.mean()

    if not used.any() or (beyond := measured(*BEYOND_SPOTS))[2] < 1:
        return 1.0
    (variance, share, count), (crowd, whole, _) = beyond, measured(*AMONG_SPOTS)
    found = np.sqrt(max(variance - NARROWER * crowd * share / max(whole, EPS), 0))
    return found if found > 1 + CLEAR / np.sqrt(count) else 1.0


def beneath_missing_spots(fit: Fit, noise: Noise) -> Noise:
    """The noise, if what passes for correlated `noise` may be many spots that the fit lacks.

    Spots only add light, and noise also takes it away. So the dark tail of the smoothed residual
    tells them apart.
    """
    if noise.repeats == 1 or not noise.regular.any():
        return noise
    smooth = sample(fit.model.smooth(fit.residual).ravel()[noise.regular])
    variance = (np.ptp(np.quantile(smooth, ndtr(DARK_TAIL))) / np.ptp(DARK_TAIL)) ** 2
    return replace(noise, level=min(variance, noise.variance), repeats=1.0)


def allowing_for_skew(z: float, residual: Array, blur: Array) -> float:
    """What skewed noise, such as a few photons', reaches under a spot as seldom as normal noise z.

    This is the first term of Cornish and Fisher's expansion.
    """
    if not (residual := sample(residual)).any():
        return z
    skew = np.mean(residual**3) / max(float(np.mean(residual**2)), 1) ** 1.5
    if skew < CLEAR * np.sqrt(6 / len(residual)):
        return z
    under_a_spot = np.prod(np.minimum(np.sqrt(2 / 3 / np.sqrt(np.pi) / blur), 1))
    return float(z + skew * under_a_spot * max(z**2 - 1, 0) / 6)
