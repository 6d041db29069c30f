"""Maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Ellipse
from scipy import spatial

from bayesmr.common.checks import as_locations, one_of
from bayesmr.common.scores import Z95
from bayesmr.common.style import ACCENT, BAND, INK, axes, literal
from bayesmr.common.types import Array
from bayesmr.fitting.result import Fit
from bayesmr.fitting.validation import standardized
from bayesmr.geometry.projection import nearest_turn

_MOST_DOTS, _POOLED = 5000, 25


def surface(
    grid: xr.Dataset,
    variable: str = "mean",
    *,
    points: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One variable of `Fit.predict_grid`, as a map or, in one dimension, a curve.

    Select one replicate, or one slice of a volume, first. With the data's locations as `points`,
    the map fades far from them, and any but a map of the mean shows them.
    """
    values = grid[one_of("variable", variable, [str(name) for name in grid.data_vars])]
    if values.ndim not in (1, 2) or not all(dim in grid.coords for dim in values.dims):
        raise ValueError(f"Select one or two of a grid's axes with .isel, got {values.dims}.")
    ax, label = axes(ax), literal(label or variable)
    ticks = [grid[dim].values for dim in values.dims]
    titles = [literal(grid[dim].attrs.get("long_name", dim)) for dim in values.dims]
    ax.set_xlabel(titles[0])
    if values.ndim == 1:
        ax.plot(ticks[0], values, color=INK)
        if variable == "mean":
            margin = Z95 * grid["sd"]
            ax.fill_between(ticks[0], values - margin, values + margin, color=BAND, linewidth=0)
        ax.set_ylabel(label)
        return ax
    points = None if points is None else as_locations("points", points, 2)
    mean, image = variable.removeprefix("exp_") in ("mean", "median"), values.values.T
    aspect = _aspect(grid[values.dims[1]])
    if points is not None and grid[values.dims[0]].attrs.get("units") == "degrees_east":
        points[:, 0] = nearest_turn(points[:, 0], ticks[0].mean())
    near = _nearness(ticks, points, aspect).T if points is not None else np.ones(image.shape)
    low, high = np.nanquantile(image[near == near.max()], [0.002, 0.998])
    colours = "viridis" if mean else "magma_r"
    mesh = ax.pcolormesh(*ticks, image, cmap=colours, vmin=low, vmax=high, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label, shrink=0.75)
    limits = ax.get_xlim(), ax.get_ylim()
    if near.min() < 1:
        veil = np.dstack([np.ones((*near.shape, 3)), 0.9 * (1 - near)])
        ax.pcolormesh(*ticks, veil, rasterized=True)
    if not mean and points is not None and len(points) <= _MOST_DOTS:
        ax.scatter(points[:, 0], points[:, 1], s=1, color="black", alpha=0.5, linewidths=0)
    ax.set(ylabel=titles[1], aspect=aspect, xlim=limits[0], ylim=limits[1])
    if np.ptp(ticks[0]) < aspect * np.ptp(ticks[1]):  # a narrow map has room for few labels
        ax.locator_params(axis="x", nbins=3)
    return ax


def contours(maps: xr.Dataset, origin: int = 0, *, ax: Axes | None = None) -> Axes:
    """From `Fit.covariance_maps`, the correlation with one origin.

    Lines mark 0.5 and 0.8, and shading where each may lie. In one dimension it is a banded curve.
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
    ax.set(ylabel=literal(dims[1]), aspect=_aspect(one[dims[1]]))
    return ax


def ellipses(local: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """From a coarse `Fit.local_parameters`, the anisotropy's shape at each point.

    The faint ellipses have the ratio's upper limit, at the two limits of the angle.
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
    ax.set(
        ylabel=literal(names[1]), aspect=_stretch(shown[:, 1]) if structure.frame.geographic else 1
    )
    return ax


def _stretch(latitudes: Array) -> float:
    return float(1 / np.cos(np.radians(np.clip((latitudes.min() + latitudes.max()) / 2, -80, 80))))


def _aspect(axis: xr.DataArray) -> float:
    return _stretch(axis.values) if axis.attrs.get("units") == "degrees_north" else 1.0


def _nearness(ticks: list[Array], points: Array, aspect: float) -> Array:
    """One among the data, falling to zero well beyond the widest usual gap between them."""
    ticks, points = [ticks[0], aspect * ticks[1]], points * [1, aspect]
    tree = spatial.KDTree(points)
    gaps = tree.query(points, [min(4, len(points))])[0]
    reach = max(np.quantile(gaps, 0.95), 0.02 * max(np.ptp(axis) for axis in ticks))
    distance = tree.query(np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1))[0]
    return np.clip(2 - distance / reach, 0, 1)
