"""Reading a table of new rows for a formula: its columns, its reach, and terms to leave out."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_locations, as_support
from bayesmr.common.errors import warn
from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array
from bayesmr.families.registry import as_trials
from bayesmr.geometry.points import column_names
from bayesmr.geometry.systems import has_geometry
from bayesmr.inputs.bound import BoundGroup
from bayesmr.inputs.classes import holds_classes
from bayesmr.inputs.columns import Roles, as_frame, as_table, is_numeric, numbers
from bayesmr.inputs.expressions import Expression
from bayesmr.inputs.faults import any_of, tell_of, with_stand_ins
from bayesmr.inputs.geography import with_geometry
from bayesmr.inputs.source import Source, require_same_index
from bayesmr.model.extrapolation import excess
from bayesmr.model.rows import Rows
from bayesmr.model.structure import Structure

if TYPE_CHECKING:
    from bayesmr.inputs.table import Tabular

_TIMES = {None: "numbers", False: "dates with no time zone", True: "dates with a time zone"}


def joined(data: Source, X: Any, covariates: Any) -> Any:
    """``X`` is a table with every column, or else the coordinates beside ``covariates``."""
    X, covariates = as_pandas(X), as_pandas(covariates)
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
    X = as_frame("X_new", X)
    if isinstance(covariates, Mapping):
        covariates = {name: _by_position(column) for name, column in covariates.items()}
    more = pd.DataFrame(covariates, None if hasattr(covariates, "index") else X.index)
    return X.assign(**{str(name): column.array for name, column in more.items()})


def _by_position(column: Any) -> Any:
    """Only a column of pandas has an index to be matched by."""
    converted = as_pandas(column)
    return converted if converted is column or hasattr(column, "iloc") else converted.array


def new_rows(data: "Tabular", X: Any, covariates: Any, support: Any, without: Any) -> Rows:
    """`Source.rows_at` for a formula."""
    X = joined(data, X, covariates)
    omitted = terms_named(without, data.columns_of_terms)
    kept = [columns for term, columns in data.columns_of_terms.items() if term not in omitted]
    needed = [name for name in data.predictors if any(name in columns for columns in kept)]
    places = data.coordinate_names  # they label the results, even if no term needs them
    placed = all(name in needed or name in getattr(X, "columns", X) for name in places)
    given = read(data, X, list(dict.fromkeys([*needed, *places * placed])))
    faults = data.faults(given)
    bad = any_of(faults, len(given))
    # With nothing left to predict, or in a sum over points, the first fault is an error.
    table = given if bad.all() or support is not None else with_stand_ins(given, bad, places)
    rows = replace(data.rows_of(table, omitted), placed=placed)
    _warn_of_misspelt_groups(data, table)
    if not (known := data.determined(table, omitted) | bad).all():
        faults[why := "a combination of fixed effects that the fit has no value of"] = ~known
        if support is not None or not (known & ~bad).any():
            raise ValueError(f"Row {table.index[known.argmin()]} has {why}.")
    if data.trials is not None and data.trials in getattr(X, "columns", X):
        trials = numbers(as_table("X_new", X, [data.trials])[data.trials])
        if (lacking := np.isnan(trials)).any() and not (lacking | bad).all():
            faults[f"no {data.trials}"], trials = lacking, np.nan_to_num(trials, nan=1.0)
        rows = replace(rows, weights=as_trials(data.trials, trials, len(table), table.index))
    if support is not None:
        return _summed(rows, as_support(support, len(table)))
    usable = ~any_of(faults, len(table))
    outside = {name: v * usable for name, v in beyond(data, table, rows).items() if name in needed}
    tell_of(faults, len(table))
    rows = replace(rows, beyond=outside)
    lost = given[list(places)].isna().any(axis=1).to_numpy()
    return rows if usable.all() else _only(rows, usable, lost)


def require_known_order(data: "Tabular", X: Any) -> None:
    """An array has the longitude first. After ``field(lat, lon)`` a user may think otherwise."""
    main = next((f.main_field for f in data.formulas if f.main_field), None)
    if main is None or tuple(a.text for a in main.arguments) == data.coordinate_names:
        return
    if isinstance(X := as_pandas(X), Mapping) or hasattr(X, "columns") or has_geometry(X):
        return
    points = as_locations("X_new", X, len(data.coordinate_names))
    low, high = cast(Structure, data.structure).frame.user_bounds
    margin = (high - low) / 2
    plain, swapped = (
        np.all((low - margin <= p) & (p <= high + margin), axis=1).sum()
        for p in (points, points[:, ::-1])
    )
    if plain <= swapped:
        raise ValueError(
            f"{main.label} has the latitude first, so the order of an array's columns is in doubt. "
            f"Give the new points as a table with the columns {', '.join(data.coordinate_names)}."
        )


def _only(rows: Rows, usable: Array, lost: Array) -> Rows:
    """A row that is ``lost`` has no place to be labelled with."""
    inputs = {
        k: np.where(lost[:, None], np.nan, v) if k == "" else v for k, v in rows.inputs.items()
    }
    presence = None if rows.presence is None else _only(rows.presence, usable, lost)
    return replace(rows, inputs=inputs, usable=usable, presence=presence)


def _summed(rows: Rows, areas: Any) -> Rows:
    offset = areas @ np.broadcast_to(rows.offset, len(rows))
    weights = np.ones(areas.shape[0])
    return replace(rows, design=areas @ rows.design, weights=weights, support=areas, offset=offset)


def _warn_of_misspelt_groups(data: "Tabular", table: pd.DataFrame) -> None:
    for bound in (b for b in data.bound.values() if isinstance(b, BoundGroup)):
        for part, members in zip(bound.effect.arguments, bound.members, strict=True):
            for level, label in members.misspelt(part.classes(table, data.reference))[:1]:
                warn(
                    f"The fit has the group {level!r} of {part.text}, so {label!r} is taken as a "
                    "new one. If they are the same, spell them alike.",
                    UserWarning,
                )


def read(data: "Tabular", X: Any, needed: list[str]) -> pd.DataFrame:
    """For the columns that are not needed, a value from the data stands in."""
    dated = data.choices.dated
    texts = [n for n in needed if holds_classes(data.table[n]) and n not in data.coordinate_names]
    labels = [n for n in texts if n not in data.time_names or not is_numeric(data.table[n]).all()]
    times = [name for name in (*data.time_names, *dated) if name not in labels]
    table = as_table("X_new", X, needed, Roles(times, labels=labels))
    for name in needed:
        if (
            table.attrs["dated"].get(name) != (zoned := dated.get(name))
            and table[name].notna().any()
        ):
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
    old = data.table.loc[data.present, list(dict.fromkeys(names))]
    found = {name: excess(numbers(old[name]), numbers(table[name])) for name in names}
    if data.structure is not None and not data.structure.frame.spherical:
        points = rows.points if rows.points.size else cast(Rows, rows.presence).points
        seen, frame = data.points[data.present], data.structure.frame
        if frame.geographic:  # or the corners of the data's own box in degrees could lie beyond it
            seen, points = _evened_degrees(frame.to_user(seen), frame.to_user(points))
        sides = np.ptp(seen, axis=0)
        spans = [sides[:2].max(), sides[:2].max(), sides[-1]]
        for axis, name in enumerate(data.coordinate_names):
            found[name] = excess(seen[:, axis], points[:, axis], spans[axis])
    return found


def _evened_degrees(seen: Array, points: Array) -> tuple[Array, Array]:
    """With longitudes that do not wrap, and are about as long as the latitudes."""
    both = np.vstack([seen, points])
    both[:, 0] = ((both[:, 0] - seen[0, 0] + 180) % 360 - 180) * np.cos(
        np.radians(seen[:, 1].mean())
    )
    return both[: len(seen)], both[len(seen) :]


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
