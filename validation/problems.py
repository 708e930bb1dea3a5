"""The problems that several validation scripts solve, and their known optima."""

import numpy as np

import kr_cvx as kr

# Computed by a separate program.
EXPERIMENT_1, NEUTRON = 25.24818994779, 4221.2158414


def neutron(data):
    """A measured neutron pattern against its computed lines, from 20° to 105°."""
    pattern = kr.read_spectrum(data / "neutron_lbco" / "pattern.csv")
    lines = kr.read_lines(data / "neutron_lbco" / "reference.csv")
    box = kr.Box(20, 105)
    seen, listed = box.contains(pattern.x), box.contains(lines.positions)
    return kr.Problem(
        kr.Convolution(kr.PseudoVoigt(fwhm=0.348, eta=0.32), pattern.x[seen]),
        kr.LeastSquares(pattern.y[seen], gamma=0.28, weights=pattern.sigma[seen] ** -2),
        kr.KRNorm(alpha=0.6, beta=0.05),
        box,
        kr.Measure(lines.positions[listed], lines.intensities[listed]),
        kr.polynomial_background(pattern.x[seen], degree=2),
    )


def scene(shape, sources, nonnegative=False, sigma=1.5, max_shift=3.0, seed=0):
    """A noisy frame in which sources have moved up to `max_shift`, and a tenth are born or gone.

    Masses lie between 0.5 and 1.5, and the noise is 2% of a unit mass's peak.
    """
    rng, d = np.random.default_rng(seed), len(shape)
    operator = kr.ImageConvolution(kr.Gaussian(sigma), shape)
    box, changed = operator.domain, round(sources / 20)
    before, mass = rng.uniform(box.lower, box.upper, (sources, d)), rng.uniform(0.5, 1.5, sources)
    direction = rng.normal(size=(sources, d))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    after = box.project(before + direction * rng.uniform(0, max_shift, (sources, 1)))
    after[:changed] = rng.uniform(box.lower, box.upper, (changed, d))
    noise = 0.02 * (2 * np.pi * sigma**2) ** (-d / 2)
    data = operator(kr.Measure(after, mass)) + rng.normal(0, noise, shape)
    norm = kr.choose_norm(1.1 * max_shift, operator.kernel.fwhm)
    loss = kr.LeastSquares(data, kr.choose_gamma(operator, norm, box, noise), noise**-2)
    return kr.Problem(operator, loss, norm, box, kr.Measure(before, mass), nonnegative=nonnegative)


def _moved_sources(operator, box, sources, width, nonnegative, seed):
    """Sources that have moved up to a FWHM, with noise of 2% of a unit mass's peak."""
    rng, d = np.random.default_rng(seed), box.dimension
    before, mass = rng.uniform(box.lower, box.upper, (sources, d)), rng.uniform(0.5, 1.5, sources)
    after = box.project(before + rng.uniform(-width, width, (sources, d)) / d**0.5)
    after[: sources // 20] = rng.uniform(box.lower, box.upper, (sources // 20, d))
    response = operator(kr.Measure([(box.lower + box.upper) / 2], [1]))
    # Fourier samples get the noise that gives a source the same significance as a blur does.
    noise = 0.01 * np.linalg.norm(response)
    data = operator(kr.Measure(after, mass)) + rng.normal(0, noise, operator.size)
    norm = kr.choose_norm(1.2 * width, width)
    loss = kr.LeastSquares(data, kr.choose_gamma(operator, norm, box, noise), noise**-2)
    return kr.Problem(operator, loss, norm, box, kr.Measure(before, mass), nonnegative=nonnegative)


def spectrum(points, lines, kernel=None, nonnegative=False, seed=0):
    """Lines eight samples wide; by default pseudo-Voigt."""
    operator = kr.Convolution(kernel or kr.PseudoVoigt(8, 0.3), np.arange(points))
    return _moved_sources(operator, kr.Box(0, points - 1), lines, 8, nonnegative, seed)


def scattered(sensors, sources, nonnegative=False, seed=0):
    """Gaussian spots of σ = 1.5, read by one sensor in each unit of area, at random places."""
    box = kr.Box([0, 0], [sensors**0.5] * 2)
    places = np.random.default_rng([seed, 1]).uniform(box.lower, box.upper, (sensors, 2))
    return _moved_sources(
        kr.Convolution(kr.Gaussian(1.5), places), box, sources, 3.5, nonnegative, seed
    )


def fourier(samples, sources, nonnegative=False, seed=0):
    """The lowest harmonics of the unit interval."""
    operator = kr.Fourier.low_pass(samples // 2 - 1)
    return _moved_sources(operator, kr.Box(0, 1), sources, 1.2 / samples, nonnegative, seed)


def tailing_line():
    """A measured line shape, eight samples wide, with a tail to one side."""
    x = np.linspace(-3, 12, 61)
    return kr.SplineKernel([8 / 2.446 * x], np.exp(-x - np.exp(-x)))


def density(points):
    """A bell curve as the reference, and data of the same bell moved by 0.6."""
    x, blur = np.linspace(0, 10, points), kr.Convolution(kr.Gaussian(0.4), np.linspace(0, 10, 60))
    before, after = (np.exp(-((x - centre) ** 2) / 2) for centre in (5, 5.6))
    loss = kr.LeastSquares(blur(kr.Measure(x, after / before.sum())), gamma=100)
    reference = kr.Measure(x, before / before.sum())
    return kr.Problem(blur, loss, kr.KRNorm(1, 0.1), kr.Box(0, 10), reference, nonnegative=True)
