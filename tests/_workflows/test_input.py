"""Bad input is refused by name, and good input in any form gives the same answer."""

import importlib
import sys
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import kr_cvx as kr

PROBLEM = kr.examples.experiment_1()
BLUR, BOX, COUNTS = PROBLEM.operator, PROBLEM.domain, kr.Poisson(np.ones(30), level=1)
PLANE = kr.Measure([[1, 1]], [1])

REFUSALS = [
    ("weights", lambda: kr.Measure([0, 1], [1])),
    ("points", lambda: kr.Measure([[0, 1], [2]], [1, 1])),
    ("dimension", lambda: PLANE + PROBLEM.reference),
    ("alpha", lambda: kr.KRNorm(0)),
    ("beta", lambda: kr.KRNorm(1, -1)),
    ("p must", lambda: kr.KRNorm(1, p=0)),
    ("p must", lambda: kr.KRNorm(1, p=1.5)),
    ("empty: lower", lambda: kr.Box(1, 1)),
    ("lower and upper", lambda: kr.Box([0, 0], 1)),
    ("sigma", lambda: kr.Gaussian(0)),
    ("time", lambda: kr.heat_kernel(-1)),
    ("eta", lambda: kr.PseudoVoigt(1, 2)),
    ("kernel", lambda: kr.Convolution(kr.PseudoVoigt(1, 0.5), [[0, 0]])),
    ("kernel", lambda: kr.Convolution(0.3, [0])),
    ("sensors", lambda: kr.Convolution(kr.Gaussian(1), [])),
    ("stretch", lambda: kr.Convolution(kr.Gaussian(1), [0, 1], [1, 0])),
    ("shape", lambda: kr.ImageConvolution(kr.Gaussian(1), (4, 2.5))),
    ("frequencies", lambda: kr.Fourier([])),
    ("gamma", lambda: kr.LeastSquares([1], gamma=0)),
    ("weights", lambda: kr.LeastSquares([1, 2], weights=[1, -1])),
    ("weights", lambda: kr.LeastSquares([1, 2], weights=[1, 1, 1])),
    ("delta", lambda: kr.Huber([1], delta=0)),
    ("level.*zero count", lambda: kr.Poisson([1, 0])),
    ("data", lambda: kr.Poisson([-1], level=1)),
    ("nonnegative=True", lambda: replace(PROBLEM, loss=COUNTS)),
    ("background", lambda: replace(PROBLEM, loss=COUNTS, nonnegative=True, background=np.ones(30))),
    ("loss", lambda: replace(PROBLEM, loss=kr.LeastSquares(np.ones(29)))),
    ("reference.*outside", lambda: replace(PROBLEM, domain=kr.Box(0, 10))),
    ("reference", lambda: replace(PROBLEM, reference=PLANE)),
    ("reference", lambda: replace(PROBLEM, reference=-PROBLEM.reference, nonnegative=True)),
    ("domain", lambda: replace(PROBLEM, domain=kr.Box([0, 0], [1, 1]))),
    ("background", lambda: replace(PROBLEM, background=np.ones((29, 2)))),
    ("background.*nearly", lambda: replace(PROBLEM, background=np.vander(1e3 + np.arange(30), 7))),
    ("tol", lambda: kr.AGCG(tol=0)),
    ("counts", lambda: kr.Grid(1)),
    ("points.*outside", lambda: kr.solve(PROBLEM, kr.Grid(points=[-1]))),
    ("solver", lambda: kr.solve(PROBLEM, kr.Grid(11, "GUESS"))),
    ("method", lambda: kr.solve(PROBLEM, kr.AGCG)),
    ("start", lambda: kr.solve(PROBLEM, start=PROBLEM)),
    ("start", lambda: kr.solve(PROBLEM, start=kr.Measure([[1, 2]], [1]))),
    ("callback", lambda: kr.solve(PROBLEM, callback="print")),
    ("measure.*outside", lambda: kr.certify(PROBLEM, kr.Measure([21], [1]))),
    ("methods", lambda: kr.compare(PROBLEM, [])),
    ("no limit", lambda: kr.limits(size=1).__enter__()),
]
ARRAY_ARGUMENTS = [
    ("points", lambda x: kr.Measure(x, [1, 1])),
    ("weights", lambda x: kr.Measure([0, 1], x)),
    ("lower", lambda x: kr.Box(x, [9, 9])),
    ("sigma", kr.Gaussian),
    ("sensors", lambda x: kr.Convolution(kr.Gaussian(1), x)),
    ("frequencies", kr.Fourier),
    ("data", kr.LeastSquares),
    ("weights", lambda x: kr.Huber([1, 2], 1, weights=x)),
    ("level", lambda x: kr.Poisson([1, 2], x)),
    ("points", lambda x: kr.Grid(points=x)),
]
SPOILT = {
    "NaN": [1, np.nan],
    "infinite": [1, np.inf],
    "masked": np.ma.masked_equal([1, 2], 2),
    "complex": np.array([1, 2 + 0j]),
    "text": ["1", "2"],
    "missing": pd.Series([1, None], dtype="Int64"),
}
FORMS = {
    "list": lambda x: x.tolist(),
    "integer": lambda x: x.astype(np.uint8),
    "float32": lambda x: x.astype(np.float32),
    "series": lambda x: pd.Series(x, index=np.arange(len(x))[::-1]),
    "nullable": lambda x: pd.Series(x, dtype="Int64"),
    "decimal": lambda x: [Decimal(value) for value in x],
    "unmasked": np.ma.array,
    "read-only": lambda x: np.broadcast_to(x, x.shape),
    "strided": lambda x: np.repeat(x, 2)[::2],
}


