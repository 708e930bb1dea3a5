"""A saved solution comes back whole, and a damaged or newer file gets a clear error."""

import io
import json
import zipfile
from dataclasses import fields, is_dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import kr_cvx as kr
from tests._geometry.test_domains import Ellipse, sources

# Written once by version 1 of the format, from experiment 1 at tol=1e-10. Never write it again.
VERSION_1 = Path(__file__).parents[1] / "fixtures" / "solution_v1.krz"
# Written once by version 2, from the problems of these names below. Never write them again.
VERSION_2 = [VERSION_1.with_name("version_2") / f"{name}.krz" for name in ("tables", "polygon")]
X = np.linspace(0, 10, 31)


def problem_with(operator, loss=lambda data: kr.LeastSquares(data, 20), **options):
    d = operator.dimension
    data = operator(kr.Measure([[3.4] * d, [7.5] * d], [9, 6]))
    box, reference = kr.Box([0] * d, [9.5] * d), kr.Measure([[3] * d], [9])
    return kr.Problem(operator, loss(data), kr.KRNorm(1, 0.2, 0.9), box, reference, **options)


def bumps(points):
    return np.exp(-((points - X) ** 2))


class OwnKernel:
    resolution, derivatives = 0.6, staticmethod(kr.Gaussian(0.6).derivatives)


class OwnLoss(kr.LeastSquares):
    pass


BLUR = kr.Convolution(kr.Gaussian(0.6), X)
TABLE = kr.SplineOperator([X], bumps(X[:, None])[:, ::4], degree=1)
SHAPE = np.exp(-((X[::2] - 4) ** 2) / 2)
LINE, SPOT = (
    kr.SplineKernel([X[::2] - 4], SHAPE),
    kr.SplineKernel([X[::2] - 4] * 2, np.outer(SHAPE, SHAPE)),
)
PROBLEMS = {
    "tables": lambda: replace(
        problem_with(
            kr.stack([np.tri(8) @ TABLE, sparse.eye_array(30, 31) @ kr.Convolution(LINE, X)])
        ),
        domain=kr.Ball(5, 4.5),
    ),
    "polygon": lambda: replace(
        problem_with(kr.ImageConvolution(SPOT, (9, 9)), nonnegative=True),
        domain=kr.Polytope([[0, 1], [9, 2], [6, 8]]),
    ),
    "part": lambda: problem_with(kr.stack([BLUR, np.eye(31) @ kr.Convolution(OwnKernel(), X)])),
    "domain": lambda: sources(Ellipse(), nonnegative=True),
    "plain": lambda: problem_with(BLUR),
    "stretched": lambda: problem_with(
        kr.Convolution(kr.PseudoVoigt(1.2, 0.3), X, stretch=1 + X / 20),
        lambda data: kr.Huber(data + 2, 0.5, 20, weights=1 + X),
        background=np.vander(X, 2),
    ),
    "counts": lambda: problem_with(BLUR, lambda v: kr.Poisson(v + 2, 2, 30), nonnegative=True),
    "waves": lambda: problem_with(kr.Fourier.low_pass(5, period=10)),
    "image": lambda: problem_with(kr.ImageConvolution(kr.Gaussian((1, 1.3)), (10, 11))),
    "nothing": lambda: replace(
        problem_with(BLUR, lambda v: kr.LeastSquares(0 * v)), reference=None
    ),
    "function": lambda: problem_with(kr.FunctionOperator(bumps, len(X), 0.7)),
    "kernel": lambda: problem_with(kr.Convolution(OwnKernel(), X)),
    "loss": lambda: problem_with(BLUR, lambda data: OwnLoss(data, 20)),
}


@cache
def solved(name):
    return kr.solve(PROBLEMS[name]())


