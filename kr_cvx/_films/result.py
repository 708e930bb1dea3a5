"""The table that `track` returns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kr_cvx._films.linking import Linker, confirmed
from kr_cvx._films.spots import FrameSpots, Picture, Spots
from kr_cvx._util.arrays import Array, Indices, frozen
from kr_cvx._util.errors import import_extra
from kr_cvx._util.text import printable

if TYPE_CHECKING:
    import pandas

LISTED_FRAMES = 5  # Of each status, in a summary.
FAR_FROM_NOISE = 2.0  # Times the noise.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tracks:
    """One row for each spot in each frame, ordered by frame and then by particle.

    Attributes
    ----------
    frame, particle : ndarray of int, shape (rows,)
        Both count from 0. A particle misses no more frames in a row than `memory` allows.
    x, y : ndarray, shape (rows,)
        The column and the row, with pixel centres at whole numbers.
    z : ndarray, shape (rows,), or None
        The plane, in volumes.
    x_error, y_error, z_error : ndarray, shape (rows,)
        The standard errors of these. The last is None for images.
    mass : ndarray, shape (rows,)
        The spot's summed intensity, less the background.
    width : ndarray, shape (rows,)
        The spot's width over the kernel's.
    status : tuple of str
        For each finished frame, the status of the convex solve of its crowds; see `Solution`.
        "optimal" says that it met its own test, which by default is a search and not a proof, or
        that the frame had no crowd.
    sigma : ndarray, shape (frames,)
        For each finished frame, the median noise that was given or estimated.
    drift : ndarray, shape (frames, 2) or (frames, 3)
        The summed mean step of the spots since frame 0, as x, y and perhaps z. The positions
        include it.
    notices : tuple of str
        What was left out, and what speaks against the result. Each was also a warning.
    shape : tuple of int
        Of one frame.
    interrupted : bool
        Whether Ctrl-C or an error ended the run before the last frame.
    error : Exception or None
        That error, with its traceback.
    picture : named tuple of three frames, or None
        The first frame's `data`, `fit` and `residual` (in standard errors), for `plot.frame`.

    Notes
    -----
    The first columns have trackpy's names. Its ``mass`` is a sum over a filtered image, and is
    smaller.

    ``kr-cvx track --json`` prints one object with the keys ``spots``, ``births`` and ``deaths``
    (lists of rows), ``status``, ``sigma``, ``drift``, ``notices`` and ``interrupted``.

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
    x_error: Array
    y_error: Array
    z_error: Array | None
    drift: Array
    notices: tuple[str, ...]
    picture: Picture | None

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
        """The table by column: frame, particle, x, y, z, mass, width and the errors of x, y, z."""
        names = [
            "frame",
            "particle",
            "x",
            "y",
            "z",
            "mass",
            "width",
            "x_error",
            "y_error",
            "z_error",
        ]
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
        if self.drift.any():
            drift = ", ".join(f"{a} {v:+.2f}" for a, v in zip("xyz", self.drift[-1], strict=False))
            lines += [f"Drift over the film, in pixels: {drift}"]
        if self.status:
            lines += [
                shortfall(self.status) or "Every convex solve met its own test; the refit is local"
            ]
        lines += [notice[0].upper() + notice[1:] for notice in self.notices]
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
    parts = [
        f"{_listed([each == status for each in statuses])} ({status})"
        for status in sorted(set(statuses) - {"optimal"})
    ]
    return f"The convex solve was not optimal in {'; '.join(parts)}" if parts else ""


def _listed(chosen: Sequence[bool]) -> str:
    frames = [str(number) for number, each in enumerate(chosen) if each]
    more = f" and {len(frames) - LISTED_FRAMES} more" * (len(frames) > LISTED_FRAMES)
    return f"frame {', '.join(frames[:LISTED_FRAMES])}{more}"


def tabulate(
    frames: list[FrameSpots],
    shape: tuple[int, ...],
    max_shift: float,
    memory: int,
    dark: bool,
    stop: BaseException | None,
) -> Tracks:
    """The finished frames, linked. `stop` is what ended the run early, if anything did."""
    parts = confirmed(frames, max_shift)
    spots = Spots.joined(len(shape), parts)
    frame = np.repeat(np.arange(len(frames)), [len(part.mass) for part in parts])
    particle, drift = Linker(spots, frame, len(frames), max_shift, memory, math.prod(shape))()
    order = np.lexsort((particle, frame))
    spots = spots.take(order)
    *z, y, x = frozen(spots.position.T.copy())
    *z_error, y_error, x_error = frozen(spots.error.T.copy())
    return Tracks(
        frame=frozen(frame),
        particle=frozen(particle[order]),
        x=x,
        y=y,
        z=z[0] if z else None,
        x_error=x_error,
        y_error=y_error,
        z_error=z_error[0] if z else None,
        mass=frozen(spots.mass),
        width=frozen(spots.width),
        status=tuple(each.status for each in frames),
        sigma=frozen(np.array([each.sigma for each in frames])),
        drift=frozen(drift[:, ::-1].copy()),
        notices=tuple(_notices(frames, len(frame), dark)),
        picture=frames[0].picture if frames else None,
        shape=shape,
        interrupted=stop is not None,
        error=stop if isinstance(stop, Exception) else None,
    )


def _notices(frames: list[FrameSpots], spots: int, dark: bool) -> Iterator[str]:
    if not frames:
        return
    for kind in frames[0].left_out:
        if most := max(each.left_out[kind] for each in frames):
            fate = "set to their neighbours' level" if kind == "hot or dead" else "left out"
            yield f"up to {most} {kind} pixel(s) a frame were {fate}"
    if 2 * sum(each.inverted for each in frames) > len(frames):
        looks, remedy = ("brighter", "leave out") if dark else ("darker", "pass")
        yield f"the spots look {looks} than the ground; if so, {remedy} dark=True (--dark)"
    look = "look at a frame with plot.frame (--preview)"
    if not spots:
        yield f"no spot was found; check the kernel's width and sigma, lower z, or {look}"
    if any(poor := [each.misfit > FAR_FROM_NOISE for each in frames]):
        yield (
            f"the residual is up to {max(each.misfit for each in frames):.3g} times the noise in "
            f"{_listed(poor)}, so spots may be missing or false; {look}"
        )
    if any(rough := [each.correlated > FAR_FROM_NOISE for each in frames]):
        yield (
            f"the noise on the scale of a spot is up to {max(f.correlated for f in frames):.3g} "
            f"times that between pixels in {_listed(rough)}, as after smoothing or compression or "
            "in too dense a crowd; the larger was used, so give sigma if spots are missing"
        )
