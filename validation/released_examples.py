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

# Words that 0.2.0 prints otherwise than 0.1.0 did, so that no code can print what both show.
REWORDED_IN_0_2_0 = {
    "docs/methods.md": [
        ("-------  ------  -----", "-------  --------  -----"),
        ("...      proven     30", "... rigorous 30"),
        ("2.2e-02  proven", "2.2e-02  rigorous"),
    ],
    "docs/proof.md": [("the limit proof_cells\n", "the limit proof_cells; proof=False skips it\n")],
    "docs/tracking.md": [
        ("Every convex solve was optimal;", "Drift ...\nEvery convex solve met its own test;")
    ],
    "docs/tutorial.md": [("Reduced χ² 0.96, with σ 2.", "Reduced chi-squared 0.96, with sigma 2.")],
}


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
        for old, new in REWORDED_IN_0_2_0.get(path, ()) if commit == RELEASES["0.1.0"] else ():
            text = text.replace(old, new)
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
