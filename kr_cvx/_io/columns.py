"""Which columns of a table hold what: as the user chose, by order, or as their names settle it."""

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kr_cvx._io.names import POSITION, ROW_NUMBER, Meaning, comparable, is_named, is_sigma, meaning
from kr_cvx._io.table import CUT_AT_COMMAS, SAMPLE, Table
from kr_cvx._io.text import kind, quoted

Columns = Sequence[str | int]
Meanings = dict[int, Meaning]  # Of some columns, from left to right.

_CHOOSE = "choose the columns by name or number"
_WEIGHT = r"mass(es)?|weights?|w"
_COORDINATE = r"[xyzt]( ?\d+| [a-zµμ]?m)?|lat(itude)?|lon(g|gitude)?|row|col(umn)?|position"
_LIKE_X = (Meaning.AXIS, Meaning.COUNTER, Meaning.SPACING)
_LIKE_Y = (Meaning.SIGNAL, Meaning.UNKNOWN)


class LineColumns(NamedTuple):
    """A line list's columns: the position and perhaps the intensity, and the parts of a label."""

    values: list[int]
    labels: list[int]


def spectrum_columns(table: Table, columns: Columns | None, has_sigma: bool) -> list[int]:
    """x, y, and σ if the header says so, or the suffix does by `has_sigma`."""
    if columns is not None:
        return _chosen(table, columns, range(2, 4), "2 or 3")
    said = _meanings(table, _filled_columns(table))
    if len(said) == 1:
        raise ValueError("it has one column of numbers, but a spectrum needs x and y")
    if has_sigma and said.get(2) is Meaning.UNKNOWN:
        said[2] = Meaning.ERROR
    main = _without_asides(said)
    if not table.is_named or len(said) == 2:
        x, y = _in_order(table, said)
    elif len(main) == 2:
        x, y = _in_order(table, main)
    else:
        x = _settled_x(table, said)
        y = _settled(table, "y", _candidates(said, Meaning.SIGNAL, [Meaning.UNKNOWN], but=x))
    if has_sigma or is_sigma(table, y + 1, x):
        if y + 1 in table.numeric:
            return [x, y, y + 1]
        table.notices.append(f"Column {y + 2} should hold sigma, but has no numbers.")
    others = [k for k in said if k not in (x, y)]
    if errors := [k for k in others if is_sigma(table, k, x)]:
        if len(others) == 1 and errors[0] != x + 1:  # After x it could be the error of x.
            return [x, y, *errors]
        table.notices.append(
            f"{_called(table, errors[0])}, does not follow y, and was not read as sigma; {_CHOOSE}."
        )
    return _account_for_nameless(table, [x, y], _CHOOSE)


def series_columns(table: Table, columns: Columns | None, has_sigma: bool) -> list[list[int]]:
    """x, y and perhaps σ for each spectrum. A further x serves the columns that follow it."""
    if columns is not None:
        x, *rest = _chosen(table, columns, range(2, table.width + 1), "2 or more")
    elif has_sigma or len(table.numeric) <= 2:
        return [spectrum_columns(table, None, has_sigma)]
    else:
        said = _meanings(table, _filled_columns(table))
        first_of_name = {table.name(k): k for k in reversed(said)}.values()
        if Meaning.AXIS in said.values():
            x = _settled_x(table, {k: said[k] for k in said if k in first_of_name})
        else:
            x = _in_order(table, said)[0]
        kept = (*_LIKE_Y, Meaning.ERROR)
        rest = [k for k in said if k != x and (said[k] in kept or table.name(k) == table.name(x))]
    spectra: list[list[int]] = []
    for k in rest:
        if table.name(x) and table.name(k) == table.name(x):
            x = k
        elif spectra and len(spectra[-1]) == 2 and is_sigma(table, k, x):
            spectra[-1].append(k)
        elif columns is not None or meaning(table, k) is not Meaning.ERROR:
            spectra.append([x, k])
    return spectra or [spectrum_columns(table, None, has_sigma)]


