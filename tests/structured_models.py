"""Random models that have a reduction, and how the two masters differ on them."""

import warnings
from unittest import mock

import cvxpy as cp
import numpy as np

import kr_cvx as kr
from kr_cvx._modelling.reductions import Reduction

KINDS = "ball", "budget", "square root", "mixture"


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
        return kr.Model(cp.Minimize(t + 3 * share * sigma.mean() * cp.norm2(residual)))

    return build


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
        name: sum(abs(each.dual_value * each.violation()) for each in other.constraints) * 1.01
        for name, other in zip(("conic", "fast"), models, strict=True)
    }
    faults = []
    for name, first, second in ("fast", fast, conic), ("conic", conic, fast):
        if sign * (first.bound - second.objective) > gains[name] + 1e-12 * abs(second.objective):
            faults.append(f"the {name} bound {first.bound} passes {second.objective}")
    if conic.proven:
        for own, other in zip(*(model.constraints for model in models), strict=True):
            if not np.isclose(fast[own], conic[other], rtol=1e-3, atol=0):
                faults.append(f"the duals are {fast[own]} and {conic[other]}")
        (m,) = models[0].measures
        probes = m.domain.project(np.linspace(m.domain.lower, m.domain.upper, 20))
        duals = fast.dual(probes), conic.dual(probes)
        if np.abs(duals[0] - duals[1]).max(initial=0) > 1e-2 * np.abs(duals[1]).max(initial=0):
            faults.append(f"q is {duals[0]} and {duals[1]}")
    return fast, faults
