"""The spots of one frame. No frame depends on another, so they can be done anywhere, in any order."""

from dataclasses import dataclass, replace
from typing import NamedTuple
import os

import numpy as np
from scipy import ndimage

from kr_cvx._films.background import local_background
from kr_cvx._films.model import FrameModel
from kr_cvx._films.noise import Camera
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
BRIGHT = 15.0  # Times the noise, in a frame smoothed by the kernel.
CROWD = X("CROWD",6)  # So many overlapping spots are more than adding and splitting can be trusted with.
ALTERNATIONS = int(X("ALT",4))  # Between the spots and a local background.
SAMPLE_VOLUME = 1600  # In σ^d: the part of a frame on which correlated noise is measured.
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
        pixels = Pixels.of(frame, self.mask, self.sign, blur)
        values = pixels.values
        sigma = self.camera.deviation(pixels, values, values, DIFFERENCE_ORDER, self.sign)
        # A constant frame has no noise, and any unit will do in which its rounding is no spot.
        unit = float(np.median(sample(sigma))) or abs(values.flat[0]) or 1
        data = values.ravel() / unit

        def deviations(sigma: Array) -> Array:
            used = pixels.used if pixels.used.any() else ~pixels.used
            return np.where(used, np.where(sigma > 0, sigma / unit, 1), np.inf).ravel()

        model = FrameModel.of(frame.shape, self.kernel, deviations(sigma), self.degree, self.spread)
        flat = data - model.background(data)
        inverted = self.degree is not None and _looks_inverted(flat)
        correlated = self._correlated_noise(model, flat) if self.camera.is_unknown else 1.0
        if correlated > 1:
            model = replace(model, sigma=correlated * model.sigma)
        seeds = model.with_saturated(model.blobs(flat, self.z), pixels, flat)
        fit, ground = self._first_fit(model, data, seeds)

        def reweighed(fit: Fit) -> Fit:
            nonlocal sigma
            if correlated > 1:
                return fit
            rest = unit * _unwhitened(fit)
            sigma = self.camera.deviation(pixels, values - rest, rest, 1, self.sign)
            return _with_sigma(fit, deviations(sigma))

        fit, status = self._solve_crowds(fit)
        fit = converge(fit, ROUGH)[0]
        fit = reweighed(fit)
        generous, strict = (_selection(share * self.z) for share in (KNOWN_SHARE, 1))
        fit = generous(fit)
        if self.spread and X("LEARN",1):
            for _ in range(2):
                model = _with_usual_widths(fit)
                if os.environ.get("V"): print(model.typical, model.spread)
                peaks = replace(fit.peaks, spread=np.full(len(fit.peaks), model.spread))
                fit = generous(Fit(model, peaks, fit.residual))
        if self.local:
            before = ground
            fit, ground = _with_ground(fit, ground)
            if ground is not None or before is not None:
                fit = generous(fit)
        fit = converge(reweighed(fit), PRECISION)[0]
        noise = Noise.of(fit)
        sure = strict.prune(fit, noise)
        spots, merged = (_measured(each, noise, pixels, unit) for each in (fit, sure))
        residual = np.where(pixels.used, fit.residual.reshape(frame.shape), np.nan)
        picture = None
        if pictured:
            seen, fitted = np.where(pixels.used, values, np.nan), values - unit * _unwhitened(fit)
            picture = Picture(self.sign * seen, self.sign * np.where(pixels.used, fitted, np.nan), self.sign * residual)
        return Found(
            spots,
            *_doubts(spots, merged, blur),
            status=status,
            sigma=correlated * float(np.median(sample(sigma))),
            misfit=float(np.sqrt(fit.chi2 / fit.freedom)),
            correlated=correlated,
            inverted=inverted,
            left_out=pixels.counts,
            picture=picture,
        )

    def _first_fit(self, model: FrameModel, data: Array, seeds: Peaks) -> tuple[Fit, Array | None]:
        """The seeds fitted, and the local background if there is one."""
        start = Fit.of(model, data, seeds)
        if not self.local:
            return refit(start), None
        fit, ground = _with_ground(start, None)
        for _ in range(ALTERNATIONS):
            fit = refit(fit)
            if ground is None:
                break
            fit, ground = _with_ground(fit, ground)
        return fit, ground

    def _solve_crowds(self, fit: Fit) -> tuple[Fit, str]:
        """The fit with each crowd of spots replaced by those of a convex solve, and its status."""
        model, peaks, status = fit.model, fit.peaks, "optimal"
        assert isinstance(model, FrameModel)
        cluster = components(len(peaks), *model.pairs(peaks)[:2])
        crowded = np.flatnonzero(np.bincount(cluster)[cluster] >= CROWD)
        if not len(crowded):
            return fit, status
        rest = fit.exchanged(crowded, peaks[:0])
        light = _unwhitened(fit) + model.curve(peaks[crowded]).reshape(model.shape)
        region = np.zeros(light.size, bool)
        region[model.windows(peaks[crowded], CLEAR).sample] = True
        labels = ndimage.label(region.reshape(model.shape))[0]
        box = ndimage.find_objects(np.sign(labels))[0]
        part = model.cropped(box, None)
        part = replace(part, sigma=np.where(labels[box].ravel() > 0, part.sigma, np.inf))
        if region.mean() > 0.5:
            part = replace(part, columns=model.columns.reshape(*model.shape, -1)[box].reshape(len(part.sigma), -1))
        atoms, status = self._solve(part, light[box].ravel(), self.method)
        atoms = replace(atoms, position=atoms.position + [side.start for side in box])
        return rest.exchanged(np.arange(0), atoms), status

    def _solve(self, model: Model, data: Array, method: Method) -> tuple[Peaks, str]:
        """The spots of a non-negative, convex solve, and its status.

        No bright spot is the kernel to within the noise. At full weight its misfit would pull the
        background down, and the solve would fill the field with atoms. So a pixel's variance grows
        with the light around it, as shot noise does.
        """
        has_background, used = model.columns.size > 0, np.isfinite(model.sigma)
        data = np.where(used, data - model.background(data), 0)
        light = ndimage.gaussian_filter(model.whiten(data).reshape(model.shape), model.resolution)
        light -= has_background * np.median(model.whiten(data)[used])
        light = ndimage.maximum_filter(light, 2 * np.ceil(model.resolution).astype(int) + 1)
        weights = model.sigma**-2 / np.maximum(light.ravel() / BRIGHT, 1)
        operator, norm = ImageConvolution(model.kernel, model.shape), KRNorm(1, 2)
        noise = np.median(model.sigma[used])
        gamma = choose_gamma(operator, norm, operator.domain, noise, self.z)
        problem = Problem(
            operator,
            LeastSquares(data, gamma, weights),
            norm,
            operator.domain,
            background=model.columns if has_background else None,
            nonnegative=True,
        )
        solution = solve_quietly(problem, method)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
        return pool_atoms(model, solution.measure), solution.status

    def _correlated_noise(self, model: FrameModel, data: Array) -> float:
        """The factor on σ that makes white noise disturb spots as much as this frame's noise does.

        Compression, smoothing and haze leave little noise between neighbouring pixels, and much on
        the scale of a spot. Only a fit tells that from a crowd of real spots, so the assumed noise
        is doubled until the residual of a quick fit, smoothed a little, is no larger.
        """
        sides = np.ceil(model.resolution.clip(1) * SAMPLE_VOLUME ** (1 / len(model.axes))).astype(int)
        starts = np.maximum(model.shape - sides, 0) // 2
        box = tuple(map(slice, starts, starts + sides))
        part, data = model.cropped(box, self.degree), data.reshape(model.shape)[box].ravel()
        used = np.isfinite(part.sigma)
        if used.mean() < 0.5:
            return 1.0
        allowed = 1 + CLEAR / np.sqrt(used.sum() / np.prod(np.maximum(part.blur * np.sqrt(np.pi / 2), 1)))

        def excess(fit: Fit) -> float:
            smooth = part.smooth(fit.residual, 1 / 2).ravel()[used]
            return robust_deviation(smooth - np.median(smooth))

        factor = 1.0
        while True:
            noisy = replace(part, sigma=factor * part.sigma)
            fit, ground = self._first_fit(noisy, data, noisy.blobs(data, self.z))
            if excess(fit) > allowed:
                quick = AGCG(tol=1e-2, proof=False, max_iterations=4)
                bare = data if ground is None else data - ground
                fit = refit(Fit.of(noisy, bare, self._solve(noisy, bare, quick)[0]))
            if os.environ.get("V"): print("corr", factor, excess(fit), allowed)
            if (found := excess(fit)) <= allowed:
                return 1.0 if factor == 1 else max(factor * found, 1)
            factor *= 2


