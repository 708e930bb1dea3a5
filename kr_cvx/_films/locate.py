"""The spots of one frame. No frame depends on another, so they can be done in any order."""

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._films.background import edge_ramp, local_background, patches, stand_out
from kr_cvx._films.crowds import SpotPrices, convex_fit, regions
from kr_cvx._films.learning import SWOLLEN, ShapeLearning
from kr_cvx._films.model import FrameModel, unwhitened
from kr_cvx._films.noise import Camera, allowing_for_skew, beneath_missing_spots
from kr_cvx._films.pixels import Pixels, sample
from kr_cvx._films.shape import shape_of
from kr_cvx._films.spots import FrameSpots, Picture, Spots, doubts
from kr_cvx._films.weights import PixelWeights
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.groups import (
    Estimate,
    Grown,
    converge_groups,
    groups_of,
    grow,
    pruned,
    refit_groups,
)
from kr_cvx._peaks.model import NEIGHBOURHOOD
from kr_cvx._peaks.noise import CLEAR, Noise
from kr_cvx._peaks.refit import ROUGH, Fit, converge, refit
from kr_cvx._peaks.selection import Selection
from kr_cvx._util.arrays import Array, Mask, sums
from kr_cvx._util.linalg import components
from kr_cvx._workflows.kinds import Method

KNOWN_SHARE = 0.6  # Of z: all that a spot needs if it continues a track.
PRECISION = 0.02  # Of the last refit, in standard errors.
MOST_PASSES = 4  # Of any two steps that alternate.
SETTLED = 1.05  # A variance that changes by less than this factor is not measured again.
POOR = 2.0  # A fit that leaves this variance, in σ², lacks something.
SAME_PLACE = 0.5  # In σ.
PIXEL_BLUR = 0.5  # However narrow a spot is, it reaches into the pixels around it.
TAIL = 0.002  # The share of the pixels, at each end, that shows which way the spots point.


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

    def __call__(self, frame: Array, pictured: bool = False) -> FrameSpots:
        """Find the spots. With `pictured`, keep the fitted frame too."""
        blur = np.ones(frame.ndim) * self.kernel.resolution
        work = _Frame(self, Pixels.of(frame, self.mask, self.sign, blur), blur)
        spots, sure = work.find()
        rise = work.noise.variance**0.5 if self.camera.is_unknown else 1
        return FrameSpots(
            spots,
            *doubts(spots, sure, blur),
            status=work.status,
            sigma=rise * work.weights.sigma,
            misfit=float(np.sqrt(work.fit.chi2 / work.fit.freedom)),
            correlated=rise * work.weights.smoothness,
            inverted=work.inverted,
            left_out=work.pixels.counts,
            picture=work.picture() if pictured else None,
        )