@pytest.mark.parametrize(("message", "call"), REFUSALS, ids=[name for name, _ in REFUSALS])
def test_bad_arguments_are_refused_by_name(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("fault", SPOILT)
def test_spoilt_arrays_are_refused_by_name(fault):
    for name, call in ARRAY_ARGUMENTS:
        with pytest.raises(ValueError, match=f"^{name} "):
            call(SPOILT[fault])


def small_problem(sensors, data, weights, lines, masses):
    loss = kr.LeastSquares(data, 5, weights)
    operator, reference = kr.Convolution(kr.Gaussian(1), sensors), kr.Measure(lines, masses)
    return kr.Problem(operator, loss, kr.KRNorm(1, 0.2), kr.Box(0, 6), reference, weights)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same_answer_and_is_left_unchanged(form):
    arrays = [np.arange(7.0), [0, 1, 5, 9, 4, 1, 0], [1, 1, 2, 2, 2, 1, 1], [2, 6], [20, 3]]
    arrays = [np.array(array, float) for array in arrays]
    given = [FORMS[form](array.copy()) for array in arrays]
    assert kr.solve(small_problem(*given)).objective == kr.solve(small_problem(*arrays)).objective
    assert all(np.array_equal(np.asarray(a, float), b) for a, b in zip(given, arrays, strict=True))


def test_an_input_array_stays_writeable():
    data = np.ones(30)
    kr.solve(replace(PROBLEM, loss=kr.LeastSquares(data)))
    assert data.flags.writeable


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("method", [kr.AGCG(), kr.AGCG.paper(), kr.Grid(21)], ids=repr)
@pytest.mark.parametrize("reference", [None, kr.Measure([7], [2]), kr.Measure([7], [0])], ids=repr)
def test_data_that_the_reference_explains_leave_no_atoms(reference, method, nonnegative):
    loss = kr.LeastSquares(np.zeros(30) if reference is None else BLUR(reference))
    problem = kr.Problem(BLUR, loss, PROBLEM.norm, BOX, reference, nonnegative=nonnegative)
    solution = kr.solve(problem, method)
    assert solution.objective == pytest.approx(0, abs=1e-25)
    assert solution.proven
    assert "Nothing moved" in solution.summary()


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    importlib.import_module("cvxpy")
    monkeypatch.setitem(sys.modules, "ecos", None)
    with pytest.raises(ImportError, match="pip install ecos"):
        kr.solve(PROBLEM, kr.Grid(11, "ECOS"))
