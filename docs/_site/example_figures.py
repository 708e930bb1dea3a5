"""Run a page's Python examples, and show each figure below the block that drew it."""

import contextlib
import io
import os
import tempfile
from pathlib import Path

from docutils import nodes
from matplotlib import pyplot


def is_block(node, language):
    return isinstance(node, nodes.literal_block) and node.get("language") == language


def heading_of(node):
    while not isinstance(node, nodes.section):
        node = node.parent
    return node[0].astext()


def show_below(block, uris):
    """Put images below a block, or below its output if that follows it."""
    place = block.parent.index(block) + 1
    if place < len(block.parent) and is_block(block.parent[place], "text"):
        place += 1
    alt = f"The example's figure: {heading_of(block)}"
    block.parent.insert(place, [nodes.image(uri=uri, alt=alt, align="center") for uri in uris])


def save_figures(app, stem):
    """Save and close the open figures, and return their addresses for Sphinx."""
    folder = Path(app.doctreedir) / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    uris = []
    for number in pyplot.get_fignums():
        path = folder / f"{stem}-{number}.png"
        pyplot.figure(number).savefig(path, dpi=130)
        uris.append("/" + Path(os.path.relpath(path, app.srcdir)).as_posix())
    pyplot.close("all")
    return uris


def add_figures(app, doctree):
    blocks = [node for node in doctree.findall(nodes.literal_block) if is_block(node, "python")]
    if not any(".plot" in block.astext() for block in blocks):
        return
    page = app.env.docname
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder:
        for index, block in enumerate(blocks):
            with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
                exec(compile(block.astext(), f"{page}, line {block.line}", "exec"), namespace)
            show_below(block, save_figures(app, f"{page.replace('/', '-')}-{index}"))


def setup(app):
    pyplot.switch_backend("Agg")
    app.connect("doctree-read", add_figures, priority=400)  # Before Sphinx collects the images.
