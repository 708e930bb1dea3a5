"""Each property holds two independent ways to a solution against each other."""

from dataclasses import astuple, replace
from itertools import combinations

import numpy as np
import pytest

import kr_cvx as kr
from tests.problem_strategies import (
    NODES,
    SIGNED,
    covering,
    full_cross,
    grid_around,
    in_each,
    solved,
    units_for,
)
from tests.recipes import Recipe, Units, build, with_traits

GRID_TOL = 1e-7  # The relative gap within which a grid solve says "optimal".

STEEP_AT_A_WALL = Recipe(
    264, 1, 10.0, 0.8958, "gaussian", "poisson", True, beta=0.07, reach=0.907, lines=2, strength=190
)
STEEP_AT_A_WALL = with_traits(STEEP_AT_A_WALL, "duplicate sensors")

COUNTS_IN_3D = Recipe(0, 3, 2.5, loss="poisson", nonnegative=True, lines=4)
TWIN_LINES = replace(
    with_traits(COUNTS_IN_3D, "near-coincident lines"),
    seed=1093433161,
    spacing=0.9771888426868471,
    beta=0.0,
    reach=6.249024271143056,
    strength=107.80596871769487,
)
STALLS_ECOS = replace(
    COUNTS_IN_3D,
    seed=1741308988,
    spacing=1.298812595071165,
    beta=0.40146295228884255,
    reach=15.280213401503293,
    strength=14.22650472626073,
)


def assert_same_optimum(problem, best, other, tol):
    """The objectives agree, and so do the fits, as far as convexity says that they must."""
    allowed = tol * best.objective + best.certificate.rounding
    assert other.objective == pytest.approx(best.objective, abs=allowed)
    # Any candidate's excess is at least the loss's Bregman distance from the optimal fit.
    loss, fit, second = problem.loss, best.fitted.ravel(), other.fitted.ravel()
    assert loss(second) - loss(fit) - loss.gradient(fit) @ (second - fit) <= 4 * allowed


def test_any_two_traits_that_meet_in_the_full_cross_meet_in_the_covering():
    def meetings(strata):
        return {pair for stratum in strata for pair in combinations(astuple(stratum), 2)}

    assert meetings(covering()) == meetings(full_cross())


@in_each(full_cross())
def test_a_grid_that_holds_the_gridless_support_has_the_same_optimum(recipe):
    assert_the_grid_agrees(recipe)


def test_the_grid_agrees_where_two_lines_nearly_coincide():
    assert_the_grid_agrees(TWIN_LINES)


def assert_the_grid_agrees(recipe):
    problem, gridless = solved(recipe)
    assert_same_optimum(problem, gridless, kr.solve(problem, grid_around(gridless)), GRID_TOL)
    assert gridless.proven or recipe.dimension == 3 or "budget" in gridless.certificate.note


@in_each(full_cross())
def test_nested_grids_fall_towards_the_gridless_optimum_and_stay_above_its_bound(recipe):
    problem, gridless = solved(recipe)
    count = NODES[recipe.dimension] // 2 + 1
    grids = [kr.Grid(n) for n in (count, 2 * count - 1)]
    if recipe.shape != "box":  # Their nodes on the boundary differ.
        grids[1] = kr.Grid(points=np.vstack([grid.nodes(problem) for grid in grids]))
    coarse, fine = (kr.solve(problem, grid).objective for grid in grids)
    assert gridless.certificate.lower_bound <= gridless.objective <= fine * (1 + 1e-9)
    assert fine <= coarse * (1 + GRID_TOL)


@in_each(covering())
def test_sliding_and_algorithm_1_agree(recipe):
    problem, sliding = solved(recipe)
    paper = kr.solve(problem, kr.AGCG.paper(tol=1e-4, proof=False))
    scale = 1 + problem.norm.alpha * problem.reference.weights.sum() / sliding.objective
    assert paper.objective >= sliding.certificate.lower_bound
    assert_same_optimum(problem, sliding, paper, 1e-4 * (scale if recipe.nonnegative else 1))
    assert (np.diff(paper.history.objective) <= 1e-12 * paper.objective).all()


