"""The step from one frame to the next: defects, noise, the convex solve, the refit and links."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter, minimum_filter

from kr_cvx._films.result import Finished
from kr_cvx._geometry.domain import lattice
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.background import polynomial_background
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian, Kernel
from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import NARROWEST, WIDTH_SPREAD, Model, Peaks
from kr_cvx._peaks.noise import CLEAR, OUTLIER, robust_deviation
from kr_cvx._peaks.refit import Fit, converge, refit
from kr_cvx._peaks.selection import Selection, pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._solution import Method
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices, lengths, sums
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER, choose_gamma, estimate_noise
from kr_cvx._workflows.solve import solve_quietly

KNOWN_SHARE = 0.6  # Of z: all that a spot needs if it continues a track.
PRECISION = 0.02  # Of the last refit, in standard errors.
LEAST_NOISE = 1e-4  # Of a frame's range. No real spot is Gaussian to more digits.
BRIGHT = 15.0  # Times the noise, in a frame smoothed by the kernel.
SAMPLE_VOLUME = 1600  # In σ^d: the part of a frame on which correlated noise is measured.
CORRELATED = 1.25  # A smoothed residual up to this many times the noise is put down to chance.
# A halo is this many times as wide as its core, and centred within this many σ of it.
HALO_WIDTH, HALO_RADIUS = 1.3, 0.8
DEFECT_BLUR = 0.8  # In pixels. Under a narrower kernel a faint spot looks like a defect.


def frame_model(
    shape: tuple[int, ...], kernel: Kernel, sigma: Array, degree: int | None, spread: float
) -> Model:
    """The model of a frame, with a polynomial background of this degree or with none."""
    axes = tuple(np.arange(float(size)) for size in shape)
    columns = (
        np.empty((len(sigma), 0))
        if degree is None
        else polynomial_background(lattice(axes), degree)
    )
    return Model(axes, kernel, sigma, columns, spread)


@dataclass
class Tracker:
    """Takes frames of bright spots, one at a time. Each joins `finished` whole or not at all.

    Frames are divided by their typical noise, so that they can share one model.
    """

    model: Model
    degree: int | None
    norm: KRNorm  # Its reach is the longest link.
    z: float
    method: Method
    sigma: float | None
    finished: list[Finished] = field(default_factory=list)
    defects: int = 0  # The most in any one frame.
    _correlated: float | None = None
    _particles: int = 0

    def advance(self, frame: Array) -> None:
        """Solve with the last frame's spots as the reference, refit, and link."""
        before = self.finished[-1].spots if self.finished else Peaks.none(frame.ndim)
        frame, defects = mend(frame, self.model.resolution)
        self.defects = max(self.defects, defects)
        sigma = self.sigma or self._noise(frame)
        # A constant frame has no noise, and any unit will do in which its rounding is no spot.
        unit = sigma or LEAST_NOISE * before.mass.max(initial=abs(frame.flat[0])) or 1
        fit, status = self._solve(frame / unit, before.scaled(1 / unit))

        def prices(spots: Peaks) -> Array:
            known = link(before.position, spots.position, self.norm.reach) != NONE
            return np.where(known, KNOWN_SHARE * self.z, self.z) ** 2

        spots = _without_halos(converge(Selection(prices, self.z)(fit), PRECISION)[0])
        spots = spots[self._operator.domain.contains(spots.position)].scaled(unit)
        spots = spots[np.lexsort(spots.position.round(3).T[::-1])]  # Numbered in reading order.
        source = link(before.position, spots.position, self.norm.reach)
        born = source == NONE
        particle = self._particles + np.cumsum(born) - 1
        if self.finished:
            particle[~born] = self.finished[-1].particle[source[~born]]
        self._particles += int(born.sum())
        order = np.argsort(particle)
        self.finished.append(Finished(spots[order], particle[order], status, sigma))

    @cached_property
    def _operator(self) -> ImageConvolution:
        return ImageConvolution(Gaussian(self.model.resolution), self.model.shape)

    @cached_property
    def _gamma(self) -> float:
        return choose_gamma(
            self._operator, self.norm, self._operator.domain, self.model.sigma, self.z
        )

    def _solve(self, frame: Array, before: Peaks) -> tuple[Fit, str]:
        """The spots of a non-negative, convex solve, and its status.

        No bright spot is the kernel to within the noise. At full weight its misfit would pull the
        background down, and the solve would fill the field with atoms. So a pixel's variance grows
        with the light around it, as shot noise does.
        """
        model, has_background = self.model, self.model.columns.size > 0
        data = model.flatten(model.whiten(frame.ravel()))
        light = gaussian_filter(
            data.reshape(model.shape), model.resolution
        ) - has_background * np.median(data)
        light = maximum_filter(light, 2 * np.ceil(model.resolution).astype(int) + 1).ravel()
        weights = model.sigma**-2 / np.maximum(light / BRIGHT, 1)
        problem = Problem(
            self._operator,
            LeastSquares(data * model.sigma, self._gamma, weights),
            self.norm,
            self._operator.domain,
            reference=Measure(before.position, before.mass),
            background=model.columns if has_background else None,
            nonnegative=True,
        )
        solution = solve_quietly(problem, self.method)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
        return Fit.of(model, frame.ravel(), pool_atoms(model, solution.measure)), solution.status

    def _noise(self, frame: Array) -> float:
        """The frame's noise, which is 0 only if it is constant."""
        noise = max(estimate_noise(frame), LEAST_NOISE * float(np.ptp(frame)))
        if noise and self._correlated is None:
            self._correlated = self._correlated_noise(frame, noise)
        return max(noise, self._correlated or 0)

    def _correlated_noise(self, frame: Array, least: float) -> float:
        """The white noise that would disturb spots as much as this frame's does, or 0.

        Compression, smoothing and haze leave little noise between neighbouring pixels, and much on
        the scale of a spot. Only a fit tells that from a crowd of real spots, so the assumed noise
        is doubled until the residual of a quick fit, smoothed a little, is no larger.
        """
        sides = np.ceil(self.model.resolution.clip(1) * SAMPLE_VOLUME ** (1 / frame.ndim)).astype(
            int
        )
        starts = np.maximum(frame.shape - sides, 0) // 2
        middle = frame[tuple(map(slice, starts, starts + sides))]
        model = frame_model(
            middle.shape, self.model.kernel, np.ones(middle.size), self.degree, WIDTH_SPREAD
        )
        quick = replace(self, model=model, method=AGCG(tol=1e-2, proof=False, max_iterations=4))
        noise, independent = (
            least,
            middle.size / np.prod(np.maximum(model.blur * np.sqrt(np.pi / 2), 1)),
        )
        while True:
            fit = refit(quick._solve(middle / noise, Peaks.none(frame.ndim))[0])
            smooth = model.smooth(fit.residual, 1 / 2)
            excess = robust_deviation(smooth - np.median(smooth))
            if excess <= 1 + CLEAR / np.sqrt(independent):
                return 0.0 if noise == least else noise * excess
            noise *= 2


