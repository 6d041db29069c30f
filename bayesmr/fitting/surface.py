"""A gridded prediction by the CF conventions."""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import spatial

from bayesmr import __version__
from bayesmr.common.errors import ExtrapolationWarning
from bayesmr.common.memory import require_memory
from bayesmr.common.scores import Z95
from bayesmr.common.types import Array
from bayesmr.fitting.grid import Grid
from bayesmr.geometry.projection import EARTH_RADIUS, as_crs, unit_vectors
from bayesmr.model.prediction import Predictor

if TYPE_CHECKING:
    from bayesmr.fitting.result import Fit

_MEANINGS = {
    "mean": "predicted {}",
    "sd": "standard deviation of the predicted {}",
    "sd_obs": "standard deviation of a new measurement of {}",
    "exp_mean": "mean of a new measurement of {}",
    "exp_median": "median of {}",
    "exp_lower": "lower 95% limit of the field's median of {}, without noise",
    "exp_upper": "upper 95% limit of the field's median of {}, without noise",
    "exp_lower_obs": "lower 95% limit of a new measurement of {}",
    "exp_upper_obs": "upper 95% limit of a new measurement of {}",
}


def with_exponentials(found: xr.Dataset) -> xr.Dataset:
    """For a model of the log: the values themselves, as a log-normal. Noise raises their mean."""
    mean, sd, noisy = found["mean"], found["sd"], found["sd_obs"]
    logs = {
        "mean": mean + noisy**2 / 2,
        "median": mean,
        "lower": mean - Z95 * sd,
        "upper": mean + Z95 * sd,
        "lower_obs": mean - Z95 * noisy,
        "upper_obs": mean + Z95 * noisy,
    }
    return found.assign({f"exp_{name}": np.exp(log) for name, log in logs.items()})


def build_surface(
    fit: "Fit", axes: Any, covariates: Any, posterior_draws: int, executor: Any
) -> xr.Dataset:
    data, grid, scenarios = fit.data, Grid(fit.structure, axes), fit.scenarios(posterior_draws)
    cells = float(len(data.replicates) * np.prod(grid.shape, dtype=float))
    require_memory(100 * cells, f"A surface of {cells:,.0f} values", "Use a coarser grid.")
    comment = ""
    if covariates is None and data.covariate_names:
        covariates = data.typical()
        digits = {n: ".10g" if n in data.time_names else ".4g" for n in covariates}
        held = ", ".join(
            f"{n} = {v if isinstance(v, str) else format(v, digits[n])}"
            for n, v in covariates.items()
        )
        usual = "their means" + " and commonest classes" * bool(data.class_names)
        usual = "typical values" if data.optional_names else usual
        comment = (
            f"The covariates are known only at the data, so they are held at {usual} ({held}): "
            "the map shows the spatial pattern that remains once their effect is removed."
        )
    elif isinstance(covariates, Mapping):
        held = ", ".join(
            f"{n} = {covariates[n]}"
            for n in data.optional_names
            if np.ndim(covariates.get(n, [])) == 0
        )
        comment = f"The map is for {held}." if held else ""
    columns, known = grid.covariates(covariates), np.ones(len(grid.points), bool)
    if columns is not None:
        known = np.asarray(~pd.isna(columns).any(axis=1))
        columns = columns[known]
    if not known.any():
        raise ValueError("No cell of the grid has all the covariates.")
    rows = data.rows_at(grid.cells[known], columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # the distance tells of that
        kriging = Predictor(fit.additive, rows, grid.own)
        found = kriging.predict(scenarios, fit.settings.workers.on(executor))
    found = found.reset_coords(drop=True).assign_coords(point=np.flatnonzero(known))
    found = found.reindex(point=np.arange(known.size))
    found = with_exponentials(found) if "log" in fit.provenance else found
    found["distance"] = "point", distances(fit, grid.points)
    given, taken = grid.names, {*found.data_vars, "crs", "time", "replicate"}
    grid.names = tuple(
        name
        if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name not in taken
        else f"{axis}_coordinate"
        for name, axis in zip(given, "xyz", strict=False)
    )
    return _described(fit, dict(zip(grid.names, given, strict=True)), grid.fold(found), comment)


def distances(fit: "Fit", points: Array) -> Array:
    """To the nearest observation: in kilometres if the locations are geographic."""
    sites = fit.data.points[fit.data.present]
    if fit.structure.frame.geographic and fit.structure.projection is None:
        chords = spatial.KDTree(unit_vectors(sites)).query(unit_vectors(points))[0]
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))
    return spatial.KDTree(sites).query(points)[0]


def _described(fit: "Fit", axes: dict[str, str], found: xr.Dataset, comment: str) -> xr.Dataset:
    name, structure = fit.data.name, fit.structure
    for key in (key for key in _MEANINGS if key in found):
        subject = fit.provenance["log"] if key.startswith("exp_") else name
        found[key].attrs["long_name"] = _MEANINGS[key].format(subject)
    found["distance"].attrs["long_name"] = "distance to the nearest observation"
    for (key, given), axis in zip(axes.items(), "XYZ", strict=False):
        found[key].attrs |= {"long_name": given, "axis": axis}
        found[key].encoding["_FillValue"] = None
    if structure.frame.geographic:
        found["distance"].attrs["units"] = "km"
    if crs := "EPSG:4326" if structure.frame.geographic else structure.frame.crs:
        for variable in found.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        found["crs"] = (), np.int32(0), as_crs(crs).to_cf()
    found = found.transpose(..., *reversed(axes))
    if (times := fit.provenance.get("times")) is not None:
        found = _timed(found, times, fit.provenance["dated"])
    attrs = {"Conventions": "CF-1.8", "title": f"Predicted {name}", "comment": comment}
    attrs |= {"source": f"bayesmr {__version__}", "history": fit.provenance.get("command", "")}
    return found.assign_attrs({key: text for key, text in attrs.items() if text})


def _timed(found: xr.Dataset, times: list[Any], dated: bool) -> xr.Dataset:
    if not dated:
        return found.assign_coords(replicate=times)
    attrs = {"standard_name": "time", "axis": "T"}
    found = found.rename(replicate="time").assign_coords(
        time=("time", pd.to_datetime(times, format="ISO8601"), attrs)
    )
    found["time"].encoding |= {"dtype": "float64", "_FillValue": None}
    return found