def _selection(z: float) -> Selection:
    return Selection(lambda spots: np.full(len(spots), z**2), z)


def _unwhitened(fit: Fit) -> Array:
    """The residual as an image in the data's units, and 0 where a pixel is left out."""
    sigma = fit.model.sigma
    return (fit.residual * np.where(sigma < np.inf, sigma, 0)).reshape(fit.model.shape)


def _with_sigma(fit: Fit, sigma: Array) -> Fit:
    if np.array_equal(sigma, fit.model.sigma):
        return fit
    model = replace(fit.model, sigma=sigma)
    return Fit(model, fit.peaks, model.flatten(model.whiten(_unwhitened(fit).ravel())))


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


def _with_usual_widths(fit: Fit) -> Model:
    """The model with the prior on widths that this frame's spots suggest."""
    model, peaks = fit.model, fit.peaks
    if len(peaks) < 10:
        return model
    error = fit.errors(ROUGH)[-1]
    logs = np.log(peaks.width)
    # Take the present prior out of each estimate.
    precision = np.maximum(error**-2 - model.spread**-2, 1e-6)
    own = np.log(model.typical) + (logs - np.log(model.typical)) / (error**2 * precision)
    centres, spreads = np.linspace(-0.7, 1.0, 171)[:, None, None], np.geomspace(X("MINS",0.03), WIDTH_SPREAD, 10)[:, None]
    def density(spread):
        v = spread**2 + 1 / precision
        return np.exp(-((own - centres) ** 2) / (2 * v)) / np.sqrt(v) + 1e-300
    e = X("OUT",0.05)
    score = np.log((1-e) * density(spreads) + e * density(WIDTH_SPREAD)).sum(axis=-1)
    score += -centres[..., 0] ** 2 / (2 * WIDTH_SPREAD**2)
    weight = np.exp(score - score.max()); weight /= weight.sum()
    return replace(model, typical=float(np.exp(weight.sum(1) @ centres.ravel())), spread=float(np.sqrt(weight.sum(0) @ spreads.ravel()**2)))


def _looks_inverted(flat: Array) -> bool:
    low, middle, high = np.quantile(sample(flat), [TAIL, 0.5, 1 - TAIL])
    return bool(middle - low > 2 * max(high - middle, CLEAR))


def _measured(fit: Fit, noise: Noise, pixels: Pixels, unit: float) -> Spots:
    """The spots in view, in reading order. A wider one around the same centre joins its core.

    A bright spot with heavier tails than the kernel's is fitted as such a pair.
    """
    spots = fit.peaks
    error = (fit.errors(ROUGH)[1:-1] * np.sqrt(noise.near(fit, spots)[0])).T
    i, j, _ = fit.model.pairs(spots, HALO_RADIUS)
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
