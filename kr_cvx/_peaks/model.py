"""Peaks, and what they look like on a lattice of samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.ndimage import correlate1d, maximum_filter
from scipy.spatial import KDTree

from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.kernels import FWHM_PER_SIGMA, Kernel
from kr_cvx._peaks.matching import DENSE_ENTRIES, within
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, Matrix, lengths, sums

NARROWEST, WIDEST = 0.5, 4.0  # The widths that a peak may take, over the kernel's.
NEIGHBOURHOOD = 4.0  # In resolutions. Peaks this close overlap enough to be fitted together.
FOOT = 2.5  # In resolutions: how far from a peak's top its misfit is as large as there.
NEGLIGIBLE = 1e-3  # Of the noise. A peak is drawn out to where it falls below this.
# A tail that is cut off a derivative, at some share of the height, moves the fit by at most about
# this many times that share in standard errors. The least share keeps long tails' rows short.
TAIL_WEIGHT, LEAST_TAIL = 30, 1e-4
ROUGH_TAIL = 0.01  # Below this share of its height a peak adds nothing to its norm.
WIDTH_SPREAD = 0.3  # The scale of the prior on a log width.
HELD = EPS**-4  # The curvature that keeps a parameter where it is.


def fwhm_of(kernel: Kernel) -> float:
    """The kernel's FWHM if it is built in, or else that of a Gaussian of equal resolution."""
    return FWHM_PER_SIGMA * float(np.max(kernel.resolution))


@dataclass(frozen=True)
class Peaks:
    """Positions (n, d), and masses, widths and spreads (n,).

    A width is a multiple of the kernel's. Its spread is the scale of the prior on its logarithm:
    0 holds the width, and infinity leaves it to the data.
    """

    position: Array
    mass: Array
    width: Array
    spread: Array

    @classmethod
    def none(cls, dimension: int) -> Peaks:
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: list[Peaks]) -> Peaks:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def __len__(self) -> int:
        return len(self.mass)

    def __getitem__(self, chosen: Indices | Mask | slice) -> Peaks:
        return Peaks(*(field[chosen] for field in vars(self).values()))

    def __add__(self, others: Peaks) -> Peaks:
        """These peaks, followed by the others."""
        return Peaks.joined([self, others])

    def scaled(self, factor: float | Array) -> Peaks:
        """The same peaks with their masses multiplied."""
        return replace(self, mass=factor * self.mass)


class WidthPrior(NamedTuple):
    """What the prior on each log width adds to χ², with half its slope and half its curvature."""

    penalty: Array
    pull: Array
    weight: Array


@dataclass(frozen=True)
class PeakWindows:
    """The samples around each of some peaks. An entry is one peak at one sample."""

    starts: Indices  # Each peak's first entry, as in a CSR matrix.
    sample: Indices
    offsets: Array  # Sample less position, over the peak's width; shape (d, entries).

    def each(self, values: np.ndarray) -> np.ndarray:
        """A value for each peak, repeated at its entries."""
        return values.repeat(self.starts[1:] - self.starts[:-1])

    def totals(self, values: Array) -> Array:
        """Values at the entries, added up for each peak."""
        count = len(self.starts) - 1
        return sums(self.each(np.arange(count)), values, count)


