"""From a file's bytes to lines, from a line to cells, and from cells to numbers."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from charset_normalizer import from_bytes

from kr_cvx._util.limits import check_memory, check_size, memory_guard

PathLike = str | os.PathLike[str]
Cell = tuple[int, int, str]  # A line's number, a column, and what is written there.

FEWER = "keep only the rows and columns that you need"
RESAVE = "save the file with decimal points and no thousands separators"
BLOCK = 2**20  # Bytes that are read at a time.
QUOTED = 40  # Characters of a user's text that a message shows.

WHITESPACE = " "  # As a separator: any run of spaces and tabs.
SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]  # The wide ones need their mark.
# NULs may pad the fields of a header, but not stand among numbers or beside other control codes.
_BINARY = re.compile(r"[\x01-\x08\x0e-\x19]|^[^A-Za-z\n\0]*\0", re.MULTILINE)

_FAULTS = r"div/0!|value!|wert!|ref!|name\?|num!|null!"  # As spreadsheets show them, after a #.
COMMENT = re.compile(rf"[^\S\n]*(?:#(?!(?i:n/a|nv\b|{_FAULTS}))|[%!]|//)")
_REMARK = re.compile(r"(?<=\d)[ \t]*(#(?![A-Z/0]{2,}[!?A]|##|IN|QNAN)|//).*")
_FORMULA = re.compile(r'^="([^"]*)"\s*$')  # Keeps a spreadsheet from rounding a cell.
_GAPS = r"[+-]?(nan|inf|infinity|∞|1\.#(inf|ind|qnan)\d*)|n/?a|n\.[ad]\.|<na>|null|none|missing"
_MISSING = re.compile(rf"{_GAPS}|[-—.?]+|\*+|#(n/a|nv|{_FAULTS}|#+)", re.IGNORECASE)
_PLAIN = str.maketrans("０１２３４５６７８９．，＋－−–’\u00a0\u202f\u2009", "0123456789.,+---'   ")
_FORM = r"[+-]?((\d+|[1-9]\d?\d?([{1} ']\d\d\d)+)({0}\d{2})?|{0}\d+)([eEdD][+-]?\d{{1,4}})?"
# With either decimal mark. A cell such as 1,234 fits both.
_POINT = re.compile(_FORM.format(r"\.", ",", "*"), re.ASCII)
_COMMA = re.compile(_FORM.format(",", ".", "+"), re.ASCII)
_TO_FLOAT = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans(",dD", ".ee", ". '")}
_MARK_NAMES = {".": "point", ",": "comma"}


def as_path(path: object) -> Path:
    """Check that `path` names a file."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be a file's name, not {path!r:.60}")
    return Path(path)


def check_rows(paths: Sequence[PathLike], row_bytes: float, job: str, remedy: str) -> None:
    """Refuse a job for whose rows there is no memory, before they are read."""
    files = filter(Path.is_file, map(as_path, paths))  # A pipe can be read only once.
    rows = sum(max(data.count(b"\n"), data.count(b"\r")) for data in map(read_bytes, files))
    check_memory(rows * row_bytes, f"{job} of {rows:,} rows", remedy)


def read_bytes(path: Path) -> bytearray:
    """A file's content, if it is within the limit on size."""
    data = bytearray()
    with path.open("rb") as file, memory_guard(str(path), FEWER):
        check_size("file_bytes", os.fstat(file.fileno()).st_size, str(path), FEWER)
        while block := file.read(BLOCK):  # A pipe does not tell its size in advance.
            data += block
            check_size("file_bytes", len(data), str(path), FEWER)
    return data


def decode(data: bytearray) -> str:
    """The text of a file in one of the `ENCODINGS`, with a line feed at the end of each line."""
    # No table reads like a language, so the library is shown none of it to judge by. It then
    # takes the first encoding in which all the bytes are valid.
    found = from_bytes(
        data, steps=1, chunk_size=0, cp_isolation=ENCODINGS, preemptive_behaviour=False
    ).best()
    # Old programs end a file with Ctrl-Z or NULs, and joined files keep their marks.
    text = str(found).rstrip("\x1a\0").replace("\ufeff", "")
    if "\r" in text:  # One character is far quicker to look for than two.
        text = text.replace("\r\r\n", "\r\n").replace("\r\n", "\n").replace("\r", "\n")
    if found is None or ("\0" in text and _BINARY.search(text)):
        raise ValueError(
            "it is binary, text that is cut short or damaged, or UTF-16 without a byte-order mark; "
            "save the data as CSV in UTF-8"
        )
    return text.replace("\0", "")


