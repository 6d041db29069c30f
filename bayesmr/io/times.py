"""The column that tells replicates apart: dates, numbers or names."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from bayesmr.io.headers import clean
from bayesmr.io.numbers import MISSING, bad_cell, without_codes

_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d{2}|\d{4})(?!\d)")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_YEARS = (datetime(1904, 1, 1), datetime(1908, 1, 1))
_PIVOT = 69  # as in POSIX: a year of two digits is from 1969 to 2068


class _Dates(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return (
            year if year >= 100 or century_specified else year + (1900 if year >= _PIVOT else 2000)
        )


def parse_times(
    name: str, column: pd.Series, day_first: bool | None, na: Sequence[str]
) -> pd.Series:
    """Values that sort in the replicates' order, and NA where a cell is missing."""
    if column.dtype.kind == "M":
        return column if column.dt.tz is None else column.dt.tz_convert(None)
    missing = MISSING | {code.casefold() for code in na}
    cells = column.map(lambda cell: clean(cell) if isinstance(cell, str) else cell).dropna()
    cells = cells[~cells.map(lambda cell: str(cell).casefold()).isin(missing)]
    distinct = cells.drop_duplicates()
    if all(_NUMBER.fullmatch(str(cell)) for cell in distinct):
        numbers = np.array([str(cell).replace(",", ".") for cell in cells], float)
        return pd.Series(without_codes(numbers, na), cells.index).reindex(column.index)
    order = _day_first(name, distinct) if day_first is None else day_first
    dates = {cell: _date(cell, order) for cell in distinct}
    failed = distinct[[dates[cell] is None for cell in distinct]]
    # Names such as 2010-11 may pass for dates by chance. A whole date has three parts.
    whole = (
        len(re.findall(r"\d+|[^\W\d]+", cell)) > 2 for cell in map(str, distinct.drop(failed.index))
    )
    if len(failed) and not any(whole):
        return cells.map(str).reindex(column.index)
    if len(failed):
        raise bad_cell(name, failed.index[0], failed.iloc[0], "is not a date, as others there are.")
    return pd.to_datetime(cells.map(dates)).reindex(column.index)


def _day_first(name: str, distinct: pd.Series) -> bool:
    matches = {row: m for row, cell in distinct.items() if (m := _NUMERIC_DATE.match(str(cell)))}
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


def _date(cell: Any, day_first: bool) -> pd.Timestamp | None:
    """It must name a year. Times with a zone become UTC."""
    found = cell
    if not isinstance(cell, date):
        text, numeric = str(cell), _NUMERIC_DATE.match(str(cell))
        if _NUMBER.fullmatch(text) or (numeric and int(numeric[3 if day_first else 1]) > 12):
            return None
        text, ended = re.subn(r"(?<=[ T])24:00", "00:00", text)
        found = None
        with suppress(ValueError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about zones known only by name
            info = _Dates(dayfirst=day_first if numeric else False)
            first, second = (parser.parse(text, info, default=year) for year in _YEARS)
            found = first + timedelta(days=ended) if first == second else None
    if found is None:
        return None
    stamp = pd.Timestamp(found)
    return stamp if stamp.tz is None else stamp.tz_convert(None)
