"""Models over measures: right answers, honest statuses, and clear refusals."""

import dataclasses
import subprocess
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import kr_cvx as kr
from kr_cvx._cvxpy import backend
from tests import known_models as known
from tests.known_models import BEFORE, BLUR, NORM, TRUTH

BOX, DATA = kr.Box(0, 10), BLUR(TRUTH)
GRIDLESS_AND_GRID = [kr.AGCG(), kr.Grid(101)]


def variable(nonneg=False):
    return kr.MeasureVariable(BOX, nonneg, name="m")


@pytest.mark.parametrize(
    ("build", "argument", "optimum", "proven"),
    [
        *[(known.on_experiment_1, name, value, True) for name, (_, value) in known.FIVE.items()],
        (known.recovery, False, 1.301048, True),
        (known.recovery, True, 1.362, True),
        *[(known.design, *pair, False) for pair in [(0, 5.274601), (1, 5.61024), (3, 6.20413)]],
        *[(known.worst_case, *pair, False) for pair in [(0.1, 0.491864), (0.4, 1.091382)]],
    ],
)
def test_known_optima_are_met(build, argument, optimum, proven):
    model = build(argument)
    result = model.solve()
    assert (result.status, result.proven) == ("optimal", proven)
    assert result.objective == pytest.approx(optimum, abs=1e-6)
    assert result.gap < 1e-7
    assert model.objective.value == pytest.approx(result.objective, rel=1e-12)
    assert ("proven optimal" in result.summary()) == proven
    assert ("by search alone" in repr(result)) != proven


def test_exact_recovery_returns_the_two_true_points():
    model = known.recovery(nonneg=True)
    measure = model.solve()[model.measures[0]]
    assert np.sort(measure.points[:, 0]) == pytest.approx([3.437, 6.812], abs=1e-5)
    assert model.measures[0].value == measure


def test_an_exact_fit_that_has_no_dual_returns_the_truth_and_claims_no_more_than_its_gap():
    truth = kr.Measure([3.437, 6.812], [2.3, 1])  # What moves and what appears must share a point.
    with pytest.warns(kr.ConvergenceWarning, match="stalled"):
        result = known.recovery(True, truth).solve()
    assert result.objective == pytest.approx(NORM(truth - BEFORE), rel=1e-10)
    assert result.bound <= NORM(truth - BEFORE) <= result.bound + 3e-7
    assert np.sort(result.dipoles().target[:, 0]) == pytest.approx([3.437, 6.812], abs=1e-9)
    assert not result.proven
    assert known.recovery(True, truth).solve(kr.AGCG(tol=1e-7)).proven


@pytest.mark.parametrize("seed", range(6))
def test_an_exact_fit_is_proven_when_the_masses_change_too(seed):
    random = np.random.default_rng(seed)
    truth = kr.Measure(
        BEFORE.points + random.normal(0, 0.3, (2, 1)), BEFORE.weights * random.uniform(0.8, 1.3, 2)
    )
    result = known.recovery(True, truth).solve(kr.AGCG(tol=1e-6))
    assert result.proven
    assert result.objective == pytest.approx(NORM(truth - BEFORE), rel=1e-6)


def test_the_free_design_of_a_cubic_lies_at_the_lobatto_points():
    model = known.design(0)
    measure = model.solve()[model.measures[0]]
    assert np.sort(measure.points[:, 0]) == pytest.approx([-1, -(5**-0.5), 5**-0.5, 1], abs=1e-4)
    assert measure.weights == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize(("misfit", "nonneg"), [("ball", 0), ("largest", 1), ("square root", 0)])
