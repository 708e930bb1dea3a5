"""Models in which norms tie measures to each other, and their known optima."""

import itertools
import warnings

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


SHAPES = "chain", "star", "tree"
FORMS = "penalty", "budget", "ball", "masses"


def drawn(shape, d, nonneg, form, seed):
    """A function that builds a random forest. A signed one has one known leaf."""
    random = np.random.default_rng([seed, SHAPES.index(shape), d, nonneg, FORMS.index(form)])
    count = int(random.integers(2, 6 - d)) + (shape != "chain")
    parents = {"chain": lambda k: k - 1, "star": lambda k: 0, "tree": random.integers}[shape]
    edges = [(k, int(parents(k))) for k in range(1, count)]
    domains = _domains(random, d, count, nonneg)
    sources = int(random.integers(1, 3))
    truths = [kr.Measure(random.uniform(0.25, 0.75, (sources, d)), random.uniform(0.5, 2, sources))]
    for _, parent in edges:
        moved = truths[parent].points + random.normal(0, 0.07, (sources, d)) * (
            random.random() < 0.8
        )
        weights = truths[parent].weights * random.choice([1, 1, 0.7, 1.3], sources)
        truths.append(kr.Measure(moved.clip(0.2, 0.8), weights))
    operators = [_operator(random, d) for _ in truths]
    noises = [random.normal(0, 0.03, k.size) for k in operators]
    is_seen = [k == 0 or random.random() < 0.85 for k in range(count)]

    leaves = random.choice(count, random.integers(3) if nonneg else 1)
    known = [(k, truths[k].points + random.normal(0, 0.02, (sources, d))) for k in leaves]
    known = [(k, kr.Measure(x.clip(0.2, 0.8), truths[k].weights)) for k, x in known]
    norms = [_norm(random, d, nonneg) for _ in range(len(edges) + len(known))]
    factors = np.where(random.random(count) < 0.2, random.uniform(0.5, 2, count), 1)
    weight, share = 10 ** random.uniform(-0.3, 0.7), random.uniform(0.4, 0.9)

    def spent(m):
        arguments = [m[k] - factors[k] * m[parent] for k, parent in edges]
        arguments += [before - m[k] for k, before in known]
        return sum(norm(each) for norm, each in zip(norms, arguments, strict=True))

    def build():
        m = [kr.MeasureVariable(domain, nonneg) for domain in domains]
        each = zip(operators, m, truths, noises, is_seen, strict=True)
        residual = cp.hstack([k @ (own - y) - noise for k, own, y, noise, seen in each if seen])
        mass = 0.05 * sum(m).mass * nonneg
        if form == "budget":
            limit = spent(m) <= share * spent(truths) + 0.01
            return kr.Model(cp.Minimize(cp.norm2(residual) + mass), [limit])
        if form == "ball":
            limit = cp.norm2(residual) <= 0.03 * np.sqrt(residual.size) * (1.2 + share)
            return kr.Model(cp.Maximize(-spent(m) - mass), [limit])
        limits = [own.mass == truths[0].weights.sum() for own in m] if form == "masses" else []
        return kr.Model(cp.Minimize(weight * cp.sum_squares(residual) + spent(m) + mass), limits)

    return build


def _domains(random, d, count, nonneg):
    box, kind = kr.Box([0] * d, [1] * d), random.random()
    if kind < 0.15:
        return [kr.Ball([0.5] * d, 0.5)] * count
    if kind < 0.3 and nonneg:
        return [box] + [kr.Box([0.1] * d, [random.uniform(0.85, 1.2)] * d)] * (count - 1)
    return [box] * count


def _operator(random, d):
    if random.random() < 0.5:
        return kr.Fourier(random.uniform(-2.5, 2.5, (2 + 2 * d, d)) / d)
    width = random.uniform(0.15, 0.25)
    blur = kr.Convolution(kr.Gaussian(width), random.uniform(0, 1, (2 + 6 * d, d)))
    return np.eye(blur.size) * (2.5 * width) ** d @ blur


def _norm(random, d, nonneg):
    beta = 0 if nonneg and d == 1 and random.random() < 0.15 else random.uniform(0.01, 0.05)
    return kr.KRNorm(random.uniform(0.15, 0.6), beta, random.choice([1, 1, 0.7]))


def faults_of(build, tol=1e-6):
    """A model's result without a grid, and all in which grids contradict it."""
    model = build()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kr.ConvergenceWarning)
        result = model.solve(kr.AGCG(tol))
        if result.status != "optimal" and not np.isfinite(result.objective):
            anywhere = build().solve(kr.Grid(9)).status == "optimal"
            return result, ["a grid is feasible"] * (anywhere and result.status == "infeasible")
        points = np.vstack([result[m].points for m in model.measures])
        d = points.shape[1]
        nodes = np.vstack([points, model.measures[0].domain.project(np.full((1, d), 0.5))])
        holding = build().solve(kr.Grid(points=nodes))
        regular = build().solve(kr.Grid(61 if d == 1 else 7))
    sign = 1 if isinstance(model.objective, cp.Minimize) else -1
    size = max(abs(result.objective), 1e-6)  # The optimum may be zero.
    faults = []
    if abs(model.objective.value - result.objective) > 1e-10 * size:
        faults.append(f"the objective's value is {model.objective.value}, not {result.objective}")
    for name, grid in ("a regular grid", regular), ("the answer's grid", holding):
        # A grid's answer meets the constraints to its own tolerance.
        if result.rigorous and sign * (result.bound - grid.objective) > grid.tol * size:
            faults.append(f"{name} reaches {grid.objective}, past the bound {result.bound}")
    if result.proven and abs(holding.objective - result.objective) > 1.2 * tol * size:
        faults.append(f"the answer's grid gives {holding.objective}, not {result.objective}")
    return result, faults
