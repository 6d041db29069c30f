"""The coherence test for series at scattered stations, with gaps.

Under separability, one filter makes every series white, and different times independent. Flipping
the sign of a whole time then changes nothing, wherever the gaps are.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, spatial

from bayesmr.common.checks import as_locations, as_response
from bayesmr.common.gridded import axis_labels, even_step
from bayesmr.common.types import Array
from bayesmr.spectral.anova import Anova, HypothesisTest, sums_of_squares

_MOST_ORDER, _LEAST_PER_BAND = 4, 4  # times that a pair shares


def station_test(
    series: Any, X: Any, ranks: list[int], bands: int, count: int, rng: np.random.Generator
) -> HypothesisTest:
    points = as_locations("X", X)
    values = np.atleast_2d(as_response("cube", series, len(points)))
    named = isinstance(series, xr.DataArray)
    index = series.indexes.get(series.dims[0]) if named else getattr(series, "index", None)
    even_step("The first axis of cube", axis_labels(index if isinstance(index, pd.Index) else None))
    least = _LEAST_PER_BAND * bands
    if len(values) < least + _MOST_ORDER:
        raise ValueError(f"{bands} bands need {least + _MOST_ORDER} times, got {len(values)}.")
    usable = np.flatnonzero(np.sum(~np.isnan(values), axis=0) >= least)
    usable = usable[np.nanmax(values[:, usable], axis=0) > np.nanmin(values[:, usable], axis=0)]
    if usable.size < 3:
        raise ValueError(f"The test needs 3 stations that vary, each with {least} values.")
    white = _whitened(values[:, usable])
    first, second = _pairs(points[usable], ranks)
    kept = np.sum(~np.isnan(white[:, first] + white[:, second]), axis=0) >= least
    if kept.sum() < 2:
        raise ValueError(
            f"Fewer than 2 pairs of neighbours share {least} times that follow another value. "
            "Use fewer bands, or a longer step in time."
        )
    first, second, white = first[kept], second[kept], np.nan_to_num(white)

    def table(signs: Array) -> Array:
        waves = fft.rfft(white * signs[:, None], axis=0)[1 : (len(white) + 1) // 2]
        starts = np.arange(bands) * len(waves) // bands
        power = np.add.reduceat(np.abs(waves) ** 2, starts)
        cross = np.add.reduceat(waves[:, first] * waves[:, second].conj(), starts)
        size = np.abs(cross) / np.sqrt(power[:, first] * power[:, second])
        return np.arctanh(size * (1 - 1e-12)).T

    anova = Anova(table(np.ones(len(white))), None)
    null = [sums_of_squares(table(rng.choice([-1, 1], len(white))))[1] for _ in range(count)]
    asymptotic = float(anova.summary().loc["frequencies", "pvalue"])
    statistic = anova.sums_of_squares["frequencies"]
    return HypothesisTest("separability", statistic, np.array(null), asymptotic, anova)


def _pairs(points: Array, ranks: list[int]) -> Array:
    if not (places := [rank + 1 for rank in ranks if rank < len(points)]):
        raise ValueError(f"lags must be below the number of usable stations, {len(points)}.")
    others = spatial.KDTree(points).query(points, places)[1]
    pairs = np.column_stack([np.repeat(np.arange(len(points)), len(places)), others.ravel()])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).T


def _whitened(values: Array) -> Array:
    """By the longest autoregression that has whole lags for half of the values."""
    standard = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
    for order in range(_MOST_ORDER, 0, -1):
        windows = sliding_window_view(standard, order + 1, axis=0)
        if 2 * len(whole := windows[~np.isnan(windows).any(axis=-1)]) >= np.sum(~np.isnan(values)):
            break
    return windows @ np.append(-np.linalg.lstsq(whole[:, :-1], whole[:, -1])[0], 1.0)
