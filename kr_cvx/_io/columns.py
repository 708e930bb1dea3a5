"""Which columns of a table to read: the user's choice, or the usual ones if the header agrees."""

import numbers
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kr_cvx._io.cells import is_text, quoted
from kr_cvx._io.header import comparable, names_sigma, names_signal
from kr_cvx._io.separator import seems_cut_in_two
from kr_cvx._io.table import Table

Columns = Sequence[str | int]

_NO_INTENSITY = re.compile(r"h|hkl|fwhm|width|d")
_WEIGHT = re.compile(r"mass(es)?|weights?")
_COORDINATE = re.compile(r"[yz]|lat(itude)?|lon(gitude)?|col(umn)?")
_COUNTER = re.compile(r"id|index|no\.?|number")
_NO_POSITION = re.compile(rf"{_COUNTER.pattern}|h|hkl")


def as_columns(columns: Columns) -> list[str | int]:
    """Check the form of the user's choice."""
    wanted = list(columns) if np.iterable(columns) and not isinstance(columns, str) else []
    valid = all(isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in wanted)
    if len(wanted) not in (2, 3) or not valid:
        raise ValueError(
            f"columns must be 2 or 3 names or numbers from 1, for x, y and sigma, not {columns!r}"
        )
    return wanted


def chosen_columns(table: Table, wanted: Columns) -> list[int]:
    """The columns that the user chose. Digits are a column's number, as on the command line."""
    known = [f"{k + 1} {quoted(table.names(k)[0])}" for k in range(table.width) if table.names(k)]
    choice = f"choose from {', '.join(known[:20]) or f'the numbers 1 to {table.width}'}"
    chosen = []
    for column in map(str, wanted):
        if re.fullmatch(r"-?[0-9]{1,9}", column) and 1 <= int(column) <= table.width:
            chosen.append(int(column) - 1)
            continue
        every = range(table.width)
        found = [k for k in every if column in table.names(k)] or [
            k for k in every if comparable(column) in map(comparable, table.names(k))
        ]
        if len(found) != 1:
            fault = "more than one column" if found else "no column"
            raise ValueError(f"there is {fault} {quoted(column)}; {choice}")
        chosen += found
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"columns names one column twice; {choice}")
    return chosen


def _filled_columns(table: Table) -> list[int]:
    """The columns that hold anything, except for the nameless row numbers that pandas writes."""
    filled = [k for k in range(table.width) if any(table.sampled(k))]
    if table.counts_rows() and len(filled) > 1 and not table.names(0) and table.names(1):
        table.notices.append("Left out column 1, which has no name and seems to number the rows.")
        return filled[1:]
    return filled


def _leading_columns(table: Table, remedy: str) -> list[int]:
    """The columns in their order, once the first has passed for positions."""
    filled = _filled_columns(table)
    first = filled[0]
    if first not in table.numeric:
        example = next(filter(is_text, table.sampled(first)), table.sampled(first)[0])
        raise ValueError(f"column {first + 1} holds text, such as {quoted(example)}; {remedy}")
    for name in filter(names_signal, table.names(first)[:1]):
        raise ValueError(f"column {first + 1} is called {quoted(name)}, so it is not x; {remedy}")
    # An empty column with a name is data that went missing, not spacing.
    return sorted({*filled, *(k for k in range(first, filled[-1]) if table.names(k))})


def _account_for_nameless(table: Table, used: list[int], remedy: str) -> list[int]:
    """Unused numbers with no name may be σ, or mean that the rows were cut in the wrong places."""
    if table.headers or not (spare := [k for k in table.numeric if k > used[-1]]):
        return used
    rows, (number, line) = table.first_rows(), next(table.rows())
    whole = table.separator == "," and not any("." in cell for row in rows for cell in row)
    if whole and (seems_cut_in_two(rows) or re.search(r"\d,\d+, \d", line)):
        raise ValueError(
            f"line {number}: in {quoted(line)} commas seem to be both decimal marks and "
            "separators; save the file with decimal points, or name each column in a header line"
        )
    doubt = ", and no comma as a decimal mark" if whole else ""
    table.notices.append(
        f"The columns have no names, so only {len(used)} of the {len(used) + len(spare)} numbers "
        f"in rows like {quoted(line)} (line {number}) were read{doubt}; {remedy}."
    )
    return used


