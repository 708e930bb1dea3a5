"""Line fits: what became of each line in one spectrum, and where the lines go along a series."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from scipy.optimize import isotonic_regression

from kr_cvx._operators.convolution import Convolution
from kr_cvx._peaks.model import fwhm_of
from kr_cvx._spectra import LineFit, LineSeries
from kr_cvx._spectra.model import LineShape
from kr_cvx._util.arrays import Array
from kr_cvx.plot import _style
from kr_cvx.plot._solution import MOST_DOTS

FOOT = np.linspace(-2.5, 2.5, 101)  # A peak is drawn over this many of its widths.
FEW_LABELS = 10  # More stand upright, and move sideways to make room.
MOST_NEW_LABELS = 4  # Beyond that their colour must do.
LONGEST_LABEL = 24  # In characters.
LIFT = 0.045  # Of marks above their peaks, as a share of the data's span.
PANEL = 0.18  # The share of the height that the residuals take.
GAP = 2.0  # In points, around a label.
COLOURS = {"stayed": "#666666", "moved": _style.MOVED, "new": _style.APPEARED}


def lines(result: LineFit, ax: Axes | None = None) -> Axes:
    """Draw a spectrum with the lines that stayed, moved and vanished, and the peaks that are new.

    A dashed outline is a line as the list has it. An arrow leads from there to its peak. A panel at
    the foot of the axes shows the residuals in units of the noise.

    Parameters
    ----------
    result : LineFit
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import kr_cvx as kr
    >>> s = kr.examples.spectrum()
    >>> result = kr.fit(s.x, s.y, s.reference, s.intensities, kernel=s.kernel, max_shift=20)
    >>> [text.get_text() for text in kr.plot.lines(result).texts if text.get_text()][-3:]
    ['vanished', 'new', '−14.0']
    """
    if not isinstance(result, LineFit):
        raise ValueError(f"result must be a LineFit from fit, not {type(result).__name__}")
    ax = _style.axes(ax)
    style = "." if len(result.x) <= MOST_DOTS else "-"
    ax.plot(result.x, result.y, style, color=_style.DATA, ms=3.5, mew=0, lw=0.5, label="data")
    ax.plot(result.x, result.fitted, color=_style.FIT, linewidth=0.9, label="fit", zorder=3)
    canvas = _Canvas(ax, result)
    for line in result.lines:
        canvas.line(line)
    for peak in result.new:
        top = canvas.peak(peak, "new")
        if len(result.new) <= MOST_NEW_LABELS:
            canvas.labels.append(_Label(peak.position, top, "new", COLOURS["new"]))
    if len(result.spikes):
        level = canvas.level(result.spikes) - canvas.lift
        ax.plot(result.spikes, level, "x", color=_style.FIT, ms=4, label="spike")
    ax.set(xlim=result.x[[0, -1]], xlabel="position", ylabel="intensity")
    ax.spines[["top", "right"]].set_visible(False)
    _draw_residuals(ax, result, *canvas.write_labels())
    _style.legend(ax)
    return ax


def series(result: LineSeries, ax: Axes | None = None) -> Axes:
    """Draw each line's position along a series, less the position at which it was first seen.

    Bars are one standard error, and a point with a note is hollow. The ten strongest lines are
    named in the legend.

    Parameters
    ----------
    result : LineSeries
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import kr_cvx as kr
    >>> x, kernel = np.linspace(0, 20, 201), kr.Gaussian(0.3)
    >>> spectra = [kr.Convolution(kernel, x)(kr.Measure([5 + t / 2], [2])) for t in range(3)]
    >>> result = kr.fit_series(x, spectra, kernel=kernel, max_shift=1, sigma=0.01)
    >>> kr.plot.series(result).lines[0].get_ydata().round(2)
    array([0. , 0.5, 1. ])
    """
    if not isinstance(result, LineSeries):
        raise ValueError(
            f"result must be a LineSeries from fit_series, not {type(result).__name__}"
        )
    ax, table, palette = _style.axes(ax), result.table, colormaps["tab10"]
    seen, steps = table[table.mass > 0], np.arange(len(result.names))
    strength = np.bincount(seen.line, seen.mass / seen.fwhm)
    named = sorted(np.argsort(-strength)[: min(palette.N, np.count_nonzero(strength))])
    for number in np.unique(seen.line):
        rows, moves = seen[seen.line == number], np.full(len(steps), np.nan)
        moves[rows.spectrum] = change = rows.position - rows.position[0]
        name = f"{_shortened(rows.label[0])} {rows.position[0]:.6g}".strip()
        colour, label = (palette(named.index(number)), name) if number in named else ("0.75", None)
        style: dict[str, Any] = {"color": colour, "zorder": 2 if label else 1}
        ax.plot(steps, moves, "o-", ms=3.5, lw=1.2, label=label and _style.literal(label), **style)
        ax.vlines(
            rows.spectrum, change - rows.position_error, change + rows.position_error, **style
        )
        ax.plot(
            rows.spectrum[rows.note != ""], change[rows.note != ""], "o", mfc="w", ms=4.5, **style
        )
    for number in result.failures:
        ax.axvline(number, color=_style.VANISHED, linestyle=":", label="failed")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="spectrum", ylabel="position less the first")
    ax.spines[["top", "right"]].set_visible(False)
    _style.legend(ax)
    return ax


class _Label(NamedTuple):
    x: float
    y: float
    text: str
    colour: str


class _Canvas:
    """Draws peaks on the fitted background. For dips, "above" and "top" mean the other way."""

    def __init__(self, ax: Axes, result: LineFit) -> None:
        operator = result.solution.problem.operator
        assert isinstance(operator, Convolution)
        self.ax, self.result, self.labels = ax, result, list[_Label]()
        self.shape = result.line_shape or LineShape(operator.kernel)
        stretch = np.ones(operator.size) if operator.stretch is None else operator.stretch
        self.widths = np.interp(result.x, operator.sensors[:, 0], stretch) * fwhm_of(
            operator.kernel
        )
        self.sign = self.shape.sign
        self.lift = self.sign * LIFT * np.ptp(result.y)

    def line(self, line: Any) -> None:
        if line.status == "stayed":
            label = _Label(line.position, self.peak(line, "stayed"), "stayed", COLOURS["stayed"])
        elif line.status == "moved":
            listed = self.listed(line, _style.REFERENCE, "as listed")
            label = self.move(line, self.top([listed, self.peak(line, "moved")]) + self.lift)
        elif line.status == "vanished":
            top = self.listed(line, _style.VANISHED, "vanished")
            label = _Label(line.reference, top, "vanished", _style.VANISHED)
        else:
            level = float(self.level(line.reference))
            self.ax.plot(
                line.reference, level - self.lift, "^", c=_style.ACCENT, ms=5, label="not seen"
            )
            label = _Label(line.reference, level, "", _style.ACCENT)
        if text := f"{_shortened(line.label)} {label.text}".strip():
            self.labels.append(label._replace(text=text))

    def peak(self, row: Any, status: str) -> float:
        """Shade a fitted peak, and return the height of the fit there."""
        x, y = self.outline(row.position, row.mass, row.fwhm)
        self.ax.fill_between(x, self.level(x), y, fc=COLOURS[status], alpha=0.4, label=status)
        return self.top([*y, np.interp(row.position, self.result.x, self.result.fitted)])

    def listed(self, line: Any, colour: str, label: str) -> float:
        """Outline a line at its listed place, and return its height."""
        mass = line.mass if np.isnan(line.expected_mass) else line.expected_mass
        fwhm = np.interp(line.reference, self.result.x, self.widths)
        x, y = self.outline(line.reference, mass, line.fwhm if line.mass else fwhm)
        self.ax.plot(x, y, "--", color=colour, linewidth=1.2, label=label)
        return self.top(y)

    def move(self, line: Any, height: float) -> _Label:
        """An arrow from the listed place to the fitted one."""
        colour = COLOURS["moved"]
        self.ax.plot([line.reference, line.position], [height] * 2, color=colour, linewidth=1.4)
        self.ax.plot(line.position, height, ">" if line.shift > 0 else "<", color=colour, ms=5)
        self.ax.plot(line.reference, height, "o", color=_style.REFERENCE, ms=3.5, zorder=1.9)
        text = f"{line.shift:+#.3g}".replace("-", "−").removesuffix(".")
        return _Label(line.position, height, text, colour)

    def write_labels(self) -> tuple[float, float]:
        """Write the labels clear of each other and of the fit, and return the y limits they need.

        The data are drawn ever smaller until the labels fit. Those that never do are left out.
        """
        labels = sorted(self.labels)
        size, upright = (10.0, False) if len(labels) <= FEW_LABELS else (7.5, True)
        width, height = 72 * np.array(self.ax.bbox.size) / self.ax.figure.dpi * [0.95, 0.9 - PANEL]
        foot, head = np.sort(self.sign * np.array(self.ax.get_ylim()))
        x, font = self.result.x, FontProperties(size=size)
        centres, across = (
            width * (at - x[0]) / np.ptp(x) for at in (np.array([each.x for each in labels]), x)
        )
        pitch = 1.1 * size + GAP
        if len(labels) * pitch > width:
            labels, centres = [], centres[:0]
        elif upright:
            centres = _spread(centres, pitch, width)
        lengths = (text_to_path.get_text_width_height_descent(e.text, font, False) for e in labels)
        boxes = [(length + GAP, pitch) for length, *_ in lengths]
        for room in (head - foot) * 1.1 ** np.arange(9):
            curve = height * (self.sign * self.result.fitted - foot) / room
            tops = [height * (self.sign * each.y - foot) / room for each in labels]
            placed = _stacked(
                centres, tops, [box[:: -1 if upright else 1] for box in boxes], across, curve
            )
            if (placed[:, 3] <= height).all():
                break
        for each, top, (left, right, bottom, end) in zip(labels, tops, placed, strict=True):
            if end > height:
                continue
            place = x[0] + np.ptp(x) * (left + right) / 2 / width
            level = self.sign * (foot + room * bottom / height)
            if bottom - top > size or abs(place - each.x) * width > GAP * np.ptp(x):
                self.ax.plot([each.x, place], [each.y, level], color=each.colour, linewidth=0.4)
            self.ax.annotate(
                _style.literal(each.text),
                (each.x, each.y),
                (place, level),
                bbox={"facecolor": "white", "linewidth": 0, "pad": 0.3, "alpha": 0.8},
                ha="center",
                va="bottom" if self.sign > 0 else "top",
                rotation=90 * upright,
                color=each.colour,
                size=size,
            )
        lower, upper = sorted([self.sign * foot, self.sign * (foot + room)])
        return lower, upper

    def outline(self, position: float, mass: float, fwhm: float) -> tuple[Array, Array]:
        x = np.unique([at + fwhm * FOOT for at, _ in self.shape.parts(position)])
        return x, self.level(x) + self.shape(x, position, mass, fwhm)

    def level(self, x: Array) -> Array:
        return np.interp(x, self.result.x, self.result.background)

    def top(self, heights: Any) -> float:
        return self.sign * np.max(self.sign * np.asarray(heights))


def _spread(centres: Array, pitch: float, width: float) -> Array:
    """The nearest ascending places that are a little over `pitch` apart, from 0 to `width`."""
    steps = 1.001 * pitch * np.arange(len(centres))
    starts = isotonic_regression(centres - steps).x
    return starts.clip(pitch / 2, width - steps[-1] - pitch / 2) + steps


def _stacked(centres: Array, tops: list[float], sizes: list[Any], x: Array, curve: Array) -> Array:
    """Boxes (left, right, bottom, top), each as low as the marks, the curve and others allow."""
    boxes = np.full((len(tops), 4), np.nan)
    for k in np.argsort(tops):
        (width, height), centre = sizes[k], centres[k]
        left, right = centre - width / 2, centre + width / 2
        marks = np.array(tops)[(centres >= left - GAP) & (centres <= right + GAP)]
        bottom = curve[(x >= left) & (x <= right)].max(initial=marks.max()) + 2 * GAP
        beside = boxes[(boxes[:, 0] < right) & (boxes[:, 1] > left)]
        for _, _, lower, upper in beside[np.argsort(beside[:, 2])]:
            if bottom + height > lower:
                bottom = max(bottom, upper)
        boxes[k] = left, right, bottom, bottom + height
    return boxes


def _draw_residuals(ax: Axes, result: LineFit, lower: float, upper: float) -> None:
    """A panel that takes the foot of the axes, under data that span `lower` to `upper`."""
    ticks = np.array(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(lower, upper))
    ax.set_yticks(ticks[(ticks >= lower) & (ticks <= upper)])
    ax.yaxis.set_major_formatter("{x:.10g}")  # A common factor would stand in the legend's place.
    ax.set_ylim(lower - (upper - lower) * PANEL / (1 - PANEL), upper)
    ax.spines["left"].set_bounds(lower, upper)
    panel = ax.inset_axes((0, 0, 1, 0.9 * PANEL), sharex=ax, facecolor="#F4F4F4")
    residual = (result.y - result.fitted) / result.sigma
    panel.axhline(0, color=_style.FIT, linewidth=0.5)
    panel.plot(result.x, residual, color="#666666", linewidth=0.5)
    limit = max(1.1 * np.abs(residual).max(), 4)
    panel.set_ylim(-limit, limit)
    panel.set_ylabel("residual / σ", size=8)
    panel.yaxis.set_major_locator(MaxNLocator(3, symmetric=True))
    panel.yaxis.tick_right()
    panel.yaxis.set_label_position("right")
    panel.tick_params(bottom=False, labelbottom=False, labelsize=8)
    panel.spines[["top", "left"]].set_visible(False)


def _shortened(label: str) -> str:
    return label if len(label) <= LONGEST_LABEL else f"{label[: LONGEST_LABEL - 1]}…"
