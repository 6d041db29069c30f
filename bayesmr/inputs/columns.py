"""A table's columns, each of them numbers or classes."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_floats
from bayesmr.common.frames import as_pandas
from bayesmr.common.types import Array
from bayesmr.inputs import dates
from bayesmr.inputs.classes import EXACT, Classes, holds_classes, labels


class Roles(NamedTuple):
    """What some columns are used as, which tells how to read them."""

    times: Collection[str] = ()  # numbers or dates
    amounts: Collection[str] = ()  # numbers too, unless all are written as dates
    seasons: Collection[str] = ()  # times that need no order, and so may be any labels
    labels: Collection[str] = ()  # classes or groups, and nothing else


def as_frame(name: str, table: Any) -> pd.DataFrame:
    if isinstance(table := as_pandas(table), pd.DataFrame):
        return table
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise TypeError(
            f"{name} must be a DataFrame or a dict of columns, got {type(table).__name__}."
        )
    return pd.DataFrame({key: as_pandas(table[key]) for key in getattr(table, "columns", table)})


def as_table(name: str, table: Any, wanted: Sequence[str], roles: Roles = Roles()) -> pd.DataFrame:  # noqa: B008
    """A private copy of some columns, as floats or as categories of text.

    Dates become days, and the attribute "dated" tells for each such column whether it had a time
    zone. The attribute "logical" lists those that held truth values, and "unordered" those of
    classes that were given no order.
    """
    if not len(table := as_frame(name, table)):
        raise ValueError(f"{name} has no rows.")
    names = [str(column) for column in table.columns]
    typed, dated, logical = {}, {}, []
    for key in wanted:
        if key not in names:
            raise no_such_column(key, names)
        if names.count(key) > 1:
            raise ValueError(f"{name} has two columns named {key!r}. Rename one of them.")
        column = table.iloc[:, names.index(key)].rename(key)
        if (days := _days(column, roles)) is not None:
            typed[key], dated[key] = days.to_numpy(float, na_value=np.nan), dates.has_zone(column)
        else:
            typed[key] = _typed(column, roles)
            logical += [key] * (pd.api.types.infer_dtype(column) == "boolean")
    result = pd.DataFrame(typed, table.index)
    unordered = [
        key
        for key in wanted
        if not getattr(table.iloc[:, names.index(key)].dtype, "ordered", False)
    ]
    result.attrs.update(dated=dated, logical=logical, unordered=unordered)
    return result


def _days(column: pd.Series, roles: Roles) -> pd.Series | None:
    """None unless the column is to be read as dates."""
    if column.name in roles.labels or column.dtype.kind in "fiubm":
        return None
    written = column.name in roles.amounts and dates.written_as_dates(column)
    if not (written or dates.holds_dates(column)):
        texts = column.dropna().astype(str) if column.name in roles.times else pd.Series([])
        if pd.to_numeric(texts, errors="coerce").notna().all():
            return None
    good = ((found := dates.parsed(column)).notna() | column.isna()).to_numpy()
    if column.name in roles.seasons and not good.all():
        return None
    why = "is neither a number nor a date like 2024-07-31"
    require_rows(column if good.all() else column.astype(str), good, why)
    return dates.in_days(found)


def _typed(column: pd.Series, roles: Roles) -> Any:
    if holds_classes(column):
        return labels(column)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.name not in roles.labels:
        return as_floats(repr(column.name), column)
    if column.dtype.kind == "f":
        exact = ~(np.abs(as_floats(repr(column.name), column)) > 2.0 ** _digits(column))
        why = "is too large a label for floats, in which neighbours merge. Read the column as text"
        require_rows(column, exact, why)
    return labels(column.astype(float) if column.dtype == bool else column)


def _digits(column: pd.Series) -> int:
    return 24 if column.dtype.itemsize == 4 else EXACT.bit_length() - 1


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


def is_numeric(column: pd.Series) -> Array:
    """Which cells are numbers, perhaps written as text, or are missing."""
    return (
        pd.to_numeric(column.astype(object), errors="coerce").notna() | column.isna()
    ).to_numpy()


def numbers(column: pd.Series) -> Array:
    if not holds_classes(column):
        return column.to_numpy(float)
    require_rows(column, is_numeric(column), "is not a number")
    return pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)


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
    numeric = is_numeric(column)
    if column[numeric].nunique() > max(column[~numeric].nunique(), 10):
        why = "is not a number, as most of the column is. Correct it, or declare the column a class"
        require_rows(column, numeric, why)


def known_codes(classes: Classes, column: pd.Series) -> Array:
    """`Classes.find`, for a column that may hold no new class."""
    found, count = classes.find(column), len(classes.levels)
    shown = ", ".join(repr(shortened(level)) for level in classes.levels[:12]) + ", …" * (
        count > 12
    )
    require_rows(column, found < count, f"is a class that the fit has no value of. It has {shown}")
    return found
