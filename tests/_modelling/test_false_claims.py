"""Models that tempt a solver into a false claim. Each optimum has a closed form."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import kr_cvx as kr
from kr_cvx._gridless.conic.master import ConicMaster
from tests.random_models import Units, draw_any, in_other_units, solved

NORM = kr.KRNorm(1, 0.1)
SENSOR = kr.Convolution(kr.Gaussian(1), [6.0])
PEAK = (2 * np.pi) ** -0.5  # What a unit mass shows there at best.
METHODS = pytest.mark.parametrize("method", [kr.AGCG(), kr.Grid(101)], ids=["gridless", "grid"])


def unknown(upper=10):
    return kr.MeasureVariable(kr.Box(0, upper), nonneg=True)


def quietly(model, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kr.ConvergenceWarning)
        return model.solve(method)


def with_variable(result, value):
    (entry,) = result._entries.variables
    entries = replace(result._entries, variables=(replace(entry, value=np.array(value)),))
    return replace(result, _entries=entries)


def with_measure(result, measure):
    (account,) = result._core.accounts
    core = replace(result._core, accounts=(replace(account, measure=measure),))
    return replace(result, _core=core)


@pytest.mark.parametrize(
    ("atom", "plain"),
    [(cp.inv_pos, lambda x: 1 / x), (lambda x: cp.power(x, 3), lambda x: x**3)],
)
def test_a_formula_outside_its_functions_domain_is_no_value(atom, plain):
    m = unknown()
    model = kr.Model(cp.Minimize(NORM(m) + atom(SENSOR @ m - 0.5)))
    least = minimize_scalar(
        lambda x: (x + 0.5) / PEAK + plain(x), bounds=(0, 9), options={"xatol": 1e-10}
    )
    result = model.solve()
    assert result.proven
    assert result.objective == pytest.approx(least.fun, rel=1e-7)
    assert kr.certify(model, kr.Measure([1], [0.1])).objective == np.inf


def test_the_norm_counts_in_a_constraint_that_has_no_value_of_its_own():
    m, x, s = unknown(), cp.Variable(), cp.Variable(pos=True)
    budget = NORM(m - kr.Measure([6], [1])) + cp.perspective(cp.square(x), s) <= 1
    model = kr.Model(cp.Maximize(m.mass), [budget, s == 1])
    assert kr.certify(model, kr.Measure([6], [2])).proves(1e-6)
    assert kr.certify(model, kr.Measure([1], [2])).objective == -np.inf


def test_a_matrix_that_rounding_makes_singular_gives_no_negative_variance():
    box = kr.Box(1990, 2020)
    m = kr.MeasureVariable(box, nonneg=True)
    powers = np.add.outer(range(5), range(5)).ravel()
    moments = kr.SplineOperator.from_function(lambda x: x**powers, box, tol=1e-11) @ m
    variance = cp.matrix_frac(np.eye(5)[-1], cp.reshape(moments, (5, 5), order="C"))
    result = quietly(kr.Model(cp.Minimize(variance), [m.mass == 1]), kr.AGCG(max_iterations=8))
    chebyshev = 4**3 / 15**8
    assert result.objective > 0
    assert result.bound <= chebyshev
    assert not result.proven or result.objective == pytest.approx(chebyshev, rel=1e-6)


SMALL_COSTS = {
    "in a ball": (lambda x: (x[1] - 1e-10 * x[0], [cp.norm2(x) <= 0.5e10, x[1] >= 0]), 0.5),
    "behind an equation": (
        lambda x: (-1e-13 * x[0], [x[0] == x[1], x[1] <= 0.5e13, x[1] >= 1]),
        0.5,
    ),
    "under a root": (lambda x: (-1e-3 * cp.sqrt(x[0]), [x <= 1e20]), 1 - 1e7),
    "along a chain": (lambda x: (-1e-11 * x[0], [x[0] <= x[1], x[1] >= 1]), -np.inf),
    "under a logarithm": (lambda x: (-1e-7 * cp.log(x[0]), []), -np.inf),
}


@METHODS
@pytest.mark.parametrize("name", SMALL_COSTS)
def test_a_small_cost_on_a_variable_that_can_run_far_is_not_overlooked(name, method):
    written, optimum = SMALL_COSTS[name]
    m = unknown()
    cost, constraints = written(cp.Variable(2))
    model = kr.Model(cp.Minimize(NORM(m) + cost), [SENSOR @ m >= PEAK, *constraints])
    result = quietly(model, method)
    assert result.bound <= optimum
    assert result.status != "optimal" or result.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize(
    "gain", [lambda m: cp.log(m.mass), lambda m: 1e-13 * m.mass - 1 - cp.abs(SENSOR @ m - 1)]
)
def test_a_mass_that_gains_slowly_for_ever_has_no_bound(gain):
    result = quietly(kr.Model(cp.Maximize(gain(unknown(100)))), kr.AGCG())
    assert result.status != "optimal"
    assert result.bound == np.inf


def test_a_huge_penalty_rounds_the_bound_down():
    m = unknown()
    model = kr.Model(cp.Minimize(NORM(m) + 1e10 * cp.abs(SENSOR @ m - PEAK)))
    assert quietly(model, kr.AGCG()).bound <= 1


@METHODS
def test_a_huge_reference_does_not_make_a_change_nought(method):
    m = unknown()
    model = kr.Model(cp.Minimize(NORM(m - kr.Measure([3], [1e9]))), [m.mass == 1e9 + 1])
    result = quietly(model, method)
    assert result.status != "optimal" or result.objective == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("attributes", "forged"), [({"bounds": [0, 0.1]}, 5.0), ({"nonpos": True}, 1.0)]
)
def test_a_stored_variable_must_have_its_attributes(attributes, forged):
    m, slack = unknown(), cp.Variable(**attributes)
    model = kr.Model(cp.Minimize(NORM(m)), [SENSOR @ m + slack >= 1])
    result = model.solve()
    assert kr.certify(model, result).proves(1e-8)
    hidden = with_measure(result, kr.Measure([1], result[m].weights))
    assert kr.certify(model, with_variable(hidden, forged)).objective == np.inf


def test_stored_variables_that_cancel_excuse_no_miss():
    m, x = unknown(), cp.Variable(2)
    model = kr.Model(cp.Minimize(NORM(m)), [SENSOR @ m + x[0] - x[1] >= 1, x[0] == x[1]])
    hidden = with_measure(model.solve(), kr.Measure([1], [1 / PEAK]))
    assert kr.certify(model, with_variable(hidden, [1e7, 1e7])).objective == np.inf


def test_a_stored_background_counts_in_a_model_that_is_a_problem():
    blur = kr.Convolution(kr.Gaussian(1), range(11))
    m, offset = unknown(), cp.Variable()
    misfit = cp.sum_squares(blur @ m + offset - blur(kr.Measure([6], [3])) - 0.2)
    model = kr.Model(cp.Maximize(2 - NORM(m) - 50 * misfit))
    result = model.solve()
    assert kr.certify(model, result).proves(1e-8)
    moved = kr.certify(model, with_variable(result, result[offset] + 1))
    assert moved.objective == pytest.approx(result.objective - 50 * 11)


def test_a_near_fit_is_not_taken_for_an_exact_one(monkeypatch):
    """Two of the true points are so close that a miss of 1e-8 gains 3%."""
    drawn = in_other_units(replace(draw_any(30818), units=Units()), 30818)
    monkeypatch.setattr(ConicMaster, "_pin", lambda *_: False)
    near = solved(drawn, kr.AGCG(1e-6))[-1]
    optimum = drawn.units.objective * drawn.norm(drawn.truth - drawn.reference)
    assert near.bound <= optimum
    assert near.status != "optimal" or near.objective == pytest.approx(optimum, 1e-3, 0)
