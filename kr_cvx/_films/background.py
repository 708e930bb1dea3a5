"""The light of a frame that no polynomial follows and that is no heap of spots.

Spots at random places have a known spectrum: the kernel's. So a region's energy at the finest scale
of a spot says how much of its energy at each coarser scale spots and noise can explain.
The background is what clearly exceeds that, octave by octave and region by region. It is therefore
supple at the edge of a cell, and stiff in a crowd of spots and on a flat ground.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import uniform_filter

from kr_cvx._util.arrays import EPS, Array

# In radians per σ of the kernel. The energy of spots is measured in the octave below this
# frequency, and the background has only lower ones.
SPOT_SCALE = 2.0
EXCESS = 4.0  # The factor by which the energy of a band must exceed what is explained.
REGION = 3.0  # In wavelengths: the side of the region over which a band's energy is averaged.


def local_background(rest: Array, blur: Array, variance: Array) -> Array | None:
    """The background in `rest`, a frame less its known spots, or None if there is none.

    `blur` is the kernel's σ along each axis, and `variance` that of the noise of each pixel.
    """
    coefficients = rest
    for axis, size in enumerate(_sizes(rest.shape, blur, SPOT_SCALE)):
        coefficients = dctn(coefficients, axes=axis, norm="ortho").take(range(size), axis)
    fine, *bands = _bands(rest.shape, tuple(blur))
    noise = _resampled(variance, coefficients.shape)
    spots = (fine.of(coefficients) ** 2 - noise * fine.noise) / fine.spots
    ground = np.zeros_like(coefficients)
    for band in bands:
        part = band.of(coefficients)
        noise, spots = (_resampled(uniform_filter(each, 2), part.shape) for each in (noise, spots))
        explained = band.noise * uniform_filter(noise, band.region)
        explained += band.spots * np.maximum(uniform_filter(spots, band.region), 0)
        found = np.maximum(uniform_filter(part**2, band.region), EXCESS * explained)
        if (share := 1 - (EXCESS * explained / found) ** 2).any():
            ground[tuple(map(slice, part.shape))] += dctn(share * part, norm="ortho")
    return idctn(ground, s=rest.shape, norm="ortho") if ground.any() else None


def level_at_edges(image: Array, blur: Array) -> Array:
    """The image less the quadratic that gives it its mean slope across each of its edges.

    Cosines are level there, so they follow a slope badly, and the misfit would pass for spots.
    """
    for axis, size in enumerate(image.shape):
        profile, x = image.mean(axis=tuple({*range(image.ndim)} - {axis})), np.arange(size)
        depth = min(round(2 * np.pi * blur[axis]), size)
        ends = slice(depth), slice(-depth, None)
        slopes = [np.polyfit(x[end], profile[end], 1)[0] for end in ends]
        bend = (slopes[1] - slopes[0]) / max(size - depth, depth)
        x = x - (depth - 1) / 2
        image = image - (slopes[0] * x + bend * x**2 / 2).reshape(
            -1, *[1] * (image.ndim - 1 - axis)
        )
    return image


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
