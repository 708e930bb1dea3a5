"""Operators and kernels from tables, against SciPy's splines and against known optima."""

import itertools
import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import kr_cvx as kr
from kr_cvx._geometry.boundary import KinkedBoundary
from kr_cvx._geometry.domain import lattice
from kr_cvx._io.kernels import read_kernel
from kr_cvx._operators.base import linear_map
from kr_cvx._operators.sampling import STEERING
from kr_cvx._operators.series import ROUGH_SLOPE
from kr_cvx._util.arrays import EPS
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


def exact_basis(knots, degree, x):
    """The B-splines that are not zero at x, and their slopes, by their definition in fractions."""
    t = list(map(Fraction, knots))
    piece = max(i for i in range(degree, len(t) - degree - 1) if t[i] <= x or i == degree)
    values = {piece: Fraction(1)}
    for k in range(1, degree + 1):
        lower = values
        values = dict.fromkeys(range(piece - k, piece + 1), Fraction(0))
        slopes = values.copy()
        for i, value in lower.items():
            share = value / (t[i + k] - t[i])
            values[i] += (x - t[i]) * share
            values[i - 1] += (t[i + k] - x) * share
            slopes[i] += k * share
            slopes[i - 1] -= k * share
    return values, slopes


def exact_spline(spline, u, point):
    """Σ uᵢ·splineᵢ at a point, its slope along the first axis, and the sum of its terms' sizes."""
    bases = [exact_basis(b.knots, b.degree, x) for b, x in zip(spline.bases, point, strict=True)]
    value = slope = size = Fraction(0)
    for index in itertools.product(*(values for values, _ in bases)):
        others = math.prod(own[0][i] for own, i in zip(bases[1:], index[1:], strict=True))
        coefficients = np.ravel(spline.coefficients[index])
        terms = [Fraction(c) * v for c, v in zip(coefficients, u, strict=True)]
        value += sum(terms) * bases[0][0][index[0]] * others
        slope += sum(terms) * bases[0][1][index[0]] * others
        size += sum(map(abs, terms)) * abs(bases[0][0][index[0]] * others)
    return value, slope, size


def assert_holds_at_a_corner(rng, patch, spline, u, centre, half):
    """Check one patch's value and slope in fractions, and return the size of the spline's terms."""
    t = [Fraction(int(sign)) for sign in rng.choice([-1, 1], len(half))]
    point = [Fraction(c) + Fraction(h) * s for c, h, s in zip(centre, half, t, strict=True)]
    value, slope, size = exact_spline(spline, u, point)
    rise = slope * Fraction(half[0])
    for powers, coefficient in np.ndenumerate(patch.coefficients[0]):
        term = Fraction(coefficient) * math.prod(map(pow, t, powers))
        value -= term
        rise -= powers[0] * term / t[0]
    remainder = patch.rough[0] + patch.kinked[0]
    assert abs(value) <= patch.error[0] + remainder
    assert abs(rise) <= patch.error[0] + ROUGH_SLOPE * remainder
    return float(size)


def steep_operator(rng, d, degree):
    """A table on [0, 1e6]^d whose responses are of order 1 near the origin, and 1e12 far off."""
    axes = [uneven(rng, 9, 0, 1e6) for _ in range(d)]
    total = lattice(axes).sum(axis=1, keepdims=True)
    values = total ** np.arange(3) * rng.uniform(0.5, 1, (len(total), 3))
    return kr.SplineOperator(axes, values.reshape(*[9] * d, 3), degree)


@pytest.mark.parametrize("degree", range(1, 8))
@pytest.mark.parametrize("d", [1, 2])
def test_a_value_is_rounded_like_its_own_terms_and_not_like_its_piece(d, degree):
    rng = np.random.default_rng([d, degree])
    operator = steep_operator(rng, d, degree)
    points = 10 ** rng.uniform(-6, 6, (6, d))
    for point, found in zip(points, operator.derivatives(points, 0)[0], strict=True):
        value, _, size = exact_spline(operator._spline, [0, 0, 1], list(map(Fraction, point)))
        assert abs(Fraction(found[2]) - value) <= 8 * d * (degree + 1) * EPS * size
    assert operator.derivatives(np.zeros((1, d)), 0)[0][0, 1:].tolist() == [0, 0]