def link(before: Array, after: Array, reach: float) -> Indices:
    """For each position of `after`, the one of `before` that it continues, or NONE.

    The links are one to one and have the least sum of squared lengths, where a new spot counts as
    one of length `reach`. The solve's own transport would not do: it divides a spot's mass, and its
    cost, which is not convex, prefers one long move to two short ones.
    """
    i, j = within(after, before, reach)
    return match(len(after), i, j, reach**2 - lengths(after[i] - before[j]) ** 2)


def mend(frame: Array, blur: Array) -> tuple[Array, int]:
    """The frame with hot and dead pixels set to their neighbours' level, and their number.

    Such a pixel stands out alone, more sharply than any spot, and could outweigh every spot in a
    least-squares fit.
    """
    if blur.max() < DEFECT_BLUR or max(frame.shape) <= DIFFERENCE_ORDER:
        return frame, 0
    ring = np.ones((3,) * frame.ndim, bool)
    ring[(1,) * frame.ndim] = False
    low, high = (f(frame, footprint=ring, mode="mirror") for f in (minimum_filter, maximum_filter))
    excess, noise = np.maximum(frame - high, low - frame), estimate_noise(frame)
    # A quarter of the share of its height that the narrowest spot gives to the next pixel.
    spill = np.exp(-0.5 / (NARROWEST * blur.max()) ** 2) / 4
    lone = (excess > 2 * OUTLIER * noise) & (high - low < 4 * noise + spill * excess)
    return np.where(lone, (low + high) / 2, frame), int(lone.sum())


def _without_halos(fit: Fit) -> Peaks:
    """The spots, where a wider one around the same centre has given its mass to the core.

    A bright spot with heavier tails than a Gaussian's is fitted as such a pair.
    """
    spots = fit.peaks
    i, j, _ = fit.model.pairs(spots, HALO_RADIUS)
    core, halo = np.where(spots.width[i] < spots.width[j], [i, j], [j, i])
    wider = spots.width[halo] > HALO_WIDTH * spots.width[core]
    owner = np.arange(len(spots))
    owner[halo[wider]] = core[wider]
    while (owner[owner] != owner).any():
        owner = owner[owner]
    return replace(spots, mass=sums(owner, spots.mass, len(spots)))[np.unique(owner)]
