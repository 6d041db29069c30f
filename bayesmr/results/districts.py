"""Each district's risk: its expected values, against what they would be with no excess."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.errors import ExtrapolationWarning
from bayesmr.geometry.graph import Outlines
from bayesmr.inputs.table import Tabular
from bayesmr.results.totals import Effort, group_totals

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

_DRAWS, _POSTERIOR_DRAWS = 2000, 24
_PLAUSIBLE = 5.0  # an offset that is within this factor of the counts is their expected number


class Risks(NamedTuple):
    """``table`` has a row for each district of the map, which is empty if it has no values."""

    table: pd.DataFrame
    meaning: str
    par: float  # the value that means no excess
    outlines: Outlines | None


def risks(fit: "Fit") -> Risks | None:
    """For the first ``bym2`` of a formula. A district's rows have one risk together."""
    data = fit.data
    if not (isinstance(data, Tabular) and data.districts):
        return None
    bound, present = data.districts[0], np.flatnonzero(data.present)
    rows, graph = data.rows.take(present), bound.term.graph
    seen, group = np.unique(bound.inputs(data.table.iloc[present]), return_inverse=True)
    group, y, workers = group.ravel(), data.y[present], fit.settings.workers
    if data.kind.additive or data.outcomes:
        usual, par, meaning = np.ones(y.size), float(y.mean()), f"the mean of {data.name}"
    else:
        usual = rows.weights * np.exp(rows.offset * (not data.kind.odds))
        rate, par = y.sum() / usual.sum(), 1.0
        meaning = f"{data.name} over its expected number, which the offset gives"
        if not (data.formula.offsets and 1 / _PLAUSIBLE < rate < _PLAUSIBLE):
            usual, meaning = usual * rate, f"the rate of {data.name} over that of the whole map"
    effort = Effort(_DRAWS, _POSTERIOR_DRAWS, np.random.default_rng(0), workers)
    with warnings.catch_warnings():  # those are for totals over many cells
        warnings.simplefilter("ignore", ExtrapolationWarning)
        mean, draws = group_totals(
            fit, rows, group, 1 / np.bincount(group, usual)[group], False, effort
        )
    lower, upper = np.quantile(draws[:, 0], [0.025, 0.975], axis=0)
    columns = {"risk": mean[0], "sd": draws[:, 0].std(axis=0), "lower": lower, "upper": upper}
    table = pd.DataFrame(
        columns | {"exceedance": np.mean(draws[:, 0] > par, axis=0)}, seen.astype(int)
    )
    ids = pd.Index(graph.ids, name=bound.effect.arguments[0].text)
    return Risks(table.reindex(range(len(ids))).set_axis(ids), meaning, par, graph.outlines)
