"""A formula as the operator of a problem, against the operator that it spells out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot

import kr_cvx as kr


def twins(domain, nonnegative):
    """A problem with a Gaussian blur, and the same with that typed as a formula."""
    d = domain.dimension
    random = np.random.default_rng(d)
    sensors = random.uniform(0, 4, (12 * d, d))
    blur = kr.Convolution(kr.Gaussian(0.8), sensors)
    height = (2 * np.pi * 0.8**2) ** (-d / 2)
    formula = kr.FormulaOperator(
        lambda x: height * np.exp(-np.sum((sensors - x) ** 2, axis=1) / (2 * 0.8**2)), domain
    )
    points = domain.project(random.uniform(0.5, 3.5, (3, d)))
    loss = kr.LeastSquares(blur(kr.Measure(points + 0.3, [1, 2, 1])), 300)
    reference = kr.Measure(points[:2], [1, 2])
    problem = kr.Problem(blur, loss, kr.KRNorm(1, 0.1), domain, reference, nonnegative=nonnegative)
    return problem, replace(problem, operator=formula)


@pytest.mark.parametrize(
    ("domain", "nonnegative"),
    [
        (kr.Box(0, 4), False),
        (kr.Box(0, 4), True),
        (kr.Ball([2, 2], 2), False),
        (kr.Polytope([[0, 0], [4, 0], [3, 4]]), True),
    ],
)
def test_a_problem_is_solved_and_proven_as_with_the_operator_itself(domain, nonnegative):
    expected, solution = map(kr.solve, twins(domain, nonnegative))
    assert solution.proven
    assert solution.objective == pytest.approx(expected.objective, rel=1e-9)
    assert solution.certificate.lower_bound <= expected.objective


def test_it_stacks_with_other_operators_and_takes_a_matrix():
    problem, typed = twins(kr.Box(0, 4), False)
    mixing = np.random.default_rng(0).normal(size=(12, 24)) / 4
    loss = kr.LeastSquares(mixing @ np.tile(problem.loss.data, 2), 300)
    expected, solution = (
        kr.solve(replace(problem, operator=mixing @ kr.stack([problem.operator, each]), loss=loss))
        for each in (problem.operator, typed.operator)
    )
    assert solution.proven
    assert solution.objective == pytest.approx(expected.objective, rel=1e-9)


def test_the_other_tools_take_it():
    problem, typed = twins(kr.Box(0, 4), True)
    assert kr.check_derivatives(typed.operator, [0, 1.3, 4]) < 1e-8
    assert typed.operator.resolution == pytest.approx(0.8, rel=0.3)
    on_grid = kr.solve(typed, kr.Grid(41))
    assert on_grid.objective == pytest.approx(kr.solve(problem, kr.Grid(41)).objective, rel=1e-7)
    u = np.cos(np.arange(12))
    best = [kr.best_atom(each.operator, u, each.norm, each.domain) for each in (problem, typed)]
    assert best[1].rigorous
    assert best[1].upper_bound == pytest.approx(best[0].value, rel=1e-8)
    solution = pickle.loads(pickle.dumps(kr.solve(typed)))
    assert str(kr.diagnose(solution)).split()[0] == str(kr.diagnose(kr.solve(problem))).split()[0]
    assert solution.plot().lines
    pyplot.close("all")


def test_a_saved_solution_asks_for_the_formula_again(tmp_path):
    _, typed = twins(kr.Box(0, 4), True)
    solution = kr.solve(typed)
    solution.save(tmp_path / "solution.krz")
    with pytest.raises(ValueError, match=r"FormulaOperator.*operator=\.\.\."):
        kr.load(tmp_path / "solution.krz")
    loaded = kr.load(tmp_path / "solution.krz", operator=typed.operator)
    assert loaded.objective == solution.objective
    assert kr.certify(loaded.problem, loaded.measure).proves(1e-8)


def test_a_problem_with_steps_and_kinks_beats_every_grid():
    domain = kr.Box(0, 4)
    edges = np.array([0.7, 1.9, 3.1])
    operator = kr.FormulaOperator(
        lambda x: np.hstack([x >= edges, abs(x - edges), np.sin(x)]), domain
    )
    loss = kr.LeastSquares(operator(kr.Measure([1.2, 3.3], [1, 2])) + 0.1, 10)
    problem = kr.Problem(operator, loss, kr.KRNorm(1, 0.1), domain, kr.Measure([1.5, 2.8], [1, 2]))
    solution = kr.solve(problem)
    assert solution.proven
    on_grid = kr.solve(problem, kr.Grid(81)).objective
    assert solution.certificate.lower_bound <= on_grid < solution.objective + 0.1
