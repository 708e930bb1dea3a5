"""The peak engine's model for frames, and first guesses at their spots."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from kr_cvx._films.pixels import Pixels
from kr_cvx._geometry.domain import lattice
from kr_cvx._losses.background import polynomial_background
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.model import NEIGHBOURHOOD, WIDTH_SPREAD, PeakModel, Peaks, WidthPrior
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import EPS, Array, Mask, frozen, lengths

ROUNDNESS = 0.25  # A blob curves at least this much along every axis, relative to the most.
ODD_WIDTHS = 0.05  # The share of spots whose width is taken to differ from the others'.
LEAST_SPREAD = 0.01  # Of the log widths of alike spots.
BLEND = 1.5  # In resolutions.
LEARNT_FROM = 10  # The fewest spots that show how alike the widths are.


@dataclass(frozen=True)
class FrameModel(PeakModel):
    """Spots on pixels, over a polynomial."""

    @classmethod
    def of(
        cls, shape: tuple[int, ...], kernel: Kernel, sigma: Array, degree: int | None, spread: float
    ) -> "FrameModel":
        axes = tuple(np.arange(float(size)) for size in shape)
        return cls(axes, kernel, sigma.ravel(), _polynomials(shape, degree), spread)

    @cached_property
    def basis(self) -> Array:
        """The columns are orthonormal, so only uneven weights or gaps change them."""
        if self._is_plain:
            return self.columns
        rows = self.columns.T / self.sigma
        values, vectors = np.linalg.eigh(rows @ rows.T)  # Much quicker than singular values.
        kept = values > np.sqrt(EPS) * values.max(initial=0)
        return ((vectors[:, kept] / np.sqrt(values[kept])).T @ rows).T

    def background(self, curve: Array) -> Array:
        if self._is_plain:
            return self.columns @ (curve @ self.columns)
        rows = self.columns.T / self.sigma
        return np.linalg.lstsq(rows @ rows.T, rows @ self.whiten(curve))[0] @ self.columns.T

    @cached_property
    def _is_plain(self) -> bool:
        return bool(self.sigma.min() == self.sigma.max())

    @cached_property
    def is_evenly_weighted(self) -> bool:
        """Whether the pixels that are used all have one σ."""
        return bool(self.sigma.min() == self.sigma.max(where=np.isfinite(self.sigma), initial=0))

    def detrended(self, image: Array) -> Array:
        """An image less its best polynomial at equal weights, which leaves spots a mean of zero."""
        even = replace(self, sigma=np.where(np.isfinite(self.sigma), 1, np.inf))
        return image - even.background(image.ravel()).reshape(self.shape)

    @cached_property
    def summit(self) -> Array:
        """Where the kernel is brightest, seen from its origin. A measured one may be lopsided."""
        offsets = lattice([np.linspace(-2, 2, 17)] * len(self.axes)) * self.resolution
        return offsets[self.kernel.derivatives(offsets, 0)[0].argmax()]

    def width_prior(self, peaks: Peaks) -> WidthPrior:
        """Where the widths are alike, a spot may pay a fixed amount to be one of the odd ones."""
        alike = super().width_prior(peaks)
        if not 0 < self.spread < WIDTH_SPREAD:
            return alike
        odd = super().width_prior(replace(peaks, spread=np.full(len(peaks), WIDTH_SPREAD)))
        odd.penalty[:] += 2 * np.log(WIDTH_SPREAD / self.spread / ODD_WIDTHS)
        return WidthPrior(*np.where(odd.penalty < alike.penalty, odd, alike))

    def with_widths_of(self, peaks: Peaks, errors: Array) -> "FrameModel":
        """The model with the prior that these spots suggest, given their log widths' errors."""
        if not self.spread or len(peaks) < LEARNT_FROM:
            return self
        # What the data alone say of each width, without the present prior.
        prior = self.width_prior(peaks)
        precision = np.maximum(errors**-2.0 - prior.weight, EPS)
        widths = np.log(peaks.width) + prior.pull / precision
        best = np.argsort(-precision)[: LEARNT_FROM**2]
        widths, variance = widths[best], 1 / precision[best]
        centres = np.quantile(widths, np.linspace(0.05, 0.95, 19))[:, None, None]
        spreads = np.geomspace(LEAST_SPREAD, WIDTH_SPREAD, 8)[:, None]

        # Two spots within `BLEND` pass for one, whose log width is larger by up to about BLEND²/16.
        blends = 1 - np.exp(
            -len(peaks) * np.prod(BLEND * np.sqrt(np.pi) * self.blur) / len(self.sigma)
        )
        rise = BLEND**2 / 32

        def log_density(share: float, shift: float, spread: Array | float) -> Array:
            total = spread**2 + variance
            return np.log(share) - ((widths - centres - shift) ** 2 / total + np.log(total)) / 2

        alike = np.logaddexp(
            log_density(1 - blends, 0, spreads), log_density(blends, rise, np.hypot(spreads, rise))
        )
        score = np.logaddexp(alike, log_density(ODD_WIDTHS, 0, WIDTH_SPREAD)).sum(axis=-1)
        score -= centres[..., 0] ** 2 / (2 * WIDTH_SPREAD**2)
        chance = np.exp(score - score.max())
        chance /= chance.sum()
        typical = np.exp(chance.sum(axis=1) @ centres.ravel()).clip(self.narrowest, self.widest)
        spread = np.sqrt(chance.sum(axis=0) @ spreads.ravel() ** 2)
        model = replace(self, typical=float(typical), spread=float(spread))
        vars(model)["basis"] = self.basis  # It does not depend on the widths.
        return model

    def with_sigma(self, sigma: Array) -> "FrameModel":
        """The model with another σ. One that only differs by a factor keeps the costly basis."""
        model = replace(self, sigma=sigma)
        if model.is_evenly_weighted and self.is_evenly_weighted:
            vars(model)["basis"] = self.basis
        return model

    def maxima(self, whitened: Array, least: float) -> tuple[Peaks, Array]:
        score = self.smooth(whitened)
        places = _local_maxima(score, least)
        return self.peaks(places - self.summit, np.ones(len(places))), score[tuple(places.T)]

    def blobs(self, data: Array, least: float) -> Peaks:
        """Spots where the smoothed data curve down along every axis, by `least` standard errors.

        Unlike its height, a spot's curvature owes nothing to a slope or a plateau beneath it, and
        the edge of a plateau curves along one axis only.
        """
        d = len(self.axes)
        halves = np.ceil(NEIGHBOURHOOD * self.blur).astype(int) + 1
        offsets = lattice([np.arange(-half, half + 1.0) for half in halves])
        impulse = ~offsets.any(axis=1) * 1.0
        response, spot = (
            self._curvature(each.reshape(2 * halves + 1))[1]
            for each in (impulse, self.kernel.derivatives(offsets / self.typical, 0)[0])
        )
        smooth, curvature = self._curvature(data.reshape(self.shape))
        sigma = self.sigma.reshape(self.shape)
        if not self.is_evenly_weighted:  # Without a spot there would be none of its shot noise.
            sigma = np.where(
                sigma < np.inf, ndimage.minimum_filter(sigma, 2 * (halves // 2) - 1), np.inf
            )
        noise = lengths(response.ravel()) * sigma
        places = _local_maxima(curvature, least * noise)

        def at(step: Array) -> Array:
            return smooth[tuple((places + 1 + step).T)]

        hessian, steps = np.empty((d, d, len(places))), np.eye(d, dtype=int)
        for i, a in enumerate(steps):
            hessian[i, i] = at(a) + at(-a) - 2 * at(0 * a)
            for j, b in enumerate(steps[:i]):
                hessian[i, j] = hessian[j, i] = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
        bends = np.linalg.eigvalsh(-hessian.T * np.outer(self.blur, self.blur))
        round_ = bends[:, 0] > ROUNDNESS * bends[:, -1]
        places = places[round_]
        mass = curvature[tuple(places.T)] / spot.max() * self.typical**d
        return self.peaks(places + _vertex(curvature, places) - self.summit, mass)

    def _curvature(self, image: Array) -> tuple[Array, Array]:
        """The smoothed image with a margin of one pixel, and minus its Laplacian in resolutions."""
        smooth = np.pad(ndimage.gaussian_filter(image, self.blur * 0.8), 1, mode="edge")
        inner = (slice(1, -1),) * image.ndim
        curvature = 2 * np.sum(self.blur**2) * smooth[inner]
        for axis, blur in enumerate(self.blur):
            low, high = (
                (*inner[:axis], s, *inner[axis + 1 :]) for s in (slice(-2), slice(2, None))
            )
            curvature -= blur**2 * (smooth[low] + smooth[high])
        return smooth, curvature

    def with_saturated(self, spots: Peaks, pixels: Pixels, data: Array) -> Peaks:
        """The spots, with one for each saturated patch in place of those along its rim."""
        labels, count = ndimage.label(pixels.saturated) if pixels.saturated.any() else (data, 0)
        if not count:
            return spots
        d, every = len(self.axes), np.arange(1, count + 1)
        centre = np.array(ndimage.center_of_mass(pixels.saturated, labels, every))
        # The Gaussian that falls to the clipped value at the patch's rim.
        volume = np.bincount(labels.ravel())[1:] / self.blur.prod()
        radius = (volume / (np.pi if d == 2 else 4 * np.pi / 3)) ** (1 / d)
        width = np.maximum(radius / NEIGHBOURHOOD, 1)
        rim = np.abs(ndimage.mean(data.reshape(self.shape), labels, every))
        height = rim * np.exp((radius / width) ** 2 / 2)
        mass = height * (2 * np.pi) ** (d / 2) * self.blur.prod() * width**d
        near = ndimage.maximum_filter(pixels.saturated, 2 * np.ceil(self.blur).astype(int) + 1)
        places = spots.position.round().astype(int).clip(0, np.subtract(self.shape, 1))
        patches = self.peaks(centre - self.summit, mass, width * self.typical)
        return spots[~near[tuple(places.T)]] + patches

    def cropped(self, box: tuple[slice, ...], used: Mask) -> "FrameModel":
        """The model of some pixels of a box, with coordinates from its corner and no background."""
        sigma = np.where(used, self.sigma.reshape(self.shape)[box], np.inf)
        axes = tuple(np.arange(float(size)) for size in sigma.shape)
        return replace(self, axes=axes, sigma=sigma.ravel(), columns=np.empty((sigma.size, 0)))


def unwhitened(fit: Fit) -> Array:
    """The residual as an image in the data's units, and 0 where a pixel is left out."""
    sigma = fit.model.sigma
    return (fit.residual * np.where(sigma < np.inf, sigma, 0)).reshape(fit.model.shape)


@lru_cache(maxsize=2)
def _polynomials(shape: tuple[int, ...], degree: int | None) -> Array:
    """Orthonormal columns that span the polynomials of a degree."""
    if degree is None:
        return np.empty((int(np.prod(shape)), 0))
    columns = polynomial_background(lattice([np.arange(float(size)) for size in shape]), degree)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > EPS**0.75 * values[-1]  # A small frame has too few pixels for a high degree.
    return frozen((vectors[:, kept] / np.sqrt(values[kept])).T @ columns.T).T


def _local_maxima(image: Array, least: Array | float) -> np.ndarray:
    """The pixels (n, d) above `least` that no neighbour exceeds. Of a tie, the first counts."""
    places = np.transpose(np.unravel_index(np.flatnonzero(image > least), image.shape))
    last = np.subtract(image.shape, 1)
    for step in lattice([[-1, 0, 1]] * image.ndim).astype(int):
        other = (places + step).clip(0, last)
        lead = image[tuple(places.T)] - image[tuple(other.T)]
        earlier = (other - places) @ 3 ** np.arange(image.ndim)[::-1] < 0
        places = places[np.where(earlier, lead > 0, lead >= 0)]
    return places


def _vertex(image: Array, places: np.ndarray) -> Array:
    """From each local maximum to the top of the parabola through its neighbours, axis by axis."""
    steps, last = np.eye(image.ndim, dtype=int)[:, None], np.subtract(image.shape, 1)
    low, high = (image[tuple((places + sign * steps).clip(0, last).T)] for sign in (-1, 1))
    bend = 2 * image[tuple(places.T)][:, None] - low - high
    return (high - low) / np.where(bend > 0, 2 * bend, np.inf)
