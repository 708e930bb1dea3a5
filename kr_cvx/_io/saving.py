"""A solution and its problem in a file, without pickle. See docs/reference/saving.md."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kr_cvx._result.certificate import Certificate
from kr_cvx._geometry.domain import Box, Domain, spread_points
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._geometry.shapes import Ball, Polytope
from kr_cvx._io.archive import Archive, DamagedError, write_archive
from kr_cvx._io.text import PathLike, as_path
from kr_cvx._losses.losses import Huber, LeastSquares, Loss, Poisson
from kr_cvx._operators.base import Operator
from kr_cvx._operators.compose import Product, Stack
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.fourier import Fourier
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian, Kernel, PseudoVoigt
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._operators.tabulated import SplineOperator
from kr_cvx._problem import WORKING_VECTORS, Problem, feasible, terms_of
from kr_cvx._result.history import History
from kr_cvx._result.solution import Solution
from kr_cvx._result.solution import dual_vector
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.errors import TooLargeError
from kr_cvx._util.limits import memory_guard

FORMAT, VERSION = "kr_cvx solution", 2
# Far above what another machine rounds differently, and far below any change of a parameter.
AGREEMENT = 1e-9


@dataclass(frozen=True)
class SparseMatrix:
    """A sparse matrix as a file holds it."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array


# The only classes that loading builds, with their arguments. A change here needs a new VERSION.
VERSION_1_FIELDS: dict[type, str] = {
    Solution: "problem measure diracs dipoles fitted background objective status method tol "
    "iterations history _u _certificate",
    Problem: "operator loss norm domain reference background nonnegative",
    Convolution: "kernel sensors stretch",
    ImageConvolution: "kernel shape",
    Fourier: "frequencies",
    Gaussian: "sigma",
    PseudoVoigt: "fwhm eta",
    LeastSquares: "data gamma weights",
    Huber: "data delta gamma weights",
    Poisson: "data level gamma",
    KRNorm: "alpha beta p",
    Box: "lower upper",
    Measure: "points weights",
    Dipoles: "source target mass",
    History: "objective violation gap atoms time",
    Certificate: "objective lower_bound violation rigorous note rounding",
}
FIELDS: dict[type, str] = VERSION_1_FIELDS | {
    Ball: "centre radius",
    Polytope: "vertices",
    SplineKernel: "axes values degree",
    SplineOperator: "axes values degree",
    Stack: "operators",
    Product: "matrix operator",
    SparseMatrix: "shape rows columns values",
}
_CLASSES = {kind.__name__: kind for kind in FIELDS}


class _RefusedError(ValueError):
    """The file is sound, but cannot be loaded as asked."""


def save(solution: Solution, path: PathLike) -> None:
    """Write a solution and its problem to a file, which appears whole or not at all."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution, not {type(solution).__name__}")
    arrays: dict[str, np.ndarray] = {}
    version = _oldest_version(solution.problem)
    parts = [part for part in _SAMPLES if version > 1 or part != "domain"]
    samples = {part: _SAMPLES[part](solution)[0] for part in parts}
    manifest = {
        "format": FORMAT,
        "version": version,
        "solution": _encode(solution, "solution", arrays),
        "samples": {k: _encode(v, f"samples/{k}", arrays) for k, v in samples.items()},
    }
    write_archive(as_path(path), manifest, arrays)


def _oldest_version(problem: Problem) -> int:
    """The first version that can hold the problem, so that older releases open what they can."""
    stored = [] if _foreign(problem.operator) else list(_pieces(problem.operator))
    return 1 if all(type(part) in VERSION_1_FIELDS for part in [problem.domain, *stored]) else 2


def _pieces(value: Any) -> Iterator[Any]:
    """A value and, if it is an operator, the operators and kernels of which it is made."""
    yield value
    if type(value) in (Convolution, ImageConvolution):
        yield value.kernel
    for part in value.operators if type(value) in (Stack, Product) else ():
        yield from _pieces(part)


def _foreign(value: Any) -> list[str]:
    """The classes in a value that are the user's own."""
    return [type(part).__name__ for part in _pieces(value) if type(part) not in FIELDS]


def load(
    path: PathLike,
    operator: Operator | None = None,
    loss: Loss | None = None,
    domain: Domain | None = None,
) -> Solution:
    """Read a file that `Solution.save` wrote. No code in the file is run.

    A stored certificate is the file's word. To check it, call `certify`.

    Parameters
    ----------
    path : str or path
    operator, loss, domain : optional
        Needed only if they were made from your own code, which a file cannot hold. They must
        give the values that they gave when the solution was saved.

    Examples
    --------
    >>> import tempfile
    >>> import kr_cvx as kr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     kr.solve(kr.examples.experiment_1()).save(f"{folder}/heat.krz")
    ...     again = load(f"{folder}/heat.krz")
    >>> kr.certify(again.problem, again.measure).proves(1e-8)
    True
    """
    given = {"operator": operator, "loss": loss, "domain": domain}
    for (part, value), kind in zip(given.items(), (Operator, Loss, Domain), strict=True):
        if value is not None and not isinstance(value, kind):
            raise ValueError(
                f"{part} must be the problem's {part}, not {type(value).__name__}"
                + "; put a kernel in its Convolution" * isinstance(value, Kernel)
            )
    file = as_path(path)
    try:
        with file.open("rb") as stream, memory_guard(str(file), "load it where there is more"):
            solution, samples = _read(Archive(stream, str(file)), given)
        _check_consistent(solution, samples, given)
    except DamagedError as error:
        raise ValueError(
            f"{file} is damaged, or is not a saved solution: {error}; copy or save it again"
        ) from None
    except _RefusedError as error:
        raise ValueError(f"{file}: {error}") from None
    return solution


