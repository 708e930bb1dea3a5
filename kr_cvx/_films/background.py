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
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import uniform_filter

from kr_cvx._peaks.model import NEIGHBOURHOOD
from kr_cvx._peaks.noise import CLEAR
from kr_cvx._peaks.refit import Fit
from kr_cvx._util.arrays import EPS, Array

# In radians per σ of the kernel. The energy of spots is measured in the octave below this
# frequency, and the background has only lower ones.
SPOT_SCALE = 2.0
EXCESS = 4.0  # The factor by which the energy of a band must exceed what is explained.
REGION = 3.0  # In wavelengths: the side of the region over which a band's energy is averaged.
DOUBT = 0.25  # The error of a local background, over its variation around a spot.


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


def prominence(fit: Fit, ground: Array) -> Array:
    """Each spot's standard errors, if the ground around it may also rise, tilt and bend.

    A local background is least certain where it varies most, and its misfit would pass for spots.
    """
    model, peaks = fit.model, fit.peaks
    windows = model.windows(peaks)
    weight, x = 1 / model.sigma[windows.sample], windows.offsets / model.resolution[:, None]
    spot = model.kernel.derivatives(windows.offsets.T, 0)[0] * weight
    spot *= windows.each(peaks.mass / peaks.width ** len(x))
    near, counts = ground[windows.sample], np.maximum(np.diff(windows.starts), 1)
    variance = windows.totals((near - windows.each(windows.totals(near) / counts)) ** 2) / counts
    x = np.vstack([np.ones_like(spot), 2 * x / NEIGHBOURHOOD])
    terms = [a * b for a, b in combinations_with_replacement(x, 2)]
    terms = np.array(terms) * weight * windows.each(DOUBT * np.sqrt(variance))
    rows = np.vstack([terms, spot, spot + fit.residual[windows.sample]])
    gram = np.array([[windows.totals(a * b) for a in rows] for b in rows]).T
    shared = gram[:, :-2, -2:]
    left = gram[:, -2:, -2:] - shared.mT @ np.linalg.solve(
        gram[:, :-2, :-2] + np.eye(len(terms)), shared
    )
    return left[:, 0, 1] / np.sqrt(np.maximum(left[:, 0, 0], EPS))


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
