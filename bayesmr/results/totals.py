"""Sums of the expected values over rows.

A total's mean is the sum of its rows' posterior means. Its spread is from joint draws.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmr.common.checks import as_finite, require_all
from bayesmr.common.errors import ExtrapolationWarning, warn
from bayesmr.common.parallel import Workers
from bayesmr.common.types import Array
from bayesmr.inputs.columns import as_frame, as_table, no_such_column, numbers, require_complete
from bayesmr.inputs.new_rows import as_names
from bayesmr.inputs.source import require_same_index
from bayesmr.model.rows import Rows

if TYPE_CHECKING:
    from bayesmr.results.result import Fit

_VALUES_AT_ONCE = 2**26  # half a gigabyte of draws
# A few rows are this share of a total's, among at least so many.
_FEW, _LEAST_ROWS = 0.02, 25
_MOST_SKEW = 2.0  # a total's mean over its median


class _Usual(float):
    """A default that can be told from the same number when it is given."""


USUAL_AREA = _Usual(1.0)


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
    table = as_frame("table", table)
    columns = list(map(str, table.columns))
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


def summarized(expected: Array, sums: Array, tail: float) -> pd.DataFrame:
    lower, upper = np.quantile(sums, [tail, 1 - tail], axis=0)
    columns = {"mean": expected, "sd": sums.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def group_totals(
    fit: "Fit", rows: Rows, group: Array, areas: Array, of_exponentials: bool, effort: Effort
) -> tuple[Array, Array]:
    """Each group's expected total, (replicates, groups), and joint draws of it."""
    if rows.usable is not None:  # a row with no prediction leaves its own total with none
        kept, count = rows.usable, group.max() + 1
        known, own = np.unique(group[kept], return_inverse=True)
        some = replace(rows.take(kept), usable=None)
        expected, sums = np.zeros((1, count)), np.zeros((effort.draws, 1, count))
        found = group_totals(fit, some, own, areas[kept], of_exponentials, effort)
        expected[:, known], sums[..., known] = found
        lacking = np.where(np.bincount(group, areas * ~kept) > 0, np.nan, 0.0)
        return expected + lacking, sums + lacking
    draws, posterior_draws, rng, workers = effort
    if of_exponentials:
        rows = replace(rows, weights=np.full(len(rows), fit.data.typical_weight))
    aimed = fit.aimed(rows, posterior_draws)
    each = aimed.predict(workers)
    mean, sd, noisy = (np.atleast_2d(each[name].values) for name in ("mean", "sd", "sd_obs"))
    require_all("table", mean[0], ~np.isnan(mean[0]), "within the structure's domain")
    half_noise = (noisy**2 - sd**2) / 2
    if of_exponentials:
        mean = np.exp(mean + noisy**2 / 2)
    adding = sparse.csr_array((areas, (np.arange(group.size), group)))
    parts = []
    for batch in np.array_split(np.arange(draws), -(-draws * mean.size // _VALUES_AT_ONCE))[:draws]:
        values = aimed.simulate(batch.size, rng, workers).values.reshape(-1, *mean.shape)
        values = np.exp(values + half_noise) if of_exponentials else values
        parts.append(values.reshape(-1, group.size) @ adding)
    expected, sums = mean @ adding, np.vstack(parts).reshape(draws, len(mean), -1)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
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
