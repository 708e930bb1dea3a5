"""Plain-text tables, and text that any console can print."""

import sys
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """The text, with an escape for each character that standard output cannot encode.

    The package's own words keep to ASCII and ±, which also suits a file that Windows opens.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace(" ± ", "+/-")  # As wide, so that tables stay aligned.
    return text.encode(encoding, "backslashreplace").decode(encoding)


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Align text in columns: the first `left` to the left, the others to the right."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )
