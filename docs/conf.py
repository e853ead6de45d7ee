"""Sphinx's settings. `make docs` builds the manual, and runs the tutorials."""

import logging
import os
import re
from importlib.metadata import version as installed

os.environ["TQDM_DISABLE"] = "1"  # progress bars would be printed among the tutorials' results

project, release = "pss", installed("pss-cov")
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.katex",
]
exclude_patterns = ["_build", "gallery"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
katex_options = "output: 'mathml',"  # which browsers draw by themselves, so formulas need no network

autodoc_member_order, autodoc_typehints, autodoc_inherit_docstrings = "bysource", "none", False
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "gallery",
    "gallery_dirs": "auto_gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}

html_theme, html_title, html_show_copyright, html_show_sphinx = "furo", "pss", False, False
html_static_path, html_css_files = ["_static"], ["wide.css"]

# The theme's syntax colours would otherwise print every library's INFO messages.
logging.basicConfig(handlers=[logging.NullHandler()], force=True)


def link_to_built_tutorials(app, name, source):
    """In a checkout the pages link to the tutorials' scripts. On the site they link to the results."""
    source[0] = re.sub(r"\]\(gallery/(\w+)\.py\)", r"](auto_gallery/\1)", source[0])


def setup(app):
    app.connect("source-read", link_to_built_tutorials)
