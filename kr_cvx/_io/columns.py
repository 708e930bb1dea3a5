"""Which columns of a table hold what, from the user's choice or from what their names mean."""

import numbers
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kr_cvx._io.table import CUT_AT_COMMAS, SAMPLE, Table
from kr_cvx._io.text import kind, quoted

Columns = Sequence[str | int]

_COUNTER = r"id|index|no\.?|number"
_WEIGHT = r"mass(es)?|weights?"
_SIGMA_WORD = (
    r"sig|[yi]?sigmas?[yi]?|sig[yi]|σ[yi]?|su|esds?|sd|std(d?ev|err)?|deviation|[yi]?err(ors?)?|unc"
    r"|uncertaint(y|ies)"
)
# What a name means: the first entry that fits the whole of it, or else any word, without its unit.
_WHOLE_NAMES = {
    "counter": rf"{_COUNTER}|#|n|point|pixels?|channel",
    "miller": r"[hkl]",
    "label": r"h ?k ?l|labels?|names?|elements?|species|ion|assignments?|phase|transition",
    "error": r"e|[dδse]y|[dδ]i|s\.u\.?|(e\.)?s\.d\.?",
    "position": r"(peak |line )?(pos(ition)?|cent(re|er))s?",
    "spacing": r"d|d.?(spacing|value|hkl)",
    "signal": r"i|i/i(0|o|max)|[iy].?obs",
    "axis": r"x|q|m/z|2 ?th?",
    "data": r"y|mass|weight",
}
_WORDS = {
    "error": _SIGMA_WORD,
    "data": r"subtracted|corrected",
    "model": r"[iy]?calc(ulated)?|ritz|fit(ted)?|model",
    "aside": r"dark|ref(erence)?|background|bkg|baseline|residuals?|diff(erence)?|fwhm|width|eta"
    r"|mult(iplicity)?|status|notes?|flags?",
    "signal": r"counts?|cps|int(ens(ity|ities)?)?|abs(orbance)?|transmi(ttance|ssion)|reflectance"
    r"|flux|area|height|amplitude|strength",
    "axis": r"angle|(two)?theta|θ|tth|wave(length|number)?s?|wl|lambda|λ|shift|energy"
    r"|freq(uency)?|time|tof|ppm",
    "sample": r"signal|sample|data|spectrum",
}
_NO_X = ("signal", "error", "miller", "label")
# The meanings that suit y, the best first. "" is a name that says nothing known, or none.
_Y = ("signal", "data", "sample", "", "model", "aside", "axis", "position", "counter", "error")
_SIGNALS = _Y[: _Y.index("") + 1]


class LineColumns(NamedTuple):
    """A line list's columns: the position and perhaps the intensity, and the parts of a label."""

    values: list[int]
    labels: list[int]


def meaning(table: Table, column: int) -> str:
    """What a column's name says that it holds, as a key of `_WHOLE_NAMES` or `_WORDS`, or ""."""
    name = _without_unit(table.name(column))
    whole = (key for key, form in _WHOLE_NAMES.items() if re.fullmatch(form, _comparable(name)))
    words = (key for key, form in _WORDS.items() if _has_word(name, form))
    return next(whole, "") or next(words, "")


def spectrum_columns(table: Table, columns: Columns | None, has_sigma: bool) -> list[int]:
    """x, y, and σ if the header says so, or the suffix does by `has_sigma`."""
    if columns is not None:
        return _chosen(table, columns, range(2, 4), "2 or 3")
    x, *rest = _with_x_first(table, remedy := "choose the columns by name or number")
    y = rest[0]
    if table.headers:
        varied = [k for k in rest if len(set(table.sampled(k))) > 1]
        y, *rivals = _best(table, varied, _SIGNALS) or _best(table, rest, _Y) or [y]
        rivals += [k for k in rest if meaning(table, k) in ("signal", "data")]
        _note_rivals(table, "y", y, rivals)
    if has_sigma or _is_sigma(table, y + 1, table.name(x)):
        if y + 1 in table.numeric:
            return [x, y, y + 1]
        table.notices.append(f"Column {y + 2} should hold sigma, but has no numbers.")
    others = [k for k in rest if k != y and k in table.numeric]
    if errors := [k for k in others if _is_sigma(table, k, table.name(x))]:
        if len(others) == 1 and errors[0] != x + 1:  # After x it could be the error of x.
            return [x, y, *errors]
        table.notices.append(
            f"{_called(table, errors[0])}, does not follow y, and was not read as sigma; {remedy}."
        )
    return _account_for_nameless(table, [x, y], remedy)


