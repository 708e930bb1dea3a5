"""Files appear whole or not at all, and text in a CSV file stays text."""

import csv
import os
import stat

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kr_cvx._io.writing import atomic_write, write_csv

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")


def cells_of(path, delimiter=","):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter=delimiter))


def fail_while_writing(path, error):
    with atomic_write(path) as file:
        file.write(b"half")
        raise error


def test_the_old_content_stays_until_the_new_is_complete(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"new", [path])


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_no_trace(tmp_path, error):
    (tmp_path / "old").write_bytes(b"old")
    for name in ("old", "new"):
        with pytest.raises(error):
            fail_while_writing(tmp_path / name, error)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old": b"old"}


def test_an_error_names_the_users_path_and_not_the_draft(tmp_path):
    for path in (tmp_path / "absent" / "table.csv", tmp_path):
        with pytest.raises(OSError, match="Errno") as caught:
            write_csv(path, ["a"], [])
        assert caught.value.filename == str(path)


@posix_only
def test_a_link_and_the_mode_of_its_file_survive(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(mode=0o600)
    link.symlink_to(real)
    write_csv(link, ["a"], [])
    assert link.is_symlink()
    assert (cells_of(real), stat.S_IMODE(real.stat().st_mode)) == ([["a"]], 0o600)


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_csv(pipe, ["a"], [[1]])
        assert reader.read() == b"a\r\n1\r\n"
    assert pipe.is_fifo()


def test_numbers_keep_every_digit_and_gaps_are_empty(tmp_path):
    row = [np.float64(-1 / 3), np.int64(-7), 1e-300, None, np.nan, "-0.5"]
    write_csv(tmp_path / "a.csv", ["2θ", 'a "b", c'], [row])
    assert cells_of(tmp_path / "a.csv") == [
        ["2θ", 'a "b", c'],
        ["-0.3333333333333333", "-7", "1e-300", "", "", "-0.5"],
    ]


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "＝1"])
def test_a_formula_becomes_text_in_the_header_and_in_the_rows(tmp_path, label):
    write_csv(tmp_path / "a.csv", [label], [[label]])
    assert cells_of(tmp_path / "a.csv") == [[f"'{label}"]] * 2


@given(label=st.text('=+-@A;,\t\n\r" ', max_size=8), delimiter=st.sampled_from(",;\t"))
def test_no_cell_is_a_formula_whichever_separator_a_spreadsheet_expects(
    tmp_path_factory, label, delimiter
):
    path = tmp_path_factory.getbasetemp() / "labels.csv"
    write_csv(path, ["name", label], [[label, label]])
    cells = [cell for row in cells_of(path, delimiter) for cell in row]
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
