"""Sphinx's settings."""

import json
import logging
import re
from pathlib import Path
from typing import Any

from rich.progress import Progress

logging.getLogger("arviz").setLevel(logging.WARNING)

project = "bayesmr"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["tutorials"]  # the gallery runs them, and writes their pages into learn/
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "learn",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "image_srcset": [],
}
Progress.start = lambda self: None  # type: ignore[method-assign]  # a page has no use for the bars
html_theme, html_title, html_show_copyright = "furo", project, False
default_role, myst_heading_anchors = "literal", 3
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_use_param, napoleon_custom_sections = False, [("Attributes", "params_style")]


def _keep_formulas(*arguments: Any) -> None:
    """In a docstring, |x| is a size and *shape an unpacking, not markup."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"(\||\*(?=shape))", r"\\\1", line) for line in lines]


def _promised() -> set[tuple[str, str]]:
    """Each class's public members: those that were released, and those listed as new."""
    folder = Path(__file__).parents[1] / "tests" / "released"
    lines = [line for path in folder.glob("*.jsonl") for line in path.read_text().splitlines()]
    names = [row[1].partition(":")[2] for row in map(json.loads, lines) if row[0] == "signatures"]
    return {name.partition(".")[::2] for name in [*names, *_NEW_MEMBERS]}


_KRIGING = ["Matern", "PoweredExponential", "Spherical", "SquaredExponential", "Triangular"]
_KRIGING += ["GeneralSpaceTime", "Mixture", "MixtureFit", "SpaceTimeMatern", "SpectralFit"]
_NEW_MEMBERS = [
    "Deformation.fit",
    "Field.conditional",
    "Field.marginal_likelihood",
    "Field.prior",
    "Fit.contributions",
    "Fit.excursion",
    "Fit.suggest_samples",
    "Fit.total",
    "LatticeGLM.dist",
    "Model.fit",
    "Model.to_pymc",
    "Predictive.log_density",
    "Predictive.probabilities",
]
_NEW_MEMBERS += [f"{name}.krige" for name in _KRIGING]
_PROMISED = _promised()


def _skip_private(app: Any, kind: str, name: str, *_: Any) -> bool | None:
    """What another folder of the package uses has no underscore, but is no promise to users."""
    owner = app.env.temp_data.get("autodoc:class")
    return True if kind == "class" and (owner, name) not in _PROMISED else None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", _skip_private)
    app.connect("autodoc-process-docstring", _keep_formulas, priority=400)
