"""Whole models drawn at random, held against plain CVXPY problems on fixed points."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kr_cvx as kr
from tests import random_models
from tests.random_models import EXTRAS, FORMS, MISFITS, draw, faults, planted

SEEDS = st.integers(0, 2**32)


def models(forms, dimensions=(1, 1, 2)):
    parts = (forms, MISFITS, EXTRAS, (False, True), dimensions)
    return st.builds(draw, SEEDS, *map(st.sampled_from, parts))


def solved(drawn):
    model, measures = drawn.model()
    with warnings.catch_warnings(action="ignore", category=kr.ConvergenceWarning):
        return model, measures, model.solve()


@given(models(FORMS))
def test_no_grid_passes_the_bound_and_the_answers_own_points_agree(drawn):
    model, measures, result = solved(drawn)
    assert faults(drawn, model, measures, result) == []
    if not (drawn.form == "exact" and drawn.nonneg):  # Those may have no dual solution.
        assert result.status in ("optimal", "infeasible", "unbounded")


@settings(max_examples=12)
@given(models(["penalty", "ball"]))
def test_every_atom_is_extremal_and_meets_its_first_order_condition(drawn):
    drawn = replace(drawn, units=(1, 1, 1))  # So that a unit of the first measure's norm costs 1.
    _, (m, *_), result = solved(drawn)
    norm, diracs, dipoles = drawn.norm, result.diracs(m), result.dipoles(m)
    price = norm.cost(np.linalg.norm(dipoles.target - dipoles.source, axis=1))
    assert ((norm.beta < price) & (price < 2 * norm.alpha)).all()
    assert norm.alpha * np.abs(diracs.weights).sum() + price @ dipoles.mass == pytest.approx(
        norm(result[m] - drawn.reference), abs=1e-9
    )
    gains = np.sign(diracs.weights) * result.dual(diracs.points, m) - norm.alpha
    moves = result.dual(dipoles.target, m) - result.dual(dipoles.source, m) - price
    gains, mass = np.append(gains, moves), np.append(np.abs(diracs.weights), dipoles.mass)
    if drawn.nonneg:  # The options that a reference point uses gain the same, and staying gains 0.
        sources = np.vstack([diracs.points, dipoles.source])
        for point in drawn.reference.points:
            own = (sources == point).all(axis=1) & np.append(diracs.weights < 0, dipoles.mass > 0)
            if own.any() and not (result[m].points == point).all(axis=1).any():
                gains[own] -= max(gains[own].max(), 0)
    assert np.abs(gains) @ mass <= 1e-6 * result.objective


@settings(max_examples=8)
@given(SEEDS, st.booleans(), st.sampled_from([1, 2]))
def test_a_problem_forced_through_the_general_path_has_the_same_optimum(seed, nonneg, dimension):
    d = draw(seed, "penalty", nonneg=nonneg, dimension=dimension)
    loss = kr.LeastSquares(d.operator(d.truth) + d.noise, 20 * d.weight)
    problem = kr.Problem(d.operator, loss, d.norm, d.domain, d.reference, nonnegative=nonneg)
    result = kr.Model(kr.Model.from_problem(problem).objective, [cp.Variable() == 0]).solve()
    assert result.proven
    assert result.objective == pytest.approx(kr.solve(problem).objective, rel=2e-8)


@pytest.mark.parametrize("fault", random_models.FAULTS)
def test_the_judge_catches_a_planted_fault(fault):
    drawn = draw(3, "penalty", "root", "none", nonneg=True, dimension=1)
    assert faults(drawn, *solved(drawn)) == []
    with planted(fault):
        outcome = solved(drawn)
    assert faults(drawn, *outcome) or outcome[-1].status != "optimal"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(10466, id="the duals are thousands of times the dual function"),
        pytest.param(10674, id="a dipole has a millionth of the mass"),
        pytest.param(10866, id="the budget is worth far more than the objective"),
    ],
)
def test_the_last_digits_of_the_gap_close(seed):
    assert draw(seed).model()[0].solve().proven
