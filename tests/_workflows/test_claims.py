"""Nothing is called proven or optimal that was not shown to be."""

import math
import warnings
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import kr_cvx as kr

SENSORS, BOX = np.linspace(0, 10, 11), kr.Box(0, 10)
BLUR, NORM = kr.Convolution(kr.Gaussian(1), SENSORS), kr.KRNorm(1, 0.1)
REFERENCE, TRUTH = kr.Measure([3, 7], [2, 1]), kr.Measure([3.4, 6.8], [2, 1])
DATA = BLUR(TRUTH)


def small(loss, operator=BLUR, **options):
    return kr.Problem(operator, loss, NORM, BOX, REFERENCE, **options)


def quietly(problem, *method):
    with warnings.catch_warnings(action="ignore", category=kr.ConvergenceWarning):
        return kr.solve(problem, *method)


@pytest.mark.parametrize(
    "problem",
    [
        small(kr.LeastSquares(DATA, 1e28), nonnegative=True),
        small(kr.LeastSquares(DATA, weights=np.where(np.arange(11) == 3, 1e28, 1))),
    ],
)
def test_the_allowance_for_rounding_closes_no_gap(problem):
    solution = quietly(problem)
    assert not solution.proven or solution.certificate.gap <= 1e-8 * solution.objective


def test_a_stored_certificate_with_an_open_gap_proves_nothing():
    assert not kr.Certificate(1.3, 0.0, 0.0, rigorous=True, rounding=5.0).proves(1e-8)


@pytest.mark.parametrize("gamma", [1e28, 1e30, 1e32])
def test_the_grid_is_not_optimal_by_rounding(gamma):
    """The truth fits exactly and lies on the nodes, so the optimum is at most its norm, 1.3."""
    problem = small(kr.LeastSquares(DATA, gamma), nonnegative=True)
    solution = quietly(problem, kr.Grid(points=np.append(SENSORS, TRUTH.points)))
    assert solution.status != "optimal" or solution.objective <= 1.3 * (1 + 1e-7)


def test_a_reference_that_fits_is_optimal_in_both_methods():
    exact = small(kr.LeastSquares(BLUR(REFERENCE), 100))
    assert kr.solve(exact).proven
    rounded = small(kr.LeastSquares(BLUR(3 * REFERENCE) / 3, 100))
    for method in (kr.AGCG(), kr.Grid(21)):
        assert kr.solve(rounded, method).measure == REFERENCE
    assert "as small as its rounding" in kr.solve(rounded).summary()


def exact_objective(problem, measure):
    """The objective, with the misfit in 60 digits."""
    with localcontext(prec=60):
        root = (2 * Decimal("3.14159265358979323846264338327950288419716939937510582")).sqrt()
        atoms = [(Decimal(x), Decimal(w)) for x, w in zip(measure.points[:, 0], measure.weights)]  # noqa: B905
        misfit = Decimal(0)
        for sensor, value, weight in zip(SENSORS, DATA, problem.loss.weights, strict=True):
            fit = sum(w * (-((x - Decimal(sensor)) ** 2) / 2).exp() for x, w in atoms) / root
            misfit += Decimal(weight) * (fit - Decimal(value)) ** 2
        loss = float(Decimal(problem.loss.gamma) * misfit / 2)
    return loss + NORM.distance(measure, REFERENCE)


@settings(max_examples=max(40, settings().max_examples), phases=[Phase.generate])
@given(st.binary(min_size=4, max_size=4), st.booleans(), st.sampled_from(["one", "few", "all"]))
def test_no_proof_has_an_open_gap_at_any_weights(seed, nonnegative, uneven):
    rng = np.random.default_rng(list(seed))
    share = {"one": 0, "few": 0.2, "all": 1}[uneven]
    weights = np.where(rng.random(11) < share, 10 ** rng.uniform(-30, 30, 11), 1)
    loss = kr.LeastSquares(DATA, 10 ** rng.uniform(-30, 30), weights)
    problem = small(loss, nonnegative=nonnegative)
    solution = quietly(problem, kr.AGCG(max_iterations=int(rng.choice([0, 1, 2, 4, 15]))))
    objective = exact_objective(problem, solution.measure)
    rival = min(exact_objective(problem, measure) for measure in (TRUTH, REFERENCE))
    certificate = solution.certificate
    assert not certificate.rigorous or certificate.lower_bound <= min(objective, rival)
    assert not solution.proven or objective - certificate.lower_bound <= 1e-6 * objective
    assert solution.status != "optimal" or objective <= rival * (1 + 1e-6)


def cusps(points):
    return np.exp(-2 * np.abs(points - np.linspace(0, 10, 21)))


def linear_elements(points):
    return np.maximum(1 - 2 * np.abs(points - np.linspace(0, 10, 21)), 0)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("response", [cusps, linear_elements])
def test_an_operator_with_kinks_is_not_called_optimal(response, nonnegative):
    operator = kr.FunctionOperator(response, 21, resolution=0.5)
    problem = small(kr.LeastSquares(operator(TRUTH), 100), operator, nonnegative=nonnegative)
    solution, grid = quietly(problem), kr.solve(problem, kr.Grid(2001))
    assert solution.status != "optimal" or solution.objective <= grid.objective
    assert solution.certificate.lower_bound <= grid.objective * (1 + solution.tol)
    assert "searched, not proven" in solution.summary()


