"""The models whose optima a separate program has computed."""

import cvxpy as cp
import numpy as np

import kr_cvx as kr

EXPERIMENT_1 = kr.examples.experiment_1()
FIVE = {
    "noise ball": (lambda m, r, t: (t, [cp.norm2(r) <= 0.1]), 25.014166),
    "budget": (lambda m, r, t: (cp.norm2(r), [t <= 20]), 1.688281),
    "exact fit": (lambda m, r, t: (t, [r == 0]), 25.332792),
    "absolute misfit": (lambda m, r, t: (cp.norm1(r) / 2 + t, []), 21.817236),
    "fixed mass": (lambda m, r, t: (30 * cp.sum_squares(r) + t, [m.mass == 25]), 50.139617),
}
BLUR = kr.Convolution(kr.Gaussian(1), np.linspace(0, 10, 11))
TRUTH, BEFORE, NORM = (
    kr.Measure([3.437, 6.812], [2, 1]),
    kr.Measure([3, 7], [2, 1]),
    kr.KRNorm(1, 0.1),
)
MOMENTS = kr.FunctionOperator(lambda x: x ** np.add.outer(range(4), range(4)).ravel(), 16, 0.3)
GAIN = kr.FunctionOperator(lambda x: np.sin(3 * x) + x**2 / 4, 1, 0.3)


def on_experiment_1(name):
    p, m = EXPERIMENT_1, kr.MeasureVariable(EXPERIMENT_1.domain)
    cost, constraints = FIVE[name][0](m, p.operator @ m - p.loss.data, p.norm(m - p.reference))
    return kr.Model(cp.Minimize(cost), constraints)


def recovery(nonneg, truth=TRUTH):
    m = kr.MeasureVariable(kr.Box(0, 10), nonneg)
    return kr.Model(cp.Minimize(NORM(m - BEFORE)), [BLUR @ m == BLUR(truth)])


def design(price, moments=MOMENTS):
    m = kr.MeasureVariable(kr.Box(-1, 1), nonneg=True)
    change = kr.KRNorm(1, 0.02)(m - kr.Measure([-0.6, -0.2, 0.2, 0.6], [0.25] * 4))
    information = cp.reshape(moments @ m, (4, 4), order="C")
    return kr.Model(cp.Minimize(price * change - cp.log_det(information)), [m.mass == 1])


def worst_case(radius, gain=GAIN):
    m = kr.MeasureVariable(kr.Box(-2, 2), nonneg=True)
    change = kr.KRNorm(1, 0.05)(m - kr.Measure([-1, 0, 0.3, 1.2], [0.25] * 4))
    return kr.Model(cp.Maximize(gain @ m), [m.mass == 1, change <= radius])


def noisy(misfit, nonneg, image=False, seed=0):
    """Eight lines at 70 sensors, or eight spots on 32×32 pixels, of which one is replaced."""
    random = np.random.default_rng(seed)
    if image:
        blur, norm, sigma = kr.ImageConvolution(kr.Gaussian(1.5), (32, 32)), kr.KRNorm(2, 0.1), 0.3
        domain, mass, step, weight = blur.domain, 50, 0.5, 150
    else:
        blur, norm = kr.Convolution(kr.Gaussian(0.4), np.linspace(0, 20, 70)), kr.KRNorm(0.6, 0.05)
        domain, sigma, mass, step, weight = kr.Box(0, 20), 0.03, 1, 0.2, 1.5
    points = domain.upper * random.uniform(0.1, 0.9, (9, domain.dimension))
    weights = mass * random.uniform(1, 3, 9)
    moved = points + random.normal(0, step, points.shape)
    truth = kr.Measure(moved[1:], weights[1:] * random.uniform(0.8, 1.2, 8))
    data = blur(truth).ravel() + random.normal(0, sigma, blur.size)
    m = kr.MeasureVariable(domain, nonneg)
    r, t = blur @ m - data, norm(m - kr.Measure(points[:8], weights[:8]))
    if misfit == "square root":
        return kr.Model(cp.Minimize(weight * cp.norm2(r - 2 + cp.Variable()) + t))
    ball = cp.norm2(r) <= 1.1 * sigma * np.sqrt(blur.size)
    return kr.Model(cp.Minimize(t), [ball if misfit == "ball" else cp.norm_inf(r) <= 4 * sigma])


def with_offset(radius=0.05):
    """A noise ball with a free background, and its measure, its variable and its constraint."""
    m, offset = kr.MeasureVariable(kr.Box(0, 10), nonneg=True, name="m"), cp.Variable(name="offset")
    ball = cp.norm2(BLUR @ m + offset - BLUR(TRUTH) - 0.3) <= radius
    return kr.Model(cp.Minimize(NORM(m - BEFORE)), [ball]), m, offset, ball
