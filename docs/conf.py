"""The manual as a site. Build it with ``sphinx-build -W docs docs/_build/html``."""

import sys
from pathlib import Path

import kr_cvx

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "kr_cvx"
release = kr_cvx.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinxcontrib.katex",
    "example_figures",
    "generated_reference",
]
exclude_patterns = ["_build", "_site"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

# KaTeX's script comes with its package. MathML needs neither its style sheet nor its fonts, which
# would come from the network.
katex_options = "output: 'mathml',"
katex_css_path = "site.css"

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
# These two keep an entry that names several things, such as "x, y : ndarray", in one piece.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"kr_cvx {release}"
html_static_path = ["_site/site.css"]
html_show_copyright = False
html_copy_source = False
