"""The report's maps of the prediction, for one time or for each of many."""

import warnings
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

from bayesmr import plots
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inputs.points import PointPattern
from bayesmr.inputs.table import Tabular
from bayesmr.plots.maps import MOST_DOTS
from bayesmr.report.figures import MAP_POINTS, Image, drawn, embedded, locations
from bayesmr.results.grid import Grid
from bayesmr.results.result import Fit
from bayesmr.results.surface import replicates_at
from bayesmr.results.units import logged, mapped_name, with_exponentials

_DRAWS, _NODES, _SIZE = 20, 6, (7.0, 6.4)  # a picture needs few draws, and fewer balanced ones
_MOST_TIMES = 100  # each costs about 60 kB of the page
_FIELD_TIMES, _FIELD_CELLS, _FIELD_DRAWS = 24, 45, 6  # where each time needs its own prediction


class Maps(NamedTuple):
    """The same images for each of the ``times``, of which there may be one, with no label."""

    times: list[str]
    images: list[list[Image]]
    notes: list[str]


def usual_surface(fit: Fit) -> xr.Dataset:
    axes: Any = MAP_POINTS[(structure := fit.structure).dim]
    if structure.dim == 3:
        axes = Grid(structure, axes).axes
        axes[2] = axes[2].mean(keepdims=True)
    covariates, mask, draws = None, None, _NODES if fit.estimate.nodes else _DRAWS
    if isinstance(fit.data, PointPattern):
        covariates, mask = fit.data.on_grid((grid := Grid(structure, axes)).cells, grid.shape)
    return fit.surface(axes, covariates, mask=mask, posterior_draws=draws)


