"""The spots of one frame. No frame depends on another, so they can be done anywhere, in any order."""

from dataclasses import dataclass, replace
from typing import NamedTuple
import os

import numpy as np
from scipy import ndimage

from kr_cvx._films.background import local_background
from kr_cvx._films.model import FrameModel
from kr_cvx._films.crowds import convex_spots, regions
from kr_cvx._peaks.groups import Estimate, grow, pruned, refit_groups
from kr_cvx._films.noise import Camera, smoothness
from kr_cvx._films.pixels import LEAST_NOISE, Pixels, sample
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import NEIGHBOURHOOD, WIDTH_SPREAD, Model, Peaks
from kr_cvx._peaks.noise import CLEAR, Noise, robust_deviation
from kr_cvx._peaks.refit import ROUGH, Fit, converge, refit
from kr_cvx._peaks.selection import Selection, pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._solution import Method
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices, Mask, lengths, sums
from kr_cvx._util.linalg import components
from kr_cvx._workflows.parameters import DIFFERENCE_ORDER, choose_gamma, estimate_noise
from kr_cvx._workflows.solve import solve_quietly
X=lambda k,v: float(os.environ.get(k,v))
KNOWN_SHARE = 0.6  # Of z: all that a spot needs if it continues a track.
PRECISION = 0.02  # Of the last refit, in standard errors.
MOST_PASSES = 6
SETTLED = 1.05
ALTERNATIONS = int(X("ALT",4))  # Between the spots and a local background.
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
        fit, unit, pixels = work.fit, work.unit, work.pixels
        variance = work.noise.variance if self.camera.is_unknown else 1
        gaps = np.where(pixels.used, self.sign, np.nan) if pictured else 0
        return Found(
            spots,
            *_doubts(spots, sure, blur),
            status=work.status,
            sigma=work.sigma * variance**0.5,
            misfit=float(np.sqrt(fit.chi2 / fit.freedom)),
            correlated=work.smoothness * variance**0.5,
            inverted=work.inverted,
            left_out=pixels.counts,
            picture=Picture(
                gaps * pixels.values,
                gaps * (pixels.values - unit * _unwhitened(fit)),
                gaps * fit.residual.reshape(frame.shape),
            )
            if pictured
            else None,
        )


