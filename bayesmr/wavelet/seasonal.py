"""Removing each station's seasonal mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_count, as_finite, as_floats, as_response
from bayesmr.common.errors import warn
from bayesmr.common.ranges import POSITIVE
from bayesmr.common.types import Array


@dataclass(frozen=True, eq=False)
class SeasonalMean:
    """The result of `remove_seasonal_mean`.

    Attributes
    ----------
    anomalies : ndarray, shape (replicates, n)
        The data minus the mean, NaN where they are missing.
    coefficients : ndarray, shape (1 + 2 harmonics, n)
        Of a constant, and then of each harmonic's cosine and sine.
    period : float
    """

    anomalies: Array
    coefficients: Array
    period: float

    def at(self, times: Any) -> Array:
        """The mean at these times, (times, n)."""
        return _waves(times, self.period, len(self.coefficients) // 2) @ self.coefficients


def remove_seasonal_mean(
    y: Any, times: Any, *, harmonics: int = 3, period: float = 365.25, rank: int | None = None
) -> SeasonalMean:
    """Fit a constant and some sine and cosine pairs at each station, by least squares.

    Parameters
    ----------
    y : array_like, shape (replicates, n)
        NaN is missing. A station with no values gets NaN, and a warning.
    times : array_like, shape (replicates,)
        Dates, which count in days, or numbers in the unit of `period`.
    harmonics : int
        0 removes only each station's mean. A record much shorter than the period needs few.
    period : float
    rank : int, optional
        Smooth over the stations, by keeping this many principal components of their cycles.

    Returns
    -------
    SeasonalMean
        Its ``anomalies`` are the values less the fitted cycles.

    Examples
    --------
    >>> days = np.arange(730)
    >>> y = 10 + np.outer(np.sin(2 * np.pi * days / 365.25), [1, 5])
    >>> float(abs(bmr.remove_seasonal_mean(y, days).anomalies).max().round(6))
    0.0
    """
    y = as_floats("y", y)
    POSITIVE.check("period", as_floats("period", period))
    waves = _waves(times, period, as_count("harmonics", harmonics, 0))
    if y.ndim != 2 or len(y) != len(waves):
        raise ValueError(f"y must have shape ({len(waves)}, n), one row per time, got {y.shape}.")
    present = ~np.isnan(as_response("y", y, y.shape[1]))
    seen, coefficients = present.any(axis=0), np.full((waves.shape[1], y.shape[1]), np.nan)
    if not seen.all():
        warn(f"Stations {np.flatnonzero(~seen).tolist()} have no values, so no mean.", UserWarning)
    for station in np.flatnonzero(seen):
        rows = present[:, station]
        coefficients[:, station], _, found, _ = np.linalg.lstsq(waves[rows], y[rows, station])
        if found < waves.shape[1]:
            raise ValueError(
                f"Station {station} has {rows.sum()} values, which do not determine a mean and "
                f"{harmonics} harmonics. Use fewer harmonics, or leave the station out."
            )
    if rank is not None and harmonics:
        coefficients[1:, seen] = _principal(
            waves[:, 1:], coefficients[1:, seen], as_count("rank", rank)
        )
        coefficients[0, seen] = np.nanmean((y - waves[:, 1:] @ coefficients[1:])[:, seen], axis=0)
    return SeasonalMean(y - waves @ coefficients, coefficients, period)


def _principal(waves: Array, coefficients: Array, rank: int) -> Array:
    """The closest coefficients whose cycles, over the record, span ``rank`` dimensions."""
    cycles = np.linalg.qr(waves - waves.mean(axis=0), mode="r") @ coefficients
    stations = np.linalg.svd(cycles, full_matrices=False)[2][:rank]
    return coefficients @ stations.T @ stations


def _waves(times: Any, period: float, harmonics: int) -> Array:
    if np.asarray(times).dtype.kind in "MOU":
        dates = pd.DatetimeIndex(times).tz_localize(None)
        times = (dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    angles = np.outer(as_finite("times", times), 2 * np.pi / period * np.arange(1, harmonics + 1))
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), 2 * harmonics)
    return np.column_stack([np.ones(len(angles)), pairs])
