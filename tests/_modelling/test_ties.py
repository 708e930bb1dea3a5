"""Norms between unknown measures: expressions, right answers, stories and refusals."""

import copy
import itertools
import pickle
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from tests.tied_models import (
    RIGHT_ANSWERS,
    UNIT,
    chain_on_a_line,
    drawn,
    faults_of,
    median_of_a_triangle,
)

NORM = kr.KRNorm(0.4, 0.02)
BLUR = kr.Convolution(kr.Gaussian(0.1), np.linspace(0, 1, 12))
BEFORE = kr.Measure([0.25, 0.7], [1, 2])
SCENES = [kr.Measure([0.25 + 0.08 * t, 0.7], [1, 2 - 0.3 * t]) for t in (1, 2, 3)]


def variables(count, nonneg=True, domain=UNIT):
    return [kr.MeasureVariable(domain, nonneg, name=f"m{k}") for k in range(count)]


def misfit(measures):
    return sum(cp.sum_squares(BLUR @ (m - y)) for m, y in zip(measures, SCENES, strict=False)) / 20


def short_chain(nonneg=True):
    frames = variables(2, nonneg)
    terms = [NORM(frames[0] - BEFORE), NORM(frames[1] - frames[0])]
    return kr.Model(cp.Minimize(misfit(frames)), [sum(terms) <= 0.3]), frames, terms


@pytest.mark.parametrize("name", RIGHT_ANSWERS)
def test_right_answers_are_proven(name):
    build, optimum = RIGHT_ANSWERS[name]
    result = build().solve(kr.AGCG(tol=5e-7))
    assert result.proven
    assert result.objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(("p", "optimum"), [(1, 1.5363681), (0.5, 2.5002560)])
def test_a_grid_has_its_own_right_answer_and_a_true_bound(p, optimum):
    result = chain_on_a_line(p=p).solve(kr.Grid(101))
    assert result.objective == pytest.approx(optimum, abs=3e-7)
    assert result.rigorous
    assert 0.9 * optimum < result.bound <= {1: 1.5352625, 0.5: 2.4926580}[p]


def test_the_median_of_a_triangle_is_its_centre():
    model = median_of_a_triangle()
    (point,) = model.solve()[model.measures[0]].points
    assert point == pytest.approx([0.5, 3**0.5 / 6], abs=1e-6)


def test_sums_and_multiples_of_measures_have_the_values_of_theirs():
    m, n = variables(2)
    m.value, n.value = SCENES[:2]
    expression = sum([BEFORE, 2 * m, -n / 4]) - np.float64(3) * (m - BEFORE)
    value = 4 * BEFORE - SCENES[0] - SCENES[1] / 4
    assert (BLUR @ expression).value == pytest.approx(BLUR(value))
    assert expression.mass.value == pytest.approx(value.weights.sum())
    assert expression.integrate(np.sin).value == pytest.approx(
        value.weights @ np.sin(value.points[:, 0])
    )
    assert NORM(expression).value == pytest.approx(NORM(value))
    assert NORM(m - m + BEFORE).value == pytest.approx(NORM(BEFORE))
    assert str(NORM(n - 2 * m)).endswith("(m1 - 2 * m0)")


def test_an_image_is_flattened_for_a_sum_of_measures():
    camera = kr.ImageConvolution(kr.Gaussian(1), (5, 6))
    image = camera(kr.Measure([[2, 3]], [2]))
    m, n = variables(2, domain=camera.domain)
    objective = cp.sum_squares(camera @ (m + n) - image) + (m + 2 * n).mass / 100
    result = kr.Model(cp.Minimize(objective)).solve()
    assert (result.proven, len(result[m]), len(result[n])) == (True, 1, 0)


@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("factor", [1, -2.5])
def test_a_chain_of_two_with_one_end_held_gives_the_optimum_of_one_measure(nonneg, factor):
    # By the triangle inequality, the dearer norm holds n at the reference.
    m, n, lone = variables(3, nonneg)
    expected = kr.Model(cp.Minimize(misfit([lone]) + NORM(lone - BEFORE))).solve()
    motion = NORM(factor * (m - n)) / abs(factor) + 3 * NORM(BEFORE - n)
    result = kr.Model(cp.Minimize(misfit([m]) + motion)).solve()
    assert result.proven
    assert result.objective == pytest.approx(expected.objective, rel=2e-8)
    assert NORM(result[n] - BEFORE) < 1e-7


