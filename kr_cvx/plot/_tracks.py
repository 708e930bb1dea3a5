"""The paths of spots, and where they begin and end."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from kr_cvx._films import Tracks
from kr_cvx._util.arrays import as_array
from kr_cvx.plot import _style
from kr_cvx.plot._plane import FIGURE_SIZE

UNCROWDED = 150  # Tracks. With more, lines and marks get thinner.


def tracks(result: Tracks, ax: Axes | None = None, *, image: ArrayLike | None = None) -> Axes:
    """Draw each track, the births and deaths, and the spots of the last frame.

    Parameters
    ----------
    result : Tracks
        Tracks in volumes are seen along z.
    ax : Axes, optional
    image : array_like, optional
        A frame to show beneath, usually the last. High values are dark, and a volume shows its
        maximum along z.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.ImageConvolution(kr.Gaussian(1.5), (24, 32))
    >>> frames = [blur(kr.Measure([[12, 10 + 2 * t]], [90])) for t in range(3)]
    >>> result = kr.track(frames, kernel=kr.Gaussian(1.5), max_shift=3, sigma=0.1)
    >>> tracks(result, image=frames[-1]).get_xlabel()
    'x (column)'
    """
    if not isinstance(result, Tracks):
        raise ValueError(f"result must be Tracks from track, not {type(result).__name__}")
    frame = None if image is None else as_array("image", image)
    if frame is not None and frame.shape != result.shape:
        raise ValueError(f"image must be one frame, of shape {result.shape}, not {frame.shape}")
    ax = _style.axes(ax, FIGURE_SIZE)
    rows, columns = result.shape[-2:]
    if frame is not None:
        ax.imshow(frame.reshape(-1, rows, columns).max(axis=0), cmap=_style.GREYS, alpha=0.7)

    points = np.column_stack([result.x, result.y])
    counts = np.bincount(result.particle)
    paths = np.split(points[np.argsort(result.particle, kind="stable")], np.cumsum(counts))[:-1]
    scale = max(np.sqrt(UNCROWDED / max(len(paths), UNCROWDED)), 0.4)
    if paths:
        ax.add_collection(LineCollection(paths, colors=_style.MOVED, lw=1.2 * scale, label="track"))
    last = np.flatnonzero(result.frame == len(result.status) - 1)
    for which, label, marker, size, colour in [
        (result.births, "born", "+", 9, _style.APPEARED),
        (result.deaths, "gone", "x", 4.5, _style.VANISHED),
        (last, "in the last frame", "o", 2.5, _style.FIT),
    ]:
        if len(which):
            x, y = points[which].T
            ax.plot(x, y, marker, color=colour, ms=size * scale, mew=1.1 * scale, label=label)
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), aspect="equal")
    ax.set(xlabel="x (column)", ylabel="y (row)")
    _style.legend(ax)
    return ax
