"""The paths of spots, and where they begin and end; and one frame beside its fit."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from numpy.typing import ArrayLike

from kr_cvx._films import Tracks
from kr_cvx._util.arrays import as_array
from kr_cvx.plot import _style
from kr_cvx.plot._plane import FIGURE_SIZE

UNCROWDED = 150  # Tracks. With more, lines and marks get thinner.
FRAME_SIZE = (13.0, 4.6)
RESIDUAL_RANGE = 5.0  # In standard errors.
LEFT_OUT = "#A8D4EE"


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
    shown = None if image is None else as_array("image", image)
    if shown is not None and shown.shape != result.shape:
        raise ValueError(f"image must be one frame, of shape {result.shape}, not {shown.shape}")
    ax = _style.axes(ax, FIGURE_SIZE)
    rows, columns = result.shape[-2:]
    if shown is not None:
        ax.imshow(shown.reshape(-1, rows, columns).max(axis=0), cmap=_style.GREYS, alpha=0.7)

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


def frame(result: Tracks, ax: Axes | None = None) -> Axes:
    """Draw the first frame with its spots, and beside it the fit and the residual.

    The settings are right if the residual looks like noise. To check another frame before a long
    run, track it alone. Pixels that were left out are blue, and a volume is seen along z.

    Parameters
    ----------
    result : Tracks
    ax : Axes, optional
        Its place is divided among three panels, which are its `child_axes`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> image = kr.ImageConvolution(kr.Gaussian(1.5), (24, 32))(kr.Measure([[12, 10]], [90]))
    >>> result = kr.track([image], kernel=kr.Gaussian(1.5), max_shift=3, sigma=0.1)
    >>> [panel.get_title() for panel in frame(result).child_axes]
    ['data, with 1 spot', 'fit', 'residual']
    """
    if not isinstance(result, Tracks) or result.picture is None:
        raise ValueError("result must be Tracks from track, with at least one finished frame")
    ax = _style.axes(ax, FRAME_SIZE)
    ax.set_axis_off()
    data, fit, residual = (each.reshape(-1, *result.shape[-2:]) for each in result.picture)
    data, fit = np.fmax.reduce(data), np.fmax.reduce(fit)
    high, low = np.fmax.reduce(residual), np.fmin.reduce(residual)
    known = data[np.isfinite(data)]
    light = Normalize(*np.quantile(known, [0.001, 0.999])) if len(known) else Normalize(0, 1)
    errors = Normalize(-RESIDUAL_RANGE, RESIDUAL_RANGE)
    first = result.frame == 0
    count = f"{first.sum()} spot{'s' * int(first.sum() != 1)}"
    for k, (title, image, colours, scale, unit) in enumerate(
        [
            (f"data, with {count}", data, colormaps["gray"], light, "value"),
            ("fit", fit, colormaps["gray"], light, "value"),
            (
                "residual",
                np.where(high > -low, high, low),
                _style.DIVERGING,
                errors,
                "standard errors",
            ),
        ]
    ):
        panel = ax.inset_axes(((0.01, 0.315, 0.68)[k], 0.05, 0.26, 0.88))
        shown = panel.imshow(image, colours.with_extremes(bad=LEFT_OUT), scale)
        panel.set(title=title, xlabel="x (column)", ylabel="" if k else "y (row)")
        if k:
            ax.figure.colorbar(shown, cax=panel.inset_axes((1.04, 0, 0.04, 1)), label=unit)
        else:
            size = 6 * max(np.sqrt(UNCROWDED / 3 / max(first.sum(), UNCROWDED / 3)), 0.3)
            panel.plot(result.x[first], result.y[first], "+", color=_style.VANISHED, ms=size)
    return ax
