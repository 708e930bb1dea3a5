"""The norm in CVXPY models.

A problem's value calls the atom's own evaluation, so the rewriting is judged by other variables.
"""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from tests.norm_oracle import dual_norm_value

NORM = kr.KRNorm(alpha=1, beta=0.25)
LINE = np.linspace(0, 3, 7)
PLANE = np.random.default_rng(0).uniform(0, 2, (7, 2))
WEIGHTS = np.array([1, 0, -2, 0, 1.5, 0, 0.3])


@pytest.fixture(params=["CLARABEL", "ECOS", "HIGHS"])
def solver(request):
    if request.param not in cp.installed_solvers():
        pytest.skip(f"{request.param} is not installed")
    return request.param


def expected(points, weights, norm=NORM):
    return pytest.approx(dual_norm_value(kr.Measure(points, weights), norm), rel=1e-6)


def least_bounds(expressions, constraints, solver="CLARABEL"):
    bounds = cp.Variable(len(expressions))
    above = [expression <= bounds[k] for k, expression in enumerate(expressions)]
    problem = cp.Problem(cp.Minimize(cp.sum(bounds)), above + constraints)
    problem.solve(solver)
    assert problem.status == "optimal"
    return bounds.value.tolist()


def test_it_is_a_convex_nonnegative_scalar_of_affine_arguments_only():
    w = cp.Variable(7)
    atom = kr.kr_norm(LINE, w, NORM)
    assert (atom.shape, atom.curvature, atom.sign) == ((), "CONVEX", "NONNEGATIVE")
    assert atom.value is None
    assert cp.Problem(cp.Minimize(atom), [cp.sum(w) == 1]).is_lp()
    assert cp.square(atom).is_convex()
    assert not cp.Maximize(atom).is_dcp()
    assert not kr.kr_norm(LINE, cp.square(w), NORM).is_dcp()
    assert str(atom).startswith("kr_norm(<7 points>")


@pytest.mark.parametrize("norm", [NORM, kr.KRNorm(1), kr.KRNorm(1, 0.25, 0.5), kr.KRNorm(1, 3)])
@pytest.mark.parametrize("points", [LINE, PLANE], ids=["line", "plane"])
def test_each_solver_finds_the_norm(points, norm, solver):
    w = cp.Variable(7)
    (found,) = least_bounds([kr.kr_norm(points, w, norm)], [w == WEIGHTS], solver)
    assert found == expected(points, WEIGHTS, norm)


def test_an_objective_with_no_constraints_gets_its_minimiser():
    # For w = t·(−1, 1) this is 1.25·t + (t − 2)², which is least at t = 1.375.
    w = cp.Variable(2)
    objective = kr.kr_norm([0, 1], w, NORM) + cp.sum_squares(w - [-2, 2]) / 2
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert w.value == pytest.approx([-1.375, 1.375], abs=1e-6)


def test_norms_of_one_variable_stay_apart_if_any_datum_differs():
    w = cp.Variable(7)
    cases = [(LINE, NORM), (LINE / 2, NORM), (PLANE, NORM), (LINE, NORM)]
    cases += [(LINE, kr.KRNorm(*numbers)) for numbers in [(2, 0.25), (1, 0.5), (1, 0.25, 0.5)]]
    weights = np.roll(WEIGHTS, 1) + WEIGHTS[::-1]
    found = least_bounds([kr.kr_norm(x, w, norm) for x, norm in cases], [w == weights])
    assert found == [expected(x, weights, norm) for x, norm in cases]
    assert len(np.unique(np.round(found, 4))) == len(cases) - 1


def test_long_point_sets_that_differ_only_in_the_middle_stay_apart():
    points, weights, w = np.arange(1200.0), np.zeros(1200), cp.Variable(1200)
    weights[600:602] = -1, 1
    nudged = points + 0.5 * (points == 600)
    found = least_bounds([kr.kr_norm(x, w, NORM) for x in (points, nudged)], [w == weights])
    assert found == pytest.approx([1.25, 0.75], rel=1e-6)


