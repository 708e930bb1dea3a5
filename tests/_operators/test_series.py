"""The allowance for a series' rounding, against the same series in 60 digits."""

from decimal import Decimal, localcontext
from math import factorial

import numpy as np
import pytest

from kr_cvx._operators.fourier import _exponential_series
from kr_cvx._operators.series import gaussian_series, lorentzian_series

TERMS = 50  # So many that no tail helps.


def gaussian(z, rho):
    hermite = [Decimal(1), z]
    for j in range(1, TERMS - 1):
        hermite.append(z * hermite[j] - j * hermite[j - 1])
    return [(-z * z / 2).exp() * he * (-rho) ** j / factorial(j) for j, he in enumerate(hermite)]


def lorentzian(z, rho):
    """The imaginary parts of (−ρ)^j/(z − i)^(j + 1)."""
    real, imaginary, found = Decimal(1), Decimal(0), []
    for j in range(TERMS):
        real, imaginary = (real * z - imaginary) / (1 + z * z), (real + imaginary * z) / (1 + z * z)
        found.append(imaginary * (-rho) ** j)
    return found


def miss(computed, exact):
    pairs = enumerate(zip(computed, exact, strict=True))
    return float(sum((1 + j) * abs(Decimal(float(own)) - true) for j, (own, true) in pairs))


@pytest.mark.parametrize(
    ("expand", "exact"), [(gaussian_series, gaussian), (lorentzian_series, lorentzian)]
)
def test_the_allowance_covers_the_rounding_of_a_kernels_series_and_arguments(expand, exact):
    random = np.random.default_rng(0)
    for _ in range(200):
        x, sensor = random.normal(0, 2, 2)
        width, half = random.uniform(1, 2), 0.4 * 10 ** random.uniform(-3, 0)
        found = expand(np.array([(x - sensor) / width]), half / width, TERMS)
        with localcontext(prec=60):
            z, rho = (Decimal(x) - Decimal(sensor)) / Decimal(width), Decimal(half) / Decimal(width)
            assert miss(found.coefficients[:, 0], exact(z, rho)) <= found.error[0] / 2
        assert found.error[0] < 1e-13 * found.size[0]


def test_the_allowance_covers_the_rounding_of_a_waves_series():
    rho = np.random.default_rng(0).uniform(0, 2, 100)
    found = _exponential_series(rho, TERMS)
    for own, coefficients, error in zip(rho, found.coefficients.T, found.error, strict=True):
        with localcontext(prec=60):
            exact = [Decimal(own) ** j / factorial(j) for j in range(TERMS)]
            assert miss(np.abs(coefficients), exact) <= error / 2
