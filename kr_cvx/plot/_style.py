"""What all figures share: colours, axes, legends and literal text."""

import math
import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap

# From the palette of Okabe and Ito, which stays distinct under every common colour blindness.
MOVED = "#0072B2"
APPEARED = "#009E73"
VANISHED = "#D55E00"
REFERENCE = "#E69F00"
ACCENT = "#CC79A7"
FIT = "#222222"
DATA = "#999999"
GREYS = LinearSegmentedColormap.from_list("kr_cvx_greys", ["#F7F7F7", "#555555"])
# Purple to gold, pale enough at both ends for the marks to show.
DIVERGING = LinearSegmentedColormap.from_list("kr_cvx_signed", ["#7B6BB0", "#FAFAFA", "#E8B040"])

FIGURE_SIZE = (9.0, 4.5)  # In inches.
LEGEND_POINTS = 9.0
# Control characters, which no font has, and the others that XML forbids. A surrogate stands for a
# byte of a file's name that is not UTF-8.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
SHADE = 1 / 256  # One step of a colour map.


def axes(ax: Axes | None, figsize: tuple[float, float] = FIGURE_SIZE) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=figsize, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one Matplotlib Axes, or None, not {type(ax).__name__}")
    return ax


def legend(ax: Axes, *others: Axes) -> None:
    """A legend for these axes, between the frame and any title, where it can hide no data."""
    handles: list[Any] = []
    labels: list[str] = []
    for each in (ax, *others):
        more_handles, more_labels = each.get_legend_handles_labels()
        handles, labels = handles + more_handles, labels + more_labels
    entries = dict(zip(labels, handles, strict=True))
    if not entries:
        return
    room = 72 * ax.bbox.width / ax.figure.dpi / LEGEND_POINTS  # In ems, like the widths.
    widths = [3 + 0.55 * len(label) for label in entries]
    rows = math.ceil(sum(widths) / room)
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=math.ceil(len(entries) / rows),
        fontsize=LEGEND_POINTS,
        frameon=False,
        borderaxespad=0.1,
        borderpad=0.2,
        columnspacing=1.1,
        handlelength=1.4,
        handletextpad=0.4,
    )
    # Matplotlib lifts a title over an upper axis label, but not over a legend.
    spacer = ax.secondary_xaxis("top")
    spacer.set_xticks([])
    spacer.set_xticks([], minor=True)
    spacer.set_xlabel("\n".join(" " * rows), fontsize=1.3 * LEGEND_POINTS, labelpad=2)
    spacer.spines["top"].set_visible(False)


def colourbar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    """A colour bar as tall as the axes, whatever their aspect. An end that clips is pointed."""
    values = colours.get_array()
    shares = np.ma.compressed(colours.norm(values)) if values is not None else np.empty(0)
    below, above = bool((shares < -SHADE).any()), bool((shares > 1 + SHADE).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label, extend=extend)


def literal(text: object) -> str:
    """Text from a user or a file, in a form that Matplotlib shows as it stands, or as escapes."""
    shown = UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text)).replace("$", r"\$")
    # A legend leaves out labels that begin with an underscore.
    return f"\N{ZERO WIDTH SPACE}{shown}" if shown.startswith("_") else shown
