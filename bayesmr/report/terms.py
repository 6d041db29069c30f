"""Pictures of a formula's own terms: each smooth, and a field through time."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from bayesmr import plots
from bayesmr.common.scores import Z95
from bayesmr.common.style import BAND, INK, REFERENCE, literal
from bayesmr.fitting.result import Fit
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inputs.table import Tabular
from bayesmr.report.figures import Image, render

_DRAWS, _TIMES, _CELLS, _CURVE = 6, 6, 50, 80


def smooths(fit: Fit) -> list[Image]:
    """Each is drawn at a spread of the data's own rows, so that it may be of any expression."""
    data = fit.data
    if not isinstance(data, Tabular):
        return []
    curves = {}
    for key, bound in data.bound.items():
        if bound.effect.kind == "s":
            values, by = data.rows.inputs[key][:, 0], data.rows.by.get(key, np.ones(len(data.rows)))
            order = np.flatnonzero(by)[np.argsort(values[by != 0], kind="stable")]
            even = np.searchsorted(
                values[order], np.linspace(values[order[0]], values[order[-1]], _CURVE)
            )
            rows = order[
                np.union1d(even.clip(max=order.size - 1), evenly_spaced(order.size, _CURVE))
            ]
            curves[bound.label] = rows, values[rows], by[rows], bound.effect.arguments[0].text
    if not curves:
        return []
    every = np.unique(np.concatenate([rows for rows, *_ in curves.values()]))
    found = fit.contributions(data.as_given(every), posterior_draws=2 * _DRAWS)

    def draw(label: str, ax: Any) -> None:
        rows, values, by, name = curves[label]
        own = found.sel(term=label).isel(point=np.searchsorted(every, rows))
        mean, margin = own["mean"].values / by, Z95 * own["sd"].values / np.abs(by)
        ax.fill_between(values, mean - margin, mean + margin, color=BAND, linewidth=0)
        ax.plot(values, mean, color=INK)
        ax.axhline(0, color=REFERENCE, linewidth=0.5)
        ax.set(xlabel=literal(name), ylabel=literal(label))

    caption = "The term's effect on the model's own scale, with a pointwise 95% band."
    return [render(partial(draw, label), caption) for label in curves]


def through_time(fit: Fit) -> list[Image]:
    """The predicted mean at a few times, on one colour scale."""
    data = fit.data
    if not isinstance(data, Tabular) or data.times is None or fit.structure.dim != 2:
        return []
    times, name = np.unique(data.times), data.time_names[0]
    labels = [data.time_label(name, time) for time in times[evenly_spaced(times.size, _TIMES)]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        maps = [
            fit.surface(_CELLS, data.typical() | {name: t}, posterior_draws=_DRAWS) for t in labels
        ]
    near = maps[0]["distance"] <= maps[0]["distance"].median()
    limits = np.nanquantile([m["mean"].where(near) for m in maps], [0.01, 0.99])

    def draw(grid: Any, ax: Any) -> None:
        plots.surface(
            grid.transpose(*list(grid["mean"].dims)[::-1]), "mean", label=data.name, ax=ax
        )
        for artist in [*ax.images, *ax.collections][:1]:
            artist.set_clim(*limits)

    texts = [label if isinstance(label, str) else f"{label:.10g}" for label in labels]
    return [
        render(partial(draw, m), f"{name} = {t}", (4.6, 3.4))
        for m, t in zip(maps, texts, strict=True)
    ]