@pytest.mark.parametrize("degree", range(1, 8))
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("doubt", [0, 1e-9])
def test_patches_hold_in_exact_arithmetic_with_a_local_error(d, degree, doubt):
    rng = np.random.default_rng([d, degree])
    operator = steep_operator(rng, d, degree)
    u = rng.normal(size=3)
    slack = doubt * np.abs(u)
    other = [Fraction(v) + Fraction(s) for v, s in zip(u, slack, strict=True)]
    knot = np.array([basis.breaks[1] for basis in operator._spline.bases])
    centres = np.vstack([10 ** rng.uniform(-6, 5.5, (3, d)), knot * (1 + 1e-13)])
    for centre, share in itertools.product(centres, [1e-18, 1e-9, 1e-4, 0.9]):
        half = share * centre
        patch = linear_map(operator).patches(u, slack, centre[None], half, 1e-15)
        size = assert_holds_at_a_corner(rng, patch, operator._spline, other, centre, half)
        if share < 1e-15:
            assert patch.error + patch.rough + patch.kinked <= (1e-13 + 2 * doubt) * size


@pytest.mark.parametrize("degree", range(2, 8))
@pytest.mark.parametrize("d", [1, 2])
def test_a_kernels_patches_hold_in_exact_arithmetic(d, degree):
    rng = np.random.default_rng([d, degree])
    kernel = rough_kernel(rng, d, degree)
    for centre, width in itertools.product(rng.uniform(-2, 3, (3, d)), [1e-18, 1e-6, 0.3]):
        half = np.full(d, -width)
        patch = kernel._enclosure.patches(centre[None], half)
        assert_holds_at_a_corner(rng, patch, kernel._spline, [1], centre, half)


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


def worst_errors(operator, function, points):
    """Each response's largest error at the points, relative to its own largest value."""
    expected = function(points)
    errors = np.abs(operator.derivatives(points, 0)[0] - expected)
    return errors.max(axis=0) / np.abs(expected).max(axis=0)


def decay_and_moments(x):
    return np.column_stack([np.exp(-x), x ** np.arange(5)])


def test_each_response_is_met_to_its_own_tolerance_in_any_unit():
    plain = kr.SplineOperator.from_function(decay_and_moments, kr.Box(0, 200))
    points = np.linspace(0, 200, 20011)[:, None]
    assert (worst_errors(plain, decay_and_moments, points) < 1e-8).all()
    factors = 2.0 ** np.array([-50, 50, 0, -50, 7, 50])  # These change no digit.
    scaled = kr.SplineOperator.from_function(
        lambda x: factors * decay_and_moments(x), kr.Box(0, 200)
    )
    assert np.array_equal(scaled.values, factors * plain.values)


def test_a_function_that_hides_from_the_steering_points_is_met():
    def between_lines(p):
        return 1 + np.sin(8 * np.pi * p).prod(axis=1, keepdims=True)

    def between_shares(x):
        return 1 + np.sin(16 * np.pi * x) * np.sin(np.pi * (8 * x - STEERING[1])) ** 2

    for d, function in [(2, between_lines), (1, between_shares)]:
        box = kr.Box([0] * d, [1] * d)
        operator = kr.SplineOperator.from_function(function, box, 1e-4, nodes=9)
        assert worst_errors(operator, function, np.random.default_rng(1).random((4000, d))) < 1e-4


def test_a_response_of_zero_stays_zero_and_one_that_underflows_is_accepted():
    operator = kr.SplineOperator.from_function(
        lambda x: np.sin(x) * [1, 0, 1e-320], kr.Box(0, 3), 1e-10
    )
    values = operator(kr.Measure([1.234], [1]))
    assert values[0] == pytest.approx(np.sin(1.234), abs=1e-10)
    assert values[1] == 0