def series_columns(table: Table, columns: Columns | None, has_sigma: bool) -> list[list[int]]:
    """x, y and perhaps σ for each spectrum. A further x serves the columns that follow it."""
    if columns is not None:
        x, *rest = _chosen(table, columns, range(2, table.width + 1), "2 or more")
    elif has_sigma:
        return [spectrum_columns(table, None, has_sigma)]
    else:
        x, *rest = _with_x_first(table, "choose the columns by name or number")
        kept = (*_SIGNALS, "error")
        rest = [k for k in rest if meaning(table, k) in kept or table.name(k) == table.name(x)]
    spectra: list[list[int]] = []
    for k in rest:
        if table.name(x) and table.name(k) == table.name(x):
            x = k
        elif spectra and len(spectra[-1]) == 2 and _is_sigma(table, k, table.name(x)):
            spectra[-1].append(k)
        elif columns is not None or (k in table.numeric and meaning(table, k) != "error"):
            spectra.append([x, k])
    return spectra or [spectrum_columns(table, None, has_sigma)]


def line_columns(table: Table, columns: Columns | None, marked: set[int]) -> LineColumns:
    """A line list's columns. Those in `marked` have letters after numbers, as 120h or 2p has."""
    worded = {k for k in range(table.width) if k in marked or k not in table.numeric}
    labels = [
        k
        for k in range(table.width)
        if meaning(table, k) in ("label", "miller") or (k in worded and not meaning(table, k))
    ]
    if columns is not None:
        position, *rest = _chosen(table, columns, range(1, table.width + 1), "1 or more")
        labels = [k for k in rest if k in labels or k not in table.numeric]
        if len(values := [position, *(k for k in rest if k not in labels)]) > 2:
            raise ValueError("columns has three of numbers; give a position and an intensity")
        return LineColumns(values, labels)
    labels = [k for k in labels if any(table.sampled(k))]
    leading = [k for k in labels if not re.match(r"[\d+-]", _first_word(table, k))]
    position, *rest = _with_x_first(table, "choose the columns", alone=True, skip=leading)
    labels = [k for k in labels if k != position]
    labels = [k for k in labels if meaning(table, k)] or labels
    rest = [k for k in rest if k not in labels]
    found = _best(table, [k for k in rest if k > position or meaning(table, k)], _SIGNALS)
    if not found:
        for k in rest[:1]:
            reason = f"is called {quoted(table.name(k))}" * (k in table.numeric) or "has no numbers"
            table.notices.append(f"Column {k + 1} {reason}, so it gives no intensities.")
        return LineColumns([position], labels)
    if table.name(found[0]) and not meaning(table, found[0]):
        table.notices.append(f"{_called(table, found[0])}, was read as the intensity; check it.")
    if table.headers:
        _note_rivals(table, "the intensity", found[0], found[1:])
    remedy = "check that they are the position and the intensity"
    return LineColumns(_account_for_nameless(table, [position, found[0]], remedy), labels)


def measure_columns(table: Table) -> list[int]:
    """The coordinates and the weight: every column of numbers that is no counter."""
    filled, remedy = _filled_columns(table), "give the coordinates, then the weight"
    labels = [k for k in filled if k not in table.numeric or _is_named(table, k, _COUNTER)]
    table.notices += [f"Left out column {k + 1}, which holds labels." for k in labels]
    if len(chosen := sorted(set(filled) - set(labels))) < 2:
        raise ValueError(f"it has too few columns of numbers; {remedy}")
    named = range(max(map(len, table.headers), default=0))
    weights = [k for k in named if _is_named(table, k, _WEIGHT)]
    if weights and chosen[-1] not in weights:
        fault = "is not the last column of numbers" if weights[0] in chosen else "has no numbers"
        raise ValueError(f"{_called(table, weights[0])}, {fault}; {remedy}")
    axes = [_comparable(name) for name in map(table.name, chosen[:-1]) if name]
    if set(axes) <= set("xyz") and axes != sorted(axes):
        table.notices.append(f"The coordinates were read in the file's order: {', '.join(axes)}.")
    if _is_named(table, chosen[-1], "[yz]|lat(itude)?|lon(gitude)?|col(umn)?"):
        name = quoted(table.name(chosen[-1]))
        table.notices.append(f"The last column, {name}, was read as the weight, not a coordinate.")
    return chosen


