"""The dual function q, and the ratio Ψ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path

from kr_cvx._pricing.scan import Lattice
from kr_cvx._result.core import Result, Scene
from kr_cvx._result.solution import Solution, as_solution
from kr_cvx._util.arrays import Array
from kr_cvx._util.limits import check_size
from kr_cvx.plot import _plane, _style
from kr_cvx.plot._solution import draw_changes, drawable_scene, masses

MOST_SHIFTS = 100  # Rows of the picture of Ψ, on either side of zero.
SIGNED_COLOURS = {"cmap": _style.DIVERGING, "vmin": -1, "vmax": 1}


def dual(
    solution: Result,
    ax: Axes | None = None,
    *,
    second_derivative: bool = True,
    measure: object = None,
) -> Axes:
    """Draw q/α, which is 1 where mass appears and, in the signed model, −1 where it vanishes.

    In a model, q counts in units of what the norm costs. If that is nothing, or there is no norm,
    q itself is drawn, which is then zero at the measure's points.

    Parameters
    ----------
    solution : Solution or ModelResult
        In 1D or 2D.
    ax : matplotlib.axes.Axes, optional
    second_derivative : bool
        In 1D, whether to add q″/α on a right-hand axis. B3 asks that it be non-zero at each Dirac.
    measure : MeasureVariable or str, optional
        Which to draw, if a model has several.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    A colour bar has a pointed end where values pass it, as −q/α may in the non-negative model.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> kr.plot.dual(kr.solve(kr.examples.experiment_1())).get_ylabel()
    'q / α'
    """
    scene = drawable_scene(solution, ax, measure)
    if scene.domain.dimension == 2:
        return _dual_in_plane(scene, ax)
    lattice, q = _sampled(scene, least=2000, density=8)
    unit, name = _unit(scene, q)
    account = scene.account
    x = lattice.axes[0]
    ax = _style.axes(ax)
    ax.plot(x, q / unit, color=_style.FIT, linewidth=1.1, label=f"q{name}")
    for bound in scene.pricing.signs if name else (0,):
        ax.axhline(bound, color=_style.DATA, linewidth=0.8, linestyle="--", zorder=0)
    marks = [(label, at, colour, shape) for label, at, _, colour, shape in masses(account.diracs)]
    if len(account.dipoles):
        ends = np.vstack([account.dipoles.source, account.dipoles.target])
        marks.append(("ends of moves", ends, _style.MOVED, "o"))
    for label, at, colour, shape in marks:
        ax.plot(at[:, 0], scene.dual(at) / unit, shape, color=colour, markersize=5, label=label)
    ax.set(xlabel="position", ylabel=f"q{name}")
    ax.margins(x=0.02)
    _style.legend(ax, *([_draw_bend(scene, ax, x, unit, f"q″{name}")] if second_derivative else []))
    return ax


def _unit(scene: Scene, q: Array, negligible: float = 1e-6) -> tuple[float, str]:
    """What q is divided by, and how a label says so."""
    price = scene.account.price
    unit = price * scene.pricing.cost.alpha
    if price != 1 and unit <= negligible * np.abs(q).max():
        return 1.0, ""
    return unit or 1.0, " / α" if np.isclose(price, 1) else " / τα"


def _draw_bend(scene: Scene, ax: Axes, x: Array, unit: float, label: str) -> Axes:
    def bend(points: Array) -> Array:
        return scene.dual(points.reshape(-1, 1), 2).ravel() / unit

    twin = ax.twinx()
    at = scene.account.diracs.points.ravel()
    twin.plot(x, bend(x), color=_style.ACCENT, linewidth=0.8, label=label)
    twin.plot(at, bend(at), ".", color=_style.ACCENT, markersize=5)
    twin.set_ylabel(label)
    # Both axes have their zero at the same height, and q is drawn on top.
    for each in (ax, twin):
        extent = np.abs(each.get_ylim()).max()
        each.set_ylim(-extent, extent)
    twin.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    ax.figure.sca(ax)  # Or pyplot would go on in the twin.
    return twin


def _dual_in_plane(scene: Scene, ax: Axes | None) -> Axes:
    lattice, q = _sampled(scene, least=200, density=2)
    unit, name = _unit(scene, q)
    top = 1 if name else np.abs(q).max() or 1
    plane = _plane.Plane(_style.axes(ax, _plane.FIGURE_SIZE), scene)
    corners = scene.domain.lower - lattice.spacing / 2, scene.domain.upper + lattice.spacing / 2
    picture = plane.field(q / unit, *corners, cmap=_style.DIVERGING, vmin=-top, vmax=top)
    if not scene.pricing.boundary.fills_box:
        plane.ax.images[-1].set_clip_path(Path(plane.outline, closed=True), plane.ax.transData)
    _style.colourbar(plane.ax, picture, f"q{name}")
    draw_changes(plane, masses(scene.account.diracs), scene.account.dipoles)
    return plane.frame()


def psi(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw Ψ(x, y) = (q(x) − q(y)) / (β + |x − y|^p) against the source y and the shift x − y.

    At a signed optimum Ψ is at most 1, and is 1 at the dipoles, which are marked. The non-negative
    model may leave it above 1.

    Parameters
    ----------
    solution : Solution
        In 1D.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import kr_cvx as kr
    >>> kr.plot.psi(kr.solve(kr.examples.experiment_1())).get_ylabel()
    'shift x − y'
    """
    scene = drawable_scene(as_solution(solution), ax, None)
    if scene.domain.dimension != 1:
        raise ValueError("solution is 2D, where psi has four arguments; draw q with plot.dual")
    problem, (lattice, q) = solution.problem, _sampled(scene, least=1500, density=6)
    norm, y, spacing = problem.norm, lattice.axes[0], float(lattice.spacing[0])
    longest = min(max(1.1 * norm.reach, 3 * scene.account.resolution[0]), y[-1] - y[0])
    stride = int(np.ceil(longest / spacing / MOST_SHIFTS))
    count = int(longest / spacing / stride)
    steps = stride * np.arange(-count, count + 1)[:, None]
    check_size("array_bytes", 32 * len(steps) * len(y), "the picture of Ψ", "solve a shorter range")
    target = np.arange(len(y)) + steps
    costs = norm.cost(np.abs(steps) * spacing)
    ratio = (q.take(target, mode="clip") - q) / np.where(costs > 0, costs, np.inf)
    ratio[(target < 0) | (target >= len(y))] = np.nan
    ax, top = _style.axes(ax), (count + 0.5) * stride * spacing
    extent = (y[0] - spacing / 2, y[-1] + spacing / 2, -top, top)
    picture = ax.imshow(ratio, extent=extent, origin="lower", aspect="auto", **SIGNED_COLOURS)  # type: ignore[arg-type]
    _style.colourbar(ax, picture, "Ψ")
    if len(dipoles := solution.dipoles):
        source, shift = dipoles.source[:, 0], (dipoles.target - dipoles.source)[:, 0]
        ax.plot(source, shift, "o", color=_style.MOVED, markeredgecolor="white", label="dipoles")
    for reach in (norm.reach, -norm.reach) if 0 < norm.reach < top else ():
        ax.axhline(reach, color=_style.FIT, linewidth=0.8, linestyle="--", label="reach")
    ax.set(xlabel="source y", ylabel="shift x − y")
    _style.legend(ax)
    return ax


def _sampled(scene: Scene, least: int, density: float) -> tuple[Lattice, Array]:
    """q at `density` nodes to a resolution, or more until the longest axis has `least`."""
    widths = (scene.domain.upper - scene.domain.lower) / scene.account.resolution
    density = max(density, least / widths.max())
    # A formula's narrowest feature may be far below what a figure can show.
    while (
        scene.pricing.operator.has_formula and Lattice.counts(scene.pricing, density).prod() > 2**20
    ):
        density /= 2
    lattice = Lattice.over(scene.pricing, density)
    return lattice, lattice.sample(scene.account.u)
