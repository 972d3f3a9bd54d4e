"""The manual as a site: ``sphinx-build -W docs build/site``."""

from sphinx.application import Sphinx

import fastmis

project, release = "fastmis", fastmis.__version__
copyright = "the fastmis developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "fastmis"
html_show_sourcelink = False

myst_heading_anchors = 3
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_rtype = False

_MADE_BY_THE_LIBRARY = {"Comparison", "ErrorSummary", "History", "Result", "Run", "Search"}


def _signature(app: object, kind: str, name: str, *rest: object) -> tuple[str, None] | None:
    """Constructors that are not public are not shown."""
    return ("", None) if name.removeprefix("fastmis.") in _MADE_BY_THE_LIBRARY else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _signature)
