"""Spectra, line lists and measures from text files. See docs/reference/files.md."""

import numbers
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._io.table import SAMPLE, Table
from kr_cvx._io.text import FEWER, Lines, PathLike, as_path, decode, kind, quoted, read_bytes
from kr_cvx._util.arrays import Array, Indices, frozen
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.text import printable

Columns = Sequence[str | int]

# What a column's name may say: the whole of it without its unit, or any one word.
_COUNTER = r"id|index|no\.?|number"
_NO_POSITION = rf"{_COUNTER}|h|hkl"
_WEIGHT = r"mass(es)?|weights?"
_SIGNAL_WORD = r"counts|cps|intensity|absorbance|sigma|σ|su|esd|err|error"
_SIGMA_WORD = (
    r"sig|[yi]?sigmas?[yi]?|sig[yi]|σ[yi]?|su|esds?|sd|std(d?ev|err)?|deviation|[yi]?err(ors?)?|unc"
    r"|uncertaint(y|ies)"
)


class FileWarning(UserWarning):
    """Rows of a file were left out, or something about it had to be assumed."""


class _Content:
    """What a file held, whose labels and name may be in any script."""

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return printable(f"{type(self).__name__}({parts})")


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(_Content):
    """What `read_spectrum` found.

    Attributes
    ----------
    x, y : ndarray, shape (m,)
        In ascending order of x.
    sigma : ndarray, shape (m,), or None
        The standard error of y, all positive.
    x_label, y_label : str
        From the header, or "x" and "y".
    notices : tuple of str
        Sentences about the rows left out and the assumptions made.
    """

    x: Array
    y: Array
    sigma: Array | None
    x_label: str
    y_label: str
    notices: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class LineList(_Content):
    """What `read_lines` found.

    Attributes
    ----------
    positions : ndarray, shape (n,)
        Ascending.
    intensities : ndarray, shape (n,), or None
    notices : tuple of str
        Sentences about the rows left out and the assumptions made.
    """

    positions: Array
    intensities: Array | None
    notices: tuple[str, ...]


def read_spectrum(path: PathLike, columns: Columns | None = None) -> Spectrum:
    """Read x, y and perhaps σ from a text file. Each notice is also a `FileWarning`.

    Parameters
    ----------
    path : str or path
    columns : sequence of 2 or 3 names or numbers from 1, optional
        By default the first two columns are x and y, and the third is σ only if its name or the
        suffix ``.xye`` says so.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "scan.csv")
    ...     _ = path.write_text("Sample A\\nangle;counts\\n20,5;7\\n20,0;9\\n")
    ...     spectrum = read_spectrum(path)
    >>> spectrum.x_label, spectrum.x, spectrum.y
    ('angle', array([20. , 20.5]), array([9., 7.]))
    """
    with _reading(path) as table:
        chosen = _spectrum_columns(table, path) if columns is None else _chosen(table, columns)
        values = _with_usable_sigma(table, *table.take(chosen))
        if (values[0, 1:] > values[0, :-1]).any() and (values[0, 1:] < values[0, :-1]).any():
            table.notices.append(
                f"Column {chosen[0] + 1} both rises and falls, so the rows were sorted by it; "
                "check that it is x, and that the file holds one scan."
            )
        x, y, *sigma = _sorted(values)
    labels = table.name(chosen[0]) or "x", table.name(chosen[1]) or "y"
    return Spectrum(x, y, sigma[0] if sigma else None, *labels, _announce(table, path))


def read_lines(path: PathLike) -> LineList:
    """Read a line list: positions in the first column, and intensities in the second, if any.

    Each notice is also a `FileWarning`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lines.txt")
    ...     _ = path.write_text("620.9 16\\n1001.4 100  # ring breathing\\n")
    ...     lines = read_lines(path)
    >>> lines.positions, lines.intensities
    (array([ 620.9, 1001.4]), array([ 16., 100.]))
    """
    with _reading(path) as table:
        table = _one_or_two_columns(table)
        values, lines = table.take(_line_columns(table))
        for line in lines[(values[1:] < 0).any(axis=0)][:1]:
            raise ValueError(f"line {line}: the intensity is negative; correct or remove it")
        positions, *intensities = _sorted(values)
    return LineList(positions, intensities[0] if intensities else None, _announce(table, path))


