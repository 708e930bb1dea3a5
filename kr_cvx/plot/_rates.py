"""How fast solves converged, and the singular values on which the rate depends."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from kr_cvx._diagnose.assumptions import SINGULAR
from kr_cvx._diagnose.diagnose import Diagnosis, diagnose
from kr_cvx._result.certificate import CertificateOfMaximum
from kr_cvx._result.core import Result, as_result
from kr_cvx._result.solution import Solution
from kr_cvx._util.arrays import EPS
from kr_cvx._workflows.compare import Comparison
from kr_cvx.plot import _style

FIGURE_SIZE = (6.5, 4.0)


def convergence(solution: Result, ax: Axes | None = None) -> Axes:
    """Draw each step's violation, estimated gap, and objective less the final one.

    The last two are shares of the final objective. Values below rounding are drawn at it.

    Parameters
    ----------
    solution : Solution or ModelResult
        From `AGCG`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import kr_cvx as kr
    >>> kr.plot.convergence(kr.solve(kr.examples.experiment_1())).get_yscale()
    'log'
    """
    history = as_result(solution).history
    if solution.method.startswith("AGCG") and not len(history.objective):
        raise ValueError(f"the solve ended {solution.status!r} before its first step")
    if np.isnan(history.violation).all():
        raise ValueError(
            f"solution comes from {solution.method}, and has no steps to draw; "
            "solve with AGCG, or read solution.certificate"
        )
    ax, size = _style.axes(ax, FIGURE_SIZE), abs(history.objective[-1]) or 1
    # A model may maximise, or start from a point that misses its constraints.
    excess = np.abs(history.objective[:-1] - history.objective[-1]) / size
    for values, label, colour, line in [
        (excess, "relative excess objective", _style.MOVED, "-o"),
        (history.gap / size, "relative gap", _style.REFERENCE, "-s"),
        (history.violation, "violation", _style.FIT, ":."),
    ]:
        dots = 5 if len(history) <= 30 else 0
        ax.semilogy(np.maximum(values, EPS), line, color=colour, markersize=dots, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="step", ylabel="distance from optimality")
    _style.legend(ax)
    return ax


def gap_against_time(comparison: Comparison, ax: Axes | None) -> Axes:
    """The work behind `Comparison.plot`."""
    ax = _style.axes(ax, FIGURE_SIZE)
    colours = _style.MOVED, _style.VANISHED, _style.APPEARED, _style.ACCENT, _style.REFERENCE
    styles = zip(itertools.cycle(colours), itertools.cycle("osD^vP"), strict=False)
    for row, (colour, marker) in zip(comparison, styles, strict=False):
        history = row.solution.history
        is_maximum = isinstance(row.solution.certificate, CertificateOfMaximum)
        size = abs(row.objective + (row.gap if is_maximum else -row.gap)) or 1
        gaps = np.append(np.abs(history.objective[:-1] - row.objective), 0) + row.gap
        times, gaps = np.append(history.time[:-1], row.time), np.maximum(gaps / size, EPS)
        label = _style.literal(row.method)
        ax.loglog(times, gaps, color=colour, marker=marker, markevery=[-1], label=label)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    proven = all(row.solution.certificate.rigorous for row in comparison)
    ax.set(xlabel="time (s)", ylabel=f"{'proven' if proven else 'estimated'} relative gap")
    _style.legend(ax)
    return ax


def singular_values(solution: Solution | Diagnosis, ax: Axes | None = None) -> Axes:
    """Draw the singular values of the active columns, by which `kr_cvx.diagnose` judges B4.

    Parameters
    ----------
    solution : Solution or Diagnosis
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import kr_cvx as kr
    >>> ax = kr.plot.singular_values(kr.solve(kr.examples.experiment_1()))
    >>> len(ax.lines[0].get_ydata())
    30
    """
    values = (solution if isinstance(solution, Diagnosis) else diagnose(solution)).singular_values
    ax, shown = _style.axes(ax, FIGURE_SIZE), np.maximum(values, np.sqrt(EPS))
    rank = np.arange(1, len(values) + 1)
    ax.plot(rank, shown, "o", color=_style.MOVED, markersize=4, label="active columns")
    ax.axhline(SINGULAR, color=_style.VANISHED, linestyle="--", label="B4 fails below")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="number", ylabel="singular value", yscale="log")
    ax.set_ylim(shown.min(initial=SINGULAR) / 4, shown.max(initial=1) * 4)
    _style.legend(ax)
    return ax
