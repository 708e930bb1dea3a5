"""Frequencies that are all zero along an axis, against the problem without that axis."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import kr_cvx as kr

LINE = np.array([[0, 0], [1, 0], [2, 0.0]])
DATA = kr.Fourier(LINE[:, 0])(kr.Measure([0.35, 0.66, 0.1], [1, 1, 0.7]))
LINES = np.array([[0.3, 0.4], [0.7, 0.6]])


def problem_with(frequencies, length=1.0, width=1.0, nonnegative=False):
    """Its objective is `length` times that at length 1. No best move has a part along the width."""
    d = frequencies.shape[1]
    sides = length * np.array([1, width])[:d]
    return kr.Problem(
        kr.Fourier(frequencies / length),
        kr.LeastSquares(DATA, 5 * length),
        kr.KRNorm(0.3 * length, 0.02 * length),
        kr.Box(np.zeros(d), sides),
        kr.Measure(LINES[:, :d] * sides, [1, 1]),
        nonnegative=nonnegative,
    )


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("length", "width"), [(1, 1), (1e-9, 100), (1e9, 0.01)])
def test_a_line_of_k_space_has_the_optimum_of_the_1d_problem(nonnegative, length, width):
    expected = kr.solve(problem_with(LINE[:, :1], nonnegative=nonnegative))
    solution = kr.solve(problem_with(LINE, length, width, nonnegative))
    assert solution.proven
    assert solution.objective / length == pytest.approx(expected.objective, rel=1e-8)


def test_a_frequency_that_is_zero_but_for_rounding_changes_nothing():
    solution = kr.solve(problem_with(LINE + LINE[:, ::-1] * np.cos(np.pi / 2)))
    assert solution.proven
    assert solution.objective == pytest.approx(kr.solve(problem_with(LINE)).objective, rel=1e-8)


def test_a_grid_on_a_line_of_k_space_has_the_optimum_of_the_1d_grid():
    expected = kr.solve(problem_with(LINE[:, :1]), kr.Grid(11))
    solution = kr.solve(problem_with(LINE), kr.Grid((11, 6)))
    assert solution.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("method", [kr.AGCG(1e-7), kr.Grid((11, 6))], ids=["gridless", "on a grid"])
def test_a_model_takes_a_line_of_k_space(method):
    problem = problem_with(LINE)
    m = kr.MeasureVariable(problem.domain)
    misfit = 5 / 2 * cp.sum_squares(problem.operator @ m - DATA)
    result = kr.Model(cp.Minimize(misfit + problem.norm(m - problem.reference))).solve(method)
    assert result.objective == pytest.approx(kr.solve(problem, method).objective, rel=1e-6)


@pytest.mark.parametrize("other", [LINE[1:], LINE[1:, ::-1]], ids=["parallel", "across"])
def test_a_stack_of_lines_is_the_operator_of_all_their_frequencies(other):
    norm, square = kr.KRNorm(1, 0.1), kr.Box([0, 0], [1, 1])
    u = np.random.default_rng(0).normal(size=10)
    stacked = kr.stack([np.eye(6) @ kr.Fourier(LINE), kr.Fourier(other)])
    whole = kr.Fourier(np.vstack([LINE, other]))
    best = kr.best_atom(stacked, u[[0, 1, 2, 5, 6, 7, 3, 4, 8, 9]], norm, square)
    assert best.rigorous
    assert best.value == pytest.approx(kr.best_atom(whole, u, norm, square).value, rel=1e-8)


def test_the_best_atom_of_one_wave_is_at_its_crest():
    wave, disc = kr.Fourier([[0, 1]]), kr.Ball([0, 0], 0.3)
    best = kr.best_atom(wave, [1, 0], kr.KRNorm.total_variation(2), disc)
    assert best.value == pytest.approx(0.5, rel=1e-9)
    assert best.upper_bound == pytest.approx(0.5, rel=1e-8)
    assert kr.check_derivatives(wave, [[0.1, 0.2]]) < 1e-8


@pytest.mark.parametrize("shape", [(1, 1), (200, 1), (1, 2)])
def test_the_frequency_zero_weighs_the_total_mass(shape):
    """The least of count·(mass − 2)²/2 + |mass|/2 is 1 − 1/(8·count)."""
    count, d = shape
    loss = kr.LeastSquares(np.repeat([2, 0], count))
    box = kr.Box(np.zeros(d), np.ones(d))
    solution = kr.solve(kr.Problem(kr.Fourier(np.zeros(shape)), loss, kr.KRNorm(0.5, 0.1), box))
    assert solution.proven
    assert solution.objective == pytest.approx(1 - 1 / (8 * count), rel=1e-8)


def test_a_solution_on_a_line_of_k_space_is_saved_summarised_and_plotted(tmp_path):
    solution = kr.solve(problem_with(LINE, nonnegative=True))
    solution.save(tmp_path / "line.krz")
    again = kr.load(tmp_path / "line.krz")
    assert kr.certify(again.problem, again.measure).proves(1e-8)
    assert "Moved (1)" in again.summary()
    assert "inf" not in str(kr.diagnose(again))
    again.plot()
    pyplot.close("all")
