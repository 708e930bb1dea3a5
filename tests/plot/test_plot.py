"""Figures show the solution's own numbers, on the axes given, with nothing hidden or cut off."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import kr_cvx as kr
from kr_cvx import plot
from kr_cvx.plot._files import figure_file
from kr_cvx.plot._style import literal

BEFORE, AFTER = [[4.0, 5.0], [9.0, 17.0]], [[5.0, 6.5], [3.0, 15.0]]


def problem_in_plane(operator):
    loss = kr.LeastSquares(operator(kr.Measure(AFTER, [1, 1])), 3000)
    box, reference = kr.Box([-0.5, -0.5], [11.5, 20.5]), kr.Measure(BEFORE, [1, 1])
    return kr.Problem(operator, loss, kr.KRNorm(1.5, 0.2), box, reference, nonnegative=True)


def problem_on_line(operator, loss=lambda data: kr.LeastSquares(data, 10), lines=(5, 10)):
    data, reference = operator(kr.Measure([5.5, 15], [9, 6])), kr.Measure(lines, [9] * len(lines))
    norm, box = kr.KRNorm(1, 0.2), kr.Box(0, 20)
    return kr.Problem(operator, loss(data), norm, box, reference, nonnegative=True)


BLUR = kr.Convolution(kr.Gaussian(0.5), np.linspace(20, 0, 81))
SENSORS = np.random.default_rng(0).uniform(0, [11, 20], (300, 2))
PROBLEMS = {
    "heat": kr.examples.experiment_1,
    "lines": lambda: problem_on_line(BLUR),
    "counts": lambda: problem_on_line(BLUR, lambda data: kr.Poisson(data + 4, 4, gamma=30)),
    "waves": lambda: problem_on_line(kr.Fourier.low_pass(12, period=21)),
    "pixels": lambda: problem_on_line(kr.ImageConvolution(kr.Gaussian(1), (21,))),
    "nothing": lambda: problem_on_line(BLUR, lambda data: kr.LeastSquares(0 * data), lines=()),
    "image": lambda: problem_in_plane(kr.ImageConvolution(kr.Gaussian(1), (12, 21))),
    "scattered": lambda: problem_in_plane(kr.Convolution(kr.Gaussian(1), SENSORS)),
}
EVERY = [plot.solution, plot.dual, plot.psi, plot.convergence, plot.singular_values]


@cache
def solved(name):
    return kr.solve(PROBLEMS[name](), kr.AGCG(1e-10, proof=False))


def new_axes():
    figure = Figure((7, 4.5), dpi=50, layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def curve(ax, label):
    """The points of all lines with this label, shape (n, 2)."""
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_label() == label])


def pixel_centres(picture):
    left, right, bottom, top = picture.get_extent()
    rows, columns = picture.get_array().shape
    across = left + (np.arange(columns) + 0.5) * (right - left) / columns
    return np.meshgrid(across, bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows)


@pytest.mark.parametrize(
    ("function", "name"),
    [(function, name) for function in EVERY for name in ("heat", "nothing")]
    + [(plot.solution, name) for name in ("waves", "pixels", "image", "scattered")]
    + [(plot.dual, "image")],
)
def test_axes_are_returned_labelled_with_a_legend_clear_of_data_and_title(function, name):
    ax = new_axes()
    assert function(solved(name), ax=ax) is ax
    title = ax.set_title("A title that is long enough to reach over the legend")
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert not box.overlaps(ax.get_window_extent())
    assert not box.overlaps(title.get_window_extent())
    assert page.contains(*box.min)
    assert page.contains(*box.max)


def test_without_axes_each_call_opens_a_figure_and_leaves_its_axes_current():
    first, second = solved("lines").plot(), plot.dual(solved("lines"))
    assert first.figure is not second.figure
    assert pyplot.gca() is second
    pyplot.close("all")


def test_stems_are_as_tall_as_the_peaks_of_their_masses():
    solution = solved("lines")
    ax, height = plot.solution(solution, new_axes()), 1 / (0.5 * np.sqrt(2 * np.pi))
    diracs, dipoles = solution.diracs, solution.dipoles
    spots = np.column_stack([diracs.points, height * diracs.weights])
    assert curve(ax, "reference") == pytest.approx(np.array([[5, 9 * height], [10, 9 * height]]))
    assert curve(ax, "appeared") == pytest.approx(spots[diracs.weights > 0])
    assert curve(ax, "vanished") == pytest.approx(spots[diracs.weights < 0])
    moved = np.column_stack([dipoles.target, height * dipoles.mass])
    assert np.sort(curve(ax, "moved"), axis=0) == pytest.approx(np.sort(moved, axis=0))
    data = np.column_stack([BLUR.sensors, solution.problem.loss.data])
    assert curve(ax, "data") == pytest.approx(data[::-1])


def test_the_fit_of_counts_includes_their_level():
    assert curve(plot.solution(solved("counts"), new_axes()), "fit")[0, 1] == pytest.approx(4)


@pytest.mark.parametrize(("name", "order"), [("image", [1, 0]), ("scattered", [0, 1])])
def test_arrows_run_from_sources_to_targets_and_rows_run_down(name, order):
    solution = solved(name)
    ax, dipoles = plot.solution(solution, new_axes()), solution.dipoles
    (arrows,) = (each for each in ax.collections if isinstance(each, Quiver))
    assert arrows.get_offsets() == pytest.approx(dipoles.source[:, order])
    assert arrows.XY + np.c_[arrows.U, arrows.V] == pytest.approx(dipoles.target[:, order])
    assert ax.yaxis_inverted() == (name == "image")


def test_an_images_pixels_lie_at_their_coordinates():
    (picture,) = plot.solution(solved("image"), new_axes()).images
    column, row = pixel_centres(picture)
    brightest = picture.get_array().argmax()
    assert (row.flat[brightest], column.flat[brightest]) == pytest.approx(AFTER[1])


def test_the_dual_curve_touches_one_at_the_diracs_and_comes_with_its_second_derivative():
    ax = plot.dual(solved("heat"), new_axes())
    x, q = curve(ax, "q / α").T
    assert q == pytest.approx(solved("heat").dual(x) / 0.9)
    assert curve(ax, "appeared")[:, 1] == pytest.approx(np.ones(26))
    bend = curve(ax.figure.axes[1], "q″ / α")[1:-1, 1]
    assert bend == pytest.approx(np.diff(q, 2) / (x[1] - x[0]) ** 2, abs=0.01)
    assert len(plot.dual(solved("heat"), new_axes(), second_derivative=False).figure.axes) == 1


@pytest.mark.parametrize(("name", "order"), [("image", [1, 0]), ("scattered", [0, 1])])
def test_each_pixel_of_the_dual_picture_shows_q_at_its_centre(name, order):
    (picture,) = plot.dual(solved(name), new_axes()).images
    points = np.stack(pixel_centres(picture), axis=-1)[::7, ::7, order].reshape(-1, 2)
    shown = picture.get_array().data[::7, ::7].ravel()
    assert shown == pytest.approx(solved(name).dual(points) / 1.5, abs=1e-9)


def test_each_pixel_of_psi_shows_its_source_and_shift():
    solution = solved("heat")
    ax = plot.psi(solution, new_axes())
    (picture,) = ax.images
    y, shift = (each[::5, ::9] for each in pixel_centres(picture))
    shown = picture.get_array()[::5, ::9]
    assert (np.abs(y + shift - 10)[shown.mask] > 10).all()
    y, shift = y[~shown.mask], shift[~shown.mask]
    expected = (solution.dual(y + shift) - solution.dual(y)) / (0.4 + np.abs(shift))
    assert shown.compressed() == pytest.approx(expected, abs=1e-9)
    assert np.abs(curve(ax, "dipoles")[:, 1]) == pytest.approx([0.514689] * 4, abs=1e-6)


def test_a_colour_bar_is_pointed_only_if_values_pass_its_ends():
    nonnegative = kr.solve(replace(kr.examples.experiment_1(), nonnegative=True))
    bars = [plot.psi(each, new_axes()).images[0].colorbar for each in (solved("heat"), nonnegative)]
    assert [bar.extend for bar in bars] == ["neither", "both"]


def test_convergence_shows_the_history():
    solution = kr.solve(PROBLEMS["lines"](), kr.AGCG.paper(1e-3))
    ax, history = plot.convergence(solution, new_axes()), solution.history
    assert curve(ax, "violation")[:-1, 1] == pytest.approx(history.violation[:-1])
    excess = history.objective[:-1] / solution.objective - 1
    assert curve(ax, "relative excess objective")[:, 1] == pytest.approx(excess)


def test_singular_values_come_from_a_diagnosis_or_a_solution():
    diagnosis = kr.diagnose(solved("lines"))
    for source in (diagnosis, solved("lines")):
        shown = curve(plot.singular_values(source, new_axes()), "active columns")[:, 1]
        assert shown == pytest.approx(diagnosis.singular_values)


def test_what_cannot_be_drawn_is_refused_with_a_way_out():
    open_before = pyplot.get_fignums()
    voxels = kr.ImageConvolution(kr.Gaussian(1), (3, 3, 3))
    loss = kr.LeastSquares(np.zeros(voxels.shape))
    cube = kr.solve(kr.Problem(voxels, loss, kr.KRNorm(1, 1), voxels.domain))
    for function, argument, message in [
        (plot.solution, cube, "only 1D and 2D"),
        (plot.dual, cube, "only 1D and 2D"),
        (plot.psi, solved("image"), "draw q with plot.dual"),
        (plot.convergence, kr.solve(PROBLEMS["lines"](), kr.Grid(11)), "solve with AGCG"),
        *[(function, cube.problem, "solution must be a Solution") for function in EVERY],
    ]:
        with pytest.raises(ValueError, match=message):
            function(argument)
    with pytest.raises(ValueError, match="ax must be one Matplotlib Axes"):
        plot.solution(solved("lines"), Figure())
    assert pyplot.get_fignums() == open_before


@pytest.mark.parametrize("label", [r"$\nosuch$", "price in $, or $", "_hidden", r"\$a^2\$", "a_b"])
def test_a_users_label_stays_text(label, tmp_path):
    with pyplot.rc_context({"svg.fonttype": "none"}), figure_file(tmp_path / "a.svg") as ax:
        ax.plot([0, 1], label=literal(label))
        ax.legend()
    assert f"{label}</text>" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_figures_format_follows_its_suffix(tmp_path):
    for name, start in [("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")]:
        with figure_file(tmp_path / name, (1, 1)):
            pass
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(ValueError, match=r"one of \.png"), figure_file(tmp_path / "a.docx"):
        pass


def test_matplotlib_loads_on_first_use():
    code = (
        "import sys, kr_cvx; assert 'matplotlib' not in sys.modules; kr_cvx.plot.dual; "
        "assert 'matplotlib' in sys.modules and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
