"""The assumptions B1 to B5, on the paper's experiments and on problems built to break each."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import kr_cvx as kr
from kr_cvx._diagnose import independence

UNIT = kr.Gaussian(1)
PEAK = 1 / np.sqrt(2 * np.pi)  # Its height.
NO_MOVES = kr.KRNorm(alpha=1, beta=2)
BOX, WIDE = kr.Box(0, 20), kr.Box(-5, 35)
BLUR = kr.Convolution(UNIT, np.linspace(0, 20, 41))
ONE_PEAK = BLUR(kr.Measure([10], [5]))


def diagnosed(*parts, **options):
    return kr.diagnose(kr.solve(kr.Problem(*parts, **options)))


@cache
def first_experiment(p=1.0):
    solution = kr.solve(kr.examples.experiment_1(p), kr.AGCG(tol=1e-12))
    return solution, kr.diagnose(solution)


def difference_hessian(function, point, step=1e-4):
    def second(a, b):
        return sum(s * t * function(point + s * a + t * b) for s in (1, -1) for t in (1, -1))

    steps = step * np.eye(len(point))
    return np.array([[second(a, b) for a in steps] for b in steps]) / (4 * step**2)


def difference_determinants(solution, dipoles):
    norm = solution.problem.norm

    def psi(pair):
        x, y = ends = pair.reshape(2, -1)
        return np.subtract(*solution.dual(ends)) / (norm.beta + np.linalg.norm(x - y) ** norm.p)

    pairs = np.hstack([dipoles.target, dipoles.source])
    return [np.linalg.det(difference_hessian(psi, pair)) for pair in pairs]


def test_the_first_experiment_meets_every_assumption():
    diagnosis = first_experiment()[1]
    assert [each.holds for each in diagnosis.assumptions] == [True] * 5
    assert (len(diagnosis.diracs), len(diagnosis.dipoles), diagnosis.unique) == (26, 4, True)
    assert diagnosis.dipole_determinants == pytest.approx([73.5105] * 4, abs=5e-5)
    assert "converges linearly" in diagnosis.conclusion


def test_the_first_experiments_near_miss_is_measured_and_named():
    """q is almost symmetric about the sensor at 200/29, so the Dirac at 7.673 has a twin."""
    solution, diagnosis = first_experiment()
    twin = minimize_scalar(lambda x: -solution.dual([x])[0] / 0.9, (6.0, 6.12, 6.2), tol=1e-10)
    assert diagnosis["B2"].margin == pytest.approx(1 + twin.fun, rel=1e-3)
    assert 0 < diagnosis["B2"].margin < 1e-9
    assert "only just" in diagnosis.conclusion
    assert any(f"{x:.6g}" in diagnosis.conclusion for x in (twin.x, 20 - twin.x))


def test_the_second_experiment_meets_every_assumption():
    diagnosis = kr.diagnose(kr.solve(kr.examples.experiment_2()))
    assert [each.holds for each in diagnosis.assumptions] == [True] * 5
    assert (len(diagnosis.diracs), len(diagnosis.dipoles)) == (23, 4)
    assert diagnosis.conclusion.startswith("The minimiser is unique.")


@pytest.mark.parametrize("p", [1.0, 0.5])
def test_determinants_are_those_of_finite_differences(p):
    solution, diagnosis = first_experiment(p)
    expected = difference_determinants(solution, diagnosis.dipoles)
    assert diagnosis.dipole_determinants == pytest.approx(expected, rel=1e-5)
    bends = [difference_hessian(solution.dual, x).item() for x in diagnosis.diracs.points]
    assert diagnosis.dirac_determinants == pytest.approx(bends, rel=1e-5)


@pytest.mark.parametrize("p", [1.0, 0.6])
def test_determinants_in_an_image_are_those_of_finite_differences(p):
    blur = kr.ImageConvolution(kr.Gaussian((1.2, 1.6)), (14, 24))
    data = blur(kr.Measure([[7.4, 6.9], [6.2, 17.5]], [10, 8]))
    norm, reference = kr.KRNorm(2, 0.5, p), kr.Measure([[6.5, 6.0]], [10])
    solution = kr.solve(
        kr.Problem(blur, kr.LeastSquares(data, 60), norm, blur.domain, reference), kr.AGCG(1e-12)
    )
    diagnosis = kr.diagnose(solution)
    assert min(len(diagnosis.dipoles), len(diagnosis.diracs)) > 0
    expected = difference_determinants(solution, diagnosis.dipoles)
    assert diagnosis.dipole_determinants == pytest.approx(expected, rel=1e-3)
    hessians = [
        difference_hessian(lambda x: solution.dual(x)[0], x) for x in diagnosis.diracs.points
    ]
    assert diagnosis.dirac_determinants == pytest.approx(np.linalg.det(hessians), rel=1e-4)


def test_singular_values_are_those_of_the_scaled_columns():
    solution, diagnosis = first_experiment()
    diracs, heads, tails = (
        solution.problem.operator.derivatives(points, 0)[0]
        for points in (solution.diracs.points, solution.dipoles.target, solution.dipoles.source)
    )
    sizes = np.linalg.norm(
        np.vstack([np.hstack([diracs, 0 * diracs]), np.c_[heads, tails]]), axis=1
    )
    expected = np.linalg.svd(np.vstack([diracs, heads - tails]) / sizes[:, None], compute_uv=False)
    assert diagnosis.singular_values == pytest.approx(expected, rel=1e-6)
    assert diagnosis["B4"].margin == pytest.approx(expected[-1], rel=1e-6)


def test_many_columns_give_the_smallest_singular_value_alone(monkeypatch):
    solution, whole = first_experiment()
    monkeypatch.setattr(independence, "WHOLE_SPECTRUM", 10)
    assert kr.diagnose(solution).singular_values == pytest.approx(whole.singular_values[-1:], 1e-3)


@pytest.mark.parametrize("method", [kr.AGCG(), kr.AGCG.paper(1e-3), kr.Grid(101)], ids=repr)
def test_a_rough_solution_gets_the_minimisers_diagnosis(method):
    diagnosis = kr.diagnose(kr.solve(kr.examples.experiment_1(), method))
    margins = [each.margin for each in first_experiment()[1].assumptions]
    assert [each.margin for each in diagnosis.assumptions] == pytest.approx(margins, rel=1e-4)
    assert diagnosis.dipole_determinants == pytest.approx([73.5105] * 4, abs=5e-5)


@pytest.mark.parametrize(("length", "mass"), [(1e-9, 1e6), (1e7, 1e-8)])
def test_margins_have_no_units(length, mass):
    def margins(length, mass):
        blur = kr.Convolution(kr.Gaussian(length), np.linspace(0, 20, 41) * length)
        data = blur(kr.Measure(np.array([6.5, 14]) * length, np.array([2, 3]) * mass))
        loss = kr.LeastSquares(data, 50 * length**3 / mass)
        norm, box = kr.KRNorm(length, 0.3 * length), kr.Box(0, 20 * length)
        diagnosis = diagnosed(blur, loss, norm, box, kr.Measure([5.7 * length], [2 * mass]))
        assert len(diagnosis.dipoles)
        return [each.margin for each in diagnosis.assumptions]

    assert margins(length, mass) == pytest.approx(margins(1, 1), rel=1e-5)


def test_margins_of_one_sensor_are_known_in_closed_form():
    """q = α·exp(−x²/2), so it bends by α. Without the Dirac, q would peak at 3α."""
    diagnosis = diagnosed(kr.Convolution(UNIT, [0]), kr.LeastSquares([3 / PEAK]), NO_MOVES, WIDE)
    assert [each.margin for each in diagnosis.assumptions] == pytest.approx([1, 0.1, 1, 1, 2])


class OwnLoss:
    """A loss that the package does not know by its class."""

    def __init__(self, inner):
        self.inner, self.data = inner, inner.data
        self.gradient, self.curvature = inner.gradient, inner.curvature
        self.conjugate = inner.conjugate

    def __call__(self, fitted):
        return self.inner(fitted)


@pytest.mark.parametrize("wrap", [lambda loss: loss, OwnLoss], ids=["Huber", "own"])
@pytest.mark.parametrize(("spike", "failed"), [(0, ()), (5, ("B1",))])
def test_b1_fails_at_an_outlier(wrap, spike, failed):
    loss = wrap(kr.Huber(ONE_PEAK + spike * (np.arange(41) == 3), delta=0.2, gamma=10))
    diagnosis = diagnosed(BLUR, loss, NO_MOVES, BOX)
    assert (diagnosis.failed, diagnosis.unique) == (failed, True)


@pytest.mark.parametrize(("floor", "failed"), [(1, ()), (0, ("B1",))])
def test_b1_fails_at_a_zero_count(floor, failed):
    loss = kr.Poisson(np.round(10 * ONE_PEAK) + floor, level=1)
    assert diagnosed(BLUR, loss, NO_MOVES, BOX, nonnegative=True).failed == failed


def test_a_loss_that_is_straight_under_an_atom_leaves_its_mass_open():
    """With δ·PEAK = α, every mass from 0 to (10 − δ)/PEAK has the same objective."""
    loss = kr.Huber([10], delta=1 / PEAK)
    diagnosis = diagnosed(kr.Convolution(UNIT, [0]), loss, NO_MOVES, WIDE)
    assert not diagnosis.unique


def test_b2_fails_on_a_wall():
    diagnosis = diagnosed(kr.Convolution(UNIT, [-1]), kr.LeastSquares([9]), NO_MOVES, BOX)
    assert (diagnosis.failed, diagnosis.unique) == (("B2",), True)
    assert diagnosis["B2"].reason == "the point 0 lies on a wall"


def test_b3_fails_on_a_flat_maximum():
    """Two equal Gaussians 2σ apart have no curvature at their midpoint."""
    diagnosis = diagnosed(kr.Convolution(UNIT, [-1, 1]), kr.LeastSquares([9, 9]), NO_MOVES, WIDE)
    assert (diagnosis.failed, diagnosis["B2"].holds) == (("B3",), None)
    assert "may not be unique" in diagnosis.conclusion


def test_b3_fails_on_a_ring_of_minimisers():
    blur = kr.Convolution(UNIT, [[0, 0], [0, 0]], stretch=[1, 2])
    problem = kr.Problem(blur, kr.LeastSquares([-30, 200]), NO_MOVES, kr.Box([-5, -5], [5, 5]))
    diagnosis = kr.diagnose(kr.solve(problem, kr.AGCG(tol=1e-11, proof=False)))
    assert "B3" in diagnosis.failed
    assert not diagnosis.unique


def test_b4_fails_when_the_data_repeat_with_a_period():
    waves = kr.Fourier([1, 2])
    diagnosis = diagnosed(
        waves, kr.LeastSquares(waves(kr.Measure([0.5], [3]))), NO_MOVES, kr.Box(0, 2)
    )
    assert (diagnosis.failed, diagnosis.unique) == (("B4",), False)
    assert diagnosis.diracs.points.ravel() == pytest.approx([0.5, 1.5])
    assert "may not be unique" in str(diagnosis)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_b4_fails_when_a_line_may_leave_to_either_side(nonnegative):
    parts = kr.Convolution(UNIT, [0]), kr.LeastSquares([0], 100), kr.KRNorm(10, 0.1), WIDE
    diagnosis = diagnosed(*parts, kr.Measure([0], [1]), nonnegative=nonnegative)
    assert (diagnosis.failed, diagnosis.unique) == (("B4",), False)
    left, right = diagnosis.dipoles.target.ravel()
    assert left == pytest.approx(-right)


def test_two_lines_that_move_the_same_way_give_one_measure_but_many_accounts():
    """With p = 1, the moves 8 → 11, 9 → 12 cost what 8 → 12, 9 → 11 do."""
    blur = kr.Convolution(kr.Gaussian(0.3), np.linspace(0, 20, 101))
    loss = kr.LeastSquares(blur(kr.Measure([11, 12], [1, 1])), 100)
    reference = kr.Measure([8, 9], [1, 1])
    diagnosis = diagnosed(blur, loss, kr.KRNorm(10, 0.1), BOX, reference, nonnegative=True)
    assert (diagnosis.failed, diagnosis.unique) == (("B4",), True)
    assert "what moved where may not be" in diagnosis.conclusion


@pytest.mark.parametrize(("excess", "failed"), [(0, ("B5",)), (1e-4, ()), (-1e-4, ()), (-1e-9, ())])
def test_b5_fails_just_where_a_dirac_is_about_to_enter(excess, failed):
    loss = kr.LeastSquares(np.array([3, 1 + excess]) / PEAK)
    diagnosis = diagnosed(kr.Convolution(UNIT, [0, 30]), loss, NO_MOVES, WIDE)
    assert (diagnosis.failed, diagnosis.unique) == (failed, True)
    assert diagnosis["B5" if excess >= 0 else "B2"].margin == pytest.approx(abs(excess), rel=1e-4)


def test_a_background_counts_among_the_columns_once():
    loss = kr.LeastSquares(ONE_PEAK + 1, 10)
    diagnosis = diagnosed(BLUR, loss, NO_MOVES, BOX, background=np.ones((41, 2)))
    cosine = ONE_PEAK.sum() / np.linalg.norm(ONE_PEAK) / np.sqrt(41)
    assert diagnosis.singular_values == pytest.approx(np.sqrt([1 + cosine, 1 - cosine]))


def test_with_no_active_atom_the_reference_is_the_minimiser():
    diagnosis = diagnosed(BLUR, kr.LeastSquares(ONE_PEAK, 0.01), NO_MOVES, BOX)
    assert [each.holds for each in diagnosis.assumptions] == [True, True, None, None, None]
    assert diagnosis.unique


def test_the_nonnegative_model_is_not_promised_the_papers_rate():
    diagnosis = kr.diagnose(kr.solve(replace(kr.examples.experiment_1(), nonnegative=True)))
    assert (diagnosis.failed, diagnosis.unique) == ((), True)
    assert "do not cover" in diagnosis.conclusion


def test_a_problem_that_may_have_no_minimiser_is_not_judged():
    problem = replace(kr.examples.experiment_1(), norm=kr.KRNorm(0.9))
    diagnosis = kr.diagnose(kr.solve(problem, kr.Grid(41)))
    assert [each.holds for each in diagnosis.assumptions] == [None] * 5
    assert not diagnosis.unique


def test_misuse_names_the_remedy():
    with pytest.raises(ValueError, match="solution must be a Solution"):
        kr.diagnose(kr.examples.experiment_1())
    with pytest.raises(KeyError, match="choose from B1, B2"):
        first_experiment()[1]["B6"]
