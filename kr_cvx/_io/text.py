"""From a file's bytes to its lines, in whatever encoding it was saved."""

import codecs
import os
import re
from pathlib import Path

from kr_cvx._limits import check_size

PathLike = str | os.PathLike[str]

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}


def as_path(path: object) -> Path:
    """Check that `path` names a file."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be a file's name, not {path!r:.60}")
    return Path(path)


def lines_of(path: Path) -> list[str]:
    """The lines of a text file, without their ends."""
    remedy, data = "keep only the rows and columns that you need", bytearray()
    with path.open("rb") as file:
        check_size("file_bytes", os.fstat(file.fileno()).st_size, str(path), remedy)
        while block := file.read(2**20):  # A pipe does not tell its size in advance.
            data += block
            check_size("file_bytes", len(data), str(path), remedy)
    for start, kind in _CONTAINERS.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not a text table; save the data as CSV")
    # Old programs end a file with Ctrl-Z or pad it with NUL, and joined files keep their marks.
    text = _decode(path, data).rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(f"{path} is a binary file, not a text table; save the data as CSV")
    return re.split(r"\r{0,2}\n|\r", text)


def _decode(path: Path, data: bytearray) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:1000:2], data[1:1000:2]
    if encoding is None and max(even.count(0), odd.count(0)) > len(even) / 2:
        encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    if encoding is not None:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(
                f"{path} is binary, or {encoding.upper()} text that is cut short or damaged; "
                "save the data again as CSV"
            ) from None
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.removeprefix(codecs.BOM_UTF8).decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
