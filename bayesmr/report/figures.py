"""The report's figures, as embedded images."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from bayesmr import plots
from bayesmr.common.types import Array
from bayesmr.fitting.grid import Grid
from bayesmr.fitting.result import Fit
from bayesmr.model.structure import Structure
from bayesmr.plots.diagnostics import sampled
from bayesmr.taper.structure import Taper

_MAP_POINTS = {1: 600, 2: 180, 3: 80}
_MAP_DRAWS, _MAP_SIZE = 40, (5.8, 4.2)


class Image(NamedTuple):
    source: str
    caption: str


def render(draw: Callable[..., Any], caption: str, size: Sequence[float] = (5.4, 3.6)) -> Image:
    figure = Figure(figsize=(size[0], size[1]), dpi=130, layout="constrained")
    draw(ax=figure.subplots())
    figure.savefig(buffer := io.BytesIO(), format="png", bbox_inches="tight")
    return Image("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode(), caption)


def _locations(fit: Fit) -> Array | None:
    """For a map, in the user's coordinates."""
    points = fit.data.points[fit.data.present]
    return fit.structure.frame.to_user(points)[:, :2] if fit.structure.dim > 1 else None


def map_grid(fit: Fit, surface: xr.Dataset | None) -> tuple[xr.Dataset, list[str]]:
    """The part of the surface to show, and sentences that say what it is."""
    structure, names = fit.structure, fit.structure.frame.user_names
    if surface is None:
        axes: Any = _MAP_POINTS[structure.dim]
        if structure.dim == 3:
            axes = Grid(structure, axes).axes
            axes[2] = axes[2].mean(keepdims=True)
        surface = fit.surface(axes, posterior_draws=_MAP_DRAWS)
    by_axis = {c.attrs.get("axis"): str(name) for name, c in surface.coords.items()}
    own = [by_axis.get(axis, "") for axis in "XYZ"[: structure.dim]]
    if not all(own):
        raise ValueError("surface must be the result of this fit's surface method.")
    notes = [surface.attrs["comment"]] if "comment" in surface.attrs else []
    if structure.dim == 3:
        surface = surface.isel({own[2]: surface.sizes[own[2]] // 2})
        notes.append(f"This is the slice at {names[2]} = {float(surface[own[2]]):.4g}.")
    for dim in set(surface["mean"].dims) - set(own):
        label = "".join(f" ({time})" for time in fit.provenance.get("times", [])[:1])
        notes.append(f"This is the first of {surface.sizes[dim]} replicates{label}.")
        surface = surface.isel({dim: 0})
    return surface.transpose(*own[:2]), notes


def maps(fit: Fit, grid: xr.Dataset) -> list[Image]:
    draw = partial(plots.surface, grid, points=_locations(fit))
    how = "faded far from the data." if fit.structure.dim > 1 else "with a 95% band."
    mean = partial(draw, "mean", label=fit.data.name), f"The predicted mean, {how}"
    if "exp_median" in grid and fit.structure.dim > 1:
        mean = (
            partial(draw, "exp_median", label=fit.provenance["log"]),
            f"The predicted median, {how}",
        )
    subject = f"The standard deviation of {fit.data.name}"
    sd = partial(draw, "sd", label="standard deviation")
    return [
        render(*mean, _MAP_SIZE),
        render(sd, f"{subject}, without the noise of a new measurement.", _MAP_SIZE),
    ]


def dependence(fit: Fit, origins: Any) -> tuple[list[Image], list[Image]]:
    """The standard deviation and the correlation contours, if they vary from place to place."""
    if fit.field.stationary and origins is None:
        return [], []
    if fit.structure.dim == 3:
        raise ValueError("origins are for maps in one or two dimensions.")
    found = fit.covariance_maps(origins, _MAP_POINTS[fit.structure.dim] // 2)
    found["width"] = found["sd_upper"] - found["sd_lower"]
    draw = partial(plots.surface, found, points=_locations(fit))
    deviation = [
        render(
            partial(draw, "sd", label="standard deviation"),
            "The field's own standard deviation.",
            _MAP_SIZE,
        ),
        render(partial(draw, "width", label="width"), "The width of its 95% interval.", _MAP_SIZE),
    ]
    caption = "The correlation with one point, and its 95% band."
    contours = [partial(plots.contours, found, i) for i in range(found.sizes["origin"])]
    return deviation, [render(draw, caption, (5.4, 4.0)) for draw in contours]


def local(fit: Fit) -> list[Image]:
    """The local range, standard deviation and anisotropy, where the model has them."""
    dim = fit.structure.dim
    images: list[Image] = []
    if not fit.field.locally_described or dim == 3:
        return images
    found = fit.local_parameters(_MAP_POINTS[dim] // 3)
    for name, words in ("range", "local range"), ("sd", "local standard deviation"):
        found["width"] = found[f"{name}_upper"] - found[f"{name}_lower"]
        if found[name].max() - found[name].min() > 1e-9 * found[name].max():
            images.append(
                render(partial(plots.surface, found, name, label=words), f"The {words}.", _MAP_SIZE)
            )
            width = partial(plots.surface, found, "width", label="width")
            images.append(render(width, "The width of its 95% interval.", _MAP_SIZE))
    if "ratio" in found:
        caption = "The anisotropy, and in light the limits of its ratio and direction."
        images.append(render(partial(plots.ellipses, fit.local_parameters(7)), caption, (5.4, 4.2)))
    return images


@singledispatch
def geometry(structure: Structure) -> list[Image]:
    """Pictures of the structure itself, for those that have any."""
    return []


@geometry.register
def _(taper: Taper) -> list[Image]:
    pictures = [(plots.neighbor_counts, "How many locations lie within the taper of each.")]
    if taper.dim == 2:
        pictures.append((plots.neighborhoods, "How far the taper reaches from a few points."))
    if taper.warp is not None:
        pictures.append((plots.warped_grid, "The locations and a regular grid, after warping."))
    return [render(partial(draw, taper), caption, (5.4, 4.0)) for draw, caption in pictures]


def posteriors(fit: Fit) -> list[Image]:
    shown = fit.formatted_summary().index.intersection(list(sampled(fit)))
    return [render(partial(plots.posterior, fit, name), name, (2.7, 1.9)) for name in shown]


def correlation(fit: Fit) -> Image:
    caption = "The field's correlation with the centre of the region, and a pointwise 95% band."
    return render(partial(plots.correlation, fit), caption)


def checks(fit: Fit) -> list[Image]:
    flat = (
        "A calibrated model gives a flat histogram, mostly inside the band. A hump means that "
        "most intervals are too wide, and tall ends that some are too narrow."
    )
    errors = "About 95% of the errors should lie in the band, at every level of the prediction."
    where = (
        "Red values were higher than predicted, and blue ones lower. Patches mean a missed pattern."
    )
    size = "The errors' size, averaged over neighbours. Far from 1, the intervals there are off."
    mapped = [(False, where), (True, size)] if fit.data.structure else []
    return [
        *(render(partial(plots.residual_map, fit, size=s), text, _MAP_SIZE) for s, text in mapped),
        render(partial(plots.calibration, fit), flat),
        render(partial(plots.residuals, fit), errors),
    ]
