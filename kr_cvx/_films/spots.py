"""What one frame holds, as `locate` hands it to `linking` and to the table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kr_cvx._peaks.matching import NONE, match, within
from kr_cvx._peaks.model import NEIGHBOURHOOD
from kr_cvx._util.arrays import Array, Indices, Mask, lengths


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
class FrameSpots:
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


def doubts(spots: Spots, sure: Spots, blur: Array) -> tuple[Mask, Indices, Spots]:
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
