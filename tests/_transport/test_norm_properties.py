"""Properties of the norm and its CVXPY atom, each held against an independent computation."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import wasserstein_distance

import kr_cvx as kr
from kr_cvx._cvxpy.atom import kr_norm
from kr_cvx._cvxpy.flows import norm_program
from kr_cvx._geometry.cost import Cost
from tests.norm_oracle import (
    TIGHT,
    assert_proves_itself,
    cost_matrix,
    cost_without_moves,
    dual_norm_value,
)
from tests.strategies import (
    log_uniform,
    measure_pairs,
    measures,
    norms,
    point_sets,
    signed_weights,
    signs,
    total_variation_norms,
    vectors,
)

# Errors as shares of α times total variation: from rounding alone, and from HiGHS.
ROUNDING, SOLVER = 1e-13, 1e-8

any_norms = norms() | norms() | total_variation_norms()
# Raw input for the atom: repeated points have not been merged.
weighted_points = point_sets(min_size=2).flatmap(
    lambda points: st.tuples(st.just(points), signed_weights(len(points)))
)


def error(share, norm, *measures):
    return share * sum(cost_without_moves(measure, norm) for measure in measures)


@given(measures(), any_norms, signs, log_uniform(1e-3, 1e3))
def test_the_norm_is_absolutely_homogeneous(measure, norm, sign, size):
    scaled = sign * size * measure
    assert abs(norm(scaled) - size * norm(measure)) <= error(ROUNDING, norm, scaled)


@given(measure_pairs(), any_norms)
def test_the_triangle_inequality_holds(pair, norm):
    a, b = pair
    assert norm(a + b) <= norm(a) + norm(b) + error(ROUNDING, norm, a, b)


@given(measures(), any_norms)
def test_only_the_zero_measure_has_norm_zero(measure, norm):
    assume((cost_matrix(measure.points, norm) + np.eye(len(measure)) > 1e-300).all())  # Underflow.
    assert (norm(measure) > 0) == measure.weights.any()
    assert norm.distance(measure, measure) == 0


@given(measures(), any_norms)
def test_the_primal_value_equals_the_dual_program(measure, norm):
    assert abs(norm(measure) - dual_norm_value(measure, norm)) <= error(SOLVER, norm, measure)


@given(measures(min_size=0, max_size=30), any_norms)
def test_a_decomposition_makes_the_measure_and_its_potential_proves_the_value(measure, norm):
    parts = norm.decompose(measure)
    assert_proves_itself(parts, measure, norm)
    assert abs(parts.value - norm(measure)) <= error(ROUNDING, norm, measure)


@given(measures(), norms())
def test_beta_splits_off_as_total_variation(measure, norm):
    rest = kr.KRNorm(norm.alpha - norm.beta / 2, 0, norm.p)
    split = norm.beta / 2 * np.abs(measure.weights).sum() + rest(measure)
    assert abs(norm(measure) - split) <= error(ROUNDING, norm, measure)


@given(measures(), total_variation_norms(), st.just(0) | log_uniform(1e-12, 0.1))
def test_the_norm_tends_to_total_variation_as_beta_reaches_twice_alpha(measure, norm, shortfall):
    nearly = kr.KRNorm(norm.alpha, norm.beta * (1 - shortfall), norm.p)
    saved = cost_without_moves(measure, norm) - nearly(measure)
    assert -error(ROUNDING, norm, measure) <= saved <= error(shortfall + ROUNDING, norm, measure)


@given(measure_pairs(st.just(1), nonnegative=True), log_uniform(0.5, 100), st.integers(1, 3))
def test_a_long_reach_gives_scipys_wasserstein_distance(pair, alpha, dimension):
    expected = wasserstein_distance(*(m.points[:, 0] for m in pair), *(m.weights for m in pair))
    line = np.full(dimension, dimension**-0.5)
    a, b = (kr.Measure(m.points * line, m.weights / m.weights.sum()) for m in pair)
    norm = kr.KRNorm(alpha)
    assert abs(norm.distance(a, b) - expected) <= error(ROUNDING, norm, a, b)


@given(point_sets(min_size=2, max_size=16), norms(), st.integers(-100, 0))
def test_unit_masses_cost_their_best_assignment_however_small_that_is(points, norm, shrink):
    points = np.unique(np.round(points, 12), axis=0) * 2.0**shrink
    half = len(points) // 2
    points = np.vstack([points[: 2 * half : 2], points[1 : 2 * half : 2]])[
        np.random.default_rng(half).permutation(2 * half)
    ]
    costs = np.minimum(cost_matrix(points, norm)[:half, half:], 2 * norm.alpha)
    expected = costs[linear_sum_assignment(costs)].sum()
    measure = kr.Measure(points, np.repeat([-1, 1], half))
    assert norm(measure) == pytest.approx(expected, rel=1e-12, abs=0)


@given(measures(dimension=1, max_size=30), norms(p=st.just(1.0)))
def test_the_sweep_on_a_line_agrees_with_the_simplex_in_the_plane(measure, norm):
    in_plane = kr.Measure(measure.points * [1, 0], measure.weights)
    assert abs(norm(measure) - norm(in_plane)) <= error(ROUNDING, norm, measure)


@given(measures(), any_norms, st.data())
def test_rigid_motions_keep_the_norm(measure, norm, data):
    d = measure.dimension
    turn, _ = np.linalg.qr(data.draw(vectors(d * d, st.integers(-9, 9))).reshape(d, d))
    moved = measure.points @ turn + data.draw(vectors(d, st.floats(-3, 3)))
    image = kr.Measure(moved[::-1], measure.weights[::-1])
    assume(len(image) == len(measure))
    # Rounding the moved points changes the shortest lengths, and a small p magnifies that.
    blur = np.abs(cost_matrix(moved, norm) - cost_matrix(measure.points, norm)).max()
    assert abs(norm(image) - norm(measure)) <= error(ROUNDING + blur / norm.alpha, norm, measure)


@given(measures(), any_norms, st.integers(-30, 30), log_uniform(1e-9, 1e9), st.booleans())
def test_the_norm_is_the_same_in_any_units_and_far_from_the_origin(
    measure, norm, doublings, mass, far
):
    # The shift and the scale are exact, so that points which nearly meet keep their distance.
    shift, length = 1e6 * far, 2.0**doublings
    measure = kr.Measure((measure.points + 1e6) - 1e6, measure.weights)
    price = length**norm.p
    converted = kr.Measure((measure.points + shift) * length, measure.weights * mass)
    converted_norm = kr.KRNorm(norm.alpha * price, norm.beta * price, norm.p)
    parts = converted_norm.decompose(converted)
    assert abs(parts.value / (price * mass) - norm(measure)) <= error(ROUNDING, norm, measure)
    assert_proves_itself(parts, converted, converted_norm)


@given(weighted_points, any_norms)
@example((np.array([[0], [0.25], [0.5]]), np.array([-1.0, 0, 1])), kr.KRNorm(1, 0.25, 0.5))
def test_the_atoms_epigraph_ends_at_the_norm(weighted, norm):
    # A problem's value would call the atom's own evaluation; the variable `bound` cannot.
    points, weights = weighted
    w, bound = cp.Variable(len(points)), cp.Variable()
    problem = cp.Problem(cp.Minimize(bound), [kr_norm(points, w, norm) <= bound, w == weights])
    problem.solve("HIGHS", **TIGHT)
    scale = norm.alpha * max(np.abs(weights).sum(), 1)
    assert abs(bound.value - norm(kr.Measure(points, weights))) <= SOLVER * scale


@given(measures(dimension=1), norms(p=st.just(1.0)), st.booleans())
def test_the_balance_multiplier_is_a_potential_on_the_chain_and_on_all_pairs(measure, norm, chain):
    cost, constraints = norm_program(
        measure.points, cp.Constant(measure.weights), Cost.of(norm), chain
    )
    value = cp.Problem(cp.Minimize(cost), constraints).solve("HIGHS", **TIGHT)
    q = constraints[0].dual_value
    assert abs(value - norm(measure)) <= error(SOLVER, norm, measure)
    assert abs(q @ measure.weights - value) <= error(SOLVER, norm, measure)
    assert (q[:, None] - q <= cost_matrix(measure.points, norm) + SOLVER * norm.alpha).all()


@given(weighted_points, any_norms, st.data())
def test_the_atoms_gradient_supports_the_norm(weighted, norm, data):
    points, weights = weighted
    w = cp.Variable(len(points), value=weights)
    atom = kr_norm(points, w, norm)
    slope = atom.grad[w].toarray().ravel()
    other = data.draw(signed_weights(len(points)))
    slack = ROUNDING * norm.alpha * (np.abs(weights) + np.abs(other)).sum()
    assert abs(slope @ weights - atom.value) <= slack
    assert slope @ other <= norm(kr.Measure(points, other)) + slack