def line_columns(table: Table, columns: Columns | None, marked: set[int]) -> LineColumns:
    """A line list's columns. Those in `marked` have letters after numbers, as 120h or 2p has."""
    every = range(table.width)
    labels = [k for k in every if meaning(table, k) is Meaning.LABEL]
    unknown = [k for k in every if meaning(table, k) is Meaning.UNKNOWN]
    worded = [k for k in unknown if k in marked or k not in table.numeric]
    if columns is not None:
        position, *rest = _chosen(table, columns, range(1, table.width + 1), "1 or more")
        labels = [k for k in rest if k in labels + worded or k not in table.numeric]
        if len(values := [position, *(k for k in rest if k not in labels)]) > 2:
            raise ValueError("columns has three of numbers; give a position and an intensity")
        return LineColumns(values, labels)
    filled = _filled_columns(table)
    # Before the position, a label must not look like a number that is damaged or marked.
    first = next((k for k in filled if re.match(r"[\d+-]", _first_word(table, k))), filled[0])
    worded = [k for k in worded if k in filled and k != first]
    if not (rest := [k for k in filled if k not in labels + worded]):
        raise _unsettled(table, "the position", _CHOOSE)
    said = _meanings(table, rest)
    values = _line_values(table, said)
    labels = [k for k in labels if k in filled and k not in values] or worded
    remedy = "check that they are the position and the intensity"
    return LineColumns(_account_for_nameless(table, values, remedy), labels)


def _line_values(table: Table, said: Meanings) -> list[int]:
    """The position, and the intensity if there is one."""
    first = next(iter(said))
    if not table.is_named or table.numeric == [first]:
        return [first, *(k for k in said if k > first and k in table.numeric)][:2]
    # In a list, the reference is a position too.
    said = said | {k: Meaning.AXIS for k in said if is_named(table, k, "ref(erence)?")}
    main = _without_asides(said)
    pair = said if len(table.numeric) == 2 else main if Meaning.SIGNAL in main.values() else {}
    if len(pair) == 2 and not is_named(table, first, ROW_NUMBER):
        position, other = _in_order(table, pair)
        intensities = [other] if said[other] in _LIKE_Y and other in table.numeric else []
    else:
        called = [k for k in said if is_named(table, k, POSITION)]
        position = _settled(table, "the position", called) if called else _settled_x(table, said)
        intensities = _candidates(said, Meaning.SIGNAL, [Meaning.UNKNOWN], but=position)
        # A relative intensity only repeats the one beside it.
        relative = [k for k in intensities if is_named(table, k, r"rel(ative)?\b.+")]
        intensities = [k for k in intensities if k not in relative] or relative
        if [said[k] for k in intensities] not in ([], [Meaning.SIGNAL]):
            raise _unsettled(table, "the intensity", _CHOOSE)
    if not intensities and (others := [k for k in said if k != position]):
        table.notices.append(f"{_called(table, others[0])}, gives no intensities.")
    return [position, *intensities]


def measure_columns(table: Table) -> list[int]:
    """The coordinates and the weight: every column of numbers that is no counter."""
    filled, remedy = _filled_columns(table), "keep the coordinates, and one column named weight"
    labels = [k for k in filled if k not in table.numeric or is_named(table, k, ROW_NUMBER)]
    table.notices += [f"Left out column {k + 1}, which holds labels." for k in labels]
    if len(chosen := [k for k in filled if k not in labels]) < 2:
        raise ValueError(f"it has too few columns of numbers; {remedy}")
    named = range(max(map(len, table.headers), default=0))
    weights = [k for k in named if is_named(table, k, _WEIGHT)]
    if weights and not set(weights) & set(chosen):
        raise ValueError(f"{_called(table, weights[0])}, has no numbers; {remedy}")
    others = [k for k in chosen if not is_named(table, k, _COORDINATE)]
    if len(chosen) == 2 and not weights:
        weights = others if len(others) == 1 else chosen[-1:]
    elif not table.is_named:
        weights = chosen[-1:]
    elif len(others) < len(chosen):  # Beside named coordinates, a further column is no coordinate.
        weights = others
    weight = _settled(table, "the weight", weights, remedy)
    coordinates = [k for k in chosen if k != weight]
    axes = {k: re.match(r"[xyz]\b", comparable(table.name(k))) for k in coordinates}
    if len(letters := {k: axis[0] for k, axis in axes.items() if axis}) == len(coordinates):
        coordinates.sort(key=letters.__getitem__)
    return [*coordinates, weight]


def seems_cut_in_two(table: Table) -> bool:
    """Whether numbers were cut at a mark: first pieces then repeat, and others may start with 0."""
    rows = list(map(table.cells, table.rows[:SAMPLE]))
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    return padded or len({row[0] for row in rows}) < len(rows)


def described(table: Table, columns: Sequence[int]) -> str:
    """Columns by number and name, for a message."""
    names = (f"{k + 1} {quoted(table.name(k))}" if table.name(k) else f"{k + 1}" for k in columns)
    return f"{', '.join(names):.600}"


