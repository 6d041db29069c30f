"""What one term of a formula adds to the prediction."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmr.common.scores import Z95
from bayesmr.common.style import BAND, INK, REFERENCE, axes, literal
from bayesmr.common.types import Array
from bayesmr.geometry.points import evenly_spaced
from bayesmr.inputs.bound import Bound
from bayesmr.inputs.new_rows import terms_named
from bayesmr.inputs.table import Tabular
from bayesmr.results.result import Fit

_DRAWS, _CURVE, _MOST_CLASSES = 12, 80, 60


def effect(fit: Fit, term: str, *, ax: Axes | None = None) -> Axes:
    """The effect of a smooth, a covariate or a class, with its 95% interval.

    The effect is on the model's own scale, such as that of the logarithm, and is measured from its
    average over the data. For a hurdle it is that of the positive part, or with ``"presence: "``
    before the term, that of the first part.

    Parameters
    ----------
    fit : Fit
        Of a formula.
    term : str
        As in the formula, such as ``"s(depth)"``, or the column that it is of.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = bmr.Model("precip ~ s(elevation)", bmr.datasets.rainfall()).fit("ml")
    >>> bmr.plots.effect(fit, "elevation").get_ylabel()
    's(elevation)'
    """
    if len(fit.responses) > 1 or not isinstance(fit.data, Tabular):
        raise ValueError(
            "effect needs the fit of one formula. Of several, choose one: fit['name']."
        )
    first = term.startswith("presence: ") and len(fit.parts) > 1
    fit, ax = fit.parts["presence_" * first], axes(ax)
    data: Any = fit.data
    label, bound = _term(data, term.removeprefix("presence: " * first))
    name = bound.effect.arguments[0].text if bound else data.columns_of_terms[label][0]
    key = next((key for key, own in data.bound.items() if own is bound), None)
    by = np.broadcast_to(data.rows.by.get(key, 1.0), data.y.size)
    used = np.flatnonzero((by != 0) & data.present)
    if classes := name in data.class_names:
        column = data.table[name].iloc[used].astype("category")
        rows = used[np.unique(column.cat.codes, return_index=True)[1]]
    else:
        along = data.rows.inputs[key][:, 0] if bound else data.table[name].to_numpy(float)
        rows = _spread(along, used)
    found = fit.contributions(data.as_given(rows), posterior_draws=_DRAWS).sel(term=label)
    mean, margin = found["mean"].values / by[rows], Z95 * found["sd"].values / np.abs(by[rows])
    if classes:
        ax.errorbar(np.arange(rows.size), mean, margin, fmt="o", color=INK, markersize=4)
        shown = evenly_spaced(rows.size, _MOST_CLASSES)
        names = list(map(literal, data.table[name].iloc[rows[shown]]))
        ax.set_xticks(shown, names, rotation=90 * (sum(map(len, names)) > 50))
        ax.set_xlim(-0.5, rows.size - 0.5)
    else:
        at = pd.to_datetime(along[rows], unit="D") if name in data.choices.dated else along[rows]
        ax.fill_between(at, mean - margin, mean + margin, color=BAND, linewidth=0)
        ax.plot(at, mean, color=INK)
    ax.axhline(0, color=REFERENCE, linewidth=0.5)
    ax.set(xlabel=literal(name), ylabel=literal(label))
    return ax


def _term(data: Tabular, term: str) -> tuple[str, Bound | None]:
    """Its label, and what it is bound to unless it is a fixed effect."""
    bound = {own.label: own for own in data.bound.values()}
    columns = data.columns_of_terms
    drawn = [
        label
        for label, used in columns.items()
        if (bound[label].effect.kind != "field" if label in bound else len(set(used)) == 1)
        and not label.startswith("offset(")
    ]
    named = {term} if term in columns else terms_named(term, columns)
    if len(found := [label for label in drawn if label in named]) != 1:
        raise ValueError(
            f"term must be one of {', '.join(map(repr, found or drawn))}; got {term!r}."
        )
    return found[0], bound.get(found[0])


def _spread(values: Array, rows: Array) -> Array:
    """Some of the data's own rows, in order, so that a term may be of any expression."""
    order = rows[np.argsort(values[rows], kind="stable")]
    even = np.searchsorted(values[order], np.linspace(values[order[0]], values[order[-1]], _CURVE))
    return order[np.union1d(even.clip(max=order.size - 1), evenly_spaced(order.size, _CURVE))]