def test_noisy_data_give_a_proven_answer_of_few_atoms(misfit, nonneg):
    result = known.noisy(misfit, bool(nonneg), seed=5).solve()
    assert result.proven
    assert len(result.diracs()) + len(result.dipoles()) < 35


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "HIGHS"])
def test_each_solver_gives_the_grids_optimum_of_a_plain_cvxpy_problem(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    x, m, w = np.linspace(0, 10, 51), variable(), cp.Variable(51)
    held = np.where(x == 3, 2, x == 7)
    fit = BLUR.derivatives(x[:, None], 0)[0].T @ w
    plain = cp.Problem(cp.Minimize(9 * cp.norm1(fit - DATA) + kr.kr_norm(x, w - held, NORM)))
    model = kr.Model(cp.Minimize(9 * cp.norm1(BLUR @ m - DATA) + NORM(m - BEFORE)))
    result = model.solve(kr.Grid(51, solver))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(plain.solve("CLARABEL"), rel=1e-6)
    assert len(result[m]) <= 11 + 2 * 11
    assert not result.proven
    assert result.bound <= model.solve().objective <= result.objective


@pytest.mark.parametrize("solver", ["ECOS", "HIGHS"])
def test_a_solver_that_lacks_a_cone_is_refused(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    model = known.design(1) if solver == "ECOS" else known.on_experiment_1("noise ball")
    with pytest.raises(ValueError, match="CLARABEL"):
        model.solve(kr.Grid(21, solver))


@pytest.mark.parametrize("nonneg", [False, True])
def test_the_median_of_three_points_in_a_row_is_the_middle_one(nonneg):
    m, norm = kr.MeasureVariable(kr.Box([0, 0], [4, 4]), nonneg), kr.KRNorm(5, 0.1)
    model = kr.Model(cp.Minimize(sum(norm(m - kr.Measure([[x, 2.1]], [1])) for x in (1, 1.7, 3))))
    result = model.solve(kr.Grid(5))
    assert result.objective == pytest.approx(2.2)
    assert (result[m].points.tolist(), result[m].weights) == ([[1.7, 2.1]], pytest.approx(1))
    assert (result.status, result.proven, result.rigorous) == ("optimal", nonneg, nonneg)
    if nonneg:
        assert model.solve().objective == pytest.approx(2.2)
    else:
        with pytest.raises(ValueError, match=r"3 different norms.*Grid"):
            model.solve()


def test_a_nonnegative_median_needs_arcs_from_its_references_alone():
    random, norm = np.random.default_rng(0), kr.KRNorm(0.3, 0.01)
    clouds = [kr.Measure(random.random((4, 2)), np.ones(4)) for _ in range(3)]

    def median(nonneg):
        m = kr.MeasureVariable(kr.Box([0, 0], [1, 1]), nonneg)
        return kr.Model(cp.Minimize(sum(norm(m - cloud) for cloud in clouds))).solve(kr.Grid(31))

    with kr.limits(grid_entries=100_000):
        assert median(True).status == "optimal"
        with pytest.raises(kr.TooLargeError):
            median(False)


def with_background(loss, nonneg=False):
    columns = np.vander(np.linspace(-1, 1, 11), 2)
    return kr.Problem(BLUR, loss, NORM, BOX, BEFORE, columns, nonneg)


PROBLEMS = [
    known.EXPERIMENT_1,
    with_background(kr.LeastSquares(DATA + 0.3, 80, np.linspace(1, 2, 11)), nonneg=True),
    with_background(kr.Huber(DATA + np.eye(11)[4], 0.05, 50)),
    kr.Problem(BLUR, kr.Poisson(np.round(9 * DATA), 0.5, 3), NORM, BOX, 8 * BEFORE, None, True),
]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_problem_has_one_optimum_by_the_fast_path_and_the_general_one(problem):
    expected, model = kr.solve(problem), kr.Model.from_problem(problem)
    fast = model.solve()
    assert fast[model.measures[0]] == expected.measure
    assert model.objective.value == pytest.approx(expected.objective, rel=1e-9)
    model.measures[0].value = None
    general = kr.Model(model.objective, [cp.Variable() == 0]).solve()
    assert general.proven
    assert general.objective == pytest.approx(expected.objective, rel=1e-8)
    x = np.linspace(0, 10, 21)
    for result in (fast, general):
        assert result.dual(x) == pytest.approx(expected.dual(x), abs=1e-3)


@pytest.mark.parametrize(
    "misfit",
    [
        lambda r, c: 50 * cp.sum_squares(r),
        lambda r, c: 7 + cp.norm2(cp.multiply(np.arange(1, 12), r)) ** 2,
        lambda r, c: cp.sum(cp.square((r + np.vander(np.arange(11), 2) @ c) / 0.1)),
        lambda r, c: 40 * cp.sum(cp.huber(cp.Variable() - r, 0.02)),
    ],
)
def test_a_misfit_plus_a_norm_takes_the_fast_path_however_it_is_written(misfit, monkeypatch):
    m = variable()
    objective = cp.Maximize(-misfit(BLUR @ m - DATA, cp.Variable(2)) - 2 * NORM(BEFORE - m))
    general = kr.Model(objective, [m.mass <= 99]).solve()
    monkeypatch.delattr("kr_cvx._workflows.models.solve_outline")
    m.value = None
    fast = kr.Model(objective).solve()
    assert fast.proven
    assert fast.objective == pytest.approx(general.objective, rel=1e-8)
    assert objective.value == pytest.approx(fast.objective, rel=1e-10)
    assert fast.bound >= fast.objective


def test_a_changed_parameter_counts_and_the_next_solve_starts_from_the_last_atoms():
    p, m, radius = known.EXPERIMENT_1, kr.MeasureVariable(kr.Box(0, 20)), cp.Parameter(value=0.1001)
    ball = cp.norm2(p.operator @ m - p.loss.data) <= radius
    model = kr.Model(cp.Minimize(p.norm(m - p.reference)), [ball])
    first, slope = model.solve(), float(ball.dual_value)
    radius.value = 0.1
    second = model.solve()
    assert second.objective == pytest.approx(25.014166, abs=1e-6)
    assert second.iterations < first.iterations
    assert second.objective - first.objective == pytest.approx(1e-4 * slope, rel=1e-3)
    assert first[m] != m.value


@pytest.mark.parametrize("method", GRIDLESS_AND_GRID)
@pytest.mark.parametrize(("gram", "volt", "metre"), [(1e-9, 1e7, 1e-6), (1e8, 1e-8, 1e5)])
def test_units_do_not_matter(method, gram, volt, metre):
    def solved(gram, volt, metre):
        blur = kr.Convolution(kr.Gaussian(metre), metre * np.linspace(0, 10, 11))
        m = kr.MeasureVariable(kr.Box(0, 10 * metre))
        t = kr.KRNorm(metre, 0.1 * metre)(
            m - kr.Measure(metre * BEFORE.points, gram * BEFORE.weights)
        )
        r = volt * metre / gram * (blur @ m) - volt * DATA
        result = kr.Model(cp.Minimize(t), [cp.sum_squares(r) <= 1e-3 * volt**2]).solve(method)
        assert result.status == "optimal"
        return result.objective / (gram * metre)

    assert solved(gram, volt, metre) == pytest.approx(solved(1, 1, 1), rel=2e-7)


def test_two_measures_that_share_a_budget_split_it_at_equal_prices():
    a, b = variable(True), kr.MeasureVariable(kr.Box([0, 0], [1, 1]), nonneg=True)
    cheap, dear = kr.KRNorm(1, 0.1)(a), kr.KRNorm(4, 0.1)(b)
    result = kr.Model(cp.Maximize(cp.log(a.mass) + cp.log(b.mass)), [cheap + dear <= 8]).solve()
    assert result.proven
    assert [result[m].weights.sum() for m in (a, b)] == pytest.approx([4, 1], rel=1e-4)
    with pytest.raises(ValueError, match="one of the model's"):
        result.diracs()


def test_nonnegative_least_squares_needs_neither_a_norm_nor_a_limit_on_the_mass():
    m, data = variable(True), DATA - 0.05
    model = kr.Model(cp.Minimize(cp.sum_squares(BLUR @ m - data)))
    result = model.solve()
    assert result.proven
    assert result.objective == pytest.approx(model.solve(kr.Grid(2001)).objective, rel=1e-3)


def test_mass_that_hardly_shows_is_not_overlooked_when_nothing_limits_it():
    m = kr.MeasureVariable(kr.Box(0, 19), nonneg=True)  # From 19, a huge mass feeds one sensor.
    data = DATA + 0.2 * np.eye(11)[10]
    with pytest.warns(kr.ConvergenceWarning):
        result = kr.Model(cp.Minimize(cp.norm2(BLUR @ m - data))).solve()
    far = TRUTH + kr.Measure([19], [0.2 / BLUR(kr.Measure([19], [1]))[10]])
    assert result.bound <= np.linalg.norm(BLUR(far) - data)


@pytest.mark.parametrize("method", GRIDLESS_AND_GRID)
@pytest.mark.parametrize(
    ("nonneg", "written", "status"),
    [
        (True, lambda m, t: (cp.Minimize(t), [BLUR @ m == -DATA]), "infeasible"),
        (False, lambda m, t: (cp.Minimize(t), [BLUR @ m == DATA, t <= 1.29]), "infeasible"),
        (False, lambda m, t: (cp.Minimize(t), [m.mass >= 2, m.mass <= 1]), "infeasible"),
        (
            False,
            lambda m, t: (cp.Maximize(1.01 * m.mass - t), [m.mass >= 4.01, t <= 1]),
            "infeasible",
        ),
        (False, lambda m, t: (cp.Maximize(cp.Variable() - t), [m.mass >= 5, t <= 1]), "infeasible"),
        (False, lambda m, t: (cp.Maximize(1.01 * m.mass - t), []), "unbounded"),
        (True, lambda m, t: (cp.Minimize(t + cp.Variable()), [m.mass == 9]), "unbounded"),
    ],
)
def test_a_model_without_an_optimum_is_named_so(method, nonneg, written, status):
    m = variable(nonneg)
    m.value = BEFORE
    objective, constraints = written(m, NORM(m - BEFORE))
    result = kr.Model(objective, constraints).solve(method)
    worst = np.inf if isinstance(objective, cp.Minimize) else -np.inf
    assert (result.status, result.proven, m.value) == (status, False, None)
    assert result.objective == (worst if status == "infeasible" else -worst)
    with pytest.raises(ValueError, match=status):
        result[m]


def test_what_lacks_a_certificate_is_not_called_infeasible():
    with pytest.warns(kr.ConvergenceWarning, match="without a grid"):
        assert known.recovery(nonneg=True).solve(kr.Grid(11)).status == "infeasible on the grid"
    m = kr.MeasureVariable(kr.Box(-2, 2), nonneg=True)
    with pytest.warns(kr.ConvergenceWarning):
        result = kr.Model(cp.Minimize(m.mass), [known.GAIN @ m >= 9, m.mass <= 1]).solve()
    assert (result.status, result.objective) == ("no feasible point found", np.inf)
    assert "do not meet the constraints" in result.summary()


@pytest.mark.parametrize(
    ("method", "status"),
    [(kr.AGCG(max_iterations=1), "iteration limit"), (kr.AGCG(time_limit=1e-9), "time limit")],
)
def test_an_early_stop_says_why_and_its_bound_holds(method, status):
    with pytest.warns(kr.ConvergenceWarning, match=status):
        result = known.on_experiment_1("noise ball").solve(method)
    assert (result.status, result.proven) == (status, False)
    assert result.bound <= 25.014166 <= result.objective


def test_ctrl_c_returns_the_last_round(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("kr_cvx._gridless.conic.master.ConicMaster.improve", interrupt)
    with pytest.warns(kr.ConvergenceWarning, match="interrupted"):
        result = known.on_experiment_1("noise ball").solve()
    assert 0 < result.bound <= 25.014166 <= result.objective < 26


def test_without_sliding_plain_column_generation_reaches_the_optimum():
    result = known.on_experiment_1("absolute misfit").solve(kr.AGCG(1e-7, sliding=False))
    assert result.objective == pytest.approx(21.817236, abs=3e-6)


def test_a_reference_that_is_feasible_is_proven_at_zero():
    m = variable()
    result = kr.Model(cp.Minimize(NORM(m - BEFORE)), [cp.norm2(BLUR @ m - DATA) <= 9]).solve()
    assert (result.objective, result.proven, result[m]) == (0, True, BEFORE)


def test_a_result_is_immutable_and_is_drawn_with_the_data_that_the_model_names():
    result = known.recovery(nonneg=True).solve()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0
    lines = {line.get_label(): line.get_ydata() for line in result.plot().lines}
    assert lines["data"] == pytest.approx(DATA)
    assert "moved" in lines
    image = kr.ImageConvolution(kr.Gaussian(1), (7, 8))
    m, picture = kr.MeasureVariable(image.domain, True), image(kr.Measure([[3, 4.2]], [5]))
    result = kr.Model(cp.Minimize(NORM(m)), [cp.norm_inf(image @ m - picture) <= 0.01]).solve()
    assert np.array(kr.plot.solution(result).images[0].get_array()) == pytest.approx(picture)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: cp.Problem(cp.Minimize(NORM(m))).solve(), r"KRNorm.*\(m\).*kr_cvx.Model"),
        (lambda m: cp.Problem(cp.Minimize(0), [BLUR @ m == 1]).solve(), "Convolution @ m.*Model"),
        (lambda m: kr.Model(cp.Maximize(NORM(m))), "not convex.*KRNorm"),
        (lambda m: kr.Model(cp.Minimize(NORM(m)), [m.mass * m.mass <= 1]), "not convex.*m.mass"),
        (lambda m: kr.Model(cp.Minimize(cp.norm2(BLUR @ m - 1))).solve(), "@ m.*signed.*nonneg"),
        (lambda m: kr.Model(cp.Minimize(kr.KRNorm(1)(m))).solve(), "beta = 0.*Grid"),
        (lambda m: kr.Model(cp.Minimize(NORM(m) + cp.Variable(integer=True))), "integer"),
        (lambda m: kr.Model(cp.Minimize(NORM(m) * cp.Parameter(nonneg=True))).solve(), "no value"),
        (lambda m: kr.Model(cp.Minimize(NORM(m)), [m.mass == np.nan]).solve(), "NaN"),
        (
            lambda m: kr.Model(cp.Minimize(NORM(variable(True) + BEFORE))).solve(),
            "negative weights",
        ),
        (lambda m: kr.Model(cp.Minimize(cp.Variable())), "no MeasureVariable"),
        (lambda m: kr.Model(NORM(m)), "cvxpy.Minimize"),
        (lambda m: kr.Model(cp.Minimize(NORM(m)), m.mass == 1), "list of"),
        (lambda m: kr.Model(cp.Minimize(NORM(m))).solve("ECOS"), "method must be"),
        (lambda m: BLUR(m), "operator @ m"),
        (lambda m: NORM(m - kr.Measure([11], [1])), "outside the domain"),
        (lambda m: kr.Convolution(kr.Gaussian(1), [[0, 0]]) @ m, "2D"),
    ],
)
def test_a_model_out_of_scope_gets_an_error_that_names_the_term_and_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call(variable())


