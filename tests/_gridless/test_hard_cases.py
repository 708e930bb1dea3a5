"""Hard but valid problems, size limits, and solves that are cut short."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._gridless.newton import binning, master
from kr_cvx._pricing.cells import Cells
from tests.judging import judged
from tests.recipes import HARD_TRAITS, Recipe, build, hard_recipe, with_traits

PROBLEM, OPTIMUM = kr.examples.experiment_1(), 25.24818994779


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("dimension", "size"), [(1, 12.0), (2, 4.0)])
@pytest.mark.parametrize("trait", HARD_TRAITS)
def test_each_hard_case_is_solved_and_the_grid_agrees(trait, dimension, size, nonnegative):
    recipe = with_traits(Recipe(1, dimension, size, nonnegative=nonnegative), trait)
    verdict = judged(build(recipe))
    assert (verdict.status, verdict.faults) == ("optimal", [])


@pytest.mark.parametrize("seed", range(12))
def test_hard_traits_together_lead_to_no_false_claim(seed):
    assert judged(build(hard_recipe(seed))).faults == []


def test_two_sources_a_hundredth_of_a_width_apart_keep_their_mass_and_centre():
    operator = kr.Convolution(kr.Gaussian(1), np.linspace(0, 10, 41))
    loss = kr.LeastSquares(operator(kr.Measure([5, 5.0235], [1, 1])), gamma=1e8)
    problem = kr.Problem(operator, loss, kr.KRNorm(1, 0.1), kr.Box(0, 10), nonnegative=True)
    found = kr.solve(problem).measure
    assert found.weights.sum() == pytest.approx(2, abs=1e-6)
    assert found.weights @ found.points / 2 == pytest.approx([5.01175], abs=1e-5)


def test_a_reach_too_short_to_square_is_total_variation():
    tiny = replace(PROBLEM, norm=kr.KRNorm(0.445, 0.4, p=0.001))
    expected = kr.solve(replace(PROBLEM, norm=kr.KRNorm(0.445, 1))).objective
    assert kr.solve(tiny).objective == pytest.approx(expected, rel=1e-9)


def test_a_gap_that_rounding_leaves_is_not_called_proven():
    offset = kr.LeastSquares(PROBLEM.loss.data + 1e11, gamma=60)
    solution = kr.solve(replace(PROBLEM, loss=offset, background=np.ones(30)))
    assert solution.certificate.gap > 1e-8 * solution.objective
    assert "proven only to a relative gap" in solution.summary()


def test_a_background_far_above_the_noise_does_not_spoil_the_proof():
    offset = kr.LeastSquares(PROBLEM.loss.data + 1e4, gamma=60)
    problem = replace(PROBLEM, loss=offset, background=np.vander(np.linspace(-1, 1, 30), 3))
    assert kr.solve(problem, kr.AGCG(1e-6)).proven


def test_an_exact_fit_by_very_short_dipoles_converges():
    """Here almost every sliding step fails, and only insertion makes progress."""
    method = kr.AGCG(1e-4, proof=False, max_iterations=80)
    assert kr.solve(build(hard_recipe(325)), method).status == "optimal"


def test_there_is_no_proof_where_coordinates_are_coarser_than_the_kernel():
    operator = kr.Convolution(kr.PseudoVoigt(2.4, 1), 2e15 + np.arange(20.0))
    loss, box = kr.LeastSquares(operator(kr.Measure([2e15 + 7], [100]))), kr.Box(2e15, 2e15 + 19)
    assert not kr.certify(
        kr.Problem(operator, loss, kr.KRNorm(1, 2), box), kr.Measure([], [])
    ).rigorous


def test_work_past_a_limit_is_refused_with_the_way_out():
    plane = build(Recipe(0, dimension=2, size=4.0))
    with pytest.raises(kr.TooLargeError, match=r"fewer nodes.*limits\(grid_entries"):
        kr.solve(plane, kr.Grid(10**6))
    narrow = replace(PROBLEM, operator=kr.Convolution(kr.Gaussian(2e-8), np.arange(30) / 2))
    with pytest.raises(kr.TooLargeError, match=r"same units.*limits\(scan_nodes"):
        kr.solve(narrow)
    with kr.limits(scan_nodes=100):
        with pytest.raises(kr.TooLargeError):
            kr.solve(PROBLEM)
        with kr.limits(scan_nodes=math.inf):
            assert kr.solve(PROBLEM).proven


def test_a_proof_past_its_budget_leaves_the_solution_searched():
    with kr.limits(proof_cells=100):
        solution = kr.solve(PROBLEM)
    assert solution.status == "optimal"
    assert "searched, not proven: the proof would pass its budget" in solution.summary()


def test_a_proof_that_runs_out_of_memory_leaves_the_solution_searched(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(Cells, "split", exhausted)
    solution = kr.solve(PROBLEM)
    assert solution.status == "optimal"
    assert "not proven: the proof ran out of memory; proof=False" in solution.summary()


@pytest.mark.parametrize(
    ("method", "status"),
    [
        (kr.AGCG.paper(max_iterations=5), "iteration limit"),
        (kr.AGCG(time_limit=1e-9), "time limit"),
        (kr.Grid(401, time_limit=1e-9), "time limit"),
        (kr.AGCG(tol=1e-30), "stalled"),
    ],
)
def test_a_solve_that_is_cut_short_warns_and_can_be_resumed(method, status):
    with pytest.warns(kr.ConvergenceWarning, match=status):
        solution = kr.solve(PROBLEM, method)
    assert solution.status == status
    assert solution.objective == pytest.approx(PROBLEM.objective(solution.measure))
    assert solution.certificate.lower_bound <= OPTIMUM
    assert "proven optimal" not in solution.summary()
    assert kr.solve(PROBLEM, start=solution).objective == pytest.approx(OPTIMUM)


def test_ctrl_c_keeps_the_best_iterate(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(master, "slide", interrupt)
    with pytest.warns(kr.ConvergenceWarning, match="interrupted"):
        solution = kr.solve(PROBLEM)
    assert solution.objective == pytest.approx(PROBLEM.objective(solution.measure))
    assert OPTIMUM < solution.objective < PROBLEM.objective(PROBLEM.reference) / 10


def test_the_time_limit_reaches_into_a_scan():
    """The operator outlasts the limit in its first call of the search, which needs many."""
    calls, armed = [], []

    def response(points):
        if armed:
            calls.append(time.sleep(0.06 * (not calls)))
        return np.exp(-((points - np.arange(1500)) ** 2))

    operator = kr.FunctionOperator(response, 1500, resolution=0.7)
    problem = kr.Problem(operator, kr.LeastSquares(np.ones(1500)), PROBLEM.norm, kr.Box(0, 1500))
    armed.append(True)
    with pytest.warns(kr.ConvergenceWarning, match="time limit"):
        kr.solve(problem, kr.AGCG(time_limit=0.05))
    assert len(calls) <= 1


def test_work_that_no_memory_holds_is_refused():
    endless = np.broadcast_to(0.0, (10**6, 10**6))
    with pytest.raises(kr.TooLargeError, match=r"GB of memory.*split the data"):
        kr.LeastSquares(endless)

    def response(points):
        return np.empty((10**7, 10**7)) if len(points) > 20 else np.exp(-(points**2))

    hungry = kr.FunctionOperator(response, 1, resolution=0.7)
    with pytest.raises(kr.TooLargeError, match="memory"):
        kr.solve(kr.Problem(hungry, kr.LeastSquares([1]), PROBLEM.norm, kr.Box(0, 20)))


def test_a_reference_that_is_a_density_is_proven_just_below_a_grid_that_holds_its_points():
    x, blur = np.linspace(0, 10, 1001), kr.Convolution(kr.Gaussian(0.4), np.linspace(0, 10, 60))
    before, after = (np.exp(-((x - centre) ** 2) / 2) / 250 for centre in (5, 5.6))
    loss, norm = kr.LeastSquares(blur(kr.Measure(x, after)), gamma=100), kr.KRNorm(1, 0.1)
    problem = kr.Problem(blur, loss, norm, kr.Box(0, 10), kr.Measure(x, before), nonnegative=True)
    solution, grid = kr.solve(problem, kr.AGCG(max_iterations=40)), kr.solve(problem, kr.Grid(1001))
    assert solution.proven
    assert -1e-8 < grid.objective - solution.objective < 1e-5


def test_a_cloud_of_lines_has_one_optimum_with_and_without_a_start_from_bins(monkeypatch):
    rng, blur = np.random.default_rng(0), kr.ImageConvolution(kr.Gaussian(1.2), (6, 6))
    points, weights = rng.uniform(1, 4, (400, 2)), rng.integers(0, 5, 400) / 800
    loss = kr.LeastSquares(blur(kr.Measure(points + 0.5, weights)), gamma=3000)
    reference, norm = kr.Measure(points, weights), kr.KRNorm(1.5, 0.1)
    problem = kr.Problem(blur, loss, norm, blur.domain, reference, nonnegative=True)
    binned = kr.solve(problem)
    monkeypatch.setattr(binning, "FEW_LINES", np.inf)
    plain = kr.solve(problem)
    assert binned.proven
    assert binned.history.objective[0] < plain.history.objective[0] / 2
    assert binned.objective == pytest.approx(plain.objective, rel=1e-9)
    assert binned.objective == pytest.approx(problem.objective(binned.measure), rel=1e-9)


def test_one_step_nearly_places_separate_spots_that_moved_about_their_width():
    """The worst violators lie beyond the reach, and alone would leave the objective 18% high."""
    blur = kr.ImageConvolution(kr.Gaussian(1.5), (24, 72))
    before = kr.Measure([[12, 12], [11, 36], [13, 60]], [1, 1, 1])
    after = kr.Measure([[14, 13], [11, 33.5], [11.4, 61.6]], [1, 1, 1])
    loss, norm = kr.LeastSquares(blur(after), 1000), kr.KRNorm(1.8, 0.35)
    solution = kr.solve(kr.Problem(blur, loss, norm, blur.domain, before, nonnegative=True))
    assert solution.proven
    assert solution.history.objective[1] < 1.001 * solution.certificate.lower_bound


def test_one_step_nearly_places_lines_that_moved_many_widths():
    """The worst dipoles are far shorter than the moves, and alone would leave it 44% high."""
    blur = kr.Convolution(kr.Gaussian(1), np.arange(0, 60, 0.5))
    before, after = kr.Measure([10, 30, 50], [1, 1, 1]), kr.Measure([16, 23, 57], [1, 1, 1])
    loss, norm = kr.LeastSquares(blur(after), 3000), kr.KRNorm(5, 0.1)
    solution = kr.solve(kr.Problem(blur, loss, norm, kr.Box(0, 60), before))
    assert solution.proven
    assert solution.history.objective[1] < 1.001 * solution.certificate.lower_bound
