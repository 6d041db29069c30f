"""Sums of the expected values over rows.

A total's mean is the sum of its rows' posterior means. Its spread is from joint draws. Among many
rows, neighbours vary together, so each takes its relative variation from the nearest of a sample.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial

from bayesmr.common.checks import as_finite, require_all
from bayesmr.common.errors import ExtrapolationWarning, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.inputs.columns import as_table, no_such_column, numbers, require_complete
from bayesmr.inputs.new_rows import as_names
from bayesmr.inputs.source import require_same_index
from bayesmr.model.prediction import Aim
from bayesmr.model.rows import Rows

if TYPE_CHECKING:
    from bayesmr.fitting.result import Fit

# Joint draws may need a dense covariance of their rows.
_ROWS_AT_ONCE, _FEWEST_SAMPLED = 3000, 600
# A few rows are this share of a total's, among at least so many.
_FEW, _LEAST_ROWS = 0.02, 25
_MOST_SKEW = 2.0  # a total's mean over its median


class Effort(NamedTuple):
    """How a total's draws are made."""

    draws: int
    posterior_draws: int
    rng: np.random.Generator
    workers: Workers


def grouped(table: Any, by: Any, n: int) -> tuple[Array, pd.Index]:
    """Each row's group, and the groups' labels."""
    if not (names := as_names("by", by)):
        return np.zeros(n, int), pd.Index(["total"])
    columns = list(map(str, getattr(table, "columns", table)))
    if lacking := [name for name in names if name not in columns]:
        raise no_such_column(lacking[0], columns)
    keys = pd.DataFrame({name: pd.Series(table[name]) for name in names})
    require_complete(keys.astype(object))
    groups = keys.groupby(names, observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def as_areas(table: Any, area: Any, n: int) -> Array:
    require_same_index(table=table, area=area)
    values = as_finite(
        "area", numbers(as_table("table", table, [area])[area]) if isinstance(area, str) else area
    )
    if values.shape not in ((), (n,)):
        raise ValueError(f"area must be a number, or one for each of {n} rows; got {values.shape}.")
    require_all("area", values, values >= 0, "zero or more")
    return np.broadcast_to(values, n)


def _features(rows: Rows) -> Array:
    """Rows that are close in these vary together."""
    columns = [*rows.inputs.values(), *(by[:, None] for by in rows.by.values())]
    return np.hstack(columns if rows.points.size else [*columns, rows.design])


def _sample(
    rows: Rows, own: Array, sizes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Some of a group's rows, the larger ones more often, and the one that stands for each row."""
    if own.size <= count:
        return own, np.arange(own.size)
    chances = sizes + 0.1 * sizes.mean() + 1e-300
    chosen = np.sort(rng.choice(own.size, count, False, chances / chances.sum()))
    features = np.hstack([_features(part)[own] for part in (rows, rows.presence) if part])
    features = features / np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), 1)
    return own[chosen], spatial.KDTree(features[chosen]).query(features)[1]


def summarized(expected: Array, sums: Array, tail: float) -> pd.DataFrame:
    lower, upper = np.quantile(sums, [tail, 1 - tail], axis=0)
    columns = {"mean": expected, "sd": sums.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def group_totals(
    fit: "Fit", rows: Rows, group: Array, areas: Array, of_exponentials: bool, effort: Effort
) -> tuple[Array, Array]:
    """Each group's expected total, (replicates, groups), and joint draws of it."""
    draws, posterior_draws, rng, workers = effort
    if of_exponentials:
        rows = replace(rows, weights=np.full(len(rows), fit.data.typical_weight))
    found = fit.aimed(rows, posterior_draws).predict(workers)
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
    at_once = int(np.clip(len(fit.data.rows), _FEWEST_SAMPLED, _ROWS_AT_ONCE))
    sums, batch = (
        np.tile(expected, (draws, 1, 1)),
        np.cumsum([len(s[0]) for s in samples]) // (at_once + 1),
    )
    for together in (np.flatnonzero(batch == b) for b in np.unique(batch)):
        index = np.concatenate([samples[k][0] for k in together])
        aimed = fit.aimed(rows.take(index), posterior_draws, Aim(checked=False))
        values = aimed.simulate(draws, rng, workers).values.reshape(draws, len(mean), -1)
        values = np.exp(values + half_noise[:, index]) if of_exponentials else values
        standard = (values - mean[:, index]) / np.maximum(sd[:, index], 1e-300)
        ends = np.cumsum([len(samples[k][0]) for k in together])[:-1]
        for k, part in zip(together, np.split(standard, ends, axis=-1), strict=True):
            weights = [
                np.bincount(samples[k][1], each[members[k]], part.shape[-1]) for each in sizes
            ]
            sums[..., k] += np.einsum("drp,rp->dr", part, weights)
    if np.all(mean >= 0):
        _check_shares([(areas[own], mean[0, own]) for own in members])
        _check_skew(expected, sums)
    return expected, sums


def _check_shares(groups: list[tuple[Array, Array]]) -> None:
    """From each group's areas and means: warn if the highest means, on little area, make most."""
    worst, count = (0.0, 0, 0), 0
    for areas, means in groups:
        order = np.argsort(-means)
        few = order[: max(np.searchsorted(np.cumsum(areas[order]), _FEW * areas.sum(), "right"), 1)]
        if means.size >= _LEAST_ROWS and areas[few].mean() < 2 * areas.mean() and areas @ means:
            share = areas[few] @ means[few] / (areas @ means)
            worst, count = max(worst, (share, few.size, means.size)), count + int(share > 0.5)
    if count:
        share, size, rows = worst
        which = "the total" if len(groups) == 1 else f"{count} of the {len(groups)} totals"
        warn(
            f"A few cells make most of {which}: {size:,} of {rows:,} rows hold {share:.0%}"
            f"{' at worst' * (count > 1)}. Check on a map that the data support their means.",
            ExtrapolationWarning,
        )


def _check_skew(expected: Array, sums: Array) -> None:
    if count := np.sum(expected > _MOST_SKEW * np.median(sums, axis=0)):
        which = "the total" if expected.size == 1 else f"{count} of the {expected.size} totals"
        warn(
            f"The mean of {which} is over twice the median, so it rests on a small chance of very "
            "large values that the data do not rule out. Go by the interval.",
            ExtrapolationWarning,
        )
