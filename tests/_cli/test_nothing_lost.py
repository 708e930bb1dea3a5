"""Ctrl-C, a late fault, an odd label or an old console costs the user nothing that was finished."""

import dataclasses
import io
import json
import os
import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._cli import main
from kr_cvx._gridless import agcg
from kr_cvx._spectra import workflow
from tests._films.test_track import OPTIONS, film, table

pytestmark = pytest.mark.filterwarnings("always::kr_cvx.ConvergenceWarning", "ignore:Glyph")

EXAMPLE = kr.examples.spectrum()
FIT = "fit data.csv --reference lines.csv --eta 0.3 --fwhm 8 --max-shift 20"
TRACK = "track film.npy --fwhm 3.5 --max-shift 3 --quiet"
EARLIER = {"out.csv": "an earlier table", "out.svg": "an earlier figure"}
BOTH = "--csv out.csv --plot out.svg"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_spectrum("x,y")
    np.savetxt("lines.csv", np.transpose([EXAMPLE.reference, EXAMPLE.intensities]))
    np.save("film.npy", film())
    for name, text in EARLIER.items():
        Path(name).write_text(text)


def write_spectrum(header):
    rows = np.transpose([EXAMPLE.x, EXAMPLE.y])
    np.savetxt("data.csv", rows, delimiter=",", header=header, comments="", encoding="utf-8")


def outputs():
    return {name: Path(name).read_text("utf-8") for name in EARLIER}


def fail_at(monkeypatch, owner, name, call, error):
    """Make one call of a method raise, counting from 0."""
    original, calls = getattr(owner, name), iter(range(10**6))

    def failing(*arguments, **options):
        if next(calls) == call:
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize(
    ("command", "owner", "step"),
    [
        (f"{FIT} {BOTH}", agcg, "descend"),
        (f"{FIT} {BOTH}", workflow, "tabulate"),
        ("demo --plot out.svg", agcg, "descend"),
    ],
)
def test_ctrl_c_keeps_the_earlier_files_and_exits_with_130(monkeypatch, command, owner, step):
    fail_at(monkeypatch, owner, step, 0, KeyboardInterrupt)
    assert (main(command.split()), outputs()) == (130, EARLIER)


def test_ctrl_c_ends_a_comparison(monkeypatch):
    fail_at(monkeypatch, agcg, "descend", 1, KeyboardInterrupt)
    with pytest.warns(kr.ConvergenceWarning):
        rows = kr.compare(kr.examples.experiment_1(), [kr.AGCG()] * 3)
    assert [row.solution.status for row in rows] == ["optimal", "interrupted"]


def test_ctrl_c_ends_a_diagnosis(monkeypatch):
    rough = kr.solve(kr.examples.experiment_1(), kr.AGCG.paper(tol=0.1))
    fail_at(monkeypatch, agcg, "descend", 0, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        kr.diagnose(rough)


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 1)])
def test_unfinished_tracks_go_beside_the_earlier_files(monkeypatch, capsys, error, code):
    from kr_cvx._films.locate import Locator

    Path("out.partial.svg").write_text("an earlier attempt")
    fail_at(monkeypatch, Locator, "__call__", 2, error)
    assert (main(f"{TRACK} {BOTH}".split()), outputs()) == (code, EARLIER)
    assert np.loadtxt("out.partial.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [0, 0, 1, 1]
    assert Path("out.partial.svg").read_text() == "an earlier attempt"
    assert "frame 1" in Path("out.partial2.svg").read_text("utf-8")
    assert "out.partial.csv" in capsys.readouterr().err


def camera(frames, last):
    yield from frames
    yield last()


@pytest.mark.parametrize(
    ("last", "kind", "words"),
    [
        (lambda: film()[2] * np.nan, ValueError, r"frames\[2\] holds NaN"),
        (lambda: film()[2, 1:], ValueError, r"frames\[2\] has shape"),
        (lambda: np.broadcast_to(0, (10**5, 10**5)), kr.TooLargeError, "too large"),
        (lambda: np.load("gone.npy"), FileNotFoundError, "gone.npy"),
    ],
)
def test_a_fault_in_a_late_frame_keeps_the_finished_ones(last, kind, words):
    with pytest.warns(kr.ConvergenceWarning, match=f"at frame 2 .*{words}.*2 finished"):
        tracks = kr.track(camera(film()[:2], last), **OPTIONS)
    np.testing.assert_array_equal(table(tracks), table(kr.track(film()[:2], **OPTIONS)))
    assert (tracks.interrupted, type(tracks.error)) == (True, kind)
    assert kind.__name__ in tracks.summary()
    with pytest.raises((ValueError, OSError)):  # With nothing finished, the error is the answer.
        kr.track(camera([], lambda: last() * np.nan), **OPTIONS)


@pytest.mark.parametrize("command", [FIT, TRACK], ids=["fit", "track"])
@pytest.mark.parametrize(
    ("csv", "plot"), [("out.svg", "out.svg"), ("new.svg", "./new.svg"), ("link", "new.svg")]
)
def test_one_file_for_two_outputs_is_refused(capsys, command, csv, plot):
    if csv == "link":
        if os.name != "posix":
            pytest.skip("it needs a link")
        Path(csv).symlink_to(plot)
    assert main(f"{command} --csv {csv} --plot {plot}".split()) == 1
    assert (outputs(), Path("new.svg").exists()) == (EARLIER, False)
    assert "--csv and --plot both name" in capsys.readouterr().err


def test_a_read_only_output_is_refused_before_the_work(monkeypatch, capsys):
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "out.csv")
    assert (main(f"{TRACK} {BOTH}".split()), outputs()) == (1, EARLIER)
    assert "read-only" in capsys.readouterr().err


