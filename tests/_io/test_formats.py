"""Columns go by their names, and other layouts and formats give the plain table's numbers."""

import csv
import sys

import numpy as np
import openpyxl
import pytest

import kr_cvx as kr
from kr_cvx._cli import main
from kr_cvx._io.reading import read_spectra
from tests._io.test_reading import X, Y, columns_of, outcome

pytestmark = pytest.mark.filterwarnings("error::kr_cvx.FileWarning")

OTHER = [7.5 + k % 5 for k in range(12)]
POSITIONS, INTENSITIES = [253.652, 365.015, 576.96], [900, 35, 210]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def table(header, *columns, separator=","):
    rows = [header.split(",")] * bool(header) + list(zip(*columns, strict=True))
    return "\n".join(separator.join(map(str, row)) for row in rows)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("counts,angle", [Y, X]),
        ("index,x,y", [range(12), X, Y]),
        ("Pixel,Wavelength (nm),Dark counts,Sample", [range(12), X, OTHER, Y]),
        ("2theta,Ycalc,Yobs,Background", [X, OTHER, Y, OTHER]),
        ("stamp,energy,intensity", [["12:00:01"] * 12, X, Y]),
        ("field,time", [X, Y]),
        ("E (keV),Counts", [X, Y]),
        ("Counts,E (keV)", [Y, X]),
        ("mass,intensity", [X, Y]),
        ("angle,counts,temperature", [X, Y, OTHER]),
        ("channel,background,counts", [X, OTHER, Y]),
    ],
)
def test_a_spectrums_columns_go_by_what_their_names_mean(saved, header, columns):
    spectrum = kr.read_spectrum(saved(table(header, *columns)))
    assert columns_of(spectrum) == [X, Y]
    assert f"x from column {columns.index(X) + 1} " in spectrum.taken
    assert f"y from column {columns.index(Y) + 1} " in spectrum.taken


@pytest.mark.parametrize(
    "header",
    [
        "x,first,second",
        "x,counts,absorbance",
        "wavelength,Raman shift,counts",
        "run,angle,counts",
        "mz,share,mass",
        "nm,eV,PL",
        "index,a,b",
    ],
)
def test_where_several_columns_could_be_meant_the_file_is_refused_with_their_list(saved, header):
    path, names = saved(table(header, X, OTHER, Y)), header.split(",")
    with pytest.raises(ValueError, match="1 '{}', 2 '{}', 3 '{}'; choose".format(*names)):
        kr.read_spectrum(path)
    assert columns_of(kr.read_spectrum(path, names[::2])) == [X, Y]


@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
@pytest.mark.parametrize("names", [None, ("shift", "counts"), ("", "A")])
def test_a_spectrum_in_rows_reads_as_one_in_columns(saved, separator, names):
    rows = [X, Y] if names is None else [[names[0] or '""', *X], [names[1], *Y]]
    text = "\n".join(separator.join(map(str, row)) for row in rows)
    spectrum = kr.read_spectrum(saved(text.replace(".", ",") if separator == ";" else text))
    assert columns_of(spectrum) == [X, Y]
    assert "x from row 1" in spectrum.taken


def test_every_spectrum_of_a_file_is_read(saved):
    in_rows = [["T", *X], [300, *Y], [310, *OTHER]]
    for text in (
        table("x,cold,dark,warm", X, Y, Y, OTHER),
        table("nm,Abs,nm,Abs", X, Y, X, OTHER),
        table("", X, Y, OTHER),
        "\n".join(",".join(map(str, row)) for row in in_rows),
    ):
        assert list(map(columns_of, read_spectra(saved(text)))) == [[X, Y], [X, OTHER]]
    path = saved(table("x,a,sigma,b", X, Y, OTHER, OTHER))
    assert list(map(columns_of, read_spectra(path))) == [[X, Y, OTHER], [X, OTHER]]
    assert [each.y_label for each in read_spectra(path, ["x", "b", "a"])] == ["b", "a"]


