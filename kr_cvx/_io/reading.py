"""Spectra, line lists and measures from text files. See docs/reference/files.md."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._io.cells import WHITESPACE, is_number, quoted
from kr_cvx._io.columns import (
    Columns,
    as_columns,
    chosen_columns,
    line_columns,
    measure_columns,
    spectrum_columns,
)
from kr_cvx._io.separator import seems_cut_in_two
from kr_cvx._io.table import Table
from kr_cvx._io.text import FEWER, PathLike, as_path, lines_of
from kr_cvx._util.arrays import Array, frozen
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.text import printable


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
    file = as_path(path)
    wanted = None if columns is None else as_columns(columns)
    with _reading(file, columns=3) as lines:
        table = Table(lines)
        chosen = spectrum_columns(table, file) if wanted is None else chosen_columns(table, wanted)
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
    with _reading(file, columns=2) as lines:
        table = _one_or_two_columns(lines)
        values, rows = table.take(line_columns(table))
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
    with _reading(file, columns=math.inf) as lines:
        table = Table(lines)
        values, _ = table.take(measure_columns(table))
    _announce(table, file)
    return Measure(values[:-1].T, values[-1])


@contextmanager
def _reading(file: Path, columns: float) -> Iterator[list[str]]:
    """A file's lines. Its name is put before any complaint about their content."""
    with memory_guard(str(file), FEWER):
        lines = lines_of(file, columns)
        try:
            yield lines
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None


def _announce(table: Table, file: Path) -> tuple[str, ...]:
    notices = tuple(f"{file.name}: {notice}" for notice in table.notices)
    for notice in notices:
        warnings.warn(notice, FileWarning, stacklevel=3)
    return notices


def _with_usable_sigma(table: Table, values: Array, rows: Array) -> Array:
    sigma = values[2]
    if (sigma < 0).any():
        raise ValueError(
            f"line {rows[sigma < 0][0]}: sigma is negative; correct it, or choose only two columns"
        )
    if not sigma.any():
        table.notices.append("sigma is zero in every row, so it is unused.")
        return values[:2]
    if not sigma.all():
        table.leave_out(rows[sigma == 0].tolist(), "sigma = 0, which would have infinite weight")
    return values[:, sigma > 0]


def _one_or_two_columns(lines: list[str]) -> Table:
    """A line list's table, in which 620,9 or 1 001.4 could be one number or two."""
    table = Table(lines)
    separator, rows = table.separator, [(number, line.strip()) for number, line in table.rows()]
    parted = [(number, line) for number, line in rows if separator in line]
    named = any(len(names) > 1 for names in table.headers)
    if separator not in (",", WHITESPACE) or named or not parted:
        return table
    if not all(is_number(line) for _, line in rows):
        return table
    decimal = separator == "," and not any("." in line for _, line in rows)
    if not (decimal or len(parted) < len(rows) or seems_cut_in_two(table.first_rows())):
        return table
    (number, example), single = parted[0], Table(lines, ";")
    name = [*single.names(0), ""][0]
    if not name or "," in name:
        mark = "a decimal comma" if decimal else "a thousands separator"
        raise ValueError(
            f"line {number}: {quoted(example)} may be a position with {mark}, or a position and an "
            f"intensity; add a header line: `position`, or `position{separator}intensity`"
        )
    single.notices.append(
        f"Read {quoted(example)} (line {number}) as one position, since the header has one name."
    )
    return single