class _Frame:
    """The work on one frame, whose values are divided by their typical noise."""

    def __init__(self, settings: Locator, pixels: Pixels, blur: Array) -> None:
        self.settings, self.pixels, self.blur = settings, pixels, blur
        self.status, self.ground = "optimal", None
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
        z, d = self.settings.z, len(self.blur)
        errors = self._settle()
        if self._is_one_crowd():
            return self._find_in_crowd()
        self._learn(errors[:, -1])
        self.noise = Noise.of(self.fit)
        for _ in range(MOST_PASSES):
            grown = grow(pruned(self.fit, self.noise, z), self.noise, z, KNOWN_SHARE * z)
            self.fit, crowded, hosts, doubtful = grown
            # Spots that were missing have passed for noise, or for background.
            if self.noise.variance < SETTLED and self.ground is None:
                break
            before, self.noise = self.noise, Noise.of(self.fit)
            if 1 / SETTLED < self.noise.variance / before.variance < SETTLED and _:
                break
            if _ < MOST_PASSES - 1:
                self._settle()
        if os.environ.get("V"): print(len(crowded), crowded.sum(), hosts.sum(), len(doubtful.peaks), self.ground is not None, self.smoothness, self.noise.variance, self.fit.model.typical, self.fit.model.spread)
        if 2 * crowded.sum() > len(crowded):
            return self._find_in_crowd()
        crowd, hosts = self.fit.peaks[crowded], hosts[~crowded]
        in_crowds = self._solve_regions(crowd) if len(crowd) else []
        self.fit = replace(self.fit, peaks=self.fit.peaks[~crowded])
        for _ in range(MOST_PASSES):
            before, (self.fit, errors) = self.fit, refit_groups(self.fit, PRECISION)
            shift = (self.fit.peaks.position - before.peaks.position) / errors[:, 1:-1]
            if np.abs(shift).max(initial=0) < X("SETT",1):
                break
        if len(crowd) or self.noise.variance > 1:
            self.noise = Noise.of(self.fit)
        small = Estimate(self.fit.peaks, errors)
        every = [small.take(~hosts), doubtful, *(each for each, _ in in_crowds)]
        sure = [small, *(each for _, each in in_crowds)]
        return self._measured(Estimate.joined(d, every)), self._measured(Estimate.joined(d, sure))

    def _settle(self) -> Array:
        """Fit the first spots and the local background in turn, and give the spots' errors."""
        for _ in range(ALTERNATIONS):
            self._update_ground()
            self.fit, errors = refit_groups(self.fit, ROUGH)
            if self.ground is None:
                break
        return errors

    def _is_one_crowd(self) -> bool:
        """Whether the first spots cover the frame, and yet leave much unexplained."""
        lit = np.sum((np.sqrt(np.pi) * NEIGHBOURHOOD * self.fit.peaks.width) ** len(self.blur))
        return lit * self.blur.prod() > self.pixels.values.size and Noise.of(self.fit).variance > 2

    def _find_in_crowd(self) -> tuple[Spots, Spots]:
        """The same for a frame that is mostly one crowd, whose background is still uncertain."""
        generous, strict = self._selections()
        if self.ground is not None:  # It may hold spots that were missed, so judge it beside all.
            self.fit = self.fit.exchanged(np.arange(len(self.fit.peaks)), self.fit.peaks[:0])
            self._update_ground()
        self.fit = converge(self._solved(self.fit, self.fit.peaks), ROUGH)[0]
        for _ in range(int(X("AGAIN",2))):
            self._learn(self.fit.errors(ROUGH)[-1])
            self._update_ground()
            self.fit = generous(self.fit)
            if os.environ.get("V"): print(len(self.fit.peaks), self.ground is not None, self.sigma, self.smoothness, self.fit.model.typical, self.fit.model.spread, Noise.of(self.fit).variance)
        self.fit = converge(self.fit, X("PREC",0.1))[0]
        self.noise = Noise.of(self.fit)
        sure = strict.prune(self.fit, self.noise)
        return self._measured(_estimate(self.fit)), self._measured(_estimate(sure))

    def _solve_regions(self, crowd: Peaks) -> list[tuple[Estimate, Estimate]]:
        """Each crowded region's spots, with the doubtful ones and without. The rest is held."""
        model, (generous, strict), found = self.model, self._selections(), []
        residual = self.fit.residual.reshape(model.shape).copy()
        for box, lit in list(regions(model, crowd)):
            corner, part = np.array([side.start for side in box]), model.cropped(box, lit)
            inside = replace(crowd, position=crowd.position - corner)
            nearest = inside.position.round().astype(int)
            within_box = (nearest == nearest.clip(0, np.subtract(lit.shape, 1))).all(axis=1)
            frame_place = crowd.position.round().astype(int).clip(0, np.subtract(model.shape, 1)) - corner
            mine = ((frame_place >= 0) & (frame_place < lit.shape)).all(axis=1)
            mine[mine] = lit[tuple(frame_place[mine].T)]
            start = Fit(part, inside[mine], np.where(lit, residual[box], 0).ravel())
            fit = converge(generous(self._solved(start, start.peaks)), X("PREC",0.1))[0]
            residual[box][lit] = fit.residual[lit.ravel()]
            pair = (_estimate(fit, corner), _estimate(strict.prune(fit, Noise.of(fit)), corner))
            found.append(pair)
        self.fit = replace(self.fit, residual=residual.ravel())
        return found

    def _solved(self, fit: Fit, peaks: Peaks) -> Fit:
        """The fit with its spots replaced by those of a convex solve."""
        if X("NOCVX",0): return fit
        model, data = fit.model, _unwhitened(fit).ravel() + fit.model.curve(fit.peaks)
        spots, status = convex_spots(model, data, self.settings.z, self.settings.method)
        self.status = status if self.status == "optimal" else self.status
        return Fit.of(model, data, spots)

    def _selections(self) -> tuple[Selection, Selection]:
        return _selection(X("KS",KNOWN_SHARE) * self.settings.z), _selection(self.settings.z)

    @property
    def model(self) -> FrameModel:
        assert isinstance(self.fit.model, FrameModel)
        return self.fit.model

    def _deviation(self, light: Array, rest: Array, order: int) -> Array:
        """Each pixel's σ, or one for all; see `Camera.deviation`. It notes their median."""
        camera, pixels = self.settings.camera, self.pixels
        sigma, self.smoothness = camera.deviation(pixels, light, rest, order, self.settings.sign), 1.0
        if camera.is_unknown and sigma.any():
            self.smoothness = smoothness(rest / sigma, pixels.used, self.blur)
        self.sigma = self.smoothness * float(np.median(sample(sigma)))
        return self.smoothness * sigma

    def _scaled(self, sigma: Array) -> Array:
        """σ as the model takes it."""
        used = self.pixels.used if self.pixels.used.any() else ~self.pixels.used
        return np.where(used, sigma / self.unit if sigma.any() else 1, np.inf).ravel()

    def _learn(self, width_errors: Array) -> None:
        """Take the noise and the prior on widths from the fit so far."""
        fit, rest = self.fit, _unwhitened(self.fit)
        model, residual = self.model.with_widths_of(fit.peaks, width_errors), fit.residual
        sigma = self._deviation(self.pixels.values - self.unit * rest, self.unit * rest, int(X('ORD',2)))
        model = model.with_sigma(self._scaled(sigma))
        if model.sigma is not fit.model.sigma:
            residual = model.flatten(model.whiten(rest.ravel()))
        self.fit = Fit(model, replace(fit.peaks, spread=np.full(len(fit.peaks), model.spread)), residual)

    def _update_ground(self) -> None:
        """Estimate the local background anew, beneath the spots as they stand."""
        if self.settings.local:
            self.fit, self.ground = _with_ground(self.fit, self.ground)

    def _measured(self, found: Estimate) -> Spots:
        return _measured(found, self.noise.near(self.fit, found.peaks)[0], self.model, self.pixels, self.unit)


