"""Spectra, line lists and measures from files. See docs/fit-and-track/files.md."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._io.columns import (
    Columns,
    described,
    line_columns,
    measure_columns,
    seems_cut_in_two,
    series_columns,
    spectrum_columns,
)
from kr_cvx._io.formats import as_text, tabulated
from kr_cvx._io.table import HEADER_REACH, MANY, Table
from kr_cvx._io.text import (
    FEWER,
    PathLike,
    TextLines,
    as_path,
    kind,
    quoted,
    read_bytes,
    split_row,
    to_float,
)
from kr_cvx._util.arrays import Array, Indices, frozen
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.text import escaped, printable

# A cell's number, and the sign after it by which atlases mark a line as hazy, wide, blended and so
# on, or the uncertainty of its last digits.
_MARK = r"(bl|hfs|[a-df-jlpq-x])[*?]?|[*?:+]|\(\d+\)"
_MARKED = re.compile(rf'(?<![^\s,;|"])(\d[\d.]*)({_MARK})(?![^\s,;|"])')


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
    taken : str
        A sentence that says which columns were read.
    plain : bool
        Whether there was no choice to make: the first of two columns is x.
    """

    x: Array
    y: Array
    sigma: Array | None
    x_label: str
    y_label: str
    notices: tuple[str, ...]
    taken: str
    plain: bool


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
    taken : str
        A sentence that says which columns were read.
    labels : tuple of str, or None
        Each line's name, such as its element or its Miller indices.
    plain : bool
        Whether there was no choice to make: positions, then intensities, and nothing else.
    """

    positions: Array
    intensities: Array | None
    notices: tuple[str, ...]
    taken: str
    labels: tuple[str, ...] | None
    plain: bool


def read_spectrum(path: PathLike, columns: Columns | None = None) -> Spectrum:
    """Read x, y and perhaps σ from a table, a workbook or JCAMP-DX.

    Each notice is also a `FileWarning`.

    Parameters
    ----------
    path : str or path
    columns : sequence of 2 or 3 names or numbers from 1, optional
        By default two columns are x and then y, and among more the names decide. The
        column after y is σ only if its name or the suffix ``.xye`` says so.

    Notes
    -----
    The result has `x`, `y`, `sigma` (or None), `x_label`, `y_label`, `notices`, and `taken`, a
    sentence that says which columns were read. It is sorted by x. What follows also holds for
    `read_lines`, `read_measure` and the commands.

    **Columns.** Two columns are x and then y, unless their names plainly say the reverse. Without
    names, the first two are read. Of more named columns, x and y are read only if the names settle
    them: one column is named for the role, and none of unknown meaning stands before it, or only
    two are left beside σ and those passed over. Otherwise the error lists the columns.

    - x or position: position, x, 2theta, angle, wavelength, shift, energy, E, m/z; or else a lone
      pixel, channel or d-spacing.
    - y or intensity: y, counts, intensity, I, signal, absorbance, area, height, mass.
    - σ: sigma, σ, su, esd, std, error, uncertainty, dy; not x_err or error %.
    - Label: label, element, ion, assignment, hkl, or h, k and l together; else any text.
    - Passed over: dark, reference, background, calculated, fwhm.

    **Formats.** A file's content decides its format, not its suffix.

    - Text tables, in the forms below.
    - Spectra in rows. A first row of at least 10 numbers that only rise or only fall is x, and each
      row below it a spectrum. If the first column is such an axis too, the longer one is x.
    - Workbooks (.xlsx, .xls, .ods; extra ``formats``): the sheet with the most numbers, by
      python-calamine.
    - JCAMP-DX: the first block of XYDATA or XYPOINTS, or else of PEAK TABLE. One
      that fails its own checks is refused.

    XML, JSON, HDF5, FITS, CIF structures, GSAS's packed counts and the binary formats of Bruker,
    Renishaw and OMNIC are refused by name; export them as CSV.

    **Forms that read alike.**

    - Separators: comma, semicolon, tab, bar or spaces; quoted cells, also as ``="1.5"``; a
      separator at the end of a row.
    - Numbers: decimal point or comma; thousands separators; exponents with e or D; a true minus
      sign.
    - Above and below: titles, settings, up to three rows of names and units, and trailers.
    - Comments: lines that start with ``#``, ``%``, ``!`` or ``//``; ``#`` or ``//`` after a row's
      numbers.
    - Blank rows, and blank cells in columns that are not read.
    - Encodings: UTF-8, UTF-16 and UTF-32 with a byte-order mark; UTF-8, Windows-1252 and
      Latin-1 without.
    - Line ends of LF, CRLF or CR, and rows in ascending or descending order.

    **Notices.**

    - A row is left out if a cell that is read is blank or marks a gap (``NaN``, ``inf``, ``n/a``,
      ``-``, ``#DIV/0!``), or if its σ is zero. So is a last row called total, sum, mean or average.
      Where σ is √N, a count of 0 stays, with the σ of one count.
    - A line just above or below the table that may be a damaged row is left out. One of plain words
      is taken for a title or trailer, without a notice.
    - The row and column numbers that pandas and R write are left out.
    - Columns of numbers go unread in a file with no header.
    - A column named like σ goes unread, since it does not follow y and could belong to another
      column.
    - x both rises and falls, as when a file holds two scans.
    - A number like ``1,234`` is read by the decimal mark of the other numbers. If none tells, the
      comma is a decimal mark. It is an error in a comma-separated file, and where other numbers
      look like ``1.200``.

    **Errors,** with their remedies.

    - Text in a column of numbers, or between rows. Correct it, or start the line with ``#``. Keep
      one table in a file.
    - A row with more or fewer values than the rest. Mark gaps with ``NaN``.
    - Both decimal marks; commas as both mark and separator; ``1.200`` beside ``900`` with
      semicolons or tabs. Save with decimal points and no thousands separators.
    - Names that do not settle x and y. Choose the columns.
    - A negative σ or intensity. Correct it.
    - An archive or another binary file. Save it as CSV.
    - A file above the limit ``file_bytes``, or the free memory. Keep the rows and columns that you
      need, or see `limits`.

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
    with _reading(path) as (lines, notices), _upright(Table(lines), notices) as table:
        chosen = spectrum_columns(table, columns, _has_sigma(path))
        spectrum = _spectrum(table, chosen, path)
    _announce(spectrum.notices)
    return spectrum


def read_spectra(path: PathLike, columns: Columns | None = None) -> list[Spectrum]:
    """Read every spectrum of a file. `columns` chooses x, and then each y with its σ, if any."""
    with _reading(path) as (lines, notices), _upright(Table(lines), notices) as table:
        every = series_columns(table, columns, _has_sigma(path))
        shared, spectra = table.notices, []
        for chosen in every:
            table.notices = shared.copy()
            spectra.append(_spectrum(table, chosen, path))
    _announce(list(dict.fromkeys(notice for each in spectra for notice in each.notices)))
    return spectra


def read_lines(path: PathLike, columns: Columns | None = None) -> LineList:
    """Read a line list: positions, and perhaps intensities and labels.

    Each notice is also a `FileWarning`.

    Parameters
    ----------
    path : str or path
    columns : sequence of names or numbers from 1, optional
        The position, and then any of the intensity and the labels. By default the columns' names
        decide. Without names, the first two columns of numbers are the position and the intensity.

    Notes
    -----
    The result has `positions`, `intensities` and `labels` (or None), `taken` and `notices`, sorted
    by position. See `read_spectrum` for the forms of a file.

    A mark after a number is left out, with a notice: ``120h``, ``400*``, ``25.304(2)``. Rows like
    ``620,9``, which may be one number or two, are an error without a header. The table that
    ``kr-cvx fit --csv`` writes reads as a list of the fitted positions and masses, without their
    errors.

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
    with _reading(path) as (written, notices):
        table = _one_or_two_columns(Table(TextLines(_MARKED.sub(r"\1", written.text[2:-1]))))
        table.notices[:0] = notices
        marks = _marks(table, written)
        chosen, named = line_columns(table, columns, set(marks))
        values, lines = table.take(chosen)
        for line, cell in (marks[k] for k in chosen if k in marks):
            table.notices.append(f"Left out marks as in {quoted(cell)} (line {line}).")
        for line in lines[(values[1:] < 0).any(axis=0)][:1]:
            raise ValueError(f"line {line}: the intensity is negative; correct or remove it")
        order = np.lexsort(values[::-1])
        positions, *intensities = frozen(values.take(order, axis=1))
        rows = (dict(enumerate(split_row(written[k], table.separator))) for k in lines[order])
        labels = (" ".join(row.get(k, "") for k in named).strip() for row in rows)
        roles = dict(zip(["positions", "intensities"], ([k] for k in chosen), strict=False))
        found = LineList(
            positions,
            intensities[0] if intensities else None,
            _notices(table, path),
            _taken(table, path, roles | {"labels": named}),
            tuple(labels) if named else None,
            chosen == [*range(table.width)],
        )
    _announce(found.notices)
    return found


def read_measure(path: PathLike) -> Measure:
    """Read a measure: a row for each point, with its coordinates and its weight.

    Rows and columns that are left out give a `FileWarning`.

    Notes
    -----
    The weight is the last column if there are no names. Otherwise it is the one named weight or
    mass, or the only one beside coordinates such as x, y and z. Columns of text, or named id,
    index, no or number, are left out. Coordinates named x, y and z are put in that order. See
    `read_spectrum` for the forms of a file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "points.csv")
    ...     _ = path.write_text("x,y,mass\\n0,1,2.5\\n")
    ...     read_measure(path)
    Measure(points=[[0., 1.]], weights=[2.5])
    """
    with _reading(path) as (lines, notices):
        table = Table(lines)
        table.notices[:0] = notices
        values, _ = table.take(measure_columns(table))
    _announce(_notices(table, path))
    return Measure(values[:-1].T, values[-1])


@contextmanager
def _reading(path: PathLike) -> Iterator[tuple[TextLines, list[str]]]:
    """A file's lines and first notices. Its name is put before any complaint about its content."""
    content = [read_bytes(file := as_path(path))]  # To be freed as soon as it is decoded.
    with memory_guard(str(file), FEWER):
        try:
            text, notices = as_text(content.pop())
            lines = TextLines(text)
            del text
            yield lines, notices
        except ValueError as error:
            cause = str(error)
            joined = cause.removeprefix("it") if cause.startswith("it is ") else f": {cause}"
            raise type(error)(escaped(f"{file}{joined}")) from None