def read_measure(path: PathLike) -> Measure:
    """Read a measure: a row for each point, with its coordinates and then its weight.

    Rows and columns that are left out give a `FileWarning`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "points.csv")
    ...     _ = path.write_text("x,y,mass\\n0,1,2.5\\n")
    ...     read_measure(path)
    Measure(points=[[0., 1.]], weights=[2.5])
    """
    with _reading(path) as table:
        values, _ = table.take(_measure_columns(table))
    _announce(table, path)
    return Measure(values[:-1].T, values[-1])


@contextmanager
def _reading(path: PathLike) -> Iterator[Table]:
    """A file's table. The file's name is put before any complaint about its content."""
    content = [read_bytes(file := as_path(path))]  # To be freed as soon as it is decoded.
    with memory_guard(str(file), FEWER):
        try:
            yield Table(Lines(decode(content.pop())))
        except ValueError as error:
            cause = str(error)
            joined = cause.removeprefix("it") if cause.startswith("it is ") else f": {cause}"
            raise type(error)(f"{file}{joined}") from None


def _announce(table: Table, path: PathLike) -> tuple[str, ...]:
    notices = tuple(f"{Path(path).name}: {notice}" for notice in table.notices)
    for notice in notices:
        warnings.warn(notice, FileWarning, stacklevel=3)
    return notices


def _sorted(values: Array) -> Array:
    """Rows of values in the order of the first, and then of the others."""
    ascending = (values[0, 1:] > values[0, :-1]).all()
    return frozen(values if ascending else values.take(np.lexsort(values[::-1]), axis=1))


def _with_usable_sigma(table: Table, values: Array, lines: Indices) -> Array:
    """x, y and perhaps σ, without the rows whose σ is zero."""
    if values[2:].size == 0 or (sigma := values[2]).min() > 0:
        return values
    for line in lines[sigma < 0][:1]:
        raise ValueError(f"line {line}: sigma is negative; correct it, or choose only two columns")
    if not sigma.any():
        table.notices.append("sigma is zero in every row, so it is unused.")
        return values[:2]
    table.leave_out(lines[sigma == 0], "sigma = 0, which would have infinite weight")
    return values.compress(sigma > 0, axis=1)


def _chosen(table: Table, columns: Columns) -> list[int]:
    """The columns that the user chose. Digits are a column's number, as on the command line."""
    wanted = list(columns) if np.iterable(columns) and not isinstance(columns, str) else []
    valid = all(isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in wanted)
    if len(wanted) not in (2, 3) or not valid:
        raise ValueError(f"columns must be 2 or 3 names or numbers from 1, not {columns!r}")
    every, chosen = range(table.width), []
    known = ", ".join(f"{k + 1} {quoted(table.name(k))}" for k in every if table.name(k))
    choice = f"choose from {known or f'the numbers 1 to {table.width}':.600}"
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


def _spectrum_columns(table: Table, path: PathLike) -> list[int]:
    """x, y, and σ if the header or the suffix says so."""
    x, *rest = _leading_columns(table, "choose the columns by name or number")
    if not rest:
        raise ValueError("it has one column of numbers, but a spectrum needs x and y")
    if rest[1:] and _is_named(table, x, _NO_POSITION):
        table.notices.append(f"{_called(table, x)}, was read as x; check that it is.")
    y, third, *_ = *rest, rest[0] + 1
    if Path(path).suffix.lower() == ".xye" or _is_sigma(table, third, table.name(x)):
        if third in table.numeric:
            return [x, y, third]
        table.notices.append(f"Column {third + 1} should hold sigma, but has no numbers.")
    return _account_for_nameless(table, [x, y], "choose the columns to read others")