def _estimate(fit: Fit, corner: Array | float = 0) -> Estimate:
    return Estimate(replace(fit.peaks, position=fit.peaks.position + corner), fit.errors(ROUGH).T)


def _selection(z: float) -> Selection:
    return Selection(lambda spots: np.full(len(spots), z**2), z)


def _unwhitened(fit: Fit) -> Array:
    """The residual as an image in the data's units, and 0 where a pixel is left out."""
    sigma = fit.model.sigma
    return (fit.residual * np.where(sigma < np.inf, sigma, 0)).reshape(fit.model.shape)


def _with_ground(fit: Fit, ground: Array | None) -> tuple[Fit, Array | None]:
    """The fit with a new local background in place of `ground`, and that background."""
    model, old = fit.model, 0 if ground is None else ground
    used = np.isfinite(model.sigma)
    typical = np.median(sample(model.sigma[used]))
    variance = np.where(used, model.sigma, typical).reshape(model.shape) ** 2
    rest = _unwhitened(fit).ravel() + old
    new = local_background(rest.reshape(model.shape), model.resolution, variance)
    if new is None and ground is None:
        return fit, None
    new = None if new is None else new.ravel()
    change = old - (0 if new is None else new)
    return Fit(model, fit.peaks, model.flatten(fit.residual + model.whiten(change))), new


def _looks_inverted(flat: Array) -> bool:
    low, middle, high = np.quantile(sample(flat), [TAIL, 0.5, 1 - TAIL])
    return bool(middle - low > 2 * max(high - middle, CLEAR))


def _measured(found: Estimate, variance: Array, model: Model, pixels: Pixels, unit: float) -> Spots:
    """The spots in view, in reading order. A wider one around the same centre joins its core.

    A bright spot with heavier tails than the kernel's is fitted as such a pair.
    """
    spots, error = found.peaks, found.errors[:, 1:-1] * np.sqrt(variance)[:, None]
    i, j, _ = model.pairs(spots, HALO_RADIUS)
    core, halo = np.where(spots.width[i] < spots.width[j], [i, j], [j, i])
    wider = spots.width[halo] > HALO_WIDTH * spots.width[core]
    owner = np.arange(len(spots))
    owner[halo[wider]] = core[wider]
    while (owner[owner] != owner).any():
        owner = owner[owner]
    kept = np.unique(owner)
    kept = kept[pixels.in_view(spots.position[kept])]
    kept = kept[np.lexsort(spots.position[kept].round(3).T[::-1])]
    mass = unit * sums(owner, spots.mass, len(spots))
    return Spots(spots.position, error, mass, spots.width).take(kept)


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
