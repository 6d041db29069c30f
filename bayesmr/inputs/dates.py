"""Dates and durations, which a model counts in days."""

import datetime
import re

import numpy as np
import pandas as pd

from bayesmr.common.types import Array
from bayesmr.inputs.classes import DATE

# Ways to write a date as one number: what follows the year, each part's least and largest value.
_AS_NUMBERS = {
    "years and months or weeks": [(1, 53)],
    "years and days": [(1, 366)],
    "dates": [(1, 12), (1, 31)],
    "dates and hours": [(1, 12), (1, 31), (0, 24)],
    "dates and minutes": [(1, 12), (1, 31), (0, 24), (0, 59)],
}


def holds_dates(column: pd.Series) -> bool:
    """By its type, and not as text."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    first = column.dropna()[:1] if column.dtype == object else ()
    return any(isinstance(cell, datetime.date) for cell in first)


def written_as_dates(column: pd.Series) -> bool:
    """Whether it is text, all of which is like 2024-07-31."""
    if column.dtype.kind not in "OUS":
        return False
    cells = column.dropna().unique()
    return len(cells) > 0 and all(isinstance(c, str) and re.fullmatch(DATE, c) for c in cells)


def parsed(column: pd.Series) -> pd.Series:
    """In UTC, and NaT for what is no date."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    given = column if column.dtype.kind == "M" else column.astype(object).map(str)
    return pd.to_datetime(given, errors="coerce", format="ISO8601", utc=True)


def in_days(dates: pd.Series) -> pd.Series:
    """Since 1970."""
    return (dates - pd.Timestamp(0, unit="s", tz="UTC")) / pd.Timedelta(days=1)


def has_zone(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return getattr(column.dtype, "tz", None) is not None
    zones = {pd.Timestamp(str(time)).tz is not None for time in column.dropna().unique()}
    if len(zones) > 1:
        raise ValueError(f"Some of {column.name} have a time zone and some do not. Give all one.")
    return any(zones)


def as_date(days: float, zoned: bool) -> str:
    time = pd.Timestamp(round(days * 86_400_000), unit="ms", tz="UTC" if zoned else None)
    return (time.date() if time == time.normalize() and not zoned else time).isoformat()


def require_even_count(times: Array, label: str) -> None:
    """Refuse numbers such as 202312, which jump at the end of a year or a month."""
    if np.any(times % 1) or np.abs(times).max() > 1e13:
        return
    for kind, parts in _AS_NUMBERS.items():
        rest, fits = times.astype(np.int64), True
        for low, high in parts[::-1]:
            rest, part = np.divmod(rest, 10 ** len(str(high)))
            fits &= bool(low <= part.min() and part.max() <= high)
        # Within one year, a count of months or days is as good as a date.
        if fits and rest.min() >= 1800 and rest.max() <= 2200 and (np.ptp(rest) or len(parts) > 1):
            raise ValueError(
                f"The times of {label}, such as {times.min():.0f}, look like {kind}. As numbers "
                "they would jump at the end of each year or month: write them like 2024-07-31. If "
                "they are a plain count, subtract the first."
            )
