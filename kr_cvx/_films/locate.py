"""The spots of one frame. No frame depends on another, so they can be done in any order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kr_cvx._films.background import level_at_edges, local_background
from kr_cvx._films.crowds import convex_fit, regions
from kr_cvx._films.model import FrameModel, unwhitened
from kr_cvx._films.noise import Camera, smoothness
from kr_cvx._films.pixels import Pixels, sample
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.groups import Estimate, converge_groups, grow, pruned, refit_groups
from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import NEIGHBOURHOOD
from kr_cvx._peaks.noise import CLEAR, Noise
from kr_cvx._peaks.refit import ROUGH, Fit, converge
from kr_cvx._peaks.selection import Selection
from kr_cvx._solution import Method
from kr_cvx._util.arrays import Array, Indices, Mask, lengths, sums
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER

KNOWN_SHARE = 0.6  # Of z: all that a spot needs if it continues a track.
PRECISION = 0.02  # Of the last refit, in standard errors.
MOST_PASSES = 4  # Of any two steps that alternate.
SETTLED = 1.05  # A variance that changes by less than this factor is not measured again.
# A halo is this many times as wide as its core, and centred within this many σ of it.
HALO_WIDTH, HALO_RADIUS = 1.3, 0.8
TAIL = 0.002  # The share of the pixels, at each end, that shows which way the spots point.


class Spots(NamedTuple):
    """Positions and their standard errors (n, d), and masses and widths (n,)."""

    position: Array
    error: Array
    mass: Array
    width: Array

    def take(self, chosen: Indices | Mask) -> "Spots":
        return Spots(*(field[chosen] for field in self))

    @classmethod
    def joined(cls, dimension: int, parts: list["Spots"]) -> "Spots":
        none = cls(np.empty((0, dimension)), np.empty((0, dimension)), np.empty(0), np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


class Picture(NamedTuple):
    """A frame, what was fitted to it, and their difference in σ. Pixels left out are NaN."""

    data: Array
    fit: Array
    residual: Array


@dataclass(frozen=True)
class Found:
    """What one frame holds.

    A *doubtful* spot has 0.6 z standard errors but not z, and counts only if it continues a track.
    If it does not, its `host`, the spot that would take up its light, is replaced by `merged`.
    """

    spots: Spots
    doubtful: Mask
    host: Indices  # For each spot; NONE if it is sure or stands alone.
    merged: Spots  # Each sure spot as it is fitted without the doubtful ones.
    status: str
    sigma: float
    misfit: float  # The residual's root mean square, in σ.
    correlated: float  # The factor by which σ was raised for noise on the scale of a spot.
    inverted: bool  # Whether the spots seem to have the other sign.
    left_out: dict[str, int]
    picture: Picture | None


@dataclass(frozen=True)
class Locator:
    """The settings with which spots are found."""

    kernel: Kernel
    camera: Camera
    mask: Mask | None
    degree: int | None  # Of the polynomial background.
    local: bool  # Whether a local background is added to that.
    z: float
    sign: int
    spread: float
    method: Method

    def __call__(self, frame: Array, pictured: bool = False) -> Found:
        """Find the spots. With `pictured`, keep the fitted frame too."""
        blur = np.ones(frame.ndim) * self.kernel.resolution
        work = _Frame(self, Pixels.of(frame, self.mask, self.sign, blur), blur)
        spots, sure = work.find()
        rise = work.noise.variance**0.5 if self.camera.is_unknown else 1
        return Found(
            spots,
            *_doubts(spots, sure, blur),
            status=work.status,
            sigma=rise * work.sigma,
            misfit=float(np.sqrt(work.fit.chi2 / work.fit.freedom)),
            correlated=rise * work.smoothness,
            inverted=work.inverted,
            left_out=work.pixels.counts,
            picture=work.picture() if pictured else None,
        )


class _Frame:
    """The work on one frame, whose values are divided by their typical noise."""

    def __init__(self, settings: Locator, pixels: Pixels, blur: Array) -> None:
        self.settings, self.pixels, self.blur, self.status = settings, pixels, blur, "optimal"
        self.ground: Array | None = None  # The local background.
        values = pixels.values
        sigma = self._deviation(values, values, DIFFERENCE_ORDER)
        # A constant frame has no noise, and any unit will do in which its rounding is no spot.
        self.unit = self.sigma or abs(values.flat[0]) or 1
        model = FrameModel.of(
            values.shape, settings.kernel, self._scaled(sigma), settings.degree, settings.spread
        )
        data = values.ravel() / self.unit
        flat = data - model.background(data)
        self.inverted = settings.degree is not None and _looks_inverted(flat)
        seeds = model.with_saturated(model.blobs(flat, settings.z), pixels, flat)
        self.fit = Fit(model, seeds, model.flatten(model.whiten(flat - model.curve(seeds))))

    def find(self) -> tuple[Spots, Spots]:
        """The spots with the doubtful ones, and without them."""
        z, seeded = self.settings.z, self.fit
        errors = self._refit(ROUGH)
        if self._new_ground() is not None:  # The spots have swollen to cover it.
            self.fit = seeded
            errors = self._settle()
        if self._is_one_crowd():
            return self._find_in_crowd()
        for _ in range(MOST_PASSES):  # A fit is only as close as the noise that it assumed.
            assumed = self.sigma
            self._learn(errors[:, -1])
            if self.sigma >= assumed / CLEAR:
                break
            errors = self._refit(ROUGH)
        self.noise = Noise.of(self.fit)
        for attempt in range(MOST_PASSES):
            if attempt:  # Spots that were missing have passed for noise, or for background.
                self._settle()
            grown = grow(pruned(self.fit, self.noise, z), self.noise, z, KNOWN_SHARE * z)
            self.fit, before = grown.fit, self.noise.variance
            if before < SETTLED and self.ground is None:
                break
            self.noise = Noise.of(self.fit)
            if attempt and 1 / SETTLED < self.noise.variance / before < SETTLED:
                break
        if 2 * grown.crowded.sum() > len(grown.crowded):
            return self._find_in_crowd()
        crowds = self._solve_regions(grown.crowded)
        errors = self._refit(PRECISION)
        small = Estimate(self.fit.peaks, errors)
        kept = small.take(~grown.hosts[~grown.crowded])
        every = self._measured([kept, grown.doubtful, *(each for each, _ in crowds)])
        return every, self._measured([small, *(each for _, each in crowds)])

    def picture(self) -> Picture:
        """The frame and its fit, in the user's units."""
        values, gaps = self.pixels.values, np.where(self.pixels.used, self.settings.sign, np.nan)
        fitted, residual = values - self.unit * unwhitened(self.fit), self.fit.residual
        return Picture(gaps * values, gaps * fitted, gaps * residual.reshape(values.shape))

    @property
    def model(self) -> FrameModel:
        assert isinstance(self.fit.model, FrameModel)
        return self.fit.model

    def _refit(self, precision: float) -> Array:
        """Refit the spots in their groups, and give their errors."""
        self.fit, errors = converge_groups(self.fit, precision)
        return errors

    def _settle(self) -> Array:
        """Fit the local background and the spots in turn, and give the spots' errors."""
        for _ in range(MOST_PASSES):
            self._update_ground()
            self.fit, errors = refit_groups(self.fit, ROUGH)[:2]
            if self.ground is None:
                break
        return errors

    def _is_one_crowd(self) -> bool:
        """Whether the first spots cover the frame, and yet leave much unexplained."""
        lit = np.sum((np.sqrt(np.pi) * NEIGHBOURHOOD * self.fit.peaks.width) ** len(self.blur))
        return lit * self.blur.prod() > self.pixels.values.size and Noise.of(self.fit).variance > 2

    def _find_in_crowd(self) -> tuple[Spots, Spots]:
        """`find` for a frame that is mostly one crowd, so that its polynomial is uncertain too."""
        if self.ground is not None:  # It may hold spots that were missed, so judge it beside all.
            self.fit = self.fit.exchanged(np.arange(len(self.fit.peaks)), self.fit.peaks[:0])
            self._update_ground()
        self.fit = converge(self._solved(self.fit), ROUGH)[0]
        for _ in range(2):
            self._learn(self.fit.errors(ROUGH)[-1])
            if self.ground is not None:
                self._update_ground()
            self.fit = _selection(KNOWN_SHARE * self.settings.z)(self.fit)
        self.fit, every, sure = self._finished(self.fit, 0)
        self.noise = Noise.of(self.fit)
        return self._measured([every]), self._measured([sure])

    def _solve_regions(self, crowded: Mask) -> list[tuple[Estimate, Estimate]]:
        """Take the crowds out of the fit, and give each one's spots: all, and the sure ones."""
        if not crowded.any():
            return []
        model, crowd, found = self.model, self.fit.peaks[crowded], []
        residual = self.fit.residual.reshape(model.shape).copy()
        for box, lit, members in regions(model, crowd):
            corner = np.array([side.start for side in box])
            spots = replace(crowd[members], position=crowd.position[members] - corner)
            fit = Fit(model.cropped(box, lit), spots, np.where(lit, residual[box], 0).ravel())
            fit = _selection(KNOWN_SHARE * self.settings.z)(self._solved(fit))
            fit, every, sure = self._finished(fit, corner)
            residual[box][lit] = fit.residual[lit.ravel()]
            found.append((every, sure))
        self.fit = Fit(model, self.fit.peaks[~crowded], residual.ravel())
        return found

    def _solved(self, fit: Fit) -> Fit:
        fit, status = convex_fit(fit, self.settings.z, self.settings.method)
        self.status = status if self.status == "optimal" else self.status
        return fit

    def _finished(self, fit: Fit, corner: Array | float) -> tuple[Fit, Estimate, Estimate]:
        """A crowd's last fit, its spots in the frame's coordinates, and the sure ones alone."""
        fit = converge(fit, PRECISION)[0]
        every, sure = (
            Estimate(
                replace(each.peaks, position=each.peaks.position + corner), each.errors(ROUGH).T
            )
            for each in (fit, _selection(self.settings.z).prune(fit, Noise.of(fit)))
        )
        return fit, every, sure

    def _deviation(self, light: Array, rest: Array, order: int) -> Array:
        """Each pixel's σ, or one for all; see `Camera.deviation`. It notes their median."""
        camera, pixels = self.settings.camera, self.pixels
        sigma = camera.deviation(pixels, light, rest, order, self.settings.sign)
        estimated = camera.is_unknown and sigma.any()
        self.smoothness = smoothness(rest / sigma, pixels.used, self.blur) if estimated else 1.0
        self.sigma = self.smoothness * float(np.median(sample(sigma)))
        return self.smoothness * sigma

    def _scaled(self, sigma: Array) -> Array:
        """σ as the model takes it."""
        used = self.pixels.used if self.pixels.used.any() else ~self.pixels.used
        return np.where(used, sigma / self.unit if sigma.any() else 1, np.inf).ravel()

    def _learn(self, width_errors: Array) -> None:
        """Take the noise and the prior on widths from the fit so far."""
        peaks, rest = self.fit.peaks, unwhitened(self.fit)
        sigma = self._deviation(self.pixels.values - self.unit * rest, self.unit * rest, 2)
        model = self.model.with_widths_of(peaks, width_errors).with_sigma(self._scaled(sigma))
        peaks = replace(peaks, spread=np.full(len(peaks), model.spread))
        self.fit = Fit(model, peaks, model.flatten(model.whiten(rest.ravel())))

    def _new_ground(self, levelled: bool = False) -> Array | None:
        """The local background beneath the spots as they stand, up to the polynomial."""
        if not self.settings.local:
            return None
        model, rest = self.model, unwhitened(self.fit)
        if self.ground is not None:
            rest += (self.ground - model.background(self.ground)).reshape(model.shape)
        used = np.isfinite(model.sigma)
        variance = (
            np.where(used, model.sigma, self.sigma / self.unit or 1).reshape(model.shape) ** 2
        )
        rest = level_at_edges(rest, self.blur) if levelled else rest
        ground = local_background(rest, self.blur, variance)
        return None if ground is None else ground.ravel()

    def _update_ground(self) -> None:
        old, new = self.ground, None if self._new_ground() is None else self._new_ground(True)
        if old is not None or new is not None:
            change = self.model.whiten(
                np.subtract(0 if old is None else old, 0 if new is None else new)
            )
            self.fit = replace(self.fit, residual=self.model.flatten(self.fit.residual + change))
        self.ground = new

    def _measured(self, parts: list[Estimate]) -> Spots:
        """The spots in view, in reading order. A wider one around the same centre joins its core.

        A bright spot with heavier tails than the kernel's is fitted as such a pair.
        """
        spots, errors = Estimate.joined(len(self.blur), parts)
        errors = errors[:, 1:-1] * np.sqrt(self.noise.near(self.fit, spots)[0])[:, None]
        i, j, _ = self.model.pairs(spots, HALO_RADIUS)
        core, halo = np.where(spots.width[i] < spots.width[j], [i, j], [j, i])
        wider = spots.width[halo] > HALO_WIDTH * spots.width[core]
        owner = np.arange(len(spots))
        owner[halo[wider]] = core[wider]
        while (owner[owner] != owner).any():
            owner = owner[owner]
        kept = np.unique(owner)
        kept = kept[self.pixels.in_view(spots.position[kept])]
        kept = kept[np.lexsort(spots.position[kept].round(3).T[::-1])]
        mass = self.unit * sums(owner, spots.mass, len(spots))
        return Spots(spots.position, errors, mass, spots.width).take(kept)


