"""Between the units of a user's column and those of the values that were fitted."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesmr.common.checks import as_finite
from bayesmr.common.scores import Z95
from bayesmr.inputs.points import PointPattern
from bayesmr.inputs.table import Tabular

if TYPE_CHECKING:
    from bayesmr.results.result import Fit


def logged(fit: "Fit") -> str | None:
    """The column whose natural logarithm was fitted, if that is known."""
    if isinstance(data := fit.data, Tabular) and data.formula.response.logged:
        return data.formula.response.columns[0]
    return fit.provenance.get("log")


def mapped_name(fit: "Fit") -> str:
    """What a map shows, which for successes or counts is not the column itself."""
    if (data := fit.data).kind.column == "trials":
        return f"{data.name} / {data.trials or 'trials'}"
    if isinstance(data, PointPattern):
        return "points in a km²" if fit.structure.frame.geographic else "points in a unit of area"
    exposures = data.formula.exposures if isinstance(data, Tabular) else ()
    return " / ".join([data.name, *exposures])


def as_fitted(fit: "Fit", value: float) -> float:
    """A value of the column, after any function on the left of the formula."""
    value, data = float(as_finite("exceed", value)), fit.data
    if logged(fit):
        if value <= 0:
            raise ValueError(f"The model is of a logarithm, so {value:g} is always exceeded.")
        return float(np.log(value))
    if not isinstance(data, Tabular) or (response := data.formula.response).plain:
        return value
    rows = data.table[data.present]
    if len(response.columns) == 1:
        rows = rows.sort_values(name := response.columns[0])
        if np.all(np.diff(response.values(rows, data.table)) >= 0):
            return float(response.values(pd.DataFrame({name: [value]}), data.table)[0])
    return value  # it is no mere change of units, as a ratio of two columns is not


def with_exponentials(found: xr.Dataset, weight: float) -> xr.Dataset:
    """For a model of the log: the values themselves, as a log-normal.

    Noise raises their mean. It is that of a value with ``weight`` times the weight of ``sd_obs``.
    """
    mean, sd, noisy = found["mean"], found["sd"], found["sd_obs"]
    logs = {
        "mean": mean + (sd**2 + (noisy**2 - sd**2) / weight) / 2,
        "median": mean,
        "lower": mean - Z95 * sd,
        "upper": mean + Z95 * sd,
        "lower_obs": mean - Z95 * noisy,
        "upper_obs": mean + Z95 * noisy,
    }
    return found.assign({f"exp_{name}": np.exp(log) for name, log in logs.items()})
