"""A ZIP of one JSON manifest and arrays in NumPy's format, read without trusting it."""

import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from kr_cvx._io.writing import atomic_write
from kr_cvx._util.arrays import frozen
from kr_cvx._util.errors import TooLargeError
from kr_cvx._util.limits import check_size

MANIFEST = "manifest.json"
DTYPES = ("<f8", "<i8")
# What `zipfile`, `json` and NumPy's header parser raise on bytes that are not what they expect.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    NotImplementedError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    UnicodeError,
)


class DamagedError(ValueError):
    """The file's content is not what the format prescribes."""


class RefusedError(ValueError):
    """The file is sound, but cannot be loaded as asked."""


def write_archive(path: Path, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write the archive atomically. The same content always gives the same bytes."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_entry(MANIFEST), json.dumps(manifest, indent=1, allow_nan=False))
        for name, array in arrays.items():
            stored = np.asarray(array, dtype=DTYPES[array.dtype.kind != "f"], order="C")
            with archive.open(_entry(name), "w", force_zip64=stored.nbytes > 2**30) as member:
                npy.write_array(member, stored, version=(1, 0), allow_pickle=False)


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


class Archive:
    """An open archive. Every member is checked against its checksum and the size limits."""

    def __init__(self, file: Any, name: str) -> None:
        self._name = name
        self._unpacked = 0  # Bytes: those of the members, and those that were claimed.
        self._numbers = 0  # How many have been read.
        try:
            self._zip = zipfile.ZipFile(file)
        except (*_UNREADABLE, ValueError) as error:
            raise DamagedError("it is cut short, or no ZIP archive") from error

    def manifest(self) -> Any:
        """The parsed JSON."""
        try:
            with self._open(MANIFEST, "file_bytes") as member:
                return json.loads(member.read(self._zip.getinfo(MANIFEST).file_size + 1))
        except (DamagedError, TooLargeError):
            raise
        except (*_UNREADABLE, ValueError) as error:
            raise DamagedError(f"its {MANIFEST} is missing or unreadable") from error

    def array(self, name: str) -> np.ndarray:
        """A read-only array of 8-byte floats or integers."""
        try:
            with self._open(name, "array_bytes") as member:
                shape, dtype = _header(member, name)
                size = 8 * math.prod(shape)
                if min(shape, default=0) < 0 or size > self._zip.getinfo(name).file_size:
                    raise DamagedError(f"{name} is shorter than its header says")
                data = member.read(size + 1)  # Reading to the end verifies the checksum.
        except _UNREADABLE as error:
            raise DamagedError(f"{name} is missing or unreadable") from error
        if len(data) != size:
            raise DamagedError(f"{name} has another length than its header says")
        self._numbers += size // 8
        # An empty array stores nothing, so only what came before it can vouch for its other axes.
        if math.prod(length for length in shape if length) > max(self._numbers, 1):
            raise DamagedError(f"{name} is empty, but has an axis longer than the data")
        return frozen(np.frombuffer(data, dtype).reshape(shape))

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape that an array's header states."""
        try:
            with self._open(name, "array_bytes", whole=False) as member:
                return _header(member, name)[0]
        except _UNREADABLE as error:
            raise DamagedError(f"{name} is missing or unreadable") from error

    def claim(self, numbers: int) -> None:
        """Count numbers that the file implies, but does not hold, towards the limit on its size."""
        self._charge(8 * numbers, "array_bytes")

    def _charge(self, size: int, limit: str) -> None:
        self._unpacked += size
        check_size(limit, self._unpacked, f"the content of {self._name}", "check its origin")

    def _open(self, name: str, limit: str, whole: bool = True) -> Any:
        entry = self._zip.getinfo(name)
        self._charge(entry.file_size if whole else 0, limit)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise DamagedError(f"{name} is compressed in a way that the format does not allow")
        return self._zip.open(entry)


def _header(member: Any, name: str) -> tuple[tuple[int, ...], np.dtype]:
    from tokenize import TokenError

    try:
        version = npy.read_magic(member)
        shape, by_column, dtype = npy.read_array_header_1_0(member)
    except (ValueError, TokenError) as error:
        raise DamagedError(f"{name} is no NumPy array") from error
    if version != (1, 0) or by_column or dtype.str not in DTYPES:
        raise DamagedError(f"{name} must hold 8-byte floats or integers, row by row")
    return shape, dtype
