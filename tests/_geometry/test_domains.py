"""Balls, polytopes and the user's own domains, against geometry and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

import kr_cvx as kr
from kr_cvx._geometry.boundary import Boundary, pressures
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.series import Patches
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.cuts import CutCells

TRIANGLE = np.array([[0, 0], [6, 1], [2, 5.0]])
NORM = kr.KRNorm(1, 0.1)
SENSORS = lattice([np.linspace(-1, 7, 9)] * 2)


def turned(points, angle):
    turn = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2]
    return np.asarray(points) @ turn.T + np.array([40, -7]) * angle


def sources(domain, angle=0.0, nonnegative=False):
    """One source has moved, and two have appeared outside the domain."""
    blur = kr.Convolution(kr.Gaussian(1), turned(SENSORS, angle))
    truth = kr.Measure(turned([[3.4, 2.5], [-0.3, -0.4], [5.3, 4.4]], angle), [2, 1, 1.5])
    before = kr.Measure(turned([[3, 2]], angle), [2])
    return kr.Problem(
        blur, kr.LeastSquares(blur(truth), 300), NORM, domain, before, None, nonnegative
    )


class Ellipse:
    dimension, axes = 2, np.array([3.0, 1.5])
    lower, upper = 2.5 - axes, 2.5 + axes

    def contains(self, points):
        return (((points - 2.5) / self.axes) ** 2).sum(axis=1) <= 1 + 1e-14

    def project(self, points):
        z, t = points - 2.5, np.zeros((*points.shape[:-1], 1))
        for _ in range(40):
            terms = (self.axes * z / (self.axes**2 + t)) ** 2
            slope = 2 * (terms / (self.axes**2 + t)).sum(-1, keepdims=True) + 1e-300
            t += np.maximum(terms.sum(-1, keepdims=True) - 1, 0) / slope
        return np.where(t > 0, 2.5 + z * self.axes**2 / (self.axes**2 + t), points)

    def walls(self, points):
        z = points - 2.5 + 1e-100
        g, gradient = ((z / self.axes) ** 2).sum(1, keepdims=True) - 1, 2 * z / self.axes**2
        size = np.linalg.norm(gradient, axis=1, keepdims=True)
        return (
            -g / size,
            (gradient / size)[:, None],
            np.diag(2 / self.axes**2) / size[..., None, None],
        )


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_no_vertex_lies_beyond_the_plane_through_a_projection(d, shift):
    rng = np.random.default_rng(d)
    for count in (d + 1, d + 3, 40):
        domain = kr.Polytope(shift + rng.normal(size=(count, d)))
        points = shift + 3 * rng.normal(size=(300, d))
        nearest = domain.project(points)
        heights = np.einsum("ni,nvi->nv", points - nearest, domain.vertices - nearest[:, None])
        assert domain.contains(nearest).all()
        assert heights.max() <= 1e-12 + 1e-14 * shift
        assert np.array_equal(domain.project(nearest), nearest)


def test_the_walls_hold_a_force_as_non_negative_least_squares_says():
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(200, 5, 3)) + np.array([0, 0, 2])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    forces = rng.normal(size=(200, 3))
    left = forces - np.einsum("nk,nki->ni", pressures(normals, forces), normals)
    expected = [nnls(each.T, force)[1] for each, force in zip(normals, forces, strict=True)]
    assert np.linalg.norm(left, axis=1) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    "domain",
    [lambda a: kr.Ball(turned([2.5, 2.5], a), 3), lambda a: kr.Polytope(turned(TRIANGLE, a))],
)
def test_turning_and_shifting_a_problem_leaves_its_optimum(domain, nonnegative):
    first, second = (kr.solve(sources(domain(a), a, nonnegative)) for a in (0, 0.7))
    assert first.proven
    assert second.proven
    assert second.objective == pytest.approx(first.objective, abs=1e-8)
    assert (first.problem.domain.walls(first.measure.points)[0] < 1e-12).any()


@pytest.mark.parametrize("angle", [0, 0.4])
def test_a_polytope_that_is_a_box_gives_the_boxs_answer(angle):
    box = kr.solve(sources(kr.Box([0, 0], [5, 4])))
    same = kr.solve(sources(kr.Polytope(turned(lattice([[0, 5], [0, 4]]), angle)), angle))
    assert same.proven
    assert same.objective == pytest.approx(box.objective, abs=1e-8)


@pytest.mark.parametrize("domain", [kr.Ball(10, 10), kr.Polytope([20, 3, 0])])
def test_an_interval_is_the_same_in_every_guise(domain):
    solution = kr.solve(replace(kr.examples.experiment_1(), domain=domain))
    assert solution.proven
    assert solution.objective == pytest.approx(25.24818994779, rel=1e-10)


CUBE = lattice([[0, 1.0]] * 3) @ Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()
HEXAGON = 2 * np.transpose([f(np.arange(6) * np.pi / 3 + 0.1) for f in (np.cos, np.sin)])


@pytest.mark.parametrize(
    ("domain", "sensor", "nearest"),
    [
        (kr.Ball([0, 0], 2), [1.8, 2.4], [1.2, 1.6]),
        (kr.Ball([0, 0, 0], 0.9), [0.5, 1, 1], [0.3, 0.6, 0.6]),
        (kr.Polytope(HEXAGON), 1.4 * HEXAGON[1], HEXAGON[1]),
        (kr.Polytope(HEXAGON), 0.7 * HEXAGON[:2].sum(0), HEXAGON[:2].mean(0)),
        (kr.Polytope(CUBE), 1.5 * CUBE[7], CUBE[7]),
        (kr.Polytope(CUBE), 1.5 * CUBE[6] + 0.3 * CUBE[1], CUBE[6] + 0.3 * CUBE[1]),
        (kr.Polytope(CUBE), 1.5 * CUBE[4] + 0.3 * CUBE[3], CUBE[4] + 0.3 * CUBE[3]),
    ],
)
def test_mass_appears_at_the_point_nearest_to_a_sensor_outside(domain, sensor, nearest):
    """With k the response there, min (k·m − 1)²·γ/2 + m is 1/k − 1/(2γk²)."""
    blur = kr.Convolution(kr.Gaussian(1), [sensor])
    problem = kr.Problem(blur, kr.LeastSquares([1], 100), kr.KRNorm(1, 0.5), domain)
    solution, (k,) = kr.solve(problem, kr.AGCG(proof=True)), blur(kr.Measure([nearest], [1]))
    assert solution.proven
    assert solution.objective == pytest.approx(1 / k - 1 / (200 * k**2), rel=1e-10)
    assert solution.measure.points == pytest.approx(np.array([nearest]), abs=1e-5)


def test_a_curved_wall_makes_a_maximum_as_curved_as_it_is():
    """Along a circle of radius R, log q bends by D/R, for a sensor D from the centre."""
    blur = kr.Convolution(kr.Gaussian(1), [[1.8, 2.4]])
    problem = kr.Problem(blur, kr.LeastSquares([1], 100), kr.KRNorm(1, 1.5), kr.Ball([0, 0], 2))
    diagnosis = kr.diagnose(kr.solve(problem))
    assert diagnosis["B3"].margin == pytest.approx(3 / 2, rel=1e-6)
    assert "lies on a wall" in diagnosis["B2"].reason
    assert diagnosis.unique


def test_the_users_own_domain_is_proven_between_the_polygons_in_and_around_it():
    angles = np.arange(200) * 2 * np.pi / 200
    rim = Ellipse.axes * np.transpose([np.cos(angles), np.sin(angles)])
    inner, own, outer = (
        kr.solve(sources(domain, nonnegative=True))
        for domain in (
            kr.Polytope(2.5 + rim),
            Ellipse(),
            kr.Polytope(2.5 + rim / np.cos(np.pi / 200)),
        )
    )
    assert own.proven
    assert inner.proven
    assert outer.objective < own.objective < inner.objective < 1.001 * outer.objective


def test_a_function_is_not_called_far_outside_its_domain():
    def responses(points):
        assert np.linalg.norm(points - 2.5, axis=1).max() < 3.02
        return blur.derivatives(points, 0)[0]

    problem = sources(kr.Ball([2.5, 2.5], 3), nonnegative=True)
    blur, own = problem.operator, kr.FunctionOperator(responses, len(SENSORS), 1, 2)
    expected = kr.solve(problem).objective
    assert kr.solve(replace(problem, operator=own)).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("domain", [kr.Ball([2.5, 2.5], 3), kr.Polytope(TRIANGLE)])
def test_a_grid_has_nodes_all_along_the_boundary_and_converges_like_h_squared(domain):
    problem = sources(domain, nonnegative=True)
    nodes = kr.Grid(13).nodes(problem)
    on_wall = nodes[domain.walls(nodes)[0].min(axis=1) < 1e-12]
    rim = domain.project(2.5 + 6 * np.array([[np.cos(a), np.sin(a)] for a in range(100)]))
    assert domain.contains(nodes).all()
    assert np.linalg.norm(rim[:, None] - on_wall, axis=2).min(axis=1).max() < 0.3
    coarse, fine = (kr.solve(problem, kr.Grid(n)).objective for n in (8, 43))
    best = kr.solve(problem).objective
    assert 0 < fine - best < (coarse - best) / 10


def test_a_figure_shows_the_outline_and_q_only_inside_it():
    ax = kr.plot.dual(kr.solve(sources(kr.Polytope(TRIANGLE), nonnegative=True)))
    outline = max((line.get_xydata() for line in ax.lines), key=len)
    assert np.linalg.norm(TRIANGLE[:, None] - outline, axis=2).min(axis=1).max() == 0
    clip = ax.images[0].get_clip_path().get_fully_transformed_path()
    assert clip.contains_points(ax.transData.transform([[3, 2], [5, 4]])).tolist() == [True, False]


class Dented(Ellipse):
    def walls(self, points):
        depths, normals, curvatures = super().walls(points)
        return depths - 0.1, normals, curvatures


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kr.Polytope([[0, 0], [1, 1], [3, 3]]), "flat"),
        (lambda: kr.Polytope([[0, 0], [1, 0.1], [3, 0.3 + 1e-13]]), "flat"),
        (lambda: kr.Polytope([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]]), "no volume"),
        (lambda: kr.Polytope([2, 2]), "no length"),
        (lambda: kr.Polytope([]), "flat"),
        (lambda: kr.Polytope(np.eye(5)), "at most 3"),
        (lambda: kr.Polytope([[0, 0], [1, np.nan], [0, 1]]), "NaN"),
        (lambda: kr.Ball([0, 0], 0), "radius must be positive"),
        (lambda: kr.Ball([1e9, 0], 1e-6), "lost in the rounding"),
        (lambda: kr.Ball([[0, 0]], 1), "one point"),
        (
            lambda: sources(kr.Ball([0, 0], 3.5)),
            r"reference has 1 point\(s\) outside the domain Ball",
        ),
        (lambda: sources(Dented()), "one of its `walls` cuts into it"),
    ],
)
def test_a_bad_domain_gets_a_clear_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def on_a_sphere(count, d):
    points = np.random.default_rng(d).normal(size=(count, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def regular_polygon(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("vertices", "inradius"),
    [(on_a_sphere(10_000, 3), 0.995), (regular_polygon(100_000), np.cos(np.pi / 100_000))],
    ids=["sphere", "polygon"],
)
def test_a_polytope_of_very_many_vertices_lies_between_its_two_balls(vertices, inradius):
    polytope = kr.Polytope(vertices)
    d = polytope.dimension
    ways = on_a_sphere(50, d)[::-1]
    assert len(polytope.vertices) == len(vertices)
    assert polytope.contains(vertices[::97]).all()
    assert polytope.contains(ways * inradius).all()
    assert not polytope.contains(ways * (1 + 1e-12)).any()
    # No vertex lies beyond the plane through a nearest point.
    nearest = polytope.project(2 * ways)
    away = 2 * ways - nearest
    assert polytope.contains(nearest).all()
    assert ((vertices @ away.T).max(axis=0) <= np.vecdot(away, nearest) + 1e-7).all()


def test_a_grid_on_a_fine_polygon_has_its_vertices_and_the_nodes_inside():
    polygon = kr.Polytope([3, 2] + 2.5 * regular_polygon(5000))
    nodes = kr.Grid(5).nodes(sources(polygon))
    inside = lattice([[1.75, 3, 4.25], [0.75, 2, 3.25]])
    assert set(map(tuple, nodes)) == set(map(tuple, np.vstack([polygon.vertices, inside])))


def test_atoms_stop_at_kinks_and_at_the_walls_of_a_fine_polygon():
    axis = np.linspace(0, 6, 9)
    smooth = sources(kr.Polytope([3, 3] + 2.5 * regular_polygon(200)), nonnegative=True)
    values = smooth.operator.derivatives(lattice([axis, axis]), 0)[0].reshape(9, 9, -1)
    problem = replace(smooth, operator=kr.SplineOperator([axis, axis], values, degree=1))
    solution = kr.solve(problem)
    grid = kr.Grid(points=np.vstack([kr.Grid(15).nodes(problem), solution.measure.points]))
    assert solution.proven
    assert kr.solve(problem, grid).objective == pytest.approx(solution.objective, rel=1e-7)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("squeeze", [1, 1e-6])
def test_each_wall_of_a_polytope_touches_a_vertex_and_cuts_off_none(d, squeeze):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    polytope = kr.Polytope(on_a_sphere(400, d) * np.append(np.ones(d - 1), squeeze) @ turn)
    assert polytope.contains(polytope.vertices).all()
    assert polytope.walls(polytope.vertices)[0].min(axis=0) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_optimum_on_a_fine_polygon_lies_between_those_on_its_two_discs(nonnegative):
    count = 5000
    polygon = kr.Polytope([3, 2] + 2.5 * regular_polygon(count))
    discs = [kr.Ball([3, 2], 2.5 * share) for share in (1, np.cos(np.pi / count))]
    solution = kr.solve(sources(polygon, nonnegative=nonnegative))
    least, most = (kr.solve(sources(disc, nonnegative=nonnegative)).objective for disc in discs)
    assert solution.proven
    assert least * (1 - 1e-8) <= solution.objective <= most * (1 + 1e-8)


@pytest.mark.parametrize("d", [2, 3])
def test_a_cell_is_judged_alike_by_its_near_walls_and_by_all(d, monkeypatch):
    boundary = Boundary(kr.Polytope(on_a_sphere(300, d)))
    half = np.array([0.004, 0.001, 0.002][:d])
    centres = on_a_sphere(200, d) * np.linspace(0.96, 1.01, 200)[:, None]

    def judged(centre):
        patches = Patches(np.zeros((1, *[3] * d)), np.zeros(1))
        cells = Cells.of(centre[None], np.zeros((1, 2, d), dtype=bool), patches, half)
        cut = CutCells.within(cells, boundary)
        return [cut.outside, cut.clear, cut.has_probe, cut.cut, cut.normals]

    by_near_walls = list(map(judged, centres))
    monkeypatch.setattr(Boundary, "near", lambda *_: None)
    np.testing.assert_equal(by_near_walls, list(map(judged, centres)))
