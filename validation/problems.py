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
