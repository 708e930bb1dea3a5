"""Plain-text tables, and text that any console can print."""

import re
import sys
from collections.abc import Iterable, Sequence

# Control codes, and the marks that break a line or turn its direction.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escaped(text: str) -> str:
    """A user's text on one line, with an escape for each character that a terminal would obey."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def printable(text: str) -> str:
    """The lines, `escaped`, and with an escape for whatever standard output cannot encode.

    The package's own words keep to ASCII and ±, which also suits a file that Windows opens.
    """
    text = "\n".join(map(escaped, text.split("\n")))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace(" ± ", "+/-")  # As wide, so that tables stay aligned.
    return text.encode(encoding, "backslashreplace").decode(encoding)


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Align text in columns: the first `left` to the left, the others to the right."""
    lines = [list(map(escaped, row)) for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
