"""A prediction on a grid, with what a map needs beside it."""

import re
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial

from bayesmr.common.checks import as_probability
from bayesmr.common.errors import ExtrapolationWarning, warn
from bayesmr.common.memory import require_memory
from bayesmr.common.types import Array
from bayesmr.geometry.projection import EARTH_RADIUS, unit_vectors
from bayesmr.inputs.columns import no_such_column, require_rows
from bayesmr.inputs.source import Source
from bayesmr.model.prediction import Aim
from bayesmr.model.rows import Rows
from bayesmr.results.cells import gridded, is_even
from bayesmr.results.conventions import described, timed
from bayesmr.results.excursions import joint_probability
from bayesmr.results.grid import Grid
from bayesmr.results.units import as_fitted, with_exponentials

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

_JOINT_DRAWS = 1000


class Layers(NamedTuple):
    """The further arguments of `Fit.surface`."""

    times: Sequence[Any] | None = None
    mask: Any = None
    exceed: float | None = None
    excursion: float | None = None


def build_surface(
    fit: "Fit", axes: Any, covariates: Any, layers: Layers, posterior_draws: int, executor: Any
) -> xr.Dataset:
    data = fit.data
    if layers.excursion is not None:
        as_probability("excursion", layers.excursion)
        if layers.exceed is None:
            raise ValueError("excursion is the probability of exceeding a value: give exceed too.")
    if isinstance(axes, pd.DataFrame):
        if covariates is not None:
            raise ValueError("A table of cells holds its own covariates, as columns.")
        needed = [n for n in data.covariate_names if n in axes or n not in data.optional_names]
        if lacking := [n for n in (*data.coordinate_names, *needed) if n not in axes]:
            raise no_such_column(lacking[0], list(map(str, axes)))
        table, time = axes[[*data.coordinate_names, *needed]], next(iter(data.time_names), None)
        axes, covariates, own = gridded(table, data, time, "The table's rows")
        layers = layers if own is None else layers._replace(times=list(own))
    grid = Grid(fit.structure, axes)
    times = None if layers.times is None else list(layers.times)
    count = len(data.replicates) * (len(times) if times and data.time_names else 1)
    size = float(count * np.prod(grid.shape, dtype=float))
    require_memory(100 * size, f"A surface of {size:,.0f} values", "Use a coarser grid.")
    if not all(is_even(axis) for axis in grid.axes[:2]):
        warn("The grid's axes are not evenly spaced, so a GIS will misplace it.", UserWarning)
    covariates, comment = _completed(data, covariates, times)
    chosen = None if times is None or data.time_names else replicates_at(fit, times)
    rows, known = _rows(fit, grid, covariates, layers.mask, times, chosen)
    workers = fit.settings.workers.on(executor)
    with warnings.catch_warnings():
        # The distance tells of the points that a taper does not reach.
        warnings.filterwarnings("ignore", r"Of \d+ prediction points", ExtrapolationWarning)
        aimed = fit.aimed(rows, posterior_draws, Aim(quiet=grid.own or layers.mask is not None))
        found = aimed.predict(workers)
        if layers.exceed is not None:
            whole, level = aimed.predictive(workers), as_fitted(fit, layers.exceed)
            found["exceedance"] = whole.exceedance(level)
            found["exceedance_obs"] = whole.exceedance(level, noise=True)
        if layers.excursion is not None:
            own, rng = found["exceedance"], np.random.default_rng(0)
            joint = joint_probability(aimed, own, level, _JOINT_DRAWS, rng, workers)
            found["excursion"] = own.copy(data=1.0 * (joint >= layers.excursion)).where(own >= 0)
    found = found.reset_coords(drop=True).assign_coords(point=np.flatnonzero(known))
    found = found.reindex(point=np.arange(known.size))
    if len(known) > 1:
        dims = "replicate", "point"
        found = xr.Dataset({n: (dims, v.values.reshape(known.shape)) for n, v in found.items()})
    elif times and data.time_names:
        found = found.expand_dims("replicate")
    found = found if chosen is None else found.isel(replicate=chosen)
    found = with_exponentials(found, data.typical_weight) if "log" in fit.provenance else found
    found["distance"] = "point", distances(fit, grid.cells)
    given, taken = grid.names, {*found.data_vars, "crs", "time", "replicate"}
    grid.names = tuple(
        name
        if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in taken
        else f"{axis}_coordinate"
        for name, axis in zip(given, "xyz", strict=False)
    )
    found = described(
        fit, dict(zip(grid.names, given, strict=True)), grid.fold(found), layers.exceed, comment
    )
    if layers.excursion is not None:
        found["excursion"].attrs["long_name"] = (
            f"region that exceeds {layers.exceed:.10g} throughout, with the probability "
            f"{layers.excursion:g}"
        )
    return timed(fit, found, times, chosen)


