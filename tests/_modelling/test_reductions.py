"""Large models that a problem's master solves. The conic master and closed forms judge them."""

import pickle
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._losses.likelihood import Likelihood
from kr_cvx._modelling.reductions import Reduction
from tests.structured_models import KINDS, disagreements, drawn, is_reduced

X = np.linspace(0, 20, 300)
BLUR = kr.Convolution(kr.Gaussian(0.7), X)
BEFORE = kr.Measure([4, 9, 15], [2, 1, 1])
NOISE = np.random.default_rng(0).normal(0, 0.02, len(X))
DATA = BLUR(kr.Measure([4.4, 12, 15], [2, 1, 0.5])) + NOISE
RADIUS = float(np.linalg.norm(NOISE))
NORM = kr.KRNorm(1, 0.1)


def terms():
    m = kr.MeasureVariable(kr.Box(0, 20), nonneg=True)
    return BLUR @ m - DATA, NORM(m - BEFORE)


def ball(radius=RADIUS):
    r, t = terms()
    return kr.Model(cp.Minimize(t), [cp.norm2(r + cp.Variable()) <= radius])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", KINDS)
def test_both_masters_give_one_optimum_and_one_dual(kind, seed):
    fast, faults = disagreements(drawn(kind, seed))
    assert is_reduced(fast)
    assert fast.proven
    assert faults == []


