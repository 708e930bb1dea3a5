"""``kr-cvx fit``."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._cli import main

EXAMPLE = kr.examples.spectrum()
COMMAND = "fit data.csv --reference lines.csv --eta 0.3 --fwhm 8 --max-shift 20"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, header, columns in [
        ("data.csv", "$x_{,counts", [EXAMPLE.x, EXAMPLE.y]),
        ("lines.csv", "position,intensity", [EXAMPLE.reference, EXAMPLE.intensities]),
    ]:
        np.savetxt(name, np.transpose(columns), delimiter=",", header=header, comments="")


@pytest.fixture
def run(capsys):
    def run(command):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_the_command_and_the_call_give_the_same_table(run):
    s = EXAMPLE
    result = kr.fit(s.x, s.y, s.reference, s.intensities, kernel=s.kernel, max_shift=20)
    assert run(COMMAND) == (0, f"{result}\n", "")
    assert strict(run(f"{COMMAND} --json")[1]) == result.to_dict()


def test_json_csv_and_plot_go_together_and_notices_go_to_standard_error(run):
    code, out, err = run(f"{COMMAND} --range 480 860 --json --csv table.csv --plot fit.svg")
    report = strict(out)
    assert code == 0
    assert err == f"kr-cvx: warning: {report['notices'][0]}\n"
    assert "450" in err
    vanished = report["lines"][3]
    assert (vanished["reference"], vanished["position"], vanished["shift"]) == (690, None, None)
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == [*["moved"] * 3, "vanished", "moved", "new"]
    assert [float(rows[4]["shift"]), rows[3]["shift"]] == [report["lines"][4]["shift"], ""]
    assert float(rows[5]["position"]) == report["new"][0]["position"]
    assert "$x_{" in Path("fit.svg").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        "--eta 0.3 --fwhm-at 800 8.5 --fwhm-at 450 7.5 --spline 100 --sigma 2",
        "--kernel gaussian --fwhm 9 --background 1 --columns 1 counts --sigma counts",
    ],
)
def test_without_a_list_every_peak_is_new(run, flags):
    report = strict(run(f"fit data.csv {flags} --json")[1])
    truth = np.sort(np.append(EXAMPLE.reference + EXAMPLE.true_shifts, EXAMPLE.true_new))[:-1]
    np.testing.assert_allclose([peak["position"] for peak in report["new"]], truth, atol=0.4)
    assert report["lines"] == []


@pytest.mark.filterwarnings("always::kr_cvx.ConvergenceWarning")
def test_a_time_limit_is_reported(run):
    code, out, err = run(f"{COMMAND} --time-limit 1e-9 --json")
    assert (code, strict(out)["convex"]["status"]) == (0, "time limit")
    assert "time limit" in err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit data.csv", "--fwhm"),
        ("fit data.csv --fwhm 8 --reference lines.csv", "needs --max-shift"),
        ("fit missing.csv --fwhm 8", "missing.csv"),
        ("fit data.csv --fwhm nan", "--fwhm holds NaN"),
        ("fit data.csv --fwhm-at 1 8 --fwhm-at 1 9", "different x"),
        (f"{COMMAND} --kernel gaussian", "--eta belongs"),
        (f"{COMMAND} --sigma loud", "give a number"),
        (f"{COMMAND} --range 0 10", "x spans 420 to 860"),
        (f"{COMMAND} --columns 1 7", "no column"),
        (f"{COMMAND} --plot fit.doc", "format"),
        (f"{COMMAND} --csv data.csv", "would overwrite"),
        (f"{COMMAND} --calibrate 1 --corrected data.csv", "would overwrite"),
        (f"{COMMAND} --calibrate 1 --corrected a.csv --csv a.csv", "both name"),
        (f"{COMMAND} --corrected a.csv", "needs --calibrate"),
        (f"{COMMAND} --doublet 1,b", "give an element"),
        ("fit data.csv --fwhm 8 --reference data.csv --max-shift 5", "--against"),
        ("fit data.csv --fwhm 8 --against lines.csv --max-shift 5", "--against lines.csv"),
        ("fit data.csv data.csv --fwhm 8", "a series needs --max-shift"),
        ("fit data.csv data.csv --fwhm 8 --max-shift 5 --calibrate 1", "one spectrum"),
        ("fit data.csv --kernel-file lines.csv --eta 0.2", "whole shape"),
    ],
)
def test_an_error_is_one_line_and_a_nonzero_code(run, command, message):
    code, out, err = run(command)
    assert (bool(code), out, err.count("\n")) == (True, "", 1)
    assert message in err


def write(name, *columns, header=""):
    np.savetxt(name, np.transpose(columns), delimiter=",", header=header, comments="")


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def test_a_spectrum_or_our_own_table_serves_as_the_reference(run):
    write("later.csv", EXAMPLE.x + 3, EXAMPLE.y)
    assert run(f"{COMMAND} --csv table.csv")[0] == 0
    options = "--eta 0.3 --fwhm 8 --max-shift 5 --json"
    listed, against = (
        strict(run(f"fit later.csv {flag} {options}")[1])["lines"]
        for flag in ("--reference table.csv", "--against data.csv")
    )
    assert [line["shift"] for line in listed + against] == pytest.approx([3] * 12, abs=1e-3)
    errors = [[line["shift_error"] for line in lines] for lines in (listed, against)]
    np.testing.assert_allclose(np.divide(*errors), 0.5**0.5, rtol=0.01)


def test_the_corrected_spectrum_has_its_lines_at_their_listed_places(run):
    places = np.delete(EXAMPLE.reference + EXAMPLE.true_shifts, 4)
    rows = (f"{k + 1},=A{k},{1.01 * place - 4}" for k, place in enumerate(places))
    Path("lamp.csv").write_text("\n".join(["n,name,place", *rows]))
    flags = "--reference lamp.csv --line-columns place name --eta 0.3 --fwhm 8 --max-shift 9"
    code, out, err = run(f"fit data.csv {flags} --calibrate 1 --corrected new.csv --csv table.csv")
    assert (code, "positions from column 3" in err, "c[1] = 1.010" in out) == (0, True, True)
    first = rows_of("table.csv")[0]
    assert (first["label"], float(first["residual"])) == ("'=A0", pytest.approx(0, abs=0.2))
    np.testing.assert_allclose(kr.read_spectrum("new.csv").x, 1.01 * EXAMPLE.x - 4, atol=0.15)


def test_a_series_of_files_survives_one_that_fails(run):
    write("later.csv", EXAMPLE.x + 3, EXAMPLE.y)
    options = "--eta 0.3 --fwhm 8 --max-shift 5 --csv table.csv --plot series.svg"
    code, out, err = run(f"fit data.csv missing.csv later.csv {options}")
    assert (code, "missing.csv failed" in out, "missing.csv" in err) == (1, True, True)
    later = [row for row in rows_of("table.csv") if row["name"] == "later.csv"]
    assert [float(row["shift"]) for row in later] == pytest.approx([3] * 6, abs=1e-3)
    assert "failed" in Path("series.svg").read_text()


def test_a_series_in_one_file_of_dips_with_a_measured_asymmetric_kernel(run):
    offsets, x = np.linspace(-8, 32, 81), np.arange(100.0)

    def tailing(u):
        return np.exp(-u / 2 - np.exp(-u / 2))

    write("peak.csv", offsets, tailing(offsets))
    dips = [50 - 40 * tailing(x - place) for place in (40, 42.5)]
    write("all.csv", x, *dips, header="x,cold,warm")
    flags = "--series --dips --kernel-file peak.csv --max-shift 4 --sigma 0.1 --json"
    report = strict(run(f"fit all.csv {flags}")[1])
    assert [each["name"] for each in report["spectra"]] == ["cold", "warm"]
    assert [row["position"] for row in report["table"]] == pytest.approx([40, 42.5], abs=1e-3)


def test_it_loads_neither_cvxpy_nor_matplotlib():
    script = (
        f"import sys; from kr_cvx._cli import main; assert main({COMMAND.split()}) == 0; "
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
