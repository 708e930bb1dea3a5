"""Random forests against grids, and the proof's parts against the mathematics that they rest on."""

import itertools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kr_cvx as kr
from kr_cvx._geometry.cost import Cost
from kr_cvx._operators.base import linear_map
from kr_cvx._pricing.dual import Space
from kr_cvx._trees.corners import Polynomials, RoundedMoves, corner_steps
from kr_cvx._trees.oracle import ForestOracle
from kr_cvx._trees.proof import PathProver
from kr_cvx._trees.sweep import NodeMoves, Sweep
from kr_cvx._trees.tree import MeasureTree, Network, TreeDual
from tests.tied_models import FORMS, SHAPES, drawn, faults_of

SEEDS = st.integers(0, 2**30)
KINDS = list(itertools.product(SHAPES, (1, 2), (True, False)))


@pytest.mark.parametrize("kind", range(len(KINDS)), ids=map(str, KINDS))
@settings(max_examples=max(settings().max_examples // 15, 1))
@given(seed=SEEDS)
def test_no_grid_contradicts_a_forest(kind, seed):
    form = FORMS[(kind // 2 + kind // 4 + seed) % len(FORMS)]
    with kr.limits(proof_cells=2e6):
        result, faults = faults_of(drawn(*KINDS[kind], form, seed + kind))
    assert faults == []
    assert result.status in ("optimal", "not proven", "infeasible")


def blind(self, dual):
    """A search that finds nothing once it has found something."""
    found = SEARCH(self, dual)
    nothing = Network.of(found.paths.vertex[:0], found.paths.points[:0])
    return replace(found, paths=nothing, best=nothing, found=0.0) if len(dual.active) > 2 else found


SEARCH = ForestOracle._search
PLANTED = drawn("chain", 1, True, "penalty", 3)


def test_the_proof_finds_what_a_faulty_search_misses():
    with mock.patch.object(ForestOracle, "_search", blind):
        result, faults = faults_of(PLANTED, tol=1e-3)
    assert (result.proven, faults) == (True, [])


def test_grids_catch_a_faulty_search_under_a_faulty_proof():
    with (
        mock.patch.object(ForestOracle, "_search", blind),
        mock.patch.object(PathProver, "_is_open", return_value=False),
    ):
        assert "past the bound" in faults_of(PLANTED)[1][0]


def weights_of(point):
    """The chance of each corner of the unit cell."""
    return np.prod(np.where(corner_steps(len(point)), point, 1 - point), axis=1)


def excess_of_rounded_costs(d, seed):
    """The most by which the mean of a rounded move's cost passes the true one, in many draws."""
    random = np.random.default_rng(seed)
    cost = Cost(1, random.choice([0, 0.1]), random.choice([1, 0.7, 0.3]))
    sides = random.uniform(0.01, 0.03, d)
    worst = -np.inf
    for _ in range(40):
        shift = random.normal(size=d) * 10 ** random.uniform(-1, 1.2) * (random.random(d) < 0.9)
        is_known = random.random() < 0.4
        # The difference of two rounded points is a rounding of their difference.
        known = random.random(d) * is_known
        corners = (np.floor(shift) + corner_steps(d)) * sides
        is_exact = [np.zeros(2**d, dtype=bool), np.array([is_known])]
        moves = RoundedMoves([corners, known[None] * sides], is_exact, np.linalg.norm(sides), 1e-15)
        costs = moves.between(cost, 0, np.arange(2**d), 1, np.arange(1))[:, 0]
        length = np.linalg.norm((shift - known) * sides)
        true = cost(length) * (length > 0)
        worst = max(worst, weights_of(shift % 1) @ costs - true)
        assert (costs >= moves.least(cost, np.linalg.norm(corners - known * sides, axis=1))).all()
    return worst


@pytest.mark.parametrize("d", [1, 2, 3])
@given(seed=SEEDS)
def test_rounding_never_raises_the_mean_cost(d, seed):
    assert excess_of_rounded_costs(d, seed) <= 1e-15


def test_a_cost_without_its_allowance_is_caught():
    with mock.patch.object(RoundedMoves, "_far", lambda _, cost, distance: cost(distance)):
        assert max(excess_of_rounded_costs(2, seed) for seed in range(5)) > 1e-6


def shortfall_of_corners(d, seed):
    """The most by which q passes the interpolation of its corners, in many draws."""
    random = np.random.default_rng(seed)
    box = kr.Box([0] * d, [1] * d)
    operator = [
        kr.Fourier(random.uniform(-2, 2, (4, d))),
        kr.Convolution(kr.Gaussian(0.2), random.random((8, d))),
        kr.FormulaOperator(lambda x: np.array([np.sin(5 * np.sum(x)), np.exp(np.prod(x))]), box),
    ][seed % 3]
    space = Space(linear_map(operator), Cost(1, 0, 1), box, kr.Measure.empty(d))
    u = random.normal(size=operator.size)
    half = np.minimum(space.operator.resolution / 2, 0.2) * 10 ** random.uniform(-2, 0)
    centres = random.uniform(0.2, 0.8, (30, d))
    corners = Polynomials.of(space, u, centres, half, 1e-12).at_corners(0.0)
    places = random.random(centres.shape)
    q = space.operator.adjoint(u, centres + (2 * places - 1) * half, 0)[0]
    return max(q - np.sum([weights_of(each) for each in places] * corners, axis=1))


@pytest.mark.parametrize("d", [1, 2])
@given(seed=SEEDS)
def test_the_corners_of_a_cell_lie_above_the_dual_function(d, seed):
    assert shortfall_of_corners(d, seed) <= 0


@pytest.mark.parametrize("few_pairs", [np.inf, 0])
@given(seed=SEEDS)
def test_a_sweep_finds_the_best_of_all_paths_through_each_node(few_pairs, seed):
    random = np.random.default_rng(seed)
    count, places = 4, random.random((5, 2))
    ends = np.array([random.permutation([k, random.integers(k)]) for k in range(1, count)])
    costs = [Cost(*random.uniform([0.1, 0, 0.5], [0.5, 0.1, 1])) for _ in ends]
    dual = TreeDual(MeasureTree([None] * count, [], ends, costs), [], random.random(3), [], None)
    points = [random.permutation(places)[:3] for _ in range(count)]
    gains = list(random.normal(0, 0.5, (count, 3)))

    best = np.full((count, 4), -np.inf)
    for nodes in itertools.product(range(4), repeat=count):  # Node 3 stands for none.
        present = np.array(nodes) < 3
        if present[ends].all(axis=1).sum() != present.sum() - 1:
            continue
        profit = sum(gains[k][node] for k, node in enumerate(nodes) if node < 3)
        for (a, b), cost, price in zip(ends, costs, dual.prices, strict=True):
            if present[a] and present[b]:
                length = np.linalg.norm(points[a][nodes[a]] - points[b][nodes[b]])
                profit -= price / cost.alpha * cost(length) * (length > 0)
            profit -= price * (present[a] != present[b])
        best[range(count), nodes] = np.maximum(best[range(count), nodes], profit)
    with mock.patch.multiple(Sweep, few_pairs=few_pairs, block=2):
        assert np.array(Sweep(dual, NodeMoves(points), gains).profits) == pytest.approx(best[:, :3])
