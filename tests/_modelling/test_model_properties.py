"""Whole models drawn at random, held against plain CVXPY problems on fixed points."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kr_cvx as kr
from tests import random_models
from tests.random_models import (
    ENDS,
    EXTRAS,
    FORMS,
    MISFITS,
    SHAPES,
    Units,
    disagreements,
    draw,
    faults,
    in_other_units,
    planted,
    solved,
)


def strata(forms, dimensions=(1, 2, 3)):
    """Each form in each dimension, with each sign. Shapes, extras and misfits take turns.

    So every form meets every shape, and so does every pair of a dimension and a sign.
    """
    cases = []
    for (f, form), (d, dimension), nonneg in itertools.product(
        enumerate(forms), enumerate(dimensions), (False, True)
    ):
        if form != "no norm" or nonneg:
            count = len(cases)
            shape = SHAPES[(f + d + nonneg) % 3]
            parts = (
                form,
                MISFITS[count % len(MISFITS)],
                EXTRAS[count % len(EXTRAS)],
                nonneg,
                dimension,
                shape,
            )
            cases.append(pytest.param(parts, id="-".join(map(str, parts))))
    return cases


def seeded(examples=1):
    """Hypothesis draws the rest of a model. Its first seed is always 0, so the stratum joins it."""
    return lambda test: settings(max_examples=examples)(given(seed=st.integers(0, 2**31))(test))


def model_of(parts, seed):
    return draw(seed + sum("".join(map(str, parts)).encode()), *parts)


def test_the_strata_cover_every_form_dimension_sign_and_shape():
    cases = [case.values[0] for case in strata(FORMS)]
    assert {(c[0], c[5]) for c in cases} == set(itertools.product(FORMS, SHAPES))
    assert {c[3:] for c in cases} == set(itertools.product((False, True), (1, 2, 3), SHAPES))
    assert len({(c[0], c[3], c[4]) for c in cases}) == (2 * len(FORMS) - 1) * 3


@pytest.mark.parametrize("parts", strata(FORMS))
@seeded()
def test_no_grid_passes_the_bound_and_the_answers_own_points_agree(parts, seed):
    drawn = model_of(parts, seed)
    model, measures, result = solved(drawn, kr.AGCG(1e-6 if drawn.is_pinned else 1e-8))
    assert faults(drawn, model, measures, result) == []
    assert result.status in ENDS


@pytest.mark.parametrize("parts", strata(FORMS[::-1], (1, 2)))
@seeded()
def test_no_unit_changes_the_verdict_or_the_optimum(parts, seed):
    drawn = replace(model_of(parts, seed), units=Units())
    other = in_other_units(drawn, seed + len(str(parts)))
    for method in kr.AGCG(1e-6), kr.Grid(21 if drawn.domain.dimension == 1 else 4):
        plain, result = solved(drawn, method)[-1], solved(other, method)[-1]
        assert result.status == plain.status
        assert result.status in (*ENDS, "infeasible on the grid")
        assert result.objective / other.units.objective == pytest.approx(
            plain.objective, rel=2 * method.tol
        )
        if isinstance(method, kr.AGCG):
            assert result.proven == plain.proven
            assert disagreements(plain, result, other) == []


@pytest.mark.parametrize("parts", strata(["penalty", "ball"]))
@seeded()
def test_every_atom_is_extremal_and_meets_its_first_order_condition(parts, seed):
    drawn = replace(
        model_of(parts, seed + 1), units=Units()
    )  # So a unit of the first norm costs 1.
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


@pytest.mark.parametrize("parts", strata(["penalty"]))
@seeded()
def test_a_problem_forced_through_the_general_path_has_the_same_optimum(parts, seed):
    d = model_of(parts, seed)
    loss = kr.LeastSquares(d.operator(d.truth) + d.noise, 20 * d.weight)
    problem = kr.Problem(d.operator, loss, d.norm, d.domain, d.reference, nonnegative=d.nonneg)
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
