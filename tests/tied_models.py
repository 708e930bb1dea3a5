"""Models in which norms tie measures to each other, and their known optima."""

import itertools

import cvxpy as cp
import numpy as np

import kr_cvx as kr

UNIT, SQUARE = kr.Box(0, 1), kr.Box([0, 0], [1, 1])


def chain(domain, operators, data, weight, price, norm, nonneg=True):
    """Σ weight·‖K m − y‖² + price·mass, plus the norm between neighbours."""
    frames = [kr.MeasureVariable(domain, nonneg, name=f"frame {t}") for t in range(len(data))]
    misfit = sum(cp.sum_squares(k @ m - y) for k, m, y in zip(operators, frames, data, strict=True))
    motion = sum(norm(after - before) for before, after in itertools.pairwise(frames))
    return kr.Model(cp.Minimize(weight * misfit + price * sum(frames).mass + motion))


def chain_on_a_line(beta=0.01, p=1):
    operators = [kr.Fourier([1 + 0.3 * t, 3.1 - 0.2 * t, 4.4 + 0.1 * t]) for t in range(6)]
    truth = [kr.Measure([0.2 + 0.06 * t, 0.85 - 0.04 * t], [1, 0.7]) for t in range(6)]
    data = [k(m) for k, m in zip(operators, truth, strict=True)]
    return chain(UNIT, operators, data, 5, 0.1, kr.KRNorm(0.15, beta, p))


def chain_in_a_square():
    j = np.arange(12)
    turned = [np.column_stack([np.cos(j + t), np.sin(j + t)]) for t in range(5)]
    operators = [kr.Fourier(0.3 * (j[:, None] + 1) * each) for each in turned]
    places = [[[0.2 + 0.1 * t, 0.3 + 0.05 * t], [0.8 - 0.05 * t, 0.7]] for t in range(5)]
    data = [k(kr.Measure(x, [1, 0.7])) for k, x in zip(operators, places, strict=True)]
    return chain(SQUARE, operators, data, 0.25, 0.2, kr.KRNorm(0.5, 0.01))


def median_of_a_triangle():
    m = kr.MeasureVariable(SQUARE, nonneg=True)
    corners = [[0, 0], [1, 0], [0.5, 3**0.5 / 2]]
    return kr.Model(cp.Minimize(sum(kr.KRNorm(5, 0.1)(m - kr.Measure([x], [1])) for x in corners)))


# Each was computed by a separate program, or has a closed form.
RIGHT_ANSWERS = {
    "median": (median_of_a_triangle, 0.3 + 3**0.5),
    "line": (chain_on_a_line, 1.5352624),
    "line, p = 0.5": (lambda: chain_on_a_line(p=0.5), 2.4926579),
    "line, beta = 0": (lambda: chain_on_a_line(beta=0), 1.4537775),
    "square": (chain_in_a_square, 2.2851393),
}