def _selection(z: float) -> Selection:
    return Selection(lambda spots: np.full(len(spots), z**2), z)


def _looks_inverted(flat: Array) -> bool:
    low, middle, high = np.quantile(sample(flat), [TAIL, 0.5, 1 - TAIL])
    return bool(middle - low > 2 * max(high - middle, CLEAR))


def _doubts(spots: Spots, sure: Spots, blur: Array) -> tuple[Mask, Indices, Spots]:
    """Which spots are not among the sure ones, their hosts, and the sure ones in their order."""
    i, j = within(spots.position / blur, sure.position / blur, NEIGHBOURHOOD)
    distance = lengths((spots.position[i] - sure.position[j]) / blur)
    twin = match(len(spots.mass), i, j, NEIGHBOURHOOD**2 - distance**2)
    doubtful, host = twin == NONE, np.full(len(twin), NONE)
    owner = np.full(len(sure.mass), NONE)
    owner[twin[~doubtful]] = np.flatnonzero(~doubtful)
    order = np.argsort(-distance)
    host[i[order]] = owner[j[order]]  # The nearest is written last.
    both = Spots.joined(len(blur), [spots, sure])
    merged = both.take(np.where(doubtful, np.arange(len(twin)), len(twin) + twin))
    return doubtful, np.where(doubtful, host, NONE), merged