@dataclass(frozen=True)
class PeakModel:
    """How peaks and a background become samples. It holds no data, so frames can share it.

    Curves are flat arrays over the lattice `axes`. *Whitened* ones have been transformed so that
    their noise is independent and of variance 1.
    """

    axes: tuple[Array, ...]  # Each ascending, at any spacing.
    kernel: Kernel
    sigma: Array  # Of each sample. One of infinite σ is left out.
    columns: Array  # They span the background; shape (m, k).
    spread: float  # That of a new peak; see `Peaks`.
    stretch: Array | None = None  # Along the first axis: the local width over the kernel's.
    typical: float = 1.0  # The width that most peaks have, over the local one.
    correlation: float = 0.0  # Of the errors of consecutive samples.
    narrowest: float = NARROWEST  # The bounds on a width, over the local one.
    widest: float = WIDEST
    doubt: float = (
        0.0  # The share of a peak's χ² by which it is expected to differ from the kernel.
    )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @cached_property
    def resolution(self) -> Array:
        """The kernel's, along each axis."""
        return np.ones(len(self.axes)) * self.kernel.resolution

    def stretch_at(self, position: Array) -> Array:
        """The local width over the kernel's, at positions (n, d)."""
        if self.stretch is None:
            return np.ones(len(position))
        return np.interp(position[:, 0], self.axes[0], self.stretch)

    def usual_width(self, position: Array) -> Array:
        """The centre of the prior on a width."""
        return self.typical * self.stretch_at(position)

    def width_prior(self, peaks: Peaks) -> WidthPrior:
        """A normal prior on each log width, around the usual one."""
        deviation = np.log(peaks.width / self.usual_width(peaks.position)) * (peaks.spread > 0)
        weight = 1 / (peaks.spread**2 + 1 / HELD)
        return WidthPrior(weight * deviation**2, weight * deviation, weight)

    def pressed(self, peaks: Peaks, slope: Array) -> Mask:
        """Which parameters lie on a bound that their `slope`, shape (d + 2, n), points beyond."""
        width, free = peaks.width / self.stretch_at(peaks.position), np.zeros(len(peaks), bool)
        low = [free, *(peaks.position <= self.bounds[0]).T, width <= self.narrowest * (1 + 1e-9)]
        high = [free, *(peaks.position >= self.bounds[1]).T, width >= self.widest * (1 - 1e-9)]
        return np.where(slope < 0, low, high)

    def peaks(self, position: Array, mass: Array, width: Array | None = None) -> Peaks:
        """New peaks within the bounds, by default of the usual width."""
        width = self.usual_width(position) if width is None else width
        return self.confine(Peaks(position, mass, width, np.full(len(mass), self.spread)))

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest position: a FWHM beyond the samples, which it still lights."""
        ends = np.array([axis[[0, -1]] for axis in self.axes]).T
        return ends + FWHM_PER_SIGMA * np.outer(self.stretch_at(ends) * [-1, 1], self.resolution)

    def confine(self, peaks: Peaks) -> Peaks:
        """The nearest peaks within the bounds. Widths that are held become the usual ones."""
        position = peaks.position.clip(*self.bounds)
        local = self.stretch_at(position)
        width = np.where(peaks.spread > 0, peaks.width, self.typical * local)
        return Peaks(
            position,
            peaks.mass,
            width.clip(self.narrowest * local, self.widest * local),
            peaks.spread,
        )

    def pool(self, peaks: Peaks, group: Indices) -> Peaks:
        """One peak for each group 0, 1, ..., with the group's mass, centre and second moment."""
        mass = sums(group, peaks.mass)
        share = peaks.mass / mass[group]
        centre = np.column_stack([sums(group, share * x) for x in peaks.position.T])
        scatter = np.mean(((peaks.position - centre[group]) / self.resolution) ** 2, axis=1)
        return self.peaks(centre, mass, np.sqrt(sums(group, share * (peaks.width**2 + scatter))))

    def pairs(self, peaks: Peaks, radius: float = NEIGHBOURHOOD) -> tuple[Indices, Indices, Array]:
        """The pairs i < j within `radius`, and their distances, in resolutions at mean width."""
        points = peaks.position / self.resolution
        i, j = (
            KDTree(points).query_pairs(radius * peaks.width.max(initial=0), output_type="ndarray").T
        )
        distance = 2 * lengths(points[i] - points[j]) / (peaks.width[i] + peaks.width[j])
        close = distance <= radius
        return i[close], j[close], distance[close]

    def windows(self, peaks: Peaks, radius: float | Array = NEIGHBOURHOOD) -> PeakWindows:
        """The samples within `radius` resolutions of each peak, at its own width."""
        position, width = peaks.position.T, peaks.width
        room, sample = (radius * width) ** 2, np.zeros(len(peaks), np.intp)
        peak, starts = np.arange(len(peaks)), np.arange(len(peaks) + 1)
        offsets = np.empty((0, len(peaks)))
        for axis, centre, unit in zip(self.axes, position, self.resolution, strict=True):
            # Each pass turns every entry into a run of samples along one more axis.
            centre, half = centre[peak], unit * np.sqrt(np.maximum(room, 0))
            first, stop = axis.searchsorted([centre - half, centre + half])
            count = stop - first
            ends = np.concatenate([[0], count.cumsum()])
            index = np.arange(ends[-1]) + (first - ends[:-1]).repeat(count)
            offset = axis[index] - centre.repeat(count)
            sample, starts = (sample * len(axis)).repeat(count) + index, ends[starts]
            offsets = np.concatenate([offsets.repeat(count, axis=1), offset[None]])
            if len(offsets) < len(self.axes):
                peak, room = peak.repeat(count), room.repeat(count) - (offset / unit) ** 2
        offsets /= width.repeat(starts[1:] - starts[:-1])
        return PeakWindows(starts, sample, offsets)

    def curve(self, peaks: Peaks) -> Array:
        """The sum of the peaks, not whitened."""
        windows, values, _ = self._draw(peaks, self._tail(peaks), 0)
        return sums(windows.sample, values, len(self.sigma))

    def images(self, peaks: Peaks) -> Matrix:
        """Each peak's whitened curve, as a row."""
        windows, values, _ = self._draw(peaks, self._tail(peaks), 0)
        return self._rows(windows, values[None])

    def norms(self, peaks: Peaks) -> Array:
        """The length of each peak's whitened curve, if errors are independent."""
        windows, values, _ = self._draw(peaks, ROUGH_TAIL, 0)
        return np.sqrt(windows.totals((values / self.sigma[windows.sample]) ** 2))

    def shape_variance(self, peaks: Peaks, places: Array) -> Array:
        """The variance, in σ², that the doubt about these peaks' shape adds at some places.

        A peak's misfit may be as large as at its top out to `FOOT`, and then falls with it.
        """
        if not self.doubt or not len(peaks):
            return np.zeros(len(places))
        distances, envelope = self._envelope
        reach = FOOT + np.interp(-LEAST_TAIL * envelope[0], -envelope, distances)
        points, centres = places / self.resolution, peaks.position / self.resolution
        i, j = within(points, centres, reach * self.typical)
        beyond = lengths(points[i] - centres[j]) / self.typical - FOOT
        shares = np.interp(beyond, distances, envelope / envelope[0])
        # Twice, since the halves of a split peak hold only half its χ² between them.
        return 2 * self.doubt * sums(i, (self.norms(peaks)[j] * shares) ** 2, len(places))

    def jacobian(self, peaks: Peaks, precision: float) -> Matrix:
        """The whitened derivatives, with the tails that a fit to `precision` errors needs.

        There are d + 2 blocks of rows: for log mass, for position in resolutions at the peak's own
        width, and for log width.
        """
        windows, values, slopes = self._draw(peaks, max(precision / TAIL_WEIGHT, LEAST_TAIL), 1)
        widening = -len(slopes) * values - np.einsum("ie,ie->e", windows.offsets, slopes)
        return self._rows(
            windows, np.vstack([values, slopes * -self.resolution[:, None], widening])
        )

    def strains(self, peaks: Peaks, precision: float) -> Matrix:
        """The same for a linear strain of each peak, in d² blocks."""
        windows, _, slopes = self._draw(peaks, precision / TAIL_WEIGHT, 1)
        unit = self.resolution[:, None]
        return self._rows(
            windows, np.concatenate((windows.offsets / -unit)[:, None] * (slopes * unit))
        )

    def _tail(self, peaks: Peaks) -> Array:
        """The share of each peak's height below which it is lost in the noise."""
        height = np.abs(peaks.mass) / peaks.width ** len(self.axes) * self._envelope[1][0]
        return NEGLIGIBLE / np.maximum(height / self._least_sigma, 1)

    def _draw(
        self, peaks: Peaks, tail: float | Array, order: int
    ) -> tuple[PeakWindows, Array, Array]:
        """The peaks out to the share `tail` of their height, and for order 1 their gradients."""
        distances, envelope = self._envelope
        windows = self.windows(peaks, np.interp(-tail * envelope[0], -envelope, distances))
        jets = self.kernel.derivatives(windows.offsets.T, order)
        height = windows.each(peaks.mass / peaks.width ** len(self.axes))
        values = jets[0] * height
        return windows, values, jets[1].T * height if order else values[:0]

    def _rows(self, windows: PeakWindows, values: Array) -> Matrix:
        """A whitened row for each peak, in a block for each row of values (blocks, entries)."""
        values /= self.sigma[windows.sample]
        (blocks, entries), count, size = values.shape, len(windows.starts) - 1, len(self.sigma)
        if count * size < DENSE_ENTRIES + 4 * entries:
            rows, places = np.zeros((blocks, count * size)), windows.each(size * np.arange(count))
            places += windows.sample
            for row, block in zip(rows, values, strict=True):
                row[places] = block
            return self._decorrelate(rows.reshape(-1, size))
        stops = windows.starts[1:] + entries * np.arange(blocks)[:, None]
        parts = (values.ravel(), np.tile(windows.sample, blocks), np.append(0, stops))
        return self._decorrelate(sparse.csr_array(parts, shape=(blocks * count, size)))

    @cached_property
    def _least_sigma(self) -> float:
        return float(self.sigma.min())

    @cached_property
    def _envelope(self) -> tuple[Array, Array]:
        """Distances in resolutions, and the largest |kernel| from each of them outward."""
        span = lengths((self.bounds[1] - self.bounds[0]) / self.resolution)
        least = self.narrowest * (1 if self.stretch is None else self.stretch.min())
        distances = np.geomspace(1, 1 + span / least, 200) - 1
        rays = lattice([[-1.0, 0.0, 1.0]] * len(self.axes))
        rays = rays[rays.any(axis=1)]
        offsets = distances[:, None, None] * rays / lengths(rays)[:, None] * self.resolution
        sizes = np.abs(self.kernel.derivatives(offsets, 0)[0]).max(axis=1)
        return distances, np.maximum.accumulate(sizes[::-1])[::-1]

    def whiten(self, curves: Array) -> Array:
        """The curves along the last axis, whitened."""
        return self._decorrelate(curves / self.sigma)

    def _decorrelate(self, rows: Matrix) -> Matrix:
        """Prais and Winsten's transform, for errors that follow a first-order autoregression."""
        if not self.correlation:
            return rows
        if isinstance(rows, np.ndarray):
            rho, result = self.correlation, rows.copy()
            result[..., 1:] = (rows[..., 1:] - rho * rows[..., :-1]) / np.sqrt(1 - rho**2)
            return result
        return rows @ self._filter

    @cached_property
    def _filter(self) -> Matrix:
        diagonal = np.full(len(self.sigma), (1 - self.correlation**2) ** -0.5)
        diagonal[0] = 1
        return sparse.diags_array(
            [diagonal, -self.correlation * diagonal[1:]], offsets=[0, 1]
        ).tocsr()

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the whitened backgrounds."""
        rows = self.whiten(self.columns.T)
        return np.ascontiguousarray(orth(rows.T / lengths(rows)))

    def flatten(self, whitened: Array) -> Array:
        """What the background cannot explain of a whitened curve."""
        return whitened - self.basis @ (whitened @ self.basis)

    def background(self, curve: Array) -> Array:
        """The background that fits a curve best."""
        mixing = self.whiten(self.columns.T) @ self.basis
        return self.columns @ np.linalg.lstsq(mixing.T, self.whiten(curve) @ self.basis)[0]

    @cached_property
    def blur(self) -> Array:
        """The usual peak's resolution along each axis, in samples."""
        stretch = self.typical * (1 if self.stretch is None else np.median(self.stretch))
        return stretch * self.resolution * self.shape / [np.ptp(axis) for axis in self.axes]

    def smooth(self, curve: Array, share: float = 1.0) -> Array:
        """A curve under a Gaussian of this share of `blur`. White noise keeps its σ."""
        image = curve.reshape(self.shape)
        for axis, blur in enumerate(share * self.blur):
            half = min(int(NEIGHBOURHOOD * blur), self.shape[axis]) + 1
            weights = np.exp(-0.5 * (np.arange(-half, half + 1) / blur) ** 2)
            image = correlate1d(image, weights / lengths(weights), axis, mode="constant")
        return image

    def maxima(self, whitened: Array, least: float) -> tuple[Peaks, Array]:
        """Peaks of unit mass where a matched filter has a maximum above `least`, and its values."""
        score = self.smooth(whitened)
        high = (score > least) & (score == maximum_filter(score, 3))
        position = np.transpose([x[k] for x, k in zip(self.axes, high.nonzero(), strict=True)])
        return self.peaks(position, np.ones(len(position))), score[high]


def squared_norms(rows: Matrix) -> Array:
    """The squared length of each row."""
    if isinstance(rows, np.ndarray):
        return np.einsum("ij,ij->i", rows, rows)
    count = rows.shape[0]
    return sums(np.arange(count).repeat(np.diff(rows.indptr)), rows.data**2, count)