def _encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a value, with its arrays set aside under names that say where they belong."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) or (isinstance(value, float) and not math.isfinite(value)):
        arrays[f"{name}.npy"] = np.asarray(value)
        return {"array": f"{name}.npy"}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_encode(item, f"{name}/{k}", arrays) for k, item in enumerate(value)]
    if sparse.issparse(value):
        entries = value.tocoo()
        value = SparseMatrix(value.shape, entries.row, entries.col, entries.data)
    if foreign := _foreign(value):
        if name.rpartition("/")[2] not in _SAMPLES:
            raise ValueError(f"{name.replace('/', '.')} is a {foreign[0]}, which cannot be saved")
        return {"external": foreign[0]}
    keys = {field.lstrip("_"): getattr(value, field) for field in FIELDS[type(value)].split()}
    encoded = {key: _encode(item, f"{name}/{key}", arrays) for key, item in keys.items()}
    return {"type": type(value).__name__, **encoded}


def _from_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no sample of the domain. That is always a box, which its corners fix."""
    return {**manifest, "version": 2, "samples": {**manifest["samples"], "domain": None}}


_MIGRATIONS = [_from_version_1]  # Each brings a manifest up by one version.


def _read(archive: Archive, given: dict[str, Any]) -> tuple[Solution, dict[str, Any]]:
    manifest = archive.manifest()
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DamagedError("its manifest names another format")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise DamagedError("its manifest gives no version")
    if version > VERSION:
        raise _RefusedError(
            f"it has format version {version}, but this kr_cvx reads up to {VERSION}; "
            "upgrade kr_cvx"
        )

    def decode(node: Any, key: str = "") -> Any:
        if given.get(key) is not None:
            return given[key]
        if isinstance(node, int) and node.bit_length() > 63:
            raise DamagedError(f"its {key.lstrip('_')} is too large a number")
        if isinstance(node, list):
            return [decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = archive.array(node["array"])
            return array if array.ndim else array.item()
        if "external" in node and key in given:
            raise _RefusedError(
                f"its {key} was made from your own code ({node['external']!r:.60}), which a file "
                f"cannot hold; pass it again with load(path, {key}=...)"
            )
        kind = _CLASSES[node["type"]]
        if version == 1 and kind not in VERSION_1_FIELDS:
            raise DamagedError(f"version 1 has no {kind.__name__}")
        parts = {f: decode(node[f.lstrip("_")], f) for f in FIELDS[kind].split()}
        if kind is SparseMatrix:
            entries = (parts["values"], (parts["rows"], parts["columns"]))
            return sparse.coo_array(entries, tuple(parts["shape"]))
        return kind(**parts)

    try:
        for migrate in _MIGRATIONS[version - 1 :]:
            manifest = migrate(manifest)
        samples = {part: decode(manifest["samples"][part]) for part in _SAMPLES}
        if given["operator"] is None:
            _check_claims(archive, manifest["solution"]["problem"]["operator"], samples["operator"])
        return _check_types(decode(manifest["solution"])), samples
    except (DamagedError, TooLargeError, _RefusedError):
        raise
    except KeyError as error:
        raise DamagedError(f"its manifest lacks, or wrongly names, {error!s:.60}") from error
    except (
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
    ) as error:
        if passed := " and ".join(part for part, value in given.items() if value is not None):
            raise _RefusedError(
                f"the {passed} that you passed does not suit it: {error}"
            ) from error
        raise DamagedError(str(error)) from error


def _check_claims(archive: Archive, operator: Any, sample: Any) -> None:
    """Refuse an operator whose claimed size the stored data do not have, before it is built."""
    if not isinstance(sample, np.ndarray) or sample.ndim != 2 or not sample.size:
        raise DamagedError("its operator has no stored values")
    claimed = _claimed_size(archive, operator)
    if claimed > sample.shape[1]:
        raise DamagedError(
            f"its operator claims {claimed} measurements, but it holds {sample.shape[1]}"
        )


def _claimed_size(archive: Archive, node: Any) -> int:
    """How many of an operator's measurements rest on a shape in the manifest, and on no array.

    A sparse matrix may take in more measurements than it has entries. The work on those is held
    against the limit on size.
    """
    kind = node.get("type")
    if kind == "ImageConvolution":
        return math.prod(_lengths(node["shape"]))
    if kind == "Stack":
        return sum(_claimed_size(archive, part) for part in node["operators"])
    if kind != "Product":
        return 0
    matrix = node["matrix"]
    if matrix.get("type") == "SparseMatrix":
        rows, columns = _lengths(matrix["shape"])
        stored = archive.shape(matrix["values"]["array"])[-1]
    else:
        rows = 0
        columns = stored = archive.shape(matrix["array"])[-1]
    taken = _claimed_size(archive, node["operator"])
    if taken > columns:
        raise DamagedError(f"its matrix of {columns} columns is given {taken} measurements")
    archive.claim(WORKING_VECTORS * max(taken - stored, 0))
    return rows


def _lengths(shape: Any) -> list[int]:
    if not isinstance(shape, list) or any(
        type(length) is not int or length < 1 for length in shape
    ):
        raise DamagedError("a shape in its manifest is no list of positive integers")
    return shape


def _check_types(solution: Any) -> Solution:
    """Check what the classes do not check themselves."""

    def require(holds: object, what: str) -> None:
        if not holds:
            raise DamagedError(f"its {what} has the wrong type, shape or value")

    def check(owner: object, **kinds: Any) -> None:
        for field, kind in kinds.items():
            require(isinstance(getattr(owner, field), kind), field.lstrip("_"))

    require(isinstance(solution, Solution), "solution")
    check(solution, problem=Problem, dipoles=Dipoles, history=History, _u=np.ndarray)
    check(solution, objective=float | int, tol=float | int, status=str, method=str, iterations=int)
    check(solution, measure=Measure, diracs=Measure, _certificate=Certificate | None)
    if (certificate := known_certificate(solution)) is not None:
        numbers = dict.fromkeys(("objective", "lower_bound", "violation", "rounding"), float | int)
        check(certificate, rigorous=bool, note=str, **numbers)
    problem, dipoles, steps = solution.problem, solution.dipoles, vars(solution.history).values()
    require(all(isinstance(c, np.ndarray) and c.ndim == 1 for c in steps), "history")
    require(len({len(column) for column in steps}) == 1, "history")
    u = dual_vector(solution)
    require(u.shape == (problem.operator.size,) and np.isfinite(u).all(), "u")
    require(
        solution.background.shape == terms_of(problem).background.columns.shape[1:], "background"
    )
    ends = (dipoles.mass.size, problem.domain.dimension)
    require(
        dipoles.mass.ndim == 1 and dipoles.source.shape == dipoles.target.shape == ends, "dipoles"
    )
    require(solution.diracs.dimension == ends[1] or not len(solution.diracs), "diracs")
    feasible(problem, "measure", solution.measure)
    return solution


def _operator_sample(solution: Solution) -> tuple[Array, Array]:
    """K of the measure, of the reference and of probes across the domain, and each one's size."""
    problem = solution.problem
    lower, upper = problem.domain.lower, problem.domain.upper
    diagonal = lower + np.outer([0.125, 0.375, 0.625, 0.875], upper - lower)
    probes = Measure(problem.domain.project(diagonal), [1, 2, 3, 4])
    measures = (solution.measure, problem.reference, probes)
    operator = terms_of(problem).operator
    sizes = [operator.forward_size(measure).max() for measure in measures]
    return np.array([operator.forward(m) for m in measures]), np.array(sizes)[:, None]


