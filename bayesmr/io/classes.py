"""Columns of classes, as people write them."""

from collections.abc import Sequence

import pandas as pd

from bayesmr.common.errors import warn
from bayesmr.inputs.classes import labels
from bayesmr.io.headers import clean
from bayesmr.io.numbers import MISSING
from bayesmr.io.raw import EXACT

# Fewer than for numbers, since "none" or "-" may well name a class.
_MISSING = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>"})


def _texts(column: pd.Series, missing: frozenset[str], na: Sequence[str]) -> pd.Series:
    codes = missing | {code.strip().casefold() for code in na}
    # pandas would make floats of large whole numbers, among others that are floats.
    cells = [str(cell) if isinstance(cell, int) else cell for cell in column.astype(object)]
    texts = pd.Series(labels(pd.Series(cells, dtype=object))).astype(object).map(clean, "ignore")
    return texts.where(~texts.map(str.casefold, "ignore").isin(codes))


def mostly_words(column: pd.Series, na: Sequence[str]) -> bool:
    """Whether most cells have a letter and do not begin like a number."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind != "O":
        return isinstance(column.dtype, pd.CategoricalDtype)
    texts = _texts(column, MISSING, na).dropna().astype(object)
    return bool(len(texts)) and texts.str.match(r"\W*[^\W\d]").mean() > 0.5


def first_code(column: pd.Series) -> str | None:
    """A cell that is better taken for a name than for a number, such as 007."""
    if column.dtype.kind not in "Oiu":
        return None
    texts = column.astype(str).str.strip()
    return next(iter(texts[texts.str.fullmatch(r"0\d{2,}|\d{16,}", na=False)]), None)


def parse_classes(name: str, column: pd.Series, na: Sequence[str]) -> pd.Categorical:
    """Classes that are numbers are in numerical order."""
    if any(isinstance(cell, float) and abs(cell) >= EXACT for cell in column.unique()):
        warn(
            f"The file holds {name!r} as floats, too long to keep their last digits, so some "
            "classes may have merged. Store them as text.",
            UserWarning,
        )
    found = labels(_texts(column, _MISSING, na))
    order = pd.to_numeric(pd.Series(found.categories), errors="coerce")
    return (
        found
        if order.isna().any()
        else found.reorder_categories(found.categories[order.argsort(kind="stable")])
    )