SPELLINGS = {  # With the objective and the dual, from those of the plain ball.
    "squares": (lambda r, t: (cp.Minimize(t), [cp.sum_squares(r) <= RADIUS**2]), 1, 0.5 / RADIUS),
    "turned": (lambda r, t: (cp.Maximize(-3 * t), [2 * cp.norm(-r) <= 2 * RADIUS]), -3, 1.5),
    "entries": (
        lambda r, t: (cp.Minimize(t / 2), [cp.sum(cp.square(r / RADIUS)) - 1 <= 0]),
        0.5,
        RADIUS / 4,
    ),
    "tiny": (
        lambda r, t: (cp.Minimize(1e-12 * t), [cp.norm(1e9 * r) <= 1e9 * RADIUS]),
        1e-12,
        1e-21,
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_any_spelling_of_a_ball_is_reduced(name):
    written, factor, dual = SPELLINGS[name]
    r, t = terms()
    plain = kr.Model(cp.Minimize(t), [limit := cp.norm2(r) <= RADIUS]).solve()
    model = kr.Model(*written(*terms()))
    result = model.solve()
    assert is_reduced(result)
    assert result.proven
    assert result.objective == pytest.approx(factor * plain.objective, rel=2e-8, abs=0)
    assert model.constraints[0].dual_value == pytest.approx(dual * plain[limit], rel=1e-5, abs=0)


def test_the_dual_is_the_slope_of_the_optimum_in_a_sweep():
    r, t = terms()
    budget = cp.Parameter(nonneg=True)
    model = kr.Model(cp.Minimize(cp.norm2(r)), [limit := t <= budget])
    results = []
    for budget.value in 1.999, 2, 2.001:
        results.append(model.solve())
    slope = (results[2].objective - results[0].objective) / 0.002
    assert results[1][limit] == pytest.approx(-slope, rel=1e-4)
    assert results[1].history.objective[0] == pytest.approx(results[0].objective, rel=0.1)


def test_a_reference_that_is_optimal_stays():
    loose = ball(100).solve()
    assert (loose.proven, loose.objective, is_reduced(loose)) == (True, 0, True)
    assert kr.certify(ball(100), loose).proves(1e-8)
    r, t = terms()
    faint = kr.Model(cp.Minimize(t + 0.01 * cp.norm2(r))).solve()
    assert (faint.proven, is_reduced(faint)) == (True, True)
    misfit = DATA - BLUR(BEFORE)
    assert faint.objective == pytest.approx(0.01 * np.linalg.norm(misfit))
    q = 0.01 * misfit @ BLUR(kr.Measure([12], [1])) / np.linalg.norm(misfit)
    assert faint.dual([12]) == pytest.approx(q, rel=1e-5)


def test_without_a_suitable_gamma_the_conic_master_takes_over():
    r, t = terms()
    never = kr.Model(cp.Minimize(t), [cp.norm2(r + 1 + DATA) <= 1])
    assert never.solve().status == "infeasible"


def test_a_result_travels_and_is_certified_again(tmp_path):
    result = ball().solve()
    result.save(tmp_path / "result.krz")
    loaded = kr.load(tmp_path / "result.krz")
    assert kr.certify(ball(), loaded).proves(1e-8)
    assert pickle.loads(pickle.dumps(result)).proven
    assert not kr.certify(ball(1.01 * RADIUS), loaded).proves(1e-4)
    assert kr.certify(ball(0.99 * RADIUS), loaded).objective == np.inf

    (account,) = loaded._core.accounts
    for factors in np.linspace(0.99, 1.01, len(account.u)), 1.01, 0.0:
        core = replace(loaded._core, accounts=(replace(account, u=account.u * factors),))
        forged = kr.certify(ball(), replace(loaded, _core=core))
        assert not forged.proves(1e-8)
        assert forged.bound <= result.objective


def test_anyones_measure_is_judged():
    best = ball().solve()
    truth = kr.Measure([4.4, 12, 15], [2, 1, 0.5])
    certificate = kr.certify(ball(), truth)
    assert certificate.rigorous
    assert certificate.objective == pytest.approx(NORM(truth - BEFORE))
    assert certificate.bound == pytest.approx(best.objective, rel=1e-7)
    assert kr.certify(ball(), BEFORE).objective == np.inf


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_an_early_stop_keeps_a_true_bound(steps):
    best = ball().solve()
    with pytest.warns(kr.ConvergenceWarning):
        early = ball().solve(kr.AGCG(max_iterations=steps))
    assert (early.status, early.iterations) == ("iteration limit", steps)
    early = pickle.loads(pickle.dumps(early))
    assert early.bound <= best.objective
    assert early.objective >= best.bound


def test_ctrl_c_keeps_the_iterate():
    def stop(step):
        if step.measure is not None and step.objective > 0:
            raise KeyboardInterrupt

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kr.ConvergenceWarning)
        result = ball().solve(callback=stop)
    assert result.status == "interrupted"
    assert len(result.dipoles())


@pytest.mark.parametrize("width", [1, 1e-3, 1e12])
def test_samples_within_one_width_have_their_mean_as_the_only_point(width):
    samples = np.random.default_rng(0).uniform(-0.9, 0.9, 2 * Reduction.least_size)
    m = kr.MeasureVariable(kr.Box(-3 * width, 3 * width), nonneg=True)
    densities = kr.Convolution(kr.Gaussian(width), width * samples) @ m
    result = kr.Model(cp.Maximize(cp.sum(cp.log(densities))), [total := m.mass == 1]).solve()
    assert (result.proven, is_reduced(result)) == (True, True)
    assert result[m].points.ravel() / width == pytest.approx([samples.mean()], abs=1e-7)
    expected = -len(samples) * (np.log(2 * np.pi * width**2) + samples.var()) / 2
    assert result.objective == pytest.approx(expected, rel=1e-10)
    assert result[total] == pytest.approx(len(samples))


def test_the_likelihood_lies_below_the_logarithm_and_has_its_conjugate():
    v = np.array([-1.0, 0.1, 0.5, 2.0, 30.0])
    loss = Likelihood(np.arange(1.0, 6), np.full(5, 0.5))
    slopes = loss.gradient(v)
    assert loss(v) + loss.conjugate(slopes).sum() == pytest.approx(slopes @ v)
    assert (loss(v + 1e-6) - loss(v - 1e-6)) / 2e-6 == pytest.approx(slopes.sum())
    assert loss(np.abs(v)) < -loss.weights @ (np.log(np.abs(v)) + 1)
    assert loss(v + 2) == pytest.approx(-loss.weights @ (np.log(v + 2) + 1))


def test_under_an_l1_misfit_the_best_offset_is_the_median():
    m, offset = kr.MeasureVariable(kr.Box(0, 20)), cp.Variable()
    data = np.append(DATA[:-1], 50.0)[1:]
    blur = kr.Convolution(kr.Gaussian(0.7), X[1:])
    result = kr.Model(cp.Minimize(1e4 * NORM(m) + cp.norm1(blur @ m + offset - data))).solve()
    assert (result.proven, is_reduced(result), len(result[m])) == (True, True, 0)
    assert result.objective == pytest.approx(np.abs(data - np.median(data)).sum(), rel=1e-8)


def largest(limit=0.08):
    r, t = terms()
    return kr.Model(cp.Minimize(t), [cp.norm_inf(r) <= limit])


def with_mass(level=3.0):
    r, t = terms()
    return kr.Model(cp.Minimize(t + cp.sum_squares(r + cp.Variable())), [t.measure.mass == level])


@pytest.mark.parametrize(("model", "level"), [(largest, 0.08), (with_mass, 3.0)])
def test_a_limits_dual_is_the_slope_of_the_optimum(model, level):
    step = 1e-4 * level
    below, above = (model(level + each).solve().objective for each in (-step, step))
    own = model(level)
    result = own.solve()
    assert (result.proven, is_reduced(result)) == (True, True)
    assert own.constraints[0].dual_value == pytest.approx((below - above) / (2 * step), rel=2e-3)
    assert own.constraints[0].violation() <= 1e-8 * level


@pytest.mark.parametrize(("model", "looser"), [(largest, 0.09), (with_mass, 3.1)])
def test_a_limit_is_certified_again_only_for_its_own_model(model, looser, tmp_path):
    model().solve().save(tmp_path / "result.krz")
    loaded = kr.load(tmp_path / "result.krz")
    assert kr.certify(model(), loaded).proves(1e-8)
    other = kr.certify(model(looser), loaded)
    assert not other.proves(1e-4)
    assert other.bound <= model(looser).solve().objective


def test_limits_that_the_reference_meets_have_no_price():
    model = largest(5.0)
    result = model.solve()
    assert (result.proven, result.objective, model.constraints[0].dual_value) == (True, 0, 0)


def test_limits_that_nothing_meets_are_infeasible():
    r, t = terms()
    assert kr.Model(cp.Minimize(t), [cp.abs(r + DATA + 1) <= 0.5]).solve().status == "infeasible"