def _loss_sample(solution: Solution) -> tuple[Array, Array]:
    """The data and ∇F at the fit and above it, and each one's size."""
    loss, fitted = solution.problem.loss, solution.fitted.ravel()
    data = np.asarray(loss.data, dtype=float).ravel()
    raised = fitted + (np.abs(data).max() or 1)
    rows = np.array([data, loss.gradient(fitted), loss.gradient(raised)])
    return rows, np.array([np.abs(data).max(), *[np.abs(rows[1:]).max()] * 2])[:, None]


def _domain_sample(solution: Solution) -> tuple[Array, Array]:
    """The domain's nearest points to probes in and around it, and the size of a coordinate."""
    domain = solution.problem.domain
    sides = domain.upper - domain.lower
    probes = spread_points(Box(domain.lower - sides / 2, domain.upper + sides / 2), 64)
    return domain.project(probes), np.abs(probes).max(axis=0)


_SAMPLES = {"domain": _domain_sample, "operator": _operator_sample, "loss": _loss_sample}


def _check_consistent(solution: Solution, samples: dict[str, Any], given: dict[str, Any]) -> None:
    """Hold the problem's parts against what they gave when the file was written."""
    for part, sample in _SAMPLES.items():
        if samples[part] is None and part == "domain":
            if given[part] is not None:
                raise _RefusedError("it holds its own domain, a box; leave out domain=")
            continue
        values, sizes = sample(solution)
        same_shape = isinstance(samples[part], np.ndarray) and samples[part].shape == values.shape
        if same_shape and (np.abs(values - samples[part]) <= AGREEMENT * sizes).all():
            continue
        if given[part] is None:
            raise DamagedError(f"its {part} does not give the values that are stored with it")
        raise _RefusedError(
            f"the {part} that you passed does not give the stored fit; pass the one that the "
            "problem was solved with"
        )
