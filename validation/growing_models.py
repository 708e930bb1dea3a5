"""Models of any size, each as a function that builds and solves it. The seed gives the shape."""

import cvxpy as cp
import numpy as np
from problems import spectrum

import kr_cvx as kr

LINE = kr.Box(0, 10)
SHAPES = {
    "one bump": lambda x: np.exp(-((x - 5) ** 2) / 2),
    "two bumps": lambda x: np.exp(-2 * (x - 3) ** 2) + 0.7 * np.exp(-((x - 6.5) ** 2)),
    "plateau": lambda x: 1 / (1 + ((x - 5) / 2.5) ** 12),
    "skewed": lambda x: np.maximum(x - 1, 0) * np.exp(1 - x),
    "ripples": lambda x: np.exp(-((x - 5) ** 2) / 8) * (1.2 + np.sin(3 * x)),
}


def stated(problem, form, limit):
    """A model in the parts of a least-squares problem."""
    m = kr.MeasureVariable(problem.domain, nonneg=problem.nonnegative)
    loss = problem.loss
    fitted = problem.operator @ m
    if problem.background is not None:
        fitted += cp.Variable()
    residual = cp.multiply(np.sqrt(loss.weights.ravel()), fitted - loss.data.ravel())
    t = problem.norm(m - problem.reference)
    if form == "ball":
        return kr.Model(cp.Minimize(t), [cp.norm2(residual) <= limit])
    if form == "budget":
        return kr.Model(cp.Minimize(cp.norm2(residual)), [t <= limit])
    if form == "square root":
        return kr.Model(cp.Minimize(t + limit * cp.norm2(residual)))
    if form == "mass":
        objective = t + loss.gamma / 2 * cp.sum_squares(residual)
        return kr.Model(cp.Minimize(objective), [m.mass == limit])
    if form == "L1":
        return kr.Model(cp.Minimize(t + limit * cp.norm1(residual)))
    return kr.Model(cp.Minimize(t), [cp.norm_inf(residual) <= limit])


def measurements(count, form, seed):
    """Forty lines on a spectrum of so many samples."""
    problem = spectrum(count, 40, kr.Gaussian(3.4), nonnegative=seed % 2 == 0, seed=seed)
    limits = {
        "ball": 1.03 * np.sqrt(count),
        "mass": 0.98 * problem.reference.weights.sum(),
        "L1": 3 * problem.loss.gamma,
        "largest": 5.0,
    }
    return lambda: stated(problem, form, limits[form]).solve()


def measures(count, seed):
    """Small measures, each with its own data and reference, under one budget."""
    random = np.random.default_rng([count, seed])
    blur = kr.Convolution(kr.Gaussian(0.7), np.linspace(0, 10, 15))
    norm = kr.KRNorm(1, 0.1)
    scenes = []
    for _ in range(count):
        before = kr.Measure(random.uniform(1, 9, 2), random.uniform(0.5, 1.5, 2))
        after = kr.Measure(before.points + random.normal(0, 0.4, (2, 1)), before.weights)
        scenes.append((before, blur(after) + random.normal(0, 0.01, blur.size)))

    def solve():
        misfit = spent = 0
        for before, data in scenes:
            m = kr.MeasureVariable(LINE, nonneg=True)
            misfit += cp.sum_squares(blur @ m - data)
            spent += norm(m - before)
        return kr.Model(cp.Minimize(misfit), [spent <= 0.5 * count]).solve()

    return solve


def worst_case(count, seed):
    """The largest expectation of a smooth loss near so many samples."""
    random = np.random.default_rng([count, seed])
    interval = kr.Box(-3, 3)
    pace = random.uniform(2, 4)
    loss = kr.SplineOperator.from_function(
        lambda x: np.sin(pace * x) + x**2 / 4, interval, tol=1e-9
    )
    samples = kr.Measure(random.normal(0, 1, count).clip(-3, 3), np.full(count, 1 / count))

    def solve():
        p = kr.MeasureVariable(interval, nonneg=True)
        near = kr.KRNorm(1, 0.05)(p - samples) <= 0.1
        return kr.Model(cp.Maximize(loss @ p), [p.mass == 1, near]).solve()

    return solve


def density(count, shape, seed):
    """A problem whose reference is a density on so many points. The data shift and squeeze it."""
    random = np.random.default_rng([list(SHAPES).index(shape), seed])
    x = np.linspace(0, 10, count)
    before = SHAPES[shape](x) / SHAPES[shape](x).sum()
    moved = 5 + random.uniform(0.8, 0.95) * (x - 5) + random.uniform(0.2, 0.5)
    blur = kr.Convolution(kr.Gaussian(0.4), np.linspace(0, 10, 60))
    loss = kr.LeastSquares(blur(kr.Measure(moved, before)), gamma=100)
    return kr.Problem(blur, loss, kr.KRNorm(1, 0.1), LINE, kr.Measure(x, before), nonnegative=True)


def dense_problem(count, shape, seed):
    return lambda: kr.solve(density(count, shape, seed))


def reference(count, form, seed):
    """So many random points as the reference, and 60 measurements of where they went."""
    random = np.random.default_rng([count, seed])
    points = np.append(random.normal(3.5, 0.7, count // 2), random.normal(6.5, 1, count // 2))
    before = kr.Measure(points.clip(0, 10), np.full(count, 1 / count))
    blur = kr.Convolution(kr.Gaussian(0.4), np.linspace(0, 10, 60))
    after = kr.Measure(0.9 * before.points + 0.8, before.weights)
    data = blur(after) + random.normal(0, 0.002, 60)
    loss = kr.LeastSquares(data, gamma=4e-4, weights=0.002**-2)
    problem = kr.Problem(blur, loss, kr.KRNorm(1, 0.1), LINE, before, nonnegative=True)
    return lambda: stated(problem, form, {"ball": 12.0, "mass": 1.0}[form]).solve()
