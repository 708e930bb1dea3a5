"""Columns of cells as numbers, with the decimal mark that the file uses."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kr_cvx._io.cells import NUMBER, quoted
from kr_cvx._util.arrays import Array

Cell = tuple[int, str]  # A line's number, and a number as it is written there.

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_TO_FLOAT = {
    mark: str.maketrans({mark: ".", other: None, " ": None, "'": None, "d": "e", "D": "e"})
    for mark, other in _OTHER.items()
}


def to_numbers(
    columns: Sequence[Sequence[str]], lines: Sequence[int], others: Iterable[Cell], separator: str
) -> tuple[Array, list[str]]:
    """The values, shape (len(columns), len(lines)), and notices.

    Every cell must be a number. The table's `others` settle the decimal mark if these do not.
    """

    def cells() -> Iterator[Cell]:
        return (cell for column in columns for cell in zip(lines, column, strict=True))

    proofs = _proofs(cells())
    if len(proofs) > 1:
        (first, a), (second, b) = proofs["."], proofs[","]
        raise ValueError(
            f"line {first} has a decimal point, in {quoted(a)}, but line {second} has a decimal "
            f"comma, in {quoted(b)}; use one of them throughout"
        )
    mark = next(iter(proofs), "")
    notices: list[str] = []
    if not mark:
        mark, notices = _settle(columns, list(filter(_has_mark, cells())), others, separator)
    # Only a cell like 1,234 has the other mark alone, and its reading rests on the other cells.
    grouped = (cell for cell in cells() if _OTHER[mark] in cell[1] and mark not in cell[1])
    if (example := next(grouped, None)) is not None:
        notices.append(
            f"The {_NAME[_OTHER[mark]]} in numbers like {quoted(example[1])} (line {example[0]}) "
            f"was read as a thousands separator, since others have a decimal {_NAME[mark]}."
        )
    table = _TO_FLOAT[mark]
    values = np.array([[float(cell.translate(table)) for cell in column] for column in columns])
    for column, row in np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"line {lines[row]}: {quoted(columns[column][row])} is too large a number")
    return values, notices


def _has_mark(cell: Cell) -> bool:
    return "." in cell[1] or "," in cell[1]


def _proofs(cells: Iterable[Cell]) -> dict[str, Cell]:
    """For each decimal mark, the first cell that can be read with it alone."""
    found: dict[str, Cell] = {}
    for cell in cells:
        for mark, other in _OTHER.items():
            if mark in cell[1] and mark not in found and not NUMBER[other].fullmatch(cell[1]):
                found[mark] = cell
        if "," not in found and cell[1].count(".") > 1:
            found[","] = cell
        if "." not in found and cell[1].count(",") > 1:
            found["."] = cell
    return found


def _settle(
    columns: Sequence[Sequence[str]], marked: list[Cell], others: Iterable[Cell], separator: str
) -> tuple[str, list[str]]:
    """The decimal mark, when each of the `marked` cells is like 1,234 or 1.234."""
    if not marked:
        return ".", []
    if len(proofs := _proofs(others)) == 1:
        return next(iter(proofs)), []
    commas = [cell for cell in marked if "," in cell[1]]
    if not commas and separator not in (";", "\t"):
        return ".", []
    line, example = (commas or marked)[0]
    mark = "," if commas else "."
    # Thousands separators would leave the numbers below 1000 bare, beside the marked ones.
    mixed = len(commas) not in (0, len(marked)) or any(
        any(mark in cell for cell in column) and any(re.fullmatch(r"-?\d{3}", c) for c in column)
        for column in columns
    )
    if mixed or separator == ",":
        raise ValueError(
            f"line {line}: the {_NAME[mark]} in {quoted(example)} may be a decimal mark or a "
            "thousands separator, and no other number tells which; save the file with decimal "
            "points, commas between the columns and no thousands separators"
        )
    if not commas and separator == "\t":
        return ".", []
    like = f"numbers like {quoted(example)} (line {line})"
    return mark, [f"The {_NAME[mark]} in {like} was read as a decimal mark."]