class _Frame:
    """The work on one frame, whose values are divided by their typical noise."""

    def __init__(self, settings: Locator, pixels: Pixels, blur: Array) -> None:
        self.settings, self.pixels, self.blur, self.status = settings, pixels, blur, "optimal"
        self.ground: Array | None = None  # The local background.
        self.weights = PixelWeights(settings.camera, pixels, settings.sign, blur)
        self.learning = ShapeLearning(self.weights.revised)
        self.misshapen = False  # Whether the strong spots depart from the given kernel.
        values = pixels.values
        model = FrameModel.of(
            values.shape, settings.kernel, self.weights.first, settings.degree, settings.spread
        )
        data = values.ravel() / self.weights.unit
        flat = data - model.background(data)
        self.inverted = settings.degree is not None and _looks_inverted(flat)
        seeds = model.with_saturated(model.blobs(flat, settings.z), pixels, flat)
        self.fit = Fit(model, seeds, model.flatten(model.whiten(flat - model.curve(seeds))))

    def find(self) -> tuple[Spots, Spots]:
        """The spots with the doubtful ones, and without them."""
        seeds = self.fit.peaks
        self._refit(ROUGH)
        if self.settings.spread:  # Otherwise the user vouches for the kernel.
            self.fit, self.misshapen = self.learning.shaped(self.fit)
        if self.model.kernel is not self.settings.kernel:
            self._refit(ROUGH)
        # Outlines are costly to look for, and they leave much unexplained.
        if self._new_ground(outlines=self._is_poor()) is not None:
            # The spots have swollen to cover the ground, unless wings or rings were learnt.
            if shape_of(self.model).is_gaussian:
                self.fit = self.fit.exchanged(np.arange(len(self.fit.peaks)), seeds)
            self._settle()
        if self._is_covered() and self._is_poor():
            return self._find_in_crowd()
        self._calibrate()
        grown, z = self._completed()
        if 2 * grown.crowded.sum() > len(grown.crowded):
            return self._find_in_crowd()
        whole, crowds = self.fit, self._solve_regions(grown.crowded)
        self._refit(PRECISION)
        small = Estimate(self.fit.peaks, self.errors)
        every = [small.take(~grown.hosts[~grown.crowded]), grown.doubtful]
        return (
            self._measured([*every, *(each for each, _ in crowds)], whole, KNOWN_SHARE * z),
            self._measured([small, *(each for _, each in crowds)], whole, z),
        )

    def picture(self) -> Picture:
        """The frame and its fit, in the user's units."""
        values, gaps = self.pixels.values, np.where(self.pixels.used, self.settings.sign, np.nan)
        fitted, residual = values - self.weights.unit * unwhitened(self.fit), self.fit.residual
        return Picture(gaps * values, gaps * fitted, gaps * residual.reshape(values.shape))

    @property
    def model(self) -> FrameModel:
        assert isinstance(self.fit.model, FrameModel)
        return self.fit.model

    def _refit(self, precision: float) -> None:
        self.fit, self.errors = converge_groups(self.fit, precision)

    def _calibrate(self) -> None:
        """Learn the noise and the spots' widths, from a fit that has most of the spots."""
        for attempt in range(MOST_PASSES):  # A fit is only as good as the noise that it assumed.
            assumed = self.weights.sigma
            self._learn_noise()
            if self.weights.sigma >= assumed / CLEAR and (attempt or self.model.is_evenly_weighted):
                break
            self._refit(ROUGH)
        if self.misshapen and not self._is_covered():  # In a crowd, blends would pass for doubt.
            self.fit = self.learning.doubted(self.fit)
            if self.model.doubt:
                self.weights.shape_error = np.sqrt(self.model.doubt) / 2
                self._learn_noise()
                self._refit(ROUGH)
        self.noise = Noise.of(self.fit)
        if self.weights.smoothness == 1:
            self._add_what_passes_for_noise()
        else:  # Such noise is yet larger on a spot's own scale, where a solve would fit it.
            self.weights.clutter = np.sqrt(beneath_missing_spots(self.fit, self.noise).variance)
            self._learn_noise()
            self._refit(ROUGH)
            self.noise = Noise.of(self.fit)
        self._learn_widths(self.errors[:, -1])

    def _add_what_passes_for_noise(self) -> None:
        """If the residual is correlated, and more spots leave it white, take those spots."""
        before, z = (self.fit, self.errors, self.noise), KNOWN_SHARE * self.settings.z
        for _ in range(MOST_PASSES):
            if self.noise.repeats == 1 or self.noise.variance < SETTLED:
                return
            fuller = grow(self.fit, beneath_missing_spots(self.fit, self.noise), z, z).fit
            if len(fuller.peaks) <= SETTLED * len(self.fit.peaks):
                break
            self.fit = fuller
            self._refit(ROUGH)
            self.noise = Noise.of(self.fit)
        if self.noise.variance > np.sqrt(POOR):
            self.fit, self.errors, self.noise = before

    def _completed(self) -> tuple[Grown, float]:
        """Drop and add spots until the noise and the ground are at rest. Also give the z used."""
        self.noise = beneath_missing_spots(self.fit, self.noise)
        for attempt in range(MOST_PASSES):
            if attempt == 1:
                self._unmix_from_ground()
            if attempt:  # Spots that were missing have passed for noise, or for background.
                self._yield_to_ground()
                self._settle()
            z = allowing_for_skew(self.settings.z, self.fit.residual[self.noise.regular], self.blur)
            grown = grow(pruned(self.fit, self.noise, z), self.noise, z, KNOWN_SHARE * z)
            self.fit, before = grown.fit, self.noise.variance
            if self.ground is not None:
                self._settle()
            elif before < SETTLED:
                break
            # The light of the spots that were dropped must not raise the bar for the rest.
            self.noise = min(self.noise, Noise.of(self.fit), key=lambda noise: noise.variance)
            if attempt and SETTLED * self.noise.variance > before:
                break
        return grown, z

    def _settle(self) -> None:
        """Fit the local background and the spots in turn."""
        for _ in range(MOST_PASSES):
            before = self.fit.residual
            self._update_ground()
            if self.ground is None:  # The polynomial must then take up what the ground held.
                self._refit(ROUGH)
                break
            self.fit, self.errors = refit_groups(self.fit, ROUGH)[:2]
            if abs(self.model.smooth(self.fit.residual - before)).max() < 1:
                break

    def _yield_to_ground(self, widest: float = np.inf) -> None:
        """Take out the spots that may only patch the local background. True ones come back."""
        if self.ground is not None:
            weak = patches(self.fit, self.ground) | (self.fit.peaks.width > widest)
            self.fit = self.fit.exchanged(np.flatnonzero(weak), self.fit.peaks[:0])

    def _unmix_from_ground(self) -> None:
        """Take the crowds on a local background apart, so that it is judged beside their spots."""
        crowded = groups_of(self.model, self.fit.peaks)[1]
        if self.ground is None or not crowded.any():
            return
        found = Estimate.joined(len(self.blur), [sure for _, sure in self._solve_regions(crowded)])
        spots = found.peaks[found.peaks.width < SWOLLEN * self.model.typical]
        rest = self.fit.residual + self.model.whiten(
            self.model.curve(found.peaks + spots.scaled(-1))
        )
        self.fit = Fit(self.model, self.fit.peaks + spots, rest)

    def _is_poor(self) -> bool:
        return self.fit.chi2 > POOR * self.fit.freedom

    def _is_covered(self) -> bool:
        """Whether the spots so far cover the frame."""
        lit = np.sum((np.sqrt(np.pi) * NEIGHBOURHOOD * self.fit.peaks.width) ** len(self.blur))
        return lit * np.hypot(self.blur, PIXEL_BLUR).prod() > self.pixels.values.size

    def _find_in_crowd(self) -> tuple[Spots, Spots]:
        """`find` for a frame that is mostly one crowd, so that its polynomial is uncertain too."""
        if self.ground is not None:  # It may be only the light of spots that were missed.
            settled = self.fit, self.ground
            self.fit = self.fit.exchanged(np.arange(len(self.fit.peaks)), self.fit.peaks[:0])
            self._update_ground(outlines=False)  # By chance a crowd has some.
            if self.ground is not None:  # Beside so many spots it was too stiff.
                self.fit, self.ground = settled
        self.fit = converge(self._solved(self.fit), ROUGH)[0]
        for _ in range(2):
            self._learn_widths(self.fit.errors(ROUGH)[-1])
            self._learn_noise()
            for _ in range(MOST_PASSES * (self.ground is not None)):
                self._yield_to_ground(SWOLLEN * self.model.typical)
                self._update_ground()
                self.fit = refit(self.fit)
            self.fit = _selection(KNOWN_SHARE * self.settings.z)(self.fit)
        self.fit, every, sure = self._finished(self.fit, 0)
        self.noise = Noise.of(self.fit)
        z = self.settings.z
        return self._measured([every], self.fit, KNOWN_SHARE * z), self._measured(
            [sure], self.fit, z
        )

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
        z, field = self.settings.z, self.pixels.values.size / self.blur.prod()
        selection = Selection(SpotPrices.among(self.fit.peaks, field, z, KNOWN_SHARE * z), z)
        every, sure = (
            Estimate(
                replace(each.peaks, position=each.peaks.position + corner), each.errors(ROUGH).T
            )
            for each in (fit, selection.prune(fit, Noise.of(fit)))
        )
        return fit, every, sure

    def _learn_noise(self) -> None:
        self.fit = self.weights.revised(self.fit)

    def _learn_widths(self, errors: Array) -> None:
        """Take the prior on widths from the fit so far, given the errors of its log widths."""
        model = self.model.with_widths_of(peaks := self.fit.peaks, errors)
        peaks = replace(peaks, spread=np.full(len(peaks), model.spread))
        self.fit = Fit(model, peaks, self.fit.residual)

    def _new_ground(self, outlines: bool) -> Array | None:
        """The local background beneath the spots as they stand, up to the polynomial.

        Outlines are part of it, but are reason to think that there is one only if `outlines`.
        """
        if not self.settings.local:
            return None
        model, rest = self.model, unwhitened(self.fit)
        if self.ground is not None:
            rest += self.ground.reshape(model.shape)
        if self.ground is not None or not model.is_evenly_weighted:
            rest = model.detrended(rest)
        used = np.isfinite(model.sigma)
        variance = (
            np.where(used, model.sigma, self.weights.sigma / self.weights.unit or 1).reshape(
                model.shape
            )
            ** 2
        )
        if local_background(rest, self.blur, variance, outlines) is None:
            return None
        ramp = edge_ramp(rest, self.blur, variance)
        ground = local_background(rest - ramp, self.blur, variance, outlines=True)
        return (ramp if ground is None else ramp + ground).ravel()

    def _update_ground(self, outlines: bool = True) -> None:
        old, new = self.ground, self._new_ground(outlines)
        if old is not None or new is not None:
            change = self.model.whiten(
                np.subtract(0 if old is None else old, 0 if new is None else new)
            )
            self.fit = replace(self.fit, residual=self.model.flatten(self.fit.residual + change))
        self.ground = new

    def _measured(self, parts: list[Estimate], whole: Fit, z: float) -> Spots:
        """The spots in view, in reading order.

        `whole` is any fit of the whole frame, and `z` the standard errors that a spot needs alone.
        """
        found = Estimate.joined(len(self.blur), parts)
        if self.ground is None:
            found = found.take(self.model.norms(found.peaks) > z)
        else:
            fit = whole.exchanged(np.arange(len(whole.peaks)), found.peaks)
            found = found.take(stand_out(fit, self.ground, z))
        spots, errors = found
        errors = errors[:, 1:-1] * np.sqrt(self.noise.near(self.fit, spots)[0])[:, None]
        # Spots this close are one: a core and its halo, or two seeds that met.
        group = components(len(spots), *self.model.pairs(spots, SAME_PLACE)[:2])
        group = np.unique(group, return_inverse=True)[1]
        mass = sums(group, spots.mass)
        position = np.column_stack([sums(group, spots.mass * x) / mass for x in spots.position.T])
        order = np.lexsort((-spots.mass, group))
        heaviest = order[np.unique(group[order], return_index=True)[1]]
        joined = Spots(position, errors[heaviest], self.weights.unit * mass, spots.width[heaviest])
        kept = np.flatnonzero(self.pixels.in_view(position))
        return joined.take(kept[np.lexsort(position[kept].round(3).T[::-1])])


def _selection(z: float) -> Selection:
    return Selection(lambda spots: np.full(len(spots), z**2), z)


def _looks_inverted(flat: Array) -> bool:
    low, middle, high = np.quantile(sample(flat), [TAIL, 0.5, 1 - TAIL])
    return bool(middle - low > 2 * max(high - middle, CLEAR))
