"""The choice of α, β, γ and σ, backgrounds, and the path over γ."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import kr_cvx as kr

X = np.linspace(0, 20, 201)
BLUR, BOX, NORM = kr.Convolution(kr.Gaussian(0.5), X), kr.Box(0, 20), kr.choose_norm(2, 1)


def assert_spans(columns, values):
    fitted = columns @ np.linalg.lstsq(columns, values)[0]
    np.testing.assert_allclose(fitted, values, atol=1e-9 * np.abs(values).max())


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("shape", [(4000,), (60, 70), (1, 4000)])
def test_noise_is_estimated_beside_peaks_and_a_slope(shape, unit):
    x = np.arange(shape[-1])
    clean = 3 * x + 100 * np.exp(-(((x - 30) / 8) ** 2))
    data = clean + np.random.default_rng(0).normal(0, 2, shape)
    assert kr.estimate_noise(unit * data) == pytest.approx(2 * unit, rel=0.06)


@pytest.mark.parametrize("rate", [0.05, 20])
def test_the_noise_of_counts_is_the_root_of_their_rate(rate):
    counts = np.random.default_rng(0).poisson(rate, 20000)
    assert kr.estimate_noise(counts) == pytest.approx(rate**0.5, rel=0.06)


def test_a_constant_has_no_noise():
    assert kr.estimate_noise(np.full(50, 3.0)) == 0


@pytest.mark.parametrize(("shift", "fwhm"), [(1.15, 0.348), (1e-9, 3e-9), (2e9, 1e7)])
def test_the_reach_is_the_largest_shift(shift, fwhm):
    assert kr.choose_norm(shift, fwhm).reach == pytest.approx(shift, rel=1e-12)


@pytest.mark.parametrize(("errors", "kept"), [(4.9, 0), (5.1, 0.1), (8, 3)])
def test_a_new_peak_is_admitted_from_z_standard_errors(errors, kept):
    """A lone mass is soft-thresholded, so it keeps what it has above z standard errors."""
    sigma, peak = 0.3, BLUR(kr.Measure([10], [1]))
    error = sigma / np.linalg.norm(peak)
    gamma = kr.choose_gamma(BLUR, NORM, BOX, sigma)
    loss = kr.LeastSquares(errors * error * peak, gamma, weights=sigma**-2)
    solution = kr.solve(kr.Problem(BLUR, loss, NORM, BOX))
    assert solution.measure.weights.sum() / error == pytest.approx(kept, abs=1e-6)


def test_gamma_ignores_the_part_of_the_domain_that_no_sensor_sees():
    wide = kr.choose_gamma(BLUR, NORM, kr.Box(-40, 60), 1)
    assert wide == pytest.approx(kr.choose_gamma(BLUR, NORM, BOX, 1), rel=1e-6)


def test_polynomials_are_spanned_far_from_the_origin():
    columns = kr.polynomial_background(1e-9 * (1e6 + X), 5)
    assert columns.shape == (201, 6)
    assert np.linalg.cond(columns) < 10
    assert_spans(kr.polynomial_background(1e6 + X, 5), (X - 3) ** 5 - X**2)


def test_polynomials_in_the_plane_have_a_total_degree():
    points = np.random.default_rng(0).random((50, 2))
    columns = kr.polynomial_background(points, 2)
    assert columns.shape == (50, 6)
    assert_spans(columns, 1 + points[:, 0] * points[:, 1] - points[:, 1] ** 2)


def test_splines_span_any_cubic_spline_on_their_knots():
    columns = kr.spline_background(X, spacing=4)
    np.testing.assert_allclose(columns.sum(axis=1), 1)
    assert_spans(columns, CubicSpline(np.arange(0, 21, 4), [3, -1, 4, 1, -5, 9])(X))


def test_the_path_agrees_with_separate_solves():
    data, reference = BLUR(kr.Measure([6, 13], [2, 1])), kr.Measure([5], [2])
    problems = [
        kr.Problem(BLUR, kr.LeastSquares(data, gamma), NORM, BOX, reference, nonnegative=True)
        for gamma in (0.01, 10, 0.5)
    ]
    path = kr.solve_path(problems[0], [0.01, 10, 0.5])
    expected = [kr.solve(problem).objective for problem in problems]
    np.testing.assert_allclose([solution.objective for solution in path], expected, rtol=1e-8)
    assert problems[0].loss.gamma == 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kr.estimate_noise([1, 2, 3]), "data of shape"),
        (lambda: kr.choose_norm(0, 1), "max_shift"),
        (lambda: kr.choose_norm(1, -1), "fwhm"),
        (lambda: kr.choose_gamma(BLUR, NORM, BOX, [1, 2]), "sigma must be one number"),
        (lambda: kr.choose_gamma(BLUR, NORM, BOX, 0), "sigma must be positive"),
        (lambda: kr.choose_gamma(BLUR, NORM, (0, 20), 1), "domain must be"),
        (lambda: kr.choose_gamma(BLUR, NORM, kr.Box(1e3, 2e3), 1), "sees nothing"),
        (lambda: kr.polynomial_background(X, -1), "degree"),
        (lambda: kr.polynomial_background([], 1), "points is empty"),
        (lambda: kr.spline_background(X, 1e-9), "widen the spacing"),
        (lambda: kr.solve_path(kr.examples.experiment_1(), [1, 0]), "gammas"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
