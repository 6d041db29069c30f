"""``bayesmr suggest``."""

from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

from bayesmr.cli.places import Rasters, as_fitted, located
from bayesmr.cli.predict import renamed
from bayesmr.cli.shared import fit_path, open_fit, output, read_options
from bayesmr.io.tables import Table, write_csv
from bayesmr.results.result import Fit


def run(given: SimpleNamespace) -> Iterator[str]:
    inputs = given.at, given.grid, fit_path(given.fit), *Rasters(given.raster).paths.values()
    with output(given.out, given.overwrite, *inputs):
        yield from _suggest(given)


def _suggest(given: SimpleNamespace) -> Iterator[str]:
    if given.total and given.exceed is not None:
        raise ValueError("--total and --exceed are two goals. Give one.")
    if len((fit := open_fit(given)).responses) > 1:
        raise ValueError(f"Choose one of {list(fit.responses)} with --response.")
    table, candidates = _read(given, fit, given.at)
    cells = None if given.grid is None else _read(given, fit, given.grid)[1]
    yield from (f"Note: {note}" for note in table.notes)
    if lacking := len(table.cells) - len(candidates):
        yield f"Note: {lacking:,} rows lack a value, and are no candidates."
    goal = "total" if given.total else "map" if given.exceed is None else given.exceed
    found = fit.suggest_samples(candidates, given.count, goal=goal, cells=cells, close=given.close)
    if given.close:
        write_csv(found, given.out)
        yield f"Wrote {len(found):,} stations to {given.out}. The least needed is first."
        return
    added = found[["variance_removed", "share_left"]].reset_index(drop=True)
    write_csv(renamed(table.cells.loc[found.index], added.columns).join(added), given.out)
    left = added["share_left"].iloc[-1]
    yield f"Wrote {len(found):,} places to {given.out}. They would leave {left:.0%} of the doubt."


def _read(given: SimpleNamespace, fit: Fit, path: Path) -> tuple[Table, pd.DataFrame]:
    data, rasters = fit.data, Rasters(given.raster, fit.data.covariate_names)
    covariates = [name for name in data.covariate_names if name not in rasters]
    table = Table(path, covariates, read_options(given))
    rows = as_fitted(table, data, covariates)
    if data.structure is not None:
        points = located(table, frame := fit.structure.frame)[1]
        rows[list(data.coordinate_names)] = points
        sampled = rasters.at(points, frame.user_crs, data.class_names).set_axis(rows.index)
        rows = pd.concat([rows, sampled], axis=1)
    return table, rows.dropna()
