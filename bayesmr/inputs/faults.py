"""Rows at which a formula has no value. Others stand in for them, and their results are NaN."""

from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmr.common.errors import warn
from bayesmr.common.types import Array
from bayesmr.inputs.classes import Classes, holds_classes
from bayesmr.inputs.columns import shortened
from bayesmr.inputs.expressions import Expression

if TYPE_CHECKING:
    from bayesmr.inputs.table import Tabular

Faults = dict[str, Array]
"""For each fault in words, the rows that have it."""


def _missing(data: "Tabular", table: pd.DataFrame) -> Iterator[tuple[str, Array]]:
    for name in data.formula.predictors:
        yield f"no {shortened(name)}", table[name].isna().to_numpy()
    for part in data.formula.expressions:
        if part.plain is None or not holds_classes(data.reference[part.plain]):
            yield f"no finite {shortened(part.text)}", part.undefined(table, data.reference)


def _unknown(part: Expression, classes: Classes, column: pd.Series) -> tuple[str, Array]:
    new = (classes.find(column) >= len(classes.levels)) & column.notna().to_numpy()
    shown = ", ".join(repr(shortened(level)) for level in Classes.of(column[new]).levels[:3])
    return f"a class of {shortened(part.text)} that the fit has no value of, such as {shown}", new


def faults_in(data: "Tabular", table: pd.DataFrame) -> Faults:
    found = dict(_missing(data, table))
    whole = ~any_of(found, len(table))
    for part, classes in data.fitted_classes if whole.any() else ():
        why, new = _unknown(part, classes, part.classes(table[whole], data.reference))
        found[why] = np.zeros(len(table), bool)
        found[why][whole] = new
    return {why: rows for why, rows in found.items() if rows.any()}


def any_of(faults: Faults, count: int) -> Array:
    return np.any([np.zeros(count, bool), *faults.values()], axis=0)


def with_stand_ins(table: pd.DataFrame, bad: Array, kept: Collection[str]) -> pd.DataFrame:
    """Each bad row becomes the first good one, but for the cells of ``kept`` that are finite."""
    if not bad.any():
        return table
    found = table.iloc[np.where(bad, bad.argmin(), np.arange(bad.size))].set_axis(table.index)
    for name in kept:
        if not holds_classes(table[name]):
            found = found.assign(
                **{name: np.where(np.isfinite(table[name]), table[name], found[name])}
            )
    return found


def tell_of(faults: Faults, count: int) -> None:
    if faults:
        listed = "; ".join(f"{rows.sum():,} with {why}" for why, rows in faults.items())
        bad = any_of(faults, count).sum()
        warn(f"The results are NaN at {bad:,} of the {count:,} rows: {listed}.", UserWarning)
