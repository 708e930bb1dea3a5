"""Operators and kernels from tables, against SciPy's splines and against known optima."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import kr_cvx as kr
from kr_cvx._geometry.boundary import KinkedBoundary
from kr_cvx._geometry.domain import lattice
from kr_cvx._io.kernels import read_kernel
from kr_cvx._operators.base import linear_map
from kr_cvx._operators.series import ROUGH_SLOPE
from tests.recipes import Recipe, build

HEAT, OPTIMUM = kr.examples.experiment_1(), 25.24818994779


def uneven(rng, count, low=0.0, high=4.0):
    steps = np.append(0, np.cumsum(rng.uniform(1, 4, count - 1)))
    return low + (high - low) * steps / steps[-1]


def rough_operator(rng, d, degree):
    axes = [uneven(rng, count) for count in (17, 11, 8)[:d]]
    return kr.SplineOperator(axes, rng.normal(size=(*map(len, axes), 3)), degree)


def rough_kernel(rng, d, degree):
    axes = [uneven(rng, count, -2, 3) for count in (17, 11, 8)[:d]]
    values = np.pad(rng.random([len(axis) - 2 for axis in axes]), 1)
    return kr.SplineKernel(axes, values, degree)


def skewed(d, step=0.5):
    axis = np.arange(-5, 7.1, step)
    z = np.stack(np.meshgrid(*[axis] * d, indexing="ij"))
    z[0] -= 0.3 * z[1:].sum(axis=0)
    return kr.SplineKernel([axis] * d, np.exp(-(z * z / (2.5 + np.tanh(z))).sum(axis=0)))


@pytest.mark.parametrize("degree", range(1, 8))
def test_the_operator_is_scipys_interpolating_spline(degree):
    rng = np.random.default_rng(degree)
    operator, points = rough_operator(rng, 2, degree), rng.uniform(0, 4, (5, 2))
    jets, (across, up) = operator.derivatives(points, 2), operator.axes
    for n, (x, y) in enumerate(points):
        along = make_interp_spline(across, operator.values, degree)

        def expected(i, j, along=along, x=x, y=y):
            return make_interp_spline(up, along(x, i), degree)(y, j)

        assert jets[0][n] == pytest.approx(expected(0, 0), rel=1e-8)
        assert pytest.approx(np.array([expected(1, 0), expected(0, 1)]), rel=1e-8) == jets[1][n].T
        second = [[expected(2, 0), expected(1, 1)], [expected(1, 1), expected(0, 2)]]
        assert pytest.approx(np.array(second), rel=1e-8) == jets[2][n].T


@pytest.mark.parametrize("degree", range(2, 8))
def test_a_kernel_meets_its_table_has_integral_1_and_leaves_without_a_step(degree):
    kernel = rough_kernel(np.random.default_rng(degree), 1, degree)
    (nodes,), x = kernel.axes, np.linspace(-3, 4, 70001)
    at_nodes = kernel.derivatives(nodes[:, None], 0)[0]
    assert at_nodes / at_nodes.max() == pytest.approx(kernel.values / kernel.values.max(), abs=1e-9)
    value, slope = kernel.derivatives(x[:, None], 1)
    assert np.trapezoid(value, x) == pytest.approx(1, abs=1e-8)
    assert np.abs(np.gradient(value, x) - slope[:, 0]).max() < 1e-3 * np.abs(slope).max()
    assert not value[(x <= -2) | (x >= 3)].any()


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_table_of_a_gaussian_is_that_gaussian(d):
    gaussian, axis = kr.Gaussian([1.0, 1.2, 0.9][:d]), np.linspace(-7, 7, 43)
    table = gaussian.derivatives(lattice([axis] * d), 0)[0].reshape([43] * d)
    kernel = kr.SplineKernel([axis] * d, 17 * table)
    offsets = np.random.default_rng(d).normal(size=(4, 5, d))
    assert kernel.resolution == pytest.approx(gaussian.resolution, rel=1e-3)
    jets = zip(kernel.derivatives(offsets, 2), gaussian.derivatives(offsets, 2), strict=True)
    # A cubic's error bounds at a step of 1/3, with the fourth derivative 3·peak/σ⁴ on each axis.
    for (found, expected), factor in zip(jets, [5 / 384 / 81, 1 / 24 / 27, 3 / 8 / 9], strict=True):
        assert found == pytest.approx(expected, abs=factor * d * 3 * table.max() / 0.9**4)


def rough_maps(rng, d, degree):
    yield rough_operator(rng, d, degree)
    if degree > 1:
        sensors = rng.uniform(0, 4, (9, d))
        yield kr.Convolution(rough_kernel(rng, d, degree), sensors, rng.uniform(0.7, 1.5, 9))


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_patches_enclose_a_rough_spline_and_its_slope_and_tighten(d, degree):
    rng = np.random.default_rng([d, degree])
    for operator in rough_maps(rng, d, min(degree, 7 if d < 3 else 5)):
        u, blur, misses = rng.normal(size=operator.size), linear_map(operator), []
        for width in (0.5, 0.03, 1e-3):
            half, centres = width * rng.uniform(0.5, 1, d), rng.uniform(0.5, 3.5, (30, d))
            if isinstance(operator, kr.SplineOperator):  # Small cells too shall hold knots.
                centres[:15] = [axis[4] for axis in operator.axes] + half * rng.uniform(
                    -1, 1, (15, d)
                )
            slack = 1e-9 * np.abs(u)
            patches = blur.patches(u, slack, centres, half, 1e-15)
            remainder, powers = (
                patches.rough + patches.kinked,
                np.arange(patches.coefficients.shape[1]),
            )
            for t in np.vstack([rng.choice([-1.0, 1.0], (4, d)), rng.uniform(-1, 1, (4, d))]):
                value, slope = blur.adjoint(
                    u + slack * rng.choice([-1, 1], len(u)), centres + half * t, 1
                )
                along = patches.coefficients
                for coordinate in t[:0:-1]:
                    along = along @ coordinate**powers
                assert (np.abs(along @ t[0] ** powers - value) <= patches.error + remainder).all()
                rise = along @ (powers * t[0] ** (powers - 1.0)) - slope[:, 0] * half[0]
                assert (np.abs(rise) <= patches.error + ROUGH_SLOPE * remainder).all()
            misses.append(remainder.max())
        assert misses[2] < misses[1] / 30 ** min(degree, 3) * 20
        points = rng.uniform(0, 4, (200, d))
        responses, slopes = operator.derivatives(points, 1)
        assert (np.abs(responses) <= blur.heights()).all()
        assert (np.linalg.norm(slopes, axis=2) <= blur.slopes() * (1 + 1e-12)).all()


def table_of_experiment_1(per_sigma, degree):
    x = np.linspace(0, 20, round(20 / HEAT.operator.resolution * per_sigma) + 1)
    return kr.SplineOperator([x], HEAT.operator.derivatives(x[:, None], 0)[0], degree)


@pytest.mark.parametrize("degree", [2, 3, 7])
def test_experiment_1_is_proven_from_a_table(degree):
    operator = table_of_experiment_1(20, degree)
    solution = kr.solve(replace(HEAT, operator=operator))
    assert operator.resolution == pytest.approx(HEAT.operator.resolution, rel=0.01)
    assert solution.proven
    assert solution.objective == pytest.approx(OPTIMUM, abs=1e-5 if degree > 2 else 1e-4)


def test_experiment_1_is_proven_with_a_measured_kernel():
    x = np.linspace(-2.4, 2.4, 321)
    kernel = kr.SplineKernel([x], HEAT.operator.kernel.derivatives(x[:, None], 0)[0])
    solution = kr.solve(replace(HEAT, operator=kr.Convolution(kernel, HEAT.operator.sensors)))
    assert solution.proven
    assert solution.objective == pytest.approx(OPTIMUM, abs=1e-5)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("per_sigma", [2, 20])
def test_straight_pieces_have_the_optimum_of_a_grid_on_their_nodes(per_sigma, nonnegative):
    """With p = 1 on a line, mass between two nodes can be shared out to them at no cost."""
    operator = table_of_experiment_1(per_sigma, 1)
    problem = replace(HEAT, operator=operator, nonnegative=nonnegative)
    solution, grid = kr.solve(problem), kr.solve(problem, kr.Grid(points=operator.axes[0]))
    assert solution.proven
    assert solution.objective == pytest.approx(grid.objective, rel=1e-7)


@pytest.mark.parametrize("short", [0, 1e-14, 1e-10])
@pytest.mark.parametrize("domain", [kr.Polytope([[0, 0], [2, 0], [0, 2]]), kr.Ball([0, 0], 2**0.5)])
def test_a_wall_that_turns_a_force_towards_a_kink_takes_the_point_across(domain, short):
    """At (1, 1) the wall runs along (−1, 1), so a force more up than right leads left."""
    boundary = KinkedBoundary(domain, [np.array([1.0]), np.array([0.5])])
    points = domain.project(np.array([[1 + short, 1 - short]] * 2))
    left, right = boundary.across(points, np.array([[0.2, 1], [1, 0.2]]))
    assert left[0] < 1 <= right[0]
    assert left == pytest.approx([1, 1], abs=1e-15)


def test_the_search_finds_moves_that_end_where_kinks_meet_a_sphere():
    """The value is that of the proof, which takes several times as long."""
    table = {"kernel": "tabulated", "degree": 1, "shape": "ball", "spacing": 0.9317436922740892}
    norm = {"p": 0.8, "beta": 0.03402446440246574, "reach": 15.021395128719957}
    data = {"lines": 4, "noise": 0.05, "strength": 9.918081346809382}
    traits = frozenset({"near-coincident lines"})
    problem = build(Recipe(2561433720, 3, 2.5, traits=traits, **table, **norm, **data))
    assert kr.solve(problem, kr.AGCG(proof=False)).objective == pytest.approx(10.24975635, rel=1e-8)


def test_flat_ridges_of_a_bilinear_table_are_proven():
    """Under total variation, mass in a piece can be shared out to its corners at no cost."""
    axes, blur = [np.linspace(0, 5, 9)] * 2, kr.Convolution(kr.Gaussian(1), lattice([range(6)] * 2))
    operator = kr.SplineOperator(axes, blur.derivatives(lattice(axes), 0)[0].reshape(9, 9, -1), 1)
    loss = kr.LeastSquares(blur(kr.Measure([[1.4, 2.1], [3.3, 3.9]], [2, -1])), 300)
    problem = kr.Problem(operator, loss, kr.KRNorm(1, 2), operator.domain)
    solution = kr.solve(problem)
    assert solution.proven
    assert solution.objective == pytest.approx(kr.solve(problem, kr.Grid(9)).objective, rel=1e-7)


@pytest.mark.parametrize("shape", [(400,), (30, 41), (14, 30, 31)])
def test_local_responses_and_scans_are_those_of_the_dense_matrix(shape):
    d, rng = len(shape), np.random.default_rng(0)
    image = kr.ImageConvolution(skewed(d, 1), shape)
    scattered = kr.Convolution(
        image.kernel, rng.random((image.size, d)) * shape, rng.uniform(0.9, 1.1, image.size)
    )
    axes, u = [np.linspace(-0.5, n - 0.5, 3 + (d < 3)) for n in shape], rng.normal(size=image.size)
    for operator in (image, scattered):
        blur, points = linear_map(operator), lattice(axes)
        dense = operator.derivatives(points, 2)
        assert blur.footprint < operator.size / 2
        assert blur.scanner(axes)(u).ravel() == pytest.approx(dense[0] @ u, abs=1e-8)
        for found, jet in zip(blur.adjoint(u, points, 2), dense, strict=True):
            assert found == pytest.approx(np.moveaxis(jet, 1, -1) @ u, abs=1e-12)


def test_a_skewed_spot_is_followed_through_an_image_with_proof():
    blur = kr.ImageConvolution(skewed(2), (24, 25))
    truth, before = kr.Measure([[9.4, 12.3], [16, 6.6]], [5, 3]), kr.Measure([[9, 11]], [5])
    loss = kr.LeastSquares(blur(truth), 1e4)
    solution = kr.solve(kr.Problem(blur, loss, kr.KRNorm(1, 0.1), blur.domain, before, None, True))
    heaviest = solution.measure.points[np.argsort(-solution.measure.weights)[:2]]
    assert solution.proven
    assert heaviest == pytest.approx(np.array([[9.4, 12.3], [16, 6.6]]), abs=0.01)


@pytest.mark.parametrize(("degree", "tol"), [(1, 1e-2), (3, 1e-4), (5, 1e-7)])
def test_a_sampled_function_is_met_to_its_tolerance_at_fresh_points(degree, tol):
    def responses(p):
        return np.column_stack([1 / (1 + 30 * (p[:, 0] - 0.3) ** 2), np.sin(3 * p[:, 0] * p[:, 1])])

    operator = kr.SplineOperator.from_function(responses, kr.Ball([0, 0], 1), tol, degree, nodes=9)
    points = np.random.default_rng(0).uniform(-1, 1, (5000, 2))
    assert tol / 100 < np.abs(operator.derivatives(points, 0)[0] - responses(points)).max() < tol


def test_tables_pickle_without_their_caches():
    operator = kr.Convolution(skewed(1), [0, 1])
    data = operator(kr.Measure([0.3], [1]))
    assert np.array_equal(pickle.loads(pickle.dumps(operator))(kr.Measure([0.3], [1])), data)
    assert len(pickle.dumps(operator)) < 2000


X = np.linspace(-3, 3, 13)
PEAK = np.exp(-(X**2))
LINE = kr.SplineOperator([X], PEAK)


def test_a_kernel_cut_off_above_zero_gets_a_notice():
    with pytest.warns(UserWarning, match=r"2\.7% of its peak at its edge, and is cut to zero"):
        kr.SplineKernel([X], 1 / (1 + 4 * X**2))


def test_a_measured_line_is_read_and_centred_on_its_peak(tmp_path):
    x = np.linspace(542, 566, 98)
    rows = np.column_stack([x, 80 * np.exp(546.07 - x - np.exp(546.07 - x))])
    np.savetxt(path := tmp_path / "line.csv", rows[::-1], delimiter=",", header="nm,counts")
    with pytest.warns(kr.FileWarning, match="from the peak at 546.07"):
        kernel = read_kernel(path)
    expected = np.exp([-1, -1 - 1 / np.e])
    assert kernel.derivatives(np.array([[0.0], [1.0]]), 0)[0] == pytest.approx(expected, rel=1e-3)
    np.savetxt(path, rows + np.array([0, 9]), delimiter=",")
    with pytest.raises(ValueError, match=r"line\.csv: .* subtract the background"):
        read_kernel(path)


def test_a_spot_is_read_with_the_source_at_its_centre(tmp_path):
    spot = np.outer(PEAK, np.exp(-(np.arange(-9.5, 10) ** 2) / 8))
    np.save(path := tmp_path / "spot.npy", spot)
    kernel = read_kernel(path, dimension=2, spacing=0.5)
    assert kernel.resolution == pytest.approx([0.5**0.5, 1], rel=1e-2)
    assert kernel.derivatives(np.zeros((1, 2)), 1)[1] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="give one 3D picture"):
        read_kernel(path, dimension=3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kr.SplineOperator([X[::-1]], PEAK), "must rise, but 2.5 follows 3"),
        (lambda: kr.SplineKernel([X.round()], PEAK), "average any repeated"),
        (lambda: kr.SplineOperator([X[:3]], PEAK[:3]), "3 nodes, but degree 3 needs 4"),
        (lambda: kr.SplineOperator([X], np.where(X, PEAK, np.nan)), "NaN"),
        (lambda: kr.SplineOperator([X], [PEAK, PEAK]), "put the lattice's axes first"),
        (lambda: kr.SplineOperator(np.meshgrid(X, X), PEAK), "not a mesh"),
        (lambda: kr.SplineOperator(3, PEAK), "list of arrays"),
        (lambda: kr.SplineOperator([X], PEAK, 8), "at most 7"),
        (lambda: kr.SplineKernel([X], PEAK, 1), "at least 2"),
        (lambda: kr.SplineKernel([X], PEAK + 0.5), "33.3% of its peak at its edge"),
        (lambda: kr.SplineKernel([X], -PEAK), "positive peak"),
        (lambda: kr.SplineKernel([X + 546], PEAK), "subtract the position"),
        (lambda: kr.ImageConvolution(kr.SplineKernel([X], PEAK), (5, 5)), "1D table"),
        (lambda: LINE(kr.Measure([3.5], [1])), "outside the operator's table"),
        (
            lambda: kr.Problem(kr.stack([LINE]), kr.LeastSquares([1]), HEAT.norm, kr.Box(0, 4)),
            "reaches beyond",
        ),
        (lambda: kr.SplineOperator.from_function(np.sign, kr.Box(-1, 2)), "too rough near"),
        (lambda: kr.SplineOperator.from_function(np.transpose, kr.Box(0, 1)), "must return shape"),
    ],
)
def test_a_bad_table_gets_a_clear_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()
