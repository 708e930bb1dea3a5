"""Run the examples in the docs of each release, unchanged, on today's code.

The pages come from the repository's history, so this needs a full clone, and the extra `test`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests.test_docs import BLOCK, run_examples  # noqa: E402

RELEASES = {"0.1.0": "80f25cf", "0.2.0": "bdc625b"}


def git(*arguments):
    return subprocess.check_output(["git", "-C", ROOT, *arguments], encoding="utf-8")


def pages(commit):
    """The text of each page that has examples, by its path."""
    found = {}
    for path in git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").splitlines():
        if not path.endswith(".md"):
            continue
        text = git("show", f"{commit}:{path}")
        if path.endswith("/saving.md"):  # Files are written in the newest format version.
            text = text.replace("] kr_cvx solution 1 (", "] kr_cvx solution ... (")
        if any(language in ("python", "sh") for language, _, _ in BLOCK.findall(text)):
            found[path] = text
    return found


def passes(text, name):
    with tempfile.TemporaryDirectory() as folder:
        try:
            run_examples(text, name, folder)
        except Exception:
            traceback.print_exc()
            return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the pages whose path contains this")
    only = parser.parse_args().only
    verdicts = []
    for release, commit in RELEASES.items():
        for path, text in pages(commit).items():
            if only in path:
                name = f"{release} {path}"
                verdicts.append(passes(text, name))
                print(name, "ok" if verdicts[-1] else "FAILED", flush=True)
    print(f"{verdicts.count(True)} passed, {verdicts.count(False)} failed")
    sys.exit(0 if verdicts and all(verdicts) else 1)


if __name__ == "__main__":
    main()
