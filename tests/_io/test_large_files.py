"""Files and frames for which there is no memory are refused before the work.

The free memory is made up here. validation/large_files.py runs under a real cap.
"""

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._cli import main
from kr_cvx._io import reading
from kr_cvx._util import limits


@pytest.fixture(autouse=True)
def little_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "FEW_BYTES", 0)
    monkeypatch.setattr(limits, "_free_memory", lambda: 10**6)


def write(rows, columns):
    np.savetxt("data.txt", np.arange(rows * columns).reshape(rows, columns), "%.1f")


@pytest.mark.parametrize("read", [kr.read_spectrum, kr.read_lines, kr.read_measure])
def test_a_reader_refuses_a_table_that_would_not_fit(read):
    write(100, 2)
    assert read("data.txt")
    for shape in [(5000, 2), (1, 5000)]:
        write(*shape)
        with pytest.raises(kr.TooLargeError, match=r"data\.txt is too large: it needs about"):
            read("data.txt")


@pytest.mark.parametrize("read", [kr.read_spectrum, kr.read_lines, kr.read_measure])
def test_memory_that_runs_out_unforeseen_gives_the_same_error(read, monkeypatch):
    def run_out(*_):
        raise MemoryError

    write(100, 2)
    monkeypatch.setattr(reading, "Table", run_out)
    with pytest.raises(kr.TooLargeError, match=r"data\.txt is too large for the memory"):
        read("data.txt")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit data.txt --fwhm 20", "a fit of 2,100 rows is too large"),
        ("distance data.txt data.txt", "a distance of 4,200 rows is too large"),
        ("track stack.npy --fwhm 3 --max-shift 2", "stack.npy is too large"),
        ("track frame.npy --fwhm 3 --max-shift 2", "a frame of shape (60, 60) is too large"),
    ],
)
def test_a_command_refuses_a_job_that_would_not_fit(capsys, command, words):
    write(2100, 2)
    np.save("stack.npy", np.zeros((2, 400, 400)))
    np.save("frame.npy", np.zeros((60, 60)))
    assert main(command.split()) == 1
    assert words in capsys.readouterr().err
