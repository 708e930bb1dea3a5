"""Stack files, and ``kr-cvx track``."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.lib import format as npy

import kr_cvx as kr
from kr_cvx._cli import main
from kr_cvx._io.stacks import read_stack
from tests._films.test_track import CROWD, STORY, film

STACK = np.random.default_rng(0).integers(1, 60000, (5, 6, 7)).astype(np.uint16)
FLAGS = ["--fwhm", "3.5", "--max-shift", "3"]


def page_by_page(path, stack):
    for frame in stack:
        tifffile.imwrite(path, frame, append=True)


def as_npy(path, stack):
    with path.open("wb") as file:
        np.save(file, stack)


WRITERS = {
    "npy": as_npy,
    "npy by column": lambda path, stack: as_npy(path, np.asfortranarray(stack.astype(">f4"))),
    "tiff": tifffile.imwrite,
    "bare": lambda path, stack: tifffile.imwrite(path, stack, metadata=None, byteorder=">"),
    "big": lambda path, stack: tifffile.imwrite(path, stack, bigtiff=True, compression="zlib"),
    "imagej": lambda path, stack: tifffile.imwrite(
        path, stack, imagej=True, metadata={"axes": "TYX"}
    ),
    "ome": lambda path, stack: tifffile.imwrite(path, stack, ome=True, metadata={"axes": "TYX"}),
    "appended": page_by_page,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stack"


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_is_read_whole_or_refused_wherever_it_is_cut(path, kind):
    WRITERS[kind](path, STACK)
    np.testing.assert_array_equal(read_stack(path), STACK)
    with kr.limits(array_bytes=STACK[0].nbytes - 1), pytest.raises(kr.TooLargeError):
        read_stack(path)
    content, messages = path.read_bytes(), []
    for length in range(8, len(content), 13):
        path.write_bytes(content[:length])
        try:
            stack = read_stack(path)
        except ValueError as error:
            messages.append(str(error))
        else:  # Only padding or a description was lost.
            np.testing.assert_array_equal(stack, STACK)
    assert set(messages) == {f"{path} is cut short or damaged; copy or export it again"}


def test_one_image_is_one_frame_and_volumes_have_time_first(path):
    tifffile.imwrite(path, STACK[0])
    np.testing.assert_array_equal(read_stack(path), STACK[:1])
    volumes = np.array([STACK, STACK + 1])
    tifffile.imwrite(path, volumes, imagej=True, metadata={"axes": "TZYX"})
    np.testing.assert_array_equal(read_stack(path), volumes)
    tifffile.imwrite(path, volumes.swapaxes(0, 1), ome=True, metadata={"axes": "ZTYX"})
    np.testing.assert_array_equal(read_stack(path), volumes)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p: p.write_text("x,y\n1,2\n"), "neither a .npy nor a TIFF"),
        (lambda p: as_npy(p, np.array([[{}]])), "type object"),
        (lambda p: as_npy(p, STACK * 1j), "type complex"),
        (lambda p: as_npy(p, STACK[0, 0]), r"shape \(7,\)"),
        (lambda p: as_npy(p, STACK[:0]), r"shape \(0, 6, 7\)"),
        (lambda p: as_npy(p, STACK[..., :3]), "colours"),
        (lambda p: (as_npy(p, STACK), p.write_bytes(2 * p.read_bytes())), "after its first array"),
        (lambda p: tifffile.imwrite(p, STACK[:3], photometric="rgb", planarconfig=2), "colours"),
        (
            lambda p: tifffile.imwrite(p, np.array([STACK] * 2), imagej=True),
            "5 channels; choose one",
        ),
        (lambda p: page_by_page(p, [STACK[0], STACK[0, 1:]]), "different shapes"),
    ],
)
def test_a_file_of_anything_but_grey_frames_is_refused(path, write, message):
    write(path)
    with pytest.raises(ValueError, match=message):
        read_stack(path)


def test_a_huge_array_is_refused_from_its_header(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        npy.write_array_header_1_0(file, header)
    with pytest.raises(kr.TooLargeError, match="--limit array_bytes"):
        read_stack(path)


def test_a_missing_extra_says_how_to_install_it(path, monkeypatch):
    tifffile.imwrite(path, STACK)
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match="pip install tifffile"):
        read_stack(path)


def test_the_command_gives_the_table_of_the_call(tmp_path, capsys):
    frames = (200 - film()).astype(np.uint8)
    stack, csv, figure = (tmp_path / name for name in (r"$\x$.tif", "t.csv", "t.png"))
    tifffile.imwrite(stack, frames, photometric="minisblack")
    outputs = ["--csv", str(csv), "--plot", str(figure), "--json"]
    assert main(["track", str(stack), *FLAGS, "--dark", "--background", "0", *outputs]) == 0
    kernel = kr.Gaussian(3.5 / np.sqrt(8 * np.log(2)))
    expected = kr.track(frames, kernel=kernel, max_shift=3, dark=True, background=0).to_pandas()
    out, err = capsys.readouterr()
    report = json.loads(out)
    pd.testing.assert_frame_equal(pd.read_csv(csv), expected)
    pd.testing.assert_frame_equal(pd.DataFrame(report["spots"]), expected)
    assert (report["births"], report["deaths"]) == ([report["spots"][5]], [report["spots"][3]])
    assert [line.split()[:2] for line in err.splitlines()] == [["frame", n] for n in "012"]
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_command_prints_and_draws_volumes(path, tmp_path, capsys):
    as_npy(path, film([[(5.2, 6.1, 12.4, 3000)]], shape=(13, 15, 18), sigma=(2, 1.5, 1.5)))
    options = ["--fwhm-z", "4.71", "--fixed-width", "--quiet", "--plot", str(tmp_path / "t.svg")]
    assert main(["track", str(path), *FLAGS, *options]) == 0
    out, err = capsys.readouterr()
    row = pd.read_csv(io.StringIO(out), sep=r"\s+", skiprows=[1], nrows=1).iloc[0]
    np.testing.assert_allclose(row[["z", "y", "x", "width"]], [5.2, 6.1, 12.4, 1], atol=0.1)
    assert not err


@pytest.mark.filterwarnings("always::kr_cvx.ConvergenceWarning")
def test_the_command_names_the_frames_that_hit_the_time_limit(path, tmp_path, capsys):
    as_npy(path, film([CROWD]))
    options = ["--time-limit", "1e-9", "--quiet", "--plot", str(tmp_path / "t.png")]
    assert main(["track", str(path), *FLAGS, *options]) == 0
    for stream in capsys.readouterr():
        assert "not optimal in frame 0 (time limit)" in stream


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--csv", "stack"], "would overwrite the input"),
        (["--csv", "nowhere/t.csv"], "folder that exists"),
        (["--plot", "t.doc"], "format"),
        (["--fwhm-z", "4"], "needs volumes"),
        (["--fwhm", "-1"], "--fwhm must be positive"),
        (["--limit", "array_bytes=10"], "too large"),
    ],
)
def test_bad_options_are_one_line_before_any_work(path, monkeypatch, capsys, options, message):
    as_npy(path, STACK)
    monkeypatch.chdir(path.parent)
    assert main(["track", "stack", *FLAGS, *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_saves_the_finished_frames(path, tmp_path):
    as_npy(path, film(STORY[:1] * 2000).astype(np.float32))
    csv = tmp_path / "t.csv"
    with subprocess.Popen(
        [sys.executable, "-m", "kr_cvx", "track", path, *FLAGS, "--csv", csv, "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stderr.readline().startswith("frame")
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    report = json.loads(out)
    assert (process.returncode, report["interrupted"]) == (130, True)
    assert "interrupted" in err
    assert pd.read_csv(csv)["particle"].tolist() == [0, 1] * len(report["status"])
