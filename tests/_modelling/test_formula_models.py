"""Models whose integrals are typed as formulas."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import kr_cvx as kr
from kr_cvx._modelling.designs import DesignModel
from tests import formula_models as known
from tests.formula_models import cube, design, full_quadratic, moment_problem

SQUARE = kr.Box([-3, -3], [3, 3])


def best(function, domain, constraints=lambda m: []):
    m = kr.MeasureVariable(domain, nonneg=True)
    return kr.Model(cp.Maximize(m.integrate(function)), [m.mass == 1, *constraints(m)])


def standard(m):
    """Mean zero, and the identity as the covariance."""
    d = m.domain.dimension
    return [m.integrate(lambda x: x) == 0, m.integrate(lambda x: np.outer(x, x)) == np.eye(d)]


def assert_proven(result, optimum):
    assert result.proven
    assert result.objective == pytest.approx(optimum, rel=1e-7)
    sign = np.sign(result.bound - result.objective)
    assert sign * (result.bound - optimum) >= -1e-9 * abs(optimum)


@pytest.mark.parametrize("name", known.QUICK)
def test_known_optima_are_met_and_proven_with_no_spare_atoms(name):
    case = known.QUICK[name]()
    result = case.model.solve()
    assert result.proven
    assert result.objective == pytest.approx(case.optimum, abs=1e-6)
    if case.points:
        points = np.sort(result[case.model.measures[0]].points[:, 0])
        assert points == pytest.approx(case.points, abs=1e-3, rel=1e-4)


@pytest.mark.parametrize("d", [4, 5])
def test_a_quadratic_design_in_more_factors_is_proven_on_request(d):
    case = known.quadratic(d)
    result = case.model.solve(kr.AGCG(proof=True))
    assert result.proven
    assert result.objective == pytest.approx(case.optimum, abs=1e-8)


def test_a_design_in_seven_factors_is_searched_and_keeps_the_bound_that_a_proof_reaches():
    case = known.logistic()
    searched = case.model.solve()
    assert searched.objective == pytest.approx(case.optimum, abs=1e-6)
    assert (np.abs(searched[case.model.measures[0]].points) == 1).all()
    assert (searched.status, searched.rigorous) == ("optimal", False)
    with kr.limits(proof_cells=2e5), pytest.warns(kr.ConvergenceWarning, match="not proven"):
        short = case.model.solve(kr.AGCG(proof=True))
    assert (short.status, short.rigorous, short.proven) == ("not proven", True, False)
    assert case.optimum < short.bound < np.inf
    assert "proven only to a relative gap" in short.summary()


def test_a_linear_design_in_ten_factors_has_the_identity_as_its_matrix():
    result = design(lambda x: np.array([1, *x]), cube(10)).solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0, abs=1e-9)


def test_a_peak_inside_eight_dimensions_is_found():
    model = best(lambda x: np.exp(-3 * np.sum((x - 0.3) ** 2)) + 0.9 * np.prod(x), cube(8))
    result = model.solve()
    assert result.objective > 1
    assert result[model.measures[0]].points == pytest.approx(np.full((1, 8), 0.3), abs=1e-3)


def test_the_conic_master_keeps_the_bound_of_a_proof_that_is_cut_short():
    """The maxima fill a circle, which no budget closes."""
    model = best(lambda x: 0.5 + x @ x - (x @ x) ** 2 / 2, cube(2))
    with kr.limits(proof_cells=2e4), pytest.warns(kr.ConvergenceWarning, match="not proven"):
        result = model.solve()
    assert (result.status, result.rigorous, result.proven) == ("not proven", True, False)
    assert result.objective == pytest.approx(1)
    assert 1 < result.bound < 1.1


def in_bins(m):
    edges = np.linspace(0, 1, 11)
    return [m.integrate(lambda x: (x >= edges[:-1]) & (x < edges[1:])) == 0.1]


def bump(x, width=1e-5):
    return np.exp(-np.sum((x - 0.5135) ** 2) / width**2)


CASES = {
    "Chebyshev": (lambda x: x**2 >= 4, kr.Box(-20, 20), standard, 1 / 4),
    "a lower tail": (lambda x: x <= -2, kr.Box(-100, 100), standard, 1 / 5),
    "one point": (lambda x: x == 2, kr.Box(-20, 20), standard, 1 / 5),
    "a quadrant, by Marshall and Olkin": (lambda x: np.all(x >= 1), SQUARE, standard, 1 / 3),
    "a basket": (lambda x: np.maximum(x.sum() - 1, 0), SQUARE, standard, (3**0.5 - 1) / 2),
    "a histogram": (lambda x: x**2, kr.Box(0, 1), in_bins, 0.385),
    "a step in 3D": (lambda x: 2 * (x[0] >= 0.3) - np.sum((x - 0.1) ** 2), cube(3), None, 1.96),
    "a step in a disc": (lambda x: (x[0] >= 0.6) + x[1], kr.Ball([0, 0], 1), None, 1.8),
    "a dome": (lambda x: np.sqrt(1 - x @ x) + x[0], kr.Ball([0, 0], 1), None, 2**0.5),
    "a triangle": (np.prod, kr.Polytope([[0, 0], [2, 0], [0, 1]]), None, 0.5),
    "a root at its end": (lambda x: 1 - np.sqrt(x), kr.Box(0, 4), None, 1),
    "a cone": (lambda x: 1 - np.linalg.norm(x - 0.3), SQUARE, None, 1),
    "a spike in a vast domain": (
        lambda x: np.maximum(1 - abs(x - 0.5) / 1e-7, 0) + 1,
        kr.Box(0, 1e9),
        None,
        2,
    ),
    "a kink whose sides have no value to its left": (
        lambda x: np.where(x >= 0, np.maximum(np.sqrt(x), -1), 0) + 1,
        kr.Box(-1, 4),
        None,
        3,
    ),
    "a step at a pole": (lambda x: np.minimum(np.maximum(1 / x, 0), 3) - x, cube(1), None, 3),
    "a bump in 2D": (lambda x: 1 + bump(x), kr.Box([0, 0], [1, 1]), None, 2),
    "a faint bump": (
        lambda x: 1 - (x - 0.5135) ** 2 * (x - 0.2) ** 2 + 1e-4 * bump(x),
        kr.Box(0, 1),
        None,
        1.0001,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_kinks_steps_walls_and_bumps_are_solved_and_proven(name):
    function, domain, constraints, optimum = CASES[name]
    assert_proven(best(function, domain, constraints or (lambda m: [])).solve(), optimum)


def test_a_supremum_at_an_open_step_is_met_one_double_beyond_it():
    model = moment_problem(lambda x: x > 2, kr.Box(-20, 20), 0, 1)
    result = model.solve()
    assert_proven(result, 0.2)
    assert result[model.measures[0]].points.max() == np.nextafter(2, 3)


def test_mass_may_lie_on_both_sides_of_a_step():
    model = best(
        lambda x: 1 - abs(x - 2), kr.Box(0, 4), lambda m: [m.integrate(lambda x: x >= 2) == 0.3]
    )
    result = model.solve()
    assert_proven(result, 1)
    assert sorted(result[model.measures[0]].points[:, 0]) == [np.nextafter(2, 0), 2]


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
def test_a_slanted_step_gets_a_true_bound():
    with kr.limits(proof_cells=1e5):
        result = best(lambda x: 2 * (x[0] + x[1] >= 1) - x @ x, SQUARE).solve()
    assert result.rigorous
    assert result.objective <= 1.5 + 1e-9 <= result.bound + 2e-9 < 1.6


def test_a_formula_without_finite_enclosures_is_searched():
    result = best(lambda x: -np.where(x > 0, x * np.log(x), 0), kr.Box(0, 1)).solve()
    assert result.objective == pytest.approx(1 / np.e)
    assert not result.rigorous


@pytest.mark.filterwarnings("ignore:AGCG ended with status 'not proven'")
@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize(("beta", "p"), [(0.1, 1), (0.1, 0.5)])
def test_a_budget_moves_the_nearest_mass_over_a_step(beta, p, nonneg):
    """A signed measure may take mass from the double just below the step, where there is none.

    The bound allows for a move that is shorter still.
    """
    m = kr.MeasureVariable(kr.Box(-5, 5), nonneg=nonneg)
    near = kr.KRNorm(5, beta, p)(m - kr.Measure([0, 1.5], [0.6, 0.4])) <= 0.1
    result = kr.Model(cp.Maximize(m.integrate(lambda x: x >= 2)), [m.mass == 1, near]).solve()
    length = 0.5 if nonneg else 2 - np.nextafter(2, 0)
    assert result.rigorous
    assert result.objective == pytest.approx(0.1 / (beta + length**p), rel=1e-9)
    supremum = 0.1 / (beta + nonneg * length**p)
    assert result.bound >= supremum * (1 - 1e-12)
    assert result.proven or result.gap < 2 * (supremum - result.objective)


def test_regressors_far_from_the_origin_need_no_centring():
    result = design(lambda year: np.array([1, year, year**2]), kr.Box(2000, 2020)).solve()
    assert_proven(result, np.log(4 / 27 * 10**6))


def test_an_integral_has_the_shape_of_its_formula_and_takes_a_change():
    m = kr.MeasureVariable(kr.Box(0, 4))
    m.value = kr.Measure([1, 3], [2, 1])
    reference = kr.Measure([2], [1])
    assert m.integrate(np.square).shape == ()
    matrix = (m - reference).integrate(lambda x: np.array([[1, x, 0], [x**2, 0, x > 2]]))
    assert matrix.is_affine()
    assert matrix.value.tolist() == [[2, 3, 0], [7, 0, 1]]
    assert (reference - m).integrate(lambda x: x).value == -3


def test_a_grid_is_no_better_and_its_bound_holds_off_it():
    case = known.compartments()
    result = case.model.solve(kr.Grid(151))
    assert result.rigorous
    assert case.optimum - 0.1 < result.objective < case.optimum < result.bound
    assert known.tail().model.solve(kr.Grid(81)).objective == pytest.approx(0.2, abs=1e-7)


@pytest.mark.parametrize("build", [known.tail, known.monomials])
def test_models_and_results_pickle_and_a_saved_result_is_proven_again(build, tmp_path):
    case = build()
    result = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(case.model)).solve()))
    assert result.proven
    assert copy.deepcopy(case.model).solve().objective == pytest.approx(result.objective)
    result.save(tmp_path / "result.krz")
    assert kr.certify(build().model, kr.load(tmp_path / "result.krz")).proves(1e-8)


def augmented(mass):
    """A design with earlier runs, and with points inside the domain."""
    m = kr.MeasureVariable(kr.Box(-1, 1), nonneg=True)
    waves = lambda x: np.exp(x) * np.cos(np.arange(8) * (x + 1.1))  # noqa: E731
    information = m.integrate(lambda x: np.outer(waves(x), waves(x))) + 0.01 * np.eye(8)
    return kr.Model(cp.Minimize(3 - 2 * cp.log_det(information)), [2 * m.mass == 2 * mass])


def test_the_master_for_designs_agrees_with_the_conic_one(monkeypatch):
    model = augmented(5)
    (m,) = model.measures
    own = model.solve()
    even = {m: kr.Measure(np.linspace(-1, 1, 20), np.full(20, 0.25))}
    given = kr.certify(model, even)
    with pytest.warns(kr.ConvergenceWarning):
        early = augmented(5).solve(kr.AGCG(max_iterations=0))
    monkeypatch.setattr(DesignModel, "least_side", 100)
    conic = model.solve()
    assert own.proven
    assert conic.proven
    assert own.objective == pytest.approx(conic.objective, rel=1e-8)
    assert len(own[m]) == len(conic[m])
    assert own[model.constraints[0]] == pytest.approx(conic[model.constraints[0]], rel=1e-4)
    assert own.dual(own[m].points) == pytest.approx(0, abs=1e-7)
    assert given.rigorous
    assert given.objective > given.bound == pytest.approx(conic.objective, rel=1e-8)
    assert early.rigorous
    assert early.bound < conic.objective < early.objective


def test_a_design_whose_matrix_is_always_singular_is_not_called_optimal():
    model = design(lambda x: np.array([1, *[x] * 7]), kr.Box(0, 1))
    with pytest.warns(kr.ConvergenceWarning):
        assert not model.solve(kr.AGCG(max_iterations=3)).proven


def test_a_full_quadratic_on_a_square_is_a_optimal_on_its_nine_points():
    m = kr.MeasureVariable(cube(2), nonneg=True)
    information = m.integrate(lambda x: np.outer(full_quadratic(x), full_quadratic(x)))
    result = kr.Model(cp.Minimize(cp.tr_inv(information)), [m.mass == 1]).solve()
    rows = np.array([full_quadratic([a, b]) for a in (-1, 0, 1) for b in (-1, 0, 1)])
    weights = cp.Variable(9, nonneg=True)
    plain = cp.Problem(
        cp.Minimize(cp.tr_inv(rows.T @ cp.diag(weights) @ rows)), [sum(weights) == 1]
    )
    assert result.proven
    assert result.objective == pytest.approx(plain.solve("CLARABEL"), rel=1e-6)


def test_a_figure_is_drawn_however_narrow_a_feature_is():
    result = best(bump, kr.Box([0, 0], [1, 1])).solve()
    assert kr.plot.dual(result).images
    pyplot.close("all")


def test_a_root_on_a_curved_wall_leaves_the_resolution_coarse():
    dome = kr.FormulaOperator(lambda x: np.sqrt(1 - x @ x), kr.Ball([0, 0], 1))
    assert dome.resolution.min() > 1e-3  # The curvature on the wall itself would give 2e-7.