def test_coarse_positions_far_from_the_origin_are_not_taken_for_noise():
    def wave(x):
        return np.sin(9 * (x - 1e9))

    operator = kr.SplineOperator.from_function(wave, kr.Box(1e9, 1e9 + 1), 1e-11)
    assert worst_errors(operator, wave, 1e9 + np.linspace(0, 1, 997)[:, None]) < 1e-11


@pytest.mark.parametrize("factor", [1e-15, 1e-7, 1, 1e15])
def test_the_resolution_is_that_of_the_sharpest_response_in_any_unit(factor):
    x = np.linspace(-4, 4, 801)
    broad = np.exp(-(x**2) / 2)
    sharp = factor * np.exp(-((x / 0.2) ** 2) / 2)
    constant = (np.sin(x) ** 2 + np.cos(x) ** 2) / factor
    both = kr.SplineOperator([x], np.column_stack([broad, sharp, constant, 0 * x]))
    assert both.resolution == pytest.approx([0.2], rel=1e-3)
    assert kr.SplineOperator([x], constant).resolution == pytest.approx([4])


def quadratic_terms(points):
    lifted = np.column_stack([np.ones(len(points)), points])
    first, second = np.triu_indices(lifted.shape[1])
    return lifted[:, first] * lifted[:, second]


def test_a_quadratic_in_4d_takes_a_table_no_larger_than_in_3d():
    operator = kr.SplineOperator.from_function(quadratic_terms, kr.Box([-1] * 4, [1] * 4))
    points = np.random.default_rng(0).uniform(-1, 1, (1000, 4))
    assert operator.values[..., 0].size <= 33**3
    assert (worst_errors(operator, quadratic_terms, points) < 1e-12).all()


@pytest.mark.parametrize(("d", "nodes"), [(1, 10**12), (4, 100), (12, None)])
def test_a_table_that_cannot_fit_is_refused_before_it_is_sampled(d, nodes):
    def function(points):
        assert len(points) <= 2
        return quadratic_terms(points)

    with pytest.raises(kr.TooLargeError, match=r"table of .* responses .* fewer nodes"):
        kr.SplineOperator.from_function(function, kr.Box([0] * d, [1] * d), nodes=nodes)


def test_refinement_stops_at_the_limit():
    with kr.limits(array_bytes=1e5), pytest.raises(kr.TooLargeError, match="raise tol"):
        kr.SplineOperator.from_function(lambda x: np.sin(1e3 * x), kr.Box(0, 1))


def gaussians_in(unit, d, kind, degree):
    """A problem whose optimum is proportional to the unit of length."""
    sensors = lattice([np.linspace(0, 4, 3)] * d)
    if kind is kr.SplineOperator:
        axes = [np.linspace(0, 4, 9)] * d
        values = np.exp(-((lattice(axes)[:, None] - sensors) ** 2).sum(axis=2) / 2)
        operator = kind(unit * np.array(axes), values.reshape(*[9] * d, -1), degree)
    else:
        axes = [np.linspace(-5, 5, 11)] * d
        values = np.exp(-(lattice(axes) ** 2).sum(axis=1) / 2).reshape([11] * d)
        operator = kr.Convolution(kind(unit * np.array(axes), values, degree), unit * sensors)
    data = operator(kr.Measure([[1.3 * unit] * d], [2]))
    loss = kr.LeastSquares(data, 100 * unit / (data @ data))
    norm = kr.KRNorm(unit, 0.1 * unit)
    before = kr.Measure([[unit] * d], [2])
    return kr.Problem(operator, loss, norm, kr.Box([0] * d, [4 * unit] * d), before, None, True)


@pytest.mark.parametrize(
    ("d", "kind", "degree"),
    [(1, kr.SplineOperator, 1), (3, kr.SplineOperator, 7), (2, kr.SplineKernel, 7)],
)
def test_a_table_is_proven_in_any_unit_of_length(d, kind, degree):
    expected = kr.solve(gaussians_in(1.0, d, kind, degree)).objective
    for unit in (1e-15, 1e15):
        solution = kr.solve(gaussians_in(unit, d, kind, degree))
        assert solution.proven
        assert solution.objective / unit == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("unit", [1e-29, 1e-15, 1e15, 1e29])