class TextLines:
    """The lines of a text by their numbers, kept as one string. Line 0 is blank.

    Attributes
    ----------
    text : str
    has_digits : ndarray of bool
        For each line, whether it has a digit and is no comment. Only such a line can hold data.
    """

    def __init__(self, text: str) -> None:
        self.text = f"\n\n{text}\n"
        codes = np.frombuffer(self.text.encode("ascii", "replace"), np.uint8)
        self._breaks = np.flatnonzero(codes == ord("\n"))
        others = re.finditer(rf"\n(?!\d)(?={COMMENT.pattern}|[^\d\n]*\n)", self.text)
        self.has_digits = np.ones(len(self._breaks) - 1, bool)
        self.has_digits[self._breaks.searchsorted([match.start() for match in others])] = False

    def __getitem__(self, number: int) -> str:
        return self.between(number, number)

    def between(self, first: int, last: int) -> str:
        """The text from the start of one line to the end of another."""
        return self.text[self._breaks[first] + 1 : self._breaks[last + 1]]


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes or outer spaces."""
    if separator == WHITESPACE:
        return [word.strip('"').strip() for word in re.findall(r'"[^"]*"|[^ \t]+', line)]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        cells = [_FORMULA.sub(r"\1", cell) for cell in cells]
    return [cell.strip() for cell in cells]


def split_row(line: str, separator: str) -> list[str]:
    """The cells of a data row, in plain digits and signs, without a comment after its numbers."""
    if ("#" in line or "//" in line) and not line.lstrip(' \t"')[:1].isalpha():
        line = _REMARK.sub("", line)
    cells = split(line, separator)
    return cells if line.isascii() else [cell.translate(_PLAIN) for cell in cells]


def kind(cell: str) -> str:
    """What a cell holds: `n` a number, `t` text, `-` a sign for no value, or `_` nothing."""
    if _POINT.fullmatch(cell) or _COMMA.fullmatch(cell):
        return "n"
    return "_" if not cell else "-" if _MISSING.fullmatch(cell) else "t"


def kinds(cells: Iterable[str]) -> str:
    """The `kind` of each cell, as one word."""
    return "".join(map(kind, cells))


def to_float(cell: str, mark: str) -> float:
    """The value of a cell that holds a number, given the decimal mark."""
    return float(cell.translate(_TO_FLOAT[mark or "."]))


def decimal_mark(cells: Iterable[Cell], others: Iterable[Cell], separator: str) -> tuple[str, str]:
    """The decimal mark of some numbers, or "" if they have none, and a notice or "".

    A number like 1,234 does not tell. Its fellows settle it, or else the table's `others`.
    """
    first: dict[str, tuple[int, str]] = {}  # The line and the text that first show each sign.
    columns = defaultdict(set)
    for line, column, cell in cells:
        first.setdefault(sign := _evidence(cell), (line, cell))
        columns[sign].add(column)
    if len(proofs := first.keys() & _MARK_NAMES) > 1:
        point, comma = (f"line {first[m][0]} has a decimal {_MARK_NAMES[m]}" for m in ".,")
        raise ValueError(f"{point}, while {comma}, in {quoted(first[','][1])}; use one throughout")
    if not (doubts := {mark for mark in ".," if f"{mark}?" in first}):
        return "".join(proofs), ""
    known = "".join(proofs or {_evidence(cell) for *_, cell in others} & _MARK_NAMES.keys())
    doubt = min(doubts - {known}, default=known)
    (line, cell), name = first[f"{doubt}?"], _MARK_NAMES[doubt]
    read = f"The {name} in numbers like {quoted(cell)} (line {line}) was read as a"
    if len(known) == 1:
        reason = f"since others have a decimal {_MARK_NAMES[known]}"
        return known, "" if doubt == known else f"{read} thousands separator, {reason}."
    # Thousands separators would leave 900 bare, in one column with 1.200.
    unsure = columns[f"{doubt}?"] & columns["bare"] or len(doubts) > 1 or separator == ","
    if doubt == "." and separator != ";" and not (unsure and separator == "\t"):
        return ".", ""
    if unsure:
        cause = f"the {name} in {quoted(cell)} may be a decimal mark or a thousands separator"
        raise ValueError(f"line {line}: {cause}, and no other number tells which; {RESAVE}")
    return doubt, f"{read} decimal mark."


def _evidence(number: str) -> str:
    """The decimal mark that a number proves, or its mark and `?`, or `bare` if it is like 900."""
    if not (point := _POINT.fullmatch(number)) or not _COMMA.fullmatch(number):
        return "." if point else ","
    return "bare" if re.fullmatch(r"-?\d\d\d", number) else re.sub("[^.,]", "", number) + "?"


def quoted(text: str) -> str:
    """A user's text, short and safe to print."""
    return repr(text.strip()[:QUOTED] + "..." * (len(text.strip()) > QUOTED))
