"""``bayesmr predict``."""

from collections.abc import Iterator
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.cli.shared import cluster, fit_path, like, open_fit, read_options, require_free
from bayesmr.cli.survey import require_degrees, require_where, split_names
from bayesmr.common.files import replacing
from bayesmr.common.types import Array
from bayesmr.fitting.result import Fit
from bayesmr.fitting.surface import with_exponentials
from bayesmr.geometry.projection import is_swapped
from bayesmr.inputs import columns as cells
from bayesmr.io.fits import write_netcdf
from bayesmr.io.formats import optional
from bayesmr.io.headers import clean, find_column, holds, key
from bayesmr.io.limits import require_rows
from bayesmr.io.tables import Table, write_csv


def run(given: SimpleNamespace) -> Iterator[str]:
    require_free(given.out, given.overwrite, given.at, fit_path(given.fit))
    if (kind := given.out.suffix.lower()) not in (".csv", ".parquet", ".nc"):
        raise ValueError(f"--out must end in .csv, .parquet or .nc, got {given.out.name}.")
    if kind == ".parquet":
        optional("pyarrow", "parquet")
    fit, coords = open_fit(given), split_names([given.coords])
    covariates, weights = list(fit.data.covariate_names), split_names([given.weights])
    table = Table(given.at, coords + covariates + weights, read_options(given))
    coords = coords or like(list(fit.data.coordinate_names), table.columns)
    if len(coords) != (dim := len(fit.data.coordinate_names)):
        raise ValueError(f"--coords must name {dim} columns, as the fit has.")
    if (trials := fit.data.trials) and trials not in covariates and holds(table.columns, [trials]):
        covariates.append(trials)
        yield f"Note: the predictions are of the successes among {trials}, not of a probability."
    numeric = [name for name in coords + covariates + weights if name not in fit.data.time_names]
    rows = table.values(numeric, fit.data.class_names)
    rows = rows.assign(**{name: table.times(name) for name in fit.data.time_names})
    if coords and fit.structure.frame.geographic:
        coords = coords[::-1] if is_swapped(coords) else coords
        require_degrees(rows[coords[0]], rows[coords[1]])
    for name in weights:
        require_where(rows[name], rows[name] > 0, "is not positive, as a weight must be.")
    yield from (f"Note: {note}" for note in table.notes)
    if not len(complete := rows.dropna()):
        raise ValueError(f"No row of {given.at} has all of {list(rows.columns)}.")
    if lacking := len(rows) - len(complete):
        first = rows.index.difference(complete.index)[0]
        yield f"Note: {lacking:,} rows, from row {first}, lack a value and get no prediction."
    require_rows(given.at, len(rows) * len(fit.data.replicates), len(table.columns) + 8)
    with cluster(given.scheduler) as executor:
        found = fit.predict(
            complete[coords].to_numpy() if coords else complete,
            complete[covariates] if covariates else None,
            weights=complete[weights[0]] if weights else None,
            executor=executor,
        )
    found = with_exponentials(found) if "log" in fit.provenance else found
    found = found.assign_coords(point=complete.index).reindex(point=rows.index)
    if (column := fit.provenance.get("time_column")) and holds(table.columns, [column]):
        found = found.isel(
            replicate=xr.DataArray(_own_times(fit, table.times(column)), dims="point")
        )
    result = _beside(fit, table, rows, found)
    if kind == ".csv":
        write_csv(result, given.out)
    elif kind == ".parquet":
        with replacing(given.out) as draft:
            _typed(result).to_parquet(draft)
    else:
        columns = {
            str(n).replace("/", "_"): ("row", c.to_numpy()) for n, c in _typed(result).items()
        }
        write_netcdf({"/": xr.Dataset(columns)}, given.out)
    if "log" in fit.provenance:
        yield (
            f"mean, sd and sd_obs are of {fit.data.name}. The exp_ columns are not: exp_lower and "
            "exp_upper bound the field, and exp_lower_obs and exp_upper_obs a new measurement."
        )
    yield f"Wrote {len(result):,} rows to {given.out}"


def _own_times(fit: Fit, times: pd.Series) -> Array:
    """Each row's replicate."""
    fitted = fit.provenance["times"]
    known = pd.Index(
        pd.to_datetime(fitted, format="ISO8601") if fit.provenance["dated"] else fitted
    )
    places = known.get_indexer(times)
    why = "is not one of the fit's times. To forecast, fit with --dynamics"
    cells.require_rows(times.map(str), places >= 0, why)
    return places


def _beside(fit: Fit, table: Table, rows: pd.DataFrame, found: xr.Dataset) -> pd.DataFrame:
    """The file's own columns and then the predictions, once for each replicate."""
    own, count = table.cells.copy(), found.sizes.get("replicate", 1)
    for name, values in rows.select_dtypes(float).items():
        own.isetitem(find_column(table.columns, str(name)), values)
    used = [bool(name) or any(map(clean, cells)) for name, cells in own.items()]
    own = own.loc[:, used].iloc[np.tile(np.arange(len(own)), count)]
    added = {str(name): array.values.ravel() for name, array in found.data_vars.items()}
    if "replicate" in found.dims:
        times = fit.provenance.get("times")
        added = {
            "time" if times else "replicate": np.repeat(times or range(count), len(rows)),
            **added,
        }
    taken, names = set(added), []
    for name in own.columns:
        name = name or "row"
        while key(name) in map(key, taken):
            name = f"{name}_input"
        names.append(name)
        taken.add(name)
    return own.set_axis(names, axis=1).reset_index(drop=True).assign(**added)


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """A binary format needs one type in a column. Codes with leading zeros stay text."""

    def typed(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "M":
            return column if column.dt.tz is None else column.dt.tz_convert(None)
        if column.dtype.kind in "fiub":
            return column
        texts = column.astype(object).where(column.notna(), "").map(str).astype(object)
        plain = texts.str.fullmatch(r"(-?(0|[1-9]\d{0,14})(\.\d+)?)?").all()
        return pd.to_numeric(texts) if plain else texts

    return pd.DataFrame({name: typed(column) for name, column in table.items()})