def spectrum_columns(table: Table, file: Path) -> list[int]:
    """x, y, and σ if the header or the suffix says so."""
    filled = _leading_columns(table, "choose the columns by name or number")
    if len(filled) < 2:
        raise ValueError("it has one column of numbers, but a spectrum needs x and y")
    if len(filled) > 2 and _is_named(table, filled[0], _NO_POSITION):
        name = quoted(table.names(filled[0])[0])
        table.notices.append(f"Column {filled[0] + 1}, {name}, was read as x; check that it is.")
    third = filled[2] if len(filled) > 2 else filled[1] + 1
    x_name = [*table.names(filled[0]), ""][0]
    if file.suffix.lower() == ".xye" or any(names_sigma(n, x_name) for n in table.names(third)):
        if third in table.numeric:
            return [*filled[:2], third]
        table.notices.append(
            f"Column {third + 1} should hold sigma but has no numbers, so it is unused."
        )
    return _account_for_nameless(table, filled[:2], "choose the columns to read others")


def line_columns(table: Table) -> list[int]:
    """Positions, and intensities if the next column can hold them."""
    first, *rest = _leading_columns(table, "put the positions first")
    if rest and _is_named(table, first, _NO_POSITION):
        raise ValueError(
            f"column {first + 1} is called {quoted(table.names(first)[0])}, so it holds no "
            "positions; put the positions first"
        )
    for second in rest[:1]:
        named = _is_named(table, second, _NO_INTENSITY) or any(
            map(names_sigma, table.names(second))
        )
        if second in table.numeric and not named:
            remedy = "check that they are the position and the intensity"
            return _account_for_nameless(table, [first, second], remedy)
        reason = f"is called {quoted(table.names(second)[0])}" if named else "has no numbers"
        table.notices.append(f"Column {second + 1} {reason}, so it gives no intensities.")
    return [first]


def measure_columns(table: Table) -> list[int]:
    """The coordinates and the weight: every column of numbers that is no counter."""
    filled = _filled_columns(table)
    chosen = [k for k in filled if k in table.numeric and not _is_named(table, k, _COUNTER)]
    for k in sorted(set(filled) - set(chosen)):
        table.notices.append(f"Left out column {k + 1}, which holds labels.")
    if len(chosen) < 2:
        raise ValueError("it has too few columns of numbers; give the coordinates, then the weight")
    if not _is_named(table, chosen[-1], _WEIGHT):
        for k in range(max(map(len, table.headers), default=0)):
            if _is_named(table, k, _WEIGHT):
                fault = "is not the last column of numbers" if k in chosen else "has no numbers"
                raise ValueError(
                    f"column {k + 1}, {quoted(table.names(k)[0])}, {fault}; "
                    "give the coordinates, then the weight"
                )
    axes = [comparable(name) for k in chosen[:-1] for name in table.names(k)[:1]]
    if set(axes) <= set("xyz") and axes != sorted(axes):
        table.notices.append(f"The coordinates were read in the file's order: {', '.join(axes)}.")
    if _is_named(table, chosen[-1], _COORDINATE):
        name = quoted(table.names(chosen[-1])[0])
        table.notices.append(f"The last column, {name}, was read as the weight, not a coordinate.")
    return chosen


def _is_named(table: Table, column: int, pattern: re.Pattern[str]) -> bool:
    names = (re.split(r"[(\[]", name)[0] for name in table.names(column))
    return any(pattern.fullmatch(comparable(name)) for name in names)
