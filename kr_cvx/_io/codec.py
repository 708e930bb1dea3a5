"""Values as JSON and arrays, and back. Only the classes listed here are ever built."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._geometry.shapes import Ball, Polytope
from kr_cvx._io.archive import Archive, DamagedError, RefusedError
from kr_cvx._io.stored_result import StoredResult
from kr_cvx._io.stored_solution import SAMPLES, StoredSolution
from kr_cvx._losses.losses import Huber, LeastSquares, Poisson
from kr_cvx._operators.compose import Product, Stack
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.fourier import Fourier
from kr_cvx._operators.image import ImageConvolution
from kr_cvx._operators.kernels import Gaussian, PseudoVoigt
from kr_cvx._operators.measured import SplineKernel
from kr_cvx._operators.tabulated import SplineOperator
from kr_cvx._problem import Problem
from kr_cvx._result.certificate import Certificate, CertificateOfMaximum
from kr_cvx._result.core import Account
from kr_cvx._result.history import History
from kr_cvx._result.model_result import Entry, Story
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Indices


@dataclass(frozen=True)
class SparseMatrix:
    """A sparse matrix as a file holds it."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array


@dataclass(frozen=True)
class Complex:
    """A complex array as a file holds it."""

    real: Array
    imag: Array


# The classes that each version of the format adds, with their arguments.
ADDED: list[dict[type, str]] = [
    {
        StoredSolution: "problem measure diracs dipoles fitted background objective "
        "status method tol iterations history u certificate",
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
    },
    {
        Ball: "centre radius",
        Polytope: "vertices",
        SplineKernel: "axes values degree",
        SplineOperator: "axes values degree",
        Stack: "operators",
        Product: "matrix operator",
        SparseMatrix: "shape rows columns values",
    },
    {
        StoredResult: "status method tol iterations objective history certificate accounts "
        "tokens variables duals x y norms ties",
        Account: "name measure reference diracs dipoles u price resolution tabulated",
        Entry: "name token value",
        Story: "diracs dipoles tied",
        CertificateOfMaximum: "objective lower_bound violation rigorous note rounding upper_bound",
        Complex: "real imag",
    },
]
VERSION = len(ADDED)
FIELDS = {kind: names.split() for added in ADDED for kind, names in added.items()}
NAMES = {kind: kind.__name__ for kind in FIELDS} | {
    StoredSolution: "Solution",
    StoredResult: "ModelResult",
}
_CLASSES = {name: kind for kind, name in NAMES.items()}


def encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """JSON for a value, with its arrays set aside under names that say where they belong."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        value = Complex(value.real, value.imag)
    if isinstance(value, np.ndarray) or (isinstance(value, float) and not math.isfinite(value)):
        arrays[f"{name}.npy"] = np.asarray(value)
        return {"array": f"{name}.npy"}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [encode(item, f"{name}/{k}", arrays) for k, item in enumerate(value)]
    if sparse.issparse(value):
        entries = value.tocoo()
        value = SparseMatrix(value.shape, entries.row, entries.col, entries.data)
    if foreign := _foreign(value):
        if name.rpartition("/")[2] not in SAMPLES:
            raise ValueError(f"{name.replace('/', '.')} is a {foreign[0]}, which cannot be saved")
        return {"external": foreign[0]}
    parts = {
        key: encode(getattr(value, key), f"{name}/{key}", arrays) for key in FIELDS[type(value)]
    }
    return {"type": NAMES[type(value)], **parts}


def _foreign(value: Any) -> list[str]:
    """The classes that are the user's own, in a value and in any operators that it is made of."""
    if type(value) not in FIELDS:
        return [type(value).__name__]
    if type(value) in (Convolution, ImageConvolution):
        return _foreign(value.kernel)
    parts = value.operators if type(value) in (Stack, Product) else ()
    return [name for part in parts for name in _foreign(part)]


@dataclass(frozen=True)
class Decoder:
    """Reads the values of a file that was written in this `version`.

    `given` has the user's own operator, loss and domain, or None for each.
    """

    archive: Archive
    version: int
    given: dict[str, Any]

    def __call__(self, node: Any, key: str = "") -> Any:
        if self.given.get(key) is not None:
            return self.given[key]
        if isinstance(node, int) and node.bit_length() > 63:
            raise DamagedError(f"its {key} is too large a number")
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = self.archive.array(node["array"])
            return array if array.ndim else array.item()
        if "external" in node and key in self.given:
            raise RefusedError(
                f"its {key} was made from your own code ({node['external']!r:.60}), which a file "
                f"cannot hold; pass it again with load(path, {key}=...)"
            )
        kind = _CLASSES[node["type"]]
        if not any(kind in added for added in ADDED[: self.version]):
            raise DamagedError(f"version {self.version} has no {NAMES[kind]}")
        parts = {name: self(node[name], name) for name in FIELDS[kind]}
        if kind is SparseMatrix:
            entries = (parts["values"], (parts["rows"], parts["columns"]))
            return sparse.coo_array(entries, tuple(parts["shape"]))
        if kind is Complex:
            if np.shape(parts["real"]) != np.shape(parts["imag"]):
                raise DamagedError("the two parts of a complex array differ in shape")
            return np.asarray(parts["real"]) + 1j * np.asarray(parts["imag"])
        return kind(**parts)