@in_each(covering())
def test_clarabel_and_ecos_agree(recipe):
    assert_the_solvers_agree(recipe)


def test_clarabel_and_ecos_agree_where_ecos_stalls():
    assert_the_solvers_agree(STALLS_ECOS)


def assert_the_solvers_agree(recipe):
    pytest.importorskip("ecos")
    problem, count = build(recipe), NODES[recipe.dimension]
    clarabel, ecos = (kr.solve(problem, kr.Grid(count, name)) for name in ("CLARABEL", "ECOS"))
    assert_same_optimum(problem, clarabel, ecos, GRID_TOL)


@in_each(full_cross(SIGNED))
def test_a_signed_solution_has_few_atoms_and_all_are_extremal(recipe):
    problem, solution = solved(recipe)
    norm, dipoles = problem.norm, solution.dipoles
    assert len(solution.diracs) + len(dipoles) <= problem.operator.size
    for point, weight in zip(solution.diracs.points, solution.diracs.weights, strict=True):
        assert norm.is_extremal(kr.Measure([point], [np.sign(weight) / norm.alpha]))
    for source, target in zip(dipoles.source, dipoles.target, strict=True):
        cost = norm.beta + np.linalg.norm(target - source) ** norm.p
        assert norm.is_extremal(kr.Measure([target, source], [1 / cost, -1 / cost]))


@in_each(full_cross())
def test_the_atoms_account_for_the_measure_the_norm_and_the_objective(recipe):
    problem, solution = solved(recipe)
    norm, dipoles = problem.norm, solution.dipoles
    rebuilt = problem.reference + solution.diracs + dipoles.as_measure()
    assert np.abs((rebuilt - solution.measure).weights).sum() <= 1e-12
    costs = norm.beta + np.linalg.norm(dipoles.target - dipoles.source, axis=1) ** norm.p
    paid = norm.alpha * np.abs(solution.diracs.weights).sum() + costs @ dipoles.mass
    assert paid == pytest.approx(norm.distance(solution.measure, problem.reference), rel=1e-8)
    objective = problem.objective(solution.measure, solution.background)
    assert solution.objective == pytest.approx(objective, rel=1e-8)
    assert not recipe.nonnegative or (solution.measure.weights > 0).all()


@in_each(covering())
def test_the_answer_does_not_depend_on_the_units(recipe):
    assert_same_in_other_units(recipe, units_for(recipe))


@pytest.mark.parametrize(
    ("recipe", "units"),
    [
        (Recipe(0, kernel="fourier", lines=2), Units(1e-9, 1e-9, 1e-9, 1e6)),  # A rounded phase.
        (Recipe(0, 2, 4.5, kernel="fourier"), Units(shift=1e6)),
        (STEEP_AT_A_WALL, Units(shift=1e6)),
        # A line on a node.
        (Recipe(0, nonnegative=True, traits=frozenset(["corner"])), Units(1e9)),
    ],
)
def test_units_that_strain_the_rounding_do_not_change_the_answer(recipe, units):
    assert_same_in_other_units(recipe, units)


def assert_same_in_other_units(recipe, units):
    problem, plain = solved(recipe)
    restated, factor = build(recipe, units), units.objective(recipe)
    # A point a million widths out is rounded by 1e-10 widths, and so is the problem itself.
    tol = 1e-7 if units.shift else 2e-8
    gridless = kr.solve(restated)
    assert gridless.objective / factor == pytest.approx(plain.objective, rel=tol)
    assert gridless.proven == plain.proven or "budget" in gridless.certificate.note
    assert gridless.certificate.lower_bound / factor <= plain.objective * (1 + tol)
    grid = kr.Grid(NODES[recipe.dimension])
    expected = kr.solve(problem, grid).objective
    assert kr.solve(restated, grid).objective / factor == pytest.approx(expected, rel=2 * GRID_TOL)
