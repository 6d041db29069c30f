"""Maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator
from scipy import spatial

from bayesmr.common.checks import as_locations, as_response, one_of
from bayesmr.common.scores import Z95
from bayesmr.common.style import ACCENT, BAND, INK, axes, literal
from bayesmr.common.types import Array
from bayesmr.geometry.projection import nearest_turn
from bayesmr.plots.basemap import View
from bayesmr.results.result import Fit
from bayesmr.results.validation import standardized

MOST_DOTS, _POOLED = 5000, 25
_SKEWED = 5  # colours are on a log scale if the highest is so many times the median


def surface(
    grid: xr.Dataset,
    variable: str = "mean",
    *,
    points: Any = None,
    values: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of a gridded prediction, as a map or, in one dimension, a curve.

    A map has a scale bar, and where its reference system is known, coasts and borders.

    Parameters
    ----------
    grid : xarray.Dataset
        From `Fit.surface` or `Fit.predict_grid`. Select one time, or one slice of a volume, first.
    variable : str
    points : array_like, shape (n, d), optional
        The data's locations. The map fades far from them.
    values : array_like, shape (n,), optional
        The measurements there, to show on the map's own colour scale.
    label : str, optional
        For the colour bar.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> stations = rain[["longitude", "latitude"]]
    >>> ax = bmr.plots.surface(fit.surface(30), points=stations, values=rain["precip"])
    >>> ax.collections[0].colorbar.ax.get_ylabel()
    'mean'
    """
    layer = grid[one_of("variable", variable, [str(name) for name in grid.data_vars])]
    if layer.ndim > 1 and layer.dims[0] in ("time", "replicate") and len(layer) == 1:
        grid, layer = grid.isel({layer.dims[0]: 0}), layer[0]
    if layer.ndim not in (1, 2) or not all(dim in grid.coords for dim in layer.dims):
        raise ValueError(f"Select one or two of a grid's axes with .isel, got {layer.dims}.")
    dims = sorted(layer.dims, key=lambda dim: grid[dim].attrs.get("axis", ""))
    ax, label, layer = axes(ax), literal(label or variable), layer.transpose(*dims)
    ticks, titles = [grid[dim].values for dim in dims], [_title(grid[dim]) for dim in dims]
    points = None if points is None else as_locations("points", points, len(dims))
    values = (
        None if values is None or points is None else as_response("values", values, len(points))
    )
    ax.set_xlabel(titles[0])
    if layer.ndim == 1:
        ax.plot(ticks[0], layer, color=INK)
        if variable == "mean":
            margin = Z95 * grid["sd"]
            ax.fill_between(ticks[0], layer - margin, layer + margin, color=BAND, linewidth=0)
        if points is not None and values is not None:
            ax.plot(points[:, 0], values, ".", color=ACCENT, markersize=3)
        ax.set_ylabel(label)
        return ax
    crs = grid["crs"].attrs.get("crs_wkt") if "crs" in grid else None
    view = View(ticks[0], ticks[1], grid[dims[0]].attrs.get("units") == "degrees_east", crs)
    mean, image = variable.removeprefix("exp_") in ("mean", "median"), layer.values.T
    edges: Any = [_edges(axis) for axis in ticks]
    centres = np.stack(np.meshgrid(*ticks), axis=-1)
    if view.polar:
        corners = np.stack(np.meshgrid(edges[0], edges[1].clip(-90, 90)), axis=-1)
        centres, corners = (
            view.placed(v.reshape(-1, 2)).reshape(v.shape) for v in (centres, corners)
        )
        edges = corners[..., 0], corners[..., 1]
    points = None if points is None else view.placed(points)
    near = np.ones(image.shape) if points is None else _nearness(centres, points, view.aspect)
    shown = image[(near == near[~np.isnan(image)].max(initial=0)) & ~np.isnan(image)]
    limits = np.quantile(shown, [0.002, 0.998]) if shown.size else (0, 1)
    chance = variable.startswith(("exceedance", "excursion"))
    scale, colours = (
        Normalize(*((0, 1) if chance else limits)),
        "viridis" if mean else "YlOrRd" if chance else "magma_r",
    )
    if skewed := bool(not chance and limits[0] > 0 and limits[1] > _SKEWED * np.median(shown)):
        scale = LogNorm(*limits)
    mesh = ax.pcolormesh(*edges, image, cmap=colours, norm=scale, rasterized=True)
    beyond = values is not None and bool(np.any((values < limits[0]) | (values > limits[1])))
    bar = ax.figure.colorbar(
        mesh,
        ax=ax,
        label=label,
        shrink=0.85,
        aspect=25,
        pad=0.02,
        extend="both" if beyond else "neither",
    )
    if skewed:
        bar.set_ticks(LogLocator(subs=(1, 2, 5) if limits[1] < 1000 * limits[0] else (1,)))
        bar.ax.yaxis.set_major_formatter("{x:,g}")
        bar.minorticks_off()
    box = ax.get_xlim(), ax.get_ylim()
    if near.min() < 1:
        ax.pcolormesh(
            *edges, np.dstack([np.ones((*near.shape, 3)), 0.9 * (1 - near)]), rasterized=True
        )
    if points is not None and len(points) <= MOST_DOTS and (values is not None or not mean):
        size = float(np.clip(1.2e4 / len(points), 3, 30))
        style: Any = {"s": size / 5, "color": "black", "alpha": 0.6, "linewidths": 0}
        if values is not None:
            style = {
                "s": size,
                "c": values,
                "cmap": colours,
                "norm": scale,
                "edgecolors": "white",
                "linewidths": size**0.5 / 8,
                "plotnonfinite": True,
            }
        ax.scatter(*points.T, zorder=3, gid="points", **style)
    ax.set(ylabel=titles[1], xlim=box[0], ylim=box[1])
    view.finish(ax)
    return ax


