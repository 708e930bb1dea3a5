"""The step from one frame to the next."""

from dataclasses import dataclass, field

import numpy as np

from kr_cvx._tracking.defects import mend
from kr_cvx._tracking.detection import Detector
from kr_cvx._tracking.edits import Evidence
from kr_cvx._tracking.linking import NEW, link
from kr_cvx._tracking.noise import LEAST_NOISE, clutter, pixel_noise
from kr_cvx._tracking.result import Finished
from kr_cvx._tracking.selection import select
from kr_cvx._tracking.spots import Spots
from kr_cvx._util.arrays import Array


@dataclass
class Tracker:
    """Takes frames of bright spots, one at a time. Each joins `finished` whole or not at all."""

    detector: Detector
    max_shift: float
    sigma: float | None
    finished: list[Finished] = field(default_factory=list)
    defects: int = 0  # The most in any one frame.
    _clutter: float | None = None
    _particles: int = 0

    def advance(self, frame: Array) -> None:
        """Solve with the last frame's spots as the reference, refit, and link."""
        before = self.finished[-1].spots if self.finished else Spots.none(frame.ndim)
        frame, defects = mend(frame, self.detector.model.blur)
        self.defects = max(self.defects, defects)
        sigma = self._noise(frame)
        # A constant frame has no noise, and any unit will do in which its rounding is no spot.
        unit = sigma or LEAST_NOISE * before.mass.max(initial=abs(frame.flat[0])) or 1
        reference = before.rescaled(1 / unit)
        fit, status = self.detector(frame / unit, reference)
        fit = select(fit, Evidence(reference, self.max_shift, self.detector.z))
        spots = fit.spots.without_halos(fit.model.blur)
        inside = self.detector.operator.domain.contains(spots.position)
        self._record(before, spots[inside].rescaled(unit), status, sigma)

    def _noise(self, frame: Array) -> float:
        if self.sigma is not None:
            return self.sigma
        noise = pixel_noise(frame)
        if noise and self._clutter is None:
            self._clutter = clutter(frame, self.detector)
        return max(noise, self._clutter or 0)

    def _record(self, before: Spots, spots: Spots, status: str, sigma: float) -> None:
        spots = spots[np.lexsort(spots.position.round(3).T[::-1])]  # Numbered in reading order.
        source = link(before, spots, self.max_shift)
        born = source == NEW
        particle = self._particles + np.cumsum(born) - 1
        if self.finished:
            particle[~born] = self.finished[-1].particle[source[~born]]
        self._particles += int(born.sum())
        order = np.argsort(particle)
        self.finished.append(Finished(spots[order], particle[order], status, sigma))
