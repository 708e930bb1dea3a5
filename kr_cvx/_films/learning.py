"""The kernel that a frame's strong spots share, and the doubt that remains about it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._films.model import unwhitened
from kr_cvx._films.shape import SpotShape, reshaped
from kr_cvx._films.stamps import Stamps
from kr_cvx._operators.kernels import Gaussian
from kr_cvx._peaks.groups import converge_groups
from kr_cvx._peaks.noise import CLEAR
from kr_cvx._peaks.refit import ROUGH, Fit
from kr_cvx._util.arrays import Mask

SWOLLEN = 1.3  # A spot this many times as wide as most may only cover their wings, or the ground.


@dataclass(frozen=True)
class ShapeLearning:
    """Its settings. Radii are in σ, and a doubt is a share of a spot's χ²."""

    with_own_noise: Callable[[Fit], Fit]  # The fit, with the σ that its residual shows.
    learning_radius: float = 12.0
    most_passes: int = 6
    least_doubt: float = 1e-5  # About a shape that was learnt.
    most_doubt: float = 5e-3  # With this much, equal spots 3 σ apart are still told apart.

    def shaped(self, fit: Fit) -> tuple[Fit, bool]:
        """The fit with the kernel that its spots share, and whether they departed from the given.

        A measured kernel stays as it is.
        """
        if (stamps := Stamps.of(fit)) is None:
            return fit, False
        misfit = stamps.misfit()
        if misfit.is_shared and isinstance(fit.model.kernel, Gaussian):
            return self._with_common_shape(fit), True
        return fit, misfit.doubt > 0

    def doubted(self, fit: Fit) -> Fit:
        """The fit with the doubt about its kernel. Its ground and its noise must be known."""
        misfit = stamps.misfit() if (stamps := Stamps.of(fit)) else None
        doubt = misfit.doubt if misfit else 0.0
        if isinstance(fit.model.kernel, SpotShape):
            # A learnt shape may be off by what its typical stamp is too faint to show.
            doubt = max(doubt, self.least_doubt, 1 / np.median(misfit.energy) if misfit else 0)
        doubt = min(doubt, self.most_doubt)
        return replace(fit, model=replace(fit.model, doubt=float(doubt)))

    def _with_common_shape(self, fit: Fit) -> Fit:
        """Oval, if the spots are. Wings or rings too, if most stamps are the better for them."""
        round_ = SpotShape.gaussian(fit.model.resolution)
        oval = self._learnt(fit, round_.is_strain, np.inf)
        full = self._learnt(oval, np.ones_like(round_.is_strain), SWOLLEN)
        if full is oval or (stamps := Stamps.of(full, self.learning_radius)) is None:
            return oval
        before, after = (stamps.squares(unwhitened(each).ravel()) for each in (oval, full))
        return full if np.median(before - after) > 0 else oval

    def _learnt(self, fit: Fit, free: Mask, widest: float) -> Fit:
        """In passes that learn the shape and refit all spots. Those over `widest` are dropped."""
        for _ in range(self.most_passes):
            stamps = Stamps.of(fit, self.learning_radius)
            if stamps is None or (shape := stamps.common_shape(fit.peaks, free, CLEAR)) is None:
                break
            model, peaks = reshaped(fit.model, fit.peaks, shape)
            peaks = peaks[peaks.width < widest * np.median(stamps.spots.width)]
            change = model.whiten(fit.model.curve(fit.peaks) - model.curve(peaks))
            before = fit.residual
            fit = converge_groups(Fit(model, peaks, model.flatten(fit.residual + change)), ROUGH)[0]
            settled = np.abs(model.smooth(fit.residual - before)).max() < CLEAR
            fit = self.with_own_noise(fit)
            if settled:
                break
        return fit