def _line_columns(table: Table) -> list[int]:
    """Positions, and intensities if the next column can hold them."""
    first, *rest = _leading_columns(table, remedy := "put the positions first")
    if rest and _is_named(table, first, _NO_POSITION):
        name = quoted(table.name(first))
        raise ValueError(f"column {first + 1} is called {name}, so it holds no positions; {remedy}")
    for second in rest[:1]:
        named = _is_named(table, second, "h|hkl|fwhm|width|d") or _is_sigma(table, second)
        if second in table.numeric and not named:
            remedy = "check that they are the position and the intensity"
            return _account_for_nameless(table, [first, second], remedy)
        reason = f"is called {quoted(table.name(second))}" if named else "has no numbers"
        table.notices.append(f"Column {second + 1} {reason}, so it gives no intensities.")
    return [first]


def _measure_columns(table: Table) -> list[int]:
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


def _filled_columns(table: Table) -> list[int]:
    """The columns that hold anything, except for the nameless row numbers that pandas writes."""
    filled = [k for k in range(table.width) if any(table.sampled(k))]
    if table.counts_rows() and len(filled) > 1 and not table.name(0) and table.name(1):
        table.notices.append("Left out column 1, which has no name and seems to number the rows.")
        return filled[1:]
    return filled


def _leading_columns(table: Table, remedy: str) -> list[int]:
    """The columns in their order, once the first has passed for positions."""
    first, *_ = filled = _filled_columns(table)
    if first not in table.numeric:
        example = max(table.sampled(first), key=lambda cell: kind(cell) == "t")
        raise ValueError(f"column {first + 1} holds text, such as {quoted(example)}; {remedy}")
    if _has_word(_without_unit(name := table.name(first)), _SIGNAL_WORD):
        raise ValueError(f"column {first + 1} is called {quoted(name)}, so it is not x; {remedy}")
    # An empty column with a name is data that went missing, not spacing.
    return sorted({*filled, *filter(table.name, range(first, filled[-1]))})


def _account_for_nameless(table: Table, used: list[int], remedy: str) -> list[int]:
    """Unused numbers with no name may be σ, or mean that the rows were cut in the wrong places."""
    if table.headers or not (spare := [k for k in table.numeric if k > used[-1]]):
        return used
    number, line = table.rows[0], table.lines[table.rows[0]]
    whole = table.separator == "," and not any("." in table.lines[k] for k in table.rows[:SAMPLE])
    if whole and (_seems_cut_in_two(table) or re.search(r"\d,\d+, \d", line)):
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


def _one_or_two_columns(table: Table) -> Table:
    """A line list's table, in which 620,9 or 1 001.4 could be one number or two."""
    separator, named = table.separator, any(len(names) > 1 for names in table.headers)
    if (
        separator not in ", "
        or named
        or any(kind(table.lines[k].strip()) != "n" for k in table.rows)
    ):
        return table
    parted = [k for k in table.rows if separator in table.lines[k].strip()]
    decimal = separator == "," and not any("." in table.lines[k] for k in table.rows)
    if not parted or not (decimal or len(parted) < len(table.rows) or _seems_cut_in_two(table)):
        return table
    single, number, example = Table(table.lines, ";"), parted[0], quoted(table.lines[parted[0]])
    if not single.name(0) or "," in single.name(0):
        mark = "a decimal comma" if decimal else "a thousands separator"
        raise ValueError(
            f"line {number}: {example} may be a position with {mark}, or a position and an "
            f"intensity; add a header line: `position`, or `position{separator}intensity`"
        )
    reason = "since the header has one name"
    single.notices.append(f"Read {example} (line {number}) as one position, {reason}.")
    return single


def _seems_cut_in_two(table: Table) -> bool:
    """Whether numbers were cut at a mark: first pieces then repeat, and others may start with 0."""
    rows = list(map(table.cells, table.rows[:SAMPLE]))
    padded = any(re.match(r"0\d", cell) for row in rows for cell in row[1:])
    return padded or len({row[0] for row in rows}) < len(rows)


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