@pytest.mark.parametrize(
    ("header", "columns", "labels"),
    [
        ("ion,intensity,wavelength", [["Hg I"] * 3, INTENSITIES, POSITIONS], ("Hg I",) * 3),
        ("", [["a", "b", "c"], POSITIONS, INTENSITIES], ("a", "b", "c")),
        ("", [POSITIONS, ["1s", "2p", "3d"], INTENSITIES], ("1s", "2p", "3d")),
        (
            "2theta,d,I,hkl",
            [POSITIONS, [3, 2, 1], INTENSITIES, [101, "004", 2]],
            ("101", "004", "2"),
        ),
        (
            "h,k,l,angle,area",
            [[1, 0, 2], [0, 0, -1], [1, 4, 0], POSITIONS, INTENSITIES],
            ("1 0 1", "0 0 4", "2 -1 0"),
        ),
        ("observed,calculated,intensity", [POSITIONS, [1, 2, 3], INTENSITIES], None),
        ("angle,area,relative_intensity", [POSITIONS, INTENSITIES, [1, 2, 3]], None),
        ("position,fwhm,height", [POSITIONS, [1, 2, 3], INTENSITIES], None),
    ],
)
def test_a_line_lists_columns_go_by_meaning_and_keep_their_labels(saved, header, columns, labels):
    lines = kr.read_lines(saved(table(header, *(column[::-1] for column in columns))))
    assert (lines.positions.tolist(), lines.intensities.tolist()) == (POSITIONS, INTENSITIES)
    assert lines.labels == labels


def test_a_label_may_stand_before_a_lone_position(saved):
    lines = kr.read_lines(saved(table("element,line", ["Hg", "Cd", "Ne"], POSITIONS)))
    assert (lines.positions.tolist(), lines.labels) == (POSITIONS, ("Hg", "Cd", "Ne"))


def test_a_line_lists_columns_can_be_chosen(saved):
    path = saved(table("observed,Ritz,rel,kind", [1, 2, 3], POSITIONS, INTENSITIES, "abc"))
    with pytest.raises(ValueError, match="do not settle"):
        kr.read_lines(path)
    lines = kr.read_lines(path, ["ritz", "kind", 3])
    assert (lines.positions.tolist(), lines.intensities.tolist()) == (POSITIONS, INTENSITIES)
    assert lines.labels == tuple("abc")
    assert kr.read_lines(path, [2]).intensities is None
    with pytest.raises(ValueError, match="three of numbers"):
        kr.read_lines(path, [1, 2, 3])


@pytest.mark.parametrize("form", ["{}", '="{}"', '"=""{}"""'])
def test_marks_after_a_lines_numbers_are_left_out_with_a_notice(saved, form):
    columns = [["253.652(3)", 365.015, 576.96], ["900bl", 35, "210*"]]
    text = table("wavelength,intensity", *([*map(form.format, cells)] for cells in columns))
    lines, said = outcome(kr.read_lines, saved(text))
    assert (lines.positions.tolist(), lines.intensities.tolist()) == (POSITIONS, INTENSITIES)
    assert "'900bl' (line 2)" in said


def test_the_table_of_a_fit_reads_as_a_line_list(saved):
    x = np.arange(300.0)
    y = np.random.default_rng(0).normal(size=len(x))
    y += sum(height * np.exp(-((x - at) ** 2) / 18) for at, height in [(61, 90), (220, 50)])
    data, lines, out = saved(table("", x, y)), saved("60\n140", "lines.csv"), saved("", "out.csv")
    options = ["--kernel", "gaussian", "--fwhm", "7", "--max-shift", "4", "--csv", str(out)]
    assert main(["fit", str(data), "--reference", str(lines), *options]) == 0
    with out.open() as file:
        rows = [row for row in csv.DictReader(file) if row["position"]]
    found, _ = outcome(kr.read_lines, out)
    np.testing.assert_allclose(found.positions, [61, 220], atol=0.2)
    assert found.intensities.tolist() == [float(row["mass"]) for row in rows]


def test_a_workbooks_fullest_sheet_is_read(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "Ada"])
    sheet = book.create_sheet("scan")
    for row in [["Sample 7"], [], [None, "angle", "counts"], *zip([None] * 12, X, Y, strict=True)]:
        sheet.append(row)
    book.save(path := tmp_path / "scan.xlsx")
    assert columns_of(kr.read_spectrum(path)) == [X, Y]
    book.create_sheet("blank run").append([1, 2])
    book.save(path)
    assert "sheet 'scan', and not 'blank run'" in outcome(kr.read_spectrum, path)[1]
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match="pip install python_calamine"):
        kr.read_spectrum(path)


