"""Sphinx's settings."""

project = "bayesmr"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
default_role, myst_heading_anchors = "literal", 2
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "groupwise", True
