"""A model solved again and again, for other values of its parameters."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing

import kr_cvx as kr

BLUR = kr.Convolution(kr.Gaussian(1), range(11))
BEFORE = kr.Measure([3, 7], [2, 1])
DATA = BLUR(kr.Measure([3.5, 6.8], [2, 1.5]))


def model_of(data, price, budget):
    m = kr.MeasureVariable(kr.Box(0, 10), nonneg=True)
    change = kr.KRNorm(1, 0.1)(m - BEFORE)
    return kr.Model(cp.Minimize(cp.norm2(BLUR @ m - data) + price * m.mass), [change <= budget])


def test_a_sweep_compiles_once_and_gives_the_answers_of_fresh_models():
    values = [(DATA, 0.01, 1.0), (1.1 * DATA, 0.0, 0.5), (DATA[::-1], 0.02, 2.0)]
    data, price, budget = cp.Parameter(11), cp.Parameter(), cp.Parameter()
    model = model_of(data, price, budget)
    compile_ = ConeMatrixStuffing.apply
    with mock.patch.object(ConeMatrixStuffing, "apply", autospec=True, side_effect=compile_) as spy:
        results = [model.solve() for data.value, price.value, budget.value in values]
    assert spy.call_count == 1
    for result, own in zip(results, values, strict=True):
        fresh = model_of(*own)
        assert result.proven
        assert result.objective == pytest.approx(fresh.solve().objective, rel=2e-8)
        dual = fresh.constraints[0].dual_value
        assert result[model.constraints[0]] == pytest.approx(dual, rel=1e-4)
    assert pickle.loads(pickle.dumps(model)).solve().objective == pytest.approx(result.objective)


def test_a_parameter_may_become_infinite_and_finite_again():
    budget = cp.Parameter()
    model = model_of(DATA, 0.01, budget)
    for budget.value in 1.0, np.inf, 0.5:
        expected = model_of(DATA, 0.01, budget.value).solve().objective
        assert model.solve().objective == pytest.approx(expected, rel=2e-8)


def test_a_product_of_parameters_is_compiled_for_each_value():
    price = cp.Parameter(nonneg=True)
    model = model_of(DATA, price * price, 1.0)
    for price.value in 0.1, 0.2:
        expected = model_of(DATA, price.value**2, 1.0).solve().objective
        assert model.solve().objective == pytest.approx(expected, rel=2e-8)