JCAMP = """##TITLE=made up
##JCAMP-DX=4.24
##XUNITS=1/CM
##YFACTOR=0.5
##FIRSTX=10
##LASTX=6
##NPOINTS=5
##{}
##END=
"""


@pytest.mark.parametrize(
    "data",
    [
        "XYDATA=(X++(Y..Y))\n10 12 14 14 $$ a remark\n7-3+20",
        "XYDATA=(X++(Y..Y))\n10A2K%\n8A4j7K3\n6B0",
        "XYDATA=(X++(Y..Y))\n10A2KA4c 2.0E+01",
        "XYDATA=(X++(Y..Y))\n10A2A4T\n7cK3\n6@",
        "XYPOINTS=(XY..XY)\n10,12; 9,14; 8,14\n7,-3; 6,20",
    ],
)
def test_jcamp_dx_is_read_in_each_packing(saved, data, capsys):
    spectrum = kr.read_spectrum(saved(JCAMP.format(data)))
    assert columns_of(spectrum) == [[6, 7, 8, 9, 10], [10, -1.5, 7, 7, 6]]
    assert (spectrum.x_label, capsys.readouterr().out) == ("x (1/CM)", "")


def test_jcamp_dx_repeats_a_difference_ten_times_or_more(saved):
    text = JCAMP.format("XYDATA=(X++(Y..Y))\n10@KS2\n6B4").replace("NPOINTS=5", "NPOINTS=13")
    assert kr.read_spectrum(saved(text)).y.tolist() == list(range(12, -1, -1))


def test_of_joined_jcamp_dx_blocks_the_first_spectrum_is_read(saved):
    blocks = ["PEAK TABLE=(XY..XY)\n8,1", *(f"XYDATA=(X++(Y..Y))\n10 {k}W" for k in (2, 4))]
    spectrum, said = outcome(kr.read_spectrum, saved("".join(map(JCAMP.format, blocks))))
    assert spectrum.y.tolist() == [1] * 5
    assert "first XYDATA of 3 blocks" in said


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (JCAMP.format("XYDATA=(X++(Y..Y))\n10 12 14 14"), "JCAMP-DX whose values fail"),
        (JCAMP.format("XYDATA=(X++(Y..Y))\n10A2K%\n8A5j7K3\n6B1"), "JCAMP-DX whose values fail"),
        (JCAMP.format("XYDATA=(X++(Y..Y))\n20 1 2 3 4 5"), "disagrees with FIRSTX"),
        (JCAMP.format("XYDATA=(X++(Y..Y))\n10 1 2 * 4 5"), "no number"),
        (JCAMP.format("XYDATA=(X++(Y..Y))\n10As99999999999"), "more than NPOINTS"),
        (JCAMP.format("NTUPLES=NMR\n##DATA TABLE=(X++(R..R))\n10 1 2\n8 3 4"), "NTUPLES"),
        ('<?xml version="1.0"?>\n<counts>\n1 2\n3 4\n</counts>', "XML"),
        ("[[1,2],\n[3,4]]", "JSON"),
        ("title\nBANK 1 6 2 CONST 1000 5 0 0 STD\n 1 20 1 22\n 1 25 1 30", "GSAS"),
        ("data_x\nloop_\n_atom_site_label\nTi 0.0 0.5\nO 0.2 0.5", "CIF"),
        (b"WDF1\1\0\0\0", "Renishaw"),
        ("1 2\n3 4\0\0\0\n5 6", "binary"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_name(saved, content, name):
    with pytest.raises(ValueError, match=rf"data\.csv is .*{name}.*; .*CSV"):
        kr.read_spectrum(saved(content))


def test_nuls_that_pad_a_header_are_ignored(saved):
    assert columns_of(kr.read_spectrum(saved("User: A\0\0\0\n" + table("x,y", X, Y)))) == [X, Y]