@pytest.mark.parametrize("method", GRIDLESS_AND_GRID)
@pytest.mark.parametrize("limit", [1e12, np.inf])
def test_a_limit_that_is_far_from_binding_changes_nothing(method, limit):
    m = variable()
    cost, ball = cp.Minimize(NORM(m - BEFORE)), cp.norm2(BLUR @ m - DATA) <= 0.05
    free, limited = (
        kr.Model(cost, constraints).solve(method)
        for constraints in ([ball], [ball, m.mass <= limit])
    )
    assert limited.status == "optimal"
    assert limited.objective == pytest.approx(free.objective, rel=1e-7)


def test_an_exponential_cone_on_a_grid_comes_close_to_the_gridless_optimum():
    m, counts = variable(nonneg=True), np.random.default_rng(0).poisson(200 * DATA) + 1.0
    before = kr.Measure(BEFORE.points, 200 * BEFORE.weights)
    model = kr.Model(cp.Minimize(20 * cp.sum(cp.kl_div(counts, BLUR @ m)) + NORM(m - before)))
    on_grid, gridless = model.solve(kr.Grid(101)), model.solve()
    assert (on_grid.status, gridless.proven) == ("optimal", True)
    assert gridless.bound <= on_grid.objective <= 1.02 * gridless.objective


