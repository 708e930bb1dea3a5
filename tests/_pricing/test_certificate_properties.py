"""The dual function, the search and the proof, against CVXPY and against dense samples."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kr_cvx as kr
from kr_cvx._operators.base import linear_map
from kr_cvx._problem import terms_of
from tests.problem_strategies import (
    NONNEGATIVE,
    SIGNED,
    choice_for,
    full_cross,
    grid_around,
    in_each,
    regular_nodes,
    sampled_suprema,
    solved,
)
from tests.recipes import build

DENSE = {1: 801, 2: 37, 3: 10}


def random_dual(problem, seed):
    """A u with no structure, scaled so that |q| reaches a few α."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=problem.operator.size)
    q = problem.operator.derivatives(regular_nodes(problem, 9), 0)[0] @ u
    return u * rng.uniform(1, 3) * problem.norm.alpha / np.abs(q).max()


def with_dual(problem, u):
    """The problem in which the reference, as a candidate, has this u."""
    loss = kr.LeastSquares(problem.operator(problem.reference) + u)
    return replace(problem, loss=loss, background=None)


@in_each(full_cross(SIGNED))
def test_cvxpys_dual_values_are_the_gridless_dual_function(recipe):
    problem, gridless = solved(recipe)
    grid = grid_around(gridless)
    program = grid.build(problem)
    program.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    nodes = grid.nodes(problem)
    # The dual objective is strongly concave, so a gap of ε moves q by at most |Kδ|·√(2γε).
    responses = np.linalg.norm(problem.operator.derivatives(nodes, 0)[0], axis=1).max()
    allowed = responses * np.sqrt(2 * problem.loss.gamma * 1e-8 * gridless.objective)
    assert program.constraints[0].dual_value == pytest.approx(gridless.dual(nodes), abs=allowed)


@in_each(full_cross(SIGNED))
def test_the_dual_function_is_tight_on_every_atom_and_feasible_elsewhere(recipe):
    problem, solution = solved(recipe)
    norm, diracs, dipoles = problem.norm, solution.diracs, solution.dipoles
    assert solution.dual(diracs.points) == pytest.approx(norm.alpha * np.sign(diracs.weights), 1e-9)
    costs = norm.beta + np.linalg.norm(dipoles.target - dipoles.source, axis=1) ** norm.p
    assert solution.dual(dipoles.target) - solution.dual(dipoles.source) == pytest.approx(
        costs, 1e-9
    )
    u = -problem.loss.gradient(solution.fitted)
    nodes = regular_nodes(problem, DENSE[recipe.dimension])
    assert max(sampled_suprema(problem, u, nodes)) <= 1 + 1e-9


@in_each(full_cross(NONNEGATIVE))
def test_every_line_uses_only_its_cheapest_options(recipe):
    problem, solution = solved(recipe)
    norm, dipoles, diracs = problem.norm, solution.dipoles, solution.diracs
    nodes = regular_nodes(problem, DENSE[recipe.dimension])
    q = solution.dual(nodes)
    assert q.max() <= norm.alpha * (1 + 1e-9)
    for line in problem.reference.points:
        costs = norm.beta + np.linalg.norm(nodes - line, axis=1) ** norm.p
        cheapest = min(norm.alpha, -solution.dual([line])[0], (costs - q).min())
        targets = dipoles.target[(dipoles.source == line).all(axis=1)]
        costs = norm.beta + np.linalg.norm(targets - line, axis=1) ** norm.p
        used = list(costs - solution.dual(targets))
        used += [norm.alpha] * int((diracs.points[diracs.weights < 0] == line).all(axis=1).any())
        used += [-solution.dual([line])[0]] * int((solution.measure.points == line).all(1).any())
        assert max(used) <= cheapest + 2e-9 * norm.alpha


@in_each(full_cross())
def test_a_perturbed_solutions_gap_is_at_least_its_excess(recipe):
    size = choice_for(recipe, [1e-6, 1e-3, 0.3])
    problem, solution = solved(recipe)
    rng, measure = np.random.default_rng(recipe.seed), solution.measure
    moved = measure.points + size * rng.normal(size=measure.points.shape) * rng.integers(2)
    weights = measure.weights * np.exp(size * rng.normal(size=len(measure)))
    candidate = kr.Measure(problem.domain.project(moved), weights)
    certificate = kr.certify(problem, candidate)
    assert certificate.rigorous or "budget" in certificate.note
    assert certificate.objective >= solution.certificate.lower_bound
    assert certificate.gap >= certificate.objective - solution.objective * (1 + 1e-13)