@contextmanager
def _upright(table: Table, notices: list[str]) -> Iterator[Table]:
    """The table with a spectrum in each column. It is turned if an axis runs along its top."""
    table.notices[:0] = notices
    above = range(max(table.rows[0] - HEADER_REACH, 0), table.rows[0])
    axes = (k for k in [*reversed(above), table.rows[0]] if table.lines.has_digits[k])
    for top in axes if table.width >= MANY else ():
        cells = table.cells(top)[: table.width]
        start = next((k for k, cell in enumerate(cells) if kind(cell) == "n"), 0)
        if len(cells) < table.width or len(cells) - start < MANY or not _is_axis(cells[start:]):
            continue
        body = table.rows[table.rows > top]
        first = table.sampled(0)[int(top == table.rows[0]) :]
        either = len(body) > 2 and _is_axis(first)
        if not len(body) or (either and len(body) >= len(cells)):
            break
        rows = [[*table.cells(k), *[""] * len(cells)][: len(cells)] for k in [top, *body]]
        names = [" ".join(row[:start]).strip() for row in rows]
        names = [f"row {name}" if kind(name) == "n" else name for name in names]
        header = [[names[0] or "x", *names[1:]]] if any(names) else []
        text = tabulated([*header, *list(zip(*rows, strict=True))[start:]])
        try:
            turned = Table(TextLines(text), "\t")
            turned.notices[:0], turned.turned = notices, True
            if table.lines.has_digits[body[-1] + 1 :].any():
                turned.notices.append(f"Left out what follows the file's line {body[-1]}.")
            if either:
                turned.notices.append("Each row was read as a spectrum; check that x is the first.")
            yield turned
        except ValueError as error:
            raise type(error)(f"with its rows and columns exchanged, {error}") from None
        return
    yield table


