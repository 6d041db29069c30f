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

# Joint draws may need a dense covariance of their rows.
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
    rows = fit.data.rows_at(table, covariates)
    (group, labels), areas = _groups(table, by, len(rows)), _areas(table, area, len(rows))
    found = group_totals(fit, rows, group, areas, False, draws, scenarios, rng, workers)
    return summarized(*found, tail).set_axis(labels)


def summarized(expected: Array, sums: Array, tail: float) -> pd.DataFrame:
    lower, upper = np.quantile(sums, [tail, 1 - tail], axis=0)
    columns = {"mean": expected, "sd": sums.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def group_totals(
    fit: "Fit", rows: Rows, group: Array, areas: Array, of_exponentials: bool, draws: int,
    scenarios: Sequence[Scenario], rng: np.random.Generator, workers: Workers,
) -> tuple[Array, Array]:  # fmt: skip
    """Each group's expected total, (replicates, groups), and joint draws of it."""
    model, found = fit.additive, Predictor(fit.additive, rows).predict(scenarios, workers)
    mean, sd, noisy = (np.atleast_2d(found[name].values) for name in ("mean", "sd", "sd_obs"))
    require_all("table", mean[0], ~np.isnan(mean[0]), "within the structure's domain")
    half_noise = (noisy**2 - sd**2) / 2
    if of_exponentials:
        mean = np.exp(mean + noisy**2 / 2)
        sd = mean * np.sqrt(np.expm1(sd**2))
    members, sizes = [np.flatnonzero(group == k) for k in range(group.max() + 1)], areas * sd
    count = max(_ROWS_AT_ONCE // len(members), _FEWEST_SAMPLED)
    samples = [_sample(rows, own, sizes[0, own], count, rng) for own in members]
    expected = np.array([np.bincount(group, areas * each) for each in mean])
    # Groups need no draws in common. Small batches are quicker, unless each costs a large factor.
    at_once = int(np.clip(len(model.rows), _FEWEST_SAMPLED, _ROWS_AT_ONCE))
    sums, batch = (
        np.tile(expected, (draws, 1, 1)),
        np.cumsum([len(s[0]) for s in samples]) // (at_once + 1),
    )
    for together in (np.flatnonzero(batch == b) for b in np.unique(batch)):
        index = np.concatenate([samples[k][0] for k in together])
        values = Predictor(model, rows.take(index)).simulate(scenarios, draws, rng, workers).values
        values = values.reshape(draws, len(mean), -1)
        values = np.exp(values + half_noise[:, index]) if of_exponentials else values
        standard = (values - mean[:, index]) / np.maximum(sd[:, index], 1e-300)
        ends = np.cumsum([len(samples[k][0]) for k in together])[:-1]
        for k, part in zip(together, np.split(standard, ends, axis=-1), strict=True):
            weights = [
                np.bincount(samples[k][1], each[members[k]], part.shape[-1]) for each in sizes
            ]
            sums[..., k] += np.einsum("drp,rp->dr", part, weights)
    return expected, sums
