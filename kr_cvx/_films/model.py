"""The peak engine's model for frames, and first guesses at their spots."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage

from kr_cvx._films.pixels import Pixels
from kr_cvx._geometry.domain import lattice
from kr_cvx._losses.background import polynomial_background
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.model import NEIGHBOURHOOD, Model, Peaks
from kr_cvx._util.arrays import EPS, Array, frozen, lengths

ROUNDNESS = 0.25  # A blob curves at least this much along every axis, relative to the most.


class FrameModel(Model):
    """Spots on pixels, over a polynomial."""

    @classmethod
    def of(
        cls, shape: tuple[int, ...], kernel: Kernel, sigma: Array, degree: int | None, spread: float
    ) -> "FrameModel":
        axes = tuple(np.arange(float(size)) for size in shape)
        return cls(axes, kernel, sigma.ravel(), _polynomials(shape, degree), spread)

    @cached_property
    def basis(self) -> Array:
        """From the columns' Gram matrix, which is much quicker than from their singular values."""
        rows = self.columns.T / self.sigma
        values, vectors = np.linalg.eigh(rows @ rows.T)
        kept = values > np.sqrt(EPS) * values.max(initial=0)
        return rows.T @ (vectors[:, kept] / np.sqrt(values[kept]))

    def background(self, curve: Array) -> Array:
        rows = self.columns.T / self.sigma
        return np.linalg.lstsq(rows @ rows.T, rows @ self.whiten(curve))[0] @ self.columns.T

    @cached_property
    def summit(self) -> Array:
        """Where the kernel is brightest, seen from its origin. A measured one may be lopsided."""
        offsets = lattice([np.linspace(-2, 2, 17)] * len(self.axes)) * self.resolution
        return offsets[self.kernel.derivatives(offsets, 0)[0].argmax()]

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
        noise = lengths(response.ravel()) * self.sigma.reshape(self.shape)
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
            low, high = ((*inner[:axis], s, *inner[axis + 1 :]) for s in (slice(-2), slice(2, None)))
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

    def cropped(self, box: tuple[slice, ...], degree: int | None) -> "FrameModel":
        """The model of a part of the frame, with coordinates from its corner."""
        sigma = self.sigma.reshape(self.shape)[box]
        part = self.of(sigma.shape, self.kernel, sigma, None, self.spread)
        columns = part.columns if degree is None else polynomial_background(lattice(part.axes), degree)
        return replace(part, columns=columns, typical=self.typical)


@lru_cache(maxsize=2)
def _polynomials(shape: tuple[int, ...], degree: int | None) -> Array:
    if degree is None:
        return np.empty((int(np.prod(shape)), 0))
    columns = polynomial_background(lattice([np.arange(float(size)) for size in shape]), degree)
    return frozen(columns.T.copy()).T


def _local_maxima(image: Array, least: Array | float) -> np.ndarray:
    """The pixels (n, d) above `least` that no neighbour exceeds. Of equal ones, the first counts."""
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