@pytest.mark.parametrize("slip", [lambda m: m >= 0, lambda m: [1, 2] * m, cp.sum, lambda m: m[0]])
def test_a_measure_that_is_taken_for_an_array_says_what_to_write(slip):
    with pytest.raises(TypeError, match=r"m\.mass.*nonneg=True"):
        slip(variable())


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "falling", [cp.inv_pos, lambda x: cp.exp(-x), lambda x: cp.power(x, -0.25)]
)
def test_the_bound_holds_when_the_infimum_lies_at_infinite_mass(falling, tol):
    result = kr.Model(cp.Minimize(1 + falling(variable(nonneg=True).mass))).solve(kr.AGCG(tol))
    assert result.bound <= 1 + 1e-10


def test_a_mass_far_above_the_references_is_found():
    m = variable(nonneg=True)
    result = kr.Model(cp.Minimize(cp.inv_pos(m.mass)), [NORM(m - BEFORE) <= 1e5]).solve()
    assert result.proven
    assert result.objective == pytest.approx(1 / (1e5 + 3), rel=1e-8)


@pytest.mark.parametrize(
    "misfit", [lambda f: cp.norm2(f - DATA - 2) <= 1e-4, lambda f: f == 2 + DATA, lambda f: None]
)
def test_the_drawn_fit_includes_the_background(misfit):
    m = variable()
    fitted = BLUR @ m + cp.Variable()
    if (constraint := misfit(fitted)) is None:  # This one is a Problem.
        model = kr.Model(cp.Minimize(NORM(m - BEFORE) + 1e6 * cp.sum_squares(fitted - DATA - 2)))
    else:
        model = kr.Model(cp.Minimize(NORM(m - BEFORE)), [constraint])
    lines = {line.get_label(): line.get_ydata() for line in model.solve().plot().lines}
    pyplot.close("all")
    assert lines["data"] == pytest.approx(DATA + 2)
    assert lines["fit"] == pytest.approx(DATA + 2, abs=1e-3)


