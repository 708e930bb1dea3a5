"""The norm, its engines and its extremal points, on examples."""

import pickle
import sys

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import wasserstein_distance

import kr_cvx as kr
from kr_cvx._geometry.cost import Cost
from kr_cvx._transport import arc_search, decomposition, network, simplex
from kr_cvx._util import loops
from tests.norm_oracle import assert_proves_itself, dual_norm_value

NORM = kr.KRNorm(alpha=1, beta=0.25)


def scattered(count, dimension, seed=0):
    random = np.random.default_rng(seed)
    return kr.Measure(random.random((count, dimension)), random.normal(size=count))


def unit_masses(before, after):
    return kr.Measure(after, np.ones(len(after))) - kr.Measure(before, np.ones(len(before)))


def assignment_cost(before, after, norm):
    costs = np.minimum(norm.beta + cdist(before, after) ** norm.p, 2 * norm.alpha)
    return costs[linear_sum_assignment(costs)].sum()


@pytest.fixture
def compiled(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(loops, "_STEPS_WORTH_COMPILING", 0)


@pytest.fixture
def generated(monkeypatch):
    """Generate the arcs even of small problems, with a pool that overflows."""
    monkeypatch.setattr(network, "_FEW_ARCS", 50)
    monkeypatch.setattr(network, "_FEW_ARCS_PER_POINT", 0)
    monkeypatch.setattr(network, "_SMALL_LIST", 0)
    monkeypatch.setattr(network, "_POOL_PER_POINT", 4)
    monkeypatch.setattr(arc_search, "_POINTS_PER_CALL", 37)
    rounds = []
    monkeypatch.setattr(
        network, "best_arcs", lambda *a: rounds.append(1) or arc_search.best_arcs(*a)
    )
    yield
    assert rounds


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(
    ("points", "weights", "norm", "expected"),
    [
        ([], [], NORM, 0),
        ([3], [-2], NORM, 2),
        ([0, 1], [1, 2], NORM, 3),
        ([0, 1], [-1, 1], NORM, 1.25),
        ([0, 1], [-1, 3], NORM, 3.25),
        ([0, 2], [-1, 1], NORM, 2),  # Beyond the reach.
        ([0, 1e-300], [-1, 1], NORM, 0.25),  # The shortest move pays β.
        ([0, 0], [-1, 1], NORM, 0),
        ([0, 0.5, 1], [-1, 0, 1], NORM, 1.25),  # β is paid once a move, not once a hop.
        ([1, 0, 1, 0, 5], [2, -3, 1, 1, 0], NORM, 3.5),
        ([0, 0.25], [-1, 1], kr.KRNorm(1, 0.25, 0.5), 0.75),
        ([0, 1, 1.21, 2.25], [-1, 1, -1, 1], kr.KRNorm(5, 0, 0.5), 1.5 + 0.21**0.5),  # Nested.
        ([0, 0.1], [-1, 1], kr.KRNorm(1, 2), 2),
        ([-1e308, 1e308], [-1, 1], NORM, 2),
    ],
)
def test_values_worked_out_by_hand(points, weights, norm, expected, dimension):
    measure = kr.Measure(np.outer(points, np.eye(dimension)[0]), weights)
    assert norm(measure) == pytest.approx(expected, rel=1e-14, abs=0)
    assert_proves_itself(norm.decompose(measure), measure, norm)


def test_a_decomposition_says_what_moved_appeared_and_vanished():
    before, after = kr.Measure([[0, 0], [50, 0]], [2, 1]), kr.Measure([[3, 4], [0, 90]], [3, 4])
    parts = kr.KRNorm(10, 1).decompose(after - before)
    assert parts.diracs == kr.Measure([[3, 4], [0, 90], [50, 0]], [1, 4, -1])
    moves = parts.dipoles
    assert [moves.source.tolist(), moves.target.tolist()] == [[[0, 0]], [[3, 4]]]
    assert moves.mass.tolist() == [2]
    assert parts.potential.tolist() == [10, 10, 4, -10]
    assert parts.value == 72


@pytest.mark.parametrize("points", [[0, 1.75], [[0, 0], [1.75, 0]]])
def test_nothing_moves_as_far_as_the_reach(points):
    assert not len(NORM.decompose(kr.Measure(points, [-1, 1])).dipoles)


def test_a_decomposition_is_read_only_also_after_pickling():
    parts = NORM.decompose(scattered(5, 1))
    for twin in parts, pickle.loads(pickle.dumps(parts, protocol=4)):
        with pytest.raises(ValueError, match="read-only"):
            twin.potential[0] = 0


@pytest.mark.parametrize("kind", [np.int8, np.int64, np.float32])
def test_narrow_types_are_widened_before_any_arithmetic(kind):
    points, weights = (
        np.array([[-100, 0], [100, 1], [100, 1]], kind),
        np.array([-1, 100, 100], kind),
    )
    points.flags.writeable = False
    value = kr.KRNorm(kind(120))(kr.Measure(points, weights))
    assert value == pytest.approx(40001**0.5 + 199 * 120, rel=1e-15)


@pytest.mark.parametrize(("dimension", "p"), [(1, 1), (2, 1), (2, 0.5)])
@pytest.mark.parametrize("mass", [1e-100, 1e-9, 1e9])
@pytest.mark.parametrize("length", [1e-170, 1e-12, 1e9, 1e170])
def test_the_value_scales_with_the_units(length, mass, dimension, p):
    measure, norm = scattered(12, dimension), kr.KRNorm(0.3, 0.05, p)
    price = length**p
    value = kr.KRNorm(0.3 * price, 0.05 * price, p)(
        kr.Measure(length * measure.points, mass * measure.weights)
    )
    assert value / price / mass == pytest.approx(dual_norm_value(measure, norm), rel=1e-9)


@pytest.mark.parametrize("dimension", [1, 2])
def test_small_moves_and_diracs_survive_beside_far_larger_masses(dimension):
    points = np.outer([0, 1, 7, 7.5, 20], np.eye(dimension)[0])
    parts = NORM.decompose(kr.Measure(points, [-1e8, 1e8, -1e-8, 1e-8, 1e-40]))
    # Sums have 100 bits, of which the small move gets the last 46.
    assert sorted(parts.dipoles.mass) == pytest.approx([1e-8, 1e8], rel=2**-46, abs=0)
    assert parts.diracs.weights.tolist() == [1e-40]


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("far", [1e9, 1e30, 1e200])
def test_one_far_outlier_costs_alpha_and_spoils_nothing_else(far, dimension):
    before, after = np.random.default_rng(0).random((2, 20, dimension))
    norm, outlier = kr.KRNorm(0.2, 0.01), kr.Measure([[far] * dimension], [3])
    expected = assignment_cost(before, after, norm) + 3 * 0.2
    assert norm(unit_masses(before, after) + outlier) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("far", [1e9, 1e30, 1e200])
def test_outliers_within_a_huge_reach_do_not_drown_the_short_moves(far):
    before, after = np.random.default_rng(0).random((2, 20, 2))
    measure = unit_masses(before, after) + kr.Measure([[far, 0], [far, 1]], [-1, 1])
    norm = kr.KRNorm(10 * far)
    parts = norm.decompose(measure)
    assert parts.value == pytest.approx(assignment_cost(before, after, norm) + 1, rel=1e-13)
    assert_proves_itself(parts, measure, norm)


def test_short_moves_do_not_hide_mass_that_must_vanish_or_appear():
    measure = kr.Measure([[0, 0], [0, 1e-30], [5, 0], [9, 0]], [-1, 1, -1, 1])
    parts = kr.KRNorm(1).decompose(measure)
    assert parts.value == 2
    assert_proves_itself(parts, measure, kr.KRNorm(1))


@pytest.mark.parametrize("dimension", [1, 2])
def test_thousands_of_duplicates_count_as_their_few_distinct_points(dimension):
    random = np.random.default_rng(0)
    measure = kr.Measure(random.integers(0, 4, (20_000, dimension)), random.normal(size=20_000))
    assert NORM(measure) == pytest.approx(dual_norm_value(measure, NORM), rel=1e-9)


HARD_SCENES = {
    "uniform": lambda x, y: (x, y),
    "apart": lambda x, y: (x, y + 30),
    "collinear": lambda x, y: (x[:, [0, 0]], y[:, [0, 0]] + 0.5),
    "lattice": lambda x, y: (grid := np.indices((10, 6)).reshape(2, -1).T / 8, grid + 1 / 16),
    "clumps": lambda x, y: (x.round(0) + 1e-13 * y, y.round(0) + 1e-13 * x),
    "far from the origin": lambda x, y: (x + 1e9, y + 1e9),
    "five dimensions": lambda x, y: (np.c_[x, y, x[::-1, 0]], np.c_[y[::-1], x, y[:, 0]]),
    "line": lambda x, y: (x[:, :1], y[:, :1]),
}


@pytest.mark.parametrize("norm", [kr.KRNorm(100), kr.KRNorm(50, 0.1, 0.5), kr.KRNorm(1, 0, 0.1)])
@pytest.mark.parametrize("scene", HARD_SCENES)
def test_generated_arcs_find_the_best_assignment(scene, norm, generated):
    before, after = HARD_SCENES[scene](*np.random.default_rng(1).random((2, 60, 2)))
    plan = network.solve_network(
        np.vstack([before, after]), np.repeat([-1.0, 1.0], 60), Cost.of(norm)
    )  # Not the sweep, also on a line.
    cost = plan.cost(plan.prices(np.vstack([before, after]), Cost.of(norm)), norm.alpha)
    assert cost == pytest.approx(assignment_cost(before, after, norm), rel=1e-12)


@pytest.mark.parametrize("norm", [kr.KRNorm(0.1, 0.02), kr.KRNorm(5), kr.KRNorm(0.4, 0.1, 0.3)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_generated_and_listed_arcs_agree_on_unequal_masses(dimension, norm, request):
    measure = scattered(150, dimension)
    listed = norm(measure)
    request.getfixturevalue("generated")
    parts = norm.decompose(measure)
    assert parts.value == pytest.approx(listed, rel=1e-13)
    assert_proves_itself(parts, measure, norm)


@pytest.mark.parametrize(("dimension", "p"), [(1, 1), (2, 1), (3, 0.5)])
def test_compiled_and_uncompiled_loops_give_the_same_bits(dimension, p, monkeypatch, request):
    if dimension > 1:
        request.getfixturevalue("generated")
    measure, norm = scattered(150, dimension), kr.KRNorm(0.4, 0.05, p)
    monkeypatch.setattr(loops, "_STEPS_WORTH_COMPILING", np.inf)
    plain = norm.decompose(measure)
    request.getfixturevalue("compiled")
    monkeypatch.setattr(loops, "_as_lists", None)  # Any loop that is not compiled now fails.
    fast = norm.decompose(measure)
    assert (fast.value, fast.diracs) == (plain.value, plain.diracs)
    assert fast.potential.tolist() == plain.potential.tolist()
    assert fast.dipoles.mass.tolist() == plain.dipoles.mass.tolist()


def test_pivots_resume_where_they_paused(monkeypatch):
    monkeypatch.setattr(loops, "_STEPS_WORTH_COMPILING", np.inf)
    monkeypatch.setattr(simplex, "_VISITS_PER_CALL", 3000)
    measure = scattered(80, 2)
    assert_proves_itself(NORM.decompose(measure), measure, NORM)


def test_without_numba_a_large_loop_runs_and_says_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.extending", None)
    numbers = np.arange(3.0)
    with pytest.warns(UserWarning, match="pip install numba"):
        loops.Loop(list.reverse)(numbers, steps=1e9)
    assert numbers.tolist() == [2, 1, 0]


def test_a_long_line_gives_scipys_wasserstein_distance(compiled):
    random = np.random.default_rng(0)
    x, y, a = random.normal(size=50_000), random.random(50_000), random.random(50_000)
    value = kr.KRNorm(100).distance(kr.Measure(x, a), kr.Measure(y, a))
    assert value / a.sum() == pytest.approx(wasserstein_distance(x, y, a, a), rel=1e-11)


@pytest.mark.parametrize("alpha", [0.01, 5])
def test_two_thousand_points_in_the_plane_cost_their_best_assignment(alpha, compiled):
    before, after = np.random.default_rng(0).random((2, 1000, 2))
    norm = kr.KRNorm(alpha, 0.001)
    expected = assignment_cost(before, after, norm)
    assert norm(unit_masses(before, after)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda plan: plan._replace(mass=plan.mass / 2), "mass is not conserved"),
        (lambda plan: plan._replace(potential=plan.potential / 2), "primal and dual values differ"),
        (lambda plan: plan._replace(potential=plan.potential + 1), "exceeds alpha"),
    ],
)
def test_a_wrong_plan_is_raised_not_returned(damage, words, monkeypatch):
    solve = network.solve_network
    monkeypatch.setattr(decomposition, "solve_network", lambda *given: damage(solve(*given)))
    with pytest.raises(kr.SolverError, match=words):
        NORM(scattered(10, 2))


def test_a_simplex_that_stops_early_is_caught(monkeypatch):
    monkeypatch.setattr(simplex.NetworkSimplex, "improve", lambda *_: None)
    with pytest.raises(kr.SolverError, match="a cheaper move was left out"):
        NORM(scattered(10, 2))


def test_the_limit_on_arcs_counts_only_pairs_within_the_reach():
    measure, short = scattered(100, 2), kr.KRNorm(0.05)
    with kr.limits(arcs=500):
        assert_proves_itself(short.decompose(measure), measure, short)
        with pytest.raises(kr.TooLargeError, match=r"shorter reach.*limits\(arcs="):
            NORM(measure)


def test_a_hopeless_problem_is_refused_under_the_default_limit():
    with pytest.raises(kr.TooLargeError, match="fewer points or a shorter reach"):
        NORM(scattered(300_000, 2))


@pytest.mark.parametrize(
    ("norm", "points", "weights", "extremal"),
    [
        (NORM, [3], [1], True),
        (NORM, [3], [-1], True),
        (NORM, [3], [0.5], False),
        (NORM, [], [], False),
        (NORM, [3, 4], [1, 0], True),
        (NORM, [3, 3], [3, -2], True),
        (NORM, [3, 4], [0.5, 0.5], False),
        (NORM, [0, 0.25], [-2, 2], True),
        (NORM, [[0, 0], [0.15, 0.2]], [2, -2], True),
        (NORM, [0, 0.25], [-1, 1.5], False),  # Of norm 1, but a dipole plus a Dirac.
        (NORM, [0, 1.75], [-0.5, 0.5], False),  # As long as the reach.
        (NORM, [0, 0.25, 9], [-1, 1, 0.5], False),
        (kr.KRNorm(1), [0, 0.25], [-4, 4], False),  # It splits at its midpoint.
        (kr.KRNorm(1, 0, 0.5), [0, 0.25], [-2, 2], True),
        (kr.KRNorm(1, 2), [0, 0.25], [-0.5, 0.5], False),
    ],
)
def test_extremal_points_are_the_unit_diracs_and_short_unit_dipoles(
    norm, points, weights, extremal
):
    assert norm.is_extremal(kr.Measure(points, weights)) is extremal


def test_the_tolerance_on_being_extremal_is_relative():
    norm = kr.KRNorm(1e-9, 1e-10)
    nearly = (1 + 1e-6) * norm.extremal_dipole([0, 0], [3e-10, 4e-10])
    assert nearly.weights == pytest.approx([-1 / 6e-10, 1 / 6e-10], rel=2e-6)
    assert not norm.is_extremal(nearly)
    assert norm.is_extremal(nearly, tol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: kr.KRNorm(0), "alpha must be positive"),
        (lambda: kr.KRNorm(np.inf), "alpha holds NaN or infinite"),
        (lambda: kr.KRNorm(1, -1), "beta must be zero or positive"),
        (lambda: kr.KRNorm(1, 0, 2), "p must lie in"),
        (lambda: NORM([0, 1]), "measure must be a Measure"),
        (lambda: NORM.distance(scattered(2, 1), [0]), "b must be a Measure"),
        (lambda: NORM.distance(scattered(2, 1), scattered(2, 2)), "same dimension"),
        (lambda: NORM(kr.Measure([0, 1], [-1e308, 1e308])), "use larger units"),
        (lambda: NORM.is_extremal(scattered(1, 1), tol=-1), "tol must lie in"),
        (lambda: NORM.extremal_dirac([[0], [1]]), "point must be one point"),
        (lambda: NORM.extremal_dipole(0, [0, 1]), "target must have shape"),
        (lambda: NORM.extremal_dipole(0, 0), "distinct"),
        (lambda: NORM.extremal_dipole(0, 1.75), "closer than the reach"),
        (lambda: kr.KRNorm(1).extremal_dipole(0, 1), "use beta > 0 or p < 1"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
