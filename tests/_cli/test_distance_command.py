"""``kr-cvx distance``, on files small enough to work out by hand."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import wasserstein_distance, wasserstein_distance_nd

from kr_cvx._cli import main


@pytest.fixture
def files(tmp_path):
    """Writes two files and returns their names."""

    def write(*texts):
        paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text) if isinstance(text, str) else np.savetxt(path, text)
        return list(map(str, paths))

    return write


@pytest.fixture
def scene(files):
    """Two units move by 5, one vanishes at (100, 0), and three appear at (0, 200)."""
    return files("x,y,mass\n0,0,2\n100,0,1\n", "x,y,mass\n3,4,2\n0,200,3\n")


def record(capsys, *words):
    assert main(["distance", *words, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_report_accounts_for_the_whole_distance(scene, capsys):
    assert main(["distance", *scene, "--alpha", "10", "--beta", "1"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:3] == ["distance 52", "alpha 10, beta 1, p 1, reach 19", ""]
    assert [line.split() for line in lines[-3:]] == [
        ["moved", "2", "12"],
        ["appeared", "3", "30"],
        ["vanished", "1", "10"],
    ]


def test_json_holds_the_same_account(scene, capsys):
    assert record(capsys, *scene, "--alpha", "10", "--beta", "1") == {
        "distance": 52,
        "alpha": 10,
        "beta": 1,
        "p": 1,
        "reach": 19,
        "assumed": None,
        "moved": {"mass": 2, "cost": 12},
        "appeared": {"mass": 3, "cost": 30},
        "vanished": {"mass": 1, "cost": 10},
    }


@pytest.mark.parametrize(("shift", "moved"), [(4.99, 0), (5.01, 2)])
def test_the_largest_shift_is_the_reach_whatever_beta_and_p(scene, capsys, shift, moved):
    found = record(capsys, *scene, "--max-shift", str(shift), "--beta", "1", "--p", "0.5")
    assert found["reach"] == pytest.approx(shift)
    assert found["moved"]["mass"] == moved
    alpha = (1 + shift**0.5) / 2
    assert found["distance"] == pytest.approx(moved * (1 + 5**0.5) + (8 - 2 * moved) * alpha)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("dimension", [1, 2])
def test_with_no_options_equal_masses_get_the_wasserstein_distance(files, capsys, dimension, unit):
    random = np.random.default_rng(0)
    (x, y), (a, b) = random.random((2, 8, dimension)), random.dirichlet(np.ones(8), 2)
    expected = (
        wasserstein_distance(x[:, 0], y[:, 0], a, b)
        if dimension == 1
        else wasserstein_distance_nd(x, y, a, b)
    )
    found = record(capsys, *files(np.c_[unit * x, a], np.c_[unit * y, b]))
    assert found["distance"] / unit == pytest.approx(expected, rel=1e-9)
    assert "--max-shift" in found["assumed"]


def test_with_no_options_even_the_longest_move_is_made_and_the_report_says_so(files, capsys):
    assert main(["distance", *files("0 1\n", "3 2\n")]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:2] == ["distance 6", "alpha 3, beta 0, p 1, reach 6"]
    assert lines[2].startswith("Assumed that mass may move between any two points")
    assert lines[-3].split() == ["moved", "1", "3"]


def test_mass_at_a_single_point_is_compared_by_its_weight(files, capsys):
    found = record(capsys, *files("7 5\n", "7 2\n"))
    assert (found["distance"], found["vanished"]["mass"]) == (3, 3)
    assert "one point" in found["assumed"]


def test_a_file_is_at_distance_zero_from_itself(scene, capsys):
    assert record(capsys, scene[0], scene[0])["distance"] == 0


def test_a_reach_beyond_the_floats_is_still_valid_json(scene, capsys):
    assert record(capsys, *scene, "--alpha", "1e40", "--p", "0.1")["reach"] is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--alpha", "0"], "alpha must be positive"),
        (["--max-shift", "-1"], "--max-shift must be positive"),
        (["--max-shift", "nan"], "--max-shift holds NaN"),
        (["--beta", "-1"], "beta must be zero or positive"),
        (["--p", "2"], "p must lie in (0, 1]"),
        (["--limit", "arcs=1"], "--limit arcs="),
    ],
)
def test_bad_options_end_with_one_line(scene, capsys, options, words):
    assert main(["distance", *scene, *options]) == 1
    out, error = capsys.readouterr()
    assert not out
    assert words in error
    assert error.count("\n") == 1


def test_alpha_and_the_largest_shift_exclude_each_other(scene, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["distance", *scene, "--alpha", "1", "--max-shift", "1"])
    assert "not allowed with" in capsys.readouterr().err


def test_errors_about_files_name_them(files, capsys):
    line, plane = files("0 1\n", "0 0 1\n")
    assert main(["distance", line, plane]) == 1
    assert f"{plane} has 2" in capsys.readouterr().err
    assert main(["distance", line, "absent.csv"]) == 1
    assert "absent.csv" in capsys.readouterr().err


def test_notices_stay_out_of_the_json(files):
    names = files("name,x,mass\nfirst,0,1\n", "name,x,mass\nsecond,2,1\n")
    command = [sys.executable, "-m", "kr_cvx", "distance", *names, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["distance"] == 2
    assert "Left out column 1" in done.stderr
