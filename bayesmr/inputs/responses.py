"""The left of a formula: its values, and each one's weight, trials or limit."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmr.common.checks import as_floats, as_weights
from bayesmr.common.errors import UndeterminedError
from bayesmr.common.types import Array
from bayesmr.families.censored import ABOVE, BELOW, EXACT
from bayesmr.families.ordinal import MOST_CLASSES, numbered
from bayesmr.families.registry import as_trials, kind_of
from bayesmr.inputs.classes import holds_classes
from bayesmr.inputs.columns import as_table, is_numeric, numbers, require_rows
from bayesmr.inputs.expressions import Expression

LIMIT = re.compile(r"^\s*([<>≤≥])=?\s*")
_TRUTHS = {"true": 1, "yes": 1, "t": 1, "y": 1, "false": 0, "no": 0, "f": 0, "n": 0}


class Responses(NamedTuple):
    """``table`` is as it was given, but with any signs of limits moved into the ``sizes``."""

    table: pd.DataFrame
    family: str
    y: Array
    sizes: Array
    outcomes: dict[float, str] | None  # the label of each ordered class, by its number


def as_sides(table: Any, below: Any, above: Any, n: int) -> Array:
    """The ``size`` of a censored family, from the arguments ``censored`` and ``censored_above``."""
    flags = [
        np.zeros(n, bool) if given is None else _as_flags(name, table, given, n)
        for name, given in (("censored", below), ("censored_above", above))
    ]
    if (both := np.flatnonzero(flags[0] & flags[1])).size:
        raise ValueError(f"The value at position {both[0]} is censored both below and above.")
    return np.select(flags, [BELOW, ABOVE], EXACT)


def _as_flags(name: str, table: Any, given: Any, n: int) -> Array:
    """An empty cell is no mark."""
    source = table if isinstance(given, str) else {name: np.ravel(given)}
    column = as_table("table", source, [key := given if isinstance(given, str) else name])[key]
    if holds_classes(column):
        column = column.astype(object).map(lambda text: _TRUTHS.get(text.lower(), text), "ignore")
    if len(column) != n:
        raise ValueError(f"{name} must be a column, or {n} truth values; got {len(column)}.")
    good = column.isna() | pd.to_numeric(column, errors="coerce").isin([0, 1])
    require_rows(column, good.to_numpy(), f"is neither true nor false, as {name} needs")
    return (pd.to_numeric(column) == 1).to_numpy()


def read_responses(
    left: Expression, table: pd.DataFrame, sizes: Any, family: str, trials: str | None
) -> Responses:
    """A row with no response may lack its size, and one of size zero has no response."""
    n, outcomes = len(table), None
    if family in ("normal", "censored"):
        table, sizes, family = _with_limits(left, table, sizes, family)
    counted = kind_of(family).column == "trials"
    found = np.ones(n) if sizes is None else as_floats(trials or "weights", sizes)
    if found.shape == (n,):
        found[np.isnan(found) & table[left.columns].isna().any(axis=1)] = 0
    if counted:
        found = as_trials(trials or "trials", found, n, table.index)
        values = pd.Series(left.values(table, table), table.index, name=left.text)
        require_rows(values, ~((found == 0) & (values.to_numpy() > 0)), "is more than its 0 trials")
    else:
        found = as_weights(np.where(found == 0, 1.0, found), n) * (found != 0)
    y, used = np.full(n, np.nan), table[found > 0]
    if family == "ordinal" and left.plain and holds_classes(table[left.plain]):
        y, outcomes = _ordered(table, left.plain)
    else:
        y[found > 0] = left.values(used, used)
    if np.isnan(y).all():
        raise ValueError(f"{left.text} has no values: all {y.size} are missing.")
    if family == "censored":
        require_some_exact(left.text, y, found)
        _require_rising(left, used, y[found > 0])
    return Responses(
        table, family, y, found, outcomes or (numbered(y) if family == "ordinal" else None)
    )


def _with_limits(
    left: Expression, table: pd.DataFrame, sizes: Any, family: str
) -> tuple[pd.DataFrame, Any, str]:
    """A laboratory writes a value below its limit like <0.1."""
    column = table[left.columns[0]]
    if len(left.columns) > 1 or not holds_classes(column):
        return table, sizes, family
    texts = column.astype(object)
    signs = texts.str.extract(LIMIT)[0]
    if signs.isna().all():
        return table, sizes, family
    if family == "normal" and sizes is not None:
        raise ValueError(f"{column.name} has limits such as <0.1, which cannot go with weights.")
    marked = np.select([signs.isin(["<", "≤"]), signs.notna()], [BELOW, ABOVE], EXACT)
    marked = marked if sizes is None else np.where(marked == EXACT, sizes, marked)
    bare = texts.str.replace(LIMIT, "", regex=True)
    require_rows(column, is_numeric(bare), "is not a number")
    return table.assign(**{str(column.name): numbers(bare)}), marked, "censored"


def require_some_exact(name: str, y: Array, sizes: Array) -> None:
    exact = y[(sizes == EXACT) & ~np.isnan(y)]
    if np.unique(exact).size < 2:
        how = "All but one value" if exact.size else "Every value"
        raise UndeterminedError(
            f"{how} of {name} is censored, so its spread cannot be estimated. To map the chance of "
            "passing one limit, use the family bernoulli."
        )


def _require_rising(left: Expression, table: pd.DataFrame, y: Array) -> None:
    if left.plain is None and len(left.columns) == 1:
        ordered = y[np.argsort(numbers(table[left.columns[0]]))]
        if np.any(np.diff(ordered) < 0):
            raise ValueError(
                f"{left.text} does not rise with its column, so it cannot be censored."
            )


def _ordered(table: pd.DataFrame, name: str) -> tuple[Array, dict[float, str]]:
    column = table[name]
    if name in table.attrs["unordered"]:
        if is_numeric(column).all():
            return numbers(column), {}
        shown = ", ".join(map(repr, column.cat.categories[:5]))
        raise ValueError(
            f"The classes of {name} ({shown}) have no order. Give them one, as with "
            f"pd.Categorical(table[{name!r}], [lowest, ..., highest], ordered=True), "
            "or number them."
        )
    counts = column.value_counts(sort=False)
    if not 2 <= len(counts) <= MOST_CLASSES:
        raise ValueError(f"{name} must have 2 to {MOST_CLASSES} classes, but has {len(counts)}.")
    if not counts.all():
        raise ValueError(
            f"The class {counts.idxmin()!r} of {name} is empty. Remove it, as with "
            "cat.remove_unused_categories()."
        )
    codes = column.cat.codes.to_numpy()
    return np.where(codes < 0, np.nan, codes + 1.0), dict(enumerate(counts.index, 1))
