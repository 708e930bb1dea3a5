"""Splitting a line into cells, and telling numbers from text and from missing values."""

import csv
import re

WHITESPACE = " "  # As a separator: any run of spaces and tabs.
SEPARATORS = ("\t", ";", ",", "|", WHITESPACE)

_PLAIN_FORMS = str.maketrans(
    "０１２３４５６７８９．，＋－−–’\u00a0\u202f\u2009", "0123456789.,+---'   "
)
_EXPONENT = r"(?:[eEdD][+-]?\d{1,4})?"


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[+-]?(?:{whole}(?:{fraction})?|[{mark}]\d+){_EXPONENT}", re.ASCII)


# By decimal mark. A cell such as 1,234 fits both.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|∞|1\.#(inf|ind|qnan)\d*)|n/?a|n\.[ad]\.|<na>|null|none|missing|[-—.?]+"
    r"|\*+|#(n/a|nv|div/0!|value!|wert!|ref!|name\?|num!|null!|#+)",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"\s*(#(?!(?i:n/a|nv\b|div/0|value!|wert!|ref!|name\?|num!|null!))|[%!]|//)")
_REMARK = re.compile(r"(?<=\d)[ \t]*(#(?![A-Z/0]{2,}[!?A]|##|IN|QNAN)|//).*")
_WORD = re.compile(r'"[^"]*"|[^ \t]+')


def is_comment(line: str) -> bool:
    """Whether a line is marked as a comment. A spreadsheet's #N/A is not such a mark."""
    return _COMMENT.match(line) is not None


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes or outer spaces."""
    if separator == WHITESPACE:
        return [word.strip('"').strip() for word in _WORD.findall(line)]
    cells = line.split(separator)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def split_row(line: str, separator: str) -> list[str]:
    """The cells of a data row, in plain digits and signs, without a comment after its numbers."""
    if ("#" in line or "//" in line) and not line.lstrip(' \t"')[:1].isalpha():
        line = _REMARK.sub("", line)
    cells = split(line, separator)
    return cells if line.isascii() else [cell.translate(_PLAIN_FORMS) for cell in cells]


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return (NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell)) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or holds one of the usual signs for no value."""
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor a missing one."""
    return not (is_number(cell) or is_missing(cell))


def quoted(text: str) -> str:
    """A user's text, short and safe to print."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