def test_the_value_is_the_norm_when_its_constraint_is_slack(solver):
    w = cp.Variable(7)
    atom = kr.kr_norm(PLANE, w, NORM)
    cp.Problem(cp.Minimize(cp.norm1(w - WEIGHTS)), [ball := atom <= 100]).solve(solver)
    assert atom.value == expected(PLANE, WEIGHTS)
    assert ball.dual_value == pytest.approx(0, abs=1e-7)


def test_a_tight_constraint_has_the_dual_norm_as_its_multiplier(solver):
    w = cp.Variable(2)
    ball = kr.kr_norm([0, 0.25], w, NORM) <= 3
    cp.Problem(cp.Maximize(w[1] - w[0]), [ball]).solve(solver)
    assert w.value == pytest.approx([-6, 6], rel=1e-6)
    assert ball.dual_value == pytest.approx(2 / 0.5, rel=1e-6)


def test_parameters_are_compiled_once_and_take_new_values(solver):
    reference, gain = cp.Parameter(7), cp.Parameter((7, 7))
    w, bound = cp.Variable(7), cp.Variable()
    atom = kr.kr_norm(LINE, gain @ w - reference, NORM)
    problem = cp.Problem(cp.Minimize(bound), [atom <= bound, w == WEIGHTS])
    random = np.random.default_rng(0)
    for _ in range(3):
        reference.value, gain.value = random.normal(size=7), random.normal(size=(7, 7))
        problem.solve(solver, enforce_dpp=True)
        assert bound.value == expected(LINE, gain.value @ WEIGHTS - reference.value)


def test_a_parameter_may_weigh_the_norm():
    price, w = cp.Parameter(nonneg=True), cp.Variable(2)
    objective = price * kr.kr_norm([0, 1], w, NORM) + cp.sum_squares(w - [-2, 2]) / 2
    problem = cp.Problem(cp.Minimize(objective))
    for price.value in 0.5, 2:
        problem.solve("CLARABEL", enforce_dpp=True)
        assert w.value[1] == pytest.approx(2 - 0.625 * price.value, abs=1e-6)


def test_the_norm_of_a_parameter_alone_follows_its_value():
    weights, bound = cp.Parameter(7), cp.Variable()
    problem = cp.Problem(cp.Minimize(bound), [kr.kr_norm(PLANE, weights, NORM) <= bound])
    for weights.value in WEIGHTS, WEIGHTS[::-1]:
        problem.solve("CLARABEL", enforce_dpp=True)
        assert bound.value == expected(PLANE, weights.value)


def test_the_norm_of_numbers_is_a_constant():
    x = cp.Variable()
    cp.Problem(cp.Maximize(x), [x <= kr.kr_norm(LINE, WEIGHTS, NORM)]).solve("CLARABEL")
    assert x.value == expected(LINE, WEIGHTS)


def test_any_affine_argument_will_do():
    image, scalar = cp.Variable((2, 3)), cp.Variable()
    pixels, values = np.indices((2, 3)).reshape(2, -1).T, WEIGHTS[:6].reshape(2, 3)
    atoms = [
        kr.kr_norm(pixels, cp.vec(image, order="C"), NORM),
        kr.kr_norm([0, 1, 2], cp.cumsum(image[0]) - 0.5, NORM),
        kr.kr_norm([0, 1, 9], [scalar, -scalar, 1], NORM),
        kr.kr_norm([5], scalar, NORM),
    ]
    assert least_bounds(atoms, [image == values, scalar == -2]) == [
        expected(pixels, values.ravel()),
        expected([0, 1, 2], values[0].cumsum() - 0.5),
        pytest.approx(3.5),
        pytest.approx(2),
    ]


def test_it_works_in_a_mixed_integer_program():
    # One whole unit must stand for 0.6 at 0 and 0.4 at 1.
    w = cp.Variable(2, boolean=True)
    objective = cp.Minimize(kr.kr_norm([0, 1], w - [0.6, 0.4], NORM))
    cp.Problem(objective, [cp.sum(w) == 1]).solve("HIGHS")
    assert w.value.tolist() == [1, 0]