@in_each(full_cross(SIGNED))
def test_the_search_alone_does_as_well_as_a_dense_sample(recipe):
    problem = build(recipe)
    u = random_dual(problem, recipe.seed)
    found = kr.certify(with_dual(problem, u), problem.reference, proof=False).violation
    dense = max(sampled_suprema(problem, u, regular_nodes(problem, DENSE[recipe.dimension])))
    assert 1 + found >= dense * (1 - 1e-6)


@in_each(full_cross())
def test_no_proven_bound_lies_below_a_dense_sample(recipe):
    """The proof starts here from nothing, so it has to find every maximum itself."""
    problem = replace(build(recipe), background=None)
    norm, lines, u = problem.norm, problem.reference.points, random_dual(problem, recipe.seed)
    pricing = terms_of(problem).pricing
    found = pricing.search(u)
    nothing = replace(found, atoms=found.atoms[:0], violations=found.violations[:0])
    bounds = pricing.prove(nothing, (1e-9, 1e-9), wanted=True).proven
    nodes = regular_nodes(problem, DENSE[recipe.dimension])
    if not recipe.nonnegative:
        dense = max(sampled_suprema(problem, u, nodes))
        assert dense <= bounds.scale
        searched = 1 + kr.certify(with_dual(problem, u), problem.reference).violation
        assert searched <= bounds.scale <= max(searched, 1) * 1.01
        return
    q = problem.operator.derivatives(nodes, 0)[0] @ u
    assert q.max() <= bounds.scale * norm.alpha
    for line, gain in zip(lines, bounds.gains, strict=True):
        costs = norm.beta + np.linalg.norm(nodes - line, axis=1) ** norm.p
        assert np.max(q - costs, where=costs < 2 * norm.alpha, initial=-np.inf) <= gain
        assert problem.operator.derivatives(line[None], 0)[0] @ u <= gain


@in_each(full_cross())
def test_patches_enclose_the_dual_function(recipe):
    precision = choice_for(recipe, [1e-2, 1e-6, 1e-15])
    width = choice_for(recipe, [0.5, 0.1])
    problem, rng = build(recipe), np.random.default_rng(recipe.seed)
    u = random_dual(problem, 0)
    assert_patches_enclose(problem.operator, u, rng, precision, width, recipe.size)


def assert_patches_enclose(operator, u, rng, precision, width, size=4.0):
    d, half = operator.dimension, width * linear_map(operator).resolution
    centres, slack = rng.uniform(half, size - half, (6, d)), precision * np.abs(u) / 100
    patches = linear_map(operator).patches(u, slack, centres, half, precision)
    remainder = (
        patches.rough + patches.kinked
    )  # Of splines; tests/_operators/test_splines.py sees it shrink.
    other = u + slack * rng.choice([-1, 1], len(u))
    for t in np.vstack([rng.choice([-1.0, 1.0], (4, d)), rng.uniform(-1, 1, (4, d))]):
        polynomial = patches.coefficients
        for coordinate in t[::-1]:
            polynomial = polynomial @ coordinate ** np.arange(polynomial.shape[-1])
        responses = operator.derivatives(centres + half * t, 0)[0]
        assert (np.abs(polynomial - responses @ other) <= patches.error + remainder).all()
    largest = np.abs(u).max() * np.abs(responses).sum(axis=1).max()
    assert patches.error.max() <= max(precision, 1e-13) * 1e4 * largest


@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.sampled_from([1e-2, 1e-5, 1e-8]))
def test_the_proof_finds_a_narrow_violator_between_the_searchs_nodes(seed, d, excess):
    """One sensor's peak tops α by `excess`, so it violates within √(2·excess) widths of a point."""
    rng = np.random.default_rng(seed)
    hidden = 10 * rng.integers(1, 3, d) + rng.uniform(4, 6, d)  # No other peak's tail reaches it.
    operator = kr.Convolution(kr.Gaussian(1), [hidden, np.zeros(d), np.full(d, 40)])
    heights = np.array([1 + excess, 1 - 1e-3, -0.9]) * (2 * np.pi) ** (d / 2)
    box = kr.Box(np.zeros(d), np.full(d, 40))
    problem = kr.Problem(operator, kr.LeastSquares(heights), kr.KRNorm(1, 1.5), box)
    blind = kr.solve(problem, kr.AGCG(1e-10, density=0.1, proof=False))
    proven = kr.solve(problem, kr.AGCG(1e-10, density=0.1))
    assert len(blind.measure) == 0
    assert "searched, not proven" in blind.summary()
    assert proven.history.violation[0] == pytest.approx(excess, rel=1e-4)
    assert proven.measure.points == pytest.approx(hidden[None], abs=1e-5)
    assert proven.measure.weights == pytest.approx([excess * (2 * np.pi) ** d], rel=1e-4)
    assert proven.proven
