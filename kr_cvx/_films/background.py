"""The light of a frame that no polynomial follows and that is no heap of spots.

Spots at random places have a known spectrum: the kernel's. So a region's energy at the finest scale
of a spot says how much of its energy at each coarser scale spots and noise can explain.
The background is what clearly exceeds that, octave by octave and region by region. It is therefore
supple at the edge of a cell, and stiff in a crowd of spots and on a flat ground.
"""

from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, fftfreq, idctn, irfft2, next_fast_len, rfft2, rfftfreq
from scipy.ndimage import uniform_filter

from kr_cvx._peaks.model import NEIGHBOURHOOD
from kr_cvx._peaks.noise import CLEAR
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import EPS, Array, Mask

# In radians per σ of the kernel. The energy of spots is measured in the octave below this
# frequency, and the background has only lower ones.
SPOT_SCALE = 2.0
EXCESS = 4.0  # The factor by which the energy of a band must exceed what is explained.
REGION = 3.0  # In wavelengths: the side of the region over which a band's energy is averaged.
DIRECTIONS = 8  # Into which the octave of the spots is split, to tell outlines from them.
# Over the variation of a local background around a spot: its usual error, and the greatest.
DOUBT, PATCH = 0.25, 1.5


def local_background(
    rest: Array, blur: Array, variance: Array, outlines: bool = False
) -> Array | None:
    """The background in `rest`, a frame less its known spots, or None if there is none.

    `blur` is the kernel's σ along each axis, and `variance` that of the noise of each pixel. With
    `outlines`, the edges and ridges that are as sharp as a spot count too.
    """
    coefficients = rest
    for axis, size in enumerate(_sizes(rest.shape, blur, SPOT_SCALE)):
        coefficients = dctn(coefficients, axes=axis, norm="ortho").take(range(size), axis)
    fine, *bands = _bands(rest.shape, tuple(blur))
    noise = _resampled(variance, coefficients.shape)
    part, ground = fine.of(coefficients), np.zeros_like(coefficients)
    lines = None
    if outlines:
        lines = _oriented(
            part, np.divide(part.shape, rest.shape) * blur, [side // 2 for side in fine.region]
        )
        part = part - lines
    spots = (part**2 - noise * fine.noise) / fine.spots
    for band in bands:
        part = band.of(coefficients)
        noise, spots = (_resampled(uniform_filter(each, 2), part.shape) for each in (noise, spots))
        explained = band.noise * uniform_filter(noise, band.region)
        explained += band.spots * np.maximum(uniform_filter(spots, band.region), 0)
        found = np.maximum(uniform_filter(part**2, band.region), EXCESS * explained)
        if (share := 1 - (EXCESS * explained / found) ** 2).any():
            ground[tuple(map(slice, part.shape))] += dctn(share * part, norm="ortho")
    if not ground.any():
        return None
    ground += 0 if lines is None else dctn(lines, norm="ortho")
    return idctn(ground, s=rest.shape, norm="ortho")


def _oriented(image: Array, blur: Array, region: list[int]) -> Array:
    """The part of an image that clearly runs in one direction of the plane, as spots do not."""
    margins = [(0, 0)] * (image.ndim - 2) + [
        (side, next_fast_len(size + 2 * side, real=True) - size - side)
        for size, side in zip(image.shape[-2:], region[-2:], strict=True)
    ]
    padded = np.pad(image, margins, "symmetric").astype(np.float32)
    rows, columns = padded.shape[-2:]
    angle = np.arctan2(blur[-2] * fftfreq(rows)[:, None], blur[-1] * rfftfreq(columns))
    steps = (angle / np.pi * DIRECTIONS - np.arange(DIRECTIONS)[:, None, None] + 1) % DIRECTIONS
    wedges, spectrum = np.sin(np.pi / 2 * steps.clip(0, 2), dtype=np.float32) ** 2, rfft2(padded)
    inner = tuple(
        slice(low, low + size) for (low, _), size in zip(margins, image.shape, strict=True)
    )
    parts = np.array([irfft2(spectrum * wedge, (rows, columns))[inner] for wedge in wedges])
    energy = np.maximum(uniform_filter(parts**2, [1, *region]), np.finfo(np.float32).tiny)
    explained = EXCESS * np.sort(energy, axis=0)[DIRECTIONS // 2 - 1]
    return np.sum(
        parts * (1 - (explained / np.maximum(energy, explained)) ** 2), axis=0, dtype=float
    )


def edge_ramp(image: Array, blur: Array, variance: Array) -> Array:
    """The smoothest function that has the image's slope across its edges, where that is clear.

    Cosines are level there, so they follow a slope badly, and the misfit would pass for spots.
    The function solves Poisson's equation with these slopes and a constant source.
    """
    source, frequencies = np.zeros_like(image), [np.pi * np.arange(n) / n for n in image.shape]
    for axis, size in enumerate(image.shape):
        depth = min(round(2 * np.pi * blur[axis]), size)
        weights = np.linalg.pinv(np.vander(np.arange(depth) + 0.5, 3))[1]
        along = [(blur[k] * each) ** 2 for k, each in enumerate(frequencies) if k != axis]
        smooth = reduce(np.add.outer, along) < (SPOT_SCALE / 4) ** 2
        for step in (1, -1):
            values, noise, out = (
                np.moveaxis(a, axis, -1)[..., ::step] for a in (image, variance, source)
            )
            slopes = dctn(values[..., :depth] @ weights, norm="ortho")
            chance = CLEAR**2 * np.mean(noise[..., :depth] @ weights**2)
            out[..., 0] -= idctn(slopes * smooth * (slopes**2 > chance), norm="ortho")
    laplacian = reduce(np.add.outer, [2 - 2 * np.cos(each) for each in frequencies])
    laplacian.flat[0] = np.inf
    return idctn(dctn(source) / laplacian)


def patches(fit: Fit, ground: Array) -> Mask:
    """The spots that are no higher than the error of the local background could be."""
    around = _Surroundings(fit, ground)
    return around.height < PATCH * around.variation(0)


def stand_out(fit: Fit, ground: Array, z: float) -> Mask:
    """The spots that the misfit of a local background does not explain.

    Such a spot has z standard errors even if the ground may also rise, tilt and bend there, the
    more the more it varies. And it is clearly higher than the ground is rough.
    """
    around = _Surroundings(fit, ground)
    model, windows = fit.model, around.windows
    weight = 1 / model.sigma[windows.sample]
    spot = model.kernel.derivatives(windows.offsets.T, 0)[0] * weight * windows.each(around.scale)
    terms = around.terms(2) * weight * windows.each(DOUBT * around.variation(0))
    left = around.unexplained([spot, spot + fit.residual[windows.sample]], terms)
    significant = left[:, 0, 1] > z * np.sqrt(np.abs(left[:, 0, 0]))
    return significant & (around.height > CLEAR * around.variation(2))


class _Surroundings:
    """The local background around each spot of a fit."""

    def __init__(self, fit: Fit, ground: Array) -> None:
        model, peaks, d = fit.model, fit.peaks, len(fit.model.axes)
        self.windows, self.scale = model.windows(peaks), peaks.mass / peaks.width**d
        self.height = self.scale * model.kernel.derivatives(np.zeros((1, d)), 0)[0]
        self.ground = ground[self.windows.sample]
        self.x = 2 * self.windows.offsets / model.resolution[:, None] / NEIGHBOURHOOD

    def terms(self, degree: int) -> Array:
        """The monomials up to a degree, at each entry of the windows."""
        one = np.ones_like(self.ground)
        factors = combinations_with_replacement([one, *self.x], degree)
        return np.array([reduce(np.multiply, each, one) for each in factors])

    def variation(self, degree: int) -> Array:
        """The ground's standard deviation about its best polynomial."""
        squares = self.unexplained([self.ground], self.terms(degree) / EPS**0.25)[:, 0, 0]
        return np.sqrt(np.abs(squares) / np.maximum(np.diff(self.windows.starts), 1))

    def unexplained(self, curves: list[Array], terms: Array) -> Array:
        """The curves' inner products, beside terms whose coefficients are standard normal."""
        rows, k = [*terms, *curves], len(terms)
        gram = np.array([[self.windows.totals(a * b) for a in rows] for b in rows]).T
        shared = gram[:, :k, k:]
        return gram[:, k:, k:] - shared.mT @ np.linalg.solve(gram[:, :k, :k] + np.eye(k), shared)


class _Band(NamedTuple):
    """An octave of frequencies, on the coarsest lattice that holds it."""

    weights: Array  # Of the cosine coefficients.
    noise: float  # The energy here of white noise of variance 1,
    spots: float  # and of spots whose squared masses have the density 1.
    region: list[int]  # The sides of a region, in steps of the lattice.

    def of(self, coefficients: Array) -> Array:
        return idctn(
            coefficients[tuple(map(slice, self.weights.shape))] * self.weights, norm="ortho"
        )


@lru_cache(maxsize=2)
def _bands(shape: tuple[int, ...], blur: tuple[float, ...]) -> list[_Band]:
    """The band of the spots, then those of the background down to a constant."""
    steps = np.pi * np.divide(blur, shape)
    bands, cut = list[_Band](), SPOT_SCALE
    while not bands or cut > steps.min():
        sizes = _sizes(shape, np.array(blur), min(1.5 * cut, SPOT_SCALE))
        axes = [(step * np.arange(size)) ** 2 for step, size in zip(steps, sizes, strict=True)]
        squares = reduce(np.add.outer, axes)
        weights = np.exp(-((squares / cut**2) ** 3))
        if not bands or cut / 2 > steps.min():
            weights -= np.exp(-((4 * squares / cut**2) ** 3))
        region = np.ceil(REGION * 2 * steps * sizes / cut).astype(int).tolist()
        spots = np.mean(weights**2 * np.exp(-squares))
        bands.append(_Band(weights, np.mean(weights**2), max(spots, EPS), region))
        cut /= 2
    return bands


def _sizes(shape: tuple[int, ...], blur: Array, frequency: float) -> list[int]:
    """How many cosines along each axis it takes to reach a frequency."""
    counts = (frequency * np.divide(shape, np.pi * blur)).astype(int) + 2
    return [min(next_fast_len(n, real=True), size) for n, size in zip(counts, shape, strict=True)]


def _resampled(image: Array, shape: tuple[int, ...]) -> Array:
    sides = zip(image.shape, shape, strict=True)
    return image[np.ix_(*((2 * np.arange(new) + 1) * old // (2 * new) for old, new in sides))]