def far_tail(domain, at):
    """A measure, and a Gaussian sensor at 0 in units of its response to a unit mass `at`."""
    m, sensor = kr.MeasureVariable(domain, nonneg=True), kr.Convolution(kr.Gaussian(1), [0])
    return m, (sensor @ m) / sensor(kr.Measure([at], [1]))[0]


@pytest.mark.parametrize("method", GRIDLESS_AND_GRID)
def test_a_sensor_far_outside_the_domain_counts_in_its_own_terms(method):
    m, seen = far_tail(kr.Box(8, 9), 8)
    result = kr.Model(cp.Minimize(NORM(m - kr.Measure([9], [1]))), [seen >= 0.5]).solve(method)
    assert result.objective == pytest.approx(0.5 - np.exp(-8.5), rel=1e-6)  # Mass appears at 8.
    impossible = kr.Model(cp.Minimize(m.mass), [seen >= 2, m.mass == 1])
    assert impossible.solve(method).status == "infeasible"
    m, seen = far_tail(kr.Box(6, 7), 7)
    assert kr.Model(cp.Maximize(m.mass), [seen <= 1]).solve(method).objective == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize("method", GRIDLESS_AND_GRID)
def test_a_constraint_on_a_tail_too_faint_for_the_solver_is_not_taken_as_met(method):
    m, seen = far_tail(kr.Box(0, 12), 9)
    result = kr.Model(cp.Minimize(1 + NORM(m - kr.Measure([8], [1]))), [seen <= 1]).solve(method)
    # The mass vanishes, but for as much as the sensor allows at x, where moving saves 8.9 − x.
    x = np.linspace(8.12, 9, 100_001)
    optimum = 2 - np.max((8.9 - x) * np.exp((x**2 - 81) / 2))
    assert result.objective > optimum - 1e-6
    assert result.status != "optimal" or result.objective < optimum + 1e-3