def seems_cut_in_two(table: Table) -> bool:
    """Whether numbers were cut at a mark: first pieces then repeat, and others may start with 0."""
    rows = list(map(table.cells, table.rows[:SAMPLE]))
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    return padded or len({row[0] for row in rows}) < len(rows)


def described(table: Table, columns: Sequence[int]) -> str:
    """Columns by number and name, for a message."""
    names = (f"{k + 1} {quoted(table.name(k))}" if table.name(k) else f"{k + 1}" for k in columns)
    return f"{', '.join(names):.600}"


def _with_x_first(
    table: Table, remedy: str, alone: bool = False, skip: Sequence[int] = ()
) -> list[int]:
    """The columns that hold anything, led by x: the first, unless the names point to another.

    `alone` says that x needs no y beside it, and `skip` lists labels that may precede it.
    """
    filled = _filled_columns(table)
    filled = [k for k in filled if k not in skip or k in table.numeric] or filled
    first = filled[0]
    # An empty column with a name is data that went missing, not spacing.
    filled = sorted({*filled, *filter(table.name, range(first, filled[-1]))})
    if len(filled) == 1 and not alone:
        raise ValueError("it has one column of numbers, but a spectrum needs x and y")
    named = _best(table, filled, ("position", "axis"))
    if first in table.numeric and meaning(table, first) in ("", "spacing"):
        # The first column yields only to an axis that stands before the signal.
        signals = [k for k in filled[1:] if meaning(table, k) in _SIGNALS]
        end = min(signals, default=table.width if alone else filled[-1])
        named = [*(k for k in named if k < end), first, *(k for k in named if k > end)]
    elif not named:
        named = [_unnamed_x(table, filled, remedy, alone)]
    x, *rivals = named + [k for k in filled if alone and meaning(table, k) == "model"]
    rivals = [k for k in rivals if table.name(k) != table.name(x)]
    _note_rivals(table, "the position" if alone else "x", x, rivals)
    return [x, *(k for k in filled if k != x)]


def _unnamed_x(table: Table, filled: list[int], remedy: str, alone: bool) -> int:
    """The first column, if it can pass for x although its name does not say so."""
    first, said = filled[0], meaning(table, filled[0])
    if first not in table.numeric:
        example = quoted(_first_word(table, first))
        raise ValueError(f"column {first + 1} holds text, such as {example}; {remedy}")
    if said in _NO_X or (alone and filled[1:] and _is_named(table, first, _COUNTER)):
        name, fault = quoted(table.name(first)), "holds no positions" if alone else "is not x"
        raise ValueError(f"column {first + 1} is called {name}, so it {fault}; {remedy}")
    if said == "counter" and filled[2:] and meaning(table, filled[1]) == "":
        table.notices.append(f"{_called(table, first)}, was read as x; check that it is.")
    return first


def _best(table: Table, columns: Sequence[int], meanings: Sequence[str]) -> list[int]:
    """The columns of numbers whose meaning comes earliest in `meanings`."""
    found = {k: meaning(table, k) for k in sorted(set(columns) & set(table.numeric))}
    best = next((each for each in meanings if each in found.values()), None)
    return [k for k in found if found[k] == best]


def _note_rivals(table: Table, role: str, taken: int, rivals: Sequence[int]) -> None:
    if rivals := sorted(set(rivals) - {taken}):
        table.notices.append(
            f"Took column {described(table, [taken])} as {role}, though it could also be column "
            f"{described(table, rivals)}; choose the columns to read another."
        )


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
            or [k for k in every if _comparable(column) in map(_comparable, table.names(k))]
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


def _comparable(name: str) -> str:
    """A name without the differences of case and spacing that people overlook."""
    return " ".join(name.casefold().replace("_", " ").split())


def _without_unit(name: str) -> str:
    return re.split(r"[(\[]", name)[0]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


def _is_named(table: Table, column: int, pattern: str) -> bool:
    return any(re.fullmatch(pattern, _comparable(_without_unit(n))) for n in table.names(column))


def _is_sigma(table: Table, column: int, x_name: str = "") -> bool:
    """Whether a column's name says that it holds the standard error of y, and not that of x."""
    of_x = _words(_without_unit(x_name).partition("/")[0])
    for name in table.names(column):
        letters = re.sub(r"[\W_]", "", _without_unit(name).casefold())
        error = _has_word(name, _SIGMA_WORD) or re.fullmatch(r"e|[dδse]y|[dδ]i|su|e?sd", letters)
        other = _has_word(name, r"x|rel|relative|percent|%|squared|variance|flag|code")
        if error and not other and not (of_x and of_x < _words(name)):
            return True
    return False
