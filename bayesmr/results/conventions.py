"""Labelling a surface by the CF conventions."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr import __version__
from bayesmr.common.types import Array
from bayesmr.geometry.systems import as_crs, unit_size
from bayesmr.inputs.table import Tabular
from bayesmr.results.grid import DEGREES
from bayesmr.results.units import as_fitted, logged, mapped_name

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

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


def described(
    fit: "Fit", axes: dict[str, str], found: xr.Dataset, exceed: float | None, comment: str
) -> xr.Dataset:
    name, structure = mapped_name(fit), fit.structure
    for key in (key for key in _MEANINGS if key in found):
        subject = fit.provenance["log"] if key.startswith("exp_") else name
        found[key].attrs["long_name"] = _MEANINGS[key].format(subject)
    if exceed is not None:
        same = not logged(fit) and as_fitted(fit, exceed) == exceed
        subject = (
            name if same else logged(fit) or cast(Tabular, fit.data).formula.response.columns[0]
        )
        for key, what in ("exceedance", "the field of"), ("exceedance_obs", "a new measurement of"):
            found[key].attrs["long_name"] = (
                f"probability that {what} {subject} exceeds {exceed:.10g}"
            )
    found["distance"].attrs["long_name"] = "distance to the nearest observation"
    for (key, given), axis in zip(axes.items(), "XYZ", strict=False):
        found[key].attrs |= {"long_name": given, "axis": axis}
        found[key].encoding["_FillValue"] = None
    if structure.frame.geographic:
        found["distance"].attrs["units"] = "km"
    if crs := structure.frame.user_crs:
        for key, told in zip(axes, _axis_attributes(crs), strict=False):
            found[key].attrs = told | found[key].attrs
        for variable in found.data_vars.values():
            variable.attrs["grid_mapping"] = "crs"
        found["crs"] = (), np.int32(0), as_crs(crs).to_cf()
    found = found.transpose(..., *reversed(axes))
    attrs = {"Conventions": "CF-1.8", "title": f"Predicted {name}", "comment": comment}
    attrs |= {"source": f"bayesmr {__version__}", "history": fit.provenance.get("command", "")}
    return found.assign_attrs({key: text for key, text in attrs.items() if text})


def _axis_attributes(crs: str) -> list[dict[str, str]]:
    """GDAL needs them to place a map that is not in degrees."""
    system = as_crs(crs)
    if system.is_geographic:
        return DEGREES
    # pyproj takes both axes for y where they point west and south.
    units = {1.0: "m", 1000.0: "km"}.get(size := unit_size(system), f"{size:.15g} m")
    return [{"standard_name": f"projection_{axis}_coordinate", "units": units} for axis in "xy"]


def for_gdal(surface: xr.Dataset) -> xr.Dataset:
    """It takes an axis X from 180 to 540 for longitudes, unless in metres, and subtracts 360."""
    found = surface.copy()
    for axis in found.coords.values():
        planar = axis.attrs.get("standard_name") == "projection_x_coordinate"
        if planar and axis.attrs["units"] != "m" and axis.min() > 180 and axis.max() <= 540:
            del axis.attrs["axis"]
    return found


def timed(fit: "Fit", found: xr.Dataset, times: Any, chosen: Array | None) -> xr.Dataset:
    if isinstance(data := fit.data, Tabular) and times:
        dated = data.time_names[0] in data.choices.dated
    elif (times := fit.provenance.get("times")) is None:
        return found if chosen is None else found.assign_coords(replicate=chosen)
    else:
        dated, times = (
            fit.provenance["dated"],
            times if chosen is None else [times[i] for i in chosen],
        )
    if not dated:
        found = found.assign_coords(replicate=times)
        return found.rename(replicate="time") if data.time_names else found
    attrs = {"standard_name": "time", "axis": "T"}
    found = found.rename(replicate="time").assign_coords(
        time=(
            "time",
            pd.to_datetime(list(map(str, times)), format="ISO8601", utc=True).tz_convert(None),
            attrs,
        )
    )
    found["time"].encoding |= {"dtype": "float64", "_FillValue": None}
    return found
