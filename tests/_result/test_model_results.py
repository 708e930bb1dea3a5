"""A model's result is plain data: it has keys, travels, is saved, and can be certified again."""

import copy
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import kr_cvx as kr
from tests import known_models as known
from tests.known_models import BEFORE, BLUR, NORM, TRUTH, with_offset

# Written once by version 3 of the format, from `with_offset`. Never write it again.
VERSION_3 = Path(__file__).parents[1] / "fixtures" / "version_3" / "with_offset.krz"


def in_fresh_process(script, *arguments):
    root = str(Path(__file__).parents[2])
    prelude = f"import pickle, sys; sys.path.insert(0, {root!r}); import kr_cvx as kr\n"
    command = [sys.executable, "-c", prelude + script, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def tampered(source, target, member, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        assert member in old.namelist()
        for name in old.namelist():
            content = old.read(name)
            if name == member:
                np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(content))))
                content = buffer.getvalue()
            new.writestr(name, content)
    return target


@pytest.fixture(scope="module")
def solved():
    model, m, offset, ball = with_offset()
    return model, m, offset, ball, model.solve()


def test_a_key_gives_the_value_at_the_time_of_that_solve():
    model, m, offset, ball = with_offset(radius := cp.Parameter(value=0.05))
    first = model.solve()
    assert (first[m], first[offset], first[ball]) == (m.value, offset.value, ball.dual_value)
    assert (first["m"], first["offset"], first["constraint 0"]) == (
        m.value,
        offset.value,
        ball.dual_value,
    )
    kept = float(first[offset])
    radius.value = 0.0501
    second = model.solve()
    assert first[offset] == kept != second[offset]
    assert first.objective - second.objective == pytest.approx(1e-4 * first[ball], rel=1e-2)
    for stranger in "n", cp.Variable(), kr.MeasureVariable(m.domain, name="m"), 0:
        with pytest.raises(ValueError, match=r"one of the model's.*m, offset, constraint 0"):
            first[stranger]


def test_scoring_and_comparing_change_no_value_that_the_user_holds():
    model, m, offset, ball = with_offset()
    m.value, offset.value = BEFORE, 7.0
    kr.certify(model, {m: TRUTH})
    kr.compare(model, [kr.AGCG(), kr.Grid(21)])
    kr.solve_many([model])
    assert (m.value, offset.value, ball.dual_value) == (BEFORE, 7.0, None)


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize(
    "method", [kr.AGCG(), kr.Grid(41), kr.AGCG(time_limit=1e3, max_iterations=1)]
)
@pytest.mark.parametrize("travel", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_result_and_a_model_travel_with_their_keys(method, travel):
    model, m, offset, ball = with_offset()
    model.solve(method)  # CVXPY now has cached what it must forget.
    m.value = None
    twin = travel(model)
    result = model.solve(method)
    sent = travel(result)
    assert (sent[m], sent[offset], sent[ball]) == (result[m], result[offset], result[ball])
    assert (sent.bound, sent.summary()) == (result.bound, result.summary())
    again = twin.solve(method)
    assert again.objective == pytest.approx(result.objective, rel=1e-7)
    assert again[m] is again[twin.measures[0]] is twin.measures[0].value is not m.value


def test_a_model_and_its_deep_copy_can_be_joined():
    model = with_offset()[0]
    twin = copy.deepcopy(model)
    both = kr.Model(model.objective + 2 * twin.objective, model.constraints + twin.constraints)
    result = both.solve()
    assert result.objective == pytest.approx(3 * model.solve().objective, rel=1e-7)
    first, second = both.constraints
    assert result[second] == pytest.approx(2 * result[first], rel=1e-3)


def test_an_unpickled_model_is_solved_where_its_ids_are_taken(solved, tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(solved[:-1]))
    script = """
import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER
data = open(sys.argv[1], "rb").read()
for shift in range(0, 30, 3):
    ID_COUNTER.count = max(int(sys.argv[2]) - shift, 1)
    model, m, offset, ball = pickle.loads(data)
    result = model.solve()
    print(result.proven and result[offset] == offset.value and result.objective)
"""
    offset = pickle.loads((tmp_path / "model").read_bytes())[2]
    printed = in_fresh_process(script, tmp_path / "model", offset.id - 30)
    assert list(map(float, printed)) == pytest.approx([solved[-1].objective] * 10, rel=1e-8)


def test_a_saved_result_is_certified_in_a_fresh_process_and_tampering_shows(solved, tmp_path):
    result = solved[-1]
    result.save(saved := tmp_path / "result.krz")
    account = "solution/accounts/0"
    changes = {
        f"{account}/measure/points.npy": lambda x: x + 1e-3,
        f"{account}/measure/weights.npy": lambda x: x * 0.999,
        "solution/variables/0/value.npy": lambda x: x + 1e-2,
        f"{account}/u.npy": lambda x: x * np.linspace(0.999, 1.001, len(x)),
        "solution/y.npy": lambda x: 1.01 * x,
        "solution/duals/0/value.npy": lambda x: 1.01 * x,
    }
    files = [
        tampered(saved, tmp_path / f"{k}.krz", *each) for k, each in enumerate(changes.items())
    ]
    script = """
from tests.known_models import with_offset
for path in sys.argv[1:]:
    certificate = kr.certify(with_offset()[0], kr.load(path))
    print(certificate.proves(1e-8), certificate.bound)
"""
    printed = in_fresh_process(script, saved, *files)
    assert printed[::2] == ["True"] + ["False"] * len(files)
    assert float(printed[1]) == pytest.approx(result.objective, rel=1e-8)
    assert max(map(float, printed[1::2])) <= result.objective  # No file makes the bound false.


def test_a_forged_objective_and_bound_are_not_believed(solved, tmp_path):
    model, *_, result = solved
    result.save(tmp_path / "true.krz")
    with (
        zipfile.ZipFile(tmp_path / "true.krz") as old,
        zipfile.ZipFile(tmp_path / "forged.krz", "w") as new,
    ):
        manifest = json.loads(old.read("manifest.json"))
        manifest["solution"]["objective"] = 0.5
        manifest["solution"]["certificate"].update(objective=0.5, lower_bound=0.5)
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    forged = kr.load(tmp_path / "forged.krz")
    assert (forged.objective, forged.proven) == (0.5, True)
    assert kr.certify(model, forged).objective == pytest.approx(result.objective, rel=1e-12)


def test_a_result_of_another_model_is_refused_or_not_proven(solved):
    result = solved[-1]
    assert not kr.certify(with_offset(0.04)[0], result).proves(1e-3)
    assert not kr.certify(with_offset(0.06)[0], result).proves(1e-3)
    with pytest.raises(ValueError, match=r"not that of this model.*variables"):
        kr.certify(known.recovery(True), result)


def cones_and_complex_numbers():
    m = kr.MeasureVariable(kr.Box([0, 0], [1, 1]), nonneg=True, name="m")
    n = kr.MeasureVariable(kr.Box(0, 10), name="n")
    z, matrix = cp.Variable(2, complex=True, name="z"), cp.Variable((2, 2), PSD=True, name="X")
    constraints = [cp.SOC(m.mass, cp.hstack([n.mass, 1])), cp.abs(z - 1j) <= 0.5, matrix[0, 1] == 1]
    cost = cp.norm2(z) + cp.trace(matrix) + m.mass + NORM(n - BEFORE)
    return kr.Model(cp.Maximize(-cost), constraints)


@pytest.mark.filterwarnings("ignore::kr_cvx.ConvergenceWarning")
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (cones_and_complex_numbers, kr.AGCG()),
        (cones_and_complex_numbers, kr.Grid(5)),
        (lambda: kr.Model.from_problem(known.EXPERIMENT_1), kr.AGCG()),
        (lambda: known.recovery(True, kr.Measure([3.437, 6.812], [2.3, 1])), kr.AGCG(1e-6)),
        (lambda: known.recovery(True), kr.Grid(11)),
    ],
    ids=["cones", "on a grid", "a problem", "an exact fit", "no measure"],
)
def test_a_result_comes_back_whole_from_its_file(build, method, tmp_path):
    model = build()
    result = model.solve(method)
    result.save(tmp_path / "result.krz")
    loaded = kr.load(tmp_path / "result.krz")
    for name in "status", "objective", "bound", "rigorous", "proven", "method", "iterations":
        assert getattr(loaded, name) == getattr(result, name)
    assert loaded.summary() == result.summary()
    assert loaded.to_pandas().equals(result.to_pandas())
    np.testing.assert_array_equal(loaded.history.gap, result.history.gap)
    if np.isfinite(result.objective):
        for key in [*model.measures, *model.objective.variables()[:1], *model.constraints]:
            if not isinstance(key, cp.Variable) or key.name() == "z":
                np.testing.assert_equal(loaded[key], result[key])
        assert kr.certify(build(), loaded).proves(result.tol) == result.proven


