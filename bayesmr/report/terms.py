"""The fixed effects in words, and a picture of each smooth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.scores import Z95
from bayesmr.common.style import BAND, INK, REFERENCE, literal
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inputs.table import Tabular
from bayesmr.report.figures import Image, render
from bayesmr.report.geostatistics import with_intervals
from bayesmr.results.result import Fit
from bayesmr.results.units import logged

_DRAWS, _CURVE = 12, 80


def smooths(fit: Fit) -> list[Image]:
    """Each is drawn at a spread of the data's own rows, so that it may be of any expression."""
    data = fit.data
    if not isinstance(data, Tabular):
        return []
    curves = {}
    for key, bound in data.bound.items():
        if bound.effect.kind == "s":
            values, by = data.rows.inputs[key][:, 0], data.rows.by.get(key, np.ones(len(data.rows)))
            order = np.flatnonzero((by != 0) & ~np.isnan(data.y))
            order = order[np.argsort(values[order], kind="stable")]
            even = np.searchsorted(
                values[order], np.linspace(values[order[0]], values[order[-1]], _CURVE)
            )
            rows = order[
                np.union1d(even.clip(max=order.size - 1), evenly_spaced(order.size, _CURVE))
            ]
            name, along = bound.effect.arguments[0].text, values[rows]
            along = pd.to_datetime(along, unit="D") if name in data.choices.dated else along
            curves[bound.label] = rows, along, by[rows], name
    if not curves:
        return []
    every = np.unique(np.concatenate([rows for rows, *_ in curves.values()]))
    found = fit.contributions(data.as_given(every), posterior_draws=_DRAWS)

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


def effects(fit: Fit, in_hurdle: bool = False) -> tuple[pd.DataFrame, str] | None:
    """Those of the user's own columns, and how to read them."""
    data, (owners, labels) = fit.data, fit.data.labels
    own = {*labels.values(), "intercept", "location"}
    names = [
        name for name, owner in zip(data.design.names, owners, strict=True) if owner not in own
    ]
    if not names:
        return None
    table = (
        fit.summary()
        .loc[[f"beta[{name}]" for name in names], ["estimate", "lower", "upper"]]
        .set_axis(names)
    )
    what = "one more unit of a number, or a class in place of the first"
    if logged(fit) or not data.kind.additive:
        subject = logged(fit) or data.name
        if data.kind.odds:
            subject = (
                data.kind.odds.format(data.name) + f" that {data.name} is above zero" * in_hurdle
            )
        elif data.family.startswith("truncated"):
            subject = f"the mean that {data.name} would have with its count law’s own zeros"
        elif in_hurdle:
            subject += " where it is above zero"
        with np.errstate(over="ignore"):
            table, text = (
                np.exp(table),
                f"The factor by which {what} multiplies {subject}, with all else held.",
            )
    else:
        text = f"The change in {data.name} for {what}, with all else held."
        text += (
            " The model learned a transform, so this is the change near a typical value."
            * bool(data.power)
        )
    return with_intervals(table), text
