"""Operators, kernels and losses that users write themselves."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr

PROBLEM, OPTIMUM = kr.examples.experiment_1(), 25.24818994779
SENSORS = np.linspace(0, 20, 30)


def heat(points):
    return np.exp(-((points - SENSORS) ** 2) / 0.18) / np.sqrt(0.18 * np.pi)


class Squares:
    """Experiment 1's loss, written from the protocol."""

    data = PROBLEM.loss.data

    def __call__(self, fitted):
        return 30 * np.sum((fitted - self.data) ** 2)

    def gradient(self, fitted):
        return 60 * (fitted - self.data)

    def curvature(self, fitted):
        return np.full(30, 60.0)

    def conjugate(self, slopes):
        return slopes * self.data + slopes**2 / 120


def test_a_function_without_derivatives_is_solved_but_not_proven():
    operator = kr.FunctionOperator(heat, size=30, resolution=0.3)
    solution = kr.solve(replace(PROBLEM, operator=operator))
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-9)
    assert "searched, not proven: the operator gives no bounds" in solution.summary()


def test_the_checker_names_a_wrong_derivative():
    def slope(points):
        return heat(points) * (SENSORS - points) / 0.09

    assert kr.check_derivatives(kr.FunctionOperator(heat, 30, 0.3, gradient=slope), [1.2]) < 1e-8
    wrong = kr.FunctionOperator(heat, 30, 0.3, gradient=lambda x: -slope(x))
    with pytest.raises(ValueError, match="gradient differs"):
        kr.check_derivatives(wrong, [1.2])
    with pytest.raises(ValueError, match="Hessian differs"):
        kr.check_derivatives(replace(wrong, gradient=slope, hessian=heat), [1.2])


def test_a_problem_refuses_a_gradient_that_would_mislead_the_search():
    wrong = kr.FunctionOperator(heat, 30, 0.3, gradient=lambda x: heat(x) * (x - SENSORS) / 0.09)
    with pytest.raises(ValueError, match="operator: its gradient differs"):
        replace(PROBLEM, operator=wrong)


def test_a_users_loss_is_solved_proven_and_with_an_expression_checked_by_the_grid():
    class WithExpression(Squares):
        def expression(self, fitted):
            return 30 * cp.sum_squares(fitted - self.data)

    solution = kr.solve(replace(PROBLEM, loss=Squares()))
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-9)
    assert solution.proven
    with pytest.raises(ValueError, match="expression"):
        kr.solve(solution.problem, kr.Grid(201))
    on_grid = kr.solve(replace(PROBLEM, loss=WithExpression()), kr.Grid(201))
    assert on_grid.objective == pytest.approx(25.318155, rel=1e-7)


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("conjugate", lambda self, slopes: slopes * self.data + slopes**2 / 240),
        ("curvature", lambda self, fitted: np.zeros(30)),
    ],
)
def test_a_loss_that_contradicts_itself_is_refused(method, wrong):
    with pytest.raises(ValueError, match=f"loss.{method}"):
        replace(PROBLEM, loss=type("Wrong", (Squares,), {method: wrong})())


@pytest.mark.parametrize("factor", [1 / 60, 60])
def test_a_curvature_that_is_off_by_a_factor_gets_a_warning(factor):
    wrong = type("Wrong", (Squares,), {"curvature": lambda self, fitted: np.full(30, 60 * factor)})
    with pytest.warns(UserWarning, match=f"loss.curvature is {factor:.2g} times"):
        replace(PROBLEM, loss=wrong())


def test_an_incomplete_loss_is_told_what_it_lacks():
    members = {name: vars(Squares)[name] for name in ("data", "gradient", "curvature")}
    with pytest.raises(ValueError, match="Part lacks __call__ and conjugate"):
        replace(PROBLEM, loss=type("Part", (), members)())


@pytest.mark.parametrize(
    ("base", "arguments"),
    [
        (kr.Fourier, [np.arange(1, 9.0)]),
        (kr.Convolution, [kr.Gaussian(0.2), np.linspace(0, 1, 9)]),
        (kr.ImageConvolution, [kr.Gaussian(0.5), (2,)]),
    ],
)
def test_a_subclass_that_changes_the_map_gets_neither_its_parents_data_nor_proof(base, arguments):
    class Amplified(base):
        def derivatives(self, points, order):
            return tuple(10 * jet for jet in super().derivatives(points, order))

    source, operator = kr.Measure([0.3], [1]), Amplified(*arguments)
    assert operator(source) == pytest.approx(10 * base(*arguments)(source))
    problem = kr.Problem(operator, kr.LeastSquares(operator(source)), kr.KRNorm(1, 2), kr.Box(0, 1))
    assert not kr.solve(problem).certificate.rigorous


def test_an_operator_needs_only_its_four_members():
    class Bare:
        size, dimension, resolution = 30, 1, 0.3

        def derivatives(self, points, order):
            k, z = heat(points), (SENSORS - points) / 0.09
            return (k, (z * k)[..., None], ((z**2 - 1 / 0.09) * k)[..., None, None])[: order + 1]

    problem = replace(PROBLEM, operator=Bare())
    assert isinstance(Bare(), kr.Operator)
    assert not isinstance(Bare(), kr.Convolution)
    assert kr.check_derivatives(Bare(), [1.2]) < 1e-8
    assert kr.solve(problem).objective == pytest.approx(OPTIMUM, rel=1e-9)
    assert kr.solve(problem, kr.Grid(201)).objective == pytest.approx(25.318155, rel=1e-7)


def test_a_box_that_is_really_a_disc_is_refused():
    class Disc(kr.Box):
        def contains(self, points):
            return np.linalg.norm(points, axis=-1) <= 1

    blur = kr.Convolution(kr.Gaussian(1), [[1, 1]])
    with pytest.raises(ValueError, match="domain: Disc"):
        kr.Problem(blur, kr.LeastSquares([9]), PROBLEM.norm, Disc([-1, -1], [1, 1]))
