"""Each workflow takes a model as it takes a problem."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import kr_cvx as kr
from tests import known_models as known
from tests.known_models import BEFORE, BLUR, NORM, TRUTH, with_offset


def maximising(constraints):
    """Twice a problem's objective, negated. With a constraint it takes the general path."""
    m = kr.MeasureVariable(kr.Box(0, 10), nonneg=True)
    cost = 50 * cp.sum_squares(BLUR @ m - BLUR(TRUTH)) + NORM(m - BEFORE)
    return kr.Model(cp.Maximize(7 - 2 * cost), [m.mass <= 9] * constraints), m


PROBLEM = kr.Problem(
    BLUR, kr.LeastSquares(BLUR(TRUTH), 100), NORM, kr.Box(0, 10), BEFORE, None, True
)


@pytest.mark.parametrize("constraints", [0, 1])
@pytest.mark.parametrize("method", [kr.AGCG(), kr.Grid(41)])
def test_a_callback_sees_each_step_in_the_models_own_terms(constraints, method):
    (model, m), steps = maximising(constraints), []
    result = kr.solve(model, method, callback=steps.append)
    assert result[m] == m.value
    assert [step.objective for step in steps] == list(result.history.objective)
    assert steps[-1].objective == pytest.approx(
        7 - 2 * PROBLEM.objective(steps[-1].measure), rel=1e-6
    )


@pytest.mark.parametrize("constraints", [0, 1])
def test_a_callback_can_end_a_solve_and_a_start_goes_on_from_there(constraints, capsys):
    def interrupt(step):
        if step.atoms:
            raise KeyboardInterrupt

    model, m = maximising(constraints)
    with pytest.warns(kr.ConvergenceWarning, match="interrupted") as caught:
        early = model.solve(callback=interrupt)
    assert caught[0].filename == __file__
    optimum = 7 - 2 * kr.solve(PROBLEM).objective
    assert early.objective <= optimum <= early.bound
    best = kr.solve(model, start=early, progress=True)
    assert best.objective == pytest.approx(optimum, rel=1e-8)
    assert capsys.readouterr().err.count("objective") == len(best.history)
    cold = model.solve(start={})
    for start in best, best[m], {m: best[m]}:
        assert model.solve(start=start).iterations < cold.iterations


@pytest.mark.parametrize("constraints", [0, 1])
def test_a_comparison_judges_a_grid_and_a_function_by_the_same_bound(constraints):
    model, m = maximising(constraints)
    methods = {"exact": kr.AGCG(), "grid": kr.Grid(21), "idle": lambda model: {m: BEFORE}}
    table, expected = (
        kr.compare(model, methods),
        kr.compare(PROBLEM, {**methods, "idle": lambda _: BEFORE}),
    )
    for row, other in zip(table, expected, strict=True):
        assert row.objective == pytest.approx(7 - 2 * other.objective, rel=1e-6)
        assert row.gap == pytest.approx(2 * other.gap, abs=1e-6)
        assert row.distance == pytest.approx(other.distance, abs=1e-3)
    assert "optimal on its nodes" in repr(table)
    assert len(table.plot().lines) == 3
    pyplot.close("all")


def test_the_dual_figure_counts_q_in_what_the_norm_costs():
    model, _ = maximising(1)
    x, q = kr.plot.dual(model.solve()).lines[0].get_data()
    assert q == pytest.approx(kr.solve(PROBLEM).dual(x) / NORM.alpha, abs=1e-3)
    design = known.design(0).solve()  # Its norm is free, so q is drawn as it is, and touches zero.
    ax = kr.plot.dual(design)
    assert (ax.get_ylabel(), ax.lines[0].get_ydata().max()) == ("q", pytest.approx(0, abs=1e-4))
    assert len(kr.plot.convergence(design).lines[1].get_ydata()) == len(design.history)
    pyplot.close("all")


def test_a_diagnosis_judges_a_model_that_is_a_problem_and_says_what_it_cannot_check_of_others():
    assert kr.diagnose(kr.Model.from_problem(known.EXPERIMENT_1).solve()).unique
    diagnosis = kr.diagnose(with_offset()[0].solve())
    assert [each.holds for each in diagnosis.assumptions] == [None] * 5
    assert not diagnosis.unique
    assert "cannot be checked" in diagnosis.conclusion
    assert "proven optimal" in diagnosis.conclusion


def test_a_model_without_an_optimum_has_its_row():
    m = kr.MeasureVariable(kr.Box(0, 10), nonneg=True)
    (row,) = kr.compare(kr.Model(cp.Minimize(NORM(m)), [m.mass <= -1]), [kr.AGCG()])
    assert (row.solution.status, row.objective, np.isnan(row.distance)) == (
        "infeasible",
        np.inf,
        True,
    )
