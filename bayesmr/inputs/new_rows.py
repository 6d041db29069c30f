"""Reading a table of new rows for a formula: its columns, its reach, and terms to leave out."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations
from bayesmr.common.types import Array
from bayesmr.geometry.points import column_names
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.columns import as_table, numbers
from bayesmr.inputs.expressions import Expression
from bayesmr.inputs.geography import with_geometry
from bayesmr.inputs.source import Source, require_same_index
from bayesmr.model.extrapolation import excess
from bayesmr.model.rows import Rows

if TYPE_CHECKING:
    from bayesmr.inputs.table import Tabular

_TIMES = {None: "numbers", False: "dates with no time zone", True: "dates with a time zone"}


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


def read(data: "Tabular", X: Any, needed: list[str]) -> pd.DataFrame:
    """For the columns that are not needed, a value from the data stands in."""
    times = [name for name in data.time_names if name in needed]
    table = as_table("X_new", X, needed, times)
    for name in times:
        if table.attrs["dated"].get(name) != (zoned := data.choices.dated.get(name)):
            raise ValueError(f"The fit's {name} holds {_TIMES[zoned]}, so the new rows' must too.")
    first = np.full(len(table), data.present.argmax())
    for name in (name for name in data.predictors if name not in needed):
        table[name] = data.table[name].array[first]
    return table


def beyond(data: "Tabular", table: pd.DataFrame, rows: Rows) -> dict[str, Array]:
    """`Rows.beyond`. A field in time is meant to forecast, and an exposure to have any size."""
    factors: list[Expression] = []
    for formula in data.formulas:
        factors += [factor for product in formula.fixed for factor in product]
        factors += [effect.arguments[0] for effect in formula.effects if effect.kind == "s"]
        factors += [effect.by for effect in formula.effects if effect.by]
    names = [name for f in factors if not f.is_class(data.table) for name in f.columns]
    found = {name: excess(numbers(data.table[name]), numbers(table[name])) for name in names}
    if data.structure is not None and not data.structure.frame.spherical:
        points = rows.points if rows.points.size else cast(Rows, rows.presence).points
        sides = np.ptp(data.points, axis=0)
        spans = [sides[:2].max(), sides[:2].max(), sides[-1]]
        for axis, name in enumerate(data.coordinate_names):
            found[name] = excess(data.points[:, axis], points[:, axis], spans[axis])
    return found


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
