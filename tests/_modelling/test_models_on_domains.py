"""`Model` on balls and polytopes, and with tables and composed operators."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from tests import known_models as known
from tests._geometry.test_domains import TRIANGLE, sources
from tests.random_models import draw, faults

MOMENTS = kr.SplineOperator.from_function(known.MOMENTS.function, kr.Box(-1, 1), degree=6)
GAIN = kr.SplineOperator.from_function(known.GAIN.function, kr.Box(-2, 2))


@pytest.mark.parametrize(
    ("build", "operator", "argument", "optimum"),
    [
        *[(known.design, MOMENTS, *pair) for pair in [(0, 5.274601), (1, 5.61024), (3, 6.20413)]],
        *[(known.worst_case, GAIN, *pair) for pair in [(0.1, 0.491864), (0.4, 1.091382)]],
    ],
)
def test_the_design_and_the_worst_case_are_proven_through_a_table(
    build, operator, argument, optimum
):
    result = build(argument, operator).solve()
    assert result.proven
    assert result.objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("domain", [kr.Ball([2.5, 2.5], 3), kr.Polytope(TRIANGLE)])
def test_a_model_on_a_grid_has_the_nodes_of_the_problem(domain):
    problem = sources(domain, nonnegative=True)
    result = kr.Model.from_problem(problem).solve(kr.Grid(9))
    assert result.objective == pytest.approx(kr.solve(problem, kr.Grid(9)).objective, rel=1e-6)


def varied(seed):
    """A random model, moved into a ball or a polytope and seen by a table or a composition."""
    random = np.random.default_rng([seed, 1])
    form = random.choice(["penalty", "ball", "budget", "no norm", "worst case"])
    drawn = draw(seed, form, dimension=random.choice([1, 2, 2]))
    box, operator, d = drawn.domain, drawn.operator, drawn.domain.dimension
    corners = random.normal(size=(d + random.integers(1, 6), d))
    corners = box.upper * (corners - corners.min(axis=0)) / np.ptp(corners, axis=0)
    domain = [kr.Ball(box.upper / 2, box.upper[0] / 2), kr.Polytope(corners)][random.integers(2)]
    if (degree := random.choice([0, 0, 1, 2, 3, 5])) > 0:
        axes = np.linspace(box.lower, box.upper, (60, 15)[d - 1]).T
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = operator.derivatives(nodes.reshape(-1, d), 0)[0].reshape(*nodes.shape[:-1], -1)
        operator = kr.SplineOperator(axes, values, degree)
    if random.integers(2):
        rows = np.eye(operator.size) + 0.1 * random.random((operator.size,) * 2)
        operator = kr.stack([rows[:4] @ operator, rows[4:] @ drawn.operator])
    reference, truth = (
        kr.Measure(domain.project(each.points), each.weights)
        for each in (drawn.reference, drawn.truth)
    )
    return replace(drawn, domain=domain, operator=operator, reference=reference, truth=truth)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_model_is_proven_and_no_grid_refutes_it(seed):
    drawn = varied(seed)
    model, measures = drawn.model()
    result = model.solve()
    assert faults(drawn, model, measures, result) == []
    assert result.proven


@pytest.mark.parametrize("domain", [kr.Ball([0, 0], 1.8), kr.Polytope([[-2, -2], [2, 0], [0, 2]])])
def test_atoms_slide_along_a_wall_that_a_source_lies_beyond(domain):
    sensors = np.stack(np.meshgrid(*[np.linspace(-2, 2, 6)] * 2), axis=-1).reshape(-1, 2)
    blur, m = kr.Convolution(kr.Gaussian(0.7), sensors), kr.MeasureVariable(domain)
    misfit = cp.norm2(blur @ m - blur(kr.Measure([[2.1, 0.3], [0, -0.4]], [1, 2])))
    model = kr.Model(cp.Minimize(10 * misfit + kr.KRNorm(1, 0.1)(m - kr.Measure([[0, 0]], [2]))))
    result = model.solve()
    assert result.proven
    assert domain.walls(result[m].points)[0].min() == pytest.approx(0, abs=1e-9)
    assert result.bound < model.solve(kr.Grid(7)).objective
