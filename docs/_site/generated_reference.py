"""Write the reference from `kr_cvx.__all__` and the commands' help, and link names to it."""

import inspect
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import kr_cvx as kr

# Each page's title, and the packages whose public names it shows. OTHERS takes all the rest.
OTHERS = "solving"
PAGES = {
    "models": ("Models", ["_modelling", "_cvxpy"]),
    OTHERS: ("Problems, methods and results", []),
    "measures": ("Measures, domains and the norm", ["_geometry", "_transport"]),
    "operators": ("Operators and kernels", ["_operators"]),
    "losses": ("Losses and backgrounds", ["_losses"]),
    "fit-and-track": ("fit and track", ["_spectra", "_films"]),
    "files": ("Files", ["_io"]),
    "errors": ("Errors and limits", ["_util"]),
}
MODULES = {"plot": ("Figures", kr.plot), "examples": ("Example data", kr.examples)}
COMMANDS = ["demo", "distance", "fit", "track"]
INTERNAL_MEMBERS = "minimise, blocked"  # Other packages of kr_cvx call these, and users do not.
FOREIGN_BASES = "object, BaseException, tuple"


def heading(title, rule="="):
    return f"{title}\n{rule * len(title)}\n\n"


def entry(module, name):
    if not inspect.isclass(getattr(module, name)):
        return f".. autofunction:: {name}\n\n"
    return (
        f".. autoclass:: {name}\n"
        "   :members:\n"
        "   :special-members: __call__, __getitem__\n"
        f"   :inherited-members: {FOREIGN_BASES}\n"
        f"   :exclude-members: {INTERNAL_MEMBERS}\n\n"
    )


def page_of(name):
    if name == "ModelResult":
        return "models"
    package = getattr(kr, name).__module__.split(".")[1]
    return next((page for page, (_, packages) in PAGES.items() if package in packages), OTHERS)


def names_page(title, module, names):
    entries = "".join(entry(module, name) for name in names)
    return f"{heading(title)}.. currentmodule:: {module.__name__}\n\n{entries}"


def commands_page():
    text = heading("Commands")
    for name in COMMANDS:
        usage = subprocess.check_output(
            [sys.executable, "-m", "kr_cvx", name, "--help"],
            env=os.environ | {"COLUMNS": "88", "NO_COLOR": "1"},
            text=True,
        )
        text += heading(f"kr-cvx {name}", "-")
        text += f".. code-block:: none\n\n{textwrap.indent(usage, '   ')}\n"
    return text


def write_pages(app):
    names = [name for name in kr.__all__ if not inspect.ismodule(getattr(kr, name))]
    texts = {}
    for page, (title, _) in PAGES.items():
        texts[page] = names_page(title, kr, [name for name in names if page_of(name) == page])
    for page, (title, module) in MODULES.items():
        texts[page] = names_page(title, module, module.__all__)
    texts["commands"] = commands_page()

    folder = Path(app.srcdir) / "reference" / "generated"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for number, (page, text) in enumerate(texts.items()):
        (folder / f"{number:02}-{page}.rst").write_text(text, "utf-8")


def keep_bars(app, what, name, value, options, lines):
    """Let |q| be an absolute value, which reStructuredText would take for a substitution."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)


def hide_constructors(app, what, name, value, options, signature, returns):
    """Show no arguments for a class that users receive and do not build."""
    if signature and inspect.isclass(value) and "Parameters\n" not in (value.__doc__ or ""):
        return "", None
    return None


def link_names(app, doctree):
    """Link code such as `kr.solve(model)` or `Grid` in the Markdown pages to its entry."""
    if app.env.docname.startswith("reference/generated/"):
        return
    for code in list(doctree.findall(nodes.literal)):
        found = re.fullmatch(r"(?:kr\.|(?=[A-Z]))([\w.]+)(\(.*\))?", code.astext())
        if found and isinstance(code.parent, nodes.paragraph):
            target = f"kr_cvx.{found[1]}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.parent.replace(code, link)
            link.append(code)


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("doctree-read", link_names)
