"""Every example in the README and the docs runs, and prints what the page says.

A page's `python` and `sh` blocks run in order, in one namespace and one folder. A `text` block
right after one is its output, with ... for anything. `console` blocks install the package or need
the public data; .ci/run covers the README's.
"""

import contextlib
import doctest
import io
import os
import re
import shutil
import subprocess
import sysconfig
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import kr_cvx as kr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\S*)[^\n]*\n(.*?)^```\n(?:\s*```text\n(.*?)^```$)?", re.M | re.S)
NOT_RUN = ("console", "text", "json", "math", "{include}", "{toctree}")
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


def run_python(code, name, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, name, "exec"), namespace)
    return printed.getvalue()


def run_examples(text, name, folder):
    """Run the blocks of a page in a folder, and assert that each prints what the page says."""
    namespace = {"__name__": "__main__"}
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("error", kr.ConvergenceWarning)
        # Pages show these two on purpose.
        warnings.filterwarnings("ignore", ".*left as a Failure")
        warnings.simplefilter("ignore", kr.FileWarning)
        for language, code, expected in BLOCK.findall(text):
            if language == "python":
                printed = run_python(code, name, namespace)
            elif language == "sh":
                printed = run_shell(code)
            else:
                assert language in NOT_RUN, f"{language!r} would not run"
                continue
            if expected:
                agrees = doctest.OutputChecker().check_output(expected, printed, LOOSE)
                assert agrees, f"expected:\n{expected}\nprinted:\n{printed}"
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_says(page, tmp_path):
    run_examples(page.read_text("utf-8"), str(page), tmp_path)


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
