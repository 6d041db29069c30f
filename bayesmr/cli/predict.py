"""``bayesmr predict``."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.cli.places import Rasters, as_fitted, located, replicate_times
from bayesmr.cli.shared import cluster, fit_path, open_fit, output, read_options
from bayesmr.cli.survey import require_degrees, require_where, split_names
from bayesmr.common.files import replacing
from bayesmr.common.types import Array
from bayesmr.io.fits import write_netcdf
from bayesmr.io.headers import clean, holds, key
from bayesmr.io.limits import require_rows
from bayesmr.io.raw import optional
from bayesmr.io.tables import Table, write_csv
from bayesmr.results.surface import replicates_at
from bayesmr.results.units import with_exponentials

_VALUES_AT_ONCE = 5_000_000


def run(given: SimpleNamespace) -> Iterator[str]:
    inputs = given.at, fit_path(given.fit), *Rasters(given.raster).paths.values()
    with output(given.out, given.overwrite, *inputs):
        yield from _predict(given)


def _predict(given: SimpleNamespace) -> Iterator[str]:
    if (kind := given.out.suffix.lower()) not in (".csv", ".parquet", ".nc"):
        raise ValueError(f"--out must end in .csv, .parquet or .nc, got {given.out.name}.")
    if kind == ".parquet":
        optional("pyarrow", "parquet")
    fit, coords = open_fit(given), split_names([given.coords])
    if len(fit.responses) > 1:
        raise ValueError(f"Choose one of {list(fit.responses)} with --response.")
    data, weights = fit.data, split_names([given.weights])
    rasters = Rasters(given.raster, data.covariate_names)
    covariates = [name for name in data.covariate_names if name not in rasters]
    table = Table(given.at, coords + covariates + weights, read_options(given))
    if (trials := data.trials) and trials not in covariates and holds(table.columns, [trials]):
        covariates.append(trials)
        yield f"Note: the predictions are of the successes among {trials}, not of a probability."
    rows = as_fitted(table, data, covariates + weights)
    shown = rows.drop(columns=list(data.time_names), errors="ignore").select_dtypes(float)
    if data.structure is not None:
        columns, points = located(table, frame := fit.structure.frame, coords)
        shown[columns], coords = table.numbers(columns), list(data.coordinate_names)
        rows[coords] = points
        if frame.geographic:
            require_degrees(*(rows[own].rename(n) for own, n in zip(coords, columns, strict=True)))
        if given.raster:
            frame.require_east_first()
        sampled = rasters.at(points, frame.user_crs, data.class_names).set_axis(rows.index)
        rows, covariates = pd.concat([rows, sampled], axis=1), [*covariates, *rasters]
    for name in weights:
        require_where(rows[name], rows[name] > 0, "is not positive, as a weight must be.")
    yield from (f"Note: {note}" for note in [*table.notes, *rasters.notes])
    if not len(complete := rows.dropna()):
        raise ValueError(f"No row of {given.at} has all of {list(rows.columns)}.")
    if lacking := len(rows) - len(complete):
        first = rows.index.difference(complete.index)[0]
        yield f"Note: {lacking:,} rows, from row {first}, lack a value and get no prediction."
    own_times, column = None, fit.provenance.get("time_column")
    if column and holds(table.columns, [column]):
        own = replicate_times(table, column, fit.provenance)
        own_times = replicates_at(fit, own[complete.index])
    copies = len(data.replicates) if own_times is None else 1
    require_rows(given.at, len(rows) * copies, len(table.columns) + 8)
    with cluster(given.scheduler) as executor:

        def predict(part: pd.DataFrame) -> xr.Dataset:
            new = (
                part[coords].to_numpy() if coords else part,
                part[covariates] if covariates else None,
            )
            own = part[weights[0]] if weights else None
            found = fit.predict(*new, weights=own, executor=executor).reset_coords(drop=True)
            if data.outcomes:
                chances = fit.predictive(*new, executor=executor).probabilities()
                each = chances.reset_coords(drop=True).to_dataset("class").items()
                found = found.assign({f"probability_{label}": own for label, own in each})
            typical = 1.0 if weights else data.typical_weight
            return with_exponentials(found, typical) if "log" in fit.provenance else found

        found = (
            predict(complete)
            if own_times is None
            else _at_own_times(predict, complete, own_times, len(data.replicates))
        )
    if data.y.ndim > 1:
        times = fit.provenance.get("times")
        labels: Any = xr.DataArray(times or range(len(data.y)), dims="replicate")
        labels = (
            labels.broadcast_like(found["mean"])
            if own_times is None
            else ("point", labels.values[own_times])
        )
        found = xr.Dataset({"time" if times else "replicate_": labels, **found})
    result = _beside(
        table, shown, found.assign_coords(point=complete.index).reindex(point=rows.index)
    )
    if kind == ".csv":
        write_csv(result, given.out)
    elif kind == ".parquet":
        with replacing(given.out) as draft:
            _write_parquet(_typed(result, True), table.cells.attrs.get("geo"), draft)
    else:
        variables = {
            str(n).replace("/", "_"): ("row", c.to_numpy())
            for n, c in _typed(result, False).items()
        }
        write_netcdf({"/": xr.Dataset(variables)}, given.out)
    if "log" in fit.provenance:
        yield (
            f"mean, sd and sd_obs are of {fit.data.name}. The exp_ columns are not: exp_lower and "
            "exp_upper bound the field, and exp_lower_obs and exp_upper_obs a new measurement."
        )
    yield f"Wrote {len(result):,} rows to {given.out}"


def _at_own_times(
    predict: Callable[[pd.DataFrame], xr.Dataset], rows: pd.DataFrame, times: Array, count: int
) -> xr.Dataset:
    """A prediction is for every replicate, so rows that differ only in their time share one."""
    place = rows.groupby(list(rows.columns), observed=True, sort=False).ngroup().to_numpy()
    distinct, step, parts = rows[~rows.duplicated()], max(_VALUES_AT_ONCE // count, 1), []
    for start in range(0, len(distinct), step):
        own = np.flatnonzero(place // step == start // step)
        found = predict(distinct[start : start + step])
        index = times[own], place[own] - start
        parts.append(
            xr.Dataset({n: ("point", v.values[index]) for n, v in found.items()}, {"point": own})
        )
    return xr.concat(parts, "point").sortby("point")


def _beside(table: Table, numbers: pd.DataFrame, found: xr.Dataset) -> pd.DataFrame:
    """The file's own columns and then the predictions, once for each replicate."""
    own, count = table.cells.copy(), found.sizes.get("replicate", 1)
    for name, values in numbers.items():
        own.isetitem(table.position(str(name)), values)
    used = [bool(name) or any(map(clean, cells)) for name, cells in own.items()]
    own = own.loc[:, used].iloc[np.tile(np.arange(len(own)), count)]
    added = {str(name).removesuffix("_"): array.values.ravel() for name, array in found.items()}
    return renamed(own, added).assign(**added)


