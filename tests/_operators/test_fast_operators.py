"""The linear maps that use an operator's structure, against its dense definition."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval
from scipy import sparse

import kr_cvx as kr
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators import far_field
from kr_cvx._operators.base import LinearMap, linear_map

RNG = np.random.default_rng(0)
EVEN = np.linspace(0, 150, 1200)
# Dense in one place, sparse in another, with a gap, with duplicates, and in no order.
UNEVEN = RNG.permutation(np.r_[RNG.uniform(0, 60, 500), RNG.uniform(85, 150, 900), [3.0] * 30])
PLANE = RNG.uniform(0, 150, (1500, 2)) * [1, 0.4]
VOIGT = kr.PseudoVoigt(0.35, 0.4)
OPERATORS = {
    "Voigt": kr.Convolution(VOIGT, EVEN),
    "Lorentzian, uneven": kr.Convolution(kr.PseudoVoigt(0.3, 1), UNEVEN),
    "Voigt, stretched": kr.Convolution(VOIGT, UNEVEN, 0.5 + UNEVEN / 200),
    "Voigt with no tails": kr.Convolution(kr.PseudoVoigt(0.5, 0), UNEVEN),
    "Gaussian, stretched": kr.Convolution(kr.Gaussian(0.4), UNEVEN, 0.5 + UNEVEN / 200),
    "plane": kr.Convolution(kr.Gaussian((2, 1.5)), PLANE),
    "plane, stretched": kr.Convolution(kr.Gaussian(1.5), PLANE, 1 + PLANE[:, 0] / 300),
    "space": kr.Convolution(kr.Gaussian(1.5), RNG.uniform(0, 1, (1200, 3)) * [150, 20, 9]),
    "row of pixels": kr.ImageConvolution(kr.Gaussian(0.4), (150,)),
    "image": kr.ImageConvolution(kr.Gaussian((1.1, 1.6)), (150, 20)),
    "volume": kr.ImageConvolution(kr.Gaussian((1, 1.5, 0.9)), (150, 7, 4)),
    "low pass": kr.Fourier.low_pass(300, period=128),
    "low pass, rounded": kr.Fourier.low_pass(300, period=130.7),
    "some harmonics": kr.Fourier(RNG.integers(-400, 400, 300) * 0.01),
}
each_operator = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def places(operator, count, rng):
    """Points among the sensors, and some beyond them."""
    d = operator.dimension
    return rng.uniform(-0.15, 1.15, (count, d)) * [150, 20, 9][:d]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def assert_close(found, expected):
    assert np.abs(dense(found) - expected).max() <= 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize("count", [1, 70])
@each_operator
def test_structured_responses_equal_the_dense_ones(operator, count):
    rng, fast, plain = np.random.default_rng(1), linear_map(operator), LinearMap(operator)
    assert fast.entries < operator.size / 3
    points = places(operator, count, rng)
    points[0] = 2.3
    found, expected = fast.respond(points, 2), plain.respond(points, 2)
    u, mass = rng.normal(size=operator.size), rng.normal(size=count)
    assert_close(found.apply(mass), expected.apply(mass))
    for jet, wanted in zip(found.adjoint(u, 2), expected.adjoint(u, 2), strict=True):
        assert_close(jet, wanted)
    for order in (0, 1):
        assert_close(found.matrix(order), expected.matrix(order))
        for weights in (u**2, np.full(len(u), 3.0)):
            assert_close(found.gram(weights, order), expected.gram(weights, order))
    assert not fast.respond(points[:0], 2).apply(mass[:0]).any()
    assert fast.adjoint(u, points[:0], 1)[1].shape == (0, operator.dimension)


@each_operator
def test_a_structured_scan_equals_the_dense_one(operator):
    u, d = np.random.default_rng(2).normal(size=operator.size), operator.dimension
    axes = [np.linspace(-9, top, round(600 ** (1 / d))) for top in (170, 25, 12)[:d]]
    expected = operator.derivatives(lattice(axes), 0)[0] @ u
    assert_close(linear_map(operator).scanner(axes)(u).ravel(), expected)


def along_first_axis(operator, points):
    """The responses and their slopes, from the formulas and in the precision of the points."""
    if isinstance(operator, kr.Fourier):
        rate = -8j * np.arctan(points.dtype.type(1)) * operator.frequencies[:, 0]
        jets = np.array([rate**k * np.exp(rate * points) for k in range(2)])
        return np.concatenate([jets.real, jets.imag], axis=2)
    if isinstance(operator, kr.ImageConvolution):
        operator = kr.Convolution(operator.kernel, lattice([np.arange(n) for n in operator.shape]))
    kernel, stretch = operator.kernel, 1 if operator.stretch is None else operator.stretch[:, None]
    offsets = points[:, None] - operator.sensors
    sigma = np.ones(operator.dimension) * kernel.resolution * stretch
    z, width = offsets[..., 0] / sigma[..., 0], sigma[..., 0]
    bell = np.exp(-((offsets / sigma) ** 2).sum(axis=2) / 2) / (np.sqrt(2 * np.pi) * sigma).prod(-1)
    jets = np.array([bell, -bell * z / width])
    if isinstance(kernel, kr.PseudoVoigt):
        pole = 1 / (offsets[..., 0] - 0.5j * kernel.fwhm * np.ravel(stretch))
        tails = np.array([pole, -pole * pole]).imag / np.pi
        jets = (1 - kernel.eta) * jets + kernel.eta * tails
    return jets


@pytest.mark.parametrize(("precision", "width"), [(1e-4, 0.505), (1e-15, 0.505), (1e-15, 1e-3)])
@each_operator
def test_patches_enclose_the_dual_function_and_its_slope(operator, precision, width):
    rng, fast, d = np.random.default_rng(3), linear_map(operator), operator.dimension
    half, centres = width * fast.resolution, places(operator, 8, rng)
    corner = rng.choice([-1.0, 1.0], d)
    jets = along_first_axis(operator, centres.astype(np.longdouble) + half * corner)
    # With one sign the tails add up, and with one sensor nothing but the far field is left.
    for u in (rng.normal(size=fast.size), np.ones(fast.size), np.eye(1, fast.size, 70)[0]):
        slack = np.abs(u) * precision / 10
        patches = fast.patches(u, slack, centres, half, precision)
        polynomial = patches.coefficients
        for coordinate in corner[:0:-1]:
            polynomial = polynomial @ coordinate ** np.arange(polynomial.shape[-1])
        for k, jet in enumerate(jets):
            found = polyval(corner[0], polyder(polynomial.T, k))
            assert (np.abs(found - jet @ (u + slack) * half[0] ** k) <= patches.error).all()
        scale = np.abs(u).sum() * fast.heights().max()
        assert patches.error.max() <= max(precision, 1e-14) * 1e3 * scale


@pytest.mark.parametrize("terms", [4, 10])
def test_a_far_field_that_is_cut_short_still_states_all_that_it_misses(terms, monkeypatch):
    """With all its terms the truncation is below rounding, where no sample could see it."""
    monkeypatch.setattr(far_field, "TERMS", terms)
    monkeypatch.setattr(far_field, "_K", np.arange(terms))
    monkeypatch.setattr(far_field, "_BINOMIALS", far_field._BINOMIALS[:terms, :terms])
    operator = kr.Convolution(kr.PseudoVoigt(0.35, 1), EVEN)
    fast, centres, shares = linear_map(operator), np.linspace(65, 85, 200)[:, None], []
    half = 0.505 * fast.resolution
    for u in np.eye(fast.size)[595:612:4]:
        patches = fast.patches(u, 0 * u, centres, half, 1e-15)
        for t in (-1, 1):
            q = operator.derivatives(centres + half * t, 0)[0] @ u
            shares.append(np.abs(polyval(t, patches.coefficients.T) - q) / patches.error)
    assert 1e-3 < np.max(shares) <= 1


@pytest.mark.parametrize(
    ("sigma", "shape"),
    [(1.5, (700,)), ((1.5, 0.7), (101, 151)), (2.5, (90, 140)), ((0.6, 0.8, 0.5), (35, 33, 67))],
)
def test_windows_that_span_many_tiles_add_up_to_the_image(sigma, shape):
    rng, blur = np.random.default_rng(4), kr.ImageConvolution(kr.Gaussian(sigma), shape)
    points, mass = rng.uniform(-0.05, 1.05, (25, len(shape))) * shape, rng.normal(size=25)
    found, expected = linear_map(blur).respond(points, 0), blur.derivatives(points, 0)[0]
    u = rng.normal(size=blur.size)
    assert_close(found.apply(mass), mass @ expected)
    assert_close(found.adjoint(u, 0)[0], expected @ u)


@pytest.mark.parametrize("sigma", [0.3, 0.8, 1.5])
def test_the_rough_gram_matrix_of_an_image_is_near_the_exact_one(sigma):
    rng, blur = np.random.default_rng(5), kr.ImageConvolution(kr.Gaussian(sigma), (40, 30))
    points, fast = rng.uniform(-0.5, [39.5, 29.5], (120, 2)), linear_map(blur)
    rough, rows = fast.shortened(fast.respond(points, 1)), LinearMap(blur).respond(points, 1)
    for weights in (np.full(blur.size, 3.0), rng.uniform(1, 3, blur.size)):
        expected = rows.gram(weights, 1)
        assert np.abs(dense(rough.gram(weights, 1)) - expected).max() < 1e-4 * expected.max()


def test_shortened_lorentzians_are_smooth_and_keep_their_slopes():
    """Else near twins on the two sides of a panel's edge would look far apart to Newton."""
    fast, step = linear_map(OPERATORS["Voigt, stretched"]), 1e-5
    x = 2 * fast.far.panels.half * np.array([[20.0], [20.3], [20.5]])
    left, middle, right = (
        dense(fast.shortened(fast.respond(x + k * step, 1)).matrix(1)) for k in (-1, 0, 1)
    )
    assert np.abs((right - left)[:3] / (2 * step) - middle[3:]).max() < 1e-6
