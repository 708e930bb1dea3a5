"""Designs, moment problems and a mixture with known optima, typed as they stand on paper."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import cvxpy as cp
import numpy as np
from scipy.special import expit, gammaln

import kr_cvx as kr


@dataclass(frozen=True)
class Known:
    """A model, its optimum and, where they are unique and known, its points."""

    model: kr.Model
    optimum: float
    points: tuple[float, ...] = ()


def design(regressors, domain):
    m = kr.MeasureVariable(domain, nonneg=True)
    information = m.integrate(lambda x: np.outer(regressors(x), regressors(x)))
    return kr.Model(cp.Maximize(cp.log_det(information)), [m.mass == 1])


def cube(d):
    return kr.Box([-1] * d, [1] * d)


def emax():
    def f(x):
        return np.array([1, x / (25 + x), -0.4667 * x / (25 + x) ** 2])

    return Known(design(f, kr.Box(0, 150)), -14.95521857, (0, 18.75, 150))


def compartments():
    a, b, c = 0.05884, 4.298, 21.8

    def f(t):
        slow, fast = np.exp(-a * t), np.exp(-b * t)
        return np.array([-c * t * slow, c * t * fast, slow - fast])

    return Known(design(f, kr.Box(0, 30)), 7.38869238, (0.2288, 1.3886, 18.4168))


def monomials():
    """Its points are the ends, and the turning points of Legendre's polynomial."""
    inner = np.polynomial.Legendre.basis(10).deriv().roots()
    return Known(design(lambda x: x ** np.arange(11), cube(1)), -68.05051861, (-1, *inner, 1))


def full_quadratic(x):
    return np.array([1, *x, *(a * b for a, b in combinations_with_replacement(x, 2))])


def quadratic(d):
    optimum = {3: -7.45539591, 4: -10.74409872, 5: -14.26998258}[d]
    return Known(design(full_quadratic, cube(d)), optimum)


def logistic():
    theta = np.array([-0.4926, -0.6280, -0.3283, 0.4378, 0.5283, -0.6120, -0.6837, -0.2061])

    def f(x):
        terms = np.array([1, *x])
        pi = expit(theta @ terms)
        return np.sqrt(pi * (1 - pi)) * terms

    return Known(design(f, cube(7)), -12.792689)


def moment_problem(payoff, domain, mean, square):
    m = kr.MeasureVariable(domain, nonneg=True)
    moments = [m.mass == 1, m.integrate(lambda x: x) == mean, m.integrate(lambda x: x**2) == square]
    return kr.Model(cp.Maximize(m.integrate(payoff)), moments)


def option(upper):
    model = moment_problem(lambda x: np.maximum(x - 60, 0), kr.Box(0, upper), 50, 50**2 + 20**2)
    return Known(model, (500**0.5 - 10) / 2, (60 - 500**0.5, 60 + 500**0.5))


def tail():
    return Known(moment_problem(lambda x: x >= 2, kr.Box(-20, 20), 0, 1), 0.2, (-0.5, 2))


def tangent():
    return Known(moment_problem(np.tan, kr.Box(0, 1), 1 / 2, 1 / 3), 0.6490420933, (1 / 3, 1))


def poisson():
    y = np.array([*range(22), 23, 24])
    counts = [120, 64, 69, 72, 54, 35, 36, 25, 25, 19, 18, 18, 13, 4, 3, 6, 6, 5, 1, 3, 1, 2, 1, 2]
    m = kr.MeasureVariable(kr.Box(0, 25), nonneg=True)
    chances = m.integrate(lambda rate: rate**y * np.exp(-rate - gammaln(y + 1)))
    model = kr.Model(cp.Maximize(np.array(counts) @ cp.log(chances)), [m.mass == 1])
    return Known(model, -1553.810177, (0.1434, 2.8173, 8.1642, 16.1558))


def bump():
    """The wave is level at the bump's centre, and adds 0.5 there, as on its other crests."""
    centre = 0.6180339
    m = kr.MeasureVariable(kr.Box(0, 1), nonneg=True)
    gain = m.integrate(
        lambda x: np.cos(9 * (x - centre)) / 2 + np.exp(-(((x - centre) / 1e-5) ** 2))
    )
    return Known(kr.Model(cp.Maximize(gain), [m.mass == 1]), 1.5, (centre,))


QUICK = {
    "Emax": emax,
    "compartments": compartments,
    "monomials": monomials,
    "quadratic in 3": lambda: quadratic(3),
    "option to 400": lambda: option(400),
    "option to 1e6": lambda: option(1e6),
    "tail": tail,
    "tangent": tangent,
    "Poisson": poisson,
    "bump": bump,
}
