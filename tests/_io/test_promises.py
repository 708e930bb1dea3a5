"""What a release saved keeps opening.

This file uses public names only. Its fixtures were written by a release, and are never written
again. validation/released_examples.py checks that the examples of each release still run.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import kr_cvx as kr

SAVED = sorted((Path(__file__).parents[1] / "fixtures" / "version_1").glob("*.krz"))
SENSORS = np.linspace(0, 10, 11)


class Sech2:
    """A user's kernel, with only the members that the released protocol lists."""

    resolution = 0.7

    def derivatives(self, offsets, order):
        t = np.tanh(offsets)
        k = (1 - t**2) / 2
        return (k[..., 0], -2 * t * k, (k * (6 * t**2 - 2))[..., None])[: order + 1]


class Waves(kr.Operator):
    """A user's operator, likewise."""

    size, dimension, resolution = 11, 1, 1.0

    def derivatives(self, points, order):
        k = SENSORS / 10
        value, slope = np.cos(k * points), -k * np.sin(k * points)
        return (value, slope[..., None], (-(k**2) * value)[..., None, None])[: order + 1]


class Squares:
    """A user's loss, likewise."""

    data = np.array([0, 0, 3, 7, 7, 2, 3, 4, 2, 0, 0]) / 10

    def __call__(self, fitted):
        return 20 * np.sum((fitted - self.data) ** 2)

    def gradient(self, fitted):
        return 40 * (fitted - self.data)

    def curvature(self, fitted):
        return np.full(len(fitted), 40.0)

    def conjugate(self, slopes):
        return slopes * self.data + slopes**2 / 80


OWN = {
    "FunctionOperator": kr.FunctionOperator(lambda x: np.exp(-((x - SENSORS) ** 2) / 2), 11, 1),
    "Sech2": kr.Convolution(Sech2(), SENSORS),
    "Waves": Waves(),
    "Squares": Squares(),
}


def stored_in(path):
    """The solution in a file, as dictionaries and arrays, read with NumPy alone."""
    with np.load(path, allow_pickle=False) as archive:

        def with_arrays(node):
            return archive[node["array"]] if "array" in node else node

        return json.loads(archive["manifest.json"], object_hook=with_arrays)["solution"]


def own_part(node):
    return OWN[node["external"]]


def loaded(path):
    problem = stored_in(path)["problem"]
    own = [part for part in ("operator", "loss") if "external" in problem[part]]
    return kr.load(path, **{part: own_part(problem[part]) for part in own})


def assert_holds(value, stored, where):
    if not isinstance(stored, dict):
        assert (value is None, np.shape(value)) == (stored is None, np.shape(stored)), where
        np.testing.assert_array_equal(value, stored, err_msg=where)
    elif "external" in stored:
        assert value is own_part(stored), where
    else:
        assert isinstance(value, getattr(kr, stored["type"])), where
        for key in stored.keys() - {"type"}:
            assert_holds(getattr(value, key), stored[key], f"{where}.{key}")


def types_in(node):
    if isinstance(node, dict):
        yield node.get("type", "external")
        for value in node.values():
            yield from types_in(value)


def test_the_saved_files_cover_every_type_of_version_1():
    types = (
        "Solution Problem Convolution ImageConvolution Fourier Gaussian PseudoVoigt LeastSquares "
        "Huber Poisson KRNorm Box Measure Dipoles History Certificate external"
    )
    assert {name for path in SAVED for name in types_in(stored_in(path))} == set(types.split())


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_file_loads_whole(path):
    solution, stored = loaded(path), stored_in(path)
    u = stored.pop("u")
    if stored["certificate"] is None:  # It is computed on first use.
        del stored["certificate"]
    assert_holds(solution, stored, "solution")

    # u has no attribute, and shows in the dual function q(x) = ⟨u, K δₓ⟩.
    box, operator = solution.problem.domain, solution.problem.operator
    points = np.random.default_rng(0).uniform(box.lower, box.upper, (len(u), box.dimension))
    responses = operator.derivatives(points, 0)[0]
    size = np.abs(responses).max() * np.abs(u).sum()
    np.testing.assert_allclose(solution.dual(points), responses @ u, rtol=0, atol=1e-9 * size)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_saved_file_certifies_again(path):
    solution, stored = loaded(path), stored_in(path)
    provable = "external" not in stored["problem"]["operator"]
    certificate = kr.certify(solution.problem, solution.measure, proof=provable)
    assert certificate.objective == pytest.approx(stored["objective"], rel=1e-9)
    assert certificate.lower_bound <= certificate.objective
    assert certificate.rigorous == provable
    at_optimum = stored["status"] == "optimal" and stored["method"].startswith("AGCG")
    if provable:
        assert certificate.proves(1e-6) == at_optimum
    else:
        assert certificate.violation <= 1e-6
    if (before := stored["certificate"]) is not None:
        assert solution.proven == (before["rigorous"] and at_optimum)
