"""Random models that have a reduction, and how the two masters differ on them."""

import warnings
from unittest import mock

import cvxpy as cp
import numpy as np

import kr_cvx as kr
from kr_cvx._modelling.reductions import Reduction

KINDS = "ball", "budget", "square root", "mixture", "absolute", "largest", "mass"


def drawn(kind, seed):
    """A function that builds the model. Signs, dimensions and powers rotate with the seed."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    d = 1 + (seed % 3 == 2)
    side = 10 / d
    domain = kr.Ball([side / 2] * d, side / 2) if seed % 4 == 1 else kr.Box([0] * d, [side] * d)
    count = random.integers(1, 4)
    before = kr.Measure(
        domain.project(random.uniform(0, side, (count, d))), random.uniform(0.5, 2, count)
    )
    points = np.vstack([before.points + random.normal(0, 0.3, (count, d)), [[side / 3] * d]])
    truth = kr.Measure(domain.project(points), random.uniform(0.5, 2, count + 1))
    kernel = kr.Gaussian(random.uniform(0.5, 1))
    if kind == "mixture":
        return _mixture(random, domain, kernel, truth, seed)

    size = random.integers(40, 70)
    operator = kr.Convolution(kernel, random.uniform(0, side, (size, d)))
    sigma = 10 ** random.uniform(-2.5, -1.3) * random.uniform(1, 2, size)
    noise = random.normal(0, 1, size)
    data = operator(truth) + sigma * noise
    norm = kr.KRNorm(random.uniform(0.5, 2), random.uniform(0.05, 0.3), random.choice([1, 0.7]))
    has_offset, power, share = random.random() < 0.5, 1 + seed // 2 % 2, random.uniform(0.3, 0.9)

    def build():
        m = kr.MeasureVariable(domain, nonneg=seed % 2 == 0)
        fitted = operator @ m + cp.Variable() if has_offset else operator @ m
        residual = cp.multiply(1 / sigma, fitted - data)
        misfit = cp.sum_squares(residual) if power == 2 else cp.norm2(residual)
        t = norm(m - before)
        if kind == "ball":
            return kr.Model(cp.Minimize(2 * t + 1), [misfit <= np.linalg.norm(noise) ** power])
        if kind == "budget":
            return kr.Model(cp.Maximize(-misfit / 3), [2 * t <= 2 * share * norm(truth - before)])
        if kind == "absolute":
            return kr.Model(cp.Minimize(t + share * _sum_of_sizes(residual, sigma, seed)))
        if kind == "largest":
            return kr.Model(
                cp.Minimize(t / 2), _within(residual, np.abs(noise).max() / share, seed)
            )
        if kind == "mass":
            objective = cp.Maximize(-t - share * sigma.mean() * cp.sum_squares(residual))
            level = (0.7 + 0.6 * share) * truth.weights.sum()
            return kr.Model(objective, _mass_limits(m, level, seed))
        return kr.Model(cp.Minimize(t + 3 * share * sigma.mean() * cp.norm2(residual)))

    return build


def _sum_of_sizes(residual, sigma, seed):
    if seed % 5 < 2:
        return 2 * sigma @ cp.abs(residual)
    return 2 * sigma.mean() * (cp.norm1(residual) if seed % 5 < 4 else cp.sum(cp.abs(residual)))


def _within(residual, limit, seed):
    return [
        [cp.norm_inf(residual) <= limit],
        [2 * cp.max(cp.abs(residual)) <= 2 * limit],
        [cp.abs(residual) <= np.linspace(1, 2, residual.size) * limit],
        [residual <= limit, 3 * residual >= -4 * limit],
        [limit >= cp.norm(-residual, "inf")],
    ][seed % 5]


def _mass_limits(m, level, seed):
    return [
        [m.mass == level],
        [2 * m.mass <= 2 * level],
        [m.mass >= level],
        [m.mass <= level, 3 * m.mass >= 2.9 * level],
        [level - m.mass == 0],
    ][seed % 5]


def _mixture(random, domain, kernel, truth, seed):
    size = random.integers(30, 60)
    centres = truth.points[random.integers(len(truth), size=size)]
    operator = kr.Convolution(kernel, centres + random.normal(0, kernel.sigma, centres.shape))
    counts, mass = random.integers(1, 4, size), random.uniform(0.5, 3)

    def build():
        m = kr.MeasureVariable(domain, nonneg=True)
        logs = cp.log(2 * (operator @ m))
        objective = cp.Maximize(counts @ logs) if seed % 2 else cp.Minimize(-cp.sum(logs) / size)
        limits = m.mass == mass, 2 * m.mass <= 2 * mass, mass - m.mass == 0
        return kr.Model(objective, [limits[seed % 3]])

    return build


def is_reduced(result):
    """Whether a result comes from no conic program."""
    return result._entries.y is None


def disagreements(build):
    """The result through the reduction, and all in which that of the conic master differs."""
    models, results = [build(), build()], []
    for model, least_size in zip(models, (0, np.inf), strict=True):
        with mock.patch.object(Reduction, "least_size", least_size), warnings.catch_warnings():
            warnings.simplefilter("ignore", kr.ConvergenceWarning)
            results.append(model.solve())
    fast, conic = results
    sign = 1 if isinstance(models[0].objective, cp.Minimize) else -1
    # A candidate may miss its constraint a little, and gains that times the dual.
    gains = {
        name: 1.01 * sum(np.sum(abs(c.dual_value * c.violation())) for c in other.constraints)
        for name, other in zip(("conic", "fast"), models, strict=True)
    }
    faults = []
    for name, first, second in ("fast", fast, conic), ("conic", conic, fast):
        if sign * (first.bound - second.objective) > gains[name] + 1e-12 * abs(second.objective):
            faults.append(f"the {name} bound {first.bound} passes {second.objective}")
    if conic.proven:
        for own, other in zip(*(model.constraints for model in models), strict=True):
            # For an idle constraint an interior-point solver gives a tiny dual, and never zero.
            allowed = 1e-3 * np.abs(conic[other]).max() if fast[own].any() else 1e-8
            if np.abs(fast[own] - conic[other]).max() > allowed:
                faults.append(f"the duals are {fast[own]} and {conic[other]}")
        (m,) = models[0].measures
        probes = m.domain.project(np.linspace(m.domain.lower, m.domain.upper, 20))
        duals = fast.dual(probes), conic.dual(probes)
        if np.abs(duals[0] - duals[1]).max(initial=0) > 1e-2 * np.abs(duals[1]).max(initial=0):
            faults.append(f"q is {duals[0]} and {duals[1]}")
    return fast, faults