@pytest.mark.parametrize("command", [FIT, TRACK], ids=["fit", "track"])
def test_an_output_that_fails_does_not_take_the_others_with_it(monkeypatch, capsys, command):
    fail_at(monkeypatch, os, "fsync", 0, OSError("no space left"))
    assert main(f"{command} {BOTH} --json".split()) == 1
    printed, errors = capsys.readouterr()
    assert (bool(json.loads(printed)), "no space left" in errors) == (True, True)
    assert outputs()["out.csv"] == EARLIER["out.csv"]
    assert "<svg" in outputs()["out.svg"]


def svg_text():
    """Matplotlib draws letters as curves, and repeats each text in a comment."""
    ElementTree.parse("out.svg")
    return outputs()["out.svg"]


def test_control_characters_in_a_header_are_shown_as_escapes():
    write_spectrum("an\x01gle\x1b[0m,a\x0cb\x7f\uffff--c")
    assert main(f"{FIT} --plot out.svg".split()) == 0
    assert r"an\x01gle\x1b[0m" in svg_text()


def test_no_control_character_reaches_the_terminal(capsys):
    evil = "a\x1b[2J\x07\u202e"
    assert main(FIT.replace("fit ", f"fit {evil} ", 1).split()) == 1
    m = kr.MeasureVariable(kr.Box(0, 1), name=evil)
    with pytest.warns(UserWarning, match=r"Spectrum a\\x1b.* failed"):
        series = kr.fit_series(
            EXAMPLE.x, [[], EXAMPLE.y], names=[evil, evil], kernel=EXAMPLE.kernel, max_shift=9
        )
    for text in ("".join(capsys.readouterr()), str(series), str(m.mass)):
        assert r"a\x1b[2J" in text
        assert not set(text) & set("\x1b\x07\u202e")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
@pytest.mark.parametrize(("name", "shown"), [("a\x02.npy", r"a\x02"), ("\udce9.npy", r"\udce9")])
def test_so_are_those_in_a_files_name(name, shown):
    np.save(name, film()[:1])
    assert main(f"{TRACK} --plot out.svg".replace("film.npy", name).split()) == 0
    assert shown in svg_text()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("printing") / "2θ.csv"
    path.write_text("2θ,强度,σ\n1,5,0\n2,6,1\n3,7,1\n", encoding="utf-8")
    s, problem = EXAMPLE, kr.examples.experiment_1()
    counts = np.random.default_rng(0).poisson(30 * s.y)
    with warnings.catch_warnings(action="ignore"):
        fit = kr.fit(s.x, counts, s.reference, s.intensities, kernel=s.kernel, max_shift=20)
        comparison = kr.compare(problem, [kr.AGCG(), kr.AGCG(max_iterations=0)])
        solution = comparison[0].solution
        own = [fit, fit.notices, comparison, solution, solution.certificate, solution.history]
        own += [problem, kr.diagnose(solution), problem.norm.decompose(problem.reference)]
        own += [kr.track(film(), **OPTIONS)]
        foreign = [kr.read_spectrum(path), kr.Failure(0, ValueError("γ < 0"), "")]
        path.write_text("2θ,强度\n1,5\n2,\n3,7\n", encoding="utf-8")
        return own, [*foreign, kr.read_lines(path)]


def show(result, file=None):
    print(result, repr(result), getattr(result, "summary", str)(), file=file)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_every_result_prints_on_any_console(results, monkeypatch, encoding):
    own, foreign = results
    stopped = dataclasses.replace(own[-1], interrupted=True)
    vars(stopped)["error"] = OSError("强度.tif")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    for result in [*own, *foreign, stopped]:
        show(result)
    assert b"Reduced chi-squared" in sys.stdout.buffer.getvalue()


def test_the_packages_own_words_suit_a_windows_file_whatever_the_console(results):
    with open("report.txt", "w", encoding="cp1252") as file:
        for result in results[0]:
            show(result, file)
    assert " ± " in Path("report.txt").read_text("cp1252")
    assert "2θ" in repr(results[1][0])
