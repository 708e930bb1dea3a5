"""Every example in the README and the docs runs, and prints what the page says.

A page's `python` and `sh` blocks run in order, in one namespace and one folder. A `text` block
right after one is its output, with ... for anything. `console` blocks install the package or need
the public data; .ci/run covers the README's.
"""

import doctest
import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
from matplotlib import pyplot

import kr_cvx as kr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\s*```text\n(.*?)^```$)?", re.M | re.S)
LOOSE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run_shell(script):
    if not shutil.which("bash"):
        pytest.skip("the page's shell examples need bash")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-ec", script], env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


# Two pages show these warnings on purpose.
@pytest.mark.filterwarnings("ignore:.*left as a Failure", "ignore::kr_cvx.FileWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code, expected in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = run_shell(code)
        else:
            assert language in ("console", "text", "json", "math"), f"{language!r} would not run"
            continue
        assert not expected or doctest.OutputChecker().check_output(expected, printed, LOOSE), (
            printed
        )
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in slugs, f"{name}#{anchor}"


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    names = [*kr.__all__, *kr.plot.__all__, *kr.examples.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(.]", page)] == []
