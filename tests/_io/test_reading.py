"""Files as people save them give the clean file's numbers, a notice, or a clear error."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kr_cvx as kr

pytestmark = pytest.mark.filterwarnings("error::kr_cvx.FileWarning")

X = [20 + k / 8 for k in range(12)]
Y = [101.5, 98.25, 1250.5, 3400.75, 990.5, 120.5, -3.5, 104.5, 100.25, 97.5, 99.5, 102.5]
SIGMA = [10.5 + k for k in range(12)]
ROWS = [",".join(map(str, row)) for row in zip(X, Y, SIGMA, strict=True)]
CLEAN = "\n".join(["angle (°),counts,sigma", *ROWS, ""])
READERS = [kr.read_spectrum, kr.read_lines, kr.read_measure]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A function that puts text or bytes in a file."""
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="data.csv"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return save


def outcome(reader, *arguments):
    """What a reader returns, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", kr.FileWarning)
        return reader(*arguments), "\n".join(str(warning.message) for warning in caught)


def columns_of(spectrum):
    return [part.tolist() for part in (spectrum.x, spectrum.y, spectrum.sigma) if part is not None]


def with_row(index, row):
    """The clean file, with `row` as its line number `index` + 2."""
    return "\n".join(["angle,counts,sigma", *ROWS[:index], row, *ROWS[index + 1 :]])


def decimal_commas(separator):
    return CLEAN.replace(",", separator).replace(".", ",")


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "one space": CLEAN.replace(",", " "),
    "aligned": "  " + CLEAN.replace(",", "    ").replace("\n", "\n  "),
    "space after comma": CLEAN.replace(",", ", "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "quoted cells": re.sub(r"([^,\n]+)", r'"\1"', CLEAN),
    "decimal commas, semicolons": decimal_commas(";"),
    "decimal commas, tabs": decimal_commas("\t"),
    "decimal commas, spaces": decimal_commas(" "),
    "decimal commas, quoted": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands points": decimal_commas(";").replace("1250,5", "1.250,5"),
    "thousands spaces": decimal_commas(";").replace("1250,5", "1\u00a0250,5"),
    "exponents": CLEAN.replace("1250.5", "1.2505E+03").replace("990.5", "9.905D2"),
    "true minus": CLEAN.replace("-", "−"),
    "title": "Sample 7, run 2\nMeasured 12.03.2024\n\n" + CLEAN,
    "long metadata": "".join(f"setting {k},{k}\n" for k in range(40)) + CLEAN,
    "separator hint": "sep=;\n" + decimal_commas(";"),
    "units row": CLEAN.replace("\n", "\ndeg,cps,cps\n", 1),
    "trailer": CLEAN + "\nEnd of scan\nOperator,Ada\nScan time (s),60\n",
    "comments": "# made by hand\n" + CLEAN.replace("\n20.5,", "\n% check\n// 1,2,3\n20.5,"),
    "remarks": CLEAN.replace("12.5\n", "12.5  # the strong one\n"),
    "commented header": "# " + CLEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n20.5,", "\n\n,,\n  \n20.5,") + "\n\n",
    "blank first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "blank unused cells": CLEAN.replace("sigma", "sigma,note").replace("12.5\n", "12.5,odd\n"),
    "descending": "\n".join(["angle (°),counts,sigma", *ROWS[::-1]]),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "doubled CR": CLEAN.replace("\n", "\r\r\n"),
    "Ctrl-Z": CLEAN + "\x1a",
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-32", "latin-1")
    },
    "Excel's Unicode text": decimal_commas("\t").replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_files_result_without_a_notice(saved, form):
    spectrum = kr.read_spectrum(saved(FORMS[form]))
    assert columns_of(spectrum) == [X, Y, SIGMA]
    assert (spectrum.x_label, spectrum.y_label, spectrum.notices) == ("angle (°)", "counts", ())


def numbered(header, template):
    return "\n".join([header, *(template.format(k, X[k], Y[k]) for k in range(12))])


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (numbered(",x,y", "{},{},{}"), "seems to number the rows"),
        (numbered(",0,1", "{},{},{}"), "seems to number the rows"),
        (numbered('"x" "y"', '"{}" {} {}'), "seems to number the rows"),
        (numbered("0,1", "{1},{2}"), "columns' numbers in place of data: line 1"),
        (numbered("12", "{1} {2}"), "line 1"),
        (numbered("12 March 2024", "{1} {2}"), "line 1 as a title"),
        (numbered("x y", "{1} {2}") + "\n12 points in 3 s", "line 14 as a title or trailer"),
        (numbered("x y", "{1} {2}") + "\n21.5-100.5", "line 14 as a title or trailer"),
        (numbered("x,y", "{1},{2}") + "\n21.5,1e", "line 14 as a title or trailer"),
        (numbered("x,y", "{1},{2}") + "\n21.5", "line 14"),
        (numbered("", "{1},{2},{0}"), "only 2 of the 3 numbers"),
    ],
)
def test_what_is_left_out_beside_the_data_gets_a_notice(saved, text, notice):
    spectrum, said = outcome(kr.read_spectrum, saved(text))
    assert columns_of(spectrum) == [X, Y]
    assert notice in said
    assert said == "\n".join(spectrum.notices)


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#DIV/0!", "-", "inf"])
@pytest.mark.parametrize("index", [0, 5, 11])
def test_a_row_with_a_blank_cell_is_left_out_by_its_line_number(saved, gap, index):
    spectrum, said = outcome(kr.read_spectrum, saved(with_row(index, f"{X[index]},{gap},1.5")))
    assert spectrum.y.tolist() == Y[:index] + Y[index + 1 :]
    assert f"line {index + 2}." in said


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (
            "x;y\n10,500;1,200\n11,500;1,900",
            "comma in numbers like '10,500' (line 2) was read as a d",
        ),
        ("x;y\n10;1.200\n11;1.900", "point in numbers like '1.200' (line 2) was read as a decimal"),
        ("x;y\n10,5;1.200\n11,5;1.900", "'1.200' (line 2) was read as a thousands separator"),
        ("10,5,100,2\n11,5,101,2", "(line 1) were read, and no comma as a decimal mark"),
        ("1 5\n2 6\n1 7\n2 8", "both rises and falls"),
        ("x,y,sigma\n1,5,0\n2,6,1", "sigma = 0, which would have infinite weight: line 2"),
        ("x,y,sigma\n1,5,0\n2,6,0", "sigma is zero in every row"),
    ],
)
def test_an_assumption_gets_a_notice(saved, text, notice):
    assert notice in outcome(kr.read_spectrum, saved(text))[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_row(5, "20.625,12O.5,15.5"), "line 7: '12O.5' in column 2 is not a number"),
        (with_row(5, "scan resumed"), "line 7: 'scan resumed' stands between rows"),
        (CLEAN + CLEAN, "line 14: .* keep one table"),
        (with_row(5, "20.625,1,120.5,15.5"), "line 7 has 4 values where most rows have 3"),
        (with_row(5, "20.625,1e999,15.5"), "line 7: '1e999' is too large"),
        (with_row(5, "20.625,120.5,-1"), "line 7: sigma is negative"),
        ("x;y\n10.5;1\n11,5;2", "line 2 has a decimal point, .* line 3 has a decimal comma"),
        ("x;y\n10;1.200\n11;900", "line 2: .* decimal mark or a thousands separator"),
        ("x\ty\n10\t1.200\n11\t900", "line 2: .* decimal mark or a thousands separator"),
        ("x,y\n10,5,100,2\n11,5,101,2", "line 2: .* both decimal marks and separators"),
        ("10,0,100\n10,5,101\n11,0,7", "line 1: .* both decimal marks and separators"),
        ("10,5, 100,2\n11,5, 101,2", "line 1: .* both decimal marks and separators"),
        ("counts,field\n5,20\n7,21", "do not settle which column is x, of 1 'counts', 2 'field'"),
        (CLEAN.encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("1.5\n2.5", "one column of numbers"),
        ("angle,counts", "no rows of numbers"),
        ("# nothing\n", "empty, or holds only comments"),
        (b"PK\x03\x04\x14\0", "a workbook .* save the data as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\1binary data", "binary"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line_and_cause(saved, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        kr.read_spectrum(saved(content))


def test_decimal_commas_between_spaces_are_not_cut_at_the_commas(saved):
    spectrum = kr.read_spectrum(saved("10,5 100,2\n11,5 101,2"))
    assert columns_of(spectrum) == [[10.5, 11.5], [100.2, 101.2]]


@pytest.mark.parametrize(
    ("name", "is_sigma"),
    [
        (name, True)
        for name in ("sigma", "σ", "su", "e.s.d.", "Std Dev", "y_err", "dY", "Error (cps)")
    ]
    + [
        (name, False)
        for name in ("fit", "background", "x_err", "angle error", "error %", "monitor")
    ],
)
def test_a_third_column_is_sigma_only_if_its_name_says_so(saved, name, is_sigma):
    spectrum = kr.read_spectrum(saved(CLEAN.replace("sigma", name)))
    assert columns_of(spectrum) == [X, Y, SIGMA][: 2 + is_sigma]


def test_a_sigma_that_does_not_follow_y_is_read_or_named(saved):
    def table(header, *columns):
        return saved("\n".join([header, *(",".join(map(str, r)) for r in np.transpose(columns))]))

    assert columns_of(kr.read_spectrum(table("sigma,counts,angle", SIGMA, Y, X))) == [X, Y, SIGMA]
    with pytest.warns(kr.FileWarning, match="Column 2, 'error', does not follow y"):
        assert columns_of(kr.read_spectrum(table("angle,error,counts", X, SIGMA, Y))) == [X, Y]


def test_a_count_of_zero_stays_where_sigma_is_its_root(saved):
    spectrum = kr.read_spectrum(saved("x,counts,sigma\n1.5,0,0\n2,1,1\n3,4,2"))
    assert columns_of(spectrum) == [[1.5, 2, 3], [0, 1, 4], [1, 1, 2]]


def test_a_third_column_is_sigma_in_an_xye_file(saved):
    path = saved("\n".join(ROWS).replace(",", " "), "scan.XYE")
    assert columns_of(kr.read_spectrum(path)) == [X, Y, SIGMA]


@pytest.mark.parametrize(
    "columns", [[1, 3], ["angle (°)", "sigma"], ("1", "SIGMA"), np.array([1, 3])]
)
def test_columns_go_by_name_or_by_number_from_one(saved, columns):
    assert columns_of(kr.read_spectrum(saved(CLEAN), columns)) == [X, SIGMA]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([0, 1], r"no column '0'; choose from 1 'angle \(°\)', 2 'counts'"),
        ([1, "dark"], "no column 'dark'"),
        ([2, "counts"], "names one column twice"),
        ("xy", "columns must be 2 or 3"),
        ([1.0, 2.0], "columns must be 2 or 3"),
    ],
)
def test_a_wrong_choice_of_columns_is_refused(saved, columns, message):
    with pytest.raises(ValueError, match=message):
        kr.read_spectrum(saved(CLEAN), columns)


@pytest.mark.parametrize(
    ("text", "intensities"),
    [
        ("620.9\n1001.4", None),
        ("1001.4,100\n620.9,16", [16, 100]),
        ("620,9;16\n1001,4;100", [16, 100]),
        ("position,intensity,assignment\n620.9,16,ring\n1001.4,100,breathing", [16, 100]),
        ("620.9 ring\n1001.4 breathing", None),
        ("position,fwhm\n620.9,8\n1001.4,5", None),
        ("position\n620,9\n1001,4", None),
        ("position\n620.9\n1,001.4", None),
        ("position\n620.9\n1 001.4", None),
    ],
)
def test_a_line_list_has_positions_and_perhaps_intensities(saved, text, intensities):
    lines, _ = outcome(kr.read_lines, saved(text))
    assert lines.positions.tolist() == [620.9, 1001.4]
    assert (None if lines.intensities is None else lines.intensities.tolist()) == intensities


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("620,9\n1001,4", "line 1: '620,9' may be a position with a decimal comma"),
        ("1,001.4\n1,031.8", "line 1: '1,001.4' may be a position with a thousands separator"),
        ("620.9\n1 155.3\n2 850.1", "line 2: '1 155.3' may be a position with a thousands"),
        ("h k l F\n1 0 0 22.1\n1 1 0 31.5", "do not settle which column is x"),
        ("reference,mass,shift\n620.9,16,0.1", "do not settle which column is x"),
        ("shift,mass,reference\n0.1,16,620.9", "do not settle which column is x"),
        ("no.,line\n1,620.9\n2,1001.4", "do not settle which column is x"),
        ("position,fwhm,order\n620.9,8,1", "do not settle which column is the intensity"),
        ("620.9,16\n1001.4,-1", "line 2: the intensity is negative"),
    ],
)
def test_an_ambiguous_line_list_is_refused(saved, text, message):
    with pytest.raises(ValueError, match=message):
        kr.read_lines(saved(text))


def test_a_measure_is_read_past_its_labels_and_its_total(saved):
    text = "id,town,x,y,mass\n1,New York,1.5,2,3\n2,Boston,4,5.5,6\nTotal,,5.5,7.5,9"
    measure, said = outcome(kr.read_measure, saved(text))
    assert measure == kr.Measure([[1.5, 2], [4, 5.5]], [3, 6])
    assert all(part in said for part in ("column 1", "column 2", "line 4"))


def test_a_measures_weight_goes_by_its_name_or_comes_last(saved):
    assert kr.read_measure(saved("0,1\n1,2")) == kr.Measure([0, 1], [1, 2])
    for text in ("weight,x,y\n2,0,1", "y,people,x\n1,2,0", "a,mass,b\n0,2,1", "0,1,2"):
        assert kr.read_measure(saved(text)) == kr.Measure([[0, 1]], [2])
    for header in ("x,y,z", "a,b,c", "x,before,after", "x,mass,weight", "x,area,mass"):
        with pytest.raises(ValueError, match="do not settle which column is the weight"):
            kr.read_measure(saved(f"{header}\n0,1,2"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_short_file_keeps_its_names_in_any_encoding(saved, encoding):
    for name in ["Å – ±€", "é (°)"] + ["2θ", "cm⁻¹", "Длина волны"] * (encoding != "cp1252"):
        assert kr.read_spectrum(saved(f"{name},y\n1,2\n".encode(encoding))).x_label == name


@pytest.mark.parametrize("reader", READERS)
def test_a_file_past_the_limit_is_refused_before_it_is_read(saved, reader):
    path = saved("", "huge.csv")
    with path.open("wb") as file:
        file.truncate(10**8 + 1)
    with pytest.raises(kr.TooLargeError, match=r"limits\(file_bytes=\.\.\.\)"):
        reader(path)
    path.unlink()
    with kr.limits(file_bytes=50), pytest.raises(kr.TooLargeError):
        reader(saved(CLEAN))


@pytest.mark.parametrize("reader", READERS)
def test_a_wrong_path_is_named(reader, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        reader(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="path must be a file's name"):
        reader(3)


PIECES = [
    *'019.,;\t |"\n\n\n\r#-+e\0²٣°−１\x85\ufeff',
    "1.5",
    "2,5",
    "1,234",
    "10",
    "NaN",
    "x",
    "sigma",
    "Total ",
]
soup = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)


@st.composite
def damaged_files(draw):
    form = draw(st.sampled_from(list(FORMS.values())))
    data = form if isinstance(form, bytes) else form.encode()
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(soup).encode() + data[start + draw(st.integers(0, 300)) :]


@settings(max_examples=400)
@given(content=st.binary(max_size=60) | soup | damaged_files())
def test_any_file_gives_a_table_or_an_error_with_a_remedy(saved, content):
    path = saved(content)
    for reader in READERS:
        try:
            table, _ = outcome(reader, path)
        except ValueError as error:
            message = str(error)
        else:
            arrays = [part for part in vars(table).values() if isinstance(part, np.ndarray)]
            assert all(
                np.isfinite(part).all() and len(part) == len(arrays[0]) > 0 for part in arrays
            )
            continue
        assert message.startswith(str(path))
        assert "\n" not in message
        assert re.search("; |empty|too large|needs x and y", message)


@st.composite
def tables(draw):
    """The lines of a file in some form, and its x and y."""
    separator, mark = draw(
        st.tuples(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]), st.sampled_from(".,"))
    )
    mark = "." if "," in separator else mark
    form = draw(st.sampled_from([".1f", ".2f", ".4f", ".5e"]))
    x = sorted(draw(st.sets(st.integers(-2000, 20000), min_size=4, max_size=15)))
    y = draw(st.lists(st.integers(-2000, 20000), min_size=len(x), max_size=len(x)))
    x, y = [k / 10 for k in x], [k / 10 for k in y]
    rows = [
        separator.join(f"{value:{form}}".replace(".", mark) for value in row)
        for row in zip(x, y, strict=True)
    ]
    title = draw(st.sampled_from([[], ["Scan of sample 12"], ["# 1 2 3", ""], ["Step: 0.05"]]))
    header = draw(st.sampled_from([[], [f"shift{separator}counts"]]))
    trailer = draw(st.sampled_from([[], ["", "END"]]))
    return title + header, rows[:: draw(st.sampled_from([1, -1]))], trailer, x, y


@settings(max_examples=200)
@given(
    table=tables(),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_mix_of_forms_reads_back_exactly(saved, table, end, encoding):
    above, rows, below, x, y = table
    path = saved(end.join(above + rows + below).encode(encoding))
    assert columns_of(outcome(kr.read_spectrum, path)[0]) == [x, y]


def test_a_row_that_adds_a_column_is_named(saved):
    with pytest.raises(ValueError, match="line 2 has 3 values where most rows have 2"):
        kr.read_spectrum(saved("Step: 0.05\n- .1\t0.0\n0.0\t0.0\n0.1\t0.0\n0.2\t0.0"))


@settings(max_examples=200)
@given(table=tables(), data=st.data())
def test_a_mistyped_row_is_never_dropped_in_silence(saved, table, data):
    above, rows, below, *_ = table
    index = data.draw(st.integers(0, len(rows) - 1))
    place = data.draw(st.integers(0, len(rows[index]) - 1))
    typo = data.draw(st.sampled_from(["", *"O?~ ,;.-"]))
    rows[index] = rows[index][:place] + typo + rows[index][place + 1 :]
    try:
        spectrum, said = outcome(kr.read_spectrum, saved("\n".join(above + rows + below)))
    except ValueError as error:
        said = str(error)
    else:
        if len(spectrum.x) == len(rows):
            return
    assert re.search(r"lines? \d", said)