def test_a_searched_solution_says_so_wherever_it_is_shown(capsys):
    solution = kr.solve(small(kr.LeastSquares(DATA, 100)), kr.AGCG(proof=False), progress=True)
    assert "optimal by search alone" in repr(solution)
    assert "estimated gap" in capsys.readouterr().err


@pytest.mark.parametrize("sigma", [0.3, 0.01, 2e-4])
def test_the_quadrature_resolves_a_narrow_peak(sigma):
    def peak(x):
        return np.exp(-(((x - 3.4) / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * math.pi))

    operator, loss = kr.l2_measurement(kr.Gaussian(0.3), peak, BOX, 100)
    # The integral of two normal densities with one centre is 1/√(2π(σ₁² + σ₂²)).
    own, cross, blur = (1 / np.sqrt(2 * np.pi * v) for v in (2 * sigma**2, sigma**2 + 0.09, 0.18))
    assert loss.weights @ loss.data == pytest.approx(1, rel=1e-9)
    expected = 50 * (own - 2 * cross + blur)
    assert loss(operator(kr.Measure([3.4], [1]))) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_the_quadrature_resolves_a_jump_and_a_spot_and_refuses_noise():
    _, step = kr.l2_measurement(kr.Gaussian(0.3), lambda x: 1.0 * (x > np.pi), BOX)
    assert step.weights @ step.data == pytest.approx(10 - np.pi, rel=1e-9)
    square = kr.Box([0, 0], [2, 3])
    _, spot = kr.l2_measurement(
        kr.Gaussian(0.5), lambda x, y: np.exp(-((x - 0.7) ** 2 + (y - 1.1) ** 2) / 1e-3), square
    )
    assert spot.weights @ spot.data == pytest.approx(np.pi * 1e-3, rel=1e-8)
    with pytest.raises(ValueError, match="too rough"):
        kr.l2_measurement(kr.Gaussian(0.3), lambda x: np.sin(1e9 * x), BOX)


def test_an_infeasible_measure_has_an_infinite_objective():
    problem = small(kr.LeastSquares(DATA, 100), nonnegative=True)
    assert problem.objective(TRUTH - kr.Measure([5], [0.1])) == math.inf
    assert problem.objective(kr.Measure([11], [1])) == math.inf
    assert replace(problem, nonnegative=False).objective(-TRUTH) < math.inf
    with pytest.raises(ValueError, match="negative weights"):
        kr.certify(problem, TRUTH - kr.Measure([5], [1e-3]))


def test_a_solvers_rounding_is_clipped_with_a_warning():
    problem = small(kr.LeastSquares(DATA, 100), nonnegative=True)
    dusty = TRUTH + kr.Measure([5, 10 + 1e-12], [-4e-11, 1e-15])
    with pytest.warns(UserWarning, match="clipped negative weights down to -4.0e-11"):
        assert kr.certify(problem, dusty).objective == pytest.approx(1.3)
    with pytest.warns(UserWarning, match="clipped"):
        assert problem.objective(dusty) == pytest.approx(1.3)
    with pytest.warns(UserWarning, match="clipped"):
        assert kr.certify(replace(problem, reference=None), kr.Measure([5], [-4e-11])).rigorous


@pytest.mark.parametrize("gamma", [1, 100])
@pytest.mark.parametrize("method", [kr.AGCG(1e-6, max_iterations=50), kr.Grid(101, tol=1e-5)])
def test_a_constant_background_takes_up_any_offset_under_hubers_loss(method, gamma):
    plain, raised = (
        small(kr.Huber(DATA + offset, delta=0.1, gamma=gamma), background=np.ones(11))
        for offset in (0, 1e7)
    )
    solution = kr.solve(raised, method)
    assert solution.objective == pytest.approx(kr.solve(plain, method).objective, rel=1e-6)
    assert kr.certify(raised, solution.measure).objective == pytest.approx(solution.objective)


def test_a_stall_is_noticed_at_a_negative_violation():
    class Stiff(kr.LeastSquares):
        """Newton's steps are too short to change the background at all."""

        def gradient(self, fitted):
            return self.gamma * (fitted - self.data)

        def curvature(self, fitted):
            return 1e40 * np.arange(1.0, 12)

    with pytest.warns(UserWarning, match="loss.curvature"):
        problem = small(Stiff(DATA + np.arange(11) / 100, 0.1), background=np.ones(11))
    solution = quietly(problem, kr.AGCG(max_iterations=100))
    assert solution.history.violation[-1] < 0
    assert solution.status == "stalled"


def test_a_proof_that_is_given_up_still_hands_over_the_violators_it_met():
    problem, optimum = kr.examples.experiment_1(), 25.24818994779
    assert kr.solve(problem, kr.AGCG(density=0.1, proof=False)).objective > 1.01 * optimum
    with kr.limits(proof_cells=300):
        solution = kr.solve(problem, kr.AGCG(density=0.1))
    assert "budget" in solution.certificate.note
    assert solution.objective == pytest.approx(optimum, rel=1e-9)
