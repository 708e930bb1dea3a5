"""The data, the fit, the reference and the changes, in one picture."""

import numpy as np
from matplotlib.axes import Axes

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._result.core import Result, Scene, as_result
from kr_cvx._util.arrays import Array
from kr_cvx.plot import _plane, _style

MOST_DOTS = 5000  # More data than this are drawn as a line, which Matplotlib can simplify.

Masses = list[tuple[str, Array, Array, str, str]]  # Label, points, signed masses, colour, marker.


def solution(solution: Result, ax: Axes | None = None, *, measure: object = None) -> Axes:
    """Draw the data and the reference, and what moved, appeared and vanished.

    In 1D the fit is drawn too, and masses are stems, to be read on the right-hand axis. In 2D a
    mark's area shows its mass. An operator without sensors, such as `Fourier`, has no data to draw
    in the domain, so only the masses are shown.

    Parameters
    ----------
    solution : Solution or ModelResult
        In 1D or 2D.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure.
    measure : MeasureVariable or str, optional
        Which to draw, if a model has several.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    Images are drawn as ``imshow`` does, with rows running down. The marks' colours are from the
    palette of Okabe and Ito, and each kind also has its own shape. Labels from your files are drawn
    as they stand, never as mathtext.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> kr.plot.solution(kr.solve(kr.examples.experiment_1())).get_xlabel()
    'position'
    """
    scene = drawable_scene(solution, ax, measure)
    if scene.domain.dimension == 1:
        return _on_line(scene, _style.axes(ax))
    return _in_plane(scene, _style.axes(ax, _plane.FIGURE_SIZE))


def drawable_scene(result: Result, ax: object, measure: object) -> Scene:
    """What to draw of a result, if it is in 1D or 2D."""
    if hasattr(ax, "__kr_norm__"):
        raise ValueError(f"ax must be Matplotlib's axes; write measure={ax}")
    scene = as_result(result).__kr_scene__(measure)
    if scene.domain.dimension > 2:
        raise ValueError(
            f"solution is {scene.domain.dimension}D, and only 1D and 2D can be drawn; read "
            "solution.summary(), or draw a projection of solution.diracs and solution.dipoles"
        )
    return scene


def _on_line(scene: Scene, ax: Axes) -> Axes:
    sensors = _sensors(scene.operator)
    # Stems are as tall as the peaks that they make, so both share the axes and zoom together.
    height = 1.0 if sensors is None else _draw_curves(ax, scene, sensors)
    for label, points, mass, colour, marker in masses(
        scene.account.diracs, scene.account.reference
    ):
        x, top = points[:, 0], height * mass
        ax.vlines(x, 0, top, color=colour, linewidth=1.2, zorder=3)
        ax.plot(x, top, marker, color=colour, markersize=5, label=label, zorder=3)
    _draw_moves(ax, scene.account.dipoles, height)
    ax.axhline(0, color=_style.DATA, linewidth=0.6, zorder=0)
    ax.update_datalim([(scene.domain.lower[0], 0), (scene.domain.upper[0], 0)])
    ax.margins(x=0.02)
    ax.set(xlabel="position", ylabel="mass" if sensors is None else "data")
    if sensors is not None:
        scale = (lambda top: np.divide(top, height), lambda mass: np.multiply(mass, height))
        ax.secondary_yaxis("right", functions=scale).set_ylabel("mass")
    _style.legend(ax)
    return ax