@pytest.mark.parametrize("points", [[0, 1, 0, 1], [[0, 0], [0, 1], [0, 0], [0, 1]]])
def test_weights_on_equal_points_cancel_for_free_and_share_a_slope(points):
    w = cp.Variable(4)
    atom = kr.kr_norm(points, w, NORM)
    assert least_bounds([atom], [w == [5, 1, -6, 2]]) == pytest.approx([3.25])
    assert atom.grad[w].toarray().ravel() == pytest.approx([-0.25, 1, -0.25, 1])


def test_the_gradient_follows_the_chain_rule():
    random = np.random.default_rng(0)
    matrix, x = random.normal(size=(7, 3)), cp.Variable(3, value=random.normal(size=3))
    slope = kr.kr_norm(PLANE, matrix @ x + 0.1, NORM).grad[x].toarray().ravel()
    values = [
        [NORM(kr.Measure(PLANE, matrix @ (x.value + sign * step) + 0.1)) for sign in (1, -1)]
        for step in 1e-6 * np.eye(3)
    ]
    assert slope == pytest.approx(np.dot(values, [1, -1]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("length", [1e-9, 1e9])
@pytest.mark.parametrize("points", [LINE, PLANE], ids=["line", "plane"])
def test_divided_by_alpha_it_is_free_of_the_unit_of_length(points, length, solver):
    w, norm = cp.Variable(7), kr.KRNorm(length, 0.25 * length)
    atom = kr.kr_norm((points + 1e6) * length, w, norm)
    assert least_bounds([atom / norm.alpha], [w == WEIGHTS], solver) == [expected(points, WEIGHTS)]


@pytest.mark.parametrize("points", [LINE, PLANE], ids=["line", "plane"])
def test_a_far_outlier_adds_no_large_number_to_the_program(points, solver):
    w, spread = cp.Variable(7), points.copy()
    spread[-1] = 1e30
    found = least_bounds([kr.kr_norm(spread, w, NORM)], [w == WEIGHTS], solver)
    assert found[0] - 0.3 == expected(points[:-1], WEIGHTS[:-1])


def test_a_line_needs_few_variables_however_long_the_reach():
    objective = cp.Minimize(kr.kr_norm(np.linspace(0, 1, 5000), cp.Variable(5000), NORM))
    data, *_ = cp.Problem(objective).get_problem_data("CLARABEL")
    assert data["A"].shape[1] <= 6 * 5000


def test_a_program_past_the_limit_is_refused_before_it_is_built():
    points, w = np.random.default_rng(0).random((5000, 2)), cp.Variable(5000)
    with pytest.raises(kr.TooLargeError, match=r"kr_norm.*shorter reach.*grid_entries"):
        cp.Problem(cp.Minimize(kr.kr_norm(points, w, NORM))).solve("CLARABEL")
    cp.Problem(cp.Minimize(kr.kr_norm(points, w, kr.KRNorm(0.001)))).get_problem_data("CLARABEL")


def test_a_model_survives_pickling():
    w, bound = cp.Variable(7), cp.Variable()
    problem = cp.Problem(cp.Minimize(bound), [kr.kr_norm(PLANE, w, NORM) <= bound, w == WEIGHTS])
    assert pickle.loads(pickle.dumps(problem)).solve("CLARABEL") == expected(PLANE, WEIGHTS)


@pytest.mark.parametrize(
    ("points", "weights", "norm", "words"),
    [
        ([], [], NORM, "points is empty"),
        ([0, np.nan], cp.Variable(2), NORM, "points holds NaN"),
        (cp.Parameter(2), cp.Variable(2), NORM, "points must be fixed numbers"),
        ([0, 1], cp.Variable(3), NORM, r"weights must have shape \(2,\)"),
        ([0, 1], cp.Variable((2, 1)), NORM, "flatten it"),
        ([0, 1], cp.Variable(2, complex=True), NORM, "weights is complex"),
        ([0, 1], cp.Variable(2), 1.0, "norm must be a KRNorm"),
    ],
)
def test_bad_input_is_named(points, weights, norm, words):
    with pytest.raises(ValueError, match=words):
        kr.kr_norm(points, weights, norm)
