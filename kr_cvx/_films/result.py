"""The table that `track` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kr_cvx._peaks.model import Peaks
from kr_cvx._util.arrays import Array, Indices, frozen
from kr_cvx._util.errors import import_extra
from kr_cvx._util.text import printable

if TYPE_CHECKING:
    import pandas

LISTED_FRAMES = 5  # Of each status, in a summary.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tracks:
    """One row for each spot in each frame, ordered by frame and then by particle.

    Attributes
    ----------
    frame, particle : ndarray of int, shape (rows,)
        Both count from 0. A particle's frames follow each other without a gap.
    x, y : ndarray, shape (rows,)
        The column and the row, with pixel centres at whole numbers.
    z : ndarray, shape (rows,), or None
        The plane, in volumes.
    mass : ndarray, shape (rows,)
        The spot's summed intensity, less the background.
    width : ndarray, shape (rows,)
        The spot's width over the kernel's.
    status : tuple of str
        For each finished frame, the status of its convex solve; see `Solution`. "optimal" says that
        it met its own test, which by default is a search and not a proof.
    sigma : ndarray, shape (frames,)
        For each finished frame, the noise that was given or estimated.
    shape : tuple of int
        Of one frame.
    interrupted : bool
        Whether Ctrl-C or an error ended the run before the last frame.
    error : Exception or None
        That error, with its traceback.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.ImageConvolution(kr.Gaussian(1.5), (24, 24))
    >>> frames = [blur(kr.Measure([point], [90])) for point in ([6, 6], [7, 6], [17, 17])]
    >>> tracks = kr.track(frames, kernel=kr.Gaussian(1.5), max_shift=3, sigma=0.1)
    >>> tracks.particle, tracks.frame[tracks.deaths], tracks.frame[tracks.births]
    (array([0, 0, 1]), array([1]), array([2]))
    """

    frame: Indices
    particle: Indices
    x: Array
    y: Array
    z: Array | None
    mass: Array
    width: Array
    status: tuple[str, ...]
    sigma: Array
    shape: tuple[int, ...]
    interrupted: bool
    error: Exception | None = None

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def births(self) -> Indices:
        """The first row of each track that begins after the first frame."""
        rows = np.unique(self.particle, return_index=True)[1]
        return rows[self.frame[rows] > 0]

    @property
    def deaths(self) -> Indices:
        """The last row of each track that ends before the last finished frame."""
        rows = len(self) - 1 - np.unique(self.particle[::-1], return_index=True)[1]
        return np.sort(rows[self.frame[rows] < len(self.status) - 1])

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The table by column: frame, particle, x, y, z (in volumes), mass and width."""
        names = ("frame", "particle", "x", "y", "z", "mass", "width")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def to_pandas(self) -> pandas.DataFrame:
        """The table as a DataFrame, which trackpy's functions accept."""
        return import_extra("pandas", "pandas", "Tracks.to_pandas").DataFrame(self.columns)

    def summary(self) -> str:
        """The counts of frames, tracks, births and deaths, and how the solves ended."""
        lines = [f"{self._counts()}; {len(self.births)} born, {len(self.deaths)} gone"]
        if len(self):
            width = np.median(self.width)
            lines += [
                f"Median noise {np.median(self.sigma):.3g}, width {width:.2f} of the kernel's"
            ]
        if self.status:
            lines += [
                shortfall(self.status) or "Every convex solve met its own test; the refit is local"
            ]
        if self.interrupted:
            cause = "" if self.error is None else f", by {type(self.error).__name__}: {self.error}"
            lines += [f"Interrupted before the last frame{cause}"]
        return printable("\n".join(lines))

    def _counts(self) -> str:
        counts = {"frame": len(self.status), "spot": len(self), "track": len(set(self.particle))}
        return ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())

    def __repr__(self) -> str:
        short = sum(status != "optimal" for status in self.status)
        notes = [f"{short} not optimal"] * bool(short) + ["interrupted"] * self.interrupted
        return f"Tracks({', '.join([self._counts(), *notes])})"


def shortfall(statuses: Sequence[str]) -> str:
    """Which frames' solves were not optimal, and why; empty if all were."""
    parts = []
    for status in sorted(set(statuses) - {"optimal"}):
        frames = [str(number) for number, each in enumerate(statuses) if each == status]
        more = f" and {len(frames) - LISTED_FRAMES} more" * (len(frames) > LISTED_FRAMES)
        parts.append(f"frame {', '.join(frames[:LISTED_FRAMES])}{more} ({status})")
    return f"The convex solve was not optimal in {'; '.join(parts)}" if parts else ""


@dataclass(frozen=True)
class Finished:
    """One frame's part of the table."""

    spots: Peaks
    particle: Indices
    status: str
    sigma: float


def tabulate(frames: list[Finished], shape: tuple[int, ...], stop: BaseException | None) -> Tracks:
    """The table of the finished frames. `stop` is what ended the run early, if anything did."""
    spots = Peaks.joined([Peaks.none(len(shape)), *(frame.spots for frame in frames)])
    *z, y, x = frozen(spots.position.T.copy())
    return Tracks(
        frame=frozen(np.repeat(np.arange(len(frames)), [len(frame.spots) for frame in frames])),
        particle=frozen(np.concatenate([np.arange(0), *(frame.particle for frame in frames)])),
        x=x,
        y=y,
        z=z[0] if z else None,
        mass=frozen(spots.mass),
        width=frozen(spots.width),
        status=tuple(frame.status for frame in frames),
        sigma=frozen(np.array([frame.sigma for frame in frames])),
        shape=shape,
        interrupted=stop is not None,
        error=stop if isinstance(stop, Exception) else None,
    )