def renamed(own: pd.DataFrame, added: Collection[str]) -> pd.DataFrame:
    """A user's columns, under names that leave room for ours."""
    taken, names = set(added), []
    for name in own.columns:
        name = name or "row"
        while key(name) in map(key, taken):
            name = f"{name}_input"
        names.append(name)
        taken.add(name)
    return own.set_axis(names, axis=1).reset_index(drop=True)


def _typed(table: pd.DataFrame, any_type: bool) -> pd.DataFrame:
    """A binary format needs one type in a column. Codes with leading zeros stay text."""

    def typed(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "M":
            return column if column.dt.tz is None else column.dt.tz_convert(None)
        kinds = set(column.dropna().map(type)) if column.dtype == object else {str}
        if column.dtype.kind in "fiub" or (
            any_type and len(kinds) == 1 and not kinds & {str, int, float}
        ):
            return column
        texts = column.astype(object).where(column.notna(), "")
        texts = texts.map(lambda cell: cell.hex() if isinstance(cell, bytes) else str(cell)).astype(
            object
        )
        plain = bytes not in kinds and texts.str.fullmatch(r"(-?(0|[1-9]\d{0,14})(\.\d+)?)?").all()
        return pd.to_numeric(texts) if plain else texts

    return pd.DataFrame({name: typed(column) for name, column in table.items()})


def _write_parquet(table: pd.DataFrame, geo: str | None, path: Path) -> None:
    """GeoParquet stays so."""
    arrow = optional("pyarrow", "parquet").Table.from_pandas(table)
    told = arrow.schema.metadata | ({b"geo": geo.encode()} if geo else {})
    optional("pyarrow.parquet", "parquet").write_table(arrow.replace_schema_metadata(told), path)
