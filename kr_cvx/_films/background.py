"""The light of a frame that no polynomial follows and that is no heap of spots.

Spots at random places have a known spectrum: the kernel's. So the energy that a region holds at the
finest scale of a spot says how much of its energy at each coarser scale spots and noise can explain.
The background is what clearly exceeds that, octave by octave and region by region. It is therefore
supple at the edge of a cell, and stiff in a crowd of spots and on a flat ground.
"""

from functools import reduce

import numpy as np
from scipy.fft import dctn, idctn, next_fast_len
from scipy.ndimage import uniform_filter

from kr_cvx._util.arrays import Array

# Frequencies are in radians per σ of the kernel. The background has none above the first of these,
# and the energy of spots is measured between the two.
FINEST, SPOT_SCALE = 1.0, 2.0
EXCESS = 4.0  # The factor by which the energy of a band must exceed what is explained.
REGION = 2.0  # In wavelengths: the side of the region over which a band's energy is averaged.


def local_background(rest: Array, blur: Array, variance: Array) -> Array | None:
    """The background in `rest`, a frame less its known spots, or None if there is none.

    `blur` is the kernel's σ along each axis, and `variance` that of the noise of each pixel.
    """
    coefficients, frequency = _spectrum(rest, blur)
    shape, cell = coefficients.shape, np.divide(rest.shape, coefficients.shape)
    nearest = np.ix_(*(((np.arange(n) + 0.5) * c).astype(int) for n, c in zip(shape, cell, strict=True)))
    noise, spot = variance[nearest], np.exp(-(frequency**2))

    def below(cut: float) -> Array:
        return np.exp(-((frequency / cut) ** 6))

    def averaged(values: Array, cut: float) -> Array:
        return uniform_filter(values, np.ceil(REGION * 2 * np.pi / cut * blur / cell).astype(int))

    fine = below(SPOT_SCALE) - below(FINEST)
    energy = idctn(coefficients * fine, norm="ortho") ** 2
    spots = (energy - noise * np.mean(fine**2)) / np.mean(fine**2 * spot)

    ground, cut, lowest = np.zeros(shape), FINEST, np.min(np.pi * blur / rest.shape)
    while cut > lowest:
        band = below(cut) - below(cut / 2) * (cut / 2 > lowest)
        part = idctn(coefficients * band, norm="ortho")
        explained = averaged(noise, cut) * np.mean(band**2)
        explained += np.maximum(averaged(spots, cut), 0) * np.mean(band**2 * spot)
        found = np.maximum(averaged(part**2, cut), EXCESS * explained)
        ground += part * (1 - (EXCESS * explained / found) ** 2)
        cut /= 2
    if not ground.any():
        return None
    return idctn(dctn(ground, norm="ortho"), s=rest.shape, norm="ortho")


def _spectrum(image: Array, blur: Array) -> tuple[Array, Array]:
    """The cosine coefficients up to the scale of a spot, and the frequency of each."""
    squares = []
    for axis, (size, unit) in enumerate(zip(image.shape, blur, strict=True)):
        kept = min(next_fast_len(int(SPOT_SCALE * size / (np.pi * unit)) + 2, real=True), size)
        image = dctn(image, axes=axis, norm="ortho").take(range(kept), axis)
        squares.append((np.pi * unit / size * np.arange(kept)) ** 2)
    return image, np.sqrt(reduce(np.add.outer, squares))