def _meanings(table: Table, columns: list[int]) -> Meanings:
    """Those of the columns that could hold x or y.

    Text is passed over only where names tell, and an empty column with a name is missing data.
    """
    named = filter(table.name, range(columns[0], columns[-1]))
    said = {k: meaning(table, k) for k in sorted({*columns, *named})}
    first = columns[0]
    if first not in table.numeric and Meaning.AXIS not in [said[k] for k in columns[1:]]:
        example = quoted(_first_word(table, first))
        raise ValueError(f"column {first + 1} holds text, such as {example}; {_CHOOSE}")
    plain = (Meaning.AXIS, Meaning.SIGNAL)
    kept = {k: said[k] for k in said if k in table.numeric or said[k] in plain}
    return kept if len(kept) > 1 else said


def _without_asides(said: Meanings) -> Meanings:
    return {k: said[k] for k in said if said[k] not in (Meaning.ERROR, Meaning.ASIDE)}


def _in_order(table: Table, said: Meanings) -> tuple[int, int]:
    """x and y: the first two columns, unless their names plainly say the reverse."""
    first, second = list(said)[:2]
    if said[first] is Meaning.SIGNAL and said[second] in _LIKE_X:
        return second, first
    if said[first] is Meaning.SIGNAL and said[second] is not Meaning.SIGNAL:
        raise _unsettled(table, "x", _CHOOSE)
    return first, second


def _settled_x(table: Table, said: Meanings) -> int:
    """The one column named as an axis. Failing that, a lone spacing or channel number will do."""
    found = _candidates(said, Meaning.AXIS, [Meaning.UNKNOWN, Meaning.SPACING])
    if Meaning.AXIS not in said.values():
        found += [k for k in said if said[k] is Meaning.COUNTER]
        if any(said[k] is Meaning.UNKNOWN or is_named(table, k, ROW_NUMBER) for k in found):
            found = []
    return _settled(table, "x", found)


def _candidates(
    said: Meanings, wanted: Meaning, doubts: list[Meaning], but: int | None = None
) -> list[int]:
    """The columns of a meaning, and the doubtful ones that stand before the first of them."""
    named = [k for k in said if said[k] is wanted and k != but]
    end = min(named, default=np.inf)
    return [k for k in said if said[k] in doubts and k < end and k != but] + named


def _settled(table: Table, role: str, candidates: list[int], remedy: str = _CHOOSE) -> int:
    if len(candidates) != 1:
        raise _unsettled(table, role, remedy)
    return candidates[0]


def _unsettled(table: Table, role: str, remedy: str) -> ValueError:
    listed = described(table, range(table.width))
    cause = f"the names do not settle which column is {role}, of {listed}"
    return ValueError("; ".join(filter(None, [cause, table.odd_row(), remedy])))


def _first_word(table: Table, column: int) -> str:
    """A cell of a column that holds text, if any does."""
    return max(table.sampled(column), key=lambda cell: kind(cell) == "t")


def _chosen(table: Table, columns: Columns, counts: range, how_many: str) -> list[int]:
    """The columns that the user chose. Digits are a column's number, as on the command line."""
    wanted = list(columns) if np.iterable(columns) and not isinstance(columns, str) else []
    valid = all(isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in wanted)
    if len(wanted) not in counts or not valid:
        raise ValueError(f"columns must be {how_many} names or numbers from 1, not {columns!r}")
    every, chosen = range(table.width), []
    known = described(table, list(filter(table.name, every)))
    choice = f"choose from {known or f'the numbers 1 to {table.width}'}"
    for column in map(str, wanted):
        found = (
            [k for k in every if column.lstrip("0") == str(k + 1)]
            or [k for k in every if column in table.names(k)]
            or [k for k in every if comparable(column) in map(comparable, table.names(k))]
        )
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
    if table.counts_rows() and len(filled) > 1 and not table.name(0) and table.name(1):
        table.notices.append("Left out column 1, which has no name and seems to number the rows.")
        return filled[1:]
    return filled


def _account_for_nameless(table: Table, used: list[int], remedy: str) -> list[int]:
    """Unused numbers with no name may be σ, or mean that the rows were cut in the wrong places."""
    if table.headers or not (spare := [k for k in table.numeric if k > used[-1]]):
        return used
    number, line = table.rows[0], table.lines[table.rows[0]]
    whole = table.separator == "," and not any("." in table.lines[k] for k in table.rows[:SAMPLE])
    if whole and (seems_cut_in_two(table) or re.search(r"\d,\d+, \d", line)):
        raise ValueError(f"line {number}: in {quoted(line)} {CUT_AT_COMMAS}, or name each column")
    doubt = ", and no comma as a decimal mark" if whole else ""
    table.notices.append(
        f"The columns have no names, so only {len(used)} of the {len(used) + len(spare)} numbers "
        f"in rows like {quoted(line)} (line {number}) were read{doubt}; {remedy}."
    )
    return used


def _called(table: Table, column: int) -> str:
    return f"Column {column + 1}, {quoted(table.name(column))}"
