"""From a user's table to the arrays of a fit."""

import csv
import re
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.cli.places import Rasters
from bayesmr.cli.responses import Responses
from bayesmr.cli.shared import read_options
from bayesmr.common.memory import require_memory
from bayesmr.geometry.projection import LONGITUDES, is_swapped, recognize
from bayesmr.geometry.systems import WGS84, as_crs, east_first, north_first
from bayesmr.inputs.columns import shortened
from bayesmr.inputs.formula import Formula
from bayesmr.inputs.geography import named_as_degrees
from bayesmr.inputs.points import COUNT
from bayesmr.io.features import NO_POINTS
from bayesmr.io.headers import key
from bayesmr.io.numbers import bad_cell
from bayesmr.io.tables import Table


def split_names(lists: Sequence[str | None] | None) -> list[str]:
    """A name that holds a comma goes in double quotes."""
    rows = csv.reader([text for text in lists or () if text], skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def require_where(values: pd.Series, good: pd.Series, why: str) -> None:
    if len(bad := values[~good & values.notna()]):
        more = f" {len(bad)} rows are like it." * (len(bad) > 1)
        raise bad_cell(str(values.name), bad.index[0], f"{bad.iloc[0]:.10g}", why + more)


def require_degrees(longitude: pd.Series, latitude: pd.Series, advice: str = "") -> None:
    require_where(longitude, longitude.between(*LONGITUDES), f"is not a longitude.{advice}")
    require_where(latitude, latitude.between(-90, 90), f"is not a latitude.{advice}")


def dynamics(given: SimpleNamespace) -> str | None:
    """Replicates are for normal values, so with a family the times get independent fields."""
    if getattr(given, "dynamics", None):
        return str(given.dynamics)
    return "iid" if given.time and getattr(given, "family", "normal") != "normal" else None


def _found_coordinates(table: Table, lonlat: bool | None) -> list[str]:
    degrees = [
        [c for c in table.columns if recognize(c) == kind] for kind in ("longitude", "latitude")
    ]
    plane = [[c for c in table.columns if key(c) == name] for name in "xy"]
    pairs = [plane, degrees] if lonlat is False else [degrees, plane]
    agrees = lonlat is None or table.crs is None or lonlat == table.degrees
    pairs.insert(0 if agrees and table.geometric else 1, [[name] for name in table.place] * agrees)
    if (found := next((pair for pair in pairs if list(map(len, pair)) == [1, 1]), None)) is None:
        listed = [shortened(name) for name in table.columns[:30]]
        raise ValueError(
            " ".join(
                [*table.notes, f"Name the coordinates with --coords. The columns are {listed}."]
            )
        )
    return [names[0] for names in found]


class Survey:
    """``y`` has a row for each of any times. ``notes`` say what was done to the rows."""

    def __init__(self, given: SimpleNamespace, formula: Formula | None = None) -> None:
        self.coords, classes = split_names([given.coords]), split_names(given.factors)
        self.covariate_names, response = split_names(given.covariates), [given.value]
        for name in [*classes, *Rasters(given.raster)]:
            self.covariate_names += [name] * (key(name) not in map(key, self.covariate_names))
        classes = [n for n in self.covariate_names if key(n) in map(key, classes)]
        if formula is not None:
            main, response, classes = (
                formula.main_field,
                formula.response.columns,
                formula.class_columns,
            )
            self.coords = [argument.text for argument in main.arguments] if main else []
            self.covariate_names = [
                n for n in formula.predictors if n not in self.coords + formula.time_columns
            ]
        if pattern := getattr(given, "family", None) == "points":  # its cells have the covariates
            self.covariate_names, response = [], []
        weights = [name for name in [getattr(given, "weights", None)] if name]
        others, times = [*self.covariate_names, *weights], [name for name in [given.time] if name]
        others += [name for flag in ("trials", "exposure") if (name := getattr(given, flag, None))]
        times = times if formula is None else formula.time_columns
        rasters = Rasters(None if pattern else given.raster, self.covariate_names)
        others = [name for name in others if name not in rasters]
        table = Table(given.file, [*self.coords, *response, *others, *times], read_options(given))
        self.notes, self.geographic, self.crs, self.projection = (
            list(table.notes),
            False,
            None,
            None,
        )
        if formula is not None and not self.coords:
            self.notes = [note for note in self.notes if not note.endswith(NO_POINTS)]
        else:
            self._choose_coordinates(table, given, formula is None)
            self._require_unpooled(table, [*response, COUNT][0], [*self.coords, *times], others)
        others = list(dict.fromkeys(others)) if formula else others
        names = [*self.coords, *response, *others]
        if len({key(name) for name in names + times}) < len(names + times):
            raise ValueError(f"A column can have only one role, but these are {names + times}.")
        responses = Responses(given, table, response)
        if formula is not None:
            plain = [n for n in self.covariate_names if n in others and n not in classes]
            times = [*times, *filter(table.holds_dates, plain)]
        noted = len(table.notes)
        rows = table.values(
            [name for name in names if name not in times],
            set(classes) - set(self.coords),
            self.covariate_names + responses.worded,
        )
        self.notes += table.notes[noted:]
        rows = responses.decoded(rows)
        rows = rows.assign(**{name: table.times(name) for name in times})
        if sampled := list(rasters):
            crs = self.crs or (WGS84 if self.geographic else None)
            rows[sampled] = rasters.at(rows[self.coords].to_numpy(), crs, classes).set_axis(
                rows.index
            )
            others, self.notes = others + sampled, [*self.notes, *rasters.notes]
        self.rows_read = len(rows)
        rows = self._complete(rows, response if responses.several else [])
        self.table, self.limited = responses.with_limits(rows), responses.limited
        self.notes += responses.notes
        if self.geographic:
            advice = " If the coordinates are not degrees, give --planar."
            require_degrees(rows[self.coords[0]], rows[self.coords[1]], advice)
        elif given.lonlat is None and re.search("lon.*lat|lat.*lon", key("".join(self.coords))):
            self.notes.append("The coordinates are taken as planar. For degrees, give --lonlat.")
        for name in weights:
            require_where(rows[name], rows[name] > 0, "is not positive, as a weight must be.")
        label = [*response, COUNT][0]
        values = rows[label] if response else pd.Series(1.0, rows.index)
        if given.log:
            require_where(values, values > 0, "is not positive, so --log cannot be taken.")
            values, label = np.log(values), f"log({label})"
        self.times: pd.Index | None = None
        self._time_column = given.time
        sites, self._rows = rows[[*self.coords, *others]], rows.index.to_numpy()
        changing: list[str] = []
        if times and formula is None and not dynamics(given):
            distinct = sites.groupby(self.coords)[self.covariate_names].nunique()
            changing = [name for name in self.covariate_names if (distinct[name] > 1).any()]
            sites, values = self._by_time(sites.drop(columns=changing), rows[given.time], values)
        elif formula is None and not times and sites.duplicated(self.coords).mean() > 0.5:
            self.notes.append(
                "Most rows repeat a location, and are taken as measurements of one field. If they "
                "are from different times, give --time."
            )
        self.X, self.y = sites[self.coords], xr.DataArray(np.asarray(values), name=label)
        self.covariates: Any = None
        if changing:
            self.covariates = {n: self._by_replicate(rows[n]) for n in self.covariate_names}
        elif self.covariate_names:
            self.covariates = sites[self.covariate_names]
        self.weights = sites[weights[0]] if weights else None

    def _choose_coordinates(self, table: Table, given: SimpleNamespace, may_turn: bool) -> None:
        """Also whether they are degrees, their ``crs``, and any ``projection`` that was named."""
        self.coords = self.coords or _found_coordinates(table, given.lonlat)
        if len(self.coords) > 3:
            raise ValueError(f"--coords takes one to three columns, got {self.coords}.")
        named = given.crs and as_crs(given.crs)
        own = table.crs if len(self.coords) > 1 and table.declares(self.coords) else None
        turned = own is not None and not table.is_place(self.coords[:2])
        displaced = {key(name.removeprefix("geometry_")) for name in table.place if table.geometric}
        if displaced & set(map(key, self.coords)) and own is None and table.crs is not None:
            self.notes.append(
                f"{' and '.join(self.coords[:2])} are not the file's own points, which are "
                f"{' and '.join(table.place)}."
            )
        if given.lonlat is not None:
            self.geographic = given.lonlat
        elif own is not None or named_as_degrees(self.coords):
            self.geographic = own is None or own.is_geographic
        elif named:
            self.geographic = named.is_geographic or (may_turn and self._may_be_degrees(table))
        if own is not None and own.is_geographic == self.geographic:
            self.crs = own.srs
        if named and named.is_projected and self.geographic:
            self.projection = given.crs
        elif named and named.is_geographic != self.geographic:
            raise ValueError(f"--crs {given.crs} is in degrees, so it cannot go with --planar.")
        elif named:
            if self.crs and not named.equals(own, ignore_axis_order=True):
                self.notes.append(
                    f"--crs overrules the file's own system, {as_crs(own).name}. No point was "
                    "moved."
                )
            self.crs = given.crs
        if self.geographic and len(self.coords) != 2:
            raise ValueError(
                f"Longitude and latitude must be the only coordinates, got {self.coords}."
            )
        if self.geographic or (own and self.crs):
            turned = turned or is_swapped(self.coords)
        else:
            with_gis = self.crs or any(
                getattr(given, flag, None) for flag in ("raster", "mask", "polygons")
            )
            turned = (
                bool(with_gis)
                and len(self.coords) > 1
                and north_first(self.coords, table.numbers(self.coords).to_numpy(), self.crs)
            )
            self.notes += [f"{self.coords[0]} is taken as the northing."] * turned
        if turned:
            if not (may_turn or (self.geographic and is_swapped(self.coords))):
                raise east_first(self.coords)
            self.coords[:2] = self.coords[1::-1]

    def _may_be_degrees(self, table: Table) -> bool:
        """No survey in a projected system lies within a few hundred metres of its origin."""
        most = table.numbers(self.coords).abs().max().to_numpy()
        if found := len(most) == 2 and bool(most[0] <= 360 and most[1] <= 90):
            self.notes.append(
                "The coordinates are taken as degrees, which --crs projects. If they are in that "
                "system already, give --planar."
            )
        return found

    def _require_unpooled(
        self, table: Table, value: str, places: list[str], others: list[str]
    ) -> None:
        for dim, axis in table.pooled(places).items():
            if dim in others:
                continue
            cause = f"{value} also varies along {dim}, which has {axis.size:,} positions."
            if axis.vertical:
                raise ValueError(
                    f"{cause} Choose one with --select {dim}=VALUE, or give it to --time or "
                    "--coords."
                )
            self.notes.append(
                f"{cause} They are taken as measurements of one field: see --time and --select."
            )

    def _complete(self, rows: pd.DataFrame, either: list[str]) -> pd.DataFrame:
        """Of the columns ``either``, a row needs only one."""
        lacking = rows.isna()
        lacking.loc[~lacking[either].all(axis=1), either] = False
        dropped = lacking.any(axis=1)
        self.rows_dropped = int(dropped.sum())
        if dropped.any():
            causes = ", ".join(f"{n:,} lack {name!r}" for name, n in lacking.sum().items() if n)
            first = ", ".join(map(str, rows.index[dropped][:5])) + (
                ", …" if dropped.sum() > 5 else ""
            )
            self.notes.append(
                f"{dropped.sum():,} of {len(rows):,} rows were dropped: {causes} (rows {first})."
            )
        if dropped.all():
            raise ValueError(self.notes[-1])
        return rows[~dropped]

    def _by_replicate(self, column: pd.Series) -> Any:
        """A column for each location, in the layout of ``y``. Categories stay categories."""
        cells = {j: column.reindex(rows).array for j, rows in enumerate(self._rows.T)}
        return pd.DataFrame(cells)

    def _by_time(
        self, sites: pd.DataFrame, times: pd.Series, values: Any
    ) -> tuple[pd.DataFrame, Any]:
        """A location is a place with its weight. A repeat at one time is another."""
        row, self.times = pd.factorize(times, sort=True)
        place = sites.groupby(list(sites.columns), observed=True).ngroup().to_numpy()
        repeat = pd.Series(place).groupby([place, row]).cumcount().to_numpy()
        if repeat.any():
            self.notes.append(
                f"{np.count_nonzero(repeat):,} rows repeat a place and a time, the first being row "
                f"{sites.index[repeat > 0][0]}. They count as further measurements."
            )
        keys = place * (repeat.max() + 1) + repeat
        _, first, column = np.unique(keys, return_index=True, return_inverse=True)
        what = f"A table of {len(self.times):,} times by {first.size:,} locations"
        require_memory(200.0 * len(self.times) * first.size, what, "Are --time and --coords right?")
        y = np.full((len(self.times), first.size), np.nan)
        self._rows = np.zeros(y.shape, int)
        y[row, column], self._rows[row, column] = values, sites.index
        return sites.iloc[first].reset_index(drop=True), y

    @property
    def provenance(self) -> dict[str, Any]:
        found = {
            "notes": self.notes,
            "rows_read": self.rows_read,
            "rows_dropped": self.rows_dropped,
            "rows": self._rows,
        }
        if self.times is None:
            return found
        times = self.times.tolist()
        if dated := isinstance(self.times, pd.DatetimeIndex):
            days = all(time == time.normalize() for time in times)
            times = [(time.date() if days else time).isoformat() for time in times]
        elif self.times.dtype.kind == "f" and all(time.is_integer() for time in times):
            times = [int(time) for time in times]
        return found | {"times": times, "dated": dated, "time_column": self._time_column}