def test_a_loaded_result_needs_its_model_for_the_dual_function(solved):
    model, m, *_ = with_offset()
    loaded, x = kr.load(VERSION_3), np.linspace(0, 10, 7)
    assert (loaded.proven, loaded.objective) == (
        True,
        pytest.approx(solved[-1].objective, rel=1e-8),
    )
    assert kr.certify(model, loaded).proves(1e-8)
    with pytest.raises(ValueError, match="model=model"):
        loaded.dual(x)
    attached = kr.load(VERSION_3, model=model)
    assert attached[m] == loaded["m"]
    assert attached.dual(x) == pytest.approx(solved[-1].dual(x), abs=1e-3)


def test_the_table_has_a_row_for_each_point_of_each_measure():
    model = cones_and_complex_numbers()
    result = model.solve()
    table = result.to_pandas()
    assert list(table.columns) == ["measure", "weight", "x1", "x2"]
    for m in model.measures:
        own = table[table.measure == m.name]
        assert own.weight.tolist() == result[m].weights.tolist()
        assert own.x1.tolist() == result[m].points[:, 0].tolist()
    assert list(kr.solve(known.EXPERIMENT_1).to_pandas().columns) == ["measure", "weight", "x"]


def test_anyones_candidate_gets_the_best_ordinary_variables_and_a_gap():
    m, offset = kr.MeasureVariable(kr.Box(0, 10), nonneg=True), cp.Variable()
    data = BLUR(TRUTH) + 0.3
    cost = 20 * cp.norm2(BLUR @ m + offset - data) + NORM(m - BEFORE)
    for model, sign in (
        (kr.Model(cp.Minimize(cost), [m.mass == 3]), 1),
        (kr.Model(cp.Maximize(-cost), [m.mass == 3]), -1),
    ):
        best = model.solve().objective
        residual = BLUR(BEFORE) - data
        certificate = kr.certify(model, {m: BEFORE})
        assert certificate.objective == pytest.approx(
            sign * 20 * np.linalg.norm(residual - residual.mean())
        )
        assert certificate.rigorous
        assert certificate.bound == pytest.approx(best, rel=1e-7)
        assert certificate.gap == pytest.approx(abs(certificate.objective - best), rel=1e-6)
        assert kr.certify(model, {m: 1.001 * BEFORE}).gap == np.inf
    with pytest.raises(ValueError, match="negative weights"):
        kr.certify(model, {m: -BEFORE})
    with pytest.raises(ValueError, match="only the model's measure variables"):
        kr.certify(model, {offset: BEFORE})
