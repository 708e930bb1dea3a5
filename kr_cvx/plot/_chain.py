"""The sources of several measures through time, with the mass that passes between them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._result.core import core_of
from kr_cvx._result.model_result import ModelResult, entries_of, measure_number
from kr_cvx._util.arrays import Array
from kr_cvx.plot import _plane, _style

LARGEST_AREA, WIDEST_LINE = 70.0, 2.5  # In points, for the largest mass.


def chain(
    result: ModelResult, ax: Axes | None = None, *, measures: Iterable[object] | None = None
) -> Axes:
    """Draw the points of a model's measures frame by frame, and what its norms carry between them.

    In 1D the frames run along the horizontal axis, and in 2D they are told apart by colour. A
    mark's area shows its mass, and a line's width what stays or moves. Negative mass is hollow.

    Parameters
    ----------
    result : ModelResult
        In 1D or 2D.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.
    measures : iterable of MeasureVariable or str, optional
        The frames in their order; by default all of the model's measures.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import cvxpy as cp, kr_cvx as kr
    >>> m, n = (kr.MeasureVariable(kr.Box(0, 1), nonneg=True) for _ in range(2))
    >>> norm, before = kr.KRNorm(1, 0.1), kr.Measure([0.2], [1])
    >>> motion = norm(m - before) + norm(n - m)
    >>> result = kr.Model(cp.Minimize(motion), [n.mass == 2]).solve()
    >>> chain(result).get_xlabel()
    'frame'
    """
    if not isinstance(result, ModelResult) or not core_of(result).accounts:
        raise ValueError("result must be that of a Model, with measures; see result.status")
    accounts = core_of(result).accounts
    numbers = range(len(accounts))
    order = list(numbers) if measures is None else [measure_number(result, m) for m in measures]
    dimensions = {len(accounts[number].resolution) for number in order}
    if dimensions not in ({1}, {2}):
        raise ValueError("only measures that are all 1D or all 2D can be drawn; pass measures=")
    frames = [accounts[number].measure for number in order]
    points = np.vstack([_in_frame(each.points, k) for k, each in enumerate(frames)])
    weights = np.concatenate([each.weights for each in frames])
    picture = _MovingPicture(points, weights, _passages(result, order))
    if dimensions == {1}:
        return picture.along_time(_style.axes(ax))
    return picture.in_plane(_style.axes(ax, _plane.FIGURE_SIZE), len(order))


def _in_frame(points: Array, frame: int) -> Array:
    return np.column_stack([np.full(len(points), frame), points])


def _passages(result: ModelResult, order: list[int]) -> list[tuple[Array, Array]]:
    """For each norm between two of these measures, the ends (n, 2, 1 + d) and masses that pass."""
    accounts = core_of(result).accounts
    stories = {each.value.tied: each.value for each in entries_of(result).norms}
    found = []
    for tied, story in stories.items():
        if len(tied) == 2 and set(tied) <= set(order):
            shared, stays = _common(*(accounts[number].measure for number in tied))
            targets = _in_frame(np.vstack([story.dipoles.target, shared]), order.index(tied[0]))
            sources = _in_frame(np.vstack([story.dipoles.source, shared]), order.index(tied[1]))
            found.append((np.stack([sources, targets], 1), np.append(story.dipoles.mass, stays)))
    return found


def _common(first: Measure, second: Measure) -> tuple[Array, Array]:
    """The points that two measures share, and the mass that both have there."""
    places = distinct_points(np.vstack([first.points, second.points]))[1][len(first) :]
    shared = places < len(first)
    sizes = np.abs([first.weights[places[shared]], second.weights[shared]])
    return second.points[shared], sizes.min(axis=0)


@dataclass(frozen=True)
class _MovingPicture:
    """Points, each with its frame as the first coordinate."""

    points: Array
    weights: Array
    passages: list[tuple[Array, Array]]

    def along_time(self, ax: Axes) -> Axes:
        self._draw(ax, slice(2), color=_style.MOVED)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel="frame", ylabel="position")
        return ax

    def in_plane(self, ax: Axes, frames: int) -> Axes:
        marks = self._draw(ax, slice(1, 3), c=self.points[:, 0], vmin=0, vmax=max(frames - 1, 1))
        _style.colourbar(ax, marks, "frame")
        marks.colorbar.locator = MaxNLocator(integer=True)
        ax.set(xlabel="x1", ylabel="x2", aspect="equal")
        return ax

    def _draw(self, ax: Axes, shown: slice, **colours: Any) -> Any:
        heaviest = np.abs(self.weights).max(initial=0) or 1
        for ends, mass in self.passages:
            widths = WIDEST_LINE * np.sqrt(mass / heaviest)
            ax.add_collection(
                LineCollection(list(ends[..., shown]), linewidths=widths, color=_style.DATA)
            )
        x, y = self.points[:, shown].T
        area = LARGEST_AREA * np.abs(self.weights) / heaviest
        marks = ax.scatter(x, y, area, linewidths=0, zorder=3, **colours)
        negative = self.weights < 0
        ax.scatter(x[negative], y[negative], area[negative] / 2, "white", linewidths=0, zorder=4)
        return marks
