"""The site: sphinx-build -W docs docs/_build, with markovgls installed."""

import re
from pathlib import Path

import markovgls

project, release = "markovgls", markovgls.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False


def read_the_readme(app, name, source):
    """The first page is the README, whose links start one folder higher."""
    if name == "index":
        text = (Path(app.srcdir).parent / "README.md").read_text()
        source[0] = re.sub(r"\]\((docs/)?", lambda x: "](" if x[1] else "](../", text) + source[0]


def setup(app):
    app.connect("source-read", read_the_readme)
