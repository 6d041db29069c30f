"""Classes and groups. A label is text, and keeps its identity whatever type it came in."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmr.common.types import Array

EXACT = 2**53
"""Floats hold every whole number up to here."""
DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?(Z|[+-]\d\d:?\d\d)?")
_NUMBER = re.compile(r"[+-]?(\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,2})?")


def holds_classes(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OUS" and any(isinstance(cell, str | bytes) for cell in column)


def _label(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.date | np.datetime64):
        time = pd.Timestamp(value)
        whole_day = time.tz is None and time == time.normalize()
        return (time.date() if whole_day else time).isoformat()
    if isinstance(value, Integral) or (isinstance(value, Real | Decimal) and value % 1 == 0):
        return str(int(value))  # type: ignore[arg-type]
    return str(value)


def labels(column: Any) -> pd.Categorical:
    """In the order of its categories or its values. 2 and 2.0 are one class."""
    found = pd.Categorical(column)
    values = found.categories
    texts = [
        _label(value) for value in (values.to_numpy() if values.dtype == "float32" else values)
    ]
    order = list(dict.fromkeys(texts))
    codes = np.append(pd.Index(order, dtype=object).get_indexer(texts), -1)[found.codes]
    return pd.Categorical.from_codes(codes, pd.Index(order, dtype=object))


def _value(label: str) -> Any:
    """What a label stands for, if a column of another type would write it otherwise."""
    if _NUMBER.fullmatch(label):
        return Decimal(label)
    if DATE.fullmatch(label):
        time = pd.to_datetime(label, errors="coerce")
        return label if time is pd.NaT else time
    return {"true": Decimal(1), "false": Decimal(0)}.get(label.lower(), label)


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".,;")


def two_spellings(found: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs of labels that differ only in case, spaces, a last stop, or how a number is written."""
    first: dict[Any, str] = {}
    pairs = [(first.setdefault(_value(_plain(label)), label), label) for label in found]
    return [(one, other) for one, other in pairs if one != other]


class Classes:
    """The classes that a fit has seen."""

    def __init__(self, levels: Sequence[str]) -> None:
        self.levels = list(levels)

    @classmethod
    def of(cls, column: Any) -> "Classes":
        return cls(labels(column).remove_unused_categories().categories)

    def find(self, column: Any) -> Array:
        """Each row's number. Those from ``len(levels)`` up stand for classes that are new.

        A label that is not among the levels may stand for the same number, truth value or date as
        one of them, as 7 does for "007".
        """
        given, places = labels(column), {level: i for i, level in enumerate(self.levels)}
        if new := [text for text in given.categories if text not in places]:
            alike: dict[Any, list[int]] = {}
            for i, level in enumerate(self.levels):
                alike.setdefault(_value(level), []).append(i)
            for number, text in enumerate(new, len(self.levels)):
                same = alike.get(_value(text), [])
                places[text] = same[0] if len(same) == 1 else number
        lacking = len(self.levels) + len(new)
        return np.array([*(places[text] for text in given.categories), lacking])[given.codes]

    def misspelt(self, column: Any) -> list[tuple[str, str]]:
        """Each level that a new label seems to be meant for, and that label."""
        given = labels(column).remove_unused_categories().categories
        new = set(given[self.find(given) >= len(self.levels)])
        pairs = two_spellings([*self.levels, *sorted(new)]) if new else []
        return [(level, label) for level, label in pairs if label in new and level not in new]


def commonest(column: Any) -> str:
    found = labels(column)
    return found.categories[np.bincount(found.codes).argmax()]