def assert_same(a, b):
    assert type(a) is type(b) or (isinstance(a, float) and isinstance(b, float))
    if is_dataclass(a):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif sparse.issparse(a):
        assert_same(a.toarray(), b.toarray())
    else:
        np.testing.assert_array_equal(a, b, strict=True)


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(path, change=lambda manifest: None, members=(), source=VERSION_1):
    """A copy of a file, with a change to its manifest or with other members."""
    contents = members_of(source)
    manifest = json.loads(contents["manifest.json"])
    change(manifest)
    contents |= {"manifest.json": json.dumps(manifest), **dict(members)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return path


def as_npy(array):
    np.save(buffer := io.BytesIO(), array, allow_pickle=True)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saving") / "solution.krz"


@pytest.mark.parametrize(
    "name", ["plain", "stretched", "counts", "waves", "image", "nothing", "tables", "polygon"]
)
def test_every_field_comes_back_exactly_and_can_be_proven_again(path, name):
    solved(name).save(path)
    again = kr.load(path)
    assert_same(again, solved(name))
    assert again.summary() == solved(name).summary()
    assert kr.certify(again.problem, again.measure).proves(1e-6)


def test_a_grid_solution_keeps_its_nans_and_certifies_itself_later(path):
    solution = kr.solve(PROBLEMS["plain"](), kr.Grid(21))
    solution.save(path)
    again = kr.load(path)
    assert_same(again, solution)
    assert again.certificate == solution.certificate


def test_a_loaded_solution_is_a_warm_start(path):
    solved("plain").save(path)
    again = kr.load(path)
    assert kr.solve(again.problem, start=again).iterations == 0


@pytest.mark.parametrize(
    ("name", "part", "other"),
    [
        ("function", "operator", kr.FunctionOperator(lambda x: 1.000001 * bumps(x), len(X), 0.7)),
        ("function", "operator", kr.Convolution(kr.Gaussian(1), [0, 1])),
        ("part", "operator", kr.stack([BLUR, kr.Convolution(kr.Gaussian(0.61), X)])),
        ("kernel", "operator", kr.Convolution(kr.Gaussian(0.61), X)),
        ("loss", "loss", OwnLoss(BLUR(kr.Measure([3.4, 7.5], [9, 6])), 21)),
    ],
)
def test_the_users_own_code_is_passed_again_and_checked(path, name, part, other):
    solution = solved(name)
    solution.save(path)
    with pytest.raises(ValueError, match=rf"pass it again with load\(path, {part}=\.\.\.\)"):
        kr.load(path)
    with pytest.raises(ValueError, match=f"the {part} that you passed does not"):
        kr.load(path, **{part: other})
    with pytest.raises(ValueError, match=f"{part} must be the problem's {part}"):
        kr.load(path, **{part: bumps})
    again = kr.load(path, **{part: getattr(solution.problem, part)})
    assert again.measure == solution.measure
    assert again.dual(X) == pytest.approx(solution.dual(X))


def test_a_version_1_file_still_loads_and_is_proven():
    solution = kr.load(VERSION_1)
    assert (len(solution.diracs), len(solution.dipoles), solution.proven) == (26, 4, True)
    certificate = kr.certify(solution.problem, solution.measure)
    assert certificate.proves(1e-8)
    assert certificate.objective == pytest.approx(25.24818994779, abs=1e-10)


def test_the_users_own_domain_is_passed_again_and_checked(path):
    solved("domain").save(path)
    with pytest.raises(ValueError, match=r"pass it again with load\(path, domain=\.\.\.\)"):
        kr.load(path)
    with pytest.raises(ValueError, match="the domain that you passed does not"):
        kr.load(path, domain=kr.Box(Ellipse.lower, Ellipse.upper))
    assert kr.load(path, domain=Ellipse()).measure == solved("domain").measure
    with pytest.raises(ValueError, match="holds its own domain"):
        kr.load(VERSION_1, domain=kr.Box(0, 21))


@pytest.mark.parametrize("saved", VERSION_2, ids=lambda saved: saved.stem)
def test_a_version_2_file_still_loads_and_is_written_alike(path, saved):
    solution = kr.load(saved)
    assert solution.objective == pytest.approx(solved(saved.stem).objective, rel=1e-8)
    solution.save(path)
    old, new = (json.loads(members_of(each)["manifest.json"]) for each in (saved, path))
    assert new == {**old, "version": 3}


def test_a_version_1_file_is_migrated_and_not_just_read_as_version_2(path):
    with pytest.raises(ValueError, match=r"damaged.*lacks.*'domain'"):
        kr.load(rewritten(path, lambda manifest: manifest.update(version=2)))
    with pytest.raises(ValueError, match=r"damaged.*version 1 has no"):
        kr.load(rewritten(path, lambda manifest: manifest.update(version=1), source=VERSION_2[0]))


def test_a_version_1_file_is_written_again_whole_in_the_newest_version(path):
    kr.load(VERSION_1).save(path)
    old, new = members_of(VERSION_1), members_of(path)
    before, after = (json.loads(each["manifest.json"]) for each in (old, new))
    assert (after["version"], after["solution"]) == (3, before["solution"])
    assert new.keys() == {*old, "samples/domain.npy"}


def test_numpy_and_json_alone_can_read_the_file():
    with np.load(VERSION_1, allow_pickle=False) as archive:
        manifest = json.loads(archive["manifest.json"])
        sensors = archive[manifest["solution"]["problem"]["operator"]["sensors"]["array"]]
    assert (manifest["format"], manifest["version"]) == ("kr_cvx solution", 1)
    assert sensors[:, 0] == pytest.approx(np.linspace(0, 20, 30))


def test_a_newer_file_asks_for_an_upgrade(path):
    with pytest.raises(ValueError, match=r"version 4, but this kr_cvx reads up to 3; upgrade"):
        kr.load(rewritten(path, lambda manifest: manifest.update(version=4, solution="changed")))


def test_a_truncated_file_is_refused(path):
    whole = VERSION_1.read_bytes()
    for length in [*range(0, len(whole), 499), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"solution\.krz is damaged.*cut short"):
            kr.load(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("solution/u.npy", as_npy(np.array([{}] * 30)), "must hold 8-byte floats"),
        ("solution/u.npy", as_npy(np.zeros(30))[:-8], "another length"),
        ("solution/u.npy", as_npy(np.zeros(29)), "u has the wrong type"),
        ("solution/u.npy", as_npy(np.full(30, np.nan)), "u has the wrong type"),
        ("solution/problem/loss/data.npy", as_npy(np.ones(30)), "loss does not give the values"),
        ("manifest.json", b"[" * 10**5, "manifest.json is missing or unreadable"),
        ("manifest.json", b"9" * 5000, "manifest.json is missing or unreadable"),
        ("manifest.json", b'{"format": "other"}', "another format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_member_is_refused_and_no_pickle_is_read(path, name, content, message):
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        kr.load(rewritten(path, members={name: content}))


def test_a_number_beyond_floating_point_is_refused(path):
    with pytest.raises(ValueError, match="objective is too large a number"):
        kr.load(rewritten(path, lambda manifest: manifest["solution"].update(objective=10**400)))


def sparse_node(manifest):
    return manifest["solution"]["problem"]["operator"]["operators"][1]


HUGE = 10**15  # To allocate so much fails at once, and with another message than those below.


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([HUGE, 31], f"claims {HUGE} measurements, but it holds 38"),
        ([-HUGE, 31], "no list of positive integers"),
        ([30, HUGE], "a column for each"),
    ],
)
def test_the_shape_that_a_sparse_matrix_claims_is_held_against_the_data(path, shape, message):
    rewritten(path, lambda m: sparse_node(m)["matrix"].update(shape=shape), source=VERSION_2[0])
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        kr.load(path)


@pytest.mark.parametrize(
    ("columns", "error", "message"),
    [(31, ValueError, "31 columns is given"), (HUGE, kr.TooLargeError, "array_bytes")],
)
def test_a_size_that_is_claimed_between_two_matrices_is_checked(path, columns, error, message):
    def nest(manifest):
        outer = sparse_node(manifest)
        inner = {**outer, "matrix": {**outer["matrix"], "shape": [HUGE, 31]}}
        outer.update(operator=inner, matrix={**outer["matrix"], "shape": [30, columns]})

    with pytest.raises(error, match=message):
        kr.load(rewritten(path, nest, source=VERSION_2[0]))


def test_the_shape_that_an_image_claims_is_held_against_the_data(path):
    def enlarge(manifest):
        manifest["solution"]["problem"]["operator"]["shape"] = [10**7, 9]

    with pytest.raises(ValueError, match="claims 90000000 measurements, but it holds 81"):
        kr.load(rewritten(path, enlarge, source=VERSION_2[1]))


def test_an_empty_array_cannot_claim_a_long_axis(path):
    members = {"solution/measure/points.npy": as_npy(np.empty((0, HUGE)))}
    with pytest.raises(ValueError, match="is empty, but has an axis longer than the data"):
        kr.load(rewritten(path, members=members))


def test_content_past_the_limit_is_refused():
    with kr.limits(array_bytes=1000), pytest.raises(kr.TooLargeError, match="array_bytes"):
        kr.load(VERSION_1)


def test_a_failed_save_keeps_the_earlier_file(path, monkeypatch):
    solved("plain").save(path)
    before = path.read_bytes()

    def full_disk(*arguments, **options):
        raise OSError("no space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="no space left"):
        solved("waves").save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (before, [path])


@settings(max_examples=100)
@given(data=st.data())
def test_a_changed_byte_is_noticed_or_harmless(path, data):
    content = bytearray(VERSION_1.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        again = kr.load(path)
    except ValueError as error:
        again = error
    if isinstance(again, ValueError):
        assert path.name in str(again)
    else:
        assert_same(again, kr.load(VERSION_1))


def slots(node):
    """Each (object, key) of a manifest."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from slots(value)


@settings(max_examples=190)
@given(data=st.data(), source=st.sampled_from([VERSION_1] * 4 + VERSION_2[:1]))
def test_a_changed_manifest_gives_a_solution_or_a_clear_error(path, source, data):
    def change(manifest):
        every = list(slots(manifest))
        odd = [None, True, -1, 0, 10**400, "x", "Problem", [], [[1]], {}, {"external": 1}]
        node, key = every[data.draw(st.integers(0, len(every) - 1))]
        others = [json.loads(json.dumps(owner[name])) for owner, name in every]
        node[key] = data.draw(st.sampled_from(odd) | st.sampled_from(others))

    try:
        message = kr.load(rewritten(path, change, source=source)).summary() and path.name
    except ValueError as error:
        message = str(error)
    assert path.name in message
