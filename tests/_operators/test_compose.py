"""Stacks and matrices, against plain matrix algebra and against experiment 1's optimum."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import kr_cvx as kr
from kr_cvx._operators.base import linear_map

HEAT, OPTIMUM = kr.examples.experiment_1(), 25.24818994779
BLUR, SIZE = HEAT.operator, HEAT.operator.size


def test_experiment_1_in_two_halves_is_proven_at_its_optimum():
    halves = [kr.Convolution(BLUR.kernel, part) for part in np.array_split(BLUR.sensors, 2)]
    solution = kr.solve(replace(HEAT, operator=kr.stack(halves)))
    assert solution.proven
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-10)


@pytest.mark.parametrize(
    "matrix",
    [
        np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0],
        sparse.kron(sparse.eye_array(SIZE // 2), [[0.6, 0.8], [-0.8, 0.6]]),
        -sparse.csr_matrix(np.eye(SIZE)[::-1]),
    ],
)
def test_experiment_1_mixed_by_an_orthogonal_matrix_is_proven_at_its_optimum(matrix):
    loss = kr.LeastSquares(matrix @ HEAT.loss.data, HEAT.loss.gamma)
    problem = replace(HEAT, operator=matrix @ BLUR, loss=loss)
    solution = kr.solve(problem)
    assert solution.proven
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-10)
    assert kr.solve(problem, kr.Grid(201)).objective == pytest.approx(25.318155, rel=1e-7)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def test_a_binned_image_beside_a_mask_stays_sparse_and_gives_what_the_matrices_do():
    rng, image = np.random.default_rng(0), kr.ImageConvolution(kr.Gaussian(1), (60, 60))
    binning = sparse.kron(sparse.eye_array(1800), [[1, 1]])
    mask = 3 * sparse.eye_array(3600, format="csr")[rng.random(3600) < 0.5]
    both, whole = kr.stack([binning @ image, mask @ image]), sparse.vstack([binning, mask])
    points, weights = rng.uniform(0, 59, (4, 2)), rng.random(both.size)
    value, slope = image.derivatives(points, 1)
    rows = np.vstack([value, *slope.transpose(2, 0, 1)]) @ whole.T
    responses = linear_map(both).respond(points, 1)
    assert responses.matrix(1).nnz < rows.size / 8
    assert np.abs(responses.matrix(1) - rows).max() < 1e-14
    assert dense(responses.gram(weights, 1)) == pytest.approx(rows * weights @ rows.T, abs=1e-14)
    assert responses.adjoint(weights, 1)[1].T.ravel() == pytest.approx(rows[4:] @ weights)
    assert both(kr.Measure(points, np.ones(4))) == pytest.approx(rows[:4].sum(axis=0), abs=1e-14)
    assert kr.check_derivatives(both, points) < 1e-8


def test_one_part_without_bounds_leaves_the_whole_searched():
    own = kr.FunctionOperator(lambda x: BLUR.derivatives(x, 0)[0][:, 15:], SIZE - 15, 0.3)
    solution = kr.solve(replace(HEAT, operator=kr.stack([np.eye(SIZE)[:15] @ BLUR, own])))
    assert not solution.certificate.rigorous
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-8)


def test_a_later_change_to_the_matrix_leaves_the_operator_as_it_was():
    matrix = sparse.eye_array(SIZE, format="csr")
    operator, matrix.data[:] = matrix @ BLUR, 0
    assert operator(HEAT.reference) == pytest.approx(BLUR(HEAT.reference))


WRONG = kr.FunctionOperator(lambda x: 1e-6 * np.sin(x), 1, 1, gradient=lambda x: 0 * x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kr.stack([]), "empty"),
        (lambda: kr.stack(BLUR), "must be a list"),
        (lambda: kr.stack([BLUR, BLUR.kernel]), "not Gaussian"),
        (lambda: kr.stack([BLUR, kr.Fourier([[1, 1]])]), "one dimension"),
        (lambda: np.eye(3) @ BLUR, f"each of the operator's {SIZE} measurements"),
        (lambda: np.full((2, SIZE), np.nan) @ BLUR, "NaN"),
        (lambda: (1j * sparse.eye_array(SIZE)) @ BLUR, "complex"),
        (lambda: replace(HEAT, operator=kr.stack([BLUR, WRONG])), "its gradient differs"),
    ],
)
def test_a_bad_composition_gets_a_clear_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()
