"""The table of new rows for a formula: in one piece, and without the terms that are left out."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.geometry.points import column_names
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.geography import with_geometry
from bayesmr.inputs.source import Source, require_same_index


def joined(data: Source, X: Any, covariates: Any) -> Any:
    """``X`` is a table with every column, or else the coordinates beside ``covariates``."""
    require_same_index(X_new=X, covariates=covariates)
    coordinates = data.coordinate_names
    if has_geometry(X) and data.structure is not None:
        X = X if hasattr(X, "columns") else X.to_frame()
        X = with_geometry("X_new", X, coordinates, data.structure.frame.user_crs)
    if not (isinstance(X, Mapping) or hasattr(X, "columns")) and coordinates:
        X = pd.DataFrame(as_locations("X_new", X, len(coordinates)), columns=coordinates)
    if covariates is None:
        return X
    if not (isinstance(covariates, Mapping) or column_names(covariates)):
        names = data.covariate_names
        covariates = pd.DataFrame(np.reshape(covariates, (-1, len(names))), columns=names)
    X = pd.DataFrame(X)
    more = pd.DataFrame(covariates, None if hasattr(covariates, "index") else X.index)
    return X.assign(**{str(name): column.array for name, column in more.items()})


def as_names(argument: str, given: Any) -> list[str]:
    """From nothing, one name or several."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise TypeError(f"{argument} must be a name or a list of names, got {given!r}.")
    return list(dict.fromkeys(names))


def terms_named(without: Any, columns: Mapping[str, Sequence[str]]) -> set[str]:
    """Those that are named, or that use a column that is. ``columns`` has each term's."""

    def plain(text: str) -> str:
        return re.sub(r"\s", "", text).replace('"', "'")

    found: set[str] = set()
    for name in as_names("without", without):
        own = {
            term
            for term, used in columns.items()
            # A term with a class as its by= has a copy for each level, such as s(z, by=sex)[f].
            if name in used or plain(name) in (plain(term), plain(term).rpartition(")[")[0] + ")")
        }
        if not own:
            raise ValueError(
                f"without must name a term of the formula or one of their columns, got {name!r}. "
                f"The terms are {', '.join(columns)}."
            )
        found |= own
    return found