@pytest.mark.parametrize("method", [kr.AGCG(time_limit=1e-9), kr.Grid(101, time_limit=1e-9)])
def test_a_stop_before_the_first_round_keeps_the_start(method):
    model = known.recovery(nonneg=False)
    model.measures[0].value = TRUTH
    with pytest.warns(kr.ConvergenceWarning, match="time limit"):
        model.solve(method)
    assert model.measures[0].value == TRUTH


@pytest.mark.parametrize(("name", "value"), [("nonneg", True), ("domain", kr.Box(0, 5))])
def test_what_expressions_rest_on_cannot_be_changed(name, value):
    with pytest.raises(AttributeError, match=f"{name} of m.*new MeasureVariable"):
        setattr(variable(), name, value)


def test_highs_is_given_linear_programs_only():
    if "HIGHS" not in cp.installed_solvers():
        pytest.skip("HIGHS is not installed")
    m, grid = variable(), kr.Grid(21, "HIGHS", time_limit=100)
    model = kr.Model(cp.Minimize(cp.sum_squares(BLUR @ m - DATA) + NORM(m)), [m.mass == 3])
    for quadratic in (model.solve, lambda method: kr.solve(known.EXPERIMENT_1, method)):
        with pytest.raises(ValueError, match=r"linear programs only.*CLARABEL"):
            quadratic(grid)
    linear = kr.Model(cp.Minimize(NORM(m - BEFORE)), [m.mass == 4])
    assert linear.solve(grid).objective == pytest.approx(1)