def _draw_curves(ax: Axes, scene: Scene, sensors: Array) -> float:
    """Draw the data and the fit. Returns the height of a unit mass's peak."""
    assert scene.operator is not None
    order = np.argsort(sensors[:, 0], kind="stable")
    x, size = sensors[order, 0], float(np.clip(80 / np.sqrt(len(order)), 3.5, 10))
    if scene.data is not None:
        style, data = "." if len(x) <= MOST_DOTS else "-", scene.data[order]
        ax.plot(x, data, style, color=_style.DATA, markersize=size, markeredgewidth=0, label="data")
    ax.plot(x, scene.fitted[order], color=_style.FIT, linewidth=0.9, label="fit")
    middle = sensors[order[len(order) // 2]][None]
    return float(abs(linear_map(scene.operator).respond(middle, 0).matrix()).max()) or 1.0


def _draw_moves(ax: Axes, dipoles: Dipoles, height: float) -> None:
    """Each move is an arrow from its source to the top of a stem at its target."""
    if not len(dipoles):
        return
    source, target, top = dipoles.source[:, 0], dipoles.target[:, 0], height * dipoles.mass
    ax.vlines(target, 0, top, color=_style.MOVED, linewidth=1.2, zorder=3)
    ax.vlines(source, 0, top, color=_style.MOVED, linewidth=0.8, linestyle=":", zorder=2)
    ax.hlines(top, source, target, color=_style.MOVED, linewidth=1.2, zorder=4)
    for marker, chosen in (("<", target < source), (">", target > source)):
        if chosen.any():
            x, y = target[chosen], top[chosen]
            ax.plot(x, y, marker, color=_style.MOVED, markersize=5, label="moved", zorder=4)


def _in_plane(scene: Scene, ax: Axes) -> Axes:
    plane = _plane.Plane(ax, scene)
    _draw_picture(plane)
    draw_changes(
        plane, masses(scene.account.diracs, scene.account.reference), scene.account.dipoles
    )
    return plane.frame()


def draw_changes(plane: _plane.Plane, kinds: Masses, dipoles: Dipoles) -> None:
    """Marks whose areas show the masses, and arrows that are the fainter the less they carry."""
    ax = plane.ax
    heaviest = np.abs(np.concatenate([dipoles.mass, *(kind[2] for kind in kinds), [0]])).max() or 1
    # Marks shrink in a crowd, so that they leave the picture visible.
    largest = np.clip(6000 / (1 + sum(len(kind[2]) for kind in kinds)), 8, 80)
    for label, points, mass, colour, marker in kinds:
        area = largest * (0.08 + np.abs(mass) / heaviest)
        fill = "none" if label == "reference" else colour
        x, y = plane.xy(points)
        ax.scatter(x, y, area, marker=marker, facecolors=fill, edgecolors=colour, label=label)
    if len(dipoles):
        opacity = 0.25 + 0.75 * np.sqrt(dipoles.mass / dipoles.mass.max())
        # A white rim sets an arrow off from a dark spot.
        rim = {"edgecolor": "white", "linewidth": 0.4, "width": 0.028}
        plane.arrows(dipoles.source, dipoles.target, color=_style.MOVED, alpha=opacity, **rim)
        ax.plot([], [], ">-", color=_style.MOVED, markersize=5, label="moved")


def _draw_picture(plane: _plane.Plane) -> None:
    """The data in greys, the brightest well short of black, so that marks show on them."""
    operator, label = plane.scene.operator, "fit" if plane.scene.data is None else "data"
    data = plane.scene.fitted if plane.scene.data is None else plane.scene.data
    greys = {"cmap": _style.GREYS, "zorder": 0}
    if isinstance(operator, ImageConvolution):
        box = operator.domain
        picture = plane.field(data.reshape(operator.shape), box.lower, box.upper, **greys)
    elif isinstance(operator, Convolution):
        area = np.clip(6e4 / operator.size, 1, 120)
        x, y = plane.xy(operator.sensors)
        picture = plane.ax.scatter(x, y, area, data.ravel(), linewidths=0, **greys)  # type: ignore[arg-type]
    else:
        return
    _style.colourbar(plane.ax, picture, label)


def _sensors(operator: Operator | None) -> Array | None:
    """Where on the line the data were measured, shape (m, 1), if anywhere."""
    if isinstance(operator, ImageConvolution):
        return np.arange(float(operator.size))[:, None]
    return operator.sensors if isinstance(operator, Convolution) else None


def masses(diracs: Measure, reference: Measure | None = None) -> Masses:
    """Each kind of point mass that occurs."""
    reference = Measure.empty() if reference is None else reference
    gained, lost = diracs.weights > 0, diracs.weights < 0
    kinds = [
        ("reference", reference.points, reference.weights, _style.REFERENCE, "o"),
        ("appeared", diracs.points[gained], diracs.weights[gained], _style.APPEARED, "P"),
        ("vanished", diracs.points[lost], diracs.weights[lost], _style.VANISHED, "X"),
    ]
    return [kind for kind in kinds if len(kind[2])]