def _is_axis(cells: Sequence[str]) -> bool:
    """Whether some cells hold numbers that only rise, or only fall."""
    if any(kind(cell) != "n" for cell in cells):
        return False
    mark = "." if any(re.search(r"\.\d*$|\.\d*[eEdD]", cell) for cell in cells) else ","
    steps = np.diff([to_float(cell, mark) for cell in cells])
    return bool((steps > 0).all() or (steps < 0).all())


def _has_sigma(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".xye"


def _spectrum(table: Table, chosen: list[int], path: PathLike) -> Spectrum:
    values = _with_usable_sigma(table, *table.take(chosen))
    if (values[0, 1:] > values[0, :-1]).any() and (values[0, 1:] < values[0, :-1]).any():
        table.notices.append(
            f"Column {chosen[0] + 1} both rises and falls, so the rows were sorted by it; "
            "check that it is x, and that the file holds one scan."
        )
    x, y, *sigma = _sorted(values)
    labels = table.name(chosen[0]) or "x", table.name(chosen[1]) or "y"
    roles = dict(zip(["x", "y", "sigma"], ([k] for k in chosen[: len(values)]), strict=False))
    taken = _taken(table, path, roles)
    notices, plain = _notices(table, path), chosen == [0, 1] and table.width == 2
    return Spectrum(x, y, sigma[0] if sigma else None, *labels, notices, taken, plain)


def _marks(table: Table, written: TextLines) -> dict[int, tuple[int, str]]:
    """For each column from whose numbers marks were taken, the first such line and cell."""
    marks: dict[int, tuple[int, str]] = {}
    for line in table.rows.tolist() if written.text != table.lines.text else ():
        pairs = zip(split_row(written[line], table.separator), table.cells(line), strict=False)
        marks = {k: (line, cell) for k, (cell, bare) in enumerate(pairs) if cell != bare} | marks
    return marks


def _taken(table: Table, path: PathLike, roles: dict[str, list[int]]) -> str:
    way = "row" if table.turned else "column"
    parts = (f"{role} from {way} {described(table, at)}" for role, at in roles.items() if at)
    return printable(f"{Path(path).name}: {'; '.join(parts)}.")


def _notices(table: Table, path: PathLike) -> tuple[str, ...]:
    turned = " (rows and columns exchanged)" * table.turned
    return tuple(escaped(f"{Path(path).name}{turned}: {notice}") for notice in table.notices)


def _announce(notices: Sequence[str]) -> None:
    for notice in notices:
        warnings.warn(notice, FileWarning, stacklevel=3)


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
    if ((values[1] == 1) & (sigma == 1)).any():
        # Then σ is √N, and a count of 0 is a measurement. Without those the rest would be too high.
        sigma[(values[1] == 0) & (sigma == 0)] = 1
    table.leave_out(lines[sigma == 0], "sigma = 0, which would have infinite weight")
    return values.compress(sigma > 0, axis=1)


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
    if not parted or not (decimal or len(parted) < len(table.rows) or seems_cut_in_two(table)):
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
