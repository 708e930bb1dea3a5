"""From a file's bytes to its lines, in whatever encoding it was saved."""

import codecs
import os
import re
from collections.abc import Sequence
from pathlib import Path

from kr_cvx._util.limits import check_memory, check_size, memory_guard

PathLike = str | os.PathLike[str]

FEWER = "keep only the rows and columns that you need"
# The peak memory of reading a table, for each byte, each line and each number that is read. The
# first few hundred lines are split in several ways, and their numbers cost more.
BYTE_BYTES, LINE_BYTES, NUMBER_BYTES, SAMPLED_NUMBER_BYTES = 4, 200, 110, 400
SAMPLED_LINES = 300  # The separator and the columns are judged from about this many lines.
BLOCK = 2**20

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


def check_rows(paths: Sequence[PathLike], row_bytes: float, job: str, remedy: str) -> None:
    """Refuse a job for whose rows there is no memory now, and not after a minute of reading."""
    rows = 0
    for path in map(as_path, paths):
        if path.is_file():  # A pipe can be read only once.
            rows += _count_lines(_content(path))
    check_memory(rows * row_bytes, f"{job} of {rows:,} rows", remedy)


def _content(path: Path) -> bytearray:
    data = bytearray()
    with path.open("rb") as file, memory_guard(str(path), FEWER):
        check_size("file_bytes", os.fstat(file.fileno()).st_size, str(path), FEWER)
        while block := file.read(BLOCK):  # A pipe does not tell its size in advance.
            data += block
            check_size("file_bytes", len(data), str(path), FEWER)
    return data


def _count_lines(data: bytearray) -> int:
    return max(data.count(b"\n"), data.count(b"\r"), 1)


def _reading_bytes(text: str, lines: int, columns: float) -> float:
    """About the memory that it takes to read so many columns of a table."""
    sample = text[len(text) // 2 : len(text) // 2 + BLOCK]
    numbers = len(re.findall(r"\d[\d.eE+-]*", sample)) * len(text) / max(len(sample), 1)
    return (
        BYTE_BYTES * len(text)
        + LINE_BYTES * lines
        + NUMBER_BYTES * min(numbers, columns * lines)
        + SAMPLED_NUMBER_BYTES * numbers * min(SAMPLED_LINES / lines, 1)
    )


def lines_of(path: Path, columns: float) -> list[str]:
    """The lines of a text file, without their ends, if there is memory to read so many columns."""
    data = _content(path)
    for start, kind in _CONTAINERS.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not a text table; save the data as CSV")
    # Old programs end a file with Ctrl-Z or pad it with NUL, and joined files keep their marks.
    text = _decode(path, data).rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(f"{path} is a binary file, not a text table; save the data as CSV")
    check_memory(_reading_bytes(text, _count_lines(data), columns), str(path), FEWER)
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