def test_a_large_program_under_a_time_limit_is_solved_in_a_process_that_can_be_ended(monkeypatch):
    model = known.recovery(nonneg=False)
    expected = model.solve(kr.Grid(51)).objective
    monkeypatch.setattr(backend, "Settings", partial(backend.Settings, entries_in_process=500))
    assert model.solve(kr.Grid(51, time_limit=1e3)).objective == pytest.approx(expected, rel=1e-9)

    def overrun(command, timeout, **_):
        assert timeout < 1.2e3
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setattr(subprocess, "run", overrun)
    with pytest.warns(kr.ConvergenceWarning, match="time limit"):
        model.solve(kr.Grid(51, time_limit=1e3))


def test_a_measure_inside_a_perspective_is_refused_by_name():
    m, s = variable(), cp.Variable(nonneg=True)
    with pytest.raises(ValueError, match=r"perspective.*m\.mass.*ordinary variable"):
        kr.Model(cp.Minimize(cp.perspective(cp.square(m.mass), s) + NORM(m)))


def test_a_result_that_rests_on_a_table_says_so():
    table = kr.SplineOperator.from_function(np.sin, BOX)
    for operator, said in (table, True), (BLUR, False):
        m = variable(nonneg=True)
        result = kr.Model(cp.Maximize(cp.sum(operator @ m)), [m.mass == 1]).solve()
        assert ("table" in result.summary()) == said


def test_a_constraint_may_be_listed_twice():
    m = variable()
    enough = m.mass >= 1
    result = kr.Model(cp.Minimize(NORM(m)), [enough, enough]).solve()
    assert result[enough] == pytest.approx(NORM.alpha)


def test_a_support_function_is_the_norm_that_it_stands_for():
    m, y = variable(), cp.Variable(len(DATA))
    support = cp.suppfunc(y, [cp.norm2(y) <= 2])(BLUR @ m - DATA)
    plain = kr.Model(cp.Minimize(NORM(m) + 2 * cp.norm2(BLUR @ m - DATA))).solve()
    result = kr.Model(cp.Minimize(NORM(m) + support)).solve()
    assert result.objective == pytest.approx(plain.objective, rel=1e-7)


def test_a_parameter_in_a_variables_bounds_needs_a_value():
    x = cp.Variable(bounds=[cp.Parameter(name="floor"), 1])
    with pytest.raises(ValueError, match="floor has no value"):
        kr.Model(cp.Minimize(NORM(variable()) + x)).solve()


def test_ctrl_c_in_a_grids_callback_keeps_the_result():
    def stop(step):
        raise KeyboardInterrupt

    m = variable()
    for stated in kr.Model(cp.Minimize(NORM(m)), [m.mass >= 1]), kr.examples.experiment_1():
        assert kr.solve(stated, kr.Grid(11), callback=stop).status == "optimal"