RINGS_AND_SUMS = {
    "closes a ring": (True, lambda m: [m[1] - m[0], m[2] - m[1], m[0] - m[2]]),
    "one other or known one": (True, lambda m: [m[0] - 2 * m[1] + m[2], m[0] - BEFORE]),
    "negative weights": (True, lambda m: [m[0] + BEFORE - 2 * SCENES[0], m[1], m[2]]),
    "4 different norms for 3": (False, lambda m: [m[0] - BEFORE, m[1] - m[0], m[2] - m[1], m[2]]),
    "2 different norms for 3": (False, lambda m: [m[1] - m[0], m[2] - m[1]]),
}


@pytest.mark.parametrize("reason", RINGS_AND_SUMS)
def test_what_is_no_forest_needs_a_grid_and_there_is_the_plain_program(reason):
    nonneg, arguments = RINGS_AND_SUMS[reason]
    measures = variables(3, nonneg)
    model = kr.Model(cp.Minimize(misfit(measures) + sum(map(NORM, arguments(measures)))))
    with pytest.raises(ValueError, match=rf"^KRNorm.*\(m\d.*{reason}.*Grid"):
        model.solve()

    x = np.unique(np.r_[np.linspace(0, 1, 11), BEFORE.points[:, 0], SCENES[0].points[:, 0]])
    weights = [cp.Variable(len(x), nonneg=nonneg) for _ in measures]
    responses = BLUR.derivatives(x[:, None], 0)[0]
    plain = sum(
        cp.sum_squares(w @ responses - BLUR(y)) for w, y in zip(weights, SCENES, strict=True)
    )
    plain /= 20
    for each in arguments(measures):
        known = each._known.weights @ (each._known.points == x)
        own = sum(factor * weights[measures.index(m)] for m, factor in each._terms)
        plain += kr.kr_norm(x, own + known, NORM)
    expected = cp.Problem(cp.Minimize(plain)).solve("CLARABEL")
    assert model.solve(kr.Grid(points=x)).objective == pytest.approx(expected, rel=1e-6)


def test_signed_measures_may_have_sums_in_their_norms_if_those_determine_them():
    def build():
        m, n = variables(2, nonneg=False)
        return kr.Model(cp.Minimize(misfit([m, n]) + NORM(m + n - 2 * BEFORE) + NORM(m - n)))

    result = build().solve()
    assert result.proven
    points = np.vstack([result["m0"].points, result["m1"].points])
    assert build().solve(kr.Grid(points=points)).objective == pytest.approx(result.objective, 1e-6)


def test_measures_share_the_nodes_where_their_domains_meet():
    m, n = kr.MeasureVariable(kr.Box(0, 1), True), kr.MeasureVariable(kr.Box(0.33, 2), True)
    model = kr.Model(cp.Minimize(NORM(m - n)), [n.mass == 1, n.integrate(lambda x: x) <= 0.34])
    assert model.solve(kr.Grid(5)).objective == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("nonneg", [True, False])
def test_each_norm_tells_what_moved(nonneg):
    model, frames, terms = short_chain(nonneg)
    result = model.solve()
    assert result.proven
    measures = [BEFORE, *(result[m] for m in frames)]
    for term, (before, after) in zip(terms, itertools.pairwise(measures), strict=True):
        diracs, dipoles = result.diracs(term), result.dipoles(term)
        left = before + diracs + dipoles.as_measure() - after
        assert np.abs(left.weights).max(initial=0) < 1e-7
        lengths = np.abs(dipoles.target - dipoles.source)[:, 0]
        cost = NORM.alpha * np.abs(diracs.weights).sum() + dipoles.mass @ NORM.cost(lengths)
        assert cost == pytest.approx(term.value, rel=1e-6)
    assert f"== {terms[1].name()} ==\n\nMoved" in result.summary()
    assert list(result.to_pandas().groupby("measure").size()) == list(map(len, measures[1:]))
    with pytest.raises(ValueError, match="without a factor"):
        result.diracs(2 * terms[0])


def test_a_norm_written_backwards_tells_its_story_backwards():
    (m,) = variables(1)
    term = NORM(2 * BEFORE - 2 * m)
    result = kr.Model(cp.Minimize(10 * misfit([m]) + term / 2)).solve()
    forth, back = result.dipoles(m), result.dipoles(term)
    assert np.array_equal(back.source, forth.target)
    assert back.mass == pytest.approx(2 * forth.mass)
    assert result.diracs(term) == -2 * result.diracs(m)


