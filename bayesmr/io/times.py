"""The column that tells replicates apart: dates, numbers or names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from bayesmr.common.errors import warn
from bayesmr.io.headers import clean
from bayesmr.io.numbers import MISSING, bad_cell, without_codes
from bayesmr.io.raw import EXACT

_NUMERIC_DATE = re.compile(
    r"(?<![\d:/])(?<!\d[-.])(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{2}|\d{4})(?!\d)"
)
_SEASON = re.compile(r"(\d{4}) ?[-/–] ?(\d{2}|\d{4})")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_YEARS = (datetime(1904, 1, 1), datetime(1908, 1, 1))
_SAMPLE = 200  # cells, which tell what a column holds
_PIVOT = 69  # as in POSIX: a year of two digits is from 1969 to 2068

# dateutil reads GMT+2 as POSIX does, two hours behind, where everyone else means ahead.
_PREFIX = re.compile(r"\b(GMT|UTC|UT) ?(?=[-+]\d)|(?<=[A-Z\s][-+]\d{4}) \([^)]*\)$")
_HOURS = {
    "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5,
    "EST": -5, "EDT": -4, "ADT": -3, "UT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "SAST": 2, "EEST": 3, "MSK": 3, "AWST": 8, "HKT": 8, "JST": 9, "KST": 9,
    "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
# These have several meanings, which the name for the other season settles.
_TWINS = {"CST": ("CDT", -6), "AST": ("ADT", -4), "BST": ("GMT", 1), "IST": ("GMT", 1)}


class _Dates(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return (
            year if year >= 100 or century_specified else year + (1900 if year >= _PIVOT else 2000)
        )


_MONTHS = _Dates()


def _filled(column: pd.Series, na: Sequence[str]) -> pd.Series:
    missing = MISSING | {code.casefold() for code in na}
    cells = pd.Series(
        [clean(cell) if isinstance(cell, str) else cell for cell in column], column.index, object
    ).dropna()
    return cells[~cells.map(lambda cell: str(cell).casefold()).isin(missing)]


def _is_whole(cell: Any) -> bool:
    """Names such as 2010-11 may pass for dates by chance. A whole date has three parts."""
    return len(re.findall(r"\d+|[^\W\d]+", str(cell))) > 2


def _is_season(cell: Any) -> bool:
    """Such as 2010-11 or 2010/2011."""
    match = _SEASON.fullmatch(str(cell))
    return match is not None and str(int(match[1]) + 1).endswith(match[2])


def holds_dates(column: pd.Series, na: Sequence[str]) -> bool:
    """Whether most of its first cells are whole dates."""
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    first = _filled(column.dropna()[:_SAMPLE], na)
    zones = _Zones(first)

    def is_date(cell: Any) -> bool:
        # Numbers such as 1.234,5 and names such as 1.2.10 have three parts too.
        yearly = re.search(r"(?<!\d)(1[6-9]|2[01])\d\d(?!\d)|\d[-/]\w+[-/]\d\d", str(cell))
        return bool(yearly and _is_whole(cell)) and any(
            _date(cell, day_first, zones) for day_first in (True, False)
        )

    return 2 * sum(map(is_date, first)) > len(first)


def parse_times(
    name: str, column: pd.Series, day_first: bool | None, na: Sequence[str], dated: bool = False
) -> pd.Series:
    """Values that sort in the replicates' order, NA where missing. Zones become UTC.

    If they are known to be ``dated``, 2010-11 is a month and no season.
    """
    if column.dtype.kind == "M":
        return column if column.dt.tz is None else column.dt.tz_convert(None)
    cells = _filled(column, na)
    distinct = cells.drop_duplicates()
    if all(_NUMBER.fullmatch(str(cell)) for cell in distinct):
        numbers = np.array([str(cell).replace(",", ".") for cell in cells], float)
        if np.any(np.abs(numbers) >= EXACT) and all(str(cell).isdigit() for cell in distinct):
            return cells.map(str).reindex(column.index)  # a float would merge some
        return pd.Series(without_codes(numbers, na), cells.index).reindex(column.index)
    if not dated and all(map(_is_season, distinct)):
        return cells.map(str).reindex(column.index)
    order = _day_first(name, distinct) if day_first is None else day_first
    zones = _Zones(distinct)
    dates = {cell: _date(cell, order, zones) for cell in distinct}
    failed = distinct[[dates[cell] is None for cell in distinct]]
    if len(failed) and not any(map(_is_whole, distinct.drop(failed.index))):
        return cells.map(str).reindex(column.index)
    if len(failed):
        raise bad_cell(name, failed.index[0], failed.iloc[0], "is not a date, as others there are.")
    zoned = distinct.map(lambda cell: dates[cell].tz is not None)  # type: ignore[union-attr]
    if zones.unknown and (len(zones.unknown) > 1 or zoned.any()):
        raise ValueError(
            f"Column {name!r} has the time zone {min(zones.unknown)}, which is unknown or has "
            "several meanings, among others. Write each as an offset, such as +02:00."
        )
    if zoned.any() and not zoned.all():
        plain = distinct[~zoned]
        raise bad_cell(name, plain.index[0], plain.iloc[0], "has no time zone, as others there do.")
    for zone in zones.unknown:
        warn(
            f"The time zone {zone} is unknown or has several meanings, so {name!r} is kept as "
            "written.",
            UserWarning,
        )
    times = {
        cell: time.tz_convert(None) if time.tz else time for cell, time in dates.items() if time
    }
    return pd.to_datetime(cells.map(times)).reindex(column.index)


class _Zones:
    """What dateutil asks about a zone. By itself it would drop a name, or take it as local."""

    def __init__(self, cells: pd.Series) -> None:
        words = set(re.findall("[A-Z]{3}", " ".join(map(str, cells))))
        self._hours = _HOURS | {
            zone: hours for zone, (twin, hours) in _TWINS.items() if twin in words
        }
        self.unknown: set[str] = set()

    def __call__(self, name: str | None, offset: int | None) -> int | None:
        if offset is not None or name is None:
            return offset
        if name not in self._hours:
            self.unknown.add(name)
            return None
        return round(3600 * self._hours[name])


def _numeric_date(text: str) -> re.Match[str] | None:
    """A day and a month in digits, in either order. A weekday or a time may come before them."""
    for match in sorted(_NUMERIC_DATE.finditer(text), key=lambda match: -len(match[4])):
        before = re.findall(r"\d+|[^\W\d]+", text[: match.start()])
        dated = any(re.fullmatch(r"\d{4}", word) or _MONTHS.month(word) for word in before)
        if len(match[4]) == 4 or not dated:  # after a date, 12.30.45 is a time
            return match
    return None


def _day_first(name: str, distinct: pd.Series) -> bool:
    matches = {row: m for row, cell in distinct.items() if (m := _numeric_date(str(cell)))}
    for position, answer in (1, True), (3, False):
        if any(int(match[position]) > 12 for match in matches.values()):
            return answer
    for row, match in matches.items():
        if int(match[1]) != int(match[3]):
            why = (
                "may have the day or the month first. Say which with --day-first or --month-first."
            )
            raise bad_cell(name, row, match.string, why)
    return False


def _date(cell: Any, day_first: bool, zones: _Zones) -> pd.Timestamp | None:
    """It must name a year."""
    found = cell
    if not isinstance(cell, date):
        text, numeric = str(cell), _numeric_date(str(cell))
        if _NUMBER.fullmatch(text) or (numeric and int(numeric[3 if day_first else 1]) > 12):
            return None
        text, ended = re.subn(r"(?<=[ T])24:00", "00:00", text)
        found = None
        text = _PREFIX.sub("", text)
        with suppress(ValueError, OverflowError):
            info = _Dates(dayfirst=day_first if numeric else False)
            first, second = (
                parser.parse(text, info, default=year, tzinfos=zones) for year in _YEARS
            )
            found = first + timedelta(days=ended) if first == second else None
    return None if found is None else pd.Timestamp(found)
