"""The report's figures, as embedded images."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesmr import plots
from bayesmr.common.errors import ExtrapolationWarning
from bayesmr.fitting.result import Fit
from bayesmr.gaussian.structure import Structure
from bayesmr.plots.diagnostics import sampled
from bayesmr.taper.structure import Taper

_MAP_POINTS = {1: 600, 2: 180, 3: 80}
MAP_DRAWS = 40


class Image(NamedTuple):
    source: str
    caption: str


def render(draw: Callable[..., Any], caption: str, size: Sequence[float] = (5.4, 3.6)) -> Image:
    figure = Figure(figsize=(size[0], size[1]), dpi=130, layout="constrained")
    draw(ax=figure.subplots())
    figure.savefig(buffer := io.BytesIO(), format="png", bbox_inches="tight")
    return Image("data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode(), caption)


def map_grid(fit: Fit) -> tuple[xr.Dataset, list[str]]:
    """The surface to show, and sentences that say what it is."""
    data, structure, notes = fit._data, fit.structure, []
    lower, upper = structure.bounds
    counts = np.maximum(_MAP_POINTS[structure.dim] * (upper - lower) / (upper - lower).max(), 20)
    axes = [np.linspace(a, b, int(n)) for a, b, n in zip(lower, upper, counts, strict=True)]
    if structure.dim == 3:
        axes[2] = axes[2].mean(keepdims=True)
        notes.append(f"This is the slice at {structure._axis_names[2]} = {axes[2][0]:.4g}.")
    means = dict(zip(data.covariate_names, data.covariates[data.present].mean(axis=0), strict=True))
    if means:
        held = ", ".join(f"{name} = {value:.4g}" for name, value in means.items())
        notes.append(
            f"The covariates are known only at the data, so they are held at their means ({held}): "
            "the map shows the spatial pattern that remains once their effect is removed."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)  # the map fades there
        grid = fit.predict_grid(axes, means or None, posterior_draws=MAP_DRAWS)
    if "replicate" in grid.dims:
        notes.append(f"This is the first of {grid.sizes['replicate']} replicates.")
    return grid.isel(
        dict.fromkeys(["replicate", *structure._axis_names[2:]], 0), missing_dims="ignore"
    ), notes


def maps(fit: Fit, grid: xr.Dataset) -> list[Image]:
    data, planar = fit._data, fit.structure.dim > 1
    points = data.points[data.present, :2] if planar else None
    draw = partial(plots.surface, grid, points=points)
    mean = "The predicted mean, " + ("faded far from the data." if planar else "with a 95% band.")
    sd = "Its standard deviation, without the noise of a new measurement."
    return [
        render(partial(draw, "mean", label=data.name), mean, (5.8, 4.2)),
        render(partial(draw, "sd", label="standard deviation"), sd, (5.8, 4.2)),
    ]


def dependence(fit: Fit, origins: Any) -> tuple[list[Image], list[Image]]:
    """The standard deviation and the correlation contours, if they vary from place to place."""
    if fit._problem.structure._stationary and origins is None:
        return [], []
    if fit.structure.dim == 3:
        raise ValueError("origins are for maps in one or two dimensions.")
    found = fit.covariance_maps(origins, _MAP_POINTS[fit.structure.dim] // 2)
    found["width"] = found["sd_upper"] - found["sd_lower"]
    points = fit._data.points[fit._data.present] if fit.structure.dim == 2 else None
    draw = partial(plots.surface, found, points=points)
    deviation = [
        render(
            partial(draw, "sd", label="standard deviation"),
            "The field's own standard deviation.",
            (5.8, 4.2),
        ),
        render(partial(draw, "width", label="width"), "The width of its 95% interval.", (5.8, 4.2)),
    ]
    caption = "The correlation with one point, and its 95% band."
    contours = [partial(plots.contours, found, i) for i in range(found.sizes["origin"])]
    return deviation, [render(draw, caption, (5.4, 4.0)) for draw in contours]


def local(fit: Fit) -> list[Image]:
    """The local range, standard deviation and anisotropy, where the model has them."""
    dim = fit.structure.dim
    images: list[Image] = []
    if not fit._problem.structure._locally_described or dim == 3:
        return images
    found = fit.local_parameters(_MAP_POINTS[dim] // 3)
    for name, words in ("range", "local range"), ("sd", "local standard deviation"):
        found["width"] = found[f"{name}_upper"] - found[f"{name}_lower"]
        if np.ptp(found[name].values) > 1e-9 * found[name].max():
            images.append(
                render(
                    partial(plots.surface, found, name, label=words), f"The {words}.", (5.8, 4.2)
                )
            )
            width = partial(plots.surface, found, "width", label="width")
            images.append(render(width, "The width of its 95% interval.", (5.8, 4.2)))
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
    return [render(partial(plots.posterior, fit, name), name, (2.7, 1.9)) for name in sampled(fit)]


def correlation(fit: Fit) -> Image:
    caption = "The field's correlation with the centre of the region, and a pointwise 95% band."
    return render(partial(plots.correlation, fit), caption)


def checks(fit: Fit) -> list[Image]:
    flat = (
        "A calibrated model gives a flat histogram, mostly inside the band. A hump means that "
        "most intervals are too wide, and tall ends that some are too narrow."
    )
    errors = "About 95% of the errors should lie in the band, at every level of the prediction."
    return [
        render(partial(plots.calibration, fit), flat),
        render(partial(plots.residuals, fit), errors),
    ]
