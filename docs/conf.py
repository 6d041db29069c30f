"""Sphinx's settings."""

import re
from typing import Any

project = "bayesmr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role, myst_heading_anchors = "literal", 2
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]


def _keep_formulas(*arguments: Any) -> None:
    """In a docstring, |x| is a size and *shape an unpacking, not markup."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(\||\*(?=shape))", r"\\\1", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_formulas, priority=400)