@pytest.mark.parametrize("nonneg", [True, False])
def test_a_result_is_saved_and_certified_for_a_model_built_anew(nonneg, tmp_path):
    model, _, terms = short_chain(nonneg)
    result = pickle.loads(pickle.dumps(model.solve()))
    result.save(tmp_path / "chain.krz")
    loaded = kr.load(tmp_path / "chain.krz")
    assert loaded.summary() == result.summary()
    assert np.array_equal(loaded.dipoles(terms[1]).mass, result.dipoles(terms[1]).mass)
    anew, frames, own = short_chain(nonneg)
    assert kr.certify(anew, loaded).proves(1e-7)
    keyed = kr.load(tmp_path / "chain.krz", model=anew)
    assert len(keyed.dipoles(own[1])) == len(result.dipoles(terms[1]))
    assert keyed.dual([0.5], frames[1]) == pytest.approx(result.dual([0.5], "m1"))

    ties = tuple(0.9 * each for each in loaded._entries.ties)
    forged = kr.certify(anew, replace(loaded, _entries=replace(loaded._entries, ties=ties)))
    assert not forged.proves(1e-4)
    assert forged.bound <= result.objective

    given = kr.certify(anew, dict.fromkeys(frames, BEFORE))
    assert given.objective == pytest.approx(
        sum(np.sum(BLUR(BEFORE - y) ** 2) for y in SCENES[:2]) / 20
    )
    assert given.bound == pytest.approx(result.objective, rel=1e-7)


def test_a_chain_of_format_3_opens_whole():
    model, _, terms = short_chain()
    loaded = kr.load(Path(__file__).parents[1] / "fixtures/version_3/short_chain.krz", model=model)
    assert kr.certify(model, loaded).proves(1e-7)
    assert sum(
        NORM(loaded.diracs(t) + loaded.dipoles(t).as_measure()) for t in terms
    ) == pytest.approx(0.3)


def test_a_signed_chains_steps_show_the_users_measures():
    model, frames, _ = short_chain(nonneg=False)
    steps = []
    result = copy.deepcopy(model).solve(callback=lambda step: steps.append(step.measures))
    assert replace(NORM, beta=0).distance(steps[-1][1], result[frames[1]]) < 1e-3


def test_the_dual_of_a_budget_is_the_slope_of_the_optimum():
    frames, budget = variables(2), cp.Parameter()
    limit = NORM(frames[0] - BEFORE) + NORM(frames[1] - frames[0]) <= budget
    model = kr.Model(cp.Minimize(misfit(frames)), [limit])
    below, middle, above = [model.solve() for budget.value in (0.199, 0.2, 0.201)]
    assert middle[limit] == pytest.approx((below.objective - above.objective) / 0.002, rel=1e-3)


@pytest.mark.parametrize(("budget", "status"), [(0.2, "infeasible"), (0.24, "optimal")])
def test_two_known_measures_need_their_distance_between_them(budget, status):
    m, n = variables(2)
    first, last = kr.Measure([0.3], [1]), kr.Measure([0.5], [1])
    spent = NORM(m - first) + NORM(n - m) + NORM(last - n)
    assert kr.Model(cp.Minimize(misfit([m, n])), [spent <= budget]).solve().status == status


def test_mass_that_earns_more_than_its_norms_cost_is_unbounded():
    m, n = variables(2)
    assert kr.Model(cp.Maximize(m.mass - NORM(m - n) - NORM(n))).solve().status == "unbounded"


def test_a_formula_in_a_chain_is_proven():
    # Each unit of mass moves to where the gain's slope is 1: x = 0.4, and then y = 0.65.
    m, n = variables(2)
    norm = kr.KRNorm(5, 0.01)
    loss = m.integrate(lambda x: 5 * (x - 0.4) ** 2) + n.integrate(lambda x: 5 * (x - 0.75) ** 2)
    model = kr.Model(cp.Minimize(loss + norm(m - kr.Measure([0.1], [1])) + norm(n - m)))
    result = model.solve()
    assert result.proven
    assert result.objective == pytest.approx(0.05 + 0.55 + 0.02, rel=1e-7)


