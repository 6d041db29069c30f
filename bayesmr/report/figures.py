"""The report's figures, as embedded images."""

import base64
import io
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bayesmr import plots
from bayesmr.common.types import Array
from bayesmr.model.structure import Structure
from bayesmr.plots.diagnostics import sampled
from bayesmr.results.result import Fit
from bayesmr.taper.structure import Taper

MAP_POINTS = {1: 600, 2: 150, 3: 80}
_MAP_SIZE, _MARGINS, _LEAST_SIDE = (5.8, 4.6), (1.6, 0.6), 2.0  # inches


class Image(NamedTuple):
    source: str
    caption: str


def render(draw: Callable[..., Any], caption: str, size: Sequence[float] = (5.4, 3.6)) -> Image:
    return Image(embedded(drawn(draw, size), "png"), caption)


def drawn(draw: Callable[..., Any], size: Sequence[float]) -> Figure:
    """A map leaves a part of its figure empty, so the figure is then cut to its shape."""
    figure = Figure(figsize=(size[0], size[1]), dpi=130, layout="compressed")
    draw(ax=(ax := figure.subplots()))
    if (aspect := ax.get_aspect()) != "auto":
        shape, room = aspect * ax.get_data_ratio(), np.subtract(size, _MARGINS)
        width = min(room[0], room[1] / shape)
        figure.set_size_inches(*(np.maximum([width, width * shape], _LEAST_SIDE) + _MARGINS))
    return figure


def embedded(figure: Figure, kind: str) -> str:
    figure.savefig(buffer := io.BytesIO(), format=kind)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def locations(fit: Fit) -> Array:
    """Of every row, in the user's coordinates, as a map or a curve shows them."""
    return fit.structure.frame.to_user(fit.data.points)[:, :2]


def dependence(fit: Fit, origins: Any) -> tuple[list[Image], list[Image]]:
    """The standard deviation and the correlation contours, if they vary from place to place."""
    if fit.field.stationary and origins is None:
        return [], []
    if fit.structure.dim == 3:
        raise ValueError("origins are for maps in one or two dimensions.")
    found = fit.covariance_maps(origins, MAP_POINTS[fit.structure.dim] // 2)
    found["width"] = found["sd_upper"] - found["sd_lower"]
    draw = partial(plots.surface, found, points=locations(fit)[fit.data.present])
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
    found = fit.local_parameters(MAP_POINTS[dim] // 3)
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
