"""Models whose rows, entries and lengths differ by many orders. Each optimum has a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial import Legendre
from scipy.optimize import linprog

import kr_cvx as kr
from tests.known_models import BEFORE, BLUR, NORM

METHODS = [kr.AGCG(), kr.Grid(41)]


def unknown(upper=10, lower=0):
    return kr.MeasureVariable(kr.Box(lower, upper), nonneg=True)


def integral(function, m, **options):
    return kr.SplineOperator.from_function(function, m.domain, **options) @ m


def information(regressors, m, **options):
    def products(x):
        values = regressors(x)
        return (values[:, :, None] * values[:, None]).reshape(len(x), -1)

    side = regressors(m.domain.lower[None]).size
    return cp.reshape(integral(products, m, **options), (side, side), order="C")


def assert_proven(model, optimum, points=None):
    result = model.solve()
    assert (result.status, result.proven) == ("optimal", True)
    assert result.objective == pytest.approx(optimum, rel=3e-8, abs=0)
    if points is not None:
        found = np.sort(result[model.measures[0]].points[:, 0])
        assert found == pytest.approx(points, abs=1e-4 * np.ptp(points))


@pytest.mark.parametrize("length", [1e-15, 1e-6, 1e4, 1e15])
@pytest.mark.parametrize("highest", [2, 4])
def test_a_moment_problem_has_one_optimum_in_every_unit_of_length(length, highest):
    powers = np.arange(highest + 1)
    moments = np.mean(np.array([[0.15], [0.4], [0.75], [0.9]]) ** powers, axis=0)
    x = np.linspace(0, 1, 4001)[:, None]
    gain = kr.Gaussian(0.1).derivatives(x - 0.3, 0)[0]
    expected = -linprog(-gain, A_eq=(x**powers).T, b_eq=moments).fun
    m = unknown(length)
    bump = kr.Convolution(kr.Gaussian(0.1 * length), [0.3 * length])
    known = integral(lambda x: x**powers, m) == moments * length**powers
    result = kr.Model(cp.Maximize(length * cp.sum(bump @ m)), [known]).solve()
    assert result.proven
    assert result.objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("gain", [1e-13, 1e13])
def test_a_faint_or_loud_instrument_counts_like_any_other(gain):
    sharp = kr.Convolution(kr.Gaussian(0.5), np.linspace(0, 10, 9))
    both = kr.stack([kr.Convolution(kr.Gaussian(2), [2, 8]), (gain * np.eye(9)) @ sharp])
    truth = kr.Measure([3.437, 6.812, 9.1], [2, 1, 0.4])
    m = unknown()
    model = kr.Model(cp.Minimize(NORM(m - BEFORE)), [both @ m == both(truth)])
    assert_proven(model, 2 * 0.537 + 0.288 + 0.4, truth.points[:, 0])


def test_a_small_response_beside_a_large_one_is_met():
    m = unknown(200)
    z = integral(lambda x: np.hstack([np.exp(-x), x ** np.arange(5)]), m)
    assert_proven(kr.Model(cp.Maximize(z[0]), [z[1:4] == [1, 1, 2]]), (1 + np.exp(-2)) / 2, [0, 2])


@pytest.mark.parametrize(("upper", "unit"), [(400, 1), (1e6, 1), (1e5, 1e-9)])
def test_scarfs_bound_does_not_depend_on_the_size_of_the_box(upper, unit):
    m, axis = unknown(upper * unit), np.array([0, 60, upper]) * unit
    payoff = kr.SplineOperator([axis], np.maximum(axis - 60 * unit, 0), degree=1)
    moments = integral(lambda x: x ** np.arange(3), m) == [1, 50 * unit, 2900 * unit**2]
    points = unit * (60 + np.array([-1, 1]) * np.sqrt(500))
    assert_proven(
        kr.Model(cp.Maximize(cp.sum(payoff @ m)), [moments]), unit * (500**0.5 - 10) / 2, points
    )


@pytest.mark.parametrize(
    ("regressors", "upper", "points"),
    [
        (
            lambda x: np.hstack([x**0, x / (25 + x), -0.4667 * x / (25 + x) ** 2]),
            150,
            [0, 18.75, 150],
        ),
        (lambda x: np.hstack([np.exp(-x), -x * np.exp(-x)]), 1e4, [0, 1]),
        (lambda x: np.hstack([x / (2 + x), -100 * x / (2 + x) ** 2]), 1e3, [2e3 / 1004, 1e3]),
    ],
    ids=["Emax", "decay", "Michaelis-Menten"],
)
def test_a_textbook_design_has_its_points_and_no_others(regressors, upper, points):
    m, rows = unknown(upper), regressors(np.array(points)[:, None])
    model = kr.Model(cp.Maximize(cp.log_det(information(regressors, m, tol=1e-9))), [m.mass == 1])
    assert_proven(model, np.linalg.slogdet(rows.T @ rows / len(rows))[1], points)


@pytest.mark.parametrize(("degree", "lower", "upper"), [(3, 20, 80), (4, 0, 1e-6), (8, -1, 1)])
def test_a_polynomial_design_lies_at_the_lobatto_points_of_any_interval(degree, lower, upper):
    inner = Legendre.basis(degree, [lower, upper]).deriv().roots()
    points = np.array([lower, *inner, upper])
    distances = np.abs(points - points[:, None])[np.triu_indices(degree + 1, 1)]
    optimum = 2 * np.log(distances).sum() - (degree + 1) * np.log(degree + 1)
    m = unknown(upper, lower)
    matrix = information(lambda x: x ** np.arange(degree + 1), m, tol=1e-13, degree=7)
    assert_proven(kr.Model(cp.Maximize(cp.log_det(matrix)), [m.mass == 1]), optimum, points)


@pytest.mark.parametrize(
    ("criterion", "lower", "optimum", "points"),
    [
        (lambda matrix: cp.matrix_frac(np.array([0, 1.0, 0]), matrix), -1, 1, [-1, 1]),
        (lambda matrix: cp.matrix_frac(np.array([1, 2, 4.0]), matrix), 0, 17**2, [0, 0.5, 1]),
        (cp.tr_inv, -1, 8, [-1, 0, 1]),
        # The square of the sum of the lengths of the Lagrange polynomials' coefficients.
        (cp.tr_inv, 0, None, None),
    ],
    ids=["a singular matrix", "extrapolation", "A", "A on one side"],
)
def test_other_criteria_of_a_quadratic_design_are_met(criterion, lower, optimum, points):
    if optimum is None:
        nodes = np.linspace([0, 0.4, 1], [0, 0.6, 1], 20_001)
        inverses = np.linalg.inv(nodes[..., None] ** np.arange(3))
        optimum = np.linalg.norm(inverses, axis=1).sum(axis=1).min() ** 2
    m = unknown(1, lower)
    matrix = information(lambda x: x ** np.arange(3), m)
    assert_proven(kr.Model(cp.Minimize(criterion(matrix)), [m.mass == 1]), optimum, points)


CASES = {
    "no ceiling": (
        lambda m, x, t: (
            cp.Maximize((BLUR @ m)[3]),
            [BLUR @ m <= np.where(np.arange(11) == 3, 0.5, 1e20)],
        ),
        0.5,
    ),
    "a large demand": (lambda m, x, t: (cp.Minimize(t), [m.mass >= 1e11]), 1e11 - 3),
    "a huge demand": (lambda m, x, t: (cp.Minimize(t), [m.mass >= 1e30]), 1e30),
    "a huge budget": (lambda m, x, t: (cp.Maximize(m.mass), [t <= 1e20]), 1e20),
    "a tiny limit": (lambda m, x, t: (cp.Minimize(t), [m.mass <= 1e-20]), 3),
    "no data at all": (lambda m, x, t: (cp.Minimize(t), [BLUR @ m <= 0]), 3),
    "costs far apart": (
        lambda m, x, t: (cp.Minimize(t + np.array([1e12, -1]) @ x), [x >= 0]),
        -np.inf,
    ),
    "a far bound": (
        lambda m, x, t: (cp.Minimize(t + np.array([1e12, -1]) @ x), [x >= 0, x <= 1e15]),
        -1e15,
    ),
    "demands far apart": (lambda m, x, t: (cp.Minimize(t + cp.sum(x)), [x >= [1e-20, 1e5]]), 1e5),
    "a tiny contradiction": (
        lambda m, x, t: (cp.Minimize(t), [x >= [1e-20, 1e5], x[0] <= 5e-21]),
        np.inf,
    ),
    "a lopsided matrix": (
        lambda m, x, t: (cp.Minimize(t), [cp.bmat([[1e12 * m.mass, 5], [5, 1e-12 * m.mass]]) >> 0]),
        2,
    ),
    "an exponential": (
        lambda m, x, t: (cp.Minimize(t), [cp.exp(-m.mass) <= 1e-20]),
        20 * np.log(10) - 3,
    ),
    "a power cone": (
        lambda m, x, t: (
            cp.Maximize(cp.geo_mean(cp.hstack([m.mass, x]), approx=False)),
            [t + x @ [1e9, 1e-9] <= 3],
        ),
        6.75 ** (1 / 3),
    ),
    "an indicator": (
        lambda m, x, t: (cp.Minimize(t + cp.transforms.indicator([m.mass >= 5])), []),
        2,
    ),
    "complex data": (
        lambda m, x, t: (cp.Minimize(cp.sum_squares(BLUR @ m - BLUR(BEFORE) - 0.5j) + t), []),
        11 / 4,
    ),
}


@pytest.mark.parametrize("method", METHODS, ids=["gridless", "grid"])
@pytest.mark.parametrize("name", CASES)
def test_entries_of_any_size_give_the_right_verdict(name, method):
    (written, optimum), m = CASES[name], unknown()
    result = kr.Model(*written(m, cp.Variable(2), NORM(m - BEFORE))).solve(method)
    assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(optimum, "optimal")
    assert result.objective == pytest.approx(optimum, rel=method.tol)
    assert isinstance(method, kr.Grid) or result.proven == np.isfinite(optimum)


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS, ids=["gridless", "grid"])
@pytest.mark.parametrize(
    "blur", [BLUR, kr.ImageConvolution(kr.Gaussian(1), (11,))], ids=["dense", "in windows"]
)
def test_a_far_tail_that_limits_the_mass_is_not_taken_for_no_limit(blur, method):
    m = unknown(20)
    optimum = np.sqrt(2 * np.pi) * np.exp(50)  # All of it at 20, where the last sensor sees it.
    result = kr.Model(cp.Maximize(m.mass), [blur @ m <= 1]).solve(method)
    assert result.status != "unbounded"
    assert result.status != "optimal" or result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("nonneg", [False, True])
def test_each_row_of_an_exact_fit_holds_in_its_own_terms_however_faint(nonneg):
    blur = kr.Convolution(kr.Gaussian(0.6), np.linspace(0, 10, 14))
    data = blur(kr.Measure([1.3], [2]))
    assert data.min() < 1e-40
    m, fit = kr.MeasureVariable(kr.Box(0, 10), nonneg), cp.Variable(14)
    cost = cp.Minimize(NORM(m - kr.Measure([1], [2])))
    result = kr.Model(cost, [fit == blur @ m, fit == data]).solve(kr.AGCG(1e-6))
    terms = blur(kr.Measure(result[m].points, np.abs(result[m].weights))) + data
    assert result.proven
    assert (np.abs(blur(result[m]) - data) <= 3e-6 * terms).all()