def test_a_kernel_of_the_highest_degree_in_3d_scales_with_its_unit(unit):
    axes = np.array([np.linspace(-4, 4, 9)] * 3)
    values = np.exp(-(lattice(axes) ** 2).sum(axis=1) / 2).reshape(9, 9, 9)
    offset = np.array([[0.3, -0.4, 1.1]])
    expected = kr.SplineKernel(axes, values, 7).derivatives(offset, 2)
    found = kr.SplineKernel(unit * axes, values, 7).derivatives(unit * offset, 2)
    for order in range(3):
        assert found[order] * unit ** (3 + order) == pytest.approx(expected[order], rel=1e-9)


def test_a_saved_table_with_impossible_axes_is_called_damaged(tmp_path):
    solution = kr.solve(gaussians_in(1.0, 1, kr.SplineOperator, 3))
    operator = solution.problem.operator
    vars(operator)["axes"] = (1e-300 * operator.axes[0],)
    solution.save(path := tmp_path / "table.npz")
    with pytest.raises(ValueError, match=r"damaged.*choose a smaller unit of length"):
        kr.load(path)


def test_a_result_that_rests_on_a_table_says_so():
    problem = gaussians_in(1.0, 1, kr.SplineOperator, 3)
    table = problem.operator
    blur = kr.Convolution(kr.Gaussian(1), [0, 1])
    own = kr.FunctionOperator(np.sin, 1, 1.0)
    assert "not the function that was sampled" in kr.solve(problem).summary()
    assert "spline" not in kr.solve(HEAT).summary()
    for operator in (
        np.ones(5) @ kr.stack([blur, table]),
        kr.stack([own, np.ones(3) @ table]),
        kr.Convolution(skewed(1), [0, 1]),
        kr.ImageConvolution(skewed(2), (5, 5)),
    ):
        assert linear_map(operator).tabulated
    assert not linear_map(np.ones(3) @ kr.stack([blur, own])).tabulated


def test_tables_pickle_without_their_caches():
    operator = kr.Convolution(skewed(1), [0, 1])
    data = operator(kr.Measure([0.3], [1]))
    assert np.array_equal(pickle.loads(pickle.dumps(operator))(kr.Measure([0.3], [1])), data)
    assert len(pickle.dumps(operator)) < 2000


X = np.linspace(-3, 3, 13)
PEAK = np.exp(-(X**2))
LINE = kr.SplineOperator([X], PEAK)


def sampled(function):
    return kr.SplineOperator.from_function(function, kr.Box(0, 0.7))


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
        (lambda: sampled(lambda x: x * x.T), "the same m for any n"),
        (lambda: sampled(lambda x: x[:, :0]), "must return shape"),
        (lambda: sampled(lambda x: np.c_[x, x + 10 - 10 - x]), "response 1 .* too noisy"),
        (lambda: sampled(lambda x: np.sin(x).astype(np.float32)), "response 0 .* too noisy"),
        (lambda: kr.SplineOperator([1e-300 * X], PEAK), "choose a smaller unit of length"),
        (lambda: kr.SplineKernel([1e-300 * X], PEAK), "choose a smaller unit of length"),
        (lambda: kr.SplineOperator([5e307 * X], PEAK), "choose a larger unit of length"),
        (lambda: kr.SplineKernel([1e300 * X], PEAK), "choose a larger unit of length"),
        (lambda: kr.SplineOperator([1 + EPS * np.arange(13)], PEAK, 2), "cannot tell them apart"),
        (lambda: kr.SplineOperator([[-2, -1, 0, 1e-29, 1, 2]], X[:6]), "cannot tell them apart"),
        (lambda: kr.SplineOperator([X], 1e308 * (-1) ** np.arange(13)), "values overflows"),
    ],
)
def test_a_bad_table_gets_a_clear_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()
