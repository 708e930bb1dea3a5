"""Measures, kernels, operators and losses, against their definitions."""

import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import kr_cvx as kr

RNG = np.random.default_rng(0)
OPERATORS = {
    "gaussian": kr.Convolution(kr.Gaussian(0.7), RNG.uniform(0, 4, 9)),
    "gaussian 3D": kr.Convolution(kr.Gaussian((0.7, 1, 2)), RNG.uniform(0, 4, (9, 3))),
    "pseudo-voigt": kr.Convolution(kr.PseudoVoigt(1.3, 0.4), RNG.uniform(0, 4, 9)),
    "stretched": kr.Convolution(kr.PseudoVoigt(1, 0.4), np.arange(5), np.linspace(1, 2, 5)),
    "fourier 2D": kr.Fourier.low_pass(2, period=5, dimension=2),
    "image": kr.ImageConvolution(kr.Gaussian((1, 1.5)), (5, 6)),
}
LOSSES = {
    "squares": kr.LeastSquares([1, -2, 0.5], gamma=3, weights=[1, 0.25, 4]),
    "huber": kr.Huber([1, -2, 0.5], delta=0.8, gamma=3, weights=[1, 0.25, 4]),
    "poisson": kr.Poisson([3, 1, 7], level=0.5, gamma=2),
}


def test_equal_points_count_as_one_and_near_ones_do_not():
    measure = kr.Measure([0.0, 1, -0.0, np.nextafter(1, 2)], [1, 2, 3, 4])
    assert measure.points.shape == (3, 1)
    assert measure.weights.tolist() == [4, 2, 4]


def test_measures_form_a_vector_space():
    a, b = kr.Measure([[0, 1], [2, 3]], [1, 2]), kr.Measure([[2, 3]], [2])
    assert a - b == kr.Measure([[0, 1]], [1])
    assert np.float64(2) * a == a + a == a / 0.5
    assert a + kr.Measure([], []) == a
    assert len(a - a) == 0
    assert a != b


def test_values_are_immutable_and_own_their_arrays():
    points = np.array([0.0, 1.0])
    measure = pickle.loads(pickle.dumps(kr.Measure(points, points)))
    points[1] = 5
    assert measure.points[1, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        measure.weights[0] = 1
    with pytest.raises(AttributeError):
        measure.points = points


def test_kernels_are_the_textbook_densities():
    x = np.linspace(-9, 9, 37)

    def sampled(kernel):
        return kr.Convolution(kernel, x)(kr.Measure([0], [1]))

    assert sampled(kr.heat_kernel(2)) == pytest.approx(stats.norm(0, 2).pdf(x))
    gaussian, lorentzian = stats.norm(0, 3 / np.sqrt(8 * np.log(2))), stats.cauchy(0, 1.5)
    mixed = sampled(kr.PseudoVoigt(fwhm=3, eta=0.3))
    assert mixed == pytest.approx(0.7 * gaussian.pdf(x) + 0.3 * lorentzian.pdf(x))
    assert mixed[x == 1.5] == pytest.approx(mixed.max() / 2)


def test_a_stretched_sensor_sees_a_wider_kernel():
    operator = kr.Convolution(kr.Gaussian(0.5), [[1, 2], [0, 1]], stretch=[1, 3])
    expected = [stats.norm(0, s).pdf(x).prod() for s, x in [(0.5, [1, 2]), (1.5, [0, 1])]]
    assert operator(kr.Measure([[0, 0]], [1])) == pytest.approx(expected)


def test_fourier_samples_are_the_discrete_transform_even_far_away():
    weights, operator = np.array([1, -2, 0.5, 3, 0, 1, 1, 2]), kr.Fourier.low_pass(3, period=8)
    transform = np.fft.rfft(weights)[:4]
    for start in (0, 8e12):
        data = operator(kr.Measure(start + np.arange(8), weights))
        assert data == pytest.approx(np.append(transform.real, transform.imag), abs=1e-13)


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operators_derivatives_match_differences(name):
    points = np.random.default_rng(1).uniform(0, 4, (6, OPERATORS[name].dimension))
    assert kr.check_derivatives(OPERATORS[name], points) < 1e-8


@pytest.mark.parametrize("dimension", [1, 2])
def test_sparse_rows_of_many_sensors_equal_the_dense_ones(dimension):
    rng = np.random.default_rng(2)
    size = 300 ** (1 / dimension) * dimension**2
    sensors, points = (rng.uniform(0, size, (count, dimension)) for count in (1500, 20))
    operator, weights = kr.Convolution(kr.Gaussian(1), sensors), rng.normal(size=20)
    assert operator._map.footprint < operator.size / 5
    dense = weights @ stats.norm.pdf(sensors - points[:, None]).prod(axis=2)
    assert operator(kr.Measure(points, weights)) == pytest.approx(dense, abs=1e-14)


def test_losses_have_their_textbook_values():
    v = np.array([2.0, 2.0, 0.25])
    assert LOSSES["squares"](v) == pytest.approx(1.5 * (1 + 4 + 0.25))
    assert LOSSES["huber"](v) == pytest.approx(3 * (0.48 + 1.28 + 0.125))
    counts = np.array([3, 1, 7])
    likelihoods = [stats.poisson.logpmf(counts, rate).sum() for rate in (counts, v + 0.5)]
    assert LOSSES["poisson"](v) == pytest.approx(2 * (likelihoods[0] - likelihoods[1]))


@pytest.mark.parametrize("name", LOSSES)
def test_a_losss_gradient_and_conjugate_follow_from_its_values(name):
    loss, v = LOSSES[name], np.array([1.3, 0.2, 0.7])
    assert loss.gradient(v) == pytest.approx(optimize.approx_fprime(v, loss, 1e-8), rel=1e-5)
    slopes = np.array([0.6, -0.4, 0.3])
    best = optimize.minimize(lambda w: loss(w) - slopes @ w, v, method="Nelder-Mead", tol=1e-12)
    assert loss.conjugate(slopes).sum() == pytest.approx(-best.fun, rel=1e-8)


@pytest.mark.parametrize("kernel", [kr.Gaussian(0.3), kr.PseudoVoigt(0.5, 1)], ids=repr)
def test_an_l2_measurement_is_the_integral(kernel):
    measure = kr.Measure([0.1, 2.2], [1, -2])
    operator, loss = kr.l2_measurement(kernel, np.cos, kr.Box(0, 5), gamma=3)

    def square(x):
        return (kr.Convolution(kernel, [x])(measure)[0] - np.cos(x)) ** 2

    expected = 1.5 * integrate.quad(square, 0, 5, epsabs=1e-13, limit=200)[0]
    assert loss(operator(measure)) == pytest.approx(expected, rel=1e-11)