def test_a_proof_past_its_budget_says_so_and_keeps_a_true_bound():
    with kr.limits(proof_cells=1.5e4), pytest.warns(kr.ConvergenceWarning, match="not proven"):
        result = chain_on_a_line().solve(kr.AGCG(tol=1e-6))
    assert (result.status, result.proven, result.rigorous) == ("not proven", False, True)
    assert 0.5 < result.bound < 1.5352624
    assert "proof_cells" in result.summary().splitlines()[0]


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize("count", [1, 2])
def test_a_reward_behind_a_curved_step_is_found(count):
    # The unit of mass moves by 0.163 to the disc's edge, for 0.02 more, and earns 0.28 there.
    norm = kr.KRNorm(0.3, 0.02)
    frames = [kr.Measure([[0.4, 0.437]], [1]), *variables(count, domain=kr.Box([0, 0], [1, 1]))]
    inside = frames[-1].integrate(lambda x: (x[0] - 0.613) ** 2 + (x[1] - 0.437) ** 2 <= 0.05**2)
    cost = sum(norm(b - a) for a, b in itertools.pairwise(frames)) + 0.1 * frames[-1].mass
    with kr.limits(proof_cells=3e5):
        result = kr.Model(cp.Minimize(cost - 0.28 * inside)).solve(kr.AGCG(tol=1e-2))
    assert result.bound <= 0.003 <= result.objective < 0.01
    assert result.proven == (result.status == "optimal")


def test_a_step_on_a_corner_of_the_proofs_cells_is_proven():
    m, n = variables(2)
    cost = NORM(m - n) + NORM(m - kr.Measure([0.45], [1]))
    result = kr.Model(cp.Minimize(cost - 0.2 * n.integrate(lambda x: x >= 0.5))).solve()
    assert result.proven
    assert result.objective == pytest.approx(0.05 + 0.02 - 0.2, rel=1e-7)


@pytest.mark.parametrize("price", [0, 1e-3])
def test_the_data_limit_a_mass_that_costs_little_or_nothing(price):
    m, n = variables(2)
    assert kr.Model(cp.Minimize(misfit([m, n]) + NORM(m - n) + price * n.mass)).solve().proven


def test_a_norm_and_its_multiple_are_one_edge():
    m, n = variables(2)
    cost = NORM(m - 49 * n) + NORM(n - m / 49) + NORM(m - BEFORE) + cp.square(m.mass - 3)
    assert kr.Model(cp.Minimize(cost + 49 * n.mass / 10)).solve().proven


def test_a_signed_measure_gets_no_dust_from_norms_that_it_does_not_depend_on():
    build = drawn("star", 1, False, "penalty", 1280)
    assert faults_of(build)[1] == []
    model = build()
    result = model.solve()
    assert result.proven
    assert all(np.abs(result[m].weights).min() > 1e-6 for m in model.measures)


def test_duals_that_are_not_finite_give_no_bound():
    model = short_chain()[0]
    result = model.solve()
    ties = tuple(np.full_like(each, np.nan) for each in result._entries.ties)
    spoilt = replace(result, _entries=replace(result._entries, ties=ties))
    assert kr.certify(model, spoilt).note == "its duals are not finite"


@pytest.mark.parametrize(("length", "mass"), [(1e-9, 1e12), (1e7, 1e-8)])
def test_units_do_not_matter(length, mass):
    def solved(length, mass):
        m, n = variables(2, domain=kr.Box(0, length))
        norm = kr.KRNorm(0.4 * length, 0.02 * length)
        blur = kr.Convolution(kr.Gaussian(0.1 * length), np.linspace(0, length, 12))
        before, y, z = (
            kr.Measure(length * each.points, mass * each.weights) for each in (BEFORE, *SCENES[:2])
        )
        fit = cp.sum_squares(blur @ (m - y)) + cp.sum_squares(blur @ (n - z))
        objective = fit * (length / mass) ** 2 / 20 + (norm(m - before) + norm(n - m)) / (
            length * mass
        )
        return kr.Model(cp.Minimize(objective)).solve()

    result = solved(length, mass)
    assert result.proven
    assert result.objective == pytest.approx(solved(1, 1).objective, rel=2e-8)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda m: cp.Parameter() * m, TypeError, "plain number"),
        (lambda m: m * m, TypeError, "plain number"),
        (lambda m: m * np.nan, ValueError, "factor"),
        (lambda m: m / 0, ValueError, "zero"),
        (lambda m: m + 1, ValueError, "must be a Measure"),
        (lambda m: m - kr.MeasureVariable(kr.Box([0, 0], [1, 1])), ValueError, "same dimension"),
    ],
)
def test_what_is_no_measure_expression_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make(variables(1)[0])


def test_a_chains_figure_has_each_point_and_each_passage():
    model, frames, terms = short_chain()
    result = model.solve()
    lines, marks, _ = kr.plot.chain(result, measures=frames[::-1]).collections
    assert marks.get_offsets()[:, 0].tolist() == [0] * len(result["m1"]) + [1] * len(result["m0"])
    moves = result.dipoles(terms[1])
    expected = [[1, moves.source[0, 0]], [0, moves.target[0, 0]]]
    assert lines.get_segments()[0].tolist() == expected
