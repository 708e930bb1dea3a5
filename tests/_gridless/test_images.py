"""Images and volumes, against the same pixels as scattered sensors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import kr_cvx as kr
from kr_cvx._gridless.newton import sliding
from kr_cvx._util import linalg
from tests._pricing.test_certificate_properties import assert_patches_enclose

SHAPES = [((40,), 1.5), ((26, 34), (1.0, 1.4)), ((7, 8, 6), (1.0, 1.2, 0.9))]


def scene(shape, sigma, sources, nonnegative=False, weighted=False):
    rng, operator = np.random.default_rng(3), kr.ImageConvolution(kr.Gaussian(sigma), shape)
    box = operator.domain
    before, mass = rng.uniform(box.lower, box.upper, (sources, len(shape))), np.ones(sources)
    after = box.project(before + rng.normal(0, 0.8, before.shape))
    after[0] = box.lower
    clean = operator(kr.Measure(after, mass))
    noise = 0.02 * clean.max() * (rng.uniform(0.5, 2, shape) if weighted else 1)
    norm = kr.KRNorm(1.5, 0.3)
    gamma = kr.choose_gamma(operator, norm, box, noise)
    loss = kr.LeastSquares(clean + noise * rng.normal(size=shape), gamma, noise**-2)
    return kr.Problem(
        operator, loss, norm, box, kr.Measure(before, mass), np.ones(shape), nonnegative
    )


def pixels(shape):
    return np.indices(shape).reshape(len(shape), -1).T


@pytest.mark.parametrize(("shape", "sigma"), SHAPES)
def test_an_image_holds_the_normal_density_at_whole_numbers(shape, sigma):
    point = np.array([3.3, 0.2, 4.9])[: len(shape)]
    image = kr.ImageConvolution(kr.Gaussian(sigma), shape)(kr.Measure([point], [2]))
    expected = 2 * stats.norm(point, sigma).pdf(pixels(shape)).prod(axis=1).reshape(shape)
    assert image == pytest.approx(expected, abs=1e-15)


@pytest.mark.parametrize(("nonnegative", "weighted"), [(False, False), (True, True)])
@pytest.mark.parametrize(("shape", "sigma"), SHAPES)
def test_an_image_solves_as_its_pixels_do_as_sensors(shape, sigma, nonnegative, weighted):
    problem = scene(shape, sigma, 4, nonnegative, weighted)
    image = kr.solve(problem)
    dense = kr.solve(replace(problem, operator=kr.Convolution(kr.Gaussian(sigma), pixels(shape))))
    assert image.objective == pytest.approx(dense.objective, rel=1e-9)
    assert image.fitted.shape == shape
    assert image.proven
    assert len(image.dipoles)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_sparse_and_partial_newton_steps_reach_the_dense_optimum(nonnegative, monkeypatch):
    problem = scene((110, 110), 1.0, 110, nonnegative)
    sparse = kr.solve(problem)
    monkeypatch.setattr(linalg, "DENSE_ROWS", np.inf)
    monkeypatch.setattr(sliding, "MANY_ATOMS", np.inf)
    assert sparse.proven
    assert sparse.objective == pytest.approx(
        kr.solve(problem, kr.AGCG(proof=False)).objective, 1e-9
    )


@pytest.mark.parametrize("precision", [1e-3, 1e-15])
@pytest.mark.parametrize(("shape", "sigma"), SHAPES)
def test_truncated_patches_enclose_the_dual_function_of_all_pixels(shape, sigma, precision):
    rng, operator = np.random.default_rng(0), kr.ImageConvolution(kr.Gaussian(sigma), shape)
    assert_patches_enclose(operator, rng.normal(size=operator.size), rng, precision, 0.5)


def test_a_transposed_image_is_refused():
    problem = scene((26, 34), 1.0, 1)
    with pytest.raises(ValueError, match=r"shape \(34, 26\)"):
        replace(problem, loss=kr.LeastSquares(problem.loss.data.T))


def test_a_volume_is_proven_by_default_and_its_bound_holds_for_a_poor_candidate():
    problem = scene((9, 8, 7), 1.0, 3)
    solution = kr.solve(problem)
    assert solution.proven
    certificate = kr.certify(problem, solution.measure * 0.99)
    assert certificate.rigorous
    assert certificate.lower_bound <= solution.objective < certificate.objective
