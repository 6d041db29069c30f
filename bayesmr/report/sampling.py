"""The report's maps of where to measure next, and of what each station is worth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import patheffects
from matplotlib.colors import LogNorm

from bayesmr import plots
from bayesmr.report.figures import locations, render
from bayesmr.results.result import Fit

_MOST_CELLS, _LISTED, _SIZE = 4000, 10, (6.4, 5.8)
_REACH = 3.0  # times the map's median distance to the data: further cells are not of the region


def section(fit: Fit, surface: xr.Dataset, count: int) -> dict[str, Any]:
    """The candidates are the map's own cells, with any covariates at their typical values."""
    names = list(fit.structure.frame.user_names)
    by_axis = {c.attrs.get("axis"): str(name) for name, c in surface.coords.items()}
    own = [by_axis[axis] for axis in "XYZ"[: len(names)]]
    layer = surface.isel(dict.fromkeys(set(surface["mean"].dims) - set(own), -1), drop=True)
    cells = layer[["mean", "distance"]].to_dataframe().reset_index().dropna()
    if layer["mean"].notnull().all():  # no mask says what the region is
        cells = cells[cells["distance"] <= _REACH * cells["distance"].median()]
    cells = cells.sample(min(len(cells), _MOST_CELLS), random_state=0)[own].set_axis(names, axis=1)
    typical = fit.data.typical() if fit.data.covariate_names else None
    new, old = (
        fit.suggest_samples(cells, count, covariates=typical, close=c) for c in (False, True)
    )
    captions = (
        "The next samples, in order, on the map's standard deviation.",
        "How much the map's mean variance would rise without each station.",
    )
    images = []
    if len(names) == 2:
        draws = (
            partial(_new, fit, layer, new[names]),
            partial(_old, layer, old[names], old["share"]),
        )
        images = [render(draw, text, _SIZE) for draw, text in zip(draws, captions, strict=True)]
    first = (
        new[names]
        .map("{:.7g}".format)
        .assign(**{"variance left": new["share_left"].map("{:.1%}".format)})
    )
    last = (
        old[names]
        .map("{:.7g}".format)
        .assign(**{"variance added": old["share"].map("{:.2%}".format)})
    )
    return {"images": images, "new": first.set_axis(np.arange(count) + 1), "old": last[:_LISTED]}


def _new(fit: Fit, layer: xr.Dataset, places: pd.DataFrame, ax: Any) -> None:
    points = locations(fit)[fit.data.present]
    plots.surface(layer, "sd", points=points, label="standard deviation", ax=ax)
    outline = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for rank, place in enumerate(places.to_numpy(), 1):
        ax.annotate(str(rank), place, ha="center", va="center", weight="bold", path_effects=outline)


def _old(layer: xr.Dataset, places: pd.DataFrame, shares: pd.Series, ax: Any) -> None:
    percent = 100 * shares.to_numpy()
    norm = LogNorm(np.quantile(percent[percent > 0], 0.02), percent.max(), clip=True)
    dots = ax.scatter(
        *places.to_numpy().T, c=percent, s=16, norm=norm, cmap="viridis", linewidths=0
    )
    degrees = any("north" in axis.attrs.get("units", "") for axis in layer.coords.values())
    ax.set_aspect(1 / np.cos(np.radians(places.iloc[:, 1].mean())) if degrees else 1.0)
    ax.figure.colorbar(dots, ax=ax, label="rise, in percent", shrink=0.8)
