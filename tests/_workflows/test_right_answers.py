"""Optima that a separate program computed, and optima that follow from mathematics."""

from dataclasses import replace

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx.examples import experiment_1, experiment_2
from tests.problem_strategies import NODES, grid_around, walls_at
from tests.recipes import Recipe, build

OPTIMA = [
    pytest.param(experiment_1(), 25.24818994779, (26, 4), id="experiment 1"),
    pytest.param(experiment_1(p=0.5), 25.87540306208, (26, 4), id="p = 0.5"),
    pytest.param(experiment_2(), 15.79042070216, (23, 4), id="experiment 2"),
]
GRID_OPTIMA = [(201, 25.3181550), (401, 25.2701841), (1001, 25.2503007), (2001, 25.2487342)]


@pytest.mark.parametrize("tol", [1e-8, 1e-10])
@pytest.mark.parametrize(("problem", "optimum", "atoms"), OPTIMA)
def test_the_gridless_optima_are_met_and_proven(problem, optimum, atoms, tol):
    solution = kr.solve(problem, kr.AGCG(tol))
    assert solution.objective == pytest.approx(optimum, rel=1e-11)
    assert (len(solution.diracs), len(solution.dipoles)) == atoms
    assert solution.proven
    assert optimum * (1 - tol) <= solution.certificate.lower_bound <= optimum


@pytest.mark.parametrize(("problem", "optimum", "atoms"), OPTIMA)
def test_a_coarse_search_reaches_the_optima_only_through_the_proof(problem, optimum, atoms):
    coarse = kr.AGCG(1e-10, density=0.1)
    assert kr.solve(problem, replace(coarse, proof=False)).objective > optimum * (1 + 1e-4)
    solution = kr.solve(problem, coarse)
    assert solution.objective == pytest.approx(optimum, rel=1e-11)
    assert solution.proven


@pytest.mark.parametrize("tol", [1e-8, 1e-10])
def test_experiment_1_has_the_known_moves(tol):
    dipoles = kr.solve(experiment_1(), kr.AGCG(tol)).dipoles
    moves = np.column_stack([dipoles.source, dipoles.target, dipoles.mass])
    left = np.array([[6.776753, 6.262064, 1.208335], [7.016350, 7.531039, 0.627946]])
    right = left[::-1] * [-1, -1, 1] + [20, 20, 0]
    assert moves == pytest.approx(np.vstack([left, right]), abs=2e-6)


def test_algorithm_1_solves_experiment_1_with_one_atom_a_step():
    solution = kr.solve(experiment_1(), kr.AGCG.paper(tol=1e-10))
    assert solution.objective == pytest.approx(25.24818994779, rel=1e-10)
    assert solution.proven
    assert np.diff(solution.history.atoms).max() == 1


@pytest.mark.parametrize(("count", "optimum"), GRID_OPTIMA)
def test_the_grid_optima_are_met(count, optimum, solver):
    solution = kr.solve(experiment_1(), kr.Grid(count, solver))
    assert solution.objective == pytest.approx(optimum, rel=1e-8)
    assert solution.certificate.gap >= optimum - 25.24818994779
    assert not solution.proven


def test_the_built_program_has_the_grids_optimum():
    assert kr.Grid(201).build(experiment_1()).solve("CLARABEL") == pytest.approx(25.318155, 1e-7)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_chain_equals_all_pairs(nonnegative):
    problem = replace(experiment_1(), nonnegative=nonnegative)
    chain, pairs = (kr.Grid(201, chain=chain) for chain in (True, False))
    sizes = [grid.build(problem).size_metrics.num_scalar_variables for grid in (chain, pairs)]
    assert sizes[0] != sizes[1]
    expected = kr.solve(problem, pairs).objective
    assert kr.solve(problem, chain).objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("p", [1.0, 0.6])
@pytest.mark.parametrize(("dimension", "size"), [(1, 10.0), (2, 4.5), (3, 2.5)])
def test_bound_gridless_and_grid_are_in_order_with_atoms_on_the_boundary(
    dimension, size, p, nonnegative
):
    problem = build(Recipe(4, dimension, size, p=p, nonnegative=nonnegative))
    outside = kr.Measure([np.append(-0.5, np.ones(dimension - 1))], [3])  # It pulls mass to a wall.
    data = problem.loss.data + problem.operator(outside)
    problem = replace(problem, loss=replace(problem.loss, data=data))
    gridless = kr.solve(problem, kr.AGCG(proof=True))
    changed = np.vstack([gridless.diracs.points, gridless.dipoles.target])
    assert len(gridless.dipoles)
    assert walls_at(problem, changed).any()
    assert gridless.proven
    coarse = kr.solve(problem, kr.Grid(NODES[dimension]))
    assert gridless.certificate.lower_bound <= gridless.objective < coarse.objective
    holding = kr.solve(problem, grid_around(gridless))
    assert holding.objective == pytest.approx(gridless.objective, rel=1e-7)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_total_variation_soft_thresholds_a_lone_source(dimension):
    """With one sensor, all mass sits on it: γk·(data − k·mass) = α."""
    centre, height = np.full(dimension, 0.37), (2 * np.pi) ** (-dimension / 2)
    operator, box = kr.Convolution(kr.Gaussian(1), [centre]), kr.Box(centre - 2, centre + 3)
    problem = kr.Problem(operator, kr.LeastSquares([5], gamma=8), kr.KRNorm(1, beta=2), box)
    solution = kr.solve(problem)
    assert solution.measure.points == pytest.approx(centre[None], abs=1e-6)
    assert solution.measure.weights == pytest.approx([(5 - 1 / (8 * height)) / height])


def test_a_signed_problem_with_free_short_moves_is_refused_without_a_grid():
    problem = replace(experiment_1(), norm=kr.KRNorm(0.9))
    with pytest.raises(ValueError, match=r"beta.*no minimiser"):
        kr.solve(problem)
    on_grid = kr.solve(problem, kr.Grid(101)).objective
    assert on_grid >= kr.certify(problem, kr.solve(problem, kr.Grid(201)).measure).lower_bound
    assert kr.solve(replace(problem, nonnegative=True)).proven
    assert kr.solve(replace(problem, norm=kr.KRNorm(0.9, p=0.5))).proven
