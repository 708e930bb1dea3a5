"""What was released keeps working, and what it saved keeps opening.

This file uses public names only. Its fixtures were written by the release that they are named
after, and are never written again. To record a new release, run
``python tests/test_promises.py > tests/fixtures/interface_VERSION.json``.
"""

import argparse
import contextlib
import inspect
import io
import itertools
import json
import numbers
import re
import runpy
import sys
import tempfile
import tomllib
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import kr_cvx as kr

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = sorted((FIXTURES / "version_1").glob("*.krz"))

# The interface is a list of facts about each of its parts. A release may add facts, but none that
# begins with DEMAND, since that would ask more of a program than it had to give.
DEMAND = "demands "
LIMITS = ("grid_entries", "scan_nodes", "proof_cells", "arcs", "file_bytes", "array_bytes")
OPERATORS = (
    "__call__ __len__ __iter__ __getitem__ __contains__ __eq__ __neg__ __add__ __radd__ __sub__ "
    "__mul__ __rmul__ __truediv__"
)
# Programs receive these and do not build them, so they may gain fields.
RESULTS = (
    *("Certificate", "Comparison", "Diagnosis", "Failure", "History"),
    *("LineFit", "LineSeries", "Tracks"),
)
# Not promised: the background that `track` chooses when it is given none, and the nodes from which
# `from_function` starts.
FREE_DEFAULTS = {
    ("track", "background"),
    ("kr-cvx track", "--background"),
    ("SplineOperator.from_function", "nodes"),
}
WORDS = ("3", "0.5", "counts", "arcs=5", "name")  # Tried on each flag's converter.


def results():
    """One of each thing that the package hands out, under the name that the facts give it."""
    x, gaussian = np.linspace(0, 10, 11), kr.Gaussian(1)
    blur, image = kr.Convolution(gaussian, x, np.ones(11)), kr.ImageConvolution(gaussian, (9,) * 3)
    reference, norm, box = kr.Measure([3, 7], [2, 1]), kr.KRNorm(1, 0.1), kr.Box(0, 10)
    data = blur(kr.Measure([3.4, 9], [2, 1]))
    loss = kr.LeastSquares(data, 100)
    problem = kr.Problem(blur, loss, norm, box, reference, np.ones((11, 1)))
    comparison = kr.compare(problem, [kr.AGCG()])
    solution = comparison[0].solution
    diagnosis, s = kr.diagnose(solution), kr.examples.spectrum()
    volumes = [image(kr.Measure([[4, 4, 4]], [900]))]
    with kr.limits(scan_nodes=1):
        (failure,) = kr.solve_many([problem])
    steps, model = [], kr.Model.from_problem(problem)
    kr.solve(problem, callback=steps.append)
    table = np.exp(-((x[:, None] - x) ** 2) / 2)
    exported = [
        *(kr.Ball([0, 0], 1), kr.Polytope([[0, 0], [1, 0], [0, 1]]), model, *model.measures),
        *(kr.SplineKernel([x - 5], table[5]), kr.SplineOperator([x], table)),
        kr.fit_series(x, [data], kernel=gaussian, max_shift=1, sigma=0.01),
        *(gaussian, blur, image, reference, norm, box, loss, problem, comparison, solution),
        *(diagnosis, failure, solution.dipoles, solution.history, solution.certificate),
        *(kr.AGCG(), kr.Grid(5), kr.Huber(data, 1), kr.Poisson(data, 1), kr.PseudoVoigt(1, 0.5)),
        kr.Fourier.low_pass(2, period=10),
        OWN["FunctionOperator"],
        kr.fit(s.x, s.y, s.reference, s.intensities, kernel=s.kernel, max_shift=20),
        kr.track(volumes, kernel=gaussian, max_shift=2, sigma=0.1, background=None),
    ]
    return {type(each).__name__: each for each in exported} | {
        "BestAtom": kr.best_atom(blur, data, norm, box),
        "ModelResult": model.solve(),
        "Step": steps[0],
        "ComparisonRow": comparison[0],
        "Assumption": diagnosis["B1"],
        "Decomposition": norm.decompose(reference),
        "Spectrum": kr.read_spectrum("spectrum.xye"),
        "LineList": kr.read_lines("lines.txt"),
        "examples.spectrum()": s,
    }


def write_inputs():
    s = kr.examples.spectrum()
    np.savetxt("spectrum.xye", np.transpose([s.x, s.y, np.full_like(s.x, 2)]))
    np.savetxt("lines.txt", np.transpose([s.reference, s.intensities]))
    blur = kr.ImageConvolution(kr.Gaussian(1.5), (24, 24))
    frames = np.array([blur(kr.Measure([point], [900])) for point in ([6, 6], [17, 17])])
    np.save("frames.npy", frames + np.random.default_rng(0).normal(size=frames.shape))


