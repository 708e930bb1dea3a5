"""Random formulas against finite differences, against mpmath, and against grids."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kr_cvx._formulas import enclosures, functions, intervals
from kr_cvx._formulas.formula import Formula
from kr_cvx._formulas.tracing import trace
from tests.formula_checks import (
    check_against_grid,
    check_derivatives,
    check_enclosures,
    enclosure_faults,
)
from tests.formula_grammar import Affine, Call, each_operation, formulas

DIMENSIONS = st.integers(1, 3)
SEEDS = st.integers(0, 10**6)


@settings(max_examples=40)
@given(formulas(kinks=False, poles=False), DIMENSIONS, SEEDS)
def test_derivatives_agree_with_finite_differences(tree, d, seed):
    check_derivatives(tree, d, seed)


@settings(max_examples=60)
@given(formulas(), DIMENSIONS, SEEDS)
def test_enclosures_hold_against_mpmath(tree, d, seed):
    check_enclosures(tree, d, seed)


@pytest.mark.parametrize("tree", each_operation(), ids=lambda tree: tree.name)
def test_each_operation_has_true_derivatives_and_enclosures(tree):
    check_derivatives(tree, 2, 0)
    check_enclosures(tree, 1, 0)


@settings(max_examples=20)
@given(formulas(poles=False), st.integers(1, 2), SEEDS)
def test_no_grid_beats_a_proven_bound(tree, d, seed):
    check_against_grid(tree, d, seed)


def halved_tail(monkeypatch):
    true = functions.Exp.largest_term
    monkeypatch.setattr(functions.Exp, "largest_term", lambda *args: true(*args) / 2)


def nothing_dropped(monkeypatch):
    monkeypatch.setattr(enclosures, "_dropped", lambda *args: 0.0)


def no_rounding(monkeypatch):
    monkeypatch.setattr(enclosures, "EPS", 0.0)


def not_outward(monkeypatch):
    monkeypatch.setattr(intervals.Interval, "outward", lambda a, b, *_: intervals.Interval(a, b))


def no_crest(monkeypatch):
    monkeypatch.setattr(functions.Wave, "_turns", lambda *args: [])


def no_slope(monkeypatch):
    true = enclosures.TaylorModel.composed
    flat = lambda *args: replace(true(*args), slope=0.0)  # noqa: E731
    monkeypatch.setattr(enclosures.TaylorModel, "composed", flat)


LINE = Affine(0, 1.7, 0.3)
EXP = Call("exp", (LINE,))


@pytest.mark.parametrize(
    ("plant", "tree", "broken"),
    [
        (halved_tail, EXP, "error"),
        (nothing_dropped, Call("mul", (EXP, EXP)), "error"),
        (no_rounding, LINE, "error"),
        (not_outward, EXP, "range"),
        (no_crest, Call("cos", (Affine(0, 9.0, 0.0),)), "range"),
        (no_slope, EXP, "slope"),
    ],
)
def test_a_planted_fault_in_an_enclosure_is_caught(plant, tree, broken, monkeypatch):
    assert not enclosure_faults(tree, 1, seed=0)
    plant(monkeypatch)
    assert broken in enclosure_faults(tree, 1, seed=0)


def test_enclosures_shrink_with_the_power_of_their_degree():
    formula = Formula.of(trace(lambda x: np.exp(np.sin(x[0]) * x[1]) / (2 + x[0]), 2))
    centre = np.array([[0.3, 0.7]])
    errors = [
        formula.enclosure(
            centre, np.full(2, h), intervals.Interval(centre - h, centre + h), 4
        ).error
        for h in (0.02, 0.01)
    ]
    assert errors[0] / errors[1] == pytest.approx(2**5, rel=0.1)
