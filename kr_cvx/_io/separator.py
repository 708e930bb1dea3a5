"""Which character parts a table's columns, and the commas that leave this in doubt."""

import re
from collections import Counter
from collections.abc import Sequence

from kr_cvx._io.cells import SEPARATORS, is_missing, is_number, split_row


def best_separator(lines: Sequence[str]) -> str:
    """The separator that makes the most sense of some lines."""
    return max(SEPARATORS, key=lambda separator: _merit(lines, separator))


def likely_rows(lines: Sequence[str], separator: str) -> list[list[str]]:
    """The cells of the lines that start with a number, or hold several."""
    rows = (split_row(line, separator) for line in lines)
    return [
        row
        for row in rows
        if is_number(next((cell for cell in row if not is_missing(cell)), ""))
        or sum(map(is_number, row)) > 1
    ]


def _merit(lines: Sequence[str], separator: str) -> tuple[int, bool, bool, int]:
    """Digits in numbers, any split at all, no odd grouping, and rows of one length."""
    rows = likely_rows(lines, separator)
    numbers = [cell for row in rows for cell in row if is_number(cell)]
    # Without the split, two numbers can pass for one with a decimal comma or with thousands.
    splits = any(sum(map(is_number, row)) > 1 for row in rows)
    # Cut at its commas, `10,5 100,2` would hold the number `5 100`.
    natural = separator != "," or not any(" " in cell for cell in numbers)
    lengths = Counter(map(len, rows))
    return (
        sum(map(str.isdigit, "".join(numbers))),
        splits,
        natural,
        max(lengths.values(), default=0),
    )


def seems_cut_in_two(rows: Sequence[Sequence[str]]) -> bool:
    """Whether rows show signs that their numbers were cut at a decimal or a thousands mark.

    The first pieces then repeat, and later ones may start with a zero.
    """
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    return padded or len({row[0] for row in rows}) < len(rows)
