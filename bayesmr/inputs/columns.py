"""A table's columns, each of them numbers or classes."""

import difflib
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_floats
from bayesmr.common.types import Array


def as_table(
    name: str, table: Any, wanted: Sequence[str], times: Sequence[str] = ()
) -> pd.DataFrame:
    """A private copy of some columns. Text and categories become categories of text.

    Those of ``times`` that hold dates become days, and the attribute "dated" tells for each
    of them whether it had a time zone.
    """
    if not isinstance(table, pd.DataFrame):
        if not (isinstance(table, Mapping) or hasattr(table, "columns")):
            raise TypeError(
                f"{name} must be a DataFrame or a dict of columns, got {type(table).__name__}."
            )
        table = pd.DataFrame({key: table[key] for key in getattr(table, "columns", table)})
    if not len(table):
        raise ValueError(f"{name} has no rows.")
    names = [str(column) for column in table.columns]
    for column in wanted:
        if column not in names:
            raise no_such_column(column, names)
        if names.count(column) > 1:
            raise ValueError(f"{name} has two columns named {column!r}. Rename one of them.")
    found = {c: table.iloc[:, names.index(c)].rename(c) for c in wanted}
    dated = {c: days for c in times if (days := _days(found[c])) is not None}
    found |= {c: days for c, (days, _) in dated.items()}
    typed = {c: labels(v) if holds_classes(v) else as_floats(repr(c), v) for c, v in found.items()}
    result = pd.DataFrame(typed, table.index)
    result.attrs["dated"] = {c: zoned for c, (_, zoned) in dated.items()}
    return result


def _days(column: pd.Series) -> tuple[pd.Series, bool] | None:
    """Since 1970, and whether they had a time zone; or None if the column holds numbers."""
    if column.dtype.kind in "fiub":
        return None
    if column.dtype.kind != "M":
        column = column.astype(object)
        if pd.to_numeric(column.dropna().astype(str), errors="coerce").notna().all():
            return None
    dates = pd.to_datetime(
        column if column.dtype.kind == "M" else column.map(str),
        errors="coerce",
        format="ISO8601",
        utc=True,
    )
    why = "is neither a number nor a date like 2024-07-31"
    require_rows(column.map(str), (dates.notna() | column.isna()).to_numpy(), why)
    zones = {pd.Timestamp(str(time)).tz is not None for time in column.dropna().unique()}
    if len(zones) > 1:
        raise ValueError(f"Some of {column.name} have a time zone and some do not. Give all one.")
    return (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), any(zones)


def as_date(days: float, zoned: bool) -> str:
    time = pd.Timestamp(round(days * 86_400_000), unit="ms", tz="UTC" if zoned else None)
    return (time.date() if time == time.normalize() and not zoned else time).isoformat()


def shortened(name: str) -> str:
    """Any real name stays whole, so that it can be copied from a message."""
    return name if len(name) <= 300 else f"{name[:300]}…"


def no_such_column(name: str, columns: Sequence[str]) -> ValueError:
    folded = {column.casefold(): column for column in columns}
    close = difflib.get_close_matches(name.casefold(), folded, 1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    listed = ", ".join(repr(shortened(column)) for column in columns[:30] if column)
    listed += ", …" * (len(columns) > 30)
    return ValueError(f"There is no column {name!r}. The columns are {listed}.{hint}")


def holds_classes(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OUS" and any(isinstance(cell, str) for cell in column)


def _label(value: Any) -> str:
    whole = isinstance(value, Real) and float(value).is_integer()
    return str(int(value) if whole else value)


def labels(column: Any) -> pd.Categorical:
    """In the order of its categories or its values. 2 and 2.0 are one class."""
    found = pd.Categorical(column)
    texts = [_label(value) for value in found.categories]
    order = list(dict.fromkeys(texts))
    codes = np.append(pd.Index(order, dtype=object).get_indexer(texts), -1)[found.codes]
    return pd.Categorical.from_codes(codes, pd.Index(order, dtype=object))


def numbers(column: pd.Series) -> Array:
    if not holds_classes(column):
        return column.to_numpy(float)
    found = pd.to_numeric(column.astype(object), errors="coerce")
    require_rows(column, (found.notna() | column.isna()).to_numpy(), "is not a number")
    return found.to_numpy(float)


def require_rows(column: pd.Series, good: Array, fault: str) -> None:
    if not np.all(good):
        first, count = np.flatnonzero(~good)[0], np.sum(~good)
        value, more = column.iloc[first], f" {count:,} rows are like it." * bool(count > 1)
        shown = repr(value[:60]) if isinstance(value, str) else f"{value:.10g}"
        raise ValueError(f"Row {column.index[first]}, {column.name}: {shown} {fault}.{more}")


def require_complete(table: pd.DataFrame) -> None:
    for _, column in table.items():
        require_rows(column, column.notna().to_numpy(), "is missing. Fill it in, or drop the row")


def require_one_kind(column: pd.Series) -> None:
    """One stray word must not turn a column of numbers into hundreds of classes."""
    numeric = pd.to_numeric(column.astype(object), errors="coerce").notna().to_numpy()
    if column[numeric].nunique() > max(column[~numeric].nunique(), 10):
        why = "is not a number, as most of the column is. Correct it, or declare the column a class"
        require_rows(column, numeric | column.isna().to_numpy(), why)


class Classes:
    """The classes that a fit has seen."""

    def __init__(self, levels: Sequence[str]) -> None:
        self.levels = list(levels)

    @classmethod
    def of(cls, column: Any) -> "Classes":
        return cls(labels(column).remove_unused_categories().categories)

    def find(self, column: Any) -> Array:
        """Each row's number. Those from ``len(levels)`` up stand for classes that are new."""
        given, places = labels(column), {level: i for i, level in enumerate(self.levels)}
        known = dict(places)
        for text in given.categories:  # a file may spell the class 2 as 2.0
            alias = _label(pd.to_numeric(text, errors="coerce")) if "." in text else text
            places.setdefault(text, known.get(alias, len(places)))
        return np.array([places[text] for text in given.categories])[given.codes]

    def codes(self, column: pd.Series) -> Array:
        found, shown = (
            self.find(column),
            ", ".join(repr(shortened(level)) for level in self.levels[:12]),
        )
        why = f"is a class that the fit has no value of. It has {shown}" + ", …" * (
            len(self.levels) > 12
        )
        require_rows(column, found < len(self.levels), why)
        return found


def commonest(column: Any) -> str:
    found = labels(column)
    return found.categories[np.bincount(found.codes).argmax()]