def name_facts(facts):
    for module, prefix in [(kr, ""), (kr.plot, "plot."), (kr.examples, "examples.")]:
        facts[f"kr.{prefix}__all__"] = sorted(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                bases = [base for base in value.__mro__ if base.__module__ == "builtins"]
                facts[f"{name} bases"] = [base.__name__ for base in bases]
            elif callable(value):
                facts[f"{prefix}{name}()"] = argument_facts(prefix + name, value)
    facts["kr.__version__"] = [kind_of(kr.__version__)]
    for name in ("Kernel", "Operator", "Loss", "Domain"):
        member_facts(facts, name, getattr(kr, name))
    for name in LIMITS:
        with contextlib.suppress(ValueError), kr.limits(**{name: 1}):
            facts["limits"].append(name)


def result_facts(facts):
    handed_out = results()
    for name, value in handed_out.items():
        member_facts(facts, name, value)
        if name in kr.__all__ and name != "Solution":  # Building one takes private arguments.
            arguments = argument_facts(name, getattr(kr, name))
            facts[f"{name}()"] = [f for f in arguments if name not in RESULTS or DEMAND not in f]
    fit, tracks = handed_out["LineFit"], handed_out["Tracks"]
    facts["LineFit.lines fields"] = list(fit.lines.dtype.names)
    facts["LineFit.new fields"] = list(fit.new.dtype.names)
    facts["LineFit.to_dict keys"] = sorted(keys_of(fit.to_dict()))
    facts["LineSeries.table fields"] = list(handed_out["LineSeries"].table.dtype.names)
    facts["LineSeries.to_dict keys"] = sorted(keys_of(handed_out["LineSeries"].to_dict()))
    facts["Tracks.columns keys"] = list(tracks.columns)
    facts["Diagnosis keys"] = [each.name for each in handed_out["Diagnosis"].assumptions]


def member_facts(facts, owner, value):
    public = [name for name in dir(value) if not name.startswith("_")]
    kind = value if inspect.isclass(value) else type(value)
    special = [n for n in OPERATORS.split() if any(n in vars(base) for base in kind.__mro__[:-1])]
    for name in public + special:
        member = getattr(value, name)
        if name == "__call__" or (name in public and inspect.isroutine(member)):
            facts[f"{owner}.{name}()"] = argument_facts(f"{owner}.{name}", member)
        facts[f"{owner} members"].append(name)
        if name in public and member is not None and not inspect.isclass(value):
            facts[f"{owner} members"].append(f"{name} is {kind_of(member)}")


def kind_of(value):
    if type(value).__name__ in kr.__all__:
        return type(value).__name__
    if inspect.isroutine(value):
        return "a function"
    if isinstance(value, np.ndarray):
        return f"an array in {value.ndim}D"
    kinds = {
        "a flag": bool | np.bool_,
        "a number": numbers.Real,
        "text": str,
        "a sequence": tuple | list,
        "a mapping": Mapping,
    }
    return next((name for name, kind in kinds.items() if isinstance(value, kind)), "an object")


def argument_facts(owner, function):
    """How each argument may be passed, and what stands in for it."""
    facts = []
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            facts.append(f"any {argument.kind.description}")
            continue
        if argument.kind != argument.KEYWORD_ONLY:
            facts.append(f"{name} in place {place}")
        if argument.kind != argument.POSITIONAL_ONLY:
            facts.append(f"{name} by keyword")
        if argument.default is argument.empty:
            facts.append(DEMAND + name)
        elif (owner, name) not in FREE_DEFAULTS:
            facts += default_facts(name, argument.default)
    return sorted(facts)


def default_facts(name, value):
    if isinstance(value, kr.AGCG):
        settings = inspect.signature(kr.AGCG).parameters
        return [f for key in settings for f in default_facts(f"{name}.{key}", getattr(value, key))]
    if kind_of(value) == "a number":
        value = float(value)
    return [f"{name} defaults to {'a new value' if repr(value) == '<factory>' else repr(value)}"]


def keys_of(value, path=""):
    """The path to each value of a JSON document."""
    if isinstance(value, list):
        return {f"{path}[]"}.union(*(keys_of(item, f"{path}[]") for item in value))
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys_of(item, f"{path}.{name}")}
    return {path}


