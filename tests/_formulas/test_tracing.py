"""What people type is traced to what NumPy computes, and the rest is refused by name."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy import array
from scipy import special, stats

import kr_cvx as kr

INTERVAL = kr.Box(0.1, 2)
CUBE = kr.Box([0.1] * 3, [2] * 3)
DATA = np.array([0.3, 0.8, 1.1, 1.7])
MATRIX = np.arange(12.0).reshape(4, 3) / 7 - 0.6


def regressors(x):
    return np.array([1, x, x**2], dtype=float)


@dataclass
class Dose:
    """No copy reaches the NumPy of a method, so its arrays hold objects."""

    half: float

    def __call__(self, x):
        f = np.array([1, x / (self.half + x), np.exp(-x)])
        return np.outer(f, f) * np.sqrt(np.array([x, 2 * x])).sum() + x * (MATRIX @ f)[:3]


def accumulated(x):
    total = np.zeros(4)
    for k in range(3):
        total += np.cos(k * x * DATA)
    total[0] = x
    total *= 2
    return total


ON_A_LINE = [
    lambda x: 3,
    lambda x: [1, x, (x - 1) ** 2],
    lambda x: ((x, 1), (2, -x)),
    lambda x: np.outer(regressors(x), regressors(x)),
    lambda x: special.expit(array([1, x, -x])),
    lambda x: np.maximum(np.asarray([x - 1, 0.5 - x]), 0),
    lambda x: np.exp(MATRIX @ regressors(x)),
    lambda x: np.array([x - DATA, (x - DATA) ** 2]).T,
    lambda x: x ** np.arange(5) + 2**x + x**x + DATA[0] ** x,
    lambda x: np.r_[1, x, np.sin(x)],
    lambda x: np.hstack([1, x * DATA, x]),
    lambda x: np.concatenate([[1, x], x * DATA]),
    lambda x: np.column_stack([DATA, DATA * x]),
    lambda x: np.polyval([1, -2, 0.5], x),
    lambda x: np.polynomial.legendre.legval(x, [0, 1, 2]),
    lambda x: np.clip(x * DATA, 0.5, 1.5) + np.clip(x, None, 1) + np.minimum(x, np.inf),
    lambda x: np.where((x > DATA) & ~(x > 1.5) | (x <= 0.2), x, -1),
    lambda x: np.select([x < 0.5, x < 1], [x, x**2], 1) + np.heaviside(x - 1, 0.5) + np.sign(x - 1),
    lambda x: (x >= 1) * x + (x < DATA).astype(float) - (x != 1),
    lambda x: np.max(DATA * x - DATA**2) + np.min([x, 2 * x][0] * DATA) + max(DATA) * abs(x - 1),
    lambda x: np.cumsum(np.cos(x * DATA))[1:] + np.diff(np.sin(x * DATA)),
    lambda x: sum(np.sin(k * x) for k in range(5)) + np.sum([x, x**2]) + np.ones_like(x),
    lambda x: special.erf(x) + special.ndtr(x - DATA) + special.logit(x / 3) + np.hypot(x, DATA),
    lambda x: np.log2(x) + np.square(x) + np.reciprocal(x) + np.radians(x) + np.float64(2) * x,
    lambda x: np.log(x + np.array([1, 2, -5]))[:2],
    Dose(0.7),
    accumulated,
]
IN_SPACE = [
    lambda x: x,
    lambda x: np.array([1, *x]),
    lambda x: np.append(1, x)[[0, 3, 1]] * x[::-1],
    lambda x: x @ MATRIX.T @ MATRIX @ x + x.dot(x) + np.inner(x, x) + np.vecdot(x, x),
    lambda x: np.outer(x, x)[np.triu_indices(3)],
    lambda x: np.outer(x, DATA) @ np.outer(DATA, x) + np.diag(x) + np.multiply.outer(x, x).T,
    lambda x: np.exp(-((MATRIX - x) ** 2).sum(axis=1) / 2),
    lambda x: np.linalg.norm(MATRIX - x, axis=1) + np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf),
    lambda x: np.prod(x ** np.array([[0, 1, 2], [3, 0, 1]]), axis=-1) + x.mean() + x.max(),
    lambda x: np.all(x > 0.5) + 2.0 * np.any(x > 1.5) + np.sum(x < 1),
    lambda x: np.block([[np.eye(3), x[:, None]], [x[None], np.ones((1, 1))]]),
    lambda x: np.trace(np.tile(x, (3, 1))) + np.roll(x, 1) + x.reshape(3, 1).ravel(),
    lambda x: (MATRIX * x).sum(axis=0, keepdims=True) + len(x) + x.shape[0],
    lambda x: np.stack([np.outer(x, x), np.eye(3)]) @ x,
]


@pytest.mark.parametrize(
    ("function", "domain"), [(f, INTERVAL) for f in ON_A_LINE] + [(f, CUBE) for f in IN_SPACE]
)
def test_a_traced_formula_has_the_values_and_the_shape_of_a_plain_call(function, domain):
    operator = kr.FormulaOperator(function, domain)
    points = np.random.default_rng(0).uniform(0.1, 2, (20, domain.dimension))
    with np.errstate(invalid="ignore"):
        plain = np.array([function(x if len(x) > 1 else x[0]) for x in points], dtype=float)
    assert operator.shape == plain.shape[1:]
    values = operator.derivatives(points, 0)[0]
    assert values == pytest.approx(plain.reshape(20, -1), rel=1e-12, abs=1e-13)
    u = np.cos(np.arange(operator.size))
    assert operator._map.adjoint(u, points, 0)[0] == pytest.approx(values @ u, abs=1e-11)


def with_a_branch(x):
    if x > 1:
        return x
    return 0


def with_a_view(x):
    values = x * DATA
    part = values[:2]
    part += 1
    return values


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (with_a_branch, "decision on x.*if x > 1"),
        (lambda x: max(x, 1), "decision on x"),
        (lambda x: 0 < x < 1, "decision on x"),
        (lambda x: math.exp(x), "plain number.*math.exp"),
        (lambda x: special.gamma(x), "through gamma"),
        (lambda x: stats.norm.pdf(x), "pdf of scipy.stats"),
        (lambda x: np.floor(x), "through floor"),
        (lambda x: x % 1, "through remainder"),
        (lambda x: np.interp(x, DATA, DATA), "numpy.interp"),
        (lambda x: np.linalg.inv(np.eye(2) * x), "numpy.linalg.inv"),
        (lambda x: np.exp(1j * x), "complex"),
        (lambda x: (x * DATA)[x * DATA > 1], "index that depends on x"),
        (lambda x: DATA[x], "an array|plain number"),
        (lambda x: x[0], "one point, which is a number"),
        (lambda x: None, "NoneType"),
        (lambda x: x + np.random.default_rng().normal(), "plain call gives another value"),
        (with_a_view, "plain call gives another value"),
    ],
)
def test_what_cannot_be_traced_is_named_with_the_remedy(function, named):
    with pytest.raises(ValueError, match=f"({named}).*SplineOperator"):
        kr.FormulaOperator(function, INTERVAL)


@pytest.mark.parametrize(
    ("function", "domain", "point"),
    [
        (np.log, kr.Box(0, 1), "0.0"),
        (lambda x: np.sqrt(x - 0.25), kr.Box(0, 1), "0.0"),
        (lambda x: 1 / (x - 0.3137), kr.Box(0, 1), "0.3137"),
        (lambda x: np.log(abs(x * x - 2)), kr.Box(0, 2), "1.41421356"),
        (np.tan, kr.Box(0, 2), "1.57079632"),
        (lambda x: np.sin(x) / x, kr.Box(-1, 2), "0.0"),
        (lambda x: np.sqrt((x - 0.3137) ** 2 - 1e-12), kr.Box(0, 1), "0.313[67]"),
        (np.exp, kr.Box(0, 1000), "1000.0"),
        (lambda x: x + np.array([1, np.nan]), kr.Box(0, 1), "0.0"),
        (lambda x: 1 / np.sum((x - [0.31, 0.42]) ** 2), kr.Ball([0, 0], 1), r"\[0.31, 0.42\]"),
        (lambda x: 1 / (x[0] + x[1] - 0.777), kr.Box([0, 0], [1, 1]), r"\[0\.\d+, 0\.\d+\]"),
    ],
)
def test_a_formula_that_is_not_finite_is_refused_with_a_point(function, domain, point):
    with pytest.raises(ValueError, match=f"not finite at( or beside)? x = {point}"):
        kr.FormulaOperator(function, domain)


def test_a_formula_need_only_be_finite_on_its_domain():
    dome = kr.FormulaOperator(lambda x: np.sqrt(1 - x @ x), kr.Ball([0, 0], 1))
    assert dome(kr.Measure([[0.6, 0], [0.6, 0.8]], [1, 1])) == pytest.approx(0.8, abs=1e-6)
    with pytest.raises(ValueError, match="beyond that of the formula"):
        dome @ kr.MeasureVariable(kr.Box([-1, -1], [1, 1]))
    assert (dome @ kr.MeasureVariable(kr.Ball([0, 0], 1))).shape == (1,)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="function of one point"):
        kr.FormulaOperator(DATA, INTERVAL)
    with pytest.raises(ValueError, match="domain must be"):
        kr.FormulaOperator(np.sin, (0, 1))
    with pytest.raises(ValueError, match="empty array"):
        kr.FormulaOperator(lambda x: x * np.empty(0), INTERVAL)


@pytest.mark.parametrize(
    "step",
    [
        lambda x: x >= 0.7,
        lambda x: x > 0.7,
        lambda x: 3 * x <= 1,
        lambda x: (x - 5) / 3 >= DATA - 2.2,
        lambda x: np.sin(9 * x) > 0.3,
        lambda x: abs(x - DATA) < 0.1,
        lambda x: x == 1,
    ],
)
def test_a_step_lies_at_the_double_at_which_numpy_has_it(step):
    operator = kr.FormulaOperator(step, INTERVAL)
    (planes,) = operator._map.steps
    points = np.concatenate([planes, np.nextafter(planes, 0), np.linspace(0.1, 2, 200)])
    expected = np.array([np.ravel(step(x)) for x in points])
    assert np.array_equal(operator.derivatives(points[:, None], 0)[0], expected)
    assert (expected[: len(planes)] != expected[len(planes) : 2 * len(planes)]).any(axis=1).all()


def test_the_graph_does_not_grow_with_the_data():
    def graph(count):
        data = np.linspace(0, 1, count)
        function = lambda x: np.array([np.exp(-((x - data) ** 2)), data * x])  # noqa: E731
        return kr.FormulaOperator(function, INTERVAL)._restricted.formula.nodes

    assert len(graph(100_000)) == len(graph(3))


def test_an_operator_keeps_its_data_and_pickles_without_its_function():
    data = DATA.copy()
    operator = kr.FormulaOperator(lambda x: sum(x * data / 600 for _ in range(600)), INTERVAL)
    data[:] = 0
    assert pickle.loads(pickle.dumps(operator))(kr.Measure([1], [2])) == pytest.approx(2 * DATA)