def predictions(fit: Fit, surface: xr.Dataset) -> Maps:
    structure, names = fit.structure, fit.structure.frame.user_names
    by_axis = {c.attrs.get("axis"): str(name) for name, c in surface.coords.items()}
    own = [by_axis.get(axis, "") for axis in "XYZ"[: structure.dim]]
    if not all(own):
        raise ValueError("surface must be the result of this fit's surface method.")
    notes = [surface.attrs["comment"]] if "comment" in surface.attrs else []
    if structure.dim == 3:
        surface = surface.isel({own[2]: surface.sizes[own[2]] // 2})
        notes.append(f"This is the slice at {names[2]} = {float(surface[own[2]]):.4g}.")
    if not (dims := [str(dim) for dim in surface["mean"].dims if dim not in own]):
        return Maps([""], _images(fit, surface.expand_dims("time"), _values(fit, None)), notes)
    surface = surface.assign_coords({dims[0]: surface[dims[0]]}).rename({dims[0]: "time"})
    if (count := surface.sizes["time"]) > _MOST_TIMES:
        surface = surface.isel(time=evenly_spaced(count, _MOST_TIMES))
        notes.append(f"These are {_MOST_TIMES} of the {count:,} times.")
    times = surface["time"].to_index()
    return Maps(list(times.astype(str)), _images(fit, surface, _values(fit, times)), notes)


def through_time(fit: Fit, surface: xr.Dataset | None) -> Maps | None:
    """For a field in time, unless the main maps have times already."""
    data = fit.data
    if (
        not isinstance(data, Tabular)
        or data.times is None
        or fit.structure.dim != 2
        or (surface is not None and "time" in surface.dims)
    ):
        return None
    times = np.unique(data.times[data.present])
    labels = [
        data.time_label(data.time_names[0], t)
        for t in times[evenly_spaced(times.size, _FIELD_TIMES)]
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return predictions(
            fit, fit.surface(_FIELD_CELLS, times=labels, posterior_draws=_FIELD_DRAWS)
        )


def _values(fit: Fit, times: Any) -> Array:
    """The measurements that each map can be compared with, (times, rows), NaN for the others."""
    data, y = fit.data, np.exp(fit.data.replicates) if logged(fit) else fit.data.replicates
    if data.kind.column == "trials":
        y = y / data.rows.weights
    if isinstance(data, Tabular) and data.formula.exposures:
        y = y / np.exp(data.rows.offset)
    if fit.structure.dim == 3 or data.rows.support is not None or isinstance(data, PointPattern):
        return np.full((1 if times is None else len(times), len(data.points)), np.nan)
    if data.times is None:
        return y if times is None else y[replicates_at(fit, times)]
    last = data.times[data.present].max()
    days = [last] if times is None else cast(Tabular, data).times_of(times)
    return np.array([np.where(np.isclose(data.times, day, 0, 1e-6), y[0], np.nan) for day in days])


def _images(fit: Fit, surface: xr.Dataset, values: Array) -> list[list[Image]]:
    name, flat = logged(fit) or mapped_name(fit), fit.structure.dim > 1
    dots = " The dots are the measurements." * bool(
        np.isfinite(values).any() and values.shape[1] <= MOST_DOTS
    )
    how = "faded far from the data." if flat else "with a 95% band."
    mean, sd = (
        ("mean", name, f"The predicted mean, {how}{dots}"),
        (
            "sd",
            "standard deviation",
            f"The standard deviation of the predicted {name}, without the noise of a new "
            "measurement.",
        ),
    )
    if logged(fit):
        surface = with_exponentials(surface, fit.data.typical_weight)
        surface["sd"] = surface["exp_mean"] * np.sqrt(np.expm1(surface["sd"] ** 2))
        mean = (
            "exp_median",
            name,
            f"The predicted median, {how if flat else 'in the data’s units.'}{dots}",
        )
    layers = [mean, sd]
    for key in (key for key in ("exceedance", "exceedance_obs") if key in surface):
        layers.append((key, "probability", f"The {surface[key].attrs['long_name']}."))
    if "excursion" in surface:
        layers.append(
            ("excursion", "1 in the region", f"The {surface['excursion'].attrs['long_name']}.")
        )
    series = [_series(fit, surface, *layer, values if layer is mean else None) for layer in layers]
    return [list(images) for images in zip(*series, strict=True)]


def _series(
    fit: Fit, surface: xr.Dataset, key: str, label: str, caption: str, values: Array | None
) -> list[Image]:
    """One figure serves every time, so that they share its colour scale."""
    points = locations(fit)
    seen = fit.data.present if fit.data.rows.support is None else np.ones(len(points), bool)
    seen = seen & (fit.data.y > 0) if isinstance(fit.data, PointPattern) else seen
    values = None if values is None or np.isnan(values).all() else values[:, seen]

    def draw(i: int, ax: Any) -> None:
        own = None if values is None or np.isnan(values[i]).all() else values[i]
        plots.surface(
            surface.isel(time=i), key, points=points[seen], values=own, label=label, ax=ax
        )

    if (count := surface.sizes["time"]) == 1 or fit.structure.dim == 1:
        return [
            Image(embedded(drawn(partial(draw, i), _SIZE), "png"), caption) for i in range(count)
        ]
    figure = drawn(
        partial(draw, 0 if values is None else int(np.isfinite(values).sum(axis=1).argmax())), _SIZE
    )
    (mesh, *others), layers = figure.axes[0].collections, surface[key].transpose("time", ...)
    if not key.startswith("exc"):
        near = surface["distance"] <= surface["distance"].median()
        low, high = np.nanquantile(layers.where(near), [0.005, 0.995])
        mesh.set_clim(mesh.norm.vmin if low <= 0 and isinstance(mesh.norm, LogNorm) else low, high)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    found = []
    for i, layer in enumerate(layers.values):
        mesh.set_array(layer)
        for dots in (dots for dots in others if dots.get_gid() == "points" and values is not None):
            dots.set(array=values[i], edgecolors=np.outer(np.isfinite(values[i]), np.ones(4)))  # type: ignore[index]
        found.append(Image(embedded(figure, "webp"), caption))
    return found
