"""A line fit: where each line was listed, and what became of it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kr_cvx._operators.convolution import Convolution
from kr_cvx._peaks.model import fwhm_of
from kr_cvx._spectra import LineFit
from kr_cvx._util.arrays import Array
from kr_cvx.plot import _style
from kr_cvx.plot._solution import MOST_DOTS

FOOT = np.linspace(-2.5, 2.5, 101)  # A peak is drawn over this many of its widths.
MOST_LABELS = 30  # More peaks than this would bury each other in text.
MOST_NEW_LABELS = 4  # Beyond that their colour must do.
LIFT = 0.045  # Of marks above their peaks, as a share of the data's span.
COLOURS = {"stayed": "#666666", "moved": _style.MOVED, "new": _style.APPEARED}


def lines(result: LineFit, ax: Axes | None = None) -> Axes:
    """Draw a spectrum with the lines that stayed, moved and vanished, and the peaks that are new.

    A dashed outline is a line as the list has it. An arrow leads from there to its peak.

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
    ['vanished', '−14.0', 'new']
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
            canvas.label(peak.position, top, "new", COLOURS["new"])
    ax.set(xlim=result.x[[0, -1]], xlabel="position", ylabel="intensity")
    ax.spines[["top", "right"]].set_visible(False)
    _style.legend(ax)
    return ax


class _Canvas:
    """Draws peaks on the fitted background."""

    def __init__(self, ax: Axes, result: LineFit) -> None:
        operator = result.solution.problem.operator
        assert isinstance(operator, Convolution)
        self.ax, self.result, self.kernel = ax, result, operator.kernel
        stretch = np.ones(operator.size) if operator.stretch is None else operator.stretch
        self.widths = fwhm_of(self.kernel) * stretch
        self.lift = LIFT * np.ptp(result.y)

    def line(self, line: Any) -> None:
        if line.status == "stayed":
            self.label(line.position, self.peak(line, "stayed"), "stayed", COLOURS["stayed"])
        elif line.status == "moved":
            listed = self.listed(line, _style.REFERENCE, "as listed")
            self.move(line, max(listed, self.peak(line, "moved")) + self.lift)
        elif line.status == "vanished":
            top = self.listed(line, _style.VANISHED, "vanished")
            self.label(line.reference, top, "vanished", _style.VANISHED)
        else:
            below = self.level(line.reference) - self.lift
            self.ax.plot(line.reference, below, "^", color=_style.ACCENT, ms=5, label="not seen")

    def peak(self, row: Any, status: str) -> float:
        """Shade a fitted peak, and return the height of the fit there."""
        x, y = self.outline(row.position, row.mass, row.fwhm)
        self.ax.fill_between(x, self.level(x), y, fc=COLOURS[status], alpha=0.4, label=status)
        return max(y.max(), np.interp(row.position, self.result.x, self.result.fitted))

    def listed(self, line: Any, colour: str, label: str) -> float:
        """Outline a line at its listed place, and return its height."""
        mass = line.mass if np.isnan(line.expected_mass) else line.expected_mass
        fwhm = np.interp(line.reference, self.result.x, self.widths)
        x, y = self.outline(line.reference, mass, fwhm)
        self.ax.plot(x, y, "--", color=colour, linewidth=1.2, label=label)
        return y.max()

    def move(self, line: Any, height: float) -> None:
        """An arrow from the listed place to the fitted one."""
        colour = COLOURS["moved"]
        self.ax.plot([line.reference, line.position], [height] * 2, color=colour, linewidth=1.4)
        self.ax.plot(line.position, height, ">" if line.shift > 0 else "<", color=colour, ms=5)
        self.ax.plot(line.reference, height, "o", color=_style.REFERENCE, ms=3.5, zorder=1.9)
        text = f"{line.shift:+#.3g}".replace("-", "−").removesuffix(".")
        self.label(line.position, height, text, colour)

    def label(self, x: float, y: float, text: str, colour: str) -> None:
        count = len(self.result.lines) + len(self.result.new)
        self.ax.update_datalim([(x, y + self.lift)])
        if count <= MOST_LABELS:
            size = 10 if count <= MOST_LABELS / 3 else 7.5
            self.ax.annotate(
                text, (x, y), (0, 5), textcoords="offset points", ha="center", c=colour, size=size
            )

    def outline(self, position: float, mass: float, fwhm: float) -> tuple[Array, Array]:
        x, stretch = position + fwhm * FOOT, fwhm / fwhm_of(self.kernel)
        shape = self.kernel.derivatives(fwhm_of(self.kernel) * FOOT[:, None], 0)[0]
        return x, self.level(x) + mass * shape / stretch

    def level(self, x: Array) -> Array:
        return np.interp(x, self.result.x, self.result.background)
