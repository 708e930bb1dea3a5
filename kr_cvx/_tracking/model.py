"""One frame as a sum of spots and a background, in units of its noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from kr_cvx._geometry.domain import lattice
from kr_cvx._losses.background import polynomial_background
from kr_cvx._operators.kernels import ROOT_TWO_PI
from kr_cvx._tracking.spots import Spots, totals
from kr_cvx._util.arrays import Array, Indices, Matrix
from kr_cvx._util.limits import check_size

RADIUS = 5.0  # In σ. Beyond it a spot is below 4e-6 of its height, and is not drawn.
MARGIN = 2.0  # In σ. A spot this far outside the frame still shines into it.
NARROWEST, WIDEST = 0.5, 3.0  # A spot's own width, as a multiple of the kernel's.
WIDTH_SPREAD = 0.3  # The prior's deviation of log width. It only counts for faint spots.


@dataclass(frozen=True)
class Profiles:
    """Spots drawn on the pixels near them. Each entry is one spot at one pixel."""

    shape: tuple[int, int]  # Spots, pixels.
    starts: Indices  # Each spot's first entry, as in a CSR matrix.
    spot: Indices
    pixel: Indices
    offsets: Array  # Pixel less centre, in the spot's σ; shape (d, entries).
    values: Array

    def rows(self, values: Array) -> Matrix:
        """A sparse matrix with a row for each spot, or k blocks of them for values (k, entries)."""
        blocks = len(np.atleast_2d(values))
        stops = self.starts[1:] + len(self.pixel) * np.arange(blocks)[:, None]
        parts = (values.ravel(), np.tile(self.pixel, blocks), np.append(0, stops))
        return sparse.csr_array(parts, shape=(blocks * self.shape[0], self.shape[1]))

    def sums(self, values: Array) -> Array:
        """Values at the entries, added up for each spot."""
        return totals(self.spot, values, self.shape[0])

    @cached_property
    def matrix(self) -> Matrix:
        """Each spot's image."""
        return self.rows(self.values)

    def image(self) -> Array:
        """All spots together."""
        return totals(self.pixel, self.values, self.shape[1])


@dataclass(frozen=True)
class Model:
    """What all frames of a sequence share. Pixels are multiplied by `weight`, so χ² = Σ r²."""

    shape: tuple[int, ...]
    blur: Array  # The kernel's σ along each axis.
    weight: Array  # The typical noise over each pixel's noise, shape (m,).
    background: Array  # Orthonormal columns, shape (m, k).
    degree: int | None
    fixed_width: bool

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        blur: Array,
        weight: Array,
        degree: int | None,
        fixed_width: bool,
    ) -> Model:
        """The model with a polynomial background of this degree, or with none."""
        columns = np.empty((len(weight), 0))
        if degree is not None:
            pixels = lattice([np.arange(float(size)) for size in shape])
            columns = orth(polynomial_background(pixels, degree) * weight[:, None])
        return cls(shape, blur, weight, columns, degree, fixed_width)

    def draw(self, spots: Spots) -> Profiles:
        """The spots on round windows, which grow one axis at a time."""
        d = len(self.shape)
        sigma = spots.width[:, None] * self.blur
        window = np.minimum(2 * RADIUS * sigma + 1, self.shape).prod(axis=1).sum()
        check_size("array_bytes", 8 * (d + 2) * window, "the refit", "split the frames into tiles")
        spot, pixel = np.arange(len(spots)), np.zeros(len(spots), np.intp)
        square, offsets = np.zeros(len(spots)), np.empty((0, len(spots)))
        for axis, size in enumerate(self.shape):
            centre, width = spots.position[spot, axis], sigma[spot, axis]
            half = width * np.sqrt(np.maximum(RADIUS**2 - square, 0))
            first, stop = np.clip(np.ceil([centre - half, centre + half]), 0, size).astype(np.intp)
            count = stop - first
            index = np.arange(count.sum()) - np.repeat(np.cumsum(count) - stop, count)
            offset = (index - centre.repeat(count)) / width.repeat(count)
            spot, pixel = spot.repeat(count), (pixel * size).repeat(count) + index
            square = square.repeat(count) + offset**2
            offsets = np.vstack([offsets.repeat(count, axis=1), offset])
        height = spots.mass / np.prod(ROOT_TWO_PI * sigma, axis=1)
        values = height[spot] * np.exp(-0.5 * square) * self.weight[pixel]
        starts = np.searchsorted(spot, np.arange(len(spots) + 1))
        return Profiles((len(spots), len(self.weight)), starts, spot, pixel, offsets, values)

    def flatten(self, image: Array) -> Array:
        """What the background cannot explain."""
        return image - self.background @ (image @ self.background)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest position, each followed by that width."""
        margin = 0.5 + MARGIN * self.blur
        narrowest, widest = (1, 1) if self.fixed_width else (NARROWEST, WIDEST)
        return np.append(-margin, narrowest), np.append(np.array(self.shape) - 1 + margin, widest)

    def confine(self, spots: Spots) -> Spots:
        """The nearest spots within the bounds."""
        values = np.clip(np.column_stack([spots.position, spots.width]), *self.bounds)
        return Spots(values[:, :-1], spots.mass, values[:, -1])


def width_penalty(spots: Spots) -> Array:
    """What each spot's width adds to χ²."""
    return (np.log(spots.width) / WIDTH_SPREAD) ** 2


def squared_norms(rows: Matrix) -> Array:
    """The squared length of each row of a sparse matrix."""
    count = rows.shape[0]
    return totals(np.arange(count).repeat(np.diff(rows.indptr)), rows.data**2, count)
