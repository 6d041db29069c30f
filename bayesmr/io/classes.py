"""Columns of classes, as people write them."""

from collections.abc import Sequence

import pandas as pd

from bayesmr.inputs.classes import labels
from bayesmr.io.headers import clean
from bayesmr.io.numbers import MISSING

# Fewer than for numbers, since "none" or "-" may well name a class.
_MISSING = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>"})


def _texts(column: pd.Series, missing: frozenset[str], na: Sequence[str]) -> pd.Series:
    codes = missing | {code.strip().casefold() for code in na}
    texts = pd.Series(labels(column.astype(object))).astype(object).map(clean, "ignore")
    return texts.where(~texts.map(str.casefold, "ignore").isin(codes))


def mostly_words(column: pd.Series, na: Sequence[str]) -> bool:
    """Whether most cells have a letter and do not begin like a number."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind != "O":
        return isinstance(column.dtype, pd.CategoricalDtype)
    texts = _texts(column, MISSING, na).dropna().astype(object)
    return bool(len(texts)) and texts.str.match(r"\W*[^\W\d]").mean() > 0.5


def parse_classes(column: pd.Series, na: Sequence[str]) -> pd.Categorical:
    """Classes that are numbers are in numerical order."""
    found = labels(_texts(column, _MISSING, na))
    order = pd.to_numeric(pd.Series(found.categories), errors="coerce")
    return (
        found if order.isna().any() else found.reorder_categories(found.categories[order.argsort()])
    )