def _title(axis: xr.DataArray) -> str:
    units = axis.attrs.get("units", "")
    return literal(axis.attrs.get("long_name", axis.name)) + f" ({units})" * bool(
        units and "degree" not in units
    )


def _edges(centres: Array) -> Array:
    ends = (
        np.pad(centres, 1, "reflect", reflect_type="odd")
        if centres.size > 1
        else centres + np.arange(-1, 2)
    )
    return (ends[1:] + ends[:-1]) / 2


def contours(maps: xr.Dataset, origin: int = 0, *, ax: Axes | None = None) -> Axes:
    """From `Fit.covariance_maps`, the correlation with one origin.

    Lines mark 0.5 and 0.8, and shading where each may lie. In one dimension it is a banded curve.

    Parameters
    ----------
    maps : xarray.Dataset
    origin : int
        Which of its origins to show.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> ax = bmr.plots.contours(fit.covariance_maps([[-95, 40]], 15))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['0.5', '0.8']
    """
    ax, one = axes(ax), maps.isel(origin=origin)
    value, lower, upper = (one[f"correlation{end}"].values.T for end in ("", "_lower", "_upper"))
    dims = one["correlation"].dims
    ticks = [one[dim].values for dim in dims]
    ax.set_xlabel(literal(dims[0]))
    if len(dims) == 1:
        ax.fill_between(ticks[0], lower, upper, color=BAND, linewidth=0)
        ax.plot(ticks[0], value, color=INK)
        ax.set_ylabel("correlation")
        return ax
    for level, colour in (0.5, INK), (0.8, ACCENT):
        ax.contourf(
            *ticks, np.minimum(level - lower, upper - level), [0, 2], colors=colour, alpha=0.25
        )
        ax.contour(*ticks, value, [level], colors=colour, linewidths=1.2)
        ax.plot([], [], color=colour, label=str(level))
    x, y = (one[f"origin_{dim}"].values for dim in dims)
    degrees = one[dims[0]].attrs.get("units") == "degrees_east"
    ax.plot(nearest_turn(x, ticks[0].mean()) if degrees else x, y, "kx")
    ax.legend(fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_ylabel(literal(dims[1]))
    View(ticks[0], ticks[1], degrees, from_above=False).finish(ax)
    return ax


def ellipses(local: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """From a coarse `Fit.local_parameters`, the anisotropy's shape at each point.

    The faint ellipses have the ratio's upper limit, at the two limits of the angle.

    Parameters
    ----------
    local : xarray.Dataset
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> len(bmr.plots.ellipses(local := fit.local_parameters(4)).patches) == 3 * local["ratio"].size
    True
    """
    if "ratio" not in local:
        raise ValueError("Ellipses need the local parameters of an anisotropic lattice.")
    ax, dims = axes(ax), local["ratio"].dims
    table = local.to_dataframe().reset_index().dropna(subset="ratio")
    step = min(np.diff(local[dim]).min() for dim in dims)
    size = 0.9 * step / np.sqrt(table["ratio_upper"].max())
    for ratio, angle, colour in [
        ("ratio_upper", "angle_lower", BAND),
        ("ratio_upper", "angle_upper", BAND),
        ("ratio", "angle", INK),
    ]:
        for x, y, root, turn in zip(
            table[dims[0]], table[dims[1]], table[ratio] ** 0.5, table[angle], strict=True
        ):
            ax.add_patch(
                Ellipse((x, y), size * root, size / root, angle=turn, fill=False, color=colour)
            )
    ax.autoscale_view()
    ax.set(xlabel=literal(dims[0]), ylabel=literal(dims[1]), aspect="equal")
    return ax


def residual_map(fit: Fit, *, size: bool = False, ax: Axes | None = None) -> Axes:
    """Each location's standardised leave-one-out error, summed over replicates to the same scale.

    With `size`, their root mean square among neighbours, which is near 1 if the model is right.

    Parameters
    ----------
    fit : Fit
    size : bool
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> rain = bmr.datasets.rainfall()[::10]
    >>> fit = bmr.Model("precip ~ field(longitude, latitude)", rain).fit("ml")
    >>> len(bmr.plots.residual_map(fit).collections[0].get_offsets()) == len(rain)
    True
    """
    ax, loo, structure = axes(ax), fit.leave_one_out(), fit.structure
    z = np.atleast_2d(standardized(loo))
    seen = np.asarray(~np.isnan(z).all(axis=0))
    z, points = z[:, seen], fit.data.points[seen]
    counts = np.sum(~np.isnan(z), axis=0)
    values, label = np.nansum(z, axis=0) / np.sqrt(counts), "standardised error"
    if size:
        many = min(int(np.ceil(_POOLED / counts.mean())), len(points))
        near = spatial.KDTree(points).query(points, many)[1].reshape(len(points), -1)
        values = np.sqrt(np.nansum(z**2, axis=0)[near].sum(axis=1) / counts[near].sum(axis=1))
        label = "root mean squared standardised error"
    shown, names = structure.frame.to_user(points).copy(), structure.frame.user_names
    ax.set_xlabel(literal(names[0]))
    if structure.dim == 1:
        ax.plot(shown[:, 0], values, ".", color=INK)
        ax.set_ylabel(label)
        return ax
    if structure.projection is not None:
        shown[:, 0] = nearest_turn(shown[:, 0], structure.projection.bounds[:, 0].mean())
    view = View(shown[:, 0], shown[:, 1], structure.frame.geographic, structure.frame.crs)
    shown = view.placed(shown)
    scale = LogNorm(0.4, 2.5) if size else Normalize(-3, 3)
    order = np.argsort(np.abs(scale(values) - 0.5))  # the largest on top
    dots = ax.scatter(
        shown[order, 0], shown[order, 1], np.clip(2e4 / len(shown), 1, 40), values[order],
        cmap="coolwarm", norm=scale, linewidths=0, rasterized=True,
    )  # fmt: skip
    ticks = [0.5, 0.7, 1, 1.4, 2] if size else None
    bar = ax.figure.colorbar(
        dots, ax=ax, label=label, shrink=0.75, extend="both", ticks=ticks, format="%g"
    )
    bar.minorticks_off()
    ax.set_ylabel(literal(names[1]))
    view.finish(ax)
    return ax


def _nearness(cells: Array, points: Array, aspect: float) -> Array:
    """One among the data, falling to zero well beyond the widest usual gap between them."""
    cells, tree = cells * [1, aspect], spatial.KDTree(points := points * [1, aspect])
    gaps = tree.query(points, [min(4, len(points))])[0]
    reach = max(np.quantile(gaps, 0.95), 0.02 * np.ptp(cells, axis=(0, 1)).max())
    return np.clip(2 - tree.query(cells)[0] / reach, 0, 1)
