"""Pricing on its own: a vector, an operator, a cost and a domain, with no loss in sight."""

import tracemalloc

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._geometry.cost import Cost
from kr_cvx._operators.base import linear_map
from kr_cvx._pricing.pricing import Nonnegative, Signed

SINE = linear_map(kr.Fourier([1 / (2 * np.pi)]))  # With u = (0, −a), q(x) = a·sin x.
BOX = kr.Box(-2, 2)


def test_the_best_dipole_of_a_sine_is_found_and_bounded():
    """Ψ = 2a·sin h/(β + 2h) for the move from −h to h is largest where tan h = h + β/2."""
    h = 0.5
    pricing = Signed(SINE, Cost(4, 2 * (np.tan(h) - h), 1), BOX, kr.Measure.empty())
    prices = pricing.prove(pricing.search(np.array([0, -3.0])), (1e-8, 1e-8))
    assert prices.atoms.ends[0].ravel() == pytest.approx([h, -h], abs=1e-4)
    assert 1 + prices.violation == pytest.approx(3 * np.cos(h), rel=1e-9)
    assert 3 * np.cos(h) <= prices.proven.scale <= 3 * np.cos(h) + 2e-8


def test_the_best_move_of_a_line_ends_where_q_is_as_steep_as_the_cost():
    pricing = Nonnegative(SINE, Cost(4, 0.1, 1), BOX, kr.Measure([-1], [1]))
    prices = pricing.prove(pricing.search(np.array([0, -2.0])), (1e-8, 1e-8))
    gain = 2 * np.sin(np.pi / 3) - (0.1 + np.pi / 3 + 1)
    assert prices.atoms.ends[0].ravel() == pytest.approx([np.pi / 3, -1], abs=1e-4)
    assert gain <= prices.proven.gains[0] <= gain + 2e-8


def test_the_open_cells_of_a_ridge_stay_within_their_share_of_memory():
    """q = 1 − (x − 0.9·y)² is highest on a whole line, so the open cells double each round."""
    x, box = np.linspace(0, 1, 6), kr.Box([0, 0], [1, 1])
    operator = kr.SplineOperator([x, x], 1 - (x[:, None, None] - 0.9 * x[:, None]) ** 2)
    pricing = Nonnegative(linear_map(operator), Cost(1, 2, 1), box, kr.Measure.empty(2))
    prices = pricing.search(np.ones(1))
    tracemalloc.start()
    with kr.limits(proof_cells=5e5):  # A fortieth of the default, which allows about 1 GB.
        prices = pricing.prove(prices, (1e-12, 1e-12))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "budget" in prices.doubt
    assert peak < 1.5e9 / 40
