"""The parts from which every grid program is made."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import kr_cvx as kr
from kr_cvx._grid.attempts import Attempts
from kr_cvx._grid.tails import Factorising
from kr_cvx._result.status import Status

LORENTZ = kr.Convolution(kr.PseudoVoigt(1, 1), np.linspace(0, 100, 400))


def test_long_tails_as_sparse_factors_give_the_same_data():
    points = np.random.default_rng(0).uniform(0, 100, (1500, 1))
    rows, weights = LORENTZ.derivatives(points, 0)[0], np.cos(points[:, 0])
    blur = Factorising()(sparse.csr_array(rows), points)
    defining = blur.defining.toarray()
    moments = np.linalg.solve(defining[:, 1500:], -defining[:, :1500] @ weights)
    assert 0 < blur.data.nnz + blur.defining.nnz < 0.6 * rows.size
    assert blur.data @ np.append(weights, moments) == pytest.approx(weights @ rows, abs=1e-11)


def test_a_problem_and_a_model_with_long_tails_have_one_optimum_on_a_grid():
    loss = kr.LeastSquares(LORENTZ(kr.Measure([30.33, 71], [2, 1])), 30)
    problem = kr.Problem(
        LORENTZ, loss, kr.KRNorm(1, 0.1), kr.Box(0, 100), kr.Measure([30], [2]), None, True
    )
    model = kr.Model(kr.Model.from_problem(problem).objective, [cp.Variable() == 0])
    assert model.solve(kr.Grid(1201)).objective == pytest.approx(
        kr.solve(problem, kr.Grid(1201)).objective, rel=2e-7
    )


@pytest.mark.parametrize(
    ("news", "status", "solves"), [(0, Status.INACCURATE, 3), (9, Status.OPTIMAL, 5)]
)
def test_attempts_go_on_while_there_is_something_new_to_try(news, status, solves):
    class Slow:
        def __init__(self):
            self.accuracies = []

        def solve(self, accuracy):
            self.accuracies.append(accuracy)

        def adopt(self, dust):
            return len(self.accuracies) == 5 and dust == 0

        def retune(self, is_late):
            return len(self.accuracies) <= news

    slow = Slow()
    assert (Attempts().run(slow, 1e-7), len(slow.accuracies)) == (status, solves)
    assert slow.accuracies == sorted(slow.accuracies, reverse=True)
