"""A result in a file, without pickle. See docs/reference/saving.md."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kr_cvx._geometry.domain import Domain
from kr_cvx._io.archive import Archive, DamagedError, RefusedError, write_archive
from kr_cvx._io.codec import NAMES, VERSION, Decoder, encode
from kr_cvx._io.stored import require
from kr_cvx._io.stored_result import StoredResult
from kr_cvx._io.stored_solution import SAMPLES, StoredSolution, check_claims, check_samples
from kr_cvx._io.text import PathLike, as_path
from kr_cvx._losses.losses import Loss
from kr_cvx._operators.base import Operator
from kr_cvx._operators.kernels import Kernel
from kr_cvx._result.core import Result
from kr_cvx._result.model_result import ModelResult
from kr_cvx._result.solution import Solution
from kr_cvx._util.errors import TooLargeError
from kr_cvx._util.limits import memory_guard
from kr_cvx._workflows.kinds import is_model

if TYPE_CHECKING:
    from kr_cvx._modelling.model import Model

FORMAT = "kr_cvx solution"


def save(result: Result, path: PathLike) -> None:
    """Write a result to a file, which appears whole or not at all."""
    stored: StoredSolution | StoredResult
    samples = {}
    if isinstance(result, Solution):
        stored = StoredSolution.of(result)
        samples = {part: sample(result)[0] for part, sample in SAMPLES.items()}
    else:
        assert isinstance(result, ModelResult)
        stored = StoredResult.of(result)
    arrays: dict[str, np.ndarray] = {}
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "solution": encode(stored, "solution", arrays),
        "samples": {part: encode(own, f"samples/{part}", arrays) for part, own in samples.items()},
    }
    write_archive(as_path(path), manifest, arrays)


def load(
    path: PathLike,
    operator: Operator | None = None,
    loss: Loss | None = None,
    domain: Domain | None = None,
    *,
    model: Model | None = None,
) -> Any:
    """Read a file that a result's `save` wrote. No code in the file is run.

    A stored certificate is the file's word. To check it, call `certify`.

    Parameters
    ----------
    path : str or path
    operator, loss, domain : optional
        Needed only if they were made from your own code, which a file cannot hold. They must
        give the values that they gave when the solution was saved.
    model : Model, optional
        For a model's result: that model, built anew. Its variables and constraints then are keys of
        the result, and `dual` and the figures have its operators.

    Returns
    -------
    Solution or ModelResult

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
            result = _read(Archive(stream, str(file)), given)
    except DamagedError as error:
        raise ValueError(
            f"{file} is damaged, or is not a saved solution: {error}; copy or save it again"
        ) from None
    except RefusedError as error:
        raise ValueError(f"{file}: {error}") from None
    if model is None:
        return result
    if not (is_model(model) and isinstance(result, ModelResult)):
        raise ValueError(
            f"model must be the Model whose result {file} holds; for a Solution, leave it out"
        )

    from kr_cvx._modelling.model import translated
    from kr_cvx._modelling.results import attached

    return attached(result, translated(model)[0])


def _from_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no sample of the domain. That is always a box, which its corners fix."""
    return {**manifest, "version": 2, "samples": {**manifest["samples"], "domain": None}}


def _from_version_2(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 3 only adds types."""
    return {**manifest, "version": 3}


_MIGRATIONS = [_from_version_1, _from_version_2]  # Each brings a manifest up by one version.


def _read(archive: Archive, given: dict[str, Any]) -> Result:
    manifest = archive.manifest()
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DamagedError("its manifest names another format")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise DamagedError("its manifest gives no version")
    if version > VERSION:
        raise RefusedError(
            f"it has format version {version}, but this kr_cvx reads up to {VERSION}; "
            "upgrade kr_cvx"
        )
    decode = Decoder(archive, version, given)
    try:
        for migrate in _MIGRATIONS[version - 1 :]:
            manifest = migrate(manifest)
        if manifest["solution"]["type"] == NAMES[StoredResult]:
            if any(value is not None for value in given.values()):
                raise RefusedError("it holds a model's result and no problem; pass only model=")
            return decode(manifest["solution"]).restored()
        samples = {part: decode(manifest["samples"][part]) for part in SAMPLES}
        if given["operator"] is None:
            check_claims(archive, manifest["solution"]["problem"]["operator"], samples["operator"])
        stored = decode(manifest["solution"])
        require(isinstance(stored, StoredSolution), "solution")
        solution = stored.restored()
    except (DamagedError, TooLargeError, RefusedError):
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
            raise RefusedError(f"the {passed} that you passed does not suit it: {error}") from error
        raise DamagedError(str(error)) from error
    check_samples(solution, samples, given)
    return solution
