"""Spectra, line lists and measures from text files as people save them. See docs/files.md."""

import numbers
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kr_cvx._arrays import Array, frozen
from kr_cvx._io.cells import is_text, quoted
from kr_cvx._io.header import comparable, names_sigma, names_signal
from kr_cvx._io.table import Table
from kr_cvx._io.text import PathLike, as_path, lines_of
from kr_cvx._measure import Measure

Columns = Sequence[str | int]


class FileWarning(UserWarning):
    """Rows of a file were left out, or something about it had to be assumed."""


@dataclass(frozen=True, eq=False)
class Spectrum:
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


@dataclass(frozen=True, eq=False)
class LineList:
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
    file = as_path(path)
    wanted = None if columns is None else _as_columns(columns)
    lines = lines_of(file)
    with _naming(file):
        table = Table(lines)
        chosen = _spectrum_columns(table, file) if wanted is None else _find(table, wanted)
        values, rows = table.take(chosen)
        if len(chosen) == 3:
            values = _with_usable_sigma(table, values, np.array(rows))
    steps = np.sign(np.diff(values[0]))
    if (steps > 0).any() and (steps < 0).any():
        table.notices.append(
            f"Column {chosen[0] + 1} both rises and falls, so the rows were sorted by it; check "
            "that it is x, and that the file holds one scan."
        )
    x, y, *sigma = frozen(values[:, np.lexsort(values[::-1])].copy())
    x_label, y_label = ([*table.names(k), axis][0] for k, axis in zip(chosen, "xy", strict=False))
    return Spectrum(x, y, sigma[0] if sigma else None, x_label, y_label, _announce(table, file))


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
    file = as_path(path)
    lines = lines_of(file)
    with _naming(file):
        table = _one_or_two_columns(lines)
        chosen = _leading_columns(table, "put the positions first")[:2]
        if chosen[-1] not in table.numeric:
            table.notices.append(
                f"Column {chosen.pop() + 1} holds text, so it gives no intensities."
            )
        values, rows = table.take(chosen)
        for row in np.flatnonzero((values[1:] < 0).any(axis=0))[:1]:
            raise ValueError(f"line {rows[row]}: the intensity is negative; correct or remove it")
    positions, *intensities = frozen(values[:, np.lexsort(values[::-1])].copy())
    return LineList(positions, intensities[0] if intensities else None, _announce(table, file))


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
    file = as_path(path)
    lines = lines_of(file)
    with _naming(file):
        table = Table(lines)
        filled = _filled_columns(table)
        chosen = [k for k in filled if k in table.numeric]
        for k in sorted(set(filled) - set(chosen)):
            table.notices.append(f"Left out column {k + 1}, which holds text.")
        for k in range(max(filled) + 1, max(map(len, table.headers[:1]), default=0)):
            if table.headers[0][k]:
                raise ValueError(f"column {k + 1}, {quoted(table.headers[0][k])}, has no weights")
        if len(chosen) < 2:
            raise ValueError("it has one column of numbers; give the coordinates, then the weight")
        values, _ = table.take(chosen)
    _announce(table, file)
    return Measure(values[:-1].T, values[-1])


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    """Put the file's name before a complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def _announce(table: Table, file: Path) -> tuple[str, ...]:
    notices = tuple(f"{file.name}: {notice}" for notice in table.notices)
    for notice in notices:
        warnings.warn(notice, FileWarning, stacklevel=3)
    return notices


def _as_columns(columns: Columns) -> list[str | int]:
    wanted = list(columns) if np.iterable(columns) and not isinstance(columns, str) else []
    valid = all(isinstance(c, str | numbers.Integral) and not isinstance(c, bool) for c in wanted)
    if len(wanted) not in (2, 3) or not valid:
        raise ValueError(
            f"columns must be 2 or 3 names or numbers from 1, for x, y and σ, not {columns!r}"
        )
    return wanted


def _find(table: Table, wanted: Columns) -> list[int]:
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
    counts_rows = filled[0] == 0 and all(map(str.isdigit, table.sampled(0)))
    if counts_rows and len(filled) > 1 and not table.names(0) and table.names(1):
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
    return [k for k in range(first, filled[-1] + 1) if k in filled or table.names(k)]


def _spectrum_columns(table: Table, file: Path) -> list[int]:
    filled = _leading_columns(table, "choose the columns by name or number")
    if len(filled) < 2:
        raise ValueError("it has one column of numbers, but a spectrum needs x and y")
    third = filled[2] if len(filled) > 2 else filled[1] + 1
    x_name = [*table.names(filled[0]), ""][0]
    if file.suffix.lower() == ".xye" or any(names_sigma(n, x_name) for n in table.names(third)):
        if third in table.numeric:
            return [*filled[:2], third]
        table.notices.append(
            f"Column {third + 1} should hold σ but has no numbers, so it is unused."
        )
    return filled[:2]


def _with_usable_sigma(table: Table, values: Array, rows: Array) -> Array:
    sigma = values[2]
    if (sigma < 0).any():
        raise ValueError(
            f"line {rows[sigma < 0][0]}: σ is negative; correct it, or choose only two columns"
        )
    if not sigma.any():
        table.notices.append("σ is zero in every row, so it is unused.")
        return values[:2]
    if not sigma.all():
        table.leave_out(rows[sigma == 0].tolist(), "σ = 0, which would have infinite weight")
    return values[:, sigma > 0]


def _one_or_two_columns(lines: list[str]) -> Table:
    """A line list's table, in which 620,9 could be a position alone or one with an intensity."""
    table = Table(lines)
    pairs = all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for _, line in table.rows())
    if table.separator != "," or not pairs or any(len(names) > 1 for names in table.headers):
        return table
    number, example = next((number, line) for number, line in table.rows() if "," in line)
    single = Table(lines, ";")
    name = [*single.names(0), ""][0]
    if not name or "," in name:
        raise ValueError(
            f"line {number}: {quoted(example)} may be a position with a decimal comma, or a "
            "position and an intensity; add a header line: `position`, or `position,intensity`"
        )
    single.notices.append(
        f"Read {quoted(example)} (line {number}) as one position, since the header has one name."
    )
    return single
