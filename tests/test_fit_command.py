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
    ],
)
def test_an_error_is_one_line_and_a_nonzero_code(run, command, message):
    code, out, err = run(command)
    assert (bool(code), out, err.count("\n")) == (True, "", 1)
    assert message in err


def test_it_loads_neither_cvxpy_nor_matplotlib():
    script = (
        f"import sys; from kr_cvx._cli import main; assert main({COMMAND.split()}) == 0; "
        "assert not {'cvxpy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