def replicates_at(fit: "Fit", times: Any) -> Array:
    """Which replicate each time is. Without known times, they are numbered from zero."""
    if fit.data.y.ndim < 2:
        raise ValueError("times are for a fit with replicates, or with a field in time.")
    known, given = pd.Index(fit.provenance.get("times", range(len(fit.data.y)))), pd.Series(times)
    if fit.provenance.get("dated"):
        known = pd.to_datetime(known, format="ISO8601")
        given = pd.to_datetime(given.map(str), format="ISO8601", errors="coerce")
    places = known.get_indexer(given)
    why = "is not one of the fit's times. To forecast, fit with --dynamics"
    require_rows(pd.Series(times).map(str).rename(given.name or "times"), places >= 0, why)
    return places


def _completed(data: Source, covariates: Any, times: list[Any] | None) -> tuple[Any, str]:
    """With typical values for what is not given, and a sentence that says so."""
    if covariates is not None and not isinstance(covariates, Mapping):
        return covariates, ""
    given, free = dict(covariates or {}), data.time_names if times else ()
    held = (
        {n: v for n, v in data.typical().items() if n not in given and n not in free}
        if data.covariate_names
        else {}
    )
    if unknown := [name for name in given if name not in data.covariate_names and held]:
        raise ValueError(
            f"The fit's covariates are {list(data.covariate_names)}, not {unknown[0]!r}."
        )

    def listed(values: Mapping[str, Any]) -> str:
        digits = {n: ".10g" if n in data.time_names else ".4g" for n in values}
        return ", ".join(
            f"{n} = {format(v, digits[n]) if isinstance(v, Real) else v}" for n, v in values.items()
        )

    if set(held) <= set(data.optional_names):
        text = listed(
            {n: v for n, v in (given | held).items() if n in data.optional_names and not np.ndim(v)}
        )
        return given | held or None, text and f"The map is for {text}."
    usual = "their means" + " and commonest classes" * bool(set(data.class_names) & set(held))
    usual = "typical values" if data.optional_names else usual
    return given | held, (
        f"{'Some' if given else 'The'} covariates are known only at the data, so they are held at "
        f"{usual} ({listed(held)}): the map shows the spatial pattern that remains once their "
        "effect is removed."
    )


def _rows(
    fit: "Fit",
    grid: Grid,
    covariates: Any,
    mask: Any,
    times: list[Any] | None,
    chosen: Array | None,
) -> tuple[Rows, Array]:
    """The rows to predict, and which cells they are: in each time, for a field in time."""
    data, cells = fit.data, grid.cells
    known = _reached(fit, cells)
    if mask is not None:
        known &= grid.covariates({"mask": mask})["mask"].to_numpy() == 1
    if not times or (chosen is not None and covariates is None):
        tables = [grid.covariates(covariates)]
    elif isinstance(covariates or {}, Mapping):
        tables = grid.by_time(covariates or {}, len(times))
    else:
        raise ValueError("With times, give the covariates by name, in a dict.")
    if times and data.time_names:
        tables = [
            t.reindex(range(len(cells))).assign(**dict.fromkeys(data.time_names, time))
            for t, time in zip(tables, times, strict=True)
        ]
    known = np.array(
        [known if t is None else known & np.asarray(~pd.isna(t).any(axis=1)) for t in tables]
    )
    if not known.any():
        raise ValueError(
            "No cell of the grid has all the covariates"
            + " and is in the mask" * (mask is not None)
            + "."
        )
    if chosen is None and times:
        return data.rows_at(
            np.tile(cells, (len(times), 1))[known.ravel()],
            pd.concat(tables, ignore_index=True)[known.ravel()],
        ), known
    kept, columns = np.asarray(known.all(axis=0)), tables[0]
    if chosen is not None and not all(columns is t or columns.equals(t) for t in tables):
        order = np.zeros(len(data.replicates), int)
        order[chosen] = np.arange(chosen.size)
        return data.rows_at(
            cells[kept], {n: np.array([t[n][kept] for t in tables])[order] for n in columns}
        ), kept[None]
    return data.rows_at(cells[kept], None if columns is None else columns[kept]), kept[None]


def _reached(fit: "Fit", cells: Array) -> Array:
    projection = fit.structure.projection
    return np.ones(len(cells), bool) if projection is None else projection.reaches(cells)


def distances(fit: "Fit", cells: Array) -> Array:
    """To the nearest observation: in kilometres if the locations are geographic."""
    sites = fit.data.points[fit.data.present]
    if (frame := fit.structure.frame).spherical:
        chords = spatial.KDTree(unit_vectors(sites)).query(unit_vectors(cells))[0]
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))
    found, reached = np.full(len(cells), np.nan), _reached(fit, cells)
    found[reached] = spatial.KDTree(sites).query(frame.locations("the grid", cells[reached]))[0]
    return found