def command(line):
    """What ``python -m kr_cvx`` prints."""
    with (
        mock.patch.object(sys, "argv", ["kr-cvx", *line.split()]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pytest.raises(SystemExit) as stop,
    ):
        runpy.run_module("kr_cvx", run_name="__main__")
    assert not stop.value.code, line
    return printed.getvalue()


def flag_facts(facts, name):
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as asked:
        command(f"{name} --help")
    parser, owner, found = asked.call_args.args[0], f"kr-cvx {name}".strip(), []
    places = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for flag in action.option_strings or [f"argument {places.index(action)}"]:
            takes = "1" if action.nargs is None else action.nargs
            found += [f"{flag} takes {takes}", *[DEMAND + flag] * action.required]
            found += [f"{flag} adds up"] * isinstance(action, argparse._AppendAction)
            words = action.choices or (WORDS if action.nargs != 0 else ())
            found += [f"{flag} accepts {word}" for word in words if accepts(action, word)]
            unset = action.default in (None, [], argparse.SUPPRESS)
            if not unset and (owner, flag) not in FREE_DEFAULTS:
                found += default_facts(flag, action.default)
    for group in parser._mutually_exclusive_groups:
        flags = sorted(action.option_strings[0] for action in group._group_actions)
        found += [f"{DEMAND}one of {' '.join(flags)}"] * group.required
        for first, second in itertools.combinations(flags, 2):
            facts[f"{owner} {first} {second}"].append(DEMAND + "no more than one")
    facts[owner] = sorted(found)
    return list(places[0].choices) if not name else []


def accepts(action, word):
    try:
        (action.type or str)(word)
    except (ValueError, argparse.ArgumentTypeError):
        return False
    return True


def command_facts(facts):
    for name in flag_facts(facts, ""):
        flag_facts(facts, name)
    every_limit = " ".join(f"--limit {name}=1e9" for name in LIMITS)
    for name, line in {
        "fit": "spectrum.xye --reference lines.txt --fwhm 8 --eta 0.3 --max-shift 20 --csv fit",
        "track": "frames.npy --fwhm 3.5 --max-shift 3 --background 0 --quiet --csv track",
        "distance": f"lines.txt lines.txt {every_limit}",
    }.items():
        facts[f"kr-cvx {name} keys"] = sorted(keys_of(json.loads(command(f"{name} {line} --json"))))
        if "--csv" in line:
            facts[f"kr-cvx {name} columns"] = Path(name).read_text("utf-8").split()[0].split(",")


def interface():
    """The facts about each part of today's interface."""
    facts = defaultdict(list)
    project = tomllib.loads((FIXTURES.parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    facts["extras"] = sorted(project["optional-dependencies"])
    facts["scripts"] = sorted(project["scripts"])
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="ignore"),
    ):
        write_inputs()
        for gather in (name_facts, result_facts, command_facts):
            gather(facts)
    return dict(facts)


def breaches(released, today):
    """The facts that are gone or out of order, and the demands that are new."""
    found = []
    for part, facts in released.items():
        if part not in today and not (facts and all(f.startswith(DEMAND) for f in facts)):
            found.append(f"{part} is gone")
        now = today.get(part, [])
        free = [f"{name} defaults to " for owner, name in FREE_DEFAULTS if part == f"{owner}()"]
        kept = [fact for fact in facts if not fact.startswith((DEMAND, *free))]
        found += [f"{part}: no longer {fact}" for fact in kept if fact not in now]
        if [fact for fact in now if fact in kept] != [fact for fact in kept if fact in now]:
            found.append(f"{part}: in another order")
        demanded = [set(fact.split()) for fact in facts if fact.startswith(DEMAND)]
        for fact in now:  # One of more flags than before is no new demand.
            if fact.startswith(DEMAND) and not any(old <= set(fact.split()) for old in demanded):
                found.append(f"{part}: now {fact}")
    for part in today.keys() - released.keys():
        if pair := re.fullmatch(r"(kr-cvx \w+) (-\S+) (-\S+)", part):
            flags = {fact.split()[0] for fact in released.get(pair[1], [])}
            found += [f"{part}: no longer together"] * ({pair[2], pair[3]} <= flags)
    return found


def test_every_released_name_argument_attribute_and_flag_is_still_there():
    today, releases = interface(), sorted(FIXTURES.glob("interface_*.json"))
    assert releases
    for path in releases:
        assert breaches(json.loads(path.read_text("utf-8")), today) == [], path.name


@pytest.mark.parametrize(
    ("today", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, more=3: None, False),
        (lambda a=0, b=1.0, c=2: None, False),
        (lambda a, b=1: None, True),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, /, b=1, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
        (lambda renamed, b=1, *, c=2: None, True),
    ],
)
def test_an_addition_is_no_breach_and_any_other_change_is(today, broken):
    released = {"f": argument_facts("f", lambda a, b=1, *, c=2: None)}
    assert bool(breaches(released, {"f": argument_facts("f", today)})) == broken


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


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1, sort_keys=True))
