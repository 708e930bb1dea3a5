"""A file's content as a text table: workbooks and JCAMP-DX are converted, other formats refused."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable

from kr_cvx._io.jcamp import read_jcamp
from kr_cvx._io.text import BLOCK, FEWER, decode, quoted
from kr_cvx._util.errors import import_extra
from kr_cvx._util.limits import check_size

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_JCAMP = re.compile(r"(?i)##(XY ?(DATA|POINTS)|PEAK ?(TABLE|ASSIGNMENTS)|NTUPLES) *=")
# How the formats that are not read begin. Those in text hold numbers that would pass for a table.
_BINARY = {
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or NeXus file",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5": "a MATLAB file",
    b"SIMPLE  =": "a FITS file",
    b"WDF1": "a Renishaw WiRE file",
    b"\n\n\xfe\xfe": "a Bruker OPUS file",
    b"RAW1.0": "a Bruker RAW file",
    b"RAW4.0": "a Bruker RAW file",
    b"Spectral Data File": "an OMNIC file",
}
_TEXT = {
    r"\A\{\\rtf": "rich text",
    r"\A\s*<(\?xml|!DOCTYPE|html|xrdMeasurements|mzML)": "an XML or HTML file, such as XRDML",
    r'\A\s*(\{\s*"|\[\s*[\[{])': "a JSON file",
    r"\nBANK +\d+ +\d+ +\d+ +[A-Z]{3}(?!.*FXY)": "a GSAS file of packed counts",
    r"\nRawScan *\n": "a Philips UDF file",
    r"\n *_COUNTS *\n": "a Bruker UXD file of packed counts",
    r"(?s)\A(?!.*\n *_pd_).*\n *_atom_site_": "a crystal structure in CIF",
}


def as_text(data: bytearray) -> tuple[str, list[str]]:
    """The text of the table that a file holds, and notices about the parts that were left out."""
    if data.startswith((_ZIP, _OLD_WORKBOOK)):
        return _from_workbook(data)
    names = [name for start, name in _BINARY.items() if data.startswith(start)]
    text = "" if names else decode(data)
    names += [name for pattern, name in _TEXT.items() if re.search(pattern, text[:BLOCK])]
    if names:
        raise ValueError(f"it is {names[0]}, which is not read; save the data as CSV")
    return _from_jcamp(text) if _JCAMP.search(text, 0, BLOCK) else (text, [])


def tabulated(rows: Iterable[Iterable[object]]) -> str:
    """Rows of cells as text with tabs, one line a row."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([" ".join(str(cell).split()) for cell in row] for row in rows)
    return text.getvalue()


def _from_workbook(data: bytearray) -> tuple[str, list[str]]:
    """The sheet with the most numbers."""
    calamine = import_extra("python_calamine", "formats", "Reading a workbook")
    try:
        if data.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                size = sum(part.file_size for part in archive.infolist())
            check_size("array_bytes", size, "it", FEWER)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(
                skip_empty_area=False
            )
            for name in book.sheet_names
        }
    except (zipfile.BadZipFile, calamine.CalamineError):
        cause = "it is a workbook that is damaged or locked, or another kind of archive"
        raise ValueError(f"{cause}; save the data as CSV") from None
    counts = {}
    for name, rows in sheets.items():
        # With its point, 900.0 shows that 1.200 beside it is no thousand.
        rows[:] = [[float(cell) if type(cell) is int else cell for cell in row] for row in rows]
        counts[name] = sum(type(cell) is float for row in rows for cell in row)
    name = max(sheets, key=lambda name: (counts[name], len(sheets[name])))
    others = ", ".join(quoted(other) for other in sheets if counts[other] and other != name)
    notice = f"Read the sheet {quoted(name)}, and not {others}; save another as CSV to read it."
    return tabulated(sheets[name]), [notice] if others else []


def _from_jcamp(text: str) -> tuple[str, list[str]]:
    names, values, notices = read_jcamp(text)
    return tabulated([names, *values.tolist()]), notices
