"""Cones, certificates, evaluation and units, each on a program small enough to work out by hand."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from kr_cvx._cvxpy.certificates import Directions, System
from kr_cvx._cvxpy.compiled import Compiled
from kr_cvx._cvxpy.conic import Conic, Extension, Reply
from kr_cvx._cvxpy.evaluation import Evaluation
from kr_cvx._cvxpy.scaling import FirstUnits, SharedUnit, Units

X = cp.Variable(3)
# Each constraint, a point on its boundary, and a direction that leaves it.
BOUNDARIES = {
    "linear": (X[0] + X[1] <= X[2], [1, 2, 3], [1, 0, 0]),
    "second order": (cp.SOC(X[2], X[:2]), [3, 4, 5], [1, 0, 0]),
    "exponential": (cp.ExpCone(X[0], X[1], X[2]), [2, 2, 2 * np.e], [1, 0, 0]),
    "power": (cp.PowCone3D(X[0], X[1], X[2], 0.25), [16, 1, 2], [0, 0, 1]),
    "lopsided matrix": (
        cp.bmat([[X[0], X[2]], [X[2], X[1]]]) >> 0,
        [1e20, 1e-20, 1],
        [0, -1e-20, 0],
    ),
}


def compiled(constraints, cost=0):
    return Compiled(cp.Problem(cp.Minimize(cost + 0 * cp.sum(X)), constraints))


def conic(program):
    return Conic(program, Units(np.ones(len(program.c)), 1.0))


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
@pytest.mark.parametrize("name", BOUNDARIES)
def test_a_cone_is_judged_by_its_own_terms_as_written_and_as_compiled(name, size):
    constraint, point, outward = BOUNDARIES[name]
    program = compiled([constraint]).program
    system = System.of(program.A, program.b, program.cones)
    for step, holds in (-1e-3, True), (1e-8, True), (1e-3, False):
        x = size * (point + step * np.array(outward))
        assert Evaluation({X.id: x}, {}).meets(constraint) == holds
        assert system.holds(x, 1e-6 * system.terms(np.abs(x))) == holds


def test_a_small_entry_is_not_excused_by_a_large_one():
    constraint = cp.multiply([1e15, 1, 1e-15], X) == [1e15, 1, 1e-15]
    assert Evaluation({X.id: np.array([1, 1, 1 + 1e-7])}, {}).meets(constraint)
    assert not Evaluation({X.id: np.array([1, 1, 1 + 1e-5])}, {}).meets(constraint)
    assert X.value is None


@pytest.mark.parametrize("name", BOUNDARIES)
def test_a_farkas_certificate_is_found_and_checked_in_every_cone(name):
    constraint, point, outward = BOUNDARIES[name]
    if name == "lopsided matrix":
        point, outward = [1, 1, 1], [0, -1, 0]
    for step, reply in (0.1, Reply.FARKAS), (-0.1, Reply.SOLUTION):
        program = compiled([constraint, point + step * np.array(outward) == X]).program
        assert Extension(conic(program)).solve(1).reply is reply


def test_a_certificate_that_overlooks_a_tiny_entry_is_refused():
    def refutes(tiny):  # x₀ + tiny·x₁ ≥ 1 and x₀ ≤ 0.
        program = compiled([X[0] + tiny * X[1] >= 1, X[0] <= 0]).program
        return Directions().refutes(System.of(program.A, program.b, program.cones), np.ones(2))

    def is_ray(tiny):
        program = compiled([X[0] >= 0, X[1] + tiny * X[0] <= 1, X[1] >= 0], -X[0]).program
        return conic(program).is_ray(np.array([1, 1e-13, 0]), np.full(3, np.nan))

    assert (refutes(0), refutes(1e-20)) == (True, False)
    assert (is_ray(0), is_ray(1e-20)) == (True, False)


def test_duals_outside_their_cones_give_no_bound():
    stated = conic(compiled([X >= 1, X <= 2], cp.sum(X)).program)
    answer, nothing = Extension(stated).solve(1), np.zeros(3)
    everywhere = np.ones(3, dtype=bool)
    assert stated.dual_value(answer.x, answer.y, nothing, 1, everywhere) == pytest.approx(3)
    # These balance the cost too, and would give 6.
    assert stated.dual_value(answer.x, np.repeat([0.0, -1.0], 3), nothing, 1, everywhere) == -np.inf
    assert stated.dual_value(answer.x, 1.1 * answer.y, nothing, 1, everywhere) == -np.inf


def test_the_scaled_program_is_the_same_in_any_units():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(3, 2)), random.normal(size=3)

    def scaled(z_units, w_units, rows, objective):
        w = cp.Variable(2)
        residual = X / z_units + matrix @ (w / w_units) - data
        cost = cp.norm1(residual) + cp.sum_squares(w / w_units)
        own = compiled([cp.multiply(rows, residual) <= rows, w >= -w_units], objective * cost)
        shared = SharedUnit(own.columns(X), z_units / z_units[-1], 0.0)
        found = Conic(own.program, FirstUnits()(own.program, [shared]))
        return sparse.vstack([found.A, found.P]).toarray(), found.b, found.c

    plain = scaled(np.ones(3), np.ones(2), np.ones(3), 1)
    other = scaled(*(10 ** random.uniform(-15, 15, shape) for shape in (3, 2, 3, None)))
    for first, second in zip(plain, other, strict=True):
        assert first == pytest.approx(second, rel=1e-3)


def test_duals_come_back_from_the_users_units():
    limits = [cp.log(X[0]) >= 30, cp.square(X[1]) <= 1e-9 * X[2], X[2] <= 1e4]
    stated = conic(compiled(limits, cp.sum(X)).program)
    y = np.random.default_rng(0).normal(size=len(stated.b))
    assert stated.scaled_duals(stated.duals(y)) == pytest.approx(y, rel=1e-9)
