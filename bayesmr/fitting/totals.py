"""Sums of the expected values over rows.

A total's mean is the sum of its rows' posterior means. Its spread is from joint draws. Among many
rows, neighbours vary together, so each takes its relative variation from the nearest of a sample.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.checks import as_count, as_finite, as_probability, require_all
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.inputs.columns import as_table, no_such_column, numbers, require_complete
from bayesmr.inputs.source import require_same_index
from bayesmr.model.prediction import Predictor, Scenario
from bayesmr.model.rows import Rows

if TYPE_CHECKING:
    from bayesmr.fitting.result import Fit

_ROWS_AT_ONCE, _FEWEST_SAMPLED = 3000, 600


def _groups(table: Any, by: str | None, n: int) -> tuple[Array, pd.Index]:
    if by is None:
        return np.zeros(n, int), pd.Index(["total"])
    if by not in (columns := list(map(str, getattr(table, "columns", table)))):
        raise no_such_column(by, columns)
    require_complete(pd.DataFrame({by: pd.Series(table[by])}).astype(object))
    codes, labels = pd.factorize(pd.Series(table[by]), sort=True)
    return codes, pd.Index(labels, name=by)


def _areas(table: Any, area: Any, n: int) -> Array:
    require_same_index(table=table, area=area)
    values = as_finite(
        "area", numbers(as_table("table", table, [area])[area]) if isinstance(area, str) else area
    )
    if values.shape not in ((), (n,)):
        raise ValueError(f"area must be a number, or one for each of {n} rows; got {values.shape}.")
    require_all("area", values, values >= 0, "zero or more")
    return np.broadcast_to(values, n)


def _sample(
    rows: Rows, own: Array, sizes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Some of a group's rows, the larger ones more often, and the one that stands for each row."""
    if own.size <= count:
        return own, np.arange(own.size)
    chances = sizes + 0.1 * sizes.mean() + 1e-300
    chosen = np.sort(rng.choice(own.size, count, False, chances / chances.sum()))
    features = np.hstack(
        [*(v[own] for v in rows.inputs.values()), *(v[own, None] for v in rows.by.values())]
    )
    features = features if rows.points.size else np.hstack([features, rows.design[own]])
    features = features / np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1)
    return own[chosen], spatial.KDTree(features[chosen]).query(features)[1]


def total(
    fit: "Fit", table: Any, covariates: Any, area: Any, by: str | None, level: float, draws: int,
    scenarios: Sequence[Scenario], rng: np.random.Generator, workers: Workers,
) -> pd.DataFrame:  # fmt: skip
    tail, draws = (1 - as_probability("level", level)) / 2, as_count("draws", draws, 2)
    if fit.data.y.ndim > 1:
        raise ValueError("total is for one field. For replicates, use predict with support=.")
    model, rows = fit.additive, fit.data.rows_at(table, covariates)
    (group, labels), areas = _groups(table, by, len(rows)), _areas(table, area, len(rows))
    found = Predictor(model, rows).predict(scenarios, workers)
    mean, sd = found["mean"].values, found["sd"].values
    require_all("table", mean, ~np.isnan(mean), "within the structure's domain")
    count = max(_ROWS_AT_ONCE // len(labels), _FEWEST_SAMPLED)
    members = [np.flatnonzero(group == k) for k in range(len(labels))]
    samples = [_sample(rows, own, (areas * sd)[own], count, rng) for own in members]
    sums = np.tile(np.bincount(group, areas * mean), (draws, 1))
    expected, batch = sums[0].copy(), np.cumsum([len(s[0]) for s in samples]) // (_ROWS_AT_ONCE + 1)
    for together in (np.flatnonzero(batch == b) for b in np.unique(batch)):
        index = np.concatenate([samples[k][0] for k in together])
        values = Predictor(model, rows.take(index)).simulate(scenarios, draws, rng, workers).values
        standard = (values - mean[index]) / np.maximum(sd[index], 1e-300)
        ends = np.cumsum([len(samples[k][0]) for k in together])[:-1]
        for k, part in zip(together, np.split(standard, ends, axis=1), strict=True):
            sums[:, k] += part @ np.bincount(samples[k][1], (areas * sd)[members[k]], part.shape[1])
    lower, upper = np.quantile(sums, [tail, 1 - tail], axis=0)
    columns = {"mean": expected, "sd": sums.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, labels)
